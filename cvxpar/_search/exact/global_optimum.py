"""The global method: each nonconvex PAR as an incremental mixed-integer formulation.

An argument is its first knot plus a share of each piece in turn. Within a convex run of pieces
the cheaper ones fill first unaided, so one binary for each concave kink is enough. The relaxation
of this formulation is the convex envelope, which is as tight as one entry allows.
"""

import contextlib
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.local import majorant
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._core.model.shut_gates import implied_by_gates
from cvxpar._proof.claims import verdicts_to
from cvxpar._run.clock import Stop
from cvxpar._run.run import Run
from cvxpar._run.steps import Goal
from cvxpar._search.exact.branch_and_bound import (
    Effort,
    Found,
    MixedProgram,
    is_solved,
    outer_approximation,
    program_for,
)
from cvxpar._search.exact.guarded_tree import GuardedTree
from cvxpar._search.exact.root import follow_ray
from cvxpar._search.exact.running_sums import RunningSums
from cvxpar._search.exact.tails import Tails, tail_cases
from cvxpar._search.shared.level_table import LevelTable, level_table
from cvxpar._search.shared.lifting import with_walls_as_rows
from cvxpar._search.shared.refit import refitted_on_regions
from cvxpar._solvers.backends.backend import users_backend
from cvxpar._solvers.backends.program import Argument, Program
from cvxpar._solvers.convex.exact import no_worse
from cvxpar._solvers.first_order.polish import exact, polish
from cvxpar._solvers.first_order.starts import Starts
from cvxpar._solvers.witnesses.verdicts import relaxation


def relax(starts: Starts) -> None:
    """Solve the relaxation. If it has a ray, the model has one too, given any feasible point."""
    run = starts.run
    try:
        starts.relaxed = relaxation(run)
    except NoOptimum as verdict:
        if verdict.status == "unbounded" and run.model.has_integers:
            follow_ray(run, run.model.without_costs(), Goal.METHOD, "global")
        raise


def branch_and_bound(starts: Starts) -> None:
    """Search every case of the tails, and prove the weakest of their bounds."""
    run = starts.run
    model = run.model
    envelope = model.envelope()
    relaxed = starts.relaxed
    is_root_solved = not (envelope and relaxed) or is_solved(envelope, relaxed.v, run.store.bound)
    if model.direct_gates:
        model = with_walls_as_rows(model).with_direct_gates()
    with verdicts_to(run.store):
        cases = (_Case(model, tails, run, is_root_solved) for tails in tail_cases(model, run))
        found = (outer_approximation(case.solve, model, run) for case in cases)
        weakest = min(found, key=lambda each: each.bound.value)
    run.store.prove(weakest.bound)
    if run.store.verdict:
        return
    if run.store.incumbent is None:
        run.check_time()
        raise Stop(weakest.ending)
    run.end_round()


def finish(run: Run) -> None:
    """Conclude with the polished best point, with its gates exactly shut."""
    model = run.model
    assert run.store.best is not None
    point = exact(model, polish(model, run.store.best, run), run)
    run.store.conclude(_with_gates_shut(run, point) if model.has_integers else point)


class _Case(GuardedTree):
    """A _Case searches the model with the arguments of its nonconvex PARs within given tails."""

    def __init__(self, model: Model, tails: list[Tails], run: Run, is_root_solved: bool) -> None:
        lower, upper = model.box
        integers = level_table(model.variant(terms=(), lower=lower, upper=upper))
        super().__init__(model, integers, run, is_root_solved)
        self._tails = tails
        self._tangents: list[Array] = []
        self._offered: list[Array] = []

    def write(self, model: Model, table: LevelTable) -> MixedProgram:
        sums = RunningSums(model.rows)
        other = model.variant(rows=sums.other)
        program = program_for(other, self.run.store.value, self._tangents)
        program.constraints += sums.constraints(program)
        penalty = 0.0
        for term, tail in zip(model.terms, self._tails):
            argument = program.argument(term)
            if argument and term.is_convex:
                penalty += program.convex_penalty(argument)
            elif argument:
                penalty += _increments(program, argument, tail)
        return MixedProgram(program, program.problem(penalty))

    def offer(self, v: Array) -> None:
        model = self.model
        run = self.run
        point = Point(self.table.placed(model.clip(v), self.table.nearest(v)))
        run.store.offer(point)
        self._offered.append(point.v)
        with contextlib.suppress(Stop):  # the bound is still worth keeping
            if model.has_integers:
                point = _on_integers(model, point, run)
                run.store.offer(point)
            if not (model.has_integers and model.is_convex):
                point = polish(model, point, run)
            self._offered.append(point.v)

    def solve(self, tangents: list[Array]) -> tuple[Found, list[Array]]:
        """Return what the solver finds, and the points at which more tangents would help it."""
        self.run.check_time()
        self._tangents = tangents
        self._offered = []
        found = self.prove(users_backend(self.run), Effort())
        is_curved = any(rows.needs_tangents for rows in self.model.smooth.rows)
        return found, self._offered if is_curved else []


def _on_integers(model: Model, point: Point, run: Run) -> Point:
    """Return the optimum on the pieces around a point, with its integers put in as constants."""
    regions = [majorant(term, term.snapped(point.v), True) for term in model.terms]
    try:
        return Point(refitted_on_regions(run.inner(model), regions, model.integer, point.v))
    except (NoOptimum, cp.SolverError):
        return point


def _with_gates_shut(run: Run, point: Point) -> Point:
    """Return the point with the entries that its integers pin exactly there, and not a hair off."""
    model = run.model
    held = with_walls_as_rows(model.pinned(model.integer, point.v))
    _, lower, upper, _ = implied_by_gates(held, *held.box)
    v = np.where(lower == upper, lower, point.v)
    if not no_worse(model, v, point.v):  # the other entries must make up for them
        with contextlib.suppress(Stop):
            v = _on_integers(model, point, run).v
    return replace(point, v=v) if no_worse(model, v, point.v) else point


def _increments(program: Program, argument: Argument, tails: Tails) -> cp.Expression:
    f = argument.par._pieces
    count = argument.z.size
    ranges = tails.ranges[argument.rows] / argument.unit
    in_tail = tails.in_tail[argument.rows]
    is_unbounded = np.isinf(ranges)
    slopes = f.finite_slopes
    ends = np.where(is_unbounded, 0, ranges)
    lengths = np.column_stack([ends[:, 0], np.tile(np.diff(f.knots), (count, 1)), ends[:, 1]])
    share = cp.Variable(lengths.shape, bounds=[0, 1])
    ray = cp.Variable((count, 2), nonneg=True)
    filled = cp.multiply(lengths, share)
    rays = cp.multiply(is_unbounded, ray)
    first = f.knots[0] - ends[:, 0]
    constraints = [argument.z == first + cp.sum(filled, axis=1) + rays @ np.array([-1.0, 1.0])]
    run_of = np.r_[0, np.cumsum(f.slopes[1:] < f.slopes[:-1])]
    passed = cp.Variable((count, run_of[-1]), boolean=True)
    before = np.flatnonzero(run_of < run_of[-1])
    after = np.flatnonzero(run_of > 0)
    constraints.append(share[:, before] >= passed[:, run_of[before]])
    constraints.append(share[:, after] <= passed[:, run_of[after] - 1])
    for side in np.flatnonzero(in_tail.any(axis=0)):
        constraints.append(share[np.flatnonzero(in_tail[:, side])] == side)
    program.constraints += constraints
    cost = f.inside(first) + filled @ slopes + rays @ np.array([-slopes[0], slopes[-1]])
    return argument.weight @ cost
