"""A lower bound for a strongly convex quadratic loss plus nonconvex or discrete entrywise costs.

Write the loss in the step x from a point as g'x + x'Hx/2. For any diagonal D with H - D positive
definite and any y, moving x'Dx/2 and -y'x from the loss into the entrywise costs gives

    optimum >= loss - (g + y)'(H - D)^-1 (g + y) / 2 + sum_j min_x [cost_j(x) + d_j x^2/2 - y_j x].

For a given D, the best y gives the convex envelope of each cost with its added curvature.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import dense
from cvxpar._core.base.precision import EPS, TINY
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._core.model.separable import Separable
from cvxpar._proof.bound import Bound
from cvxpar._proof.claims import Claim

SOURCE = "convex envelope with the loss's curvature, closed form"
_MAX_ENTRIES = 2000  # the Hessian is dense
_EQUALITY_WEIGHT = 100  # of a squared equality, against the loss's curvature across it
_AT_BOUND = 1e-6  # of a step: an entry this near its bound gets a multiplier
_LEAST_ELIMINATED = 1e-9  # the least scaled eigenvalue at which entries are minimised out
_ELIMINATION_ERROR = 1e-12  # of the diagonal, given up for the rounding in that
_LEAST_EIGENVALUE = 1e-10  # of the scaled Hessian; a smaller one may be 0 but for rounding

# (y, d) -> each entry's min over x of cost(v + x) + d x^2 / 2 - y x
Minima = Callable[[Array, Array], Array]


class Quadratic(NamedTuple):
    """A Quadratic is value + gradient @ x + x @ hessian @ x / 2, for a step x."""

    value: float
    gradient: Array
    hessian: Array


def reduced_loss(model: Model, v: Array, entries: Array, duals: Point) -> Quadratic | None:
    """Return a quadratic in the steps of `entries` that is below the loss at every feasible point.

    The linear rows and the other entries' bounds enter through their multipliers at `duals`, cones
    are dropped, and the other entries are minimised out. Return None if the loss is not quadratic,
    is too large or has no such minimum.
    """
    smooth = model.smooth
    rows = model.rows
    rank = smooth.design.height + np.count_nonzero(smooth.ridge) + len(rows)
    if model.symbolic or not smooth.is_quadratic or model.size > _MAX_ENTRIES:
        return None
    if not 0 < entries.size <= min(rank, model.size):
        return None
    return _minimised_out(_lagrangian(model, v, entries, duals), entries)


def _lagrangian(model: Model, v: Array, entries: Array, duals: Point) -> Quadratic:
    smooth = model.smooth
    rows = model.rows
    lower = smooth.design.gram(smooth.peak_curvature)
    hessian = np.tril(lower) + np.tril(lower, -1).T + np.diag(smooth.ridge)
    value = smooth.value(v)
    gradient = smooth.gradient(v)
    held = smooth.gradient(duals.v)  # what the bounds must hold back there
    if len(rows):
        slack = rows.value(v)
        multipliers = np.zeros(len(rows)) if duals.multipliers is None else duals.multipliers
        multipliers = np.where(rows.equal, multipliers, np.maximum(multipliers, 0))
        held += rows.matrix.T @ multipliers
        # A multiple of each squared equality changes nothing that is feasible, and adds curvature.
        norms = rows.matrix.power(2) @ (1 / model.units.curvature) + TINY
        penalty = _EQUALITY_WEIGHT * (rows.equal & (rows.counts > 0)) / norms
        value += slack @ (multipliers + penalty * slack / 2)
        gradient = gradient + rows.matrix.T @ (multipliers + penalty * slack)
        hessian += dense(rows.matrix.T @ (rows.matrix * penalty[:, None]))
    end = np.where(held > 0, *model.box)
    held = np.where(np.abs(duals.v - end) <= _AT_BOUND * model.units.step, held, 0)
    held[entries] = 0
    return Quadratic(value - held @ np.where(held, v - end, 0), gradient - held, hessian)


def _minimised_out(whole: Quadratic, entries: Array) -> Quadratic | None:
    """Minimise the quadratic over all but `entries`, by the Schur complement."""
    value, gradient, hessian = whole
    rest = np.setdiff1d(np.flatnonzero((np.diag(hessian) > 0) | (gradient != 0)), entries)
    inner = hessian[np.ix_(entries, entries)]
    across = hessian[np.ix_(rest, entries)]
    if not rest.size:
        return Quadratic(value, gradient[entries], inner)
    size = np.sqrt(np.diag(hessian)[rest])
    if not size.all():
        return None
    others = hessian[np.ix_(rest, rest)] / size / size[:, None]
    if la.eigvalsh(others, subset_by_index=[0, 0])[0] < _LEAST_ELIMINATED:
        return None
    sides = np.column_stack([gradient[rest], across]) / size[:, None]
    removed = sides.T @ la.solve(others, sides, assume_a="pos")
    removed[1:, 1:] += np.diag(_ELIMINATION_ERROR * np.diag(inner))
    reduced = gradient[entries] - removed[1:, 0]
    return Quadratic(value - removed[0, 0] / 2, reduced, inner - removed[1:, 1:])


class CurvatureCheck:
    """Compute the bound for any y and d, in units that give the Hessian a diagonal of 1."""

    def __init__(self, loss: Quadratic, minima: Minima, duals: Point) -> None:
        self._value = loss.value
        self._minima = minima
        self._duals = duals
        diagonal = np.diag(loss.hessian)
        scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
        self.scale = scale
        self.hessian = loss.hessian / scale / scale[:, None]
        self.gradient = loss.gradient / scale
        self.least_eigenvalue = la.eigvalsh(self.hessian, subset_by_index=[0, 0])[0]
        self.applies = np.all(diagonal > 0) and self.least_eigenvalue >= _LEAST_EIGENVALUE

    def bound(self, y: Array, d: Array) -> Bound:
        factor = la.cho_factor(self.hessian - np.diag(d), check_finite=False)
        x = la.cho_solve(factor, self.gradient + y, check_finite=False)
        minima = self._minima(y * self.scale, d * self.scale**2)
        terms = np.r_[self._value, -(self.gradient + y) @ x / 2, minima]
        # An error in the matrix reaches the quadratic term through the square of x.
        rounding = EPS * (np.abs(terms).sum() + np.abs(x).sum() ** 2)
        return Claim(float(terms.sum() - rounding), SOURCE, self._duals)


def par_minima(pars: Separable, v: Array, y: Array, d: Array) -> Array:
    """Return the `Minima` of PARs around v."""
    best = pars.prox(1 / d)(v + y / d)[0]
    return pars.values(best) + (best - v) * (d * (best - v) / 2 - y)


def table_minima(steps: Array, costs: Array, y: Array, d: Array) -> Array:
    """Return the `Minima` of discrete entries, each with a row of its steps and of their costs."""
    return np.min(costs + steps * (d[:, None] * steps / 2 - y[:, None]), axis=1)
