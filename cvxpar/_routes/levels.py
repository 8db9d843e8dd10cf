"""The route of a search on levels, from the cheapest step. It ends once its point is proved."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cvxpar._routes import budgets, structure
from cvxpar._routes.common import NO_POINT, START, TIME_LIMIT, must_prove
from cvxpar._routes.structure import fits_solver, has_solver, program
from cvxpar._run.steps import Need, Route, Step
from cvxpar._run.turns import take_turns
from cvxpar._search.exact import root, sphere_decoding
from cvxpar._search.exact.curvature import prove_by_curvature
from cvxpar._search.exact.leaves import try_every_point
from cvxpar._search.exact.perspective import tighten_root
from cvxpar._search.exact.sphere_decoding import is_quadratic
from cvxpar._search.exact.surrogate_beams import SurrogateBeams
from cvxpar._search.heuristics.block_search import block_search, round_with_feedback
from cvxpar._search.heuristics.coarsening import Coarsening
from cvxpar._search.heuristics.flips import Flips
from cvxpar._search.heuristics.local_search import local_search
from cvxpar._search.heuristics.metropolis import Metropolis
from cvxpar._search.heuristics.neighbourhoods import Neighbourhoods, round_by_solver
from cvxpar._search.heuristics.penalties import is_ball, search_with_penalties
from cvxpar._search.heuristics.repair import repair
from cvxpar._search.heuristics.roundings import round_from_inside, sum_up_rounding
from cvxpar._search.heuristics.runs import round_in_runs
from cvxpar._search.heuristics.sweep import Sweeps
from cvxpar._search.shared.level_search import Part, Search
from cvxpar._search.shared.surrogate import build_surrogate

# Nodes of enumeration for a whole call of `quantize`, which take a few seconds.
NODES = 3_000_000
# Nonzeros of a linear program with switches, up to which HiGHS goes first.
_SMALL_LINEAR = 30_000


def _nodes(search: Search) -> int:
    return int(NODES * search.run.effort)


def _branch_and_bound(search: Search) -> None:
    program(search).solve_whole(program(search).effort(search.table, search.run.budget))


def _check_time(search: Search) -> None:
    search.run.check_time()


def _is_over(search: Search) -> bool:
    is_relaxed = search.root_bound is not None
    return search.store.is_proved or (is_relaxed and not search.table.size)


def _is_lifted(search: Search) -> bool:
    return search.run.parent is not None and search.model.size > search.run.parent.model.size


def _needs_single_moves(search: Search) -> bool:
    return bool(search.model.symbolic or search.model.cones or search.store.incumbent is None)


def _may_be_poor(search: Search) -> bool:
    """Say whether there is no point, or only one from steps that do not see the cones."""
    is_blind = bool(search.model.cones) and not structure.has_switches(search)
    return search.store.incumbent is None or is_blind


def _is_small_and_linear(search: Search) -> bool:
    return program(search).is_linear and program(search).nonzeros(search.table) <= _SMALL_LINEAR


_CURVED = Need(
    lambda s: s.model.smooth.rows or s.model.smooth.has_ridge, "the loss has no curvature"
)
_NEW_ROOT = Need(lambda s: s.tight_loss is not s.model.smooth, "the root has changed little")
_LIFTED = Need(_is_lifted, "no PAR's argument mixes entries")
_NOT_SMOOTH = Need(lambda s: s.model.symbolic or s.model.cones, "the model is smooth already")
_DISCRETE_ROWS = Need(lambda s: len(s.discrete_rows), "no row is on discrete entries alone")
_ROWS = Need(lambda s: len(s.model.coupling), "there are no linear rows")
_QUADRATIC = Need(is_quadratic, "the loss is not quadratic")
_NOT_QUADRATIC = Need(lambda s: not is_quadratic(s), "the loss itself is quadratic")
_POOR_START = (
    Need(_may_be_poor, "a feasible point is known"),
    *structure.SOLVER,
    Need(lambda s: not program(s).is_linear, "HiGHS rounds a linear model's root itself"),
)
_NOT_SMALL_AND_LINEAR = Need(
    lambda s: not _is_small_and_linear(s), "HiGHS is quicker on a small linear model"
)
_NO_ROUNDING = (
    Need(lambda s: not s.has_rounding, "a rounding of the root is feasible"),
    structure.NO_SWITCHES,
    _NOT_SMALL_AND_LINEAR,
)
_NO_LIMITS_MISSED = Need(
    lambda s: not (structure.has_many_limits(s) and has_solver(s)),
    "the solver sees constraints that it would not",
)
_LAST_RESORT = (
    Need(lambda s: not has_solver(s), "a solver takes the model"),
    Need(_needs_single_moves, "the blocks have made these moves"),
)
_NO_PROOF = Need(lambda s: not must_prove(s), "the proof takes the whole problem")
_NO_SOLVERS_PROOF = Need(lambda s: not (must_prove(s) and has_solver(s)), _NO_PROOF.otherwise)
_WHOLE = (_NO_PROOF, *structure.WHOLE_PROGRAM)
_TIME_LEFT = Need(lambda s: 0 < budgets.solver(s) < np.inf, "there is no time left to use up")
_PROOF = Need(must_prove, 'the method is not "global"')

_START: Step[Any] = Step("start", lambda s: s.offer(s.run.start.v, is_fitted=True), (START,))
_RELAXATION = Step("relaxation", root.solve_root)
_BRANCH_AND_BOUND = Step(
    "branch and bound", _branch_and_bound, _WHOLE, budgets.first_tree, paces_itself=True
)
_EVERY_POINT = Step("every point", try_every_point, (structure.NOT_DENSE_FIT, structure.FEW_POINTS))
_LAST_BRANCH_AND_BOUND = Step(
    "last branch and bound",
    _branch_and_bound,
    (*_WHOLE, _TIME_LEFT),
    budgets.solver,
    paces_itself=True,
)
_THE_PROOF: Step[Search] = Step("proof", lambda s: program(s).solve_whole(), (_PROOF,))

_NO_SEQUENCES = Need(lambda s: not structure.has_sequences(s), "the switches limit changes")
_LIMITED_CHANGES = Need(structure.has_sequences, "no long sequence has its changes limited")
_SEQUENCES = (_LIMITED_CHANGES, *structure.SOLVER)
_NO_CHANGES: Step[Search] = Step(
    "constant sequences",
    lambda s: s.kept(Coarsening).hold_constant(),
    (NO_POINT, TIME_LIMIT, *_SEQUENCES),
    budgets.thorough,
    paces_itself=True,
)
_COARSE_TO_FINE: Step[Search] = Step(
    "coarse to fine",
    lambda s: s.kept(Coarsening).search(),
    _SEQUENCES,
    budgets.coarse_to_fine,
    paces_itself=True,
)
_WORTH_FLIPS = (
    structure.SWITCHES,
    _NO_SEQUENCES,
    _NOT_SMALL_AND_LINEAR,
)
_KEEP_THE_LARGEST: Step[Search] = Step(
    "keep the largest", lambda s: s.kept(Flips).keep_the_largest(), _WORTH_FLIPS, budgets.flips
)
_BALLS = Need(lambda s: any(map(is_ball, s.model.cones)), "no norm has a constant limit")
_SWITCHES: tuple[Step[Search], ...] = (
    _KEEP_THE_LARGEST,
    Step(
        "norms as penalties",
        search_with_penalties,
        (NO_POINT, _BALLS, *_WORTH_FLIPS),
        budgets.thorough,
    ),
    Step("perspective", tighten_root, (structure.SWITCHES, _CURVED), budgets.perspective),
    replace(_KEEP_THE_LARGEST, needs=(*_WORTH_FLIPS, _NEW_ROOT)),
    Step("swaps", lambda s: s.kept(Flips).descend(), _WORTH_FLIPS, budgets.flips),
)
_KICKS: Step[Search] = Step(
    "random swaps", lambda s: s.kept(Flips).kick(), (structure.SWITCHES, _NO_SEQUENCES)
)
_NEIGHBOURHOODS: Step[Search] = Step(
    "neighbourhoods",
    lambda s: s.kept(Neighbourhoods).search(),
    structure.SOLVER,
    paces_itself=True,
)
_BLOCKS = Step(
    "search in blocks", block_search, (*structure.BLOCKS, _NO_LIMITS_MISSED), budgets.blocks
)
_SINGLE_MOVES = Step("single moves", local_search, _LAST_RESORT)
_REDUCED_SURROGATE: Step[Search] = Step(
    "reduced surrogate",
    lambda s: s.kept(SurrogateBeams).search(),
    (*structure.SMALL_LATTICE, _NOT_QUADRATIC),
)
_SLOW_ANNEALING: Step[Search] = Step(
    "annealing", lambda s: s.kept(Metropolis).slowly(), structure.FEW_LEVELS, paces_itself=True
)


def _in_turns(
    fresh: tuple[Step[Search], ...], tried: tuple[Step[Search], ...] = ()
) -> Step[Search]:
    work = partial(take_turns, fresh, tried)
    return Step("improvement", work, (_NO_PROOF,), budgets.improvement, paces_itself=True)


_AFTER_THE_ROOT: tuple[Step[Search], ...] = (
    Step("surrogate", build_surrogate, (_NOT_SMOOTH,)),
    Step("row repair", repair, (NO_POINT, _DISCRETE_ROWS), budgets.quick),
    *_SWITCHES,
    Step("sum-up rounding", sum_up_rounding, (structure.STATES, structure.NO_SWITCHES)),
    Step("rounding in runs", round_in_runs, (_LIMITED_CHANGES,), budgets.thorough),
    _NO_CHANGES,
    Step("rounding from inside", round_from_inside, _NO_ROUNDING, budgets.thorough),
    Step(
        "narrow sweep",
        lambda s: s.kept(Sweeps).narrow(),
        structure.CHAIN,
        budgets.first_sweep,
        paces_itself=True,
        afterwards=_check_time,
    ),
    Step(
        "annealing",
        lambda s: s.kept(Metropolis).briefly(),
        structure.FEW_LEVELS,
        budgets.quick,
        paces_itself=True,
        afterwards=_check_time,
    ),
    Step("error feedback", round_with_feedback, structure.BLOCKS),
    Step(
        "enumeration",
        lambda s: sphere_decoding.decode(s, _nodes(s)),
        (*structure.SMALL_LATTICE, _QUADRATIC),
    ),
    Step(
        "enumeration for a norm",
        lambda s: sphere_decoding.decode_norm(s, NODES),
        structure.SMALL_NORM,
    ),
    _REDUCED_SURROGATE,
    Step(
        "rounding by the solver",
        round_by_solver,
        _POOR_START,
        budgets.rounding,
        paces_itself=True,
    ),
    _COARSE_TO_FINE,
    _BRANCH_AND_BOUND,
    Step(
        "wide sweep",
        lambda s: s.kept(Sweeps).wide(),
        structure.CHAIN,
        budgets.thorough,
        paces_itself=True,
        afterwards=_check_time,
    ),
    _BLOCKS,
    _EVERY_POINT,
    Step(
        "repair by the solver", lambda s: program(s).repair(), (NO_POINT, _ROWS, _NO_SOLVERS_PROOF)
    ),
    _SINGLE_MOVES,
    Step("curvature", prove_by_curvature, structure.CURVED),
    _in_turns(
        (_KICKS, _NEIGHBOURHOODS),
        (_COARSE_TO_FINE, _SLOW_ANNEALING, _REDUCED_SURROGATE, _BLOCKS, _SINGLE_MOVES),
    ),
    _LAST_BRANCH_AND_BOUND,
    _THE_PROOF,
)

SEARCH: Route[Search] = Route(
    (
        _RELAXATION,
        Step("rounding of general arguments", root.round_general_arguments, (_LIFTED,)),
        *_AFTER_THE_ROOT,
    ),
    opening=Step("rounding of the start", root.open_search),
    until=_is_over,
)
# For the integer model of a choice among segments, whose search is open already.
INTEGER_MODEL: Route[Search] = Route((_START, _RELAXATION, *_AFTER_THE_ROOT), until=_is_over)
# For such a model with gates, which only these steps respect.
GATED: Route[Search] = Route(
    (
        _START,
        _RELAXATION,
        *_SWITCHES,
        _BRANCH_AND_BOUND,
        _EVERY_POINT,
        _in_turns((_KICKS,)),
        _LAST_BRANCH_AND_BOUND,
        _THE_PROOF,
    ),
    until=_is_over,
)

# For a model that only proposes switches to another.
SWITCHES: Route[Search] = Route((_RELAXATION, *_SWITCHES), until=_is_over)

_SMALL_PART = Need(lambda part: fits_solver(part.search, part.table), "the program is too large")
SOME_LEVELS: Route[Part] = Route(
    (Step("branch and bound", lambda part: program(part.search).solve(part), (_SMALL_PART,)),),
    is_traced=False,
)
