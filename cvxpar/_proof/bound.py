"""Lower bounds on the optimum, and the one test of whether a bound proves a point optimal."""

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import FEASIBILITY, ROUNDING, TIGHT_GAP
from cvxpar._core.model.feasibility import cone_violations, worst_violation
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._core.model.terms import GeneralTerm

_VANISHING = 1e-3  # the share of the cheapest step that stands in for an objective of 0
_RUNAWAY = 1e-6  # of the most that can be gained from the centre: no rounding error counts for more
_UNMEASURED_GAIN = 10  # times a relative violation; beyond `tol`, `undercuts` refuses the point
_BOUND_ROUNDING = 100  # a bound has more sums behind it than a value has


class Bound:
    """A Bound is a lower bound on a model's optimum. It proves nothing; `claims.Claim` does."""

    value: float = -np.inf  # infinite if the model has no feasible point
    source: str = "none found"
    duals: Point | None = None  # its multipliers, which say what a violation can gain
    tolerance: float = 0.0  # what a trusted solver states that it may err by
    is_unbounded: bool = False  # whether the objective is said to fall without limit


def best_bound(*bounds: Bound | None) -> Bound:
    """Return the highest of the bounds, or the first of them if several are as high."""
    known = (bound for bound in bounds if bound and bound.value > -np.inf)
    return max(known, key=lambda bound: bound.value, default=Bound())


def least_by_terms(model: Model) -> float:
    """Add up the terms' least values. That is 0 if the objective is nonnegative by its form."""
    if not all(term.is_nonneg for term in model.symbolic):
        return -np.inf
    linear = model.smooth.linear
    value = model.smooth.constant
    if linear.any():
        value += linear[linear != 0] @ np.where(linear > 0, *model.box)[linear != 0]
    for term in (*model.terms, *model.learned):
        value += term.weight @ np.where(term.weight > 0, term.par._pieces.minimum, 0)
    return float(value) if value > -np.inf else -np.inf


def gap_scale(model: Model, value: float) -> float:
    """Return the size that the gap is relative to. An added constant cannot loosen it."""
    return min(abs(value), abs(value - model.smooth.constant))


def allowed_gap(model: Model, v: Array, value: float, tol: float) -> float:
    """Return the gap that counts as closed at v: `tol` of the objective, plus its rounding."""
    scale = gap_scale(model, value)
    rounding = model.rounding(v)
    if rounding > max(tol, TIGHT_GAP) * scale:
        rounding = min(rounding, _most_rounding(model))
    # A bound from the terms' least values is exact, so it proves an optimum of 0 unaided.
    if scale <= rounding and least_by_terms(model) < model.smooth.constant:
        scale = max(scale, _VANISHING * _cheapest_step(model))
    return tol * scale + rounding


def _most_rounding(model: Model) -> float:
    """Return the most rounding error that may excuse a gap.

    A point far out along a flat direction has a huge rounding error, which excuses nothing.
    """
    spread = model.objective(model.centre) - least_by_terms(model)
    if not 0 < spread < np.inf:
        return np.inf
    return max(_RUNAWAY * spread, _BOUND_ROUNDING * model.rounding(model.centre))


def closes(model: Model, v: Array, value: float, bound: Bound, tol: float) -> bool:
    """Say whether the bound closes the gap at v. This says nothing about whether v is feasible."""
    if not (np.isfinite(value) and np.isfinite(bound.value)):
        return False
    gap = value - bound.value
    if gap < 0:
        return not undercuts(model, v, value, bound, tol)
    return bool(gap <= tol * gap_scale(model, value) or gap <= allowed_gap(model, v, value, tol))


def undercuts(model: Model, v: Array, value: float, bound: Bound, tol: float) -> bool:
    """Say whether v owes more than `tol` of its value to violations, however small they look."""
    excess = bound.value - value - bound.tolerance - tol * gap_scale(model, value)
    if not excess > 0:
        return False
    return bool(excess > _bound_rounding(model, v) + tol * _VANISHING * _cheapest_step(model))


def _cheapest_step(model: Model) -> float:
    """Return the least that a linear term or a PAR charges for the smallest meaningful step."""
    sizes = model.resolution.sizes
    costs = [np.abs(model.smooth.linear) * sizes]
    for term in model.terms:
        slopes = np.abs(term.pieces.finite_slopes)
        least = slopes[slopes > 0].min(initial=slopes.max())
        costs.append(least * term.weight * (abs(term.matrix) @ sizes))
    every = np.concatenate(costs)
    return float(every[every > 0].min(initial=every.max()))


def _bound_rounding(model: Model, v: Array) -> float:
    error = _BOUND_ROUNDING * model.rounding(v, either_way=True)
    for term in model.terms:  # a PAR's lines are rounded too, even where its value is exactly 0
        f = term.pieces
        size = np.abs(f.values).max() + f.steepness.max() * np.abs(f.knots).max()
        error += ROUNDING * term.weight.sum() * size
    return error


def contradicts(model: Model, v: Array, value: float, bound: Bound) -> bool:
    """Say whether the bound exceeds the value of the feasible point v by more than is explained."""
    if bound.value <= value:
        return False
    inside = model.clip(v)
    excuse = _bound_rounding(model, v) + bound.tolerance
    excuse += max(model.objective(inside) - model.objective(v), 0)
    if any(isinstance(term, GeneralTerm) and term.pieces.is_discontinuous for term in model.terms):
        excuse += FEASIBILITY * model.rounding(v) / ROUNDING  # its arguments were put on their ends
    # Not every violation has a multiplier, so each may also gain its share of the terms' size.
    excuse += _UNMEASURED_GAIN * worst_violation(model, inside) * model.rounding(v) / ROUNDING
    if bound.duals:
        excuse += _gain_from_violations(model, inside, bound.duals)
    return bool(bound.value - value > excuse or bound.value == np.inf)


def _gain_from_violations(model: Model, v: Array, duals: Point) -> float:
    """Estimate how much the objective at v can gain from its violations.

    That is the multipliers times the violations, doubled to allow for their own rounding.
    """
    rows = model.rows
    gain = 0.0
    if len(rows) and duals.multipliers is not None and duals.multipliers.size >= len(rows):
        missed = rows.excess(rows.value(v)) + ROUNDING * model.tolerance(rows).size(v)
        gain += float(np.abs(duals.multipliers[: len(rows)]) @ missed)
    for violation, dual in zip(cone_violations(model, v), duals.cone_duals or ()):
        if violation.relative:  # CVXPY gives some cones no dual, and then anything is possible
            size = sum(np.inf if part is None else np.abs(part).sum() for part in dual)
            gain += violation.relative * violation.scale * size
    moved = np.concatenate([[], *(np.abs(t.snapped(v) - t.argument(v)) for t in model.terms)])
    if duals.negative_gradient is not None and duals.negative_gradient.size == moved.size:
        gain += np.abs(np.nan_to_num(duals.negative_gradient)) @ moved
    return 2 * float(gain)
