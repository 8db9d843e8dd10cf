"""The data matrix of a smooth loss, and the products that are costly to repeat."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from cvxpar._core.base.arrays import Array, LastResults, Matrix
from cvxpar._core.base.damped import DENSE_FACTOR_LIMIT, Damped
from cvxpar._core.base.linalg import (
    absolute_product,
    column_maxima,
    column_squares,
    dense,
    mirrored,
    outer_gram,
    repeated,
    scaled,
    spread,
    times,
)
from cvxpar._core.base.sparse_gram import SparseGram

_MAX_SHARED = 16

T = TypeVar("T")


class Design:
    """A Design is the linear map v -> vec(block @ v[index]), or block @ v if there is no index.

    It remembers what is costly to compute from the matrix, so models that share a design (the
    points of a path, the columns of a matrix variable) compute it once.
    """

    def __init__(self, block: Matrix, width: int, index: Array | None = None) -> None:
        if index is not None and index.shape[1] == 1:
            block = spread(block, index[:, 0], width)
            index = None
        self.block = sp.csc_array(block) if sp.issparse(block) else block
        self._transposed = self.block.T
        self.width = width
        self.index = index
        self.height = block.shape[0] * (1 if index is None else index.shape[1])
        self._last = LastResults()
        self.last_factors: Any = None  # QR factors that one point of a path leaves for the next
        self._shared: dict[bytes, Any] | None = None

    @cached_property
    def matrix(self) -> Matrix:
        if self.index is None:
            return self.block
        diagonal = repeated(self.block, self.index.shape[1])
        return sp.csc_array(spread(diagonal, self.index.ravel(order="F"), self.width))

    @cached_property
    def one_column(self) -> Design:
        """Return the design of a single column of a matrix variable."""
        design = Design(self.block, self.block.shape[1])
        design._shared = {}
        return design

    @cached_property
    def sparse_gram(self) -> SparseGram | None:
        suits = self.height <= DENSE_FACTOR_LIMIT and SparseGram.suits(self.matrix)
        return SparseGram(self.matrix) if suits else None

    def forward(self, v: Array) -> Array:
        """Return A v.

        A point is often measured several times in a row, so the last product is kept.
        """
        return self._last.get("forward", v, lambda: self.product(v))

    def product(self, v: Array) -> Array:
        if self.index is None:
            return times(self.block, v)
        return (self.block @ v[self.index]).ravel(order="F")

    def size_at(self, v: Array) -> Array:
        """Return abs(A) @ abs(v), the size of the terms of A v."""
        x = v if self.index is None else v[self.index]
        return self._last.get("size", v, lambda: absolute_product(self.block, x).ravel(order="F"))

    def adjoint(self, u: Array) -> Array:
        if self.index is None:
            return times(self._transposed, u)
        return self._gather(self.block.T @ u.reshape(self.block.shape[0], -1, order="F"))

    def adjoint_size(self, u: Array) -> Array:
        """Return abs(A') @ abs(u), the size of the terms of A' u."""
        if self.index is None:
            return absolute_product(self._transposed, u)
        columns = u.reshape(self.block.shape[0], -1, order="F")
        return self._gather(absolute_product(self._transposed, columns))

    def _gather(self, values: Array) -> Array:
        assert self.index is not None
        return np.bincount(self.index.ravel(), values.ravel(), self.width)

    def column_squares(self, weights: Array) -> Array:
        """Return the diagonal of A' diag(weights) A."""
        if self.index is None:
            return self._last.get("squares", weights, lambda: column_squares(self.block, weights))
        each = weights.reshape(-1, self.block.shape[0])
        if np.all(each == each[0]):
            return self._gather(np.repeat(self.one_column.column_squares(each[0]), len(each)))
        return self._gather((self.block**2).T @ each.T)

    def column_maxima(self, weights: Array, columns: Array) -> Array:
        """Return the largest entry in each of these columns of diag(weights) abs(A)."""
        if self.index is None:
            return column_maxima(scaled(abs(self.block[:, columns]), weights))
        maxima = np.zeros(self.width)
        weights = weights.reshape(-1, self.block.shape[0])
        for row in np.flatnonzero(np.isin(self.index, columns).any(axis=1)):
            sizes = weights * np.abs(dense(self.block[:, [row]])).ravel()
            np.maximum.at(maxima, self.index[row], sizes.max(axis=1))
        return maxima[columns]

    def gram(self, weights: Array) -> Array:
        """Return the lower triangle of A' diag(weights) A."""
        return self._last.get("gram", weights, lambda: self._gram(weights))

    def _gram(self, weights: Array) -> Array:
        if self.index is None:
            if weights.size and np.all(weights == weights[0]):  # saves a copy of the data
                return outer_gram(self._transposed, weights[0])
            return outer_gram(scaled(self.block, np.sqrt(weights)).T)
        gram = np.zeros((self.width, self.width))
        for at, each in zip(self.index.T, weights.reshape(-1, self.block.shape[0])):
            lower = outer_gram(scaled(self.block, np.sqrt(each)).T)
            np.add.at(gram, np.ix_(at, at), mirrored(lower))
        return gram.T

    def row_gram(self, weights: Array) -> Array:
        """Return the lower triangle of A diag(weights) A'."""
        if self.index is None and self.sparse_gram:
            return self.sparse_gram.of_all(weights)
        if self.index is None or np.bincount(self.index.ravel()).max() > 1:
            return outer_gram(scaled(self.matrix, columns=np.sqrt(weights)))
        grams = (
            outer_gram(scaled(self.block, columns=np.sqrt(weights[at]))) for at in self.index.T
        )
        return np.asfortranarray(block_diag(*grams))

    def left_product(self, left: Matrix) -> Array:
        """Return left @ A for a sparse `left`, as a dense array."""
        if self.index is None:
            return dense(left @ self.block)
        left = sp.csc_array(left)
        height = self.block.shape[0]
        product = np.zeros((left.shape[0], self.width), order="F")
        for j, at in enumerate(self.index.T):
            part = dense(left[:, j * height : (j + 1) * height] @ self.block)
            np.add.at(product.T, at, part.T)
        return product

    def columns(self, columns: Array, scale: Array) -> Matrix:
        """Return A[:, columns] @ diag(scale), as a new matrix."""
        if sp.issparse(self.matrix):
            return scaled(self.matrix[:, columns], columns=scale)
        row_major = self.matrix.flags.c_contiguous
        block = self.matrix.take(columns, axis=1) if row_major else self.matrix[:, columns]
        block *= scale
        return block

    def damped(self, rows: Array, columns: Array, scale: Array) -> Damped:
        """Return the `Damped` system of B = diag(rows) A[:, columns] diag(scale)."""
        return Damped(scaled(self.columns(columns, scale), rows))

    def shared(self, key: tuple[Array | None, ...], compute: Callable[[], T]) -> T:
        """Return `compute()`, and keep it for a matrix variable's other columns with this key."""
        if self._shared is None:
            return compute()
        digest = hashlib.blake2b()
        for array in key:
            digest.update(b"" if array is None else np.ascontiguousarray(array).data)
        name = digest.digest()
        if name in self._shared:
            return self._shared[name]
        result = compute()
        if len(self._shared) < _MAX_SHARED:
            self._shared[name] = result
        return result
