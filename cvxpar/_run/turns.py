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

_TURN = 0.2  # of the budget
_BRIEF = 0.02  # of its turn: a step that ends sooner without a gain has no more to give
_LEAST_WEIGHT = 0.25
_LONGEST = 0.9  # of the time that is left, to which gains may stretch the budget


def take_turns(fresh: tuple[Step[Any], ...], tried: tuple[Step[Any], ...], state: Subject) -> None:
    """Repeat the steps within the run's budget, until the point is proved or all have declined.

    A step's weight doubles when it gains, and its turn is then added to the budget. The weight
    halves when it does not. A step that has been `tried`, and lost to another, has had a turn.
    With no budget, each fresh step runs once, and counts its own work.
    """
    run = run_of(state)
    store = run.store
    budget = run.budget
    if budget == np.inf:
        for step in fresh:
            if not store.is_proved:
                take(replace(step, budget=partial(_given, budget)), state)
        return
    clock = Clock(budget)
    longest = max(budget, _LONGEST * run.seconds_left)
    weights = dict.fromkeys((*fresh, *tried), 1.0)
    spent = dict.fromkeys(weights, 0.0)
    spent |= {each: _TURN * budget for each in tried if not store.source.endswith(each.name)}
    while weights and clock.seconds_left > _BRIEF * budget and not store.is_proved:
        step = min(weights, key=lambda each: spent[each] / weights[each])
        seconds = min(_TURN * budget, clock.seconds_left)
        before = store.value
        turn = Clock()
        take(replace(step, budget=partial(_given, seconds)), state)
        spent[step] += turn.elapsed
        if is_gain(before, store.value):
            weights[step] = max(2 * weights[step], 1)
            clock.limit = min(clock.limit + turn.elapsed, longest)
        elif turn.elapsed > _BRIEF * seconds:
            weights[step] = max(weights[step] / 2, _LEAST_WEIGHT)
        else:
            del weights[step]


def _given(seconds: float, state: Subject) -> float:
    return seconds
