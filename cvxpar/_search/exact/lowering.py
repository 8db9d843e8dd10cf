"""A choice among segments, written with binaries and linear rows for the searches on levels.

Each segment has a switch, which says whether its entry lies on it, and a part, which is the entry
if so and 0 if not. The relaxation of this is the convex hull of the entry's segments. One switch
follows from the others, and a lone range's part from the entry itself, so "0 or a range" comes out
as a modeller would write it: low * on <= x <= high * on.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import canonical, scaled, selection
from cvxpar._core.function.atom import ParAtom
from cvxpar._core.model.blocks import RowBlock, Sum
from cvxpar._core.model.functions import Piecewise
from cvxpar._core.model.model import Model
from cvxpar._core.model.reindexing import reindexed
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.model.segment_table import SegmentTable
from cvxpar._core.model.symbolic import SymbolicTerm
from cvxpar._core.model.terms import DirectTerm
from cvxpar._core.symbolic.tree import Leaf, Node
from cvxpar._search.shared.segment_search import SegmentSearch


class Lowering:
    """A Lowering writes the choice among a table's segments as a `model` with binaries.

    That model is on v, then the switches, then the parts. An affine map has a last column for 1. An
    unbounded segment has no row to hold its part at 0, and is listed in `gates` instead.
    """

    def __init__(self, search: SegmentSearch, table: SegmentTable) -> None:
        self.search = search
        self.table = table
        owner = table.owner
        is_range = table.start < table.end
        is_unbounded = np.isinf(table.end - table.start) & (table.counts > 1)[owner]
        # A gate can hold the entry itself at 0, if that is its one other choice.
        is_zero = ~is_range & (table.start == 0)
        is_or_zero = (table.counts == 2) & (np.bincount(owner, is_zero) == 1)
        is_lone = is_range & (np.bincount(owner, is_range) == 1)[owner]
        is_lone &= ~is_unbounded | is_or_zero[owner]
        self.is_base = _base_segments(table, is_range, is_unbounded)

        size = search.model.size
        self.switched = np.flatnonzero(~self.is_base)
        self.parted = np.flatnonzero(is_range & ~is_lone)
        self.width = size + self.switched.size + self.parted.size
        self.columns = np.split(np.arange(size, self.width), [self.switched.size])
        self.gates = self._gates(np.flatnonzero(is_unbounded))

        total = selection(owner, table.entries.size).T  # sums over each entry's segments
        switches, one_is_on = self._switches(total)
        self._is_on = switches
        parts, parts_add_up = self._parts(total, switches, is_range, is_lone)
        limits = self._limits(switches, parts, is_range)
        cost = table.slope @ parts + table.intercept @ switches
        ties = sp.csr_array(table.tie_slope @ parts + table.tie_intercept @ switches)
        self.model = self._model(cost, ties, limits, [one_is_on, parts_add_up])

    def _gates(self, segments: Array) -> Array:
        """Return the columns of these segments' switches, above those of their parts."""
        switches = self.columns[0][self.switched.searchsorted(segments)]
        parts = self.table.entries[self.table.owner]
        parts[self.parted] = self.columns[1]
        return np.array([switches, parts[segments]])

    def _switches(self, total: Matrix) -> tuple[Matrix, Matrix]:
        """Return each segment's switch as an affine map, and equalities that turn one switch on.

        A base segment is on when no other is, so only the entries without one need an equality.
        """
        table = self.table
        switches = self._spread(self.switched, self.columns[0])
        unchosen = self._columns(np.full(table.entries.size, self.width)) - total @ switches
        switches += scaled(unchosen[table.owner], 1.0 * self.is_base)
        return switches, unchosen[total @ self.is_base == 0]

    def _parts(
        self, total: Matrix, switches: Matrix, is_range: Array, is_lone: Array
    ) -> tuple[Matrix, Matrix]:
        """Return each segment's part as an affine map, and equalities that sum them to the entry.

        A lone range takes what the other parts leave, so its entry needs no equality.
        """
        table = self.table
        parts = scaled(switches, np.where(is_range, 0, table.start))
        parts += self._spread(self.parted, self.columns[1])
        rest = self._columns(table.entries) - total @ parts
        parts += scaled(rest[table.owner], 1.0 * is_lone)
        return parts, rest[total @ is_lone == 0]

    def _limits(self, switches: Matrix, parts: Matrix, is_range: Array) -> list[Matrix]:
        """Return the inequalities: base switch >= 0, and start * switch <= part <= end * switch."""
        table = self.table
        limits = [-switches[self.is_base & (table.counts > 2)[table.owner]]]
        for sign, end in ((-1, table.start), (1, table.end)):
            at = np.flatnonzero(is_range & np.isfinite(end))
            limits.append(sign * (parts[at] - scaled(switches[at], end[at])))
        return limits

    def _columns(self, columns: Array) -> Matrix:
        return selection(columns, self.width + 1)

    def _spread(self, segments: Array, columns: Array) -> Matrix:
        return sp.csr_array(selection(segments, self.table.owner.size).T @ self._columns(columns))

    def _model(self, cost: Array, ties: Matrix, limits: list[Matrix], links: list[Matrix]) -> Model:
        search = self.search
        table = self.table
        size = self.search.model.size
        lower, upper = (end.copy() for end in search.model.box)
        lower[table.entries] = np.maximum(lower[table.entries], table.hull[0])
        upper[table.entries] = np.minimum(upper[table.entries], table.hull[1])
        symbolic = [*search.model.symbolic, *(_as_loss(t) for t in search.convex if t.weight.any())]
        narrow = search.model.variant(terms=search.finite, symbolic=tuple(symbolic), ties=())
        # A tied entry gives way to its value, unless a cone needs it.
        in_cones = sum((abs(leaf.matrix).sum(axis=0) for leaf in narrow.leaves()), np.zeros(size))
        is_gone = np.isin(np.arange(size), search.tied) & (np.ravel(in_cones) == 0)
        self.linked = search.tied[~is_gone[search.tied]]
        lower[is_gone] = upper[is_gone] = 0
        kept = scaled(self._columns(np.arange(size)), 1.0 * ~is_gone)
        change = kept + scaled(ties, 1.0 * is_gone)
        cost = cost + (narrow.smooth.linear * is_gone) @ ties
        rows = _rows(narrow.rows.matrix @ change, narrow.rows.equal, narrow.rows.offset)
        rows = replace(rows, remainder=narrow.rows.remainder)
        links.append(ties[self.linked] - self._columns(self.linked))
        rows = rows.joined(*(_rows(m, False) for m in limits), *(_rows(m, True) for m in links))

        wide = reindexed(narrow, np.arange(size), np.zeros(size), self.width - size)
        linear = wide.smooth.linear + cost[:-1]
        constant = wide.smooth.constant + cost[-1]
        on = np.ones(self.switched.size)
        return replace(
            wide,
            smooth=replace(wide.smooth, linear=linear, constant=constant),
            rows=rows,
            lower=np.r_[lower, 0 * on, np.minimum(table.start[self.parted], 0)],
            upper=np.r_[upper, on, np.maximum(table.end[self.parted], 0)],
            integer=np.r_[narrow.integer, on > 0, np.zeros(self.parted.size, dtype=bool)],
        )

    def inside(self, v: Array) -> Array:
        """Return a point of `model` as one of the search's, clear of any excluded end."""
        table = self.table
        choice = table.best(-(self._is_on @ np.append(v, 1)))
        v = v[: self.search.model.size].copy()
        margin = self.search.margins(v)
        low, high = table.excluded[:, choice]
        v[table.entries] = np.minimum(np.maximum(v[table.entries], low + margin), high - margin)
        return v

    def point(self, v: Array) -> Array:
        """Return a point of the search's model as a point of `model`."""
        table = self.table
        x = v[table.entries]
        points = table.projected(x)
        heights = table.tie_slope * points + table.tie_intercept
        keys = np.abs(points - x[table.owner]), np.ravel(heights.sum(axis=0)), table.cost(points)
        is_on = np.isin(np.arange(points.size), table.best(*keys))
        return self.model.clip(np.r_[v, is_on[self.switched], (is_on * points)[self.parted]])


