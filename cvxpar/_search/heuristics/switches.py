"""Search over switches that gate other entries, as `on` does in w <= on."""

from collections.abc import Iterator
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import FEASIBILITY, TIGHT_GAP
from cvxpar._core.model.feasibility import row_violations, score
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._core.model.propagation import implied_bounds
from cvxpar._core.model.rows import LinearRows
from cvxpar._search.shared.level_search import Search
from cvxpar._search.shared.level_table import LevelTable
from cvxpar._search.shared.refit import refitted

_REFITS = 400
_TRIED = 24  # closed gates that are opened in turn, the most promising first
_KEPT_SHARES = 0.7 ** np.arange(8)  # of the gates that the root uses and the rows allow
_USED = 1e-7  # of a step


class Switches:
    """Find the switches, and search for the best ones to turn on.

    A switch is an entry with two levels, at one of which it pins some other entries.
    """

    def __init__(self, search: Search) -> None:
        self.search = search
        self.count = 0
        self.best: tuple[Array, Point] | None = None
        self.value = np.inf
        self.refits = 0
        two = search.table.take(search.table.gaps == 1)
        rows = _rows_with_one_of(search.relaxed, two.entries)
        for off, on in ((two.first, two.last), (two.last, two.first)):
            self._find_gated(two, rows, off, on)
            if self.gated.size:
                self._keep_switches(two, rows, off, on)
                break

    def _find_gated(self, two: LevelTable, rows: LinearRows, off: Array, on: Array) -> None:
        """Find the entries that the rows pin when `two` is at `off`, and let move when at `on`.

        `shut` holds the values at which they are pinned, and `range` their bounds otherwise.
        """
        box = self.search.relaxed.box
        self.shut, upper, _ = implied_bounds(rows, *(two.placed(end, off) for end in box))
        self.range = implied_bounds(rows, *(two.placed(end, on) for end in box))[:2]
        self.gated = np.flatnonzero((self.shut == upper) & np.less(*self.range))

    def _keep_switches(self, two: LevelTable, rows: LinearRows, off: Array, on: Array) -> None:
        """Keep as switches the entries of `two` that share a row with a gated entry."""
        pattern = abs(rows.matrix)
        gates = sp.csr_array(pattern[:, two.entries].T @ pattern[:, self.gated]).sign()
        used = np.diff(gates.indptr) > 0
        self.table = two.take(used)
        self.off = off[used]
        self.on = on[used]
        self.gates = gates[used]
        self.count = int(used.sum())

    @cached_property
    def _held(self) -> Array:
        return np.isin(np.arange(self.search.model.size), self.table.entries)

    @cached_property
    def _counts(self) -> LinearRows:
        """Return the rows that involve switches alone."""
        rows = self.search.model.coupling
        return rows.take(abs(rows.matrix) @ ~self._held == 0)

    @cached_property
    def _unlimited(self) -> Model:
        """Return the relaxation without the rows on switches alone, to try one gate too many."""
        model = self.search.relaxed
        rows = model.coupling.take(abs(model.coupling.matrix) @ ~self._held > 0)
        return model.variant(rows=rows, lower=model.box[0], upper=model.box[1])

    def _placed(self, is_on: Array) -> Array:
        return self.table.placed(self.search.root.v, np.where(is_on, self.on, self.off))

    def _excess(self, is_on: Array) -> float:
        rows = self._counts
        v = self._placed(is_on)
        is_violated = row_violations(self.search.model, rows, v) > FEASIBILITY
        return float(rows.excess(rows.value(v))[is_violated].sum())

    def _fit(self, is_on: Array) -> Point | None:
        """Return the optimum with these gates open, or None if none is found.

        It is kept and offered if it is allowed and the best so far.
        """
        search = self.search
        self.refits += 1
        search.run.check_time()
        try:
            point = refitted(search.run.inner(self._unlimited), self._held, self._placed(is_on))
        except (NoOptimum, cp.SolverError):
            return None
        value = score(search.relaxed, point.v)
        if value < self.value - TIGHT_GAP * abs(value):
            self.best = (is_on, point)
            self.value = value
            search.offer(point.v)
        return point

    def keep_the_largest(self) -> None:
        """Open the gates that the root uses most, as many as the rows allow; then try fewer."""
        model = self.search.model
        moved = np.abs(self.search.root.v - self.shut)[self.gated]
        moved[moved < _USED * model.units.step[self.gated]] = 0
        for weight in (1.0, np.sqrt(model.units.curvature[self.gated])):
            usage = self.gates @ (moved * weight)
            is_on = np.zeros(self.count, bool)
            opened: list[int] = []
            excess = self._excess(is_on)
            for i in np.argsort(-usage, kind="stable"):
                if not (usage[i] or excess):
                    break
                is_on[i] = True
                after = self._excess(is_on)
                is_on[i] = after < excess or (after == excess and usage[i] > 0)
                if is_on[i]:
                    opened.append(i)
                    excess = after
            for count in np.unique(np.round(len(opened) * _KEPT_SHARES).astype(int))[::-1]:
                before = self.value
                self._fit(np.isin(np.arange(self.count), opened[:count]))
                if self.value == before < np.inf:
                    break
        self.search.run.end_round()

    def swap(self) -> None:
        """Open a gate and shut another, or do just one of these, while that helps."""
        search = self.search
        before = np.inf
        if search.store.incumbent is not None:
            self._fit(self.table.nearest(search.store.incumbent) == self.on)
        while self.best and self.value < before and self.refits < _REFITS * search.run.effort:
            before = self.value
            for is_on in self._trials(*self.best):
                if not self._excess(is_on):
                    self._fit(is_on)
                if self.value < before:
                    break
        search.run.end_round()

    def _trials(self, is_on: Array, point: Point) -> Iterator[Array]:
        switches = np.arange(self.count)
        order = np.argsort(self._changes(is_on, point))
        for i in order[is_on[order]][:2]:
            yield is_on ^ (switches == i)
        for i in order[~is_on[order]][:_TRIED]:
            more = is_on ^ (switches == i)
            if fitted := self._fit(more):
                losses = np.where(is_on, self._changes(more, fitted), np.inf)
                for j in np.argsort(losses)[: min(2, is_on.sum())]:
                    yield more ^ (switches == j)

    def _changes(self, is_on: Array, point: Point) -> Array:
        """Estimate what flipping each switch would add to the objective."""
        model = self._unlimited
        v = point.v
        at = self.gated
        multipliers = model.coupling.matrix.T @ model.coupling_multipliers(point)
        gradient = model.smooth.gradient(v) + multipliers
        for term in model.symbolic:
            gradient += np.nan_to_num(term.node.backward(v, term.weight))
        curvature = model.units.curvature[at]
        opened = np.clip(v[at] - gradient[at] / curvature, *(end[at] for end in self.range))
        opening, shutting = (
            self.gates @ (step * (gradient[at] + curvature * step / 2))
            for step in (opened - v[at], self.shut[at] - v[at])
        )
        table = self.table
        fee = table.cost(self.on) - table.cost(self.off)
        fee += gradient[table.entries] * (table.value(self.on) - table.value(self.off))
        return np.where(is_on, shutting - fee, opening + fee)


def _rows_with_one_of(model: Model, entries: Array) -> LinearRows:
    """Return the coupling rows that involve exactly one of these entries."""
    is_listed = np.isin(np.arange(model.size), entries)
    return model.coupling.take(abs(model.coupling.matrix.sign()) @ (1.0 * is_listed) == 1)
