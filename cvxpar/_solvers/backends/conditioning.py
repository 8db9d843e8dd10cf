"""What a mixed-integer solver may be given, if its bound and its verdict are to count.

HiGHS and SCIP drop coefficients below 1e-9, take 1e20 for infinity, and overlook a term that is
within their tolerances however far its variable can go. So such faint terms never reach them. Those
of a row give way to one variable that has their whole range, which makes the program a relaxation.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.cancellation import MAX_DOMINANT, masked
from cvxpar._core.base.linalg import canonical, column_maxima, scaled, selection
from cvxpar._core.base.precision import FAINT, SAME_NUMBER
from cvxpar._core.model.propagation import propagated, row_ranges
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.model.standard_form import StandardForm

WIDE = 1e3  # steps of a variable; over fewer, what a solver overlooks of a faint term is harmless
_DROPPED = 2e-9  # the solvers' zero, with a margin
_HUGE = 1e14  # below the least number that either solver refuses, or treats as infinite
_FAR = 1e6  # with a tolerance of 1e-8, a larger number has too few digits left
_UNSCALED = 1e4  # a row whose largest coefficient is within this factor of 1 is left as it is


@dataclass(frozen=True, eq=False)
class Conditioned:
    """Hold a relaxation of a standard form, whose first columns are the form's own."""

    form: StandardForm
    blurred: Array  # the columns whose terms were taken out, where that may matter
    has_all_costs: bool
    is_trusted: bool  # false if no relaxation that a solver can read was found


def conditioned(form: StandardForm) -> Conditioned:
    form = _with_scaled_rows(form)
    is_faint = _faint_terms(form.A)
    if form.P is not None:  # a variable that is squared in the objective cannot go far
        is_faint &= form.P.diagonal()[form.A.indices] == 0
    is_faint |= np.abs(form.A.data) < _DROPPED
    blurred = np.zeros(0, dtype=int)
    is_trusted = True
    costs = np.count_nonzero(form.q)
    if is_faint.any() or _has_faint_cost(form).any():
        lower, upper = _column_ranges(form)
        form, is_trusted = _without_faint_costs(form, lower, upper)
        form, blurred = _without_faint_terms(form, is_faint, lower, upper)
    form = replace(form, A=sp.csc_array(form.A))
    has_all_costs = np.count_nonzero(form.q) == costs
    return Conditioned(form, blurred, has_all_costs, is_trusted and _is_finite_to_solver(form))


def without_far_limits(form: StandardForm) -> StandardForm | None:
    """Drop the limits that are too large for a solver's digits, or return None if there are none.

    The result is a relaxation. Beside a solver's tolerances, such limits make it misjudge a
    program, even as infeasible.
    """
    is_far = _is_inequality(form) & (form.b > _FAR) & (form.b < np.inf)
    ends = np.abs([form.lower, form.upper])
    if not (is_far.any() or np.any((ends > _FAR) & (ends < np.inf))):
        return None
    lower = np.where(form.lower < -_FAR, -np.inf, form.lower)
    upper = np.where(form.upper > _FAR, np.inf, form.upper)
    return replace(form, b=np.where(is_far, np.inf, form.b), lower=lower, upper=upper)


def meets_far_limits(form: StandardForm, x: Array) -> bool:
    is_far = _is_inequality(form) & (form.b > _FAR)
    is_within = ((x >= form.lower) | (x > -_FAR)) & ((x <= form.upper) | (x < _FAR))
    return bool(np.all((form.A @ x <= form.b)[is_far]) and is_within.all())


def is_well_scaled(matrix: Matrix) -> bool:
    """Say whether a solver can be given this matrix as it is."""
    matrix = canonical(matrix)
    sizes = np.abs(matrix.data)
    return not (_faint_terms(matrix).any() or np.any((sizes < _DROPPED) | (sizes > _HUGE)))


def _row_maxima(matrix: Matrix) -> Array:
    return column_maxima(abs(matrix).T)


def _faint_terms(matrix: sp.csr_array) -> Array:
    return np.abs(matrix.data) < FAINT * np.repeat(_row_maxima(matrix), np.diff(matrix.indptr))


def _has_faint_cost(form: StandardForm) -> Array:
    return (form.q != 0) & (np.abs(form.q) < FAINT)


def _is_inequality(form: StandardForm) -> Array:
    row = np.arange(form.b.size)
    return (row >= form.cones.zero) & (row < form.cones.zero + form.cones.nonneg)


