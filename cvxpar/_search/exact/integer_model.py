"""The search over segments from end to end: the quick answers, and then the integer model."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._core.model.segment_table import SegmentTable
from cvxpar._proof.bound import Bound, carried_over
from cvxpar._run.clock import INTERRUPTED, OUT_OF_TIME, Stop
from cvxpar._run.monitor import Monitor
from cvxpar._search.exact.branch_and_bound import has_curved_cones
from cvxpar._search.exact.envelope import relax
from cvxpar._search.exact.lowering import Lowering
from cvxpar._search.exact.root import with_gates
from cvxpar._search.exact.segment_bounds import bounded_table, trust_region
from cvxpar._search.heuristics import supports
from cvxpar._search.shared.segment_search import SegmentSearch

# A local method: (model, start, monitor) -> where it ended, or None if it does not apply.
Descent = Callable[[Model, Array, Monitor], Array | None]

_FEW_ENTRIES = 200
# The gaps at which a curved model of more entries is left: without a time limit, and with one.
_GOOD_ENOUGH, _GOOD_IN_TIME = 1e-2, 1e-3
_MAX_SEGMENTS = 50_000  # beyond which the integer model's relaxation alone takes minutes
_SOLVES, _SOLVES_TO_PROVE = 40, 400  # that may go into finding bounds
# Shares of the time that is left.
_SUPPORTS, _DESCENT, _GUESSED, _BOUNDS, _BEFORE_THE_LAST_FIT = 0.7, 0.2, 0.75, 0.3, 0.98


def search_segments(
    prove: bool, model: Model, start: Point | None, monitor: Monitor, descent: Descent
) -> Point:
    search = SegmentSearch(model, monitor)
    search.offer(search.widened(model.clip(start.v) if start else model.centre))
    try:
        _quick_answers(search, start, descent)
        if not search.is_done and (prove or _is_worth_more(search)):
            _by_integers(search, prove)
    except Stop as stop:
        if str(stop) != OUT_OF_TIME or search.best is None or not monitor.history:
            raise
    if search.best is None:
        raise Stop(search.ending)
    if not monitor.history:
        search.end_round()
    return Point(search.best[: model.size])


def _quick_answers(search: SegmentSearch, start: Point | None, descent: Descent) -> None:
    monitor = search.monitor
    if supports.suits(search):
        with monitor.clock.share(_SUPPORTS):
            supports.search_supports(search)
        search.end_round()
    with contextlib.suppress(cp.SolverError):
        relax(search)
    if start and not search.is_done:
        search.settle(search.widened(start.v))
    search.end_round()
    is_solvers = not _is_curved(search) and search.table.owner.size <= _MAX_SEGMENTS
    if not (search.is_done or is_solvers) and search.relative_gap > _GOOD_ENOUGH:
        end = None
        with monitor.clock.share(_DESCENT):
            end = descent(search.given, search.root[: search.given.size], monitor)
        if end is not None:
            search.settle(search.widened(end))
            search.end_round()


def _is_curved(search: SegmentSearch) -> bool:
    smooth = search.model.smooth
    return bool(smooth.rows or smooth.has_ridge or has_curved_cones(search.model))


def _is_worth_more(search: SegmentSearch) -> bool:
    if search.best is None:
        return True
    if search.table.owner.size > _MAX_SEGMENTS:
        return False
    is_slow = search.table.entries.size > _FEW_ENTRIES and _is_curved(search)
    enough = _GOOD_ENOUGH if search.monitor.clock.limit == np.inf else _GOOD_IN_TIME
    return not (is_slow and search.relative_gap <= enough)


def _by_integers(search: SegmentSearch, prove: bool) -> None:
    clock, before, table = search.monitor.clock, search.value, bounded_table(search, _SOLVES)
    if _has_endless_choice(table) and not _is_left_to_supports(search):
        with clock.share(_GUESSED):
            _search_lowered(search, trust_region(search, table), False, is_whole=False)
        _settle_best(search)
    if _has_endless_choice(table) and (prove or search.value < before):
        with clock.share(_BOUNDS):
            table = bounded_table(search, _SOLVES_TO_PROVE if prove else _SOLVES)
    if not search.is_done:
        with clock.share(_BEFORE_THE_LAST_FIT):
            _search_lowered(search, table, prove, is_whole=True)
        _settle_best(search)


def _has_endless_choice(table: SegmentTable) -> bool:
    return bool(np.any(np.isinf(table.end - table.start) & (table.counts > 1)[table.owner]))


def _is_left_to_supports(search: SegmentSearch) -> bool:
    """Whether each entry is a point or a whole line, where a solver adds only its bound."""
    is_plain = np.isinf(search.table.start[search.table.start < search.table.end]).all()
    return search.best is not None and bool(is_plain) and supports.suits(search)


def _settle_best(search: SegmentSearch) -> None:
    if search.best is not None:
        search.settle(search.best)


def _search_lowered(
    search: SegmentSearch, table: SegmentTable, prove: bool, is_whole: bool
) -> None:
    """Only if the table `is_whole`, and holds every point that matters, is anything proved."""
    lowering = Lowering(search, table)
    relay = _Relay(search, lowering.model, is_whole)
    start = None if search.best is None else lowering.point(search.best)
    try:
        with_gates(prove, lowering.model, lowering.gates, start, relay)
    except NoOptimum as verdict:
        if verdict.status == "unbounded" or (is_whole and search.best is None):
            raise
    except Stop as stop:
        if relay.is_stopped or str(stop) in (OUT_OF_TIME, INTERRUPTED):
            raise
        search.ending = str(stop)


class _Relay(Monitor):
    """The monitor of an integer model, which passes on its points, iterations and bounds."""

    def __init__(self, search: SegmentSearch, model: Model, is_whole: bool) -> None:
        super().__init__(model, search.monitor.options, clock=search.monitor.clock)
        self.search, self.is_whole, self.is_stopped = search, is_whole, False
        self.bound, self.effort = search.monitor.bound, search.monitor.effort

    def prove(self, bound: Bound | None) -> None:
        super().prove(bound)
        if self.is_whole and bound and bound.value < np.inf:
            self.search.monitor.prove(
                carried_over(bound, self.model, self.best.v if self.best else None)
            )

    def offer(self, point: Point, objective: float | None = None) -> None:
        super().offer(point, objective)
        v = point.v[: self.search.model.size]
        if self.search.offer(v) == np.inf:
            self.search.settle(v)

    def record(self, *_: object, **__: object) -> None:
        self.is_stopped = True
        self.search.end_round()
        self.is_stopped = False
