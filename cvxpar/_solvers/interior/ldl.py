"""QDLDL's factorization, made to report every zero pivot."""

import clarabel
import numpy as np
import qdldl
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix

_ZERO_PIVOT = "A sparse factorization met a pivot that is zero or not finite."


class SparseLDL:
    """Factor a matrix that is given by its upper triangle, or raise `LinAlgError`."""

    def __init__(self, upper: Matrix) -> None:
        try:
            self._solver = qdldl.Solver(upper, upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError(_ZERO_PIVOT) from error
        lower, _, order = self._solver.factors()
        self.counts = np.diff(lower.indptr)  # of the nonzeros in each column of the factor
        self._last = order[-1]  # the unknown that is eliminated last
        self._probe = np.zeros(upper.shape[0])
        self._probe[self._last] = 1
        self._inverse_pivot = self._last_inverse_pivot()

    def update(self, upper: Matrix) -> None:
        """Factor a matrix with the same pattern.

        At a zero pivot QDLDL stops without a word, and leaves the rest of the old factor. So a new
        last pivot shows that it got to the end, for less than the cost of copying all the pivots.
        """
        try:
            self._solver.update(upper, upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError(_ZERO_PIVOT) from error
        before = self._inverse_pivot
        self._inverse_pivot = self._last_inverse_pivot()
        if 0 < abs(self._inverse_pivot - before) < np.inf:
            return
        pivots = self._solver.factors()[1]
        if not (pivots.all() and np.isfinite(pivots).all()):
            raise np.linalg.LinAlgError(_ZERO_PIVOT)

    def solve(self, rhs: Array) -> Array:
        return self._solver.solve(rhs)

    def _last_inverse_pivot(self) -> float:
        return float(self.solve(self._probe)[self._last])


def factor_size(upper: Matrix) -> int:
    """Count the nonzeros of the matrix's factor, without computing them.

    QDLDL cannot stop after its symbolic factorization, but Clarabel does, when it is set up.
    """
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.equilibrate_enable = False
    settings.direct_solve_method = "qdldl"
    size = upper.shape[0]
    no_rows = sp.csc_array((0, size))
    solver = clarabel.DefaultSolver(abs(upper), np.zeros(size), no_rows, np.zeros(0), [], settings)
    return int(solver.get_info().linsolver.nnzL)
