"""Splitting an objective into weighted atoms, however it is spelled."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.cancellation import sum_with_remainder
from cvxpar._core.base.linalg import canonical
from cvxpar._core.symbolic.evaluate import constant_value, is_affine, is_fixed, is_linear_atom
from cvxpar._core.symbolic.kinds import Kind, kind_of
from cvxpar._parse.affine import Affine
from cvxpar._parse.linearize import Linearizer


class Split(NamedTuple):
    weights: list[tuple[cp.Expression, Array]]
    linear: Array
    constant: float
    is_rounded: bool = False  # whether a large part of the constant has swallowed a small one


def split_objective(objective: cp.Expression, sign: float, affine: Linearizer) -> Split:
    """Split sign * objective into weights on its nonlinear atoms, a linear term and a constant.

    It is an affine function of the variables and of those atoms, so the affine reader finds
    the weights if each atom is given places of its own after the variables.
    """
    width = affine.width
    if is_fixed(objective):
        return Split([], np.zeros(width), sign * constant_value(objective).item())
    margins = _logistic_arguments(objective)
    places: dict[int, tuple[cp.Expression, Array]] = {}
    end = width

    def read(expr: cp.Expression) -> Affine:
        nonlocal end
        margin = next((margin for margin in margins if _same(margin, expr)), None)
        if margin is None and isinstance(expr, cp.Variable):
            return affine(expr)
        if margin is None and is_linear_atom(expr):
            return affine.atom(expr, read)
        expr = expr if margin is None else margin
        if id(expr) not in places:
            places[id(expr)] = (expr, np.arange(end, end + expr.size))
            end += expr.size
        return Affine.of(places[id(expr)][1])

    summands = objective.args if kind_of(objective) is Kind.ADD else [objective]
    parts = [affine(each) if is_fixed(each) else read(each) for each in summands]
    read = None  # type: ignore[assignment]  # it refers to itself, which would keep the data
    entries, coefficients = map(np.concatenate, zip(*(part.only_row() for part in parts)))
    row = sign * np.bincount(entries, np.real(coefficients), end) + 0.0
    weights = [(atom, row[at]) for atom, at in places.values()]
    weights.sort(key=lambda pair: is_affine(pair[0]))
    constants = [part.offset for part in parts] + [part.remainder for part in parts]
    constant, remainder = sum_with_remainder(constants)
    is_rounded = remainder is not None
    return Split(weights, row[:width].copy(), sign * np.real(constant).item(), is_rounded)


class Pushed(NamedTuple):
    """Hold a nonlinear term of an expression that is held down, and the way each entry is pushed.

    If the expression is a scalar that is pushed one way, `weight` has the term's weights in it.
    """

    atom: cp.Expression
    is_held_down: Array
    is_pushed_up: Array
    weight: Array | None

    @property
    def is_dcp(self) -> bool:
        is_convex = self.atom.is_convex() and not self.is_pushed_up.any()
        return is_convex or (self.atom.is_concave() and not self.is_held_down.any())

    @property
    def weighted(self) -> cp.Expression:
        return self.weight @ cp.vec(self.atom, order="F")


def pushed_terms(expr: cp.Expression, sign: float, affine: Linearizer) -> list[Pushed]:
    """List the nonlinear terms of sign * expr. With a sign of 0, each is pushed both ways."""
    if is_fixed(expr) or not expr.is_real():
        return []
    places: dict[int, tuple[cp.Expression, Array]] = {}
    end = affine.width

    def read(expr: cp.Expression) -> Affine:
        nonlocal end
        if is_fixed(expr) or isinstance(expr, cp.Variable):
            return affine(expr)
        if is_linear_atom(expr):
            return affine.atom(expr, read)
        if id(expr) not in places:
            places[id(expr)] = (expr, np.arange(end, end + expr.size))
            end += expr.size
        return Affine.of(places[id(expr)][1])

    rows = read(expr)
    matrix = canonical(rows.as_matrix(end)).real * (sign or 1.0)
    down, up = (np.bincount(matrix.indices, s * matrix.data > 0, end) > 0 for s in (1, -1))
    if not sign:
        down = up = down | up
    row = matrix.toarray()[0] if expr.size == 1 and sign else None
    return [
        Pushed(atom, down[at], up[at], None if row is None else row[at])
        for atom, at in places.values()
    ]


def is_logistic(expr: cp.Expression) -> bool:
    return kind_of(expr) is Kind.LOGISTIC and is_affine(expr.args[0]) and not is_fixed(expr)


def _logistic_arguments(expr: cp.Expression) -> list[cp.Expression]:
    """Return the z of each logistic(z) term. A term -y @ z beside it makes a cross-entropy."""
    if is_logistic(expr):
        return [expr.args[0]]
    if is_linear_atom(expr) and not is_affine(expr):
        return [margin for arg in expr.args for margin in _logistic_arguments(arg)]
    return []


def _same(first: cp.Expression, second: cp.Expression) -> bool:
    """Say whether two expressions are spelled alike."""
    if first is second:
        return True
    if type(first) is not type(second) or first.shape != second.shape:
        return False
    if isinstance(first, cp.Constant):
        values = constant_value(first), constant_value(second)
        if any(sp.issparse(value) for value in values):
            return all(map(sp.issparse, values)) and not (values[0] != values[1]).nnz
        return np.array_equal(*values)
    if not isinstance(first, Atom) or len(first.args) != len(second.args):
        return False
    data = [atom.get_data() or [] for atom in (first, second)]
    plain = all(isinstance(item, int | str | tuple | slice | None) for item in data[0] + data[1])
    same_data = plain and repr(data[0]) == repr(data[1]) and "array" not in repr(data[0])
    return same_data and all(map(_same, first.args, second.args))
