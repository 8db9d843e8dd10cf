"""Reading the expressions that stay CVXPY atoms into trees over affine maps."""

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom

from cvxpar._core.base.arrays import Array
from cvxpar._core.function.atom import ParAtom
from cvxpar._core.model.terms import LearnedTerm, Term
from cvxpar._core.symbolic.evaluate import constant_value, detached, is_affine, is_fixed
from cvxpar._core.symbolic.kinds import COMPARISONS, Kind, kind_of
from cvxpar._core.symbolic.tree import KNOWN_ATOMS, Fixed, Leaf, Node, Opaque, Tree
from cvxpar._parse.affine import Affine
from cvxpar._parse.data_checks import NotDCPError
from cvxpar._parse.learned import has_learned_step
from cvxpar._parse.linearize import Linearizer
from cvxpar._parse.semidefinite import check_exactly_semidefinite
from cvxpar._parse.terms import signed_terms

# CVXPY solves quantum entropies by a quadrature, but evaluates them exactly. With these nodes and
# square roots, the two agree to about 1e-12 for eigenvalues within a factor of 1000.
_QUADRATURE = (5, 5)


class TreeReader:
    """A TreeReader reads trees, and collects what their atoms add to the problem on the way."""

    def __init__(self, affine: Linearizer) -> None:
        self.affine = affine
        self.terms: list[Term] = []
        self.has_negated = False  # whether a PAR has had a negative weight
        self.learned: dict[int, LearnedTerm] = {}  # by atom
        self.discontinuous: dict[int, Affine] = {}  # arguments of PARs with jumps or gaps, by atom
        self.edged: list[tuple[ParAtom, Affine]] = []  # those, and the arguments of PARs with walls
        self.domain: list[cp.Constraint] = []
        self.implied: list[cp.Constraint] = []  # by indicators, partial problems and attributes
        self.inner_variables: list[cp.Variable] = []  # those that partial_optimize minimises over

    def add_terms(self, atom: ParAtom, weight: Array) -> list[Term]:
        """Add the terms of a PAR with an affine argument, and return them."""
        argument = self.affine(atom.args[0])
        if atom.par._pieces.is_discontinuous:
            self.discontinuous[id(atom)] = argument
        if atom.par._pieces.is_discontinuous or np.isfinite(atom.par._pieces.walls).any():
            self.edged.append((atom, argument))
        terms = signed_terms(atom.par, weight, argument, self.affine.width)
        self.has_negated |= bool(np.any(weight < 0))
        self.terms += terms
        return terms

    def tree(self, expr: cp.Expression) -> Tree:
        if is_fixed(expr):
            return Fixed(_frozen(expr))
        if is_affine(expr):
            return self._leaf(expr)
        known = kind_of(expr) in KNOWN_ATOMS or isinstance(expr, ParAtom)
        if self.affine.literal or not (known or (isinstance(expr, Atom) and expr.is_atom_affine())):
            return self._opaque(expr)
        self._note(expr)
        return Node(expr, tuple(self.tree(arg) for arg in expr.args))

    def cone(self, constraint: cp.Constraint) -> Node:
        """Read a constraint that is not a linear row into a tree.

        A cone's complex argument is left untouched, since CVXPY treats such a cone by what it knows
        of the argument, such as being Hermitian.
        """
        untouched = kind_of(constraint) not in COMPARISONS
        children: list[Tree] = []
        for arg in constraint.args:
            is_opaque = untouched and arg.is_complex() and not is_fixed(arg)
            children.append(self._opaque(arg) if is_opaque else self.tree(arg))
        return Node(constraint, tuple(children))

    def _leaf(self, expr: cp.Expression, stand_in: cp.Variable | None = None) -> Leaf:
        argument = self.affine(expr)
        sign = 0
        if expr.is_nonneg():
            sign = 1
        elif expr.is_nonpos():
            sign = -1
        matrix = argument.as_matrix(self.affine.width)
        return Leaf(matrix, argument.offset, expr.shape, sign, stand_in, argument.remainder)

    def _opaque(self, expr: cp.Expression) -> Opaque:
        self._note_all(expr)
        duplicate, stand_ins = detached(expr)
        if getattr(duplicate, "quad_approx", None):
            duplicate.quad_approx = tuple(map(max, duplicate.quad_approx, _QUADRATURE))
        pairs = zip(expr.variables(), stand_ins)
        return Opaque(duplicate, tuple(self._leaf(*pair) for pair in pairs if pair[0].size))

    def _note_all(self, expr: cp.Expression) -> None:
        """Note every atom in an expression. As in CVXPY, its constraints join the problem's."""
        if is_fixed(expr):
            return
        if kind_of(expr) is Kind.INDICATOR:
            self.implied += expr.args
        elif kind_of(expr) is Kind.PARTIAL_PROBLEM:
            inner = expr.args[0]
            outer = {variable.id for variable in expr.dont_opt_vars}
            self.inner_variables += [x for x in inner.variables() if x.id not in outer]
            self.implied += inner.constraints
            self._note_all(inner.objective.expr)
        else:
            if isinstance(expr, Atom):
                self._note(expr)
            for arg in expr.args:
                self._note_all(arg)

    def _note(self, atom: Atom) -> None:
        """Keep an atom's domain. A nested PAR adds a weightless term instead, for its levels."""
        if kind_of(atom) is Kind.QUAD_FORM:
            check_exactly_semidefinite(atom, self.affine)
        if not isinstance(atom, ParAtom):
            self.domain += atom._domain()
        elif has_learned_step(atom):
            raise NotDCPError(
                f"{atom.par!r} has a variable step, so it must be a term of the objective. "
                "To count nonzeros, leave the step out: l0()(V)."
            )
        elif not atom.is_dcp_atom:
            raise NotDCPError(
                f"{atom.par!r} is neither convex nor concave, so it must be a weighted term of the "
                "objective or of one side of <=, >= or ==. To use it inside another function, give "
                "it a variable t, with par.elementwise(x) <= t or par.elementwise(x) == t."
            )
        elif is_affine(atom.args[0]):
            convex = ParAtom(atom.args[0], atom.par._negated()) if atom.is_only_concave else atom
            self.add_terms(convex, np.zeros(atom.size))
        else:
            self.domain += atom._domain()


def _frozen(expr: cp.Expression) -> cp.Expression:
    """Return a fixed expression in a form that has no Parameters and no variables."""
    if not (expr.parameters() or expr.variables()):
        return expr
    constant = cp.Constant(constant_value(expr))
    return cp.psd_wrap(constant) if expr.ndim == 2 and expr.is_psd() else constant
