"""Losses of one number each, applied to the rows of A v."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy.special import entr, expit

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import FAINT

_UNREACHED = 1e-13  # a mean logistic loss this small counts as its infimum, 0


@dataclass(frozen=True, eq=False)
class RowLoss(ABC):
    """A RowLoss maps t to weight * phi(scale * t + offset), entry by entry.

    A subclass supplies a smooth phi.
    """

    weight: Array
    scale: Array
    offset: Array

    needs_tangents = True  # in branch and bound, whose solvers take no exponential cone

    @abstractmethod
    def phi(self, a: Array) -> Array: ...

    @abstractmethod
    def phi_slope(self, a: Array) -> Array: ...

    @abstractmethod
    def phi_curvature(self, a: Array) -> Array: ...

    @abstractmethod
    def phi_conjugate(self, y: Array) -> Array:
        """Return the conjugate of phi, for y within `phi_slopes`."""

    @property
    @abstractmethod
    def phi_slopes(self) -> tuple[Array | float, Array | float]:
        """Return the least and the greatest slope of phi, which bound its conjugate's domain."""

    @abstractmethod
    def expression(self, a: cp.Expression, unit: float) -> cp.Expression:
        """Express the whole loss divided by `unit` in CVXPY, given a = scale * t + offset."""

    @property
    def phi_size(self) -> Array:
        """Return how large scale * t must be to matter."""
        return np.abs(self.offset) + 1

    @cached_property
    def peak_curvature(self) -> Array:
        return self.weight * self.scale**2 * self.phi_curvature(np.zeros(self.weight.size))

    def value(self, t: Array) -> float:
        return float(self.weight @ self.phi(self.scale * t + self.offset))

    def slope(self, t: Array) -> Array:
        return self.weight * self.scale * self.phi_slope(self.scale * t + self.offset)

    def slope_change(self, t: Array, step: Array) -> Array:
        return self.slope(t + step) - self.slope(t)

    def curvature(self, t: Array) -> Array:
        return self.weight * self.scale**2 * self.phi_curvature(self.scale * t + self.offset)

    def long_curvature(self, t: Array) -> Array:
        """Return a curvature that suits steps as long as the gap between levels."""
        return self.curvature(t)

    def conjugate(self, u: Array) -> tuple[Array, Array]:
        """Return u moved into the conjugate's domain, and the terms of the conjugate there."""
        factor = self.weight * self.scale
        y = np.divide(u, factor, out=np.zeros(u.size), where=factor != 0)
        y = np.clip(y, *self.phi_slopes)
        terms = self.phi_conjugate(y), -y * self.offset
        if not factor.all():  # a row with no scale is a constant, whose conjugate is minus itself
            terms = np.where(factor != 0, terms[0], -self.phi(self.offset)), terms[1]
        return y * factor, (self.weight * terms).ravel()

    def rounding(self, t: Array, size: Array, relative: float) -> float:
        """Estimate the rounding error in the value.

        Each t is a sum of terms of this `size`, and errs by the share `relative` of that.
        """
        a = self.scale * t + self.offset
        error = relative * (np.abs(self.scale) * size + np.abs(self.offset))
        # At an exact fit only the second-order term is left, and a linear solve costs a digit.
        second = self.phi_curvature(a) * (10 * error) ** 2 / 2
        return float(self.weight @ (np.abs(self.phi_slope(a)) * error + second))

    def minorant(self, a: cp.Expression, unit: float, touching: list[Array]) -> cp.Expression:
        """Express a maximum of tangents that lies below `expression`.

        Some tangents are fixed, and there is one more at each t in `touching`.
        """
        fixed = np.add.outer([-40, -6, -3, -1.5, -0.5, 0.5, 1.5, 3, 6, 40], 0 * self.offset)
        points = [*fixed, *(self.scale * t + self.offset for t in touching)]
        size = self.weight / unit
        lines = []
        for point in points:
            slope = self.phi_slope(point)
            slope = np.where(np.abs(size * slope) > 2 * FAINT, slope, 0)  # a level line is safe too
            lines.append(cp.multiply(size * slope, a) - size * self.phi_conjugate(slope))
        return cp.sum(cp.maximum(*lines))

    def part(self, rows: slice) -> RowLoss:
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)})


