"""Putting a near-optimal point exactly on its levels, and at a vertex."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import absolute_product, scaled, stack
from cvxpar._core.base.precision import SOLVER_ACCURACY
from cvxpar._core.model.feasibility import score
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._core.model.projection import least_move
from cvxpar._proof.bound import gap_scale
from cvxpar._run.run import Run
from cvxpar._solvers.convex.faces import ON_BREAKPOINT, face_near, no_worse, refit
from cvxpar._solvers.convex.vertex import vertex
from cvxpar._solvers.witnesses.interior import on_kinks

# How near a breakpoint, in steps, an entry must be to be tried on it.
_THRESHOLDS = (1e-4, 1e-6, 1e-8, 1e-2)
_SMALL = 1e-3  # an objective below this, in its units, shows a solver's error


def snap(model: Model, v: Array, run: Run) -> Array:
    """Hold the entries near breakpoints on them and re-solve the rest, if that is no worse."""
    for threshold in _THRESHOLDS:
        new = refit(model, v, threshold, run)
        if new is not None and no_worse(model, new, v):
            return new
    new = on_kinks(model, v, SOLVER_ACCURACY)  # every re-solve failed, but this much needs none
    return new if no_worse(model, new, v) else v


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


def finished(model: Model, point: Point, run: Run, on_levels: bool) -> Point:
    """A convex optimum made exact. Its duals stay valid, as they do for every optimum."""
    v = point.v if on_levels else snap(model, point.v, run)
    v = vertex(model, v, run)
    if not on_levels and 0 < gap_scale(model, model.objective(v)) < _SMALL * model.units.objective:
        v = exact_fit(model, v)
    return replace(point, v=v)
