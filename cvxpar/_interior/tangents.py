"""Exponential and logistic rows, each replaced by its quadratic at a point that trails the row.

A Newton step on an exponential can overshoot by any amount. So the point moves by the logarithm
of the step, as the voltage across a diode does in a circuit simulator. The rest of the step
becomes a residual, which later steps remove.
"""

import numpy as np

from cvxpar._base.arrays import Array
from cvxpar._model.functions import Exponential
from cvxpar._model.losses import RowLoss

_FIRST_REACH = 3.0  # further from 0, a first quadratic is too flat or too steep to be of use
_FLATTEST = 1e-14  # the least curvature, so that a step exists where the loss is straight
_NEGLIGIBLE = 1e-3  # of the mean curvature: a row this flat may move far and change nothing


class Tangents:
    def __init__(self, at: Array, function: Exponential | RowLoss, a: Array) -> None:
        self.at, self.function = at, function
        self._touch(np.clip(a, -_FIRST_REACH, _FIRST_REACH))

    def _touch(self, point: Array) -> None:
        f = self.function
        self.point, self.slope = point, f.weight * f.phi_slope(point)
        self.curvature = f.weight * np.maximum(f.phi_curvature(point), _FLATTEST)

    def shift(self, w: Array) -> Array:
        """The rows' move if their duals stay as they are."""
        return (w[self.at] - self.slope) / self.curvature

    def distance(self, da: Array) -> float:
        """The longest move of a row that is curved."""
        curved = self.curvature > _NEGLIGIBLE * self.curvature.mean()
        return float(np.max(np.abs(da[self.at]) * curved))

    def advance(self, da: Array) -> None:
        move = da[self.at]
        self._touch(self.point + np.copysign(np.log1p(np.abs(move)), move))
