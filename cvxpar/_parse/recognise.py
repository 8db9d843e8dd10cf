"""Recognising the smooth losses among the objective's atoms."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import dense, flatten, stack
from cvxpar._core.base.precision import SAME_NUMBER
from cvxpar._core.model.losses import (
    Factored,
    Huber,
    Logistic,
    RowLoss,
    Shifted,
    SquaredHinge,
    Squares,
)
from cvxpar._core.symbolic.evaluate import constant_value, is_affine, is_fixed
from cvxpar._core.symbolic.kinds import Kind, kind_of
from cvxpar._parse.affine import Affine
from cvxpar._parse.linearize import Linearizer

# A loss on the rows of an affine map's matrix; the map's scale and offset live in the loss.
LossBlock = tuple[Affine, RowLoss]


def recognise(
    atom: cp.Expression, weight: Array, read: Linearizer, may_shift: bool = True
) -> LossBlock | None:
    """Return the term weight @ atom as a row loss, or None if it is not one.

    Unless it `may_shift` a singular matrix, the loss is never `Shifted`.
    """
    kind = kind_of(atom)
    if kind in (None, Kind.PARTIAL_PROBLEM):  # their arguments need not be expressions
        return None
    inner = atom.args[0]
    if kind is Kind.QUAD_FORM and is_affine(inner) and inner.is_real():
        root = read.root(atom.args[1], np.sign(weight.item()), may_shift) if weight.any() else None
        if root is None or not root.factor.shape[0]:
            return None
        ones = np.ones(root.factor.shape[0])
        argument = read(inner).left_multiplied(root.factor)
        kind_of_loss = Shifted if root.is_shifted else Factored
        return _block(kind_of_loss, argument, abs(weight.item()) * ones, root.error * ones)
    if np.any(weight < 0):
        return None
    if kind is Kind.LOGISTIC and is_affine(inner):
        return _block(Logistic, read(inner), weight, np.zeros(weight.size))
    if kind is Kind.HUBER and is_affine(inner) and inner.is_real():
        threshold = constant_value(atom.get_data()[0])
        if threshold.size == 1 and threshold > 0:
            return _block(Huber, read(inner).over(threshold), weight * threshold**2)
    if kind is Kind.QUAD_OVER_LIN and atom.args[1].is_constant():
        divisor = constant_value(atom.args[1]).item()
        if divisor > 0:
            return _squares(inner, unreduced(atom, weight) / divisor, read)
    if kind is Kind.POWER and atom.p.value == 2:
        return _squares(inner, weight, read)
    return None


def with_labels(block: LossBlock, tilt: Array) -> LossBlock | None:
    """Return a logistic block plus tilt @ (its argument) as a cross-entropy, or None if not one."""
    argument, loss = block
    tilt = argument.unordered(tilt)
    if np.any((tilt > 0) | (tilt < -loss.weight * (1 + SAME_NUMBER))):
        return None
    label = np.minimum(-tilt / np.where(loss.weight > 0, loss.weight, 1), 1)
    return argument, Logistic(loss.weight, loss.scale, loss.offset, label)


def _squares(inner: cp.Expression, weight: Array, read: Linearizer) -> LossBlock | None:
    """Read weight @ square(inner) as a row loss, seeing through abs and the 2-norm."""
    margin = _positive_part(inner)
    if margin is not None:
        return _block(SquaredHinge, read(margin), weight)
    if kind_of(inner) is Kind.ABS:
        return _squares(inner.args[0], weight, read)
    if kind_of(inner) is Kind.PNORM and inner.p == 2:
        return _squares(inner.args[0], unreduced(inner, weight), read)
    if not is_affine(inner):
        return None
    argument = read(inner)
    if inner.is_complex():
        matrix = argument.as_matrix(read.width)
        offset = argument.offset
        argument = Affine.of(np.arange(read.width), stack([matrix.real, matrix.imag], axis=0))
        argument = argument.plus(np.r_[offset.real, offset.imag])
        weight = np.r_[weight, weight]
    return _block(Squares, argument, weight)


def _positive_part(expr: cp.Expression) -> cp.Expression | None:
    """Return z if the expression is pos(z) for an affine z, and None otherwise."""
    if kind_of(expr) is not Kind.MAXIMUM or len(expr.args) != 2:
        return None
    zero, margin = sorted(expr.args, key=is_fixed, reverse=True)
    is_zero = is_fixed(zero) and not dense(constant_value(zero)).any()
    return margin if is_zero and is_affine(margin) and margin.size == expr.size else None


def unreduced(atom: cp.Expression, weight: Array) -> Array:
    """Give each input of a reducing atom the weight of the output that it feeds."""
    shape = atom.args[0].shape
    axis = getattr(atom, "axis", None)
    if weight.size > 1:
        weight = weight.reshape(np.ones(shape).sum(axis=axis, keepdims=True).shape, order="F")
    return flatten(weight, shape)


def _block(
    kind: Callable[..., RowLoss], argument: Affine, weight: Array, *more: Array
) -> LossBlock:
    arrays = (weight, argument.scale, argument.offset, *more)
    return argument, kind(*(np.array(argument.unordered(array)) for array in arrays))
