"""ADMM in graph form: the rows of the losses and constraints are split off too.

After Parikh and Boyd, "Block Splitting for Large-Scale Distributed Learning". The x-step is then
one linear system whatever the model, and each row's function enters through its prox.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import TINY
from cvxpar._core.model.composite import NO_BUDGET
from cvxpar._core.model.curves import Curve
from cvxpar._core.model.functions import POINT, Grouped, Piecewise, RowFunction, SecondOrderCones
from cvxpar._core.model.losses import RowLoss, Squares
from cvxpar._core.model.model import Model
from cvxpar._core.model.units import binned, typical
from cvxpar._solvers.first_order.row_prox import row_prox
from cvxpar._solvers.first_order.splitting import PROXIMAL_WEIGHT, Metric, hold
from cvxpar._solvers.interior.plans import system_for
from cvxpar._solvers.interior.rows import Part, Rows
from cvxpar._solvers.interior.systems import Diagonals

_EQUALITY_WEIGHT = 1e10  # times a split row's: as good as exact, and it allows repeated rows
_MULTIPLIER_ACCURACY = 1e-10  # of a budget's multiplier in a projection


def has_graph_form(model: Model) -> bool:
    composite = model.composite
    if composite is None or not np.any(model.box[0] < model.box[1]):
        return False
    if any(isinstance(block.function, SecondOrderCones | Curve) for block in composite.blocks):
        return False
    return not any(budget.linear.any() for budget in composite.budgets)


class GraphSplitting(Metric):
    """Split off z, which holds the free entries of v and then all the rows, and do the x-step.

    Squares and equalities stay in the x-step, so their rows have no weight in the metric.
    """

    def __init__(self, model: Model) -> None:
        assert model.composite is not None
        self.model = model
        rows = Rows(model)
        self.rows = rows
        h = model.composite.separable.take(rows.free)
        self.v = slice(rows.free.size)
        self.a = slice(rows.free.size, None)
        self.quadratic = h
        self.h = replace(h, ridge=0 * h.ridge, linear=0 * h.linear)
        self.offset = np.concatenate([np.zeros(rows.free.size), rows.offset])
        curvature = binned(model.units.curvature)[rows.free]
        acts = np.isfinite(h.lower) | np.isfinite(h.upper)
        for term in h.terms:
            acts[term.column] = True
        entry_weights = np.where(acts, 1, PROXIMAL_WEIGHT) * curvature
        self.metric = np.concatenate([entry_weights, self._row_weights(curvature)])
        self.squares = np.zeros(rows.size)
        self.equalities = np.zeros(rows.size)
        self.parts = []
        for part in rows.parts:
            f = part.function
            at = part.at
            if isinstance(f, Squares):
                self.squares[at] = 2 * f.weight
            elif isinstance(f, Piecewise) and f.pieces is POINT:
                self.equalities[at] = _EQUALITY_WEIGHT * self.metric[self.a][at]
            else:
                self.parts.append(part)
                continue
            self.metric[self.a][at] = 0
        self.system = system_for(rows)
        self.rho = np.nan
        self.last = self.forward(model.centre)

    def _row_weights(self, curvature: Array) -> Array:
        """Return the rows' weights, so that each block weighs about as much as the entries."""
        norms = self.rows.norms(curvature**-0.5) ** 2
        norms[norms == 0] = typical(norms)
        for part in self.rows.parts:
            at = part.at
            if isinstance(part.function, Grouped) or part.owner != NO_BUDGET:
                norms[at] = norms[at].mean()  # their proxes take one step for all rows
            norms[at] *= at.size / curvature.size
        return 1 / norms

    def forward(self, v: Array) -> Array:
        v = v[self.rows.free]
        return np.concatenate([v, self.rows.product(v) + self.rows.offset])

    def x_step(self, target: Array, rho: float) -> Array:
        h = self.quadratic
        none = np.zeros(0)
        if rho != self.rho:
            self.rho = rho
            self.weights = rho * self.metric
            self.total = self.weights[self.a] + rho * self.equalities + self.squares
            hv = self.weights[self.v] + h.ridge
            self.system.factor(Diagonals(hv, 1 / self.total, none, none))
            self._entry_prox = self.h.prox(1 / self.weights[self.v])
        target = self.weights * target
        rv = target[self.v] + h.ridge * h.centre - h.linear
        ra = target[self.a] / self.total - self.rows.offset
        return self.rows.point(self.system.solve(rv, ra, none)[0])

    def prox(self, w: Array, rho: float) -> Array:
        z = w.copy()
        z[self.v] = self._entry_prox(w[self.v])[0]
        for part in self.parts:
            if part.owner == NO_BUDGET:
                z[self.a][part.at] = self._prox(part, w, 1.0)
        assert self.model.composite is not None
        for owner, budget in enumerate(self.model.composite.budgets):
            parts = [part for part in self.parts if part.owner == owner]
            multiplier = self._multiplier(parts, w, -budget.constant)
            for part in parts:
                z[self.a][part.at] = self._prox(part, w, multiplier)
        self.last = z
        return z

    def _prox(self, part: Part, w: Array, multiplier: float) -> Array:
        at = part.at
        step = multiplier / self.weights[self.a][at]
        return row_prox(part.function, w[self.a][at], step, self.last[self.a][at])

    def _multiplier(self, parts: list[Part], w: Array, limit: float) -> float:
        """Return the least multiplier at which the rows' proxes keep a budget."""

        def excess(multiplier: float) -> float:
            spent = sum(part.function.value(self._prox(part, w, multiplier)) for part in parts)
            return spent - limit

        if (most := excess(0.0)) <= 0:
            return 0.0
        # The excess falls no faster than it does for a norm, for which this multiplier is exact.
        weights = self.weights[self.a]
        high = most / sum(_steepness(part.function, 1 / weights[part.at]) for part in parts)
        left = excess(high)
        if abs(left) <= _MULTIPLIER_ACCURACY * most:
            return high
        for _ in range(60):
            if left <= 0:
                return brentq(excess, 0, high, xtol=_MULTIPLIER_ACCURACY * high, disp=False)
            high *= 4
            left = excess(high)
        return high

    def merged(self, v: Array, z: Array) -> Array:
        return self.model.clip(self.rows.point(z[self.v]))

    def level_steps(self) -> Array:
        step = self.model.units.step[self.rows.free]
        return np.concatenate([step, self.rows.norms(step)])

    def holds(self) -> Array:
        """Return, for each PAR argument, the rho at which a kink holds it from a step away."""
        units = self.model.units
        free = self.rows.free
        holds = []
        for term in self.h.terms:
            metric = self.metric[term.column] / term.scale**2
            step = units.argument(replace(term, column=free[term.column], width=self.model.size))
            holds.append(hold(term, step, metric))
        assert self.model.composite is not None
        terms = self.model.composite.terms
        for each, at in zip(terms, self.rows.block_spans):
            holds.append(hold(each, units.argument(each), self.metric[self.a][at]))
        return np.concatenate([*holds, []])


def _steepness(f: RowFunction | RowLoss, step: Array) -> float:
    """Estimate how fast the value of f at its prox falls as the multiplier grows."""
    if isinstance(f, Grouped):
        return float(step[0] * f.weight @ f.weight)
    assert isinstance(f, Piecewise)
    return float(step @ (f.weight * np.abs(f.pieces.finite_slopes).max()) ** 2) + TINY
