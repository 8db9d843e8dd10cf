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
from cvxpar._core.function.pieces import Pieces, integrated, secant_slopes


def grid(step: float, limit: float) -> Array:
    """Return the multiples of `step` within ``[-limit, limit]``, to use as levels.

    Parameters
    ----------
    step : float
        The distance between neighbours.
    limit : float
        The largest size. A multiple that passes it only by rounding, as ``3 * 0.1`` passes 0.3, is
        kept.

    Returns
    -------
    numpy.ndarray
        The multiples in increasing order, each computed as ``k * step``.

    Raises
    ------
    ValueError
        If `step` is not positive, `limit` is negative, or there would be over 20 million values.

    Examples
    --------
    >>> import cvxpar
    >>> cvxpar.grid(0.5, 1)
    array([-1. , -0.5,  0. ,  0.5,  1. ])
    """
    step = inputs.as_positive(step, "step")
    count = np.floor(inputs.as_positive(limit, "limit", or_zero=True) / step * (1 + 4 * EPS))
    inputs.check_limit(2 * count + 1, "The grid of this step and limit", "levels")
    return np.arange(-int(count), int(count) + 1) * step


def symmetric(levels: ArrayLike, slopes: ArrayLike) -> PAR:
    r"""Return an even PAR from its right half. This is the paper's general definition.

    With levels :math:`0 = q_0 < \dots < q_m` and slopes :math:`a_k`, it is 0 at 0, and

    .. math:: \Psi(x) = \Psi(q_k) + a_k (|x| - q_k), \qquad q_k \le |x| \le q_{k+1}.

    Parameters
    ----------
    levels : array_like
        0 and the positive levels. They are mirrored.
    slopes : array_like
        The slope to the right of each level. The last may be ``inf``, which forbids larger sizes.

    Returns
    -------
    PAR
        It is convex if the slopes are nonnegative and increasing.

    Raises
    ------
    ValueError
        If `levels` lacks 0 or holds a negative value, or `slopes` does not match it.

    Examples
    --------
    >>> import cvxpar
    >>> par = cvxpar.symmetric([0, 1], [1, 3])
    >>> par.levels
    array([-1.,  0.,  1.])
    >>> par.value([0.5, -2])
    array([0.5, 4. ])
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
    """Return a convex PAR that keeps entries between the outer levels.

    Between neighbouring levels :math:`q_k < q_{k+1}` it is a line of slope :math:`a_k`. By default

    .. math:: a_k = (q_k + q_{k+1}) / 2,

    so that it meets :math:`x^2 / 2` at every level, up to a constant. Its least value is 0, and
    beyond the outer levels it is infinite.

    Parameters
    ----------
    levels : array_like
        The values that entries should take, in any order.
    slopes : array_like, optional
        One slope for each interval between levels, increasing from left to right.

    Returns
    -------
    PAR
        A DCP atom, which plain ``problem.solve()`` takes too.

    Raises
    ------
    ValueError
        If `levels` is empty, repeats a value, or holds one that is not finite, or if the slopes
        fall.

    Examples
    --------
    >>> import cvxpar
    >>> cvxpar.convex([-1, 0, 1, 2]).value([0, 1, 1.5, 3])
    array([0.  , 0.5 , 1.25,  inf])
    """
    knots = inputs.as_levels(levels)
    slopes = _middles(knots) if slopes is None else slopes
    inner = inputs.as_matching(slopes, knots.size - 1, "slopes", "one for each gap between levels")
    if np.any(np.diff(inner) < 0):
        raise ValueError(
            "slopes must be increasing for a convex PAR; use PAR or symmetric for falling slopes."
        )
    pieces = integrated(knots, np.r_[-np.inf, inner, np.inf], zero_at=int(np.sum(inner < 0)))
    return from_pieces(pieces, knots)


def quasiconvex(levels: ArrayLike) -> PAR:
    r"""Return the paper's staircase, which shrinks large entries less than a convex PAR does.

    Going away from 0, it rises with slope 1 on the first half of each gap, and is flat on the
    second. For levels :math:`kq`, and :math:`kq \le |x| \le (k + 1) q`,

    .. math:: \Psi(x) = kq / 2 + \min(|x| - kq, \; q / 2).

    Past the outer levels the slope is 1. A gap that has 0 inside it is flat throughout.

    Parameters
    ----------
    levels : array_like
        The values that entries should take, in any order.

    Returns
    -------
    PAR
        It is not convex, so solve with `solve` or `quantize`.

    Raises
    ------
    ValueError
        If `levels` is empty, repeats a value, or holds one that is not finite.

    Examples
    --------
    >>> import cvxpar
    >>> cvxpar.quasiconvex([-1, 0, 1, 2]).value([0.25, 0.75, 1, 2])
    array([0.25, 0.5 , 0.5 , 1.  ])
    """
    chosen = inputs.as_levels(levels)
    knots, rise = _stairs(chosen, np.sign(_middles(chosen)) / 2)
    rise[(knots[:-1] < 0) & (knots[1:] > 0)] = 0.0
    pieces = integrated(knots, np.r_[-1.0, rise, 1.0], zero_at=int(np.abs(knots).argmin()))
    return from_pieces(pieces, chosen)


def nonconvex(levels: ArrayLike) -> PAR:
    r"""Return the distance to the nearest level, which does not shrink entries at all.

    .. math:: \Psi(x) = \min_k |x - q_k|

    It is 0 on every level. So under `quantize` it adds no cost, and leaves the pure discrete
    problem.

    Parameters
    ----------
    levels : array_like
        The values that entries should take, in any order.

    Returns
    -------
    PAR
        It is not convex, so solve with `solve` or `quantize`.

    Raises
    ------
    ValueError
        If `levels` is empty, repeats a value, or holds one that is not finite.

    Examples
    --------
    >>> import cvxpar
    >>> cvxpar.nonconvex([0, 1, 4]).value([0.25, 3, 4, 6])
    array([0.25, 1.  , 0.  , 2.  ])
    """
    chosen = inputs.as_levels(levels)
    knots = _interleave(chosen, _middles(chosen))
    values = _interleave(np.zeros(chosen.size), np.diff(chosen) / 2)
    return from_pieces(Pieces(knots, values, np.tile([-1.0, 1.0], chosen.size)), chosen)


def interpolate(f: Callable[[Any], Any], levels: ArrayLike, staircase: bool = False) -> PAR:
    r"""Return a PAR that meets a function at the levels.

    .. math:: \Psi(q_k) = f(q_k)

    It joins these points with straight lines, and the outer lines go on for ever.

    Parameters
    ----------
    f : callable
        A function of one number.
    levels : array_like
        The values that entries should take, in any order.
    staircase : bool
        Straight lines under a concave `f` push entries away from the nonzero levels. With this
        option, going away from 0, each gap makes its whole rise on its first half and is flat on
        its second, so that every level attracts. The outer rises then go on.

    Returns
    -------
    PAR
        It is convex if `f` is, unless it is a staircase.

    Raises
    ------
    ValueError
        If there are fewer than two levels, or `f` is not finite at one.
    TypeError
        If `f` is not a function.

    Examples
    --------
    >>> import cvxpar
    >>> cvxpar.interpolate(lambda x: x**2, [0, 1, 2]).value([1, 1.5, 3])
    array([1. , 2.5, 7. ])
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
    r"""Return the convex PAR that stands in for a ridge penalty.

    .. math:: \Psi(q_k) = q_k^2 / 2

    Parameters
    ----------
    levels : array_like
        The values that entries should take, in any order.

    Returns
    -------
    PAR
        It allows every value. Past an outer level it goes on as if there were one more gap,
        so that level attracts too.

    Raises
    ------
    ValueError
        If `levels` is empty, repeats a value, or holds one that is not finite.

    Examples
    --------
    >>> import cvxpar
    >>> cvxpar.ridge([-1, 0, 1, 2]).value([1, 1.5, 2, 3])
    array([0.5 , 1.25, 2.  , 4.5 ])
    """
    return _stand_in(lambda x: x**2 / 2, levels, staircase=False)


