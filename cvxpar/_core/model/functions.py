"""Convex functions of a block of rows that a `SmoothLoss` cannot hold: kinks, walls and groups."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import xlogy

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import TINY
from cvxpar._core.function.pieces import Pieces

_ZERO = np.zeros(1)
ABSOLUTE = Pieces(_ZERO, _ZERO, np.array([-1.0, 1.0]))
HINGE = Pieces(_ZERO, _ZERO, np.array([0.0, 1.0]))
WALL = Pieces(_ZERO, _ZERO, np.array([0.0, np.inf]))  # at most 0
POINT = Pieces(_ZERO, _ZERO, np.array([-np.inf, np.inf]))  # exactly 0


@dataclass(frozen=True, eq=False)
class RowFunction(ABC):
    """A RowFunction is a weighted sum of one simple function, over rows or over groups of rows."""

    weight: Array

    @property
    def kind(self) -> object:
        """Return what this function shares with those that it can be joined to."""
        return type(self)

    def joined(self, others: list[Any]) -> Self:
        """Return the function of these rows, followed by those of others of its kind."""
        return replace(self, weight=np.concatenate([f.weight for f in (self, *others)]))

    @abstractmethod
    def value(self, a: Array) -> float:
        """Return the value, with `a` moved inside any walls."""

    @abstractmethod
    def conjugate(self, w: Array, multiplier: float) -> tuple[Array, Array]:
        """Evaluate the conjugate of `multiplier` times the function.

        Return w moved into the conjugate's domain, and the terms that sum to the conjugate there.
        """


@dataclass(frozen=True, eq=False)
class Piecewise(RowFunction):
    """Apply a PAR to each row. Its walls hold even where the weight is 0."""

    pieces: Pieces

    @property
    def kind(self) -> object:
        return self if self.pieces.is_stacked else id(self.pieces)

    def value(self, a: Array) -> float:
        return float(self.weight @ self.pieces.inside(a))

    def conjugate(self, w: Array, multiplier: float) -> tuple[Array, Array]:
        f = self.pieces
        weight = multiplier * self.weight
        w = np.clip(w, *(np.where(np.isinf(end), 1, weight) * end for end in f.end_slopes))
        knot, value = f.support(np.divide(w, weight, out=np.copysign(np.inf, w), where=weight > 0))
        return w, np.r_[w * knot, -weight * value]


class Exponential(RowFunction):
    """Apply exp to each row. Every weight is positive."""

    def phi_slope(self, a: Array) -> Array:
        return np.exp(a)

    phi_curvature = phi_slope

    def value(self, a: Array) -> float:
        with np.errstate(over="ignore"):
            return float(self.weight @ np.exp(a))

    def conjugate(self, w: Array, multiplier: float) -> tuple[Array, Array]:
        w = np.maximum(w, 0)
        return w, np.r_[xlogy(w, w / (multiplier * self.weight)), -w]


@dataclass(frozen=True, eq=False)
class Grouped(RowFunction):
    """Apply a function to each group of rows, where row i is in the group `group[i]`.

    Each group has at least one row, and a positive weight.
    """

    group: Array

    def joined(self, others: list[Any]) -> Self:
        every = (self, *others)
        firsts = np.cumsum([0, *(f.weight.size for f in every)])
        group = np.concatenate([first + f.group for first, f in zip(firsts, every)])
        return replace(super().joined(others), group=group)

    def sums(self, values: Array) -> Array:
        return np.bincount(self.group, values, self.weight.size)

    def maxima(self, values: Array) -> Array:
        maxima = np.full(self.weight.size, -np.inf)
        np.maximum.at(maxima, self.group, values)
        return maxima

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.group)

    @abstractmethod
    def each(self, a: Array) -> Array:
        """Return each group's value, before its weight."""

    def value(self, a: Array) -> float:
        return float(self.weight @ self.each(a))

    def _shares(self, w: Array) -> Array:
        """Return numbers near w's proportions that are nonnegative and sum to 1 in each group."""
        w = np.maximum(w, TINY)
        return w / self.sums(w)[self.group]


class Norms(Grouped):
    """Take the Euclidean norm of each group."""

    def each(self, a: Array) -> Array:
        return np.sqrt(self.sums(a * a))

    def conjugate(self, w: Array, multiplier: float) -> tuple[Array, Array]:
        radius = multiplier * self.weight
        return w * (radius / np.maximum(self.each(w), radius + TINY))[self.group], w[:0]


class SecondOrderCones(Grouped):
    """Allow each group only if its first row, the head, is at least the norm of the others."""

    @cached_property
    def heads(self) -> Array:
        return np.unique(self.group, return_index=True)[1]

    def tail_norms(self, a: Array) -> Array:
        squares = a * a
        squares[self.heads] = 0
        return np.sqrt(self.sums(squares))

    def each(self, a: Array) -> Array:
        return np.zeros(self.weight.size)

    def conjugate(self, w: Array, multiplier: float) -> tuple[Array, Array]:
        w = w.copy()
        w[self.heads] = np.minimum(w[self.heads], -self.tail_norms(w))
        return w, w[:0]


class Maxima(Grouped):
    """Take the largest row of each group."""

    def each(self, a: Array) -> Array:
        return self.maxima(a)

    def slope(self, a: Array) -> Array:
        is_largest = 1.0 * (a == self.maxima(a)[self.group])
        return is_largest * (self.weight / self.sums(is_largest))[self.group]

    def conjugate(self, w: Array, multiplier: float) -> tuple[Array, Array]:
        return multiplier * self.weight[self.group] * self._shares(w), w[:0]


class LogSumExps(Grouped):
    """Take log(sum(exp(a))) over each group."""

    def each(self, a: Array) -> Array:
        top = self.maxima(a)
        return top + np.log(self.sums(np.exp(a - top[self.group])))

    def conjugate(self, w: Array, multiplier: float) -> tuple[Array, Array]:
        shares = self._shares(w)
        w = multiplier * self.weight[self.group] * shares
        return w, xlogy(w, shares)
