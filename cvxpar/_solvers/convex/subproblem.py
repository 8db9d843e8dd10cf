"""Convex subproblems, solved by the quickest method that applies."""

import numpy as np

from cvxpar._core.base.precision import SOLVER_ACCURACY, TIGHT_GAP
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._proof.bound import Bound, best_bound, termwise_bound
from cvxpar._run.monitor import Monitor
from cvxpar._solvers.convex.active_set import active_set
from cvxpar._solvers.convex.newton import newton
from cvxpar._solvers.witnesses.interior import interior_minimum
from cvxpar._solvers.witnesses.minimum import minimize, proved_minimum

_MANY_EQUALITIES = 100


def solve_convex(model: Model, monitor: Monitor, start: Point | None = None) -> Point:
    """The optimum of a convex model. Raises `NoOptimum` if there is none."""
    solved = _by_our_own(model, monitor, start)
    return solved[0] if solved else minimize(model, monitor.backend())


def solve_with_bound(model: Model, monitor: Monitor) -> tuple[Point, Bound]:
    """The same, with a checked bound."""
    solved = _by_our_own(model, monitor, None)
    return solved or proved_minimum(model, monitor.backend(), monitor.options.tol)


def _by_our_own(model: Model, monitor: Monitor, start: Point | None) -> tuple[Point, Bound] | None:
    model.check_box()
    tol = min(monitor.options.tol, SOLVER_ACCURACY)
    if solved := active_set(model, min(tol, TIGHT_GAP)):
        return solved
    # Long chains of equalities make Newton's systems ill conditioned.
    is_chain = start is None and np.count_nonzero(model.coupling.equal) >= _MANY_EQUALITIES
    if is_chain and (solved := interior_minimum(model, monitor.clock, tol)):
        return solved
    if model.has_closed_dual:
        inner = monitor.inner(model)
        point = newton(model, start, inner)
        if inner.closes(point, tol, refine=True):
            return point, best_bound(inner.bound, termwise_bound(model))
    return None if is_chain else interior_minimum(model, monitor.clock, tol)


def relaxation(model: Model, monitor: Monitor) -> Point | None:
    """The optimum with each PAR replaced by its convex envelope. It proves a bound.

    The envelope has the PAR's walls and end slopes, so `NoOptimum` holds for the model too. A
    broken model may have no point from which to follow a ray.
    """
    envelope = model.envelope()
    if envelope is None:
        return None
    try:
        point, bound = solve_with_bound(envelope, monitor)
    except NoOptimum as verdict:
        if verdict.status == "unbounded" and model.is_broken:
            return None
        raise
    monitor.prove(bound)
    return point
