"""The Fenchel bound for smooth(A v) + separable(v) under equalities E v + e = 0.

For any row slopes u and multipliers m, with y = -(A' u + E' m),

    optimum >= -smooth*(u) + m @ e - sum_j h_j*(y_j).
"""

import numpy as np

from cvxpar._base.arrays import Array
from cvxpar._base.linalg import column_squares
from cvxpar._base.precision import EPS
from cvxpar._certificate.checks.bound import Bound
from cvxpar._model.model import Model
from cvxpar._model.point import Point

SOURCE = "Fenchel duality gap, closed form"
NEGLIGIBLE = 1e-14  # an entry of y may miss its domain by this share of the terms behind it
_ROOM = 1e-6  # the most that is given up by shrinking y clear of its rounding error


def fenchel_bound(model: Model, slopes: Array, multipliers: Array) -> Bound:
    """The bound from any dual point. It is -inf if shrinking cannot bring that into the domain."""
    h, smooth, rows = model.separable, model.smooth, model.coupling
    assert h is not None
    u, conjugate = smooth.conjugate(slopes)
    y, size = _dual_entries(model, u, multipliers)
    noise = NEGLIGIBLE * (size + np.abs(h.linear))
    share = _share_within(y, *h.end_slopes, noise)
    if share < 1:
        u, conjugate = smooth.conjugate(share * u)
        multipliers, y, size = share * multipliers, share * y, share * size
    nearest = np.clip(y, *h.end_slopes)
    if np.any(np.abs(y - nearest) > NEGLIGIBLE * (size + np.abs(h.linear))):
        return Bound()
    x, values = h.conjugate(nearest)
    terms = (values, -y * x, -conjugate, multipliers * rows.offset, np.array([smooth.constant]))
    rounding = EPS * (sum(np.abs(term).sum() for term in terms) + size @ np.abs(x))
    value = float(sum(term.sum() for term in terms) - rounding)
    if not -np.inf < value < np.inf:
        return Bound()
    return Bound(value, SOURCE, Point(x, model.all_multipliers(multipliers), slopes=u))


def _share_within(y: Array, left: Array, right: Array, noise: Array) -> float:
    """The largest factor, up to 1, that brings y within the end slopes if any does.

    Where that costs little, y ends inside by its `noise`. Elsewhere it may be outside by that.
    """
    room = np.where(y > 0, right, -left)
    clear = (noise <= _ROOM * np.abs(y)) & np.all((left <= 0) & (right >= 0)) & (room > 0)
    over = (np.abs(y) + np.where(clear, noise, -noise) > room) & (y != 0)
    return float(np.clip(room[over] / (np.abs(y) + noise * clear)[over], 0, 1).min(initial=1))


def _dual_entries(model: Model, u: Array, multipliers: Array) -> tuple[Array, Array]:
    """y, and a limit on the size of the terms in each of its entries (by Cauchy-Schwarz)."""
    smooth, matrix = model.smooth, model.coupling.matrix
    y, size = -smooth.design.adjoint(u), smooth.adjoint_size(u)
    if multipliers.size:
        norms = column_squares(matrix.T, np.ones(model.size))
        y = y - matrix.T @ multipliers
        size = size + np.sqrt(column_squares(matrix, 1 / norms) * (norms @ multipliers**2))
    return y, size
