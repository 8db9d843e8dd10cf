"""The global method: each nonconvex PAR as an incremental mixed-integer formulation.

An argument is its first knot plus a share of each piece in turn. Within a convex run of pieces
the cheaper ones fill first unaided, so one binary for each concave kink is enough. The relaxation
of this formulation is the convex envelope, which is as tight as one entry allows.
"""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import cvxpy as cp
import numpy as np

from cvxpar._base.arrays import Array
from cvxpar._base.clock import Stop
from cvxpar._certificate.witnesses.solver import checked_bound, run
from cvxpar._conic.program import Argument, Program
from cvxpar._control.monitor import Monitor
from cvxpar._convex.conic import conic
from cvxpar._discrete.branch_and_bound import (
    Found,
    branch_and_bound,
    outer_approximation,
    program_for,
)
from cvxpar._discrete.search import rounded_starts
from cvxpar._function.pieces import Pieces
from cvxpar._methods.polish import exact, polish, relaxation
from cvxpar._model.model import Model, NoOptimum, Point
from cvxpar._model.terms import Term

_MAX_CASES = 20_000


@dataclass(frozen=True)
class _Tails:
    """For each row and side (left, right): how far past the outer knot its argument may go.

    Where `forced` is set, the row lies in that tail.
    """

    reach: Array
    forced: Array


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
    guesses = [point.v for point in (start, relaxed) if point] + rounded_starts(model, monitor)
    for v in guesses if not model.has_integers else ():
        monitor.offer(polish(model, Point(model.clip(v)), monitor))
    if not (monitor.best and monitor.closes(monitor.best)):
        _search(model, monitor)
    assert monitor.best is not None
    return exact(model, polish(model, monitor.best, monitor), monitor)


def _solve_case(
    model: Model, tails: list[_Tails], monitor: Monitor, tangents: list[Array]
) -> tuple[Found, list[Array]]:
    monitor.check_time()
    program = program_for(model, monitor.best_value, tangents)
    penalty = 0.0
    for term, tail in zip(model.terms, tails):
        argument = program.argument(term)
        if argument and _is_convex(term):
            penalty += program.convex_penalty(argument)
        elif argument:
            penalty += _increments(program, argument, tail)
    problem = program.problem(penalty)
    found = branch_and_bound(program, problem, monitor.backend(users=True), monitor.options.tol)
    points = [] if found.v is None else [Point(model.clip(found.v))]
    if points:
        monitor.offer(points[0])
        with contextlib.suppress(Stop):  # the bound is still worth keeping
            points.append(polish(model, points[0], monitor))
    return found, [point.v for point in points]


def _search(model: Model, monitor: Monitor) -> None:
    cases = (partial(_solve_case, model, tails, monitor) for tails in _cases(model, monitor))
    weakest = min(
        (outer_approximation(case, model, monitor) for case in cases), key=lambda f: f.bound.value
    )
    if weakest.bound.value == np.inf and monitor.best_value == np.inf:
        raise NoOptimum("infeasible")
    monitor.prove(weakest.bound if weakest.bound.value < np.inf else None)
    if monitor.best_value == np.inf:
        monitor.check_time()
        raise Stop(weakest.ending)
    assert monitor.best is not None
    monitor.record(monitor.best)


def _is_convex(term: Term) -> bool:
    return term.par.is_convex or not term.weight.any()


def _check_feasible(model: Model, monitor: Monitor) -> None:
    program = Program(model)
    for argument in filter(None, map(program.argument, model.terms)):
        program.convex_penalty(replace(argument, weight=0 * argument.weight))
    problem = cp.Problem(cp.Minimize(0), program.constraints)
    if branch_and_bound(program, problem, monitor.backend(), 1.0).bound.value == np.inf:
        raise NoOptimum("infeasible")


def _is_steep(f: Pieces, side: int) -> bool:
    """Whether no piece is steeper than this tail, so that using the tail early never pays."""
    slopes = f.slopes[f.span[0] : f.span[1] + 1]
    return bool(f.slopes[-1] >= slopes.max() if side else f.slopes[0] <= slopes.min())


