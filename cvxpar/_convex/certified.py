"""The "newton" method: the quickest of our own convex solvers that the stopping rule accepts."""

from dataclasses import replace
from functools import partial

from cvxpar._certificate.witnesses.minimum import proved_minimum
from cvxpar._control.monitor import Monitor
from cvxpar._control.parallel import by_columns
from cvxpar._convex.conic import conic
from cvxpar._convex.exact import finished
from cvxpar._convex.homotopy import follow
from cvxpar._convex.multipliers import with_bound_multipliers
from cvxpar._convex.newton import TOL, newton
from cvxpar._model.model import Model
from cvxpar._model.point import Point


def by_newton(
    model: Model, start: Point | None, monitor: Monitor, fall_back: bool = False
) -> Point:
    """With `fall_back`, the conic method takes over wherever Newton's answer is not proved."""
    point = by_columns(partial(_one_column, fall_back), model, start, monitor)
    return with_bound_multipliers(model, point) if model.columns else point


def _one_column(fall_back: bool, model: Model, start: Point | None, monitor: Monitor) -> Point:
    point = start and follow(model, start, monitor)
    if point and monitor.closes(point, min(monitor.options.tol, TOL), refine=True):
        monitor.record(point)
        return point  # its free columns are independent, so it is a vertex
    point = newton(model, point or start, monitor)
    if monitor.closes(point, refine=True):
        return finished(model, point, monitor, on_levels=True) if monitor.options.polish else point
    if fall_back:
        monitor.method = "conic"
        return conic(model, start, monitor)
    # Only a conic solver can tell a hard problem from one with no optimum.
    solved, bound = proved_minimum(model, monitor.backend(), monitor.options.tol)
    monitor.prove(bound)
    return replace(solved, v=point.v)
