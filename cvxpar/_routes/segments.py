"""The route of a model with jumps, gaps or nonconvex constraints: quick answers, then integers."""

from dataclasses import replace

import numpy as np

from cvxpar._routes.common import has_time_limit, is_proved, must_prove, share
from cvxpar._run.steps import Need, Route, Step
from cvxpar._search.exact import envelope, integer_model
from cvxpar._search.exact.branch_and_bound import has_curved_cones
from cvxpar._search.exact.integer_model import IntegerModel
from cvxpar._search.heuristics.descent import descend
from cvxpar._search.heuristics.supports import search_supports
from cvxpar._search.shared.segment_search import SegmentSearch
from cvxpar._solvers.first_order.graph_form import has_graph_form

# Entries that every fit of the search over supports would have to hold.
_MAX_ALWAYS = 200
# Segments beyond which the integer model's relaxation alone takes minutes.
_MAX_SEGMENTS = 50_000
# Entries of a curved model up to which the integer model is always worth its time.
_FEW_ENTRIES = 200
# The relative gap at which a larger curved model is left, unless there is a time limit to use.
_GOOD_ENOUGH = 1e-2
# Convex solves that may go into finding big-Ms, and as many as a proof is worth.
_SOLVES = 40
_SOLVES_TO_PROVE = 400
# Shares of the time that is left. Where the search over supports applies, it finds the answer.
_SUPPORTS = 0.7
_DESCENT = 0.2  # one run is all that helps
_GUESSED = 0.75  # the model that follows has no big-M, and adds little but its bound
_BOUNDS = 0.3
_BEFORE_THE_LAST_FIT = 0.98


def _suits_supports(search: SegmentSearch) -> bool:
    """Say whether each entry of the table has a point, and only counts couple the entries."""
    model = search.model
    table = search.table
    if model.symbolic or model.cones or not (model.smooth.rows and table.entries.size):
        return False
    if any(tie.is_pushed_up for tie in model.ties):
        return False
    is_tied = np.isin(np.arange(model.size), search.tied)
    if np.any(abs(model.coupling.matrix) @ ~is_tied) or table.tie_slope.count_nonzero():
        return False
    always = model.size - is_tied.sum() - table.entries.size
    return always <= _MAX_ALWAYS and not table.least(table.end - table.start).any()


def _is_curved(search: SegmentSearch) -> bool:
    smooth = search.model.smooth
    return bool(smooth.rows or smooth.has_ridge or has_curved_cones(search.model))


def _has_many_segments(search: SegmentSearch) -> bool:
    return search.table.owner.size > _MAX_SEGMENTS


def _suits_admm(search: SegmentSearch) -> bool:
    model = search.given
    return not (model.ties or model.has_integers) and has_graph_form(model)


def _is_worth_integers(search: SegmentSearch) -> bool:
    if must_prove(search) or search.store.incumbent is None:
        return True
    if _has_many_segments(search):
        return False
    is_slow = search.table.entries.size > _FEW_ENTRIES and _is_curved(search)
    return has_time_limit(search) or not (is_slow and search.relative_gap <= _GOOD_ENOUGH)


def _is_left_to_supports(search: SegmentSearch) -> bool:
    """Say whether each entry is a point or a whole line, where a solver adds only its bound."""
    table = search.table
    is_plain = np.isinf(table.start[table.start < table.end]).all()
    return search.store.incumbent is not None and bool(is_plain) and _suits_supports(search)


def _integers(search: SegmentSearch) -> IntegerModel:
    return search.kept(IntegerModel)


def _more_bounds(search: SegmentSearch) -> str:
    return _integers(search).find_bounds(_SOLVES_TO_PROVE if must_prove(search) else _SOLVES)


_COUNTS = Need(_suits_supports, "it is not a smooth loss under counts and fees alone")
_FOR_ADMM = (
    Need(lambda s: _is_curved(s) or _has_many_segments(s), "a solver serves a linear model better"),
    Need(lambda s: s.relative_gap > _GOOD_ENOUGH, "the gap is small"),
    Need(_suits_admm, "ADMM would need a conic solver, or cannot take it"),
)
_WORTH_INTEGERS = Need(_is_worth_integers, "the model is large, and a good point is known")
_BOUNDED = Need(lambda s: _integers(s).table, "no bounds were sought")
_NO_BIG_M = (_BOUNDED, Need(lambda s: _integers(s).lacks_big_m, "every choice has a big-M"))
_NOT_SUPPORTS = Need(lambda s: not _is_left_to_supports(s), "the supports have been searched")
_EXCLUDED_ENDS = Need(lambda s: not s.table.is_closed, "no PAR is pushed up at a jump")
_STALE = Need(lambda s: must_prove(s) or _integers(s).is_stale, "no better point has been found")

SEGMENTS: Route[SegmentSearch] = Route(
    (
        Step(
            "supports",
            search_supports,
            (_COUNTS,),
            share(_SUPPORTS),
            afterwards=lambda s: s.run.end_round(),
        ),
        Step("envelope", envelope.relax),
        Step("ADMM", descend, _FOR_ADMM, share(_DESCENT), paces_itself=True),
        Step("big-M bounds", lambda s: _integers(s).find_bounds(_SOLVES), (_WORTH_INTEGERS,)),
        Step(
            "guessed box",
            lambda s: _integers(s).search_guessed_box(),
            (*_NO_BIG_M, _NOT_SUPPORTS),
            share(_GUESSED),
            afterwards=SegmentSearch.settle_incumbent,
        ),
        Step("more big-M bounds", _more_bounds, (*_NO_BIG_M, _STALE), share(_BOUNDS)),
        Step(
            "integer model",
            lambda s: _integers(s).search_whole(),
            (_BOUNDED,),
            share(_BEFORE_THE_LAST_FIT),
            afterwards=SegmentSearch.settle_incumbent,
        ),
        Step(
            "inside the jumps",
            lambda s: _integers(s).search_inside(),
            (_BOUNDED, _EXCLUDED_ENDS),
            share(_BEFORE_THE_LAST_FIT),
            afterwards=SegmentSearch.settle_incumbent,
        ),
    ),
    opening=Step("rounding of the start", integer_model.open_segments),
    until=is_proved,
    may_end=lambda s: s.run.has_iterations,
)
SEGMENTS_ON_LEVELS = replace(
    SEGMENTS, opening=Step("rounding of the start", integer_model.open_on_levels)
)
