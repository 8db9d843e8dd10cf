"""Mehrotra's predictor-corrector method, with a crossover that puts coordinates on their kinks."""

import contextlib
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from cvxpar._core.base.arrays import Array, keep_heap
from cvxpar._core.base.precision import FEASIBILITY, TINY
from cvxpar._core.model.blocks import MAX_BUDGETS
from cvxpar._core.model.model import Model
from cvxpar._run.clock import Clock
from cvxpar._solvers.interior.crossover import Crossover
from cvxpar._solvers.interior.direction import Direction, Newton, Targets
from cvxpar._solvers.interior.iterate import Iterate
from cvxpar._solvers.interior.layout import Layout
from cvxpar._solvers.interior.memory import remembered
from cvxpar._solvers.interior.plans import indefinite_plan, plan_for

_TO_BOUNDARY = 0.99
_BOLDNESS = 2.5  # times the longest step that stays inside, which is taken by clipping
_CLIPPED = 0.95  # the longest such step, and the most of a slack that it may use up
_FULL_CORRECTION = 1 / 3  # the length of a predictor from which its second-order term is believed
_UNDECIDED = 0.3  # how near to halfway between its limits, -1 and 0, an indicator says nothing
_CENTRING_STEPS = 20
_TEMPORARIES = 12  # arrays as long as the slacks, which a step makes and frees
_MAX_INCREMENTS = 4_000_000  # each takes about 200 bytes
_MANY_INCREMENTS = 4000  # with fewer, it saves no time to drop some


def takes(model: Model) -> bool:
    """Say whether the method applies to a convex model."""
    composite = model.composite
    if composite is None or len(composite.budgets) > MAX_BUDGETS:
        return False
    return count_increments(model) <= _MAX_INCREMENTS and bool(np.any(model.box[0] < model.box[1]))


def count_increments(model: Model) -> int:
    return sum(term.weight.size * term.pieces.kinks.size for term in model.terms)


def central_point(model: Model, clock: Clock) -> Array | None:
    """Return a point deep inside the constraints of a model with no costs, or else None."""
    if not takes(model):
        return None
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        method = InteriorPoint(model, drop=False)
        at = method.iterate
        layout = at.layout
        for _ in range(_CENTRING_STEPS):
            clock.check()
            method.step()
            if np.all(np.abs(at.residual) <= FEASIBILITY * layout.unit[layout.a]):
                return layout.rows.point(at.z[layout.v])
    return None


class Preparation:
    """Hold the layout of a model and the plan for its systems. They serve one run of the method."""

    def __init__(self, model: Model) -> None:
        layout = Layout(model)
        self.layout = layout
        rows = layout.rows
        is_steady = ~layout.is_hard[: rows.mixed] & model.smooth.is_quadratic
        steady = int(np.append(is_steady, False).argmin())
        make = partial(plan_for, rows, layout.group, steady)
        if layout.heads.size:
            make = partial(indefinite_plan, rows, layout.group)
        details = [layout.group, layout.heads, np.array(steady)]
        plan = remembered(rows, details, make)
        self.plan = plan._replace(build=cache(plan.build))


class _Move(NamedTuple):
    """Hold a direction, with the relative changes in the slacks and the cones' scaled moves."""

    direction: Direction
    rates: Array
    cones: tuple[Array, Array] | None


