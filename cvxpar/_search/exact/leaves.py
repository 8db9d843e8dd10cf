"""Bounds for single choices of levels, and the search that tries every one."""

import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._core.model.projection import onto_rows
from cvxpar._proof.claims import proof_of, trusted
from cvxpar._run.steps import Declined
from cvxpar._run.subproblems import solve_with_bound
from cvxpar._search.shared.level_search import Search, key_of
from cvxpar._search.shared.refit import Refit


class Leaves:
    """Re-fit the continuous entries with a proof, once for each choice of levels."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._bounds: dict[bytes, float] = {}

    def settle(self, v: Array) -> float:
        """Offer v, which is on the levels, and return a bound for all points on those levels."""
        search = self._search
        if not search.free.size:
            return search.offer(v)
        key = key_of(search.table.nearest(v))
        if key not in self._bounds:
            self._bounds[key] = self._least_on_levels(v, key)
        return self._bounds[key]

    def _least_on_levels(self, v: Array, key: bytes) -> float:
        search = self._search
        try:
            point, gap = self._refitted(*search.shut(v))
        except NoOptimum as verdict:
            return proof_of(verdict).value
        except cp.SolverError:
            return -np.inf
        search.values[key] = search.store.improve(point.v)
        value = search.model.objective(point.v)
        return value - gap if value < np.inf else -np.inf

    def _refitted(self, v: Array, held: Array) -> tuple[Point, float]:
        """Return the re-fit, and how far above the optimum a checked bound allows it to be."""
        refit = Refit(self._search.relaxed, held, v)
        model = refit.open
        if model is None:
            return refit.point(), 0.0
        point, bound = solve_with_bound(self._search.run.inner(model))
        point = replace(point, v=onto_rows(model, point.v))
        return refit.point(point), max(model.objective(point.v) - bound.value, 0)


def try_every_point(search: Search) -> None:
    table = search.table
    indices = table.first + np.array(list(itertools.product(*map(range, table.gaps + 1))))
    indices = indices[search.meets_rows(indices)]
    if len(indices) > search.evaluations:
        raise Declined(f"{len(indices)} points meet the rows, which is too many")
    least = np.inf
    for index in indices:
        least = min(least, search.kept(Leaves).settle(table.placed(search.root.v, index)))
        search.run.check_time()
    search.store.prove(trusted(min(least, search.store.value), "every point was tried"))
