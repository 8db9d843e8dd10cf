"""Minimising a convex composite model with our own interior-point method, and checking it."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, islice, repeat
from typing import NamedTuple

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.inputs import MAX_LEVELS
from cvxpar._core.base.lookup import closest
from cvxpar._core.base.precision import FEASIBILITY, ROUNDING, TIGHT_GAP
from cvxpar._core.model.feasibility import score
from cvxpar._core.model.functions import Maxima, Piecewise
from cvxpar._core.model.losses import ClippedSquare
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Duals, NoOptimum, Point
from cvxpar._core.model.terms import DirectTerm, GeneralTerm
from cvxpar._core.model.thinning import has_many_knots, thinned
from cvxpar._proof.bound import Bound, best_bound, closes, gap_scale
from cvxpar._proof.checks.fenchel import dual_entries, fenchel_bound, into_domain, proves_infeasible
from cvxpar._proof.checks.termwise import termwise_bound
from cvxpar._proof.claims import Claim
from cvxpar._run.clock import Clock
from cvxpar._solvers.interior.method import InteriorPoint, Preparation, takes
from cvxpar._solvers.interior.rays import farkas_ray
from cvxpar._solvers.witnesses.multipliers import with_all_duals

# Sees each iterate v, with its objective, its largest relative residual and its duality gap.
Observer = Callable[[Array, float, float, float], None]

_MAX_STEPS = 100
_MAX_THINNINGS = 30
_THINNING = 1 / 32  # of the shortest chords, from one solve to the next
_MAX_CROSSOVERS = 6
_MAX_RAYS = 4
_BALANCING_STEPS = 4
_EARLY = 3e-5  # the relative gap from which a quadratic's kinks are found by amending a guess
_AMENDMENTS = 3
_READY = 1e-5  # the relative gap from which the kinks may show
_LATE = 1e-9  # the relative gap from which a crossover is tried even if they do not
_EXACT = 1e-11  # the relative gap that rounding leaves
_VANISHED = 1e-11  # a barrier this far below its start leaves an optimum of 0
_NOISE = 100  # times the objective's rounding error: what a bound may lose to its own
_STALL = 25  # steps in which the gap must fall tenfold
_ON_KINK = 1e-11  # of a step or of the entry: the crossover's rounding


class _Candidate(NamedTuple):
    v: Array
    dual_points: list[Duals]
    is_unique: Callable[[], bool]  # valid until the next step


def interior_minimum(
    model: Model,
    clock: Clock,
    tol: float,
    observe: Observer | None = None,
    preparation: Preparation | None = None,
    needs_proof: bool = True,
) -> tuple[Point, Bound] | None:
    """Return a feasible point on its kinks, with its duals, and a bound within `tol`.

    Return None if that fails, which proves nothing. Raise `NoOptimum` if a checked ray shows that
    the model is infeasible. Unless it `needs_proof`, a gap will do that is all rounding error.
    """
    if has_many_knots(model):
        return _coarse_to_fine(model, clock, tol, observe)
    if not takes(model):
        return None
    best = None
    value = np.inf
    bound = Bound()
    with np.errstate(all="ignore"):  # a breakdown ends in a failed check
        candidates = _candidates(model, clock, observe, preparation)
        for (v, dual_points, is_unique), goal in zip(candidates, _goals(model, tol)):
            new_value = score(model, v)
            if new_value <= value:
                best = v
                value = new_value
            for duals in dual_points:
                bound = best_bound(bound, fenchel_bound(model, duals))
                if best is None:
                    continue
                is_noise = not needs_proof and 0 < value - bound.value <= _NOISE * model.rounding(
                    best
                )
                if is_noise or closes(model, best, value, bound, goal):
                    point, bound = explained(model, best, bound)
                    return replace(point, is_unique=best is v and is_unique()), bound
            if best is not None and closes(model, best, value, termwise_bound(model), goal):
                nothing = fenchel_bound(model, dual_points[0].times(0.0))
                return explained(model, best, best_bound(bound, nothing))
    if best is None or not closes(model, best, value, bound, tol):
        return None
    return explained(model, best, bound)


def _coarse_to_fine(
    model: Model, clock: Clock, tol: float, observe: Observer | None
) -> tuple[Point, Bound] | None:
    """Solve with the PARs thinned about the last answer, until its dual point proves it."""

    def seen(v: Array, coarse_value: float, residual: float, gap: float) -> None:
        if observe:
            observe(v, model.objective(v), residual, gap)

    v = model.centre
    value = np.inf
    bound = Bound()
    for count in range(1, _MAX_THINNINGS):
        share = _THINNING**count
        solved = interior_minimum(thinned(model, v, share), clock, tol, seen)
        if solved is None or solved[0].dual is None:
            break
        bound = best_bound(bound, fenchel_bound(model, solved[0].dual))
        new = score(model, solved[0].v)
        if new < value:
            v = solved[0].v
            value = new
        elif share * MAX_LEVELS < 1:  # the shortest chords are the pieces themselves
            break
        if closes(model, v, value, bound, min(tol, _EXACT)):
            break
    return explained(model, v, bound) if closes(model, v, value, bound, tol) else None


def _goals(model: Model, tol: float) -> Iterator[float]:
    """Return the relative gap to ask of each crossover in turn.

    Without curved rows, a crossover onto the right kinks is exact, so more is asked of the first
    few.
    """
    assert model.composite is not None
    curved = not all(isinstance(loss, ClippedSquare) for loss in model.smooth.rows)
    curved |= not all(isinstance(b.function, Piecewise | Maxima) for b in model.composite.blocks)
    return chain([] if curved else [min(tol, _EXACT)] * 4, repeat(min(tol, TIGHT_GAP)))


def _candidates(
    model: Model, clock: Clock, observe: Observer | None, preparation: Preparation | None
) -> Iterator[_Candidate]:
    """Yield the point of each crossover, with its dual points.

    If a run that dropped pieces fails, one that keeps them follows.
    """
    for drop in (True, False):
        method = InteriorPoint(model, drop, preparation if drop else None)
        with contextlib.suppress(np.linalg.LinAlgError):
            yield from islice(_crossovers(model, method, clock, observe), _MAX_CROSSOVERS)
        if not method.dropped:
            return


def _crossovers(
    model: Model, method: InteriorPoint, clock: Clock, observe: Observer | None
) -> Iterator[_Candidate]:
    at = method.iterate
    layout = method.iterate.layout
    gaps = []
    rays_left = _MAX_RAYS
    is_quadratic = not (at.cones or at.tangents or at.segments.curved) and (
        layout.ridge.any() or layout.softness.any()
    )
    early = _EARLY * is_quadratic
    for _ in range(_MAX_STEPS):
        clock.check()
        method.step()
        v = model.clip(layout.rows.point(at.z[layout.v]))
        value = model.objective(v)
        residual = np.max(np.abs(at.residual) / layout.unit[layout.a], initial=0)
        if observe:
            observe(v, value, residual, at.gap)
        if residual > FEASIBILITY and rays_left and at.has_large_duals:
            rays_left -= _seek_ray(model, method)
        scale = gap_scale(model, value) if value < np.inf else 0.0  # or outside a curve's domain
        at.objective_size = scale if value < np.inf else np.inf
        is_ready = at.gap < _READY * scale and (at.gap < _LATE * scale or method.is_decided)
        is_ready = is_ready or at.mu < _VANISHED
        is_early = at.gap < early * scale
        if is_ready or is_early:
            early = 0.0
            crossover = method.crossover()
            if (is_early and crossover.settle(_AMENDMENTS)) or is_ready:
                v, duals = crossover.point()
                dual_points = [balanced(model, duals, crossover.correction), at.point()[1]]
                yield _Candidate(on_kinks(model, v), dual_points, crossover.is_unique)
        gaps.append(at.mu)
        if len(gaps) > _STALL and at.mu > gaps[-_STALL] / 10:
            return


def _seek_ray(model: Model, method: InteriorPoint) -> bool:
    """Raise `NoOptimum` if the duals prove the model infeasible. Say whether they seemed to."""
    assert model.composite is not None
    composite = model.composite
    if composite.budgets or method.iterate.layout.heads.size:
        return False
    w = farkas_ray(model, method.iterate, method.system)
    if w is None:
        return False
    _, multipliers, blocks = method.iterate.layout.rows.split(w)
    kept = [each for term, each in zip(composite.terms, blocks) if isinstance(term, GeneralTerm)]
    kept += blocks[len(blocks) - len(composite.cones) :]
    if proves_infeasible(model.without_costs(), Duals(w[:0], multipliers, kept)):
        raise NoOptimum("infeasible")
    return True


def balanced(model: Model, duals: Duals, correction: Callable[[Array], Duals]) -> Duals:
    """Bring each entry's negative gradient within its end slopes: to 0, for an intercept.

    `correction` gives a change that about takes its argument off the negative gradient.
    """
    assert model.composite is not None
    left, right = model.composite.separable.end_slopes
    if not np.isfinite([left, right]).any():
        return duals
    for _ in range(_BALANCING_STEPS):
        duals = into_domain(model, duals)[0]
        y, size = dual_entries(model, duals)
        error = y - np.clip(y, left, right)
        if np.all(np.abs(error) <= ROUNDING * size):
            break
        duals += correction(error)
    return duals


def on_kinks(model: Model, v: Array, share: float = _ON_KINK) -> Array:
    """Make exact the entries that only rounding keeps off a breakpoint or a bound."""
    near = share * np.maximum(model.units.step, np.abs(v))
    for end in model.box:
        v = np.where(np.abs(v - end) <= near, end, v)
    for term in model.terms:
        if isinstance(term, DirectTerm):
            knots = term.pieces.knots
            x = v[term.column]
            exact = term.inverse(closest(knots, term.forward(x)))
            v[term.column] = np.where(np.abs(x - exact) <= near[term.column], exact, x)
    return model.clip(v)


def explained(model: Model, v: Array, dual: Bound) -> tuple[Point, Bound]:
    """Return v with the duals behind the Fenchel bound `dual`, and the best bound in hand."""
    point = Point(v) if dual.duals is None else with_all_duals(model, replace(dual.duals, v=v))
    return point, best_bound(Claim(dual.value, dual.source, point), termwise_bound(model))
