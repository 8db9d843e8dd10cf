"""Points on the levels for the nonconvex methods to start from."""

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._core.model.terms import DirectTerm
from cvxpar._run.monitor import Monitor
from cvxpar._search.heuristics.block import Block
from cvxpar._search.heuristics.block_search import block_search, round_with_feedback
from cvxpar._search.shared.level_search import Search
from cvxpar._search.shared.surrogate import holding_rows
from cvxpar._solvers.convex.subproblem import solve_convex

_FEW_ENTRIES, _RUNNERS_UP = 40, 32
_DAMPING = 1e-3


def rounded_starts(model: Model, monitor: Monitor) -> list[Array]:
    """Good points on the levels, best first, from a quick search: starts for nonconvex methods."""
    on_levels = all(isinstance(t, DirectTerm) and t.par.levels.size for t in model.terms)
    if not on_levels or model.composite is None or model.has_integers:
        return []
    try:
        search = Search(model, monitor.inner(model), effort=0.2)
        root = solve_convex(search.relaxed, monitor)
        if not model.has_closed_dual:
            model, root = holding_rows(model, root.v), Point(root.v)
            search = Search(model, monitor.inner(model), effort=0.2)
    except NoOptimum:
        return []
    search.root = root
    round_with_feedback(search)
    block_search(search)
    if search.best is None or model.size > _FEW_ENTRIES:
        return [] if search.best is None else [search.best]
    # With few entries a polish is cheap, and the optimum often lies beside a runner-up.
    block = Block(model, search.table, search.free, search.best)
    indices = block.rounded(_DAMPING, 256)
    return [search.best, *map(block.point, [] if indices is None else indices[1:_RUNNERS_UP])]
