"""The smooth loss as a quadratic in a block of discrete entries, and searches on that quadratic."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from cvxpar._base.arrays import Array
from cvxpar._base.linalg import dense, outer_gram, scaled
from cvxpar._base.precision import FEASIBILITY
from cvxpar._discrete.beam import Factor, beam_search, factor_in_order, factor_sorted
from cvxpar._discrete.level_table import LevelTable
from cvxpar._model.model import Model

_MAX_FREE = 1000  # continuous entries that follow the block; any more stay where they are
_MAX_LIMITS = 40
_RADIUS = 16
_EQUALITY_STIFFNESS = 1e4


class Block:
    """The loss after a step x in the block's entries, with the continuous entries re-fitted:

    gradient @ x + x @ hessian @ x / 2, subject to limits @ x <= room.

    Equalities enter the quadratic as stiff penalties.
    """

    def __init__(self, model: Model, table: LevelTable, free: Array, v: Array) -> None:
        self.model, self.table, self.v = model, table, v
        lower, upper = model.box
        free = free[(lower[free] < upper[free])] if free.size <= _MAX_FREE else free[:0]
        self.free, self.start = free, v[table.entries]
        both, size = np.r_[table.entries, free], table.size
        hessian, gradient = self._taylor(both)
        self.scale = np.diag(hessian)[:size].copy()  # the loss's own curvature, for damping
        rows = model.coupling
        matrix = sp.csc_array(rows.matrix)[:, both].tocsr()
        touched = np.diff(matrix.indptr) > 0
        matrix, equal = dense(matrix[touched]), rows.equal[touched]
        slack = (rows.matrix @ v + rows.offset)[touched]
        if equal.any():
            stiff = _EQUALITY_STIFFNESS / (matrix[equal] ** 2 @ (1 / model.units.curvature[both]))
            hessian += matrix[equal].T @ (stiff[:, None] * matrix[equal])
            gradient += matrix[equal].T @ (stiff * slack[equal])
        # The continuous entries move by drift + follow @ x.
        inner = hessian[size:, size:]
        norms = np.sqrt(np.diag(inner)) + 1e-150
        inverse = (
            la.pinvh(inner / norms / norms[:, None]) / norms / norms[:, None]
            if free.size
            else inner
        )
        self.drift, self.follow = -inverse @ gradient[size:], -inverse @ hessian[size:, :size]
        self.gradient = gradient[:size] + hessian[:size, size:] @ self.drift
        self.hessian = hessian[:size, :size] + hessian[:size, size:] @ self.follow

        slack = slack + matrix[:, size:] @ self.drift
        limits = matrix[:, :size] + matrix[:, size:] @ self.follow
        tolerance = FEASIBILITY / 2 * model.tolerance(rows).scale(v)[touched]
        hard = equal & ~matrix[:, size:].any(axis=1)
        moved = v[free] + self.drift
        self.limits = np.vstack([limits[~equal | hard], -limits[hard], self.follow, -self.follow])
        margins = [(tolerance - slack)[~equal | hard], (tolerance + slack)[hard]]
        room = np.concatenate([*margins, upper[free] - moved, moved - lower[free]])
        norms = np.abs(self.limits) @ model.units.step[table.entries] + 1e-300
        kept = np.argsort(room / norms)[: min(_MAX_LIMITS, np.isfinite(room).sum())]
        self.limits, self.room = self.limits[kept] / norms[kept, None], room[kept] / norms[kept]

    def _taylor(self, entries: Array) -> tuple[Array, Array]:
        smooth = self.model.smooth
        design, t = smooth.design, smooth.design.forward(self.v)
        if smooth.is_quadratic and design.width <= 2 * entries.size:
            lower = design.gram(smooth.peak_curvature)
            hessian = (lower + np.tril(lower, -1).T)[np.ix_(entries, entries)]
        else:
            columns = design.columns(entries, np.ones(entries.size))
            lower = np.tril(outer_gram(scaled(columns, np.sqrt(smooth.long_curvature(t))).T))
            hessian = lower + np.tril(lower, -1).T
        hessian[np.diag_indices(entries.size)] += smooth.ridge[entries]
        return hessian, smooth.gradient(self.v, smooth.slope(t))[entries]

    def point(self, index: Array) -> Array:
        v = self.table.placed(self.v, index)
        v[self.free] += self.drift + self.follow @ (v[self.table.entries] - self.start)
        return v

    def ranked(self, indices: Array) -> Array:
        """The rows of `indices`, best first: by violation of the limits, and then by objective."""
        x = self.table.value(indices) - self.start
        curved = la.blas.dgemm(0.5, x, self.hessian) + self.gradient
        objective = np.sum(curved * x + self.table.cost(indices), axis=1)
        return indices[np.lexsort([objective, self.excess(x @ self.limits.T)])]

    def excess(self, sums: Array) -> Array:
        return np.maximum(sums - self.room, 0).sum(axis=-1)

    def rounded(
        self,
        damping: float,
        width: int,
        anchor: tuple[Array, Array] | None = None,
        order: Array | None = None,
    ) -> Array | None:
        """Rungs from a beam search, best first; None if the quadratic cannot be factored.

        `damping` holds the entries near their start, as a share of the loss's curvature. `anchor`
        is the relaxation's optimum and the PARs' subgradient there. Moving that slope from the
        costs to the quadratic lets the search see early what a level will cost.
        """
        table = self.table
        indices, real = table.window(table.nearest(self.v), _RADIUS)
        values, costs = table.value(indices), table.cost(indices)
        x = values - self.start
        slope, curvature = _parabola(x, costs)
        if anchor:
            slope = anchor[1][table.entries] - curvature * (anchor[0][table.entries] - self.start)
        costs = costs - x * (slope + curvature * x / 2)
        costs = np.where(real, costs - costs.min(axis=0), np.inf)
        costs[costs < 1e-9 * curvature * x.var(axis=0)] = 0
        steps = self.model.units.step[table.entries]
        typical = np.mean(self.scale * steps**2) or self.model.units.objective
        held = damping * (self.scale.mean() or 1 if order is not None else typical / steps**2)
        factor = self._factor(self.hessian + np.diag(curvature + held), steps, order)
        if factor is None:
            return None
        centre = -factor.solve(self.gradient + slope)
        limits = (self.limits, self.room - self.limits @ centre)
        choices = beam_search(factor, centre, x, costs, width, limits)
        return self.ranked(np.take_along_axis(indices, choices, axis=0))

    def _factor(self, matrix: Array, steps: Array, order: Array | None) -> Factor | None:
        """Columns of a matrix variable meet the same matrices, so they share the factors."""

        def compute() -> Factor | None:
            return factor_sorted(matrix, steps) if order is None else factor_in_order(matrix, order)

        design = self.model.smooth.design
        return design.shared((matrix, steps, order), compute)

    def tabu(self, index: Array, steps: int, rng: np.random.Generator) -> Array:
        """The best indices met on a walk of moves of one or two entries by one index.

        An entry that has moved is barred for a few steps, unless moving it sets a record.
        """
        table, size = self.table, self.table.size
        entry, direction = np.tile(np.arange(size), 2), np.repeat([1, -1], size)
        both, hessian = table.take(entry), self.hessian[:, entry]
        x = table.value(index) - self.start
        gradient, sums = self.gradient + self.hessian @ x, self.limits @ x
        diagonal, limits = np.diag(self.hessian)[entry], self.limits[:, entry].T
        penalty = (
            10 * np.mean(self.scale * self.model.units.step[table.entries] ** 2) * size + 1e-300
        )
        index, value, barred_until = index.copy(), 0.0, np.zeros(size)
        best, record = index.copy(), (float(self.excess(sums)), 0.0)
        leads = min(2 * size, 64 if self.room.size else 24)
        for step in range(1, steps + 1):
            now, then = index[entry], both.clip(index[entry] + direction)
            move = both.value(then) - both.value(now)
            gain = move * (gradient[entry] + diagonal * move / 2) + both.cost(then) - both.cost(now)
            gain[then == now] = np.inf
            promise = gain if not self.room.size else rng.random(2 * size) + (then == now)
            lead = np.argpartition(promise, leads - 1)[:leads]
            # Row i pairs the move lead[i] with every other; the last row holds the single moves.
            gains = (
                np.vstack(
                    [gain[lead, None] + hessian[entry[lead]] * move * move[lead, None], 0 * move]
                )
                + gain
            )
            gains[:-1][entry[lead, None] == entry] = np.inf
            barred = barred_until[entry] >= step
            barred = np.r_[barred[lead], False][:, None] | barred
            scores, sets_record = gains, value + gains < record[1] - 1e-12 * penalty / size
            if self.room.size:
                shifts = limits * move[:, None]
                excess = self.excess(sums + np.vstack([shifts[lead], 0 * sums])[:, None] + shifts)
                scores = gains + penalty * np.where(excess > 0, excess + 0.01, 0)
                sets_record = (excess < record[0]) | (sets_record & (excess <= record[0]))
            scores = np.where(barred & ~sets_record, np.inf, scores)
            row, column = np.unravel_index(np.argmin(scores), scores.shape)
            if not np.isfinite(scores[row, column]):
                barred_until[:] = 0
                continue
            value += gains[row, column]
            for k in [column, *lead[row : row + 1]]:
                index[entry[k]] = then[k]
                gradient, sums = (
                    gradient + self.hessian[entry[k]] * move[k],
                    sums + limits[k] * move[k],
                )
                barred_until[entry[k]] = step + rng.integers(1, 2 + min(size // 3, 10))
            if (standing := (float(self.excess(sums)), value)) < record:
                best, record = index.copy(), standing
        return best


def _parabola(x: Array, y: Array) -> tuple[Array, Array]:
    """The slope at 0 and the curvature, at least 0, of a parabola fitted to each column."""
    centred = x - x.mean(axis=0)
    spread = np.sum(centred**2, axis=0) + 1e-300
    bend = centred**2 / 2
    bend = bend - bend.mean(axis=0) - centred * np.sum(bend * centred, axis=0) / spread
    norm = np.sum(bend**2, axis=0)
    curvature = np.where(norm > 1e-12 * spread**2, np.sum(bend * y, axis=0) / (norm + 1e-300), 0)
    # Rounded, so that entries with the same PAR get the same matrix whatever their start.
    curvature = np.maximum(curvature, 0)
    mantissa, exponent = np.frexp(curvature)
    curvature = np.ldexp(np.round(mantissa, 10), exponent)
    return np.sum((y - curvature * x**2 / 2) * centred, axis=0) / spread, curvature
