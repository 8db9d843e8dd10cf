"""Convex subproblems, solved by the quickest method that applies."""

from dataclasses import replace

from cvxpar._modelling.model import Model, Point
from cvxpar._modelling.relax import minimize
from cvxpar._solvers.monitor import Monitor
from cvxpar._solvers.newton import newton, obstacle


def solve_convex(model: Model, monitor: Monitor, start: Point | None = None) -> Point:
    """The optimum of a convex model, with a bound. Raises `NoOptimum` if there is none."""
    model.check_box()
    if obstacle(model) is None:
        inner = monitor.inner(model)
        point = newton(model, start, inner)
        if inner.closes(point, min(monitor.options.tol, 1e-8), refine=True):
            return replace(point, bound=inner.bound)
    monitor.check_time()
    return minimize(model, monitor.backend())
