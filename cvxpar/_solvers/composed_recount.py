"""Moving an answer by a hair, so that no convex or concave argument of a PAR passes a jump.

A solver meets peak(x) <= 5 only to its tolerance. By convexity, a short move towards a point well
inside the constraints meets it strictly.
"""

import contextlib

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.feasibility import score
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum
from cvxpar._core.model.shut_gates import implied_by_gates
from cvxpar._proof.bound import allowed_gap
from cvxpar._solvers.backends.backend import Backend
from cvxpar._solvers.recount import HARMLESS, freedom
from cvxpar._solvers.witnesses.minimum import minimize

_SHARES = 10.0 ** np.arange(-13, -5)  # of the way to the inner point
_SAFETY = 4  # times the least share that works, so that the user's order of summing does not matter


def within_compositions(model: Model, v: Array, on_levels: bool) -> tuple[Array, str]:
    """Return v moved if some argument has passed its jump, and a remark if one still has."""
    if not model.compositions:
        return v, ""
    v = model.completed(v)
    value = score(model, v)
    if value == np.inf or not _overshoots(model, v):
        return v, ""
    ceiling = value + allowed_gap(model.with_steps(v), v, value, HARMLESS)
    may_fall, may_rise, is_on_kink = freedom(model, v, on_levels)
    for is_free in (may_fall & may_rise & ~is_on_kink, may_fall | may_rise):
        with contextlib.suppress(NoOptimum, cp.SolverError):
            direction = _inner_point(model, v, is_free) - v
            for share in _SHARES:
                new = model.completed(v + _SAFETY * share * direction)
                nearer = model.completed(v + share * direction)
                is_clear = not (_overshoots(model, nearer) or _overshoots(model, new))
                if is_clear and score(model, new) <= ceiling:
                    return new, ""
    return v, (
        "a PAR's argument is pinned to a jump or wall and charged as being on it, but off it by "
        "rounding, so a recount with par.value differs"
    )


def _overshoots(model: Model, v: Array) -> bool:
    return any(each.overshoots(v).any() for each in model.compositions)


def _inner_point(model: Model, v: Array, is_free: Array) -> Array:
    """Return a point near v, as far inside the constraints as the masked entries can go."""
    reach = np.where(is_free, np.abs(v) + model.units.step, 0)
    for tie in model.ties:
        reach[tie.entries] = 0
    box = np.clip([v - reach, v + reach], *model.box)
    _, lower, upper, _ = implied_by_gates(model, *box)
    convex = {"terms": (), "ties": (), "learned": (), "integer": model.integer & False}
    flat = model.without_loss().variant(lower=lower, upper=upper, **convex)
    return flat.clip(minimize(flat, Backend()).v)
