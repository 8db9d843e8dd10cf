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

_SHARES = 10.0 ** np.arange(-12, -5)  # of the way to the inner point


def within_compositions(model: Model, v: Array, on_levels: bool) -> tuple[Array, str]:
    """Return v moved if some argument has passed its jump, and a remark if one still has."""
    if not model.compositions:
        return v, ""
    v = model.completed(v)
    value = score(model, v)
    if value == np.inf or not _is_at_risk(model, v):
        return v, ""
    ceiling = value + allowed_gap(model.with_steps(v), v, value, HARMLESS)
    may_fall, may_rise, is_on_kink = freedom(model, v, on_levels)
    for may_move in (~is_on_kink, True):
        with contextlib.suppress(NoOptimum, cp.SolverError):
            direction = _inner_point(model, v, may_fall & may_move, may_rise & may_move) - v
            for share in _SHARES:
                new = model.completed(v + share * direction)
                if not _is_at_risk(model, new) and score(model, new) <= ceiling:
                    return new, ""
    if any(each.overshoots(v).any() for each in model.compositions):
        return v, (
            "a PAR's argument is pinned to a jump or wall and charged as being on it, but off it "
            "by rounding, so a recount with par.value differs"
        )
    return v, "a PAR's argument is pinned to a jump or wall by the constraints, with no margin"


def _is_at_risk(model: Model, v: Array) -> bool:
    return any(each.may_overshoot(v).any() for each in model.compositions)


def _inner_point(model: Model, v: Array, may_fall: Array, may_rise: Array) -> Array:
    """Return a point near v, as far inside the constraints as the entries may go."""
    reach = np.abs(v) + model.units.step
    lower, upper = np.clip([v - reach * may_fall, v + reach * may_rise], *model.box)
    for tie in model.ties:
        lower[tie.entries] = upper[tie.entries] = v[tie.entries]
    for each in model.compositions:
        at = each.entries
        lower[at] = upper[at] = np.minimum(each.next_knot(v), v[at] + reach[at])
    _, lower, upper, _ = implied_by_gates(model, lower, upper)
    convex = {"terms": (), "ties": (), "learned": (), "integer": model.integer & False}
    flat = model.without_loss().variant(lower=lower, upper=upper, **convex)
    return flat.clip(minimize(flat, Backend()).v)
