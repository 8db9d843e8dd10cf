"""The linear systems of Newton's method and ADMM, which reuse work from one step to the next."""

from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from cvxpar._base.arrays import Array
from cvxpar._base.damped import DENSE_FACTOR_LIMIT, Columns, Damped
from cvxpar._base.linalg import outer_gram, sorted_sparse
from cvxpar._model.design import Design

_MAX_PAIRS = 2_000_000  # of entries in one column, over all the columns of a sparse matrix
_BATCH = 1024  # columns copied at once
_SAME_WEIGHT = 1e-12  # a relative change in a column's weight that is not worth an update
_LIGHT = 1e-3  # of the heaviest weight; removing a column from among such leaves only rounding


class Systems:
    """A run of `Design.damped` systems in which few columns change from one to the next.

    For a dense wide A it keeps A diag(weights) A' and corrects it by the columns that changed.
    For a dense tall A with `fixed_weights` on its rows, it cuts each system from one Gram matrix.
    """

    def __init__(self, design: Design, fixed_weights: bool) -> None:
        self.design, self.fixed_weights = design, fixed_weights
        self._weights = np.zeros(design.width)
        self._gram: Array | None = None

    def __call__(self, rows: Array, columns: Array, scale: Array) -> Damped:
        design = self.design
        if sp.issparse(design.matrix) and columns.size > 0.8 * design.height and self._pairs:
            block = Columns(design.matrix, rows, columns, scale)
            return Damped(block, partial(self._sparse_gram, rows, columns, scale), wide=True)
        if sp.issparse(design.matrix) or not (columns.size and rows.size):
            return design.damped(rows, columns, scale)
        block = Columns(design.matrix, rows, columns, scale)
        if 3 * columns.size > 2 * design.height:
            largest = scale.max()
            gram = self._updated(columns, (scale / largest) ** 2)
            return Damped(block, lambda: _rescaled(gram, largest * rows), wide=True)
        if self.fixed_weights and design.height > design.width and 4 * columns.size > design.width:
            gram = design.gram(rows**2).T.take(columns, axis=0).take(columns, axis=1).T
            return Damped(block, lambda: _rescaled(gram, scale), wide=False)
        return design.damped(rows, columns, scale)

    @cached_property
    def _pairs(self) -> tuple[Array, Array, Array, Array] | None:
        """For a sparse A: where each column's pairs of entries start, their products and rows."""
        matrix = sorted_sparse(self.design.matrix)
        counts = np.diff(matrix.indptr).astype(int)
        if self.design.height > DENSE_FACTOR_LIMIT or counts @ counts > _MAX_PAIRS:
            return None
        partners = np.arange(1, matrix.nnz + 1) - np.repeat(matrix.indptr[:-1], counts)
        first = np.repeat(np.arange(matrix.nnz), partners)
        second = first - np.arange(first.size) + np.repeat(np.cumsum(partners) - partners, partners)
        starts = np.append(0, np.cumsum(counts * (counts + 1) // 2))
        products = matrix.data[first] * matrix.data[second]
        return starts, products, matrix.indices[first], matrix.indices[second]

    def _sparse_gram(self, rows: Array, columns: Array, scale: Array) -> Array:
        """SciPy's sparse product would find its pattern afresh, and then need to be made dense."""
        assert self._pairs is not None
        starts, products, first, second = self._pairs
        counts, height = starts[columns + 1] - starts[columns], self.design.height
        at = np.arange(counts.sum()) + np.repeat(
            starts[columns] - np.cumsum(counts) + counts, counts
        )
        low, high = first[at], second[at]
        values = products[at] * np.repeat(scale**2, counts) * rows[low] * rows[high]
        return np.bincount(high * height + low, values, height**2).reshape(height, height).T

    def _updated(self, columns: Array, values: Array) -> Array:
        weights = np.zeros(self.design.width)
        weights[columns] = values
        change = weights - self._weights
        changed = np.flatnonzero(np.abs(change) > _SAME_WEIGHT * weights)
        uneven = values.min() < _LIGHT and np.any(change[changed] < 0)
        if self._gram is None or changed.size >= columns.size or uneven:
            self._gram, change, changed = None, weights, columns
        for sign in (1.0, -1.0):
            part = changed[sign * change[changed] > 0]
            for start in range(0, part.size, _BATCH):
                at = part[start : start + _BATCH]
                block = self.design.columns(at, np.sqrt(sign * change[at]))
                self._gram = outer_gram(block, sign, self._gram)
        self._weights = weights
        assert self._gram is not None
        return self._gram


def _rescaled(gram: Array, scale: Array) -> Array:
    if scale[0] == scale[-1] and np.all(scale == scale[0]):
        return gram * scale[0] ** 2
    result = gram * scale
    result *= scale[:, None]
    return result
