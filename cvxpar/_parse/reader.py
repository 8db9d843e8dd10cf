"""Reading a user's `cp.Problem` into a `Model`, and writing an answer back."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom

from cvxpar._base.arrays import Array
from cvxpar._base.linalg import canonical, dense, flatten
from cvxpar._function.atom import ParAtom
from cvxpar._model.model import Model
from cvxpar._model.point import Evaluation, Point
from cvxpar._model.rows import LinearRows
from cvxpar._model.smooth import SmoothLoss
from cvxpar._model.symbolic import SymbolicTerm
from cvxpar._model.terms import Term
from cvxpar._parse import data_checks
from cvxpar._parse.affine import Affine
from cvxpar._parse.agreement import agrees_somewhere
from cvxpar._parse.layout import Layout
from cvxpar._parse.linearize import flat_value, linearize, linearize_literally
from cvxpar._parse.objective import is_logistic, split_objective
from cvxpar._parse.recognise import LossBlock, recognise, with_labels
from cvxpar._parse.smooth_builder import SmoothBuilder
from cvxpar._parse.terms import joined_terms, make_terms
from cvxpar._symbolic.evaluate import Evaluator, constant_value, detached, is_fixed
from cvxpar._symbolic.kinds import COMPARISONS, EQUALITIES, Kind, kind_of
from cvxpar._symbolic.tree import KNOWN_ATOMS, Fixed, Leaf, Node, Opaque, Tree

# CVXPY solves quantum entropies by a quadrature, but evaluates them exactly. With these nodes and
# square roots, the two agree to about 1e-12 for eigenvalues within a factor of 1000.
_QUADRATURE = (5, 5)
_REFUSED: dict[Kind | None, str] = {
    Kind.FINITE_SET: "cvxpar cannot read cp.FiniteSet; use a PAR and cvxpar.quantize.",
    Kind.OPERATOR_ENTROPY_CONE: "cvxpar cannot check OpRelEntrConeQuad; use cp.quantum_rel_entr.",
}

# For each problem that has been compared with its model: whether it must be read literally.
_LITERAL: WeakKeyDictionary[cp.Problem, bool] = WeakKeyDictionary()


class NotDCPError(cp.error.DCPError, ValueError):
    """The problem is not a DCP loss plus weighted PAR terms."""


class Reader:
    """Reads one problem, as often as its Parameters change. It never alters the problem."""

    def __init__(self, problem: cp.Problem) -> None:
        if not isinstance(problem, cp.Problem):
            raise TypeError(
                f"problem must be a cvxpy.Problem, not {type(problem).__name__}; "
                "write cp.Problem(cp.Minimize(...))."
            )
        if not any(variable.size for variable in problem.variables()):
            raise ValueError("problem has no variables; give the PAR a cp.Variable.")
        data_checks.check_constants(problem)
        self.problem = problem
        self.sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        self.layout = Layout(problem.variables())
        self._builder = SmoothBuilder(self.layout.size)
        self._known: dict[int, tuple[cp.Expression, Affine]] = {}

    def read(self) -> Model:
        """The model. The first time, it must match the user's expressions at a trial point.

        If it does not, the problem is read literally: no loss is recognised, and every atom that
        is not linear goes to CVXPY untouched.
        """
        data_checks.check_parameters(self.problem)
        if self.problem in _LITERAL:
            return self._read(_LITERAL[self.problem])
        for literal in (False, True):
            model = self._read(literal)
            if agrees_somewhere(model, self.evaluate):
                _LITERAL[self.problem] = literal
                return model
            self._known.clear()
        raise ValueError(
            "cvxpar cannot reproduce the values of this problem's expressions; an atom in it may "
            "be declared affine or constant wrongly."
        )

    def _read(self, literal: bool) -> Model:
        self._literal = literal
        self._linearize = linearize_literally if literal else linearize
        self._terms: list[Term] = []
        self._domain: list[cp.Constraint] = []
        self._implied: list[cp.Constraint] = []
        self.inner_variables: list[cp.Variable] = []  # those that partial_optimize minimises over
        with np.errstate(invalid="ignore", over="ignore"):  # infinite data is reported
            smooth, symbolic = self._objective()
            data_checks.check_objective(smooth, symbolic, self._terms)
            rows, cones = self._constraints()
        lower, upper, integer = self.layout.attributes()
        domain = self._domains(lower, upper)
        terms = joined_terms(self._terms)
        return Model(smooth, terms, rows, lower, upper, integer, symbolic, cones, domain)

    def evaluate(self, v: Array) -> Evaluation:
        """What the user's own expressions come to at v, in the order of the last model read."""
        value = Evaluator(self.layout.values(v))
        rows, cones = [np.zeros(0)], []
        for constraint in self._all_constraints():
            if _is_linear(constraint):
                row = _direction(constraint) * flatten(
                    value(constraint.expr), constraint.expr.shape
                )
                rows.append(np.where(np.isinf(row), np.sign(row), row))
            else:
                cones.append([value(arg) for arg in constraint.args])
        objective = self.sign * np.real(dense(value(self.problem.objective.expr))).item()
        return Evaluation(objective if objective > -np.inf else np.inf, np.concatenate(rows), cones)

    def affine(self, expr: cp.Expression) -> Affine:
        if isinstance(expr, cp.Variable):
            return self.layout.maps[expr.id]
        if is_fixed(expr):
            return Affine.constant(flat_value(expr, expr.shape))
        if id(expr) in self._known:
            return self._known[id(expr)][1]
        result = self._linearize(expr, self.affine)
        if not expr.parameters():
            self._known[id(expr)] = (expr, result)
        return result

    def _objective(self) -> tuple[SmoothLoss, tuple[SymbolicTerm, ...]]:
        width = self.layout.size
        weights, linear, constant = split_objective(
            self.problem.objective.expr, self.sign, self.affine, self._linearize, width
        )
        blocks: dict[int, LossBlock] = {}
        symbolic = []
        for atom, weight in weights:
            if atom.is_affine():  # the argument of a logistic atom, standing alone
                key = next(id(a) for a, _ in weights if is_logistic(a) and a.args[0] is atom)
                labelled = with_labels(blocks[key], weight) if key in blocks else None
                if labelled:
                    blocks[key] = labelled
                else:
                    argument = self.affine(atom)
                    linear = linear + argument.as_matrix(width).T @ weight
                    constant += argument.offset @ weight
            elif kind_of(atom) is Kind.INDICATOR:
                self._implied += atom.args
            elif isinstance(atom, ParAtom) and atom.args[0].is_affine():
                if np.any(weight < 0):
                    raise NotDCPError(
                        f"The weight on {atom.par!r} is negative ({weight.min():g}). Add a PAR "
                        "with a nonnegative weight under Minimize, or subtract it under Maximize."
                    )
                self._terms += make_terms(atom.par, weight, self.affine(atom.args[0]), width)
            elif block := self._recognised(atom, weight):
                blocks[id(atom)] = block
            else:
                symbolic.append(self._symbolic(atom, weight))
        return self._builder.build(list(blocks.values()), linear, constant), tuple(symbolic)

    def _recognised(self, atom: cp.Expression, weight: Array) -> LossBlock | None:
        if self._literal or kind_of(atom) not in KNOWN_ATOMS:
            return None
        return recognise(atom, weight, self.affine, self.layout.size)

    def _symbolic(self, atom: cp.Expression, weight: Array) -> SymbolicTerm:
        node = self._tree(atom)
        assert isinstance(node, Node)
        upward = atom.is_convex() and not np.any(weight < 0)
        if not (upward or (atom.is_concave() and not np.any(weight > 0))):
            raise NotDCPError(
                f"The objective's term {atom} breaks the DCP rules. Apart from PAR terms "
                "it must be convex under Minimize and concave under Maximize."
            )
        return SymbolicTerm(node, weight)

    def _tree(self, expr: cp.Expression) -> Tree:
        if is_fixed(expr):
            return Fixed(_frozen(expr))
        if expr.is_affine():
            return self._leaf(expr)
        known = kind_of(expr) in KNOWN_ATOMS or isinstance(expr, ParAtom)
        if self._literal or not (known or (isinstance(expr, Atom) and expr.is_atom_affine())):
            return self._opaque(expr)
        self._note(expr)
        return Node(expr, tuple(self._tree(arg) for arg in expr.args))

    def _leaf(self, expr: cp.Expression, stand_in: cp.Variable | None = None) -> Leaf:
        argument = self.affine(expr)
        sign = 1 if expr.is_nonneg() else -1 if expr.is_nonpos() else 0
        matrix = argument.as_matrix(self.layout.size)
        return Leaf(matrix, argument.offset, expr.shape, sign, stand_in)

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
            self._implied += expr.args
        elif kind_of(expr) is Kind.PARTIAL_PROBLEM:
            inner, outer = expr.args[0], {variable.id for variable in expr.dont_opt_vars}
            self.inner_variables += [x for x in inner.variables() if x.id not in outer]
            self._implied += inner.constraints
            self._note_all(inner.objective.expr)
        else:
            if isinstance(expr, Atom):
                self._note(expr)
            for arg in expr.args:
                self._note_all(arg)

    def _note(self, atom: Atom) -> None:
        """Keep an atom's domain. A nested PAR adds a weightless term instead, for its levels."""
        if not isinstance(atom, ParAtom):
            self._domain += atom._domain()
        elif not atom.par.is_convex:
            raise NotDCPError(
                f"{atom.par!r} is not convex, so it must be a weighted term of the objective with "
                "an affine argument; it cannot stand in a constraint or be composed."
            )
        elif atom.args[0].is_affine():
            argument = self.affine(atom.args[0])
            self._terms += make_terms(atom.par, np.zeros(atom.size), argument, self.layout.size)
        else:
            self._domain += atom._domain()

    def _all_constraints(self) -> Iterator[cp.Constraint]:
        """Those that are implied while this runs are included."""
        return chain(self.problem.constraints, self._implied)

    def _constraints(self) -> tuple[LinearRows, tuple[Node, ...]]:
        for variable in self.layout.variables:
            self._implied += [variable >> 0] if variable.attributes["PSD"] else []
            self._implied += [variable << 0] if variable.attributes["NSD"] else []
        rows, cones = [], []
        for position, constraint in enumerate(self._all_constraints()):
            if kind_of(constraint) in _REFUSED:
                raise TypeError(_REFUSED[kind_of(constraint)])
            if _is_linear(constraint):
                argument = self.affine(constraint.expr)
                rows.append(self._rows(constraint, argument))
                data_checks.check_rows(self.problem, position, argument)
                continue
            cones.append(self._cone(constraint))
            data_checks.check_cone(self.problem, position, cones[-1])
            if not constraint.is_dcp():
                raise NotDCPError(f"The constraint {constraint} breaks the DCP rules.")
        return LinearRows.none(self.layout.size).joined(*rows), tuple(cones)

    def _cone(self, constraint: cp.Constraint) -> Node:
        """CVXPY treats a complex cone by what it knows of the argument, such as being Hermitian."""
        untouched = kind_of(constraint) not in COMPARISONS
        children = (
            self._opaque(arg)
            if untouched and arg.is_complex() and not is_fixed(arg)
            else self._tree(arg)
            for arg in constraint.args
        )
        return Node(constraint, tuple(children))

    def _rows(self, constraint: cp.Constraint, argument: Affine) -> LinearRows:
        argument = argument.times(np.array(-1.0)) if _direction(constraint) < 0 else argument
        equal = np.full(argument.size, kind_of(constraint) in EQUALITIES)
        # An infinite side makes a row that always holds, or never does.
        finite = np.isfinite(argument.offset)
        offset = np.where(finite, argument.offset, np.sign(argument.offset))
        matrix = replace(argument, scale=argument.scale * finite).as_matrix(self.layout.size)
        return LinearRows(canonical(matrix), offset, equal)

    def _domains(self, lower: Array, upper: Array) -> tuple[Node, ...]:
        """The atoms' domains. Those that bound single entries also tighten the bounds."""
        terms, implied, nodes = list(self._terms), list(self._implied), []
        for constraint in [
            c for c in self._domain if c.is_dcp() and not all(map(is_fixed, c.args))
        ]:
            nodes.append(self._cone(constraint))
            if _is_linear(constraint):
                _, column, low, high = self._rows(constraint, self.affine(constraint.expr)).bounds()
                np.maximum.at(lower, column, low)
                np.minimum.at(upper, column, high)
        self._terms, self._implied = terms, implied
        return tuple(nodes)

    def duals(self, point: Point) -> list[Any]:
        """The dual value of each of the user's constraints; None where the point has none."""
        duals, start = [], 0
        cones = iter(point.cone_duals or ())
        for constraint in self.problem.constraints:
            if not _is_linear(constraint):
                duals.append(next(cones, None))
            elif point.multipliers is None:
                duals.append(None)
            else:
                shape, size = constraint.expr.shape, constraint.expr.size
                dual = _shaped(point.multipliers[start : start + size], shape)
                duals.append(dual)
                start += size
        return duals


def _shaped(values: Array, shape: tuple[int, ...]) -> Any:
    return values.reshape(shape, order="F").copy() if shape else float(values[0])


def _is_linear(constraint: cp.Constraint) -> bool:
    if kind_of(constraint) not in COMPARISONS:
        return False
    expr = constraint.expr
    return (expr.is_affine() or is_fixed(expr)) and expr.is_real()


def _direction(constraint: cp.Constraint) -> float:
    """The factor that turns a linear constraint's expression into one that is at most 0."""
    return -1.0 if kind_of(constraint) is Kind.NONNEG else 1.0


def _frozen(expr: cp.Expression) -> cp.Expression:
    """A fixed expression with no Parameters and no variables."""
    if not (expr.parameters() or expr.variables()):
        return expr
    constant = cp.Constant(constant_value(expr))
    return cp.psd_wrap(constant) if expr.ndim == 2 and expr.is_psd() else constant
