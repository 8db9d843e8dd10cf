"""Recognising least-squares, logistic and Huber terms among the objective's atoms."""

from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxpar._base.arrays import Array, Matrix
from cvxpar._base.linalg import dense, stack
from cvxpar._model.design import Design
from cvxpar._model.losses import Factored, Huber, Logistic, RowLoss, Squares
from cvxpar._model.smooth import SmoothLoss
from cvxpar._parse.affine import Affine
from cvxpar._parse.linearize import Read, flatten
from cvxpar._symbolic.evaluate import constant_value
from cvxpar._symbolic.kinds import Kind, kind_of

# A loss on the rows of an affine map's matrix; the map's scale and offset live in the loss.
Block = tuple[Affine, RowLoss]


def recognise(atom: cp.Expression, weight: Array, read: Read, width: int) -> Block | None:
    """The term weight @ atom as a row loss, or None if it is not one."""
    inner, kind = atom.args[0], kind_of(atom)
    if kind is Kind.QUAD_FORM and inner.is_affine() and inner.is_real():
        factor, error = _root(constant_value(atom.args[1]) * weight.item())
        if factor is None or not factor.shape[0]:
            return None
        ones = np.ones(factor.shape[0])
        return _block(Factored, read(inner).left_multiplied(factor), ones, error * ones)
    if np.any(weight < 0):
        return None
    if kind is Kind.LOGISTIC and inner.is_affine():
        return _block(Logistic, read(inner), weight, np.zeros(weight.size))
    if kind is Kind.HUBER and inner.is_affine() and inner.is_real():
        threshold = constant_value(atom.get_data()[0])
        if threshold.size == 1 and threshold > 0:
            return _block(Huber, read(inner).over(threshold), weight * threshold**2)
    if kind is Kind.QUAD_OVER_LIN and atom.args[1].is_constant():
        divisor = constant_value(atom.args[1]).item()
        if divisor > 0:
            return _squares(inner, _unreduced(atom, weight) / divisor, read, width)
    if kind is Kind.POWER and atom.p.value == 2:
        return _squares(inner, weight, read, width)
    return None


def with_labels(block: Block, tilt: Array) -> Block | None:
    """A logistic block plus tilt @ (its argument), if that is a cross-entropy."""
    argument, loss = block
    tilt = argument.unordered(tilt)
    if np.any((tilt > 0) | (tilt < -loss.weight * (1 + 1e-14))):
        return None
    label = np.minimum(-tilt / np.where(loss.weight > 0, loss.weight, 1), 1)
    return argument, Logistic(loss.weight, loss.scale, loss.offset, label)


def _squares(inner: cp.Expression, weight: Array, read: Read, width: int) -> Block | None:
    """weight @ square(inner), seeing through abs and the 2-norm."""
    if kind_of(inner) is Kind.ABS:
        return _squares(inner.args[0], weight, read, width)
    if kind_of(inner) is Kind.PNORM and inner.p == 2:
        return _squares(inner.args[0], _unreduced(inner, weight), read, width)
    if not inner.is_affine():
        return None
    argument = read(inner)
    if inner.is_complex():
        matrix, offset = argument.as_matrix(width), argument.offset
        argument = Affine.of(np.arange(width), stack([matrix.real, matrix.imag], axis=0))
        argument, weight = argument.plus(np.r_[offset.real, offset.imag]), np.r_[weight, weight]
    return _block(Squares, argument, weight)


def _unreduced(atom: cp.Expression, weight: Array) -> Array:
    """The weights of a reducing atom's outputs, handed to the inputs that feed them."""
    shape, axis = atom.args[0].shape, getattr(atom, "axis", None)
    if weight.size > 1:
        weight = weight.reshape(np.ones(shape).sum(axis=axis, keepdims=True).shape, order="F")
    return flatten(weight, shape)


def _block(kind: Callable[..., RowLoss], argument: Affine, weight: Array, *more: Array) -> Block:
    arrays = (weight, argument.scale, argument.offset, *more)
    return argument, kind(*(np.array(argument.unordered(array)) for array in arrays))


