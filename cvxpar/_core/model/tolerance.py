"""How far a row of an affine map may be from its bound and still count as meeting it.

Only the sizes of the row's terms and the model's own data enter, never a solver's scaling. An entry
that is an integer, or on one of its levels, is exact, so a large coefficient on it excuses nothing.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, LastResults, Matrix
from cvxpar._core.base.cancellation import CarefulMap, dominant_terms, masked
from cvxpar._core.base.linalg import absolute, canonical, column_maxima, scaled, with_data
from cvxpar._core.base.lookup import closest
from cvxpar._core.base.precision import EPS, FEASIBILITY, SAME_NUMBER, TINY
from cvxpar._core.model.design import Design
from cvxpar._core.model.formulation import Formulation
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.model.terms import DirectTerm, Term
from cvxpar._core.symbolic.tree import Leaf

_STEP_SHARE = 1e-3  # of a level step, by which a row may miss however large its terms are
_ROUNDING_SHARE = 0.25  # the same, where rounding error alone is larger than that
_STEP_RANGE = 1e-7  # a step this far below a row's largest is beyond any solver's accuracy
_CANCELLED = 1e-5  # the weight of terms that cancel, which allows for their rounding
_BESIDE_GATE = 1e-2  # of the largest term beside a gate: the least floor that such a row has
_PASSES = 3  # sizes spread this many rows away from the entries that have levels


class Resolution:
    """Find the smallest change in each entry of v to which the model gives a meaning."""

    def __init__(self, model: Formulation) -> None:
        self._model = model
        self._last = LastResults()

    @cached_property
    def steps(self) -> tuple[Array, Array]:
        """Return the least and the greatest step between levels, or 0 for an entry with none."""
        model = self._model
        least = np.where(model.integer, 1.0, np.inf)
        greatest = model.integer * 1.0
        for term in model.terms:
            gaps = np.diff(term.par.levels)
            if gaps.any():
                finest = np.where(gaps > 0, gaps, np.inf).min(axis=-1)
                widest = np.where(gaps.any(axis=-1), gaps.max(axis=-1), np.inf)
                most, fewest = (_rates(term, 1 / gap, model.size) for gap in (finest, widest))
                moved = np.flatnonzero(most)
                least[moved] = np.minimum(least[moved], 1 / most[moved])
                greatest[moved] = np.maximum(greatest[moved], 1 / fewest[moved])
        return np.where(greatest > 0, least, 0.0), greatest

    def is_exact(self, v: Array) -> Array:
        """Mark the integer entries that are whole, and the entries that are on a level.

        `v` may hold several points, one in each row.
        """
        return self._last.get("exact", v, lambda: self._exact(v))

    def _exact(self, v: Array) -> Array:
        exact = self._model.integer & (v == np.round(v))
        for term in self._model.terms:
            if isinstance(term, DirectTerm) and term.par.levels.size:
                z = term.argument_of(v[..., term.column])
                exact[..., term.column] |= z == closest(term.par.levels, z)
        return exact

    @cached_property
    def sizes(self) -> Array:
        """Return the smallest meaningful change in each entry.

        That is its least step, or else the least change that rivals the known terms of some row.
        """
        model = self._model
        sizes = self._sizes_from(model.rows)
        if model.gate_rows.any():
            sizes = np.minimum(sizes, self._sizes_from(model.ungated_rows))
        return sizes

    def _sizes_from(self, rows: LinearRows) -> Array:
        sizes = self.steps[0].copy()
        for _ in range(_PASSES):
            unknown = np.flatnonzero(sizes == 0)
            if not unknown.size:
                return sizes
            rates = _own_rates(self._model)[unknown]
            for matrix, offset in _affine_maps(self._model, rows):
                rates = np.maximum(rates, _rates_beside(matrix, offset, sizes, unknown))
            sizes[unknown] = _inverse(rates)
        # The data says nothing of the rest, so they get the strictest size in sight.
        return np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1.0))


def _affine_maps(model: Formulation, rows: LinearRows) -> Iterator[tuple[Design | Matrix, Array]]:
    smooth = model.smooth
    if smooth.rows:
        scale = np.concatenate([loss.scale for loss in smooth.rows])
        offset = np.concatenate([loss.offset for loss in smooth.rows])
        yield smooth.design, np.divide(offset, scale, out=0 * offset, where=scale != 0)
    yield from ((leaf.matrix, leaf.offset) for leaf in model.leaves())
    yield from ((term.matrix, term.offset - term.par.breakpoints.T[0]) for term in model.terms)
    yield rows.matrix, rows.offset
    yield smooth.linear[None], np.zeros(1)


def _inverse(sizes: Array) -> Array:
    return np.divide(1, sizes, out=np.zeros(sizes.shape), where=sizes > TINY)


def _own_rates(model: Formulation) -> Array:
    """Return the inverse of the least of each entry's bounds and centre that is not 0."""
    return _inverse(np.abs([model.smooth.centre, model.lower, model.upper])).max(axis=0)


