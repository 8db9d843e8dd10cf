"""What each way to factor an interior-point system costs over a whole solve, and the cheapest."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.band import Band, count_pairs, factor_work
from cvxpar._core.base.work import DENSE_ENTRY, DENSE_FLOP, NONZERO, PAIR
from cvxpar._solvers.interior.arrow import Arrow, Split, has_long_rows
from cvxpar._solvers.interior.folding import Folded, Folding
from cvxpar._solvers.interior.ldl import factor_size
from cvxpar._solvers.interior.rows import RowMap
from cvxpar._solvers.interior.systems import NO_GROUP, ByColumns, ByRows, Normal, Sparse, System

ITERATIONS = 16
_SOLVES = 2.5  # in an iteration, with a share of the crossover's
_LDL_FLOP = 0.55
_SUPERNODAL_FLOP = 0.12  # in the conic solver, with its greater number of iterations
_PLANNING = 1e6  # the work of a look at the sparse ways
_ARROW_SETUP = 40.0  # for each nonzero
_RISK = 50  # orderings, which a trial factor may cost at worst; it seldom takes a third of that
_HUB = 3  # times the root of the unknowns: the nonzeros of a row or column that counts as dense
_SET_ASIDE = 10  # the same, for one that the ordering leaves to the end
_FEW_HUBS = 50
_WORTH_FOLDING = 0.1  # of the unknowns
_MAX_ENTRIES = 4e7  # of a dense or banded factor, or of the pairs that form it: 300 MB


class Plan(NamedTuple):
    """A Plan is a way to factor, with its work.

    If the fill of a sparse factor is known, `supernodal` is the conic solver's work on that.
    """

    work: float
    build: Callable[[], System]
    supernodal: float = np.inf


def system_for(rows: RowMap) -> System:
    """Return the `System` that is cheapest for rows that are in no group."""
    return plan_for(rows, np.full(rows.size, NO_GROUP)).build()


def plan_for(rows: RowMap, group: Array, steady: int = 0) -> Plan:
    """Return the cheapest plan. The da of the first `steady` rows never changes."""
    dense = _dense_plan(rows, group, steady == rows.mixed)
    dense = _arrow_plan(rows, group, steady, dense)
    if dense.work <= _PLANNING + _least_sparse_work(rows) or not sp.issparse(rows.design.matrix):
        return dense
    folding = Folding(rows, group)
    if folding.count < _WORTH_FOLDING * (rows.size + rows.width):
        return _sparse_plan(rows, group, dense)
    core = _dense_plan(folding.core, folding.group, False)
    if sp.issparse(folding.core.design.block):
        core = _sparse_plan(folding.core, folding.group, core)
    if dense.work <= core.work:
        return dense._replace(supernodal=core.supernodal)
    return core._replace(build=lambda: Folded(rows, group, folding, core.build()))


def indefinite_plan(rows: RowMap, group: Array) -> Plan:
    """Return a plan for a system in which some of da is negative, as at the head of a cone."""
    folding = Folding(rows, group)
    core = _sparse_plan(folding.core, folding.group, Plan(np.inf, partial(Sparse, rows, group)))
    return core._replace(build=lambda: Folded(rows, group, folding, core.build()))


def _total(factor: float, solve: float) -> float:
    return ITERATIONS * (factor + _SOLVES * solve)


def _nonzeros(rows: RowMap) -> int:
    block = rows.design.block
    return block.size * (rows.mixed // max(block.shape[0], 1))  # a sparse size counts nonzeros


def _dense_plan(rows: RowMap, group: Array, has_fixed_weights: bool) -> Plan:
    """Return the cheaper of the dense factors, by columns and by rows."""
    block = rows.design.block
    height = rows.mixed
    width = rows.width
    groups = group.max(initial=NO_GROUP) + 1.0
    if sp.issparse(block):
        copies = height / max(block.shape[0], 1)
        counts = np.bincount(block.indices), np.diff(block.indptr)
        column_gram, row_gram = (PAIR * copies * count_pairs(each) for each in counts)
        product = NONZERO * _nonzeros(rows)
    else:
        sides = block.shape[::-1]
        column_gram, row_gram = ((DENSE_FLOP * side + 1) * _nonzeros(rows) for side in sides)
        product = DENSE_ENTRY * _nonzeros(rows)
    if has_fixed_weights:
        column_gram /= ITERATIONS

    def work(size: float, gram: float, group_flops: float, group_entries: float) -> float:
        entries = size**2 + group_entries
        flops = size**3 / 3 + groups * size**2 + group_flops
        total = _total(gram + DENSE_FLOP * flops + 2 * entries, 2 * product + DENSE_ENTRY * entries)
        return total * max(entries / _MAX_ENTRIES, 1) ** 2  # memory soon runs out

    by_columns = work(width, column_gram, 0, groups * width)
    coupled = width * bool(np.any(group[height:] != NO_GROUP))
    row_gram += groups * product * bool(coupled)
    group_flops = groups**2 * (groups / 3 + height + 2 * coupled)
    by_rows = work(height, row_gram, group_flops, groups * (groups + height + coupled))
    kind = ByColumns if by_columns <= by_rows else ByRows
    return Plan(min(by_columns, by_rows), partial(kind, rows, group))


def _arrow_plan(rows: RowMap, group: Array, steady: int, best: Plan) -> Plan:
    """Return a dense factor of just the entries in long rows, if that beats `best`."""
    setup = _ARROW_SETUP * _nonzeros(rows)
    if best.work <= 4 * (_PLANNING + setup) or np.any(group != NO_GROUP):
        return best
    if not has_long_rows(rows.design.matrix):
        return best
    split = Split(rows, steady)
    work = setup + _total(*split.work(ITERATIONS))
    return Plan(work, partial(Arrow, rows, group, split)) if work < best.work else best


def _sparse_plan(rows: RowMap, group: Array, best: Plan) -> Plan:
    """Return a banded or sparse factor if that beats `best`, after no more analysis than pays."""
    most_flops = (rows.width + rows.size) ** 3 / 3
    if banded := _band_plan(rows, group, best):
        best = min(best, banded[0], key=lambda plan: plan.work)
        most_flops = banded[1]
    setup = _ldl_setup(rows)
    if best.work <= _least_sparse_work(rows) + 2 * (setup + _long_lines(rows)):
        return best

    system = Sparse(rows, group)
    is_safe = _LDL_FLOP * most_flops <= _RISK * setup
    if not is_safe:
        entries = factor_size(system.upper)
        # As one dense block the fill would take three times this, and as a mesh's about half.
        flops = (2 * entries) ** 1.5 / 9
        is_safe = _LDL_FLOP * flops <= _RISK * setup
    if is_safe:
        counts = system.analyse().astype(float)
        entries = counts.sum()
        flops = counts @ counts
    sparse = Plan(_ldl_work(rows, entries, _LDL_FLOP * flops), lambda: system)
    best = min(best, sparse, key=lambda plan: plan.work)
    return best._replace(supernodal=_ldl_work(rows, 2 * entries, _SUPERNODAL_FLOP * flops))


def _band_plan(rows: RowMap, group: Array, best: Plan) -> tuple[Plan, float] | None:
    """Return a banded factor, and the most flops that a sparse one can take; or None.

    It is on the side whose normal matrix is quicker to form. A few dense rows or columns leave no
    band, but add little to a sparse factor, which takes them last.
    """
    if np.any(group != NO_GROUP):
        return None
    matrix = _without_hubs(rows.mixed_matrix)
    by_columns = np.diff(matrix.indptr)
    by_rows = np.bincount(matrix.indices)
    kind: type[Normal] = ByColumns if count_pairs(by_columns) <= count_pairs(by_rows) else ByRows
    side, counts = (matrix.T, by_columns) if kind is ByColumns else (matrix, by_rows)
    size = side.shape[0]
    pairs = count_pairs(counts)

    def work(width: float) -> float:
        factor = factor_work(size, width) + 2 * NONZERO * pairs
        solve = size * (25 + 2 * DENSE_ENTRY * width) + 2 * NONZERO * matrix.nnz
        return _total(factor, solve) + 2 * PAIR * pairs

    narrowest = counts.max(initial=1) - 1.0
    if pairs > _MAX_ENTRIES or work(narrowest) > min(best.work, 4 * _least_sparse_work(rows)):
        return None
    band = Band(side)
    is_usable = matrix is rows.mixed_matrix and size * band.width < _MAX_ENTRIES
    total = work(band.width) if is_usable else np.inf
    return Plan(total, partial(kind, rows, group, band)), 2 * (pairs + count_pairs(band.envelope))


def _without_hubs(matrix: Matrix) -> Matrix:
    """Return the matrix without its dense rows and columns, if there are just a few."""
    limit = _HUB * np.sqrt(sum(matrix.shape))
    rows = np.diff(matrix.indptr) <= limit
    columns = np.bincount(matrix.indices, minlength=matrix.shape[1]) <= limit
    hubs = np.count_nonzero(~rows) + np.count_nonzero(~columns)
    is_thinned = 0 < hubs <= _FEW_HUBS and rows.any() and columns.any()
    return matrix[rows][:, columns] if is_thinned else matrix


def _ldl_setup(rows: RowMap) -> float:
    """Return the work of ordering the unknowns."""
    return 500.0 * (rows.width + rows.size) + 150.0 * _nonzeros(rows)


def _long_lines(rows: RowMap) -> float:
    """Return what long rows and columns add to the ordering, which scans each once per nonzero."""
    matrix = rows.mixed_matrix
    counts = np.r_[np.diff(matrix.indptr), np.bincount(matrix.indices)]
    return PAIR * count_pairs(counts[counts < _SET_ASIDE * np.sqrt(sum(matrix.shape))])


def _ldl_work(rows: RowMap, entries: float, arithmetic: float) -> float:
    unknowns = rows.width + rows.size
    factor = arithmetic + 10 * entries + 15 * unknowns
    return _total(factor, 2 * NONZERO * entries + 12 * unknowns)


def _least_sparse_work(rows: RowMap) -> float:
    """Return the work of a sparse factor with no fill."""
    return _ldl_setup(rows) + _ldl_work(rows, _nonzeros(rows), 0.0)
