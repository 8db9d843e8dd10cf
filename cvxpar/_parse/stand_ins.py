"""Variables that stand in for the PARs that make a constraint nonconvex.

The constraint is then convex, and a `Tie` holds each variable to its PAR.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from cvxpar._core.base.linalg import canonical
from cvxpar._core.function.atom import ParAtom
from cvxpar._core.model.terms import DirectTerm, Tie
from cvxpar._core.symbolic.evaluate import (
    fresh_copy,
    is_affine,
    is_fixed,
    is_linear_atom,
    variable_atoms,
)
from cvxpar._core.symbolic.kinds import COMPARISONS, EQUALITIES, kind_of
from cvxpar._parse.constraints import row_sign
from cvxpar._parse.data_checks import NotDCPError
from cvxpar._parse.trees import TreeReader


class StandIns:
    """Hold the user's constraints, with stand-ins in place of the PARs that need them.

    `pairs` holds each (atom, variable) by the atom's id.
    """

    def __init__(self, constraints: list[cp.Constraint]) -> None:
        self.pairs: dict[int, tuple[ParAtom, cp.Variable]] = {}
        self._changed: dict[int, cp.Constraint] = {}
        self.constraints = [self._convex(*each) for each in enumerate(constraints)]

    @property
    def variables(self) -> list[cp.Variable]:
        return [variable for _, variable in self.pairs.values()]

    def _convex(self, position: int, constraint: cp.Constraint) -> cp.Constraint:
        """Return the constraint with stand-ins for its nonconvex PARs.

        Convex PARs get a stand-in only if the constraint breaks the DCP rules without.
        """
        if kind_of(constraint) not in COMPARISONS:
            return constraint
        if constraint.is_dcp() and not _holds_nonconvex_par(constraint):
            return constraint
        for also_convex in (False, True):

            def swap(atom: cp.Expression, also_convex: bool = also_convex) -> cp.Expression:
                if not (isinstance(atom, ParAtom) and is_affine(atom.args[0])):
                    return atom
                if atom.par.is_convex and not also_convex:
                    return atom
                return self.pairs.setdefault(id(atom), (atom, cp.Variable(atom.shape)))[1]

            copy = fresh_copy(constraint, [_swapped(side, swap) for side in constraint.args])
            if copy.is_dcp():
                break
        self._changed[position] = copy
        return copy

    def ties(self, trees: TreeReader) -> tuple[Tie, ...]:
        """Return the ties of the stand-ins to their PARs, whose weightless terms join `trees`."""
        affine = trees.affine
        raised_by = np.full(affine.width, -1)  # a constraint that gains if the entry rises
        for position, constraint in self._changed.items():
            linear = _swapped(constraint.expr, lambda atom: cp.Constant(np.zeros(atom.shape)))
            matrix = canonical(affine(linear).as_matrix(affine.width))
            gains = (row_sign(constraint) * matrix.data < 0) | (kind_of(constraint) in EQUALITIES)
            raised_by[matrix.indices[gains]] = position
        ties = []
        for atom, variable in self.pairs.values():
            entries = affine(variable).index[:, 0]
            position = raised_by[entries].max()
            if position >= 0 and _has_jump(atom, raised_by[entries] >= 0):
                raise NotDCPError(
                    f"In constraints[{position}], {atom.par!r} has a jump, so it may only be held "
                    "down, as in par(x) <= bound. The points that meet == or >= are not a closed "
                    "set, and may hold no best one."
                )
            terms = trees.add_terms(atom, np.zeros(atom.size))
            if len(terms) > 1:  # the rows on single entries, and then the others
                argument = canonical(affine(atom.args[0]).as_matrix(affine.width))
                single = np.diff(argument.indptr) == 1
            for term in terms:
                is_direct = isinstance(term, DirectTerm)
                rows = (single == is_direct) if len(terms) > 1 else slice(None)
                ties.append(Tie(term, entries[rows], bool(position >= 0)))
        return tuple(ties)


def _holds_nonconvex_par(constraint: cp.Constraint) -> bool:
    """Say whether a nonconvex PAR occurs in the constraint.

    The DCP rules do not see one that has a weight of 0.
    """
    atoms = variable_atoms(constraint.args)
    return any(isinstance(atom, ParAtom) and not atom.par.is_convex for atom in atoms)


def _has_jump(atom: ParAtom, rows: np.ndarray) -> bool:
    f = atom.par._pieces.take(rows)
    return f.gaps is not None and bool(np.any((f.breaks[0] | f.breaks[1]) & ~f.gaps))


def _swapped(expr: cp.Expression, swap: Callable[[cp.Expression], cp.Expression]) -> cp.Expression:
    """Return the expression with `swap` applied to each atom of which it is an affine function."""
    if is_fixed(expr) or is_affine(expr):
        return expr
    if not is_linear_atom(expr):
        return swap(expr)
    return expr.copy([_swapped(arg, swap) for arg in expr.args])
