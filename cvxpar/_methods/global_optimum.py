"""The global method: each nonconvex PAR as an incremental mixed-integer formulation.

An argument is its first knot plus a share of each piece in turn. Within a convex run of pieces
the cheaper ones fill first unaided, so one binary for each concave kink is enough. The relaxation
of this formulation is the convex envelope, which is as tight as one entry allows.
"""

import contextlib
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np

from cvxpar._base.arrays import Array
from cvxpar._base.clock import Stop
from cvxpar._conic.program import Argument, Program
from cvxpar._control.monitor import Monitor
from cvxpar._convex.conic import conic
from cvxpar._convex.subproblem import relaxation
from cvxpar._discrete.branch_and_bound import (
    Found,
    MixedProgram,
    branch_and_bound,
    is_solved,
    outer_approximation,
    program_for,
)
from cvxpar._discrete.starts import rounded_starts
from cvxpar._methods.polish import exact, polish
from cvxpar._methods.tails import Tails, tail_cases
from cvxpar._model.model import Model
from cvxpar._model.point import NoOptimum, Point


def global_optimum(model: Model, start: Point | None, monitor: Monitor) -> Point:
    model.check_box()
    if model.is_convex and not model.has_integers:
        return conic(model, start, monitor)
    try:
        relaxed = relaxation(model, monitor)
    except NoOptimum as verdict:
        if verdict.status == "unbounded" and model.has_integers:
            _check_feasible(model, monitor)
        raise
    envelope = model.envelope()
    is_doubtful = envelope and relaxed and not is_solved(envelope, relaxed.v, monitor.bound)
    guesses = [point.v for point in (start, relaxed) if point] + rounded_starts(model, monitor)
    for v in guesses if not model.has_integers else ():
        monitor.offer(polish(model, Point(model.clip(v)), monitor))
    if not (monitor.best and monitor.closes(monitor.best)):
        _search(model, monitor, not is_doubtful)
    assert monitor.best is not None
    return exact(model, polish(model, monitor.best, monitor), monitor)


def _solve_case(
    model: Model, tails: list[Tails], monitor: Monitor, tangents: list[Array]
) -> tuple[Found, list[Array]]:
    monitor.check_time()
    program = program_for(model, monitor.best_value, tangents)
    penalty = 0.0
    for term, tail in zip(model.terms, tails):
        argument = program.argument(term)
        if argument and term.is_convex:
            penalty += program.convex_penalty(argument)
        elif argument:
            penalty += _increments(program, argument, tail)
    mixed = MixedProgram(program, program.problem(penalty))
    found = branch_and_bound(mixed, monitor.backend(users=True), monitor.options.tol)
    points = [] if found.v is None else [Point(model.clip(found.v))]
    if points:
        monitor.offer(points[0])
        with contextlib.suppress(Stop):  # the bound is still worth keeping
            points.append(polish(model, points[0], monitor))
    curved = any(rows.needs_tangents for rows in model.smooth.rows)
    return found, [point.v for point in points if curved]


def _search(model: Model, monitor: Monitor, is_root_solved: bool) -> None:
    cases = (partial(_solve_case, model, tails, monitor) for tails in tail_cases(model, monitor))
    found = (outer_approximation(case, model, monitor, is_root_solved) for case in cases)
    weakest = min(found, key=lambda each: each.bound.value)
    if weakest.bound.value == np.inf and monitor.best_value == np.inf:
        raise NoOptimum("infeasible")
    monitor.prove(weakest.bound if weakest.bound.value < np.inf else None)
    if monitor.best_value == np.inf:
        monitor.check_time()
        raise Stop(weakest.ending)
    assert monitor.best is not None
    monitor.record(monitor.best)


def _check_feasible(model: Model, monitor: Monitor) -> None:
    program = Program(model)
    for argument in filter(None, map(program.argument, model.terms)):
        program.convex_penalty(replace(argument, weight=0 * argument.weight))
    problem = cp.Problem(cp.Minimize(0), program.constraints)
    found = branch_and_bound(MixedProgram(program, problem), monitor.backend(), 1.0)
    if found.bound.value == np.inf:
        raise NoOptimum("infeasible")


def _increments(program: Program, argument: Argument, tails: Tails) -> cp.Expression:
    f, count = argument.par._pieces, argument.z.size
    reach, in_tail = tails.reach[argument.rows] / argument.unit, tails.in_tail[argument.rows]
    endless, slopes = np.isinf(reach), f.finite_slopes
    ends = np.where(endless, 0, reach)
    lengths = np.column_stack([ends[:, 0], np.tile(np.diff(f.knots), (count, 1)), ends[:, 1]])
    share, ray = cp.Variable(lengths.shape, bounds=[0, 1]), cp.Variable((count, 2), nonneg=True)
    filled, rays = cp.multiply(lengths, share), cp.multiply(endless, ray)
    first = f.knots[0] - ends[:, 0]
    constraints = [argument.z == first + cp.sum(filled, axis=1) + rays @ np.array([-1.0, 1.0])]
    run_of = np.r_[0, np.cumsum(f.slopes[1:] < f.slopes[:-1])]
    passed = cp.Variable((count, run_of[-1]), boolean=True)
    before, after = np.flatnonzero(run_of < run_of[-1]), np.flatnonzero(run_of > 0)
    constraints.append(share[:, before] >= passed[:, run_of[before]])
    constraints.append(share[:, after] <= passed[:, run_of[after] - 1])
    for side in np.flatnonzero(in_tail.any(axis=0)):
        constraints.append(share[np.flatnonzero(in_tail[:, side])] == side)
    program.constraints += constraints
    cost = f.inside(first) + filled @ slopes + rays @ np.array([-slopes[0], slopes[-1]])
    return argument.weight @ cost
