"""Typical sizes of a model's entries and objective, which make solvers blind to units."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import absolute, column_squares, with_data
from cvxpar._core.model.formulation import Formulation
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.model.terms import DirectTerm, GeneralTerm, Term

# Of a step: over this a loss is its parabola, and still changes by more than rounding.
_SHORT = 1e-4
_RESIDUE = 1e-9  # a term this far below its neighbours is what rounding left of 0
_GATE_MARGIN = 30  # times what the rest asks of an entry, up to which a gate or bound is believed
# Times the loss's unit: beyond this range a solver loses either the kinks or the loss.
_KINK_RANGE = np.array([1e-3, 1e2])


class Units:
    """Estimate typical sizes, for the solvers alone. None of them enters a tolerance."""

    def __init__(self, model: Formulation) -> None:
        self._model = model

    @cached_property
    def step(self) -> Array:
        """Return a typical step for each entry, in the user's units."""
        model = self._model
        unit = _entry_units(model, model.coupling)
        if model.gate_rows.any():  # a big-M may be any number that is large enough
            ungated = _entry_units(model, model.ungated_rows.take(model.rows.counts > 1))
            unit = np.minimum(unit, _GATE_MARGIN * ungated)
        width = model.box[1] - model.box[0]
        return np.where((width > 0) & ~model.integer, np.minimum(unit, _GATE_MARGIN * width), unit)

    @cached_property
    def typical_point(self) -> Array:
        """Return a point at which to measure how large expressions are."""
        return self._model.centre + self.step * probe_direction(self._model.size)

    def argument(self, term: Term) -> float:
        """Return a typical step for the arguments of a term."""
        if term.pieces.spacing > 0:
            return term.pieces.spacing
        return typical(np.sqrt(column_squares(term.matrix.T, self.step**2)))

    @cached_property
    def objective(self) -> float:
        """Return the objective's unit, which is the height of a typical kink.

        It is kept within a fixed range of the loss's change over one step.
        """
        model = self._model
        kinks = [term.weight * term.pieces.kink * self.argument(term) for term in model.terms]
        heights = np.concatenate([*kinks, [0.0]])
        loss = _step_cost(model, self.step * probe_direction(model.size)) / model.size
        if not heights.any():
            return loss or 1.0
        return float(np.clip(typical(heights), *loss * _KINK_RANGE)) if loss else typical(heights)

    @cached_property
    def curvature(self) -> Array:
        """Return a positive guess at the loss's curvature along each entry."""
        curvature = self._model.smooth.column_curvature + self._model.smooth.ridge
        if self._model.symbolic or not curvature.any():
            return curvature + self.objective / self.step**2
        if curvature.all():
            return curvature
        return np.where(curvature > 0, curvature, typical(curvature * self.step**2) / self.step**2)


def level_units(model: Formulation, default: float) -> Array:
    """Return the level spacing of each entry that has one, and `default` for the others."""
    unit = np.full(model.size, np.nan)
    for term in model.terms:
        if isinstance(term, DirectTerm):
            spacing = term.pieces.spacings / np.abs(term.scale)
            unit[term.column] = np.fmin(unit[term.column], spacing)
    unit[model.integer] = 1.0
    return np.where(np.isnan(unit), default, unit)


def _entry_units(model: Formulation, rows: LinearRows) -> Array:
    """Return each entry's level spacing if a PAR gives one, or else what the data asks of it."""
    unit = level_units(model, default=np.nan)
    if not np.isnan(unit).any():
        return unit
    for matrix, offset in _affine_maps(model, rows):
        unknown = np.isnan(unit)
        if not unknown.any():
            break
        # Each unknown entry should be able to balance the rest of the rows it stands in.
        matrix = absolute(matrix)
        across = matrix.T
        rest = np.sqrt(column_squares(across, np.where(unknown, 0, unit**2)) + abs(offset) ** 2)
        rest[rest < _RESIDUE * rest.max(initial=0)] = 0
        is_used = with_data(matrix, np.sign(matrix.data)) if sp.issparse(matrix) else matrix != 0
        count = np.sqrt(np.maximum(is_used @ unknown.astype(float), 1))
        need = across @ (rest / count)
        squares = column_squares(matrix, (rest > 0).astype(float))
        touches = squares > _RESIDUE**2 * column_squares(matrix, np.ones(rest.size))
        np.divide(need, squares, out=unit, where=unknown & (need > 0) & touches)
    if np.isnan(unit).any():
        ends = np.abs([*model.box, model.smooth.centre])
        hint = np.minimum(np.where(np.isfinite(ends), ends, 0).max(axis=0), _ridge_radius(model))
        unit = np.where(np.isnan(unit) & (hint > 0), hint, unit)
        unit[np.isnan(unit)] = typical(unit)
    return unit


