"""The values of the user's own expressions, computed without writing to their variables."""

import copy
import warnings
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom

from cvxpar._linalg import dense, sorted_sparse
from cvxpar._modelling.atom import ParAtom
from cvxpar._modelling.kinds import Kind, kind_of
from cvxpar._typing import Array, Matrix

# What an atom may raise outside its domain: a singular matrix, or a failed inner solve.
_UNDEFINED = (ArithmeticError, AssertionError, ValueError, cp.SolverError)


class Evaluator:
    """Evaluates expressions where each variable has the value listed under its id.

    Walls, indicators and the constraints of a partial problem are left for the caller to check.
    """

    def __init__(self, values: Mapping[int, Array]) -> None:
        self.values = values
        self._known: dict[int, tuple[cp.Expression, Matrix]] = {}

    def __call__(self, expr: cp.Expression) -> Matrix:
        if isinstance(expr, cp.Variable):
            return self.values[expr.id]
        if id(expr) not in self._known:
            self._known[id(expr)] = (expr, self._computed(expr))
        return self._known[id(expr)][1]

    def _computed(self, expr: cp.Expression) -> Matrix:
        kind = kind_of(expr)
        if not expr.size:
            return np.zeros(expr.shape)
        if isinstance(expr, cp.Constant | cp.Parameter):
            return sorted_sparse(expr.value)
        if kind is Kind.INDICATOR:
            return np.zeros(())
        if kind is Kind.PARTIAL_PROBLEM:
            return self(expr.args[0].objective.expr)
        if kind in (Kind.PERSPECTIVE, Kind.SUPPORT_FUNCTION) or not isinstance(expr, Atom):
            return self._through_variables(expr)
        return numeric(expr, [self(arg) for arg in expr.args])

    def _through_variables(self, expr: cp.Expression) -> Array:
        """These expressions write to their variables as they evaluate, so a copy does the work."""
        duplicate, stand_ins = detached(expr)
        for variable, stand_in in zip(expr.variables(), stand_ins):
            stand_in.save_value(np.array(self(variable)))
        try:
            with warnings.catch_warnings(action="ignore"):
                return np.reshape(np.array(duplicate.value, dtype=float), expr.shape)
        except _UNDEFINED:
            return np.full(expr.shape, np.nan)


def numeric(atom: Atom, arguments: list[Matrix]) -> Matrix:
    """An atom's value, or NaN where it has none. A PAR's argument is moved inside its walls."""
    if isinstance(atom, ParAtom):
        return atom.par._pieces.inside(dense(arguments[0]))
    try:
        with np.errstate(all="ignore"):
            return atom.numeric(arguments)
    except _UNDEFINED:
        return np.full(atom.shape, np.nan)


def is_fixed(expr: cp.Expression) -> bool:
    """Whether no variable affects the value. CVXPY misses this for a sum over nothing."""
    if not expr.size or expr.is_constant():
        return True
    return isinstance(expr, Atom) and all(map(is_fixed, expr.args))


def constant_value(expr: cp.Expression) -> Matrix:
    """The value of a fixed expression in double precision. Sparse stays sparse."""
    # x**0 is fixed, yet has no value until x has one.
    value = Evaluator({x.id: np.ones(x.shape) for x in expr.variables()})(expr)
    if sp.issparse(value) and not isinstance(value, sp.csc_array | sp.csr_array):
        value = sp.csc_array(value) if value.ndim == 2 else value.toarray()
    value = value if sp.issparse(value) else np.asarray(value)
    return value.astype(np.result_type(value.dtype, float), copy=False)


def detached(expr: cp.Expression) -> tuple[cp.Expression, list[cp.Variable]]:
    """A copy of `expr` on new variables, and those variables. The data is shared."""
    stand_ins = [_stand_in(variable) for variable in expr.variables()]
    memo: dict[int, Any] = {id(leaf): leaf for leaf in (*expr.constants(), *expr.parameters())}
    memo |= {id(old): new for old, new in zip(expr.variables(), stand_ins)}
    return copy.deepcopy(expr, memo), stand_ins


def _stand_in(variable: cp.Variable) -> cp.Variable:
    """A variable with just the attributes that the DCP rules and the atoms look at."""
    square = variable.ndim == 2 and variable.size > 1 and variable.is_hermitian()
    if variable.is_complex():
        return cp.Variable(variable.shape, **{"hermitian" if square else "complex": True})
    signs = {"nonneg": variable.is_nonneg(), "nonpos": variable.is_nonpos()}
    return cp.Variable(variable.shape, symmetric=square, **signs)
