"""The bound that the loss's curvature gives on the levels."""

from functools import partial

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._proof.checks.curvature import CurvatureCheck, reduced_loss, table_minima
from cvxpar._run.steps import Declined
from cvxpar._search.shared.level_search import Search
from cvxpar._solvers.witnesses.diagonal import tuned_bound

_MAX_LISTED = 10**7  # levels of all the entries, which the bound holds at once
_TUNING_RADIUS = 32  # levels further from the point seldom decide it


def prove_by_curvature(search: Search) -> None:
    table = search.table
    v = search.store.incumbent
    root = search.root
    if v is None:
        raise Declined("there is no point yet")
    if table.size * float(table.gaps.max()) > _MAX_LISTED:
        raise Declined("there are too many levels")
    loss = reduced_loss(search.model, v, table.entries, root)
    if loss is None:
        raise Declined("the loss is not a strongly convex quadratic of moderate size")

    def steps_and_costs(radius: int) -> tuple[Array, Array]:
        indices, real = table.window(table.nearest(v), radius)
        steps = table.value(indices) - v[table.entries]
        return steps.T, np.where(real, table.cost(indices), np.inf).T

    every = steps_and_costs(int(table.gaps.max()))
    check = CurvatureCheck(loss, partial(table_minima, *every), root)
    nearby = steps_and_costs(_TUNING_RADIUS)
    search.store.prove(tuned_bound(check, *nearby, search.store.value, search.run.clock))
