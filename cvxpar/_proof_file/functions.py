"""The checker's functions other than PARs, in floating point and as cones.

Each takes an array `a` with one row for each value. A concave one is minus its convex twin, whose
weight m is given.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import clarabel
import numpy as np
from scipy.special import entr, expit, logsumexp, softmax

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import TINY
from cvxpar._proof_file.cones import ONE, Form, Rows

NewColumns = Callable[[Array], Array]  # makes columns that have these units
_EXPONENTIAL = clarabel.ExponentialConeT()  # y exp(x / y) <= z


class Curved(ABC):
    degree = 0  # the value's unit is this power of the argument's

    @abstractmethod
    def value(self, a: Array) -> Array: ...

    @abstractmethod
    def slopes(self, a: Array) -> tuple[Array, Array]:
        """Return the gradient of the convex twin, and its second derivative along each entry."""

    def limits(self) -> tuple[float, float]:
        """Return the least and greatest slope of the convex twin."""
        return -np.inf, np.inf

    def slopes_near(self, a: Array, m: Array, loss: float) -> tuple[Array, Array]:
        """Return the slopes at a, and how far each can move before it costs `loss` there."""
        slope, curvature = self.slopes(a)
        return m * slope, np.sqrt(2 * loss * m * curvature)

    def leeway(self, a: Array, m: Array, loss: float) -> tuple[Array, Array, Array]:
        """Return the slopes at a, and the least and the greatest that cost under `loss` there."""
        slope, reach = self.slopes_near(a, m, loss)
        return slope, slope - reach, slope + reach

    def fitted(self, w: Array, m: Array) -> Array:
        """Make the slopes of each group meet what ties them together."""
        return w

    def normal(self, w: Array, m: Array) -> Array | None:
        """Return for each group a direction across which its slopes must stay, or 0 for none."""
        return None

    @abstractmethod
    def add_cones(self, rows: Rows, a: Form, t: Form, unit: Array, new: NewColumns) -> None:
        """Hold t on the convex side of the function. Its `unit` has a row for each value."""


def _below_squares(rows: Rows, a: Form, t: Form, unit: Array) -> None:
    size = a.shape[1] + 2
    root = np.sqrt(unit)
    forms = [t * (1 / root) + root, t * (1 / root) - root, a * 2.0]
    rows.in_cones(clarabel.SecondOrderConeT(size), forms)


class SumSquares(Curved):
    degree = 2

    def value(self, a: Array) -> Array:
        return np.sum(a * a, axis=1)

    def slopes(self, a: Array) -> tuple[Array, Array]:
        return 2 * a, np.full(a.shape, 2.0)

    def add_cones(self, rows: Rows, a: Form, t: Form, unit: Array, new: NewColumns) -> None:
        _below_squares(rows, a, t, unit)


class Huber(Curved):
    def __init__(self, threshold: float) -> None:
        self._threshold = threshold

    def value(self, a: Array) -> Array:
        inner = np.minimum(np.abs(a), self._threshold)
        return np.ravel(inner * (2 * np.abs(a) - inner))

    def limits(self) -> tuple[float, float]:
        return -2 * self._threshold, 2 * self._threshold

    def slopes(self, a: Array) -> tuple[Array, Array]:
        return np.clip(2 * a, *self.limits()), np.full(a.shape, 2.0)

    def slopes_near(self, a: Array, m: Array, loss: float) -> tuple[Array, Array]:
        slope, reach = super().slopes_near(a, m, loss)
        return slope, np.minimum(reach, loss / np.maximum(np.abs(a) - self._threshold, TINY))

    def add_cones(self, rows: Rows, a: Form, t: Form, unit: Array, new: NewColumns) -> None:
        inner, outer = (Form.of(new(np.sqrt(unit))) for _ in range(2))
        rows.nonneg(outer - (a - inner))
        rows.nonneg(outer + (a - inner))
        _below_squares(rows, inner, t - outer * (2 * self._threshold), unit)


class Norm(Curved):
    degree = 1
    _INSIDE = 1 - 1e-10  # of the ball's radius, which leaves the slopes room for a correction

    def value(self, a: Array) -> Array:
        return np.linalg.norm(a, axis=1)

    def limits(self) -> tuple[float, float]:
        return -1.0, 1.0

    def slopes(self, a: Array) -> tuple[Array, Array]:
        length = self.value(a)[:, None] + TINY
        return a / length, 1 / length + 0 * a

    def slopes_near(self, a: Array, m: Array, loss: float) -> tuple[Array, Array]:
        slope, reach = super().slopes_near(a, m, loss)
        is_at_tip = m * self.value(a)[:, None] <= loss
        return slope * ~is_at_tip, reach

    def fitted(self, w: Array, m: Array) -> Array:
        return w * np.minimum(self._INSIDE * m / (self.value(w)[:, None] + TINY), 1)

    def normal(self, w: Array, m: Array) -> Array | None:
        return w * (self.value(w)[:, None] >= self._INSIDE**2 * m)

    def add_cones(self, rows: Rows, a: Form, t: Form, unit: Array, new: NewColumns) -> None:
        rows.in_cones(clarabel.SecondOrderConeT(a.shape[1] + 1), [t, a])


class _OnSimplex(Curved):
    """Its slopes are nonnegative, and sum to its weight."""

    def limits(self) -> tuple[float, float]:
        return 0.0, np.inf

    def fitted(self, w: Array, m: Array) -> Array:
        w = np.where(w.any(axis=1, keepdims=True), w, 1)
        return w * (m / w.sum(axis=1, keepdims=True))

    def normal(self, w: Array, m: Array) -> Array | None:
        return np.ones(w.shape)


class Max(_OnSimplex):
    degree = 1

    def value(self, a: Array) -> Array:
        return a.max(axis=1)

    def slopes(self, a: Array) -> tuple[Array, Array]:
        return 1.0 * (a == a.max(axis=1, keepdims=True)), 0 * a

    def slopes_near(self, a: Array, m: Array, loss: float) -> tuple[Array, Array]:
        most = np.minimum(m, loss / (a.max(axis=1, keepdims=True) - a + TINY))
        is_top = most == m
        return is_top * m / is_top.sum(axis=1, keepdims=True), most

    def add_cones(self, rows: Rows, a: Form, t: Form, unit: Array, new: NewColumns) -> None:
        rows.nonneg(t - a)


class LogSumExp(_OnSimplex):
    def value(self, a: Array) -> Array:
        return logsumexp(a, axis=1)

    def slopes(self, a: Array) -> tuple[Array, Array]:
        shares = softmax(a, axis=1)
        return shares, shares

    def slopes_near(self, a: Array, m: Array, loss: float) -> tuple[Array, Array]:
        slope, reach = super().slopes_near(a, m, loss)
        return slope, reach + loss / (1 + self.value(a)[:, None] - a)

    def add_cones(self, rows: Rows, a: Form, t: Form, unit: Array, new: NewColumns) -> None:
        own = a.columns
        shares = new(np.ones(own.shape))
        top = Form.of(np.broadcast_to(t.columns, own.shape).reshape(-1, 1))
        forms = [Form.of(own.reshape(-1, 1)) - top, ONE, Form.of(shares.reshape(-1, 1))]
        rows.in_cones(_EXPONENTIAL, forms)
        rows.sums_at_most_one(shares)


class Logistic(Curved):
    def value(self, a: Array) -> Array:
        return np.logaddexp(0, a).ravel()

    def limits(self) -> tuple[float, float]:
        return 0.0, 1.0

    def slopes(self, a: Array) -> tuple[Array, Array]:
        return expit(a), expit(a) * expit(-a)

    def slopes_near(self, a: Array, m: Array, loss: float) -> tuple[Array, Array]:
        slope, reach = super().slopes_near(a, m, loss)
        return slope, reach + loss / (1 + np.abs(a))

    def add_cones(self, rows: Rows, a: Form, t: Form, unit: Array, new: NewColumns) -> None:
        shares = new(np.ones((len(unit), 2)))
        rows.in_cones(_EXPONENTIAL, [a - t, ONE, Form.of(shares[:, :1])])
        rows.in_cones(_EXPONENTIAL, [t * -1.0, ONE, Form.of(shares[:, 1:])])
        rows.sums_at_most_one(shares)


class Exp(Curved):
    def value(self, a: Array) -> Array:
        return np.exp(a).ravel()

    def limits(self) -> tuple[float, float]:
        return 0.0, np.inf

    def slopes(self, a: Array) -> tuple[Array, Array]:
        return np.exp(a), np.exp(a)

    def slopes_near(self, a: Array, m: Array, loss: float) -> tuple[Array, Array]:
        slope, reach = super().slopes_near(a, m, loss)
        return slope, reach + loss / (1 + np.abs(a))

    def add_cones(self, rows: Rows, a: Form, t: Form, unit: Array, new: NewColumns) -> None:
        rows.in_cones(_EXPONENTIAL, [a, ONE, t])


class Log(Curved):
    def value(self, a: Array) -> Array:
        return np.log(a).ravel()

    def limits(self) -> tuple[float, float]:
        return -np.inf, 0.0

    def slopes(self, a: Array) -> tuple[Array, Array]:
        return -1 / a, 1 / a**2

    def add_cones(self, rows: Rows, a: Form, t: Form, unit: Array, new: NewColumns) -> None:
        rows.in_cones(_EXPONENTIAL, [t, ONE, a])


class Entropy(Curved):
    def value(self, a: Array) -> Array:
        return entr(a.clip(0)).ravel()

    def slopes(self, a: Array) -> tuple[Array, Array]:
        return np.log(a.clip(TINY)) + 1, 1 / a.clip(TINY)

    def add_cones(self, rows: Rows, a: Form, t: Form, unit: Array, new: NewColumns) -> None:
        rows.in_cones(_EXPONENTIAL, [t, a, ONE])


class Power(Curved):
    def __init__(self, p: float) -> None:
        self._p = p

    def value(self, a: Array) -> Array:
        return np.ravel(a.clip(0) ** self._p)

    def limits(self) -> tuple[float, float]:
        return -np.inf, np.inf if self._p > 1 else 0.0

    def slopes(self, a: Array) -> tuple[Array, Array]:
        p = self._p
        factor = -p if 0 < p < 1 else p
        a = a.clip(TINY)
        return factor * a ** (p - 1), factor * (p - 1) * a ** (p - 2)

    def leeway(self, a: Array, m: Array, loss: float) -> tuple[Array, Array, Array]:
        slope, low, high = super().leeway(a, m, loss)
        if self._p < 1:
            return slope, low, high
        # Where the value is under the loss, the wall at 0 takes any negative slope.
        near = (loss / m) ** (1 / self._p)
        low = np.where(a < near, -loss / a.clip(TINY), low)
        return slope, low, np.where(a < near, m * self.slopes(near)[0], high)

    def add_cones(self, rows: Rows, a: Form, t: Form, unit: Array, new: NewColumns) -> None:
        # The cone holds x^alpha y^(1 - alpha) >= abs(z).
        p = self._p
        if p > 1:
            alpha, forms = 1 / p, [t, ONE, a]
            rows.nonneg(a)
        elif p > 0:
            alpha, forms = p, [a, ONE, t]
        else:
            alpha, forms = 1 / (1 - p), [t, a, ONE]
        rows.in_cones(clarabel.PowerConeT(alpha), forms)


_PLAIN: dict[str, Callable[[], Curved]] = {
    "sum_squares": SumSquares,
    "quad_form": SumSquares,  # of its root's rows
    "norm": Norm,
    "max": Max,
    "log_sum_exp": LogSumExp,
    "logistic": Logistic,
    "exp": Exp,
    "log": Log,
    "entr": Entropy,
}


def curved(name: str, details: dict[str, Any]) -> Curved:
    if name == "huber":
        return Huber(details["threshold"])
    return Power(details["p"]) if name == "power" else _PLAIN[name]()
