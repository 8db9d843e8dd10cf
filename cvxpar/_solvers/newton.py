"""A semismooth Newton augmented Lagrangian method for convex PARs.

It follows Li, Sun and Toh's SSNAL for the Lasso. Each outer iteration is a proximal point step

    v+ = argmin  q(A v) + h(v) + sum((v - v_k)^2 / step) / 2,

with q the quadratic model of the loss and h the separable part. The step's dual has one unknown
for each row of A and a piecewise-linear gradient, whose Jacobian involves only the entries that
the prox leaves off the kinks. Equalities are rows of A with a growing penalty.
"""

from dataclasses import dataclass

import numpy as np

from cvxpar._modelling.duality import forces
from cvxpar._modelling.model import Model, Point
from cvxpar._modelling.scaling import levelled
from cvxpar._modelling.separable import Prox, Separable
from cvxpar._modelling.design import Systems
from cvxpar._solvers.monitor import Monitor
from cvxpar._typing import Array

_TOL = 1e-10  # the last digits cost about one iteration, and make the levels certain
_MAX_OUTER = 100
_MAX_INNER = 60
_MAX_SIGMA = 1e14
_MAX_PENALTY = 1e12
P = dict(s0=.3, grow=2.0,g1=6,g2=3,tall=0.3, inner=1, ls=0.2, warm=1e3)
STAT = dict(newton=0, prox=0, outer=0)


def obstacle(model: Model) -> str | None:
    """Why the method does not apply, or None if it does."""
    if not model.is_convex:
        return "a PAR is not convex"
    if model.has_integers:
        return "a variable is integer"
    if model.symbolic:
        return "the loss is not least squares, logistic or Huber"
    if model.cones or not model.coupling.equal.all():
        return "a constraint is neither a linear equality nor a bound"
    if model.separable is None:
        return "a PAR's argument mixes entries, or PARs overlap"
    return None


def newton(model: Model, start: Point | None, monitor: Monitor) -> Point:
    """The last iterate. The caller judges it: the method cannot prove that no optimum exists."""
    model.check_box()
    assert model.separable is not None
    loss, count = model.augmented, model.smooth.design.height
    v = model.clip(start.v) if start else model.centre
    multipliers = np.zeros(len(model.coupling))
    if start and start.multipliers is not None:
        multipliers = start.multipliers[: len(model.rows)][model.rows.counts > 1]
    unit_step = 1 / levelled(model.stiffness + (loss.column_curvature if len(model.coupling) else 0))
    sigma = _first_sigma(model, unit_step) * (P["warm"] if start else 1)
    systems = Systems(loss.design, steady=loss.is_quadratic and loss is model.smooth)
    t = loss.design.forward(v)
    u = None if start else np.zeros(t.size)
    tol, penalty, idle, last_residual = min(monitor.options.tol, _TOL), 1.0, 0, np.inf
    for _ in range(_MAX_OUTER):
        STAT["outer"] += 1
        slope, curvature = loss.slope(t), loss.curvature(t).copy()
        curvature[count:] *= penalty
        slope[count:] = multipliers + penalty * slope[count:]
        quadratic = _Quadratic(v, t, slope, np.sqrt(curvature), 1 / unit_step)
        step = _ProximalStep(systems, model.separable, quadratic, sigma * unit_step, monitor)
        new, u, effort = step.solve(u)
        new_t = loss.design.forward(new)
        length = 1.0
        if not loss.is_quadratic:
            length = _backtrack(model, quadratic, new, new_t)
            if length < 1:
                new, new_t = v + length * (new - v), t + length * (new_t - t)
        moved = np.linalg.norm(new - v)
        v, t = new, new_t
        if effort < _MAX_INNER and length == 1:
            multipliers = u[count:]
        point = Point(v, _all_rows(model, multipliers), slopes=u[:count])
        residual = np.linalg.norm(t[count:] + model.coupling.offset)
        monitor.record(point, model.objective(v, t[:count]), residual, moved)
        apart = bool(len(model.coupling)) and model.violation(v) > 1e-11
        still = moved <= 1e-9 * np.linalg.norm(v)
        idle = idle + 1 if still and (not apart or penalty == _MAX_PENALTY) else 0
        if (effort <= 2 and monitor.closes(point, tol, refine=idle > 0)) or idle > 3:
            break
        if effort == _MAX_INNER or length < 0.1:
            sigma /= 10
        elif not still:
            sigma = min(sigma * (P["g1"] if effort <= 2 else P["g2"] if effort == 3 else P["grow"]), _MAX_SIGMA)
        if apart and (penalty < 1e4 or residual > last_residual / 5):
            penalty = min(10 * penalty, _MAX_PENALTY)
        last_residual = residual
    return with_bound_multipliers(model, point)


def _first_sigma(model: Model, unit_step: Array) -> float:
    """A step at which the prox holds a fair share of the entries on kinks."""
    assert model.separable is not None
    if model.smooth.design.height >= model.size:
        return P["tall"]
    reach = [
        np.mean(t.weight * t.scale**2 * unit_step[t.column]) * t.pieces.kink / t.pieces.spacing
        for t in model.separable.terms
        if t.pieces.spacing > 0 and t.pieces.kink > 0
    ]
    return float(np.clip(P["s0"] / max(reach), 1.0, 1e10)) if reach else 1.0


