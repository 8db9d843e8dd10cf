"""What flipping each switch would add to the objective, estimated from one fit and its duals.

The rows that several switches share are priced by their multipliers. What is left falls apart into
a small problem for each switch, with a slope and a curvature for each entry that it gates.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import dense, plus_diagonal, scaled
from cvxpar._core.base.precision import TINY
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Duals, Point
from cvxpar._core.model.propagation import propagated
from cvxpar._proof.checks.fenchel import dual_entries
from cvxpar._search.shared.switches import NOBODY, Switches

_FAR = 1e3  # steps, beyond which no entry is expected to move
_INSIDE = 1e-7  # of a step: an entry this far from its bounds is free to move
_MAX_FOLLOWING = 3e7  # multiplications, within which the free entries' response is allowed for
_DAMPING = 1e-9  # of the diagonal, for columns that repeat
_BISECTIONS = 24


class Prices:
    """Price the flips of a model's switches. `row_owner` gives the switch of each of its rows."""

    def __init__(self, model: Model, switches: Switches, row_owner: Array) -> None:
        self._model = model
        self._switches = switches
        rows = model.coupling
        self._is_shared = row_owner == NOBODY
        self._shared = rows.take(self._is_shared)
        self._row = np.repeat(np.arange(len(self._shared)), self._shared.counts)
        at = switches.gated
        self._step = model.units.step
        far = _FAR * self._step[at]
        self._low = np.maximum(switches.low, np.minimum(switches.high, switches.shut) - far)
        self._high = np.minimum(switches.high, np.maximum(switches.low, switches.shut) + far)
        self._lower, self._upper = (end.copy() for end in model.box)
        self._lower[at] = switches.low
        self._upper[at] = switches.high
        self._limit_by_shared_rows()
        self._choose_capacities(row_owner)

    def _limit_by_shared_rows(self) -> None:
        lower, upper = propagated(self._shared, *self._model.box)
        at = self._switches.gated
        self._low, self._high = (
            np.clip(end, *np.sort([lower[at], upper[at]], axis=0))
            for end in (self._low, self._high)
        )

    def _choose_capacities(self, row_owner: Array) -> None:
        """Keep for each switch the own row that holds most of its entries, if that is several."""
        switches = self._switches
        rows = self._model.coupling
        counts = np.diff(sp.csr_array(rows.matrix[:, switches.gated]).indptr)
        order = np.argsort(-counts, kind="stable")
        order = order[(counts[order] > 1) & (row_owner[order] != NOBODY)]
        self._limited, first = np.unique(row_owner[order], return_index=True)
        self._capacities = rows.take(order[first])
        terms = sp.coo_array(self._capacities.matrix[:, switches.gated])
        is_own = switches.owner[terms.col] == self._limited[terms.row]
        self._use = np.bincount(terms.col, terms.data * is_own, switches.gated.size)

    def changes(self, is_on: Array, point: Point) -> Array:
        """Estimate what flipping each switch would add, from the optimum for those that are on."""
        switches = self._switches
        table = switches.table
        v = point.v
        at = switches.gated
        is_open = np.ones(v.size, dtype=bool)
        is_open[at] = is_on[switches.owner]
        is_open[table.entries] = False
        is_open &= self._lower < self._upper
        margin = _INSIDE * self._step
        can_move = (is_open & (v > self._lower + margin), is_open & (v < self._upper - margin))
        slope = self._slopes(point, is_open)
        curvature = self._curvatures(v, np.flatnonzero(can_move[0] & can_move[1]))[at]

        fee = table.cost(switches.on) - table.cost(switches.off)
        fee += slope[table.entries] * (table.value(switches.on) - table.value(switches.off))
        back = switches.shut - v[at]
        shutting = back * (slope[at] + curvature * back / 2)
        shutting += self._detours(slope, can_move, back)
        shutting = np.bincount(switches.owner, shutting, switches.count)
        return np.where(is_on, shutting - fee, self._openings(v, slope[at], curvature) + fee)

    def _slopes(self, point: Point, is_open: Array) -> Array:
        """Return the gradient of the loss and the cones, plus the shared rows at their prices."""
        model = self._model
        composite = model.composite
        v = point.v
        duals = point.dual
        slope = model.smooth.gradient(v)
        sizes = composite and [block.offset.size for block in composite.blocks]
        if composite and duals and [w.size for w in duals.blocks] == sizes:
            idle = (np.zeros(model.smooth.design.height), np.zeros(len(model.coupling)))
            slope -= dual_entries(model, Duals(*idle, duals.blocks, duals.budget_multipliers))[0]
            slope += composite.separable.linear - model.smooth.linear
        else:
            for term in model.symbolic:
                slope += np.nan_to_num(term.node.backward(v, term.weight))
        rows = self._shared
        multipliers = model.coupling_multipliers(point)[self._is_shared]
        slope += rows.matrix.T @ multipliers
        # A row with one open entry was solved as a bound, and its price is that entry's slope.
        column = rows.matrix.indices
        is_lone = is_open[column] & (np.bincount(self._row, is_open[column]) == 1)[self._row]
        lone = np.bincount(self._row, -slope[column] / rows.matrix.data * is_lone, len(rows))
        is_tight = rows.value(v) >= -_INSIDE * (abs(rows.matrix) @ self._step)
        return slope + rows.matrix.T @ np.where(rows.equal, lone, lone.clip(0) * is_tight)

    def _curvatures(self, v: Array, free: Array) -> Array:
        """Return the loss's curvature along each entry, while the `free` ones follow it."""
        smooth = self._model.smooth
        design = smooth.design
        weights = smooth.curvature(design.forward(v))
        own = design.column_squares(weights) + smooth.ridge
        free = free[smooth.column_curvature[free] > 0]
        if not 0 < free.size * (design.matrix.size + free.size * v.size) <= _MAX_FOLLOWING:
            return own
        across = dense(design.matrix.T @ scaled(design.columns(free, np.ones(free.size)), weights))
        inverse = la.inv(plus_diagonal(across[free], smooth.ridge[free] + _DAMPING * own[free]))
        curvature = np.maximum(own - np.sum(across @ inverse * across, axis=1), _DAMPING * own)
        curvature[free] = 1 / inverse.diagonal()
        return curvature

    def _detours(self, slope: Array, can_move: tuple[Array, Array], back: Array) -> Array:
        """Estimate what the shared equalities pay to replace each gated entry.

        Each turns to its cheapest other entry, as in a ratio test of the dual simplex method.
        """
        rows = self._shared
        at = self._switches.gated
        column = rows.matrix.indices
        data = rows.matrix.data
        move = np.zeros(slope.size)
        move[at] = back
        if not rows.equal.any():
            return 0 * back
        paid = np.zeros(data.size)
        starts = rows.matrix.indptr[:-1]
        for sign in (1, -1):  # the way in which the row must be brought back
            is_able = np.where(sign * data > 0, can_move[1][column], can_move[0][column])
            ratio = np.where(is_able, np.abs(slope[column] / data), np.inf)
            least = np.minimum.reduceat(ratio, starts)[self._row]
            is_least = ratio == least
            second = np.minimum.reduceat(np.where(is_least, np.inf, ratio), starts)[self._row]
            is_alone = is_least & (np.bincount(self._row, is_least) == 1)[self._row]
            price = np.nan_to_num(np.where(is_alone, second, least), posinf=0)
            paid += price * np.maximum(-sign * data * move[column], 0)
        return np.bincount(column, paid * rows.equal[self._row], slope.size)[at]

    def _openings(self, v: Array, slope: Array, curvature: Array) -> Array:
        """Return the least that each switch's entries can add if it is on, within its capacity."""
        switches = self._switches
        x = v[switches.gated]
        low = self._low - x
        high = self._high - x

        def moves(prices: Array) -> tuple[Array, Array]:
            priced = slope + prices[switches.owner] * self._use
            with np.errstate(over="ignore"):
                return np.clip(-priced / (curvature + TINY), low, high), priced

        def totals(values: Array) -> Array:
            return np.bincount(switches.owner, values, switches.count)

        prices = np.zeros(switches.count)
        spare = np.zeros(switches.count)
        if self._limited.size:
            at = self._limited
            spare[at] = -self._capacities.value(switches.table.placed(v, switches.on))
            steepest = np.abs(slope) + curvature * np.maximum(-low, high) / _FAR
            most = np.zeros(switches.count)
            uses = self._use != 0
            np.maximum.at(most, switches.owner[uses], steepest[uses] / np.abs(self._use[uses]))
            least = np.zeros(switches.count)
            least[at] = -most[at] * self._capacities.equal
            for _ in range(_BISECTIONS):
                prices = (least + most) / 2
                is_over = totals(self._use * moves(prices)[0]) > spare
                least, most = np.where(is_over, (prices, most), (least, prices))
        move, priced = moves(prices)
        return totals(move * (priced + curvature * move / 2)) - prices * spare
