"""Errors for a problem that cannot be read, which say where the fault stands."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.smooth import SmoothLoss
from cvxpar._core.model.symbolic import SymbolicTerm
from cvxpar._core.model.terms import DirectTerm, Term
from cvxpar._core.symbolic.kinds import Kind, kind_of
from cvxpar._core.symbolic.tree import Leaf, Node
from cvxpar._parse.affine import Affine

FINITE = (
    "An entrywise formula, or a quadratic, need not be convex if each entry in it has finitely "
    "many values: levels under quantize, allowed points, or an integer's bounds=. A constraint on "
    "such a quadratic must be one scalar inequality, so write each row, and each side of ==, apart."
)


def check_constants(problem: cp.Problem) -> None:
    for constant in problem.constants():
        if _has_nan(constant.value):
            holders = (i for i, c in enumerate(problem.constraints) if _holds(c, constant))
            place = _place(problem, next(holders, len(problem.constraints)))
            raise ValueError(
                f"The data of shape {constant.shape} in {place} contains NaN; "
                "drop or fill the missing values."
            )


def check_parameters(problem: cp.Problem) -> None:
    for parameter in problem.parameters():
        if parameter.value is None:
            raise ValueError(f"Parameter {parameter.name()} has no value; set its .value.")
        if _has_nan(parameter.value):
            raise ValueError(f"Parameter {parameter.name()} contains NaN; give it numbers.")


def check_objective(
    smooth: SmoothLoss, symbolic: tuple[SymbolicTerm, ...], terms: list[Term]
) -> None:
    data: list[Any] = [smooth.linear, smooth.ridge, smooth.constant, smooth.column_curvature]
    data += [loss.offset for loss in smooth.rows]
    for term in terms:
        coefficients = term.scale if isinstance(term, DirectTerm) else term.matrix
        data += [term.weight, term.offset, coefficients]
    for each in symbolic:
        data += [each.weight, *_coefficients(each.node)]
    if not all(map(_is_finite, data)):
        raise ValueError("The objective's data contains infinity; give finite numbers.")


def check_rows(problem: cp.Problem, position: int, rows: Affine) -> None:
    """Raise `ValueError` if linear rows hold NaN or an infinite coefficient.

    The constant side may be infinite, as in x <= inf.
    """
    finite = _is_finite(rows.scale) and (rows.matrix is None or _is_finite(rows.matrix))
    if not finite or _has_nan(rows.offset):
        _refuse(problem, position)


def check_cone(problem: cp.Problem, position: int, node: Node) -> None:
    if not all(map(_is_finite, _coefficients(node))):
        _refuse(problem, position)


def _refuse(problem: cp.Problem, position: int) -> None:
    raise ValueError(
        f"A coefficient in {_place(problem, position)} is infinite or NaN; give finite numbers. "
        "Only the constant side of a comparison may be infinite."
    )


def _place(problem: cp.Problem, position: int) -> str:
    """Name the part of the problem that holds the constraint at `position`, for a message.

    Constraints beyond the problem's own come from indicators in the objective.
    """
    return f"constraints[{position}]" if position < len(problem.constraints) else "the objective"


def _holds(constraint: cp.Constraint, constant: cp.Constant) -> bool:
    return any(constant is each for each in constraint.constants())


def _coefficients(node: Node) -> Iterator[Any]:
    """Yield the numbers in a tree's affine maps, and the constant factors on its atoms."""
    for child in node.children:
        if isinstance(child, Node):
            yield from _coefficients(child)
        elif isinstance(child, Leaf):
            yield from (child.matrix, child.offset)
        elif kind_of(node.atom) in (Kind.MATMUL, Kind.MULTIPLY):
            yield child.constant.value


def _entries(value: Any) -> Array:
    return np.asarray(value.data if sp.issparse(value) else value)


def _has_nan(value: Any) -> bool:
    entries = _entries(value)
    return bool(entries.size and np.isnan(entries.min()))


def _is_finite(value: Any) -> bool:
    return bool(np.isfinite(_entries(value)).all())


class NotDCPError(cp.error.DCPError, ValueError):
    """The problem is not a DCP loss plus weighted PAR terms."""
