"""Handing a mixed-integer program to HiGHS, if it is linear, or to SCIP."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.extras import require
from cvxpar._core.base.precision import FEASIBILITY
from cvxpar._core.model.feasibility import score
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum
from cvxpar._core.model.standard_form import StandardForm, TreeSearch
from cvxpar._proof.bound import Bound, best_bound, closes, gap_scale
from cvxpar._proof.claims import INFEASIBLE, trusted
from cvxpar._run.clock import Clock, Stop
from cvxpar._run.run import Run
from cvxpar._solvers.backends.backend import Backend, Compiled
from cvxpar._solvers.backends.conditioning import (
    conditioned,
    is_well_scaled,
    meets_far_limits,
    without_far_limits,
)
from cvxpar._solvers.backends.native import SCIP_PIVOTS, run_highs, run_scip
from cvxpar._solvers.backends.program import Program
from cvxpar._solvers.witnesses.minimum import program_bound
from cvxpar._solvers.witnesses.solver import solve_program

_SCIP_FEASIBILITY = 1e-7
_LEAST_SCIP_GAP = 2.5 * _SCIP_FEASIBILITY  # on cones, it would branch for ever on a finer one
_SCIP_SETTINGS = {
    "numerics/feastol": _SCIP_FEASIBILITY,
    "limits/absgap": _LEAST_SCIP_GAP,
    # Points from SCIP's interior-point heuristics overstep their bounds, which loosens its bound.
    "nlp/disable": True,
    # Its linear solver prints a complaint each time that it is asked for more digits than it has.
    "constraints/nonlinear/tightenlpfeastol": False,
    # These cost more than they save on small convex problems.
    "heuristics/vbounds/freq": -1,
    "separating/aggregation/freq": -1,
    "propagating/obbt/freq": -1,
    "presolving/maxrestarts": 0,
}
_HIGHS_SETTINGS = {
    "mip_abs_gap": 0.0,
    "mip_feasibility_tolerance": FEASIBILITY,
    "mip_allow_restart": False,  # restarts double the time of proofs that take a second or two
}
# Under a node limit, most of the time would go to work that they do not count.
_FEW_NODES = 500
_BRIEF_HIGHS = {"mip_pscost_minreliable": 0, "mip_heuristic_run_root_reduced_cost": False}
_COUNTED_HIGHS = {"mip_pscost_minreliable": 1}  # with more nodes, one trial of each branch pays
_STATED_TOLERANCE = 1e-6  # the default of HiGHS and of SCIP, absolute below 1 and relative above
_OPTIMUM_SIZE = 100  # where those absolute tolerances are harmless
_LEAST_UNIT = 1e-5  # of the objective's own unit; a smaller one makes the coefficients too large
_ROOT_GAP = 1e-5
_SAME_TANGENT = 1e-9  # points that agree to this give the same cut


class Unsupported(Stop):
    """The solver cannot take the problem."""


@dataclass(frozen=True)
class Effort:
    """An Effort limits one tree search, within the limits of the whole solve."""

    nodes: int | None = None
    seconds: float = np.inf
    pivots: int | None = None  # of the simplex method, which SCIP alone can count


@dataclass(frozen=True, eq=False)
class MixedProgram:
    """Hold a problem over the variable of a `Program`, with what CVXPY cannot tell a solver."""

    program: Program
    problem: cp.Problem
    start: dict[cp.Variable, Array] = field(default_factory=dict)  # of the integer variables
    squared: cp.Variable | None = None  # its squares are part of the objective, for SCIP
    exclusive: tuple[cp.Variable, ...] = ()  # two, of which one is 0 in each place; for SCIP too


@dataclass(frozen=True)
class Found:
    """Hold what branch and bound found. The bound is infinite if it proved there is no point."""

    v: Array | None
    bound: Bound
    ending: str = ""
    is_finished: bool = True


def _unit_for(model: Model, incumbent: float) -> float:
    unit = model.units.objective
    return float(np.clip(gap_scale(model, incumbent) / _OPTIMUM_SIZE, _LEAST_UNIT * unit, unit))


def program_for(
    model: Model, incumbent: float, tangents: list[Array], origin: Array | None = None
) -> Program:
    return Program(model, _unit_for(model, incumbent), tangents=tangents, origin=origin)


def has_curved_cones(model: Model) -> bool:
    """Say whether any constraint, or any term outside the smooth loss, is not linear."""
    if not (model.symbolic or model.cones):
        return False
    rest = model.without_loss().variant(symbolic=model.symbolic, terms=())
    return not Program(rest).problem().is_lp()


def is_solved(relaxation: Model, v: Array, bound: Bound) -> bool:
    """Say whether a checked bound pins a relaxation's optimum down at v.

    If not, the model may fall without a ray, or lie beyond the scale at which it is written. A
    solver's tolerances then cut the cones short, and its bound is not to be believed.
    """
    value = score(relaxation, v)
    slack = _ROOT_GAP * max(gap_scale(relaxation, value), relaxation.units.objective)
    return bool(value < np.inf and value - bound.value <= slack)


def outer_approximation(
    solve: Callable[[list[Array]], tuple[Found, list[Array]]], model: Model, run: Run
) -> Found:
    """Repeat `solve(tangents)` until its bound meets the best point.

    CVXPY gives neither solver an exponential cone, so tangents stand in for a logistic loss.
    `solve` returns what it found, and any points at which to add tangents.
    """
    tangents: list[Array] = []
    bound = Bound()
    while True:
        found, points = solve(tangents)
        value = run.store.value
        has_time = run.seconds_left > 0
        bound = best_bound(bound, found.bound)
        fresh = [
            v for v in points if not any(np.allclose(v, old, _SAME_TANGENT, 0) for old in tangents)
        ]
        if not (fresh and has_time):
            return replace(found, bound=bound)
        if closes(model, points[-1], value, bound, run.options.tol):
            return replace(found, bound=bound)
        tangents += fresh


class Posed:
    """Hold a program that is compiled for its solver.

    The constructor raises `Unsupported` if that solver cannot take it.
    """

    def __init__(self, mixed: MixedProgram, backend: Backend) -> None:
        self.program = mixed.program
        self._problem = mixed.problem
        self._backend = backend
        self.is_faithful = True  # whether the solver will see every term that may matter
        self.has_all_costs = True  # the faint ones too, which seldom matter
        self.blurred_entries = np.zeros(0, dtype=int)  # of v, among those that it will not
        if not self._problem.is_mixed_integer():
            return
        compiled = _compiled(mixed, backend)
        self._compiled = compiled
        if compiled.solver not in (cp.SCIP, cp.HIGHS):
            matrices = (compiled.data.get(key) for key in ("A", "F", "G"))
            self.is_faithful = all(is_well_scaled(each) for each in matrices if each is not None)
            return
        if "c" not in compiled.data:
            raise Unsupported("HIGHS cannot take a quadratic objective in branch and bound")
        # A solver's gap is relative to its objective, which must therefore be the model's own.
        self._shift = _constant_for_gaps(self.program) / self.program.unit
        form = replace(_form(compiled, mixed), offset=compiled.offset + self._shift)
        self._given = conditioned(form)
        self.is_faithful = self._given.is_trusted and not self._given.blurred.size
        self.has_all_costs = self._given.has_all_costs
        own = np.r_[compiled.columns(self.program.u)][: self.program.free.size]
        self.blurred_entries = self.program.free[np.isin(own, self._given.blurred)]

    def is_too_coarse(self, value: float) -> bool:
        """Say whether the solver's tolerances would be felt by an optimum as small as this."""
        program = self.program
        return self._problem.is_mixed_integer() and program.unit > gap_scale(program.model, value)

    def can_be_finer(self, value: float) -> bool:
        """Say whether posing again in smaller units would pay, now that this value is known."""
        finer = _unit_for(self.program.model, value)
        return self.is_too_coarse(value) and self.program.unit > _OPTIMUM_SIZE * finer

    def solve(self, tol: float, effort: Effort) -> Found:
        program = self.program
        if not self._problem.is_mixed_integer():
            return self._solve_convex()
        solver = self._compiled.solver
        if solver in (cp.SCIP, cp.HIGHS):
            search = self._search(tol, effort)
            is_trusted = self._given.is_trusted
        else:
            search = _search_through_cvxpy(self._compiled, program, self._backend, tol)
            is_trusted = self.is_faithful
        v = None if search.x is None else program.vector(search.x)
        size = 1 + abs(search.bound - self._compiled.offset)
        source = f"{solver} branch and bound, good to solver tolerance"
        value = program.unit * search.bound + program.constant
        bound = trusted(value, source, _STATED_TOLERANCE * program.unit * size)
        if self.is_too_coarse(value):
            bound = trusted(value - _STATED_TOLERANCE * program.unit, source, bound.tolerance)
        ending = f"{solver} ended with the status {search.status!r}"
        return Found(v, bound if is_trusted else Bound(), ending, search.is_finished)

    def _solve_convex(self) -> Found:
        program = self.program
        backend = self._backend
        try:
            answer = solve_program(program, self._problem, backend.default())
        except NoOptimum as verdict:
            if verdict.status == "unbounded":
                raise
            return Found(None, INFEASIBLE)
        point = program.point()
        return Found(point.v, program_bound(program, answer, point, backend.clock))

    def _search(self, tol: float, effort: Effort) -> TreeSearch:
        """Run the solver, and return its outcome with x cut down to the program's own variable."""
        form = self._given.form
        clock = Clock(effort.seconds)
        near = without_far_limits(form)
        search = self._call_solver(near or form, tol, effort)
        is_cut_off = search.x is not None and not meets_far_limits(form, search.x)
        if near and (search.may_be_unbounded or is_cut_off):
            search = self._call_solver(form, tol, replace(effort, seconds=clock.seconds_left))
        is_highs = self._compiled.solver == cp.HIGHS
        if is_highs and search.bound == np.inf and _has_tiny_coefficients(form):
            # Its presolve can take such a coefficient's row for a contradiction.
            rest = replace(effort, seconds=clock.seconds_left)
            search = self._call_solver(form, tol, rest, presolve="off")
        x = None if search.x is None else search.x[self._compiled.columns(self.program.u)]
        return TreeSearch(x, search.bound - self._shift, search.status)

    def _call_solver(
        self, form: StandardForm, tol: float, effort: Effort, **settings: str
    ) -> TreeSearch:
        solver = self._compiled.solver
        backend = self._backend
        gap = tol / (100 if effort.nodes is None and effort.seconds == np.inf else 4)
        seconds = max(effort.seconds, 0.0) if effort.seconds < np.inf else None
        if solver == cp.SCIP:
            gap = max(gap, _LEAST_SCIP_GAP)
            ours = {"limits/gap": gap, "limits/totalnodes": effort.nodes, "limits/time": seconds}
            run_solver = run_scip
            ours = _SCIP_SETTINGS | ours | {SCIP_PIVOTS: effort.pivots}
        else:
            ours = {"mip_rel_gap": gap, "mip_max_nodes": effort.nodes, "time_limit": seconds}
            if effort.nodes:
                ours |= _BRIEF_HIGHS if effort.nodes < _FEW_NODES else _COUNTED_HIGHS
            run_solver = run_highs
            ours = _HIGHS_SETTINGS | ours
        given: dict[str, Any] = {name: value for name, value in ours.items() if value is not None}
        return run_solver(form, backend.settings(solver, given | settings), backend.clock)