def _cases(model: Model, monitor: Monitor) -> Iterator[list[_Tails]]:
    """Tails that between them cover every point better than the incumbent.

    A steep tail needs no limit. Any other gets the limit that the convex relaxation proves. If
    there is none, the row is either in the tail or not, and both cases are solved.
    """
    reaches = [np.zeros((term.weight.size, 2)) for term in model.terms]
    open_rows: dict[tuple[int, int], list[int]] = {}
    limit = _Sublevel(model, monitor)
    for k, (term, reach) in enumerate(zip(model.terms, reaches)):
        f = term.pieces
        for side in np.flatnonzero(np.isinf(f.walls)).tolist() if not _is_convex(term) else ():
            reach[:, side] = np.inf
            for row in np.flatnonzero(term.weight > 0).tolist() if not _is_steep(f, side) else ():
                sign = 2 * side - 1
                reach[row, side] = max(limit(term, row, sign) - sign * f.knots[-side], 0)
                if reach[row, side] == np.inf:
                    reach[row, side] = 0
                    open_rows.setdefault((k, row), []).append(side)
    if np.prod([1.0 + len(sides) for sides in open_rows.values()]) > _MAX_CASES:
        raise ValueError(
            f'method="global" finds no limit on {len(open_rows)} entries whose PAR flattens out '
            "past its last level. Bound the variable, or use a PAR with walls."
        )
    for choice in itertools.product(*([None, *sides] for sides in open_rows.values())):
        tails = [_Tails(reach.copy(), np.zeros(reach.shape, dtype=bool)) for reach in reaches]
        for (k, row), end in zip(open_rows, choice):
            if end is not None:
                tails[k].reach[row], tails[k].forced[row, end] = 0, True
                tails[k].reach[row, end] = np.inf
        yield tails


class _Sublevel:
    """Limits on an argument over the points whose relaxed objective is below the incumbent's."""

    def __init__(self, model: Model, monitor: Monitor) -> None:
        self.model, self.monitor = model, monitor

    def __call__(self, term: Term, row: int, sign: int) -> float:
        """An upper limit on sign * z[row]; infinite if none is found."""
        self.monitor.check_time()
        envelope, incumbent = self.model.envelope(), self.monitor.best_value
        program = Program(envelope or self.model.variant(integer=self.model.integer & False))
        extra = []
        if envelope and np.isfinite(incumbent):
            arguments = filter(None, map(program.argument, envelope.terms))
            total = program.loss + sum(map(program.convex_penalty, arguments))
            ceiling = (incumbent - program.constant) / program.unit
            extra = [total <= ceiling + 1e-3 * (1 + abs(ceiling))]
        unit = np.abs(term.matrix[[row]] @ self.model.unit).item() or 1.0
        z = program.lift(term.matrix[[row]] / unit, term.offset[[row]] / unit)
        problem = cp.Problem(cp.Minimize(-sign * cp.sum(z)), [*program.constraints, *extra])
        try:
            answer = run(program, problem, self.monitor.backend())
        except (NoOptimum, cp.SolverError):
            return np.inf
        furthest = -checked_bound(answer.witness, self.monitor.clock)
        # A limit this far out would act as a big-M that the solver's tolerances can slip through.
        return unit * (furthest + 0.01 * (1 + abs(furthest))) if furthest < 1e5 else np.inf


def _increments(program: Program, argument: Argument, tails: _Tails) -> cp.Expression:
    f, count = argument.par._pieces, argument.z.size
    reach, forced = tails.reach[argument.rows] / argument.unit, tails.forced[argument.rows]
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
    for side in np.flatnonzero(forced.any(axis=0)):
        constraints.append(share[np.flatnonzero(forced[:, side])] == side)
    program.constraints += constraints
    cost = f.inside(first) + filled @ slopes + rays @ np.array([-slopes[0], slopes[-1]])
    return argument.weight @ cost
