"""The algebra of quadratics that several searches need."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import column_squares, scaled, selection, stack
from cvxpar._core.base.precision import TINY
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._core.model.rows import LinearRows

_TWO_POINTS = 1e-12  # a column with less bend than this fixes no curvature


@dataclass(frozen=True, eq=False)
class Expansion:
    """An Expansion is a quadratic model of the Lagrangian about v.

    After a step d in `entries` from v, the loss plus multipliers @ rows is

    value + gradient @ d + |matrix @ d|^2,

    exactly if the loss is quadratic. At a feasible point that is at most the loss.
    """

    v: Array
    entries: Array
    multipliers: Array  # of the coupling rows
    value: float
    gradient: Array
    matrix: Matrix

    @staticmethod
    def of(model: Model, root: Point, entries: Array) -> "Expansion":
        smooth = model.smooth
        rows = model.coupling
        v = root.v
        multipliers = model.coupling_multipliers(root)
        multipliers = np.where(rows.equal, multipliers, np.maximum(multipliers, 0))
        gradient = smooth.gradient(v) + rows.matrix.T @ multipliers
        curvature = smooth.long_curvature(smooth.design.forward(v))
        data = scaled(smooth.design.columns(entries, np.ones(entries.size)), np.sqrt(curvature / 2))
        at = np.flatnonzero(smooth.ridge[entries])
        ridge = selection(at, entries.size, np.sqrt(smooth.ridge[entries[at]] / 2))
        value = smooth.value(v) + multipliers @ rows.value(v)
        matrix = stack([data, ridge], axis=0)
        return Expansion(v, entries, multipliers, value, gradient[entries], matrix)


def unit_rows(rows: LinearRows, entries: Array, steps: Array) -> tuple[Matrix, Array]:
    """Return the rows' columns at `entries`, in `steps` and scaled to norm 1, and their norms."""
    matrix = scaled(sp.csr_array(rows.matrix[:, entries]), columns=steps)
    norms = np.sqrt(column_squares(matrix.T, np.ones(entries.size)))
    norms[norms == 0] = 1
    return scaled(matrix, 1 / norms), norms


def parabola(x: Array, y: Array) -> tuple[Array, Array]:
    """Return the slope at 0 and the curvature, at least 0, of a parabola fitted to each column."""
    centred = x - x.mean(axis=0)
    spread = np.sum(centred**2, axis=0) + TINY
    bend = centred**2 / 2
    bend = bend - bend.mean(axis=0) - centred * np.sum(bend * centred, axis=0) / spread
    norm = np.sum(bend**2, axis=0)
    is_bent = norm > _TWO_POINTS * spread**2
    curvature = np.where(is_bent, np.sum(bend * y, axis=0) / (norm + TINY), 0)
    curvature = np.maximum(curvature, 0)
    # Rounded, so that entries with the same PAR get the same matrix whatever their start.
    mantissa, exponent = np.frexp(curvature)
    curvature = np.ldexp(np.round(mantissa, 10), exponent)
    return np.sum((y - curvature * x**2 / 2) * centred, axis=0) / spread, curvature


class Elimination:
    """Hold a Hessian with its continuous entries minimised out, by the Schur complement.

    When the kept entries move by x, the others do best to move by drift(gradient) + follow @ x.
    """

    def __init__(self, hessian: Array, is_kept: Array) -> None:
        inner = hessian[np.ix_(~is_kept, ~is_kept)]
        self._inverse = inner
        if inner.size:
            norms = np.sqrt(np.diag(inner)) + np.sqrt(TINY)
            self._inverse = la.pinvh(inner / norms / norms[:, None]) / norms / norms[:, None]
        self.across = hessian[np.ix_(is_kept, ~is_kept)]
        self.follow = -self._inverse @ self.across.T
        self.hessian = hessian[np.ix_(is_kept, is_kept)] + self.across @ self.follow

    def drift(self, gradient: Array) -> Array:
        """Return the best move of the continuous entries alone, given their gradient."""
        return -self._inverse @ gradient
