"""First-order conditions: a residual, and the gradients behind it."""

from functools import partial

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import TINY
from cvxpar._core.model.local import Region, majorant, on_concave_knot, restricted
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.model.terms import DirectTerm, Term
from cvxpar._proof.bound import Bound, allowed_gap
from cvxpar._run.clock import Stop
from cvxpar._solvers.backends.backend import Backend
from cvxpar._solvers.backends.program import Program
from cvxpar._solvers.witnesses.dual_points import SLOPE_NOISE, negative_gradient
from cvxpar._solvers.witnesses.interior import interior_minimum
from cvxpar._solvers.witnesses.minimum import proved_minimum
from cvxpar._solvers.witnesses.multipliers import shared_gradient, term_gradients
from cvxpar._solvers.witnesses.solver import Answer, solve_program


def from_gradient(model: Model, point: Point) -> tuple[float, Array]:
    """Return the stationarity residual, and the negative gradient in each PAR argument.

    The residual is the steepest descent along one entry, relative to the terms of its gradient.
    """
    h = model.separable
    v = model.clip(point.v)
    assert h is not None
    y, size = negative_gradient(model, point)
    left, right = h.slopes(v)
    descent = np.maximum(np.maximum(y - right, left - y), 0)
    size = size + h.ridge * (np.abs(v - h.centre) + SLOPE_NOISE * np.abs(v)) + descent
    residual = np.max(descent / np.where(size > 0, size, 1))
    excess = y - np.clip(y, np.minimum(left, right), np.maximum(left, right))
    y = y - h.linear - h.ridge * (v - h.centre)
    return float(residual), shared_gradient(model, v, y, excess, {})


def from_descent(
    model: Model, v: Array, value: float, backend: Backend, tol: float
) -> tuple[float, Array | None]:
    """Return the relative decrease that a convex problem on the pieces around v can reach.

    Also return the negative gradient at that problem's optimum, if it is known.
    """
    if backend.clock.seconds_left <= 0 or not np.isfinite(value):
        return np.nan, None
    arguments = [term.snapped(v) for term in model.terms]
    kinked = any(on_concave_knot(*each).any() for each in zip(model.terms, arguments))
    worst = 0.0
    y = None
    directions = [True, False] if kinked else [True]
    for upward in directions:
        try:
            y, floor = _local_minimum(model, v, arguments, upward, backend, tol)
        except (NoOptimum, cp.SolverError):
            return np.inf, None
        except Stop:
            return np.nan, None
        worst = max(worst, relative(model, v, value, floor.value))
    return worst, y


def relative(model: Model, v: Array, value: float, floor: float) -> float:
    """Return the drop from `value` to `floor`, as the tolerance that would just forgive it."""
    if not np.isfinite(value):
        return np.inf
    noise = allowed_gap(model, v, value, 0.0)
    drop = max(value - floor - noise, 0.0)
    if not drop:
        return drop
    with np.errstate(over="ignore"):
        return np.divide(drop, max(allowed_gap(model, v, value, 1.0) - noise, TINY))


def _local_minimum(
    model: Model, v: Array, arguments: list[Array], upward: bool, backend: Backend, tol: float
) -> tuple[Array | None, Bound]:
    """Return the negative gradient at the optimum of the convex problem around v, and its bound."""
    regions = [majorant(term, z, upward) for term, z in zip(model.terms, arguments)]
    local = restricted(model, regions, v)
    if solved := interior_minimum(local, backend.clock, tol / 10):
        return _gradient_from_local(model, regions, local, solved[0]), solved[1]
    solve = partial(_solve_local, arguments, upward)
    point, floor = proved_minimum(model.pinned(model.integer, v), backend, tol, solve)
    return point.negative_gradient, floor


def _gradient_from_local(
    model: Model, regions: list[Region], local: Model, point: Point
) -> Array | None:
    """Return the negative gradient in the model's PAR arguments, from the local model's duals.

    `restricted` splits a term into a tilt, a kink and limits. Their slopes add up to its own.
    """
    if point.dual is None or point.multipliers is None:
        return None
    y, slopes = term_gradients(local, point)
    kinks = iter(local.terms)
    limits = point.multipliers[len(model.rows) :]
    general: dict[Term, Array] = {}
    for term, region in zip(model.terms, regions):
        slope = term.weight * (region.left + region.right) / 2
        kink = next(kinks) if np.any(term.weight * (region.right - region.left)) else None
        if isinstance(term, DirectTerm):
            y = y + term.matrix.T @ slope
            continue
        if kink:
            slope = slope + slopes[kink]
        general[term] = slope
        upper, lower = LinearRows.sides(region.low, region.high)
        above, below, limits = np.split(limits, [upper.sum(), upper.sum() + lower.sum()])
        slope[upper] += above
        slope[lower] -= below
    return shared_gradient(model, point.v, y, 0 * y, general)


def _solve_local(
    arguments: list[Array], upward: bool, program: Program, backend: Backend
) -> Answer:
    model = program.model
    penalty = 0.0
    for term, z in zip(model.terms, arguments):
        if argument := program.argument(term):
            region = majorant(term.take(argument.rows), z[argument.rows], upward)
            weight = term.weight[argument.rows]
            moved = argument.z - region.anchor / argument.unit
            scale = weight * argument.unit / program.unit
            slopes = (scale * region.left, scale * region.right)
            penalty += cp.sum(cp.maximum(*(cp.multiply(slope, moved) for slope in slopes)))
            program.constant += weight @ region.height
            for sign, end in ((-1, region.low), (1, region.high)):
                at = np.flatnonzero(np.isfinite(end))
                if at.size:
                    limit = sign * argument.z[at] <= sign * end[at] / argument.unit
                    program.constraints.append(limit)
    return solve_program(program, program.problem(penalty), backend)
