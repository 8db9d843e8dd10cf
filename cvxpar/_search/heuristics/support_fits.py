"""Quick fits of a smooth loss on a few entries, with the others at their points."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import dense
from cvxpar._core.base.precision import TINY
from cvxpar._search.shared.beam import beam_search, factor_sorted
from cvxpar._search.shared.quadratics import Elimination, parabola
from cvxpar._search.shared.segment_search import SegmentSearch

Support = frozenset[int]  # positions among the table's entries

_NEWTON_STEPS = 25
_CONVERGED = 1e-7  # of the loss: what a further Newton step would gain
_DAMPING = 1e-9  # of the diagonal, for columns that repeat
_OVERHEAD = 3e5  # the work of a call, in multiplications
_ROW_WORK = 60  # the work of a loss's row, in multiplications
_MAX_EXACT = 1e8  # multiplications for which gains allow for the other entries' re-fit
_SAMPLES = np.linspace(0, 1, 9)[:, None]
_RADIUS = 3
_ROUNDINGS = 32
_JUDGED = 6


@dataclass(frozen=True, order=True)
class Fit:
    """Hold the objective and the loss's Hessian, with the entries `at` moved x off their points."""

    value: float
    support: Support = field(compare=False)
    at: Array = field(compare=False)
    x: Array = field(compare=False)
    hessian: Array = field(compare=False)


