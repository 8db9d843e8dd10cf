"""What can be proved of a model with learned steps: only what holds for every step."""

import contextlib

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._proof.claims import INFEASIBLE, Relation
from cvxpar._proof.derived import Derived
from cvxpar._run.clock import Stop
from cvxpar._run.run import Run
from cvxpar._run.runner import ask
from cvxpar._run.steps import Goal
from cvxpar._search.shared.learned_steps import relaxed
from cvxpar._solvers.witnesses.verdicts import check_bounds


def check_steps(run: Run) -> None:
    """Prove the model infeasible if its bounds cannot be met, or leave no step above 0."""
    steps = np.concatenate([term.step for term in run.model.learned])
    if np.any(run.model.box[1][steps] <= 0):
        run.store.prove(INFEASIBLE)
    check_bounds(run)


def relaxed_optimum(run: Run, effort: float) -> Array | None:
    """Search the model with its learned entries off their levels, and return its best point."""
    inner = run.derive(Derived(relaxed(run.model), Relation.RELAXATION), effort=effort)
    with contextlib.suppress(Stop, cp.SolverError):  # the runner tells of any limit
        ask(Goal.FIXED_STEPS, inner)
    return inner.store.answer.v if inner.store.answer else inner.store.incumbent
