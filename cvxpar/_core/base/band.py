"""Banded Cholesky factors of B diag(weights) B' + diag(d), for one sparse B."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cvxpar._core.base.arrays import Array, LastResults, Matrix
from cvxpar._core.base.sparse_gram import SparseGram
from cvxpar._core.base.work import DENSE_FLOP


def count_pairs(counts: Array) -> float:
    """Count the pairs of nonzeros that meet in B B', from the nonzeros in each column of B."""
    return float(counts @ (counts + 1.0)) / 2


def factor_work(size: int, width: float) -> float:
    return size * (40 + 12 * width + DENSE_FLOP * width**2)


class Band:
    """Order the rows of B so that B B' has a narrow band, whose half width is `width`.

    `envelope` counts each row's entries from its first to the diagonal, which limits its fill.
    """

    def __init__(self, matrix: Matrix) -> None:
        matrix = sp.csc_array(matrix)
        self._matrix = matrix
        self._order: Array | slice = slice(None)
        self._place: Array | slice = slice(None)
        self.envelope = _envelope(matrix, np.arange(matrix.shape[0]))
        self._last = LastResults()
        if self.width > 2 * np.diff(matrix.indptr).max(initial=0):  # no order gives under half that
            self._reorder()

    @property
    def width(self) -> int:
        return int(self.envelope.max(initial=0))

    def _reorder(self) -> None:
        pattern = self._matrix.astype(bool)
        order = reverse_cuthill_mckee(sp.csr_array(pattern @ pattern.T), symmetric_mode=True)
        place = np.empty(order.size, dtype=int)
        place[order] = np.arange(order.size)
        envelope = _envelope(self._matrix, place)
        if envelope.max() < self.width:
            self._order = order.astype(int)
            self._place = place
            self.envelope = envelope

    @cached_property
    def _gram(self) -> SparseGram:
        return SparseGram(self._matrix[self._order], self.width)

    def factor(self, weights: Array, diagonal: Array, jitter: float) -> None:
        """Factor the matrix with its diagonal raised by that share, or raise `LinAlgError`."""
        band = self._last.get("gram", weights, lambda: self._gram.of_all(weights)).copy(order="F")
        band[0] += diagonal[self._order]
        if jitter:
            band[0] *= 1 + jitter
        self._lower, failed = lapack.dpbtrf(band, lower=True, overwrite_ab=True)
        if failed or not np.isfinite(self._lower[0].sum()):
            raise np.linalg.LinAlgError("A banded matrix is not positive definite.")

    def solve(self, rhs: Array) -> Array:
        return lapack.dpbtrs(self._lower, rhs[self._order], lower=True)[0][self._place]


def _envelope(matrix: sp.csc_array, place: Array) -> Array:
    """Return how far left of the diagonal each row of B B' starts, with row i at `place[i]`."""
    counts = np.diff(matrix.indptr)
    rows = place[matrix.indices]
    first = np.arange(place.size)
    if rows.size:
        highest = np.minimum.reduceat(rows, matrix.indptr[:-1][counts > 0])
        np.minimum.at(first, rows, np.repeat(highest, counts[counts > 0]))
    return np.arange(place.size) - first
