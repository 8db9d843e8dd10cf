"""A smooth loss's curvature along each entry, while the free entries of a fit follow that one."""

from typing import NamedTuple

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import column_squares, dense
from cvxpar._core.base.precision import TINY
from cvxpar._core.model.design import Design
from cvxpar._core.model.model import Model
from cvxpar._core.model.rows import LinearRows

_MAX_WORK = 5e7  # multiplications; with more, no entry is taken to follow
_DAMPING = 1e-9  # of the diagonal, for columns that repeat
_ROW_STIFFNESS = 10  # of a binding row, against the loss's along a usual entry of it


class Response(NamedTuple):
    """Hold the `curvature` along every entry of v, and what follows if one of `moved` is moved.

    Row i of `slopes` is the change in the slopes of the `entries`, for a unit move of `moved[i]`.
    Row i of `stiffening` is the change in their curvature, once that entry follows no more.
    """

    curvature: Array
    entries: Array
    moved: Array
    slopes: Array
    stiffening: Array


class Responses:
    """Work out responses for a model's loss, with a stiff square for each binding row."""

    def __init__(self, model: Model, rows: LinearRows) -> None:
        smooth = model.smooth
        self._smooth = smooth
        curvature = smooth.column_curvature + smooth.ridge
        self._entries = np.flatnonzero(curvature)
        size = self._entries.size
        self._ridge = smooth.ridge[self._entries]
        self._data = Design(smooth.design.columns(self._entries, np.ones(size)), size)
        matrix = rows.matrix[:, self._entries]
        counts = np.diff(matrix.indptr)
        # A row that has an entry with no curvature can leave the response to that one.
        stiffness = _ROW_STIFFNESS * counts * (counts == rows.counts)
        self._stiffness = stiffness / (
            column_squares(matrix.T, 1 / curvature[self._entries]) + TINY
        )
        self._rows = Design(matrix, size)

    def at(self, v: Array, opened: Array, is_free: Array, is_binding: Array) -> Response:
        """Return the response at v, where the masked ones of the `opened` entries are free."""
        smooth = self._smooth
        entries = self._entries
        weights = smooth.peak_curvature
        if not smooth.is_quadratic:
            weights = smooth.curvature(smooth.design.forward(v))
        own = self._data.column_squares(weights) + self._ridge
        curvature = np.zeros(v.size)
        curvature[entries] = own
        is_curved = curvature[opened] > 0
        moved = opened[is_curved]
        data = self._data.block.size + self._rows.block.size + moved.size * entries.size
        if not 0 < moved.size * data <= _MAX_WORK:
            return Response(curvature, entries, moved[:0], v[:0], v[:0])

        at = entries.searchsorted(moved)
        stiffness = self._stiffness * is_binding
        own = own + self._rows.column_squares(stiffness)
        hessian = _gram_rows(self._data, weights, at) + _gram_rows(self._rows, stiffness, at)
        hessian[np.arange(at.size), at] += self._ridge[at] + _DAMPING * own[at]
        is_free = is_free[is_curved]
        free = hessian[is_free]
        inverse = np.linalg.inv(free[:, at[is_free]])
        follows = inverse @ free
        own = np.maximum(own - np.sum(follows * free, axis=0), _DAMPING * own)
        own[at[is_free]] = 1 / inverse.diagonal()
        curvature[entries] = own
        slopes = hessian - free[:, at].T @ follows
        slopes[is_free] = follows / inverse.diagonal()[:, None]
        stiffening = np.zeros(slopes.shape)
        stiffening[is_free] = follows * slopes[is_free]
        return Response(curvature, entries, moved, slopes, stiffening)


def _gram_rows(design: Design, weights: Array, at: Array) -> Array:
    return dense(design.columns(at, np.ones(at.size))).T * weights @ design.matrix
