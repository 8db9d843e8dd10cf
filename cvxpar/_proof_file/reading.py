"""Reading the user's expressions into a `Statement`, atom by atom."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical, dense, flatten, positions
from cvxpar._core.function.atom import ParAtom
from cvxpar._core.symbolic.evaluate import (
    constant_value,
    is_affine,
    is_fixed,
    is_linear_atom,
    is_quantizable,
)
from cvxpar._core.symbolic.kinds import COMPARISONS, EQUALITIES, Kind, kind_of
from cvxpar._parse.affine import Affine, add, concatenate
from cvxpar._parse.constraints import row_sign
from cvxpar._parse.layout import Layout, entry_attributes
from cvxpar._parse.linearize import Linearizer, flat_value
from cvxpar._parse.names import constraint_name
from cvxpar._parse.reader import Reader
from cvxpar._parse.recognise import unreduced
from cvxpar._proof_file.quadratic_forms import hints
from cvxpar._proof_file.statement import Constraint, Statement, Term, Variable

_MINUS = np.array(-1.0)
_ENTRYWISE = {Kind.EXP: "exp", Kind.LOGISTIC: "logistic", Kind.LOG: "log", Kind.ENTR: "entr"}


class NotCovered(ValueError):
    """The problem holds something for which the checker has no rule."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"A proof file cannot hold {what}, so none was written. "
            "Leave out proof= for a certificate in floating point."
        )


def read_statement(reader: Reader, discrete: bool, v: Array) -> Statement:
    """State the reader's problem, on its levels if `discrete`, with hints for the point v.

    A long running sum gets the variable that the reader gave it, or its matrix would be dense.
    """
    problem = reader.problem
    statement = Statement(reader.sign)
    substitutes = {id(atom): state.substitute for state in reader.states for atom in state.atoms}
    read = _Reading(statement, discrete, substitutes)
    for variable in problem.variables():
        if variable.size:
            read.declare(variable, variable.name())
    for state in reader.states:
        read.declare(state.variable, "cumsum")
    read.near = statement.flat(reader.layout.values(v))
    statement.objective = read.parts(problem.objective.expr)[0]
    for position, constraint in enumerate(problem.constraints):
        read.constrain(constraint, constraint_name(position))
    for count, state in enumerate(reader.states, 1):
        read.constrain(state.constraint, f"running sum {count}")
    _check_curvature(statement)
    return statement


