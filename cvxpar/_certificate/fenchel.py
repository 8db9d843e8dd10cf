"""The Fenchel bound for smooth(A v) + separable(v) under equalities E v + e = 0.

For any row slopes u and multipliers m, with y = -(A' u + E' m),

    optimum >= -smooth*(u) + m @ e - sum_j h_j*(y_j).
"""

import numpy as np

from cvxpar._certificate.bound import Bound
from cvxpar._function.pieces import EPS
from cvxpar._linalg import column_squares
from cvxpar._modelling.model import Model, Point
from cvxpar._typing import Array

SOURCE = "Fenchel duality gap, closed form"
NEGLIGIBLE = 1e-14  # an entry of y may miss its domain by this share of the terms behind it


def fenchel_bound(model: Model, slopes: Array, multipliers: Array) -> Bound:
    """The bound from any dual point. It is -inf if shrinking cannot bring that into the domain."""
    h, smooth, rows = model.separable, model.smooth, model.coupling
    assert h is not None
    u, conjugate = smooth.conjugate(slopes)
    y, size = _dual_entries(model, u, multipliers)
    nearest = np.clip(y, *h.end_slopes)
    outside = np.abs(y - nearest) > NEGLIGIBLE * (size + np.abs(h.linear))
    if outside.any():
        share = max(np.min(nearest[outside] / y[outside]), 0) if y[outside].all() else 0
        u, conjugate = smooth.conjugate(min(share, 1) * u)
        multipliers = min(share, 1) * multipliers
        y, size = min(share, 1) * y, min(share, 1) * size
        nearest = np.clip(y, *h.end_slopes)
        if np.any(np.abs(y - nearest) > NEGLIGIBLE * (size + np.abs(h.linear))):
            return Bound()
    x, values = h.conjugate(nearest)
    terms = (values, -y * x, -conjugate, multipliers * rows.offset, np.array([smooth.constant]))
    rounding = EPS * (sum(np.abs(term).sum() for term in terms) + size @ np.abs(x))
    value = float(sum(term.sum() for term in terms) - rounding)
    if not -np.inf < value < np.inf:
        return Bound()
    every = np.zeros(len(model.rows))
    every[model.rows.counts > 1] = multipliers
    return Bound(value, SOURCE, Point(x, every))


def _dual_entries(model: Model, u: Array, multipliers: Array) -> tuple[Array, Array]:
    """y, and a limit on the size of the terms in each of its entries (by Cauchy-Schwarz)."""
    smooth, matrix = model.smooth, model.coupling.matrix
    y, size = -smooth.design.adjoint(u), smooth.adjoint_size(u)
    if multipliers.size:
        norms = column_squares(matrix.T, np.ones(model.size))
        y = y - matrix.T @ multipliers
        size = size + np.sqrt(column_squares(matrix, 1 / norms) * (norms @ multipliers**2))
    return y, size
