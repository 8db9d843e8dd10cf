"""The linear systems of Newton's method and ADMM, which reuse work from one step to the next."""

import numpy as np
import scipy.sparse as sp

from cvxpar._base.arrays import Array
from cvxpar._base.damped import Columns, Damped
from cvxpar._base.linalg import outer_gram
from cvxpar._model.design import Design

_BATCH = 1024  # columns copied at once
_SAME_WEIGHT = 1e-12  # a relative change in a column's weight that is not worth an update
_LIGHT = 1e-3  # of the heaviest weight; removing a column from among such leaves only rounding


class Systems:
    """A run of `Design.damped` systems in which few columns change from one to the next.

    For a dense wide A it keeps A diag(weights) A' and corrects it by the columns that changed.
    For a dense tall A with `fixed_weights` on its rows, it cuts each system from one Gram matrix.
    """

    def __init__(self, design: Design, fixed_weights: bool) -> None:
        self.design, self.fixed_weights = design, fixed_weights
        self._weights = np.zeros(design.width)
        self._gram: Array | None = None

    def __call__(self, rows: Array, columns: Array, scale: Array) -> Damped:
        design = self.design
        if sp.issparse(design.matrix) or not (columns.size and rows.size):
            return design.damped(rows, columns, scale)
        block = Columns(design.matrix, rows, columns, scale)
        if 3 * columns.size > 2 * design.height:
            largest = scale.max()
            gram = self._updated(columns, (scale / largest) ** 2)
            return Damped(block, lambda: _rescaled(gram, largest * rows), wide=True)
        if self.fixed_weights and design.height > design.width and 4 * columns.size > design.width:
            gram = design.gram(rows**2).T.take(columns, axis=0).take(columns, axis=1).T
            return Damped(block, lambda: _rescaled(gram, scale), wide=False)
        return design.damped(rows, columns, scale)

    def _updated(self, columns: Array, values: Array) -> Array:
        weights = np.zeros(self.design.width)
        weights[columns] = values
        change = weights - self._weights
        changed = np.flatnonzero(np.abs(change) > _SAME_WEIGHT * weights)
        uneven = values.min() < _LIGHT and np.any(change[changed] < 0)
        if self._gram is None or changed.size >= columns.size or uneven:
            self._gram, change, changed = None, weights, columns
        for sign in (1.0, -1.0):
            part = changed[sign * change[changed] > 0]
            for start in range(0, part.size, _BATCH):
                at = part[start : start + _BATCH]
                block = self.design.columns(at, np.sqrt(sign * change[at]))
                self._gram = outer_gram(block, sign, self._gram)
        self._weights = weights
        assert self._gram is not None
        return self._gram


def _rescaled(gram: Array, scale: Array) -> Array:
    if scale[0] == scale[-1] and np.all(scale == scale[0]):
        return gram * scale[0] ** 2
    result = gram * scale
    result *= scale[:, None]
    return result
