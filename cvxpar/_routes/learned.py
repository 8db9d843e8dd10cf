"""The route of a model with learned steps: as a layer if it is one, and then in alternation."""

from cvxpar._core.model.point import Point
from cvxpar._routes.common import NO_POINT, TIME_LIMIT, bound_check, is_proved, share
from cvxpar._routes.matrices import DAMPING_STEP, at_any_time, round_step, rounds
from cvxpar._run.run import Run
from cvxpar._run.runner import follow
from cvxpar._run.steps import Need, Route, Step
from cvxpar._search.exact.learned_steps import check_steps, relaxed_optimum
from cvxpar._search.heuristics.columns.rounding import ANNEALED
from cvxpar._search.heuristics.learned.alternation import QUICK, Alternation
from cvxpar._search.heuristics.learned.layer import Layer
from cvxpar._solvers.witnesses.verdicts import relaxation

# Shares of the time that is left. A layer that is only part of the model gives only a start.
_LAYER = 0.5
_RELAXATION = 0.3  # twice that, if it may have to lead to the first point
_SCAN = 0.3  # the fits of roundings, which find less than the searches
_STARTS = 0.6  # the rest goes to the searches from the best of them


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


_A_LAYER = Need(lambda s: s.layer, "it is not a layer")
_WHOLE = Need(_is_whole_layer, "the model is more than a layer")
_START = Need(lambda s: s.start, "there is no start with steps above 0")

LEARNED: Route[Alternation] = Route(
    (
        Step("error feedback in all columns", Alternation.round_layer),
        Step("all columns at once", _whole_layer, (_A_LAYER, _WHOLE)),
        Step("all columns at once, as a start", _layer_as_start, (_A_LAYER,), share(_LAYER)),
        Step(
            "search at the layer's steps",
            Alternation.search_from_layer,
            (_A_LAYER, NO_POINT),
            share(_STARTS),
        ),
        Step("start", Alternation.offer_start, (_START,)),
        Step("relaxation", _relax, budget=_relaxation_seconds),
        Step("scan", Alternation.scan, budget=share(_SCAN), afterwards=lambda s: s.run.end_round()),
        Step("quick searches", Alternation.search_from_starts, budget=share(_STARTS)),
        Step("full searches", Alternation.take_turns),
        Step("random starts", Alternation.search_at_random, (TIME_LIMIT,)),
    ),
    opening=bound_check(_open),
    until=is_proved,
    may_end=lambda _: True,
)


def _continuous_optimum(run: Run) -> None:
    run.store.conclude(relaxation(run) or Point(run.model.centre))


# For a model that has nothing left to search once its steps are fixed or relaxed.
CONTINUOUS: Route[Run] = Route((Step("relaxation", _continuous_optimum),))
