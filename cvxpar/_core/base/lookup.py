"""Lookups in one sorted vector, or in a table that has a sorted row for each entry.

With a table, the last axis of the other argument runs over its rows. A row that is too short for
the table repeats its last number.
"""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from cvxpar._core.base.arrays import Array

_SHORT = 40  # numbers in a table that is quicker to count through than to bisect
_MANY = 1000  # entries from which that holds
_CHUNK = 16_384  # entries that are compared with such a table at a time
_LONG = 500  # points, for which it is quicker to compute only the midpoints that are needed


class Computed:
    """Stand in for a long list of numbers, and compute each one when a lookup asks for it."""

    def __init__(self, item: Callable[[int], float], size: int) -> None:
        self.item = item
        self.size = size

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: int) -> float:
        if not 0 <= index < self.size:
            raise IndexError(index)
        return self.item(index)

    def tolist(self) -> list[float]:
        return list(map(self.item, range(self.size)))


Numbers = list[float] | Computed


def pick(table: Array, index: Array) -> Array:
    if table.ndim == 1:
        return table[index]
    return table.take(index + np.arange(0, table.size, table.shape[1]))


def rank(table: Array, v: Array, side: Literal["left", "right"] = "left") -> Array:
    """Return where each entry of `v` would go in its sorted row, as `numpy.searchsorted` does."""
    if table.ndim == 1 and table.size <= _SHORT and np.size(v) >= _MANY:
        return _counted(table, v, side)
    if table.ndim == 1:
        return table.searchsorted(v, side)
    count = np.zeros(np.broadcast_shapes(np.shape(v), table.shape[:1]), dtype=int)
    is_before = np.less if side == "left" else np.less_equal
    table = np.ascontiguousarray(table)
    for power in reversed(range(table.shape[1].bit_length())):
        trial = np.minimum(count + (1 << power), table.shape[1])
        count = np.where(is_before(pick(table, trial - 1), v), trial, count)
    return count


def _counted(table: Array, v: Array, side: str) -> Array:
    """Rank `v` in a short vector by comparing it with each number in turn. NaN comes last.

    Unlike a bisection, this has no branch to mispredict.
    """
    is_after = np.greater_equal if side == "left" else np.greater
    flat = v.ravel()
    ranks = np.empty(flat.size, dtype=np.intp)
    for start in range(0, flat.size, _CHUNK):
        after = is_after(table[:, None], flat[start : start + _CHUNK]).view(np.uint8)
        ranks[start : start + _CHUNK] = table.size - after.sum(axis=0, dtype=np.uint8)
    return ranks.reshape(v.shape)


def nearest(points: Array, v: Array) -> Array:
    """Return the index of the point nearest each entry. A tie goes to the one nearer zero."""
    if points.ndim == 1 and points.size > _LONG + np.size(v):
        above = points[1:-1].searchsorted(v) + 1
        return above - (v <= _watersheds(points[above - 1], points[above]))
    return rank(_watersheds(points[..., :-1], points[..., 1:]), v)


def _watersheds(below: Array, above: Array) -> Array:
    """Return the midpoints, with the negative ones a float lower so that ties go towards zero."""
    middles = below / 2 + above / 2
    return np.where(middles < 0, np.nextafter(middles, -np.inf), middles)


def closest(points: Array, v: Array) -> Array:
    return pick(points, nearest(points, v))


def is_among(points: Array, v: Array) -> Array:
    """Mark the entries that are equal to one of the sorted points."""
    return pick(points, rank(points[..., :-1], v)) == v


def padded(vectors: Sequence[Array]) -> Array:
    """Return a table with a row for each vector, or with all the rows of each table."""
    if any(vector.ndim > 1 for vector in vectors):
        return padded([row for each in vectors for row in np.atleast_2d(each)])
    return unflattened(np.concatenate(vectors), np.array([vector.size for vector in vectors]))


def unflattened(flat: Array, counts: Array) -> Array:
    """Cut `flat` into a padded table whose row i takes the next `counts[i]` numbers."""
    last = np.cumsum(counts)[:, None] - 1
    return flat[np.minimum(last + 1 - counts[:, None] + np.arange(counts.max()), last)]


def distinct(table: Array) -> Array:
    """Mark the places of a table that are not padding."""
    mask = np.ones(table.shape, dtype=bool)
    mask[..., 1:] = table[..., 1:] > table[..., :-1]
    return mask


def ranges(starts: Array, counts: Array) -> tuple[Array, Array]:
    """Return `counts[i]` consecutive integers from each `starts[i]`, and the i of each integer."""
    owner = np.repeat(np.arange(counts.size), counts)
    return np.arange(owner.size) + (starts - np.cumsum(counts) + counts)[owner], owner
