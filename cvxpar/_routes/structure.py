"""What the structure of a search on levels allows, and the sizes that decide it."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.band import count_pairs
from cvxpar._core.model.model import Model
from cvxpar._run.steps import Need
from cvxpar._search.exact.integer_program import IntegerProgram
from cvxpar._search.exact.sphere_decoding import is_one_norm, is_quadratic
from cvxpar._search.heuristics.block import MAX_FREE, MAX_LIMITS
from cvxpar._search.heuristics.metropolis import MAX_DENSE
from cvxpar._search.heuristics.sweep import Sweeps
from cvxpar._search.shared.level_search import Search
from cvxpar._search.shared.level_table import LevelTable
from cvxpar._search.shared.sequences import Sequences
from cvxpar._search.shared.switches import Switches

# Entries that enumeration may take, since it needs a dense factor of them.
_MAX_LATTICE = 1200
# Entries beyond the loss's rank, each of which at least doubles the enumeration's tree.
_MAX_SHORTFALL = 24
# Entries of a dense unconstrained fit. On more, branch and bound gains nothing.
_FEW_DENSE = 40
# Rows of a loss that needs tangents. On more, those cost the solver more time than it saves.
_FEW_CURVED = 150
# Nonzeros of a program, beyond which each solver spends the time in its root.
_MAX_NONZEROS = {cp.HIGHS: 300_000, cp.SCIP: 40_000}
# Gaps between an entry's levels, up to which random moves are worth trying.
_FEW_GAPS = 3
# Pairs of nonzeros that may meet in a sparse Hessian.
_MAX_PAIRS = 2e7
# Points that may be listed for each that can be judged, since the rows may rule out most.
_LISTED_FOR_EACH = 20


def program(search: Search) -> IntegerProgram:
    return search.kept(IntegerProgram)


def is_constrained(search: Search) -> bool:
    return bool(len(search.model.coupling) or search.model.cones)


def has_switches(search: Search) -> bool:
    is_gated = is_constrained(search) or search.gates.size
    return bool(is_gated and search.kept(Switches).count)


def has_sequences(search: Search) -> bool:
    """Say whether the constraints limit the changes along a long sequence of discrete entries."""
    return is_constrained(search) and search.kept(Sequences).place.size > 0


def has_many_limits(search: Search) -> bool:
    """Say whether a block would leave out most of the inequalities, or any cone."""
    return bool(search.model.cones or np.sum(~search.model.coupling.equal) > 2 * MAX_LIMITS)


def is_dense_fit(search: Search) -> bool:
    """Say whether the model is a smooth loss of dense data and nothing else."""
    is_dense = not sp.issparse(search.model.smooth.design.block)
    return is_dense and not (is_constrained(search) or search.model.symbolic)


def is_nearly_regular(model: Model, box: tuple[Array, Array], more_rows: int = 0) -> bool:
    """Say whether a dense factor of the model is affordable, and may be of nearly full rank."""
    smooth = model.smooth
    rank = smooth.design.height + np.count_nonzero(smooth.ridge) + model.coupling.equal.sum()
    size = np.count_nonzero(np.less(*box))
    return bool(size <= min(rank + more_rows + _MAX_SHORTFALL, _MAX_LATTICE))


def _is_small_lattice(search: Search) -> bool:
    return is_nearly_regular(search.surrogate, search.relaxed.box)


def _is_small_norm(search: Search) -> bool:
    form = search.model.symbolic[0].form
    assert form is not None
    rows = form.blocks[0].offset.size
    return is_nearly_regular(search.model, search.relaxed.box, rows)


def _has_curvature(search: Search) -> bool:
    """Say whether the loss, or its surrogate, tells one entry how to make up for another."""
    return bool(search.surrogate.smooth.rows or search.surrogate.smooth.has_ridge)


def _is_tied(search: Search) -> bool:
    return search.free.size > MAX_FREE and bool(search.model.coupling.equal.any())


def _is_swept(search: Search) -> bool:
    return not is_dense_fit(search) and search.kept(Sweeps).has_succeeded


def _has_cheap_hessian(search: Search) -> bool:
    """Say whether the Hessian in the discrete entries is affordable, with the others following."""
    design = search.model.smooth.design
    if search.table.size <= MAX_DENSE:
        return search.free.size <= MAX_FREE
    if search.free.size or not sp.issparse(design.matrix):
        return False
    return count_pairs(np.bincount(design.matrix.indices)) <= _MAX_PAIRS


def _is_large_dense_fit(search: Search) -> bool:
    is_large = search.table.size > _FEW_DENSE or search.run.is_column
    return bool(is_large and is_dense_fit(search) and search.model.smooth.rows)


def _needs_many_tangents(search: Search) -> bool:
    return program(search).curved_rows > _FEW_CURVED and search.store.incumbent is not None


def fits_solver(search: Search, table: LevelTable) -> bool:
    """Say whether the program on these levels is small enough for the solver to help."""
    solver = program(search).solver
    return solver is not None and program(search).nonzeros(table) <= _MAX_NONZEROS[solver]


def _has_few_points(search: Search) -> bool:
    return np.log1p(search.table.gaps).sum() <= np.log(_LISTED_FOR_EACH * search.evaluations)


def has_solver(search: Search) -> bool:
    return all(need.holds(search) for need in SOLVER)


NOT_A_COLUMN = Need(lambda s: not s.run.is_column, "it is one of many columns")
NOT_DENSE_FIT = Need(lambda s: not is_dense_fit(s), "it is a fit to dense data")
STATES = Need(lambda s: s.has_states, "equalities do not tie states to the levels")
FEW_POINTS = Need(_has_few_points, "there are too many points")
_CHOICE = Need(lambda s: s.table.gaps.any(), "no entry has a choice of levels")
SWITCHES = Need(has_switches, "no switch gates other entries")
NO_SWITCHES = Need(lambda s: not has_switches(s), "switches gate other entries")
CURVED = (
    Need(_has_curvature, "the loss has no curvature"),
    NO_SWITCHES,
)
SMALL_LATTICE = (
    *CURVED,
    NOT_A_COLUMN,
    _CHOICE,
    Need(_is_small_lattice, "there are too many entries, or too few rows for them"),
)
SMALL_NORM = (
    NOT_A_COLUMN,
    _CHOICE,
    Need(is_one_norm, "the objective is not one Euclidean norm"),
    Need(_is_small_norm, "there are too many entries, or too few rows for them"),
)
BLOCKS = (
    *CURVED,
    Need(lambda s: not _is_tied(s), "too many continuous entries would have to follow"),
    Need(lambda s: not _is_swept(s), "a sweep serves it better"),
)
CHAIN = (
    Need(
        lambda s: _has_curvature(s) or s.has_states,
        "the loss has no curvature, nor are there states",
    ),
    NO_SWITCHES,
    NOT_DENSE_FIT,
)
FEW_LEVELS = (
    Need(is_quadratic, "the loss is not quadratic"),
    NOT_A_COLUMN,
    *CURVED,
    Need(
        lambda s: 0 < s.table.gaps.max() <= _FEW_GAPS, "an entry has many levels, or none a choice"
    ),
    Need(lambda s: s.table.size > _FEW_DENSE, "there are few entries"),
    Need(lambda s: s.model.coupling.equal.all() and not s.model.cones, "there are inequalities"),
    Need(lambda s: not len(s.discrete_rows), "a row is on discrete entries alone"),
    Need(_has_cheap_hessian, "its Hessian would cost too much"),
)
SOLVER = (
    Need(lambda s: not _is_large_dense_fit(s), "a solver gains nothing on a large dense fit"),
    Need(lambda s: not _needs_many_tangents(s), "the loss needs too many tangents"),
    Need(lambda s: program(s).solver, "no installed solver takes its atoms"),
)
WHOLE_PROGRAM = (*SOLVER, Need(lambda s: fits_solver(s, s.table), "the program is too large"))
