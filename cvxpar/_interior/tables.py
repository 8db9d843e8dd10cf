"""The pieces of each piecewise-linear coordinate, in that coordinate's own units."""

from dataclasses import dataclass

import numpy as np

from cvxpar._base.arrays import Array
from cvxpar._base.lookup import pick
from cvxpar._function.pieces import Pieces
from cvxpar._model.composite import NO_BUDGET
from cvxpar._model.separable import Separable


@dataclass(frozen=True, eq=False)
class Table:
    """Coordinate `at[i]` has the slope `slopes[i, k]` from `edges[i, k]` to `edges[i, k + 1]`."""

    at: Array
    edges: Array
    slopes: Array
    owner: int = NO_BUDGET


def row_table(at: Array, f: Pieces, weight: Array, owner: int = NO_BUDGET) -> Table:
    walls = (np.full(at.size, end) for end in f.walls)
    knots = np.broadcast_to(f.knots[..., f.kinks], (at.size, f.kinks.size))
    return Table(at, *_pieces(f, weight, knots, *walls), owner)


def entry_tables(h: Separable, free: Array) -> list[Table]:
    """The tables of the `free` entries, without their linear and ridge terms."""
    h = h.take(free) if free.size < h.lower.size else h
    rest, tables = np.ones(free.size, dtype=bool), []
    for term in h.terms:
        f, at = term.pieces, term.column
        knots, rest[at] = term.inverse(np.atleast_2d(f.knots)[:, f.kinks].T).T, False
        tables.append(
            Table(at, *_pieces(f, term.weight * term.scale, knots, h.lower[at], h.upper[at]))
        )
    if (at := np.flatnonzero(rest)).size:
        tables.append(
            Table(at, np.column_stack([h.lower[at], h.upper[at]]), np.zeros((at.size, 1)))
        )
    return tables


def _pieces(
    f: Pieces, factor: Array, knots: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Edges and slopes, given each row's factor on the slopes and its places of the kinks."""
    slopes = f.finite_slopes
    if f.is_stacked:  # past its wall, a row goes on as it ended
        slopes = np.where(f.slopes == np.inf, pick(slopes, f.span[1])[:, None], slopes)
    last = np.expand_dims(pick(slopes, f.span[1]), -1)
    slopes = factor[:, None] * np.concatenate([slopes[..., f.kinks], last], axis=-1)
    edges = np.column_stack([lower, knots, upper])
    if (mirrored := factor < 0).any():
        edges[mirrored, 1:-1], slopes[mirrored] = edges[mirrored, -2:0:-1], slopes[mirrored, ::-1]
    edges[factor == 0, 1:-1] = -np.inf  # a row without weight has no kinks
    return np.minimum(np.maximum(edges, lower[:, None]), upper[:, None]), slopes
