"""Diving: fix some entries on levels, re-solve the relaxation, and repeat."""

import cvxpy as cp
import numpy as np

from cvxpar._base.arrays import Array
from cvxpar._discrete.refit import refitted
from cvxpar._discrete.state import Search
from cvxpar._model.point import NoOptimum

_STAGES = 12
_MANY = 100  # with more entries than this, those already on levels are fixed at once
_ON_LEVEL = 1e-6  # in level steps: as near as a conic solver comes


def dive(search: Search) -> None:
    """Offer the end of a dive. A fixing that is infeasible is taken back."""
    table, v = search.table, search.root.v
    fixed = np.zeros(table.size, dtype=bool)
    stages, setbacks, most, flipped = _STAGES, 0, table.size, False
    while setbacks < 2 * _STAGES:
        index = table.nearest(v)
        error = (v[table.entries] - table.value(index)) / search.model.units.step[table.entries]
        on_level = np.abs(error) <= _ON_LEVEL
        off = np.flatnonzero(~fixed & ~on_level)
        if not off.size:
            break
        count = min(-(-off.size // max(stages, 1)) * (3 if off.size > _MANY else 1), most)
        chosen = off[np.argsort(np.abs(error[off]))[:count]]
        if flipped:  # the nearer level failed, so try the other
            index[chosen] += np.sign(error[chosen]).astype(int)
        trial = fixed | (on_level & (table.size > _MANY and not setbacks))
        trial[chosen] = True
        if (solved := _resolved(search, v, trial, index)) is not None:
            v, fixed, stages, flipped, most = solved, trial, stages - 1, False, 2 * most
        elif flipped:
            break
        else:
            setbacks, flipped, most = setbacks + 1, count == 1 and setbacks > 0, max(count // 2, 1)
        search.monitor.check_time()
    search.offer(v)
    search.end_round()


def _resolved(search: Search, v: Array, fixed: Array, index: Array) -> Array | None:
    """The relaxation's optimum with the `fixed` rows of the table at `index`, if it has one."""
    table, held = search.table, np.zeros(v.size, dtype=bool)
    held[table.entries[fixed]] = True
    try:
        return refitted(search.relaxed, held, table.placed(v, table.clip(index)), search.monitor).v
    except (NoOptimum, cp.SolverError):
        return None
