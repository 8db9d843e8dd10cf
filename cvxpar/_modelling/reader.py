"""Reading a user's `cp.Problem` into a `Model`, and writing an answer back."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero
from cvxpy.transforms.indicator import indicator

from cvxpar._modelling.affine import Affine
from cvxpar._modelling.atom import ParAtom
from cvxpar._modelling.layout import Layout
from cvxpar._modelling.linearize import flat_value, linearize
from cvxpar._modelling.model import Model, Point
from cvxpar._modelling.objective import is_logistic, split_objective
from cvxpar._modelling.recognise import Block, SmoothBuilder, recognise, with_labels
from cvxpar._modelling.smooth import SmoothLoss
from cvxpar._modelling.symbolic import Fixed, Leaf, Node, SymbolicTerm
from cvxpar._modelling.terms import LinearRows, Term, canonical, joined_terms, make_terms
from cvxpar._typing import Array

_LINEAR = (Inequality, Equality, Zero, NonNeg, NonPos)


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
        if not problem.variables():
            raise ValueError("problem has no variables; give the PAR a cp.Variable.")
        self.problem = problem
        self.sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        self.layout = Layout(problem.variables())
        self._builder = SmoothBuilder(self.layout.size)
        self._known: dict[int, tuple[cp.Expression, Affine]] = {}
        for constant in problem.constants():
            if not _is_free_of_nan(constant.value):
                raise ValueError(
                    f"The problem's data of shape {constant.shape} contains NaN; "
                    "drop or fill the missing values."
                )

    def read(self) -> Model:
        for parameter in self.problem.parameters():
            if parameter.value is None:
                raise ValueError(f"Parameter {parameter.name()} has no value; set its .value.")
            if not _is_free_of_nan(parameter.value):
                raise ValueError(f"Parameter {parameter.name()} contains NaN; give it numbers.")
        self._terms: list[Term] = []
        self._domain: list[cp.Constraint] = []
        self._implied: list[cp.Constraint] = []
        with np.errstate(invalid="ignore"):  # infinite data is reported below
            smooth, symbolic = self._objective()
        numbers: list[Any] = [smooth.linear, smooth.ridge, smooth.constant, smooth.column_curvature]
        numbers += [loss.offset for loss in smooth.rows] + [t.weight for t in self._terms]
        numbers += [array for t in self._terms for array in (t.offset, getattr(t, "scale", 0))]
        if not all(np.isfinite(array).all() for array in numbers):
            raise ValueError("The objective's data contains infinity; give finite numbers.")
        rows, cones = self._constraints()
        lower, upper, integer = self.layout.attributes()
        domain = self._domains(lower, upper)
        terms = joined_terms(self._terms)
        return Model(smooth, terms, rows, lower, upper, integer, symbolic, cones, domain)

    def affine(self, expr: cp.Expression) -> Affine:
        if isinstance(expr, cp.Variable):
            return self.layout.maps[expr.id]
        if expr.is_constant():
            return Affine.constant(flat_value(expr, expr.shape))
        if id(expr) in self._known:
            return self._known[id(expr)][1]
        result = linearize(expr, self.affine)
        if not expr.parameters():
            self._known[id(expr)] = (expr, result)
        return result

    def _objective(self) -> tuple[SmoothLoss, tuple[SymbolicTerm, ...]]:
        width = self.layout.size
        weights, linear, constant = split_objective(
            self.problem.objective.expr, self.sign, self.affine, width
        )
        blocks: dict[int, Block] = {}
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
            elif isinstance(atom, indicator):
                self._implied += atom.args
            elif isinstance(atom, ParAtom) and atom.args[0].is_affine():
                if np.any(weight < 0):
                    raise NotDCPError(
                        f"The weight on {atom.par!r} is negative ({weight.min():g}). Add a PAR "
                        "with a nonnegative weight under Minimize, or subtract it under Maximize."
                    )
                self._terms += make_terms(atom.par, weight, self.affine(atom.args[0]), width)
            elif isinstance(atom, Atom) and (block := recognise(atom, weight, self.affine, width)):
                blocks[id(atom)] = block
            else:
                node = self._tree(atom)
                assert isinstance(node, Node)
                upward = atom.is_convex() and np.all(weight >= 0)
                if not (upward or (atom.is_concave() and np.all(weight <= 0))):
                    raise NotDCPError(
                        f"The objective's term {atom} breaks the DCP rules. Apart from PAR terms "
                        "it must be convex under Minimize and concave under Maximize."
                    )
                symbolic.append(SymbolicTerm(node, weight))
        return self._builder.build(list(blocks.values()), linear, constant), tuple(symbolic)

    def _tree(self, expr: Any) -> Node | Leaf | Fixed:
        if isinstance(expr, cp.Expression):
            if expr.is_constant():
                return Fixed(_frozen(expr))
            if expr.is_affine():
                argument = self.affine(expr)
                sign = 1 if expr.is_nonneg() else -1 if expr.is_nonpos() else 0
                return Leaf(argument.as_matrix(self.layout.size), argument.offset, expr.shape, sign)
            if not isinstance(expr, Atom) or isinstance(expr, cp.perspective):
                raise TypeError(
                    f"cvxpar cannot read {type(expr).__name__} here; write it with variables and "
                    "constraints of your own."
                )
            if isinstance(expr, ParAtom):
                self._note_nested(expr)
            else:
                self._domain += expr._domain()
        return Node(expr, tuple(self._tree(arg) for arg in expr.args))

    def _note_nested(self, atom: ParAtom) -> None:
        """A PAR inside another atom or a constraint adds a weightless term, for its levels."""
        if not atom.par.is_convex:
            raise NotDCPError(
                f"{atom.par!r} is not convex, so it must be a weighted term of the objective with "
                "an affine argument; it cannot stand in a constraint or be composed."
            )
        if atom.args[0].is_affine():
            argument = self.affine(atom.args[0])
            self._terms += make_terms(atom.par, np.zeros(atom.size), argument, self.layout.size)

    def _constraints(self) -> tuple[LinearRows, tuple[Node, ...]]:
        for variable in self.layout.variables:
            self._implied += [variable >> 0] if variable.attributes["PSD"] else []
            self._implied += [variable << 0] if variable.attributes["NSD"] else []
        rows, cones = [], []
        for constraint in (*self.problem.constraints, *self._implied):
            if _is_linear(constraint):
                rows.append(self._rows(constraint))
                continue
            if isinstance(constraint, cp.FiniteSet):
                raise TypeError("cvxpar cannot read cp.FiniteSet; use a PAR and cvxpar.quantize.")
            node = self._tree(constraint)
            if not constraint.is_dcp():
                raise NotDCPError(f"The constraint {constraint} breaks the DCP rules.")
            assert isinstance(node, Node)
            cones.append(node)
        return LinearRows.none(self.layout.size).joined(*rows), tuple(cones)

    def _rows(self, constraint: cp.Constraint) -> LinearRows:
        argument = self.affine(constraint.expr)
        argument = argument.times(np.array(-1.0)) if isinstance(constraint, NonNeg) else argument
        equal = np.full(argument.size, isinstance(constraint, Equality | Zero))
        # An infinite side makes a row that always holds, or never does.
        finite = np.isfinite(argument.offset)
        offset = np.where(finite, argument.offset, np.sign(argument.offset))
        matrix = replace(argument, scale=argument.scale * finite).as_matrix(self.layout.size)
        return LinearRows(canonical(matrix), offset, equal)

    def _domains(self, lower: Array, upper: Array) -> tuple[Node, ...]:
        """The atoms' domains. Those that bound single entries also tighten the bounds."""
        terms, nodes = list(self._terms), []
        for constraint in [c for c in self._domain if c.variables() and c.is_dcp()]:
            node = self._tree(constraint)
            assert isinstance(node, Node)
            nodes.append(node)
            if _is_linear(constraint):
                _, column, low, high = self._rows(constraint).bounds()
                np.maximum.at(lower, column, low)
                np.minimum.at(upper, column, high)
        self._terms = terms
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


def _is_free_of_nan(value: Any) -> bool:
    values = value.data if sp.issparse(value) else np.asarray(value)
    return not (values.size and np.isnan(values.min()))


def _is_linear(constraint: cp.Constraint) -> bool:
    if not isinstance(constraint, _LINEAR):
        return False
    return constraint.expr.is_affine() and constraint.expr.is_real()


def _frozen(expr: cp.Expression) -> cp.Expression:
    """A constant expression with its Parameters replaced by their values."""
    if not expr.parameters():
        return expr
    constant = cp.Constant(expr.value)
    return cp.psd_wrap(constant) if expr.ndim == 2 and expr.is_psd() else constant
