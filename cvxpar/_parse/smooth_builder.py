"""Joining the recognised losses into one `SmoothLoss`."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import single_entries, stack
from cvxpar._core.model.design import Design
from cvxpar._core.model.losses import Squares
from cvxpar._core.model.smooth import SmoothLoss
from cvxpar._parse.affine import Affine
from cvxpar._parse.recognise import LossBlock


class SmoothBuilder:
    """Assemble blocks into a `SmoothLoss`, reusing the design while its matrices stay the same."""

    def __init__(self, width: int) -> None:
        self.width = width
        self._arguments: list[Affine] = []
        self._design = Design(np.zeros((0, width)), width)

    def build(self, blocks: list[LossBlock], linear: Array, constant: float) -> SmoothLoss:
        diagonal = []
        kept = []
        for argument, loss in blocks:
            entries = self._entrywise(argument) if isinstance(loss, Squares) else None
            if entries is None:
                kept.append((argument, loss))
            else:
                diagonal.append((entries[0], loss.weight, loss.scale * entries[1], loss.offset))
        ridge = np.zeros(self.width)
        centre = np.zeros(self.width)
        if diagonal:
            column, weight, scale, offset = map(np.concatenate, zip(*diagonal))
            ridge[:] = np.bincount(column, 2 * weight * scale**2, self.width)
            moment = np.bincount(column, -2 * weight * scale * offset, self.width)
            np.divide(moment, ridge, out=centre, where=ridge > 0)
            constant += weight @ (scale * centre[column] + offset) ** 2
        design = self._design_for([argument for argument, _ in kept])
        return SmoothLoss(design, tuple(loss for _, loss in kept), ridge, centre, linear, constant)

    def _entrywise(self, argument: Affine) -> tuple[Array, Array] | None:
        """Return the column and coefficient of each row, or None if some row has two entries."""
        if argument.matrix is None:
            return argument.index[:, 0], np.ones(argument.size)
        if not sp.issparse(argument.matrix) or argument.matrix.nnz > argument.matrix.shape[0]:
            return None
        return single_entries(self._bare(argument))

    def _bare(self, argument: Affine) -> Matrix:
        return replace(argument, scale=np.ones(argument.size), order=None).as_matrix(self.width)

    def _design_for(self, arguments: list[Affine]) -> Design:
        unchanged = len(arguments) == len(self._arguments) and all(
            new.matrix is old.matrix and np.array_equal(new.index, old.index)
            for new, old in zip(arguments, self._arguments)
        )
        if not unchanged:
            if len(arguments) == 1 and arguments[0].matrix is not None:
                self._design = Design(arguments[0].matrix, self.width, arguments[0].index)
            else:
                blocks = [self._bare(argument) for argument in arguments]
                self._design = Design(stack(blocks or [np.zeros((0, self.width))], 0), self.width)
            self._arguments = arguments
        return self._design
