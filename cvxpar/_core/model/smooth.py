"""The part of the loss that is evaluated in NumPy."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import stack
from cvxpar._core.model.design import Design
from cvxpar._core.model.losses import RowLoss, Squares

_LEAST_CURVATURE = 1e-14  # of the peak, so that a Newton step exists where the loss is straight


@dataclass(frozen=True, eq=False)
class SmoothLoss:
    """Hold the loss sum(rows(A v)) + sum(ridge * (v - centre)^2) / 2 + linear @ v + constant."""

    design: Design
    rows: tuple[RowLoss, ...]
    ridge: Array
    centre: Array
    linear: Array
    constant: float

    @cached_property
    def is_quadratic(self) -> bool:
        return all(isinstance(loss, Squares) for loss in self.rows)

    @cached_property
    def has_ridge(self) -> bool:
        return bool(self.ridge.any())

    @cached_property
    def peak_curvature(self) -> Array:
        """Return the largest second derivative of each row's loss."""
        return np.concatenate([loss.peak_curvature for loss in self.rows] or [np.zeros(0)])

    @cached_property
    def column_curvature(self) -> Array:
        """Return the largest second derivative of the rows' total along each entry of v."""
        return self.design.column_squares(self.peak_curvature)

    def blocks(self) -> Iterator[tuple[RowLoss, slice]]:
        start = 0
        for loss in self.rows:
            yield loss, slice(start, start + loss.weight.size)
            start += loss.weight.size

    def _each(self, method: str, *arrays: Array) -> list:
        return [getattr(loss, method)(*(a[at] for a in arrays)) for loss, at in self.blocks()]

    def _joined(self, method: str, *arrays: Array) -> Array:
        return np.concatenate(self._each(method, *arrays) or [np.zeros(0)])

    def slope(self, t: Array) -> Array:
        return self._joined("slope", t)

    def slope_change(self, t: Array, step: Array) -> Array:
        return self._joined("slope_change", t, step)

    def curvature(self, t: Array) -> Array:
        """Return the rows' second derivatives, kept just above zero."""
        if self.is_quadratic:
            return self.peak_curvature
        return np.maximum(self._joined("curvature", t), _LEAST_CURVATURE * self.peak_curvature)

    def long_curvature(self, t: Array) -> Array:
        return self._joined("long_curvature", t)

    def conjugate(self, u: Array) -> tuple[Array, Array]:
        """Return u moved into the domain of the rows' conjugate, and that conjugate's terms."""
        moved, terms = zip((u[:0], u[:0]), *self._each("conjugate", u))
        return np.concatenate(moved), np.concatenate(terms)

    def adjoint_size(self, u: Array) -> Array:
        """Bound the size of the terms in each entry of A' u, by Cauchy-Schwarz."""
        peak = self.peak_curvature
        energy = np.divide(u * u, peak, out=np.zeros(u.size), where=peak > 0).sum()
        return np.sqrt(self.column_curvature * energy)

    def rows_value(self, t: Array) -> float:
        return sum(self._each("value", t))

    def value(self, v: Array, t: Array | None = None) -> float:
        """Return the loss at v. `t` is A v, if the caller has it."""
        value = self.rows_value(self.design.forward(v) if t is None else t)
        if self.has_ridge:
            value += self.ridge @ (v - self.centre) ** 2 / 2
        return float(value + self.linear @ v + self.constant)

    def gradient(self, v: Array, u: Array | None = None) -> Array:
        """Return the gradient at v. `u` is the rows' slope there, if the caller has it."""
        u = self.slope(self.design.forward(v)) if u is None else u
        gradient = self.design.adjoint(u) + self.linear
        return gradient + self.ridge * (v - self.centre) if self.has_ridge else gradient

    def rounding(self, v: Array, magnitude: Array, relative: float) -> float:
        """Estimate the error in the value when each sum in it errs by `relative` of its terms."""
        t = self.design.forward(v)
        size = self.design.size_at(magnitude)
        error = sum(loss.rounding(t[at], size[at], relative) for loss, at in self.blocks())
        if self.has_ridge:
            blur = relative * (magnitude + np.abs(self.centre))
            error += self.ridge @ (blur * np.abs(v - self.centre) + (10 * blur) ** 2 / 2)
        return float(error + relative * (np.abs(self.linear) @ np.abs(v) + abs(self.constant)))

    def with_squares(self, matrix: Matrix, offset: Array, weight: Array) -> SmoothLoss:
        """Return this loss plus sum(weight * (matrix @ v + offset)^2)."""
        if not offset.size:
            return self
        design = Design(stack([self.design.matrix, matrix], axis=0), self.design.width)
        extra = Squares(weight, np.ones(offset.size), offset)
        return replace(self, design=design, rows=(*self.rows, extra))
