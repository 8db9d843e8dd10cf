"""The prox of each function of rows: argmin f(z) + sum((z - a)^2 / step) / 2."""

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import TINY
from cvxpar._core.function.prox import prox
from cvxpar._core.model.functions import (
    Exponential,
    Grouped,
    LogSumExps,
    Maxima,
    Norms,
    Piecewise,
    RowFunction,
)
from cvxpar._core.model.losses import ClippedSquare, RowLoss

_NEWTON_STEPS = 2  # from the last answer; ADMM's fixed points are the same with any number


def row_prox(f: RowFunction | RowLoss, a: Array, step: Array, near: Array) -> Array:
    """Return the prox of f at a, or an improvement on `near` where there is no closed form.

    The rows of a group must share one step.
    """
    if isinstance(f, Piecewise):
        return prox(f.pieces, a, step * f.weight)
    size = step * (f.weight[f.group] if isinstance(f, Grouped) else f.weight)
    if isinstance(f, ClippedSquare):
        return a - size * f.phi_slope(a / (1 + 2 * size))
    if isinstance(f, Norms):
        return a * np.maximum(1 - size / (f.each(a)[f.group] + TINY), 0)
    if isinstance(f, Maxima):
        return np.minimum(a, _water_level(f, a, f.maxima(size))[f.group])
    z = np.minimum(near, a) if isinstance(f, Exponential) else near
    for _ in range(_NEWTON_STEPS):
        if isinstance(f, LogSumExps):  # the diagonal bounds its curvature
            slope = curvature = np.exp(z - f.each(z)[f.group])
        else:
            assert isinstance(f, Exponential | RowLoss)
            slope = f.phi_slope(z)
            curvature = f.phi_curvature(z)
        move = (a - z - size * slope) / (1 + size * curvature)
        z = z + np.copysign(np.log1p(np.abs(move)), move)  # a whole step can overshoot
    return z


def _water_level(f: Maxima, a: Array, volume: Array) -> Array:
    """Return each group's level above which its rows hold `volume`, by Michelot's method."""
    above = np.ones(a.size, dtype=bool)
    while True:
        level = np.minimum((f.sums(a * above) - volume) / f.sums(above), f.maxima(a))
        still = above & (a >= level[f.group])
        if np.array_equal(still, above):
            return level
        above = still
