"""Solving for the continuous entries once the discrete ones are chosen."""

import contextlib

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import FEASIBILITY, SOLVER_ACCURACY
from cvxpar._core.model.feasibility import is_feasible, row_violations
from cvxpar._core.model.local import Region, restricted
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._core.model.projection import onto_rows
from cvxpar._core.model.reindexing import reindexed
from cvxpar._core.model.shut_gates import implied_by_gates
from cvxpar._proof.derived import restriction
from cvxpar._run.run import Run
from cvxpar._run.subproblems import solve_convex
from cvxpar._search.shared.lifting import lifted


def refitted(run: Run, held: Array, v: Array) -> Point:
    """Solve the run's convex model with the masked entries as in v. Raises `NoOptimum`."""
    refit = Refit(run.model, held, v)
    if refit.open is None:
        return refit.point()
    on_open = restriction(refit.open, lambda x: run.store.offer(refit.point(Point(x))))
    return refit.point(solve_convex(run.derive(on_open, refit.start, traced=False)))


def refitted_on_regions(run: Run, regions: list[Region], held: Array, v: Array) -> Array:
    """Solve any model with the masked entries as in v and each term kept to its region.

    Raises `NoOptimum`.
    """
    local = lifted(restricted(run.model, regions, v))
    local.check_box()
    extra = np.zeros(local.size - v.size)
    inner = run.inner(local.variant(integer=local.integer & False))
    return refitted(inner, np.r_[held, extra > 0], np.r_[v, extra]).v[: v.size]


class Refit:
    """A Refit is a convex model with some entries held.

    Whatever those entries pin is taken out first, so ten open gates of 500 leave ten unknowns.
    The model on those is `open`, which is None if no solver is needed. The constructor raises
    `NoOptimum` if the held entries leave no point.
    """

    def __init__(self, model: Model, held: Array, v: Array) -> None:
        self._model = model
        box = [np.where(held, v, end) for end in model.box]
        rows, lower, upper, absorbed = implied_by_gates(model, *box)
        self._row_count = len(rows)
        self._v = np.clip(v, lower, upper)
        self._kept = np.flatnonzero(lower < upper)
        self.start = Point(self._v[self._kept])
        moves = abs(rows.matrix) @ (lower < upper) > 0
        if np.any(row_violations(model, rows, self._v)[~moves] > FEASIBILITY):
            raise NoOptimum("infeasible")
        self._live = np.flatnonzero(moves & ~absorbed)
        self._small = None
        self._determined = None
        if self._kept.size:
            bounded = model.variant(rows=rows.take(self._live), lower=lower, upper=upper)
            self._small = reindexed(bounded, self._kept, self._v)
            self._determined = _determined(self._small)
        self.open = None if self._determined else self._small

    @property
    def nonzeros(self) -> int:
        """Count the data of `open`, for an estimate of the work."""
        if self.open is None:
            return 0
        matrices = (self.open.smooth.design.block, *(leaf.matrix for leaf in self.open.leaves()))
        return int(sum(each.size for each in matrices) + self.open.rows.matrix.nnz)

    def point(self, solved: Point | None = None) -> Point:
        """Return the whole point, given the optimum of `open`.

        Rows that come down to bounds get no multiplier.
        """
        v = self._v.copy()
        multipliers = np.zeros(self._row_count)
        small = self._small
        point = solved or self._determined
        if small and point:
            v[self._kept] = point.v if is_feasible(small, point.v) else onto_rows(small, point.v)
            if point.multipliers is not None:
                multipliers[self._live] = point.multipliers[: self._live.size]
        return Point(v, self._model.all_multipliers(multipliers[: len(self._model.coupling)]))


def _determined(model: Model) -> Point | None:
    """Return the only solution of the equalities, or None if they do not fix one.

    They do for the states of a system whose inputs are given.
    """
    rows = model.rows.take(model.rows.equal)
    if len(rows) == model.size:
        with contextlib.suppress(RuntimeError):  # singular
            factor = splu(sp.csc_array(rows.matrix))
            pivots = np.abs(factor.U.diagonal())
            if pivots.min() > SOLVER_ACCURACY * pivots.max():
                return Point(model.clip(factor.solve(-rows.offset)))
    return None
