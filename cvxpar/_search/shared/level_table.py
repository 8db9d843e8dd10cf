"""The levels that each entry of v may take, and what each costs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxpar._core.base.arrays import Array, Index
from cvxpar._core.base.lookup import distinct
from cvxpar._core.base.precision import EPS, FEASIBILITY
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum
from cvxpar._core.model.terms import DirectTerm

_SLACK = 1e-12  # a level this near a bound, relatively, is within it
UNBOUNDED_INDEX = 2**52  # the last index of an integer variable that has no bound
_EVEN = 1e-11  # gaps or costs that differ by less than this share differ by rounding
_SAME_LEVEL = 8e-16  # the rounding in a scaling, a shift and their inverses


class Moves(NamedTuple):
    """Hold each entry's move one level up in the first row, and one level down in the second.

    A move past an outer level has the length 0 and an infinite cost.
    """

    indices: Array
    length: Array
    cost: Array  # the change in the level's own cost

    def change(self, gradient: Array, curvature: Array) -> Array:
        """Return what each move alone would add to a quadratic loss and the costs."""
        return self.length * (gradient + curvature * self.length / 2) + self.cost


@dataclass(frozen=True, eq=False)
class LevelTable:
    """A LevelTable lists the levels that some entries of v may take, and their costs.

    Entry `entries[i]` may take the levels with the indices `first[i]` to `last[i]`. They index
    `levels` and `heights`, which entries with the same PAR share. An entry's value rises with its
    index. A `whole` entry is an integer variable: its index is its value.
    """

    entries: Array
    first: Array
    last: Array
    weight: Array
    factor: Array
    shift: Array
    divisor: Array
    whole: Array
    levels: Array
    heights: Array

    @property
    def size(self) -> int:
        return self.entries.size

    @property
    def gaps(self) -> Array:
        """Return the number of gaps between each entry's levels."""
        return self.last - self.first

    @cached_property
    def step(self) -> Array:
        """Return the mean gap between each entry's levels, or 1."""
        span = self.value(self.last) - self.value(self.first)
        return np.where(span > 0, span / np.maximum(self.gaps, 1), 1.0)

    @cached_property
    def is_grid(self) -> Array:
        """Mark the entries that have evenly spaced levels and a cost that is linear along them."""
        bent = np.zeros(max(self.levels.size - 2, 0), dtype=bool)
        for values in (self.levels, self.heights):
            rises = np.diff(values)
            noise = _EVEN * np.abs(rises[1:]) + 4 * EPS * np.abs(values[2:])
            bent |= np.abs(np.diff(rises)) > noise
        bends = np.r_[0, np.cumsum(bent)]
        between = bends.take(self.last - 1, mode="clip") - bends.take(self.first, mode="clip")
        return self.whole | (between <= 0)

    def take(self, rows: Index) -> LevelTable:
        names = ("entries", "first", "last", "weight", "factor", "shift", "divisor", "whole")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def value(self, index: Array) -> Array:
        """Return the value of v at each index. The last axis runs over the entries."""
        level = self.levels.take(index, mode="clip")
        if self._has_whole:
            level = np.where(self.whole, index, level)
        return (level * self.divisor - self.shift) / self.factor + 0.0

    @cached_property
    def _has_whole(self) -> bool:
        return bool(self.whole.any())

    def cost(self, index: Array) -> Array:
        return self.weight * self.heights.take(index, mode="clip")

    def clip(self, index: Array) -> Array:
        return np.minimum(np.maximum(index, self.first), self.last)

    def moves(self, index: Array) -> Moves:
        then = self.clip(index + np.array([[1], [-1]]))
        cost = np.where(then == index, np.inf, self.cost(then) - self.cost(index))
        return Moves(then, self.value(then) - self.value(index), cost)

    def below(self, x: Array) -> Array:
        """Return the highest index at or below each x, or the first index."""
        index = np.broadcast_to(self.first, x.shape)
        for power in reversed(range(int(self.gaps.max(initial=0)).bit_length())):
            trial = np.minimum(index + (1 << power), self.last)
            index = np.where(self.value(trial) <= x, trial, index)
        return index

    def nearest(self, v: Array) -> Array:
        return self.closest(v[self.entries])

    def closest(self, x: Array) -> Array:
        """Return the index of the level nearest each x. The last axis runs over the entries."""
        low = self.below(x)
        high = self.clip(low + 1)
        return np.where(self.value(high) - x < x - self.value(low), high, low)

    def placed(self, v: Array, index: Array) -> Array:
        v = v.copy()
        v[self.entries] = self.value(index)
        return v

    def bounds(self, model: Model) -> tuple[Array, Array]:
        """Return the model's bounds, with each of these entries held between its outer levels."""
        lower = self.placed(model.lower, self.first)
        upper = self.placed(model.upper, self.last)
        lower[self.entries[self.first <= -UNBOUNDED_INDEX]] = -np.inf
        upper[self.entries[self.last >= UNBOUNDED_INDEX]] = np.inf
        return lower, upper

    def window(self, centre: Array, radius: int) -> tuple[Array, Array]:
        """Return the indices within `radius` of each centre, and which of them are real.

        Each entry has a column. One with too few levels is padded with its last index.
        """
        count = min(2 * radius + 1, int(self.gaps.max()) + 1)
        start = np.maximum(np.minimum(centre - radius, self.last + 1 - count), self.first)
        indices = start + np.arange(count)[:, None]
        return np.minimum(indices, self.last), indices <= self.last


