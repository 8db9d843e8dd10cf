"""The unknowns of the primal-dual interior-point method.

The coordinates z have slopes y: the negative gradient in v, the rows' duals w, and the budgets'
multipliers. The iterate need not meet a = M v + offset, nor any other equation, until the end.
"""

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import ROUNDING
from cvxpar._core.model.composite import NO_BUDGET
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Duals
from cvxpar._solvers.interior.cones import NormCones
from cvxpar._solvers.interior.layout import Layout
from cvxpar._solvers.interior.segments import Segments

_LARGE_DUAL = 1e3


class Iterate:
    """Hold the primal and dual unknowns, with their residuals and gap.

    The complementary products keep the proportions that they start with, and fall with `mu`.
    """

    def __init__(self, model: Model, layout: Layout) -> None:
        segments = Segments(layout.tables, layout.start)
        self.layout = layout
        self.segments = segments
        self.offsets = layout.offsets.copy()
        self.tangents = layout.tangents
        group = layout.group[layout.normed] - self.offsets.size
        heights = 2 * np.sqrt(np.bincount(group, layout.unit[layout.a][layout.normed] ** 2))
        limits = layout.start[layout.a][layout.heads]
        self.limited = slice(heights.size - limits.size, heights.size)  # the cones with a head row
        heights[self.limited] = np.maximum(heights[self.limited] / 2, np.abs(limits))
        layout.complete_budgets(segments, heights)
        segments.bend(np.maximum(layout.unit, np.abs(layout.start))[segments.coordinate])

        # A start must outweigh the answer, and every part gets a fair share of the barrier.
        total = self._cost_of_a_step(heights) or model.units.objective
        width = layout.rows.free.size
        height = max(layout.rows.size, 1)
        self.level = total / width
        products = np.full(segments.size, total)
        products[layout.v] = self.level
        products[layout.a] = total / np.sqrt(width * height)
        segments.start(layout.start, layout.unit, products)
        self.w = layout.slope * layout.is_hard
        self.budget_multipliers = total / layout.unit[layout.b]
        self.cones = None
        if group.size:
            self.cones = NormCones(group, heights, total * np.bincount(group) / group.size)
        self.mu = 1.0
        self.objective_size = np.inf  # set by whoever measures the objective
        self.measure()

    def _cost_of_a_step(self, heights: Array) -> float:
        """Estimate how much the objective can change when every coordinate moves by its unit."""
        layout = self.layout
        segments = self.segments
        step = layout.unit[layout.v]
        steepest = np.zeros(segments.size)
        costs = np.abs(segments.cost) * (segments.owner == NO_BUDGET)
        np.maximum.at(steepest, segments.coordinate, costs)
        gradient = self._gradient(layout.start[layout.v], layout.slope)
        steepest[layout.v] += np.abs(gradient) + layout.ridge * step
        steepest[layout.a] += np.abs(layout.slope)
        norms = (layout.group_weight * (layout.group_owner == NO_BUDGET))[self.offsets.size :]
        return float(steepest @ layout.unit + norms @ heights)

    def _gradient(self, v: Array, w: Array) -> Array:
        layout = self.layout
        return layout.rows.adjoint(w) + layout.linear + layout.ridge * (v - layout.centre)

    def measure(self) -> None:
        """Bring z, the residuals and the gap up to date with the unknowns."""
        layout = self.layout
        segments = self.segments
        cones = self.cones
        self.z = segments.position()
        v = self.z[layout.v]
        a = self.z[layout.a]
        a += layout.softness * self.w
        for tangents in self.tangents:
            a[tangents.at] = tangents.point
        if self.offsets.size:
            a += layout.shifted * self.offsets.take(layout.group, mode="clip")
        self.gap = segments.gap
        degree = segments.degree
        if cones:
            a[layout.normed] = cones.primal[cones.tails]
            self.w[layout.normed] = -cones.dual[cones.tails]
            a[layout.heads] = cones.primal[self.limited]
            self.w[layout.heads] = -cones.dual[self.limited]
            self.gap = self.gap + cones.primal @ cones.dual
            degree = degree + cones.weight.sum()
        self.residual = a - layout.rows.product(v, remember=True) - layout.rows.offset
        self.gradient = self._gradient(v, self.w)
        self.mu = self.gap / degree if degree else self.mu / 100

    @property
    def is_quadratic(self) -> bool:
        """Say whether the model has squares, and is otherwise piecewise linear."""
        layout = self.layout
        is_curved = self.cones or self.tangents or self.segments.curved
        return not is_curved and bool(layout.ridge.any() or layout.softness.any())

    @property
    def has_large_duals(self) -> bool:
        """Say whether some row's dual is far above any that the costs would explain."""
        work = np.abs(self.w) * self.layout.unit[self.layout.a]
        return bool(work.max(initial=0) > _LARGE_DUAL * self.level)

    def slopes_after(self, dz: Array, dy: Array) -> Array:
        """Return the coordinates' slopes after a move, with the gradient computed afresh."""
        layout = self.layout
        w = self.w + dy[layout.a]
        budget_multipliers = self.budget_multipliers + dy[layout.b]
        gradient = self._gradient((self.z + dz)[layout.v], w)
        gradient += budget_multipliers @ layout.budget_linear
        return np.concatenate([-gradient, w, budget_multipliers])

    def point(self, dz: Array | float = 0.0, dy: Array | float = 0.0) -> tuple[Array, Duals]:
        """Return v and the dual point in the model's terms, after the given move."""
        layout = self.layout
        rows = layout.rows
        y = np.concatenate([self.gradient, self.w, self.budget_multipliers]) + dy
        # A dual that is only rounding error may be all there is in an entry's gradient.
        work = np.abs(y[layout.a]) * layout.unit[layout.a]
        w = np.where(work > ROUNDING * work.max(initial=0), y[layout.a], 0.0)
        return rows.point((self.z + dz)[layout.v]), Duals(*rows.split(w), y[layout.b])
