"""How far a row of an affine map may be from its bound and still count as meeting it.

Only the sizes of the row's terms and the model's own data enter, never a solver's scaling.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxpar._base.arrays import Array, Matrix
from cvxpar._base.linalg import canonical, column_maxima, scaled
from cvxpar._base.precision import EPS, FEASIBILITY, TINY
from cvxpar._model.design import Design
from cvxpar._model.formulation import Formulation
from cvxpar._model.terms import DirectTerm, Term

_STEP_SHARE = 1e-3  # of a level step, by which a row may miss however large its terms are
_ROUNDING_SHARE = 0.25  # the same, where rounding error alone is larger than that
_STEP_RANGE = 1e-7  # a step this far below a row's largest is beyond any solver's accuracy
_CANCELLED = 1e-5  # the weight of terms that cancel, which leaves room for their rounding
_PASSES = 3  # sizes spread this many rows away from the entries that have levels


class Resolution:
    """The smallest change in each entry of v to which the model gives a meaning."""

    def __init__(self, model: Formulation) -> None:
        self._model = model

    @cached_property
    def steps(self) -> tuple[Array, Array]:
        """The least and the greatest step between levels; 0 for an entry that has none."""
        model = self._model
        least, greatest = np.where(model.integer, 1.0, np.inf), model.integer * 1.0
        for term in model.terms:
            gaps = np.diff(term.par.levels)
            if gaps.any():
                finest = np.where(gaps > 0, gaps, np.inf).min(axis=-1)
                widest = np.where(gaps.any(axis=-1), gaps.max(axis=-1), np.inf)
                most, fewest = (_reach(term, 1 / gap, model.size) for gap in (finest, widest))
                moved = np.flatnonzero(most)
                least[moved] = np.minimum(least[moved], 1 / most[moved])
                greatest[moved] = np.maximum(greatest[moved], 1 / fewest[moved])
        return np.where(greatest > 0, least, 0.0), greatest

    @cached_property
    def sizes(self) -> Array:
        """The least step, or else the least change that rivals the known terms of some row."""
        sizes = self.steps[0].copy()
        for _ in range(_PASSES):
            unknown = np.flatnonzero(sizes == 0)
            if not unknown.size:
                return sizes
            reach = np.zeros(unknown.size)
            for matrix, offset in _affine_maps(self._model):
                design = matrix if isinstance(matrix, Design) else Design(matrix, sizes.size)
                known = design.size_at(sizes) + np.abs(offset)
                share = np.divide(1, known, out=np.zeros(known.size), where=known > TINY)
                reach = np.maximum(reach, design.column_maxima(share, unknown))
            sizes[unknown] = np.divide(1, reach, out=np.zeros(reach.size), where=reach > TINY)
        # The data says nothing of the rest, so they get the strictest size in sight.
        return np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1.0))


def _affine_maps(model: Formulation) -> Iterator[tuple[Design | Matrix, Array]]:
    smooth = model.smooth
    if smooth.rows:
        scale = np.concatenate([loss.scale for loss in smooth.rows])
        offset = np.concatenate([loss.offset for loss in smooth.rows])
        yield smooth.design, np.divide(offset, scale, out=0 * offset, where=scale != 0)
    yield from ((leaf.matrix, leaf.offset) for leaf in model.leaves())
    yield from ((term.matrix, term.offset - term.par.breakpoints.T[0]) for term in model.terms)
    yield model.rows.matrix, model.rows.offset
    yield smooth.linear[None], np.zeros(1)
    for data in (smooth.centre, model.lower, model.upper):
        yield sp.eye_array(model.size, format="csc"), data


def _reach(term: Term, factor: Array, width: int) -> Array:
    """The most that an argument, times its factor, moves for a unit change in each entry."""
    if not isinstance(term, DirectTerm):
        return column_maxima(scaled(abs(term.matrix), np.full(term.weight.size, factor)))
    reach = np.zeros(width)
    np.maximum.at(reach, term.column, factor * np.abs(term.scale))
    return reach


class RowTolerance:
    """Each entry of matrix @ v + offset may err by `FEASIBILITY` times its `scale`."""

    def __init__(self, matrix: Matrix, offset: Array, resolution: Resolution) -> None:
        self._sizes, self._offset = canonical(matrix), np.abs(offset)
        self._sizes.data = np.abs(self._sizes.data)
        least, greatest = resolution.steps
        self._continuous = greatest == 0
        # Where every term is 0, the floor is all that a violation can be compared with.
        self.floor = np.nan_to_num(self._over_rows(np.fmin, resolution.sizes))
        finest = self._over_rows(np.fmin, np.where(self._continuous, np.nan, least))
        step = np.maximum(finest, _STEP_RANGE * self._over_rows(np.fmax, greatest))
        self._step = np.where(np.isnan(step), np.inf, step)

    def _over_rows(self, reduce: np.ufunc, entries: Array) -> Array:
        """Reduce abs(coefficient) * entries along each row; NaN for an empty row."""
        sizes = self._sizes
        filled, result = np.diff(sizes.indptr) > 0, np.full(sizes.shape[0], np.nan)
        result[filled] = reduce.reduceat(
            sizes.data * entries[sizes.indices], sizes.indptr[:-1][filled]
        )
        return result

    def size(self, v: Array) -> Array:
        """The size of each row's terms. `v` may hold several points, one in each row."""
        return (self._sizes @ np.abs(v).T).T + self._offset

    def scale(self, v: Array) -> Array:
        """The size of the terms, held down where a share of that would rival a level step."""
        size = self.size(v)
        # Terms that cancel must not hide a constant side that is far smaller than they are.
        beside_constant = _STEP_SHARE * self._offset / FEASIBILITY + _CANCELLED * size
        held = np.where(self._offset > 0, np.minimum(size, beside_constant), size)
        limit, rounding = _STEP_SHARE * self._step, 8 * EPS * size
        if np.any(rounding > limit):
            continuous = 8 * EPS * (self._sizes @ np.abs(v * self._continuous).T).T
            excused = np.minimum(rounding, _ROUNDING_SHARE * self._step + continuous)
            limit = np.maximum(limit, excused)
        return np.maximum(np.minimum(held + self.floor, limit / FEASIBILITY), TINY)
