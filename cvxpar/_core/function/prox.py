"""The proximal map argmin_z t f(z) + (z - v)^2 / 2 of a piecewise-affine f.

Each function takes a vector `v` and a step `t` that is a scalar or a vector like `v`.
"""

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.lookup import pick
from cvxpar._core.function.pieces import Pieces

_CHUNK = 1 << 15  # candidates held at once
_FEW_PIECES = 32  # for which comparing with them all is quicker than a bisection
_MANY_PIECES = 50_000  # for which a bisection is quicker than listing where v enters each


def prox(f: Pieces, v: Array, t: Array | float) -> Array:
    """Return a global minimiser for each entry."""
    if v.size > _CHUNK:
        result = np.empty(v.size)
        for start in range(0, v.size, _CHUNK):
            part = slice(start, start + _CHUNK)
            result[part] = prox(f.take(part), v[part], _part(t, part))
        return result
    if f.is_convex:
        return convex_prox(f, v, t)[0]
    return _best_piece(f, v, t, *_candidate_pieces(f, v, t))


def convex_prox(
    f: Pieces, v: Array, t: Array | float, entering: Array | None = None
) -> tuple[Array, Array]:
    """Return the prox of a convex function, and its derivative: 1 off the knots, and 0 on them.

    `entering` is `entry_points(f, t)`, if the caller has it.
    """
    if entering is None:
        piece = _convex_piece(f, v, t)
    else:
        piece = (entering < v).view(np.uint8).sum(axis=0, dtype=np.uint8).astype(int) + f.span[0]
    free = v - t * pick(f.finite_slopes, piece)
    z = np.minimum(np.maximum(free, pick(f.starts, piece)), pick(f.ends, piece))
    return z, z == free


def entry_points(f: Pieces, t: Array | float) -> Array | None:
    """Tabulate the v at which each entry's prox enters each piece after the first.

    Return None unless such a table speeds up repeated proxes.
    """
    if f.is_stacked:
        return None
    entered = slice(f.span[0] + 1, f.span[1] + 1)
    count = entered.stop - entered.start
    if not (f.is_convex and isinstance(t, np.ndarray)):
        return None
    if count > _FEW_PIECES or t.size > _CHUNK:
        return None
    return f.edges[entered, None] + f.slopes[entered, None] * t


def _convex_piece(f: Pieces, v: Array, t: Array | float) -> Array:
    """Return the piece that holds the prox: v enters piece k at `edges[k] + t * slopes[k]`."""
    first, last = f.span
    if not (isinstance(t, np.ndarray) or f.is_stacked or last > _MANY_PIECES + 50 * v.size):
        entered = slice(first + 1, last + 1)
        return first + (f.edges[entered] + t * f.slopes[entered]).searchsorted(v)
    piece = np.full(v.size, first)
    for power in reversed(range(int(np.max(last - first, initial=0)).bit_length())):
        trial = np.minimum(piece + (1 << power), last)
        entry = pick(f.edges, trial) + t * pick(f.finite_slopes, trial)
        piece = np.where(entry < v, trial, piece)
    return piece


def _candidate_pieces(f: Pieces, v: Array, t: Array | float) -> tuple[Array, Array]:
    """Return for each entry a range of pieces that holds a global minimiser.

    With the convex envelope in place of f the objective is convex, no larger, and equal wherever
    the envelope touches f. So a minimiser lies between the touching points on either side of the
    envelope's prox. The paper's families touch at every level, which leaves two pieces.
    """
    first, last = f.span
    hull = None if f.is_stacked else f.hull
    if hull is None:
        low = np.full(v.size, first)
        high = np.full(v.size, last)
    else:
        piece = _convex_piece(hull, v, t)
        low = f.touching[piece]
        high = f.touching[piece + 1] - 1
        if not v.size or (high - low).max() < 4:
            return low, high
    if f.is_stacked or f.is_discontinuous:
        return low, high
    # No minimiser is further from v than the steepest slope can push it.
    slopes = f.finite_slopes[first : last + 1]
    leftmost = f.knots.searchsorted(v - t * slopes.max())
    rightmost = f.knots.searchsorted(v - t * slopes.min(), side="right")
    return np.clip(leftmost, low, high), np.clip(rightmost, low, high)


def _best_piece(f: Pieces, v: Array, t: Array | float, low: Array, high: Array) -> Array:
    """Minimise on each piece from `low` to `high` and keep the best."""
    width = int((high - low).max(initial=0)) + 1
    result = np.empty(v.size)
    count = max(1, _CHUNK // width)
    for start in range(0, v.size, count):
        part = slice(start, start + count)
        target = v[part]
        step = _part(t, part)
        piece = np.minimum(low[part] + np.arange(width)[:, None], high[part])
        z, value = _candidates(f.take(part), piece, target, step)
        # Measured from the first candidate, so that a distant v does not swamp the differences.
        cost = (z - z[0]) * ((z + z[0]) / 2 - target) + step * (value - value[0])
        best = np.where(cost == cost.min(axis=0), np.abs(z), np.inf).argmin(axis=0)
        result[part] = z[best, np.arange(target.size)]
    return result


def _candidates(f: Pieces, piece: Array, v: Array, t: Array | float) -> tuple[Array, Array]:
    """Return the minimiser on each piece, in rising order, and the values there."""
    start = pick(f.starts, piece)
    end = pick(f.ends, piece)
    z = np.minimum(np.maximum(v - t * pick(f.finite_slopes, piece), start), end)
    if f.gaps is None:
        return z, f.on_piece(piece, z)
    # A knot may lie below the lines on both sides of it.
    z = np.where(pick(f.gaps, piece), start, z)
    points = np.empty((2 * len(z) + 1, v.size))
    points[0] = start[0]
    points[1::2] = z
    points[2::2] = np.where(np.isinf(end), z, end)
    points[0] = np.where(np.isinf(start[0]), z[0], start[0])
    return points, f.inside(points)


def _part(t: Array | float, part: slice) -> Array | float:
    return t[part] if isinstance(t, np.ndarray) else t
