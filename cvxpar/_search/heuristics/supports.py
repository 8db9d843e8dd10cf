"""A search over supports, for a smooth loss whose entries pay or count when they leave a point.

A beam adds one entry at a time. If the entries have levels, swaps follow from the best supports,
and each promising one is rounded by a search of its own. That plan is from Liu, Zhong, Li, Seltzer
and Rudin, "FasterRisk: Fast and Accurate Interpretable Risk Scores". Without levels, descents by
swaps start again and again from random changes to the best support.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from itertools import islice

import numpy as np

from cvxpar._core.base.precision import FEASIBILITY, TIGHT_GAP
from cvxpar._run.store import is_gain
from cvxpar._search.heuristics.support_fits import Fit, Fitter, Support
from cvxpar._search.shared.segment_search import SegmentSearch

_WIDTH = 10  # of the beam, at most
_CHILDREN = 5  # of each support in the beam, at most
_DROPS = 8  # entries that may leave a support
_SWAPS = 3  # entries that may then take the place
_PATIENCE = 40  # supports whose neighbours bring nothing better
_MAX_KICK = 6  # entries
# Kicks in a row that may bring nothing better: a few, and one more for every so many entries.
_FEWEST_KICKS = 12
_ENTRIES_FOR_A_KICK = 15
_WORK = 4e9  # multiplications, or their equal in overhead
_SETTLED = 5  # of the best supports get an exact fit


def search_supports(search: SegmentSearch) -> None:
    pool = _Pool(search)
    try:
        pool.grow()
        if pool.fitter.has_levels:
            pool.swap()
        else:
            pool.kick()
    finally:
        for fit in pool.leaders():
            search.offer(pool.fitter.point(fit))
    for fit in pool.leaders():
        search.settle(pool.fitter.point(fit))


class _Pool:
    """Hold the supports that have been fitted, and those that have been rounded too."""

    def __init__(self, search: SegmentSearch) -> None:
        self.search = search
        self.fitter = Fitter(search)
        table = search.table
        self.fits: dict[Support, Fit] = {}
        self.rounded: dict[Support, Fit] = {}
        # What each entry adds to each count by leaving its point, and the slack in the counts.
        rows = search.model.rows
        off = self.fitter.off
        rows = rows.take(abs(rows.matrix) @ np.isin(np.arange(search.model.size), search.tied) > 0)
        usage = rows.matrix @ table.tie_intercept
        on = table.best(np.isin(np.arange(table.owner.size), off))
        self.usage = (usage[:, on] - usage[:, off]).tocsc()
        self.slack = -rows.offset - np.ravel(usage[:, off].sum(axis=1))
        self.slack += FEASIBILITY * np.abs(rows.offset)

    @property
    def is_spent(self) -> bool:
        self.search.run.check_time()
        has_limit = self.search.run.seconds_left < np.inf and not self.fitter.has_levels
        return not has_limit and self.fitter.work > _WORK * self.search.run.effort

    def leaders(self) -> list[Fit]:
        fits = self.rounded if self.fitter.has_levels and self.rounded else self.fits
        return heapq.nsmallest(_SETTLED, fits.values())

    def _fit(self, support: Support, near: Fit | None) -> Fit:
        if support not in self.fits:
            self.fits[support] = self.fitter.fit(support, near)
        return self.fits[support]

    def _children(self, parent: Fit, count: int) -> Iterator[Fit]:
        """Fit and yield the most promising supports with one more entry that the counts allow."""
        usage = self.usage
        chosen = list(parent.support)
        slack = self.slack - np.ravel(usage[:, chosen].sum(axis=1))
        owner = np.repeat(np.arange(usage.shape[1]), np.diff(usage.indptr))
        is_open = np.ones(usage.shape[1], dtype=bool)
        is_open[owner[usage.data > slack[usage.indices]]] = False
        is_open[chosen] = False
        if not is_open.any():
            return
        for gains in self.fitter.gains(parent):
            gains = np.where(is_open, gains, 0)
            for entry in np.argsort(-gains, kind="stable")[: min(count, np.sum(gains > 0))]:
                yield self._fit(parent.support | {int(entry)}, parent)

    def grow(self) -> None:
        """Add one entry at a time to a beam of supports, while that helps.

        The beam narrows as the work is used up, and then goes on with a single support.
        """
        beam = [self._fit(frozenset(), None)]
        while True:
            self.search.run.check_time()
            spare = max(1 - 3 * self.fitter.work / _WORK, 0) / (1 + len(beam[0].support) / _WIDTH)
            children = (self._children(fit, round(_CHILDREN * spare) or 1) for fit in beam)
            distinct = {child.support: child for each in children for child in each}
            longer = heapq.nsmallest(round(_WIDTH * spare) or 1, distinct.values())
            if not longer or longer[0].value >= beam[0].value:
                return
            beam = longer

    def swap(self) -> None:
        """Try the neighbours of the best untried support, before and after rounding in turn."""
        tried: set[Support] = set()
        best = np.inf
        idle = 0
        while idle < _PATIENCE and not self.is_spent:
            self._round(best)
            fits = self.rounded if self.rounded and len(tried) % 2 else self.fits
            leader = self.leaders()[0].value
            idle = 0 if leader < best - TIGHT_GAP * abs(leader) else idle + 1
            best = leader
            fit = min((each for each in fits.values() if each.support not in tried), default=None)
            if fit is None:
                break
            tried.add(fit.support)
            fit = self.fits[fit.support]
            list(self._children(fit, _SWAPS))
            for entry in self.fitter.cheapest(fit)[:_DROPS]:
                list(self._children(self._fit(fit.support - {entry}, fit), _SWAPS))
        self._round(best)

    def kick(self) -> None:
        """Descend from the best support, and then from it with a few entries swapped at random."""
        rng = np.random.default_rng(self.search.run.options.seed)
        size = self.search.table.entries.size
        best = self._descended(self.leaders()[0])
        idle = 0
        while (
            best.support and idle < _FEWEST_KICKS + size / _ENTRIES_FOR_A_KICK and not self.is_spent
        ):
            count = rng.integers(2, _MAX_KICK + 1)
            leaving = rng.permutation(sorted(best.support))[:count].tolist()
            support = best.support - set(leaving) | set(
                rng.integers(size, size=len(leaving)).tolist()
            )
            support = support if self._is_allowed(support) else best.support - set(leaving)
            new = self._descended(self._fit(support, best))
            idle = 0 if is_gain(best.value, new.value) else idle + 1
            best = min(best, new)

    def _descended(self, fit: Fit) -> Fit:
        """Add, swap or drop one entry at a time, while that helps."""
        while not self.is_spent:
            moves = (new for new in self._neighbours(fit) if is_gain(fit.value, new.value))
            if (better := next(moves, None)) is None:
                break
            fit = better
        return fit

    def _neighbours(self, fit: Fit) -> Iterator[Fit]:
        yield from self._children(fit, 1)
        if fit.support:
            for support in islice(filter(self._is_allowed, self.fitter.best_swaps(fit)), _SWAPS):
                yield self._fit(support, fit)
            yield self._fit(fit.support - {self.fitter.cheapest(fit)[0]}, fit)

    def _is_allowed(self, support: Support) -> bool:
        is_on = np.zeros(self.usage.shape[1])
        is_on[list(support)] = 1
        return bool(np.all(self.usage @ is_on <= self.slack))

    def _round(self, best: float) -> None:
        """Round each support whose fit is better than the best rounded one, the best first."""
        waiting = [fit for fit in self.fits.values() if fit.support not in self.rounded]
        for fit in sorted(waiting):
            if fit.value >= best or (self.rounded and self.is_spent):
                break
            self.rounded[fit.support] = rounded = self.fitter.rounded(fit)
            best = min(best, rounded.value)
