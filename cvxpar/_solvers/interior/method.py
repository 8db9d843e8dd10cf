"""Mehrotra's predictor-corrector method, with a crossover that puts coordinates on their kinks."""

from dataclasses import dataclass

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import TINY
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Duals
from cvxpar._solvers.interior.direction import Direction, Newton, Targets
from cvxpar._solvers.interior.iterate import Iterate
from cvxpar._solvers.interior.systems import system_for

_TO_BOUNDARY = 0.99
_MAX_BUDGETS = 20  # each costs a solve in every iteration
_MAX_INCREMENTS = 4_000_000  # each takes about 200 bytes
_MANY_INCREMENTS = 4000  # with fewer, it saves no time to drop some


def takes(model: Model) -> bool:
    """Say whether the method applies to a convex model."""
    composite = model.composite
    if composite is None or len(composite.budgets) > _MAX_BUDGETS:
        return False
    increments = sum(term.weight.size * term.pieces.kinks.size for term in model.terms)
    return increments <= _MAX_INCREMENTS and bool(np.any(model.box[0] < model.box[1]))


@dataclass(frozen=True, eq=False)
class _Step:
    """Hold a direction, the segments' relative changes, and the longest steps that stay inside."""

    direction: Direction
    primal: Array
    dual: Array
    cones: tuple[Array, Array] | None
    rates: tuple[float, float]  # the primal and the dual reach the boundary at 1 / rate

    def lengths(self, share: float) -> tuple[float, float]:
        return share / max(self.rates[0], share), share / max(self.rates[1], share)


class InteriorPoint:
    """Take the method's steps, each of which raises `LinAlgError` if it breaks down.

    With `drop`, it fixes pieces that look far from the answer, and sets `dropped` if it does.
    """

    def __init__(self, model: Model, drop: bool) -> None:
        self.iterate = Iterate(model)
        self.drop = drop
        self.dropped = False
        layout = self.iterate.layout
        self.system = system_for(layout.rows, layout.group, layout.group_weight.size)

    def step(self) -> None:
        at = self.iterate
        if self.drop and at.segments.bounded > _MANY_INCREMENTS and at.segments.drop_far_pieces():
            self.dropped = True
            at.measure()
        newton = Newton(at, self.system)
        predictor = self._step_towards(newton, Targets())
        corrector = self._step_towards(newton, self._targets(predictor))
        self._advance(corrector)
        self._vanishing = predictor.primal < -0.5  # Tapia's indicator: -1 or 0 in the limit
        at.measure()
        if not np.isfinite(at.gap + at.gradient.sum()):
            raise np.linalg.LinAlgError("The interior-point method diverged.")

    def crossover(self) -> tuple[Array, Duals]:
        """Return the optimum and its duals, by Newton steps that hold vanishing slacks at 0."""
        at = self.iterate
        segments = at.segments
        held, moves = segments.to_bounds(self._vanishing)
        newton = Newton(at, self.system, held)
        first = newton.direction(Targets(moves=(moves, 0.0)))
        # What is left of the barrier held the first step back, so a second one starts from its end.
        second = newton.direction(Targets(moves=(first.increments, first.z[segments.free])))
        return at.point(second.z, second.y)

    def correction(self, error: Array) -> Duals:
        """Return a change in the crossover's duals that takes `error` off the negative gradient."""
        layout = self.iterate.layout
        rest = np.zeros(layout.rows.size), np.zeros(layout.group_weight.size)
        dw = self.system.solve(error[layout.rows.free], *rest)[1]
        return Duals(*layout.rows.split(dw), np.zeros(layout.budget_constant.size))

    def _step_towards(self, newton: Newton, targets: Targets) -> _Step:
        segments = self.iterate.segments
        cones = self.iterate.cones
        direction = newton.direction(targets)
        primal = segments.rates(direction.increments)
        dual = -1 - primal
        if targets.segments is not None:
            dual += targets.segments / segments.product
        rates = (-primal.min(initial=0), -dual.min(initial=0))
        moves = None
        if cones:
            moves = cones.scaled_moves(direction.cone_primal, direction.cone_dual)
            rates = max(rates[0], cones.rate(moves[0])), max(rates[1], cones.rate(moves[1]))
        return _Step(direction, primal, dual, moves, rates)

    def _targets(self, predictor: _Step) -> Targets:
        """Return the corrector's targets.

        They centre more where the predictor gains little, and take off its second-order term.
        """
        at = self.iterate
        segments = at.segments
        cones = at.cones
        forward, back = predictor.lengths(1.0)
        direction = predictor.direction
        first = segments.product * predictor.primal
        second = first * predictor.dual
        gap = (1 - back) * segments.product.sum() + (forward - back) * first.sum()
        gap += forward * back * second.sum()
        if cones:
            primal = cones.primal + forward * direction.cone_primal
            dual = cones.dual + back * direction.cone_dual
            gap += primal @ dual
        centring = (gap / at.gap) ** 2 if at.gap else 0.0
        # The barrier must not vanish before the curved rows have arrived.
        lag = sum(tangents.decrement(direction.z[at.layout.a]) for tangents in at.tangents)
        centring = max(centring, min(lag / (at.gap + TINY), 0.5))
        mu = centring * at.mu
        cone_target = cones.target(mu, predictor.cones) if cones and predictor.cones else None
        return Targets(mu * segments.weight - second, cone_target)

    def _advance(self, step: _Step) -> None:
        at = self.iterate
        layout = at.layout
        segments = at.segments
        forward, back = step.lengths(_TO_BOUNDARY)
        direction = step.direction
        for values, rates, length in (
            (segments.slack, step.primal, forward),
            (segments.dual, step.dual, back),
        ):
            rates *= length
            rates += 1
            values *= rates
        segments.anchor[segments.free] += forward * direction.z[segments.free]
        at.offsets += forward * direction.offsets
        at.w += back * direction.y[layout.a]
        at.budget_multipliers += back * direction.y[layout.b]
        for tangents in at.tangents:
            tangents.advance(forward * direction.z[layout.a])
        if at.cones:
            at.cones.primal += forward * direction.cone_primal
            at.cones.dual += back * direction.cone_dual
