"""Switches, and the entries that they gate, as `on` gates w in w <= on.

A switch is an entry with two levels, at one of which the rows pin some other entries. The rows may
be the user's own, or those that stand for a gap, a fee or a count.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical, selection
from cvxpar._core.model.propagation import implied_bounds
from cvxpar._core.model.rows import LinearRows
from cvxpar._search.shared.level_search import Search

NOBODY = -1


class Switches:
    """Find a search's switches, which are the entries of `table`.

    When switch `owner[i]` is at its index `off`, entry `gated[i]` is at `shut[i]`. At `on`, that
    entry lies between `low[i]` and `high[i]`. A coupling row is a switch's own if it holds that
    switch and no other, or no switch and what that one alone gates. `row_owner` gives the switch.
    """

    def __init__(self, search: Search) -> None:
        self._rows = search.model.coupling
        self._box = search.relaxed.box
        self._unbounded = search.gates
        self.table = search.table.take(search.table.gaps == 1)
        self._find_owners()

    @property
    def count(self) -> int:
        return self.table.size

    def _find_owners(self) -> None:
        two = self.table
        self.owner = self.gated = np.zeros(0, dtype=int)
        self._set_row_owners()
        shut_below, shut_above = (
            np.bincount(self._pins(off, on)[0], minlength=two.size)
            for off, on in ((two.first, two.last), (two.last, two.first))
        )
        used = shut_below + shut_above > 0
        self.table = two.take(used)
        self.off = np.where(shut_above > shut_below, two.last, two.first)[used]
        self.on = self.table.first + self.table.last - self.off
        for _ in range(2):  # a sum that is pinned may pin its terms in turn
            self._set_row_owners()
            self.owner, self.gated, self.shut, self.low, self.high = self._pins(self.off, self.on)
        self._set_row_owners()

    def _set_row_owners(self) -> None:
        rows = self._rows
        size = rows.matrix.shape[1]
        place = _labelled(size, self.table.entries, np.arange(self.count))
        switch, behind = self._unbounded
        owner = _labelled(size, np.r_[behind, self.gated], np.r_[place[switch], self.owner])
        has_switch = abs(rows.matrix) @ (place != NOBODY) > 0
        self.row_owner = np.where(has_switch, _sole(rows, place), _sole(rows, owner))
        if rows.remainder is not None:  # such a gate may not shut tight
            self.row_owner[rows.remainder != 0] = NOBODY

    def _pins(self, off: Array, on: Array) -> tuple[Array, ...]:
        """List the entries that their switch's own rows pin at `off`, and let move at `on`.

        Each switch gets copies of the entries in its rows, so that all can be tried at once.
        """
        rows, owner, entry = self._copies()
        is_switch = entry == self.table.entries[owner]
        size = self._box[0].size
        is_behind = np.isin(self.table.entries[owner] * size + entry, [size, 1] @ self._unbounded)

        def bounds(index: Array) -> tuple[Array, ...]:
            level = self.table.value(index)[owner]
            box = (np.where(is_switch, level, end[entry]) for end in self._box)
            box = (np.where(is_behind & (level == 0), 0.0, end) for end in box)
            return implied_bounds(rows, *box)[:2]

        shut, upper = bounds(off)
        low, high = bounds(on)
        at = np.flatnonzero((shut == upper) & (low < high))
        at = at[np.unique(entry[at], return_index=True)[1]]
        return owner[at], entry[at], shut[at], low[at], high[at]

    def _copies(self) -> tuple[LinearRows, Array, Array]:
        """Return the switches' own rows on such copies, and each copy's switch and entry."""
        is_own = self.row_owner != NOBODY
        rows = self._rows.take(is_own)
        size = rows.matrix.shape[1]
        place = _labelled(size, self.table.entries, np.arange(self.count))
        switch, behind = self._unbounded[:, place[self._unbounded[0]] != NOBODY]
        owner = self.row_owner[is_own]
        keys = np.repeat(owner, rows.counts) * size + rows.matrix.indices
        keys, column = np.unique(np.r_[keys, place[switch] * size + behind], return_inverse=True)
        parts = (rows.matrix.data, column[: rows.matrix.nnz], rows.matrix.indptr)
        matrix = sp.csr_array(parts, (len(rows), keys.size))
        return LinearRows(matrix, rows.offset, rows.equal), *np.divmod(keys, size)

    def openness(self) -> tuple[sp.csr_array, Array]:
        """Return the affine map of v that is 0 for each switch that is off, and 1 if it is on."""
        off = self.table.value(self.off)
        step = self.table.value(self.on) - off
        return canonical(selection(self.table.entries, self._box[0].size, 1 / step)), -off / step


def _labelled(size: int, entries: Array, labels: Array) -> Array:
    owner = np.full(size, NOBODY)
    owner[entries] = labels
    return owner


def _sole(rows: LinearRows, owner: Array) -> Array:
    """Return for each row the one owner of those of its entries that have any, or else `NOBODY`."""
    if not len(rows):
        return np.zeros(0, dtype=int)
    each = owner[rows.matrix.indices]
    starts = rows.matrix.indptr[:-1]
    most = np.maximum.reduceat(each, starts)
    least = np.minimum.reduceat(np.where(each == NOBODY, owner.size, each), starts)
    return np.where(least == most, most, NOBODY)
