"""Reading a PAR whose argument is V / step or (V - offset) / step, with a variable step."""

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical, flatten, positions
from cvxpar._core.function.atom import ParAtom
from cvxpar._core.model.terms import LearnedTerm
from cvxpar._core.symbolic.evaluate import is_affine, is_fixed
from cvxpar._core.symbolic.kinds import Kind, kind_of
from cvxpar._parse.affine import Affine
from cvxpar._parse.data_checks import NotDCPError
from cvxpar._parse.linearize import Linearizer


def has_learned_step(atom: cp.Expression) -> bool:
    if not isinstance(atom, ParAtom) or kind_of(atom.args[0]) is not Kind.DIVIDE:
        return False
    return not is_fixed(atom.args[0].args[1])


def learned_term(atom: ParAtom, weight: Array, read: Linearizer) -> LearnedTerm:
    """Read a PAR of V / step or (V - offset) / step. Raise `NotDCPError` for any other form."""
    top, bottom = atom.args[0].args
    form = f"{atom.args[0]} must have the form V / step or (V - offset) / step"
    if np.any(weight < 0):
        raise NotDCPError(
            f"{atom.par!r} has a learned step, so its weight may not be negative. Negate its "
            "values instead, in a table from cvxpar.piecewise."
        )
    if not all(x.attributes["pos"] for x in bottom.variables()):
        raise NotDCPError(f"The step in {atom.args[0]} must be a cp.Variable(..., pos=True).")
    if not all(is_affine(each) and each.is_real() for each in (top, bottom)):
        raise NotDCPError(f"{form}.")
    numerator, denominator = (_spread(read, each, atom.shape) for each in (top, bottom))
    steps, tops = (canonical(each.as_matrix(read.width)) for each in (denominator, numerator))
    if np.any(np.diff(steps.indptr) != 1) or np.any(steps.data <= 0) or denominator.offset.any():
        raise NotDCPError(f"{form}, with one entry of step for each entry of V.")
    is_own = tops.data == 1
    counts = np.diff(tops.indptr)
    rows = np.repeat(np.arange(atom.size), counts)
    has_offset = np.all(counts == 2) and np.all(tops.data[~is_own] == -1)
    if not (np.array_equal(rows[is_own], np.arange(atom.size)) and (has_offset or is_own.all())):
        raise NotDCPError(f"{form}, where V and offset are variables or parts of them.")
    column = tops.indices[is_own].astype(int)
    step = steps.indices.astype(int)
    offset = tops.indices[~is_own].astype(int) if has_offset else None
    if not atom.par.levels.size and (has_offset or np.any(step != step[0])):
        raise NotDCPError(
            f"{atom.par!r} has no levels, so it may stand over one scalar step only, with no "
            "offset. For more, pass levels=."
        )
    return LearnedTerm(atom.par, weight, column, step, steps.data, offset, numerator.offset)


def _spread(read: Linearizer, expr: cp.Expression, shape: tuple[int, ...]) -> Affine:
    argument = read(expr)
    return argument if expr.shape == shape else argument.take(flatten(positions(expr.shape), shape))


def check_roles(terms: tuple[LearnedTerm, ...], width: int) -> None:
    if not terms:
        return
    roles = np.zeros((3, width), dtype=int)
    for term in terms:
        roles[0] += np.bincount(term.column, minlength=width)
        roles[1, term.step] = 1
        if term.offset is not None:
            roles[2, term.offset] = 1
    if roles.sum(axis=0).max(initial=0) > 1:
        raise NotDCPError(
            "With learned steps, an entry of V may stand over one step only, and may not be a step "
            "or an offset itself."
        )
