"""Rewriting the spellings that the reader does not take into ones that it does.

Each rewrite replaces a weighted term of the objective, or of one side of a comparison.
"""

import functools
import operator

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import canonical, dense
from cvxpar._core.base.precision import SAME_NUMBER
from cvxpar._core.function.atom import ParAtom
from cvxpar._core.symbolic.evaluate import Evaluator, fresh_copy, with_terms
from cvxpar._core.symbolic.kinds import COMPARISONS, EQUALITIES, kind_of
from cvxpar._parse.compositions import Composed, composed, needs_a_variable
from cvxpar._parse.constraints import is_row, row_sign
from cvxpar._parse.indefinite import Quadratic, as_quadratic, convexified
from cvxpar._parse.layout import Layout
from cvxpar._parse.linearize import Linearizer
from cvxpar._parse.semidefinite import is_indefinite
from cvxpar._parse.tables import FiniteValues, is_curved, tabulated
from cvxpar._parse.weights import Pushed, pushed_terms

_MAX_TABLE = 5000  # values, for a term that the searches could also take as it is


class Rewriting:
    """Hold a problem's `objective` and `constraints`, which are its own until `rewrite` is called.

    The constraints of the `compositions` then follow the problem's. `raised` has the ids of the
    objective's PARs that are pushed up at a jump. The `tables` are new PARs on finite sets. If it
    `prefers_tables`, it makes them of convex functions too.
    """

    def __init__(self, problem: cp.Problem, is_discrete: bool, prefers_tables: bool) -> None:
        self._problem = problem
        self._is_discrete = is_discrete
        self._prefers_tables = prefers_tables
        self.objective = problem.objective.expr
        self.constraints = list(problem.constraints)
        self.compositions: list[Composed] = []
        self.raised: set[int] = set()
        self.tables: list[ParAtom] = []
        self._aliases: list[tuple[cp.Expression, cp.Expression]] = []  # new, and the user's own

    @property
    def variables(self) -> list[cp.Variable]:
        return [each.variable for each in self.compositions]

    @property
    def has_changed(self) -> bool:
        return bool(self.compositions or self.raised or self.tables)

    def own_values(self, value: Evaluator) -> list[tuple[cp.Expression, Matrix]]:
        """Return each new atom with what the user's own expression gives in its place.

        The two agree only on the tables' points, so anywhere else there is nothing to return.
        """
        for table in self.tables:
            z = dense(value(table.args[0]))
            if np.any(table.par._pieces.distance_outside(z) > SAME_NUMBER * np.abs(z)):
                return []
        return [(new, value(own)) for new, own in self._aliases]

    def rewrite(self) -> None:
        """Rewrite for the present values of the Parameters."""
        problem = self._problem
        self._affine = Linearizer(Layout(problem.variables()), literal=False)
        self._finite = FiniteValues(problem, self._affine, self._is_discrete)
        sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        terms = pushed_terms(self.objective, sign, self._affine)
        new, extra = self._replacements(terms, self._prefers_tables, is_limited=False)
        self.objective = _changed(self.objective, new, [sign * each for each in extra])
        for term in terms:
            atom = new.get(id(term.atom), term.atom)
            if isinstance(atom, ParAtom) and np.any(atom.par._pieces.has_jump & term.is_pushed_up):
                self.raised.add(id(atom))
        self.constraints = list(map(self._constraint, self.constraints))
        self.constraints += [each.constraint for each in self.compositions]

    def _constraint(self, constraint: cp.Constraint) -> cp.Constraint:
        if kind_of(constraint) not in COMPARISONS or is_row(constraint):
            return constraint
        sign = 0.0 if kind_of(constraint) in EQUALITIES else row_sign(constraint)
        terms = pushed_terms(constraint.expr, sign, self._affine)
        becomes_linear = all(isinstance(t.atom, ParAtom) or is_curved(t.atom) for t in terms)
        new, extra = self._replacements(
            terms, self._prefers_tables and becomes_linear, is_limited=True
        )
        if not new:
            return constraint
        left, *right = constraint.args
        left = _changed(left, new, [sign * each for each in extra])
        return fresh_copy(constraint, [left, *(_changed(side, new, []) for side in right)])

    def _replacements(
        self, terms: list[Pushed], may_tabulate: bool, is_limited: bool
    ) -> tuple[dict[int, cp.Expression], list[cp.Expression]]:
        """Return what replaces some of the terms, by their atoms' ids, and any new terms."""
        new: dict[int, cp.Expression] = {}
        quadratics = []
        for term in terms:
            atom = term.atom
            is_refused = not term.is_dcp or is_indefinite(atom, self._affine)
            most = np.inf if is_refused else _MAX_TABLE * (may_tabulate and is_curved(atom))
            if needs_a_variable(term):
                self.compositions.append(composed(term))
                new[id(atom)] = self.compositions[-1].atom
            elif most and (table := tabulated(atom, self._finite, most)) is not None:
                self.tables.append(table)
                self._aliases.append((table, cp.vec(atom, order="F")))
                new[id(atom)] = cp.reshape(table, atom.shape, order="F")
            elif is_refused and (quadratic := self._finite_quadratic(term)):
                quadratics.append((term, quadratic))
                new[id(atom)] = cp.Constant(np.zeros(atom.shape))
        return new, [self._convexified(quadratics, is_limited)] if quadratics else []

    def _convexified(
        self, quadratics: list[tuple[Pushed, Quadratic]], is_limited: bool
    ) -> cp.Expression:
        total = functools.reduce(operator.add, (quadratic for _, quadratic in quadratics))
        form, table = convexified(
            total, self._finite, self._expression_of(total.entries), is_limited
        )
        rest = cp.sum(table) + total.constant
        self.tables.append(table)
        self._aliases.append((form, sum(term.weighted for term, _ in quadratics) - rest))
        return form + rest

    def _finite_quadratic(self, term: Pushed) -> Quadratic | None:
        """Return the weighted term, if it is a quadratic of entries with finitely many values."""
        if term.weight is None:
            return None
        quadratic = as_quadratic(term.atom, term.weight, self._affine)
        if quadratic is None or not quadratic.entries.size:
            return None
        return quadratic if all(at in self._finite.by_entry for at in quadratic.entries) else None

    def _expression_of(self, entries: Array) -> cp.Expression:
        """Return a vector of the user's variables that is these entries of v."""
        variables = [x for x in self._problem.variables() if x.size and x.is_real()]
        flat = cp.hstack([cp.vec(x, order="F") for x in variables])
        matrix = canonical(self._affine(flat).as_matrix(self._affine.width)).tocsc()
        return flat[matrix.indices[matrix.indptr[entries]]]


def _changed(
    expr: cp.Expression, new: dict[int, cp.Expression], extra: list[cp.Expression]
) -> cp.Expression:
    return sum(extra, with_terms(expr, lambda atom: new.get(id(atom), atom)) if new else expr)
