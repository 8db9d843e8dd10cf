"""Quick roundings of a relaxation's point, for a first point that is feasible."""

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._run.steps import Declined
from cvxpar._search.shared.level_search import Search
from cvxpar._solvers.interior.method import central_point

_DEPTHS = 2.0 ** np.arange(-7, 1)  # shares of the way from the root to the centre


def sum_up_rounding(search: Search) -> None:
    search.offer_rounding(_summed_up(search, search.root.v))


def round_from_inside(search: Search) -> None:
    """Round points ever deeper inside the constraints, until one has room for its errors."""
    centre = central_point(search.relaxed.without_costs(), search.run.clock)
    if centre is None:
        raise Declined("no point was found inside the constraints")
    for depth in _DEPTHS:
        search.run.check_time()
        v = search.root.v + depth * (centre - search.root.v)
        search.offer_rounding(_summed_up(search, v))
        if not search.has_states:
            search.offer_rounding(v)
        if search.has_rounding:
            return


def _summed_up(search: Search, v: Array) -> Array:
    """Round the entries in their order, each carrying its error on to the next, after Sager."""
    table = search.table
    order = np.argsort(table.entries)
    options = table.value(table.window(table.nearest(v), 1)[0]).T[order].tolist()
    rounded = []
    carried = 0.0
    for values, x in zip(options, v[table.entries[order]].tolist()):
        wanted = x + carried
        rounded.append(min(values, key=lambda value: abs(value - wanted)))
        carried = wanted - rounded[-1]
    v = v.copy()
    v[table.entries[order]] = rounded
    return v
