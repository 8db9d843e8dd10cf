"""The geometry of piecewise-affine functions, on arrays that are already checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cvxpar._core.base.arrays import Array, Index
from cvxpar._core.base.lookup import closest, nearest, padded, pick, rank
from cvxpar._core.base.precision import EPS
from cvxpar._core.function.hulls import hull_of_each, hull_of_one

_STRAIGHT = 1e-7  # a relative change of slope that no solver can see
_TWINS = 1e-6  # a relative distance between knots, well above any slack
JUMP = 1e-13  # of a line's terms: ends that differ by less meet, but for rounding


def secant_slopes(knots: Array, values: Array, left: float, right: float) -> Array:
    """Return all the slopes through the points, with no kink that is only rounding error."""
    gaps = np.diff(knots)
    inner = np.diff(values) / gaps
    heights, places = (np.abs(each[1:]) + np.abs(each[:-1]) for each in (values, knots))

    def error_at(slopes: Array) -> Array:
        return np.r_[0, 2 * EPS * (heights + np.abs(slopes[1:-1]) * places) / gaps, 0]

    slopes = np.r_[left, inner, right]
    error = error_at(slopes)
    run = np.cumsum(np.r_[True, np.abs(np.diff(slopes)) > error[1:] + error[:-1]]) - 1
    # A run takes its best known slope. A short piece, whose slope is a blur, can join two runs
    # that differ, so each piece keeps its own unless the run's is within its error.
    order = np.lexsort([error, run])
    best = order[np.searchsorted(run[order], run)]
    with np.errstate(invalid="ignore"):
        same = np.abs(slopes - slopes[best]) <= error_at(slopes[best]) + error[best]
    return np.where(same, slopes[best], slopes) + 0.0


@dataclass(frozen=True, eq=False)
class Pieces:
    """Hold a piecewise-affine function, or a stack of them, as arrays.

    Piece k has slope `slopes[k]` and runs from `edges[k]` to `edges[k + 1]`.

    A discontinuous function has jumps or gaps. Its pieces' lines have their own `heights` at their
    anchors, and a knot's value is at most that of the lines beside it. A piece marked in `gaps` is
    forbidden, and its line joins its knots.

    Stacked functions are the rows of padded tables, as in `base/lookup.py`. The last axis of an
    argument then runs over the functions, and each fact about one function becomes a vector.
    """

    knots: Array
    values: Array
    slopes: Array
    heights: Array | None = None
    gaps: Array | None = None

    @property
    def is_stacked(self) -> bool:
        return self.knots.ndim > 1

    @property
    def is_discontinuous(self) -> bool:
        return self.heights is not None

    @property
    def arrays(self) -> tuple[Array, ...]:
        continuous = (self.knots, self.values, self.slopes)
        if self.heights is None or self.gaps is None:
            return continuous
        return (*continuous, self.heights, self.gaps)

    def take(self, rows: Index) -> Pieces:
        """Return the functions of these entries."""
        return Pieces(*(array[rows] for array in self.arrays)) if self.is_stacked else self

    @cached_property
    def edges(self) -> Array:
        infinite = np.full((*self.knots.shape[:-1], 1), np.inf)
        return np.concatenate([-infinite, self.knots, infinite], axis=-1)

    @cached_property
    def end_slopes(self) -> tuple[Any, Any]:
        return self.slopes.T[0], self.slopes.T[-1]

    @cached_property
    def span(self) -> tuple[Any, Any]:
        """Return the first and last piece inside the walls.

        A one-point domain has a flat piece 0.
        """
        first = np.isinf(self.end_slopes[0]).astype(int)
        last = self.slopes.shape[-1] - 1 - np.sum(self.slopes == np.inf, axis=-1)
        if self.is_stacked:
            return first * (first <= last), last * (first <= last)
        return (int(first), int(last)) if first <= last else (0, 0)

    @cached_property
    def walls(self) -> tuple[Any, Any]:
        ends = zip(self.end_slopes, self.knots.T[[0, -1]], (-np.inf, np.inf))
        low, high = (np.where(np.isinf(slope), knot, far) for slope, knot, far in ends)
        return (low, high) if self.is_stacked else (float(low), float(high))

    @cached_property
    def finite_slopes(self) -> Array:
        """Return the slopes with 0 for a wall, so that products with 0 stay finite."""
        return np.where(np.isinf(self.slopes), 0.0, self.slopes)

    @cached_property
    def steepness(self) -> Array:
        """Return the size of each slope, and 0 where nothing is allowed.

        Gaps are left out because the line across a narrow one is very steep.
        """
        slopes = np.abs(self.finite_slopes)
        return slopes if self.gaps is None else slopes * ~self.gaps

    @cached_property
    def starts(self) -> Array:
        return np.maximum(self.edges[..., :-1], np.expand_dims(self.walls[0], -1))

    @cached_property
    def ends(self) -> Array:
        return np.minimum(self.edges[..., 1:], np.expand_dims(self.walls[1], -1))

    @cached_property
    def anchors(self) -> tuple[Array, Array]:
        """Return one point (x, y) on each piece's line: at its left end, if it has one."""
        x, y = (np.concatenate([a[..., :1], a], axis=-1) for a in (self.knots, self.values))
        return x, y if self.heights is None else self.heights

    @cached_property
    def is_convex(self) -> bool:
        if self.is_discontinuous:
            return False
        return bool(np.all(self.slopes[..., 1:] >= self.slopes[..., :-1]))

    @cached_property
    def is_concave(self) -> bool:
        return not self.is_discontinuous and self.negated.is_convex

    @cached_property
    def negated(self) -> Pieces:
        """Return minus the function, with the same walls and gaps. It must have no jump."""
        slopes = np.where(np.isinf(self.slopes), self.slopes, 0.0 - self.slopes)
        heights = None if self.heights is None else 0.0 - self.heights
        return Pieces(self.knots, 0.0 - self.values, slopes, heights, self.gaps)

    @property
    def is_line(self) -> Array:
        """Mark the pieces that are neither beyond a wall nor a gap."""
        return np.isfinite(self.slopes) & (True if self.gaps is None else ~self.gaps)

    @property
    def is_joined(self) -> Array:
        """Mark the knots whose value lies on a line beside them. The others stand alone."""
        starts_high, ends_high = self.breaks
        return (self.is_line & ~ends_high)[..., :-1] | (self.is_line & ~starts_high)[..., 1:]

    @cached_property
    def jumps(self) -> tuple[Array, Array]:
        """Mark the knots that lie below the line on their left, and below that on their right."""
        starts_high, ends_high = self.breaks
        return (ends_high & self.is_line)[..., :-1], (starts_high & self.is_line)[..., 1:]

    @property
    def has_jump(self) -> Any:
        return np.any(self.jumps[0] | self.jumps[1], axis=-1)

    def meets(self, low: float, high: float) -> Array:
        """Mark the pieces inside the walls that overlap a range."""
        return np.maximum(self.starts, low) < np.minimum(self.ends, high)

    def trends(self, low: float, high: float) -> tuple[Any, Any]:
        """Say whether the function rises anywhere in a range that has no gap, and if it falls."""
        is_met = self.meets(low, high)
        is_inside = (low <= self.knots) & (self.knots <= high)
        drops = self.jumps[0] & is_inside & is_met[..., :-1]
        climbs = self.jumps[1] & is_inside & is_met[..., 1:]
        rises = np.any(is_met & (self.slopes > 0), axis=-1) | climbs.any(axis=-1)
        return rises, np.any(is_met & (self.slopes < 0), axis=-1) | drops.any(axis=-1)

    @cached_property
    def kinks(self) -> Array:
        """Return the indices of the knots where some function's slope changes, other than walls."""
        change = self._slope_changes
        return np.flatnonzero(np.atleast_2d(np.isfinite(change) & (change != 0)).any(axis=0))

    @property
    def _slope_changes(self) -> Array:
        with np.errstate(invalid="ignore"):  # a wall's padding
            return np.diff(self.slopes)

    @cached_property
    def breaks(self) -> tuple[Array, Array]:
        """Mark the pieces that start, and those that end, above their knot or in a gap."""
        if self.gaps is None:
            return np.zeros(self.slopes.shape, dtype=bool), np.zeros(self.slopes.shape, dtype=bool)
        x, y = self.anchors
        slopes = self.finite_slopes
        sides = []
        for part in (np.s_[..., 1:], np.s_[..., :-1]):
            rise = y[part] + slopes[part] * (self.knots - x[part]) - self.values
            size = np.abs(y[part]) + np.abs(slopes[part]) * (np.abs(self.knots) + np.abs(x[part]))
            sides.append(self.gaps[part] | (rise > JUMP * (size + np.abs(self.values))))
        none = np.zeros_like(self.gaps[..., :1])
        return np.concatenate([none, sides[0]], -1), np.concatenate([sides[1], none], -1)

    @cached_property
    def is_finite_set(self) -> bool:
        """Say whether the knots are all that is allowed."""
        walled = np.isinf(self.slopes)
        return bool(np.all(walled if self.gaps is None else walled | self.gaps))

    @cached_property
    def minimum(self) -> Any:
        left, right = self.end_slopes
        return np.where((left <= 0) & (right >= 0), self.values.min(axis=-1), -np.inf)[()]

    @cached_property
    def supremum(self) -> Any:
        """Return the least number that no allowed value exceeds."""
        x, y = self.anchors
        before = y[..., :-1] + self.finite_slopes[..., :-1] * (self.knots - x[..., :-1])
        highest = np.max([self.values, before, y[..., 1:]], axis=(0, -1))
        left, right = self.finite_slopes.T[[0, -1]]
        return np.where((left >= 0) & (right <= 0), highest, np.inf)[()]

    @cached_property
    def spacing(self) -> float:
        """Return the median distance between knots; NaN if there is only one."""
        lengths = np.diff(self.knots)
        return float(np.median(lengths[lengths > 0])) if lengths.any() else np.nan

    @cached_property
    def spacings(self) -> Array | float:
        """Return `spacing` for a single function, or the mean spacing of each stacked one."""
        if not self.is_stacked:
            return self.spacing
        count = np.count_nonzero(np.diff(self.knots), axis=1)
        return np.ptp(self.knots, axis=1) / np.where(count, count, np.nan)

    @cached_property
    def kink(self) -> float:
        """Return the median change of slope at a knot, walls and almost straight knots aside."""
        jumps = np.abs(self._slope_changes)
        finite = np.abs(self.finite_slopes)
        is_bent = jumps > _STRAIGHT * (finite[..., 1:] + finite[..., :-1])
        jumps = jumps[np.isfinite(jumps) & is_bent]
        return float(np.median(jumps) if jumps.size else finite.max())

    def on_piece(self, piece: Array, v: Array) -> Array:
        """Evaluate the line of each given piece at `v`."""
        x, y = self.anchors
        return pick(y, piece) + pick(self.finite_slopes, piece) * (v - pick(x, piece))

    def inside(self, v: Array) -> Array:
        """Return the value at `v` clipped to the walls. It is finite in a gap too."""
        v = np.minimum(np.maximum(v, self.walls[0]), self.walls[1])
        piece = rank(self.knots, v, "right")
        if not self.is_discontinuous:
            return self.on_piece(piece, v)
        knot = np.maximum(piece - 1, 0)
        on_knot = pick(self.knots, knot) == v
        return np.where(on_knot, pick(self.values, knot), self.on_piece(piece, v))

    @cached_property
    def _has_twins(self) -> bool:
        """Say whether two knots may both be within the slack of one argument."""
        lengths = np.diff(self.knots)
        return bool(np.any((lengths > 0) & (lengths <= _TWINS * np.abs(self.knots[..., 1:]))))

    def nearest_knot(self, v: Array, slack: Array | float) -> Array:
        """Return the nearest knot, or a neighbour of lower value that is within the slack too."""
        if not self._has_twins:
            return closest(self.knots, v)
        at = nearest(self.knots, v)
        before, after = self.sides(pick(self.knots, at))
        for other in (before - 1, after):
            other = np.clip(other, 0, self.knots.shape[-1] - 1)
            is_lower = pick(self.values, other) < pick(self.values, at)
            at = np.where(is_lower & (np.abs(pick(self.knots, other) - v) <= slack), other, at)
        return pick(self.knots, at)

    def distance_outside(self, v: Array) -> Array:
        """Return how far each entry is past a wall, or into a gap."""
        distance = np.abs(v - np.clip(v, *self.walls))
        if self.gaps is None:
            return distance
        piece = rank(self.knots, v)
        depth = np.minimum(v - pick(self.starts, piece), pick(self.ends, piece) - v)
        return np.where(pick(self.gaps, piece), depth, distance)

    def sides(self, v: Array) -> tuple[Array, Array]:
        """Return the pieces just left and just right of each entry. They differ on a knot."""
        return rank(self.knots, v), rank(self.knots, v, "right")

    def side_slopes(self, v: Array) -> tuple[Array, Array]:
        """Return the one-sided derivatives, which are infinite beside a wall, a jump or a gap."""
        before, after = self.sides(v)
        left = pick(self.slopes, before)
        right = pick(self.slopes, after)
        if self.is_discontinuous:
            left = np.where((before < after) & pick(self.breaks[1], before), -np.inf, left)
            right = np.where((before < after) & pick(self.breaks[0], after), np.inf, right)
        return left, right

    def support(self, y: Array) -> tuple[Array, Array]:
        """Return the knot at which a line of slope y touches a convex function, and its value."""
        touch = rank(self.slopes[..., 1:-1], y)
        return pick(self.knots, touch), pick(self.values, touch)

    def rescaled(self, x_unit: float, y_unit: float) -> Pieces:
        heights = None if self.heights is None else self.heights / y_unit
        slopes = self.slopes * (x_unit / y_unit)
        return Pieces(self.knots / x_unit, self.values / y_unit, slopes, heights, self.gaps)

    @cached_property
    def hull(self) -> Pieces | None:
        """Return the convex envelope; None if it is minus infinity.

        That of a single function has a knot wherever it touches.
        """
        if self.is_convex:
            return self
        if np.any(np.greater(*self.end_slopes)):
            return None
        if self.is_stacked:
            return Pieces(*hull_of_each(self.knots, self.values, *self.end_slopes))
        slopes = self.slopes
        if self.is_discontinuous:
            slopes = secant_slopes(self.knots, self.values, *self.end_slopes)
        return Pieces(*hull_of_one(self.knots, self.values, slopes))

    @cached_property
    def touching(self) -> Array:
        """Return the index among the edges of each edge of the envelope, for a single function."""
        assert self.hull is not None
        return self.edges.searchsorted(self.hull.edges)

    def conjugate(self, y: Array) -> Array:
        hull = self.hull
        if hull is None:
            return np.full(y.shape, np.inf)
        knot, value = hull.support(y)
        left, right = hull.end_slopes
        return np.where((y < left) | (y > right), np.inf, y * knot - value)


