"""Which search a model with learned steps gets."""

import numpy as np

from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._run.monitor import Monitor
from cvxpar._run.parallel import Method
from cvxpar._search.heuristics.learned.alternation import Alternation
from cvxpar._search.heuristics.learned.layer import is_bare, layer_of

_LAYER = 0.5  # of the time, for a layer that is only part of the model


def with_learned_steps(
    search: Method, model: Model, start: Point | None, monitor: Monitor
) -> Point:
    """`search` takes the models whose steps are fixed."""
    monitor.method, steps = "search", np.concatenate([term.step for term in model.learned])
    model.check_box()
    if np.any(model.box[1][steps] <= 0):
        raise NoOptimum("infeasible")
    start = Point(model.clip(start.v)) if start and np.all(start.v[steps] > 0) else None
    alternation = Alternation(model, monitor, search)
    if layer := layer_of(model, monitor):
        if layer.is_exact and is_bare(model):
            return layer.solve(start, is_last=True)
        layer.search.leave_room(_LAYER)
        return alternation.solve(start, layer.solve(start, is_last=False).v, layer.spans.v)
    return alternation.solve(start)
