"""The conic method: a CVXPY solver, then entries put exactly on their levels."""

from cvxpar._core.base.precision import TIGHT_GAP
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._run.monitor import Monitor
from cvxpar._solvers.convex.exact import finished
from cvxpar._solvers.convex.subproblem import solve_convex
from cvxpar._solvers.witnesses.minimum import minimize, proved_minimum


def unsupported(model: Model) -> str | None:
    return None if model.is_convex else "a PAR is not convex"


def conic(model: Model, start: Point | None, monitor: Monitor) -> Point:
    """An interior-point solver has no use for `start`."""
    model.check_box()
    backend = monitor.backend(users=True)
    if model.has_closed_dual:  # the closed form gives the bound
        point = minimize(model, backend)
    else:
        point, bound = proved_minimum(model, backend, monitor.options.tol)
        monitor.prove(bound)
    monitor.offer(point)
    monitor.check_time()
    if monitor.options.polish:
        point = finished(model, point, monitor, on_levels=False)
        if model.has_closed_dual and not monitor.closes(point, TIGHT_GAP, refine=True):
            # The solver's accuracy did not show every level; Newton steps find the last few.
            refined = solve_convex(model, monitor, point)
            point = finished(model, refined, monitor, on_levels=refined.slopes is not None)
    monitor.record(point)
    return point