def lasso(levels: ArrayLike, rise: float = 0.05) -> PAR:
    r"""Return the convex PAR that stands in for the l1 norm.

    With :math:`R` the size of the largest level,

    .. math:: \Psi(q_k) = |q_k| + \text{rise} \cdot q_k^2 / (2 R).

    Parameters
    ----------
    levels : array_like
        The values that entries should take, in any order.
    rise : float
        How much the slope grows from 0 to the largest level. The growth puts kinks at the nonzero
        levels, and ``rise=0`` gives ``abs(x)`` itself.

    Returns
    -------
    PAR
        It allows every value. Past an outer level it goes on as if there were one more gap,
        so that level attracts too.

    Raises
    ------
    ValueError
        If `levels` is empty, repeats a value, or holds one that is not finite, or `rise` is
        negative.

    Examples
    --------
    >>> import cvxpar
    >>> cvxpar.lasso([-2, -1, 0, 1, 2], rise=1).value([1, 2])
    array([1.25, 3.  ])
    """
    rise = inputs.as_positive(rise, "rise", or_zero=True)
    radius = np.abs(inputs.as_levels(levels)).max() or 1.0
    return _stand_in(lambda x: x + rise * x**2 / (2 * radius), levels, staircase=False)


def bridge(levels: ArrayLike, p: float = 0.5, staircase: bool = True) -> PAR:
    r"""Return the PAR that stands in for the bridge penalty.

    .. math:: \Psi(q_k) = |q_k|^p

    Parameters
    ----------
    levels : array_like
        The values that entries should take, in any order.
    p : float
        The power, above 0 and at most 1.
    staircase : bool
        Whether to rise and then stay flat in each gap, as in `interpolate`.

    Returns
    -------
    PAR
        It allows every value. Past an outer level it goes on as if there were one more gap,
        so that level attracts too.

    Raises
    ------
    ValueError
        If `levels` is empty, repeats a value, or holds one that is not finite, or `p` is out of
        range.

    Examples
    --------
    >>> import cvxpar
    >>> cvxpar.bridge([-1, 0, 1, 4]).value([1, 3, 4])
    array([1., 2., 2.])
    """
    p = inputs.as_positive(p, "p")
    if p > 1:
        raise ValueError(f"p must be at most 1; got {p}. For a higher power, use interpolate.")
    return _stand_in(lambda x: x**p, levels, staircase)


