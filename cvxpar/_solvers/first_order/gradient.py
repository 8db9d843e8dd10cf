"""The proximal gradient method, plain and accelerated."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import SAME_NUMBER, TINY
from cvxpar._core.model.feasibility import outside_atoms
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._core.model.units import binned
from cvxpar._run.clock import Stop
from cvxpar._run.run import Run
from cvxpar._solvers.backends.backend import default_backend
from cvxpar._solvers.first_order.convex_finish import ConvexFinish
from cvxpar._solvers.witnesses.minimum import minimize

_MAX_ITER = 100_000
_MAX_NONCONVEX = 5_000  # before the polish takes over
_READY_TO_POLISH = 1e-4  # at this relative residual the entries have found their pieces
_DIVERGED = 1e150  # the square of a larger loss overflows
_RUNAWAY = -1e100  # an objective this low is on its way to minus infinity


@dataclass(frozen=True)
class _Sample:
    v: Array
    t: Array  # A v
    loss: float


@dataclass(frozen=True)
class _Step:
    end: _Sample
    value: float  # the objective there
    residual: float  # of the fixed-point equation, relative


class _Stepper:
    """Take v to prox(v - step * gradient), with the step fixed or found by backtracking."""

    def __init__(self, model: Model, fixed: float | None) -> None:
        assert model.separable is not None
        self.model = model
        self.fixed = fixed
        self.length = fixed or 1.0
        zero = np.zeros(model.size)
        self.h = replace(model.separable, ridge=zero, linear=zero)
        self.shape = np.ones(model.size) if fixed else 1 / binned(model.units.curvature)
        self._fixed_prox = self.h.prox(self.length * self.shape)

    def sample(self, v: Array, t: Array | None = None) -> _Sample:
        t = self.model.smooth.design.forward(v) if t is None else t
        inside = not outside_atoms(self.model, v)
        return _Sample(v, t, self.model.loss(v, t) if inside else np.inf)

    def gradient(self, at: _Sample) -> Array:
        smooth = self.model.smooth
        gradient = smooth.gradient(at.v, smooth.slope(at.t))
        return gradient + sum(term.node.backward(at.v, term.weight) for term in self.model.symbolic)

    def __call__(self, at: _Sample) -> _Step | None:
        """Take one step from `at`, or return None if none can be taken."""
        if not np.isfinite(at.loss):
            return None
        gradient = self.gradient(at)
        if not np.isfinite(gradient).all():
            return None
        if not self.fixed:
            self.length *= 1.05
        for _ in range(200):
            step = self.length * self.shape
            prox = self._fixed_prox if self.fixed else self.h.prox(step)
            new = self.sample(prox(at.v - step * gradient)[0])
            move = new.v - at.v
            energy = move @ (move / step)
            ceiling = at.loss + gradient @ move + energy / 2 + SAME_NUMBER * abs(at.loss)
            if self.fixed or (new.loss <= ceiling and self._has_gradient(new)):
                residual = float(np.sqrt(energy / ((step * gradient) @ gradient + TINY)))
                return _Step(new, new.loss + self.model.penalty(new.v), residual)
            self.length /= 2
        return None

    def with_momentum(self, here: _Sample, before: _Sample, age: int) -> _Step | None:
        beta = age / (age + 3)
        v = here.v + beta * (here.v - before.v)
        t = here.t + beta * (here.t - before.t)
        return self(self.sample(v, t))

    def _has_gradient(self, at: _Sample) -> bool:
        """Say whether the loss has a finite gradient at this point.

        It has none on the edge of a domain where the slope is infinite, as entropy's is at 0.
        """
        return not self.model.domain or bool(np.isfinite(self.gradient(at)).all())


def proximal_gradient(run: Run, accelerated: bool = False) -> None:
    """Run the proximal gradient method, with momentum if it is `accelerated`.

    The momentum restarts, with a plain step, whenever it would raise the objective.
    """
    model = run.model
    options = run.options
    stepper = _Stepper(model, options.step)
    first = _first_sample(model, stepper, run.start, run)
    run.store.offer(Point(first.v), first.loss + model.penalty(first.v))
    finish = ConvexFinish(model, run) if model.is_convex else None
    tol = _READY_TO_POLISH if options.polish else options.tol / 100
    is_short = options.polish and not finish
    usual_limit = _MAX_NONCONVEX if is_short else _MAX_ITER
    point = Point(first.v)
    for step in islice(_steps(stepper, first, accelerated), options.max_iter or usual_limit):
        distance = float(np.linalg.norm(step.end.v - point.v))
        point = Point(step.end.v)
        run.record(point, step.value, distance, step.residual)
        if finish:
            if answer := finish(point, step.residual):
                point = answer
                break
        elif step.residual <= tol or step.value < _RUNAWAY:
            break
    if finish:
        finish.conclude(point)
    else:
        run.store.conclude(point)


def improve_by_gradients(run: Run) -> None:
    """Take accelerated steps from the best point, until they stall or the time is up."""
    stepper = _Stepper(run.model, None)
    first = _first_sample(run.model, stepper, run.store.best, run)
    with contextlib.suppress(Stop):
        for step in _steps(stepper, first, accelerated=True):
            if step.residual <= _READY_TO_POLISH or run.seconds_left <= 0:
                run.store.offer(Point(step.end.v))
                return


def _steps(stepper: _Stepper, here: _Sample, accelerated: bool) -> Iterator[_Step]:
    before = here
    value = here.loss + stepper.model.penalty(here.v)
    age = 0
    while True:
        step = stepper.with_momentum(here, before, age) if accelerated and age else None
        if step is None or not step.value <= value:
            step = stepper(here)
            age = 0
            if step is None or not step.end.loss < _DIVERGED:
                raise Stop(
                    "the iterates diverged; lower step" if stepper.fixed else "no step helps"
                )
        before = here
        here = step.end
        value = step.value
        age += 1
        yield step


def _first_sample(model: Model, stepper: _Stepper, start: Point | None, run: Run) -> _Sample:
    """Return the sample at the start, or failing that at a point where the loss has a gradient."""
    candidates = [start.v, model.centre] if start else [model.centre]
    for v in candidates:
        sample = stepper.sample(model.clip(v))
        if np.isfinite(sample.loss) and np.isfinite(stepper.gradient(sample)).all():
            return sample
    # An interior-point solver keeps strictly inside the domain when it has nothing to minimise.
    lower, upper = model.box
    idle = tuple(replace(term, weight=0 * term.weight, form=None) for term in model.symbolic)
    domain = model.without_loss().variant(symbolic=idle, terms=(), lower=lower, upper=upper)
    return stepper.sample(minimize(domain, default_backend(run)).v)
