"""Variables that stand in for the PARs that make a constraint nonconvex, or are pushed up a jump.

What is left is then convex, and a `Tie` holds each variable to its PAR.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from cvxpar._core.base.linalg import canonical
from cvxpar._core.function.atom import ParAtom
from cvxpar._core.model.terms import DirectTerm, Tie
from cvxpar._core.symbolic.evaluate import fresh_copy, is_affine, variable_atoms, with_terms
from cvxpar._core.symbolic.kinds import COMPARISONS, EQUALITIES, kind_of
from cvxpar._parse.constraints import row_sign
from cvxpar._parse.rewriting import Rewriting
from cvxpar._parse.trees import TreeReader


class StandIns:
    """Hold a rewriting's objective and constraints, with stand-ins for the PARs that need them.

    `pairs` holds each (atom, variable) by the atom's id.
    """

    def __init__(self, rewriting: Rewriting) -> None:
        self.pairs: dict[int, tuple[ParAtom, cp.Variable]] = {}
        self._changed: list[cp.Constraint] = []
        self._raised = rewriting.raised
        self.objective = rewriting.objective
        if self._raised:
            self.objective = self._swapped(self.objective, lambda atom: id(atom) in self._raised)
        self.constraints = list(map(self._convex, rewriting.constraints))

    @property
    def variables(self) -> list[cp.Variable]:
        return [variable for _, variable in self.pairs.values()]

    def _swapped(self, expr: cp.Expression, is_wanted: Callable[[ParAtom], bool]) -> cp.Expression:
        def swap(atom: cp.Expression) -> cp.Expression:
            if not (isinstance(atom, ParAtom) and is_affine(atom.args[0]) and is_wanted(atom)):
                return atom
            return self.pairs.setdefault(id(atom), (atom, cp.Variable(atom.shape)))[1]

        return with_terms(expr, swap)

    def _convex(self, constraint: cp.Constraint) -> cp.Constraint:
        """Return the constraint with stand-ins for the PARs that are neither convex nor concave.

        The others get one only if the constraint breaks the DCP rules without.
        """
        if kind_of(constraint) not in COMPARISONS:
            return constraint
        if constraint.is_dcp() and not _holds_nonconvex_par(constraint):
            return constraint
        for is_wanted in (
            lambda atom: not atom.is_dcp_atom,
            lambda atom: not atom.par.is_convex,
            lambda atom: True,
        ):
            copy = fresh_copy(constraint, [self._swapped(x, is_wanted) for x in constraint.args])
            if copy.is_dcp():
                break
        self._changed.append(copy)
        return copy

    def ties(self, trees: TreeReader) -> tuple[Tie, ...]:
        """Return the ties of the stand-ins to their PARs, whose weightless terms join `trees`."""
        affine = trees.affine
        is_raised = np.zeros(affine.width, dtype=bool)  # some constraint gains if the entry rises
        for constraint in self._changed:
            linear = with_terms(constraint.expr, lambda atom: cp.Constant(np.zeros(atom.shape)))
            matrix = canonical(affine(linear).as_matrix(affine.width))
            gains = (row_sign(constraint) * matrix.data < 0) | (kind_of(constraint) in EQUALITIES)
            is_raised[matrix.indices[gains]] = True
        ties = []
        for atom, variable in self.pairs.values():
            entries = affine(variable).index[:, 0]
            is_pushed_up = id(atom) in self._raised or bool(is_raised[entries].any())
            terms = trees.add_terms(atom, np.zeros(atom.size))
            if len(terms) > 1:  # the rows on single entries, and then the others
                argument = canonical(affine(atom.args[0]).as_matrix(affine.width))
                single = np.diff(argument.indptr) == 1
            for term in terms:
                is_direct = isinstance(term, DirectTerm)
                rows = (single == is_direct) if len(terms) > 1 else slice(None)
                ties.append(Tie(term, entries[rows], is_pushed_up))
        return tuple(ties)


def _holds_nonconvex_par(constraint: cp.Constraint) -> bool:
    """Say whether a PAR in the constraint is neither convex nor concave.

    The DCP rules do not see one that has a weight of 0.
    """
    atoms = variable_atoms(constraint.args)
    return any(isinstance(atom, ParAtom) and not atom.is_dcp_atom for atom in atoms)
