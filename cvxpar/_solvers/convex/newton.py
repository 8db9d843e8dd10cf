"""A semismooth Newton augmented Lagrangian method for convex PARs.

It follows Li, Sun and Toh's SSNAL for the Lasso. Each outer iteration is a proximal point step

    v+ = argmin  q(A v) + h(v) + sum((v - v_k)^2 / unit_step) / (2 sigma),

with q the quadratic model of the loss and h the separable part. The step's dual has one unknown
for each row of A and a piecewise-linear gradient, whose Jacobian involves only the entries that
the prox leaves off the kinks. Equalities are rows of A with a growing penalty.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import EPS, MERIT_NOISE
from cvxpar._core.base.work import Meter, Overrun
from cvxpar._core.model.feasibility import worst_violation
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._core.model.units import binned
from cvxpar._run.clock import OutOfTime
from cvxpar._run.run import Run
from cvxpar._solvers.convex.proximal_step import MAX_STEPS, ProximalStep, Quadratic
from cvxpar._solvers.convex.systems import Systems
from cvxpar._solvers.witnesses.multipliers import with_bound_multipliers
from cvxpar._solvers.witnesses.stopping import has_converged

TOL = 1e-10  # the last digits cost about one iteration, and make the levels certain
_MAX_OUTER = 100
_MAX_SIGMA = 1e14  # with a longer step, the rounding in A'u is as large as v
_MAX_FIRST_SIGMA = 1e10  # so that the step can still grow
_WARM_SIGMA = 100  # times the first step, when the start is near the optimum
_MAX_PENALTY = 1e12  # with a larger one, the loss's rows are lost in the factorization
_HARMLESS_PENALTY = 1e4  # up to this the penalty grows at every step, since it costs no accuracy
_STALLED = 1e-9  # a relative move this small changes nothing that TOL can see
_VIOLATION_GOAL = 1e-12  # for the equalities, whose violation times the multiplier enters the gap
_STALLED_VIOLATION_GOAL = 1e-10  # what will do once v has stopped moving
_HARMFUL_NOISE = 1e-2  # rounding in a step, as a share of it, above which sigma shrinks
_HARMLESS_NOISE = 1e-4  # the same share, up to which sigma may grow
_MAX_IDLE = 3  # steps in a row that get nowhere
_MAX_FAILURES = 8  # steps whose dual was not solved
_EASY = 2  # Newton steps that a dual takes once the kinks are found


def newton(run: Run, meter: Meter, step_work: float) -> Point:
    """Run the method from the run's start, and return its last iterate.

    The caller judges that, since the method cannot prove that no optimum exists. Each Newton step
    spends `step_work` on the meter, and the method ends if that runs out.
    """
    state = _State(run.model, run.start, meter)
    try:
        with contextlib.suppress(Overrun):
            _iterate(state, run, step_work)
    except OutOfTime:
        run.store.offer(state.point())  # a subproblem's iterates have not been offered
        raise
    return with_bound_multipliers(run.model, state.point())


def _iterate(state: _State, run: Run, step_work: float) -> None:
    tol = min(run.options.tol, TOL)
    idle = 0
    failures = 0
    for _ in range(_MAX_OUTER):
        quadratic = state.quadratic_model()
        target, newton_steps = state.proximal_step(quadratic, run)
        outcome = state.move_towards(target, quadratic, newton_steps)
        point = state.point()
        run.record(point, state.objective(), outcome.residual, outcome.distance)

        idle = idle + 1 if state.is_stuck(outcome) else 0
        failures += outcome.failed
        if idle > _MAX_IDLE or failures > _MAX_FAILURES:
            break
        promising = newton_steps <= _EASY and not outcome.violates
        if promising and has_converged(run, point, tol, refine=idle > 0, quick=not idle):
            break

        state.systems.meter.spend(newton_steps * step_work)
        state.update_sigma(outcome)
        state.update_penalty(outcome)


@dataclass(frozen=True)
class _Outcome:
    """Record what one outer iteration did."""

    newton_steps: int
    length: float  # the share of the proximal step that the line search took
    distance: float
    changed: Array  # which entries moved
    residual: float  # of the equalities
    stalled: bool
    violates: bool  # whether the equalities are still short of their goal

    @property
    def failed(self) -> bool:
        return self.newton_steps == MAX_STEPS


class _State:
    """Hold the iterate v, t = A v, the dual point u, the step size and the equalities' penalty.

    The first `loss_rows` rows of A are the loss's, and the rest are the equalities.
    """

    def __init__(self, model: Model, start: Point | None, meter: Meter) -> None:
        self.model = model
        self.loss = model.augmented
        self.loss_rows = model.smooth.design.height
        self.v = model.clip(start.v) if start else model.centre
        self.t = self.loss.design.forward(self.v)
        self.rounding = EPS * float(np.linalg.norm(self.v))  # of the largest iterate so far
        self.u = np.zeros(self.t.size)
        self.warm = start is not None
        self.multipliers = model.coupling_multipliers(start)
        extra = self.loss.column_curvature - model.smooth.column_curvature
        self.equality_curvature = np.maximum(extra, 0)
        self.unit_step = 1 / binned(model.units.curvature + self.equality_curvature)
        self.sigma = _first_sigma(model, self.unit_step) * (_WARM_SIGMA if start else 1)
        self.penalty = 1.0
        self.last_residual = np.inf
        fixed_weights = self.loss.is_quadratic and self.loss is model.smooth
        self.systems = Systems(self.loss.design, fixed_weights, meter)

    def point(self) -> Point:
        multipliers = self.model.all_multipliers(self.multipliers)
        return Point(self.v, multipliers, slopes=self.u[: self.loss_rows])

    def objective(self) -> float:
        return self.model.objective(self.v, self.t[: self.loss_rows])

    def quadratic_model(self) -> Quadratic:
        """Return the augmented Lagrangian's smooth part, to second order at v."""
        slope = self.loss.slope(self.t)
        curvature = self.loss.curvature(self.t).copy()
        curvature[self.loss_rows :] *= self.penalty
        slope[self.loss_rows :] = self.multipliers + self.penalty * slope[self.loss_rows :]
        column_curvature = 1 / self.unit_step + self.penalty * self.equality_curvature
        return Quadratic(self.v, slope, np.sqrt(curvature), column_curvature)

    def proximal_step(self, quadratic: Quadratic, run: Run) -> tuple[Array, int]:
        """Solve one proximal step, and return its end and the Newton steps that its dual took."""
        assert self.model.separable is not None
        size = self.sigma * self.unit_step
        step = ProximalStep(self.systems, self.model.separable, quadratic, size, run)
        target, self.u, newton_steps = step.solve(None if self.warm else self.u)
        self.warm = False
        return target, newton_steps

    def move_towards(self, target: Array, quadratic: Quadratic, newton_steps: int) -> _Outcome:
        """Go as far as lowers the augmented Lagrangian. A whole step updates the multipliers."""
        model = self.model
        v = self.v
        t = self.t
        self.v = target
        self.t = self.loss.design.forward(target)
        length = 1.0 if self.loss.is_quadratic else _backtrack(model, quadratic, t, self.v, self.t)
        if length < 1:
            self.v = v + length * (self.v - v)
            self.t = t + length * (self.t - t)
        elif newton_steps < MAX_STEPS:
            self.multipliers = self.u[self.loss_rows :]
        distance = float(np.linalg.norm(self.v - v))
        residual = float(np.linalg.norm(self.t[self.loss_rows :] + model.coupling.offset))
        # On the way to an optimum of 0, every move is as large as v itself.
        size = float(np.linalg.norm(self.v))
        self.rounding = max(self.rounding, EPS * size)
        stalled = distance <= _STALLED * max(size, self.rounding)
        goal = _STALLED_VIOLATION_GOAL if stalled else _VIOLATION_GOAL
        violates = bool(len(model.coupling)) and worst_violation(model, self.v) > goal
        return _Outcome(newton_steps, length, distance, self.v != v, residual, stalled, violates)

    def is_stuck(self, outcome: _Outcome) -> bool:
        if outcome.violates:
            return self.penalty == _MAX_PENALTY and outcome.residual > 0.9 * self.last_residual
        return outcome.stalled

    def update_sigma(self, outcome: _Outcome) -> None:
        """Lengthen or shorten the proximal step, by how the last one went.

        A longer step converges faster, but its dual takes more Newton steps. Rounding in v also
        grows with the step, and would keep an equality from being met.
        """
        noise = 0.0
        if outcome.violates:
            shift = self.sigma * self.unit_step * self.loss.design.adjoint(self.u)
            noise = EPS * float(np.linalg.norm(shift * outcome.changed))
        if outcome.failed or outcome.length < 0.1 or noise > _HARMFUL_NOISE * outcome.distance:
            self.sigma /= 10
        elif not outcome.stalled and noise <= _HARMLESS_NOISE * outcome.distance:
            if outcome.newton_steps <= _EASY:
                growth = 6
            elif outcome.newton_steps == _EASY + 1:
                growth = 3
            else:
                growth = 2
            self.sigma = min(self.sigma * growth, _MAX_SIGMA)

    def update_penalty(self, outcome: _Outcome) -> None:
        slow = outcome.residual > self.last_residual / 20
        if outcome.violates and (self.penalty < _HARMLESS_PENALTY or slow):
            self.penalty = min(10 * self.penalty, _MAX_PENALTY)
        self.last_residual = outcome.residual