def _has_tiny_coefficients(form: StandardForm) -> bool:
    sizes = np.abs(form.A.data)
    return bool(np.any((sizes > 0) & (sizes < _STATED_TOLERANCE)))


def _compiled(mixed: MixedProgram, backend: Backend) -> Compiled:
    is_linear = mixed.problem.is_lp() and mixed.squared is None and not mixed.exclusive
    solver = backend.solver or (cp.HIGHS if is_linear else cp.SCIP)
    if mixed.exclusive and solver != cp.SCIP:
        raise Unsupported(f"{solver} needs bounds on the entries that have jumps or gaps")
    if solver == cp.SCIP:
        require("pyscipopt", "global", "Branch and bound on a nonlinear problem")
    try:
        return Compiled(mixed.problem, solver, backend)
    except cp.SolverError as error:
        raise Unsupported(
            f"{solver} cannot take this problem's atoms in branch and bound"
        ) from error


def _constant_for_gaps(program: Program) -> float:
    """Return the program's constant, without the model's own where that would loosen the gap."""
    value = program.model.loss(program.base)
    own = program.model.smooth.constant
    return program.constant - (own if abs(value - own) < abs(value) else 0.0)


def _form(compiled: Compiled, mixed: MixedProgram) -> StandardForm:
    form = compiled.form
    if mixed.squared is not None:
        diagonal = np.zeros(form.q.size)
        diagonal[compiled.columns(mixed.squared)] = 2
        form = replace(form, P=sp.diags_array(diagonal))
    if mixed.exclusive:
        first, second = (np.r_[compiled.columns(each)] for each in mixed.exclusive)
        form = replace(form, exclusive=(first, second))
    if mixed.start:
        columns = np.r_[tuple(map(compiled.columns, mixed.start))]
        form = replace(form, start=(columns, np.concatenate(list(mixed.start.values())) + 0.0))
    return form


def _search_through_cvxpy(
    compiled: Compiled, program: Program, backend: Backend, tol: float
) -> TreeSearch:
    """Run branch and bound through CVXPY, with a solver other than HiGHS or SCIP.

    Of those solvers, only SciPy's passes its dual bound through CVXPY.
    """
    settings = backend.settings(compiled.solver, {})
    if compiled.solver == cp.SCIPY:
        settings["scipy_options"] = {"mip_rel_gap": tol / 100} | settings.get("scipy_options", {})
    raw = compiled.call(settings)
    status = compiled.unpack(raw)
    reported = raw.get("mip_dual_bound") if isinstance(raw, dict) else None
    bound = reported + compiled.offset if reported is not None and reported < np.inf else -np.inf
    x = program.u.value if status in cp.settings.SOLUTION_PRESENT else None
    return TreeSearch(x, np.inf if status == cp.INFEASIBLE else bound, status)
