"""Factoring a quadratic form, so that it can be read as a sum of squares."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from cvxpar._core.base.arrays import Matrix
from cvxpar._core.base.linalg import cholesky, dense, scaled
from cvxpar._core.base.precision import ROUNDING

_INDEFINITE = 1e-10  # of the largest eigenvalue: a negative one beyond this is more than rounding
_SINGULAR = 1e-12  # of the largest pivot: below this an unpivoted factor cannot be relied on
_WELL_CONDITIONED = 1e-10  # the least inverse condition number at which no eigenvalue is left out
_SMALL = 100  # rows, for which an eigendecomposition costs nothing
MAX_DENSE = 3000  # rows of a sparse matrix that are worth a dense eigendecomposition


class Root(NamedTuple):
    """Hold R with R' R = P, and the relative size of what R leaves out.

    If it `is_shifted`, P is singular and its diagonal was raised in the last digit. That hides no
    gain from a bounded entry, but would stop one that is free from running off.
    """

    factor: Matrix
    error: float = 0.0
    is_shifted: bool = False


def square_root(matrix: Matrix, may_shift: bool = False) -> Root | None:
    """Return the matrix's root, sparse if it is, or None unless it is positive semidefinite."""
    if np.iscomplexobj(matrix) or not np.isfinite(abs(matrix).max()):
        return None
    matrix = (matrix + matrix.T) / 2
    if not sp.issparse(matrix):
        return _dense_root(np.atleast_2d(matrix))
    matrix = sp.csc_array(matrix)
    is_large = matrix.shape[0] > _SMALL
    if is_large and (root := _dominant_root(matrix)):
        return root
    if (factor := _sparse_root(matrix)) is not None:
        return Root(factor)
    if may_shift and is_large:
        raised = matrix + sp.diags_array(
            ROUNDING * (matrix.diagonal() + abs(matrix).max() * ROUNDING)
        )
        if (factor := _sparse_root(sp.csc_array(raised), 0.0)) is not None:
            return Root(factor, ROUNDING, is_shifted=True)
    return _dense_root(dense(matrix)) if matrix.shape[0] <= MAX_DENSE else None


def _dense_root(matrix: Matrix) -> Root | None:
    diagonal = np.diag(matrix)
    if np.count_nonzero(matrix) == np.count_nonzero(diagonal) and diagonal.min() >= 0:
        return Root(sp.diags_array(np.sqrt(diagonal), format="csr"))
    size = np.sqrt(np.abs(diagonal))
    size[size == 0] = 1
    unit = matrix / np.outer(size, size)
    if size.size > _SMALL:
        upper, failed = lapack.dpotrf(unit)
        if (
            not failed
            and lapack.dpocon(upper, np.abs(unit).sum(axis=0).max())[0] > _WELL_CONDITIONED
        ):
            return Root(upper * size)
    values, vectors = np.linalg.eigh(unit)
    if values[0] < -_INDEFINITE * abs(values[-1]):
        return None
    keep = values > ROUNDING * values.size * values[-1]
    factor = np.sqrt(values[keep])[:, None] * vectors[:, keep].T * size
    return Root(factor, float(np.abs(values[~keep]).max(initial=0)))


def _dominant_root(matrix: Matrix) -> Root | None:
    """Return a root with no fill, or None unless the matrix is diagonally dominant.

    Such a matrix, like a graph's Laplacian, is a sum of squares of one or two entries each.
    """
    pairs = sp.triu(matrix, 1, format="coo")
    diagonal = matrix.diagonal()
    spare = 2 * diagonal - abs(matrix).sum(axis=0)
    noise = ROUNDING * np.diff(matrix.indptr) * diagonal
    if np.any(spare < -noise) or not pairs.nnz:
        return None
    alone = np.flatnonzero(spare > noise)
    size = np.sqrt(np.abs(pairs.data))
    each = np.arange(pairs.nnz)
    rows = np.concatenate([each, each, pairs.nnz + np.arange(alone.size)])
    columns = np.concatenate([pairs.row, pairs.col, alone])
    values = np.concatenate([size, np.sign(pairs.data) * size, np.sqrt(spare[alone])])
    return Root(sp.csc_array((values, (rows, columns)), (pairs.nnz + alone.size, diagonal.size)))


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


def _sparse_root(matrix: Matrix, least_pivot: float = _SINGULAR) -> Matrix | None:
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
    if pivots.min() <= least_pivot * pivots.max() or not np.array_equal(lu.perm_r, lu.perm_c):
        return None
    return sp.csc_array(sp.diags_array(pivots**-0.5) @ lu.U)[:, lu.perm_c]
