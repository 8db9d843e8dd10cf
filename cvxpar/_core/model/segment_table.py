"""The closed segments on which each entry of v may lie, with all its PARs affine on each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.lookup import distinct, pick, ranges
from cvxpar._core.base.precision import EPS
from cvxpar._core.model.formulation import Formulation
from cvxpar._core.model.point import NoOptimum
from cvxpar._core.model.terms import DirectTerm, Tie


@dataclass(frozen=True, eq=False)
class SegmentTable:
    """A SegmentTable lists the segments of some entries of v, and the cost on each.

    Segment s lets x = v[entries[owner[s]]] run from `start[s]` to `end[s]`, at the cost `slope[s] *
    x + intercept[s]`. Column s of `tie_slope` and `tie_intercept` gives the same for the entries of
    v that are tied to it. An entry's segments come together, and may overlap.

    A segment is the closure of its points. Where a PAR is pushed up at a jump, the segment's line
    holds only strictly between its two rows of `excluded`, which are otherwise infinite.
    """

    entries: Array
    owner: Array
    start: Array
    end: Array
    slope: Array
    intercept: Array
    tie_slope: Matrix
    tie_intercept: Matrix
    excluded: Array

    @cached_property
    def counts(self) -> Array:
        return np.bincount(self.owner, minlength=self.entries.size)

    @cached_property
    def first(self) -> Array:
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def hull(self) -> tuple[Array, Array]:
        """Return the least and the greatest value of each entry."""
        return self.least(self.start), -self.least(-self.end)

    def least(self, values: Array) -> Array:
        """Return for each entry the least of its segments' values."""
        return np.minimum.reduceat(values, self.first, axis=-1)

    def best(self, *keys: Array) -> Array:
        """Return each entry's segment with the least first key, then second key, and so on."""
        is_best = np.ones(self.owner.size, dtype=bool)
        for key in keys:
            key = np.where(is_best, key, np.inf)
            is_best &= key == self.least(key)[self.owner]
        return self.least(np.where(is_best, np.arange(is_best.size), is_best.size - 1))

    def projected(self, x: Array) -> Array:
        """Return each segment's nearest point to its entry's x."""
        return np.clip(x[self.owner], self.start, self.end)

    def cost(self, points: Array) -> Array:
        return self.slope * points + self.intercept

    def responses(self, y: Array, ridge: Array, centre: Array) -> tuple[Array, Array]:
        """Minimise cost + ridge * (x - centre)^2 / 2 - y * x for each entry.

        Return the minimisers and their costs. Where there is no ridge, y must lie within the slopes
        of the unbounded segments.
        """
        ridge = ridge[self.owner]
        centre = centre[self.owner]
        pull = y[self.owner] - self.slope
        far = np.where(pull > 0, np.inf, -np.inf)
        x = np.clip(centre + np.divide(pull, ridge, out=far, where=ridge > 0), self.start, self.end)
        x = np.where(np.isfinite(x), x, np.clip(0.0, self.start, self.end))
        chosen = self.best(self.intercept - pull * x + ridge * (x - centre) ** 2 / 2)
        return x[chosen], self.cost(x)[chosen]

    def within(self, lower: Array, upper: Array) -> SegmentTable:
        """Cut the segments to bounds on each entry. Raise `NoOptimum` if an entry has none left."""
        start = np.maximum(self.start, lower[self.owner])
        return self.between(start, np.minimum(self.end, upper[self.owner]))

    @property
    def is_closed(self) -> bool:
        return not np.any(np.isfinite(self.excluded) & (self.excluded == [self.start, self.end]))

    def inside(self, margin: Array) -> tuple[Array, Array]:
        """Return the segments' starts and ends, with each entry's margin from what is excluded."""
        low, high = self.excluded + [[1], [-1]] * margin[self.owner]
        return np.maximum(self.start, low), np.minimum(self.end, high)

    def between(self, start: Array, end: Array) -> SegmentTable:
        """Give the segments new ends. Raise `NoOptimum` if an entry has none left."""
        return replace(self, start=start, end=end).take(start <= end)

    def take(self, kept: Array) -> SegmentTable:
        if not np.bincount(self.owner[kept], minlength=self.entries.size).all():
            raise NoOptimum("infeasible")
        at = np.flatnonzero(kept)
        names = ("owner", "start", "end", "slope", "intercept")
        tables = ("tie_slope", "tie_intercept", "excluded")
        parts = {name: getattr(self, name)[at] for name in names}
        return replace(self, **parts, **{name: getattr(self, name)[:, at] for name in tables})


def segment_table(model: Formulation, terms: Sequence[DirectTerm]) -> SegmentTable:
    """Build the table of some of a model's terms.

    Raise `NoOptimum` if they leave an entry no feasible value.
    """
    entries = np.unique(np.concatenate([np.zeros(0, int), *(term.column for term in terms)]))
    cells = _Cells(model, entries, terms)
    tied = {tie.term: tie for tie in model.ties}
    for term in terms:
        cells.add(term, tied.get(term))
    return cells.table()


