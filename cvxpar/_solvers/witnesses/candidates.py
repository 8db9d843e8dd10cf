"""When to stop the interior-point method's steps for a crossover, and what each one proposes."""

import contextlib
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.lookup import closest
from cvxpar._core.base.precision import FEASIBILITY, ROUNDING
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Duals, NoOptimum
from cvxpar._core.model.terms import DirectTerm, GeneralTerm
from cvxpar._proof.bound import gap_scale
from cvxpar._proof.checks.fenchel import dual_entries, into_domain, proves_infeasible
from cvxpar._run.clock import Clock
from cvxpar._solvers.interior.crossover import Crossover
from cvxpar._solvers.interior.iterate import Iterate
from cvxpar._solvers.interior.method import InteriorPoint, Preparation
from cvxpar._solvers.interior.rays import farkas_ray

_MAX_STEPS = 100
_MAX_CROSSOVERS = 6
_MAX_RAYS = 4
_BALANCING_STEPS = 4
_EARLY = 3e-5  # the relative gap from which a quadratic's kinks are found by amending a guess
_AMENDMENTS = 3
_WARM_AMENDMENTS = 7
_READY = 1e-5  # the relative gap from which the kinks may show
_LATE = 1e-9  # the relative gap from which a crossover is tried even if they do not
_VANISHED = 1e-11  # a barrier this far below its start leaves an optimum of 0
_STALL = 25  # steps in which the gap or the residual must fall tenfold
_ON_KINK = 1e-11  # of a step or of the entry: the crossover's rounding


class Progress(NamedTuple):
    """Describe an iterate. `restored` gives it moved onto its rows, for a solve that stops here."""

    v: Array
    value: float
    residual: float  # the largest, in its row's unit
    gap: float
    restored: Callable[[], Array]


Observer = Callable[[Progress], None]


class Candidate(NamedTuple):
    v: Array
    dual_points: list[Duals]
    is_unique: Callable[[], bool]  # valid until the next step


def from_neighbour(model: Model, preparation: Preparation, start: Array) -> Iterator[Candidate]:
    """Yield the optimum of a quadratic, if a few amendments to the start's kinks find it."""
    layout = preparation.layout
    if layout.budget_constant.size or not (at := Iterate(model, layout)).is_quadratic:
        return
    with contextlib.suppress(np.linalg.LinAlgError):
        crossover = Crossover.from_neighbour(at, preparation.plan.build(), start)
        if crossover.settle(_WARM_AMENDMENTS):
            yield _candidate(model, crossover)


def from_inside(
    model: Model, preparation: Preparation, clock: Clock, observe: Observer | None
) -> Iterator[Candidate]:
    """Yield the point of each crossover. Raise `NoOptimum` if a ray proves that there is none.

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
) -> Iterator[Candidate]:
    at = method.iterate
    layout = at.layout
    errors: list[Array] = []
    rays_left = _MAX_RAYS
    early = _EARLY * at.is_quadratic
    for _ in range(_MAX_STEPS):
        clock.check()
        try:
            method.step()
        except np.linalg.LinAlgError:
            if errors and at.gap < _READY * at.objective_size:  # the last iterate may do
                yield _candidate(model, method.crossover(), at.point()[1])
            raise
        v = model.clip(layout.rows.point(at.z[layout.v]))
        value = model.objective(v)
        residual = np.max(np.abs(at.residual) / layout.unit[layout.a], initial=0)
        if observe:
            observe(Progress(v, value, residual, at.gap, method.restored))
        if residual > FEASIBILITY and rays_left and at.has_large_duals:
            rays_left -= _seek_ray(model, method)

        at.objective_size = gap_scale(model, value)
        scale = at.objective_size if value < np.inf else 0.0  # v may be outside a curve's domain
        is_ready = at.gap < _READY * scale and (at.gap < _LATE * scale or method.is_decided)
        is_ready = is_ready or at.mu < _VANISHED
        is_early = at.gap < early * scale
        if is_ready or is_early:
            early = 0.0
            crossover = method.crossover()
            if (is_early and crossover.settle(_AMENDMENTS)) or is_ready:
                yield _candidate(model, crossover, at.point()[1])
        errors.append(np.array([at.mu, residual]))
        if len(errors) > _STALL and np.all(errors[-1] >= errors[-_STALL] / 10):
            return


def _candidate(model: Model, crossover: Crossover, *others: Duals) -> Candidate:
    v, duals = crossover.point()
    dual_points = [balanced(model, duals, crossover.correction), *others]
    return Candidate(on_kinks(model, v), dual_points, crossover.is_unique)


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
