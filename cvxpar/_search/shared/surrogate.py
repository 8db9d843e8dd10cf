"""A smooth stand-in for a loss that is not recognised, to propose points to the search."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import column_squares, dense, stack
from cvxpar._core.model.functions import Maxima
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.model.symbolic import SymbolicTerm
from cvxpar._core.model.units import probe_direction
from cvxpar._search.shared.level_search import Search

_REWEIGHTINGS = 2
_MAX_LEVERAGE_WORK = 2e8  # rows times the squared columns


def build_surrogate(search: Search) -> str:
    surrogate = quadratic_surrogate(search.model, search.root)
    search.surrogate = surrogate or search.model
    return "set up" if surrogate else "found no curvature"


def quadratic_surrogate(model: Model, root: Point) -> Model | None:
    """Return the model with a quadratic for each symbolic term, which holds it as at `root`.

    A term sees v through affine maps. The quadratic penalises any change in those maps, as steeply
    as the term itself curves over a rounding error. Its slope makes `root` stationary.
    """
    v = root.v
    step = 0.3 * model.units.step * probe_direction(model.size)
    smooth = model.smooth
    for term in model.symbolic:
        blocks = [leaf.matrix for leaf in term.node.leaves()]
        if any(np.iscomplexobj(block) for block in blocks):
            blocks = [part for block in blocks for part in (block.real, block.imag)]
        matrix = stack(blocks, axis=0)
        rise = (term.value(v + step) + term.value(v - step)) / 2 - term.value(v)
        if 0 < rise < np.inf:
            weight = _leverages(matrix) if _is_maximum(term) else np.ones(matrix.shape[0])
            weight *= rise / (weight @ (matrix @ step) ** 2)
            smooth = smooth.with_squares(matrix, -(matrix @ v), weight)
    if not (smooth.rows or smooth.has_ridge):
        return None
    gradient = smooth.gradient(v) + model.coupling.matrix.T @ model.coupling_multipliers(root)
    if root.negative_gradient is not None and model.terms:
        arguments = stack([term.matrix for term in model.terms], axis=0)
        gradient += arguments.T @ np.nan_to_num(root.negative_gradient)
    return model.variant(smooth=replace(smooth, linear=smooth.linear - gradient), symbolic=())


def _is_maximum(term: SymbolicTerm) -> bool:
    return bool(term.form and any(isinstance(b.function, Maxima) for b in term.form.blocks))


def _leverages(matrix: Matrix) -> Array:
    """Return weights for the rows, with which their squares bound their maximum most closely.

    They tend to those of John's ellipsoid. The rows that are most free to move count most.
    """
    height, width = matrix.shape
    weight = np.ones(height)
    if width < height and height * width**2 <= _MAX_LEVERAGE_WORK:
        for _ in range(_REWEIGHTINGS):
            basis = la.orth(np.sqrt(weight)[:, None] * dense(matrix))
            weight = np.sum(basis**2, axis=1)
    return weight


def holding_rows(model: Model, v: Array) -> Model:
    """Return a smooth, unconstrained model whose squares hold a composite's rows as at v."""
    assert model.composite is not None
    rows = model.coupling
    slack = -rows.value(v) / np.sqrt(column_squares(rows.matrix.T, model.units.step**2))
    tight = rows.equal | (slack.argsort().argsort() < model.size / 4)  # each costs a dimension
    smooth = model.smooth
    matrices = [block.design.matrix for block in model.composite.blocks]
    for matrix in (rows.design.matrix[tight], *matrices):
        norms = column_squares(matrix.T, 1 / model.units.curvature)
        weight = np.divide(0.5, norms, out=np.zeros(norms.size), where=norms > 0)
        smooth = smooth.with_squares(matrix, -(matrix @ v), weight)
    smooth = replace(smooth, linear=smooth.linear - smooth.gradient(v))
    lower, upper = model.box
    free = {"rows": LinearRows.none(model.size), "symbolic": (), "cones": (), "domain": ()}
    return model.variant(smooth=smooth, lower=lower, upper=upper, **free)
