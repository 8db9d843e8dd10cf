"""Sums that keep their small terms beside large ones that cancel, as in x - 0.1 - M * (1 - on)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import with_data

_ABSORBED = 1e-12  # a rounding error above this share of the smallest term is worth keeping
_WIDE = 1e4  # coefficients that differ by less than this factor lose few digits in any order
_DWARFED = 1e-2  # of a row's largest term
MAX_DOMINANT = 8  # terms; more make an ordinary row that happens to have some small ones


def sum_with_remainder(terms: Sequence[Array | None]) -> tuple[Array, Array | None]:
    """Return the sum in floating point, and what it has lost of a small term, or None if nothing.

    The first term is an array, and gives the shape.
    """
    first = terms[0]
    assert first is not None
    used = [term for term in terms if term is not None and np.count_nonzero(term)]
    if len(used) < 2:
        if not used or used[0] is first:
            return first, None
        return first + used[0], None
    total = np.broadcast_to(used[0], first.shape)
    remainder = np.zeros(first.shape)
    smallest = _size_unless_zero(total)
    with np.errstate(invalid="ignore"):  # an infinite side
        for term in used[1:]:
            total, error = _two_sum(total, term)
            remainder = remainder + error
            smallest = np.minimum(smallest, _size_unless_zero(term))
        is_lost = np.abs(remainder) > _ABSORBED * smallest
    if not is_lost.any():
        return total, None
    return total, np.where(is_lost, remainder, 0)


def joined_remainders(parts: Sequence[Any]) -> Array | None:
    """Join the remainders of maps that are put one below the other; return None if none has one."""
    if all(part.remainder is None for part in parts):
        return None
    return np.concatenate(
        [np.zeros(part.offset.size) if part.remainder is None else part.remainder for part in parts]
    )


def _size_unless_zero(term: Array) -> Array:
    return np.where(term != 0, np.abs(term), np.inf)


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Return the rounded total and its error, by Knuth's error-free sum."""
    total = a + b
    b_part = total - a
    return total, (a - (total - b_part)) + (b - b_part)


def dominant_terms(sizes: sp.csr_array) -> Array:
    """Mark the stored entries that are the few in their row that dwarf all its others."""
    counts = np.diff(sizes.indptr)
    filled = counts > 0
    row = np.repeat(np.arange(counts.size), counts)
    largest = np.zeros(counts.size)
    largest[filled] = np.maximum.reduceat(sizes.data, sizes.indptr[:-1][filled])
    is_large = sizes.data > _DWARFED * largest[row]
    large = np.bincount(row, is_large, counts.size)
    return is_large & ((large <= MAX_DOMINANT) & (large < counts))[row]


def masked(matrix: sp.csr_array, kept: Array) -> sp.csr_array:
    """Return a copy with only the `kept` ones of its stored entries."""
    part = with_data(matrix, matrix.data * kept).copy()
    part.eliminate_zeros()
    return part


class CarefulMap:
    """Compute matrix @ v + offset + remainder, adding the large terms of each sparse row first."""

    def __init__(self, matrix: Matrix, offset: Array, remainder: Array | None = None) -> None:
        self._large = matrix
        self._small = None
        self._offset = offset
        self._remainder = remainder
        if sp.issparse(matrix) and matrix.nnz:
            sizes = np.abs(matrix.data)
            if sizes.max() > _WIDE * sizes.min():
                self._split(sp.csr_array(matrix))

    def _split(self, matrix: sp.csr_array) -> None:
        is_large = dominant_terms(with_data(matrix, np.abs(matrix.data)))
        if is_large.any():
            row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
            is_small = ~is_large & np.isin(row, row[is_large])  # an even row may be all large
            self._large = masked(matrix, ~is_small)
            self._small = masked(matrix, is_small)

    def __call__(self, v: Array) -> Array:
        """Apply the map to `v`, which may hold several points, one in each row."""
        value = (self._large @ v.T).T + self._offset
        if self._remainder is not None:
            value = value + self._remainder
        return value if self._small is None else value + (self._small @ v.T).T
