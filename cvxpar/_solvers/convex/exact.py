"""Putting a near-optimal point exactly on its levels, by re-solves on the face that it is on.

`finished` has three stages. `snap` holds entries on the breakpoints that they are near, `vertex`
moves to a vertex if the optimum is not unique, and `exact_fit` zeroes the smallest residuals.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space, qr

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.damped import DENSE_FACTOR_LIMIT
from cvxpar._core.base.linalg import (
    absolute_product,
    canonical,
    cholesky,
    column_squares,
    dense,
    has_parallel_columns,
    outer_gram,
    scaled,
    stack,
)
from cvxpar._core.base.precision import SOLVER_ACCURACY, TIGHT_GAP, TINY
from cvxpar._core.model.design import Design
from cvxpar._core.model.feasibility import is_feasible, score
from cvxpar._core.model.local import face, restricted
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._core.model.projection import least_move, onto_rows
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.model.standard_form import Dimensions, StandardForm
from cvxpar._core.model.units import probe_direction
from cvxpar._proof.bound import allowed_gap, gap_scale
from cvxpar._run.run import Run
from cvxpar._run.subproblems import solve_convex
from cvxpar._solvers.backends.backend import default_backend
from cvxpar._solvers.backends.native import run_highs
from cvxpar._solvers.interior.plans import system_for
from cvxpar._solvers.interior.rows import RowMap
from cvxpar._solvers.interior.systems import Diagonals
from cvxpar._solvers.witnesses.candidates import on_kinks

_SMALL = 1e-3  # an objective below this, in its units, shows a solver's error
# How near a breakpoint, in steps, an entry must be to be tried on it.
_THRESHOLDS = (1e-4, 1e-6, 1e-8, 1e-2)
_ARRIVED = 1e-7  # in level steps: as near as a re-solve brings an entry that belongs on one
_DOUBTFUL = 3e-5  # in level steps: an entry this near may belong on one, if only just
ON_BREAKPOINT = 1e-10  # in level steps: only rounding keeps such an entry off its breakpoint
_RANK_TOLERANCE = 1e-12  # an eigenvalue of the unit columns' Gram matrix below this counts as 0
_FEW_COLUMNS = 400  # for which that matrix is quickest dense
_SPRING = 1e-10  # added to it instead, if it is sparse
_STILL = 1e-3  # of the move that a push would make against the spring alone
_MAX_SLACK = 1e15  # in an inequality, since HiGHS takes 1e20 for infinity
_MANY_ROWS = 50  # with this many dense equalities, their null space is the quicker way
_FEW_MORE = 1.2  # entries for each equality; with more, that null space is too large


def finished(model: Model, point: Point, run: Run, on_levels: bool) -> Point:
    """Return a convex model's optimum, made exact.

    Its duals stay valid, as they do for every optimum. If it is `on_levels`, it is only moved to a
    vertex.
    """
    v = point.v if on_levels else snap(model, point.v, run)
    v = v if point.is_unique else vertex(model, v, run)
    if not on_levels and 0 < gap_scale(model, model.objective(v)) < _SMALL * model.units.objective:
        v = exact_fit(model, v)
    return replace(point, v=v)


def snap(model: Model, v: Array, run: Run) -> Array:
    """Hold the entries near breakpoints on them and re-solve the rest, if that is no worse."""
    flat = face_near(model, v, _ARRIVED)
    if _count_held(flat) == _count_held(face_near(model, v, _DOUBTFUL)):
        moved = onto_rows(flat, flat.clip(v))  # so short a move needs no re-solve
        if no_worse(model, moved, v):
            return moved
    for threshold in _THRESHOLDS:
        new = refit(model, v, threshold, run)
        if new is not None and no_worse(model, new, v):
            return new
    new = on_kinks(model, v, SOLVER_ACCURACY)  # every re-solve failed, but this much needs none
    return new if no_worse(model, new, v) else v


def refit(model: Model, v: Array, threshold: float, run: Run) -> Array | None:
    """Return the optimum on the face near v, or None if the first solve fails.

    The solve is repeated while more entries arrive at breakpoints.
    """
    best = None
    held = (0, 0)
    for _ in range(3):
        flat = face_near(model, v, threshold)
        count = _count_held(flat)
        if best is not None and count == held:
            break
        try:
            v = solve_convex(run.inner(flat, Point(flat.clip(v)))).v
        except (NoOptimum, cp.SolverError):
            break
        best = onto_rows(flat, v)
        held = count
        threshold = min(threshold, _ARRIVED)
    return best


def _count_held(flat: Model) -> tuple[int, int]:
    return int(np.sum(flat.lower == flat.upper)), int(flat.rows.equal.sum())


def face_near(model: Model, v: Array, threshold: float) -> Model:
    regions = [face(model, term, term.argument(v), threshold) for term in model.terms]
    flat = restricted(model, regions, v)
    near = [np.abs(v - end) <= threshold * model.units.step for end in model.box]
    ends = np.where(near[0], model.box[0], model.box[1])
    held = (near[0] | near[1]) & (flat.lower < flat.upper)
    return flat.pinned(held, ends) if held.any() else flat


def no_worse(model: Model, new: Array, old: Array) -> bool:
    """Say whether `new` is feasible and as good as `old`, to the accuracy of their solver."""
    value = model.objective(old)
    accuracy = TIGHT_GAP if model.is_numeric else SOLVER_ACCURACY
    slack = allowed_gap(model, old, value, 2 * accuracy)
    if not is_feasible(model, new):
        return False
    return model.objective(new) <= value + slack or not is_feasible(model, old)


def vertex(model: Model, v: Array, run: Run) -> Array:
    """Move v to a point that the loss cannot tell from it, with the most entries on breakpoints.

    With A v held fixed, what is left on the current pieces is a linear program, and its basic
    solutions have at most rank(A) entries off the ends of their pieces.
    """
    if _is_vertex(model, v):
        return v
    flat = face_near(model, v, ON_BREAKPOINT)
    lower, upper = flat.box
    loose = np.flatnonzero((lower < v) & (v < upper) & (model.smooth.ridge == 0))
    if not np.any(np.isfinite(lower[loose]) | np.isfinite(upper[loose])):
        return v
    is_active = _active_rows(flat, v)
    held = _held(flat, loose, is_active)
    if _independent(held):
        return v
    unit = model.units.step[loose]
    step = _cheapest_move(
        _linear_program(flat, v, loose, flat.coupling.take(~is_active), held), run
    )
    if step is None:
        return v
    moved = v.copy()
    moved[loose] += unit * step
    flat = face_near(model, moved, SOLVER_ACCURACY)
    if no_worse(model, moved := onto_rows(flat, flat.clip(moved)), v):
        return moved
    new = refit(model, moved, SOLVER_ACCURACY, run)
    return new if new is not None and no_worse(model, new, v) else v


def _is_vertex(model: Model, v: Array) -> bool:
    """Say whether v is a vertex, by a quick test that is right when it says yes."""
    if model.composite is None:
        return False
    left, right = model.composite.separable.slopes(v)
    loose = np.flatnonzero((left >= right) & (model.smooth.ridge == 0))
    return not loose.size or _independent(_held(model, loose, _active_rows(model, v)))


def _active_rows(model: Model, v: Array) -> Array:
    rows = model.coupling
    return rows.equal | (-rows.value(v) <= ON_BREAKPOINT * rows.design.size_at(v))


def _held(model: Model, entries: Array, rows: Array) -> Matrix:
    """Stack the listed columns of each linear map through which the loss and the cones see v.

    Of the coupling constraints, only the masked `rows` must stay as they are.
    """
    smooth = model.smooth
    ones = np.ones(entries.size)
    blocks = [scaled(smooth.design.columns(entries, ones), smooth.peak_curvature > 0)]
    if rows.any():
        blocks.append(model.coupling.design.columns(entries, ones)[rows])
    for leaf in model.leaves():
        block = leaf.matrix[:, entries]
        blocks += [block.real, block.imag] if np.iscomplexobj(block) else [block]
    return _normalised(stack(blocks, axis=0))


def _normalised(matrix: Matrix) -> Matrix:
    norms = np.sqrt(column_squares(matrix.T, np.ones(matrix.shape[1])))
    return scaled(matrix, 1 / np.where(norms > 0, norms, 1))


def _independent(matrix: Matrix) -> bool:
    """Say whether the columns are linearly independent, as far as that is cheap to tell."""
    if sp.issparse(matrix):  # a row with one entry fixes that column
        matrix = canonical(matrix)
        fixed = matrix.indices[matrix.indptr[:-1][np.diff(matrix.indptr) == 1]]
        matrix = matrix[:, np.setdiff1d(np.arange(matrix.shape[1]), fixed)]
    height, width = matrix.shape
    if not 0 < width <= height:
        return width == 0
    filled = sp.issparse(matrix) and 4 * matrix.nnz > height * width
    matrix = _normalised((dense(matrix) if filled else matrix).T).T
    if not sp.issparse(matrix) or width <= _FEW_COLUMNS:
        return cholesky(outer_gram(matrix.T), -_RANK_TOLERANCE) is not None
    if width > DENSE_FACTOR_LIMIT:  # too large to factor: look only for zero and repeated columns
        nonzero = column_squares(matrix, np.ones(height)).all()
        return bool(nonzero) and not has_parallel_columns(matrix)
    # Against a weak spring, a push moves far only along the null space.
    system = system_for(RowMap(Design(matrix, width), np.ones(height), np.zeros(0, dtype=int)))
    none = np.zeros(0)
    try:
        system.factor(Diagonals(np.full(width, _SPRING), np.ones(height), none, none))
    except np.linalg.LinAlgError:
        return False
    move = system.solve(_SPRING * probe_direction(width), np.zeros(height), none)[0]
    return bool(np.abs(move).max() < _STILL)


def _linear_program(
    flat: Model, v: Array, loose: Array, limits: LinearRows, held: Matrix
) -> StandardForm:
    """Build the program for the cheapest move of the `loose` entries that `held` maps to 0.

    The move is measured in steps, and stays within the `limits`.
    """
    lower, upper = flat.box
    unit = flat.units.step[loose]
    cost = flat.smooth.linear[loose] * unit
    sides = scaled(limits.matrix[:, loose], columns=unit)
    norms = np.sqrt(column_squares(sides.T, np.ones(loose.size))) + TINY
    slack = np.minimum(np.maximum(-limits.value(v), 0), _MAX_SLACK * norms) / norms
    blocks = [_normalised(scaled(held, columns=unit)), scaled(sides, 1 / norms)]
    return StandardForm(
        None,
        cost / (np.abs(cost).max() or 1),
        0.0,
        sp.vstack([sp.csc_array(block) for block in blocks], format="csc"),
        np.r_[np.zeros(held.shape[0]), slack],
        Dimensions(held.shape[0], slack.size),
        (lower - v)[loose] / unit,
        (upper - v)[loose] / unit,
        np.zeros(loose.size, dtype=bool),
    )


def _cheapest_move(form: StandardForm, run: Run) -> Array | None:
    count = form.cones.zero
    width = form.q.size
    is_dense = 2 * form.A.nnz > count * width
    basis = None
    if is_dense and _MANY_ROWS <= count <= width < _FEW_MORE * count:
        # The simplex method would take a dense pivot for each row; the null space has few entries.
        form, basis = _without_equalities(form)
    options = {"solver": "simplex", "presolve": "off" if is_dense else "on"}
    answer = run_highs(form, default_backend(run).settings(cp.HIGHS, options), run.clock)
    if answer.x is None or answer.status != "optimal":
        return None
    return answer.x if basis is None else basis @ answer.x


def _without_equalities(form: StandardForm) -> tuple[StandardForm, Array]:
    """Return the program in the entries that the equalities leave free, and the map to all.

    The free entries keep their bounds, so that a basic solution is still a vertex.
    """
    basis = null_space(form.A[: form.cones.zero].toarray())
    free, tied = np.split(qr(basis.T, mode="r", pivoting=True)[1], [basis.shape[1]])
    basis = np.linalg.solve(basis[free].T, basis.T).T
    rows = np.vstack([form.A[form.cones.zero :] @ basis, basis[tied], -basis[tied]])
    sides = np.concatenate([form.b[form.cones.zero :], form.upper[tied], -form.lower[tied]])
    kept = np.isfinite(sides)
    limits = sp.csc_array(rows[kept]), sides[kept], Dimensions(0, int(kept.sum()))
    box = form.lower[free], form.upper[free], form.integer[free]
    return StandardForm(None, form.q @ basis, 0.0, *limits, *box), basis


def exact_fit(model: Model, v: Array) -> Array:
    """Make the residuals that a solver left near 0 exactly 0, to rounding, if that is better.

    An optimum of 0 can be certified no other way.
    """
    maps = []
    for leaf in model.leaves():
        maps.append((leaf.matrix.real, leaf.offset.real))
        if np.iscomplexobj(leaf.matrix):
            maps.append((leaf.matrix.imag, leaf.offset.imag))
    maps += [
        (scaled(model.smooth.design.matrix[at], loss.scale), loss.offset)
        for loss, at in model.smooth.blocks()
    ]
    maps.append((model.coupling.matrix, model.coupling.offset))
    matrices, offsets = zip(*maps)
    matrix = stack(matrices, axis=0)
    offset = np.concatenate(offsets)
    size = absolute_product(matrix, np.abs(v) + model.units.step) + np.abs(offset)
    rows = np.flatnonzero(np.abs(matrix @ v + offset) <= SOLVER_ACCURACY * size)
    if not rows.size:
        return v
    lower, upper = face_near(model, v, ON_BREAKPOINT).box
    matrix = (sp.csr_array(matrix) if sp.issparse(matrix) else matrix)[rows]
    new = least_move(model, v, matrix, offset[rows], (lower < v) & (v < upper))
    return new if score(model, new) < score(model, v) else v
