"""The names by which messages point to the parts of a user's problem."""

import cvxpy as cp

from cvxpar._core.function.atom import ParAtom

_LONGEST = 40  # characters of an expression that is spelled out


def constraint_name(position: int) -> str:
    return f"constraints[{position}]"


def bounds_name(variable: cp.Variable) -> str:
    return f"bounds of {variable.name()}"


def integrality_name(variable: cp.Variable) -> str:
    return f"integrality of {variable.name()}"


def par_name(atom: ParAtom, on_levels: bool) -> str:
    """Name what a PAR forbids: all but its levels, or else its gaps, or its walls."""
    f = atom.par._pieces
    what = "walls"
    if on_levels:
        what = "levels"
    elif f.gaps is not None and f.gaps.any():
        what = "walls and gaps"
    return f"{what} of {atom.par!r}({brief(atom.args[0])})"


def domain_name(atom: cp.Expression) -> str:
    return f"domain of {type(atom).__name__.removesuffix('Approx').lower()}({brief(atom.args[0])})"


def brief(expr: cp.Expression) -> str:
    """Spell out a short expression, and name only the variables of a long one."""
    is_small = all(constant.size <= _LONGEST for constant in expr.constants())
    if is_small and len(text := expr.name()) <= _LONGEST and "\n" not in text:
        return text
    names = [variable.name() for variable in expr.variables()]
    return "an expression of " + ", ".join(names[:3]) + (", ..." if names[3:] else "")
