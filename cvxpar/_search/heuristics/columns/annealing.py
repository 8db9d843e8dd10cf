"""Soft rounding of all entries together, which hardens step by step.

A beam gains little where each of thousands of rows touches all the others weakly, since a choice
pays off only many rows later. Expectation propagation, after Minka, suits just that case. Each
entry learns where the others would have it, and answers with its mean over the two levels there.
A growing pull towards its last answer drives it onto one of them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import mirrored, plus_diagonal
from cvxpar._run.clock import Clock
from cvxpar._search.heuristics.columns.beam import Feedback
from cvxpar._search.heuristics.columns.grid import Ladder

# Chosen on layers of distilgpt2 and all-MiniLM-L6-v2.
_COLDNESS = 14.0  # an inverse temperature, where the usual pivot is 1
_PULLS = (0.05, 0.6)  # towards the last answer: at the start, and at the end
_HOLDS = (0.45, 1.5, 5.0)  # on each row in each stage, as shares of its stiffness
_LAST_HOLD = 0.3  # the same, for the beam that settles the entries that are still soft
_MIXING = 0.75
_LEAST_STIFFNESS = 1e-6  # of a dead row


@dataclass(frozen=True, eq=False)
class _Hold:
    """A _Hold is the quadratic, plus `strength` * (d - anchor)**2 on each row."""

    strength: Array
    response: Array  # gives the minimiser d from the anchor
    stiffness: Array  # of each row without its own hold, when the others follow

    @staticmethod
    def of(matrix: Array, strength: Array) -> "_Hold":
        inverse, stiffness = _inverse_and_stiffness(matrix, strength)
        strength = strength.astype(np.float32)
        response = inverse.astype(np.float32)
        stiffness = stiffness.astype(np.float32)
        return _Hold(strength[:, None], mirrored(response) * strength, stiffness[:, None])


def _inverse_and_stiffness(matrix: Array, strength: Array) -> tuple[Array, Array]:
    """Return the lower triangle of the held matrix's inverse, and each row's own stiffness."""
    factor = lapack.dpotrf(plus_diagonal(matrix, strength).T, lower=True, overwrite_a=True)[0]
    inverse = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    return inverse, np.maximum(1 / inverse.diagonal() - strength, _LEAST_STIFFNESS)


class Annealing:
    """Round softly, in stages, to find a better centre for a beam.

    The matrix must be positive definite, with sorted pivots that have a mean of 1.
    """

    def __init__(self, matrix: Array) -> None:
        own = _inverse_and_stiffness(matrix, np.full(len(matrix), _LAST_HOLD))[1]
        self.feedback = Feedback.of(plus_diagonal(matrix, _LAST_HOLD * own))
        self.stages = [_Hold.of(matrix, share * own) for share in _HOLDS]
        self.last = _Hold.of(matrix, _LAST_HOLD * own)

    def centre(self, ladder: Ladder, iterations: int, clock: Clock) -> Array:
        """Return a centre, in levels, for a beam with this `feedback`."""
        pulls = np.array_split(np.geomspace(*_PULLS, iterations), len(self.stages))
        answer = fitted = wanted = np.zeros_like(ladder.centre)
        stiffness = self.last.stiffness
        for hold, stage in zip(self.stages, pulls):
            anchor = fitted + (fitted - wanted) * (stiffness / hold.strength)
            stiffness = hold.stiffness
            ratio = hold.strength / hold.stiffness
            sharpness = _COLDNESS / 2 * stiffness * ladder.step**2
            for pull in stage.tolist():
                clock.check()
                fitted = hold.response @ anchor
                wanted = fitted + ratio * (fitted - anchor)
                aim = ladder.centre + (wanted + pull * answer) / ((1 + pull) * ladder.step)
                answer = (_soft(ladder, aim, (1 + pull) * sharpness) - ladder.centre) * ladder.step
                anchor += _MIXING * (answer + (answer - wanted) / ratio - anchor)
        return ladder.centre + self.last.response @ np.nan_to_num(answer) / ladder.step


def _soft(ladder: Ladder, z: Array, sharpness: Array) -> Array:
    below, above = ladder.around(z, *ladder.limits())
    gap = above - below
    middle = (above + below) / 2
    return middle + gap / 2 * np.tanh(sharpness * gap * (z - middle))
