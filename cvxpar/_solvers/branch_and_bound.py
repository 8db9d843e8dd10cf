"""Handing a mixed-integer program to HiGHS, if it is linear, or to SCIP."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpar._extras import require
from cvxpar._modelling.backend import Backend, call_solver
from cvxpar._modelling.losses import Logistic
from cvxpar._modelling.model import Bound, Model, best_bound
from cvxpar._modelling.program import Program
from cvxpar._solvers.monitor import Monitor
from cvxpar._typing import Array

_SCIP_SETTINGS = {
    "numerics/feastol": 1e-7,
    # Points from SCIP's interior-point heuristics overstep their bounds, which loosens its bound.
    "nlp/disable": True,
    # These three cost more than they save on small convex problems.
    "separating/aggregation/freq": -1,
    "propagating/obbt/freq": -1,
    "presolving/maxrestarts": 0,
}


@dataclass(frozen=True)
class Found:
    """What branch and bound found. The bound is infinite if it proved there is nothing."""

    v: Array | None
    bound: Bound


def is_linear(model: Model) -> bool:
    return Program(model).problem().is_lp()


def program_for(model: Model, incumbent: float, tangents: list[Array]) -> Program:
    """A program whose optimum is near 100, where the solvers' absolute tolerances are harmless."""
    size = min(abs(incumbent), abs(incumbent - model.smooth.constant))
    unit = model.objective_unit
    return Program(model, float(np.clip(size / 100, 1e-5 * unit, unit)), tangents=tangents)


def outer_approximation(
    solve: Callable[[list[Array]], tuple[Found, list[Array]]], model: Model, monitor: Monitor
) -> Found:
    """Repeat `solve(tangents)` until its bound meets the best point, if the loss is logistic.

    CVXPY gives neither solver an exponential cone, so tangents stand in for that loss. `solve`
    returns what it found, and the points at which to add tangents.
    """
    tangents: list[Array] = []
    curved = any(isinstance(rows, Logistic) for rows in model.smooth.rows)
    bound = Bound()
    while True:
        found, points = solve(tangents)
        bound = best_bound(bound, found.bound)
        fresh = [v for v in points if not any(np.allclose(v, old, 1e-9, 0) for old in tangents)]
        best, value = monitor.best, monitor.best_value
        slack = model.allowed_gap(points[0], value, monitor.options.tol) if best and points else 0
        if (
            not (curved and fresh and monitor.seconds_left > 0)
            or value - bound.value <= slack < np.inf
        ):
            return Found(found.v, bound)
        tangents += fresh


def branch_and_bound(
    program: Program, problem: cp.Problem, backend: Backend, tol: float, nodes: int | None = None
) -> Found:
    if not problem.is_mixed_integer():
        point = program.solve(problem, Backend(seconds=backend.seconds))
        return Found(point.v, point.bound or Bound())
    solver = backend.solver or (cp.HIGHS if problem.is_lp() else cp.SCIP)
    seconds = float(np.clip(backend.seconds, 1e-3, 1e15))
    options: dict[str, Any] = {}
    if solver == cp.SCIP:
        require("pyscipopt", "global", "Branch and bound on a nonlinear problem")
        settings = {"limits/time": seconds, "limits/totalnodes": nodes or -1}
        options = {"scip_params": _SCIP_SETTINGS | settings}
    elif solver == cp.HIGHS:
        options = {"time_limit": seconds, "mip_rel_gap": 0.0, "mip_abs_gap": 10 * tol * 1e-3}
        options |= {"mip_feasibility_tolerance": 1e-8} | ({"mip_max_nodes": nodes} if nodes else {})
    options |= {
        name: options[name] | value if name == "scip_params" and name in options else value
        for name, value in backend.options.items()
    }
    raw = call_solver(problem, solver, options)
    if problem.status == cp.INFEASIBLE:
        return Found(None, Bound(np.inf, f"{solver} branch and bound", exact=False))
    found, gap = program.u.value is not None, np.inf
    value = problem.solution.opt_val if found else np.nan
    if solver == cp.SCIP and found:
        scip = raw["model"]
        value, gap = problem.objective.value, np.inf
        if abs(scip.getDualbound()) < scip.infinity():
            value, gap = scip.getDualbound() + _offset(problem, solver), 0.0
    elif solver == cp.HIGHS and found:
        info = raw["info"]
        found = info.primal_solution_status > 0
        value, gap = info.mip_dual_bound + _offset(problem, solver), 0.0
    elif problem.status == cp.OPTIMAL:
        gap = 1e-4 * abs(value)  # the usual default of solvers whose bound is not read here
    bound = program.unit * (value - gap) + program.constant if gap < np.inf else -np.inf
    source = f"{solver} branch and bound, good to solver tolerance"
    return Found(program.vector() if found else None, Bound(bound, source, exact=False))


def _offset(problem: cp.Problem, solver: str) -> float:
    """The objective's constant, which CVXPY keeps from the solver."""
    return float(problem.get_problem_data(solver)[2][-1][cp.settings.OFFSET])
