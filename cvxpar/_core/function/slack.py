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
    """Return the slack of each row of a map that mixes entries, given the size of its terms."""
    return FEASIBILITY * (size + _NEIGHBOURS * size.mean())


def slack_of(expr: cp.Expression) -> Array | float:
    """Return the slack of each entry of `expr` at its variables' current values.

    That is its rounding error, or the feasibility tolerance where it mixes the variables' entries.
    """
    if isinstance(expr, cp.Variable) or any(x.value is None for x in expr.variables()):
        return 0.0
    if isinstance(expr, DivExpression) and not expr.is_affine() and expr.args[0].is_affine():
        return 4 * EPS * _terms(expr.args[0])[0] / np.abs(expr.args[1].value)  # a learned step
    if not expr.is_affine() or expr.is_constant():
        return 0.0
    size, count = _terms(expr)
    return np.where(count > 1, general_slack(size), 4 * EPS * size)


def _terms(expr: cp.Expression) -> tuple[Array, Array]:
    """Return the size of each entry's terms, and how many are variables. `expr` is affine."""
    if not isinstance(expr, Atom) or expr.is_constant():
        return abs(expr.value), np.full(expr.shape, float(not expr.is_constant()))
    sizes, counts = zip(*map(_terms, expr.args))
    # A constant argument counts as its pattern of nonzeros. What the constants give alone, with
    # the variables at 0, is taken off the count.
    patterns = [count if count.any() else size != 0 for size, count in zip(sizes, counts)]
    with np.errstate(all="ignore"):
        constants = [0 * c if c.any() else pattern for c, pattern in zip(counts, patterns)]
        size, count, base = (
            np.abs(dense(expr.numeric([1.0 * each for each in values])))
            for values in (sizes, patterns, constants)
        )
    return size, count - base
