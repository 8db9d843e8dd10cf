"""Rounding long sequences to runs of one level, by dynamic programming with a fee per change."""

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.propagation import propagated
from cvxpar._run.steps import Declined
from cvxpar._search.shared.level_search import Search
from cvxpar._search.shared.level_table import LevelTable
from cvxpar._search.shared.sequences import Sequences
from cvxpar._search.shared.switches import Switches

_MAX_LEVELS = 64
_FEES = 24  # that are tried, from a tenth of a squared step to that for each entry
_NEAR = 1e-6  # of a step: a level this far outside a propagated bound still meets it


def round_in_runs(search: Search) -> None:
    """Offer the root's nearest points with ever more changes, until two in a row are worse."""
    chains = search.kept(Sequences).chains()
    fees = np.geomspace(max(map(len, chains)), 0.1, _FEES)
    table = search.table
    place = np.zeros(search.model.size, dtype=int)
    place[table.entries] = np.arange(table.size)
    values = np.hstack([_runs(table.take(place[at]), search.root.v[at], fees) for at in chains])
    best = np.inf
    worse = 0
    for each in values[np.append(True, np.diff(values, axis=0).any(axis=1))]:
        search.run.check_time()
        value = search.offer(_completed(search, np.concatenate(chains), each))
        worse = worse + 1 if best < value else 0
        best = min(best, value)
        if worse == 2:
            return


def _runs(table: LevelTable, target: Array, fees: Array) -> Array:
    """Return for each fee the levels with the least squared distance and fees for their changes."""
    if table.gaps.max() >= _MAX_LEVELS:
        raise Declined("a sequence has many levels")
    options = table.value(table.clip(table.first + np.arange(table.gaps.max() + 1)[:, None])).T
    levels = np.unique(options)[:_MAX_LEVELS]
    is_allowed = np.any(options[:, :, None] == levels, axis=1)
    costs = np.where(is_allowed, ((levels - target[:, None]) / table.step.mean()) ** 2, np.inf)
    total = np.zeros((fees.size, levels.size))
    stays = np.zeros((target.size, *total.shape), dtype=bool)
    cheapest = np.zeros((target.size, fees.size), dtype=int)
    for t, cost in enumerate(costs):
        cheapest[t] = total.argmin(axis=1)
        changed = (total.min(axis=1) + fees)[:, None]
        stays[t] = total <= changed
        total = np.minimum(total, changed) + cost
    chosen = np.zeros((fees.size, target.size), dtype=int)
    level = total.argmin(axis=1)
    for t in reversed(range(target.size)):
        chosen[:, t] = level
        level = np.where(stays[t, np.arange(fees.size), level], level, cheapest[t])
    return levels[chosen]


def _completed(search: Search, entries: Array, values: Array) -> Array:
    """Return a point with these values, whose switches are off wherever the rows allow it."""
    lower, upper = (end.copy() for end in search.relaxed.box)
    lower[entries] = upper[entries] = values
    lower, upper = propagated(search.model.coupling, lower, upper)
    switches = search.kept(Switches)
    table = search.table
    v = switches.table.placed(search.root.v, switches.off)
    v = np.minimum(np.maximum(v, lower), upper)
    index = table.nearest(v)
    x = table.value(index)
    slack = _NEAR * table.step
    index = index + (x < lower[table.entries] - slack) - (x > upper[table.entries] + slack)
    return table.placed(v, table.clip(index))