def _rates_beside(matrix: Design | Matrix, offset: Array, sizes: Array, unknown: Array) -> Array:
    """Return the most that a unit of each `unknown` entry is, beside the known terms of a row."""
    if not sp.issparse(matrix):
        design = matrix if isinstance(matrix, Design) else Design(matrix, sizes.size)
        return design.column_maxima(_inverse(design.size_at(sizes) + np.abs(offset)), unknown)
    terms = absolute(matrix)
    return column_maxima(scaled(terms, _inverse(terms @ sizes + np.abs(offset))))[unknown]


def _rates(term: Term, factor: Array, width: int) -> Array:
    """Return the most that an argument, times its factor, moves for a unit change in each entry."""
    if not isinstance(term, DirectTerm):
        return column_maxima(scaled(abs(term.matrix), np.full(term.weight.size, factor)))
    rates = np.zeros(width)
    np.maximum.at(rates, term.column, factor * np.abs(term.scale))
    return rates


class RowTolerance:
    """A RowTolerance lets each row's value err by `FEASIBILITY` times its `scale`.

    A gate is a term on a discrete entry that dwarfs the rest of its row, as in w <= M * on. While
    that entry is exact, the term is part of the row's constant, and the row is judged by the rest.
    """

    def __init__(self, rows: LinearRows | Leaf, resolution: Resolution) -> None:
        self._resolution = resolution
        self._offset = np.abs(rows.offset)
        self._is_equality = rows.equal if isinstance(rows, LinearRows) else np.False_
        self._has_remainder = np.False_ if rows.remainder is None else rows.remainder != 0
        matrix = canonical(rows.matrix)
        self._all = _Terms(matrix, resolution)
        self.floor = self._all.floor

        is_continuous = resolution.steps[1] == 0
        self._may_be_exact = (self._all.sizes @ is_continuous == 0) & ~self._is_equality
        self._has_gate = np.zeros(rows.offset.size, dtype=bool)
        if not is_continuous.all():
            self._find_gates(rows, matrix, ~is_continuous)

    def _find_gates(self, rows: LinearRows | Leaf, matrix: Matrix, is_discrete: Array) -> None:
        typical = self._all.sizes.data * self._resolution.sizes[matrix.indices]
        is_gate = dominant_terms(with_data(matrix, typical)) & is_discrete[matrix.indices]
        if is_gate.any():
            gates = masked(matrix, is_gate)
            self._has_gate = np.diff(gates.indptr) > 0
            self._gate_sizes = abs(gates)
            self._constant = CarefulMap(gates, rows.offset, rows.remainder)
            self._rest = _Terms(masked(matrix, ~is_gate), self._resolution, _BESIDE_GATE)

    def size(self, v: Array) -> Array:
        """Return the size of each row's terms. `v` may hold several points, one in each row."""
        return self._all.size(v, self._offset)

    def inexact_scale(self, v: Array) -> Array:
        """Return what the scale would be if no entry were exact."""
        return self._all.scale(v, self._offset)

    def is_exact(self, v: Array) -> Array:
        """Mark the rows that have only exact entries.

        An equality never counts, since its data is rounded.
        """
        if not self._may_be_exact.any():
            return self._may_be_exact
        return self._may_be_exact & _has_none(self._all.sizes, ~self._resolution.is_exact(v))

    def rounding(self, v: Array) -> Array:
        """Return the rounding error in an exact row's data.

        It is 0 for a row with a remainder, which shows that its large terms have no error.
        """
        return SAME_NUMBER * self.size(v) * ~self._has_remainder

    def scale(self, v: Array) -> Array:
        scale = self.inexact_scale(v)
        if self._has_gate.any():
            is_settled = self._has_gate & _has_none(self._gate_sizes, ~self._resolution.is_exact(v))
            by_rest = self._rest.scale(v, np.abs(self._constant(v)))
            by_rest += self._is_equality * self.rounding(v) / FEASIBILITY
            scale = np.where(is_settled, np.minimum(scale, by_rest), scale)
        is_exact = self.is_exact(v)
        if is_exact.any():
            scale = np.where(is_exact, np.minimum(scale, self.rounding(v) / FEASIBILITY), scale)
        return np.maximum(scale, TINY)


