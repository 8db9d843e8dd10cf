"""Convex models that agree with a model near a point."""

from dataclasses import dataclass, replace

import numpy as np

from cvxpar._base.arrays import Array
from cvxpar._function.families import symmetric
from cvxpar._function.pieces import Pieces, nearest
from cvxpar._model.model import Model
from cvxpar._model.rows import LinearRows
from cvxpar._model.terms import DirectTerm, Term

_ABS = symmetric([0], [1])


@dataclass(frozen=True, eq=False)
class Region:
    """For each row of a term: z in [low, high], with slopes `left` and `right` of `anchor`."""

    anchor: Array
    height: Array
    left: Array
    right: Array
    low: Array
    high: Array


def on_concave_knot(term: Term, z: Array) -> Array:
    left, right = (term.pieces.slopes[piece] for piece in term.pieces.sides(z))
    return (left > right) & (term.weight > 0)


def majorant(term: Term, z: Array, upward: Array | bool) -> Region:
    """The two pieces around a convex knot beside z, continued as far as they stay above the PAR.

    A row on a concave knot takes the piece above it where `upward` is set, else the one below.
    """
    f = term.pieces
    z = np.clip(z, *f.walls)
    piece = np.clip(np.where(upward, *f.sides(z)[::-1]), *f.span)
    convex = np.r_[False, f.slopes[1:] >= f.slopes[:-1], False]  # for each edge
    closer_end = f.edges[piece + 1] - z < z - f.edges[piece]
    at_end = convex[piece + 1] & (closer_end | ~convex[piece])
    at_start = convex[piece] & ~at_end
    first, last = np.clip(piece - at_start, *f.span), np.clip(piece + at_end, *f.span)
    anchor = np.where(at_end, f.edges[piece + 1], np.where(at_start, f.edges[piece], z))
    rises_later, falls_earlier = _overtaken(f)
    weighted = term.weight > 0
    low = np.where(weighted & falls_earlier[first], f.starts[first], f.walls[0])
    high = np.where(weighted & rises_later[last], f.ends[last], f.walls[1])
    slopes = f.finite_slopes
    return Region(anchor, f.inside(anchor), slopes[first], slopes[last], low, high)


def _overtaken(f: Pieces) -> tuple[Array, Array]:
    """For each piece, whether the PAR may cross its line further right, and further left."""
    return (
        np.maximum.accumulate(f.slopes[::-1])[::-1] > f.slopes,
        np.minimum.accumulate(f.slopes) < f.slopes,
    )


def face(model: Model, term: Term, z: Array, tolerance: float) -> Region:
    """Rows within `tolerance` steps of a breakpoint are held on it; the rest keep their piece."""
    f = term.pieces
    knot = f.knots[nearest(f.knots, z)]
    z = np.where(np.abs(z - knot) <= tolerance * model.units.argument(term), knot, z)
    z = np.clip(z, *f.walls)
    piece = np.clip(f.knots.searchsorted(z), *f.span)
    held, slope = z == knot, f.finite_slopes[piece]
    low, high = np.where(held, z, f.starts[piece]), np.where(held, z, f.ends[piece])
    return Region(z, f.inside(z), slope, slope, low, high)


def restricted(model: Model, regions: list[Region], v: Array) -> Model:
    """The convex model with each term replaced by its region, and integers held as in v.

    Its first linear rows are the model's own.
    """
    lower, upper = (np.where(model.integer, v, end) for end in (model.lower, model.upper))
    linear, constant = model.smooth.linear.copy(), model.smooth.constant
    terms, rows = [], []
    for term, region in zip(model.terms, regions):
        tilt = term.weight * (region.left + region.right) / 2
        linear += term.matrix.T @ tilt
        constant += tilt @ (term.offset - region.anchor) + term.weight @ region.height
        kink = term.weight * (region.right - region.left) / 2
        if kink.any():
            terms.append(term.centred(_ABS, kink, region.anchor))
        if isinstance(term, DirectTerm):
            low, high = term.interval(region.low, region.high)
            np.maximum.at(lower, term.column, low)
            np.minimum.at(upper, term.column, high)
        else:
            rows.append(LinearRows.between(term.matrix, term.offset, region.low, region.high))
    smooth = replace(model.smooth, linear=linear, constant=constant)
    joined = model.rows.joined(*rows)
    return model.variant(smooth=smooth, terms=tuple(terms), rows=joined, lower=lower, upper=upper)
