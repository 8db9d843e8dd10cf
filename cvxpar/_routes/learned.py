"""The route of a model with learned steps: as a layer if it is one, and then in alternation."""

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._routes.common import NO_POINT, TIME_LIMIT, bound_check, is_proved, share
from cvxpar._routes.matrices import DAMPING_STEP, at_any_time, round_step, rounds
from cvxpar._run.run import Run
from cvxpar._run.runner import follow
from cvxpar._run.steps import Need, Route, Step
from cvxpar._search.exact.learned_steps import check_steps, relaxed_optimum
from cvxpar._search.exact.step_tree import search_all, search_each_step
from cvxpar._search.heuristics.columns.rounding import ANNEALED
from cvxpar._search.heuristics.learned.alternation import QUICK, Alternation
from cvxpar._search.heuristics.learned.layer import Layer
from cvxpar._search.heuristics.learned.ranges import alternate_on_ranges
from cvxpar._solvers.witnesses.verdicts import relaxation

# Shares of the time that is left. A layer that is only part of the model gives only a start.
_LAYER = 0.5
_RELAXATION = 0.3  # twice that, if it may have to lead to the first point
_SCAN = 0.3  # the fits of roundings, which find less than the searches
_STARTS = 0.6  # the rest goes to the searches from the best of them
_FIRST_TREE = 0.4
_LAST_TREE = 0.97
# The logarithm of the choices of levels, up to which a tree is tried: over a lone step, and
# over one of several.
_MAX_BITS = 50
_MAX_GROUP_BITS = 10
_MAX_GROUPS = 8


def _open(run: Run) -> Alternation:
    check_steps(run)
    return Alternation(run)


def _is_whole_layer(state: Alternation) -> bool:
    return state.layer is not None and state.layer.run is state.run


def _layer_rounds(state: Alternation) -> None:
    layer = state.layer
    assert layer is not None
    route = at_any_time(
        state.reading,
        DAMPING_STEP,
        Step("sizes of step", Layer.try_sizes),
        round_step(ANNEALED),
        *rounds(layer, is_deep=_is_whole_layer(state)),
        Step("fit of the steps", Layer.fit_steps),
    )
    follow(route, layer)


def _whole_layer(state: Alternation) -> None:
    _layer_rounds(state)
    assert state.store.best is not None
    if _has_few_choices(state) or _has_small_groups(state):
        state.root = state.store.best.v
    else:
        state.store.conclude(state.store.best)


def _layer_as_start(state: Alternation) -> None:
    try:
        _layer_rounds(state)
    finally:
        state.take_layer()


def _relax(state: Alternation) -> None:
    root = relaxed_optimum(state.run, QUICK)
    state.root = state.root if root is None else root


def _relaxation_seconds(state: Alternation) -> float:
    return share(_RELAXATION if state.store.incumbent is not None else 2 * _RELAXATION)(state)


def _tree(state: Alternation) -> None:
    search_all(state.run)


def _choices(model: Model) -> Array:
    """Count the bits that the entries over each step take to list, by the step's entry."""
    bits = np.zeros(model.size)
    for term in model.learned:
        np.add.at(bits, term.step, np.log2(term.par.levels.shape[-1]))
    return bits


def _has_few_choices(state: Alternation) -> bool:
    """Say whether a tree may end. With several steps its bounds are weak."""
    bits = _choices(state.model)
    return bool(bits.sum() <= (_MAX_BITS if np.count_nonzero(bits) == 1 else _MAX_GROUP_BITS))


def _is_enumerated(state: Alternation) -> bool:
    is_constrained = len(state.model.coupling) or state.model.cones
    is_layer = state.layer is not None and not is_constrained
    return is_layer and state.store.incumbent is not None and _has_small_groups(state)


def _has_small_groups(state: Alternation) -> bool:
    bits = _choices(state.model)
    return bool(1 < np.count_nonzero(bits) <= _MAX_GROUPS and bits.max() <= _MAX_GROUP_BITS)


_A_LAYER = Need(lambda s: s.layer, "it is not a layer")
_WHOLE = Need(_is_whole_layer, "the model is more than a layer")
_PART = Need(lambda s: not _is_whole_layer(s), "the layer is the whole model")
_FEW_CHOICES = Need(_has_few_choices, "there are too many choices")
_NOT_ENUMERATED = Need(
    lambda s: not _is_enumerated(s), "it is a layer whose columns have been searched in full"
)
_FEW_ENTRIES = Need(
    lambda run: sum(term.column.size for term in run.model.learned) <= _MAX_BITS,
    "there are too many entries",
)
_SMALL_GROUPS = (
    Need(_has_small_groups, "there is one step, or there are too many choices"),
    Need(lambda s: s.store.incumbent is not None, "there is no point yet"),
)
_START = Need(lambda s: s.start, "there is no start with steps above 0")

LEARNED: Route[Alternation] = Route(
    (
        Step("error feedback in all columns", Alternation.round_layer),
        Step("all columns at once", _whole_layer, (_A_LAYER, _WHOLE)),
        Step("all columns at once, as a start", _layer_as_start, (_A_LAYER, _PART), share(_LAYER)),
        Step(
            "search at the layer's steps",
            Alternation.search_from_layer,
            (_A_LAYER, NO_POINT),
            share(_STARTS),
        ),
        Step("start", Alternation.offer_start, (_START,)),
        Step("relaxation", _relax, budget=_relaxation_seconds),
        Step("scan", Alternation.scan, budget=share(_SCAN), afterwards=lambda s: s.run.end_round()),
        Step("each step alone", lambda s: search_each_step(s.run), _SMALL_GROUPS, share(_SCAN)),
        Step("branch and bound", _tree, (_FEW_CHOICES,), share(_FIRST_TREE)),
        Step("quick searches", Alternation.search_from_starts, (_NOT_ENUMERATED,), share(_STARTS)),
        Step("full searches", Alternation.take_turns, (_NOT_ENUMERATED,)),
        Step("random starts", Alternation.search_at_random, (TIME_LIMIT, _NOT_ENUMERATED)),
    ),
    opening=bound_check(_open),
    until=is_proved,
    may_end=lambda _: True,
)


RANGES: Route[Run] = Route(
    (
        bound_check(check_steps),
        Step("branch and bound", search_all, (_FEW_ENTRIES,), share(_FIRST_TREE)),
        Step("searches at fixed steps", alternate_on_ranges, budget=share(_STARTS)),
        Step("last branch and bound", search_all, budget=share(_LAST_TREE)),
    ),
    until=is_proved,
    may_end=lambda _: True,
)


def _continuous_optimum(run: Run) -> None:
    run.store.conclude(relaxation(run) or Point(run.model.centre))


# For a model that has nothing left to search once its steps are fixed or relaxed.
CONTINUOUS: Route[Run] = Route((Step("relaxation", _continuous_optimum),))
