"""Limits on running sums, such as stocks, written with a variable for each sum.

A solver derives its strongest cuts from those variables, which reading a model eliminates.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical, column_squares, scaled
from cvxpar._core.model.rows import LinearRows
from cvxpar._solvers.backends.program import Program


class RunningSums:
    """Split linear rows into the inequalities that extend one another, and the `other` rows."""

    def __init__(self, rows: LinearRows) -> None:
        matrix = canonical(rows.matrix)
        counts = np.diff(matrix.indptr)
        at = np.flatnonzero((counts > 1) & ~rows.equal)
        first = matrix.indptr[at]
        at = at[np.lexsort([counts[at], matrix.indices[first + 1], matrix.indices[first]])]
        lead = matrix.data[matrix.indptr[at]]
        matrix = scaled(matrix[at], np.sign(lead))  # an upper and a lower limit share their sum
        added = np.diff(canonical(matrix[1:] - matrix[:-1]).indptr)
        extends = np.r_[False, added == np.diff(counts[at])][: at.size]
        chain = np.cumsum(~extends)
        grows = np.bincount(chain[1:], extends[1:] & (added > 0), minlength=at.size + 1) > 1
        kept = np.flatnonzero(grows[chain])
        self.matrix = matrix[kept]
        self.sign = np.sign(lead[kept])
        self.extends = extends[kept]
        self.offset: Array = self.sign * rows.offset[at[kept]]
        self.other = rows.take(~np.isin(np.arange(len(rows)), at[kept]))

    def constraints(self, program: Program) -> list[cp.Constraint]:
        size = self.sign.size
        if not size:
            return []
        change = sp.eye_array(size) - sp.diags_array(1.0 * self.extends[1:], offsets=-1)
        added = canonical(change @ self.matrix)
        chain = np.cumsum(~self.extends) - 1
        squares = column_squares(added.T, program.model.units.step**2)
        unit = np.sqrt(np.bincount(chain, squares) / np.bincount(chain))[chain]
        sums = cp.Variable(size)
        gained = program.lift(scaled(added, 1 / unit), change @ self.offset / unit)
        return [change @ sums == gained, cp.multiply(self.sign, sums) <= 0]