class InteriorPoint:
    """Take the method's steps, each of which raises `LinAlgError` if it breaks down.

    With `drop`, it fixes pieces that look far from the answer, and sets `dropped` if it does.
    """

    def __init__(self, model: Model, drop: bool, preparation: Preparation | None = None) -> None:
        preparation = preparation or Preparation(model)
        self.iterate = Iterate(model, preparation.layout)
        self.system = preparation.plan.build()
        self.drop = drop
        self.dropped = False
        keep_heap(_TEMPORARIES * self.iterate.segments.slack.size)

    def step(self) -> None:
        at = self.iterate
        if self.drop and at.segments.bounded > _MANY_INCREMENTS and at.segments.drop_far_pieces():
            self.dropped = True
            at.measure()
        newton = Newton(at, self.system)
        predictor = self._move_towards(newton, Targets())
        targets = self._targets(predictor)
        self._advance(self._move_towards(newton, targets), targets)
        self._indicators = predictor.rates  # Tapia's: in the limit, -1 if a slack vanishes, else 0
        at.measure()
        if not np.isfinite(at.gap + at.gradient.sum()):
            raise np.linalg.LinAlgError("The interior-point method diverged.")

    @property
    def is_decided(self) -> bool:
        """Say whether the last step showed of every slack whether it vanishes."""
        return not np.any(np.abs(self._indicators + 0.5) < _UNDECIDED)

    def restored(self) -> Array:
        """Return v moved so that it meets its rows, and least where the barrier is steepest."""
        at = self.iterate
        layout = at.layout
        v = at.z[layout.v]
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            exact = Newton(at, self.system).exact_da
            v = v + self.system.solve(0 * v, at.residual, np.zeros(self.system.groups), exact)[0]
        return layout.rows.point(v)

    def crossover(self) -> Crossover:
        return Crossover(self.iterate, self.system, self._indicators < -0.5)

    def _move_towards(self, newton: Newton, targets: Targets) -> _Move:
        cones = self.iterate.cones
        direction = newton.direction(targets)
        moves = cones.scaled_moves(direction.cone_primal, direction.cone_dual) if cones else None
        return _Move(direction, self.iterate.segments.rates(direction.increments), moves)

    def _lengths(self, move: _Move, dual_rate: float, share: float) -> tuple[float, float]:
        """Return the primal and dual step lengths that go this share of the way to the boundary.

        The segments' duals reach theirs at the length 1 / `dual_rate`.
        """
        cones = self.iterate.cones
        primal_rate = -move.rates.min(initial=0)
        if cones and move.cones:
            primal_rate = max(primal_rate, cones.rate(move.cones[0]))
            dual_rate = max(dual_rate, cones.rate(move.cones[1]))
        return share / max(primal_rate, share), share / max(dual_rate, share)

    def _targets(self, predictor: _Move) -> Targets:
        """Return the corrector's targets.

        They centre more where the predictor gains little, and take off its second-order term.
        Where the predictor changes a slack at the rate r, it changes its dual at the rate -1 - r.
        """
        at = self.iterate
        segments = at.segments
        cones = at.cones
        direction, rates, cone_moves = predictor
        forward, back = self._lengths(predictor, 1 + rates.max(initial=-1), 1.0)
        first = segments.dual * segments.slack
        first *= rates
        gap = (1 - back) * segments.gap + (forward - back - forward * back) * first.sum()
        gap -= forward * back * (first @ rates)
        if cones:
            primal = cones.primal + forward * direction.cone_primal
            dual = cones.dual + back * direction.cone_dual
            gap += primal @ dual
        centring = (gap / at.gap) ** 2 if at.gap else 0.0
        # The barrier must not vanish before the curved rows have arrived.
        lag = sum(tangents.decrement(direction.z[at.layout.a]) for tangents in at.tangents)
        lag += segments.decrement(direction.increments)
        centring = max(centring, min(lag / (at.gap + TINY), 0.5))
        mu = centring * at.mu

        # A whole step's second-order term would swamp a short one, and drive the iterates away.
        trust = min(min(forward, back) / _FULL_CORRECTION, 1.0) ** 2
        products = first
        products *= 1 + rates
        if trust < 1:
            products *= trust
        products += mu * segments.weight
        products *= segments.inverse
        return Targets(products, cones.target(mu, cone_moves) if cones and cone_moves else None)

    def _advance(self, move: _Move, targets: Targets) -> None:
        at = self.iterate
        layout = at.layout
        segments = at.segments
        direction, rates, _ = move
        falls = rates - targets.duals / segments.dual  # each dual's rate is -1 less this
        forward, back = self._lengths(move, 1 + falls.max(initial=-1), _TO_BOUNDARY)
        # Of thousands of slacks a few always block the step. Those are stopped short, the others go
        # on, and later steps remove the residuals that this leaves.
        if not at.cones and forward < _CLIPPED:
            forward = min(_BOLDNESS * forward, _CLIPPED)
            segments.clip(rates, -_CLIPPED / forward)
        if not at.cones and back < _CLIPPED:
            back = min(_BOLDNESS * back, _CLIPPED)
            np.minimum(falls, _CLIPPED / back - 1, out=falls)
        for values, factors, scale, shift in (
            (segments.slack, rates, forward, 1.0),
            (segments.dual, falls, -back, 1.0 - back),
        ):
            factors *= scale
            factors += shift
            values *= factors
        segments.anchor[segments.free] += forward * direction.z[segments.free]
        at.offsets += forward * direction.offsets
        at.w += back * direction.y[layout.a]
        at.budget_multipliers += back * direction.y[layout.b]
        for tangents in at.tangents:
            tangents.advance(forward * direction.z[layout.a])
        if at.cones:
            at.cones.primal += forward * direction.cone_primal
            at.cones.dual += back * direction.cone_dual
