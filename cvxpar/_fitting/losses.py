"""The estimators' losses, as functions of each sample's score and target."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.special import log_expit, logsumexp, xlogy

from cvxpar._core.base.arrays import Array

_ABSENT = 1e-10  # the share of a class with no samples, whose intercept would be unbounded


class SampleLoss(ABC):
    """A SampleLoss charges each sample by its score and its target y.

    In every method, `share` holds the samples' weights, which sum to 1.
    """

    @abstractmethod
    def mean(self, score: cp.Expression, y: Array, share: Array) -> cp.Expression: ...

    @abstractmethod
    def held_out(self, score: Array, y: Array) -> Array:
        """Return each sample's loss, as cross-validation reports it."""

    def first_slope(self, y: Array, share: Array, intercept: bool) -> Array:
        """Estimate each sample's slope when every coefficient is 0, up to its sign."""
        return y - intercept * (share @ y)

    def curvature(self, y: Array, share: Array) -> float:
        """Estimate the mean second derivative, for a fit that explains little."""
        return 1.0


class SquaredError(SampleLoss):
    def mean(self, score: cp.Expression, y: Array, share: Array) -> cp.Expression:
        return share @ (cp.square(score - y) / 2)

    def held_out(self, score: Array, y: Array) -> Array:
        return (score - y) ** 2


@dataclass(frozen=True)
class HuberError(SampleLoss):
    epsilon: float

    def mean(self, score: cp.Expression, y: Array, share: Array) -> cp.Expression:
        return share @ cp.huber(score - y, self.epsilon) / 2

    def held_out(self, score: Array, y: Array) -> Array:
        inner = np.minimum(np.abs(score - y), self.epsilon)
        return inner * (np.abs(score - y) - inner / 2)

    def first_slope(self, y: Array, share: Array, intercept: bool) -> Array:
        return np.clip(y - intercept * _quantile(y, share, 0.5), -self.epsilon, self.epsilon)

    def curvature(self, y: Array, share: Array) -> float:
        return min(1.0, self.epsilon / _spread(y, share))


@dataclass(frozen=True)
class Pinball(SampleLoss):
    """Charge the quantile loss. With `quantile` 0.5 and `factor` 2, it is the absolute error."""

    quantile: float
    factor: float = 1.0

    def mean(self, score: cp.Expression, y: Array, share: Array) -> cp.Expression:
        error = y - score
        return self.factor * share @ (cp.abs(error) / 2 + (self.quantile - 0.5) * error)

    def held_out(self, score: Array, y: Array) -> Array:
        return self.factor * (y - score) * (self.quantile - (y < score))

    def first_slope(self, y: Array, share: Array, intercept: bool) -> Array:
        slope = self.quantile - (y < intercept * _quantile(y, share, self.quantile))
        return self.factor * (slope - intercept * (share @ slope))

    def curvature(self, y: Array, share: Array) -> float:
        return self.factor * min(self.quantile, 1 - self.quantile) / _spread(y, share)


class PoissonDeviance(SampleLoss):
    """Charge half the Poisson deviance, where the mean is exp(score)."""

    def mean(self, score: cp.Expression, y: Array, share: Array) -> cp.Expression:
        return share @ cp.exp(score) - (share * y) @ score + share @ (xlogy(y, y) - y)

    def held_out(self, score: Array, y: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(score) - y * score + xlogy(y, y) - y

    def first_slope(self, y: Array, share: Array, intercept: bool) -> Array:
        return y - (share @ y if intercept else 1)

    def curvature(self, y: Array, share: Array) -> float:
        return float(share @ y) or 1.0


class LogLoss(SampleLoss):
    """Charge the logistic loss, where each y is 1 or -1."""

    def mean(self, score: cp.Expression, y: Array, share: Array) -> cp.Expression:
        return share @ cp.logistic(cp.multiply(-y, score))

    def held_out(self, score: Array, y: Array) -> Array:
        return -log_expit(y * score)

    def first_slope(self, y: Array, share: Array, intercept: bool) -> Array:
        return super().first_slope(y, share, intercept) / 2


class HingeLoss(SampleLoss):
    """Charge the hinge loss, where each y is 1 or -1."""

    def mean(self, score: cp.Expression, y: Array, share: Array) -> cp.Expression:
        return share @ cp.pos(1 - cp.multiply(y, score))

    def held_out(self, score: Array, y: Array) -> Array:
        return np.maximum(1 - y * score, 0)


class CrossEntropy(SampleLoss):
    """Charge the cross-entropy of a softmax.

    Scores and y have a column for each class, and y is 1 in the sample's own.
    """

    def mean(self, score: cp.Expression, y: Array, share: Array) -> cp.Expression:
        y = y + _ABSENT * (share @ y == 0)
        y /= y.sum(axis=1, keepdims=True)
        normaliser = share @ cp.log_sum_exp(score, axis=1)
        return normaliser - cp.sum(cp.multiply(share[:, None] * y, score))

    def held_out(self, score: Array, y: Array) -> Array:
        return logsumexp(score, axis=1) - np.sum(y * score, axis=1)

    def first_slope(self, y: Array, share: Array, intercept: bool) -> Array:
        return y - (share @ y if intercept else 1 / y.shape[1])


def _quantile(y: Array, share: Array, level: float) -> float:
    return float(np.quantile(y, level, weights=share, method="inverted_cdf"))


def _spread(y: Array, share: Array) -> float:
    """Return a typical distance from the median, which outliers do not move."""
    distance = np.abs(y - _quantile(y, share, 0.5))
    return _quantile(distance, share, 0.5) or float(share @ distance) or 1.0
