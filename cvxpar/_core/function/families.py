"""The named families of PARs, from Ma and Xiao's "Quantization through Piecewise-Affine
Regularization"."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxpar._core.base import inputs
from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import EPS
from cvxpar._core.function.par import PAR, from_pieces
from cvxpar._core.function.pieces import Pieces, secant_slopes


def grid(step: float, limit: float) -> Array:
    """Return the multiples of `step` within ``[-limit, limit]``, each computed as ``k * step``.

    A multiple that passes `limit` only by rounding, as ``3 * 0.1`` passes 0.3, is kept.
    """
    step = inputs.as_positive(step, "step")
    count = np.floor(inputs.as_positive(limit, "limit", or_zero=True) / step * (1 + 4 * EPS))
    inputs.check_limit(2 * count + 1, "The grid of this step and limit", "levels")
    return np.arange(-int(count), int(count) + 1) * step


def symmetric(levels: ArrayLike, slopes: ArrayLike) -> PAR:
    """Return the even PAR that is 0 at 0 and has slope ``slopes[k]`` right of ``levels[k]``.

    `levels` holds 0 and the positive levels; they are mirrored. The slope right of the largest
    level may be infinite, which makes walls.
    """
    half = inputs.as_levels(levels)
    if half[0] != 0:
        raise ValueError("levels must start at 0 and hold no negatives: symmetric mirrors them.")
    inputs.check_limit(2 * half.size - 1, "levels, once mirrored,")
    rule = "one to the right of each level"
    right = inputs.as_matching(slopes, half.size, "slopes", rule, finite=False)
    right = right[np.argsort(inputs.as_vector(levels, "levels"))]
    if np.isinf(right[:-1]).any() or right[-1] == -np.inf:
        raise ValueError("slopes must be finite, except that the last may be inf.")
    values = np.r_[0.0, np.cumsum(right[:-1] * np.diff(half))]
    knots = np.r_[-half[:0:-1], half]
    pieces = Pieces(knots, np.r_[values[:0:-1], values], np.r_[-right[::-1], right] + 0.0)
    return from_pieces(pieces, knots)


def convex(levels: ArrayLike, slopes: ArrayLike | None = None) -> PAR:
    """Return a convex PAR with walls at the outer levels and minimum value 0.

    `slopes` has one increasing slope for each gap, from left to right. The default is the gap's
    midpoint, which interpolates ``x**2 / 2`` up to a constant.
    """
    knots = inputs.as_levels(levels)
    slopes = _middles(knots) if slopes is None else slopes
    inner = inputs.as_matching(slopes, knots.size - 1, "slopes", "one for each gap between levels")
    if np.any(np.diff(inner) < 0):
        raise ValueError(
            "slopes must be increasing for a convex PAR; use PAR or symmetric for falling slopes."
        )
    pieces = _integrate(knots, np.r_[-np.inf, inner, np.inf], zero_at=int(np.sum(inner < 0)))
    return from_pieces(pieces, knots)


def quasiconvex(levels: ArrayLike) -> PAR:
    """Return the staircase: going away from 0, slope 1 on the first half of each gap, then flat.

    The slope is 1 again past the outer levels. A gap with 0 inside it is flat throughout.
    """
    chosen = inputs.as_levels(levels)
    knots, rise = _stairs(chosen, np.sign(_middles(chosen)) / 2)
    rise[(knots[:-1] < 0) & (knots[1:] > 0)] = 0.0
    pieces = _integrate(knots, np.r_[-1.0, rise, 1.0], zero_at=int(np.abs(knots).argmin()))
    return from_pieces(pieces, chosen)


def nonconvex(levels: ArrayLike) -> PAR:
    """Return the PAR that is the distance to the nearest level."""
    chosen = inputs.as_levels(levels)
    knots = _interleave(chosen, _middles(chosen))
    values = _interleave(np.zeros(chosen.size), np.diff(chosen) / 2)
    return from_pieces(Pieces(knots, values, np.tile([-1.0, 1.0], chosen.size)), chosen)


def interpolate(f: Callable[[Any], Any], levels: ArrayLike, staircase: bool = False) -> PAR:
    """Return the PAR that meets `f` at the levels and continues its end slopes.

    Joining the points of a concave `f` repels entries from the nonzero levels. With `staircase`,
    going away from 0, each gap makes its whole rise on its first half and is flat on its second,
    so every level attracts. The end slopes are then those of the outer rises.
    """
    chosen = inputs.as_levels(levels)
    if chosen.size < 2:
        raise ValueError("levels must hold at least two values to interpolate between.")
    if not callable(f):
        raise TypeError("f must be a function; to give values directly, use PAR(levels, values).")
    heights = [f(level) for level in chosen]
    values = inputs.as_matching(heights, chosen.size, "f(levels)", "one number for each level")
    ends = (np.diff(values) / np.diff(chosen))[[0, -1]]
    if staircase:
        ends *= np.where(_holds_zero(chosen), 1, 2)[[0, -1]]
    return _join(chosen, values, ends, staircase)


def ridge(levels: ArrayLike) -> PAR:
    """Return the convex interpolant of ``x**2 / 2``, without walls."""
    return _stand_in(lambda x: x**2 / 2, levels, staircase=False)


def lasso(levels: ArrayLike, rise: float = 0.05) -> PAR:
    """Return a convex stand-in for ``abs(x)``, whose slope grows from 1 to about ``1 + rise``.

    The growth is what puts kinks at the nonzero levels; ``rise=0`` gives ``abs(x)`` itself.
    """
    rise = inputs.as_positive(rise, "rise", or_zero=True)
    radius = np.abs(inputs.as_levels(levels)).max() or 1.0
    return _stand_in(lambda x: x + rise * x**2 / (2 * radius), levels, staircase=False)


def bridge(levels: ArrayLike, p: float = 0.5, staircase: bool = True) -> PAR:
    """Return a stand-in for ``abs(x)**p`` with ``0 < p <= 1``.

    See `interpolate` for `staircase`.
    """
    p = inputs.as_positive(p, "p")
    if p > 1:
        raise ValueError(f"p must be at most 1; got {p}. For a higher power, use interpolate.")
    return _stand_in(lambda x: x**p, levels, staircase)


def scad(levels: ArrayLike, threshold: float = 1.0, a: float = 3.7, staircase: bool = True) -> PAR:
    """Return a stand-in for SCAD: slope 1 up to `threshold`, falling to 0 at ``a * threshold``."""
    threshold = inputs.as_positive(threshold, "threshold")
    a = inputs.as_positive(a, "a")
    if a <= 1:
        raise ValueError(f"a must exceed 1; got {a}.")
    width = (a - 1) * threshold

    def f(x: Array) -> Array:
        return np.minimum(x, threshold) + _fading(np.maximum(x - threshold, 0), width)

    return _stand_in(f, levels, staircase)


def mcp(
    levels: ArrayLike, threshold: float = 1.0, gamma: float = 3.0, staircase: bool = True
) -> PAR:
    """Return a stand-in for MCP: slope 1 at 0, falling to 0 at ``gamma * threshold``."""
    width = inputs.as_positive(threshold, "threshold") * inputs.as_positive(gamma, "gamma")
    return _stand_in(lambda x: _fading(x, width), levels, staircase)


def _fading(x: Array, width: float) -> Array:
    """Integrate, from 0 to x, a slope that falls from 1 to 0 over `width`."""
    x = np.minimum(x, width)
    return x - x**2 / (2 * width)


def _stand_in(f: Callable[[Array], Array], levels: ArrayLike, staircase: bool) -> PAR:
    """Interpolate ``f(abs(x))`` as if the levels went on, so the outer ones attract too."""
    chosen = inputs.as_levels(levels)
    gaps = np.diff(chosen)[[0, -1]] if chosen.size > 1 else np.ones(2)
    outer = chosen[[0, -1]]
    rises = np.abs(f(np.abs(outer + gaps * [-1, 1])) - f(np.abs(outer)))
    ends = rises / gaps * [-1, 1] * (2 if staircase else 1)
    return _join(chosen, f(np.abs(chosen)), ends, staircase)


def _join(levels: Array, values: Array, ends: Array, staircase: bool) -> PAR:
    slopes = secant_slopes(levels, values, *ends)
    if not staircase:
        return from_pieces(Pieces(levels, values, slopes), levels)
    knots, inner = _stairs(levels, slopes[1:-1])
    # A midpoint is as high as the end of its gap that is further from 0.
    level = np.where(knots > 0, levels.searchsorted(knots), levels.searchsorted(knots, "right") - 1)
    return from_pieces(Pieces(knots, values[level], np.r_[ends[0], inner, ends[1]] + 0.0), levels)


def _stairs(levels: Array, secants: Array) -> tuple[Array, Array]:
    """Return the knots and inner slopes that split each gap into a rise and a flat.

    A gap with 0 inside it stays whole.
    """
    whole = _holds_zero(levels)
    positive = levels[:-1] >= 0
    first = np.where(whole, secants, np.where(positive, 2 * secants, 0.0))
    second = np.where(positive, 0.0, 2 * secants)
    keep = _interleave(np.ones(levels.size), ~whole).astype(bool)
    slopes = np.column_stack([first, second]).ravel()
    return _interleave(levels, _middles(levels))[keep], slopes[keep[:-1]] + 0.0


def _holds_zero(levels: Array) -> Array:
    return (levels[:-1] < 0) & (levels[1:] > 0)


def _middles(levels: Array) -> Array:
    return levels[:-1] / 2 + levels[1:] / 2


def _interleave(outer: Array, inner: Array) -> Array:
    woven = np.empty(outer.size + inner.size)
    woven[::2] = outer
    woven[1::2] = inner
    return woven


def _integrate(knots: Array, slopes: Array, zero_at: int) -> Pieces:
    """Return the function with these slopes that is 0 at the knot `zero_at`.

    The rises are summed outwards from that knot, so that small values keep their digits.
    """
    rises = slopes[1:-1] * np.diff(knots)
    left = -np.cumsum(rises[:zero_at][::-1])[::-1]
    return Pieces(knots, np.r_[left, 0.0, np.cumsum(rises[zero_at:])] + 0.0, slopes + 0.0)
