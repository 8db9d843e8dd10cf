"""Choosing y and the diagonal d for the curvature bound.

The bound is concave in (y, d), so Newton's method on a smoothed copy chooses both.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg as la
from scipy.optimize import minimize

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.lookup import closest, pick
from cvxpar._core.base.precision import TIGHT_GAP, TINY
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._core.model.separable import Separable
from cvxpar._proof.bound import Bound, best_bound
from cvxpar._proof.checks.curvature import CurvatureCheck, par_minima, reduced_loss
from cvxpar._proof.derived import sum_of_bounds
from cvxpar._run.clock import Clock

_MAX_TUNED = 300  # entries for which the diagonal is optimised
# Where a PAR is sampled, in level steps from the point. The far ones keep y within its end slopes.
_OFFSETS = np.r_[-1e3, -30, np.linspace(-4, 4, 33), 30, 1e3]


def curvature_bound(model: Model, point: Point, value: float, clock: Clock) -> Bound:
    """Return the curvature bound for a model whose PARs act on single entries."""
    if model.columns:
        parts = zip((part for _, part in model.columns), model.column_points(point))
        return sum_of_bounds([curvature_bound(m, p, m.objective(p.v), clock) for m, p in parts])
    h = model.separable
    if h is None or not h.terms or not np.isfinite(value):
        return Bound()
    entries = np.concatenate([term.column for term in h.terms])
    loss = reduced_loss(model, point.v, entries, point)
    if loss is None:
        return Bound()
    v = point.v[entries]
    zero = np.zeros(entries.size)
    infinite = np.full(entries.size, np.inf)
    pars = replace(h.take(entries), ridge=zero, linear=zero, lower=-infinite, upper=infinite)
    check = CurvatureCheck(loss, partial(par_minima, pars, v), point)
    return tuned_bound(check, *_samples(pars, v), value, clock)


def _samples(pars: Separable, v: Array) -> tuple[Array, Array]:
    """Return the steps from each entry to nearby knots and to `_OFFSETS`, and the costs there."""
    samples = np.empty((v.size, 2 * _OFFSETS.size + 1))
    for term in pars.terms:
        f = term.pieces
        z = term.forward(v[term.column])
        nearby = f.sides(z)[0] + np.arange(_OFFSETS.size)[:, None] - _OFFSETS.size // 2
        knots = pick(f.knots, nearby.clip(0, f.knots.shape[-1] - 1))
        between = z + _OFFSETS[:, None] * np.nan_to_num(f.spacing, nan=np.abs(z - knots).max())
        between = np.where(f.distance_outside(between) > 0, closest(f.knots, between), between)
        samples[term.column] = term.inverse(np.vstack([z, knots, between])).T
    return samples - v[:, None], np.column_stack([pars.values(column) for column in samples.T])


def tuned_bound(
    check: CurvatureCheck, steps: Array, costs: Array, ceiling: float, clock: Clock
) -> Bound:
    """Tune y and d, and return the best bound found.

    Each row of `steps` and `costs` samples one entry's cost. `ceiling` is the objective at the
    point, which no bound exceeds.
    """
    if not check.applies:
        return Bound()
    count = check.scale.size
    y = -check.gradient
    d = np.full(count, 0.999 * check.least_eigenvalue)
    best = check.bound(y, d)
    gap = ceiling - best.value
    dual = _SmoothedDual(check.hessian, check.gradient, steps * check.scale[:, None], costs)
    if clock.seconds_left <= 0:
        return best
    if count > _MAX_TUNED:
        return best_bound(best, check.bound(dual.best_y(0.95 * d, gap), 0.95 * d))
    d = d / 2
    for temperature in gap / count * 0.2 ** np.arange(8):
        if not temperature > 0 or ceiling - best.value < TIGHT_GAP * abs(ceiling):
            break
        y, d = dual.maximised(y, d, temperature, clock)
        # If the point is the relaxation's optimum, y = -gradient proves it exactly.
        best = best_bound(best, check.bound(y, d), check.bound(-check.gradient, d))
        is_settled = 30 * count * temperature < ceiling - best.value  # the smoothing hides little
        if is_settled or clock.seconds_left <= 0:
            break
    return best


class _SmoothedDual:
    """Smooth the bound, with soft minima over samples and log barriers that keep 0 < D < H."""

    def __init__(self, hessian: Array, gradient: Array, steps: Array, costs: Array) -> None:
        self.hessian = hessian
        self.gradient = gradient
        self.steps = steps
        self.costs = costs

    def _soft_minima(self, y: Array, d: Array, temperature: float) -> tuple[float, Array]:
        values = self.costs + self.steps * (d[:, None] * self.steps / 2 - y[:, None])
        least = values.min(axis=1, keepdims=True)
        odds = np.exp((least - values) / temperature)
        total = odds.sum(axis=1, keepdims=True)
        return float(np.sum(least - temperature * np.log(total))), odds / total

    def _value(self, y: Array, d: Array, temperature: float) -> float:
        factor, failed = la.lapack.dpotrf(self.hessian - np.diag(d), lower=True)
        if failed or d.min() <= 0:
            return -np.inf
        half = la.blas.dtrsv(factor, self.gradient + y, lower=1)
        barrier = np.log(np.diag(factor)).sum() + np.log(d).sum() / 2
        return self._soft_minima(y, d, temperature)[0] - half @ half / 2 + temperature * barrier

    def maximised(
        self, y: Array, d: Array, temperature: float, clock: Clock
    ) -> tuple[Array, Array]:
        count = y.size
        value = self._value(y, d, temperature)
        for _ in range(15):
            if clock.seconds_left <= 0:
                break
            inverse = la.inv(self.hessian - np.diag(d), check_finite=False)
            x = -np.sum(inverse * (self.gradient + y), axis=1)
            odds = self._soft_minima(y, d, temperature)[1]
            features = np.stack([-self.steps, self.steps**2 / 2])
            means = np.sum(odds * features, axis=2)
            centred = features - means[:, :, None]
            spread = np.einsum("ajk,bjk,jk->abj", centred, centred, odds) / temperature
            barrier = temperature / 2 * (1 / d - np.diag(inverse))
            gradient = np.r_[x + means[0], means[1] - x**2 / 2 + barrier]
            lift = np.r_[np.ones(count), -x]
            hessian = np.tile(inverse, (2, 2)) * lift * lift[:, None]
            hessian += np.block([[np.diag(block) for block in row] for row in spread])
            hessian[count:, count:] += temperature / 2 * (inverse**2 + np.diag(d**-2.0))
            _, step, failed = la.lapack.dposv(hessian, gradient)
            if failed or not gradient @ step > 0.01 * temperature:
                break
            for length in 0.5 ** np.arange(30):
                trial = y + length * step[:count], d + length * step[count:]
                new = self._value(*trial, temperature)
                if new >= value + 0.1 * length * gradient @ step:
                    y, d = trial
                    value = new
                    break
            else:
                break
        return y, d

    def best_y(self, d: Array, gap: float) -> Array:
        """Find the best y for a fixed d, by a quasi-Newton method that needs a single inverse."""
        inverse = la.inv(self.hessian - np.diag(d))
        temperature = max(gap, TINY) / d.size / 300

        def negated(y: Array) -> tuple[float, Array]:
            x = la.blas.dgemv(1.0, inverse.T, self.gradient + y)
            value, odds = self._soft_minima(y, d, temperature)
            return (x @ (self.gradient + y) / 2 - value), x + np.sum(odds * self.steps, axis=1)

        options = {"maxiter": 200, "ftol": 0, "gtol": 0}
        return minimize(negated, -self.gradient, jac=True, method="L-BFGS-B", options=options).x
