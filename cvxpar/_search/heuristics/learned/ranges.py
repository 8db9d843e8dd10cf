"""A scalar step under ranges: search the segments at a fixed step, and fit the step, in turn."""

import contextlib

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.model import Model
from cvxpar._run.clock import Stop
from cvxpar._run.run import Run
from cvxpar._run.runner import ask
from cvxpar._run.steps import Declined, Goal
from cvxpar._run.store import is_gain
from cvxpar._search.shared.learned_steps import with_fixed_steps
from cvxpar._search.shared.ratios import Ratios

_TURNS = 4
_TURN = 0.5  # of the time that is left
_EFFORT = 0.3


def alternate_on_ranges(run: Run) -> None:
    """Start from the relaxation's step, and go on from the best point's while that helps."""
    ratios = Ratios(run.model)
    v = _best_of(run, ratios.between(0 * ratios.last, ratios.last))
    for _ in range(_TURNS):
        if v is None or not np.all(v[ratios.step] > 0):
            raise Declined("no step above 0 is known")
        before = run.store.value
        found = None
        with run.clock.share(_TURN):
            found = _best_of(run, with_fixed_steps(run.model, v))
        chosen = ratios.nearest(v if found is None else found)
        for point in (found, _best_of(run, ratios.between(chosen, chosen))):
            if point is not None:
                run.store.improve(ratios.placed(point, chosen))
        run.end_round()
        if not is_gain(before, run.store.value):
            return
        v = run.store.incumbent


def _best_of(run: Run, model: Model) -> Array | None:
    inner = run.inner(model, effort=_EFFORT)
    with contextlib.suppress(Stop, cp.SolverError):
        ask(Goal.FIXED_STEPS, inner)
    return inner.store.answer.v if inner.store.answer else inner.store.incumbent
