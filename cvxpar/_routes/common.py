"""The needs and budgets that several routes share."""

from collections.abc import Callable

import numpy as np

from cvxpar._run.run import Run, run_of
from cvxpar._run.runner import Subject
from cvxpar._run.steps import Need, Step
from cvxpar._solvers.witnesses.verdicts import check_bounds


def share(fraction: float) -> Callable[[Subject], float]:
    """Make the budget that is this fraction of the time that is left."""
    return lambda subject: fraction * max(run_of(subject).seconds_left, 0)


def is_proved(subject: Subject) -> bool:
    return subject.store.is_proved


def must_prove(subject: Subject) -> bool:
    return run_of(subject).options.method == "global"


def has_time_limit(subject: Subject) -> bool:
    return run_of(subject).clock.limit < np.inf


NO_POINT = Need(lambda s: s.store.incumbent is None, "a feasible point is known")
SOME_POINT = Need(lambda s: s.store.best, "there is no point to work on")
NO_ANSWER = Need(lambda s: s.store.answer is None, "the method has given its answer")
TIME_LIMIT = Need(has_time_limit, "there is no time limit to use")
START = Need(lambda s: run_of(s).start, "there is no start")


def bound_check(work: Callable[[Run], object]) -> Step[Run]:
    """Make the first step of a route, which looks for bounds that contradict one another."""
    return Step("bound check", work, idle="no conflict")


BOUND_CHECK = bound_check(check_bounds)
