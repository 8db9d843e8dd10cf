"""The values of the user's own expressions, computed without writing to their variables."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import dense, sorted_sparse
from cvxpar._core.base.silence import silenced
from cvxpar._core.function.atom import ParAtom
from cvxpar._core.symbolic.kinds import Kind, kind_of

# What an atom may raise outside its domain: a singular matrix, or a failed inner solve.
_UNDEFINED = (ArithmeticError, AssertionError, ValueError, cp.SolverError)
_HUGE = 1e250  # stands in for infinity in a product, with a margin for the other factor
_LEAST_PERSPECTIVE = 1e-100  # stands in for s = 0, where the value is a limit
SUPPORT_TOLERANCE = 1e-9  # of the solve that evaluates a support function


class Evaluator:
    """Evaluate expressions where each variable has the value listed under its id.

    Walls, gaps, indicators and the constraints of a partial problem are left for the caller to
    check. A PAR with a `slack`, listed under its atom's id, takes an argument that near a
    breakpoint to be on it. Some expressions may be `given` their values.
    """

    def __init__(
        self,
        values: Mapping[int, Array],
        slack: Mapping[int, Array] | None = None,
        given: Iterable[tuple[cp.Expression, Matrix]] = (),
    ) -> None:
        self.values = values
        self.slack = slack or {}
        self._known = {id(expr): (expr, value) for expr, value in given}

    def __call__(self, expr: cp.Expression) -> Matrix:
        if isinstance(expr, cp.Variable) and id(expr) not in self._known:
            return self.values[expr.id]
        if id(expr) not in self._known:
            self._known[id(expr)] = (expr, self._computed(expr))
        return self._known[id(expr)][1]

    def _computed(self, expr: cp.Expression) -> Matrix:
        kind = kind_of(expr)
        if 0 in expr.shape:
            return np.zeros(expr.shape)
        if isinstance(expr, cp.Constant | cp.Parameter):
            return sorted_sparse(expr.value)
        if kind is Kind.INDICATOR:
            return np.zeros(())
        if kind is Kind.PARTIAL_PROBLEM:
            return self(expr.args[0].objective.expr)
        if kind is Kind.SUPPORT_FUNCTION:
            return _support(expr._parent, dense(self(expr.args[0])))
        if kind is Kind.PERSPECTIVE:
            return self._perspective(expr)
        if not isinstance(expr, Atom):
            raise TypeError(f"cvxpar cannot read {type(expr).__name__}; write it with atoms.")
        arguments = [self(arg) for arg in expr.args]
        if isinstance(expr, ParAtom) and id(expr) in self.slack:
            z = dense(arguments[0])
            slack = self.slack[id(expr)].reshape(expr.shape, order="F")
            knot = expr.par._pieces.nearest_knot(z, slack)
            arguments = [np.where(np.abs(z - knot) <= slack, knot, z)]
        elif isinstance(expr, ParAtom) and expr.par._pieces.is_discontinuous and is_fixed(expr):
            return expr.numeric(arguments)
        value = numeric(expr, arguments)
        is_misshapen = np.shape(value) != expr.shape and np.prod(np.shape(value)) == expr.size
        return np.reshape(dense(value), expr.shape, order="F") if is_misshapen else value

    def _perspective(self, atom: Atom) -> Array:
        """Return the perspective s f(x / s).

        CVXPY's own evaluation writes to the variables, and refuses a small s.
        """
        s = float(np.ravel(self(atom.args[0]))[0])
        if s <= 0 and atom.f_recession is not None:
            return self(atom.f_recession)
        s = max(s, _LEAST_PERSPECTIVE)
        return s * Evaluator({x.id: self(x) / s for x in atom.f.variables()})(atom.f)


def _support(region: Any, y: Array) -> Array:
    """Return the largest y @ x over a set. CVXPY's own evaluation rounds y, and writes to x."""
    stand_ins = {
        x.id: _stand_in(x) for part in (region.x, *region.constraints) for x in part.variables()
    }
    x = stand_ins[region.x.id]
    limits = [rebuilt(c, stand_ins) for c in region.constraints]
    problem = cp.Problem(cp.Maximize(cp.vdot(y.reshape(x.shape, order="F"), x)), limits)
    settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), SUPPORT_TOLERANCE / 10)
    with contextlib.suppress(*_UNDEFINED), silenced():
        return np.array(problem.solve(cp.CLARABEL, **settings))
    return np.array(np.nan)


def numeric(atom: Atom, arguments: list[Matrix]) -> Matrix:
    """Return an atom's value, or NaN where it has none.

    A PAR's argument is first moved inside its walls.
    """
    if isinstance(atom, ParAtom):
        return atom.par._pieces.inside(dense(arguments[0]))
    kind = kind_of(atom)
    try:
        with np.errstate(all="ignore"):
            value = atom.numeric(arguments)
            is_product = kind in (Kind.MULTIPLY, Kind.MATMUL)
            if is_product and not sp.issparse(value) and np.isnan(value).any():
                return _weighted_infinities(atom, arguments)
    except _UNDEFINED:
        return np.full(atom.shape, np.nan)
    if kind is Kind.QUAD_OVER_LIN and not abs(arguments[0]).sum():
        value = np.zeros(atom.shape)  # its limit at 0 / 0
    if kind is Kind.QUAD_OVER_LIN or (kind is Kind.POWER and atom.p.value < 0):
        return np.where(dense(arguments[-1]) < 0, np.nan, value)  # the far side of a pole
    return value


