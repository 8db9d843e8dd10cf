"""A short run of ADMM from the relaxation's optimum, to choose among segments."""

import contextlib
from dataclasses import replace
from itertools import islice

import cvxpy as cp

from cvxpar._run.clock import Clock, Stop
from cvxpar._search.shared.segment_search import SegmentSearch
from cvxpar._solvers.first_order.admm import iterates

_ITERATIONS = 400


def descend(search: SegmentSearch) -> None:
    """Iterate within the step's budget, and settle on the segments where that ends."""
    model = search.given
    clock = Clock(search.run.budget)
    inner = search.run.inner(model)
    inner.options = replace(inner.options, solver=None, solver_options=None)
    v = search.root[: model.size]
    with contextlib.suppress(Stop, cp.SolverError):
        for iterate in islice(iterates(model, v, inner), _ITERATIONS):
            v = iterate.point.v
            if iterate.residual <= inner.options.tol / 100 or clock.seconds_left <= 0:
                break
    search.settle(search.widened(v))
    search.run.end_round()
