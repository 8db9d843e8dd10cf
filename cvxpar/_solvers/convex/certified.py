"""The "newton" method: the quickest of our own convex solvers that the stopping rule accepts."""

from dataclasses import replace
from functools import partial

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import TIGHT_GAP
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._run.monitor import Monitor
from cvxpar._run.parallel import by_columns
from cvxpar._solvers.convex.active_set import active_set
from cvxpar._solvers.convex.conic import conic
from cvxpar._solvers.convex.exact import finished
from cvxpar._solvers.convex.homotopy import follow
from cvxpar._solvers.convex.newton import TOL, newton
from cvxpar._solvers.witnesses.interior import interior_minimum
from cvxpar._solvers.witnesses.minimum import proved_minimum
from cvxpar._solvers.witnesses.multipliers import with_bound_multipliers

_TINY = 30  # entries, for which recording a step costs as much as taking it


def unsupported(model: Model) -> str | None:
    """Why the method does not apply, or None if it does."""
    if not model.is_convex:
        return "a PAR is not convex"
    if model.has_integers:
        return "a variable is integer"
    for term in model.symbolic:
        if term.form is None:
            return f"the loss {type(term.node.atom).__name__} is not one that it knows"
    if model.composite is None:
        return "a constraint is not linear, nor a limit on norms, maxima or PARs"
    return None


def by_newton(
    model: Model, start: Point | None, monitor: Monitor, automatic: bool = False
) -> Point:
    """`automatic` adds the active-set method before them, and the conic method after."""
    point = by_columns(partial(_one_column, automatic), model, start, monitor)
    return with_bound_multipliers(model, point) if model.columns else point


def _one_column(automatic: bool, model: Model, start: Point | None, monitor: Monitor) -> Point:
    model.check_box()
    if automatic and (point := _small(model, monitor)):
        return point
    point = _semismooth(model, start, monitor) if model.has_closed_dual else None
    quiet = (
        automatic
        and model.size <= _TINY
        and not (_is_watched(monitor) or monitor.options.time_limit)
    )
    if point := point or _interior(model, monitor, quiet):
        return point
    if automatic:
        monitor.method = "conic"
        return conic(model, start, monitor)
    # Only a conic solver can tell a hard problem from one with no optimum.
    solved, bound = proved_minimum(model, monitor.backend(), monitor.options.tol)
    monitor.prove(bound)
    return replace(solved, v=monitor.best.v) if monitor.best else solved


def _is_watched(monitor: Monitor) -> bool:
    return bool(monitor.options.callback or monitor.options.max_iter)


def _small(model: Model, monitor: Monitor) -> Point | None:
    """The active-set method has no iterates to show, so it yields to anyone who watches them."""
    if _is_watched(monitor):
        return None
    monitor.check_time()
    solved = active_set(model, min(monitor.options.tol, TIGHT_GAP))
    if solved is None:
        return None
    monitor.prove(solved[1])
    monitor.record(solved[0])
    return solved[0]  # it is the only optimum


def _semismooth(model: Model, start: Point | None, monitor: Monitor) -> Point | None:
    point = start and follow(model, start, monitor)
    if point and monitor.closes(point, min(monitor.options.tol, TOL), refine=True):
        monitor.record(point)
        return point  # its free columns are independent, so it is a vertex
    point = newton(model, point or start, monitor)
    return _polished(model, point, monitor) if monitor.closes(point, refine=True) else None


def _interior(model: Model, monitor: Monitor, quiet: bool) -> Point | None:
    def observe(v: Array, value: float, residual: float, gap: float) -> None:
        monitor.record(Point(v), value, residual, gap)

    solved = interior_minimum(model, monitor.clock, monitor.options.tol, None if quiet else observe)
    if solved is None:
        return None
    monitor.prove(solved[1])
    point = _polished(model, solved[0], monitor)
    monitor.record(point)  # the crossover is the last iteration
    return point


def _polished(model: Model, point: Point, monitor: Monitor) -> Point:
    return finished(model, point, monitor, on_levels=True) if monitor.options.polish else point
