"""Moves of one entry by one level, until the linear rows on the discrete entries are met.

A row that stays violated gains weight, as in Luteberget and Sartor's feasibility jump.
"""

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical, scaled
from cvxpar._core.base.precision import TINY
from cvxpar._search.shared.level_search import Search

_MET = 1e-9  # of a row's largest step
_MOVES_EACH = 3  # moves for each entry
_WORK = 1e8  # moves times the numbers that they touch
_MOVE_OVERHEAD = 5000


def repair(search: Search) -> None:
    """Offer the first point that meets the rows, on a walk from the rounded root."""
    walk = _Walk(search)
    table = search.table
    counts = np.diff(walk.rows.indptr).astype(float)
    touched = counts @ counts / table.size + counts.size + _MOVE_OVERHEAD
    for _ in range(int(min(_MOVES_EACH * table.size + 20, search.run.effort * _WORK / touched))):
        search.run.check_time()
        violated = np.flatnonzero(walk.violation(slice(None), walk.values) > _MET)
        if not violated.size:
            search.offer(table.placed(search.root.v, walk.index))
            return
        walk.mend(violated[search.rng.integers(violated.size)])


class _Walk:
    """A _Walk moves one entry at a time, and tracks what each move would do to the rows.

    Move k takes entry k one level up, and move size + k takes it one level down.
    """

    def __init__(self, search: Search) -> None:
        rows = search.discrete_rows
        table = search.table
        v = search.root.v
        self.table = table
        self.index = table.nearest(v)
        matrix = canonical(rows.matrix[:, table.entries])
        norms = abs(scaled(matrix, columns=table.step)).max(axis=1).toarray().ravel() + TINY
        self.values = rows.value(table.placed(v, self.index)) / norms
        self.columns = sp.csc_array(scaled(matrix, 1 / norms))
        self.rows = sp.csr_array(sp.hstack([self.columns, self.columns]))
        self.floor = np.where(rows.equal, -1.0, 0.0)
        self.weights = np.ones(len(rows))
        self.target = v[table.entries]
        self.last_moved = -1
        # A move's length, how much further from the root it leads, and the violation that it adds.
        self.length, self.drift, self.harm = np.zeros((3, 2 * table.size))
        self._measure(np.arange(table.size))
        self._count(np.arange(len(rows)), self.weights)

    def violation(self, rows: Array | slice, values: Array) -> Array:
        return np.maximum(values, self.floor[rows] * values)

    def mend(self, row: int) -> None:
        """Take the least harmful move that helps this row."""
        at = slice(self.rows.indptr[row], self.rows.indptr[row + 1])
        moves = self.rows.indices[at]
        helps = self.rows.data[at] * self.length[moves] * self.values[row] < 0
        moves = moves[helps & (moves % self.table.size != self.last_moved)]
        self.last_moved = -1
        if not moves.size or self.harm[moves].min() >= 0:
            self._count(np.array([row]), np.ones(1))
            self.weights[row] += 1
        if moves.size:
            self._take(moves[np.lexsort([self.drift[moves], self.harm[moves].round(9)])[0]])

    def _take(self, move: int) -> None:
        entry = self.last_moved = move % self.table.size
        at = slice(self.columns.indptr[entry], self.columns.indptr[entry + 1])
        rows = self.columns.indices[at]
        self._count(rows, -self.weights[rows])
        self.values[rows] += self.columns.data[at] * self.length[move]
        self.index[entry] += 1 if move == entry else -1
        self._measure(np.array([entry]))
        self._count(rows, self.weights[rows])

    def _measure(self, entries: Array) -> None:
        table = self.table.take(entries)
        index = self.index[entries]
        length = table.moves(index).length
        miss = table.value(index) - self.target[entries]
        moves = np.array([entries, entries + self.table.size])
        self.length[moves] = length
        self.drift[moves] = (np.abs(miss + length) - np.abs(miss)) / table.step

    def _count(self, rows: Array, weights: Array) -> None:
        """Add these rows' part to the harm of every move."""
        starts = self.rows.indptr[rows]
        counts = self.rows.indptr[rows + 1] - starts
        at = np.repeat(starts - counts.cumsum() + counts, counts) + np.arange(counts.sum())
        row = np.repeat(rows, counts)
        move = self.rows.indices[at]
        now = self.values[row]
        after = self.violation(row, now + self.rows.data[at] * self.length[move])
        np.add.at(self.harm, move, np.repeat(weights, counts) * (after - self.violation(row, now)))
