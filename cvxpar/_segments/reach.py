"""Bounds on the entries that have segments, which a switch needs to hold its part at 0."""

from dataclasses import replace

import numpy as np
from scipy.linalg import cho_solve

from cvxpar._base.arrays import Array
from cvxpar._base.linalg import cholesky, mirrored, selection
from cvxpar._base.precision import ROUNDING, TINY
from cvxpar._certificate.checks.bound import termwise_bound
from cvxpar._discrete.sublevel import upper_limit
from cvxpar._model.model import Model
from cvxpar._model.rows import LinearRows
from cvxpar._model.segment_table import SegmentTable
from cvxpar._segments.lowering import Lowering
from cvxpar._segments.state import SegmentSearch

_PASSES = 6
_WORTH = 1e-3  # of a range: a smaller cut is not made
_MAX_DENSE = 2000  # entries
_MAX_INVERSE = 1e8  # the trace, at a unit diagonal, for which the margins cover the rounding
_FAR = 1e5  # times an entry's size; a solver's tolerances slip through a larger big-M
_TRUSTED = 10  # times an entry's size, within which to look when nothing bounds it


def bounded_table(search: SegmentSearch, solves: int) -> SegmentTable:
    """The table cut down to hold every point that is as good as the best.

    Up to so many convex `solves` find the bounds that the rows and the loss's curvature do not.
    """
    model, table = search.model.with_loose_ties(), search.table
    lower, upper = (end.copy() for end in model.box)
    lower[table.entries], upper[table.entries] = table.hull
    if np.any(np.isinf(_endless_if_far(search, table).hull)):
        lower, upper = _within_ellipsoid(model, search.value, lower, upper)
    lower, upper = _propagated(model.coupling, lower, upper)
    table = _endless_if_far(search, table.within(lower[table.entries], upper[table.entries]))
    ends = np.array(table.hull)
    sides, rows = np.nonzero(np.isinf(ends) & (table.counts > 1))
    if not 0 < rows.size <= solves:
        return table
    relaxed = Lowering(search, table).model
    for side, row in zip(sides, rows):
        sign = np.array([2.0 * side - 1])
        line = selection(table.entries[[row]], relaxed.size, sign)
        ends[side, row] = sign[0] * upper_limit(relaxed, line, 0 * sign, search.monitor)
        if np.isinf(ends[side, row]):
            break
    return _endless_if_far(search, table.within(*ends))


def trust_region(search: SegmentSearch, table: SegmentTable) -> SegmentTable:
    """The table with its endless segments cut short, at a guess. It is fit for no proof."""
    ends = np.abs([table.start, table.end])
    knots = -table.least(-np.where(np.isfinite(ends), ends, 0).max(axis=0))
    reach = knots + _TRUSTED * _sizes(search)
    return table.within(-reach, reach)


def _sizes(search: SegmentSearch) -> Array:
    """How large each of the table's entries is at the known points, or else the others are."""
    at = search.table.entries
    x = np.abs([search.root, search.root if search.best is None else search.best]).max(axis=0)[at]
    step = search.model.units.step[at]
    return step * ((x / step).max(initial=0) or 1.0)


def _endless_if_far(search: SegmentSearch, table: SegmentTable) -> SegmentTable:
    """The entry keeps such a bound in the model; only its switch does without."""
    far = _FAR * _sizes(search)[table.owner]
    is_range = table.start < table.end
    own = (end[table.entries][table.owner] for end in search.model.box)
    start = np.where(
        is_range & (table.start < -far) & (table.start <= next(own)), -np.inf, table.start
    )
    end = np.where(is_range & (table.end > far) & (table.end >= next(own)), np.inf, table.end)
    return replace(table, start=start, end=end)


def _propagated(rows: LinearRows, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Tighter bounds, from the least that the other entries of each row can come to."""
    equal = rows.take(rows.equal)
    rows = rows.joined(LinearRows(-equal.matrix, -equal.offset, equal.equal))
    data, column = rows.matrix.data, rows.matrix.indices
    row = np.repeat(np.arange(len(rows)), rows.counts)
    for _ in range(_PASSES):
        least = data * np.where(data > 0, lower[column], upper[column])
        is_endless = np.isinf(least)
        least[is_endless] = 0
        room = least - (np.bincount(row, least, len(rows)) + rows.offset)[row]
        noise = ROUNDING * (np.bincount(row, np.abs(least), len(rows)) + np.abs(rows.offset))[row]
        room = np.where(np.abs(room) <= noise, np.maximum(room, 0), room + noise)
        room[np.bincount(row, is_endless, len(rows))[row] > is_endless] = np.inf
        low, high = lower.copy(), upper.copy()
        np.minimum.at(high, column[data > 0], (room / data)[data > 0])
        np.maximum.at(low, column[data < 0], (room / data)[data < 0])
        with np.errstate(invalid="ignore"):
            worth = np.nan_to_num(_WORTH * (high - low), posinf=0).clip(0)
            raised, lowered = low > lower + worth, high < upper - worth
        if not (raised.any() or lowered.any()):
            break
        lower, upper = np.where(raised, low, lower), np.where(lowered, high, upper)
        if np.any(lower > upper):  # by rounding, or else a solver will prove it
            return np.minimum(lower, upper), np.maximum(lower, upper)
    return lower, upper


def _within_ellipsoid(
    model: Model, ceiling: float, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Tighter bounds, if the loss is a strictly convex quadratic and the rest has a floor."""
    smooth = model.smooth
    zero = np.zeros(model.size)
    rest = model.without_loss().variant(symbolic=model.symbolic)
    ceiling -= termwise_bound(rest).value
    if not (smooth.is_quadratic and ceiling < np.inf and model.size <= _MAX_DENSE):
        return lower, upper
    hessian = mirrored(np.tril(smooth.design.gram(smooth.peak_curvature))) + np.diag(smooth.ridge)
    gradient, at = smooth.gradient(zero), np.flatnonzero(hessian.diagonal())
    size = np.sqrt(hessian.diagonal()[at]) + TINY
    factor = cholesky(np.asfortranarray(hessian[np.ix_(at, at)] / size / size[:, None]))
    if not at.size or factor is None or np.delete(gradient, at).any():
        return lower, upper
    inverse = cho_solve((factor, True), np.eye(at.size))
    if inverse.trace() > _MAX_INVERSE:
        return lower, upper
    inverse /= np.outer(size, size)
    centre = zero.copy()
    centre[at] = -inverse @ gradient[at]
    room = max(ceiling - smooth.value(centre), 0) + _WORTH * abs(ceiling - smooth.value(zero))
    radius = np.full(model.size, np.inf)
    radius[at] = 1.01 * np.sqrt(2 * room * inverse.diagonal()) + _WORTH * np.abs(centre[at])
    return np.maximum(lower, centre - radius), np.minimum(upper, centre + radius)
