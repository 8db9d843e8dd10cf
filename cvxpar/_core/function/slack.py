"""How far the value of a CVXPY expression may be from a segment's end and still count as there."""

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.atom import Atom

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import dense
from cvxpar._core.base.precision import EPS, FEASIBILITY

_NEIGHBOURS = 1e-6  # of the mean size: a solver's error reaches entries whose own terms are 0


def general_slack(size: Array) -> Array:
    """For a map that mixes entries, given the size of each row's terms."""
    return FEASIBILITY * (size + _NEIGHBOURS * size.mean())


def slack_of(expr: cp.Expression) -> Array | float:
    """Its rounding error, or the feasibility tolerance where it mixes the variables' entries."""
    if isinstance(expr, cp.Variable) or any(x.value is None for x in expr.variables()):
        return 0.0
    if isinstance(expr, DivExpression) and not expr.is_affine() and expr.args[0].is_affine():
        return 4 * EPS * _terms(expr.args[0])[0] / np.abs(expr.args[1].value)  # a learned step
    if not expr.is_affine() or expr.is_constant():
        return 0.0
    size, count = _terms(expr)
    return np.where(count > 1, general_slack(size), 4 * EPS * size)


def _terms(expr: cp.Expression) -> tuple[Array, Array]:
    """The size of the terms in each entry of an affine expression, and how many are variables."""
    if not isinstance(expr, Atom) or expr.is_constant():
        return abs(expr.value), np.full(expr.shape, float(not expr.is_constant()))
    sizes, counts = zip(*map(_terms, expr.args))
    nothing = [count if count.any() else size != 0 for size, count in zip(sizes, counts)]
    with np.errstate(all="ignore"):
        size, count, base = (
            np.abs(dense(expr.numeric([1.0 * each for each in values])))
            for values in (
                sizes,
                nothing,
                [0 * c if c.any() else n for c, n in zip(counts, nothing)],
            )
        )
    return size, count - base
