"""Reading a proof of infeasibility from an iterate whose duals are running off.

They run along a Farkas ray: multipliers of the constraints under which no entry has a slope that
would let it escape. Nothing here is trusted, and the ray is checked like any other witness.
"""

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import TINY
from cvxpar._core.model.functions import Piecewise
from cvxpar._core.model.model import Model
from cvxpar._solvers.interior.iterate import Iterate
from cvxpar._solvers.interior.systems import Diagonals, System

_ON_RAY = 1e-9  # of the largest dual's work: a smaller one belongs to the objective
_VANISHED = 1e-5  # a dual that a pass shrinks to this share of itself was meant to be 0
_SOFT = 1e-10  # the weight of a row that must not take part, and of an entry that need not balance
_PASSES = 5


def farkas_ray(model: Model, at: Iterate, system: System) -> Array | None:
    """Return a dual for each row that may prove the model infeasible, or None if none shows."""
    layout = at.layout
    rows = layout.rows
    low, high = _walls(at)
    unit = layout.unit[layout.a]
    w = np.where(np.isfinite(np.where(at.w > 0, high, low)), at.w, 0.0)
    w = w / (np.abs(w * unit).max(initial=0) + TINY)
    w[np.abs(w * unit) < _ON_RAY] = 0
    lower, upper = (end[rows.free] for end in model.box)

    y = -rows.adjoint(w)
    end = np.where(y > 0, upper, lower)
    escapes = np.isinf(end)
    limit = np.where(w > 0, high, np.where(w < 0, low, 0.0))
    contradiction = w @ (rows.offset - limit) - y[~escapes] @ end[~escapes]
    if not contradiction > np.abs(y * at.z[layout.v])[escapes].sum():
        return None

    is_balanced = np.isinf(lower) & np.isinf(upper)
    for _ in range(_PASSES):
        is_balanced |= np.isinf(np.where(y > 0, upper, lower)) & (y != 0)
        if not np.any(y[is_balanced]):
            break
        w = _rebalanced(at, system, w, y, is_balanced)
        y = -rows.adjoint(w)
    return w


def _walls(at: Iterate) -> tuple[Array, Array]:
    rows = at.layout.rows
    low = np.full(rows.size, -np.inf)
    high = np.full(rows.size, np.inf)
    for part in rows.parts:
        if isinstance(part.function, Piecewise):
            low[part.at], high[part.at] = part.function.pieces.walls
    return low, high


def _rebalanced(at: Iterate, system: System, w: Array, y: Array, is_balanced: Array) -> Array:
    """Change each dual in proportion to its size, so that y is 0 on the masked entries."""
    layout = at.layout
    step = layout.unit[layout.v]
    weight = np.abs(w) / layout.unit[layout.a] + _SOFT * _ON_RAY / layout.unit[layout.a] ** 2
    hv = np.where(is_balanced, _SOFT * _ON_RAY, 1 / _SOFT) / step**2
    system.factor(Diagonals(hv, 1 / weight, np.ones(system.groups), np.zeros(w.size)))
    change = system.solve(y * is_balanced, np.zeros(w.size), np.zeros(system.groups))[1]
    return np.where((w + change) * w > _VANISHED * w * w, w + change, 0.0)
