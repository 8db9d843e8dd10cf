"""The loss of a matrix variable whose columns share their data, with one Hessian for all."""

from __future__ import annotations

from collections.abc import Iterable
from copy import copy

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import cholesky, mirrored, plus_diagonal
from cvxpar._core.base.precision import SAME_NUMBER, TINY
from cvxpar._core.model.design import Design
from cvxpar._core.model.model import Model
from cvxpar._search.shared.quadratics import Elimination

# The most rows that the variable may have, with dense and with sparse data.
_MAX_DENSE = 16_384
_MAX_SPARSE = 2000
_SHIFTS = (1e-11, 1e-8, 1e-5)  # of the diagonal, for inputs that repeat
_HELD = 0.1  # if the shift is this share of a step's curvature, nothing else ends that step
DAMPING = 1e-2  # of the diagonal, as in GPTQ
_STEPS = 30  # towards the centre, where the columns' Hessians differ


class SharedQuadratic:
    """A SharedQuadratic is the loss as a quadratic in each column, with one Hessian for all.

    Column j has the Hessian `scale[j] * hessian + diag(ridge[:, j])` on its `entries`. Its other
    entries are continuous, and are taken to follow. Unless it `is_exact`, that Hessian only lies
    above the loss's.
    """

    def __init__(self, model: Model, is_discrete: Array) -> None:
        self.smooth = smooth = model.smooth
        self.v = v = model.centre
        index = smooth.design.index
        assert index is not None
        self.entries = index[is_discrete]
        self.free = index[~is_discrete]
        self.others = np.delete(np.arange(v.size), index.ravel())  # outside the matrix
        self.ridge = _compact(smooth.ridge[self.entries])
        self.start = _compact(v[self.entries])
        curvature = smooth.peak_curvature.reshape(index.shape[1], -1)
        weights, self.scale, is_shared = _factored(curvature)
        self.is_exact = is_shared and smooth.is_quadratic
        self.hessian = mirrored(Design(smooth.design.block, len(index)).gram(weights))
        self.height = smooth.value(v)
        gradient = smooth.gradient(v)
        self.slope = gradient[self.entries]
        if self.free.size:
            diagonal = self.hessian.diagonal()[is_discrete]
            reduced = Elimination(self.hessian, is_discrete)
            self.follow = reduced.follow
            self.drift = reduced.drift(gradient[self.free]) / self.scale
            self.hessian = reduced.hessian
            # Where the free rows make up for an input entirely, only rounding is left of it.
            is_dead = self.hessian.diagonal() <= SAME_NUMBER * diagonal
            self.hessian[is_dead] = self.hessian[:, is_dead] = 0
            self.slope += self.follow.T @ gradient[self.free]
            self.height += np.sum(gradient[self.free] * self.drift) / 2

    @staticmethod
    def of(model: Model, discrete: Array) -> SharedQuadratic | None:
        """Return the model's loss in this form, or None if it has none.

        The `discrete` entries of v must fill whole rows of such a matrix.
        """
        smooth = model.smooth
        index = smooth.design.index
        block = smooth.design.block
        if index is None or len(index) > (_MAX_SPARSE if sp.issparse(block) else _MAX_DENSE):
            return None
        counts = np.bincount(discrete, minlength=model.size)
        is_discrete = counts[index].min(axis=1) > 0
        if np.bincount(index.ravel()).max() > 1 or index[is_discrete].size != discrete.size:
            return None
        free = index[~is_discrete]
        is_limited = any(np.isfinite(end[free]).any() for end in model.box)
        if is_limited or smooth.ridge[free].any() or smooth.linear[free].any():
            return None
        shared = SharedQuadratic(model, is_discrete)
        return shared if shared.is_exact or not free.size else None

    def about(self, centre: Array) -> SharedQuadratic:
        """Return self if exact, and otherwise the quadratic with its Hessian and this minimiser."""
        if self.is_exact:
            return self
        stand_in = copy(self)
        stand_in.is_exact = True
        stand_in.start = centre
        stand_in.slope = 0 * centre
        return stand_in

    def curved(self, d: Array, columns: slice = slice(None)) -> Array:
        """Return each column's Hessian times d."""
        return self.scale[columns] * (self.hessian @ d) + self.ridge[:, columns] * d

    def gradient(self, x: Array) -> Array:
        if self.is_exact:
            return self.slope + self.curved(x - self.start)
        return self.smooth.gradient(self.point(x))[self.entries]

    def losses(self, x: Array, columns: slice = slice(None)) -> Array:
        """Return what each column adds to `height`."""
        d = x - self.start[:, columns]
        return np.einsum("ij,ij->j", d, self.slope[:, columns] + self.curved(d, columns) / 2)

    def point(self, x: Array) -> Array:
        v = self.v.copy()
        v[self.entries] = x
        if self.free.size:
            v[self.free] += self.drift + self.follow @ (x - self.start)
        return v

    def centre(self, slope: Array | float, curvature: Array | float) -> tuple[Array, Array]:
        """Minimise the loss + slope * x + curvature * x**2 / 2; return x and the mean Hessian.

        Of several minimisers, x is about the nearest to the start. Where there is none, because the
        loss falls along a direction without curvature, x goes a damped step that way.
        """
        own = (self.ridge + curvature) / self.scale
        shared = own.mean(axis=1)
        own = own - shared[:, None]
        hessian = plus_diagonal(self.hessian, shared) if shared.any() else self.hessian
        newton_step = _NewtonStep(hessian)
        x = self.start
        gradient = self.slope
        is_one_step = self.is_exact and np.abs(own).max() <= SAME_NUMBER * shared.max()
        for count in range(1 if is_one_step else _STEPS):
            gradient = self.gradient(x) if count else gradient
            descent = -(gradient + slope + curvature * x) / self.scale
            step = newton_step(descent)
            gain = np.einsum("ij,ij->j", descent, step)
            x = x + step * (gain / np.maximum(gain + np.sum(own * step**2, axis=0), TINY))
        return x, hessian


