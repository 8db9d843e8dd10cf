"""The checker's convex envelope of a table, in floating point."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cvxpar._core.base.arrays import Array

_NEAR = np.arange(-3, 4)  # the corners or lines around an argument that say enough about it


@dataclass(frozen=True, eq=False)
class Envelope:
    """Hold a hull's corners (x, y), and the slopes of its `edges` and tails. Walls are infinite."""

    x: Array
    y: Array
    edges: Array
    left: float
    right: float

    @staticmethod
    def of(hull: tuple[Any, ...]) -> Envelope:
        corners, edges, left, right = hull
        x, y = np.array(corners, dtype=float).T
        return Envelope(x, y, np.array(edges, dtype=float), float(left), float(right))

    @property
    def walls(self) -> tuple[float, float]:
        return self.x[0] if self.left == -np.inf else -np.inf, self.x[
            -1
        ] if self.right == np.inf else np.inf

    @cached_property
    def lines(self) -> tuple[Array, Array]:
        """Return the slopes and intercepts of the lines whose maximum it is. There may be none."""
        if self.left > self.right:
            return np.zeros(0), np.zeros(0)
        slopes = np.concatenate([[self.left], self.edges, [self.right]])
        slopes = np.unique(slopes[np.isfinite(slopes)].clip(self.left, self.right))
        slopes = slopes if slopes.size else np.zeros(1)
        touched = self.edges.searchsorted(slopes)
        return slopes, self.y[touched] - slopes * self.x[touched]

    @cached_property
    def _crossings(self) -> Array:
        """Return where each line hands over to the next."""
        return self.x[self.edges.searchsorted(self.lines[0][:-1], side="right")]

    def value(self, a: Array) -> Array:
        slopes, intercepts = self.lines
        if not slopes.size:
            return 0 * a
        a = a.clip(*self.walls)
        line = self._crossings.searchsorted(a)
        return slopes[line] * a + intercepts[line]

    def lines_near(self, a: Array | None, count: int) -> Array:
        """Return lines for `count` arguments: the outer ones and those near a, or else all."""
        last = self.lines[0].size - 1
        if a is None or last <= _NEAR.size + 1:
            return np.tile(np.arange(last + 1), (count, 1))
        middle = self._crossings.searchsorted(a).clip(1 - _NEAR[0], last - 1 - _NEAR[-1])
        return np.column_stack([0 * middle, middle[:, None] + _NEAR, 0 * middle + last])

    def slopes_near(self, a: Array, weight: Array, loss: float) -> tuple[Array, Array]:
        """Return the range of slopes whose line is within `loss` of weight * the envelope at a."""
        a = a.clip(*self.walls)
        corner = (self.x.searchsorted(a)[:, None] + _NEAR).clip(0, self.x.size - 1)
        run = self.x[corner] - a[:, None]
        rise = weight[:, None] * (self.y[corner] - self.value(a)[:, None]) + loss
        with np.errstate(all="ignore"):
            slope = rise / run
        return np.where(run < 0, slope, -np.inf).max(axis=1), np.where(run > 0, slope, np.inf).min(
            axis=1
        )

    def slope_limits(self, weight: Array) -> tuple[Array, Array]:
        low, high = (np.where(np.isinf(tail), 1, weight) * tail for tail in (self.left, self.right))
        return low, high
