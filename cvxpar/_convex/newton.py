"""A semismooth Newton augmented Lagrangian method for convex PARs.

It follows Li, Sun and Toh's SSNAL for the Lasso. Each outer iteration is a proximal point step

    v+ = argmin  q(A v) + h(v) + sum((v - v_k)^2 / step) / 2,

with q the quadratic model of the loss and h the separable part. The step's dual has one unknown
for each row of A and a piecewise-linear gradient, whose Jacobian involves only the entries that
the prox leaves off the kinks. Equalities are rows of A with a growing penalty.
"""

import numpy as np

from cvxpar._base.arrays import Array
from cvxpar._base.precision import EPS
from cvxpar._control.monitor import Monitor
from cvxpar._convex.multipliers import with_bound_multipliers
from cvxpar._convex.proximal_step import MAX_STEPS, ProximalStep, Quadratic
from cvxpar._convex.systems import Systems
from cvxpar._model.feasibility import worst_violation
from cvxpar._model.model import Model
from cvxpar._model.point import Point
from cvxpar._model.units import binned

TOL = 1e-10  # the last digits cost about one iteration, and make the levels certain
_MAX_OUTER = 100
_MAX_SIGMA = 1e14
_MAX_PENALTY = 1e12


def unsupported(model: Model) -> str | None:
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
    tie = np.maximum(loss.column_curvature - model.smooth.column_curvature, 0)  # of the equalities
    unit_step = 1 / binned(model.units.curvature + tie)
    sigma = _first_sigma(model, unit_step) * (100 if start else 1)
    systems = Systems(loss.design, steady=loss.is_quadratic and loss is model.smooth)
    t = loss.design.forward(v)
    u = None if start else np.zeros(t.size)
    tol, penalty, idle, last_residual = min(monitor.options.tol, TOL), 1.0, 0, np.inf
    failures = 0
    for _ in range(_MAX_OUTER):
        slope, curvature = loss.slope(t), loss.curvature(t).copy()
        curvature[count:] *= penalty
        slope[count:] = multipliers + penalty * slope[count:]
        quadratic = Quadratic(v, slope, np.sqrt(curvature), 1 / unit_step + penalty * tie)
        step = ProximalStep(systems, model.separable, quadratic, sigma * unit_step, monitor)
        new, u, effort = step.solve(u)
        new_t = loss.design.forward(new)
        length = 1.0
        if not loss.is_quadratic:
            length = _backtrack(model, quadratic, t, new, new_t)
            if length < 1:
                new, new_t = v + length * (new - v), t + length * (new_t - t)
        moved, changed = float(np.linalg.norm(new - v)), new != v
        v, t = new, new_t
        if effort < MAX_STEPS and length == 1:
            multipliers = u[count:]
        point = Point(v, _all_rows(model, multipliers), slopes=u[:count])
        residual = float(np.linalg.norm(t[count:] + model.coupling.offset))
        monitor.record(point, model.objective(v, t[:count]), residual, moved)
        still = moved <= 1e-9 * np.linalg.norm(v)
        apart = bool(len(model.coupling)) and worst_violation(model, v) > (
            1e-10 if still else 1e-12
        )
        stuck = penalty == _MAX_PENALTY and residual > 0.9 * last_residual
        idle = idle + 1 if (stuck if apart else still) else 0
        failures += effort == MAX_STEPS
        if idle > 3 or failures > 8:
            break
        if (
            effort <= 2
            and not apart
            and monitor.closes(point, tol, refine=idle > 0, quick=not idle)
        ):
            break
        # Rounding in v grows with the step, and would keep an equality from being met.
        noise = (
            EPS * np.linalg.norm(sigma * unit_step * loss.design.adjoint(u) * changed)
            if apart
            else 0
        )
        if effort == MAX_STEPS or length < 0.1 or noise > 0.01 * moved:
            sigma /= 10
        elif not still and noise <= 1e-4 * moved:
            # A longer step converges faster, but takes more Newton steps.
            sigma = min(sigma * (6 if effort <= 2 else 3 if effort == 3 else 2), _MAX_SIGMA)
        if apart and (penalty < 1e4 or residual > last_residual / 20):
            penalty = min(10 * penalty, _MAX_PENALTY)
        last_residual = residual
    return with_bound_multipliers(model, point)


def _first_sigma(model: Model, unit_step: Array) -> float:
    """A step at which the prox holds a fair share of the entries on kinks."""
    assert model.separable is not None
    if model.smooth.design.height >= model.size:
        return 0.3
    reach = [
        np.mean(t.weight * t.scale**2 * unit_step[t.column]) * t.pieces.kink / t.pieces.spacing
        for t in model.separable.terms
        if t.pieces.spacing > 0 and t.pieces.kink > 0
    ]
    return float(np.clip(0.3 / max(reach), 1.0, 1e10)) if reach else 1.0


def _backtrack(model: Model, loss: Quadratic, t: Array, new: Array, new_t: Array) -> float:
    """The longest step towards `new` that lowers the augmented Lagrangian."""
    count = model.smooth.design.height

    def merit(length: float) -> float:
        change = length * (new_t - t)
        v, extra = loss.v + length * (new - loss.v), change[count:]
        penalty = extra @ (loss.slope[count:] + loss.root[count:] ** 2 * extra / 2)
        return model.objective(v, (t + change)[:count]) + penalty

    here = merit(0.0)
    ceiling = here + 1e-13 * abs(here)
    return next((float(s) for s in 0.5 ** np.arange(30) if merit(s) <= ceiling), 0.0)


def _all_rows(model: Model, coupling: Array) -> Array:
    multipliers = np.zeros(len(model.rows))
    multipliers[model.rows.counts > 1] = coupling
    return multipliers
