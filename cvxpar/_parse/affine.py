"""Affine maps of the flat variable vector, kept in a form that avoids copying data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.cancellation import joined_remainders, sum_with_remainder
from cvxpar._core.base.linalg import canonical, dense, repeated, scaled, selection, spread, stack

_SMALL = 400  # entries of a matrix


@dataclass(frozen=True, eq=False)
class Affine:
    """An Affine is the map v -> scale * vec(matrix @ v[index])[order] + offset.

    The result is flattened in Fortran order. `matrix` and `order` are None for the identity.
    `index` has one column for each column of a matrix variable, so `A @ W` holds A once. With no
    matrix, `ratio` may hold three columns (p, q, r) that give the map as (p * v[index] + q) / r,
    without the rounding of 1 / r. `remainder` is what the offset has lost of a small constant that
    was added to a large one.
    """

    matrix: Matrix | None
    index: Array
    scale: Array
    offset: Array
    order: Array | None = None
    ratio: Array | None = None
    remainder: Array | None = None

    @staticmethod
    def of(index: Array, matrix: Matrix | None = None, order: Array | None = None) -> Affine:
        index = index[:, None] if index.ndim == 1 else index
        size = index.size if matrix is None else matrix.shape[0] * index.shape[1]
        return Affine(matrix, index, np.ones(size), np.zeros(size), order)

    @staticmethod
    def constant(values: Array) -> Affine:
        return Affine(None, np.zeros((values.size, 1), dtype=int), np.zeros(values.size), values)

    @property
    def size(self) -> int:
        return self.offset.size

    def __call__(self, v: Array) -> Array:
        core = v[self.index] if self.matrix is None else self.matrix @ v[self.index]
        core = core.ravel(order="F")
        return self.scale * (core if self.order is None else core[self.order]) + self.offset

    def has_rows_of(self, other: Affine) -> bool:
        """Say whether both maps use one matrix alike, and differ at most in scale and offset."""
        if self.matrix is None or self.matrix is not other.matrix:
            return False
        same_order = np.array_equal(self.order, other.order)  # type: ignore[arg-type]
        return same_order and np.array_equal(self.index, other.index)

    def fraction(self) -> tuple[Array, Array, Array]:
        """Return (p, q, r): the columns of `ratio`, or (scale, offset, 1) if there is none."""
        if self.ratio is None:
            return self.scale, self.offset, np.broadcast_to(1.0, self.size)
        return self.ratio[:, 0], self.ratio[:, 1], self.ratio[:, 2]

    def times(self, factor: Array) -> Affine:
        ratio = None if self.ratio is None else self._ratio(factor, factor, 0.0, 1.0)
        remainder = None if self.remainder is None else self.remainder * factor
        scale = self.scale * factor
        return Affine(
            self.matrix, self.index, scale, self.offset * factor, self.order, ratio, remainder
        )

    def over(self, divisor: Array) -> Affine:
        return replace(
            self,
            scale=self.scale / divisor,
            offset=self.offset / divisor,
            ratio=self._ratio(1.0, 1.0, 0.0, divisor) if self.matrix is None else None,
            remainder=None if self.remainder is None else self.remainder / divisor,
        )

    def plus(self, *shifts: Array | None) -> Affine:
        offset, remainder = sum_with_remainder([self.offset, *shifts, self.remainder])
        ratio = None
        if self.ratio is not None:
            ratio = self._ratio(1.0, 1.0, sum(s for s in shifts if s is not None), 1.0)
        return Affine(self.matrix, self.index, self.scale, offset, self.order, ratio, remainder)

    def _ratio(self, *changes: Array | float) -> Array:
        p, q, r = self.fraction()
        p_factor, q_factor, shift, r_factor = changes
        return np.column_stack([p * p_factor, q * q_factor + shift * r, r * r_factor])

    def take(self, rows: Array) -> Affine:
        taken = self._take(rows)
        return taken if self.remainder is None else replace(taken, remainder=self.remainder[rows])

    def _take(self, rows: Array) -> Affine:
        scale = self.scale[rows]
        offset = self.offset[rows]
        if self.matrix is None:
            ratio = None if self.ratio is None else self.ratio[rows]
            return Affine(None, self.index[rows], scale, offset, ratio=ratio)
        rows = rows if self.order is None else self.order[rows]
        if rows.size == self.size and np.all(np.bincount(rows) == 1):
            order = None if np.all(rows[1:] > rows[:-1]) else rows
            return Affine(self.matrix, self.index, scale, offset, order)
        matrix = self._expanded()
        matrix = sp.csr_array(matrix)[rows] if sp.issparse(matrix) else matrix[rows]
        return Affine(matrix, self.index.reshape(-1, 1, order="F"), scale, offset)

    def left_multiplied(self, left: Matrix) -> Affine:
        """Return the map left @ E, where E is this map shaped to have `left.shape[1]` rows."""
        columns = self.size // left.shape[1]
        constants = [
            (left @ each.reshape(-1, columns, order="F")).ravel(order="F")
            for each in (self.offset, self.remainder)
            if each is not None
        ]
        scale = self._row_scale(columns, None)
        if self.matrix is None and scale is not None:
            index = self.index.reshape(-1, columns, order="F")
            return Affine.of(index, scaled(left, columns=scale)).plus(*constants)
        by_column = self.scale.reshape(-1, columns, order="F")
        if self.matrix is None and np.all(by_column == by_column[0]):
            index = self.index.reshape(-1, columns, order="F")
            return Affine.of(index, left).times(by_column[0].repeat(left.shape[0])).plus(*constants)
        shared = self._shared(columns, None)
        if shared is None:
            left = repeated(left, columns)
            shared = self._flat()
        return Affine.of(shared[1], left @ shared[0]).plus(*constants)

    def as_matrix(self, width: int) -> Matrix:
        """Return the linear part as one matrix with a column for each entry of v."""
        if self.matrix is None:
            matrix = selection(self.index[:, 0], width, self.scale)
            matrix.eliminate_zeros()
            return matrix
        matrix, index = self._flat()
        return spread(matrix, index[:, 0], width)

    def small_block(self) -> Array | None:
        """Return the linear part as a dense matrix on `index`, if that is small.

        A sparse matrix takes twenty times as long to make, which a loop of constraints would feel.
        """
        if self.size * self.index.size > _SMALL or self.index.shape[1] > 1:
            return None
        if self.matrix is None:
            return np.diag(self.scale)
        if sp.issparse(self.matrix):
            return None
        matrix = self.matrix if self.order is None else self.matrix[self.order]
        return self.scale[:, None] * matrix

    @cached_property
    def nonzeros(self) -> tuple[Array, Array, Array]:
        """Return the count of each row's terms, and each term's entry of v and coefficient."""
        if self.matrix is None:
            return np.ones(self.size, dtype=int), self.index[:, 0], self.scale
        if (block := self.small_block()) is not None:
            rows, columns = np.nonzero(block)
            return (
                np.bincount(rows, minlength=self.size),
                self.index[columns, 0],
                block[rows, columns],
            )
        matrix, index = self._flat()
        matrix = canonical(matrix)
        return np.diff(matrix.indptr), index[matrix.indices, 0], matrix.data

    def only_row(self) -> tuple[Array, Array]:
        """Return the entries of v that a map to one number uses, and their coefficients.

        An entry may be listed more than once.
        """
        row = self.scale if self.matrix is None else self.scale * dense(self.matrix)[0]
        return self.index[:, 0], row

    def unordered(self, values: Array) -> Array:
        """Undo `order`: move one value per output into the order of vec(matrix @ v[index])."""
        return values if self.order is None else values[np.argsort(self.order)]

    def _expanded(self) -> Matrix:
        columns = self.index.shape[1]
        if columns == 1:
            return self.matrix
        return repeated(self.matrix, columns)

    def _flat(self) -> tuple[Matrix, Array]:
        """Return the linear part as (matrix, index) with a single column of indices."""
        if self.matrix is None:
            index, position = np.unique(self.index, return_inverse=True)
            return selection(position.ravel(), index.size, self.scale), index[:, None]
        matrix = self._expanded()
        if self.order is not None:
            matrix = selection(self.order, self.size) @ matrix
        return scaled(matrix, self.scale), self.index.reshape(-1, 1, order="F")

    def _row_scale(self, columns: int, order: Array | None) -> Array | None:
        """Return the scale of each row, or None if the columns do not agree on it."""
        scale = replace(self, order=order).unordered(self.scale).reshape(-1, columns, order="F")
        return scale[:, 0] if np.all(scale == scale[:, :1]) else None

    def _shared(self, columns: int, order: Array | None) -> tuple[Matrix, Array] | None:
        """Return the linear part as (matrix, index) with one matrix for all columns, or None."""
        if columns == 1 and order is None:
            return self._flat()
        scale = self._row_scale(columns, order)
        if scale is None:
            return None
        if self.matrix is None:
            index = replace(self, order=order).unordered(self.index)
            index = index.reshape(-1, columns, order="F")
            index, position = np.unique(index, axis=0, return_inverse=True)
            return selection(position.ravel(), len(index), scale), index
        same_order = np.array_equal(self.order, order)  # type: ignore[arg-type]
        if self.index.shape[1] != columns or not same_order:
            return None
        return scaled(self.matrix, scale), self.index


def add(terms: list[Affine]) -> Affine:
    if len(terms) == 1:
        return terms[0]
    constants = [term.offset for term in terms] + [term.remainder for term in terms]
    if all(terms[0].has_rows_of(term) for term in terms):
        scale = np.sum([term.scale for term in terms], axis=0)
        offset, remainder = sum_with_remainder(constants)
        return replace(terms[0], scale=scale, offset=offset, remainder=remainder)
    small = [block for term in terms if (block := term.small_block()) is not None]
    if len(small) == len(terms) and all(map(np.isrealobj, small)):
        index = np.concatenate([term.index for term in terms])
        return Affine.of(index, np.concatenate(small, axis=1)).plus(*constants)
    lead = max(terms, key=lambda term: term.index.shape[1])
    order = lead.order
    shared = [term._shared(lead.index.shape[1], order) for term in terms]
    blocks = [block for block in shared if block]
    if len(blocks) < len(terms):
        blocks = [term._flat() for term in terms]
        order = None
    matrices, indices = zip(*blocks)
    total = Affine.of(np.concatenate(indices), stack(matrices, axis=1), order)
    return total.plus(*constants)


def stacked_matrix(parts: Sequence[Affine], width: int) -> Matrix:
    """Return the linear parts, one below the other, as a sparse matrix that may repeat an entry."""
    counts, columns, values = map(np.concatenate, zip(*(part.nonzeros for part in parts)))
    return sp.csr_array((values, columns, np.append(0, np.cumsum(counts))), (counts.size, width))


def concatenate(parts: list[Affine]) -> Affine:
    if len(parts) == 1:
        return parts[0]
    offset = np.concatenate([part.offset for part in parts])
    remainder = joined_remainders(parts)
    index = np.concatenate([part.index.ravel() for part in parts])
    if all(part.matrix is None for part in parts):
        scale = np.concatenate([part.scale for part in parts])
        ratio = np.concatenate([np.column_stack(part.fraction()) for part in parts])
        return Affine(None, index[:, None], scale, offset, ratio=ratio, remainder=remainder)
    index = np.unique(index)
    blocks = [
        spread(matrix, index.searchsorted(columns[:, 0]), index.size)
        for matrix, columns in (part._flat() for part in parts)
    ]
    return Affine.of(index, stack(blocks, axis=0)).plus(offset, remainder)
