"""A function of an entry that has finitely many values, written as a table of its values."""

from collections.abc import Iterator
from functools import cached_property

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.elementwise import Elementwise

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical, flatten
from cvxpar._core.base.lookup import padded
from cvxpar._core.function.atom import ParAtom
from cvxpar._core.function.par import from_pieces
from cvxpar._core.function.pieces import on_points
from cvxpar._core.model.terms import DirectTerm
from cvxpar._core.symbolic.evaluate import Evaluator, is_affine, is_fixed, variable_atoms
from cvxpar._core.symbolic.kinds import Kind, kind_of
from cvxpar._parse.constraints import is_row, linear_rows
from cvxpar._parse.linearize import Linearizer
from cvxpar._parse.terms import make_terms

_MAX_INTEGERS = 256  # values of an integer variable
# Functions that the searches take better as they are: squares aside, these are piecewise linear.
_UNCURVED = (Kind.ABS, Kind.MAXIMUM, Kind.MINIMUM)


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
            _, column, low, high = linear_rows(linear, affine.width).bounds()
            np.maximum.at(lower, column, low)
            np.minimum.at(upper, column, high)
        for entry in np.flatnonzero(integer & (upper - lower < _MAX_INTEGERS)).tolist():
            yield entry, np.arange(np.floor(lower[entry]), np.ceil(upper[entry]) + 1)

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

    def of(self, expr: cp.Expression) -> Array | None:
        """Return a padded row of values for each entry of an affine expression, if each has few."""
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
        return ((p * x + q) / r).T


def sole_argument(atom: cp.Expression) -> cp.Expression | None:
    """Return the affine expression of which the atom is an entrywise function, if there is one."""
    while not is_affine(atom):
        moving = [arg for arg in atom.args if not is_fixed(arg)]
        if not isinstance(atom, Elementwise) or isinstance(atom, ParAtom) or len(moving) != 1:
            return None
        if moving[0].shape != atom.shape:
            return None
        atom = moving[0]
    return atom


def is_curved(atom: cp.Expression) -> bool:
    """Say whether the atom is an entrywise function that a linear or quadratic program lacks."""
    if not isinstance(atom, Elementwise) or isinstance(atom, ParAtom):
        return False
    kind = kind_of(atom)
    return kind not in _UNCURVED and not (kind is Kind.POWER and atom.p.value in (0, 1, 2))


def tabulated(atom: cp.Expression, finite: FiniteValues, most: float) -> ParAtom | None:
    """Return the flattened atom as a table of at most so many values, or None if it is not one."""
    argument = sole_argument(atom) if atom.size <= most else None
    points = None if argument is None else finite.of(argument)
    if argument is None or points is None or points.size > most:
        return None
    values = np.column_stack([_values_at(atom, argument, column) for column in points.T])
    if not np.isfinite(values).any(axis=1).all():
        return None
    return table(cp.vec(argument, order="F"), points, values)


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


def _values_at(atom: cp.Expression, argument: cp.Expression, z: Array) -> Array:
    """Return the atom's values where its argument is z, with NaN outside its domain."""
    value = Evaluator({}, given=[(argument, z.reshape(argument.shape, order="F"))])
    values = flatten(value(atom), atom.shape).astype(float)
    node = atom
    while node is not argument:
        for limit in node._domain():
            values[flatten(value(limit.expr), atom.shape) > 0] = np.nan
        node = next(arg for arg in node.args if not is_fixed(arg))
    return values
