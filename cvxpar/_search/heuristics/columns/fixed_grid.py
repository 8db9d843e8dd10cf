"""One PAR on the entries of a matrix, with steps that are given."""

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.feasibility import score
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._core.model.terms import DirectTerm
from cvxpar._run.monitor import Monitor
from cvxpar._search.exact import root as discrete
from cvxpar._search.heuristics.block import parabola
from cvxpar._search.heuristics.columns.grid import Grid, grid_of
from cvxpar._search.heuristics.columns.quadratic import SharedQuadratic
from cvxpar._search.heuristics.columns.rounding import Rounding
from cvxpar._search.heuristics.columns.search import (
    ColumnSearch,
    has_shared_levels,
    is_plain,
    rows_of,
)

_FEW_ROWS = 100  # of a column that enumeration may prove
# Columns and entries that are searched alone too: of any matrix, and where that gains most.
_FEW, _FEW_IF_HARD = (16, 2000), (64, 20_000)


def together_then_alone(prove: bool, model: Model, start: Point | None, monitor: Monitor) -> Point:
    """Any other model goes straight to the searches of a single vector."""
    reading, term = monitor.clock.elapsed, model.terms[0] if len(model.terms) == 1 else None
    if not (isinstance(term, DirectTerm) and is_plain(model) and has_shared_levels(term)):
        return discrete.on_levels(prove, model, start, monitor)
    loss = SharedQuadratic.of(model, term.column)
    is_whole = loss is not None and not np.less(*model.box)[loss.others].any()
    if not (loss and is_whole and (grid := grid_of(term, rows := rows_of(term, loss), model.box))):
        return discrete.on_levels(prove, model, start, monitor)

    monitor.method = "global" if prove else "search"
    rounding = Rounding(*loss.centre(*_trend(grid)), grid, monitor.options.n_jobs)
    search = ColumnSearch(loss, rounding, grid, monitor, reading)
    is_last = loss.is_exact and not (prove or _is_few(model, grid))

    def point() -> Array:
        return loss.point(term.inverse(grid.levels[search.index], rows))

    if loss.is_exact:
        with search.at_any_time(point):
            if start:
                search.offer(grid, grid.nearest(start.v[loss.entries]))
            search.end_round(point)
            search.tune()
            for how in search.rounds(is_deep=is_last and len(rows) > _FEW_ROWS):
                search.improve(how)
                search.end_round(point)
    best = Point(point())
    if not is_last:
        best = min(
            best, Point(model.rounded(start.v)) if start else best, key=lambda p: score(model, p.v)
        )
        monitor.offer(best)
        return discrete.on_levels(prove, model, best, monitor)
    if len(rows) <= _FEW_ROWS:
        discrete.decode_columns(model, best.v, monitor)
    return best


def _is_few(model: Model, grid: Grid) -> bool:
    rows, columns = grid.step.shape
    is_hard = model.smooth.design.block.shape[0] < rows or np.ptp(grid.heights) > 0
    return bool(np.all(np.less_equal((columns, rows * columns), _FEW_IF_HARD if is_hard else _FEW)))


def _trend(grid: Grid) -> tuple[Array | float, Array | float]:
    """The slope at 0 and the curvature of a parabola through each entry's costs."""
    if not np.ptp(grid.heights):
        return 0.0, 0.0
    slope, curvature = parabola(grid.levels[:, None], grid.heights[:, None])
    curvature = grid.weight * curvature / grid.step**2
    return grid.weight * slope / grid.step - curvature * grid.origin, curvature
