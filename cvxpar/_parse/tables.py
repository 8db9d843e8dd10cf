"""A function of an entry that has finitely many values, written as a table of its values."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.elementwise import Elementwise

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical, flatten
from cvxpar._core.base.lookup import padded
from cvxpar._core.function.atom import ParAtom
from cvxpar._core.function.par import from_pieces
from cvxpar._core.function.pieces import on_points
from cvxpar._core.model.propagation import propagated
from cvxpar._core.model.terms import DirectTerm
from cvxpar._core.symbolic.evaluate import Evaluator, is_affine, is_fixed, variable_atoms
from cvxpar._core.symbolic.kinds import Kind, kind_of
from cvxpar._parse.constraints import is_row, linear_rows
from cvxpar._parse.linearize import Linearizer
from cvxpar._parse.terms import make_terms

_MAX_INTEGERS = 256  # values of an integer variable
# Functions that the searches take better as they are: squares aside, these are piecewise linear.
_UNCURVED = (Kind.ABS, Kind.MAXIMUM, Kind.MINIMUM)
_ARITHMETIC = (Kind.ADD, Kind.NEGATE, Kind.MULTIPLY, Kind.DIVIDE)


class Values(NamedTuple):
    """Hold, for each row of an expression, its entry of v and a padded row of its values."""

    entries: list[int]
    points: Array


class FiniteValues:
    """Find the values that entries of v may take, where a PAR or an integer's bounds list them.

    If the problem `is_discrete`, a PAR's levels are such a list.
    """

    def __init__(self, problem: cp.Problem, affine: Linearizer, is_discrete: bool) -> None:
        self._problem = problem
        self._affine = affine
        self._is_discrete = is_discrete

    @cached_property
    def by_entry(self) -> dict[int, Array]:
        found: dict[int, Array] = {}
        for entry, values in (*self._of_integers(), *self._of_pars()):
            if entry not in found or values.size < found[entry].size:
                found[entry] = values
        return found

    def _of_integers(self) -> Iterator[tuple[int, Array]]:
        affine = self._affine
        lower, upper, integer = affine.layout.attributes()
        if integer.any():
            linear = [
                (each, affine(each.expr)) for each in self._problem.constraints if is_row(each)
            ]
            rows = linear_rows(linear, affine.width)
            lower, upper = np.sort(propagated(rows.take(rows.counts > 0), lower, upper), axis=0)
        lower, upper = np.floor(lower + 0.5), np.ceil(upper - 0.5)  # which loses no whole number
        for entry in np.flatnonzero(integer & (upper - lower < _MAX_INTEGERS)).tolist():
            yield entry, np.arange(lower[entry], max(upper[entry], lower[entry]) + 1)

    def _of_pars(self) -> Iterator[tuple[int, Array]]:
        sides = [side for each in self._problem.constraints for side in each.args]
        for atom in variable_atoms([self._problem.objective.expr, *sides]):
            if not (isinstance(atom, ParAtom) and is_affine(atom.args[0])):
                continue
            has_levels = self._is_discrete and atom.par.levels.size
            if not (has_levels or atom.par._pieces.is_finite_set):
                continue
            argument = self._affine(atom.args[0])
            for term in make_terms(atom.par, np.zeros(atom.size), argument, self._affine.width):
                if isinstance(term, DirectTerm):
                    points = term.par.levels if has_levels else term.pieces.knots
                    values = term.inverse(np.atleast_2d(points).T).T
                    yield from zip(term.column.tolist(), map(np.unique, values))

    def of(self, expr: cp.Expression) -> Values | None:
        """Return the values of an affine expression, if each row is on one entry that has few."""
        if not expr.is_real():
            return None
        argument = self._affine(expr)
        if argument.matrix is not None and (argument.matrix != 0).sum(axis=1).max() > 1:
            return None  # known without the whole matrix, which may be huge
        matrix = canonical(argument.as_matrix(self._affine.width))
        entries = matrix.indices.tolist()
        if np.any(np.diff(matrix.indptr) != 1) or not all(
            each in self.by_entry for each in entries
        ):
            return None
        x = padded([self.by_entry[entry] for entry in entries]).T
        p, q, r = (
            argument.fraction() if argument.matrix is None else (matrix.data, argument.offset, 1)
        )
        return Values(entries, ((p * x + q) / r).T)


def _entrywise_parts(expr: cp.Expression) -> tuple[list[cp.Expression], list[cp.Expression]] | None:
    """Return an entrywise formula's affine arguments and its atoms, or None if it is not one."""
    if is_fixed(expr):
        return [], []
    if is_affine(expr):
        return [expr], []
    is_entrywise = isinstance(expr, Elementwise) or kind_of(expr) in _ARITHMETIC
    if not is_entrywise or isinstance(expr, ParAtom):
        return None
    arguments = []
    atoms = [expr]
    for arg in expr.args:
        parts = _entrywise_parts(arg)
        if parts is None or (parts[0] and arg.shape != expr.shape):
            return None
        arguments += parts[0]
        atoms += parts[1]
    return arguments, atoms


def is_curved(atom: cp.Expression) -> bool:
    """Say whether the atom is an entrywise function that a linear or quadratic program lacks."""
    if not isinstance(atom, Elementwise) or isinstance(atom, ParAtom):
        return False
    kind = kind_of(atom)
    return kind not in _UNCURVED and not (kind is Kind.POWER and atom.p.value in (0, 1, 2))


def tabulated(atom: cp.Expression, finite: FiniteValues, most: float) -> ParAtom | None:
    """Return the flattened atom as a table of at most so many values, or None if it is not one."""
    parts = _entrywise_parts(atom) if atom.size <= most else None
    if parts is None:
        return None
    arguments, atoms = parts
    found = [each for each in map(finite.of, arguments) if each]
    if len(found) < len(arguments) or found[0].points.size > most:
        return None
    if any(each.entries != found[0].entries for each in found):
        return None
    columns = np.array([each.points for each in found]).transpose(2, 0, 1)
    values = np.column_stack([_values_at(atoms, arguments, z) for z in columns])
    if not np.isfinite(values).any(axis=1).all():
        return None
    return table(cp.vec(arguments[0], order="F"), found[0].points, values)


def table(argument: cp.Expression, points: Array, values: Array) -> ParAtom:
    """Return the PAR that takes each entry of a vector from its row of points to their values.

    A point whose value is not finite is forbidden.
    """
    rows = []
    for x, y in zip(points, values):
        x, first = np.unique(x[np.isfinite(y)], return_index=True)
        rows.append((x, y[np.isfinite(y)][first]))
    x, y = map(padded, zip(*rows))
    if np.all(x == x[0]) and np.all(y == y[0]):
        x, y = rows[0]
    return ParAtom(argument, from_pieces(on_points(x, y), x))


def _values_at(atoms: list[cp.Expression], arguments: list[cp.Expression], z: Array) -> Array:
    """Return the first atom's values where the arguments are z's rows; NaN outside any domain."""
    shape = atoms[0].shape
    given = [(each, row.reshape(shape, order="F")) for each, row in zip(arguments, z)]
    value = Evaluator({}, given=given)
    values = flatten(value(atoms[0]), shape).astype(float)
    for limit in (limit for atom in atoms for limit in atom._domain()):
        values[flatten(value(limit.expr), shape) > 0] = np.nan
    return values
