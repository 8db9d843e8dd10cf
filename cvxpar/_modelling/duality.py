"""The Fenchel dual of smooth(A v) + separable(v) under equalities, evaluated without a solver.

For any row slopes u and multipliers m, with y = -(A' u + E' m),

    optimum >= -smooth*(u) + m @ offset - sum_j h_j*(y_j).

The work lies in choosing u and m so that every h_j*(y_j) is finite and the bound is tight.
"""

import numpy as np

from cvxpar._modelling.model import Bound, Model, Point
from cvxpar._typing import Array

SOURCE = "Fenchel duality gap, closed form"
_DAMPING = 1e11


def dual_bound(model: Model, point: Point, enough: float = np.inf, refine: bool = True) -> Bound:
    """A lower bound built from `point`. It stops trying once it reaches `enough`.

    `refine` allows a linear solve on the entries off the kinks, which removes rounding error.
    """
    if model.columns:
        share = (model.objective(point.v) - enough) / len(model.columns)
        parts = zip((part for _, part in model.columns), model.column_points(point))
        bounds = [dual_bound(m, p, m.objective(p.v) - share, refine).value for m, p in parts]
        return Bound(sum(bounds), SOURCE)
    dual = _Dual(model, point)
    attempts = [lambda: dual.value(*dual.repaired(dual.start))]
    if point.slopes is not None:
        hint = np.r_[point.slopes, dual.start[point.slopes.size :]]
        attempts.insert(0, lambda: dual.value(*dual.repaired(hint)))
        del attempts[1 + refine :]  # a solver's own dual point is seldom beaten
    attempts.append(lambda: dual.value(0 * dual.start, np.zeros(model.size)))
    if refine:
        attempts.append(lambda: dual.value(*dual.repaired(dual.stationary())))
    best = -np.inf
    for attempt in attempts:
        best = max(best, attempt())
        if best >= enough:
            break
    return Bound(best, SOURCE)


def forces(model: Model, point: Point) -> tuple[Array, Array]:
    """-(A' u + E' m) at the point, and the size of the sums that make each entry of it."""
    dual = _Dual(model, point)
    u = dual.start
    if len(model.coupling) and point.multipliers is None:
        u[model.smooth.design.height :] = dual.stationary()[model.smooth.design.height :]
    # Rounding in A v alone gives the slopes this much noise.
    noise = 1e-7 * dual.loss.peak_curvature * np.abs(dual.t)
    return dual.force(u), dual.force_size(np.abs(u) + noise)


class _Dual:
    """Dual points are (u, m) in one vector, matching the rows of `model.augmented`."""

    def __init__(self, model: Model, point: Point) -> None:
        assert model.separable is not None
        self.model, self.h, self.loss = model, model.separable, model.augmented
        self.v = model.clip(point.v)
        self.t = self.loss.design.forward(self.v)
        self.count = model.smooth.design.height
        multipliers = np.zeros(len(model.coupling))
        if point.multipliers is not None:
            multipliers = point.multipliers[model.rows.counts > 1]
        self.start = np.r_[model.smooth.slope(self.t[: self.count]), multipliers]

    def force(self, u: Array) -> Array:
        return -self.loss.design.adjoint(u)

    def force_size(self, u: Array) -> Array:
        peak = self.loss.peak_curvature
        energy = np.divide(u * u, peak, out=np.zeros(u.size), where=peak > 0).sum()
        return np.sqrt(self.loss.column_curvature * energy) + np.abs(self.h.linear)

    def outside(self, u: Array, y: Array) -> Array:
        """The entries whose conjugate is infinite at y, by more than rounding."""
        left, right = self.h.end_slopes
        return np.maximum(left - y, y - right) > 1e-13 * self.force_size(u)

    def value(self, u: Array, y: Array) -> float:
        h = self.h
        if self.outside(u, y).any():
            return -np.inf
        x = h.support(np.clip(y, *h.end_slopes), self.v)
        entries = np.minimum(h.values(x) - y * x, h.values(self.v) - y * self.v).sum()
        smooth, constant = self.model.smooth, u[self.count :] @ self.model.coupling.offset
        value = float(entries - smooth.conjugate(u[: self.count]) + constant + smooth.constant)
        return value if value < np.inf else -np.inf

    def repaired(self, u: Array) -> tuple[Array, Array]:
        """A dual point near u whose forces lie within the end slopes, and those forces.

        Shrinking u mends an entry whose end slopes lie on both sides of 0. The others, such as an
        intercept, must be put exactly on an end slope first.
        """
        left, right = self.h.end_slopes
        y, held = self.force(u), np.zeros(self.v.size, dtype=bool)
        target = np.zeros(self.v.size)
        for _ in range(10):
            stuck = self.outside(u, y) & np.where(y > right, right <= 0, left >= 0)
            if not (stuck & ~held).any():
                break
            stuck = (stuck | (left == right)) & ~held
            target[stuck], held = np.clip(y, left, right)[stuck], held | stuck
            u = self.aligned(u, np.flatnonzero(held), target[held])
            y = self.force(u)
        over = self.outside(u, y) & ~held
        share = np.min(np.clip(y, left, right)[over] / y[over], initial=1.0) if y[over].all() else 0
        return max(share, 0) * u, max(share, 0) * y

    def stationary(self) -> Array:
        """The dual point that exactly balances each entry lying inside an affine piece."""
        left, right = self.h.slopes(self.v)
        inside = left == right
        if not len(self.model.coupling):
            inside &= self.h.ridge == 0  # curvature already makes their error second order
        return self.aligned(self.start, np.flatnonzero(inside), left[inside])

    def aligned(self, u: Array, entries: Array, target: Array) -> Array:
        """Move u, as refitting `entries` would, until their forces equal `target`."""
        loss, t = self.loss, self.t
        size = np.sqrt(loss.column_curvature[entries])
        entries, target, size = entries[size > 0], target[size > 0], size[size > 0]
        if not entries.size:
            return u
        error, system = (self.force(u)[entries] - target) / size, None
        for _ in range(40):
            if np.all(np.abs(error) * size <= 1e-15 * self.force_size(u)[entries]):
                break
            root = np.sqrt(loss.curvature(t))
            if system is None or not loss.is_quadratic:
                system = loss.design.damped(root, entries, np.sqrt(_DAMPING) / size)
            step = system.across(np.sqrt(_DAMPING) * error) / np.where(root > 0, root, 1)
            for length in 0.5 ** np.arange(1 if loss.is_quadratic else 40):
                trial = u + loss.slope_change(t, length * step)
                trial_error = (self.force(trial)[entries] - target) / size
                if np.linalg.norm(trial_error) < (1 - length / 4) * np.linalg.norm(error):
                    break
            else:
                break
            u, t, error = trial, t + length * step, trial_error
        return u
