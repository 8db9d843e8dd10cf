"""A diag(weights) A' as a dense array or a band, for one sparse A and many weights."""

import math

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import sorted_sparse

_MAX_PAIRS = 2_000_000  # of entries in one column, over all the columns


class SparseGram:
    """Keep the product of each pair of entries in a column, and its place in the lower triangle.

    SciPy's sparse product would find its pattern afresh each time, and then need to be made dense.
    With a `bandwidth`, the result is in LAPACK's band storage, whose first row is the diagonal.
    """

    @staticmethod
    def suits(matrix: Matrix) -> bool:
        return sp.issparse(matrix) and np.sum(np.diff(matrix.indptr) ** 2.0) <= _MAX_PAIRS

    def __init__(self, matrix: sp.csc_array, bandwidth: int | None = None) -> None:
        matrix = sorted_sparse(matrix)
        counts = np.diff(matrix.indptr).astype(int)
        height = matrix.shape[0]
        self._shape = (height if bandwidth is None else bandwidth + 1, height)
        starts = np.repeat(matrix.indptr[:-1], counts)
        partners = np.arange(1, matrix.nnz + 1) - starts
        second = np.repeat(starts + partners - np.cumsum(partners), partners)
        second += np.arange(second.size)
        self._low = np.repeat(matrix.indices, partners)
        self._high = matrix.indices[second].astype(int)
        self._products = np.repeat(matrix.data, partners) * matrix.data[second]
        self._counts = counts * (counts + 1) // 2
        ends = np.append(0, np.cumsum(self._counts))
        self._starts = ends[:-1]
        self._places = self._high * (height if bandwidth is None else bandwidth) + self._low
        shape = (math.prod(self._shape), counts.size)
        self._by_weight = sp.csc_array((self._products, self._places, ends), shape)

    def of_all(self, weights: Array) -> Array:
        return (self._by_weight @ weights).reshape(self._shape, order="F")

    def of_block(self, rows: Array, columns: Array, scale: Array) -> Array:
        """Return the lower triangle of B B' for B = diag(rows) A[:, columns] diag(scale)."""
        counts = self._counts[columns]
        shifts = self._starts[columns] - np.cumsum(counts) + counts
        at = np.arange(counts.sum()) + np.repeat(shifts, counts)
        weights = np.repeat(scale**2, counts) * rows[self._low[at]] * rows[self._high[at]]
        sums = np.bincount(self._places[at], self._products[at] * weights, math.prod(self._shape))
        return sums.astype(float, copy=False).reshape(self._shape, order="F")