def _root(matrix: Matrix) -> tuple[Matrix | None, float]:
    """R with R' R = matrix, and the relative size of the eigenvalues that it leaves out.

    R is None if the matrix is not positive semidefinite.
    """
    if np.iscomplexobj(matrix) or not np.isfinite(abs(matrix).max()):
        return None, 0.0
    matrix = (matrix + matrix.T) / 2
    if sp.issparse(matrix):
        root = _sparse_root(sp.csc_array(matrix))
        if root is not None or matrix.shape[0] > 3000:
            return root, 0.0
    matrix = np.atleast_2d(dense(matrix))
    size = np.sqrt(np.abs(np.diag(matrix)))
    size[size == 0] = 1
    values, vectors = np.linalg.eigh(matrix / np.outer(size, size))
    if values[0] < -1e-10 * abs(values[-1]):
        return None, 0.0
    if np.count_nonzero(matrix) == np.count_nonzero(np.diag(matrix)):
        return sp.diags_array(np.sqrt(np.diag(matrix)), format="csr"), 0.0
    keep = values > 1e-15 * values.size * values[-1]
    root = np.sqrt(values[keep])[:, None] * vectors[:, keep].T * size
    return root, float(np.abs(values[~keep]).max(initial=0))


def _sparse_root(matrix: Matrix) -> Matrix | None:
    """Without pivoting, the LU factors of a positive definite matrix are L and D L'."""
    if matrix.count_nonzero() == np.count_nonzero(matrix.diagonal()):
        diagonal = matrix.diagonal()
        return sp.diags_array(np.sqrt(diagonal), format="csr") if diagonal.min() >= 0 else None
    try:
        lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    pivots = lu.U.diagonal()
    if pivots.min() <= 1e-12 * pivots.max() or not np.array_equal(lu.perm_r, lu.perm_c):
        return None
    return sp.csc_array(sp.diags_array(pivots**-0.5) @ lu.U)[:, lu.perm_c]


class SmoothBuilder:
    """Assembles blocks into a `SmoothLoss`, reusing the design while its matrices stay the same."""

    def __init__(self, width: int) -> None:
        self.width = width
        self._arguments: list[Affine] = []
        self._design = Design(np.zeros((0, width)), width)

    def build(self, blocks: list[Block], linear: Array, constant: float) -> SmoothLoss:
        diagonal, kept = [], []
        for argument, loss in blocks:
            entries = self._entrywise(argument) if isinstance(loss, Squares) else None
            if entries is None:
                kept.append((argument, loss))
            else:
                diagonal.append((entries[0], loss.weight, loss.scale * entries[1], loss.offset))
        ridge, centre = np.zeros(self.width), np.zeros(self.width)
        if diagonal:
            column, weight, scale, offset = map(np.concatenate, zip(*diagonal))
            ridge[:] = np.bincount(column, 2 * weight * scale**2, self.width)
            pull = np.bincount(column, -2 * weight * scale * offset, self.width)
            np.divide(pull, ridge, out=centre, where=ridge > 0)
            constant += weight @ (scale * centre[column] + offset) ** 2
        design = self._design_for([argument for argument, _ in kept])
        return SmoothLoss(design, tuple(loss for _, loss in kept), ridge, centre, linear, constant)

    def _entrywise(self, argument: Affine) -> tuple[Array, Array] | None:
        """The column and coefficient of each row, if no row has two."""
        if argument.matrix is None:
            return argument.index[:, 0], np.ones(argument.size)
        if not sp.issparse(argument.matrix) or argument.matrix.nnz > argument.matrix.shape[0]:
            return None
        matrix = sp.coo_array(self._bare(argument))
        if np.bincount(matrix.row).max(initial=0) > 1:
            return None
        column, coefficient = np.zeros(argument.size, dtype=int), np.zeros(argument.size)
        column[matrix.row], coefficient[matrix.row] = matrix.col, matrix.data
        return column, coefficient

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