def scad(levels: ArrayLike, threshold: float = 1.0, a: float = 3.7, staircase: bool = True) -> PAR:
    r"""Return the PAR that stands in for the SCAD penalty, scaled to have slope 1 at 0.

    At the levels it meets the even function with :math:`f(0) = 0` and, for :math:`x > 0` and
    the threshold :math:`t`,

    .. math:: f'(x) = \min\left(1, \; \frac{\max(at - x, 0)}{(a - 1) t}\right).

    Parameters
    ----------
    levels : array_like
        The values that entries should take, in any order.
    threshold : float
        The size up to which the slope is 1.
    a : float
        The slope reaches 0 at ``a * threshold``. It must exceed 1.
    staircase : bool
        Whether to rise and then stay flat in each gap, as in `interpolate`.

    Returns
    -------
    PAR
        It allows every value. Past an outer level it goes on as if there were one more gap,
        so that level attracts too.

    Raises
    ------
    ValueError
        If `levels` is empty, repeats a value, or holds one that is not finite, or a number is out
        of range.

    Examples
    --------
    >>> import cvxpar
    >>> cvxpar.scad(range(-4, 5), a=3).value([1, 2, 3, 4])
    array([1.  , 1.75, 2.  , 2.  ])
    """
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
    r"""Return the PAR that stands in for the minimax concave penalty, scaled to have slope 1 at 0.

    At the levels it meets the even function with :math:`f(0) = 0` and, for :math:`x > 0` and
    the threshold :math:`t`,

    .. math:: f'(x) = \max\left(1 - \frac{x}{\gamma t}, \; 0\right).

    Parameters
    ----------
    levels : array_like
        The values that entries should take, in any order.
    threshold, gamma : float
        Positive numbers. The slope reaches 0 at their product.
    staircase : bool
        Whether to rise and then stay flat in each gap, as in `interpolate`.

    Returns
    -------
    PAR
        It allows every value. Past an outer level it goes on as if there were one more gap,
        so that level attracts too.

    Raises
    ------
    ValueError
        If `levels` is empty, repeats a value, or holds one that is not finite, or a number is not
        positive.

    Examples
    --------
    >>> import cvxpar
    >>> cvxpar.mcp(range(-3, 4), gamma=2).value([1, 2, 3])
    array([0.75, 1.  , 1.  ])
    """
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