def _with_scaled_rows(form: StandardForm) -> StandardForm:
    """Rescale the badly scaled linear rows, and drop the limits too large to mean anything.

    The new form has a CSR matrix.
    """
    matrix = canonical(form.A)
    largest = _row_maxima(matrix)
    is_linear = np.arange(largest.size) < form.cones.zero + form.cones.nonneg
    is_far = (largest > _UNSCALED) | ((largest < 1 / _UNSCALED) & (largest > 0))
    factor = np.divide(1, largest, out=np.ones(largest.size), where=is_linear & is_far)
    b = np.where(_is_inequality(form) & (form.b * factor > _HUGE), np.inf, form.b * factor)
    lower = np.where(form.lower < -_HUGE, -np.inf, form.lower)
    upper = np.where(form.upper > _HUGE, np.inf, form.upper)
    return replace(form, A=scaled(matrix, factor), b=b, lower=lower, upper=upper)


def _is_finite_to_solver(form: StandardForm) -> bool:
    numbers = np.concatenate([form.A.data, form.q, form.b, form.lower, form.upper])
    return bool(np.all(np.abs(numbers[np.isfinite(numbers)]) <= _HUGE))


def _column_ranges(form: StandardForm) -> tuple[Array, Array]:
    is_equality = np.arange(form.b.size) < form.cones.zero
    rows = LinearRows(form.A, -form.b, is_equality)
    rows = rows.take((is_equality | _is_inequality(form)) & np.isfinite(form.b))
    lower, upper = propagated(rows, form.lower, form.upper)
    return np.minimum(lower, upper), np.maximum(lower, upper)


def _without_faint_costs(
    form: StandardForm, lower: Array, upper: Array
) -> tuple[StandardForm, bool]:
    """Replace each faint cost that a solver would overlook by its least value over the range.

    Also say whether the result can be trusted. It cannot if such a cost has no least value and is
    more than rounding error.
    """
    is_overlooked = (upper - lower > WIDE) | (np.abs(form.q) < _DROPPED)
    at = np.flatnonzero(_has_faint_cost(form) & is_overlooked)
    least = form.q[at] * np.where(form.q[at] > 0, lower[at], upper[at])
    is_bounded = np.isfinite(least)
    q = form.q.copy()
    q[at[is_bounded]] = 0
    is_trusted = np.all(is_bounded | (np.abs(form.q[at]) <= SAME_NUMBER))
    return replace(form, q=q, offset=form.offset + least[is_bounded].sum()), bool(is_trusted)


def _without_faint_terms(
    form: StandardForm, is_faint: Array, lower: Array, upper: Array
) -> tuple[StandardForm, Array]:
    """Move the faint terms that matter out of the rows, allowing for their whole range.

    Return that relaxation, and its blurred columns.
    """
    matrix = form.A
    height = form.b.size
    row = np.repeat(np.arange(height), np.diff(matrix.indptr))
    sizes = np.abs(matrix.data)
    # What rounding left of a 0 in an equation, such as cos(pi / 2), is no part of the data.
    is_noise = (sizes <= SAME_NUMBER * _row_maxima(matrix)[row]) & ~_is_inequality(form)[row]
    # Where a few terms of short range dwarf the rest, as in a gate, the row is about the rest.
    is_wide = (upper - lower > WIDE)[matrix.indices]
    is_gate = np.bincount(row, ~is_faint, height) <= MAX_DOMINANT
    is_gate &= np.bincount(row, ~is_faint & is_wide, height) == 0
    matters = is_faint & ~is_noise & (is_wide | is_gate[row])
    is_moved = matters | (is_faint & ~is_noise & (sizes < _DROPPED))

    least, greatest = row_ranges(masked(matrix, is_moved), lower, upper)
    b = np.where(_is_inequality(form), form.b - least, form.b)
    b[_is_inequality(form) & (b > _HUGE)] = np.inf
    ranged = np.flatnonzero(~_is_inequality(form) & ((least != 0) | (greatest != 0)))
    columns = [masked(matrix, ~(is_moved | is_noise)), selection(ranged, height).T]
    none = np.zeros(ranged.size)
    relaxed = replace(
        form,
        P=None if form.P is None else sp.diags_array(np.r_[form.P.diagonal(), none]),
        q=np.r_[form.q, none],
        A=sp.hstack(columns),
        b=b,
        lower=np.r_[form.lower, np.where(least < -_HUGE, -np.inf, least)[ranged]],
        upper=np.r_[form.upper, np.where(greatest > _HUGE, np.inf, greatest)[ranged]],
        integer=np.r_[form.integer, none > 0],
    )
    return relaxed, np.unique(matrix.indices[matters])
