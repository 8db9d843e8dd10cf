"""What flipping each switch would add to the objective, estimated from one fit and its duals.

The rows that several switches share are priced by their multipliers. What is left falls apart into
a small problem for each switch, with a slope and a curvature for each entry that it gates.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import selection
from cvxpar._core.base.precision import TINY
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Duals, Point
from cvxpar._core.model.propagation import propagated
from cvxpar._proof.checks.fenchel import dual_entries
from cvxpar._search.heuristics.responses import Response, Responses
from cvxpar._search.shared.switches import NOBODY, Switches

_FAR = 1e3  # steps, beyond which no entry is expected to move
_INSIDE = 1e-7  # of a step: an entry this far from its bounds is free to move
_BISECTIONS = 14
_NUDGE = 1e-9  # of a capacity's greatest price: enough to break a tie
_SWAPS = 12


class Quote(NamedTuple):
    """Hold the estimate for each flip, and as rows the pairs that look best to flip together."""

    changes: Array
    swaps: Array


class Prices:
    """Price the flips of a model's switches. `row_group` gives the group of each of its rows."""

    def __init__(self, model: Model, switches: Switches, row_group: Array) -> None:
        self._model = model
        self._switches = switches
        self._is_shared = row_group == NOBODY
        self._shared = model.coupling.take(self._is_shared)
        self._by_columns = sp.csc_array(self._shared.matrix)
        self._responses = Responses(model, self._shared)
        self._capacities = _Capacities(model, switches, row_group)
        at = switches.gated
        self._margin = _INSIDE * model.units.step
        self._row_margin = abs(self._shared.matrix) @ self._margin
        far = _FAR * model.units.step[at]
        reach = np.sort([end[at] for end in propagated(self._shared, *model.box)], axis=0)
        reach = reach.clip(switches.shut - far, switches.shut + far)
        self._reach = reach.clip(switches.low, switches.high)

    def quote(self, is_on: Array, point: Point) -> Quote:
        """Price the flips, from the optimum for the switches that are on."""
        switches = self._switches
        table = switches.table
        v = point.v
        at = switches.gated
        is_live = is_on[switches.owner]
        lower, upper = (end.copy() for end in self._model.box)
        lower[at] = upper[at] = switches.shut
        lower[at[is_live]] = switches.low[is_live]
        upper[at[is_live]] = switches.high[is_live]
        is_open = lower < upper
        is_open[at[is_live]] = True
        is_open[table.entries] = False
        opened = np.flatnonzero(is_open)
        can_move = np.array([v - lower, upper - v])[:, opened] > self._margin[opened]
        terms = sp.coo_array(self._by_columns[:, opened])
        slope, multipliers = self._slopes(point, opened, terms)
        is_binding = self._shared.equal | (multipliers > 0)
        response = self._responses.at(v, opened, can_move[0] & can_move[1], is_binding)
        curvature = response.curvature[at]

        fee = table.cost(switches.on) - table.cost(switches.off)
        fee += slope[table.entries] * (table.value(switches.on) - table.value(switches.off))
        back = np.zeros(v.size)
        back[at] = switches.shut - v[at]
        shutting = back * (slope + response.curvature * back / 2)
        shutting[opened] += self._detours(terms, slope[opened], can_move, back[opened])
        closing = np.bincount(switches.owner, shutting[at], switches.count)
        moves = _Moves(slope[at], curvature, *(self._reach - v[at]))
        opening = self._capacities.least(moves, v, ~is_on)
        changes = np.where(is_on, closing - fee, opening + fee)
        return Quote(changes, self._swaps(is_on, changes, moves, response, back))

    def _slopes(self, point: Point, opened: Array, terms: sp.coo_array) -> tuple[Array, Array]:
        """Return the Lagrangian's gradient without the switches' own rows, and the multipliers."""
        rows = self._shared
        multipliers = self._model.coupling_multipliers(point)[self._is_shared]
        slope = _gradient(self._model, point) + rows.matrix.T @ multipliers
        # A row with one open entry was solved as a bound, and its price is that entry's slope.
        is_lone = np.bincount(terms.row, minlength=len(rows))[terms.row] == 1
        if not is_lone.any():
            return slope, multipliers
        lone = np.bincount(terms.row, -slope[opened][terms.col] / terms.data * is_lone, len(rows))
        is_tight = rows.value(point.v) >= -self._row_margin
        lone = np.where(rows.equal, lone, lone.clip(0) * is_tight)
        return slope + rows.matrix.T @ lone, multipliers + lone

    def _detours(self, terms: sp.coo_array, slope: Array, can_move: Array, back: Array) -> Array:
        """Estimate what the shared equalities pay to make up for each open entry's move `back`.

        Each turns to its cheapest other entry, as in a ratio test of the dual simplex method.
        """
        row, column, data = terms.row, terms.col, terms.data
        count = len(self._shared)
        paid = np.zeros(data.size)

        def least(values: Array) -> Array:
            each = np.full(count, np.inf)
            np.minimum.at(each, row, values)
            return each[row]

        for sign in (1, -1):  # the way in which the row must be brought back
            is_able = np.where(sign * data > 0, can_move[1, column], can_move[0, column])
            ratio = np.where(is_able, np.abs(slope[column] / data), np.inf)
            is_least = ratio == least(ratio)
            is_alone = is_least & (np.bincount(row, is_least, count)[row] == 1)
            price = np.where(is_alone, least(np.where(is_least, np.inf, ratio)), least(ratio))
            paid += np.where(price < np.inf, price, 0) * np.maximum(-sign * data * back[column], 0)
        return np.bincount(column, paid * self._shared.equal[row], slope.size)

    def _swaps(
        self, is_on: Array, changes: Array, moves: "_Moves", response: Response, back: Array
    ) -> Array:
        """List the swaps that promise a gain, allowing for what the drop does to the add."""
        switches = self._switches
        on = np.flatnonzero(is_on)
        if not (response.moved.size and on.size):
            return np.zeros((0, 2), dtype=int)
        owner = np.full(back.size, NOBODY)
        is_live = is_on[switches.owner]
        owner[switches.gated[is_live]] = switches.owner[is_live]
        place = np.full(back.size, NOBODY)
        place[response.entries] = np.arange(response.entries.size)
        at = np.flatnonzero(switches.is_shut(is_on) & (place[switches.gated] != NOBODY))
        shut = place[switches.gated[at]]
        is_dropped = owner[response.moved] == on[:, None]
        pulls = (is_dropped * back[response.moved] @ response.slopes)[:, shut]
        stiffening = (1.0 * is_dropped @ response.stiffening)[:, shut]
        alone = moves.take(at)
        after = alone._replace(slope=alone.slope + pulls, curvature=alone.curvature + stiffening)
        more = selection(switches.owner[at], switches.count).T @ (after.least() - alone.least()).T
        pairs = (more + np.where(is_on, np.inf, changes)[:, None] + changes[on]).ravel()
        gaining = np.flatnonzero(pairs < 0)
        added, dropped = np.divmod(gaining[np.argsort(pairs[gaining])[:_SWAPS]], on.size)
        return np.column_stack([added, on[dropped]])


