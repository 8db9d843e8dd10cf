"""The discrete problem, or a neighbourhood of it, as a mixed-integer program."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxpar._base.arrays import Array
from cvxpar._base.linalg import selection
from cvxpar._certificate.checks.bound import proof_of
from cvxpar._conic.program import Program
from cvxpar._discrete.branch_and_bound import (
    Found,
    branch_and_bound,
    outer_approximation,
    program_for,
)
from cvxpar._discrete.level_table import LevelTable
from cvxpar._discrete.state import Search
from cvxpar._model.model import Model
from cvxpar._model.point import NoOptimum

_NODES = 2000
_MAX_OPEN = 40  # entries in one neighbourhood
_RADIUS = 2
_MAX_GAPS = 300  # between levels, in a problem that is searched whole
_EVEN = 1e-11  # gaps or costs that differ by less than this share differ by rounding


def solve_whole(search: Search, nodes: int | None = None) -> None:
    """Branch and bound on the whole problem. It proves a bound, or infeasibility."""

    def solve(tangents: list[Array]) -> tuple[Found, list[Array]]:
        found = _solve(search, search.model, search.table, nodes, tangents=tangents)
        return found, [v for v in (found.v, search.best) if v is not None]

    found = outer_approximation(solve, search.model, search.monitor)
    if found.bound.value == np.inf and search.best is None:
        raise NoOptimum("infeasible")
    if found.bound.value < np.inf:
        search.monitor.prove(found.bound)
    search.ending = found.ending or search.ending
    search.end_round()


def solve_neighbourhoods(search: Search, root: Array) -> None:
    """Search a few levels either side of the relaxation and the best point, for some entries."""
    table = search.table
    if np.sum(table.last - table.first) <= _MAX_GAPS:
        solve_whole(search, _NODES)
        return
    for _ in range(1 if table.size <= _MAX_OPEN else 2):
        centre = table.nearest(root)
        best = centre if search.best is None else table.nearest(search.best)
        # Entries on which the two disagree are the likeliest to be wrong.
        doubt = (
            np.abs(table.value(best) - root[table.entries]) / search.model.units.step[table.entries]
        )
        opened = np.argsort(-(doubt + 0.1) * search.rng.random(table.size))[:_MAX_OPEN]
        first, last = best.copy(), best.copy()
        first[opened] = np.minimum(best, centre - _RADIUS)[opened]
        last[opened] = np.maximum(best, centre + _RADIUS)[opened]
        near = replace(table, first=table.clip(first), last=table.clip(last))
        _solve(search, search.model, near, _NODES)
        search.end_round()


def repair(search: Search, v: Array) -> None:
    """Offer a point near v that meets the linear constraints; raise if there is none at all."""
    linear = search.model.without_loss().variant(cones=(), domain=())
    found = _solve(search, linear, search.table, 5 * _NODES, near=v)
    if found.bound.value == np.inf:
        raise NoOptimum("infeasible")
    search.end_round()


def _solve(
    search: Search,
    model: Model,
    table: LevelTable,
    nodes: int | None,
    near: Array | None = None,
    tangents: list[Array] | None = None,
) -> Found:
    """With `near`, the distance from that point replaces the cost of the levels."""
    search.monitor.check_time()
    lower, upper = table.bounds(model)
    boxed = model.variant(
        terms=(), lower=lower, upper=upper, integer=model.integer & ~search.discrete
    )
    try:
        program = program_for(boxed, search.value, tangents or [])
        problem = program.problem(_on_levels(program, table, near))
        backend = search.monitor.backend(users=nodes is None)
        found = branch_and_bound(program, problem, backend, search.monitor.options.tol, nodes)
    except NoOptimum as verdict:
        return Found(None, proof_of(verdict))
    if found.v is not None:
        search.offer(found.v)
    return found


def _on_levels(program: Program, table: LevelTable, near: Array | None) -> cp.Expression | float:
    """Restrict the entries to their levels, and return what the levels cost.

    Each gap has a share that says whether the entry has climbed it. The shares are binary, unless
    even gaps and a convex cost let one integer count them.
    """
    program.constant += table.cost(table.first).sum()
    table = table.take(np.flatnonzero(table.last > table.first))
    if not table.size:
        return 0.0
    counts, unit = table.last - table.first, program.model.units.step[table.entries]
    owner = np.repeat(np.arange(table.size), counts)
    each = table.take(owner)
    index = each.first + np.arange(owner.size) - np.repeat(np.cumsum(counts) - counts, counts)
    gaps = (each.value(index + 1) - each.value(index)) / unit[owner]
    rises = (each.cost(index + 1) - each.cost(index)) / program.unit
    if near is not None:
        before, after = np.abs(each.value(np.stack([index, index + 1])) - near[each.entries])
        rises = (after - before) / unit[owner]
    follows = np.flatnonzero(owner[1:] == owner[:-1])
    irregular = np.abs(np.diff(gaps)) > _EVEN * gaps[1:]
    irregular |= np.diff(rises) < -_EVEN * np.abs(rises).max()
    counted = ~np.isin(np.arange(table.size), owner[follows[irregular[follows]]])

    share = cp.Variable(owner.size, bounds=[0, 1])
    total = selection(owner, table.size).T
    entries = selection(table.entries, program.model.size, 1 / unit)
    climbed = program.lift(entries, -table.value(table.first) / unit)
    program.constraints.append(climbed == total @ cp.multiply(gaps, share))
    if counted.any():
        count = cp.Variable(int(counted.sum()), integer=True)
        program.constraints += [
            (total @ share)[counted] == count,
            count >= 0,
            count <= counts[counted],
        ]
    if not counted.all():
        binary, ordered = ~counted[owner], follows[~counted[owner[follows]]]
        program.constraints.append(share[binary] == cp.Variable(int(binary.sum()), boolean=True))
        program.constraints.append(share[ordered] >= share[ordered + 1])
    return rises @ share
