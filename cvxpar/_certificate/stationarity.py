"""First-order conditions: a residual, and the table of gradients behind it."""

from functools import partial

import cvxpy as cp
import numpy as np

from cvxpar._base.arrays import Array
from cvxpar._base.clock import Stop
from cvxpar._base.precision import TINY
from cvxpar._certificate.checks.bound import allowed_gap
from cvxpar._certificate.witnesses.dual_points import SLOPE_NOISE, negative_gradient
from cvxpar._certificate.witnesses.minimum import proved_minimum
from cvxpar._certificate.witnesses.solver import Answer, run
from cvxpar._conic.backend import Backend
from cvxpar._conic.program import Program
from cvxpar._model.local import majorant, on_concave_knot
from cvxpar._model.model import Model
from cvxpar._model.point import NoOptimum, Point
from cvxpar._model.terms import DirectTerm, Term

_COLUMNS = np.dtype(
    [("value", float), ("on_level", bool)]
    + [(name, float) for name in ("negative_gradient", "lower", "upper", "violation")]
)


def from_gradient(model: Model, point: Point) -> tuple[float, Array]:
    """The steepest descent along one entry, relative to its gradient's terms; and the table's y."""
    h, v = model.separable, model.clip(point.v)
    assert h is not None
    y, size = negative_gradient(model, point)
    left, right = h.slopes(v)
    descent = np.maximum(np.maximum(y - right, left - y), 0)
    size = size + h.ridge * (np.abs(v - h.centre) + SLOPE_NOISE * np.abs(v)) + descent
    residual = np.max(descent / np.where(size > 0, size, 1))
    excess = y - np.clip(y, np.minimum(left, right), np.maximum(left, right))
    return float(residual), _shared(model, v, y - h.linear - h.ridge * (v - h.centre), excess)


def _shared(model: Model, v: Array, unshared: Array, excess: Array) -> Array:
    """Share each entry's negative gradient among its PARs. Each shows the `excess` on top."""
    terms = [term for term in model.terms if isinstance(term, DirectTerm)]
    bands = [_subdifferential(term, term.argument(v)) for term in terms]
    shares = [np.clip(0.0, *each) for each in bands]
    for term, share in zip(terms, shares):
        unshared[term.column] -= share * term.scale
    for term, share, each in zip(terms, shares, bands):
        more = np.clip(share + unshared[term.column] / term.scale, *each) - share
        unshared[term.column] -= more * term.scale
        share += more + excess[term.column] / term.scale
    return np.concatenate([*shares, []])


def from_descent(
    model: Model, v: Array, value: float, backend: Backend, tol: float
) -> tuple[float, Array | None]:
    """The relative decrease that a convex problem on the pieces around v can reach."""
    if backend.clock.seconds_left <= 0 or not np.isfinite(value):
        return np.nan, None
    arguments = [term.snapped(v) for term in model.terms]
    kinked = any(on_concave_knot(*each).any() for each in zip(model.terms, arguments))
    worst, y = 0.0, None
    for upward in (True, False)[: 1 + kinked]:
        local = partial(_solve_local, arguments, upward)
        try:
            solved, floor = proved_minimum(model.pinned(model.integer, v), backend, tol, local)
        except (NoOptimum, cp.SolverError):
            return np.inf, None
        except Stop:
            return np.nan, None
        worst, y = max(worst, relative(model, v, value, floor.value)), solved.negative_gradient
    return worst, y


def relative(model: Model, v: Array, value: float, floor: float) -> float:
    """The drop from `value` to `floor`, as the tolerance that would just forgive it."""
    if not np.isfinite(value):
        return np.inf
    noise = allowed_gap(model, v, value, 0.0)
    drop = max(value - floor - noise, 0.0)
    with np.errstate(over="ignore"):
        return drop and np.divide(drop, max(allowed_gap(model, v, value, 1.0) - noise, TINY))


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
                if (at := np.flatnonzero(np.isfinite(end))).size:
                    limit = sign * argument.z[at] <= sign * end[at] / argument.unit
                    program.constraints.append(limit)
    return run(program, program.problem(penalty), backend)


def _subdifferential(term: Term, z: Array) -> tuple[Array, Array]:
    """The weighted Clarke subdifferential. Walls stand at weight 0 too."""
    ends = term.par.subdifferential(z)
    low, high = (np.where(np.isinf(end), 1, term.weight) * end for end in ends)
    return low, high


def table(model: Model, v: Array, y: Array | None) -> np.recarray:
    """y is the negative gradient in each PAR argument, if it is known."""
    if not model.terms:
        return empty_table()
    parts = []
    for term in model.terms:
        z = term.snapped(v)
        on_level = z == term.par.round(z) if term.par.levels.size else np.zeros(z.size, dtype=bool)
        parts.append((z, on_level, *_subdifferential(term, z)))
    z, on_level, low, high = map(np.concatenate, zip(*parts))
    y = np.full(z.size, np.nan) if y is None or y.size != z.size else y
    violation = np.where(np.isnan(low), np.inf, np.abs(y - np.clip(y, low, high)))
    return np.rec.fromarrays([z, on_level, y, low, high, violation], dtype=_COLUMNS)


def empty_table() -> np.recarray:
    return np.recarray(0, dtype=_COLUMNS)