def _weighted_infinities(product: Atom, arguments: list[Matrix]) -> Array:
    """Evaluate a product so that a weight of 0 removes an infinite value, as in 0 * log(0)."""
    huge = [
        value if is_fixed(arg) else np.nan_to_num(value, nan=np.nan, posinf=_HUGE, neginf=-_HUGE)
        for arg, value in zip(product.args, arguments)
    ]
    value = dense(product.numeric(huge))
    return np.where(np.abs(value) > _HUGE**0.8, value * np.inf, value)


def is_fixed(expr: cp.Expression) -> bool:
    """Say whether no variable affects the value. CVXPY misses this for a sum over nothing."""
    if 0 in expr.shape or expr.is_constant():
        return True
    return isinstance(expr, Atom) and all(map(is_fixed, expr.args))


def is_affine(expr: cp.Expression) -> bool:
    """Say whether the expression is made of affine atoms alone.

    CVXPY also calls 0 * atom affine, though it keeps the atom's domain, and so it does a quadratic
    form whose eigenvalues are below 1e-10.
    """
    atoms = variable_atoms([expr])
    return expr.is_affine() and all(is_linear_atom(atom) or is_fixed(atom) for atom in atoms)


def is_quantizable(atom: ParAtom) -> bool:
    """Say whether the PAR has levels, and an affine argument to restrict to them."""
    return atom.par.levels.size > 0 and is_affine(atom.args[0])


def variable_atoms(roots: Iterable[cp.Expression]) -> Iterator[cp.Expression]:
    """Yield, once, each node of these expressions that has arguments and is not constant."""
    seen = set()
    waiting = list(roots)
    while waiting:
        node = waiting.pop()
        if node.args and id(node) not in seen and not node.is_constant():
            seen.add(id(node))
            if isinstance(node, Atom):
                waiting += node.args
            yield node


def is_linear_atom(expr: cp.Expression) -> bool:
    """Say whether the atom is linear. A straight PAR is not, since it may have walls."""
    if isinstance(expr, ParAtom) or kind_of(expr) is Kind.QUAD_FORM:
        return False
    return isinstance(expr, Atom) and expr.is_atom_affine()


def with_terms(
    expr: cp.Expression, swap: Callable[[cp.Expression], cp.Expression]
) -> cp.Expression:
    """Return the expression with `swap` applied to each atom of which it is an affine function."""
    if is_fixed(expr) or is_affine(expr):
        return expr
    if not is_linear_atom(expr):
        return swap(expr)
    return expr.copy([with_terms(arg, swap) for arg in expr.args])


def constant_value(expr: cp.Expression) -> Matrix:
    """Return the value of a fixed expression in double precision. A sparse one stays sparse."""
    if type(expr) in (cp.Constant, cp.Parameter) and 0 not in expr.shape:
        value = sorted_sparse(expr.value)
    else:  # x**0 is fixed, yet has no value until x has one
        value = Evaluator({x.id: np.ones(x.shape) for x in expr.variables()})(expr)
    if sp.issparse(value) and not isinstance(value, sp.csc_array | sp.csr_array):
        value = sp.csc_array(value) if value.ndim == 2 else value.toarray()
    value = value if sp.issparse(value) else np.asarray(value)
    return value.astype(np.result_type(value.dtype, float), copy=False)


def fresh_copy(constraint: cp.Constraint, args: list[cp.Expression]) -> cp.Constraint:
    """Return the same kind of constraint on other arguments, with a new id.

    `Constraint.copy` would keep the id.
    """
    return type(constraint)(*args, *constraint.get_data()[:-1])


def rebuilt(node: Any, stand_ins: dict[int, cp.Variable]) -> Any:
    """Copy an expression or a constraint, with the stand-ins in place of its variables.

    CVXPY's `tree_copy` misses what some kinds of node hold beside their arguments.
    """
    kind = kind_of(node)
    if node is None:
        return None
    if isinstance(node, cp.Expression) and is_fixed(node):
        return cp.Constant(constant_value(node)) if node.variables() else node
    if isinstance(node, cp.Variable):
        return stand_ins[node.id]
    if kind is Kind.PERSPECTIVE:
        parts = (node.f, node.args[0], node.f_recession)
        return cp.perspective(*(rebuilt(part, stand_ins) for part in parts))
    if kind is Kind.PARTIAL_PROBLEM:
        return rebuilt(node.args[0].objective.expr, stand_ins)
    args = [rebuilt(arg, stand_ins) for arg in node.args]
    if kind is Kind.SUPPORT_FUNCTION:
        return node._parent(*args)
    if kind is Kind.INDICATOR:
        return cp.Constant(0.0)
    return fresh_copy(node, args) if isinstance(node, cp.Constraint) else node.copy(args)


def _stand_in(variable: cp.Variable) -> cp.Variable:
    """Return a new variable with just the attributes that the DCP rules and the atoms look at."""
    square = variable.ndim == 2 and variable.size > 1 and variable.is_hermitian()
    if variable.is_complex():
        return cp.Variable(variable.shape, **{"hermitian" if square else "complex": True})
    signs = {"nonneg": variable.is_nonneg(), "nonpos": variable.is_nonpos()}
    return cp.Variable(variable.shape, symmetric=square, **signs)


def detached(expr: cp.Expression) -> tuple[cp.Expression, list[cp.Variable]]:
    """Return a copy of `expr` on new variables, and those variables.

    Like an `Evaluator`, it leaves the constraints of indicators and partial problems to the caller.
    """
    stand_ins = {variable.id: _stand_in(variable) for variable in expr.variables()}
    return rebuilt(expr, stand_ins), list(stand_ins.values())
