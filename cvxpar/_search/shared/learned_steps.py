"""The steps that span given values, and the ordinary models that arise from learned steps."""

import contextlib
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import canonical, selection
from cvxpar._core.model.local import face, majorant
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.model.terms import LearnedTerm
from cvxpar._core.model.units import typical
from cvxpar._run.run import Run
from cvxpar._search.shared.refit import refitted, refitted_on_regions

LEAST_SHARE = 1e-4  # of a step: how far one fit may shrink it, which keeps it above 0
_SOFTNESS = 4.0  # the curvature of a soft equality, against the loss's


def is_chosen(model: Model) -> Array:
    """Mark the entries that are steps or offsets."""
    mask = np.zeros(model.size, dtype=bool)
    for term in model.learned:
        mask[term.step] = True
        if term.offset is not None:
            mask[term.offset] = True
    return mask


class Spans:
    """Hold the least steps whose grids cover all the entries of v.

    Each grid has half a gap to spare at each end.
    """

    def __init__(self, model: Model, v: Array) -> None:
        self.model = model
        self.v = v
        size = model.size
        self.is_step = np.zeros(size, dtype=bool)
        self.is_offset = np.zeros(size, dtype=bool)
        low = np.full(size, np.inf)
        high = np.full(size, -np.inf)
        self.steps = np.zeros(size)
        for term in model.learned:
            self.is_step[term.step] = True
            if term.offset is not None:
                self.is_offset[term.offset] = True
                np.minimum.at(low, term.offset, v[term.column] + term.shift)
                np.maximum.at(high, term.offset, v[term.column] + term.shift)
        self.middles = np.zeros(size)
        self.middles[self.is_offset] = (low[self.is_offset] + high[self.is_offset]) / 2
        self.middles = np.clip(self.middles, *model.box)
        for term in model.learned:
            x = v[term.column] + term.shift
            first, last = term.par.levels.T[[0, -1]]
            spare = (last - first) / max(term.par.levels.shape[-1] - 1, 1) / 2
            if term.offset is None:
                radius = np.where(x > 0, (last + spare) * (last > 0), (spare - first) * (first < 0))
            else:
                radius = (last - first) / 2 + spare + 0 * x
                x = x - self.middles[term.offset]
            need = np.divide(np.abs(x), radius * term.scale, out=np.zeros(x.size), where=radius > 0)
            np.maximum.at(self.steps, term.step, need)
        self.steps[self.is_step & (self.steps == 0)] = typical(self.steps)

    def scaled(self, factor: float) -> Array:
        """Return v with the steps times `factor` and offsets that centre the grids, in bounds."""
        v = self.v.copy()
        box = self.model.box
        v[self.is_step] = np.clip(factor * self.steps, *box)[self.is_step]
        for term in self.model.learned:
            if term.offset is not None:
                middle = term.par.levels.T[[0, -1]].mean(axis=0) * term.scale * v[term.step]
                v[term.offset] = self.middles[term.offset] - middle
        v[self.is_offset] = np.clip(v, *box)[self.is_offset]
        return v


def is_involved(model: Model) -> bool:
    """Say whether anything but lower bounds and the learned terms sees a step or an offset."""
    smooth = model.smooth
    chosen = is_chosen(model)
    maps = [model.coupling.matrix, *(each.matrix for each in (*model.terms, *model.leaves()))]
    seen = (smooth.column_curvature, smooth.ridge, smooth.linear, np.isfinite(model.box[1]))
    is_seen = any(each[chosen].any() for each in (*seen, model.integer))
    return is_seen or any((abs(matrix) @ chosen).any() for matrix in maps)


def _above(term: LearnedTerm, z: Array | float, size: int) -> Matrix:
    """Return the matrix that, with `term.shift`, gives the rows V - offset - z * step."""
    return canonical(term.numerator(size) - selection(term.step, size, z * term.scale))


