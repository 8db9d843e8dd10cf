"""Descent to a stationary point through convex problems on the pieces around an iterate."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import SOLVER_ACCURACY
from cvxpar._core.model.feasibility import score
from cvxpar._core.model.local import Region, majorant, on_concave_knot, restricted
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._proof.bound import allowed_gap
from cvxpar._proof.derived import restriction
from cvxpar._run.run import Run
from cvxpar._run.subproblems import solve_convex
from cvxpar._solvers.convex.exact import finished


def polish(model: Model, point: Point, run: Run, rounds: int = 200) -> Point:
    """Repeatedly minimise a convex function that lies above the objective and meets it at v.

    An entry that ends on a concave kink is sent on to the piece beyond. Return `point` if its
    pieces hold no feasible point.
    """
    upward = [np.ones(term.weight.size, dtype=bool) for term in model.terms]
    value = score(model, point.v)
    tried = None
    idle = 0
    for _ in range(rounds):
        regions = [majorant(t, t.snapped(point.v), up) for t, up in zip(model.terms, upward)]
        last = tried
        tried = _fingerprint(regions)
        if last is not None and np.array_equal(last, tried):
            break
        new = _minimum_on(model, regions, point.v, run)
        if new is None:
            break
        new_value = score(model, new.v)
        noise = 0.0
        if np.isfinite(new_value):
            noise = allowed_gap(model, new.v, new_value, SOLVER_ACCURACY)
        if not new_value <= value + noise or new_value == np.inf:
            break
        idle = idle + 1 if new_value >= value - noise else 0
        multipliers = None if new.multipliers is None else new.multipliers[: len(model.rows)]
        point = replace(new, multipliers=multipliers, negative_gradient=None)
        value = new_value
        run.store.offer(point, value)
        arguments = [term.snapped(point.v) for term in model.terms]
        on_knot = any(on_concave_knot(*each).any() for each in zip(model.terms, arguments))
        allowed_idle = 1 if on_knot else 0  # the piece beyond a concave knot may still gain
        if idle > allowed_idle:
            break
        upward = [z >= region.high for z, region in zip(arguments, regions)]
    return point


def _fingerprint(regions: list[Region]) -> Array:
    """Return the numbers that fix the convex problem on these regions."""
    parts = [np.r_[r.left, r.right, r.low, r.high, r.anchor * (r.left < r.right)] for r in regions]
    return np.concatenate([*parts, []])


def _minimum_on(model: Model, regions: list[Region], v: Array, run: Run) -> Point | None:
    local = restriction(restricted(model, regions, v))
    try:
        return solve_convex(run.derive(local, Point(v), traced=False))
    except NoOptimum as verdict:
        if verdict.status == "unbounded":
            raise
    except cp.SolverError:
        pass
    return None


def exact(model: Model, point: Point, run: Run) -> Point:
    """Move a stationary point exactly onto its levels and to a vertex."""
    for _ in range(5):
        point = finished(model, point, run, on_levels=model.has_closed_dual)
        if not any(on_concave_knot(term, term.snapped(point.v)).any() for term in model.terms):
            break
        point = polish(model, point, run)
    return point


def final_polish(run: Run) -> None:
    """End on the polish of a method's last point, or else of the best one."""
    point = run.store.answer or run.store.best
    assert point is not None
    point = exact(run.model, polish(run.model, point, run), run)
    run.store.conclude(point)
    if run.options.polish:
        run.record(point)  # the polish is the last iteration


def quick_polish(run: Run) -> None:
    """Put the best point on levels with a single convex solve, since the time is nearly up."""
    model = run.model
    assert run.store.best is not None
    point = polish(model, run.store.best, run, rounds=1)
    point = finished(model, point, run, on_levels=model.has_closed_dual)
    if (value := score(model, point.v)) < np.inf:
        run.store.keep(point, value)
