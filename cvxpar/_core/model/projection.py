"""Removing a solver's leftover error from linear rows."""

import numpy as np

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.damped import Damped
from cvxpar._core.base.linalg import column_squares, scaled
from cvxpar._core.base.precision import TINY
from cvxpar._core.model.feasibility import worst_violation
from cvxpar._core.model.model import Model

_ROW_WEIGHT = 1e5  # against the move's; the second pass removes what the first leaves
_NEGLIGIBLE = 1e-12  # a relative violation that is not worth a worse one elsewhere


def onto_rows(model: Model, v: Array) -> Array:
    """Move v onto the equalities and the violated inequalities, unless that makes things worse."""
    rows = model.coupling
    rows = rows.take(rows.equal | (rows.value(v) > 0))
    if not len(rows):
        return v
    new = least_move(model, v, rows.matrix, rows.offset, (model.box[0] < v) & (v < model.box[1]))
    return new if worst_violation(model, new) <= max(worst_violation(model, v), _NEGLIGIBLE) else v


def least_move(model: Model, v: Array, matrix: Matrix, offset: Array, movable: Array) -> Array:
    """Return the nearest point at which matrix @ v + offset is 0, clipped to the box."""
    free = np.flatnonzero(movable)
    if not free.size:
        return v
    block = scaled(matrix[:, free], columns=model.units.step[free])
    norms = np.sqrt(column_squares(block.T, np.ones(free.size)))
    size = np.divide(_ROW_WEIGHT, norms, out=np.zeros(norms.size), where=norms > _ROW_WEIGHT * TINY)
    system = Damped(scaled(block, size).T)
    new = v.copy()
    for _ in range(2):
        new[free] -= model.units.step[free] * system.across(size * (matrix @ new + offset))
    return model.clip(new)