def level_table(model: Model) -> LevelTable:
    """Build the table of a model whose terms are all direct.

    Raises `NoOptimum` if an entry has no level left.
    """
    terms = [term for term in model.terms if isinstance(term, DirectTerm)]
    columns = [term.column for term in terms] + [np.flatnonzero(model.integer)]
    shared = np.bincount(np.concatenate(columns), minlength=model.size) > 1
    parts = [
        _part(term.take(np.flatnonzero(~shared[term.column] & (sign * term.scale > 0))), sign)
        for term in terms
        for sign in (1, -1)  # mirrored where the scale is negative, so that indices always rise
    ]
    covered = np.isin(np.arange(model.size), np.concatenate([[], *columns[:-1]]))
    parts += [
        _common_levels(model, terms, entry) for entry in np.flatnonzero(shared & covered).tolist()
    ]
    whole = np.flatnonzero(model.integer & ~covered)
    one = np.ones(whole.size)
    zero = np.zeros(1)
    parts.append((whole, 0 * whole, 0 * whole, 0 * one, one, 0 * one, one, zero, zero))
    starts = np.cumsum([0, *(part[-1].size for part in parts[:-1])])
    start = np.repeat(starts, [part[0].size for part in parts])
    entries, first, last, *arrays, levels, heights = map(np.concatenate, zip(*parts))
    is_whole = ~covered[entries]
    first = np.where(is_whole, -UNBOUNDED_INDEX, start + first)
    last = np.where(is_whole, UNBOUNDED_INDEX, start + last)
    weight, factor, shift, divisor = arrays
    table = LevelTable(
        entries, first, last, weight, factor, shift, divisor, is_whole, levels, heights
    )
    return within(table, *model.box)


def _part(term: DirectTerm, sign: int) -> tuple[Array, ...]:
    """Return the table's arrays for one term, with indices into its own levels."""
    levels = term.par.levels
    real = distinct(levels)[..., ::sign]
    heights = term.pieces.inside(levels.T).T[..., ::sign]
    levels = levels[..., ::sign]
    counts = np.broadcast_to(real.sum(axis=-1), term.column.size)
    last = (np.cumsum(counts) if levels.ndim > 1 else counts) - 1
    fraction = (term.factor, term.shift, term.divisor)
    return term.column, last + 1 - counts, last, term.weight, *fraction, levels[real], heights[real]


def _common_levels(model: Model, terms: list[DirectTerm], entry: int) -> tuple[Array, ...]:
    """Return the values that are levels of every PAR on one entry, and their total cost."""
    rows = [
        term.take(slice(i, i + 1)) for term in terms for i in np.flatnonzero(term.column == entry)
    ]
    values = np.unique(rows[0].inverse(rows[0].par.levels))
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
    ends = np.array([[0], [keep.sum() - 1]])
    return np.array([entry]), *ends, one, one, 0 * one, one, values[keep], costs[keep]


def within(table: LevelTable, lower: Array, upper: Array) -> LevelTable:
    """Return the levels between bounds on v. Raises `NoOptimum` if an entry has none."""
    slack = _SLACK * np.maximum(np.abs(table.value(table.first)), np.abs(table.value(table.last)))
    slack[table.whole] = FEASIBILITY
    low = lower[table.entries] - slack
    high = upper[table.entries] + slack
    low = np.where(table.whole, np.minimum(low, UNBOUNDED_INDEX), low)
    high = np.where(table.whole, np.maximum(high, -UNBOUNDED_INDEX), high)
    first = table.below(low)
    last = table.below(high)
    first = first + (table.value(first) < low)
    if np.any((first > last) | (table.value(last) > high)):
        raise NoOptimum("infeasible")
    return replace(table, first=first, last=last)
