"""A dense factor of the entries that dense rows touch, with all the others eliminated sparsely.

This suits dense data beside many short rows, such as a covariance with a gate for each asset.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.band import count_pairs
from cvxpar._core.base.linalg import dense, scaled, substitute
from cvxpar._core.base.work import DENSE_ENTRY, DENSE_FLOP, NONZERO, PAIR
from cvxpar._core.model.design import Design
from cvxpar._solvers.interior.rows import RowMap
from cvxpar._solvers.interior.systems import System, Vectors, factored

_LONG = 24  # nonzeros of a row
_CROWDED = 8  # long rows that meet in a column
_ROUNDS = 6
_ROUND_WORK = 1e6  # of SciPy's calls


def has_long_rows(matrix: Matrix) -> bool:
    """Say whether enough rows may be long to make a dense block."""
    if not sp.issparse(matrix):
        return matrix.shape[1] > _LONG
    return bool(np.sum(np.bincount(sp.csc_array(matrix).indices) > _LONG) > _CROWDED)


class Split:
    """Sort the mixed rows into short ones, long ones on the dense columns, and a `border`.

    Of the long ones, the first `steady` rows of the system keep their weights. Each of the `rounds`
    masks entries that share no short row, out of those that the earlier rounds have left.
    """

    def __init__(self, rows: RowMap, steady: int) -> None:
        self.matrix = matrix = rows.mixed_matrix
        is_long = np.diff(matrix.indptr) > _LONG
        long = abs(matrix[is_long]).sign()
        is_dense = long.sum(axis=0) > _CROWDED
        is_inside = np.zeros(rows.mixed, dtype=bool)
        is_inside[is_long] = long @ ~is_dense == 0
        is_steady = np.arange(rows.mixed) < steady
        self.short = np.flatnonzero(~is_long)
        self.border = np.flatnonzero(is_long & ~is_inside)
        self.inside = [np.flatnonzero(is_inside & each) for each in (is_steady, ~is_steady)]
        self.pairs = count_pairs(np.diff(matrix.indptr)[self.short])
        self.rounds: list[Array] = []
        self.core = np.arange(rows.width)
        if is_dense.any():
            self._choose_rounds(is_dense)

    def _choose_rounds(self, is_dense: Array) -> None:
        short = abs(self.matrix[self.short]).sign()
        graph = sp.csr_array(short.T @ short)
        rng = np.random.default_rng(0)
        while len(self.rounds) < _ROUNDS and not is_dense[self.core].all():
            # An entry goes if it has the fewest neighbours around, with ties broken by lot.
            degree = np.diff(graph.indptr) + rng.random(self.core.size)
            rank = np.where(is_dense[self.core], 0, 1 / degree)
            goes = (rank > 0) & (rank >= scaled(graph.sign(), columns=rank).max(axis=1).toarray())
            links = graph[goes][:, ~goes]
            graph = sp.csr_array(graph[~goes][:, ~goes] + links.T @ links).sign()
            self.pairs += count_pairs(np.diff(links.indptr))
            self.rounds.append(goes)
            self.core = self.core[~goes]

    def work(self, iterations: int) -> tuple[float, float]:
        """Return the work of a factor and of a solve."""
        size = self.core.size
        border = self.border.size
        height = self.inside[0].size / iterations + self.inside[1].size + 2 * border
        flops = (
            size**3 / 3 + height * size**2 + border**3 / 3 + 2 * border**2 * self.matrix.shape[1]
        )
        sparse = _ROUND_WORK * len(self.rounds) + PAIR * self.pairs
        solve = DENSE_ENTRY * (size**2 + 2 * border * self.matrix.shape[1])
        return DENSE_FLOP * flops + 3 * size**2 + sparse, solve + 2 * NONZERO * self.matrix.nnz


class _Round(NamedTuple):
    goes: Array
    pivots: Array
    follow: Matrix  # how far each entry that goes moves against those that stay


class Arrow(System):
    """Factor the normal matrix of a `Split`, and then the border's Schur complement. No groups."""

    def __init__(self, rows: RowMap, group: Array, split: Split) -> None:
        super().__init__(rows, group)
        self.split = split
        matrix = split.matrix
        self.short = matrix[split.short]
        self.border = dense(matrix[split.border])
        blocks = (dense(matrix[at][:, split.core]) for at in split.inside)
        self.blocks = [Design(block, split.core.size) for block in blocks]

    def _factor(self, jitter: float) -> None:
        rows = self.rows
        split = self.split
        d = self.diagonals
        self.theta = 1 / d.da
        self.theta[split.border] = 0
        diagonal = d.hv + rows.entry_sums((self.theta * rows.scale**2)[rows.mixed :])
        normal = sp.csr_array(self.short.T @ scaled(self.short, self.theta[split.short]))
        normal += sp.diags_array(diagonal + jitter * (diagonal + normal.diagonal()))
        self.rounds = []
        for goes in split.rounds:
            pivots = normal.diagonal()[goes]
            if not np.all(pivots > 0):
                raise np.linalg.LinAlgError
            links = normal[goes][:, ~goes]
            follow = scaled(links, 1 / pivots)
            normal = sp.csr_array(normal[~goes][:, ~goes] - links.T @ follow)
            self.rounds.append(_Round(goes, pivots, follow))
        gram = normal.toarray(order="F")
        for block, at in zip(self.blocks, split.inside):
            if at.size:
                gram += block.gram(self.theta[at])
        self.lower = factored(gram, jitter * gram.diagonal())
        if split.border.size:
            self.response = np.array([self._substitute(row) for row in self.border])
            schur = np.asfortranarray(self.border @ self.response.T)
            self.border_lower = factored(schur, d.da[split.border] + jitter * schur.diagonal())

    def _substitute(self, rhs: Array) -> Array:
        own = []
        for goes, pivots, follow in self.rounds:
            own.append(rhs[goes] / pivots)
            rhs = rhs[~goes] - rhs[goes] @ follow
        x = substitute(self.lower, rhs)
        for (goes, _, follow), alone in zip(self.rounds[::-1], own[::-1]):
            whole = np.empty(goes.size)
            whole[~goes] = x
            whole[goes] = alone - follow @ x
            x = whole
        return x

    def _solve(self, rv: Array, ra: Array, rs: Array) -> Vectors:
        at = self.split.border
        dv = self._substitute(rv + self.rows.adjoint(self.theta * ra))
        multipliers = ra[:0]
        if at.size:
            multipliers = substitute(self.border_lower, self.border @ dv - ra[at])
            dv -= multipliers @ self.response
        dw = self.theta * (self.rows.product(dv) - ra)
        dw[at] = multipliers
        return dv, dw, rs
