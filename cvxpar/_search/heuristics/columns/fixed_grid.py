"""One PAR on the entries of a matrix, with steps that are given."""

from functools import partial

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.feasibility import score
from cvxpar._core.model.point import Point
from cvxpar._core.model.terms import DirectTerm
from cvxpar._run.run import Run, State
from cvxpar._run.steps import Declined
from cvxpar._search.heuristics.columns.grid import Grid, grid_of
from cvxpar._search.heuristics.columns.quadratic import SharedQuadratic
from cvxpar._search.heuristics.columns.rounding import Round, Rounding
from cvxpar._search.heuristics.columns.search import ColumnSearch, rows_of
from cvxpar._search.shared.quadratics import parabola


class FixedGrid(ColumnSearch):
    def __init__(
        self, run: Run, term: DirectTerm, loss: SharedQuadratic, grid: Grid, rows: Array
    ) -> None:
        rounding = Rounding(*loss.centre(*_trend(grid)), grid, run.options.n_jobs)
        super().__init__(run, loss, rounding, grid)
        self._term = term
        self._rows = rows

    def point(self) -> Array:
        return self.loss.point(self._term.inverse(self.grid.levels[self.index], self._rows))

    def take_round(self, how: Round) -> None:
        self.improve(how)
        self.end_round()


class MatrixSearch(State):
    """Hold the state of a search on a model with a matrix variable.

    It has a `layer` if all the columns can be searched at once. The run's start holds the best
    levels so far, for the steps that take the columns one by one.
    """

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.layer: FixedGrid | None = None
        self.reading = run.clock.elapsed  # seconds

    def round_all_columns(self) -> None:
        """Round with error feedback, in the Hessian that the columns share."""
        model = self.run.model
        (term,) = model.terms
        assert isinstance(term, DirectTerm)
        loss = SharedQuadratic.of(model, term.column)
        if loss is None or np.less(*model.box)[loss.others].any():
            raise Declined("the columns do not share one Hessian")
        rows = rows_of(term, loss)
        grid = grid_of(term, rows, model.box)
        if grid is None:
            raise Declined("the bounds leave an entry no level")
        self.layer = layer = FixedGrid(self.run, term, loss, grid, rows)
        if not loss.is_exact:
            self.store.offer(Point(layer.point()))
            return
        if start := self.run.start:
            layer.exchange(grid, grid.nearest(start.v[loss.entries]))
        layer.end_round()

    def choose_start(self) -> str:
        """Start each column from the layer's answer or from the user's, rounded."""
        run = self.run
        model = run.model
        if self.layer is None:
            v = run.start.v if run.start else model.centre
        else:
            v = self.layer.point()
            if run.start:
                v = min(v, model.rounded(run.start.v), key=partial(score, model))
            # The layer's own sum has rounding that later points should not have to beat.
            self.store.keep(Point(v), score(model, v))
        run.start = Point(model.rounded(model.clip(v)))
        return "set up"


def _trend(grid: Grid) -> tuple[Array | float, Array | float]:
    """Return the slope at 0 and the curvature of a parabola through each entry's costs."""
    if not np.ptp(grid.heights):
        return 0.0, 0.0
    slope, curvature = parabola(grid.levels[:, None], grid.heights[:, None])
    curvature = grid.weight * curvature / grid.step**2
    return grid.weight * slope / grid.step - curvature * grid.origin, curvature
