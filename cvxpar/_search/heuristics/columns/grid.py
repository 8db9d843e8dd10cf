"""The values that the entries of a matrix may take."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxpar._core.base.arrays import Array, Index
from cvxpar._core.base.lookup import nearest
from cvxpar._core.base.precision import SAME_NUMBER
from cvxpar._core.model.terms import DirectTerm

_EVEN = 1e-9  # gaps that differ by less than this share differ by rounding
_RESOLUTION = 1e-3  # of a gap: the most rounding that the size of a centre may bring


@dataclass(frozen=True, eq=False)
class Grid:
    """A Grid holds the values that each entry of a matrix may take, and their costs.

    An entry is `origin + step * levels[k]` for a k from `first` to `last`. It then costs `weight *
    heights[k]`. All but the levels and heights have the matrix's shape.
    """

    levels: Array
    heights: Array
    origin: Array
    step: Array
    weight: Array
    first: Array
    last: Array

    @cached_property
    def gap(self) -> float:
        """Return the mean gap between levels."""
        return float(np.ptp(self.levels)) / (self.levels.size - 1)

    @cached_property
    def is_even(self) -> bool:
        return bool(np.ptp(np.diff(self.levels)) <= _EVEN * self.gap)

    def __getitem__(self, at: tuple[Index, Index]) -> Grid:
        names = ("origin", "step", "weight", "first", "last")
        return replace(self, **{name: getattr(self, name)[at] for name in names})

    def where(self, columns: Array, other: Grid) -> Grid:
        """Return a grid that is this one in the masked columns, and the other in the rest."""
        merged = {}
        for name in ("origin", "step", "first", "last"):
            mine = getattr(self, name)
            theirs = getattr(other, name)
            if mine is not theirs:
                merged[name] = np.where(columns, mine, theirs)
        return replace(self, **merged)

    def value(self, index: Array) -> Array:
        return self.origin + self.step * self.levels[index]

    def costs(self, index: Array) -> Array | float:
        """Return the total cost of each column's levels."""
        return np.sum(self.weight * self.heights[index], axis=0) if self.heights.any() else 0.0

    def nearest(self, x: Array) -> Array:
        z = (x - self.origin) / self.step
        if self.is_even:
            index = np.rint((z - self.levels[0]) / self.gap)
        else:
            index = nearest(self.levels, z)
        return np.clip(index, self.first, self.last).astype(np.int32)


def grid_of(term: DirectTerm, rows: Array, box: tuple[Array, Array]) -> Grid | None:
    """Return the grid of these `rows` of a term, or None if the box leaves an entry no level."""
    levels = term.par.levels
    shape = rows.shape
    first = np.broadcast_to(0, shape)
    last = np.broadcast_to(levels.size - 1, shape)
    if np.isfinite(box).any():
        ends = [term.forward(end[term.column])[rows] for end in box]
        slack = SAME_NUMBER * np.abs(levels).max()
        first = levels.searchsorted(np.minimum(*ends) - slack).astype(np.int32)
        last = levels.searchsorted(np.maximum(*ends) + slack, "right").astype(np.int32) - 1
        if np.any(first > last):
            return None
    parts = (-term.shift / term.factor, term.divisor / term.factor, term.weight)
    origin, step, weight = (
        each[rows] if np.ptp(each) else np.broadcast_to(each[0], shape) for each in parts
    )
    return Grid(levels, term.pieces.inside(levels), origin, step, weight, first, last)


class Ladder:
    """A Ladder is a grid in the units of the searches, where levels count in gaps from the first.

    Each column's steps have a mean of 1. `centre` is in levels too.
    """

    FEW_LEVELS = 4096  # that single precision tells well apart

    def __init__(self, grid: Grid, centre: Array, row_units: Array) -> None:
        self.kind = kind = np.float32 if grid.levels.size <= self.FEW_LEVELS else np.float64
        self.is_even = grid.is_even
        step = grid.step * grid.gap
        self.levels = ((grid.levels - grid.levels[0]) / grid.gap).astype(kind)
        centre = (centre - grid.origin) / step - grid.levels[0] / grid.gap
        radius = _RESOLUTION / float(np.finfo(kind).eps)
        self.centre = _drawn_in(centre, grid.levels.size - 1, radius).astype(kind, "C")
        step = step / row_units[:, None]
        self.step = (step / np.abs(step).mean(axis=0)).astype(kind, "C")
        self.is_whole = not grid.first.any() and bool(np.all(grid.last == grid.levels.size - 1))
        self.first = grid.first.astype(kind, "C")
        self.last = grid.last.astype(kind, "C")
        self.has_held = bool(np.any(grid.first == grid.last))

    def limits(self, row: int | None = None, width: int = 1) -> tuple[Any, Any]:
        """Return the first and last allowed index of all entries, or of one row.

        Those of a row are each repeated `width` times.
        """
        if self.is_whole:
            return 0, self.levels.size - 1
        if row is None:
            return self.first, self.last
        return self.first[row].repeat(width), self.last[row].repeat(width)

    def around(self, z: Array, first: Array, last: Array) -> tuple[Array, Array]:
        """Return the two allowed levels around each z, or nearest to it.

        An entry with only one allowed level gets it twice.
        """
        below = np.floor(z) if self.is_even else self.levels.searchsorted(z) - 1
        below = below.clip(first, np.maximum(last - 1, first) if self.has_held else last - 1)
        above = np.minimum(below + 1, last) if self.has_held else below + 1
        if self.is_even:
            return below, above
        return self.levels[below.astype(int)], self.levels[above.astype(int)]

    def index(self, z: Array) -> Array:
        """Return the index of the allowed level nearest each z.

        Any will do for a z that has overflowed to NaN.
        """
        first, last = self.limits()
        index = np.rint(z) if self.is_even else nearest(self.levels, z)
        return np.fmin(np.fmax(index, first), last).astype(np.int32)


def _drawn_in(centre: Array, top: int, radius: float) -> Array:
    """Move each column straight towards the box from 0 to `top`, until it is within `radius`.

    The searches add moves to the centre, so one that is far away would round the levels off.
    """
    if centre.min() >= -radius and centre.max() <= top + radius:
        return centre
    inside = centre.clip(0, top)
    excess = centre - inside
    return inside + excess * (radius / np.abs(excess).max(axis=0, initial=radius))
