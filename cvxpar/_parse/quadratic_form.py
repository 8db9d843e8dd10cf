"""Factoring a quadratic form, so that it can be read as a sum of squares."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxpar._core.base.arrays import Matrix
from cvxpar._core.base.linalg import cholesky, dense, scaled
from cvxpar._core.base.precision import ROUNDING

_INDEFINITE = 1e-10  # of the largest eigenvalue: a negative one beyond this is more than rounding
_SINGULAR = 1e-12  # of the largest pivot: below this an unpivoted factor cannot be relied on
MAX_DENSE = 3000  # rows of a sparse matrix that are worth a dense eigendecomposition


def square_root(matrix: Matrix) -> tuple[Matrix | None, float]:
    """Return R with R' R = matrix, and the relative size of the eigenvalues that R leaves out.

    R is None if the matrix is not positive semidefinite.
    """
    if np.iscomplexobj(matrix) or not np.isfinite(abs(matrix).max()):
        return None, 0.0
    matrix = (matrix + matrix.T) / 2
    if sp.issparse(matrix):
        root = _sparse_root(sp.csc_array(matrix))
        if root is not None or matrix.shape[0] > MAX_DENSE:
            return root, 0.0
    matrix = np.atleast_2d(dense(matrix))
    size = np.sqrt(np.abs(np.diag(matrix)))
    size[size == 0] = 1
    values, vectors = np.linalg.eigh(matrix / np.outer(size, size))
    if values[0] < -_INDEFINITE * abs(values[-1]):
        return None, 0.0
    if np.count_nonzero(matrix) == np.count_nonzero(np.diag(matrix)):
        return sp.diags_array(np.sqrt(np.diag(matrix)), format="csr"), 0.0
    keep = values > ROUNDING * values.size * values[-1]
    root = np.sqrt(values[keep])[:, None] * vectors[:, keep].T * size
    return root, float(np.abs(values[~keep]).max(initial=0))


def is_semidefinite(matrix: Matrix) -> bool:
    """Say whether a Hermitian matrix is positive semidefinite, but for floating-point rounding."""
    diagonal = np.real(matrix.diagonal())
    fallback = diagonal.max() if diagonal.max() > 0 else 1
    size = np.sqrt(np.where(diagonal > 0, diagonal, fallback))
    unit = scaled(matrix, 1 / size, 1 / size)
    if np.iscomplexobj(unit):
        unit = dense(unit)
        unit = np.block([[unit.real, -unit.imag], [unit.imag, unit.real]])
    # The largest row sum lies above the largest eigenvalue.
    shift = _INDEFINITE * abs(unit).sum(axis=1).max() or 1.0
    if sp.issparse(unit):
        return _sparse_root(sp.csc_array(unit + shift * sp.eye_array(size.size))) is not None
    return cholesky(np.array(unit, order="F"), shift) is not None


def _sparse_root(matrix: Matrix) -> Matrix | None:
    """Return a sparse R with R' R = matrix, or None if no reliable factor is found.

    Without pivoting, the LU factors of a positive definite matrix are L and D L'.
    """
    if matrix.count_nonzero() == np.count_nonzero(matrix.diagonal()):
        diagonal = matrix.diagonal()
        return sp.diags_array(np.sqrt(diagonal), format="csr") if diagonal.min() >= 0 else None
    try:
        lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    pivots = lu.U.diagonal()
    if pivots.min() <= _SINGULAR * pivots.max() or not np.array_equal(lu.perm_r, lu.perm_c):
        return None
    return sp.csc_array(sp.diags_array(pivots**-0.5) @ lu.U)[:, lu.perm_c]
