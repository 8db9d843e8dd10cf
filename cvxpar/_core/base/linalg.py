"""Linear algebra that treats dense and sparse matrices alike.

NumPy and SciPy each bring a BLAS with its own threads, and the two stall one another when calls
alternate. So the products and factorizations of the inner loops all go through SciPy's.
"""

import copy
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.precision import SAME_NUMBER

_COPIED_ENTRIES = 1 << 15
_LARGE = 20_000  # entries
_MOSTLY_ZEROS = 0.05  # the share of nonzeros up to which a matrix is far quicker sparse

_FULL = 0.1  # the share of nonzeros from which a dense product is ten times quicker
_SMALL_PRODUCT = 10_000  # entries


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def compact(matrix: Matrix) -> Matrix:
    """Return a large dense matrix that is mostly zeros as a sparse one, and any other as it is."""
    if sp.issparse(matrix) or matrix.ndim != 2 or matrix.size < _LARGE:
        return matrix
    sample = matrix[:: 1 + len(matrix) // 16]
    if np.count_nonzero(sample) > 2 * _MOSTLY_ZEROS * sample.size:
        return matrix
    return canonical(matrix) if np.count_nonzero(matrix) <= _MOSTLY_ZEROS * matrix.size else matrix


def sorted_sparse(matrix: Matrix) -> Matrix:
    """Return `matrix`, or a tidy copy if SciPy would sort or merge its sparse entries in place."""
    if not sp.issparse(matrix) or getattr(matrix, "has_canonical_format", True):
        return matrix
    matrix = matrix.copy()
    matrix.sum_duplicates()
    return matrix


def with_data(matrix: Matrix, data: Array) -> Matrix:
    """Return a matrix that shares this CSR or CSC one's pattern, and holds other numbers.

    SciPy's constructor would check the pattern again, which costs more than most products.
    """
    twin = copy.copy(matrix)
    twin.data = data
    return twin


def _compressed(matrix: Matrix) -> Matrix:
    return sorted_sparse(matrix if matrix.format in ("csr", "csc") else matrix.tocsr())


def stored_places(matrix: Matrix) -> tuple[Array, Array]:
    """Return the row and the column of each stored entry of a CSR or CSC matrix."""
    outer = np.repeat(np.arange(matrix.indptr.size - 1), matrix.indptr[1:] - matrix.indptr[:-1])
    return (outer, matrix.indices) if matrix.format == "csr" else (matrix.indices, outer)


def selection(columns: Array, width: int, values: Array | None = None) -> Matrix:
    """Return the sparse matrix whose row i has `values[i]`, or 1, in column `columns[i]`."""
    data = np.ones(columns.size) if values is None else np.array(values)
    return sp.csr_array((data, columns.copy(), np.arange(columns.size + 1)), (columns.size, width))


def scaled(matrix: Matrix, rows: Array | None = None, columns: Array | None = None) -> Matrix:
    """Return diag(rows) @ matrix @ diag(columns)."""
    rows = None if rows is None or np.all(rows == 1) else rows
    columns = None if columns is None or np.all(columns == 1) else columns
    if not sp.issparse(matrix):
        matrix = matrix if rows is None else rows[:, None] * matrix
        return matrix if columns is None else matrix * columns
    # The result shares the indices, so they must already be in their final order.
    matrix = _compressed(matrix)
    outer, inner = (rows, columns) if matrix.format == "csr" else (columns, rows)
    data = matrix.data if outer is None else matrix.data * np.repeat(outer, np.diff(matrix.indptr))
    data = data if inner is None else data * inner[matrix.indices]
    return with_data(matrix, data)


def stack(blocks: Sequence[Matrix], axis: int) -> Matrix:
    """Join matrices. The result is dense only if most of it already was."""
    if len(blocks) == 1:
        return blocks[0]
    sizes = np.array([block.shape[0] * block.shape[1] for block in blocks], dtype=float)
    if 2 * sizes @ [not sp.issparse(block) for block in blocks] > sizes.sum():
        return np.concatenate([dense(block) for block in blocks], axis=axis)
    # SciPy is far quicker at joining columns as CSC, and rows as CSR.
    join, kind = (sp.hstack, sp.csc_array) if axis else (sp.vstack, sp.csr_array)
    return join([block if type(block) is kind else kind(block) for block in blocks])


def spread(matrix: Matrix, columns: Array, width: int) -> Matrix:
    """Return a matrix of the given width that has column i of `matrix` added at `columns[i]`."""
    if columns.size == width and np.array_equal(columns, np.arange(width)):
        return matrix
    if not sp.issparse(matrix) and 3 * columns.size >= width:
        return matrix @ selection(columns, width)
    rows = canonical(matrix)
    moved = sp.csr_array((rows.data, columns[rows.indices], rows.indptr), (rows.shape[0], width))
    if not moved.has_canonical_format:
        moved.sum_duplicates()
        moved.eliminate_zeros()
    return moved


def repeated(block: Matrix, copies: int) -> Matrix:
    """Return the sparse matrix that has so many copies of a block down its diagonal."""
    block = canonical(block)
    height, width = block.shape
    each = np.arange(copies)[:, None]
    starts = np.append(block.indptr[:-1] + block.nnz * each, block.nnz * copies)
    parts = (np.tile(block.data, copies), (block.indices + width * each).ravel(), starts)
    return sp.csr_array(parts, (copies * height, copies * width))


def single_entries(matrix: Matrix) -> tuple[Array, Array] | None:
    """Return the column and coefficient of each row of a sparse matrix; None if a row has two."""
    matrix = _compressed(matrix)
    rows, columns = stored_places(matrix)
    height = matrix.shape[0]
    if np.bincount(rows).max(initial=0) > 1:
        return None
    column = np.zeros(height, dtype=int)
    coefficient = np.zeros(height)
    column[rows] = columns
    coefficient[rows] = matrix.data
    return column, coefficient


def column_squares(matrix: Matrix, weights: Array) -> Array:
    """Return the diagonal of matrix.T @ diag(weights) @ matrix."""
    if sp.issparse(matrix):
        matrix = _compressed(matrix)
        rows, columns = stored_places(matrix)
        squares = np.bincount(columns, matrix.data**2 * weights[rows], matrix.shape[1])
        return squares.astype(float, copy=False)
    if weights.size and np.all(weights == weights[0]):
        return weights[0] * np.einsum("ij,ij->j", matrix, matrix)
    return np.einsum("i,ij,ij->j", weights, matrix, matrix)


def column_maxima(sizes: Matrix) -> Array:
    """Return the largest entry in each column of a nonnegative matrix."""
    if not sp.issparse(sizes):
        return sizes.max(axis=0, initial=0)
    sizes = _compressed(sizes)
    maxima = np.zeros(sizes.shape[1])
    np.maximum.at(maxima, stored_places(sizes)[1], sizes.data)
    return maxima


def absolute(matrix: Matrix) -> Matrix:
    if not sp.issparse(matrix):
        return np.abs(matrix)
    matrix = _compressed(matrix)
    return with_data(matrix, np.abs(matrix.data))


def absolute_product(matrix: Matrix, x: Array) -> Array:
    """Return abs(matrix) @ abs(x), without making a whole copy of a dense matrix."""
    x = np.abs(x)
    if sp.issparse(matrix):
        return absolute(matrix) @ x
    count = max(max(_COPIED_ENTRIES, x.size) // max(matrix.shape[1], 1), 1)
    parts = (np.abs(matrix[i : i + count]) for i in range(0, max(len(matrix), 1), count))
    return np.concatenate([np.einsum("ij,j", p, x) if x.ndim == 1 else p @ x for p in parts])


def has_parallel_columns(unit_columns: Matrix) -> bool:
    """Say whether two columns of norm 1 agree up to sign, judged by one fingerprint of each."""
    probe = np.sin(np.arange(1.0, unit_columns.shape[0] + 1) ** 1.5)
    prints = np.sort(np.abs(unit_columns.T @ probe))
    return bool(np.any(np.diff(prints) <= SAME_NUMBER * prints[1:]))


def times(matrix: Matrix, x: Array) -> Array:
    """Return matrix @ x for a vector x."""
    if isinstance(matrix, np.ndarray) and matrix.size > 5000:
        if matrix.flags.f_contiguous:
            return blas.dgemv(1.0, matrix, x)
        if matrix.flags.c_contiguous:
            return blas.dgemv(1.0, matrix.T, x, trans=1)
    return matrix @ x


def outer_gram(matrix: Matrix, factor: float = 1.0, into: Array | None = None) -> Array:
    """Return the lower triangle of factor * matrix @ matrix.T, in Fortran order.

    If `into` is given, the product is added to it.
    """
    if sp.issparse(matrix) and _is_quicker_dense(matrix):
        matrix = matrix.toarray()
    if sp.issparse(matrix) or not matrix.size:
        product = np.asfortranarray(factor * dense(matrix @ matrix.T))
        return product if into is None else into + product
    flipped = matrix.flags.c_contiguous
    extra = {} if into is None else {"beta": 1.0, "c": into, "overwrite_c": True}
    return blas.dsyrk(factor, matrix.T if flipped else matrix, trans=flipped, lower=True, **extra)


def _is_quicker_dense(matrix: Matrix) -> bool:
    """Say whether a sparse matrix is so full that matrix @ matrix.T is quicker as a dense one."""
    height, width = matrix.shape
    return matrix.nnz >= _FULL * height * width > _FULL * _SMALL_PRODUCT


def mirrored(lower: Array) -> Array:
    """Return the symmetric matrix with this lower triangle, whatever stands above it."""
    return np.where(np.tri(len(lower), dtype=bool), lower, lower.T)


def plus_diagonal(matrix: Array, diagonal: Array | float) -> Array:
    """Return a copy of a dense matrix with `diagonal` added to its diagonal."""
    matrix = matrix.copy()
    np.einsum("ii->i", matrix)[:] += diagonal
    return matrix


def cholesky(lower: Array, shift: Array | float = 0.0) -> Array | None:
    """Factor lower + shift * I in place; return None if that is not positive definite."""
    np.einsum("ii->i", lower)[:] += shift
    factor, failed = lapack.dpotrf(lower, lower=True, overwrite_a=True, clean=False)
    return None if failed else factor


def upper_factor(matrix: Array) -> Array:
    """Return the R of a QR factorization, with no more rows than columns."""
    width = matrix.shape[1]
    packed = lapack.dgeqrf(matrix, lwork=64 * max(width, 1))[0]
    return np.triu(packed[:width])


def substitute(factor: Array, rhs: Array) -> Array:
    """Solve with the matrix whose Cholesky factor is given."""
    if not rhs.size:
        return rhs
    return blas.dtrsv(factor, blas.dtrsv(factor, rhs, lower=1), lower=1, trans=1)


def canonical(matrix: Matrix) -> Matrix:
    """Return a CSR copy that stores each nonzero once and nothing else."""
    if not sp.issparse(matrix):  # SciPy's own way goes through a list of coordinates
        stored = matrix != 0
        starts = np.append(0, np.cumsum(stored.sum(axis=1)))
        return sp.csr_array((matrix[stored], np.nonzero(stored)[1], starts), matrix.shape)
    if type(matrix) is sp.csr_array:
        matrix = with_data(matrix, matrix.data.copy())
        matrix.indices = matrix.indices.copy()
        matrix.indptr = matrix.indptr.copy()
    else:
        matrix = sp.csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    if not matrix.data.all():
        matrix.eliminate_zeros()
    return matrix


def flatten(value: Matrix, shape: tuple[int, ...]) -> Array:
    """Broadcast `value` to `shape`, and flatten it in Fortran order."""
    value = dense(value)
    size = math.prod(shape)
    if value.size == 1:
        return value.reshape(1) if size == 1 else np.broadcast_to(value.reshape(()), size)
    return (value if value.size == size else np.broadcast_to(value, shape)).ravel(order="F")


def positions(shape: tuple[int, ...], start: int = 0) -> Array:
    """Return an array of the given shape that holds each entry's flat position."""
    return np.arange(start, start + math.prod(shape)).reshape(shape, order="F")
