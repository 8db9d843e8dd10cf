"""The route of a matrix variable on levels: all its columns at once, and then each alone."""

from collections.abc import Iterator
from operator import methodcaller
from typing import Any

import numpy as np

from cvxpar._core.model.model import Model
from cvxpar._core.model.terms import DirectTerm
from cvxpar._routes import levels
from cvxpar._routes.common import bound_check, has_time_limit, must_prove
from cvxpar._routes.structure import is_nearly_regular
from cvxpar._run.parallel import by_columns
from cvxpar._run.run import Run
from cvxpar._run.runner import follow
from cvxpar._run.steps import Goal, Need, Route, Step
from cvxpar._search.exact.column_enumeration import decode_columns
from cvxpar._search.heuristics.columns.fixed_grid import MatrixSearch
from cvxpar._search.heuristics.columns.rounding import ANNEALED, BEAM, DEEPER, Round
from cvxpar._search.heuristics.columns.search import ColumnSearch, has_shared_levels, is_plain
from cvxpar._solvers.witnesses.verdicts import check_bounds

# Rows of a column that enumeration may prove.
_FEW_ROWS = 100
# Columns and entries up to which each column is searched alone too, at far greater cost: of any
# matrix, and of one with few samples or uneven costs, where that gains most.
_FEW = (16, 2000)
_FEW_IF_HARD = (64, 20_000)
# Entries for which a beam costs so little that it always runs.
_SMALL = 20_000
# The share of the objective that a beam must save on a larger layer, if no limit pays for it.
_WORTH = 0.015
# Times the seconds that reading the problem took, which are kept to judge the answer.
_RESERVE = 1.4


def _is_worth_a_beam(search: ColumnSearch) -> bool:
    return search.index.size <= _SMALL or search.pilot_gain(BEAM) > _WORTH * abs(search.value)


_SINGULAR = Need(lambda s: s.rounding.damping, "the Hessian is regular")
_WORTH_A_BEAM = Need(_is_worth_a_beam, "it gains little on a few columns")
DAMPING_STEP: Step[ColumnSearch] = Step("damping", ColumnSearch.tune, (_SINGULAR,))


def round_step(how: Round, *needs: Need) -> Step[ColumnSearch]:
    name = f"annealing, {how.iterations} steps" if how.iterations else f"beam of {how.width}"
    return Step(name, methodcaller("take_round", how), needs)


def rounds(search: ColumnSearch, is_deep: bool) -> Iterator[Step[ColumnSearch]]:
    """Yield the rounds: the quickest first under a time limit, and else a beam only if it pays."""
    if has_time_limit(search):
        yield from map(round_step, (BEAM, ANNEALED, *(DEEPER if is_deep else ())))
    else:
        yield round_step(ANNEALED)
        yield round_step(BEAM, _WORTH_A_BEAM)


def at_any_time(reading: float, *steps: Step[Any]) -> Route[ColumnSearch]:
    """Make a route that may end with the time, since every column has an answer from the start."""
    return Route(steps, reserve=lambda _: _RESERVE * reading, may_end=lambda _: True)


def is_layer(model: Model) -> bool:
    """Say whether the model is a smooth loss of a matrix, with one PAR on its entries."""
    term = model.terms[0] if len(model.terms) == 1 else None
    return isinstance(term, DirectTerm) and is_plain(model) and has_shared_levels(term)


def _ends_together(matrix: MatrixSearch) -> bool:
    """Say whether the answer for all columns at once is the last word."""
    layer = matrix.layer
    if layer is None or not layer.loss.is_exact or must_prove(matrix):
        return False
    rows, columns = layer.grid.step.shape
    samples = matrix.run.model.smooth.design.block.shape[0]
    is_hard = samples < rows or np.ptp(layer.grid.heights) > 0
    return not np.all(np.less_equal((columns, rows * columns), _FEW_IF_HARD if is_hard else _FEW))


def _is_large_layer(matrix: MatrixSearch) -> bool:
    return bool(matrix.layer and _ends_together(matrix) and len(matrix.layer.index) > _FEW_ROWS)


def _all_at_once(matrix: MatrixSearch) -> None:
    assert matrix.layer is not None
    steps = rounds(matrix.layer, is_deep=_is_large_layer(matrix))
    follow(at_any_time(matrix.reading, DAMPING_STEP, *steps), matrix.layer)


def _enumerate_columns(matrix: MatrixSearch) -> str | None:
    column = matrix.run.model.columns[0][1]
    return decode_columns(matrix.run, levels.NODES if is_nearly_regular(column, column.box) else 0)


def _each_column(matrix: MatrixSearch) -> str:
    count = len(matrix.run.model.columns)
    matrix.store.conclude(by_columns(Goal.LEVELS, matrix.run, 1 / np.sqrt(count)))
    return f"searched {count} columns"


def _open_matrix(run: Run) -> MatrixSearch:
    check_bounds(run)
    return MatrixSearch(run)


_LAYER = Need(lambda m: is_layer(m.run.model), "it is not a smooth loss with one PAR on entries")
_EXACT = Need(lambda m: m.layer and m.layer.loss.is_exact, "no Hessian is exact for all columns")
_HAS_PARTS = Need(lambda m: m.layer or m.run.model.columns, "the columns are coupled")
_INDEPENDENT = Need(lambda m: m.run.model.columns, "the columns are coupled")
_COUPLED = Need(lambda m: not m.run.model.columns, "the columns are independent")
_QUADRATIC = Need(lambda m: m.run.model.smooth.is_quadratic, "the loss is not quadratic")
_NOT_LARGE = Need(lambda m: not _is_large_layer(m), "the columns are many and long")
_FEW_COLUMNS = Need(lambda m: not _ends_together(m), "the columns are many")

MATRIX: Route[MatrixSearch] = Route(
    (
        Step("error feedback in all columns", MatrixSearch.round_all_columns, (_LAYER,)),
        Step("all columns at once", _all_at_once, (_EXACT,)),
        Step("start of each column", MatrixSearch.choose_start, (_NOT_LARGE, _HAS_PARTS)),
        Step(
            "enumeration of each column", _enumerate_columns, (_NOT_LARGE, _INDEPENDENT, _QUADRATIC)
        ),
        Step("each column alone", _each_column, (_FEW_COLUMNS, _INDEPENDENT)),
        Step("whole matrix", lambda m: follow(levels.SEARCH, m.run), (_FEW_COLUMNS, _COUPLED)),
    ),
    opening=bound_check(_open_matrix),
)
