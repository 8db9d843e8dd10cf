"""The geometry of a piecewise-affine function, on arrays that are already checked."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression

from cvxpar._base.arrays import Array
from cvxpar._base.precision import EPS

_STRAIGHT = 1e-7  # a relative change of slope that no solver can see


def nearest(points: Array, v: Array) -> Array:
    """Index of the sorted point nearest each entry. A tie goes to the one nearer zero."""
    middles = points[:-1] / 2 + points[1:] / 2
    # Moving the negative midpoints down one float turns their ties towards zero.
    return np.searchsorted(np.where(middles < 0, np.nextafter(middles, -np.inf), middles), v)


def secant_slopes(knots: Array, values: Array, left: float, right: float) -> Array:
    """All slopes through the points, with no kink that is only rounding error."""
    gaps = np.diff(knots)
    inner = np.diff(values) / gaps
    blur = np.abs(values[1:]) + np.abs(values[:-1])
    blur += np.abs(inner) * (np.abs(knots[1:]) + np.abs(knots[:-1]))
    slopes, error = np.r_[left, inner, right], np.r_[0, 2 * EPS * blur / gaps, 0]
    run = np.cumsum(np.r_[True, np.abs(np.diff(slopes)) > error[1:] + error[:-1]]) - 1
    # A run takes its best known slope. A short piece, whose slope is a blur, can join two runs
    # that differ, so each piece keeps its own unless the run's is within its error.
    order = np.lexsort([error, run])
    best = order[np.searchsorted(run[order], run)]
    with np.errstate(invalid="ignore"):
        same = np.abs(slopes - slopes[best]) <= error + error[best]
    return np.where(same, slopes[best], slopes) + 0.0


@dataclass(frozen=True, eq=False)
class Pieces:
    """Piece k has slope `slopes[k]` and runs from `edges[k]` to `edges[k + 1]`."""

    knots: Array
    values: Array
    slopes: Array

    @cached_property
    def edges(self) -> Array:
        return np.r_[-np.inf, self.knots, np.inf]

    @cached_property
    def span(self) -> tuple[int, int]:
        """The first and last piece inside the walls. A one-point domain has a flat piece 0."""
        first, last = (
            int(np.isinf(self.slopes[0])),
            self.knots.size - int(np.isinf(self.slopes[-1])),
        )
        return (first, last) if first <= last else (0, 0)

    @cached_property
    def walls(self) -> tuple[float, float]:
        return (
            float(self.knots[0]) if np.isinf(self.slopes[0]) else -np.inf,
            float(self.knots[-1]) if np.isinf(self.slopes[-1]) else np.inf,
        )

    @cached_property
    def finite_slopes(self) -> Array:
        """The slopes with 0 for a wall, so that products with 0 stay finite."""
        return np.where(np.isinf(self.slopes), 0.0, self.slopes)

    @cached_property
    def starts(self) -> Array:
        return np.maximum(self.edges[:-1], self.walls[0])

    @cached_property
    def ends(self) -> Array:
        return np.minimum(self.edges[1:], self.walls[1])

    @cached_property
    def anchors(self) -> tuple[Array, Array]:
        """One point (x, y) on each piece."""
        return np.r_[self.knots[0], self.knots], np.r_[self.values[0], self.values]

    @cached_property
    def is_convex(self) -> bool:
        return bool(np.all(self.slopes[1:] >= self.slopes[:-1]))

    @cached_property
    def kinks(self) -> Array:
        """The indices of the knots where the slope changes, other than walls."""
        change = np.diff(self.slopes)
        return np.flatnonzero(np.isfinite(change) & (change != 0))

    @cached_property
    def minimum(self) -> float:
        return float(self.values.min()) if self.slopes[0] <= 0 <= self.slopes[-1] else -np.inf

    @cached_property
    def spacing(self) -> float:
        """The usual distance between knots; NaN if there is only one."""
        return float(np.median(np.diff(self.knots))) if self.knots.size > 1 else np.nan

    @cached_property
    def kink(self) -> float:
        """The usual change of slope at a knot, walls and almost straight knots aside."""
        jumps, finite = np.abs(np.diff(self.slopes)), np.abs(self.finite_slopes)
        jumps = jumps[np.isfinite(jumps) & (jumps > _STRAIGHT * (finite[1:] + finite[:-1]))]
        return float(np.median(jumps) if jumps.size else np.abs(self.finite_slopes).max())

    def on_piece(self, piece: Array, v: Array) -> Array:
        """The line of each given piece, evaluated at `v`."""
        x, y = self.anchors
        return y[piece] + self.finite_slopes[piece] * (v - x[piece])

    def inside(self, v: Array) -> Array:
        """The value at `v` moved inside the walls."""
        v = np.minimum(np.maximum(v, self.walls[0]), self.walls[1])
        return self.on_piece(self.knots.searchsorted(v, side="right"), v)

    def sides(self, v: Array) -> tuple[Array, Array]:
        """The pieces just left and just right of each entry. They differ on a knot."""
        return self.knots.searchsorted(v), self.knots.searchsorted(v, side="right")

    def rescaled(self, x_unit: float, y_unit: float) -> Pieces:
        return Pieces(self.knots / x_unit, self.values / y_unit, self.slopes * (x_unit / y_unit))

    @cached_property
    def hull(self) -> Pieces | None:
        """The convex envelope, with a knot wherever it touches; None if it is minus infinity."""
        if self.is_convex:
            return self
        left, right = self.slopes[0], self.slopes[-1]
        if left > right:
            return None
        gaps = np.diff(self.knots)
        pooled = isotonic_regression(self.slopes[1:-1], weights=gaps)
        slopes = np.clip(pooled.x, left, right)
        # Corners of the hull are ends of pooled blocks that the end slopes do not cut off.
        around = np.r_[-np.inf, pooled.x, np.inf]
        corners = pooled.blocks[
            (around[pooled.blocks + 1] >= left) & (around[pooled.blocks] <= right)
        ]
        outline = np.r_[left, slopes[corners[:-1]], right]
        below = Pieces(self.knots[corners], self.values[corners], outline).inside(self.knots)
        blur = np.abs(self.values).max() + np.abs(self.knots * self.finite_slopes[1:]).max()
        touches = self.values - below <= 16 * EPS * blur
        touches[corners] = True
        knots = self.knots[touches]
        piece = self.knots[corners].searchsorted(knots, side="right")
        return Pieces(knots, self.values[touches], np.r_[left, outline[piece]])

    def conjugate(self, y: Array) -> Array:
        hull = self.hull
        if hull is None:
            return np.full(y.shape, np.inf)
        touch = hull.slopes[1:-1].searchsorted(y)
        value = y * hull.knots[touch] - hull.values[touch]
        return np.where((y < hull.slopes[0]) | (y > hull.slopes[-1]), np.inf, value)


def weighted_sum(terms: list[tuple[float, Pieces]]) -> Pieces | None:
    """The sum of several functions, or None if their walls leave no room."""
    low = max(pieces.walls[0] for _, pieces in terms)
    high = min(pieces.walls[1] for _, pieces in terms)
    if low > high:
        return None
    knots = np.unique(np.concatenate([pieces.knots for _, pieces in terms]).clip(low, high))
    values, slopes = np.zeros(knots.size), np.zeros(knots.size + 1)
    for weight, pieces in terms:
        left, right = pieces.sides(knots)
        values += weight * pieces.inside(knots)
        slopes += weight * pieces.finite_slopes[np.r_[left[0], right]]
    slopes[0] = -np.inf if np.isfinite(low) else slopes[0]
    slopes[-1] = np.inf if np.isfinite(high) else slopes[-1]
    return Pieces(knots, values, slopes)
