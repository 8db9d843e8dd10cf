"""Reading constraints: the linear ones into rows, and the rest into trees."""

from itertools import chain

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.cancellation import joined_remainders
from cvxpar._core.base.linalg import canonical, scaled
from cvxpar._core.model.blocks import Cone
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.symbolic.evaluate import is_affine, is_fixed
from cvxpar._core.symbolic.kinds import COMPARISONS, EQUALITIES, Kind, kind_of
from cvxpar._core.symbolic.tree import Node
from cvxpar._parse import data_checks
from cvxpar._parse.affine import Affine, stacked_matrix
from cvxpar._parse.data_checks import NotDCPError
from cvxpar._parse.forms import recognise_limit, with_few_budgets
from cvxpar._parse.trees import TreeReader

_REFUSED: dict[Kind | None, str] = {
    Kind.FINITE_SET: "cvxpar cannot read cp.FiniteSet; use a PAR and cvxpar.quantize.",
    Kind.OPERATOR_ENTROPY_CONE: "cvxpar cannot check OpRelEntrConeQuad; use cp.quantum_rel_entr.",
}


def read_constraints(
    problem: cp.Problem, constraints: list[cp.Constraint], trees: TreeReader
) -> tuple[LinearRows, tuple[Cone, ...], list[bool]]:
    """Read the constraints into linear rows and cones, and say of each whether it became rows.

    `constraints` stand for the problem's own, and come first. Those in `trees.implied` follow, and
    that list may grow while it is read.
    """
    for variable in problem.variables():
        if variable.attributes["PSD"]:
            trees.implied.append(variable >> 0)
        if variable.attributes["NSD"]:
            trees.implied.append(variable << 0)
    linear = []
    cones = []
    are_rows = []
    for position, constraint in enumerate(chain(constraints, trees.implied)):
        if kind_of(constraint) in _REFUSED:
            raise TypeError(_REFUSED[kind_of(constraint)])
        are_rows.append(is_row(constraint))
        if are_rows[-1]:
            argument = trees.affine(constraint.expr)
            data_checks.check_rows(problem, position, argument)
            linear.append((constraint, argument))
            continue
        node = trees.cone(constraint)
        data_checks.check_cone(problem, position, node)
        if not constraint.is_dcp():
            written = (
                problem.constraints[position] if position < len(problem.constraints) else constraint
            )
            raise NotDCPError(
                f"The constraint {written} breaks the DCP rules. {data_checks.FINITE}"
            )
        cones.append(Cone(node.atom, node.children, recognise_limit(constraint, trees.affine)))
    return linear_rows(linear, trees.affine.width), with_few_budgets(cones), are_rows


def read_domains(trees: TreeReader, lower: Array, upper: Array) -> tuple[Node, ...]:
    """Read the atoms' domains into trees.

    Those that bound single entries also tighten `lower` and `upper`, in place.
    """
    nodes = []
    affine = trees.affine
    for constraint in trees.domain:
        if constraint.is_dcp() and not all(map(is_fixed, constraint.args)):
            nodes.append(TreeReader(affine).cone(constraint))  # its atoms are noted already
            if is_row(constraint):
                rows = linear_rows([(constraint, affine(constraint.expr))], affine.width)
                _, column, low, high = rows.bounds()
                np.maximum.at(lower, column, low)
                np.minimum.at(upper, column, high)
    return tuple(nodes)


def linear_rows(linear: list[tuple[cp.Constraint, Affine]], width: int) -> LinearRows:
    """Return the rows of some linear constraints, each given with the map of its expression."""
    if not linear:
        return LinearRows.none(width)
    constraints, arguments = zip(*linear)
    sizes = [argument.size for argument in arguments]
    sign = np.repeat([row_sign(constraint) for constraint in constraints], sizes)
    equal = np.repeat([kind_of(constraint) in EQUALITIES for constraint in constraints], sizes)
    offset = sign * np.concatenate([argument.offset for argument in arguments])
    remainder = joined_remainders(arguments)
    # An infinite side makes a row that always holds, or never does.
    finite = np.isfinite(offset)
    matrix = canonical(scaled(stacked_matrix(arguments, width), sign * finite))
    offset = np.where(finite, offset, np.sign(offset))
    return LinearRows(matrix, offset, equal, None if remainder is None else sign * remainder)


def is_row(constraint: cp.Constraint) -> bool:
    if kind_of(constraint) not in COMPARISONS:
        return False
    expr = constraint.expr
    return (is_affine(expr) or is_fixed(expr)) and expr.is_real()


def row_sign(constraint: cp.Constraint) -> float:
    """Return the factor that turns a linear constraint's expression into one that is at most 0."""
    return -1.0 if kind_of(constraint) is Kind.NONNEG else 1.0