class _Reading:
    def __init__(
        self, statement: Statement, discrete: bool, substitutes: dict[int, cp.Expression]
    ) -> None:
        self._substitutes = substitutes
        self._statement = statement
        self._discrete = discrete
        self._linear = Linearizer(Layout([]), literal=False)
        self._variables: dict[int, Affine] = {}
        self._known: dict[int, tuple[cp.Expression, Affine]] = {}
        self.near = np.zeros(0)

    def declare(self, variable: cp.Variable, wanted: str) -> None:
        """Add a variable, with its attributes as constraints."""
        if variable.attributes["PSD"] or variable.attributes["NSD"]:
            raise NotCovered(f"the semidefinite (PSD or NSD) variable {variable.name()}")
        parts: list[tuple[str, Any, complex]] = [("", np.real, 1)]
        if variable.is_complex():
            parts = [(".real", np.real, 1), (".imag", np.imag, 1j)][variable.is_imag() :]
        low, high, is_integer = entry_attributes(variable)
        maps = []
        for suffix, part, unit in parts:
            name, place = self._statement.declare(wanted + suffix, variable.size)
            declared = Variable(name, variable.shape, np.flatnonzero(is_integer), variable.id, part)
            self._statement.variables.append(declared)
            x = Affine.of(np.arange(place.start, place.stop))
            maps.append(x if unit == 1 else x.times(np.array(unit)))
            for side, end, sign in (("lower", low, -1.0), ("upper", high, 1.0)):
                if (at := np.flatnonzero(np.isfinite(end))).size:
                    left = x.take(at).plus(-end[at]).times(np.array(sign))
                    self._add(Constraint(f"{side} bounds of {name}", left, False))
            if (zero := _structure(variable, x, unit != 1)) is not None:
                self._add(Constraint(f"structure of {name}", zero, True))
        self._variables[variable.id] = add(maps)

    def constrain(self, constraint: cp.Constraint, name: str) -> None:
        if kind_of(constraint) not in COMPARISONS:
            raise NotCovered(f"{name}, which is a {type(constraint).__name__} constraint")
        if not constraint.size:
            return
        left = concatenate(self.parts(constraint.expr)).times(np.array(row_sign(constraint)))
        if (is_infinite := np.isinf(left.offset)).any():  # such a row always holds, or never does
            offset = np.where(is_infinite, np.sign(left.offset), left.offset)
            left = Affine(left.matrix, left.index, left.scale * ~is_infinite, offset, left.order)
        self._add(Constraint(name, left, kind_of(constraint) in EQUALITIES, constraint.id))

    def _add(self, constraint: Constraint) -> None:
        self._statement.constraints.append(constraint)

    def __call__(self, expr: cp.Expression) -> Affine:
        expr = self._substitutes.get(id(expr), expr)
        if is_fixed(expr):
            return Affine.constant(flat_value(expr, expr.shape))
        if isinstance(expr, cp.Variable):
            return self._variables[expr.id]
        if id(expr) not in self._known:
            affine = self._linear.atom(expr, self) if is_linear_atom(expr) else self._atom(expr)
            self._known[id(expr)] = (expr, affine)
        return self._known[id(expr)][1]

    def parts(self, expr: cp.Expression) -> list[Affine]:
        """Return the map of a real expression, or those of a complex one's two parts."""
        return [self(expr)] if expr.is_real() else [self(cp.real(expr)), self(cp.imag(expr))]

    def _atom(self, atom: cp.Expression) -> Affine:
        kind = kind_of(atom)
        if isinstance(atom, ParAtom):
            return self._par(atom)
        if kind is None or kind in (Kind.PARTIAL_PROBLEM, Kind.INDICATOR):
            raise NotCovered(f"the atom {_name(atom)}")
        inner = atom.args[0]
        match kind:
            case Kind.EXP | Kind.LOGISTIC | Kind.LOG | Kind.ENTR:
                return self._term(
                    _ENTRYWISE[kind], self(inner), is_concave=kind in (Kind.LOG, Kind.ENTR)
                )
            case Kind.LOG1P:
                return self._term("log", self(inner).plus(np.ones(inner.size)), is_concave=True)
            case Kind.ABS:
                return self._abs(inner)
            case Kind.NORM1:
                return self(cp.sum(cp.abs(inner), axis=atom.axis))
            case Kind.HUBER if inner.is_real():
                threshold = constant_value(atom.get_data()[0]).item()
                return self._term("huber", self(inner), details={"threshold": threshold})
            case Kind.POWER:
                return self._power(atom)
            case Kind.QUAD_OVER_LIN if is_fixed(atom.args[1]) and flat_value(atom.args[1], ()) > 0:
                return self._squares(inner, _outputs(atom)).over(flat_value(atom.args[1], ()))
            case Kind.QUAD_FORM if (
                is_fixed(atom.args[1]) and inner.is_real() and atom.args[1].is_real()
            ):
                return self._quadratic_form(atom)
            case Kind.PNORM if atom.p == 2:
                return self._grouped("norm", self.parts(inner), _outputs(atom))
            case Kind.LOG_SUM_EXP:
                return self._grouped("log_sum_exp", [self(inner)], _outputs(atom))
            case Kind.NORM_INF if inner.is_real() and is_affine(inner):
                return self._grouped(
                    "max", [self(inner), self(inner).times(_MINUS)], _outputs(atom)
                )
            case Kind.NORM_INF:
                return self._grouped("max", [self._abs(inner)], _outputs(atom))
            case Kind.MAX | Kind.MAXIMUM:
                return self._largest(atom, np.array(1.0))
            case Kind.MIN | Kind.MINIMUM:
                return self._largest(atom, _MINUS).times(_MINUS)
            case Kind.KL_DIV | Kind.REL_ENTR if any(map(is_fixed, atom.args)):
                return self._divergence(atom)
        raise NotCovered(
            f"the atom {_name(atom)}" + (f" with p = {atom.p}" if kind is Kind.PNORM else "")
        )

    def _term(
        self,
        function: str,
        argument: Affine,
        group: int = 1,
        is_concave: bool = False,
        curvature: int | None = None,
        **more: Any,
    ) -> Affine:
        """Add a term, and return the map to its values."""
        if not np.isfinite(argument.offset).all():
            raise NotCovered(f"an infinite number inside the atom {function}")
        statement = self._statement
        wanted = f"{function}_{len(statement.terms) + 1}"
        name, outputs = statement.declare(wanted, argument.size // group)
        curvature = (-1 if is_concave else 1) if curvature is None else curvature
        statement.terms.append(Term(name, function, argument, group, curvature, outputs, **more))
        return Affine.of(np.arange(outputs.start, outputs.stop))

    def _grouped(self, function: str, parts: list[Affine], outputs: Array) -> Affine:
        """Add a term of which row i of each part feeds the value `outputs[i]`."""
        order = np.argsort(np.tile(outputs, len(parts)), kind="stable")
        rows = concatenate(parts).take(order)
        return self._term(function, rows, int(order.size // (outputs.max() + 1)))

    def _par(self, atom: ParAtom) -> Affine:
        par = atom.par
        on_levels = self._discrete and is_quantizable(atom)
        places = self._statement.tables.add(par, atom.size, on_levels)
        curvature = 0 if on_levels else par.is_convex - par.is_concave
        return self._term(
            "par", self(atom.args[0]), curvature=curvature, details={"tables": places.tolist()}
        )

    def _abs(self, inner: cp.Expression) -> Affine:
        if inner.is_real():
            return self._term("abs", self(inner))
        return self._grouped("norm", self.parts(inner), np.arange(inner.size))

    def _squares(self, inner: cp.Expression, outputs: Array) -> Affine:
        """Add the sums of squares, and see through abs and the 2-norm."""
        if kind_of(inner) is Kind.ABS:
            return self._squares(inner.args[0], outputs)
        if kind_of(inner) is Kind.PNORM and inner.p == 2:
            return self._squares(inner.args[0], outputs[_outputs(inner)])
        return self._grouped("sum_squares", self.parts(inner), outputs)

    def _power(self, atom: cp.Expression) -> Affine:
        inner = atom.args[0]
        p = float(atom.p.value)
        if p == 2:
            return self._squares(inner, np.arange(atom.size))
        is_even = not atom._domain() and kind_of(inner) is not Kind.ABS
        argument = self._abs(inner) if is_even else self(inner)
        return self._term("power", argument, is_concave=0 < p < 1, details={"p": p})

    def _quadratic_form(self, atom: cp.Expression) -> Affine:
        argument = self(atom.args[0])
        if not is_affine(atom.args[0]):
            raise NotCovered("a quad_form of an expression that is not affine")
        matrix = constant_value(atom.args[1])
        matrix = matrix if matrix.ndim == 2 else dense(matrix).reshape(1, 1)
        sign = -1.0 if matrix.diagonal().sum() < 0 else 1.0
        found = hints(sign * matrix, argument(self.near))
        if found is None:
            raise NotCovered("a quad_form whose matrix is indefinite")
        details, root = found
        form = self._term("quad_form", argument, argument.size, details=details, root=root)
        return form.times(np.array(sign))

    def _largest(self, atom: cp.Expression, sign: Array) -> Affine:
        """Add the largest of `sign` times the atom's inputs."""
        if kind_of(atom) in (Kind.MAX, Kind.MIN):
            return self._grouped("max", [self(atom.args[0]).times(sign)], _outputs(atom))
        moving = [
            arg for arg in atom.args if not (is_fixed(arg) and not flat_value(arg, arg.shape).any())
        ]
        if len(moving) == 1:
            return self._term("pos", self._spread(moving[0], atom).times(sign))
        parts = [self._spread(arg, atom).times(sign) for arg in atom.args]
        return self._grouped("max", parts, np.arange(atom.size))

    def _divergence(self, atom: cp.Expression) -> Affine:
        """Write rel_entr(p, q) as -q entr(p / q) or -p log(q / p), and kl_div as that + q - p."""
        p, q = (self._spread(arg, atom) for arg in atom.args)
        if is_fixed(atom.args[1]) and np.all(q.offset > 0):
            relative = self._term("entr", p.over(q.offset), is_concave=True).times(-q.offset)
        elif is_fixed(atom.args[0]) and np.all(p.offset >= 0):
            ratio = q.over(np.where(p.offset > 0, p.offset, 1))
            relative = self._term("log", ratio, is_concave=True).times(-p.offset)
        else:
            raise NotCovered(f"the atom {_name(atom)} of numbers that are not positive")
        return relative if kind_of(atom) is Kind.REL_ENTR else add([relative, q, p.times(_MINUS)])

    def _spread(self, arg: cp.Expression, atom: cp.Expression) -> Affine:
        if arg.size == atom.size:
            return self(arg)
        return self(arg).take(flatten(positions(arg.shape), atom.shape))


def _name(atom: cp.Expression) -> str:
    return type(atom).__name__.removesuffix("Approx")


def _outputs(atom: cp.Expression) -> Array:
    """Return, for each input of a reducing atom, the output that it feeds."""
    return unreduced(atom, np.arange(atom.size))


def _structure(variable: cp.Variable, x: Affine, is_imaginary: bool) -> Affine | None:
    """Return what must be 0 in one part of a symmetric, Hermitian, diagonal or sparse variable."""
    attributes = variable.attributes
    own = np.arange(variable.size)
    if attributes["symmetric"] or attributes["hermitian"]:
        mirror = positions(variable.shape).swapaxes(-1, -2).ravel(order="F")
        at = np.flatnonzero(mirror >= own if is_imaginary else mirror > own)
        other = x.take(mirror[at]).times(np.array(1.0 if is_imaginary else -1.0))
        return add([x.take(at), other]) if at.size else None
    is_zero = np.zeros(variable.shape, dtype=bool)
    if attributes["diag"]:
        is_zero = ~np.eye(variable.shape[0], dtype=bool)
    elif attributes["sparsity"]:
        is_zero = ~is_zero
        is_zero[variable.sparse_idx] = False
    return x.take(own[is_zero.ravel(order="F")]) if is_zero.any() else None


def _check_curvature(statement: Statement) -> None:
    """Refuse a function other than a PAR that is pushed the way in which it has no tangents."""
    curvature = np.zeros(statement.width)
    owner = np.zeros(statement.width, dtype=int)
    for k, term in enumerate(statement.terms):
        owner[term.outputs] = k
        curvature[term.outputs] = term.curvature * (term.function != "par")
    if not curvature.any():
        return
    maps = [(statement.objective, statement.sign)]
    maps += [(each.left, 0.0 if each.is_equality else 1.0) for each in statement.constraints]
    for affine, sign in maps:
        matrix = canonical(affine.as_matrix(statement.width))
        bends = matrix.data * curvature[matrix.indices]
        if (wrong := matrix.indices[(bends != 0) & (sign * bends <= 0)]).size:
            function = statement.terms[owner[wrong[0]]].function
            raise NotCovered(f"the atom {function} where it breaks the DCP rules")
