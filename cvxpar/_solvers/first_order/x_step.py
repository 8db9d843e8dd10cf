"""ADMM's x-step: minimise loss(v) + rho/2 * sum(metric * (M v + c - target)^2) over feasible v."""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.damped import Solve
from cvxpar._core.base.linalg import column_squares, dense, scaled, stack
from cvxpar._core.base.precision import MERIT_NOISE, TIGHT_GAP, TINY
from cvxpar._run.run import Run
from cvxpar._solvers.backends.backend import users_backend
from cvxpar._solvers.backends.program import Program
from cvxpar._solvers.convex.systems import Systems
from cvxpar._solvers.first_order.splitting import Splitting, is_factorable
from cvxpar._solvers.interior.plans import system_for
from cvxpar._solvers.interior.rows import Rows
from cvxpar._solvers.interior.systems import Diagonals, System
from cvxpar._solvers.witnesses.solver import solve_program

_MAX_SCHUR_ROWS = 200
_MAX_PLAIN_OBJECTIVE = 1000
_REGULARIZER = 1e-9  # lets the system be factored when equalities repeat; refinement takes it out
_LEAST_WEIGHT = 1e-150  # of a row that has no curvature
_SHORTEST_STEP = 1e-12  # of a Newton step; if that does not descend, only rounding is left
_NEWTON_TOL = 1e-7  # the last relative decrease; the error left is about its square


class XStep(Protocol):
    def __call__(self, target: Array, rho: float) -> Array: ...


def x_step(split: Splitting, run: Run) -> XStep:
    if run.options.x_step == "auto" and is_factorable(split.model):
        return FactoredStep(split) if split.model.smooth.is_quadratic else NewtonStep(split)
    return CvxpyStep(split, run)


class CvxpyStep:
    """Take the x-step for any DCP loss and constraints, with a problem that is compiled once.

    A call raises if the solver fails on every attempt.
    """

    def __init__(self, split: Splitting, run: Run) -> None:
        self.run = run
        self.program = Program(split.model)
        self.root = np.sqrt(split.metric / (2 * self.program.unit))
        self.origin = split.forward(self.program.base)
        matrix = scaled(split.matrix, self.root)
        moved = self.program.lift(matrix, -(matrix @ self.program.base))
        # Of the ways to spell the penalty, only this one is DPP with memory linear in the size.
        self.root_rho = cp.Parameter(nonneg=True)
        self.target = cp.Parameter(self.root.size)
        penalty = cp.sum_squares(self.root_rho * moved - self.target)
        program = self.program
        self.problem = program.problem(penalty)
        if self.root.size > _MAX_PLAIN_OBJECTIVE:
            # CVXPY builds a dense array of the objective's linear terms by its parameters, so
            # those terms go into a constraint.
            rest = cp.Variable()
            objective = cp.Minimize(cp.sum([*program.squares, rest, penalty]))
            constraints = [*program.constraints, cp.sum(program.others) <= rest]
            self.problem = cp.Problem(objective, constraints)

    def __call__(self, target: Array, rho: float) -> Array:
        self.root_rho.value = np.sqrt(rho)
        self.target.value = np.sqrt(rho) * self.root * (target - self.origin)
        solve_program(self.program, self.problem, users_backend(self.run), accuracy=TIGHT_GAP)
        self.run.check_time()
        return self.program.vector()