class _Moves(NamedTuple):
    """Hold parabolas in the moves of some entries, and the limits on those."""

    slope: Array
    curvature: Array
    low: Array
    high: Array

    def take(self, at: Array) -> "_Moves":
        return _Moves(*(each[at] for each in self))

    def best(self) -> Array:
        with np.errstate(over="ignore"):
            return np.minimum(
                np.maximum(-self.slope / (self.curvature + TINY), self.low), self.high
            )

    def least(self) -> Array:
        move = self.best()
        return move * (self.slope + self.curvature * move / 2)


class _Capacities:
    """Hold for each switch its group's own row with the most gated entries, if that has several."""

    def __init__(self, model: Model, switches: Switches, row_group: Array) -> None:
        self._switches = switches
        rows = model.coupling
        counts = np.diff(sp.csr_array(rows.matrix[:, np.unique(switches.gated)]).indptr)
        order = np.argsort(counts, kind="stable")
        order = order[(counts[order] > 1) & (row_group[order] != NOBODY)]
        longest = np.full(switches.count, NOBODY)
        longest[row_group[order]] = order
        longest = longest[switches.group]
        self._limited = np.flatnonzero(longest != NOBODY)
        self._rows = rows.take(longest[self._limited])
        each = selection(self._limited, switches.count).T @ self._rows.matrix
        self._use = _entries(each, switches.owner, switches.gated)
        table = switches.table
        step = table.value(switches.on) - table.value(switches.off)
        self._room = -step * _entries(each, np.arange(switches.count), table.entries)

    def least(self, moves: _Moves, v: Array, is_wanted: Array) -> Array:
        """Return the least that each wanted switch's moves can add, within its capacity."""
        switches = self._switches
        prices = np.zeros(switches.count)
        spare = np.zeros(switches.count)
        if self._limited.size:
            spare[self._limited] = self._room[self._limited] - self._rows.value(v)
            at = np.flatnonzero(is_wanted[switches.owner] & (self._use != 0))
            prices = self._prices(moves.take(at), switches.owner[at], self._use[at], spare)
        priced = moves._replace(slope=moves.slope + prices[switches.owner] * self._use)
        return np.bincount(switches.owner, priced.least(), switches.count) - prices * spare

    def _prices(self, moves: _Moves, owner: Array, use: Array, spare: Array) -> Array:
        """Find by bisection the price at which each capacity is just used up. Most are 0."""

        def is_over(prices: Array) -> Array:
            priced = moves._replace(slope=moves.slope + prices[owner] * use)
            return np.bincount(owner, use * priced.best(), spare.size) > spare

        most = np.zeros(spare.size)
        nearest = np.clip(0, moves.low, moves.high)
        np.maximum.at(most, owner, np.abs((moves.slope + moves.curvature * nearest) / use))
        least = np.zeros(spare.size)
        least[self._limited] = -most[self._limited] * self._rows.equal
        least *= ~is_over(_NUDGE * least)
        most *= is_over(_NUDGE * most)
        at = np.flatnonzero((least < most)[owner])
        moves, owner, use = moves.take(at), owner[at], use[at]
        for _ in range(_BISECTIONS if at.size else 0):
            middle = (least + most) / 2
            least, most = np.where(is_over(middle), (middle, most), (least, middle))
        return (least + most) / 2


def _entries(matrix: Matrix, rows: Array, columns: Array) -> Array:
    return np.asarray(sp.csr_array(matrix)[rows, columns])


def _gradient(model: Model, point: Point) -> Array:
    """Return the gradient of the loss and the cones. The duals tell it at a kink."""
    composite = model.composite
    smooth = model.smooth
    duals = point.dual
    gradient = smooth.gradient(point.v)
    if not (model.symbolic or model.cones):
        return gradient
    sizes = composite and [block.offset.size for block in composite.blocks]
    if composite and duals and [w.size for w in duals.blocks] == sizes:
        idle = (np.zeros(smooth.design.height), np.zeros(len(model.coupling)))
        y = dual_entries(model, Duals(*idle, duals.blocks, duals.budget_multipliers))[0]
        return gradient - y + composite.separable.linear - smooth.linear
    for term in model.symbolic:
        gradient += term.subgradient(point.v)
    return gradient
