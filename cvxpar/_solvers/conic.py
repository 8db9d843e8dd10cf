"""The conic method: a CVXPY solver, then entries put exactly on their levels."""

from cvxpar._modelling.model import Model, Point
from cvxpar._modelling.relax import minimize
from cvxpar._solvers.exact import finished
from cvxpar._solvers.monitor import Monitor


def conic(model: Model, start: Point | None, monitor: Monitor) -> Point:
    """An interior-point solver has no use for `start`."""
    model.check_box()
    point = minimize(model, monitor.backend(users=True))
    monitor.prove(point.bound)
    monitor.offer(point)
    monitor.check_time()
    if monitor.options.polish:
        point = finished(model, point, monitor, on_levels=False)
    monitor.record(point)
    return point
