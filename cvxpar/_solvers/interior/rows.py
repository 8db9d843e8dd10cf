"""All the rows of a composite model as one affine map of the entries that can move."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import canonical, column_squares, dense, scaled, single_entries
from cvxpar._core.model.composite import NO_BUDGET
from cvxpar._core.model.design import Design
from cvxpar._core.model.functions import POINT, WALL, Piecewise, RowFunction
from cvxpar._core.model.losses import RowLoss
from cvxpar._core.model.model import Model

_SMALL = 20_000  # entries of a matrix that is quicker dense, however few are nonzero
_DENSE_SHARE = 0.2  # of nonzero entries, from which a dense product is quicker


@dataclass(frozen=True, eq=False)
class Part:
    """A Part is some rows, the function of them, and the budget that it counts towards."""

    at: Array
    function: RowFunction | RowLoss
    owner: int = NO_BUDGET


class RowMap:
    """A RowMap is the linear map M v = scale * (A v).

    The first `mixed` rows of A are those of `design`. Each of the others is the entry of v in
    `column`, which costs a linear solve nothing.
    """

    def __init__(self, design: Design, scale: Array, column: Array) -> None:
        self.design = design
        self.scale = scale
        self.column = column
        self.size = scale.size
        self.mixed = design.height
        self.width = design.width

    @cached_property
    def mixed_matrix(self) -> Matrix:
        """Return the mixed rows of M as a sparse matrix."""
        return canonical(scaled(canonical(self.design.matrix), self.scale[: self.mixed]))

    def product(self, v: Array, remember: bool = False) -> Array:
        mixed = self.design.forward(v) if remember else self.design.product(v)
        return self.scale * (np.concatenate([mixed, v[self.column]]) if self.column.size else mixed)

    def adjoint(self, w: Array) -> Array:
        w = self.scale * w
        y = self.design.adjoint(w[: self.mixed])
        return y + self.entry_sums(w[self.mixed :]) if self.column.size else y

    def entry_sums(self, values: Array) -> Array:
        """Sum the values of the single-entry rows by entry."""
        return np.bincount(self.column, values, self.width)


class Rows(RowMap):
    """Hold a model's rows a = M v + offset, where v has the model's `free` entries."""

    def __init__(self, model: Model) -> None:
        assert model.composite is not None
        lower, upper = model.box
        self.free = np.flatnonzero(lower < upper)
        self.fixed = np.where(lower < upper, 0, lower)
        designs, scales, offsets = map(list, zip(*_maps(model)))
        entrywise = [_single_entries(design) for design in designs]
        order = np.argsort([each is not None for each in entrywise], kind="stable")
        ends = np.cumsum([0, *(designs[i].height for i in order)])
        self._spans = [np.arange(*span) for span in np.array(list(pairwise(ends)))[order.argsort()]]
        if self.free.size < model.size:
            offsets = [b + s * A.product(self.fixed) for A, s, b in zip(designs, scales, offsets)]
        scale, self.offset = (np.concatenate([x[i] for i in order]) for x in (scales, offsets))
        design = _stacked([A for A, e in zip(designs, entrywise) if e is None], self.free)
        singles = [each for each in entrywise if each] or [(self.free[:0], np.zeros(0))]
        columns, coefficients = map(np.concatenate, zip(*singles))
        scale[design.height :] *= coefficients * (lower < upper)[columns]
        column = np.minimum(self.free.searchsorted(columns), self.free.size - 1)
        super().__init__(design, scale, column)
        has_weight = np.concatenate([[], *(f.weight > 0 for f in model.smooth.rows)])
        self.loss_scale = scales[0] * has_weight
        self.block_spans = self._spans[2:]
        self.parts = list(self._parts(model))

    def _parts(self, model: Model) -> Iterator[Part]:
        assert model.composite is not None
        smooth, linear, *others = self._spans
        for loss, at in model.smooth.blocks():
            # A row without weight has no curvature to invert, so it gets weight and no data.
            idle = loss.weight == 0
            self.scale[smooth[at][idle]] = self.offset[smooth[at][idle]] = 0
            yield Part(smooth[at], replace(loss, weight=loss.weight + idle))
        equal = model.coupling.equal
        for pieces, rows in ((POINT, linear[equal]), (WALL, linear[~equal])):
            if rows.size:
                yield Part(rows, Piecewise(np.ones(rows.size), pieces))
        for rows, block, owner in zip(others, model.composite.blocks, model.composite.owners):
            yield Part(rows, block.function, owner)

    def norms(self, step: Array) -> Array:
        """Return how much each row changes when each entry moves by its step, with random signs."""
        design = self.design
        if design.index is None:
            squares = column_squares(design.block.T, step**2)
        else:
            by_copy = [column_squares(design.block.T, step[at] ** 2) for at in design.index.T]
            squares = np.concatenate(by_copy)
        return np.abs(self.scale) * np.r_[np.sqrt(squares), step[self.column]]

    def point(self, v: Array) -> Array:
        """Return the model's whole vector, given its free entries."""
        whole = self.fixed.copy()
        whole[self.free] = v
        return whole

    def split(self, w: Array) -> tuple[Array, Array, list[Array]]:
        """Split the rows' duals into the smooth loss's slopes, multipliers, and blocks' slopes."""
        smooth, linear, *others = self._spans
        return self.loss_scale * w[smooth], w[linear], [w[at] for at in others]


def is_quicker_dense(nonzeros: int, entries: int) -> bool:
    return entries <= _SMALL or nonzeros >= _DENSE_SHARE * entries


def _maps(model: Model) -> Iterator[tuple[Design, Array, Array]]:
    assert model.composite is not None
    losses = model.smooth.rows
    rows = model.coupling
    scale = np.concatenate([[], *(loss.scale for loss in losses)])
    yield model.smooth.design, scale, np.concatenate([[], *(loss.offset for loss in losses)])
    yield rows.design, np.ones(len(rows)), rows.offset
    yield from ((block.design, block.scale, block.offset) for block in model.composite.blocks)


def _single_entries(design: Design) -> tuple[Array, Array] | None:
    """Return the column and coefficient of each row of a sparse design, if no row has two."""
    block = design.block
    if design.index is not None or not sp.issparse(block) or not 0 < block.nnz <= design.height:
        return None
    return single_entries(block)


def _stacked(designs: list[Design], free: Array) -> Design:
    designs = [design for design in designs if design.height]
    if not designs:
        return Design(np.zeros((0, free.size)), free.size)
    whole = free.size == designs[0].width
    if len(designs) == 1 and whole and not sp.issparse(designs[0].block):
        return designs[0]
    matrices: list[Matrix] = [design.matrix for design in designs]
    size = sum(design.height for design in designs) * designs[0].width
    filled = sum(
        each.nnz if sp.issparse(each) else int(np.count_nonzero(each)) for each in matrices
    )
    if is_quicker_dense(filled, size):
        matrix = np.concatenate([dense(each) for each in matrices])
    elif len(matrices) == 1:
        matrix = matrices[0].copy()
    else:
        matrix = sp.vstack([sp.csr_array(each) for each in matrices], format="csr")
    return Design(matrix if whole else matrix[:, free], free.size)
