"""A search over which switches are on, by adds, drops and swaps that the duals have priced."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from math import ceil, floor

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical, scaled
from cvxpar._core.base.precision import FEASIBILITY
from cvxpar._core.model.point import NoOptimum
from cvxpar._run.steps import Declined
from cvxpar._run.store import is_gain
from cvxpar._run.subproblems import solve_convex
from cvxpar._search.heuristics.prices import Prices, Quote
from cvxpar._search.shared.level_search import Search, key_of
from cvxpar._search.shared.refit import Refit
from cvxpar._search.shared.switches import Switches

_FITS = 250  # small ones, for a step with no time limit
_SMALL_FIT = 3000  # nonzeros that double the cost of a fit
_PATIENCE = 16  # flips in a row that lead to nothing better
_BRIEF = 2  # the same after a kick, unless that has led to a record
_SWAPS = 3  # of those that are quoted for a fit
_SECONDS = 2  # flips the other way that may follow each
_PROMISE = 0.5  # of the gain that such a flip needs, which its price must show
_GROWTH = 1.4  # in the number of switches that are on, while a first choice is sought
_MAX_KICK = 8  # swaps
_STALE_KICKS = 30  # in a row that meet no new choice


@dataclass(frozen=True, eq=False)
class _Fit:
    """Hold the optimum with some switches on, and what flipping each is estimated to add."""

    is_on: Array
    value: float = np.inf
    quote: Quote | None = None


class Flips:
    """Search for the best switches to turn on. Any other discrete entries are rounded afterwards.

    A choice that breaks a row on switches alone, such as a count, may still be a step on the way.
    """

    def __init__(self, search: Search) -> None:
        self.search = search
        self.switches = switches = search.kept(Switches)
        self._held = np.isin(np.arange(search.model.size), switches.table.entries)
        model = search.relaxed
        rows = model.coupling
        is_count = abs(rows.matrix) @ ~self._held == 0
        self._counts = _Counts(search, switches, is_count)
        self._model = model.variant(
            rows=rows.take(~is_count), lower=model.box[0], upper=model.box[1]
        )
        self._prices = Prices(self._model, switches, switches.row_group[~is_count])
        self._fits: dict[bytes, _Fit] = {}
        self.best = _Fit(np.zeros(switches.count, dtype=bool))
        self._allowance = 0.0  # fits that the running step may still make

    def keep_the_largest(self) -> None:
        """Turn on the switches that the root uses most: about as many as it does, in sum."""
        self._begin()
        switches = self.switches
        root = self.search.root.v
        matrix, offset = switches.openness()
        openness = matrix @ root + offset
        moved = np.abs(root[switches.gated] - switches.shut)
        size = moved * np.sqrt(self._model.units.curvature[switches.gated])
        # Of an entry's owners, only those count whose range lies the way that it has moved.
        x = root[switches.gated]
        size *= np.where(
            x > switches.shut, switches.high > switches.shut, switches.low < switches.shut
        )
        for usage in (np.bincount(switches.owner, size, switches.count), openness):
            choices = self._counts.filled_by(usage)
            first = min(max(round(openness.sum()), 1), len(choices))
            for growth in (_GROWTH, 1 / _GROWTH):
                self._scan(choices, first, growth)
        self.search.run.end_round()

    def descend(self) -> None:
        """Flip switches while that helps, from the best choice so far."""
        self._begin()
        self._descended(self._start(), _PATIENCE)
        self.search.run.end_round()

    def kick(self) -> None:
        """Descend again and again, each time from the best choice with a few random swaps."""
        self._begin()
        self._descended(self._start(), _PATIENCE)
        stale = 0
        while not self._is_spent:
            known = len(self._fits)
            best = self.best
            self._descended(self._kicked(best), _BRIEF)
            if self.best is not best:
                self._descended(self.best, _PATIENCE)
            stale = stale + 1 if len(self._fits) == known else 0
            if stale > _STALE_KICKS:
                raise Declined("its moves lead nowhere new")
        self.search.run.end_round()

    def _begin(self) -> None:
        run = self.search.run
        self._allowance = _FITS * run.effort if run.seconds_left == np.inf else np.inf

    @property
    def _is_spent(self) -> bool:
        self.search.run.check_time()
        return self._allowance <= 0 or self.search.store.is_proved

    def _start(self) -> _Fit:
        if (v := self.search.store.incumbent) is not None:
            self._fit(self.switches.table.nearest(v) == self.switches.on)
        if self.best.value == np.inf:
            raise Declined("no choice of switches is known to be feasible")
        return self.best

    def _scan(self, order: Array, count: int, growth: float) -> None:
        """Fit ever longer, or ever shorter, starts of `order`, until they get worse."""
        last = np.inf
        while not self._is_spent:
            is_on = np.isin(np.arange(self.switches.count), order[:count])
            value = np.inf if self._counts.excess(is_on) else self._fit(is_on).value
            if value >= last and (last < np.inf or growth < 1):
                return
            last = value
            if count == (len(order) if growth > 1 else 0):
                return
            count = min(ceil(count * growth), len(order)) if growth > 1 else floor(count * growth)

    def _fit(self, is_on: Array) -> _Fit:
        key = key_of(is_on)
        if key not in self._fits:
            self._fits[key] = self._solved(is_on)
        return self._fits[key]

    def _solved(self, is_on: Array) -> _Fit:
        search = self.search
        switches = self.switches
        search.run.check_time()
        self._allowance -= 1
        v = switches.table.placed(search.root.v, np.where(is_on, switches.on, switches.off))
        is_shut = switches.is_shut(is_on)
        v[switches.gated[is_shut]] = switches.shut[is_shut]
        held = self._held.copy()
        held[switches.gated[is_shut]] = True
        try:
            refit = Refit(self._model, held, v)
            self._allowance -= refit.nonzeros / _SMALL_FIT
            solved = solve_convex(search.run.inner(refit.open, refit.start)) if refit.open else None
        except (NoOptimum, cp.SolverError):
            return _Fit(is_on)
        point = replace(refit.point(solved), dual=solved.dual if solved else None)
        fit = _Fit(is_on, self._model.objective(point.v), self._prices.quote(is_on, point))
        if self._beats(fit, self.best):
            self.best = fit
            search.offer(point.v, is_fitted=switches.count == search.table.size)
        return fit

    def _beats(self, fit: _Fit, other: _Fit) -> bool:
        return is_gain(other.value, fit.value) and not self._counts.excess(fit.is_on)

    def _descended(self, fit: _Fit, patience: int) -> None:
        """Move while that helps. A flip that has failed waits until the others have had a turn."""
        is_tried = np.zeros(fit.is_on.size, dtype=bool)
        is_fresh = True
        while fit.quote and not self._is_spent:
            trials = self._neighbours(fit, is_tried, patience)
            if better := next((new for new in trials if self._beats(new, fit)), None):
                fit = self._hastened(better)
                is_fresh = not is_tried.any()
            elif is_fresh or patience == _BRIEF:
                return
            else:
                is_tried[:] = False
                is_fresh = True

    def _neighbours(self, fit: _Fit, is_tried: Array, patience: int) -> Iterator[_Fit]:
        """Yield the quoted swaps, and then adds and drops in turn, the most promising first."""
        assert fit.quote is not None
        swapped = (_flipped(fit.is_on, pair) for pair in fit.quote.swaps)
        allowed = (is_on for is_on in swapped if not self._counts.excess(is_on))
        yield from map(self._fit, islice(allowed, _SWAPS))
        order = np.argsort(fit.quote.changes, kind="stable")
        order = order[~is_tried[order]]
        is_drop = fit.is_on[order]
        turn = np.where(is_drop, np.cumsum(is_drop), np.cumsum(~is_drop))
        for first in order[np.argsort(turn, kind="stable")[:patience]]:
            if self._is_spent:
                return
            yield from self._after(fit, first)
            is_tried[first] = True

    def _after(self, fit: _Fit, first: int) -> Iterator[_Fit]:
        """Yield the fit with one switch flipped, and then with another flipped the other way."""
        step = self._fit(_flipped(fit.is_on, first))
        yield step
        quote = step.quote or fit.quote
        assert quote is not None
        needed = step.value - fit.value
        may_follow = (fit.is_on != fit.is_on[first]) & (self._counts.excesses(step.is_on) == 0)
        if step.quote:
            may_follow &= -quote.changes > min(needed, _PROMISE * needed)
        seconds = np.flatnonzero(may_follow)
        for second in seconds[np.argsort(quote.changes[seconds])[:_SECONDS]]:
            yield self._fit(_flipped(step.is_on, second))

    def _hastened(self, fit: _Fit) -> _Fit:
        """Flip ever more of the promising switches at once, while that helps."""
        count = 2
        while fit.quote and not self._is_spent:
            changes = fit.quote.changes
            gaining = np.flatnonzero((changes < 0) & (self._counts.excesses(fit.is_on) == 0))
            is_on = _flipped(fit.is_on, gaining[np.argsort(changes[gaining])[:count]])
            if gaining.size < 2 * count or self._counts.excess(is_on):
                break
            if not self._beats(new := self._fit(is_on), fit):
                break
            fit = new
            count *= 2
        return fit

    def _kicked(self, fit: _Fit) -> _Fit:
        """Swap a few switches at random, with a bias towards those that look best to turn on."""
        rng = self.search.rng
        assert fit.quote is not None
        is_on = fit.is_on
        for _ in range(rng.integers(2, _MAX_KICK + 1)):
            is_on = _flipped(is_on, rng.permutation(np.flatnonzero(is_on & fit.is_on))[:1])
            others = np.flatnonzero(~(is_on | fit.is_on) & (self._counts.excesses(is_on) == 0))
            if others.size:
                rank = int((others.size + 1) ** rng.random()) - 1
                is_on = _flipped(is_on, others[np.argsort(fit.quote.changes[others])[rank]])
        self._allowance -= 1
        return _Fit(is_on) if self._counts.excess(is_on) else self._fit(is_on)


def _flipped(is_on: Array, switches: Array | int) -> Array:
    is_on = is_on.copy()
    is_on[switches] ^= True
    return is_on


class _Counts:
    """Hold the rows on switches alone, as functions of which are on."""

    def __init__(self, search: Search, switches: Switches, is_count: Array) -> None:
        table = switches.table
        rows = search.model.coupling.take(is_count).one_sided()
        all_off = table.placed(search.model.centre, switches.off)
        step = table.value(switches.on) - table.value(switches.off)
        self._matrix = canonical(scaled(rows.matrix[:, table.entries], columns=step))
        self._row = np.repeat(np.arange(len(rows)), np.diff(self._matrix.indptr))
        sizes = np.abs(rows.value(all_off)) + abs(self._matrix).max(axis=1).toarray().ravel()
        self._offset = rows.value(all_off) - FEASIBILITY * sizes

    def excess(self, is_on: Array) -> float:
        return float(np.maximum(self._matrix @ is_on + self._offset, 0).sum())

    def excesses(self, is_on: Array) -> Array:
        """Return the total excess that flipping each switch alone would leave."""
        matrix = self._matrix
        now = matrix @ is_on + self._offset
        after = now[self._row] + np.where(is_on[matrix.indices], -matrix.data, matrix.data)
        is_broken = np.bincount(matrix.indices, (now > 0)[self._row], is_on.size) < np.sum(now > 0)
        left = np.bincount(matrix.indices, np.maximum(after, 0), is_on.size)
        elsewhere = np.maximum(now, 0).sum()
        elsewhere -= np.bincount(matrix.indices, np.maximum(now, 0)[self._row], is_on.size)
        return left + elsewhere * is_broken

    def filled_by(self, usage: Array) -> Array:
        """List switches to turn on in turn, the most used first, but none that adds an excess."""
        is_on = np.zeros(usage.size, dtype=bool)
        order = np.argsort(-usage, kind="stable")
        if not self._offset.size:
            return order
        chosen = []
        while np.any(is_allowed := ~is_on & (self.excesses(is_on) <= self.excess(is_on))):
            chosen.append(order[is_allowed[order].argmax()])
            is_on[chosen[-1]] = True
        return np.array(chosen, dtype=int)
