"""The smooth loss as a quadratic in a block of discrete entries, and its rounding."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import dense, mirrored, outer_gram, scaled
from cvxpar._core.base.precision import FEASIBILITY, TINY
from cvxpar._core.model.model import Model
from cvxpar._search.shared.beam import Factor, beam_search, factor_in_order, factor_sorted
from cvxpar._search.shared.level_table import LevelTable
from cvxpar._search.shared.quadratics import Elimination, parabola

MAX_FREE = 1000  # continuous entries that follow the block; any more stay where they are
MAX_LIMITS = 40  # the tightest inequalities; the search judges its points against them all
_RADIUS = 16  # levels either side of the start that the beam may choose
_EQUALITY_PENALTY = 1e4  # times the loss's curvature, so that it outweighs any rounding
_FLAT_COST = 1e-9  # what is left of a cost that is a parabola, once that is taken out


class Block:
    """A Block is the loss as a quadratic in a step x of some discrete entries.

    With the continuous entries re-fitted, the loss changes by

        gradient @ x + x @ hessian @ x / 2, subject to limits @ x <= slack.

    Equalities enter the quadratic as heavy penalties.
    """

    def __init__(self, model: Model, table: LevelTable, free: Array, v: Array) -> None:
        self.model = model
        self.table = table
        self.v = v
        lower, upper = model.box
        self.free = free[lower[free] < upper[free]] if free.size <= MAX_FREE else free[:0]
        self.start = v[table.entries]
        entries = np.r_[table.entries, self.free]
        hessian, gradient = self._taylor(entries)
        self.loss_curvature = np.diag(hessian)[: table.size].copy()
        rows = _Rows.touching(model, entries, v)
        rows.penalise_equalities(hessian, gradient, model.units.curvature[entries])
        reduced = Elimination(hessian, np.arange(entries.size) < table.size)
        self.drift = reduced.drift(gradient[table.size :])
        self.follow = reduced.follow
        self.gradient = gradient[: table.size] + reduced.across @ self.drift
        self.hessian = reduced.hessian
        self.limits, self.slack = self._tightest(*self._inequalities(rows))

    def _inequalities(self, rows: _Rows) -> tuple[Array, Array]:
        """Return the limits on x and their slack, from the rows and the continuous bounds."""
        own = rows.matrix[:, : self.table.size]
        continuous = rows.matrix[:, self.table.size :]
        value = rows.value + continuous @ self.drift
        limits = own + continuous @ self.follow
        # No continuous entry can make up for these equalities, so they limit x from both sides.
        two_sided = rows.equal & ~continuous.any(axis=1)
        above = ~rows.equal | two_sided
        lower, upper = (end[self.free] for end in self.model.box)
        moved = self.v[self.free] + self.drift
        slack = [(rows.tolerance - value)[above], (rows.tolerance + value)[two_sided]]
        return (
            np.vstack([limits[above], -limits[two_sided], self.follow, -self.follow]),
            np.concatenate([*slack, upper - moved, moved - lower]),
        )

    def _tightest(self, limits: Array, slack: Array) -> tuple[Array, Array]:
        norms = np.abs(limits) @ self.model.units.step[self.table.entries] + TINY
        with np.errstate(over="ignore"):  # a row that the block cannot move has infinite slack
            slack = slack / norms
        kept = np.flatnonzero(np.isfinite(slack))
        kept = kept[np.argsort(slack[kept])[:MAX_LIMITS]]
        return limits[kept] / norms[kept, None], slack[kept]

    @property
    def step_cost(self) -> float:
        """Estimate how much the loss rises when one entry moves by one level."""
        return np.mean(self.loss_curvature * self.model.units.step[self.table.entries] ** 2)

    def _taylor(self, entries: Array) -> tuple[Array, Array]:
        smooth = self.model.smooth
        design = smooth.design
        t = smooth.design.forward(self.v)
        if smooth.is_quadratic and design.width <= 2 * entries.size:
            lower = design.gram(smooth.peak_curvature)
            hessian = mirrored(lower)[np.ix_(entries, entries)]
        else:
            columns = design.columns(entries, np.ones(entries.size))
            lower = np.tril(outer_gram(scaled(columns, np.sqrt(smooth.long_curvature(t))).T))
            hessian = mirrored(lower)
        hessian[np.diag_indices(entries.size)] += smooth.ridge[entries]
        return hessian, smooth.gradient(self.v, smooth.slope(t))[entries]

    def point(self, index: Array) -> Array:
        v = self.table.placed(self.v, index)
        v[self.free] += self.drift + self.follow @ (v[self.table.entries] - self.start)
        return v

    def ranked(self, indices: Array) -> Array:
        """Sort the rows of `indices`, best first: by violation of the limits, then by objective."""
        x = self.table.value(indices) - self.start
        curved = la.blas.dgemm(0.5, x, self.hessian) + self.gradient
        objective = np.sum(curved * x + self.table.cost(indices), axis=1)
        return indices[np.lexsort([objective, self.excess(x @ self.limits.T)])]

    def excess(self, sums: Array) -> Array:
        return np.maximum(sums - self.slack, 0).sum(axis=-1)

    def rounded(self, damping: float, width: int, order: Array | None = None) -> Array | None:
        """Return indices from a beam search, best first, or None if the factoring fails.

        `damping` holds the entries near their start, as a share of the loss's curvature. The trend
        of the levels' costs moves into the quadratic, so the search sees early what they will cost.
        """
        table = self.table
        indices, real = table.window(table.nearest(self.v), _RADIUS)
        values = table.value(indices)
        costs = table.cost(indices)
        x = values - self.start
        slope, curvature = parabola(x, costs)
        costs = costs - x * (slope + curvature * x / 2)
        costs = np.where(real, costs - costs.min(axis=0), np.inf)
        costs[costs < _FLAT_COST * curvature * x.var(axis=0)] = 0
        steps = self.model.units.step[table.entries]
        held = damping * self._damped_curvature(steps, is_plain=order is not None)
        factor = self._factor(self.hessian + np.diag(curvature + held), steps, order)
        if factor is None:
            return None
        centre = -factor.solve(self.gradient + slope)
        choices = beam_search(factor, centre, x, costs, width)
        return self.ranked(np.take_along_axis(indices, choices, axis=0))

    def _damped_curvature(self, steps: Array, is_plain: bool) -> Array | float:
        """Return the curvature of which the damping is a share.

        Plain error feedback takes the mean diagonal, as GPTQ does. Otherwise each entry is held in
        its own steps, so that the units of the entries make no difference.
        """
        if is_plain:
            return self.loss_curvature.mean() or 1
        return (self.step_cost or self.model.units.objective) / steps**2

    def _factor(self, matrix: Array, steps: Array, order: Array | None) -> Factor | None:
        """Factor the matrix in the given order, or else in a sorted one.

        Columns of a matrix variable meet the same matrices, so they share the factors.
        """

        def compute() -> Factor | None:
            return factor_sorted(matrix, steps) if order is None else factor_in_order(matrix, order)

        design = self.model.smooth.design
        return design.shared((matrix, steps, order), compute)


@dataclass(frozen=True)
class _Rows:
    """Hold the linear constraints that involve some entries: their columns there, and values."""

    matrix: Array
    value: Array
    equal: Array
    tolerance: Array

    @staticmethod
    def touching(model: Model, entries: Array, v: Array) -> _Rows:
        rows = model.coupling
        matrix = sp.csc_array(rows.matrix)[:, entries].tocsr()
        at = np.diff(matrix.indptr) > 0
        tolerance = FEASIBILITY / 2 * model.tolerance(rows).scale(v)
        return _Rows(dense(matrix[at]), rows.value(v)[at], rows.equal[at], tolerance[at])

    def penalise_equalities(self, hessian: Array, gradient: Array, curvature: Array) -> None:
        if self.equal.any():
            matrix = self.matrix[self.equal]
            weight = _EQUALITY_PENALTY / (matrix**2 @ (1 / curvature))
            hessian += matrix.T @ (weight[:, None] * matrix)
            gradient += matrix.T @ (weight * self.value[self.equal])
