"""A PAR of a convex or concave expression, by CVXPY's rule of composition.

The argument gives way to a variable on one side of it, as in an epigraph.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxpar._core.function.atom import ParAtom
from cvxpar._core.function.par import from_pieces
from cvxpar._core.function.pieces import Pieces
from cvxpar._core.symbolic.evaluate import is_affine, is_fixed, is_linear_atom, variable_atoms
from cvxpar._core.symbolic.kinds import Kind, kind_of
from cvxpar._parse.data_checks import NotDCPError
from cvxpar._parse.learned import has_learned_step
from cvxpar._parse.weights import Pushed

_NORMS = (Kind.PNORM, Kind.NORM1, Kind.QUAD_OVER_LIN)


class Composed(NamedTuple):
    """Hold a PAR's `atom` of sign * variable, and the constraint that keeps the variable up.

    It stays above a convex argument, for which the `sign` is 1, or above minus a concave one.
    """

    atom: ParAtom
    variable: cp.Variable
    constraint: cp.Constraint
    sign: float


def needs_a_variable(term: Pushed) -> bool:
    """Say whether the term is a PAR of a nonlinear expression that CVXPY would not take.

    One with a wall gets a variable too, so that the answer can be kept inside that.
    """
    return is_composed(term.atom) and (has_wall(term.atom) or not term.is_dcp)


def is_composed(atom: cp.Expression) -> bool:
    return isinstance(atom, ParAtom) and not (is_affine(atom.args[0]) or has_learned_step(atom))


def has_wall(atom: ParAtom) -> bool:
    """Say whether the PAR has a wall on the side towards which its argument curves."""
    return bool(np.isfinite(atom.par._pieces.walls[int(atom.args[0].is_convex())]).any())


def composed(term: Pushed) -> Composed:
    """Give the PAR's argument a variable. Raise `NotDCPError` if the rule does not allow that."""
    par = term.atom.par
    f = par._pieces
    argument = term.atom.args[0]
    inner = (atom for atom in variable_atoms([argument]) if isinstance(atom, ParAtom))
    if not (argument.is_convex() or argument.is_concave()) or not all(
        each.is_dcp_atom for each in inner
    ):
        raise NotDCPError(
            f"The argument of {par!r} is neither convex nor concave: {argument}. Give it a "
            "variable t of its own, with a constraint such as `argument <= t`, and write par(t)."
        )
    sign = 1.0 if argument.is_convex() else -1.0
    low = 0.0 if argument.is_nonneg() else -np.inf
    high = 0.0 if argument.is_nonpos() else np.inf
    _check_domain(term, sign, low, high)
    _check_trend(term, sign, low, high)
    if sign < 0:
        argument = argument.args[0] if kind_of(argument) is Kind.NEGATE else -argument
    if argument.is_nonneg() and _tells_only_zero(f, sign):
        argument = _with_largest_sizes(argument)
    variable = cp.Variable(argument.shape, nonneg=argument.is_nonneg())
    atom = ParAtom(variable if sign > 0 else -variable, from_pieces(f, np.zeros(0)))
    return Composed(atom, variable, argument <= variable, sign)


def _check_domain(term: Pushed, sign: float, low: float, high: float) -> None:
    par = term.atom.par
    f = par._pieces
    kind, side, cure = (
        ("convex", "lower", "cp.pos") if sign > 0 else ("concave", "upper", "-cp.neg")
    )
    if np.any(f.walls[0] > low) if sign > 0 else np.any(f.walls[1] < high):
        raise NotDCPError(
            f"{par!r} has a wall at its {side} end that its {kind} argument may pass, and that "
            f"limit is not convex. Let that end of the table be infinite, or, for a wall at 0, "
            f"write {cure}(argument)."
        )
    if f.gaps is not None and np.any(f.gaps & f.meets(low, high)):
        raise NotDCPError(
            f"{par!r} has gaps, which a {kind} argument cannot be kept out of. Fill each gap with "
            "the value that follows it, if the argument may lie there at that cost."
        )


def _check_trend(term: Pushed, sign: float, low: float, high: float) -> None:
    """Refuse a PAR that would gain if its variable moved away from the argument."""
    par = term.atom.par
    rises, falls = par._pieces.trends(low, high)
    lowers, raises = (falls, rises) if sign > 0 else (rises, falls)
    if np.any((term.is_held_down & lowers) | (term.is_pushed_up & raises)):
        kind, way, other = ("convex", "fall", "rise") if sign > 0 else ("concave", "rise", "fall")
        raise NotDCPError(
            f"{par!r} of the {kind} argument {term.atom.args[0]} breaks the DCP rules. Over that "
            f"argument's range it must not {way} where it is minimised or held down, nor {other} "
            "where it is maximised or pushed up. If the argument is a function of one affine "
            "expression, such as abs(r), write the whole as one PAR of that expression."
        )


def _tells_only_zero(f: Pieces, sign: float) -> bool:
    """Say whether the function has one value for every number of this sign."""
    return bool(np.all(sign * f.knots <= 0) and not np.any(f.end_slopes[int(sign > 0)]))


def _with_largest_sizes(expr: cp.Expression) -> cp.Expression:
    """Return the expression with maxima of sizes for its norms, which is 0 at the same points.

    Linear rows make far better gates than cones do.
    """
    kind = kind_of(expr)
    if is_fixed(expr) or is_affine(expr):
        return expr
    inner = expr.args[0]
    if kind is Kind.SUM and _is_size(inner):
        inner = inner.args[0]
    elif is_linear_atom(expr):
        return expr.copy([_with_largest_sizes(arg) for arg in expr.args])
    elif not (kind in _NORMS and expr.is_convex() and all(map(is_fixed, expr.args[1:]))):
        return expr
    if not (is_affine(inner) and inner.is_real()):
        return expr
    return cp.max(cp.abs(inner), axis=expr.axis, keepdims=expr.keepdims)


def _is_size(expr: cp.Expression) -> bool:
    kind = kind_of(expr)
    return kind is Kind.ABS or (kind is Kind.POWER and expr.p.value == 2)
