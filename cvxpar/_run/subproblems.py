"""Asking the runner for the optimum of a convex subproblem."""

import cvxpy as cp

from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._proof.bound import Bound
from cvxpar._proof.checks.termwise import termwise_bound
from cvxpar._run.run import Run
from cvxpar._run.runner import ask
from cvxpar._run.steps import Goal
from cvxpar._run.store import Store

_GUIDING_SHARE = 1 / 3


def solve_convex(inner: Run) -> Point:
    """Return the optimum of the run's convex model. Raises `NoOptimum` if there is none."""
    ask(Goal.CONVEX, inner)
    return _optimum(inner.store)


def solve_with_bound(inner: Run, goal: Goal = Goal.CONVEX_BOUND) -> tuple[Point, Bound]:
    """Return that optimum with a checked bound."""
    ask(goal, inner)
    store = inner.store
    point = _optimum(store)
    store.prove(termwise_bound(inner.model))
    return point, store.bound


def solve_to_guide(inner: Run) -> tuple[Point, Bound]:
    """Do the same for a relaxation that guides a search, within a share of the time that is left.

    If that runs out, return the best iterate and what is proved so far.
    """
    with inner.clock.share(1.0 if inner.options.method == "global" else _GUIDING_SHARE):
        return solve_with_bound(inner, Goal.GUIDE)
    inner.store.prove(termwise_bound(inner.model))
    return inner.store.best or Point(inner.model.centre), inner.store.bound


def _optimum(store: Store) -> Point:
    if verdict := store.verdict:
        raise NoOptimum(verdict)
    if store.answer is None:
        raise cp.SolverError("No method solved a convex subproblem; try another solver=.")
    return store.answer
