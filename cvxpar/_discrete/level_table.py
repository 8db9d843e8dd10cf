"""The levels that each entry of v may take, and what each costs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cvxpar._base.arrays import Array, Index
from cvxpar._model.model import Model
from cvxpar._model.point import NoOptimum
from cvxpar._model.terms import DirectTerm

_SLACK = 1e-12  # a level this near a bound, relatively, is within it
_SAME_LEVEL = 8e-16  # the rounding in a scaling, a shift and their inverses


@dataclass(frozen=True, eq=False)
class LevelTable:
    """Entry `entries[i]` of v may take the levels with the indices `first[i]` to `last[i]`.

    They index `levels` and `heights`, which entries with the same PAR share. An entry's value
    rises with its index.
    """

    entries: Array
    first: Array
    last: Array
    weight: Array
    factor: Array
    shift: Array
    divisor: Array
    levels: Array
    heights: Array

    @property
    def size(self) -> int:
        return self.entries.size

    def take(self, rows: Index) -> LevelTable:
        names = ("entries", "first", "last", "weight", "factor", "shift", "divisor")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def value(self, index: Array) -> Array:
        """The value of v at each index. The last axis runs over the entries."""
        return (self.levels[index] * self.divisor - self.shift) / self.factor + 0.0

    def cost(self, index: Array) -> Array:
        return self.weight * self.heights[index]

    def clip(self, index: Array) -> Array:
        return np.minimum(np.maximum(index, self.first), self.last)

    def below(self, x: Array) -> Array:
        """The highest index at or below each x, or the first index."""
        index = self.first
        for power in reversed(range(int((self.last - self.first).max(initial=0)).bit_length())):
            trial = np.minimum(index + (1 << power), self.last)
            index = np.where(self.value(trial) <= x, trial, index)
        return index

    def nearest(self, v: Array) -> Array:
        x = v[self.entries]
        low = self.below(x)
        high = self.clip(low + 1)
        return np.where(self.value(high) - x < x - self.value(low), high, low)

    def placed(self, v: Array, index: Array) -> Array:
        v = v.copy()
        v[self.entries] = self.value(index)
        return v

    def bounds(self, model: Model) -> tuple[Array, Array]:
        """The model's bounds, with each of these entries held between its outer levels."""
        return self.placed(model.lower, self.first), self.placed(model.upper, self.last)

    def window(self, centre: Array, radius: int) -> tuple[Array, Array]:
        """The indices within `radius` of each centre, one entry a column, and which are real."""
        count = min(2 * radius + 1, int((self.last - self.first).max()) + 1)
        start = np.maximum(np.minimum(centre - radius, self.last + 1 - count), self.first)
        indices = start + np.arange(count)[:, None]
        return np.minimum(indices, self.last), indices <= self.last


def level_table(model: Model) -> LevelTable:
    """The table of a model whose terms are all direct. Raises if an entry has no level left."""
    terms = [term for term in model.terms if isinstance(term, DirectTerm)]
    columns = [term.column for term in terms] + [np.flatnonzero(model.integer)]
    shared = np.bincount(np.concatenate(columns), minlength=model.size) > 1
    parts: list[tuple[Array, ...]] = []
    for term in terms:
        for sign in (1, -1):  # mirrored where the scale is negative, so that indices always rise
            rows = term.take(np.flatnonzero(~shared[term.column] & (sign * term.scale > 0)))
            levels = term.par.levels[::sign]
            fraction = (rows.factor, rows.shift, rows.divisor)
            parts.append((rows.column, rows.weight, *fraction, levels, term.pieces.inside(levels)))
    covered = np.isin(np.arange(model.size), np.concatenate(columns[:-1]))
    parts += [
        _common_levels(model, terms, entry) for entry in np.flatnonzero(shared & covered).tolist()
    ]
    parts = [part for part in parts if part[0].size]
    ends = np.cumsum([0, *(part[-1].size for part in parts)])
    first, last = (
        np.repeat(e, [part[0].size for part in parts]) for e in (ends[:-1], ends[1:] - 1)
    )
    entries, *arrays = map(np.concatenate, zip(*parts))
    return _within(LevelTable(entries, first, last, *arrays), *model.box)


def _common_levels(model: Model, terms: list[DirectTerm], entry: int) -> tuple[Array, ...]:
    """The values that are levels of every PAR on one entry, and their total cost."""
    rows = [
        term.take(slice(i, i + 1)) for term in terms for i in np.flatnonzero(term.column == entry)
    ]
    values = np.sort(rows[0].inverse(rows[0].par.levels))
    costs = np.zeros(values.size)
    keep = values == np.round(values) if model.integer[entry] else np.ones(values.size, dtype=bool)
    for row in rows:
        z = row.forward(values)
        level = row.par.round(z)
        keep &= np.abs(z - level) <= _SAME_LEVEL * (np.abs(z) + np.abs(row.offset))
        costs += row.weight * row.pieces.inside(level)
    if not keep.any():
        raise NoOptimum("infeasible")
    one = np.ones(1)
    return np.array([entry]), one, one, 0 * one, one, values[keep], costs[keep]


def _within(table: LevelTable, lower: Array, upper: Array) -> LevelTable:
    slack = _SLACK * np.maximum(np.abs(table.value(table.first)), np.abs(table.value(table.last)))
    low, high = lower[table.entries] - slack, upper[table.entries] + slack
    first, last = table.below(low), table.below(high)
    first = first + (table.value(first) < low)
    if np.any((first > last) | (table.value(last) > high)):
        raise NoOptimum("infeasible")
    return replace(table, first=first, last=last)
