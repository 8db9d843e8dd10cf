"""Leaving an answer in the user's problem. No other file writes to a problem's private fields."""

from collections.abc import Iterable, Iterator
from itertools import repeat
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.point import Point
from cvxpar._parse.layout import current_value, stored_form
from cvxpar._parse.reader import Reader

_OURS = "cvxpar"  # the key under which a solution keeps the flat vector that we left
_CVXPY_STATUS = {
    "optimal": cp.OPTIMAL,
    "stationary": cp.OPTIMAL_INACCURATE,
    "feasible": cp.OPTIMAL_INACCURATE,
    "limit": cp.USER_LIMIT,
    "infeasible": cp.INFEASIBLE,
    "unbounded": cp.UNBOUNDED,
}


def is_our_answer(reader: Reader, v: Array) -> bool:
    """Say whether v is what `write_answer` last left in the problem."""
    problem = reader.problem
    size = v.size - sum(x.size for x in reader.own_variables)
    ours = problem.solution.attr.get(_OURS) if problem.solution else None
    return ours is not None and np.array_equal(ours[:size], v[:size])


def write_answer(
    reader: Reader, point: Point | None, status: str, value: float, iterations: int, seconds: float
) -> None:
    """Write an answer into the problem as `Problem.unpack_results` does, but with our own value.

    CVXPY would evaluate the objective again. That fails outside some atoms' domains, and gives the
    value of the old point if there is no new one.
    """
    problem = reader.problem
    status = _CVXPY_STATUS[status]
    new = reader.layout.values(point.v) if point else {}
    values = {
        x.id: stored_form(x, new[x.id]) if new else current_value(x) for x in problem.variables()
    }
    for variable in problem.variables():
        variable.save_value(None if status in cp.settings.INF_OR_UNB else values[variable.id])
    known = None if reader.stand_ins.variables or reader.rewriting.tables else point
    for constraint, duals in zip(problem.constraints, constraint_duals(reader, known)):
        for variable, dual in zip(constraint.dual_variables, duals):
            variable.save_value(dual)
    stats = {cp.settings.NUM_ITERS: iterations, cp.settings.SOLVE_TIME: seconds}
    attributes = {_OURS: point.v.copy() if point else None, **stats}
    problem._status = status
    problem._value = np.float64(value)
    problem._solution = Solution(status, value, values, {}, attributes)
    problem._solver_stats = SolverStats.from_dict(attributes, "CVXPAR")


def write_ray(problem: cp.Problem, ray: dict[int, list[Any]]) -> None:
    """Leave a ray in the constraints' duals. It has each one's values under its id."""
    for constraint in problem.constraints:
        for variable, dual in zip(constraint.dual_variables, ray[constraint.id]):
            variable.save_value(dual)


def constraint_duals(reader: Reader, point: Point | None) -> Iterator[Iterable[Any]]:
    """Yield the values of each constraint's dual variables, with None where the point has none."""
    cone_duals = point.cone_duals if point else None
    cones = iter(cone_duals or ())
    start = 0
    for constraint, is_row in zip(reader.constraints, reader.is_row):
        if not is_row:
            yield next(cones, repeat(None))
        elif point is None or point.multipliers is None:
            yield repeat(None)
        else:
            shape = constraint.expr.shape
            end = start + constraint.expr.size
            dual = point.multipliers[start:end]
            start = end
            yield [dual.reshape(shape, order="F").copy() if shape else float(dual[0])]
