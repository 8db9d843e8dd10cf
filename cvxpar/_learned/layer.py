"""Learned steps for a matrix whose columns share a quadratic loss."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from cvxpar._base.arrays import Array
from cvxpar._base.linalg import selection
from cvxpar._base.precision import TIGHT_GAP
from cvxpar._columns.grid import Grid, grid_of
from cvxpar._columns.quadratic import SharedQuadratic
from cvxpar._columns.rounding import USUAL, Rounding
from cvxpar._columns.search import ColumnSearch, has_shared_levels, is_plain, rows_of
from cvxpar._control.monitor import Monitor
from cvxpar._learned.starts import LEAST_SHARE, Spans
from cvxpar._model.model import Model
from cvxpar._model.point import Point

_FACTORS = (0.8, 1.0, 0.7, 0.9, 0.6, 0.5, 0.4, 1.1)  # times the steps that span the weights
_FEW_ROWS, _MORE_FACTORS = 100, np.linspace(0.45, 1.6, 40)  # short columns gain much by luck
_ROUGH, _ROUGH_STEPS, _FINE_STEPS = 1e-2, 6, 30  # of conjugate gradients


def layer_of(model: Model, monitor: Monitor) -> Layer | None:
    """None unless the steps and offsets are free but for bounds, and V altogether."""
    term, smooth, reading = model.learned[0], model.smooth, monitor.clock.elapsed
    base = replace(model, learned=())
    if model.terms or len(model.learned) > 1 or not is_plain(base):
        return None
    is_other = np.ones(model.size, dtype=bool)
    is_other[smooth.design.index] = False
    chosen = np.unique(np.r_[term.step, term.step if term.offset is None else term.offset])
    if not (has_shared_levels(term) and np.array_equal(np.flatnonzero(is_other), chosen)):
        return None
    if smooth.ridge[chosen].any() or smooth.linear[chosen].any():
        return None
    if any(np.isfinite(end[term.column]).any() for end in model.box):
        return None
    loss = SharedQuadratic.of(base, term.column)
    return Layer(model, loss, monitor, reading) if loss and loss.is_exact else None


class Layer:
    """Tries several sizes of step, and then searches and fits the steps in turn."""

    def __init__(
        self, model: Model, loss: SharedQuadratic, monitor: Monitor, reading: float
    ) -> None:
        self.model, self.loss, self.term = model, loss, (term := model.learned[0])
        centre, hessian = loss.centre(0.0, 0.0)
        self.spans = Spans(model, loss.point(centre))
        v = self.spans.scaled(_FACTORS[0])
        self.rows = rows = rows_of(term.at(v), loss)
        self.steps, self.scale, self.shift = term.step[rows], term.scale[rows], term.shift[rows]
        self.offsets = None if term.offset is None else term.offset[rows]
        self.is_shared = any(map(_crosses_columns, [self.steps, self.offsets]))
        grid = grid_of(term.at(v), rows, None)
        assert grid is not None
        rounding = Rounding(centre, hessian, grid, monitor.options.n_jobs)
        self.search = ColumnSearch(loss, rounding, grid, monitor, reading)

    def solve(self, start: Point | None) -> Point:
        search, point = self.search, self._point
        with search.at_any_time(point):
            if start:
                grid = self._grid(start.v)
                search.offer(grid, grid.nearest(start.v[self.loss.entries]), self.is_shared)
            search.end_round(point)
            search.tune()
            is_short = len(self.rows) <= _FEW_ROWS
            for factor in (*_FACTORS[1:], *_MORE_FACTORS[: is_short and None]):
                grid = self._grid(self.spans.scaled(factor))
                index = search.feedback(grid, search.clock)
                search.offer(self._fitted(grid, index) if is_short else grid, index, self.is_shared)
            for how in (*USUAL, *search.rounds()[1:]):
                self._fit_best(is_fine=False)
                search.end_round(point)
                search.improve(how)
            self._fit_best(is_fine=True)
            search.end_round(point)
        return Point(point())

    def _fit_best(self, is_fine: bool) -> None:
        search = self.search
        search.offer(self._fitted(search.grid, search.index, is_fine), search.index, self.is_shared)

    def _grid(self, v: Array) -> Grid:
        origin = -self.shift if self.offsets is None else v[self.offsets] - self.shift
        return replace(self.search.grid, origin=origin, step=v[self.steps] * self.scale)

    def _chosen(self, grid: Grid, v: Array) -> Array:
        """v with the steps and offsets of the grid."""
        v[self.steps] = grid.step / self.scale
        if self.offsets is not None:
            v[self.offsets] = grid.origin + self.shift
        return v

    def _point(self) -> Array:
        grid, index = self.search.grid, self.search.index
        chosen = self._chosen(grid, self.loss.v.copy())
        x = self.term.at(chosen).inverse(grid.levels[index], self.rows)
        return self._chosen(grid, self.loss.point(x))

    def _fitted(self, grid: Grid, index: Array, is_fine: bool = False) -> Grid:
        """The grid on which these levels lose least, by conjugate gradients."""
        loss, size, clock = self.loss, self.model.size, self.search.clock
        chosen = np.flatnonzero(self.spans.is_step | self.spans.is_offset)
        moves = selection(self.steps.ravel(), size, (self.scale * grid.levels[index]).ravel())
        if self.offsets is not None:
            moves += selection(self.offsets.ravel(), size)
        moves = moves[:, chosen]
        diagonal = (
            moves.power(2).T @ (np.outer(loss.hessian.diagonal(), loss.scale) + loss.ridge).ravel()
        )
        is_open = (diagonal > 0) & np.less(*self.model.box)[chosen]
        unit = np.divide(1, np.sqrt(diagonal), out=np.zeros(chosen.size), where=is_open)

        def normal(p: Array) -> Array:
            clock.check()
            return unit * (moves.T @ loss.curved((moves @ (unit * p)).reshape(index.shape)).ravel())

        descent = -unit * (moves.T @ loss.gradient(grid.value(index)).ravel())
        rtol, maxiter = (TIGHT_GAP, _FINE_STEPS) if is_fine else (_ROUGH, _ROUGH_STEPS)
        system = LinearOperator((chosen.size, chosen.size), normal, dtype=float)
        with np.errstate(all="ignore"):  # a singular system that is solved breaks down
            change = unit * np.nan_to_num(
                cg(system, descent, rtol=rtol, maxiter=maxiter)[0], posinf=0, neginf=0
            )
        v = self._chosen(grid, np.zeros(size))
        least = np.where(self.spans.is_step[chosen], LEAST_SHARE * v[chosen], -np.inf)
        v[chosen] = np.maximum(v[chosen] + change, least)
        return self._grid(self.model.clip(v))


def _crosses_columns(entries: Array | None) -> bool:
    if entries is None:
        return False
    owner, columns = np.empty(entries.max() + 1, dtype=int), np.arange(entries.shape[1])
    owner[entries] = columns
    return bool(np.any(owner[entries] != columns))