class Fitter:
    """Fit the loss on a support by Newton's method, and round such fits.

    The method sees the convex PARs and the levels' costs as parabolas, and ignores gaps.
    """

    def __init__(self, search: SegmentSearch) -> None:
        self.search = search
        self.model = model = search.model
        self.smooth = model.smooth
        self.work = 0.0
        self.off, self.base = self._empty_support()
        self.always = np.setdiff1d(np.arange(model.size), np.r_[search.table.entries, search.tied])
        self.lower, self.upper = self._move_bounds()
        self.origin = self.smooth.design.product(self.base)
        self.slope, self.ridge = self._separable_parabolas()
        self.level_row = np.full(model.size, -1)
        self.level_row[search.levels.entries] = np.arange(search.levels.size)
        self.has_levels = bool(search.levels.size)
        self._columns: dict[int, Array] = {}
        self._hessian_rows: dict[int, Array] = {}
        self._last_response: tuple[Fit, tuple[Array, Array, Array]] | None = None

    def _empty_support(self) -> tuple[Array, Array]:
        """Return the segment of each entry outside the support, and v with all entries there."""
        table = self.search.table
        off = table.best(table.end - table.start, np.abs(table.start))
        base = self.model.centre.copy()
        base[table.entries] = table.start[off]
        return off, base

    def _move_bounds(self) -> tuple[Array, Array]:
        """Return the bounds on a move from the base, within the box and the outer levels."""
        model = self.model
        boxed = model.variant(lower=model.box[0], upper=model.box[1])
        lower, upper = self.search.levels.bounds(boxed)
        return lower - self.base, upper - self.base

    def _separable_parabolas(self) -> tuple[Array, Array]:
        """Return the slope at the base and the curvature of each entry's own costs.

        These are the loss's linear and ridge terms, and a parabola for each convex or finite PAR.
        """
        smooth = self.smooth
        slope = smooth.linear + smooth.ridge * (self.base - smooth.centre)
        ridge = smooth.ridge.copy()
        for term in (*self.search.convex, *self.search.finite):
            low, high = term.pieces.knots.T[[0, -1]]
            z = np.broadcast_to(low + (high - low) * _SAMPLES, (_SAMPLES.size, term.weight.size))
            x = term.inverse(z) - self.base[term.column]
            term_slope, term_ridge = parabola(x, term.weight * term.pieces.inside(z))
            np.add.at(slope, term.column, term_slope)
            np.add.at(ridge, term.column, term_ridge)
        return slope, ridge

    def point(self, fit: Fit) -> Array:
        v = self.base.copy()
        v[fit.at] += fit.x
        return v

    def _data(self, at: Array) -> Array:
        """Return the design's columns for these entries, as rows."""
        for j in set(at.tolist()) - self._columns.keys():
            self._columns[j] = dense(self.smooth.design.matrix[:, [j]]).ravel()
        return np.array([self._columns[j] for j in at.tolist()]).reshape(at.size, self.origin.size)

    def _loss(self, at: Array, x: Array, t: Array) -> float:
        self.work += _OVERHEAD + _ROW_WORK * t.size
        return self.smooth.rows_value(t) + x @ (self.slope[at] + self.ridge[at] * x / 2)

    def _valued(self, fit: Fit, t: Array) -> Fit:
        self.work += _OVERHEAD + _ROW_WORK * (t.size + self.model.size)
        return replace(fit, value=self.model.objective(self.point(fit), t))

    def fit(self, support: Support, near: Fit | None) -> Fit:
        at = np.r_[self.search.table.entries[sorted(support)], self.always].astype(int)
        data = self._data(at)
        smooth = self.smooth
        limits = (self.lower[at], self.upper[at])
        x = np.clip((self.point(near) - self.base)[at] if near else np.zeros(at.size), *limits)
        t = self.origin + x @ data
        loss = self._loss(at, x, t)
        for _ in range(_NEWTON_STEPS):
            gradient = data @ smooth.slope(t) + self.slope[at] + self.ridge[at] * x
            hessian = data * smooth.curvature(t) @ data.T + np.diag(self.ridge[at])
            hessian[np.diag_indices(at.size)] += _DAMPING * hessian.diagonal() + TINY
            self.work += _OVERHEAD + data.size * at.size + 2 * _ROW_WORK * t.size
            step = _bounded_step(hessian, gradient, limits[0] - x, limits[1] - x)
            if -gradient @ step <= _CONVERGED * abs(loss):
                break
            for length in 0.5 ** np.arange(20):
                trial = x + length * step, t + length * step @ data
                if (new := self._loss(at, *trial)) < loss:
                    x, t = trial
                    loss = new
                    break
            else:
                break
        return self._valued(Fit(0.0, support, at, x, hessian), t)

    def gains(self, fit: Fit) -> list[Array]:
        """Estimate what each of the table's entries would save by joining the support.

        If there are levels, a second array estimates what it would save by joining at a level.
        """
        entries = self.search.table.entries
        gradient, curvature, _ = self._response(fit)
        steps = [np.clip(-gradient / curvature, self.lower[entries], self.upper[entries])]
        if self.has_levels:
            v = self.base.copy()
            v[entries] += steps[0]
            levels = self.search.levels
            steps.append((levels.placed(v, levels.nearest(v)) - self.base)[entries])
        return [-step * (gradient + curvature * step / 2) for step in steps]

    def _response(self, fit: Fit) -> tuple[Array, Array, Array]:
        """Return the slope and curvature along each of the table's entries, as the fit follows it.

        Row i of the last array says how far the fit's entry i moves against each.
        """
        if self._last_response and self._last_response[0] is fit:
            return self._last_response[1]
        smooth = self.smooth
        entries = self.search.table.entries
        t = self.origin + fit.x @ self._data(fit.at)
        design = smooth.design
        weights = smooth.curvature(t)
        gradient = (design.adjoint(smooth.slope(t)) + self.slope)[entries]
        own = (design.column_squares(weights) + self.ridge)[entries] + TINY
        follow = np.zeros((fit.at.size, entries.size))
        curvature = own
        cost = design.block.size * (1 + design.width // design.block.shape[1])
        self.work += _OVERHEAD + 4 * cost
        if cost * fit.at.size <= _MAX_EXACT and fit.at.size:
            across = self._across(fit.at, weights)
            follow = np.linalg.inv(fit.hessian) @ across
            curvature = np.maximum(own - np.sum(across * follow, axis=0), _DAMPING * own)
            self.work += cost * fit.at.size / 4
        self._last_response = fit, (gradient, curvature, follow)
        return gradient, curvature, follow

    def _across(self, at: Array, weights: Array) -> Array:
        """Return these entries' rows of the Hessian. A quadratic keeps those of the last call."""
        known = self._hessian_rows if self.smooth.is_quadratic else {}
        new = np.array([j for j in at.tolist() if j not in known], dtype=int)
        rows = np.asarray((self._data(new) * weights) @ self.smooth.design.matrix)
        known |= dict(zip(new.tolist(), rows[:, self.search.table.entries]))
        self._hessian_rows = {j: known[j] for j in at.tolist()}
        return np.array(list(self._hessian_rows.values()))

    def best_swaps(self, fit: Fit) -> list[Support]:
        """List for each entry of the support its best swap, if that promises a gain; best first."""
        entries = self.search.table.entries
        members = sorted(fit.support)
        count = len(members)
        gradient, curvature, follow = self._response(fit)
        stiffness = 1 / np.linalg.inv(fit.hessian).diagonal()[:count, None]
        x = fit.x[:count, None]
        slopes = gradient - x * stiffness * follow[:count]
        curvatures = curvature + stiffness * follow[:count] ** 2
        steps = np.clip(-slopes / curvatures, self.lower[entries], self.upper[entries])
        changes = stiffness * x**2 / 2 + steps * (slopes + curvatures * steps / 2)
        changes[:, members] = np.inf
        joining = changes.argmin(axis=1)
        best = changes[np.arange(count), joining]
        order = np.argsort(best)[: np.sum(best < 0)]
        return [fit.support - {members[i]} | {int(joining[i])} for i in order]

    def cheapest(self, fit: Fit) -> list[int]:
        """List the support, starting with the entry whose removal would cost least."""
        count = len(fit.support)
        rises = fit.x**2 / np.linalg.inv(fit.hessian).diagonal()
        return np.array(sorted(fit.support), dtype=int)[np.argsort(rises[:count])].tolist()

    def rounded(self, fit: Fit) -> Fit:
        """Return the best of the roundings that the fit's quadratic ranks first."""
        is_whole = self.level_row[fit.at] >= 0
        if not is_whole.any():
            return fit
        levels = self.search.levels.take(self.level_row[fit.at[is_whole]])
        reduced = Elimination(fit.hessian, is_whole)
        factor = factor_sorted(reduced.hessian, levels.step)
        v = self.point(fit)
        data = self._data(fit.at)
        indices, real = levels.window(levels.nearest(v), _RADIUS)
        values = levels.value(indices)
        choices = levels.nearest(v)[None] - indices[0]
        if factor is not None:
            barred = np.where(real, 0, np.inf)
            choices = beam_search(factor, v[levels.entries], values, barred, _ROUNDINGS)
        self.work += _OVERHEAD * (5 + levels.size)
        fits = []
        for point in np.take_along_axis(values, choices[:_JUDGED], axis=0):
            x = fit.x.copy()
            x[is_whole] = point - self.base[levels.entries]
            x[~is_whole] += reduced.follow @ (point - v[levels.entries])
            x = np.clip(x, self.lower[fit.at], self.upper[fit.at])
            fits.append(self._valued(replace(fit, x=x), self.origin + x @ data))
        return min(fits)


def _bounded_step(hessian: Array, gradient: Array, low: Array, high: Array) -> Array:
    """Return a Newton step within the limits `low` and `high`.

    Entries that run into their limits stay there, and the rest adapt.
    """
    step = np.zeros(gradient.size)
    free = np.where(gradient > 0, low < 0, high > 0)
    while free.any():
        rest = gradient[free] + hessian[free][:, ~free] @ step[~free]
        step[free] = -np.linalg.solve(hessian[free][:, free], rest)
        clipped = np.clip(step, low, high)
        if np.array_equal(clipped, step):
            break
        free = free & (clipped == step)
        step = clipped
    if gradient @ step < 0:
        return step
    return np.clip(-gradient / hessian.diagonal(), low, high)
