"""Descent to a stationary point through convex problems on the pieces around an iterate."""

from collections.abc import Iterator
from contextlib import contextmanager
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
from cvxpar._run.clock import Stop
from cvxpar._run.monitor import Monitor
from cvxpar._solvers.convex.exact import finished
from cvxpar._solvers.convex.subproblem import solve_convex

_OWN_SHARE, _CONIC_SHARE = 0.2, 0.5  # of the time, by which solver the polish will use


def polish(model: Model, point: Point, monitor: Monitor, rounds: int = 200) -> Point:
    """Repeatedly minimise a convex function that lies above the objective and meets it at v.

    An entry that ends on a concave kink is sent on to the piece beyond. Returns `point` if its
    pieces hold no feasible point.
    """
    upward = [np.ones(term.weight.size, dtype=bool) for term in model.terms]
    value, tried, idle = score(model, point.v), None, 0
    for _ in range(rounds):
        regions = [majorant(t, t.snapped(point.v), up) for t, up in zip(model.terms, upward)]
        last, tried = tried, _fingerprint(regions)
        if last is not None and np.array_equal(last, tried):
            break
        new = _minimum_on(model, regions, point.v, monitor)
        if new is None:
            break
        new_value = score(model, new.v)
        noise = (
            allowed_gap(model, new.v, new_value, SOLVER_ACCURACY) if np.isfinite(new_value) else 0.0
        )
        if not new_value <= value + noise or new_value == np.inf:
            break
        idle = idle + 1 if new_value >= value - noise else 0
        multipliers = None if new.multipliers is None else new.multipliers[: len(model.rows)]
        point, value = replace(new, multipliers=multipliers, negative_gradient=None), new_value
        monitor.offer(point, value)
        arguments = [term.snapped(point.v) for term in model.terms]
        if idle > any(on_concave_knot(*each).any() for each in zip(model.terms, arguments)):
            break
        upward = [z >= region.high for z, region in zip(arguments, regions)]
    return point


def _fingerprint(regions: list[Region]) -> Array:
    """The numbers that fix the convex problem on these regions."""
    parts = [np.r_[r.left, r.right, r.low, r.high, r.anchor * (r.left < r.right)] for r in regions]
    return np.concatenate([*parts, []])


def _minimum_on(model: Model, regions: list[Region], v: Array, monitor: Monitor) -> Point | None:
    try:
        return solve_convex(restricted(model, regions, v), monitor, Point(v))
    except NoOptimum as verdict:
        if verdict.status == "unbounded":
            raise
    except cp.SolverError:
        pass
    return None


def exact(model: Model, point: Point, monitor: Monitor) -> Point:
    """A stationary point exactly on its levels and at a vertex."""
    for _ in range(5):
        point = finished(model, point, monitor, on_levels=model.has_closed_dual)
        if not any(on_concave_knot(term, term.snapped(point.v)).any() for term in model.terms):
            break
        point = polish(model, point, monitor)
    return point


@contextmanager
def time_for_polish(model: Model, monitor: Monitor) -> Iterator[None]:
    """Stop the work inside before the time limit, and then put its best point on levels."""
    clock, limit = monitor.clock, monitor.clock.limit
    if limit == np.inf or not monitor.options.polish:
        yield
        return
    clock.limit -= (_OWN_SHARE if model.composite else _CONIC_SHARE) * max(clock.seconds_left, 0)
    try:
        yield
    except Stop:
        ran_out, clock.limit = clock.seconds_left <= 0, limit
        if ran_out and monitor.best and clock.seconds_left > 0:
            point = polish(model, monitor.best, monitor, rounds=1)
            monitor.keep(finished(model, point, monitor, on_levels=model.has_closed_dual))
        raise
    finally:
        clock.limit = limit
