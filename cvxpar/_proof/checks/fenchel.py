"""The Fenchel bound for sum_i f_i(A_i v + b_i) + h(v), where h is separable.

A linear constraint is a row whose f is a wall, and a budget joins the sum with any multiplier >= 0.
For any slopes w_i, with y = -sum_i A_i' w_i,

    optimum >= sum_i (w_i @ b_i - f_i*(w_i)) - sum_j h_j*(y_j).
"""

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import DECISIVE, EPS
from cvxpar._core.model.composite import NO_BUDGET
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Duals, Point
from cvxpar._core.model.separable import Separable
from cvxpar._proof.bound import Bound
from cvxpar._proof.claims import Claim

SOURCE = "Fenchel duality gap, closed form"
NEGLIGIBLE = 1e-14  # an entry of y may miss its domain by this share of the terms behind it
_MAX_MARGIN = 1e-6  # the most that is given up by shrinking y clear of its rounding error


def fenchel_bound(
    model: Model, duals: Duals, h: Separable | None = None, near: Array | None = None
) -> Bound:
    """Return the bound from any dual point.

    The bound is -inf if shrinking cannot bring the dual point into the domain. `h` takes the place
    of the model's own separable part. What an unbounded entry's y misses by rounding is charged at
    twice its size in the point `near` the optimum.
    """
    assert model.composite is not None
    h = h or model.composite.separable
    duals, row_terms = into_domain(model, duals)
    y, size = dual_entries(model, duals)
    share = _share_within(y, *h.end_slopes, NEGLIGIBLE * (size + np.abs(h.linear)))
    if share < 1:
        duals, row_terms = into_domain(model, duals.times(share))
        y, size = dual_entries(model, duals)
    nearest = np.clip(y, *h.end_slopes)
    if not np.all(np.abs(y - nearest) <= NEGLIGIBLE * (size + np.abs(h.linear))):
        return Bound()
    x, entry_terms = _least_over_rounding(h, y, EPS * size)
    terms = np.concatenate([*entry_terms, *row_terms, [model.composite.constant]])
    rounding = 2 * EPS * np.abs(terms).sum()
    if near is not None:
        rounding += 2 * np.abs(y - nearest) @ np.abs(near)
    value = float(terms.sum(dtype=np.longdouble) - rounding)
    return Claim(value, SOURCE, with_duals(model, x, duals)) if np.isfinite(value) else Bound()


def proves_infeasible(model: Model, ray: Duals) -> bool:
    """Say whether a dual point bounds the objective of a model without costs clearly above 0.

    An entry's y may miss its domain only by the rounding of its own terms.
    """
    assert model.composite is not None
    bound = fenchel_bound(model, ray)
    if not (bound.value > 0 and bound.duals and bound.duals.dual):
        return False
    ray, row_terms = into_domain(model, bound.duals.dual)
    y = dual_entries(model, ray)[0]
    size = model.coupling.design.adjoint_size(ray.multipliers)
    for block, w in zip(model.composite.blocks, ray.blocks):
        size += block.design.adjoint_size(block.scale * w)
    miss = np.abs(y - np.clip(y, *model.composite.separable.end_slopes))
    terms = np.abs(np.concatenate(row_terms)).sum() + size @ np.abs(bound.duals.v)
    return bool(np.all(miss <= NEGLIGIBLE * size) and bound.value > DECISIVE * terms)


def _least_over_rounding(h: Separable, y: Array, error: Array) -> tuple[Array, list[Array]]:
    """Return a minimiser x and the terms of -h*(y), at the worse end of each entry's error."""
    ends = []
    for end in (y - error, y + error):
        x, values = h.conjugate(np.clip(end, *h.end_slopes))
        ends.append(np.array([x, values, -end * x]))
    x, *terms = np.where(ends[0][1] + ends[0][2] < ends[1][1] + ends[1][2], *ends)
    return x, terms


def with_duals(model: Model, v: Array, duals: Duals) -> Point:
    """Return v as a point, with the duals of the constraints as they were written."""
    assert model.composite is not None
    cone_duals = model.composite.cone_duals(list(duals.blocks), duals.budget_multipliers)
    return Point(v, model.all_multipliers(duals.multipliers), cone_duals, duals.slopes, dual=duals)


def into_domain(model: Model, duals: Duals) -> tuple[Duals, list[Array]]:
    """Move the dual point into every f*'s domain. Return it, and the terms w @ b - f*(w) there."""
    composite = model.composite
    rows = model.coupling
    assert composite is not None
    slopes, conjugate = model.smooth.conjugate(duals.slopes)
    multipliers = np.where(rows.equal, duals.multipliers, np.maximum(duals.multipliers, 0))
    budget_multipliers = np.maximum(duals.budget_multipliers, 0)
    blocks = []
    terms = [-conjugate, multipliers * rows.offset]
    terms.append(budget_multipliers * [budget.constant for budget in composite.budgets])
    for block, owner, w in zip(composite.blocks, composite.owners, duals.blocks, strict=True):
        multiplier = 1.0 if owner == NO_BUDGET else budget_multipliers[owner]
        w, conjugate = block.function.conjugate(w, multiplier)
        blocks.append(w)
        terms += [-conjugate, w * block.offset]
    return Duals(slopes, multipliers, blocks, budget_multipliers), terms


def _share_within(y: Array, left: Array, right: Array, noise: Array) -> float:
    """Return the largest factor, up to 1, that brings y within the end slopes if any does.

    Where that costs little, y ends inside by its rounding error. Elsewhere it may be outside by
    its `noise`, which is a generous limit on that error.
    """
    limit = np.where(y > 0, right, -left)
    margin = noise / 10
    clear = (margin <= _MAX_MARGIN * np.abs(y)) & np.all((left <= 0) & (right >= 0)) & (limit > 0)
    over = (np.abs(y) + np.where(clear, margin, -noise) > limit) & (y != 0)
    return float(np.clip(limit[over] / (np.abs(y) + margin * clear)[over], 0, 1).min(initial=1))


def dual_entries(model: Model, duals: Duals) -> tuple[Array, Array]:
    """Return y, and a limit on the size of the terms in each of its entries (by Cauchy-Schwarz)."""
    composite = model.composite
    smooth = model.smooth
    rows = model.coupling
    assert composite is not None
    y = -smooth.design.adjoint(duals.slopes)
    size = smooth.adjoint_size(duals.slopes)
    if duals.multipliers.size:
        y = y - rows.design.adjoint(duals.multipliers)
        size = size + rows.adjoint_size(duals.multipliers)
    for block, w in zip(composite.blocks, duals.blocks):
        y = y - block.design.adjoint(block.scale * w)
        size = size + block.design.adjoint_size(block.scale * w)
    for budget, multiplier in zip(composite.budgets, duals.budget_multipliers):
        y = y - multiplier * budget.linear
        size = size + multiplier * np.abs(budget.linear)
    return y, size
