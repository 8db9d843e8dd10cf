"""Putting a near-optimal point exactly on its levels, and at a vertex."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpar._base.arrays import Array, Matrix
from cvxpar._base.linalg import (
    DENSE_FACTOR_LIMIT,
    absolute_product,
    cholesky,
    column_squares,
    has_parallel_columns,
    outer_gram,
    scaled,
    stack,
)
from cvxpar._certificate.checks.bound import allowed_gap, gap_scale
from cvxpar._conic.native import run_highs
from cvxpar._conic.standard_form import Dimensions, StandardForm
from cvxpar._control.monitor import Monitor
from cvxpar._convex.subproblem import solve_convex
from cvxpar._model.local import face, restricted
from cvxpar._model.model import Model, NoOptimum, Point
from cvxpar._model.projection import least_move, onto_rows

# How near a breakpoint, in steps, an entry must be to be tried on it.
_THRESHOLDS = (1e-4, 1e-6, 1e-8, 1e-2)
_ROUNDING = 1e-10
_SOLVER_ERROR = 1e-8  # of the terms of a residual
_SMALL = 1e-3  # an objective below this, in its units, shows a solver's error


def snap(model: Model, v: Array, monitor: Monitor) -> Array:
    """Hold the entries near breakpoints on them and re-solve the rest, if that is no worse."""
    for threshold in _THRESHOLDS:
        new = _refit(model, v, threshold, monitor)
        if new is not None and _no_worse(model, new, v):
            return new
    return v


def vertex(model: Model, v: Array, monitor: Monitor) -> Array:
    """Among the points that the loss cannot tell from v, one with the most entries on breakpoints.

    With A v held fixed, what is left on the current pieces is a linear program, and its basic
    solutions have at most rank(A) entries off the ends of their pieces.
    """
    if model.has_closed_dual and _independent(_held(model, _off_kinks(model, v))):
        return v
    flat = _face(model, v, _ROUNDING)
    lower, upper = flat.box
    loose = np.flatnonzero((lower < v) & (v < upper) & (model.smooth.ridge == 0))
    if not np.any(np.isfinite(lower[loose]) | np.isfinite(upper[loose])):
        return v
    rows, held = flat.coupling, _held(flat, loose)
    if _independent(held):
        return v
    unit, limits = model.unit[loose], rows.take(~rows.equal)
    cost = flat.smooth.linear[loose] * unit
    sides = scaled(limits.matrix[:, loose], columns=unit)
    norms = np.sqrt(column_squares(sides.T, np.ones(loose.size))) + 1e-300
    room = np.minimum(np.maximum(-limits.value(v), 0), 1e15 * norms) / norms
    blocks = [_normalised(scaled(held, columns=unit)), scaled(sides, 1 / norms)]
    form = StandardForm(
        None,
        cost / (np.abs(cost).max() or 1),
        0.0,
        sp.vstack([sp.csc_array(block) for block in blocks], format="csc"),
        np.r_[np.zeros(held.shape[0]), room],
        Dimensions(held.shape[0], room.size),
        (lower - v)[loose] / unit,
        (upper - v)[loose] / unit,
        np.zeros(loose.size, dtype=bool),
    )
    options = {"solver": "simplex", "presolve": "on" if sp.issparse(held) else "off"}
    answer = run_highs(form, monitor.backend().settings(cp.HIGHS, options), monitor.clock)
    if answer.x is None or answer.status != "optimal":
        return v
    moved = v.copy()
    moved[loose] += unit * answer.x
    new = _refit(model, model.clip(moved), 1e-8, monitor)
    return new if new is not None and _no_worse(model, new, v) else v


def _off_kinks(model: Model, v: Array) -> Array:
    assert model.separable is not None
    left, right = model.separable.slopes(v)
    return np.flatnonzero((left >= right) & (model.smooth.ridge == 0))


def _held(model: Model, entries: Array) -> Matrix:
    """The listed columns of each linear map through which the loss and constraints see v.

    Linear inequalities are left out, since they need not stay as they are.
    """
    smooth, rows = model.smooth, model.coupling
    blocks = [
        scaled(smooth.design.columns(entries, np.ones(entries.size)), smooth.peak_curvature > 0)
    ]
    blocks += [rows.matrix[rows.equal][:, entries]] if rows.equal.any() else []
    for leaf in model.leaves():
        block = leaf.matrix[:, entries]
        blocks += [block.real, block.imag] if np.iscomplexobj(block) else [block]
    return _normalised(stack(blocks, axis=0))


def _normalised(matrix: Matrix) -> Matrix:
    norms = np.sqrt(column_squares(matrix.T, np.ones(matrix.shape[1])))
    return scaled(matrix, 1 / np.where(norms > 0, norms, 1))


def _independent(matrix: Matrix) -> bool:
    """Whether the columns are linearly independent, as far as that is cheap to tell."""
    height, width = matrix.shape
    if not 0 < width <= height:
        return width == 0
    matrix = _normalised(matrix.T).T
    if sp.issparse(matrix) and width > DENSE_FACTOR_LIMIT:
        # Too large to factor: look only for zero and repeated columns.
        filled = column_squares(matrix, np.ones(height)).all()
        return bool(filled) and not has_parallel_columns(matrix)
    return cholesky(outer_gram(matrix.T), -1e-12) is not None


def _face(model: Model, v: Array, threshold: float) -> Model:
    regions = [face(model, term, term.argument(v), threshold) for term in model.terms]
    flat = restricted(model, regions, v)
    near = [np.abs(v - end) <= threshold * model.unit for end in model.box]
    ends = np.where(near[0], model.box[0], model.box[1])
    held = (near[0] | near[1]) & (flat.lower < flat.upper)
    return flat.pinned(held, ends) if held.any() else flat


def _refit(model: Model, v: Array, threshold: float, monitor: Monitor) -> Array | None:
    """The optimum on the face near v, repeated while more entries arrive at breakpoints."""
    best, held = None, (0, 0)
    for _ in range(3):
        flat = _face(model, v, threshold)
        count = (int(np.sum(flat.lower == flat.upper)), int(flat.rows.equal.sum()))
        if best is not None and count == held:
            break
        try:
            v = solve_convex(flat, monitor, Point(flat.clip(v))).v
        except (NoOptimum, cp.SolverError):
            break
        best, held, threshold = onto_rows(flat, v), count, min(threshold, 1e-7)
    return best


def exact_fit(model: Model, v: Array) -> Array:
    """Make the residuals that a solver left near 0 exactly 0, to rounding, if that is better.

    An optimum of 0 can be certified no other way.
    """
    maps = [(leaf.matrix, leaf.offset) for leaf in model.leaves() if np.isrealobj(leaf.matrix)]
    maps += [
        (scaled(model.smooth.design.matrix[at], loss.scale), loss.offset)
        for loss, at in model.smooth.blocks()
    ]
    maps.append((model.coupling.matrix, model.coupling.offset))
    matrix, offset = (
        stack([m for m, _ in maps], axis=0),
        np.concatenate([np.real(o) for _, o in maps]),
    )
    size = absolute_product(matrix, np.abs(v) + model.unit) + np.abs(offset)
    rows = np.flatnonzero(np.abs(matrix @ v + offset) <= _SOLVER_ERROR * size)
    if not rows.size:
        return v
    lower, upper = _face(model, v, _ROUNDING).box
    matrix = (sp.csr_array(matrix) if sp.issparse(matrix) else matrix)[rows]
    new = least_move(model, v, matrix, offset[rows], (lower < v) & (v < upper))
    return new if model.score(new) < model.score(v) else v


def _no_worse(model: Model, new: Array, old: Array) -> bool:
    """Whether `new` is feasible and as good as `old`, to the accuracy of the solver behind both."""
    value = model.objective(old)
    slack = allowed_gap(model, old, value, 2e-9 if model.is_numeric else 2e-8)
    return model.is_feasible(new) and (
        model.objective(new) <= value + slack or not model.is_feasible(old)
    )


def finished(model: Model, point: Point, monitor: Monitor, on_levels: bool) -> Point:
    """A convex optimum made exact. Its duals stay valid, as they do for every optimum."""
    v = point.v if on_levels else snap(model, point.v, monitor)
    v = vertex(model, v, monitor)
    if not on_levels and 0 < gap_scale(model, model.objective(v)) < _SMALL * model.objective_unit:
        v = exact_fit(model, v)
    return replace(point, v=v)
