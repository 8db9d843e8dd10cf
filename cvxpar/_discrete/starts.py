"""Points on the levels for the nonconvex methods to start from."""

from cvxpar._base.arrays import Array
from cvxpar._control.monitor import Monitor
from cvxpar._convex.subproblem import solve_convex
from cvxpar._discrete.block_search import block_search
from cvxpar._discrete.state import Search
from cvxpar._model.model import Model
from cvxpar._model.point import NoOptimum


def rounded_starts(model: Model, monitor: Monitor) -> list[Array]:
    """A good point on the levels from a quick search, if the model allows one."""
    if not (model.has_closed_dual and all(term.par.levels.size for term in model.terms)):
        return []
    try:
        search = Search(model, monitor.inner(model), effort=0.2)
        root = solve_convex(search.relaxed, monitor)
    except NoOptimum:
        return []
    block_search(search, root)
    return [] if search.best is None else [search.best]
