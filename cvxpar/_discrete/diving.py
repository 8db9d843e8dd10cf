"""Diving: fix some entries on levels, re-solve the relaxation, and repeat."""

import cvxpy as cp
import numpy as np

from cvxpar._base.arrays import Array
from cvxpar._convex.subproblem import solve_convex
from cvxpar._discrete.state import Search
from cvxpar._model.point import NoOptimum, Point

_STAGES = 12
_MANY = 100  # with more entries than this, those already on levels are fixed at once


def dive(search: Search, root: Point) -> Array:
    """Offer the end of a dive, and return it. A fixing that is infeasible is taken back."""
    ladder, v = search.ladder, root.v
    fixed = np.zeros(ladder.size, dtype=bool)
    stages, setbacks, most = _STAGES, 0, ladder.size
    flipped = False
    while setbacks < 2 * _STAGES:
        rung = ladder.nearest(v)
        error = (v[ladder.entries] - ladder.value(rung)) / search.model.unit[ladder.entries]
        off = np.flatnonzero(~fixed & (np.abs(error) > 1e-6))
        if not off.size:
            break
        count = min(-(-off.size // max(stages, 1)) * (3 if off.size > _MANY else 1), most)
        chosen = off[np.argsort(np.abs(error[off]))[:count]]
        if flipped:
            rung[chosen] += np.sign(error[chosen]).astype(int)
        trial = fixed | ((np.abs(error) <= 1e-6) & (ladder.size > _MANY and not setbacks))
        trial[chosen] = True
        held = np.zeros(v.size, dtype=bool)
        held[ladder.entries[trial]] = True
        model = search.relaxed.pinned(held, ladder.placed(v, ladder.clip(rung)))
        try:
            v = solve_convex(model, search.monitor, Point(model.clip(v))).v
        except (NoOptimum, cp.SolverError):
            if flipped:
                break
            setbacks, flipped, most = setbacks + 1, count == 1 and setbacks > 0, max(count // 2, 1)
        else:
            fixed, stages, flipped, most = trial, stages - 1, False, 2 * most
        search.monitor.check_time()
    search.offer(v)
    search.end_round()
    return v
