"""A quadratic model as a chain of chunks, each of which depends on the one before it alone.

Read exp(-loss) as a Gaussian. The best response of the open entries to those already rounded is
then a conditional mean, which a Kalman filter follows in time linear in the chain's length.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import canonical, dense, upper_factor

_MAX_DENSE = 600  # entries that may form a single chunk
_SHORT_ROW = 64  # entries; a longer constraint does not shape the order
_LEAST_CHUNK = 24
_MAX_WORK = 3e8  # entries times the squared chunk
_EQUALITY_WEIGHT = 1e7  # against the loss's rows; an orthogonal factor keeps the digits of both


def banded_order(squares: Matrix, rows: Matrix) -> Array | None:
    """Order the columns so that each row's are close together, or return None if too dense."""
    size = squares.shape[1]
    if not sp.issparse(squares) or _counts(squares).max(initial=0) > _SHORT_ROW:
        return np.arange(size) if size <= _MAX_DENSE else None
    links = abs(sp.vstack([squares, rows[_counts(rows) <= _SHORT_ROW]], format="csr"))
    graph = sp.csr_array(links.T @ links)
    part = connected_components(graph, directed=False)[1]
    distances = [np.zeros(size)]
    for _ in range(3):  # each pass starts from the far end of the last
        order = np.lexsort([distances[-1], part])
        ends = order[np.diff(part[order], append=-1) != 0]
        distances.append(dijkstra(graph, indices=ends, unweighted=True, min_only=True))
    found = np.lexsort([distances[-2] - distances[-1], part])
    return min(np.arange(size), found, key=lambda order: _bandwidth(links[:, order]))


def _counts(matrix: Matrix) -> Array:
    return np.diff(sp.csr_array(matrix).indptr)


def spans(matrix: Matrix) -> tuple[Array, Array]:
    """Return the first and the last column of each row of a CSR matrix with no empty row."""
    if not matrix.shape[0]:
        return np.zeros(0, dtype=int), np.zeros(0, dtype=int)
    starts = matrix.indptr[:-1]
    return np.minimum.reduceat(matrix.indices, starts), np.maximum.reduceat(matrix.indices, starts)


def _bandwidth(matrix: Matrix) -> int:
    first, last = spans(matrix[_counts(matrix) > 0])
    return int((last - first).max(initial=0))


@dataclass(frozen=True, eq=False)
class Link:
    """A Link says how a chunk depends on the one before it.

    The chunk is follows @ (the chunk before) + noise @ (independent standard normals).
    """

    columns: slice
    follows: Array
    noise: Array


def chain(squares: Matrix, equalities: Matrix, damping: Array) -> tuple[list[Link], Array] | None:
    """Return the links for |squares @ d|^2 + damping @ d^2 under the equalities.

    With them comes a mask of the equalities that span too many columns for the chain, and are left
    out. The result is None if the links would cost too much.
    """
    size = damping.size
    squares = canonical(squares)
    first, last = spans(equalities)
    is_far = (_counts(equalities) > _SHORT_ROW) & (last - first > _bandwidth(squares))
    parts = [_EQUALITY_WEIGHT * equalities[~is_far], squares, sp.diags_array(np.sqrt(damping))]
    rows = canonical(sp.vstack(parts))
    rows = rows[_counts(rows) > 0]
    width = max(_bandwidth(rows), _LEAST_CHUNK)
    width = size if 2 * width > size else width
    if size * width**2 > _MAX_WORK:
        return None
    chunk = spans(rows)[1] // width
    order = np.argsort(chunk, kind="stable")
    rows = rows[order]
    ends = chunk[order].searchsorted(np.arange(-(-size // width) + 1))
    links = []
    carried = np.zeros((0, (size - 1) % width + 1))
    for k in reversed(range(ends.size - 1)):
        own = slice(k * width, min((k + 1) * width, size))
        before = min(k, 1) * width
        block = dense(rows[ends[k] : ends[k + 1], own.start - before : own.stop])
        block = np.vstack([np.roll(block, -before, axis=1), np.pad(carried, [(0, 0), (0, before)])])
        factor = upper_factor(block)
        count = own.stop - own.start
        inverse = la.lapack.dtrtri(factor[:count, :count])[0]
        links.append(Link(own, -inverse @ factor[:count, count:], inverse))
        carried = factor[count:, count:]
    return links[::-1], is_far
