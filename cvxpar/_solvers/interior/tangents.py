"""Exponential and logistic rows, each replaced by its quadratic at a point that trails the row.

A Newton step can overshoot up an exponential by any amount, and creeps down one. So the point goes
to where the slope is what the step predicts, as the voltage across a diode does in a circuit
simulator. The difference becomes a residual, which later steps remove.
"""

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import TINY
from cvxpar._core.model.functions import Exponential
from cvxpar._core.model.losses import RowLoss

_FIRST_RADIUS = 3.0  # further from 0, a first quadratic is too flat or too steep to be of use
_PROBE = 0.01
_LEAST_SHARE = 0.05  # of its slope, that a row keeps in one step
_FLATTEST = 1e-14  # the least curvature, so that a step exists where the loss is straight


class Tangents:
    def __init__(self, at: Array, function: Exponential | RowLoss, a: Array) -> None:
        self.at = at
        self.function = function
        self._touch(np.clip(a, -_FIRST_RADIUS, _FIRST_RADIUS))

    def _touch(self, point: Array) -> None:
        f = self.function
        self.point = point
        self.slope = f.weight * f.phi_slope(point)
        self.curvature = f.weight * np.maximum(f.phi_curvature(point), _FLATTEST)

    def shift(self, w: Array) -> Array:
        """Return the rows' move if their duals stay as they are."""
        return (w[self.at] - self.slope) / self.curvature

    def decrement(self, da: Array) -> float:
        """Estimate what the move gains from the rows' curvature: their Newton decrement."""
        return float(self.curvature @ np.minimum(da[self.at] ** 2, 1))

    def advance(self, da: Array) -> None:
        f = self.function
        move = da[self.at]
        ahead, behind = (f.phi_curvature(self.point + side * _PROBE) + TINY for side in (1, -1))
        growth = np.log(ahead / behind) / (2 * _PROBE)  # of the curvature: 1 for an exponential
        curved = np.abs(growth) > _PROBE
        change = np.log(np.maximum(1 + growth * move, _LEAST_SHARE))
        limit = np.maximum(np.log1p(np.abs(move)), _FIRST_RADIUS)
        move = np.divide(change, growth, out=move.copy(), where=curved)
        self._touch(self.point + np.clip(move, -limit, limit))