def _first_sigma(model: Model, unit_step: Array) -> float:
    """Return a step size at which the prox holds a fair share of the entries on kinks."""
    assert model.separable is not None
    if model.smooth.design.height >= model.size:
        return 0.3
    held_shares = [
        np.mean(t.weight * t.scale**2 * unit_step[t.column]) * t.pieces.kink / t.pieces.spacing
        for t in model.separable.terms
        if t.pieces.spacing > 0 and t.pieces.kink > 0
    ]
    if not held_shares:
        return 1.0
    return float(np.clip(0.3 / max(held_shares), 1.0, _MAX_FIRST_SIGMA))


def _backtrack(model: Model, quadratic: Quadratic, t: Array, new: Array, new_t: Array) -> float:
    """Return the longest step towards `new` that lowers the augmented Lagrangian."""
    count = model.smooth.design.height

    def merit(length: float) -> float:
        change = length * (new_t - t)
        v = quadratic.v + length * (new - quadratic.v)
        extra = change[count:]
        penalty = extra @ (quadratic.slope[count:] + quadratic.root[count:] ** 2 * extra / 2)
        return model.objective(v, (t + change)[:count]) + penalty

    here = merit(0.0)
    ceiling = here + MERIT_NOISE * abs(here)
    return next((float(s) for s in 0.5 ** np.arange(30) if merit(s) <= ceiling), 0.0)
