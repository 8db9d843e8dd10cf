"""The stopping rule of every iterative method."""

import numpy as np

from cvxpar._core.model.feasibility import score
from cvxpar._core.model.point import Point
from cvxpar._proof.bound import best_bound, closes, gap_scale
from cvxpar._proof.checks.termwise import termwise_bound
from cvxpar._run.run import Run
from cvxpar._solvers.witnesses.dual_points import dual_bound


def has_converged(
    run: Run, point: Point, tol: float | None = None, refine: bool = False, quick: bool = False
) -> bool:
    """Say whether the point is feasible and a bound is within `tol` of its value.

    `refine` allows a linear solve for a better bound. `quick` leaves out the allowance for
    rounding, which costs a pass over the data and matters only once the point is still.
    """
    model = run.model
    store = run.store
    tol = run.options.tol if tol is None else tol
    value = score(model, point.v)
    if not np.isfinite(value):
        return False
    enough = value - tol * gap_scale(model, value)
    if model.has_closed_dual and store.bound.value < enough:
        store.prove(dual_bound(model, point, enough, refine))
    if store.bound.value >= enough:
        return closes(model, point.v, value, store.bound, tol)
    if quick:
        return False
    return closes(model, point.v, value, best_bound(store.bound, termwise_bound(model)), tol)


def is_open(run: Run) -> bool:
    """Say whether the stopping rule has yet to accept the best point."""
    return not (run.store.best and has_converged(run, run.store.best))
