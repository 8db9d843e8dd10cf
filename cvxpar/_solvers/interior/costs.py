"""What each way to factor an interior-point system costs, and the choice among them.

Costs are nanoseconds on one core of a 2025 server, for all the iterations of a usual solve. They
are counts with fixed weights, so the choice never depends on the clock.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._solvers.interior.band import Band
from cvxpar._solvers.interior.folding import Folded, Folding
from cvxpar._solvers.interior.ldl import factor_size
from cvxpar._solvers.interior.rows import RowMap
from cvxpar._solvers.interior.systems import NO_GROUP, ByColumns, ByRows, Sparse, System

ITERATIONS = 16
_SOLVES = 2.5  # in an iteration, with those of the crossover
_DENSE_FLOP = 0.035
_DENSE_ENTRY = 0.4  # in a product with a vector
_NONZERO = 1.2  # the same for a sparse matrix
_PAIR = 12.0  # of nonzeros that meet in a sparse product
_LDL_FLOP = 0.55
_CALLS = 25_000  # what a factorization costs in calls alone
_PLANNING = 1.5e6  # a look at the sparse ways
_WORTH_FOLDING = 0.1  # of the unknowns
_MAX_ENTRIES = 4e7  # of a dense or banded factor, or of the pairs that form it: 300 MB


class Plan(NamedTuple):
    cost: float
    build: Callable[[], System]


def system_for(rows: RowMap, group: Array | None = None) -> System:
    """Return the `System` that is cheapest for these rows."""
    return plan_for(rows, np.full(rows.size, NO_GROUP) if group is None else group).build()


def plan_for(rows: RowMap, group: Array) -> Plan:
    dense = _cheapest(_dense_plans(rows, group))
    if dense.cost <= _PLANNING + _least_sparse_cost(rows):
        return dense
    if not sp.issparse(rows.design.matrix):
        return dense
    folding = Folding(rows, group)
    if folding.count < _WORTH_FOLDING * (rows.size + rows.width):
        return _sparse_plan(rows, group, dense)
    core = _cheapest(_dense_plans(folding.core, folding.group))
    if sp.issparse(folding.core.design.block):
        core = _sparse_plan(folding.core, folding.group, core)
    folded = Plan(core.cost, lambda: Folded(rows, group, folding, core.build()))
    return dense if dense.cost <= folded.cost else folded


def _cheapest(plans: Iterator[Plan]) -> Plan:
    return min(plans, key=lambda plan: plan.cost)


def _total(factor: float, solve: float) -> float:
    return ITERATIONS * (_CALLS + factor + _SOLVES * solve)


def _nonzeros(rows: RowMap) -> int:
    block = rows.design.block
    return block.size * (rows.mixed // max(block.shape[0], 1))  # a sparse size counts nonzeros


def _pairs(counts: Array) -> float:
    return float(counts @ (counts + 1.0)) / 2


def _dense_plans(rows: RowMap, group: Array) -> Iterator[Plan]:
    """Yield the dense factors by columns and by rows."""
    block = rows.design.block
    height = rows.mixed
    width = rows.width
    groups = group.max(initial=NO_GROUP) + 1.0
    copies = height / max(block.shape[0], 1)
    if sp.issparse(block):
        counts = np.bincount(block.indices), np.diff(block.indptr)
        grams = [_PAIR * copies * _pairs(each) for each in counts]
        product = _NONZERO * _nonzeros(rows)
    else:
        grams = [(_DENSE_FLOP * side + 1) * _nonzeros(rows) for side in block.shape[::-1]]
        product = _DENSE_ENTRY * _nonzeros(rows)

    def cost(size: float, gram: float, group_work: float, group_entries: float) -> float:
        entries = size**2 + group_entries
        factor = gram + _DENSE_FLOP * (size**3 / 3 + groups * size**2 + group_work) + 2 * entries
        total = _total(factor, 2 * product + _DENSE_ENTRY * entries)
        return total * max(entries / _MAX_ENTRIES, 1) ** 2  # memory soon runs out

    yield Plan(cost(width, grams[0], 0, groups * width), partial(ByColumns, rows, group))
    coupled = width * np.any(group[height:] != NO_GROUP)
    group_work = groups**2 * (groups / 3 + height + 2 * coupled)
    gram = grams[1] + groups * product * bool(coupled)
    entries = groups * (groups + height + coupled)
    yield Plan(cost(height, gram, group_work, entries), partial(ByRows, rows, group))


def _sparse_plan(rows: RowMap, group: Array, best: Plan) -> Plan:
    """Return a banded or sparse factor if that beats `best`, after no more analysis than pays."""
    least = _least_sparse_cost(rows)
    setup = _ldl_setup(rows)
    matrix = rows.mixed_matrix
    sides = [(ByColumns, matrix.T, np.diff(matrix.indptr))]
    sides.append((ByRows, matrix, np.bincount(matrix.indices)))
    most_flops = (rows.width + rows.size) ** 3 / 3
    for kind, side, counts in sorted(sides, key=lambda each: _pairs(each[2])):
        size = side.shape[0]
        pairs = _pairs(counts)
        narrowest = counts.max(initial=1) - 1.0
        if np.any(group != NO_GROUP) or pairs > _MAX_ENTRIES:
            break
        if _band_cost(rows, size, narrowest, pairs) > min(best.cost, 4 * least):
            continue
        band = Band(side)
        most_flops = 2 * pairs + _pairs(band.envelope) * 2
        cost = _band_cost(rows, size, band.width, pairs)
        if cost < best.cost and size * band.width < _MAX_ENTRIES:
            best = Plan(cost, partial(kind, rows, group, band))
        break
    if best.cost <= least + 2 * setup:
        return best

    system = Sparse(rows, group)
    if (
        _LDL_FLOP * most_flops > ITERATIONS * setup
    ):  # the first factor might cost more than the rest
        entries = factor_size(system.upper)
        # At worst the fill is one dense block, and a mesh takes about a fifth of its work.
        guess = _ldl_cost(rows, entries, (2 * entries) ** 1.5 / 15)
        if guess > best.cost:
            return best
        if guess > ITERATIONS * least:
            return Plan(guess, lambda: system)
    counts = system.analyse().astype(float)
    cost = _ldl_cost(rows, counts.sum(), counts @ counts)
    return Plan(cost, lambda: system) if cost < best.cost else best


def _band_cost(rows: RowMap, size: int, width: float, pairs: float) -> float:
    factor = size * (40 + 10 * width + _DENSE_FLOP * width**2) + _NONZERO * pairs
    solve = size * (25 + 2 * _DENSE_ENTRY * width) + 2 * _NONZERO * _nonzeros(rows)
    return _total(factor, solve) + _PAIR * pairs


def _ldl_setup(rows: RowMap) -> float:
    return 500.0 * (rows.width + rows.size) + 150.0 * _nonzeros(rows)


def _ldl_cost(rows: RowMap, entries: float, flops: float) -> float:
    unknowns = rows.width + rows.size
    factor = _LDL_FLOP * flops + 10 * entries + 15 * unknowns
    return _total(factor, 2 * _NONZERO * entries + 12 * unknowns)


def _least_sparse_cost(rows: RowMap) -> float:
    """Return the cost of a sparse factor with no fill."""
    return _ldl_setup(rows) + _ldl_cost(rows, _nonzeros(rows), _nonzeros(rows))
