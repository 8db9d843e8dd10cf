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
    """`model` is on v, then the switches, then the parts. An affine map has a last column for 1.

    An endless segment has no row to hold its part at 0, and is listed in `gates` instead.
    """

    def __init__(self, search: SegmentSearch, table: SegmentTable) -> None:
        self.search = search
        self.table = table
        size = search.model.size
        owner = table.owner
        is_range = table.start < table.end
        is_endless = np.isinf(table.end - table.start) & (table.counts > 1)[owner]
        base = table.best(is_endless, is_range, np.abs(table.projected(0.0 * table.entries)))
        self.is_base = np.isin(np.arange(owner.size), base) & ~is_endless
        is_lone = is_range & ~is_endless & (np.bincount(owner, is_range) == 1)[owner]
        self.switched = np.flatnonzero(~self.is_base)
        self.parted = np.flatnonzero(is_range & ~is_lone)
        self.width = size + self.switched.size + self.parted.size
        self.columns = np.split(np.arange(size, self.width), [self.switched.size])
        places = self.switched.searchsorted, self.parted.searchsorted
        self.gates = np.array(
            [c[at(np.flatnonzero(is_endless))] for c, at in zip(self.columns, places)]
        )

        entries = self._columns(table.entries)
        total = selection(owner, table.entries.size).T
        switches = self._spread(self.switched, self.columns[0])
        unchosen = self._columns(np.full(table.entries.size, self.width)) - total @ switches
        switches += scaled(unchosen[owner], 1.0 * self.is_base)
        parts = scaled(switches, np.where(is_range, 0, table.start))
        parts += self._spread(self.parted, self.columns[1])
        rest = entries - total @ parts
        parts += scaled(rest[owner], 1.0 * is_lone)

        limits = [-switches[self.is_base & (table.counts > 2)[owner]]]
        for sign, end in ((-1, table.start), (1, table.end)):
            at = np.flatnonzero(is_range & np.isfinite(end))
            limits.append(sign * (parts[at] - scaled(switches[at], end[at])))
        links = [unchosen[total @ self.is_base == 0], rest[total @ is_lone == 0]]
        cost = table.slope @ parts + table.intercept @ switches
        ties = sp.csr_array(table.tie_slope @ parts + table.tie_intercept @ switches)
        self.model = self._model(cost, ties, limits, links)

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
        change = scaled(self._columns(np.arange(size)), 1.0 * ~is_gone) + scaled(
            ties, 1.0 * is_gone
        )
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

    def point(self, v: Array) -> Array:
        """A point of the search's model as one of this."""
        table = self.table
        x = v[table.entries]
        points = table.projected(x)
        heights = table.tie_slope * points + table.tie_intercept
        keys = np.abs(points - x[table.owner]), np.ravel(heights.sum(axis=0)), table.cost(points)
        is_on = np.isin(np.arange(points.size), table.best(*keys))
        return self.model.clip(np.r_[v, is_on[self.switched], (is_on * points)[self.parted]])


def _rows(affine: Matrix, equal: Array | bool, offset: Array | float = 0.0) -> LinearRows:
    affine = sp.csr_array(affine)
    offset = affine[:, [-1]].toarray().ravel() + offset
    return LinearRows(canonical(affine[:, :-1]), offset, np.full(offset.size, equal))


def _as_loss(term: DirectTerm) -> SymbolicTerm:
    """The searches take every term to have levels, so a convex one joins the loss."""
    term = term.take(np.flatnonzero(term.weight))
    leaf = Leaf(term.matrix, term.offset, term.offset.shape)
    node = Node(ParAtom(cp.Variable(leaf.shape), term.par), (leaf,))
    if not np.any(np.less(*term.pieces.end_slopes)):
        return SymbolicTerm(node, term.weight)
    block = RowBlock.of(term.matrix, term.offset, Piecewise(term.weight, term.pieces))
    return SymbolicTerm(node, term.weight, Sum((block,), np.zeros(term.width)))