class ClippedSquare(RowLoss):
    """Take phi(a) = a^2, continued as a line wherever its slope would leave `phi_slopes`."""

    needs_tangents = False

    def phi(self, a: Array) -> Array:
        inner = self.phi_slope(a) / 2
        return inner * (2 * a - inner)

    def phi_slope(self, a: Array) -> Array:
        return np.clip(2 * a, *self.phi_slopes)

    def phi_curvature(self, a: Array) -> Array:
        return 2.0 * (self.phi_slope(a) == 2 * a)

    def phi_conjugate(self, y: Array) -> Array:
        return y * y / 4


class Squares(ClippedSquare):
    """Take phi(a) = a^2."""

    def phi(self, a: Array) -> Array:
        return a * a

    def phi_slope(self, a: Array) -> Array:
        return 2 * a

    def phi_curvature(self, a: Array) -> Array:
        return np.full(a.size, 2.0)

    @property
    def phi_slopes(self) -> tuple[float, float]:
        return -np.inf, np.inf

    @property
    def phi_size(self) -> Array:
        return np.abs(self.offset)

    def slope_change(self, t: Array, step: Array) -> Array:
        return self.peak_curvature * step  # keeps digits that t + step would lose

    def expression(self, a: cp.Expression, unit: float) -> cp.Expression:
        return cp.sum_squares(cp.multiply(np.sqrt(self.weight / unit), a))


@dataclass(frozen=True, eq=False)
class Factored(Squares):
    """Hold a quadratic form as the squares of its factor, which has a relative `error`."""

    error: Array

    def rounding(self, t: Array, size: Array, relative: float) -> float:
        # Terms of a quadratic form cancel after they are squared, not before.
        whole = np.abs(self.scale) * size + np.abs(self.offset)
        return float(self.weight @ ((relative + self.error) * whole**2))


class Shifted(Factored):
    """Hold a singular form whose diagonal was raised in its last digit. Its entries are bounded."""


class Huber(ClippedSquare):
    """Take phi(a) = a^2 within [-1, 1], and 2 |a| - 1 outside."""

    def long_curvature(self, t: Array) -> Array:
        return self.peak_curvature / np.maximum(np.abs(self.scale * t + self.offset), 1)

    @property
    def phi_slopes(self) -> tuple[float, float]:
        return -2.0, 2.0

    def expression(self, a: cp.Expression, unit: float) -> cp.Expression:
        size = np.sqrt(self.weight.max() / unit) or 1.0
        return (self.weight / (unit * size**2)) @ cp.huber(size * a, size)


class SquaredHinge(ClippedSquare):
    """Take phi(a) = max(a, 0)^2."""

    @property
    def phi_slopes(self) -> tuple[float, float]:
        return 0.0, np.inf

    def expression(self, a: cp.Expression, unit: float) -> cp.Expression:
        return cp.sum_squares(cp.pos(cp.multiply(np.sqrt(self.weight / unit), a)))


@dataclass(frozen=True, eq=False)
class Logistic(RowLoss):
    """Take phi(a) = log(1 + exp(a)) - label * a, with each label in [0, 1]."""

    label: Array

    def phi(self, a: Array) -> Array:
        return np.log1p(np.exp(-np.abs(a))) + np.where(a > 0, 1 - self.label, -self.label) * a

    def phi_slope(self, a: Array) -> Array:
        return (1 - self.label) * expit(a) - self.label * expit(-a)

    def phi_curvature(self, a: Array) -> Array:
        return expit(a) * expit(-a)

    def phi_conjugate(self, y: Array) -> Array:
        p = np.maximum(np.minimum(y + self.label, 1 - self.label - y), 0)
        return (1 - p) * np.log1p(-p) - entr(p)

    @property
    def phi_slopes(self) -> tuple[Array, Array]:
        return -self.label, 1 - self.label

    def rounding(self, t: Array, size: Array, relative: float) -> float:
        # On separable data the infimum 0 is never reached, so no relative gap can close.
        return super().rounding(t, size, relative) + _UNREACHED * float(self.weight.sum())

    def expression(self, a: cp.Expression, unit: float) -> cp.Expression:
        flip = self.label > 0.5  # logistic(a) - a is logistic(-a), with no cancellation
        a = cp.multiply(np.where(flip, -1.0, 1.0), a)
        label = np.abs(flip - self.label)
        return (self.weight / unit) @ cp.logistic(a) - (self.weight * label / unit) @ a
