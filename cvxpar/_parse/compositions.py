"""A PAR of a convex or concave expression, by CVXPY's rule of composition.

The argument gives way to a variable on one side of it, as in an epigraph.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxpar._core.function.atom import ParAtom
from cvxpar._core.function.par import from_pieces
from cvxpar._core.function.pieces import Pieces
from cvxpar._core.symbolic.evaluate import is_affine, is_fixed, variable_atoms, with_terms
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
    """Say whether the term is a PAR of a nonlinear expression that CVXPY would not take."""
    atom = term.atom
    if not isinstance(atom, ParAtom) or is_affine(atom.args[0]) or has_learned_step(atom):
        return False
    return not term.is_dcp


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
        argument = with_terms(argument, _largest_size)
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
            f"{par!r} has a {side} wall that its {kind} argument may pass, and that limit is not "
            f"convex. Let the {side} end of the table be infinite, or, for a wall at 0, write "
            f"{cure}(argument)."
        )
    if f.gaps is not None and np.any(f.gaps & f.meets(low, high)):
        raise NotDCPError(
            f"{par!r} has gaps, which a {kind} argument cannot be kept out of. Fill each gap with "
            "the value that follows it, or give the PAR a variable t of its own, with "
            f"`argument {'<=' if sign > 0 else '>='} t`."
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


def _largest_size(norm: cp.Expression) -> cp.Expression:
    """Return a maximum of sizes in place of a norm, since linear rows make better gates."""
    is_norm = kind_of(norm) in _NORMS and norm.is_convex() and all(map(is_fixed, norm.args[1:]))
    if not (is_norm and is_affine(norm.args[0]) and norm.args[0].is_real()):
        return norm
    return cp.max(cp.abs(norm.args[0]), axis=norm.axis, keepdims=norm.keepdims)
