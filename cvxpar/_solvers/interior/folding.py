"""Eliminating the unknowns of a system that have one neighbour, which causes no fill.

A single-entry row adds to its entry's diagonal. An entry that is left in just one row, such as a
slack or a residual that has a variable of its own, then adds to that row's diagonal.
"""

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.design import Design
from cvxpar._solvers.interior.rows import RowMap, is_quicker_dense
from cvxpar._solvers.interior.systems import NO_GROUP, Diagonals, System, Vectors


class Folding:
    """Find the leaves of a system with sparse rows. `core` and `group` are what is left."""

    def __init__(self, rows: RowMap, group: Array) -> None:
        is_single = np.arange(rows.size) >= rows.mixed
        is_leaf = is_single & (group == NO_GROUP)
        self.leaf_rows = np.flatnonzero(is_leaf)
        self.kept_rows = np.flatnonzero(~is_leaf)
        self.leaf_scale = rows.scale[is_leaf]
        self.leaf_column = rows.column[is_leaf[is_single]]
        grouped_columns = rows.column[~is_leaf[is_single]]

        matrix = sp.csc_array(rows.mixed_matrix)
        is_slack = np.diff(matrix.indptr) == 1
        is_slack[grouped_columns] = False
        if is_slack.all():
            is_slack[0] = False
        self.slacks = np.flatnonzero(is_slack)
        self.kept = np.flatnonzero(~is_slack)
        self.slack_row = matrix.indices[matrix.indptr[self.slacks]].astype(int)
        self.slack_scale = matrix.data[matrix.indptr[self.slacks]]

        matrix = matrix[:, self.kept] if self.slacks.size else matrix
        is_dense = is_quicker_dense(matrix.nnz, rows.mixed * self.kept.size)
        design = Design(matrix.toarray() if is_dense else matrix, self.kept.size)
        scale = np.where(is_single, rows.scale, 1.0)[self.kept_rows]
        self.core = RowMap(design, scale, self.kept.searchsorted(grouped_columns))
        self.group = group[self.kept_rows]

    @property
    def count(self) -> int:
        return self.leaf_rows.size + self.slacks.size


class Folded(System):
    """Eliminate the leaves, and leave the rest to the `core` system."""

    def __init__(self, rows: RowMap, group: Array, folding: Folding, core: System) -> None:
        super().__init__(rows, group)
        self.folding = folding
        self.core = core

    def _factor(self, jitter: float) -> None:
        f = self.folding
        d = self.diagonals
        self.theta = 1 / d.da[f.leaf_rows]
        hv = d.hv + self._by_entry(f.leaf_scale * self.theta)
        self.compliance = 1 / hv[f.slacks]
        da = d.da[f.kept_rows] + self._by_row(f.slack_scale * self.compliance)
        c = d.c[f.kept_rows] if self.groups else d.c
        self.core.diagonals = Diagonals(hv[f.kept], da, d.hs, c)
        self.core._factor(jitter)

    def _by_entry(self, values: Array) -> Array | float:
        f = self.folding
        if not values.size:
            return 0.0
        return np.bincount(f.leaf_column, f.leaf_scale * values, self.rows.width)

    def _by_row(self, values: Array) -> Array | float:
        f = self.folding
        if not values.size:
            return 0.0
        return np.bincount(f.slack_row, f.slack_scale * values, f.kept_rows.size)

    def _solve(self, rv: Array, ra: Array, rs: Array) -> Vectors:
        f = self.folding
        leaf_ra = ra[f.leaf_rows]
        rv = rv + self._by_entry(self.theta * leaf_ra)
        slack_rv = rv[f.slacks]
        core_ra = ra[f.kept_rows] - self._by_row(self.compliance * slack_rv)
        dv = np.empty(rv.size)
        dw = np.empty(ra.size)
        dv[f.kept], dw[f.kept_rows], ds = self.core._solve(rv[f.kept], core_ra, rs)
        dv[f.slacks] = self.compliance * (slack_rv - f.slack_scale * dw[f.slack_row])
        dw[f.leaf_rows] = self.theta * (f.leaf_scale * dv[f.leaf_column] - leaf_ra)
        return dv, dw, ds
