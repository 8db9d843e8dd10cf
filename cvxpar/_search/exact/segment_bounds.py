"""Bounds on the entries that have segments, which a switch needs to hold its part at 0."""

from dataclasses import replace

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.propagation import propagated
from cvxpar._core.model.segment_table import SegmentTable
from cvxpar._search.exact.lowering import Lowering
from cvxpar._search.exact.tightening import tighten_by_solves, within_ellipsoid
from cvxpar._search.shared.segment_search import SegmentSearch

_FAR = 1e5  # times an entry's size; a solver's tolerances slip through a larger big-M
_TRUSTED = 10  # times an entry's size, within which to look when nothing bounds it


def bounded_table(search: SegmentSearch, solves: int) -> SegmentTable:
    """Return the table cut down to hold every point that is as good as the best.

    At most `solves` convex solves find the bounds that the rows and the loss's curvature do not.
    """
    model = search.model.with_loose_ties()
    table = search.table
    lower, upper = (end.copy() for end in model.box)
    lower[table.entries], upper[table.entries] = table.hull
    if np.any(np.isinf(_unbounded_if_far(search, table).hull)):
        lower, upper = within_ellipsoid(model, search.store.value, lower, upper)
    lower, upper = propagated(model.coupling, lower, upper)
    # Bounds cross by rounding, or else a solver will prove that there is no point.
    lower, upper = np.minimum(lower, upper), np.maximum(lower, upper)
    size = search.given.size
    for composition in search.given.compositions:
        composition.narrow(lower[:size], upper[:size])
    table = _unbounded_if_far(search, table.within(lower[table.entries], upper[table.entries]))
    sides, rows = np.nonzero(np.isinf(table.hull) & (table.counts > 1))
    if not 0 < rows.size <= solves:
        return table
    lower[table.entries], upper[table.entries] = table.hull
    wanted = zip(table.entries[rows], 2.0 * sides - 1)
    tighten_by_solves(Lowering(search, table).model, wanted, (lower, upper), search.run)
    return _unbounded_if_far(search, table.within(lower[table.entries], upper[table.entries]))


def trust_region(search: SegmentSearch, table: SegmentTable) -> SegmentTable:
    """Return the table with its unbounded segments cut short at a guess, which proves nothing."""
    ends = np.abs([table.start, table.end])
    knots = -table.least(-np.where(np.isfinite(ends), ends, 0).max(axis=0))
    radius = knots + _TRUSTED * _sizes(search)
    return table.within(-radius, radius)


def _sizes(search: SegmentSearch) -> Array:
    """Return a size for each of the table's entries, from the root and the incumbent.

    In units of each entry's step, it is the largest value that any of them has at those points.
    """
    at = search.table.entries
    known = [v for v in (search.root, search.incumbent) if v is not None]
    x = np.abs(known).max(axis=0)[at]
    step = search.model.units.step[at]
    return step * ((x / step).max(initial=0) or 1.0)


def _unbounded_if_far(search: SegmentSearch, table: SegmentTable) -> SegmentTable:
    """Return the table with the ends that are too far for a big-M made infinite.

    The entry keeps such a bound in the model; only its switch does without.
    """
    far = _FAR * _sizes(search)[table.owner]
    is_range = table.start < table.end
    lower, upper = (end[table.entries][table.owner] for end in search.model.box)
    start = np.where(is_range & (table.start < -far) & (table.start <= lower), -np.inf, table.start)
    end = np.where(is_range & (table.end > far) & (table.end >= upper), np.inf, table.end)
    return replace(table, start=start, end=end)
