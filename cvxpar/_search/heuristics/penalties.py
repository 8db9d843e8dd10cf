"""A first choice of switches under limits on Euclidean norms, such as a tracking error.

No choice near the root may meet such a limit, and a fit that fails has no duals to price flips. So
the norms' squares join the loss instead, with a weight that grows until a choice meets the limits.
"""

import contextlib

import cvxpy as cp
import numpy as np

from cvxpar._core.base.linalg import scaled
from cvxpar._core.model.blocks import Budget, Cone
from cvxpar._core.model.functions import Norms
from cvxpar._core.model.model import Model
from cvxpar._run.runner import ask
from cvxpar._run.steps import Goal
from cvxpar._search.shared.level_search import Search

_GROWTH = 6.0  # of the weight
_ROUNDS = 7
_BISECTIONS = 2  # once a weight has been enough
_EFFORT = 0.1
_SHARE = 0.25  # of the time that is left, for each round


def is_ball(cone: Cone) -> bool:
    """Say whether the cone limits one Euclidean norm by a constant."""
    if not isinstance(cone.limit, Budget):
        return False
    form = cone.limit.form
    f = form.blocks[0].function
    is_norm = len(form.blocks) == 1 and isinstance(f, Norms) and f.weight.size == 1
    return is_norm and form.constant < 0 and not form.linear.any()


def search_with_penalties(search: Search) -> None:
    too_light = 0.0
    enough = np.inf
    weight = search.model.units.objective
    bisections = 0
    for _ in range(_ROUNDS):
        if _offer_best(search, _penalised(search.model, weight)) < np.inf:
            enough = weight
        else:
            too_light = weight
        search.run.end_round()
        if too_light == 0 or enough == np.inf:
            weight = weight * _GROWTH if enough == np.inf else weight / _GROWTH
        elif (bisections := bisections + 1) <= _BISECTIONS:
            weight = np.sqrt(too_light * enough)
        else:
            return


def _penalised(model: Model, weight: float) -> Model:
    """Return the model that pays `weight` for each norm that is at its limit, and has no limit."""
    smooth = model.smooth
    for cone in filter(is_ball, model.cones):
        assert cone.limit is not None
        (block,) = cone.limit.form.blocks
        share = block.function.weight[0] / cone.limit.form.constant
        weights = np.full(block.offset.size, weight * share**2)
        smooth = smooth.with_squares(
            scaled(block.design.matrix, block.scale), block.offset, weights
        )
    return model.variant(smooth=smooth, cones=tuple(c for c in model.cones if not is_ball(c)))


def _offer_best(search: Search, model: Model) -> float:
    """Offer the best switches that a quick search of the model finds, and return their value."""
    inner = Search(search.run.inner(model, effort=_EFFORT), search.gates)
    try:
        with search.run.clock.share(_SHARE), contextlib.suppress(cp.SolverError):
            ask(Goal.SWITCHES, inner)
    finally:
        inner.release()
    return np.inf if inner.store.incumbent is None else search.offer(inner.store.incumbent)
