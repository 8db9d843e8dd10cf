"""Solving for the continuous entries once the discrete ones are chosen."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import FEASIBILITY, SAME_NUMBER, SOLVER_ACCURACY
from cvxpar._core.model.feasibility import is_feasible, row_violations
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._core.model.projection import onto_rows
from cvxpar._core.model.reindexing import reindexed
from cvxpar._core.model.rows import LinearRows
from cvxpar._run.monitor import Monitor
from cvxpar._solvers.convex.subproblem import solve_convex, solve_with_bound

_PASSES = 4  # of implied bounds; a longer chain of rows is left to the solver


def refitted(model: Model, held: Array, v: Array, monitor: Monitor) -> Point:
    """The optimum of a convex model with the masked entries as in v. Raises `NoOptimum`.

    Whatever those entries pin is taken out first, so ten open gates of 500 leave ten unknowns.
    Rows that come down to bounds get no multiplier.
    """
    return _refit(model, held, v, lambda small, start: (solve_convex(small, monitor, start), 0))[0]


def refitted_with_gap(model: Model, held: Array, v: Array, monitor: Monitor) -> tuple[Point, float]:
    """The same, and how far above the optimum a checked bound allows the point to be."""

    def solve(small: Model, _: Point) -> tuple[Point, float]:
        point, bound = solve_with_bound(small, monitor)
        point = replace(point, v=onto_rows(small, point.v))
        return point, max(small.objective(point.v) - bound.value, 0)

    return _refit(model, held, v, solve)


def _refit(
    model: Model, held: Array, v: Array, solve: Callable[[Model, Point], tuple[Point, float]]
) -> tuple[Point, float]:
    rows, gap = model.coupling, 0.0
    lower, upper, absorbed = implied_bounds(rows, *(np.where(held, v, end) for end in model.box))
    v, kept = np.clip(v, lower, upper), np.flatnonzero(lower < upper)
    moves = abs(rows.matrix) @ (lower < upper) > 0
    if np.any(row_violations(model, rows, v)[~moves] > FEASIBILITY):
        raise NoOptimum("infeasible")
    live, multipliers = np.flatnonzero(moves & ~absorbed), np.zeros(len(rows))
    if kept.size:
        small = reindexed(model.variant(rows=rows.take(live), lower=lower, upper=upper), kept, v)
        if (point := _determined(small)) is None:
            point, gap = solve(small, Point(v[kept]))
        v[kept] = point.v if is_feasible(small, point.v) else onto_rows(small, point.v)
        if point.multipliers is not None:
            multipliers[live] = point.multipliers[: live.size]
    return Point(v, model.all_multipliers(multipliers)), gap


def _determined(model: Model) -> Point | None:
    """The only solution of the equalities, if they have one: states under given inputs."""
    rows = model.rows.take(model.rows.equal)
    if len(rows) == model.size:
        with contextlib.suppress(RuntimeError):  # singular
            factor = splu(sp.csc_array(rows.matrix))
            pivots = np.abs(factor.U.diagonal())
            if pivots.min() > SOLVER_ACCURACY * pivots.max():
                return Point(model.clip(factor.solve(-rows.offset)))
    return None


def implied_bounds(rows: LinearRows, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Tighter bounds, from rows with one entry that can move and rows with no room at all.

    Also which rows the bounds now stand for. Bounds that cross are made to meet, so the caller
    must check the rows in which nothing can move.
    """
    data, column = rows.matrix.data, rows.matrix.indices
    row, absorbed = np.repeat(np.arange(len(rows)), rows.counts), np.zeros(len(rows), dtype=bool)
    for _ in range(_PASSES):
        moves = (lower < upper)[column]
        count = np.bincount(row, moves, len(rows))
        rest = rows.value(np.where(lower < upper, 0, lower))
        least = np.where(data > 0, lower[column], upper[column])
        is_full = np.bincount(row, data * least, len(rows)) + rows.offset >= 0
        fresh = ~absorbed & (count > 0) & ((count == 1) | is_full)
        at = np.flatnonzero(fresh[row] & moves)
        if not at.size:
            break
        end = np.where(count[row[at]] == 1, -rest[row[at]] / data[at], least[at]) + 0.0
        low, high, equal = lower.copy(), upper.copy(), rows.equal[row[at]]
        np.maximum.at(low, column[at], np.where(equal | (data[at] < 0), end, -np.inf))
        np.minimum.at(high, column[at], np.where(equal | (data[at] > 0), end, np.inf))
        low, high = np.minimum(low, upper), np.maximum(high, lower)
        meet = (low > high) | np.isclose(low, high, rtol=SAME_NUMBER, atol=0)
        lower, upper = np.where(meet, high, low), high
        absorbed |= fresh
    return lower, upper, absorbed