class FactoredStep:
    """Take the x-step for a quadratic loss under equalities, with one factor for each rho."""

    def __init__(self, split: Splitting) -> None:
        self.split = split
        self.rows = split.model.rows
        self.smooth = split.model.smooth
        self.rhs = -self.smooth.gradient(np.zeros(split.model.size))
        self.coupling = split.across @ scaled(split.matrix, split.metric)
        self.systems = Systems(self.smooth.design, fixed_weights=self.smooth.is_quadratic)
        diagonal = self.coupling.count_nonzero() == np.count_nonzero(self.coupling.diagonal())
        is_reducible = diagonal and len(self.rows) <= _MAX_SCHUR_ROWS
        # (rho, square roots of the rows' curvatures) -> a solver that also meets the equalities
        self.factor = self._reduced if is_reducible else self._general
        self.rho = np.nan

    def __call__(self, target: Array, rho: float) -> Array:
        split = self.split
        if rho != self.rho:
            self.solve = self.factor(rho, np.sqrt(self.smooth.peak_curvature))
            self.rho = rho
        return self.solve(self.rhs + split.across @ (rho * split.metric * (target - split.offset)))

    def _reduced(self, rho: float, root: Array) -> Solve:
        """Factor the smaller of A A' and A' A, then correct for the few equalities."""
        scale = (self.smooth.ridge + rho * self.coupling.diagonal()) ** -0.5
        system = self.systems(root, np.arange(scale.size), scale)
        rows = self.rows

        def free(rhs: Array) -> Array:
            return scale * system.columns(scale * rhs)

        if not len(rows):
            return free
        response = np.column_stack([free(row) for row in dense(rows.matrix)])
        size = np.sqrt(np.diag(rows.matrix @ response)) + TINY
        inverse = np.linalg.pinv(rows.matrix @ response / size / size[:, None], hermitian=True)

        def constrained(rhs: Array) -> Array:
            v = free(rhs)
            return v - response @ (inverse @ ((rows.matrix @ v + rows.offset) / size) / size)

        return constrained

    def _general(self, rho: float, root: Array) -> Solve:
        """Factor the interior-point method's system for the loss's rows and the mixed ones."""
        rows, system = self._system
        metric = self.split.metric[self._is_mixed]
        diagonal = self.smooth.ridge + rho * self._entry_coupling
        weights = np.maximum(np.r_[root**2, rho * metric], _LEAST_WEIGHT)
        softness = np.zeros(rows.size)  # an equality has none
        if weights.size:
            softness[rows.parts[0].at] = 1 / weights
        curvature = (diagonal + self.smooth.column_curvature)[rows.free]
        slack = np.where(softness > 0, 0, _REGULARIZER * rows.norms(curvature**-0.5) ** 2 + TINY)
        none = np.zeros(0)
        system.factor(Diagonals(diagonal[rows.free], softness + slack, none, none))
        exact = None if softness.all() else softness
        return lambda rhs: rows.point(system.solve(rhs[rows.free], -rows.offset, none, exact)[0])

    @cached_property
    def _is_mixed(self) -> Array:
        """Return a mask of the splitting's rows that mix several entries."""
        return np.diff(self.split.matrix.indptr) > 1

    @cached_property
    def _entry_coupling(self) -> Array:
        """Return what the splitting's unmixed rows add to the diagonal, for each unit of rho."""
        return column_squares(self.split.matrix, self.split.metric * ~self._is_mixed)

    @cached_property
    def _system(self) -> tuple[Rows, System]:
        model = self.split.model.without_loss()
        matrix = stack([self.smooth.design.matrix, self.split.matrix[self._is_mixed]], axis=0)
        one = np.ones(matrix.shape[0])
        rows = Rows(model.variant(smooth=model.smooth.with_squares(matrix, 0 * one, one), terms=()))
        return rows, system_for(rows)


class NewtonStep(FactoredStep):
    """Take the x-step for a smooth loss that is not quadratic, under equalities.

    It uses Newton's method, from the last answer.
    """

    def __init__(self, split: Splitting) -> None:
        super().__init__(split)
        self.v = self.factor(1.0, np.sqrt(self.smooth.peak_curvature))(np.zeros(split.model.size))

    def __call__(self, target: Array, rho: float) -> Array:
        split = self.split
        smooth = self.smooth
        v = self.v
        fixed = split.across @ (rho * split.metric * (target - split.offset))
        fixed += smooth.ridge * smooth.centre - smooth.linear

        def merit(x: Array) -> float:
            return smooth.value(x) + rho * split.norm(split.forward(x) - target) ** 2 / 2

        value = merit(v)
        for _ in range(100):
            t = smooth.design.forward(v)
            curvature = smooth.curvature(t)
            rhs = fixed + smooth.design.adjoint(curvature * t - smooth.slope(t))
            step = self.factor(rho, np.sqrt(curvature))(rhs) - v
            length = 1.0
            before = value
            ceiling = before + MERIT_NOISE * abs(before)
            while (value := merit(v + length * step)) > ceiling and length > _SHORTEST_STEP:
                length /= 2
            v = v + length * step
            if before - value <= _NEWTON_TOL * abs(value - smooth.constant):
                break
        self.v = v
        return v