def relaxed(model: Model) -> Model:
    """Return the relaxation in which each learned entry lies anywhere between its outer levels.

    Each such entry pays the least cost of any of its levels.
    """
    rows = []
    constant = model.smooth.constant
    lower = model.lower
    upper = model.upper
    involved = is_involved(model)
    for term in model.learned:
        levels = term.par.levels
        none = np.zeros(term.column.size, dtype=bool)
        constant += np.sum(term.weight * term.par._pieces.inside(levels.T).min(axis=0))
        for sign, level in ((-1, levels.T[0]), (1, levels.T[-1])):
            # A free step reaches any value on a side where there is a level, as does an offset.
            if involved or (term.offset is None and np.any(sign * level <= 0)):
                above = _above(term, level, model.size)
                rows.append(LinearRows(sign * above, sign * term.shift, none))
    if not rows:
        lower, upper = (np.where(is_chosen(model), model.centre, end) for end in (lower, upper))
    smooth = replace(model.smooth, constant=constant)
    joined = model.rows.joined(*rows)
    return replace(model, smooth=smooth, rows=joined, lower=lower, upper=upper, learned=())


def with_fixed_steps(model: Model, v: Array) -> Model:
    """Return the model with its steps and offsets held as in v.

    It leaves out the rows on steps and offsets alone.
    """
    lower, upper = (np.where(is_chosen(model), v, end) for end in (model.lower, model.upper))
    rows = model.rows.take(abs(model.rows.matrix) @ ~is_chosen(model) > 0)
    return replace(model.with_steps(v), rows=rows, lower=lower, upper=upper)


def with_soft_equalities(model: Model, fixed: Model) -> Model | None:
    """Return the `fixed` model with squares for the equalities that a fit of the steps may mend.

    Few steps let a point on the levels meet those. An equality with no constant, such as
    sum(y) == k, holds at every scale or at none, and stays. Returns None if there is no other.
    """
    rows = fixed.rows
    is_scaled = is_chosen(model)
    for term in model.learned:
        is_scaled[term.column] = term.shift == 0
    is_scale_free = (rows.offset == 0) & (abs(rows.matrix) @ ~is_scaled == 0)
    is_soft = rows.equal & (rows.counts > 1) & ~(is_scale_free & _has_one_step(model))
    if not is_soft.any():
        return None
    smooth = fixed.with_squared(rows.take(is_soft), _SOFTNESS)
    return fixed.variant(smooth=smooth, rows=rows.take(~is_soft))


def _has_one_step(model: Model) -> bool:
    return np.count_nonzero(is_chosen(model)) == 1


def nearest_steps(model: Model, v: Array, spans: Spans, run: Run) -> Array:
    """Return v with its steps and offsets moved to where the convex constraints can be met."""
    chosen = is_chosen(model)
    if not ((len(model.coupling) or model.cones) and is_involved(model)):
        return v
    loose = replace(relaxed(model), terms=(), ties=(), integer=model.integer & False).without_loss()
    size = np.where(spans.is_step, v, v[spans.is_step].mean())
    smooth = replace(loose.smooth, ridge=chosen / size**2, centre=v * chosen)
    lower = np.where(spans.is_step, np.maximum(loose.lower, LEAST_SHARE * v), loose.lower)
    with contextlib.suppress(NoOptimum, cp.SolverError):
        near = replace(loose, smooth=smooth, lower=lower)
        v = np.where(chosen, near.clip(refitted(run.inner(near), chosen & False, v).v), v)
    whole = np.maximum(np.round(v), np.where(spans.is_step, 1, -np.inf))
    return np.where(chosen & model.integer, whole, v)


def on_given_levels(model: Model, v: Array, run: Run) -> Array:
    """Fit the steps, offsets and continuous entries for the levels and pieces that v is on."""
    fixed = model.with_steps(v)
    links = []
    lower = model.lower.copy()
    for each in model.learned:
        z = each.par.round(each.at(v).argument(v))
        equal = np.ones(z.size, dtype=bool)
        links.append(LinearRows(_above(each, z, model.size), each.shift, equal))
        lower[each.step] = np.maximum(lower[each.step], LEAST_SHARE * v[each.step])
    regions = []
    for term in model.terms:
        z = term.snapped(v)
        if term.par.levels.size:
            z = term.par.round(z)
            regions.append(replace(face(fixed, term, z, 0.0), low=z, high=z))
        else:
            regions.append(majorant(term, z, True))
    held = model.integer.copy()
    for tie in model.ties:
        held[tie.entries] = True
    linked = fixed.variant(terms=model.terms, rows=model.rows.joined(*links), lower=lower, ties=())
    return refitted_on_regions(run.inner(linked), regions, held, v)
