"""The ways to round all columns, from the quickest, and their blocks of parallel work."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import cholesky, plus_diagonal
from cvxpar._run.clock import Clock, Stop
from cvxpar._run.jobs import parallel_map
from cvxpar._search.heuristics.columns.annealing import Annealing
from cvxpar._search.heuristics.columns.beam import Feedback, beam_search
from cvxpar._search.heuristics.columns.grid import Grid, Ladder
from cvxpar._search.heuristics.columns.quadratic import DAMPING


class Round(NamedTuple):
    width: int  # of the beam
    iterations: int = 0  # of annealing before it


FEEDBACK = Round(1)
BEAM = Round(16)
ANNEALED = Round(8, 30)
DEEPER = (Round(32, 150), Round(128), Round(128, 600), Round(1024))

_SLOTS = 8192  # beams' slots in a block: enough to make NumPy's calls worth while
_BLOCK = 512  # the most columns in a block; plain error feedback takes twice as many
_OTHER_DAMPINGS = (1e-3, 1e-4, 1e-6)  # of the mean diagonal, to try after the usual one
_REGULAR = 2e-3  # of the mean diagonal: the least eigenvalue that needs no damping
_PILOT = 32  # columns on which a damping or a beam is tried
_PILOT_WIDTH = 16  # of the beam that chooses among the dampings


class Rounding:
    """Round the columns about a centre, in a metric that they all share."""

    def __init__(self, centre: Array, hessian: Array, grid: Grid, n_jobs: int | None) -> None:
        self.centre = centre
        self.n_jobs = n_jobs
        steps = np.abs(grid.step)
        self.units = np.sqrt(np.mean((steps / steps.mean(axis=0)) ** 2, axis=1))
        self.matrix = hessian * self.units * self.units[:, None]
        self.matrix /= self.matrix.diagonal().mean() or 1.0
        is_regular = cholesky(self.matrix.copy().T, -_REGULAR) is not None
        self.damping = 0.0 if is_regular else DAMPING
        feedback = Feedback.of(self._damped(self.damping))
        if feedback is None:  # the Hessian is mostly rounding, so the nearest levels are as good
            self.matrix = np.eye(len(hessian))
            feedback = Feedback.of(self.matrix)
        assert feedback is not None
        self.feedback = feedback

    def _damped(self, damping: float) -> Array:
        return plus_diagonal(self.matrix, damping) if damping else self.matrix

    def _ladder(self, grid: Grid, columns: slice) -> Ladder:
        return Ladder(grid[:, columns], self.centre[:, columns], self.units)

    def tune(self, grid: Grid, loss: Callable[[slice, Array], float], clock: Clock) -> None:
        """Keep the damping that does best on a few columns, if the metric is nearly singular."""
        if not self.damping:
            return
        columns = slice(_PILOT)
        least = np.inf
        ladder = self._ladder(grid, columns)
        for damping in (self.damping, *_OTHER_DAMPINGS):
            clock.check()
            feedback = Feedback.of(self._damped(damping)) if least < np.inf else self.feedback
            if feedback is None:
                return
            value = loss(columns, beam_search(feedback, ladder, ladder.centre, _PILOT_WIDTH, clock))
            if value >= least:
                return
            self.damping = damping
            self.feedback = feedback
            least = value

    @cached_property
    def _annealing(self) -> Annealing:
        return Annealing(self._damped(self.damping) / self.feedback.squared_pivots.mean())

    def pilot(self, grid: Grid, how: Round, clock: Clock) -> tuple[slice, Array]:
        """Run a beam on a few columns from all over the matrix; return them and their indices."""
        columns = slice(0, None, -(-self.centre.shape[1] // _PILOT))
        ladder = self._ladder(grid, columns)
        return columns, beam_search(self.feedback, ladder, ladder.centre, how.width, clock)

    def blocks(self, grid: Grid, how: Round, clock: Clock) -> Iterator[tuple[slice, Array]]:
        """Yield each block of columns that is rounded in time, with the indices of its levels."""
        clock.check()
        annealing = self._annealing if how.iterations else None
        feedback = self.feedback
        if annealing is not None and annealing.feedback is not None:
            feedback = annealing.feedback
        rows, total = self.centre.shape
        # With few columns the factors take most of the time, so annealing may as well be slower.
        how = how._replace(iterations=int(how.iterations * np.clip(2 * rows / total, 1, 2)))
        count = -(-total // min(_SLOTS // how.width, _BLOCK if how.width > 1 else 2 * _BLOCK))
        parts = [slice(k * total // count, (k + 1) * total // count) for k in range(count)]
        ladders = (self._ladder(grid, part) for part in parts)
        calls = (partial(_rounded, feedback, annealing, each, how, clock) for each in ladders)
        indices = parallel_map(calls, self.n_jobs if count > 1 else 1)
        for part, index in zip(parts, indices, strict=True):
            if index is not None:
                yield part, index


def _rounded(
    feedback: Feedback, annealing: Annealing | None, ladder: Ladder, how: Round, clock: Clock
) -> Array | None:
    """Propose indices for one block of columns, or return None if the search must stop.

    A proposal that overflows is merely a bad one.
    """
    try:
        with np.errstate(all="ignore"):
            centre = annealing.centre(ladder, how.iterations, clock) if annealing else ladder.centre
            return beam_search(feedback, ladder, centre, how.width, clock)
    except Stop:
        return None