@dataclass(frozen=True)
class _Quadratic:
    """The loss near v: its rows t = A v have these slopes, and curvatures root^2."""

    v: Array
    t: Array
    slope: Array
    root: Array
    stiffness: Array  # about the curvature along each entry of v


class _ProximalStep:
    """Minimises the dual of one proximal step over p, where the slopes are u = slope + root * p."""

    def __init__(
        self, systems: Systems, h: Separable, loss: _Quadratic, step: Array, monitor: Monitor
    ) -> None:
        self.systems, self.design = systems, systems.design
        self.h, self.loss, self.step, self.monitor = h, loss, step, monitor
        self.prox: Prox = h.prox(step)

    def solve(self, u: Array | None) -> tuple[Array, Array, int]:
        """The new v, the slopes that go with it, and the number of Newton steps taken."""
        design, loss = self.design, self.loss
        u = self._predicted() if u is None else u * (loss.root > 0)
        p = np.divide(u - loss.slope, loss.root, out=np.zeros(u.size), where=loss.root > 0)
        y = loss.v - self.step * design.adjoint(u)
        v, moving = self.prox(y)
        for effort in range(_MAX_INNER):
            self.monitor.check_time()
            gradient = p - loss.root * design.forward(v - loss.v)
            progress = (v - loss.v) @ ((v - loss.v) / self.step)
            noise = 1e-30 * (y * y * moving) @ loss.stiffness
            if effort and gradient @ gradient <= P["inner"] ** 2 * progress + noise:
                return v, u, effort
            direction = -self._solve(moving, gradient)
            STAT["newton"] += 1
            force = -design.adjoint(loss.root * direction)
            length, v, moving = self._search(y, v, force, direction, gradient @ direction)
            p, u = p + length * direction, u + length * loss.root * direction
            y += length * self.step * force
        return v, u, _MAX_INNER

    def _solve(self, moving: Array, rhs: Array) -> Array:
        free = np.flatnonzero(moving)
        scale = np.sqrt(self.prox.gain[free])
        system = self.systems(self.loss.root, free, scale)
        system.accuracy = 1e-3
        return system.rows(rhs)

    def _predicted(self) -> Array:
        """The slopes after the step if no entry left its kink or its piece: for a warm start."""
        loss = self.loss
        left, right = self.h.slopes(loss.v)
        inside = left == right
        pull = np.where(inside, self.design.adjoint(loss.slope) + left, 0)
        p = -self._solve(inside, loss.root * self.design.forward(self.prox.gain * pull))
        return loss.slope + loss.root * p

    def _search(
        self, y: Array, v: Array, force: Array, direction: Array, initial: float
    ) -> tuple[float, Array, Array]:
        """A length near the root of the dual's derivative, which rises piecewise linearly."""
        ray, bend = self.step * force, direction @ direction
        low, high, length = 0.0, 1.0, 1.0
        for _ in range(50):
            STAT["prox"] += 1
            new, moving = self.prox(y + length * ray)
            derivative = initial + length * bend + force @ (new - v)
            if abs(derivative) <= -P["ls"] * initial or (length == 1 and derivative < 0):
                break
            low, high = (length, high) if derivative < 0 else (low, length)
            guess = length - derivative / (bend + (force * self.prox.gain * moving) @ force)
            length = guess if low < guess < high else max((low + high) / 2 if low else 0, high / 10)
        return length, new, moving


def _backtrack(model: Model, loss: _Quadratic, new: Array, new_t: Array) -> float:
    """The longest step towards `new` that lowers the augmented Lagrangian."""
    count = model.smooth.design.height

    def merit(length: float) -> float:
        change = length * (new_t - loss.t)
        v, extra = loss.v + length * (new - loss.v), change[count:]
        penalty = extra @ (loss.slope[count:] + loss.root[count:] ** 2 * extra / 2)
        return model.objective(v, (loss.t + change)[:count]) + penalty

    here = merit(0.0)
    ceiling = here + 1e-13 * abs(here)
    return next((float(s) for s in 0.5 ** np.arange(30) if merit(s) <= ceiling), 0.0)


def _all_rows(model: Model, coupling: Array) -> Array:
    multipliers = np.zeros(len(model.rows))
    multipliers[model.rows.counts > 1] = coupling
    return multipliers


def with_bound_multipliers(model: Model, point: Point) -> Point:
    """Give each active single-entry row the force that the PARs cannot supply."""
    row, column, low, high = model.rows.bounds()
    if not row.size or point.multipliers is None:
        return point
    free = model.variant(rows=model.coupling).separable
    assert free is not None
    force = forces(model, point)[0]
    left_over = (force - np.clip(force, *free.slopes(point.v)))[column]
    at_end = np.where(left_over > 0, point.v[column] >= high, point.v[column] <= low)
    chosen = np.flatnonzero(at_end)[np.unique(column[at_end], return_index=True)[1]]
    multipliers = np.where(model.rows.counts == 1, 0.0, point.multipliers)
    coefficient = model.rows.matrix.data[model.rows.matrix.indptr[row[chosen]]]
    multipliers[row[chosen]] = left_over[chosen] / coefficient
    return Point(point.v, multipliers, slopes=point.slopes)
