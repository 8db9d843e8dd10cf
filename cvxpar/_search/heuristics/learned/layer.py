"""Learned steps for a matrix whose columns share a quadratic loss."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import selection
from cvxpar._core.base.precision import TIGHT_GAP
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._run.run import Run
from cvxpar._run.steps import Declined
from cvxpar._search.heuristics.columns.grid import Grid, grid_of
from cvxpar._search.heuristics.columns.quadratic import SharedQuadratic
from cvxpar._search.heuristics.columns.rounding import Round, Rounding
from cvxpar._search.heuristics.columns.search import (
    ColumnSearch,
    has_shared_levels,
    is_plain,
    rows_of,
)
from cvxpar._search.shared.learned_steps import LEAST_SHARE, Spans, is_chosen

_FACTORS = (1.0, 0.8, 0.7, 0.9, 0.6, 0.5, 0.4, 1.1)  # times the steps that span the weights
_FEW_ROWS = 100  # a column with at most this many is short
_MORE_FACTORS = np.linspace(0.45, 1.6, 40)  # short columns gain much by luck
# Conjugate gradients: the tolerance and the steps of a rough fit, and the steps of a fine one.
_ROUGH = 1e-2
_ROUGH_STEPS = 6
_FINE_STEPS = 30


def is_bare(model: Model) -> bool:
    """Say whether the model is just bounds and one smooth loss that sees no step or offset."""
    smooth = model.smooth
    chosen = is_chosen(model)
    is_charged = smooth.ridge[chosen].any() or smooth.linear[chosen].any()
    return not (model.terms or is_charged) and is_plain(replace(model, learned=()))


def layer_of(run: Run, start: Point | None) -> Layer:
    """Set up the search of the model's smooth loss within its bounds, if that is a matrix's.

    If the model has more to it than that, the search gets a run of its own.
    """
    model = run.model
    term = model.learned[0]
    if len(model.learned) > 1 or not has_shared_levels(term):
        raise Declined("the steps do not belong to one PAR with one set of levels")
    loss = SharedQuadratic.of(model, term.column)
    if loss is None or not np.array_equal(loss.others, np.flatnonzero(is_chosen(model))):
        raise Declined("the entries are not a matrix whose columns share one Hessian")
    centre, hessian = loss.centre(0.0, 0.0)
    spans = Spans(model, model.clip(loss.point(centre)))
    first = term.at(spans.scaled(_FACTORS[0]))
    grid = grid_of(first, rows_of(first, loss), model.box)
    if grid is None:
        raise Declined("the bounds leave an entry no level")
    rounding = Rounding(centre, hessian, grid, run.options.n_jobs)
    is_whole = loss.is_exact and is_bare(model)
    layer = Layer(run if is_whole else run.inner(model), spans, loss.about(centre), rounding, grid)
    layer.begin(start)
    return layer


class Layer(ColumnSearch):
    """A Layer tries several sizes of step, and then searches and fits the steps in turn."""

    def __init__(
        self, run: Run, spans: Spans, loss: SharedQuadratic, rounding: Rounding, grid: Grid
    ) -> None:
        super().__init__(run, loss, rounding, grid)
        self.spans = spans
        self.model = spans.model
        self.term = term = spans.model.learned[0]
        self.rows = rows = rows_of(term.at(spans.v), loss)
        self.steps = term.step[rows]
        self.scale = term.scale[rows]
        self.shift = term.shift[rows]
        self.offsets = None if term.offset is None else term.offset[rows]
        self.is_shared = any(map(_crosses_columns, [self.steps, self.offsets]))
        self.is_bounded = any(np.isfinite(end[term.column]).any() for end in self.model.box)

    def begin(self, start: Point | None) -> None:
        if start and (grid := self._grid(start.v)):
            self._exchange(grid, grid.nearest(start.v[self.loss.entries]))
        self.end_round()

    def try_sizes(self) -> None:
        """Round with error feedback on grids of several sizes, and keep each column's best."""
        is_short = len(self.rows) <= _FEW_ROWS
        factors = (*_FACTORS[1:], *_MORE_FACTORS) if is_short else _FACTORS[1:]
        try:
            for grid in filter(None, map(self._grid, map(self.spans.scaled, factors))):
                index = self.feedback(grid, self.run.clock)
                self._exchange(grid, index)
                if is_short:
                    self._exchange(self._fitted(grid, index), index)
        finally:
            self.publish()

    def take_round(self, how: Round) -> None:
        self.fit_steps(is_fine=False)
        self.improve(how)

    def fit_steps(self, is_fine: bool = True) -> None:
        self._exchange(self._fitted(self.grid, self.index, is_fine), self.index)
        self.end_round()

    def _exchange(self, grid: Grid | None, index: Array) -> None:
        if grid:
            self.exchange(grid, np.clip(index, grid.first, grid.last), self.is_shared)

    def _grid(self, v: Array) -> Grid | None:
        """Return the grid for v's steps and offsets, or None if bounds leave an entry no level."""
        if self.is_bounded:
            return grid_of(self.term.at(v), self.rows, self.model.box)
        origin = -self.shift if self.offsets is None else v[self.offsets] - self.shift
        return replace(self.grid, origin=origin, step=v[self.steps] * self.scale)

    def _chosen(self, grid: Grid, v: Array) -> Array:
        """Write the steps and offsets of the grid into v, and return it."""
        v[self.steps] = grid.step / self.scale
        if self.offsets is not None:
            v[self.offsets] = grid.origin + self.shift
        return v

    def point(self) -> Array:
        grid = self.grid
        index = self.index
        chosen = self._chosen(grid, self.loss.v.copy())
        x = self.term.at(chosen).inverse(grid.levels[index], self.rows)
        return self._chosen(grid, self.loss.point(x))

    def _fitted(self, grid: Grid, index: Array, is_fine: bool = False) -> Grid | None:
        """Find the grid on which these levels lose least, by conjugate gradients."""
        loss = self.loss
        size = self.model.size
        clock = self.run.clock
        chosen = np.flatnonzero(is_chosen(self.model))
        moves = selection(self.steps.ravel(), size, (self.scale * grid.levels[index]).ravel())
        if self.offsets is not None:
            moves += selection(self.offsets.ravel(), size)
        moves = moves[:, chosen]
        curvature = np.outer(loss.hessian.diagonal(), loss.scale) + loss.ridge
        diagonal = moves.power(2).T @ curvature.ravel()
        is_open = (diagonal > 0) & np.less(*self.model.box)[chosen]
        unit = np.divide(1, np.sqrt(diagonal), out=np.zeros(chosen.size), where=is_open)

        def normal(p: Array) -> Array:
            clock.check()
            return unit * (moves.T @ loss.curved((moves @ (unit * p)).reshape(index.shape)).ravel())

        descent = -unit * (moves.T @ loss.gradient(grid.value(index)).ravel())
        rtol, maxiter = (TIGHT_GAP, _FINE_STEPS) if is_fine else (_ROUGH, _ROUGH_STEPS)
        system = LinearOperator((chosen.size, chosen.size), normal, dtype=float)
        with np.errstate(all="ignore"):  # a singular system that is solved breaks down
            solution = cg(system, descent, rtol=rtol, maxiter=maxiter)[0]
            change = unit * np.nan_to_num(solution, posinf=0, neginf=0)
        v = self._chosen(grid, np.zeros(size))
        least = np.where(self.spans.is_step[chosen], LEAST_SHARE * v[chosen], -np.inf)
        v[chosen] = np.maximum(v[chosen] + change, least)
        return self._grid(self.model.clip(v))


def _crosses_columns(entries: Array | None) -> bool:
    if entries is None:
        return False
    owner = np.empty(entries.max() + 1, dtype=int)
    columns = np.arange(entries.shape[1])
    owner[entries] = columns
    return bool(np.any(owner[entries] != columns))
