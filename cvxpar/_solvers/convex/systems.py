"""The linear systems of Newton's method and ADMM, which reuse work from one step to the next."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.damped import (
    DENSE_FACTOR_LIMIT,
    Columns,
    Damped,
    conjugate_gradient_work,
    conjugate_gradients,
)
from cvxpar._core.base.linalg import outer_gram, scaled
from cvxpar._core.base.work import DENSE_FLOP, Meter
from cvxpar._core.model.design import Design

_BATCH = 1024  # columns copied at once
_SAME_WEIGHT = 1e-12  # a relative change in a column's weight that is not worth an update
_LIGHT = 1e-3  # of the heaviest weight; removing a column from among such leaves only rounding
_ROUGH_ACCURACY = 5e-2  # of an iterative solve; the line search makes up for the rest
_DIRECTION_ACCURACY = 1e-3  # the same for a large system, which repays more care
_FILL = 1.5  # the work of forming an entry of the matrix to be factored
_FEW_STEPS = 30  # of conjugate gradients; a factor that costs less is the better way


class Systems:
    """Build a run of `Design.damped` systems in which few columns change from one to the next.

    For a dense wide A it keeps A diag(weights) A' and corrects it by the columns that changed.
    For a dense tall A with `fixed_weights` on its rows, it cuts each system from one Gram matrix.
    """

    def __init__(self, design: Design, fixed_weights: bool, meter: Meter | None = None) -> None:
        self.meter = meter or Meter()
        self.design = design
        self.fixed_weights = fixed_weights
        self._weights = np.zeros(design.width)
        self._gram: Array | None = None
        self._iterates = (
            sp.issparse(design.matrix) and min(design.matrix.shape) <= DENSE_FACTOR_LIMIT
        )

    def direction(self, rows: Array, columns: Array, scale: Array, rhs: Array) -> Array:
        """Return (I + B B')^-1 rhs, roughly, where B = diag(rows) A[:, columns] diag(scale).

        Conjugate gradients serve for as long as they beat a dense factor.
        """
        design = self.design
        if self._iterates:
            nonzeros = design.matrix.nnz * columns.size // design.width
            size = min(design.height, columns.size)
            work = DENSE_FLOP * size**3 / 3 + _FILL * min(design.matrix.shape) ** 2
            steps = int(2 * work / conjugate_gradient_work(nonzeros, design.height))
            if steps >= _FEW_STEPS:
                block = scaled(design.columns(columns, scale), rows)
                x, self._iterates = conjugate_gradients(
                    block, rhs, _ROUGH_ACCURACY, steps, self.meter
                )
                return x  # even cut short, it goes downhill
        system = self(rows, columns, scale)
        system.accuracy = _DIRECTION_ACCURACY
        system.meter = self.meter
        return system.rows(rhs)

    def __call__(self, rows: Array, columns: Array, scale: Array) -> Damped:
        design = self.design
        if columns.size > 0.8 * design.height and (pairs := design.sparse_gram):
            block = Columns(design.matrix, rows, columns, scale)
            return Damped(block, partial(pairs.of_block, rows, columns, scale), wide=True)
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
            self._gram = None
            change = weights
            changed = columns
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