class _Cells:
    """Cut each entry's line, at every knot of its PARs, into points and the ranges between them.

    Points and ranges take turns, and each entry starts and ends with a point, perhaps at infinity.
    """

    def __init__(self, model: Formulation, entries: Array, terms: Sequence[DirectTerm]) -> None:
        self.entries = entries
        self.width = model.size
        owner, x = _cuts(entries, model.box[0][entries], model.box[1][entries], terms)
        is_real = np.ones(2 * x.size, dtype=bool)
        is_real[1::2] = np.append(owner[1:] == owner[:-1], False)[: x.size]
        self.owner = np.repeat(owner, 2)[is_real]
        self.start = np.repeat(x, 2)[is_real]
        self.end = np.roll(np.repeat(x, 2), -1)[is_real]
        self.counts = np.bincount(self.owner, minlength=entries.size)
        self.is_point = self.start == self.end
        self.allowed = ~self.is_point | np.isfinite(self.start)
        self.slope, self.intercept = np.zeros((2, self.owner.size))
        # For a point: whether it lies below the range on its left, and on its right, and whether
        # those two ranges have different lines.
        self.below_left, self.below_right, self.is_bent = np.zeros((3, self.owner.size), dtype=bool)
        # For a point: whether the range on its left, and on its right, would gain by holding it.
        self.is_excluded = np.zeros((2, self.owner.size), dtype=bool)
        self.ties = [sp.csc_array((self.width, self.owner.size))] * 2

    def add(self, term: DirectTerm, tie: Tie | None) -> None:
        own = self.entries.searchsorted(term.column)
        cell, row = ranges((np.cumsum(self.counts) - self.counts)[own], self.counts[own])
        each = term.take(row)
        is_point = self.is_point[cell]
        f = each.pieces
        z = each.argument_of(_inner_points(self.start, self.end)[cell])
        piece, after = f.sides(z)
        self.allowed[cell[~is_point & (piece != after)]] = False  # so narrow that it is its ends
        slope = np.where(is_point, 0, pick(f.finite_slopes, piece) * each.scale)
        intercept = np.where(is_point, f.inside(z), f.on_piece(piece, each.offset))
        self.allowed[cell[f.distance_outside(z) > 0]] = False
        left, right = np.isinf(f.side_slopes(z))
        left, right = np.where(each.scale > 0, (left, right), (right, left))
        self.below_left[cell[left]] = self.below_right[cell[right]] = True
        is_bent = (slope[2:] != slope[:-2]) | (intercept[2:] != intercept[:-2])
        self.is_bent[cell[1:-1][is_bent]] = True
        np.add.at(self.slope, cell, each.weight * slope)
        np.add.at(self.intercept, cell, each.weight * intercept)
        if tie and tie.is_pushed_up:
            self.is_excluded[0, cell[left]] = self.is_excluded[1, cell[right]] = True
            self.is_bent[cell[left | right]] = True
        if tie:
            for k, values in enumerate((slope, intercept)):
                added = sp.csc_array((values, (tie.entries[row], cell)), self.ties[k].shape)
                self.ties[k] = self.ties[k] + added

    def table(self) -> SegmentTable:
        """Turn the allowed cells into segments.

        A point stays only if no range beside it is as low. Ranges on one line become one.
        """
        is_range = self.allowed & ~self.is_point
        has_left = np.roll(is_range, 1)
        has_right = np.roll(is_range, -1)
        is_covered = (has_left & ~self.below_left) | (has_right & ~self.below_right)
        continues = np.roll(self.is_point & has_left & has_right & ~self.is_bent, 1)
        kept = np.where(self.is_point, self.allowed & ~is_covered, is_range & ~continues)
        last = np.arange(self.end.size)  # of the cells that become one with each
        last[is_range & ~continues] = np.flatnonzero(is_range & ~np.roll(continues, -2))
        end = self.end[last]
        low = np.where(is_range & np.roll(self.is_excluded[1], 1), self.start, -np.inf)
        high = np.where(is_range & np.roll(self.is_excluded[0], -1)[last], end, np.inf)
        lines = (self.slope, self.intercept, *self.ties, np.array([low, high]))
        return SegmentTable(self.entries, self.owner, self.start, end, *lines).take(kept)


def _cuts(
    entries: Array, lower: Array, upper: Array, terms: Sequence[DirectTerm]
) -> tuple[Array, Array]:
    """Return the bounds and the knots within them, as sorted pairs (entry's position, value)."""
    each = np.arange(entries.size)
    owners = [each, each]
    points = [lower, upper]
    blurs = [np.zeros(2 * each.size)]
    for term in terms:
        knots = np.broadcast_to(term.pieces.knots, (term.column.size, term.pieces.knots.shape[-1]))
        row, place = np.nonzero(distinct(knots))
        owner = entries.searchsorted(term.column)[row]
        x = term.inverse(knots[row, place], row)
        blur = 4 * EPS * (np.abs(x) + np.abs(term.offset / term.scale)[row]) * (not term.is_plain)
        inside = (x > lower[owner] + blur) & (x < upper[owner] - blur)
        owners.append(owner[inside])
        points.append(x[inside] + 0.0)
        blurs.append(blur[inside])
    owner, x, blur = map(np.concatenate, (owners, points, blurs))
    order = np.lexsort([x, owner])
    owner = owner[order]
    x = x[order]
    blur = blur[order]
    # Of two knots that differ by the rounding of a scaling, the more exact one stays.
    with np.errstate(invalid="ignore"):
        is_same = (np.diff(owner) == 0) & (np.diff(x) <= np.maximum(blur[1:], blur[:-1]))
    group = np.cumsum(np.append(True, ~is_same))[: x.size]
    kept = np.lexsort([blur, group])[np.diff(group, prepend=0) > 0]
    return owner[kept], x[kept]


def _inner_points(start: Array, end: Array) -> Array:
    """Return a point well inside each cell."""
    low, high = (np.where(np.isfinite(each), each, np.nan) for each in (start, end))
    points = np.where(np.isnan(high), low + np.abs(low) + 1, low / 2 + high / 2)
    return np.nan_to_num(np.where(np.isnan(low), high - np.abs(high) - 1, points))
