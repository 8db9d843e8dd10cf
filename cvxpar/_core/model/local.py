"""Convex models that agree with a model near a point."""

from dataclasses import dataclass, replace

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.lookup import closest, pick
from cvxpar._core.function.families import symmetric
from cvxpar._core.function.pieces import Pieces
from cvxpar._core.model.model import Model
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.model.terms import DirectTerm, Term

_ABS = symmetric([0], [1])


@dataclass(frozen=True, eq=False)
class Region:
    """A Region gives each row of a term an interval, and a function with one kink on it.

    The argument z lies in [low, high], and the slopes are `left` and `right` of `anchor`.
    """

    anchor: Array
    height: Array
    left: Array
    right: Array
    low: Array
    high: Array


def on_concave_knot(term: Term, z: Array) -> Array:
    left, right = term.pieces.side_slopes(z)
    return (left > right) & (term.weight > 0)


def majorant(term: Term, z: Array, upward: Array | bool) -> Region:
    """Return a region on which a convex function lies above the PAR and touches it at z.

    That function is the two pieces around a convex knot beside z, continued as far as they stay
    above the PAR.

    A row on a concave knot takes the piece above it where `upward` is set, else the one below. A
    row in a gap takes the nearer end, and a region stops at any jump or gap.
    """
    f = term.pieces
    z = np.where(f.distance_outside(z) > 0, closest(f.knots, z), z)
    before, after = f.sides(z)
    left, right = f.side_slopes(z)
    is_alone = np.isinf(left) & np.isinf(right)
    piece = np.where(np.isinf(left) | (upward & np.isfinite(right)), after, before)
    start = pick(f.edges, piece)
    end = pick(f.edges, piece + 1)
    convex_start = _is_convex_at(f, start)
    convex_end = _is_convex_at(f, end)
    at_end = convex_end & ((end - z < z - start) | ~convex_start)
    at_start = convex_start & ~at_end
    anchor = np.where(is_alone, z, np.where(at_end, end, np.where(at_start, start, z)))
    beside = f.sides(anchor)
    slopes_beside = f.side_slopes(anchor)
    first = np.where(at_start & np.isfinite(slopes_beside[0]), beside[0], piece)
    last = np.where(at_end & np.isfinite(slopes_beside[1]), beside[1], piece)
    rises_later, falls_earlier = _overtaken(f)
    weighted = term.weight > 0
    stops_below = (weighted & pick(falls_earlier, first)) | f.is_discontinuous
    stops_above = (weighted & pick(rises_later, last)) | f.is_discontinuous
    low = np.where(stops_below, pick(f.starts, first), f.walls[0])
    high = np.where(stops_above, pick(f.ends, last), f.walls[1])
    slopes = (np.where(is_alone, 0.0, pick(f.finite_slopes, k)) for k in (first, last))
    ends = (np.where(is_alone, z, each) for each in (low, high))
    return Region(anchor, f.inside(anchor), *slopes, *ends)


def _is_convex_at(f: Pieces, edge: Array) -> Array:
    """Say whether each edge is a wall, or a knot at which the slope rises with no jump or gap."""
    left, right = f.side_slopes(edge)
    if f.is_discontinuous:
        return np.isfinite(edge) & np.isfinite(left) & np.isfinite(right) & (right >= left)
    return np.isfinite(edge) & (right >= left)


def _overtaken(f: Pieces) -> tuple[Array, Array]:
    """Say for each piece whether the PAR may cross its line further right, and further left."""
    greatest_later = np.maximum.accumulate(f.slopes[..., ::-1], axis=-1)[..., ::-1]
    least_earlier = np.minimum.accumulate(f.slopes, axis=-1)
    return greatest_later > f.slopes, least_earlier < f.slopes


def face(model: Model, term: Term, z: Array, tolerance: float) -> Region:
    """Return the region that keeps each row on its piece.

    A row within `tolerance` steps of a breakpoint is held on that breakpoint instead.
    """
    f = term.pieces
    knot = closest(f.knots, z)
    z = np.where(np.abs(z - knot) <= tolerance * model.units.argument(term), knot, z)
    z = np.where(f.distance_outside(z) > 0, knot, z)
    piece = np.clip(f.sides(z)[0], *f.span)
    held = z == knot
    slope = pick(f.finite_slopes, piece)
    low, high = (np.where(held, z, pick(ends, piece)) for ends in (f.starts, f.ends))
    return Region(z, f.inside(z), slope, slope, low, high)


def restricted(model: Model, regions: list[Region], v: Array) -> Model:
    """Return the convex model with each term replaced by its region, and integers held as in v.

    Its first linear rows are the model's own.
    """
    lower, upper = (np.where(model.integer, v, end) for end in (model.lower, model.upper))
    linear = model.smooth.linear.copy()
    constant = model.smooth.constant
    terms = []
    rows = []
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
