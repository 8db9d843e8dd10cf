"""The linear constraints."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Index, Matrix
from cvxpar._core.base.cancellation import CarefulMap, joined_remainders
from cvxpar._core.base.precision import FEASIBILITY
from cvxpar._core.model.design import Design

_DENSE_SHARE = 0.5  # of nonzero entries, from which a dense copy is no larger


@dataclass(frozen=True, eq=False)
class LinearRows:
    """Hold the constraints matrix @ v + offset <= 0, with equality where `equal` is set."""

    matrix: Matrix
    offset: Array
    equal: Array
    remainder: Array | None = None  # what the offset has lost to rounding

    @staticmethod
    def none(width: int) -> LinearRows:
        return LinearRows(sp.csr_array((0, width)), np.zeros(0), np.zeros(0, dtype=bool))

    @staticmethod
    def sides(low: Array, high: Array) -> tuple[Array, Array]:
        """Mark the intervals that get a row for their upper end, and those for their lower end."""
        return np.isfinite(high), np.isfinite(low) & (low < high)

    @staticmethod
    def between(matrix: Matrix, offset: Array, low: Array, high: Array) -> LinearRows:
        """Return the rows that say low <= matrix @ v + offset <= high."""
        upper, lower = LinearRows.sides(low, high)
        return LinearRows(
            sp.vstack([matrix[upper], -matrix[lower]], format="csr"),
            np.r_[(offset - high)[upper], (low - offset)[lower]],
            np.r_[(low == high)[upper], np.zeros(lower.sum(), dtype=bool)],
        )

    def __len__(self) -> int:
        return self.offset.size

    def joined(self, *others: LinearRows) -> LinearRows:
        if not others:
            return self
        parts = (self, *others)
        return LinearRows(
            sp.vstack([part.matrix for part in parts], format="csr"),
            np.concatenate([part.offset for part in parts]),
            np.concatenate([part.equal for part in parts]),
            joined_remainders(parts),
        )

    def one_sided(self) -> LinearRows:
        """Return all the rows as inequalities, followed by the other side of each equality."""
        equal = self.take(self.equal)
        remainder = None if equal.remainder is None else -equal.remainder
        both = self.joined(LinearRows(-equal.matrix, -equal.offset, equal.equal, remainder))
        return LinearRows(both.matrix, both.offset, np.zeros(len(both), dtype=bool), both.remainder)

    def take(self, rows: Index) -> LinearRows:
        if not len(self) or (isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all()):
            return self
        remainder = None if self.remainder is None else self.remainder[rows]
        return LinearRows(self.matrix[rows], self.offset[rows], self.equal[rows], remainder)

    @cached_property
    def counts(self) -> Array:
        """Count the entries of v in each row."""
        return np.diff(self.matrix.indptr)

    @cached_property
    def design(self) -> Design:
        """Return the matrix in the form that is quickest to multiply by."""
        filled = self.matrix.nnz >= _DENSE_SHARE * len(self) * self.matrix.shape[1]
        return Design(self.matrix.toarray() if filled else self.matrix, self.matrix.shape[1])

    @cached_property
    def _squares(self) -> tuple[Array, Array]:
        """Return the rows' squared norms, and the columns' once the rows have norm 1."""
        row = np.repeat(np.arange(len(self)), self.counts)
        squares = self.matrix.data**2
        norms = np.bincount(row, squares, len(self))
        return norms, np.bincount(self.matrix.indices, squares / norms[row], self.matrix.shape[1])

    def adjoint_size(self, multipliers: Array) -> Array:
        """Bound the size of the terms in each entry of matrix' @ multipliers, by Cauchy-Schwarz."""
        rows, columns = self._squares
        return np.sqrt(columns * (rows @ multipliers**2))

    @cached_property
    def coupling(self) -> LinearRows:
        """Return the rows that are more than a bound on one entry."""
        return self.take(self.counts > 1)

    @cached_property
    def value(self) -> CarefulMap:
        """Return the function that maps v to the rows' values."""
        return CarefulMap(self.matrix, self.offset, self.remainder)

    def excess(self, value: Array) -> Array:
        """Return how far each row's `value` is from being allowed."""
        return np.where(self.equal, np.abs(value), np.maximum(value, 0))

    def any_unreachable(self, lower: Array, upper: Array) -> bool:
        """Say whether some row fails at every point of the box, by more than the tolerance."""
        if not len(self):
            return False
        data = self.matrix.data
        column = self.matrix.indices
        row = np.repeat(np.arange(len(self)), self.counts)
        for sign, applies in ((1, True), (-1, self.equal)):
            least = sign * data * np.where(sign * data > 0, lower[column], upper[column])
            total = np.bincount(row, least, len(self)) + sign * self.offset
            size = np.bincount(row, np.abs(least), len(self)) + np.abs(self.offset)
            if np.any(applies & (total > 2 * FEASIBILITY * size)):
                return True
        return False

    def bounds(self) -> tuple[Array, Array, Array, Array]:
        """Return the rows on one entry, as (row, column, lower bound, upper bound)."""
        row = np.flatnonzero(self.counts == 1)
        at = self.matrix.indptr[row]
        coefficient = self.matrix.data[at]
        equal = self.equal[row]
        end = -self.offset[row] / coefficient + 0.0
        low = np.where(equal | (coefficient < 0), end, -np.inf)
        return row, self.matrix.indices[at], low, np.where(equal | (coefficient > 0), end, np.inf)
