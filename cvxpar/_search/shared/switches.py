"""Switches, and the entries that they gate, as `on` gates w in w <= on.

A switch is an entry with two levels, at one of which the rows pin some other entries. The rows may
be the user's own, or those that stand for a gap, a fee or a count. A few switches of which at most
one can be on, such as long and short, form a group that gates its entries together.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical, scaled, selection
from cvxpar._core.model.propagation import implied_bounds, propagated
from cvxpar._core.model.rows import LinearRows
from cvxpar._search.shared.level_search import Search

NOBODY = -1
_MAX_GROUP = 8
_CLEARLY = 1e-3  # of a switch's term: the excess by which a row must rule out two at once


class Switches:
    """Find a search's switches, which are the entries of `table`, with indices `off` and `on`.

    While switch `owner[i]` is on, entry `gated[i]` lies between `low[i]` and `high[i]`. While none
    of that entry's owners is on, it is at `shut[i]`. A coupling row that concerns one `group` of
    switches alone is that group's own, and `row_group` gives the group.
    """

    def __init__(self, search: Search) -> None:
        self._rows = search.model.coupling
        box = np.array(search.relaxed.box)
        # A load that equals a sum of shares is nonnegative, though no bound says so.
        self._box = np.where(np.isinf(box), propagated(self._rows, *box), box)
        self._unbounded = search.gates
        self.table = search.table.take(search.table.gaps == 1)
        self.group = self._groups()
        self.owner = self.gated = np.zeros(0, dtype=int)
        self._keep_those_that_gate()
        for _ in range(2):  # a sum that is pinned may pin its terms in turn
            self.owner, self.gated, self.shut, self.low, self.high = self._pins(self.off, self.on)
        self.row_group = self._row_groups(is_strict=True)

    @property
    def count(self) -> int:
        return self.table.size

    def openness(self) -> tuple[sp.csr_array, Array]:
        """Return the affine map of v that is 0 for each switch that is off, and 1 if it is on."""
        off = self.table.value(self.off)
        step = self.table.value(self.on) - off
        return canonical(selection(self.table.entries, self._box[0].size, 1 / step)), -off / step

    def is_shut(self, is_on: Array) -> Array:
        """Mark the items of `gated` whose entry has no owner that is on."""
        return np.bincount(self.gated, is_on[self.owner])[self.gated] == 0

    def _groups(self) -> Array:
        """Name each entry's group by one of its members. Most are alone."""
        table = self.table
        rows = self._rows
        terms = canonical(scaled(rows.matrix[:, table.entries], columns=table.step))
        at = np.flatnonzero((np.diff(terms.indptr) == rows.counts) & (rows.counts <= _MAX_GROUP))
        at = at[~rows.equal[at]]
        group = np.arange(table.size)
        if not at.size:
            return group
        terms = terms[at]
        least = np.minimum.reduceat(terms.data, terms.indptr[:-1])
        all_off = rows.value(table.placed(np.zeros(self._box[0].size), table.first))[at]
        terms = terms[(least > 0) & (all_off + 2 * least > _CLEARLY * least)].sign()
        terms = terms[terms @ (terms.sum(axis=0) > 1) == 0]  # groups must not overlap
        group[terms.indices] = np.repeat(terms.indices[terms.indptr[:-1]], np.diff(terms.indptr))
        return group

    def _keep_those_that_gate(self) -> None:
        """Drop the entries that pin nothing, and find at which level each of the others is off."""
        two = self.table
        size = np.bincount(self.group, minlength=two.size)[self.group]
        shut_below, shut_above = (
            np.bincount(self.group[self._pins(off, on)[0]], minlength=two.size)[self.group]
            for off, on in ((two.first, two.last), (two.last, two.first))
        )
        shut_above[size > 1] = 0
        used = shut_below + shut_above > 0
        self.table = two.take(used)
        self.group = (np.cumsum(used) - 1)[self.group[used]]
        self.off = np.where(shut_above > shut_below, two.last, two.first)[used]
        self.on = self.table.first + self.table.last - self.off

    def _row_groups(self, is_strict: bool) -> Array:
        """Return the group that each row's switches belong to, or else its gated entries.

        If it `is_strict`, a row with no switch belongs to a group only if all its entries do.
        """
        rows = self._rows
        of_switch = self._labelled(self.table.entries, self.group)
        switch, behind = self._unbounded
        groups = np.r_[of_switch[switch], self.group[self.owner]]
        of_gated = self._labelled(np.r_[behind, self.gated], groups)
        pattern = abs(rows.matrix)
        by_gated = _sole(rows, of_gated)
        if is_strict:
            by_gated[pattern @ (of_gated == NOBODY) > 0] = NOBODY
        found = np.where(pattern @ (of_switch != NOBODY) > 0, _sole(rows, of_switch), by_gated)
        if rows.remainder is not None:  # such a gate may not shut tight
            found[rows.remainder != 0] = NOBODY
        return found

    def _pins(self, off: Array, on: Array) -> tuple[Array, ...]:
        """List the entries that a group's own rows pin at `off`, with each member that frees them.

        Each group gets copies of the entries in its rows, so that all can be tried at once.
        """
        rows, group, entry = self._copies()
        place = self._labelled(self.table.entries, np.arange(self.count))
        switch, behind = self._unbounded
        gate = self._labelled(behind, place[switch])[entry]
        gate[self.group[gate] != group] = NOBODY

        def bounds(is_on: Array) -> tuple[Array, ...]:
            level = np.append(self.table.value(np.where(is_on, on, off)), np.nan)
            box = (
                np.where(place[entry] == NOBODY, end[entry], level[place[entry]])
                for end in self._box
            )
            box = (np.where(level[gate] == 0, 0.0, end) for end in box)
            return implied_bounds(rows, *box)[:2]

        shut, upper = bounds(np.zeros(self.count, dtype=bool))
        at = np.flatnonzero((shut == upper) & (place[entry] == NOBODY))
        found = [[at[:0], at[:0], shut[:0], shut[:0]]]
        is_waiting = np.ones(self.count, dtype=bool)
        while is_waiting.any():
            member = self._labelled(self.group[is_waiting], np.flatnonzero(is_waiting))
            is_on = member[self.group] == np.arange(self.count)
            is_waiting &= ~is_on
            low, high = (end[at] for end in bounds(is_on))
            moves = (member[group[at]] != NOBODY) & ((low != shut[at]) | (high != shut[at]))
            found.append([each[moves] for each in (member[group[at]], at, low, high)])
        owner, copy, low, high = map(np.concatenate, zip(*found))
        # An entry goes to just one of the groups that pin it and give it a range.
        ranged = np.unique(copy[low < high])
        kept = np.isin(copy, ranged[np.unique(entry[ranged], return_index=True)[1]])
        return owner[kept], entry[copy[kept]], shut[copy[kept]], low[kept], high[kept]

    def _copies(self) -> tuple[LinearRows, Array, Array]:
        """Return the groups' own rows on such copies, and each copy's group and entry."""
        row_group = self._row_groups(is_strict=False)
        rows = self._rows.take(row_group != NOBODY)
        size = self._box[0].size
        switch, behind = self._unbounded
        group = self._labelled(self.table.entries, self.group)[switch]
        keys = np.repeat(row_group[row_group != NOBODY], rows.counts) * size + rows.matrix.indices
        keys = np.r_[keys, (group * size + behind)[group != NOBODY]]
        keys, column = np.unique(keys, return_inverse=True)
        parts = (rows.matrix.data, column[: rows.matrix.nnz], rows.matrix.indptr)
        matrix = sp.csr_array(parts, (len(rows), keys.size))
        return LinearRows(matrix, rows.offset, rows.equal), *np.divmod(keys, size)

    def _labelled(self, entries: Array, labels: Array) -> Array:
        labelled = np.full(self._box[0].size, NOBODY)
        labelled[entries] = labels
        return labelled


def _sole(rows: LinearRows, labels: Array) -> Array:
    """Return for each row the one label of those of its entries that have any, or else `NOBODY`."""
    if not len(rows):
        return np.zeros(0, dtype=int)
    each = labels[rows.matrix.indices]
    starts = rows.matrix.indptr[:-1]
    most = np.maximum.reduceat(each, starts)
    least = np.minimum.reduceat(np.where(each == NOBODY, labels.size, each), starts)
    return np.where(least == most, most, NOBODY)