def stacked(functions: Sequence[Pieces]) -> Pieces:
    """Stack the functions, with a row for each, or for each row of those already stacked."""
    columns = [
        [f.knots for f in functions],
        [f.values for f in functions],
        [f.slopes for f in functions],
    ]
    if any(f.is_discontinuous for f in functions):
        columns.append([f.anchors[1] for f in functions])
        columns.append([f.breaks[0] if f.gaps is None else f.gaps for f in functions])
    return Pieces(*map(padded, columns))


def integrated(knots: Array, slopes: Array, zero_at: int) -> Pieces:
    """Return the function with these slopes that is 0 at the knot `zero_at`.

    The rises are summed outwards from that knot, so that small values keep their digits.
    """
    rises = slopes[1:-1] * np.diff(knots)
    left = -np.cumsum(rises[:zero_at][::-1])[::-1]
    return Pieces(knots, np.r_[left, 0.0, np.cumsum(rises[zero_at:])] + 0.0, slopes + 0.0)


def on_points(points: Array, values: Array) -> Pieces:
    """Return the functions that have these values at these points, and forbid the rest."""
    wall = np.full((*points.shape[:-1], 1), np.inf)
    lengths = np.diff(points)
    inner = np.divide(np.diff(values), lengths, out=lengths + np.inf, where=lengths > 0)
    slopes = np.concatenate([-wall, inner, wall], axis=-1)
    line = Pieces(points, values, slopes)
    heights = line.anchors[1]
    gaps = np.isfinite(slopes)
    return Pieces(points, values, slopes, heights, gaps) if gaps.any() else line


def weighted_sum(terms: list[tuple[float, Pieces]]) -> Pieces | None:
    """Return the sum of several continuous functions, or None if no point is inside all walls."""
    low = max(pieces.walls[0] for _, pieces in terms)
    high = min(pieces.walls[1] for _, pieces in terms)
    if low > high:
        return None
    knots = np.unique(np.concatenate([pieces.knots for _, pieces in terms]).clip(low, high))
    values = np.zeros(knots.size)
    slopes = np.zeros(knots.size + 1)
    for weight, pieces in terms:
        left, right = pieces.sides(knots)
        values += weight * pieces.inside(knots)
        slopes += weight * pieces.finite_slopes[np.r_[left[0], right]]
    if np.isfinite(low):
        slopes[0] = -np.inf
    if np.isfinite(high):
        slopes[-1] = np.inf
    return Pieces(knots, values, slopes)
