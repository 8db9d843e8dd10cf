"""The conic method: a CVXPY solver, then entries put exactly on their levels."""

from cvxpar._base.precision import TIGHT_GAP
from cvxpar._certificate.witnesses.minimum import minimize, proved_minimum
from cvxpar._control.monitor import Monitor
from cvxpar._convex.exact import finished
from cvxpar._convex.subproblem import solve_convex
from cvxpar._model.model import Model
from cvxpar._model.point import Point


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