def _factored(curvature: Array) -> tuple[Array, Array, bool]:
    """Return row weights and column scales whose product is at least `curvature`.

    A third value says whether the product equals it.
    """
    weights = curvature.max(axis=0)
    ratios = np.divide(curvature, weights, out=np.zeros(curvature.shape), where=weights > 0)
    scale = ratios.max(axis=1)
    is_equal = np.all((ratios >= (1 - SAME_NUMBER) * scale[:, None]) | (weights == 0))
    return weights, np.where(scale > 0, scale, 1), bool(is_equal and scale.all())


class _NewtonStep:
    """Solve for Newton steps with a Hessian that may be singular."""

    def __init__(self, hessian: Array) -> None:
        diagonal = hessian.diagonal()
        is_live = diagonal > SAME_NUMBER**2 * diagonal.max()
        self.hessian = hessian
        self.diagonal = np.where(is_live, diagonal, diagonal.max() or 1)
        self.factor, self.shift = self._factor(_SHIFTS)

    def __call__(self, descent: Array) -> Array:
        step = la.cho_solve((self.factor, True), descent, check_finite=False)
        held = self.shift * np.einsum("i,ij,ij->j", self.diagonal, step, step)
        is_unbounded = held > _HELD * np.einsum("ij,ij->j", descent, step)
        if is_unbounded.any():
            damped = self._factor([DAMPING])[0]
            step[:, is_unbounded] = la.cho_solve((damped, True), descent[:, is_unbounded])
        return step

    def _factor(self, shifts: Iterable[float]) -> tuple[Array, float]:
        """Factor the Hessian plus the first of these shares of its diagonal that works.

        Return the factor and that share. If none works, the diagonal alone is factored.
        """
        for shift in shifts:
            if (factor := cholesky(self.hessian.copy().T, shift * self.diagonal)) is not None:
                return factor, shift
        return np.diag(np.sqrt(self.diagonal)), 0.0


def _compact(array: Array) -> Array:
    return array if array.any() else np.broadcast_to(0.0, array.shape)
