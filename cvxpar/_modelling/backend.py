"""Calls to CVXPY's solvers: tight settings, retries, and a check on every verdict."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpar._modelling.model import NoOptimum


def _clarabel(tol: float, reduced: float, **more: Any) -> dict[str, Any]:
    tolerances = {"gap_abs": tol, "gap_rel": tol, "feas": tol}
    return {
        **{f"tol_{name}": value for name, value in tolerances.items()},
        **{f"reduced_tol_{name}": reduced for name in tolerances},
        "tol_infeas_rel": 1e-10,
        "reduced_tol_infeas_rel": 1e-7,
        **more,
    }


# Settings to try in turn. The defaults of the first-order solvers are too loose to show which
# entries are on levels.
_ATTEMPTS: dict[str, list[dict[str, Any]]] = {
    cp.CLARABEL: [
        _clarabel(1e-11, 1e-8),
        _clarabel(1e-10, 1e-8, max_step_fraction=0.9, max_iter=400),
        _clarabel(1e-9, 1e-7, max_step_fraction=0.7, max_iter=400, equilibrate_enable=False),
        _clarabel(1e-8, 1e-5, static_regularization_constant=1e-6),
    ],
    cp.OSQP: [{"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 100_000}],
    cp.SCS: [{"eps_abs": 1e-8, "eps_rel": 1e-8}],
}
_TIME_OPTION = {
    cp.CLARABEL: "time_limit",
    cp.OSQP: "time_limit",
    cp.HIGHS: "time_limit",
    cp.SCS: "time_limit_secs",
}


@dataclass(frozen=True)
class Backend:
    """The CVXPY solver to call, its options and the time it may take."""

    solver: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    seconds: float = np.inf

    @property
    def is_default(self) -> bool:
        return self.solver in (None, cp.CLARABEL) and not self.options


def run(problem: cp.Problem, u: cp.Variable, backend: Backend, accuracy: float = 0.0) -> float:
    """Solve a convex problem in u and return a bound on its optimum: -inf if none can be trusted.

    `accuracy` loosens Clarabel's first attempt. Raises `NoOptimum`, or `cp.SolverError` if every
    attempt fails.
    """
    solver = backend.solver or cp.CLARABEL
    attempts = _ATTEMPTS.get(solver, [{}])
    if accuracy and solver == cp.CLARABEL:
        attempts = [_clarabel(accuracy, 1e-6), *attempts[1:]]
    doubted = False
    for count, settings in enumerate(attempts):
        status, raw = _attempt(problem, backend, settings, warm_start=not count)
        if status in cp.settings.INF_OR_UNB:
            if not doubted:
                _confirm_no_optimum(problem, u, Backend(seconds=backend.seconds))
            doubted = True
        elif status in cp.settings.SOLUTION_PRESENT and np.isfinite(u.value).all():
            if not backend.is_default or str(raw.status) == "MaxTime":
                return -np.inf
            if status != cp.USER_LIMIT:
                error = abs(raw.obj_val - raw.obj_val_dual) + (raw.r_prim + raw.r_dual) * abs(
                    raw.obj_val
                )
                return problem.solution.opt_val - error
    if not doubted:
        _confirm_no_optimum(problem, u, Backend(seconds=backend.seconds))
    raise cp.SolverError(f"{solver} failed on a subproblem ({status}); try another solver=.")


def _confirm_no_optimum(problem: cp.Problem, u: cp.Variable, backend: Backend) -> None:
    """Raise `NoOptimum` if that is so. A badly scaled objective can make a solver say it falsely.

    Infeasibility must show with a neutral objective. Unboundedness must show as an optimum that
    keeps falling as a box around u grows.
    """
    settings = _clarabel(1e-8, 1e-6)
    domain = [c for c in problem.objective.expr.domain if c.variables() and c.is_dcp()]
    for cost in (cp.sum_squares(u), 0 * cp.sum(u)):
        feasibility = cp.Problem(cp.Minimize(cost), problem.constraints + domain)
        status, _ = _attempt(feasibility, backend, settings)
        if status not in (cp.SOLVER_ERROR, cp.USER_LIMIT):
            break
    if status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        raise NoOptimum("infeasible")
    if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return
    if _attempt(problem, backend, settings)[0] not in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE):
        return
    values, size = [], 1 + np.abs(feasibility.solution.primal_vars[u.id]).max()
    for radius in size * np.array([1e2, 1e3, 1e4]):
        boxed = cp.Problem(problem.objective, [*problem.constraints, u <= radius, u >= -radius])
        if _attempt(boxed, backend, settings)[0] not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return
        values.append(boxed.solution.opt_val)
    first, second = -np.diff(values)
    if second >= 0.99 * first > 1e-6 * abs(values[0]) + 1e-7:
        raise NoOptimum("unbounded")


def _attempt(
    problem: cp.Problem, backend: Backend, settings: dict[str, Any], warm_start: bool = False
) -> tuple[str, Any]:
    solver, options = backend.solver or cp.CLARABEL, {**settings, **backend.options}
    if np.isfinite(backend.seconds) and solver in _TIME_OPTION:
        options.setdefault(_TIME_OPTION[solver], max(backend.seconds, 1e-3))
    raw = call_solver(problem, solver, options, warm_start)
    return cp.SOLVER_ERROR if raw is None else problem.status, raw


def call_solver(
    problem: cp.Problem, solver: str, options: dict[str, Any], warm_start: bool = False
) -> Any:
    """Solve and return the solver's own answer, or None if it left nothing to unpack."""
    with warnings.catch_warnings(action="ignore"):  # the certificate judges accuracy
        data, chain, inverse = problem.get_problem_data(solver, solver_opts=dict(options))
        try:
            raw = chain.solve_via_data(problem, data, warm_start, solver_opts=dict(options))
            problem.unpack_results(raw, chain, inverse)
        except cp.SolverError:
            return None
    return raw
