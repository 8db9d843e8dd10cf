"""Handing a mixed-integer program to HiGHS, if it is linear, or to SCIP."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from cvxpar._base.arrays import Array
from cvxpar._base.clock import Stop
from cvxpar._base.extras import require
from cvxpar._base.precision import FEASIBILITY
from cvxpar._certificate.checks.bound import Bound, best_bound, closes, gap_scale, trusted
from cvxpar._certificate.witnesses.minimum import program_bound
from cvxpar._certificate.witnesses.solver import run
from cvxpar._conic.backend import Backend, Compiled
from cvxpar._conic.native import run_highs, run_scip
from cvxpar._conic.program import Program
from cvxpar._conic.standard_form import TreeSearch
from cvxpar._control.monitor import Monitor
from cvxpar._model.model import Model
from cvxpar._model.point import NoOptimum

_SCIP_SETTINGS = {
    "numerics/feastol": 1e-7,
    # Points from SCIP's interior-point heuristics overstep their bounds, which loosens its bound.
    "nlp/disable": True,
    # These three cost more than they save on small convex problems.
    "separating/aggregation/freq": -1,
    "propagating/obbt/freq": -1,
    "presolving/maxrestarts": 0,
}
_STATED_TOLERANCE = 1e-6  # the default of HiGHS and of SCIP, absolute below 1 and relative above
_OPTIMUM_SIZE = 100  # where those absolute tolerances are harmless
_LEAST_UNIT = 1e-5  # of the objective's own unit; a smaller one makes the coefficients too large
_SAME_TANGENT = 1e-9  # points that agree to this give the same cut


@dataclass(frozen=True)
class Found:
    """What branch and bound found. The bound is infinite if it proved there is nothing."""

    v: Array | None
    bound: Bound
    ending: str = ""
    unit: float = 0.0  # of the objective that the solver saw


def is_linear(model: Model) -> bool:
    return Program(model).problem().is_lp()


def _unit_for(model: Model, incumbent: float) -> float:
    unit = model.units.objective
    return float(np.clip(gap_scale(model, incumbent) / _OPTIMUM_SIZE, _LEAST_UNIT * unit, unit))


def program_for(model: Model, incumbent: float, tangents: list[Array]) -> Program:
    return Program(model, _unit_for(model, incumbent), tangents=tangents)


def outer_approximation(
    solve: Callable[[list[Array]], tuple[Found, list[Array]]], model: Model, monitor: Monitor
) -> Found:
    """Repeat `solve(tangents)` until its bound meets the best point, if the loss needs tangents.

    CVXPY gives neither solver an exponential cone, so tangents stand in for a logistic loss.
    `solve` returns what it found, and the points at which to add tangents. It is also repeated if
    the optimum turns out too small for the solver's tolerances.
    """
    tangents: list[Array] = []
    curved = any(rows.needs_tangents for rows in model.smooth.rows)
    bound = Bound()
    while True:
        found, points = solve(tangents)
        value, has_time = monitor.best_value, monitor.seconds_left > 0
        if found.unit > _OPTIMUM_SIZE * _unit_for(model, value) and found.v is not None:
            if has_time:
                continue
            found = replace(found, bound=Bound())
        bound = best_bound(bound, found.bound)
        fresh = [
            v for v in points if not any(np.allclose(v, old, _SAME_TANGENT, 0) for old in tangents)
        ]
        if not (curved and fresh and has_time):
            return replace(found, bound=bound)
        if closes(model, points[-1], value, bound, monitor.options.tol):
            return replace(found, bound=bound)
        tangents += fresh


def branch_and_bound(
    program: Program, problem: cp.Problem, backend: Backend, tol: float, nodes: int | None = None
) -> Found:
    """Raises `Stop` if the solver cannot take the problem."""
    if not problem.is_mixed_integer():
        try:
            answer = run(program, problem, backend.default())
        except NoOptimum as verdict:
            if verdict.status == "unbounded":
                raise
            return Found(None, trusted(np.inf, "the problem is infeasible"))
        point = program.point()
        return Found(point.v, program_bound(program, answer, point, backend.clock))
    solver = backend.solver or (cp.HIGHS if problem.is_lp() else cp.SCIP)
    if solver == cp.SCIP:
        require("pyscipopt", "global", "Branch and bound on a nonlinear problem")
    try:
        compiled = Compiled(problem, solver, backend)
    except cp.SolverError as error:
        raise Stop(f"{solver} cannot take this problem's atoms in branch and bound") from error
    search = _search(compiled, program, backend, tol, nodes)
    v = None if search.x is None else program.vector(search.x)
    tolerance = _STATED_TOLERANCE * program.unit * (1 + abs(search.bound - compiled.offset))
    source = f"{solver} branch and bound, good to solver tolerance"
    bound = trusted(program.unit * search.bound + program.constant, source, tolerance)
    return Found(v, bound, f"{solver} ended with the status {search.status!r}", program.unit)


def _search(
    compiled: Compiled, program: Program, backend: Backend, tol: float, nodes: int | None
) -> TreeSearch:
    """The solver's outcome, with x cut down to the program's own variable."""
    solver = compiled.solver
    if solver == cp.SCIP:
        settings = backend.settings(solver, _SCIP_SETTINGS | {"limits/totalnodes": nodes or -1})
        search = run_scip(compiled.form, settings, backend.clock)
    elif solver == cp.HIGHS and "c" in compiled.data:
        ours = {
            "mip_rel_gap": tol / 100,
            "mip_abs_gap": 0.0,
            "mip_feasibility_tolerance": FEASIBILITY,
        }
        settings = backend.settings(solver, ours | ({"mip_max_nodes": nodes} if nodes else {}))
        search = run_highs(compiled.form, settings, backend.clock)
    elif solver == cp.HIGHS:
        raise Stop("HIGHS cannot take a quadratic objective in branch and bound")
    else:
        return _search_through_cvxpy(compiled, program, backend, tol)
    return search if search.x is None else replace(search, x=search.x[compiled.columns(program.u)])


def _search_through_cvxpy(
    compiled: Compiled, program: Program, backend: Backend, tol: float
) -> TreeSearch:
    """Of the other solvers, only SciPy's passes its dual bound through CVXPY."""
    settings = backend.settings(compiled.solver, {})
    if compiled.solver == cp.SCIPY:
        settings["scipy_options"] = {"mip_rel_gap": tol / 100} | settings.get("scipy_options", {})
    raw = compiled.call(settings)
    status = compiled.unpack(raw)
    reported = raw.get("mip_dual_bound") if isinstance(raw, dict) else None
    bound = reported + compiled.offset if reported is not None and reported < np.inf else -np.inf
    x = program.u.value if status in cp.settings.SOLUTION_PRESENT else None
    return TreeSearch(x, np.inf if status == cp.INFEASIBLE else bound, status)
