"""The runner: it takes a route's steps in turn, gives each its budget, and traces what they do."""

import contextlib
from typing import Any

import numpy as np

from cvxpar._core.model.point import NoOptimum
from cvxpar._run.clock import OutOfTime
from cvxpar._run.run import Run, State, run_of
from cvxpar._run.steps import Declined, Goal, Route, Step

Subject = Run | State
_CUT_SHORT = object()  # the result of a step whose budget ran out


def ask(goal: Goal, subject: Subject) -> None:
    """Follow the route for a goal. What it finds is in the subject's store."""
    follow(run_of(subject).routes(goal, subject), subject)


def follow(route: Route[Any], subject: Subject) -> None:
    """Take a route from its opening to its close. Raises `Stop` at a limit."""
    if route.opening is None:
        _follow_steps(route, subject)
        return
    state = take(route.opening, subject, route.is_traced)
    if isinstance(state, State):
        try:
            _follow_steps(route, state)
        finally:
            state.release()


def _follow_steps(route: Route[Any], state: Subject) -> None:
    run = run_of(state)
    store = run.store
    try:
        with run.clock.reserving(route.reserve(state) if route.reserve else 0.0):
            for step in route.steps:
                if store.answer or store.verdict or (route.until and route.until(state)):
                    break
                take(step, state, route.is_traced)
    except OutOfTime:
        if route.rescue and run.seconds_left > 0:
            take(route.rescue, state, route.is_traced)
        if not (route.may_end and route.may_end(state) and store.incumbent is not None):
            raise
        return
    for step in route.closing:
        if not store.verdict:
            take(step, state, route.is_traced)


def take(step: Step[Any], state: Subject, is_traced: bool = True) -> object:
    """Run one step if it applies, and return what it gives."""
    run = run_of(state)
    tracer = run.tracer if is_traced else None
    if tracer is None:
        return _attempt(step, state, run)[0]
    had_answer = run.store.answer is not None
    with tracer.step(step.name) as entry:
        result, entry.outcome = _attempt(step, state, run)
        if verdict := run.store.verdict:
            entry.outcome = f"proved {verdict}"
        elif isinstance(result, str):
            entry.outcome = result
        elif run.store.answer and not had_answer:
            entry.outcome = "gave its answer"
        elif not entry.outcome:
            entry.outcome = tracer.gains() or ("ended" if entry.has_nested else step.idle)
            entry.outcome += ", and ran out of its time" if result is _CUT_SHORT else ""
    return result


def _attempt(step: Step[Any], state: Subject, run: Run) -> tuple[object, str]:
    """Return the step's result, or else the reason that it has none."""
    try:
        for need in step.needs:
            if not need.holds(state):
                raise Declined(need.otherwise)
        run.method = step.method or run.method
        result = _within_budget(step, state, run)
        if step.afterwards:
            step.afterwards(state)
    except Declined as reason:
        return None, f"declined: {reason}"
    except NoOptimum as failure:  # a claim, if there is one, has gone to the store
        return None, f"failed: a subproblem is {failure.status}"
    return result, ""


def _within_budget(step: Step[Any], state: Subject, run: Run) -> object:
    if step.budget is None:
        return step.work(state)
    seconds = step.budget(state)
    if step.paces_itself:
        run.budget = seconds
        try:
            return step.work(state)
        except OutOfTime:
            if run.store.incumbent is None:
                raise
            return _CUT_SHORT
    result = _CUT_SHORT
    spare = max(run.seconds_left - seconds, 0.0) if seconds < np.inf else 0.0
    with contextlib.suppress(OutOfTime), run.clock.reserving(spare):
        result = step.work(state)
    if run.store.answer is None:
        run.check_time()
    return result
