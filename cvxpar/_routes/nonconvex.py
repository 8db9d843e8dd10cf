"""The routes of the methods that take any PAR: ADMM, the gradient methods and "global"."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpar._core.model.model import Model
from cvxpar._core.model.terms import DirectTerm
from cvxpar._routes.common import (
    BOUND_CHECK,
    NO_ANSWER,
    SOME_POINT,
    START,
    TIME_LIMIT,
    bound_check,
    share,
)
from cvxpar._routes.structure import NOT_A_COLUMN
from cvxpar._run.run import Run, run_of
from cvxpar._run.runner import Subject
from cvxpar._run.steps import Need, Route, Step
from cvxpar._search.exact import global_optimum
from cvxpar._search.heuristics.perturbation import perturb
from cvxpar._search.heuristics.starts import add_rounded_starts, search_the_levels
from cvxpar._solvers.first_order import starts
from cvxpar._solvers.first_order.admm import convex_admm, keep_restarting, restarted_admm
from cvxpar._solvers.first_order.gradient import proximal_gradient
from cvxpar._solvers.first_order.polish import final_polish, quick_polish
from cvxpar._solvers.first_order.starts import Starts
from cvxpar._solvers.witnesses.stopping import is_open
from cvxpar._solvers.witnesses.verdicts import bound_or_verdict, check_bounds, relaxation

# The share of the time that is kept to put the last iterate on levels, by which solver does that.
_OWN_POLISH = 0.2
_CONIC_POLISH = 0.5
# Shares of the time that is left.
_FIRST_POLISH = 0.15
_SEARCH = 0.6
_LAST_RESTARTS = 0.9
# Entries up to which rounding in dense blocks is quick, whatever the structure.
_FEW_ENTRIES = 500


def _time_for_polish(subject: Subject) -> float:
    run = run_of(subject)
    if not run.options.polish:
        return 0.0
    return share(_OWN_POLISH if run.model.composite else _CONIC_POLISH)(run)


def _open_starts(run: Run) -> Starts:
    check_bounds(run)
    return Starts(run)


def _has_levels_to_round(state: Starts) -> bool:
    model = state.run.model
    is_direct = all(isinstance(t, DirectTerm) and t.par.levels.size for t in model.terms)
    return is_direct and model.composite is not None


def _is_large_and_sparse(state: Starts) -> bool:
    model = state.run.model
    matrices = [model.smooth.design.block, *(leaf.matrix for leaf in model.leaves())]
    is_sparse = all(sp.issparse(matrix) or not matrix.size for matrix in matrices)
    return is_sparse and model.size > _FEW_ENTRIES


_GAP = Need(lambda s: is_open(s.run), "the best point is proved")
_POLISH = Need(lambda s: run_of(s).options.polish, "polish is off")
_NO_BOUND = Need(lambda s: s.store.bound.value == -np.inf, "there is a bound")
_CONTINUOUS = Need(lambda s: not s.run.model.has_integers, "a variable is integer")
_LEVELS = Need(_has_levels_to_round, "a PAR has no levels or mixes entries, or an atom is unknown")

_OPENING = bound_check(_open_starts)
_ROUNDED_STARTS = Step("rounded starts", add_rounded_starts, (_CONTINUOUS, _LEVELS))
_LAST_RELAXATION: Step[Subject] = Step("last relaxation", lambda s: bound_or_verdict(run_of(s)))
_LAST_POLISH: Step[Subject] = Step("polish", lambda s: final_polish(run_of(s)))
_QUICK_POLISH: Step[Subject] = Step(
    "quick polish", lambda s: quick_polish(run_of(s)), (SOME_POINT,)
)


def _iterative(
    *steps: Step[Any], opening: Step[Run] | None = None, closing: tuple[Step[Any], ...]
) -> Route[Any]:
    return Route(steps, opening, closing, reserve=_time_for_polish, rescue=_QUICK_POLISH)


# A method that has no answer met a subproblem with no optimum, which the relaxation then proves.
_CONVEX_CLOSING = (replace(_LAST_RELAXATION, needs=(NO_ANSWER,)),)
_ADMM_CLOSING = (
    replace(_LAST_RELAXATION, needs=(NO_ANSWER, _NO_BOUND)),
    replace(_LAST_POLISH, needs=(NO_ANSWER, SOME_POINT)),
)

CONVEX_ADMM = _iterative(BOUND_CHECK, Step("ADMM", convex_admm), closing=_CONVEX_CLOSING)
SINGLE_ADMM = _iterative(Step("ADMM", restarted_admm), opening=_OPENING, closing=_ADMM_CLOSING)
_FIRST_STEPS: tuple[Step[Any], ...] = (
    Step("start", lambda s: s.store.offer(s.run.start), (START,)),
    Step("first polish", starts.first_polish, (_POLISH,), share(_FIRST_POLISH)),
    Step("relaxation", starts.relax),
)
_QUICK_STARTS = replace(
    _ROUNDED_STARTS, needs=(_GAP, *_ROUNDED_STARTS.needs), budget=share(_SEARCH)
)
_RESTARTS: tuple[Step[Starts], ...] = (
    Step("polish of the starts", starts.polish_each, (_POLISH, _GAP)),
    Step("ADMM", restarted_admm, (_GAP,)),
    Step("perturbation", lambda s: perturb(s.run), (_GAP,)),
)
RESTARTED_ADMM = _iterative(
    *_FIRST_STEPS, _QUICK_STARTS, *_RESTARTS, opening=_OPENING, closing=_ADMM_CLOSING
)

_HAS_LEVELS = Need(
    lambda s: all(t.par.levels.size for t in s.run.model.terms), "a PAR has no levels"
)
_STRUCTURED = Need(_is_large_and_sparse, "the rounded starts serve a small or dense model")
_UNSTRUCTURED = Need(lambda s: not _is_large_and_sparse(s), "a search serves a sparse model")
_TIME_TO_USE = (
    TIME_LIMIT,
    NOT_A_COLUMN,
    Need(lambda s: not s.run.options.max_iter, "the iterations are limited"),
    _POLISH,
    _GAP,
)
_LEVEL_SEARCH = Step(
    "search on the levels", search_the_levels, (_GAP, _HAS_LEVELS, _STRUCTURED), share(_SEARCH)
)
AUTOMATIC = _iterative(
    *_FIRST_STEPS,
    replace(_QUICK_STARTS, needs=(*_QUICK_STARTS.needs, _UNSTRUCTURED)),
    _LEVEL_SEARCH,
    *_RESTARTS,
    replace(_LEVEL_SEARCH, needs=(*_TIME_TO_USE, _HAS_LEVELS)),
    Step("polish of its point", starts.polish_rounded, _TIME_TO_USE, share(_SEARCH)),
    Step("more restarts", keep_restarting, _TIME_TO_USE, share(_LAST_RESTARTS)),
    opening=_OPENING,
    closing=_ADMM_CLOSING,
)


def gradient(model: Model, accelerated: bool) -> Route[Run]:
    name = "accelerated proximal gradient" if accelerated else "proximal gradient"
    iterations: Step[Run] = Step(name, partial(proximal_gradient, accelerated=accelerated))
    polished = (_LAST_RELAXATION, replace(_LAST_POLISH, needs=(_POLISH, SOME_POINT)))
    closing = _CONVEX_CLOSING if model.is_convex else polished
    return _iterative(BOUND_CHECK, iterations, closing=closing)


GLOBAL: Route[Starts] = Route(
    (
        Step("relaxation", global_optimum.relax),
        _ROUNDED_STARTS,
        Step("polish of the starts", starts.polish_each, (_CONTINUOUS,)),
        Step("branch and bound", global_optimum.branch_and_bound, (_GAP,)),
    ),
    opening=_OPENING,
    closing=(Step("polish", lambda s: global_optimum.finish(s.run), (SOME_POINT,)),),
)

# For `certify`, which needs a nonconvex model's bound and no point.
BOUND_ALONE: Route[Run] = Route((Step("relaxation", relaxation),))