def _has_none(sizes: Matrix, entries: Array) -> Array:
    """Mark the rows that have no term on the masked entries."""
    return (sizes @ entries.T).T == 0


class _Terms:
    """Hold the sizes of some terms of each row, and the scale that they give it."""

    def __init__(self, matrix: Matrix, resolution: Resolution, least_floor: float = 0.0) -> None:
        self.sizes = with_data(matrix, np.abs(matrix.data))
        self._last = LastResults()  # one test of a point asks for its sizes several times
        least, greatest = resolution.steps
        self._continuous = greatest == 0
        # Where every term is 0, the floor is all that a violation can be compared with.
        self.floor = np.nan_to_num(self._over_rows(np.fmin, resolution.sizes))
        if least_floor:
            largest = self._over_rows(np.fmax, resolution.sizes)
            self.floor = np.fmax(self.floor, least_floor * largest)
        finest = self._over_rows(np.fmin, np.where(self._continuous, np.nan, least))
        step = np.maximum(finest, _STEP_RANGE * self._over_rows(np.fmax, greatest))
        self._step = np.where(np.isnan(step), np.inf, step)

    def _over_rows(self, reduce: np.ufunc, entries: Array) -> Array:
        """Reduce abs(coefficient) * entries along each row; NaN for an empty row."""
        sizes = self.sizes
        filled = np.diff(sizes.indptr) > 0
        result = np.full(sizes.shape[0], np.nan)
        terms = sizes.data * entries[sizes.indices]
        result[filled] = reduce.reduceat(terms, sizes.indptr[:-1][filled])
        return result

    def size(self, v: Array, constant: Array) -> Array:
        return self._last.get("size", v, lambda: (self.sizes @ np.abs(v).T).T) + constant

    def scale(self, v: Array, constant: Array) -> Array:
        """Return the size of the terms, held down where a share of it would rival a level step."""
        size = self.size(v, constant)
        # Terms that cancel must not hide a constant side that is far smaller than they are.
        beside_constant = _STEP_SHARE * constant / FEASIBILITY + _CANCELLED * size
        held = np.where(constant > 0, np.minimum(size, beside_constant), size)
        limit = _STEP_SHARE * self._step
        rounding = 8 * EPS * size
        if np.any(rounding > limit):
            continuous = 8 * EPS * (self.sizes @ np.abs(v * self._continuous).T).T
            excused = np.minimum(rounding, _ROUNDING_SHARE * self._step + continuous)
            limit = np.maximum(limit, excused)
        return np.maximum(np.minimum(held + self.floor, limit / FEASIBILITY), TINY)
