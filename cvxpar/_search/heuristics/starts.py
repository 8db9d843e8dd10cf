"""Points on the levels for the nonconvex methods to start from."""

from dataclasses import replace

import cvxpy as cp

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._proof.derived import restriction
from cvxpar._run.clock import Stop
from cvxpar._run.run import Run
from cvxpar._run.runner import ask
from cvxpar._run.steps import Goal
from cvxpar._run.subproblems import solve_convex
from cvxpar._search.heuristics.block import Block
from cvxpar._search.heuristics.block_search import block_search, round_with_feedback
from cvxpar._search.shared.level_search import Search
from cvxpar._search.shared.surrogate import holding_rows
from cvxpar._solvers.first_order.starts import Starts

_FEW_ENTRIES = 40
_RUNNERS_UP = 32
_EFFORT = 0.2
_DAMPING = 1e-3


def add_rounded_starts(starts: Starts) -> str:
    starts.rounded = _rounded_starts(starts.run)
    return f"made {len(starts.rounded)} starts on the levels"


def search_the_levels(starts: Starts) -> None:
    """Search the levels as `quantize` does. Its points are the model's too."""
    run = starts.run
    start = Point(starts.rounded[0]) if starts.rounded else starts.relaxed
    inner = run.derive(restriction(run.model), start, _EFFORT)
    inner.store.on_levels = True
    inner.options = replace(inner.options, method="search")
    inner.parent = None  # its rounds are not iterations of the method
    try:
        ask(Goal.LEVELS, inner)
    except (Stop, cp.SolverError):
        run.check_time()
    finally:
        if inner.store.incumbent is not None:
            starts.rounded = [inner.store.incumbent]


def _rounded_starts(run: Run) -> list[Array]:
    """Find good points on the levels by a quick search, and list the best first."""
    model = run.model
    try:
        search = Search(run.inner(model, effort=_EFFORT))
        root = solve_convex(run.inner(search.relaxed))
        if not model.has_closed_dual:
            model = holding_rows(model, root.v)
            root = Point(root.v)
            search = Search(run.inner(model, effort=_EFFORT))
    except NoOptimum:
        return []
    search.root = root
    round_with_feedback(search)
    block_search(search)
    best = search.store.incumbent
    if best is None:
        return []
    if model.size > _FEW_ENTRIES:
        return [best]
    # With few entries a polish is cheap, and the optimum often lies beside a runner-up.
    block = Block(model, search.table, search.free, best)
    indices = block.rounded(_DAMPING, 256)
    if indices is None:
        return [best]
    return [best, *map(block.point, indices[1:_RUNNERS_UP])]
