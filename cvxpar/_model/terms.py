"""Weighted PAR terms, and linear constraints, on the flat vector v."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpar._base.arrays import Array, Matrix
from cvxpar._base.linalg import selection
from cvxpar._function.par import PAR
from cvxpar._function.pieces import EPS, Pieces, nearest
from cvxpar._parse.affine import Affine

FEASIBILITY = 1e-8  # relative violation that a constraint may have

Index = Array | slice

_ROW_FIELDS = ("weight", "column", "factor", "shift", "divisor")


@dataclass(frozen=True, eq=False)
class DirectTerm:
    """weight @ par(z) with z = (factor * v[column] + shift) / divisor, so levels can be exact."""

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
        """z for the values x of v[column]."""
        return x if self.is_plain else (self.factor * x + self.shift) / self.divisor

    def inverse(self, z: Array | float, rows: Index = slice(None)) -> Array:
        """The values of v[column[rows]] that give z."""
        return (z * self.divisor[rows] - self.shift[rows]) / self.factor[rows]

    def interval(self, low: Array | float, high: Array | float) -> tuple[Array, Array]:
        """The bounds on v[column] that hold z between `low` and `high`."""
        ends = self.inverse(low), self.inverse(high)
        return np.minimum(*ends), np.maximum(*ends)

    def argument(self, v: Array) -> Array:
        return self.snapped(v[self.column])

    def snapped(self, x: Array) -> Array:
        """z, put on a breakpoint or level where only the rounding of the scaling keeps it off."""
        z = self.forward(x)
        if self.is_plain:
            return z
        return _snapped(self.par, z, 4 * EPS * (np.abs(z) + np.abs(self.offset)))

    settled = argument

    def size_at(self, v: Array) -> Array:
        """The size of the terms whose rounding reaches z."""
        if self.is_plain:
            return np.zeros(self.column.size)
        return np.abs(self.scale * v[self.column]) + np.abs(self.offset)

    def take(self, rows: Index) -> DirectTerm:
        return replace(self, **{name: getattr(self, name)[rows] for name in _ROW_FIELDS})

    def centred(self, par: PAR, weight: Array, origin: Array) -> DirectTerm:
        """weight @ par(z - origin)."""
        return replace(self, par=par, weight=weight, shift=self.shift - origin * self.divisor)


@dataclass(frozen=True, eq=False)
class GeneralTerm:
    """weight @ par(matrix @ v + offset): levels and walls hold to the feasibility tolerance."""

    par: PAR
    weight: Array
    matrix: Matrix
    offset: Array

    @property
    def pieces(self) -> Pieces:
        return self.par._pieces

    @cached_property
    def _sizes(self) -> Matrix:
        return abs(self.matrix)

    def size_at(self, v: Array) -> Array:
        return self._sizes @ np.abs(v) + np.abs(self.offset)

    def argument(self, v: Array) -> Array:
        return _snapped(self.par, self.matrix @ v + self.offset, 8 * EPS * self.size_at(v))

    def settled(self, v: Array) -> Array:
        """z, put on a breakpoint or level that is within the feasibility tolerance."""
        size = np.nan_to_num(self.pieces.spacing, nan=np.mean(self._sizes @ np.abs(v)))
        return _snapped(self.par, self.argument(v), FEASIBILITY * size)

    def take(self, rows: Index) -> GeneralTerm:
        return GeneralTerm(self.par, self.weight[rows], self.matrix[rows], self.offset[rows])

    def centred(self, par: PAR, weight: Array, origin: Array) -> GeneralTerm:
        return GeneralTerm(par, weight, self.matrix, self.offset - origin)


Term = DirectTerm | GeneralTerm


def _snapped(par: PAR, z: Array, tolerance: Array | float) -> Array:
    points = par.breakpoints
    if par.levels is not points:
        points = np.union1d(points, par.levels)
    point = points[nearest(points, z)]
    return np.where(np.abs(z - point) <= tolerance, point, z)


def make_terms(par: PAR, weight: Array, argument: Affine, width: int) -> list[Term]:
    """weight @ par(argument), split into the rows that touch one entry of v and the others."""
    if argument.matrix is None and argument.scale.all():
        return [DirectTerm(par, weight, argument.index[:, 0], *argument.fraction(), width)]
    matrix = canonical(argument.as_matrix(width))
    single = np.diff(matrix.indptr) == 1
    at, offset = matrix.indptr[:-1][single], argument.offset
    fraction = (matrix.data[at], offset[single], np.ones(at.size))
    terms: list[Term] = [
        DirectTerm(par, weight[single], matrix.indices[at].astype(int), *fraction, width),
        GeneralTerm(par, weight[~single], matrix[~single], offset[~single]),
    ]
    return [term for term in terms if term.weight.size]


def joined_terms(terms: list[Term]) -> tuple[Term, ...]:
    """One term for each run of direct terms with the same PAR on different entries.

    A Python sum over single entries makes such a run.
    """
    joined: list[Term] = []
    for _, group in groupby(terms, lambda term: (type(term), term.par)):
        run = list(group)
        if len(run) > 1 and isinstance(run[0], DirectTerm):
            arrays: dict[str, Any] = {
                name: np.concatenate([getattr(term, name) for term in run]) for name in _ROW_FIELDS
            }
            if np.unique(arrays["column"]).size == arrays["column"].size:
                run = [replace(run[0], **arrays)]
        joined += run
    return tuple(joined)


def canonical(matrix: Matrix) -> Matrix:
    """A CSR copy that stores each nonzero once and nothing else."""
    matrix = sp.csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


@dataclass(frozen=True, eq=False)
class LinearRows:
    """matrix @ v + offset <= 0, with equality where `equal` is set."""

    matrix: Matrix
    offset: Array
    equal: Array

    @staticmethod
    def none(width: int) -> LinearRows:
        return LinearRows(sp.csr_array((0, width)), np.zeros(0), np.zeros(0, dtype=bool))

    @staticmethod
    def between(matrix: Matrix, offset: Array, low: Array, high: Array) -> LinearRows:
        """low <= matrix @ v + offset <= high."""
        upper, lower = np.isfinite(high), np.isfinite(low) & (low < high)
        return LinearRows(
            sp.vstack([matrix[upper], -matrix[lower]], format="csr"),
            np.r_[(offset - high)[upper], (low - offset)[lower]],
            np.r_[(low == high)[upper], np.zeros(lower.sum(), dtype=bool)],
        )

    def __len__(self) -> int:
        return self.offset.size

    def joined(self, *others: LinearRows) -> LinearRows:
        if not others:
            return self
        parts = (self, *others)
        return LinearRows(
            sp.vstack([part.matrix for part in parts], format="csr"),
            np.concatenate([part.offset for part in parts]),
            np.concatenate([part.equal for part in parts]),
        )

    def take(self, rows: Index) -> LinearRows:
        if not len(self):
            return self
        return LinearRows(self.matrix[rows], self.offset[rows], self.equal[rows])

    @cached_property
    def counts(self) -> Array:
        """The number of entries of v in each row."""
        return np.diff(self.matrix.indptr)

    def value(self, v: Array) -> Array:
        return self.matrix @ v + self.offset

    def excess(self, value: Array) -> Array:
        """How far each row's `value` is from being allowed."""
        return np.where(self.equal, np.abs(value), np.maximum(value, 0))

    def any_unreachable(self, lower: Array, upper: Array) -> bool:
        """Whether some row fails at every point of the box, by more than the tolerance."""
        if not len(self):
            return False
        data, column = self.matrix.data, self.matrix.indices
        row = np.repeat(np.arange(len(self)), self.counts)
        for sign, applies in ((1, True), (-1, self.equal)):
            least = sign * data * np.where(sign * data > 0, lower[column], upper[column])
            total = np.bincount(row, least, len(self)) + sign * self.offset
            size = np.bincount(row, np.abs(least), len(self)) + np.abs(self.offset)
            if np.any(applies & (total > 2 * FEASIBILITY * size)):
                return True
        return False

    def bounds(self) -> tuple[Array, Array, Array, Array]:
        """The rows on one entry, as (row, column, lower bound, upper bound)."""
        row = np.flatnonzero(self.counts == 1)
        at = self.matrix.indptr[row]
        coefficient, equal = self.matrix.data[at], self.equal[row]
        end = -self.offset[row] / coefficient + 0.0
        low = np.where(equal | (coefficient < 0), end, -np.inf)
        return row, self.matrix.indices[at], low, np.where(equal | (coefficient > 0), end, np.inf)
