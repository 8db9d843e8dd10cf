"""One proximal point step of the Newton method, solved through its dual."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import ROUNDING
from cvxpar._core.model.design import Design
from cvxpar._core.model.separable import Prox, Separable
from cvxpar._run.run import Run
from cvxpar._solvers.convex.systems import Systems

MAX_STEPS = 60
_SCREEN_FROM = 3000  # entries, if they are also many times the rows


@dataclass(frozen=True)
class Quadratic:
    """A Quadratic is the loss near v: the rows of A v have these slopes, and curvatures root^2."""

    v: Array
    slope: Array
    root: Array
    curvature: Array  # about the curvature along each entry of v


class ProximalStep:
    """Minimise the dual of one proximal step over p, where the slopes are u = slope + root * p."""

    def __init__(
        self, systems: Systems, h: Separable, loss: Quadratic, step: Array, run: Run
    ) -> None:
        self.systems = systems
        self.design = systems.design
        self.h = h
        self.loss = loss
        self.step = step
        self.run = run

    @cached_property
    def prox(self) -> Prox:
        return self.h.prox(self.step)

    def solve(self, u: Array | None) -> tuple[Array, Array, int]:
        """Return the new v, the slopes that go with it, and the number of Newton steps taken."""
        u = self._predicted_slopes() if u is None else u * (self.loss.root > 0)
        if self.design.width < max(15 * self.design.height, _SCREEN_FROM):
            return self._newton(u)
        return self._on_working_set(u)

    def _on_working_set(self, u: Array) -> tuple[Array, Array, int]:
        """Solve the step on the entries that may move, and then check all the others.

        That is quicker because most entries sit deep inside a kink.
        """
        height = self.design.height
        width = self.design.width
        left, right = self.h.slopes(self.loss.v)
        chosen = np.zeros(width, dtype=bool)
        steps = 0
        v = self.loss.v
        while steps < MAX_STEPS:
            correlation = -self.design.adjoint(u)
            depth = np.minimum(correlation - left, right - correlation)
            depth /= np.sqrt(self.loss.curvature)
            if chosen.any() and not np.any((depth < 0) & ~chosen):
                return v, u, steps
            count = int(1.5 * np.count_nonzero(depth <= 0)) + height + 20
            if count + np.count_nonzero(chosen & (depth > 0)) > 0.4 * width:
                return self._newton(u)
            chosen[np.argpartition(depth, count)[:count]] = True
            entries = np.flatnonzero(chosen)
            v = self.loss.v.copy()
            v[entries], u, more = self._restricted(entries)._newton(u)
            steps += more
        return v, u, MAX_STEPS

    def _restricted(self, entries: Array) -> ProximalStep:
        """Return the same step with only the listed entries free to move."""
        design = Design(self.design.columns(entries, np.ones(entries.size)), entries.size)
        loss = replace(self.loss, v=self.loss.v[entries], curvature=self.loss.curvature[entries])
        systems = Systems(design, fixed_weights=False, meter=self.systems.meter)
        return ProximalStep(systems, self.h.take(entries), loss, self.step[entries], self.run)

    def _newton(self, u: Array) -> tuple[Array, Array, int]:
        design = self.design
        loss = self.loss
        p = np.divide(u - loss.slope, loss.root, out=np.zeros(u.size), where=loss.root > 0)
        y = loss.v - self.step * design.adjoint(u)
        v, moving = self.prox(y)
        for steps in range(MAX_STEPS):
            self.run.check_time()
            gradient = p - loss.root * design.product(v - loss.v)
            progress = (v - loss.v) @ ((v - loss.v) / self.step)
            # Stop once the error is below the size of the step, or below the rounding in y.
            noise = ROUNDING**2 * (y * y * moving) @ loss.curvature
            if steps and gradient @ gradient <= progress + noise:
                return v, u, steps
            direction = -self._solve_hessian(moving, gradient)
            correlation = -design.adjoint(loss.root * direction)
            found = self._line_search(y, v, correlation, direction, gradient @ direction)
            if found is None:
                return v, u, max(steps, 1)
            length, v, moving = found
            p = p + length * direction
            u = u + length * loss.root * direction
            y += length * self.step * correlation
        return v, u, MAX_STEPS

    def _solve_hessian(self, moving: Array, rhs: Array) -> Array:
        free = np.flatnonzero(moving)
        return self.systems.direction(self.loss.root, free, np.sqrt(self.prox.gain[free]), rhs)

    def _predicted_slopes(self) -> Array:
        """Return the slopes after the step if no entry left its kink or piece, as a warm start."""
        loss = self.loss
        left, right = self.h.slopes(loss.v)
        inside = left == right
        gradient = np.where(inside, self.design.adjoint(loss.slope) + left, 0)
        p = -self._solve_hessian(inside, loss.root * self.design.product(self.prox.gain * gradient))
        return loss.slope + loss.root * p

    def _line_search(
        self, y: Array, v: Array, correlation: Array, direction: Array, initial: float
    ) -> tuple[float, Array, Array] | None:
        """Find a length near the root of the dual's derivative, which rises piecewise linearly.

        Return it with the prox there and the mask of its moving entries. Return None if there is no
        such root, which means that only rounding error is left.
        """
        ray = self.step * correlation
        curvature = direction @ direction
        low = 0.0
        high = 1.0
        length = 1.0
        for _ in range(50):
            new, moving = self.prox(y + length * ray)
            derivative = initial + length * curvature + correlation @ (new - v)
            if abs(derivative) <= -0.2 * initial or (length == 1 and derivative < 0):
                return length, new, moving
            if derivative < 0:
                low = length
            else:
                high = length
            second_derivative = curvature + (correlation * self.prox.gain * moving) @ correlation
            guess = length - derivative / second_derivative
            if low < guess < high:
                length = guess
            else:
                middle = (low + high) / 2 if low else 0
                length = max(middle, high / 10)
        return None
