"""Bounds on single entries that follow from linear rows."""

import numpy as np

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import canonical
from cvxpar._core.base.precision import ROUNDING, SAME_NUMBER
from cvxpar._core.model.rows import LinearRows

_PASSES = 6
_EXACT_PASSES = 4  # of `implied_bounds`; a longer chain of rows is left to the solver
_WORTH = 1e-3  # of a range: a smaller cut is not made
_FAINT_NOISE = 1e-9  # of a coefficient: only rounding this small may be taken for an exact 0


def propagated(rows: LinearRows, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Tighten the bounds, from the least that the other entries of each row can come to.

    They cross if the rows cannot be met, but may also cross by rounding.
    """
    rows = rows.one_sided()
    data = rows.matrix.data
    column = rows.matrix.indices
    for _ in range(_PASSES):
        limit = _largest_terms(rows, lower, upper) / data
        low = lower.copy()
        high = upper.copy()
        np.minimum.at(high, column[data > 0], limit[data > 0])
        np.maximum.at(low, column[data < 0], limit[data < 0])
        with np.errstate(invalid="ignore"):
            worth = np.nan_to_num(_WORTH * (high - low), posinf=0).clip(0)
            raised = low > lower + worth
            lowered = high < upper - worth
        if not (raised.any() or lowered.any()):
            break
        lower = np.where(raised, low, lower)
        upper = np.where(lowered, high, upper)
        if np.any(lower > upper):
            break
    return lower, upper


def _largest_terms(rows: LinearRows, lower: Array, upper: Array) -> Array:
    """Return the most that each stored term of the inequalities can be.

    The other terms of its row are taken at their least.
    """
    data = rows.matrix.data
    column = rows.matrix.indices
    row = np.repeat(np.arange(len(rows)), rows.counts)
    least = data * np.where(data > 0, lower[column], upper[column])
    is_unbounded = np.isinf(least)
    least[is_unbounded] = 0
    largest = least - (np.bincount(row, least, len(rows)) + rows.offset)[row]
    noise = ROUNDING * (np.bincount(row, np.abs(least), len(rows)) + np.abs(rows.offset))[row]
    is_zero = (np.abs(largest) <= noise) & (noise <= _FAINT_NOISE * np.abs(data))
    largest = np.where(is_zero, np.maximum(largest, 0), largest + noise)
    largest[np.bincount(row, is_unbounded, len(rows))[row] > is_unbounded] = np.inf
    return largest


def row_ranges(matrix: Matrix, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the least and greatest of matrix @ v within the bounds, for a sparse real matrix."""
    matrix = canonical(matrix)
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    ends = matrix.data * lower[matrix.indices], matrix.data * upper[matrix.indices]
    least = np.bincount(row, np.minimum(*ends), matrix.shape[0])
    return least, np.bincount(row, np.maximum(*ends), matrix.shape[0])


def implied_bounds(rows: LinearRows, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Tighten the bounds, from rows with one entry that can move and rows with no slack at all.

    Also return a mask of the rows that the bounds now stand for. Bounds that cross are made to
    meet, so the caller must check the rows in which nothing can move.
    """
    data = rows.matrix.data
    column = rows.matrix.indices
    row = np.repeat(np.arange(len(rows)), rows.counts)
    absorbed = np.zeros(len(rows), dtype=bool)
    for _ in range(_EXACT_PASSES):
        moves = np.flatnonzero((lower < upper)[column])
        data, column, row = data[moves], column[moves], row[moves]
        count = np.bincount(row, minlength=len(rows))
        rest = rows.value(np.where(lower < upper, 0, lower))
        least, most = np.where(
            data > 0, [lower[column], upper[column]], [upper[column], lower[column]]
        )
        is_stretched = rows.equal & (np.bincount(row, data * most, len(rows)) + rest <= 0)
        is_full = is_stretched | (np.bincount(row, data * least, len(rows)) + rest >= 0)
        extreme = np.where(is_stretched[row], most, least)
        fresh = ~absorbed & (count > 0) & ((count == 1) | is_full)
        at = np.flatnonzero(fresh[row])
        if not at.size:
            break
        end = np.where(count[row[at]] == 1, -rest[row[at]] / data[at], extreme[at]) + 0.0
        low = lower.copy()
        high = upper.copy()
        equal = rows.equal[row[at]]
        np.maximum.at(low, column[at], np.where(equal | (data[at] < 0), end, -np.inf))
        np.minimum.at(high, column[at], np.where(equal | (data[at] > 0), end, np.inf))
        low = np.minimum(low, upper)
        high = np.maximum(high, lower)
        meet = (low > high) | np.isclose(low, high, rtol=SAME_NUMBER, atol=0)
        lower = np.where(meet, high, low)
        upper = high
        absorbed |= fresh
    return lower, upper, absorbed
