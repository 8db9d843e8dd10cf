"""Smooth convex functions of rows that must not be negative: powers, logarithms and entropy."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import TINY
from cvxpar._core.model.functions import RowFunction

_FLAT = 1e-30  # the least slope that is given to a curve that only falls


class Curve(RowFunction):
    """Apply phi to each row a >= 0, or to abs(a) if it `is_even`. Every weight is positive."""

    is_even = False

    @property
    def only_falls(self) -> bool:
        return False

    @abstractmethod
    def phi(self, a: Array) -> Array: ...

    @abstractmethod
    def phi_slope(self, a: Array) -> Array: ...

    @abstractmethod
    def phi_curvature(self, a: Array) -> Array: ...

    @abstractmethod
    def touching(self, y: Array) -> Array:
        """Return the a >= 0 that maximises y * a - phi(a)."""

    def value(self, a: Array) -> float:
        a = np.abs(a) if self.is_even else a
        with np.errstate(all="ignore"):
            return float(self.weight @ self.phi(a)) if np.all(a >= 0) else np.inf

    def conjugate(self, w: Array, multiplier: float) -> tuple[Array, Array]:
        weight = multiplier * self.weight
        w = np.minimum(w, -_FLAT * weight) if self.only_falls else w
        y = np.abs(w) if self.is_even else w
        with np.errstate(all="ignore"):
            a = self.touching(y / weight)
            return w, np.r_[y * a, -weight * self.phi(a)]


@dataclass(frozen=True, eq=False)
class Power(Curve):
    """Take phi(a) = a^p, or its negative for 0 < p < 1."""

    p: float
    is_even: bool = False

    @property
    def kind(self) -> object:
        return Power, self.p, self.is_even

    @property
    def only_falls(self) -> bool:
        return self.p < 1

    @property
    def _sign(self) -> float:
        return -1.0 if 0 < self.p < 1 else 1.0

    def phi(self, a: Array) -> Array:
        return self._sign * a**self.p

    def phi_slope(self, a: Array) -> Array:
        return self._sign * self.p * a ** (self.p - 1)

    def phi_curvature(self, a: Array) -> Array:
        return self._sign * self.p * (self.p - 1) * a ** (self.p - 2)

    def touching(self, y: Array) -> Array:
        return np.maximum(y / (self._sign * self.p), 0) ** (1 / (self.p - 1))


class NegativeLog(Curve):
    """Take phi(a) = -log(a)."""

    @property
    def only_falls(self) -> bool:
        return True

    def phi(self, a: Array) -> Array:
        return -np.log(a)

    def phi_slope(self, a: Array) -> Array:
        return -1 / a

    def phi_curvature(self, a: Array) -> Array:
        return 1 / a**2

    def touching(self, y: Array) -> Array:
        return -1 / y


class NegativeEntropy(Curve):
    """Take phi(a) = a log(a)."""

    def phi(self, a: Array) -> Array:
        return xlogy(a, a)

    def phi_slope(self, a: Array) -> Array:
        return np.log(a + TINY) + 1

    def phi_curvature(self, a: Array) -> Array:
        return 1 / a

    def touching(self, y: Array) -> Array:
        return np.exp(y - 1)
