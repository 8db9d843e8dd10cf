"""A convex PAR as a compiled skglm penalty."""

import numpy as np
from numba import float64
from skglm.penalties.base import BasePenalty


class ParPenalty(BasePenalty):
    """alpha * par(w). `slopes` has one entry more than `knots`, with infinite ends for walls."""

    def __init__(self, alpha, knots, values, slopes):
        self.alpha = alpha
        self.knots = knots
        self.values = values
        self.slopes = slopes

    def get_spec(self):
        arrays = [(name, float64[:]) for name in ("knots", "values", "slopes")]
        return (("alpha", float64), *arrays)

    def params_to_dict(self):
        return {name: getattr(self, name) for name in ("alpha", "knots", "values", "slopes")}

    def value(self, w):
        return self.alpha * np.interp(w, self.knots, self.values).sum()

    def prox_1d(self, value, stepsize, j):
        t = self.alpha * stepsize
        low, high = 1, self.knots.size - 1
        while low < high:
            middle = (low + high + 1) // 2
            if self.knots[middle - 1] + t * self.slopes[middle] < value:
                low = middle
            else:
                high = middle - 1
        return min(max(value - t * self.slopes[low], self.knots[low - 1]), self.knots[low])

    def subdiff_distance(self, w, grad, ws):
        distance = np.zeros_like(grad)
        for i, j in enumerate(ws):
            low = self.alpha * self.slopes[np.searchsorted(self.knots, w[j])]
            high = self.alpha * self.slopes[np.searchsorted(self.knots, w[j], side="right")]
            distance[i] = max(0.0, low + grad[i], -grad[i] - high)
        return distance

    def is_penalized(self, n_features):
        return np.ones(n_features, dtype=np.bool_)

    def generalized_support(self, w):
        return w != 0  # skglm takes entries outside its working set to be zero
