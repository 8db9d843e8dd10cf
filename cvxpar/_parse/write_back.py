"""Leaving an answer in the user's problem. No other file writes to CVXPY's private fields."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution


def store(problem: cp.Problem, solution: Solution, duals: list[Any]) -> None:
    """What `Problem.unpack_results` does, but with the solution's own value.

    CVXPY would evaluate the objective again. That fails outside some atoms' domains, and gives the
    value of the old point if there is no new one.
    """
    has_optimum = solution.status not in cp.settings.INF_OR_UNB
    for variable in problem.variables():
        variable.save_value(solution.primal_vars[variable.id] if has_optimum else None)
    for constraint, dual in zip(problem.constraints, duals):
        parts = dual if isinstance(dual, list) else [dual] * len(constraint.dual_variables)
        for variable, part in zip(constraint.dual_variables, parts):
            variable.save_value(part)
    problem._status, problem._value = solution.status, np.float64(solution.opt_val)
    problem._solution = solution
    problem._solver_stats = SolverStats.from_dict(solution.attr, "CVXPAR")
