"""A smooth model about its relaxation's optimum, with its linear rows priced in."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import column_squares, scaled, selection, stack
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._core.model.rows import LinearRows


@dataclass(frozen=True, eq=False)
class Expansion:
    """After a step d in `entries` from v, the loss plus prices @ rows is

    value + gradient @ d + |matrix @ d|^2,

    exactly if the loss is quadratic. At a feasible point that is at most the loss.
    """

    v: Array
    entries: Array
    prices: Array  # of the coupling rows
    value: float
    gradient: Array
    matrix: Matrix

    @staticmethod
    def of(model: Model, root: Point, entries: Array) -> "Expansion":
        smooth, rows, v = model.smooth, model.coupling, root.v
        prices = model.coupling_multipliers(root)
        prices = np.where(rows.equal, prices, np.maximum(prices, 0))
        gradient = smooth.gradient(v) + rows.matrix.T @ prices
        curvature = smooth.long_curvature(smooth.design.forward(v))
        data = scaled(smooth.design.columns(entries, np.ones(entries.size)), np.sqrt(curvature / 2))
        at = np.flatnonzero(smooth.ridge[entries])
        ridge = selection(at, entries.size, np.sqrt(smooth.ridge[entries[at]] / 2))
        value = smooth.value(v) + prices @ rows.value(v)
        return Expansion(v, entries, prices, value, gradient[entries], stack([data, ridge], axis=0))


def unit_rows(rows: LinearRows, entries: Array, steps: Array) -> tuple[Matrix, Array]:
    """The rows' columns at `entries`, in `steps`, and scaled to norm 1; with their norms."""
    matrix = scaled(sp.csr_array(rows.matrix[:, entries]), columns=steps)
    norms = np.sqrt(column_squares(matrix.T, np.ones(entries.size)))
    norms[norms == 0] = 1
    return scaled(matrix, 1 / norms), norms
