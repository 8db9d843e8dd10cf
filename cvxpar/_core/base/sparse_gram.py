"""A diag(weights) A' as a dense array, for one sparse A and many weights."""

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import sorted_sparse

_MAX_PAIRS = 2_000_000  # of entries in one column, over all the columns


class SparseGram:
    """Keep the product of each pair of entries in a column, and its place in the lower triangle.

    SciPy's sparse product would find its pattern afresh each time, and then need to be made dense.
    """

    @staticmethod
    def suits(matrix: Matrix) -> bool:
        return sp.issparse(matrix) and np.sum(np.diff(matrix.indptr) ** 2.0) <= _MAX_PAIRS

    def __init__(self, matrix: sp.csc_array) -> None:
        matrix = sorted_sparse(matrix)
        counts = np.diff(matrix.indptr).astype(int)
        self.height = matrix.shape[0]
        partners = np.arange(1, matrix.nnz + 1) - np.repeat(matrix.indptr[:-1], counts)
        first = np.repeat(np.arange(matrix.nnz), partners)
        second = first - np.arange(first.size) + np.repeat(np.cumsum(partners) - partners, partners)
        self._low = matrix.indices[first]
        self._high = matrix.indices[second].astype(int)
        self._products = matrix.data[first] * matrix.data[second]
        self._counts = counts * (counts + 1) // 2
        self._starts = np.cumsum(self._counts) - self._counts
        self._places = self._high * self.height + self._low

    def of_all(self, weights: Array) -> Array:
        return self._summed(self._places, self._products * np.repeat(weights, self._counts))

    def of_block(self, rows: Array, columns: Array, scale: Array) -> Array:
        """Return the lower triangle of B B' for B = diag(rows) A[:, columns] diag(scale)."""
        counts = self._counts[columns]
        shifts = self._starts[columns] - np.cumsum(counts) + counts
        at = np.arange(counts.sum()) + np.repeat(shifts, counts)
        weights = np.repeat(scale**2, counts) * rows[self._low[at]] * rows[self._high[at]]
        return self._summed(self._places[at], self._products[at] * weights)

    def _summed(self, places: Array, values: Array) -> Array:
        sums = np.bincount(places, values, self.height**2).astype(float, copy=False)
        return sums.reshape(self.height, self.height).T
