"""A composite model as the interior-point method sees it, with a first guess at its unknowns.

The coordinates are the free entries of v, then the rows, then each budget's value. Every row is
piecewise linear, a curve, a tangent, or part of a norm. A maximum is the least s with a - s <= 0,
and a log-sum-exp the least s - 1 + sum(exp(a - s)), so each such group has an offset s.
"""

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.function.pieces import Pieces
from cvxpar._core.model.composite import NO_BUDGET
from cvxpar._core.model.curves import Curve
from cvxpar._core.model.functions import (
    WALL,
    Exponential,
    Grouped,
    Maxima,
    Norms,
    Piecewise,
    SecondOrderCones,
)
from cvxpar._core.model.losses import ClippedSquare, RowLoss
from cvxpar._core.model.model import Model
from cvxpar._core.model.units import typical
from cvxpar._solvers.interior.rows import Part, Rows
from cvxpar._solvers.interior.segments import Segments
from cvxpar._solvers.interior.systems import NO_GROUP
from cvxpar._solvers.interior.tables import curve_table, entry_tables, row_table
from cvxpar._solvers.interior.tangents import Tangents

_ORDER: dict[type, int] = {Norms: 1, SecondOrderCones: 2}  # their groups come last


class Layout:
    def __init__(self, model: Model) -> None:
        assert model.composite is not None
        h = model.composite.separable
        budgets = model.composite.budgets
        rows = Rows(model)
        self.rows = rows
        free = rows.free
        height = rows.size
        self.v = slice(free.size)
        self.a = slice(free.size, free.size + height)
        self.b = slice(self.a.stop, self.a.stop + len(budgets))
        self.ridge = h.ridge[free]
        self.centre = h.centre[free]
        self.linear = h.linear[free]
        budget_rows = [b.linear[free] for b in budgets]
        self.budget_linear = np.reshape(budget_rows, (len(budgets), free.size))
        self.budget_constant = np.array([b.constant + b.linear @ rows.fixed for b in budgets])

        v = model.centre[free]
        step = model.units.step[free]
        self.start = np.concatenate([v, rows.product(v) + rows.offset, np.zeros(len(budgets))])
        self.unit = np.concatenate([step, rows.norms(step), np.ones(len(budgets))])
        if not self.unit.all():
            self.unit[self.unit == 0] = typical(self.unit[self.a])
        self.slope = np.zeros(height)
        self.softness = np.zeros(height)
        self.shifted = np.zeros(height)
        self.group = np.full(height, NO_GROUP)
        self.normed = np.zeros(0, dtype=int)
        self.heads = np.zeros(0, dtype=int)  # the rows that limit the last groups' norms
        self.group_weight = np.zeros(0)
        self.group_owner = np.zeros(0, dtype=int)
        self.offsets = np.zeros(0)
        self.offset_unit = np.zeros(0)
        self.tables = entry_tables(h, free)
        self.tangents: list[Tangents] = []
        for part in sorted(rows.parts, key=lambda part: _ORDER.get(type(part.function), 0)):
            self._add(part)
        self.is_hard = self.softness == 0
        if budgets:
            at = np.arange(self.b.start, self.b.stop)
            self.tables.append(row_table(at, WALL, np.ones(at.size)))

    def _add(self, part: Part) -> None:
        f = part.function
        at = part.at
        a = self.start[self.a][at]
        if isinstance(f, Grouped):
            self._add_groups(f, at, part.owner)
        elif isinstance(f, Piecewise):
            self.tables.append(row_table(self.a.start + at, f.pieces, f.weight, part.owner))
        elif isinstance(f, Curve):
            self.tables.append(curve_table(self.a.start + at, f))
        elif isinstance(f, ClippedSquare):
            # Such a row is a kink at 0, plus its dual over twice its weight.
            kink = Pieces(np.zeros(1), np.zeros(1), np.array(f.phi_slopes))
            self.tables.append(row_table(self.a.start + at, kink, f.weight))
            self.softness[at] = 0.5 / f.weight
            self.slope[at] = f.weight * f.phi_slope(a)
        else:
            assert isinstance(f, Exponential | RowLoss)
            self.tangents.append(Tangents(at, f, a))
            self.slope[at] = self.tangents[-1].slope

    def _add_groups(self, f: Grouped, at: Array, owner: int) -> None:
        self.group[at] = self.group_weight.size + f.group
        is_limit = isinstance(f, SecondOrderCones)
        self.group_weight = np.append(self.group_weight, 0 * f.weight if is_limit else f.weight)
        self.group_owner = np.append(self.group_owner, np.full(f.weight.size, owner))
        if isinstance(f, SecondOrderCones):
            self.heads = np.append(self.heads, at[f.heads])
            self.normed = np.append(self.normed, np.delete(at, f.heads))
            return
        if isinstance(f, Norms):
            self.normed = np.append(self.normed, at)
            return
        unit = f.maxima(self.unit[self.a][at])
        weight = f.weight[f.group]
        offsets = f.each(self.start[self.a][at]) + unit * isinstance(f, Maxima)
        self.offsets = np.append(self.offsets, offsets)
        self.offset_unit = np.append(self.offset_unit, unit)
        self.start[self.a][at] -= offsets[f.group]
        self.shifted[at] = 1
        if isinstance(f, Maxima):
            self.slope[at] = weight / f.sizes[f.group]
            self._add(Part(at, Piecewise(weight, WALL)))
        else:
            self._add(Part(at, Exponential(weight)))

    def complete_budgets(self, segments: Segments, heights: Array) -> None:
        """Finish the budgets' constants and units, which depend on the segments.

        The increments count from their anchors, so a row's value at its anchor joins the constant.
        `heights` are where the norms' cones start. Call this once.
        """
        if not self.budget_constant.size:
            return
        for part in self.rows.parts:
            if part.owner != NO_BUDGET and isinstance(part.function, Piecewise):
                anchors = segments.anchor[self.a][part.at]
                self.budget_constant[part.owner] += part.function.value(anchors)
        moves = self.unit[segments.coordinate] * np.sign(segments.cost)
        size = np.abs(self.budget_constant) + np.abs(self.budget_linear) @ self.unit[self.v]
        size += self.by_budget(np.append(np.abs(self.offsets) + self.offset_unit, heights))
        self.unit[self.b] = size + segments.spending(moves, size.size)

    def by_budget(self, values: Array) -> Array:
        """Return the groups' values times their weights, summed for each budget."""
        bins = self.group_owner - NO_BUDGET  # bin 0 takes the groups that are in no budget
        totals = np.bincount(bins, self.group_weight * values, self.budget_constant.size + 1)
        return totals[1:]
