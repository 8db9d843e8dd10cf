"""Steps that take turns while the time lasts, with more of it for those that gain."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cvxpar._run.clock import Clock
from cvxpar._run.run import run_of
from cvxpar._run.runner import Subject, take
from cvxpar._run.steps import Step
from cvxpar._run.store import is_gain

_TURN = 0.2  # of the time for all of them
_LEAST_TURN = 0.02  # the same; a step that ends sooner without a gain has no more to give
_LEAST_WEIGHT = 1 / 8


def take_turns(steps: tuple[Step[Any], ...], state: Subject) -> None:
    """Repeat the steps within the run's budget, until the point is proved or all have declined.

    With no budget, each runs once, and counts its own work.
    """
    run = run_of(state)
    store = run.store
    total = run.budget
    clock = Clock(total)
    weights = dict.fromkeys(steps, 1.0)
    spent = dict.fromkeys(steps, 0.0)
    while weights and clock.seconds_left > _LEAST_TURN * min(total, 1) and not store.is_proved:
        step = min(weights, key=lambda each: spent[each] / weights[each])
        seconds = min(_TURN * total, clock.seconds_left)
        value = store.value
        turn = Clock()
        take(replace(step, budget=partial(_given, seconds)), state)
        spent[step] += turn.elapsed
        has_gained = is_gain(value, store.value)
        weights[step] = (
            max(2 * weights[step], 1) if has_gained else max(weights[step] / 2, _LEAST_WEIGHT)
        )
        if total == np.inf or not (has_gained or turn.elapsed > _LEAST_TURN * seconds):
            del weights[step]


def _given(seconds: float, state: Subject) -> float:
    return seconds
