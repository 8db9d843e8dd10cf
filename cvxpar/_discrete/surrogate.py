"""A smooth stand-in for a loss that is not recognised, to propose points to the search."""

from dataclasses import replace

import numpy as np

from cvxpar._base.linalg import stack
from cvxpar._model.model import Model
from cvxpar._model.point import Point
from cvxpar._model.units import probe_direction


def quadratic_surrogate(model: Model, root: Point) -> Model | None:
    """The model with each symbolic term replaced by a quadratic that keeps it as it is at `root`.

    A term sees v through affine maps. The quadratic penalises any change in those maps, as steeply
    as the term itself curves over a rounding error. Its slope makes `root` stationary.
    """
    v, step = root.v, 0.3 * model.units.step * probe_direction(model.size)
    smooth = model.smooth
    for term in model.symbolic:
        blocks = [leaf.matrix for leaf in term.node.leaves()]
        if any(np.iscomplexobj(block) for block in blocks):
            blocks = [part for block in blocks for part in (block.real, block.imag)]
        matrix = stack(blocks, axis=0)
        rise = (term.value(v + step) + term.value(v - step)) / 2 - term.value(v)
        if 0 < rise < np.inf:
            weight = np.full(matrix.shape[0], rise / np.sum((matrix @ step) ** 2))
            smooth = smooth.with_squares(matrix, -(matrix @ v), weight)
    if not (smooth.rows or smooth.has_ridge):
        return None
    gradient = smooth.gradient(v) + model.coupling.matrix.T @ model.coupling_multipliers(root)
    if root.negative_gradient is not None and model.terms:
        gradient += stack([term.matrix for term in model.terms], axis=0).T @ np.nan_to_num(
            root.negative_gradient
        )
    return model.variant(smooth=replace(smooth, linear=smooth.linear - gradient), symbolic=())
