"""The pieces of each piecewise-linear coordinate, in that coordinate's own units."""

from dataclasses import dataclass

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.lookup import Computed, pick
from cvxpar._core.function.pieces import Pieces
from cvxpar._core.model.composite import NO_BUDGET
from cvxpar._core.model.curves import Curve
from cvxpar._core.model.separable import Separable
from cvxpar._core.model.terms import DirectTerm

_MANY_KINKS = 200  # with more, it is quicker to compute just those that a bisection visits


@dataclass(frozen=True, eq=False)
class Table:
    """A Table holds the pieces of some coordinates.

    Coordinate `at[i]` runs from `lower[i]` to `upper[i]`, with `factor[i]` times the `slopes`.
    These change at the `kinks`, which are in the units of the argument of the `term` if there is
    one. The coordinates share both vectors, unless their functions are stacked.
    """

    at: Array
    kinks: Array
    slopes: Array
    factor: Array
    lower: Array
    upper: Array
    term: DirectTerm | None = None
    owner: int = NO_BUDGET
    curve: Curve | None = None

    @property
    def is_long(self) -> bool:
        return self.kinks.shape[-1] > _MANY_KINKS

    def expanded(self) -> tuple[Array, Array]:
        """Return the edges and the slopes, with a row for each coordinate.

        Row i has `slopes[i, k]` from `edges[i, k]` to `edges[i, k + 1]`.
        """
        lower = self.lower[:, None]
        upper = self.upper[:, None]
        slopes = self.factor[:, None] * self.slopes
        if not self.kinks.shape[-1]:
            return np.concatenate([lower, upper], axis=1), slopes
        edges = np.empty((self.at.size, self.kinks.shape[-1] + 2))
        edges[:, :1] = lower
        if self.term:
            edges[:, 1:-1] = self.term.inverse(np.atleast_2d(self.kinks).T).T
        else:
            edges[:, 1:-1] = self.kinks
        edges[:, -1:] = upper
        mirrored = self.factor < 0
        if mirrored.any():
            edges[mirrored, 1:-1] = edges[mirrored, -2:0:-1]
            slopes[mirrored] = slopes[mirrored, ::-1]
        edges[self.factor == 0, 1:-1] = -np.inf  # a row without weight has no kinks
        return np.minimum(np.maximum(edges, lower), upper), slopes

    def row(self, i: int) -> tuple[Computed, Computed]:
        """Return row i of both `expanded` arrays, in memory that does not grow with the kinks."""
        factor = self.factor.item(i)
        lower = self.lower.item(i)
        upper = self.upper.item(i)
        order = -1 if factor < 0 else 1
        kinks, slopes = ((a[i] if a.ndim > 1 else a)[::order] for a in (self.kinks, self.slopes))
        # As `DirectTerm.inverse`, but in Python's floats, which are quicker one at a time.
        term = self.term
        divisor = term.divisor.item(i) if term else 1.0
        shift = term.shift.item(i) if term else 0.0
        multiple = term.factor.item(i) if term else 1.0

        def edge(k: int) -> float:
            if k > kinks.size:
                return upper
            if k == 0 or factor == 0:
                return lower
            return min(max((kinks.item(k - 1) * divisor - shift) / multiple, lower), upper)

        def slope(k: int) -> float:
            return factor * slopes.item(k)

        return Computed(edge, kinks.size + 2), Computed(slope, slopes.size)


def flat_table(at: Array, lower: Array, upper: Array) -> Table:
    """Return the table of coordinates that cost nothing between their bounds."""
    return Table(at, np.zeros(0), np.zeros(1), np.ones(at.size), lower, upper)


def row_table(at: Array, f: Pieces, weight: Array, owner: int = NO_BUDGET) -> Table:
    lower, upper = (np.full(at.size, end) for end in f.walls)
    return Table(at, *_kinks_and_slopes(f), weight, lower, upper, owner=owner)


def curve_table(at: Array, f: Curve) -> Table:
    """Return the table of rows under a curve: a ray from 0, or two if it is even.

    Their costs are left at 0, since they change with the length of the increment.
    """
    lower = np.full(at.size, -np.inf if f.is_even else 0.0)
    upper = np.full(at.size, np.inf)
    return Table(at, np.zeros(1), np.zeros(2), np.ones(at.size), lower, upper, curve=f)


def entry_tables(h: Separable, free: Array) -> list[Table]:
    """Return the tables of the `free` entries, without their linear and ridge terms."""
    h = h.take(free) if free.size < h.lower.size else h
    rest = np.ones(free.size, dtype=bool)
    tables = []
    for term in h.terms:
        at = term.column
        rest[at] = False
        kinks, slopes = _kinks_and_slopes(term.pieces)
        factor = term.weight * term.scale
        tables.append(Table(at, kinks, slopes, factor, h.lower[at], h.upper[at], term))
    at = np.flatnonzero(rest)
    if at.size:
        tables.append(flat_table(at, h.lower[at], h.upper[at]))
    return tables


def _kinks_and_slopes(f: Pieces) -> tuple[Array, Array]:
    """Return the knots where the slope changes, and the slopes before, between and after them."""
    slopes = f.finite_slopes
    if f.is_stacked:  # past its wall, a row goes on as it ended
        slopes = np.where(f.slopes == np.inf, pick(slopes, f.span[1])[:, None], slopes)
    last = np.expand_dims(pick(slopes, f.span[1]), -1)
    return f.knots[..., f.kinks], np.concatenate([slopes[..., f.kinks], last], axis=-1)
