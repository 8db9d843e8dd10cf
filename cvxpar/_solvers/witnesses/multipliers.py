"""The duals that a method leaves implicit: those of bounds, and those of the PARs' arguments."""

from dataclasses import replace

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._core.model.terms import DirectTerm, Term
from cvxpar._proof.checks.fenchel import dual_entries
from cvxpar._proof.conditions import weighted_subdifferential
from cvxpar._solvers.witnesses.dual_points import negative_gradient


def with_bound_multipliers(model: Model, point: Point) -> Point:
    """Give each active single-entry row the share of the gradient that no PAR balances."""
    if point.multipliers is None or not np.any(model.rows.counts == 1):
        return point
    row, column, low, high = model.rows.bounds()
    free = model.variant(rows=model.coupling).composite
    assert free is not None
    y = dual_entries(model, point.dual)[0] if point.dual else negative_gradient(model, point)[0]
    left_over = (y - np.clip(y, *free.separable.slopes(point.v)))[column]
    at_end = np.where(left_over > 0, point.v[column] >= high, point.v[column] <= low)
    chosen = np.flatnonzero(at_end)[np.unique(column[at_end], return_index=True)[1]]
    multipliers = np.where(model.rows.counts == 1, 0.0, point.multipliers)
    coefficient = model.rows.matrix.data[model.rows.matrix.indptr[row[chosen]]]
    multipliers[row[chosen]] = left_over[chosen] / coefficient
    return replace(point, multipliers=multipliers)


def with_all_duals(model: Model, point: Point) -> Point:
    """Add the bounds' multipliers and the PARs' negative gradients to a point.

    The point must carry the dual point of a composite model.
    """
    y, slopes = term_gradients(model, point)
    gradient = shared_gradient(model, point.v, y, 0 * y, slopes)
    return replace(with_bound_multipliers(model, point), negative_gradient=gradient)


def term_gradients(model: Model, point: Point) -> tuple[Array, dict[Term, Array]]:
    """Return the negative gradient in v of all but the direct terms, and the others' slopes."""
    composite = model.composite
    duals = point.dual
    assert composite is not None and duals is not None
    h = composite.separable
    slopes = dict(zip(composite.terms, duals.blocks))
    y = dual_entries(model, duals)[0] - h.linear - h.ridge * (point.v - h.centre)
    for term, w in slopes.items():
        y += term.matrix.T @ w if isinstance(term, DirectTerm) else 0
    return y, slopes


def shared_gradient(
    model: Model, v: Array, y: Array, excess: Array, general: dict[Term, Array]
) -> Array:
    """Return the negative gradient in each PAR argument.

    `y` is the negative gradient in v, and `general` holds that in the general terms. An entry's y
    is shared among its PARs, and each shows the `excess` on top.
    """
    terms = [term for term in model.terms if isinstance(term, DirectTerm)]
    unshared = y.copy()
    bands = [weighted_subdifferential(term, term.argument(v)) for term in terms]
    shares = [np.clip(0.0, *each) for each in bands]
    for term, share in zip(terms, shares):
        unshared[term.column] -= share * term.scale
    for term, share, each in zip(terms, shares, bands):
        more = np.clip(share + unshared[term.column] / term.scale, *each) - share
        unshared[term.column] -= more * term.scale
        share += more + excess[term.column] / term.scale
    every = general | dict(zip(terms, shares))
    return np.concatenate([*(every[term] for term in model.terms), []])