def _ridge_radius(model: Formulation) -> Array:
    """Return the move at which an entry's own ridge term far outweighs all those terms at 0."""
    smooth = model.smooth
    ridge = smooth.ridge
    pull = np.divide(smooth.linear, ridge, out=np.zeros(ridge.size), where=ridge > 0)
    total = ridge @ (smooth.centre**2 + pull**2 + model.centre**2)
    squares = np.divide(total, ridge, out=np.full(ridge.size, np.inf), where=total * ridge > 0)
    return _GATE_MARGIN * np.sqrt(squares)


def _affine_maps(model: Formulation, rows: LinearRows) -> Iterator[tuple[Matrix, Array]]:
    for term in model.terms:
        if isinstance(term, GeneralTerm) and term.pieces.spacing > 0:
            yield term.matrix, np.full(term.offset.size, term.pieces.spacing)
    if model.smooth.rows:
        sizes = []
        for loss in model.smooth.rows:
            scale = loss.scale
            size = np.divide(loss.phi_size, scale, out=np.zeros(scale.size), where=scale != 0)
            sizes.append(size)
        yield model.smooth.design.matrix, np.concatenate(sizes)
    yield from ((leaf.matrix, leaf.offset) for leaf in model.leaves())
    yield rows.matrix, rows.offset


def _step_cost(model: Formulation, steps: Array) -> float:
    """Measure how much the loss changes when entries move from the centre by `steps`.

    The penalised entries move first. If that changes nothing, all entries move.
    """
    penalised = np.zeros(model.size, dtype=bool)
    for term in model.terms:
        penalised[term.matrix.indices] = True
    v = model.centre
    here = model.loss(model.centre)
    residue = _RESIDUE * abs(here)  # an absolute loss can be flat along centred columns
    for step in (steps * penalised, steps):
        changes = np.abs([model.loss(v + step) - here, model.loss(v - step) - here])
        whole = float(changes[np.isfinite(changes)].max(initial=0))
        if model.symbolic:
            # An exponential grows past all reason over a whole step, so carry on its parabola.
            up, down = (model.loss(v + sign * _SHORT * step) - here for sign in (1, -1))
            parabola = abs(up - down) / (2 * _SHORT) + abs(up + down) / (2 * _SHORT**2)
            if residue / _SHORT < parabola < np.inf:
                whole = min(whole or np.inf, parabola)
        if whole > residue:
            return whole
    return 0.0


def typical(values: Array) -> float:
    """Return the median of the positive finite values, or 1 if there are none."""
    values = values[np.isfinite(values) & (values > 0)]
    return float(np.median(values)) if values.size else 1.0


def binned(curvature: Array) -> Array:
    """Round curvatures to powers of 16 about their median, as equal steps make a prox cheaper."""
    middle = np.median(curvature[:: 1 + curvature.size // 1000])
    if curvature.max() < 4 * middle and curvature.min() > middle / 4:
        return np.full(curvature.size, middle)
    return middle * 16.0 ** np.round(np.log2(curvature / middle) / 4)


def probe_direction(size: int) -> Array:
    """Return fixed numbers between 0.5 and 1.5 in size, with no pattern a model might share."""
    phase = np.sin(np.arange(1.0, size + 1) ** 1.5)
    return phase + np.copysign(0.5, phase)
