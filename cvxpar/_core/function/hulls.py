"""Convex envelopes, as (knots, values, slopes), where no left end slope exceeds its right."""

import numpy as np
from scipy.optimize import isotonic_regression

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.lookup import distinct, unflattened
from cvxpar._core.base.precision import EPS


def hull_of_one(knots: Array, values: Array, slopes: Array) -> tuple[Array, Array, Array]:
    """Return the convex envelope of one function, with every knot at which it touches."""
    left = slopes[0]
    right = slopes[-1]
    pooled = isotonic_regression(slopes[1:-1], weights=np.diff(knots))
    # Corners of the hull are ends of pooled blocks that the end slopes do not cut off.
    around = np.r_[-np.inf, pooled.x, np.inf]
    corners = pooled.blocks[(around[pooled.blocks + 1] >= left) & (around[pooled.blocks] <= right)]
    outline = np.r_[left, np.clip(pooled.x, left, right)[corners[:-1]], right]
    piece = knots[corners].searchsorted(knots, side="right")
    anchor = corners[np.maximum(piece - 1, 0)]
    slope = _finite(outline)[piece]
    below = values[anchor] + slope * (knots - knots[anchor])
    blur = np.abs(values).max() + np.abs(slope) * np.abs(knots).max()
    touches = values - below <= 16 * EPS * blur
    touches[corners] = True
    return knots[touches], values[touches], np.r_[left, outline[piece[touches]]]


def hull_of_each(
    knots: Array, values: Array, left: Array, right: Array
) -> tuple[Array, Array, Array]:
    """Return the convex envelope of each row of a table.

    Knots above their neighbours' chord are dropped, until there are none.
    """
    kept = distinct(knots)
    row = np.nonzero(kept)[0]
    x = knots[kept]
    y = values[kept]
    while True:
        inner = row[1:] == row[:-1]
        chords = np.diff(y)[inner] / np.diff(x)[inner]
        before = left[row]
        after = right[row]
        before[1:][inner] = after[:-1][inner] = chords
        corner = before <= after
        if corner.all():
            break
        row = row[corner]
        x = x[corner]
        y = y[corner]
    counts = np.bincount(row)
    x, y, after = (unflattened(flat, counts) for flat in (x, y, after))
    return x, y, np.column_stack([left, after])


def _finite(slopes: Array) -> Array:
    return np.where(np.isinf(slopes), 0.0, slopes)
