"""Multipliers for the constraints that a method treated as bounds."""

import numpy as np

from cvxpar._certificate.witnesses.dual_points import negative_gradient
from cvxpar._model.model import Model
from cvxpar._model.point import Point


def with_bound_multipliers(model: Model, point: Point) -> Point:
    """Give each active single-entry row the share of the gradient that no PAR balances."""
    row, column, low, high = model.rows.bounds()
    if not row.size or point.multipliers is None:
        return point
    free = model.variant(rows=model.coupling).separable
    assert free is not None
    y = negative_gradient(model, point)[0]
    left_over = (y - np.clip(y, *free.slopes(point.v)))[column]
    at_end = np.where(left_over > 0, point.v[column] >= high, point.v[column] <= low)
    chosen = np.flatnonzero(at_end)[np.unique(column[at_end], return_index=True)[1]]
    multipliers = np.where(model.rows.counts == 1, 0.0, point.multipliers)
    coefficient = model.rows.matrix.data[model.rows.matrix.indptr[row[chosen]]]
    multipliers[row[chosen]] = left_over[chosen] / coefficient
    return Point(point.v, multipliers, slopes=point.slopes)
