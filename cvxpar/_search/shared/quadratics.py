"""Small pieces of algebra on quadratics that several searches need."""

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import TINY

_TWO_POINTS = 1e-12  # a column with less bend than this fixes no curvature


def parabola(x: Array, y: Array) -> tuple[Array, Array]:
    """The slope at 0 and the curvature, at least 0, of a parabola fitted to each column."""
    centred = x - x.mean(axis=0)
    spread = np.sum(centred**2, axis=0) + TINY
    bend = centred**2 / 2
    bend = bend - bend.mean(axis=0) - centred * np.sum(bend * centred, axis=0) / spread
    norm = np.sum(bend**2, axis=0)
    curvature = np.where(
        norm > _TWO_POINTS * spread**2, np.sum(bend * y, axis=0) / (norm + TINY), 0
    )
    # Rounded, so that entries with the same PAR get the same matrix whatever their start.
    curvature = np.maximum(curvature, 0)
    mantissa, exponent = np.frexp(curvature)
    curvature = np.ldexp(np.round(mantissa, 10), exponent)
    return np.sum((y - curvature * x**2 / 2) * centred, axis=0) / spread, curvature