def _base_segments(table: SegmentTable, is_range: Array, is_unbounded: Array) -> Array:
    """Mark the segment of each entry whose switch follows from the others.

    It is never unbounded. A single point is preferred to a range, and then the nearest to 0.
    """
    base = table.best(is_unbounded, is_range, np.abs(table.projected(0.0 * table.entries)))
    return np.isin(np.arange(table.owner.size), base) & ~is_unbounded


def _rows(affine: Matrix, equal: Array | bool, offset: Array | float = 0.0) -> LinearRows:
    affine = sp.csr_array(affine)
    offset = affine[:, [-1]].toarray().ravel() + offset
    return LinearRows(canonical(affine[:, :-1]), offset, np.full(offset.size, equal))


def _as_loss(term: DirectTerm) -> SymbolicTerm:
    """Make a convex term part of the loss, as the searches take every term to have levels."""
    term = term.take(np.flatnonzero(term.weight))
    leaf = Leaf(term.matrix, term.offset, term.offset.shape)
    node = Node(ParAtom(cp.Variable(leaf.shape), term.par), (leaf,))
    if not np.any(np.less(*term.pieces.end_slopes)):
        return SymbolicTerm(node, term.weight)
    block = RowBlock.of(term.matrix, term.offset, Piecewise(term.weight, term.pieces))
    return SymbolicTerm(node, term.weight, Sum((block,), np.zeros(term.width)))
