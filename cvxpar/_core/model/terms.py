"""Weighted PAR terms on the flat vector v."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxpar._core.base.arrays import Array, Index, LastResults, Matrix
from cvxpar._core.base.linalg import selection
from cvxpar._core.base.lookup import closest
from cvxpar._core.base.precision import EPS, FEASIBILITY
from cvxpar._core.function.par import PAR
from cvxpar._core.function.pieces import Pieces
from cvxpar._core.function.slack import general_slack

_LARGE = 50_000  # entries
ROW_FIELDS = ("weight", "column", "factor", "shift", "divisor")


@dataclass(frozen=True, eq=False)
class DirectTerm:
    """A DirectTerm is weight @ par(z), with z = (factor * v[column] + shift) / divisor.

    Each argument depends on one entry of v, so levels can be met exactly.
    """

    par: PAR
    weight: Array
    column: Array
    factor: Array
    shift: Array
    divisor: Array
    width: int

    @property
    def pieces(self) -> Pieces:
        return self.par._pieces

    @property
    def is_convex(self) -> bool:
        return self.par.is_convex or not (self.weight.any() or self.pieces.is_discontinuous)

    @cached_property
    def is_plain(self) -> bool:
        return bool(np.all(self.factor == 1) and np.all(self.divisor == 1) and not self.shift.any())

    @cached_property
    def scale(self) -> Array:
        return self.factor if self.is_plain else self.factor / self.divisor

    @cached_property
    def offset(self) -> Array:
        return self.shift if self.is_plain else self.shift / self.divisor

    @cached_property
    def matrix(self) -> Matrix:
        return selection(self.column, self.width, self.scale)

    def forward(self, x: Array) -> Array:
        """Return z for the values x of v[column]."""
        return x if self.is_plain else (self.factor * x + self.shift) / self.divisor

    def inverse(self, z: Array | float, rows: Index = slice(None)) -> Array:
        """Return the values of v[column[rows]] that give z."""
        return (z * self.divisor[rows] - self.shift[rows]) / self.factor[rows]

    def interval(self, low: Array | float, high: Array | float) -> tuple[Array, Array]:
        """Return the bounds on v[column] that hold z between `low` and `high`."""
        ends = self.inverse(low), self.inverse(high)
        return np.minimum(*ends), np.maximum(*ends)

    def argument(self, v: Array) -> Array:
        """Return z at the point v, as `argument_of` gives it.

        A large point is often measured several times in a row, so the last answer is kept.
        """
        x = v[self.column]
        if self.is_plain or x.size < _LARGE:
            return self.argument_of(x)
        return self._last.get("argument", x, lambda: self.argument_of(x)).copy()

    @cached_property
    def _last(self) -> LastResults:
        return LastResults()

    def argument_of(self, x: Array) -> Array:
        """Return z for the values x of v[column], without the rounding of the scaling.

        Where only that rounding keeps z off a breakpoint or level, z is put on it.
        """
        z = self.forward(x)
        if self.is_plain:
            return z
        return snapped(self.par, z, 4 * EPS * (np.abs(z) + np.abs(self.offset)))

    snapped = argument

    def size_at(self, v: Array) -> Array:
        """Return the size of the terms whose rounding error enters z."""
        if self.is_plain:
            return np.zeros(self.column.size)
        return np.abs(self.scale * v[self.column]) + np.abs(self.offset)

    def take(self, rows: Index) -> DirectTerm:
        arrays = {name: getattr(self, name)[rows] for name in ROW_FIELDS}
        return replace(self, par=self.par._take(rows), **arrays)

    def centred(self, par: PAR, weight: Array, origin: Array) -> DirectTerm:
        """Return the term weight @ par(z - origin)."""
        return replace(self, par=par, weight=weight, shift=self.shift - origin * self.divisor)


@dataclass(frozen=True, eq=False)
class GeneralTerm:
    """A GeneralTerm is weight @ par(matrix @ v + offset).

    Its levels and walls hold only to the feasibility tolerance.
    """

    par: PAR
    weight: Array
    matrix: Matrix
    offset: Array

    @property
    def pieces(self) -> Pieces:
        return self.par._pieces

    @property
    def is_convex(self) -> bool:
        return self.par.is_convex or not (self.weight.any() or self.pieces.is_discontinuous)

    @cached_property
    def _sizes(self) -> Matrix:
        return abs(self.matrix)

    def size_at(self, v: Array) -> Array:
        return self._sizes @ np.abs(v) + np.abs(self.offset)

    def argument(self, v: Array) -> Array:
        size = self.size_at(v)
        slack = general_slack(size) if self.pieces.is_discontinuous else 8 * EPS * size
        return snapped(self.par, self.matrix @ v + self.offset, slack)

    def snapped(self, v: Array) -> Array:
        """Return z, put on a breakpoint or level that is within the feasibility tolerance."""
        if self.pieces.is_discontinuous:
            return self.argument(v)
        size = np.nan_to_num(self.pieces.spacing, nan=np.mean(self._sizes @ np.abs(v)))
        return snapped(self.par, self.argument(v), FEASIBILITY * size)

    def take(self, rows: Index) -> GeneralTerm:
        par = self.par._take(rows)
        return GeneralTerm(par, self.weight[rows], self.matrix[rows], self.offset[rows])

    def centred(self, par: PAR, weight: Array, origin: Array) -> GeneralTerm:
        return GeneralTerm(par, weight, self.matrix, self.offset - origin)


Term = DirectTerm | GeneralTerm


@dataclass(frozen=True, eq=False)
class LearnedTerm:
    """A LearnedTerm is a PAR term whose steps, and perhaps offsets, are entries of v.

    Its value is weight @ par((v[column] + shift - v[offset]) / (scale * v[step])).
    """

    par: PAR
    weight: Array
    column: Array
    step: Array
    scale: Array
    offset: Array | None
    shift: Array

    def numerator(self, width: int) -> Matrix:
        """Return the matrix that, with `shift`, gives V - offset."""
        matrix = selection(self.column, width)
        return matrix if self.offset is None else matrix - selection(self.offset, width)

    def at(self, v: Array) -> DirectTerm:
        """Return the ordinary term with the steps and offsets of v."""
        shift = self.shift if self.offset is None else self.shift - v[self.offset]
        fraction = (np.ones(shift.size), shift, self.scale * v[self.step])
        return DirectTerm(self.par, self.weight, self.column, *fraction, v.size)


@dataclass(frozen=True, eq=False)
class Tie:
    """A Tie says that v[entries] is the PAR of each row of a weightless term.

    That is how a constraint holds a PAR. Unless it `is_pushed_up`, the model would only gain from
    a lower value.
    """

    term: Term
    entries: Array
    is_pushed_up: bool

    def value(self, v: Array) -> Array:
        return self.term.pieces.inside(self.term.argument(v))


def _are_knots(par: PAR) -> bool:
    levels = par.levels
    knots = par.breakpoints
    return levels is knots or (knots.ndim == 1 and np.array_equal(closest(knots, levels), levels))


def snapped(par: PAR, z: Array, tolerance: Array | float) -> Array:
    """Return z, put on the nearest breakpoint or level where that is within the tolerance."""
    point = par._pieces.nearest_knot(z, tolerance)
    if par.levels.size and not _are_knots(par):
        level = closest(par.levels, z)
        point = np.where(np.abs(z - level) < np.abs(z - point), level, point)
    return np.where(np.abs(z - point) <= tolerance, point, z)
