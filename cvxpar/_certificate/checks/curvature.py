"""A lower bound for a strongly convex quadratic loss plus nonconvex or discrete entrywise costs.

Write the loss in the step x from a point as g'x + x'Hx/2. For any diagonal D with H - D positive
definite and any y, moving x'Dx/2 and -y'x from the loss into the entrywise costs gives

    optimum >= loss - (g + y)'(H - D)^-1 (g + y) / 2 + sum_j min_x [cost_j(x) + d_j x^2/2 - y_j x].

For a given D, the best y gives the convex envelope of each cost with its added curvature. The
right side is concave in (y, d), so Newton's method on a smoothed copy chooses both. Whatever it
chooses, the bound is then evaluated exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la
from scipy.optimize import minimize

from cvxpar._base.arrays import Array
from cvxpar._base.linalg import dense
from cvxpar._base.precision import EPS
from cvxpar._certificate.checks.bound import Bound, sum_of_bounds
from cvxpar._model.model import Model
from cvxpar._model.point import Point

SOURCE = "convex envelope with the loss's curvature, closed form"
_MAX_ENTRIES = 2000
_MAX_TUNED = 300  # entries for which the diagonal is optimised

# (y, d) -> each entry's min over x of cost(v + x) + d x^2 / 2 - y x
Minima = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Quadratic:
    """value + gradient @ x + x @ hessian @ x / 2, for a step x in `entries`."""

    entries: Array
    value: float
    gradient: Array
    hessian: Array


def reduced_loss(model: Model, v: Array, entries: Array, duals: Point) -> Quadratic | None:
    """A quadratic in the steps of `entries` that lies below the loss at every feasible point.

    The linear rows and the other entries' bounds enter through their multipliers at `duals`, cones
    are dropped, and the other entries are minimised out. None if the loss is not quadratic, is too
    large or has no such minimum.
    """
    smooth, rows = model.smooth, model.rows
    if (
        model.symbolic
        or not smooth.is_quadratic
        or not 0 < entries.size <= model.size <= _MAX_ENTRIES
    ):
        return None
    if smooth.design.height + np.count_nonzero(smooth.ridge) + len(rows) < entries.size:
        return None
    lower = smooth.design.gram(smooth.peak_curvature)
    hessian = np.tril(lower) + np.tril(lower, -1).T + np.diag(smooth.ridge)
    value, gradient = smooth.value(v), smooth.gradient(v)
    held = smooth.gradient(duals.v)  # what the bounds must hold back there
    if len(rows):
        slack = rows.matrix @ v + rows.offset
        multipliers = np.zeros(len(rows)) if duals.multipliers is None else duals.multipliers
        multipliers = np.where(rows.equal, multipliers, np.maximum(multipliers, 0))
        held += rows.matrix.T @ multipliers
        # A multiple of each squared equality changes nothing that is feasible, and adds curvature.
        stiff = 100 * rows.equal / (rows.matrix.power(2) @ (1 / model.units.curvature) + 1e-300)
        stiff[rows.counts == 0] = 0
        value += slack @ (multipliers + stiff * slack / 2)
        gradient = gradient + rows.matrix.T @ (multipliers + stiff * slack)
        hessian += dense(rows.matrix.T @ (rows.matrix * stiff[:, None]))
    end = np.where(held > 0, *model.box)
    held = np.where(np.abs(duals.v - end) <= 1e-6 * model.units.step, held, 0)
    held[entries] = 0
    value, gradient = value - held @ np.where(held, v - end, 0), gradient - held
    rest = np.setdiff1d(np.flatnonzero((np.diag(hessian) > 0) | (gradient != 0)), entries)
    inner, across = hessian[np.ix_(entries, entries)], hessian[np.ix_(rest, entries)]
    if not rest.size:
        return Quadratic(entries, value, gradient[entries], inner)
    size = np.sqrt(np.diag(hessian)[rest])
    if not size.all():
        return None
    others = hessian[np.ix_(rest, rest)] / size / size[:, None]
    if la.eigvalsh(others, subset_by_index=[0, 0])[0] < 1e-9:
        return None
    sides = np.column_stack([gradient[rest], across]) / size[:, None]
    removed = sides.T @ la.solve(others, sides, assume_a="pos")
    removed[1:, 1:] += np.diag(1e-12 * np.diag(inner))  # more than the subtraction can err by
    reduced = gradient[entries] - removed[1:, 0]
    return Quadratic(entries, value - removed[0, 0] / 2, reduced, inner - removed[1:, 1:])


def shifted_bound(
    loss: Quadratic, steps: Array, costs: Array, minima: Minima, ceiling: float
) -> float:
    """The best bound found. Each row of `steps` and `costs` samples one entry's cost.

    `ceiling` is the objective at the point, which no bound exceeds.
    """
    if not np.all(np.diag(loss.hessian) > 0):
        return -np.inf
    size = np.sqrt(np.diag(loss.hessian))
    hessian, gradient = loss.hessian / size / size[:, None], loss.gradient / size
    smallest = la.eigvalsh(hessian, subset_by_index=[0, 0])[0]
    if smallest < 1e-10:
        return -np.inf

    def exact(y: Array, d: Array) -> float:
        factor = la.cho_factor(hessian - np.diag(d), check_finite=False)
        x = la.cho_solve(factor, gradient + y, check_finite=False)
        terms = np.r_[loss.value, -(gradient + y) @ x / 2, minima(y * size, d * size**2)]
        # An error in the matrix reaches the quadratic term through the square of x.
        return float(terms.sum() - EPS * (np.abs(terms).sum() + np.abs(x).sum() ** 2))

    y, d = -gradient, np.full(size.size, 0.999 * smallest)
    best = exact(y, d)
    dual = _SmoothedDual(hessian, gradient, steps * size[:, None], costs)
    if size.size > _MAX_TUNED:
        return max(best, exact(dual.best_y(0.95 * d, ceiling - best), 0.95 * d))
    d, first_gap = d / 2, ceiling - best
    for temperature in first_gap / size.size * 0.2 ** np.arange(8):
        if not temperature > 0 or ceiling - best < 1e-9 * abs(ceiling):
            break
        y, d = dual.maximised(y, d, temperature)
        # If the point is the relaxation's optimum, y = -gradient proves it exactly.
        best = max(best, exact(y, d), exact(-gradient, d))
        if 30 * size.size * temperature < ceiling - best:
            break
    return best


class _SmoothedDual:
    """The bound with soft minima over samples, and log barriers that keep 0 < D < H."""

    def __init__(self, hessian: Array, gradient: Array, steps: Array, costs: Array) -> None:
        self.hessian, self.gradient, self.steps, self.costs = hessian, gradient, steps, costs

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

    def maximised(self, y: Array, d: Array, temperature: float) -> tuple[Array, Array]:
        count, value = y.size, self._value(y, d, temperature)
        for _ in range(15):
            inverse = la.inv(self.hessian - np.diag(d), check_finite=False)
            x = -np.sum(inverse * (self.gradient + y), axis=1)
            odds = self._soft_minima(y, d, temperature)[1]
            features = np.stack([-self.steps, self.steps**2 / 2])
            means = np.sum(odds * features, axis=2)
            centred = features - means[:, :, None]
            spread = np.einsum("ajk,bjk,jk->abj", centred, centred, odds) / temperature
            barrier = temperature / 2 * (1 / d - np.diag(inverse))
            slope = np.r_[x + means[0], means[1] - x**2 / 2 + barrier]
            lift = np.r_[np.ones(count), -x]
            bend = np.tile(inverse, (2, 2)) * lift * lift[:, None]
            bend += np.block([[np.diag(block) for block in row] for row in spread])
            bend[count:, count:] += temperature / 2 * (inverse**2 + np.diag(d**-2.0))
            _, step, failed = la.lapack.dposv(bend, slope)
            if failed or not slope @ step > 0.01 * temperature:
                break
            for length in 0.5 ** np.arange(30):
                trial = y + length * step[:count], d + length * step[count:]
                if (new := self._value(*trial, temperature)) >= value + 0.1 * length * slope @ step:
                    (y, d), value = trial, new
                    break
            else:
                break
        return y, d

    def best_y(self, d: Array, gap: float) -> Array:
        """The best y for a fixed d, by a quasi-Newton method that needs a single inverse."""
        inverse, temperature = la.inv(self.hessian - np.diag(d)), max(gap, 1e-300) / d.size / 300

        def negated(y: Array) -> tuple[float, Array]:
            x = la.blas.dgemv(1.0, inverse.T, self.gradient + y)
            value, odds = self._soft_minima(y, d, temperature)
            return (x @ (self.gradient + y) / 2 - value), x + np.sum(odds * self.steps, axis=1)

        options = {"maxiter": 200, "ftol": 0, "gtol": 0}
        return minimize(negated, -self.gradient, jac=True, method="L-BFGS-B", options=options).x


def curvature_bound(model: Model, point: Point, value: float) -> Bound:
    """The bound for a model whose PARs act on single entries."""
    if model.columns:
        parts = zip((part for _, part in model.columns), model.column_points(point))
        return sum_of_bounds([curvature_bound(m, p, m.objective(p.v)) for m, p in parts])
    h = model.separable
    if h is None or not h.terms or not np.isfinite(value):
        return Bound()
    entries = np.concatenate([term.column for term in h.terms])
    loss = reduced_loss(model, point.v, entries, point)
    if loss is None:
        return Bound()
    v, zero = point.v[entries], np.zeros(entries.size)
    pars = replace(
        h.take(entries), ridge=zero, linear=zero, lower=zero - np.inf, upper=zero + np.inf
    )

    def minima(y: Array, d: Array) -> Array:
        x = pars.prox(1 / d)(v + y / d)[0] - v
        return pars.values(v + x) + x * (d * x / 2 - y)

    # Samples: the knots near each entry, points between them, and points far outside.
    offsets = np.r_[-1e3, -30, np.linspace(-4, 4, 33), 30, 1e3]
    samples = np.empty((entries.size, 2 * offsets.size + 1))
    for term in pars.terms:
        f, z = term.pieces, term.forward(v[term.column])[:, None]
        nearby = f.knots.searchsorted(z) + np.arange(offsets.size) - offsets.size // 2
        between = z + offsets * np.nan_to_num(f.spacing, nan=np.abs(z - f.knots[0]).max())
        z = np.hstack([z, f.knots[nearby.clip(0, f.knots.size - 1)], between.clip(*f.walls)])
        samples[term.column] = term.inverse(z.T).T
    costs = np.column_stack([pars.values(column) for column in samples.T])
    return Bound(shifted_bound(loss, samples - v[:, None], costs, minima, value), SOURCE, point)


def table_bound(
    loss: Quadratic,
    table: Callable[[int | None], tuple[Array, Array]],
    ceiling: float,
    duals: Point,
) -> Bound:
    """The bound for discrete entries. `table(radius)` lists their steps and costs, near or all."""
    steps, costs = table(None)

    def minima(y: Array, d: Array) -> Array:
        return np.min(costs + steps * (d[:, None] * steps / 2 - y[:, None]), axis=1)

    return Bound(shifted_bound(loss, *table(32), minima, ceiling), SOURCE, duals)
