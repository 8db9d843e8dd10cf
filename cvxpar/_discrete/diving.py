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
    table, v = search.table, root.v
    fixed = np.zeros(table.size, dtype=bool)
    stages, setbacks, most = _STAGES, 0, table.size
    flipped = False
    while setbacks < 2 * _STAGES:
        index = table.nearest(v)
        error = (v[table.entries] - table.value(index)) / search.model.units.step[table.entries]
        off = np.flatnonzero(~fixed & (np.abs(error) > 1e-6))
        if not off.size:
            break
        count = min(-(-off.size // max(stages, 1)) * (3 if off.size > _MANY else 1), most)
        chosen = off[np.argsort(np.abs(error[off]))[:count]]
        if flipped:
            index[chosen] += np.sign(error[chosen]).astype(int)
        trial = fixed | ((np.abs(error) <= 1e-6) & (table.size > _MANY and not setbacks))
        trial[chosen] = True
        held = np.zeros(v.size, dtype=bool)
        held[table.entries[trial]] = True
        model = search.relaxed.pinned(held, table.placed(v, table.clip(index)))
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
