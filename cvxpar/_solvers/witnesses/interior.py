"""Minimising a convex composite model with our own interior-point method, and checking it."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, repeat

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.inputs import MAX_LEVELS
from cvxpar._core.base.precision import TIGHT_GAP
from cvxpar._core.model.feasibility import score, worst_violation
from cvxpar._core.model.functions import Maxima, Piecewise
from cvxpar._core.model.losses import ClippedSquare
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._core.model.thinning import has_many_knots, thinned
from cvxpar._proof.bound import Bound, best_bound, closes
from cvxpar._proof.checks.fenchel import fenchel_bound
from cvxpar._proof.checks.termwise import termwise_bound
from cvxpar._proof.claims import Claim
from cvxpar._run.clock import Clock
from cvxpar._solvers.interior.method import Preparation, takes
from cvxpar._solvers.witnesses.candidates import Observer, Progress, from_inside, from_neighbour
from cvxpar._solvers.witnesses.multipliers import with_all_duals

_MAX_THINNINGS = 30
_THINNING = 1 / 32  # of the shortest chords, from one solve to the next
_EXACT = 1e-11  # the relative gap that rounding leaves
_INACCURATE = 1e-11  # a relative violation far above what a linear solve should leave
_STRAY = 1e-13  # of a step: what a linear solve leaves of 0
_NOISE = 100  # times the objective's rounding error: what a bound may lose to its own


def interior_minimum(
    model: Model,
    clock: Clock,
    tol: float,
    observe: Observer | None = None,
    preparation: Preparation | None = None,
    needs_proof: bool = True,
    start: Point | None = None,
) -> tuple[Point, Bound] | None:
    """Return a feasible point on its kinks, with its duals, and a bound within `tol`.

    Return None if that fails, which proves nothing. Raise `NoOptimum` if a checked ray shows that
    the model is infeasible. Unless it `needs_proof`, a gap will do that is all rounding error.
    The kinks of a `start` are tried first.
    """
    if has_many_knots(model):
        return _coarse_to_fine(model, clock, tol, observe)
    if not takes(model):
        return None
    best = _Best(model)
    with np.errstate(all="ignore"):  # a breakdown ends in a failed check
        preparation = preparation or Preparation(model)
        warm = from_neighbour(model, preparation, start.v) if start else ()
        candidates = chain(warm, from_inside(model, preparation, clock, observe))
        for (v, dual_points, is_unique), goal in zip(candidates, _goals(model, tol)):
            best.add_point(v)
            for duals in dual_points:
                best.bound = best_bound(best.bound, fenchel_bound(model, duals, near=v))
                if best.closes(best.bound, goal) or (not needs_proof and best.is_at_rounding):
                    point, bound = explained(model, best.v, best.bound)
                    return replace(point, is_unique=best.v is v and is_unique()), bound
            if best.closes(termwise_bound(model), goal):
                nothing = fenchel_bound(model, dual_points[0].times(0.0))
                return explained(model, best.v, best_bound(best.bound, nothing))
    if not model.cones:
        best.drop_inaccurate()
    return explained(model, best.v, best.bound) if best.closes(best.bound, tol) else None


class _Best:
    """Hold the feasible points so far, and the best bound."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._points = [(np.inf, model.centre)]
        self.bound = Bound()

    def add_point(self, v: Array) -> None:
        value = score(self._model, v)
        if value == np.inf:  # a row whose terms are all noise is met only if they are 0
            clean = self._model.clip(np.where(np.abs(v) <= _STRAY * self._model.units.step, 0, v))
            if np.any(clean != v) and (value := score(self._model, clean)) < np.inf:
                v = clean
        self._points.insert(0, (value, v))

    def drop_inaccurate(self) -> None:
        """Drop the points that miss a row. On ill-conditioned rows a violation may gain a lot."""
        self._points = [
            (value if worst_violation(self._model, v) <= _INACCURATE else np.inf, v)
            for value, v in self._points
        ]

    @property
    def _best(self) -> tuple[float, Array]:
        """A value below the bound is bought with violations, so it counts as that far above."""
        return min(self._points, key=lambda each: max(each[0], 2 * self.bound.value - each[0]))

    @property
    def v(self) -> Array:
        return self._best[1]

    def closes(self, bound: Bound, tol: float) -> bool:
        value, v = self._best
        return closes(self._model, v, value, bound, tol)

    @property
    def is_at_rounding(self) -> bool:
        value, v = self._best
        return bool(0 < value - self.bound.value <= _NOISE * self._model.rounding(v))


def _coarse_to_fine(
    model: Model, clock: Clock, tol: float, observe: Observer | None
) -> tuple[Point, Bound] | None:
    """Solve with the PARs thinned about the last answer, until its dual point proves it."""

    def seen(progress: Progress) -> None:
        if observe:
            observe(progress._replace(value=model.objective(progress.v)))

    v = model.centre
    value = np.inf
    bound = Bound()
    for count in range(1, _MAX_THINNINGS):
        share = _THINNING**count
        solved = interior_minimum(thinned(model, v, share), clock, tol, seen)
        if solved is None or solved[0].dual is None:
            break
        bound = best_bound(bound, fenchel_bound(model, solved[0].dual, near=solved[0].v))
        new = score(model, solved[0].v)
        if new < value:
            v = solved[0].v
            value = new
        elif share * MAX_LEVELS < 1:  # the shortest chords are the pieces themselves
            break
        if closes(model, v, value, bound, min(tol, _EXACT)):
            break
    return explained(model, v, bound) if closes(model, v, value, bound, tol) else None


def _goals(model: Model, tol: float) -> Iterator[float]:
    """Return the relative gap to ask of each crossover in turn.

    Without curved rows, a crossover onto the right kinks is exact, so more is asked of the first
    few.
    """
    assert model.composite is not None
    curved = not all(isinstance(loss, ClippedSquare) for loss in model.smooth.rows)
    curved |= not all(isinstance(b.function, Piecewise | Maxima) for b in model.composite.blocks)
    return chain([] if curved else [min(tol, _EXACT)] * 4, repeat(min(tol, TIGHT_GAP)))


def explained(model: Model, v: Array, dual: Bound) -> tuple[Point, Bound]:
    """Return v with the duals behind the Fenchel bound `dual`, and the best bound in hand."""
    point = Point(v) if dual.duals is None else with_all_duals(model, replace(dual.duals, v=v))
    return point, best_bound(Claim(dual.value, dual.source, point), termwise_bound(model))
