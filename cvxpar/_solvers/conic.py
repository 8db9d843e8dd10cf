"""The conic method: a CVXPY solver, then entries put exactly on their levels."""

from dataclasses import replace

from cvxpar._modelling.model import Model, Point
from cvxpar._modelling.relax import minimize
from cvxpar._solvers.convex import solve_convex
from cvxpar._solvers.exact import finished
from cvxpar._solvers.monitor import Monitor


def conic(model: Model, start: Point | None, monitor: Monitor) -> Point:
    """An interior-point solver has no use for `start`."""
    model.check_box()
    point = minimize(model, monitor.backend(users=True))
    monitor.offer(point)
    if not model.has_closed_dual:
        monitor.prove(point.bound)
    monitor.check_time()
    if monitor.options.polish:
        point = finished(model, point, monitor, on_levels=False)
        if model.has_closed_dual and not monitor.closes(point, 1e-9, refine=True):
            # The solver's accuracy did not show every level; Newton steps settle the last few.
            settled = solve_convex(model, monitor, point)
            point = finished(model, settled, monitor, on_levels=settled.slopes is not None)
    if model.has_closed_dual and monitor.closes(point, refine=True):
        point = replace(point, bound=monitor.bound)
    monitor.record(point)
    return point
