"""Minimising a convex model with a conic solver, in one scaling after another."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import cvxpy as cp
import numpy as np

from cvxpar._core.base.precision import EPS, FEASIBILITY, SOLVER_ACCURACY
from cvxpar._core.model.feasibility import is_feasible, outside_domain, worst_violation
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._core.model.projection import onto_rows
from cvxpar._proof.bound import Bound, best_bound, closes, gap_scale
from cvxpar._proof.checks.conic import semidefinite_value
from cvxpar._proof.checks.termwise import termwise_bound
from cvxpar._proof.claims import Claim
from cvxpar._run.clock import Clock, Stop
from cvxpar._solvers.backends.backend import Backend
from cvxpar._solvers.backends.cutting_planes import CuttingPlanes
from cvxpar._solvers.backends.program import Program
from cvxpar._solvers.witnesses.repair import checked_bound
from cvxpar._solvers.witnesses.solver import Answer, solve_program

SOURCE = "conic solver's dual point, checked"
LOOSE_SOURCE = "conic solver's dual point, good to solver tolerance"
SOURCES = (SOURCE, LOOSE_SOURCE)
_ZOOM = 1e-3  # for a second look at an optimum of 0
_RESOLVED = 1e-10  # an objective below this, in the program's units, is 0 to the solver

# Solves a program, whose variables then hold the answer.
SolveProgram = Callable[[Program, Backend], Answer]


@dataclass(frozen=True, eq=False)
class _Candidate:
    program: Program
    answer: Answer
    point: Point
    value: float
    violation: float

    def rank(self, floor: float = -np.inf) -> tuple[float, float]:
        """Return a key that sorts candidates by violation and then by value, the best first.

        A value below a proved `floor` is bought with violations, so it counts as that far above.
        """
        return max(self.violation, FEASIBILITY), max(self.value, 2 * floor - self.value)

    @property
    def looks_optimal(self) -> bool:
        """Say whether the point is optimal by the solver's own account, which proves nothing."""
        model = self.program.model
        unit = self.program.unit
        if not self.answer.converged or self.violation > FEASIBILITY:
            return False
        scale = gap_scale(model, self.value)
        return bool(scale < _RESOLVED * unit or unit * self.answer.gap <= SOLVER_ACCURACY * scale)


def program_bound(program: Program, answer: Answer, point: Point, clock: Clock) -> Bound:
    """Return the bound that an answer's witness proves, in the model's units."""
    value = checked_bound(answer.witness, clock)
    source = SOURCE
    if value == -np.inf and answer.witness:
        value = semidefinite_value(answer.witness)
        source = LOOSE_SOURCE
    value *= program.unit
    rounding = EPS * (abs(value) + abs(program.constant))
    return best_bound(Claim(value + program.constant - rounding, source, point))


def minimize(model: Model, backend: Backend) -> Point:
    """Return the solver's optimum with its duals, and no proof.

    Raise `NoOptimum` if there is none.
    """
    tried = []
    for candidate in _candidates(model, backend, _solve_whole):
        tried.append(candidate)
        if candidate.looks_optimal or not backend.is_default:
            break
    return min(tried, key=_Candidate.rank).point


def proved_minimum(
    model: Model, backend: Backend, tol: float, solve: SolveProgram | None = None
) -> tuple[Point, Bound]:
    """Do what `minimize` does, and add the best bound that the solver's dual points prove."""
    tried = []
    bound = Bound() if solve else termwise_bound(model)
    for candidate in _candidates(model, backend, solve or _solve_whole):
        tried.append(candidate)
        program = candidate.program
        answer = candidate.answer
        point = candidate.point
        bound = best_bound(bound, program_bound(program, answer, point, backend.clock))
        best = min(tried, key=partial(_Candidate.rank, floor=bound.value))
        goal = min(tol, SOLVER_ACCURACY) if len(tried) == 1 else tol / 2
        proved = closes(model, best.point.v, best.value, bound, goal)
        if (proved and best.violation <= FEASIBILITY) or not backend.is_default:
            break
    return best.point, bound


def _candidates(model: Model, backend: Backend, solve: SolveProgram) -> Iterator[_Candidate]:
    """Yield answers in our units and then in the user's.

    Each is followed by one in units taken from it. At least one answer is given, or an error is
    raised.
    """
    failure: Exception | None = None
    given = False
    for scale in (True, False):
        unit = None
        near = None
        for _ in range(3 if scale else 2):
            try:
                candidate = _candidate(Program(model, unit, near, scale=scale), backend, solve)
            except (cp.SolverError, Stop) as error:
                failure = failure or error
                break
            yield candidate
            given = True
            size = gap_scale(model, candidate.value)
            usable = candidate.answer.converged or candidate.violation <= FEASIBILITY
            if not usable or size == np.inf:
                break
            near = candidate.point.v
            before = candidate.program.unit
            # Choose a new unit, since Clarabel's tolerances are absolute for an objective below 1.
            if size > _RESOLVED * before:
                unit = size / model.size
            elif unit is None and termwise_bound(model).value < model.smooth.constant:
                unit = _ZOOM * before
            else:
                break
    if not given:
        assert failure is not None
        raise failure


def _candidate(program: Program, backend: Backend, solve: SolveProgram) -> _Candidate:
    backend.clock.check()
    model = program.model
    answer = solve(program, backend)
    point = program.point()
    if not is_feasible(model, point.v):
        point = replace(point, v=onto_rows(model, point.v))
    if model.objective(point.v) == np.inf:  # clipped onto a pole at the edge of a domain
        margin = np.minimum(_RESOLVED * model.units.step, (model.upper - model.lower) / 2)
        inside = np.clip(point.v, model.lower + margin, model.upper - margin)
        point = replace(point, v=model.clip(inside))
    violation = max(worst_violation(model, point.v), outside_domain(model, point.v))
    value = model.objective(point.v)
    return _Candidate(program, answer, point, value, violation if value < np.inf else np.inf)


def _solve_whole(program: Program, backend: Backend) -> Answer:
    planes = CuttingPlanes(program)
    answer = solve_program(program, planes.problem(), backend)
    while answer.converged and backend.clock.seconds_left > 0 and planes.grow():
        answer = solve_program(program, planes.problem(), backend)
    return answer
