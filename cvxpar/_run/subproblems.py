"""Asking the runner for the optimum of a convex subproblem."""

import cvxpy as cp

from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._proof.bound import Bound
from cvxpar._proof.checks.termwise import termwise_bound
from cvxpar._run.run import Run
from cvxpar._run.runner import ask
from cvxpar._run.steps import Goal
from cvxpar._run.store import Store


def solve_convex(inner: Run) -> Point:
    """Return the optimum of the run's convex model. Raises `NoOptimum` if there is none."""
    ask(Goal.CONVEX, inner)
    return _optimum(inner.store)


def solve_with_bound(inner: Run) -> tuple[Point, Bound]:
    """Return that optimum with a checked bound."""
    ask(Goal.CONVEX_BOUND, inner)
    store = inner.store
    point = _optimum(store)
    store.prove(termwise_bound(inner.model))
    return point, store.bound


def _optimum(store: Store) -> Point:
    if verdict := store.verdict:
        raise NoOptimum(verdict)
    if store.answer is None:
        raise cp.SolverError("No method solved a convex subproblem; try another solver=.")
    return store.answer
