"""The end of a first-order method on a convex model."""

from dataclasses import replace

import numpy as np

from cvxpar._core.base.precision import SAME_NUMBER
from cvxpar._core.model.feasibility import is_feasible
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._run.run import Run
from cvxpar._solvers.backends.backend import default_backend
from cvxpar._solvers.convex.exact import finished
from cvxpar._solvers.first_order.polish import polish
from cvxpar._solvers.witnesses.stopping import has_converged
from cvxpar._solvers.witnesses.verdicts import conic_optimum

_FIRST_TRY = 1e-4  # at this relative residual the entries have usually found their pieces


class ConvexFinish:
    """Decide when a first-order method on a convex model is done, and make its answer exact."""

    def __init__(self, model: Model, run: Run) -> None:
        self.model = model
        self.run = run
        self._threshold = _FIRST_TRY
        self._checkpoint = 200
        self._count = 0
        self._solved: Point | None = None

    def __call__(self, point: Point, residual: float) -> Point | None:
        """Return the answer if this iterate leads to one, and otherwise None.

        `residual` is relative, and 0 at a solution.
        """
        model = self.model
        run = self.run
        self._count += 1
        due = residual <= self._threshold or self._count >= self._checkpoint
        if not (due or (self._count % 10 == 0 and has_converged(run, point))):
            return None
        self._threshold = min(self._threshold, residual) / 3 if residual else -1.0
        self._checkpoint = self._count + max(100, self._count // 2)
        answer = polish(model, point, run, rounds=2) if run.options.polish else point
        if not has_converged(run, answer, refine=True):
            unsure = run.store.bound.value == -np.inf or not is_feasible(model, answer.v)
            if self._solved is None and unsure:
                # No closed-form bound exists here; the solver also tells if no optimum does.
                self._solved = conic_optimum(run, default_backend(run))
            if not has_converged(run, answer):
                return answer if residual <= SAME_NUMBER else None
        if self._solved:
            answer = replace(self._solved, v=answer.v)
        if not run.options.polish:
            return answer
        on_levels = answer.v is not point.v and model.has_closed_dual
        return finished(model, answer, run, on_levels=on_levels)

    def conclude(self, point: Point) -> None:
        self.run.store.conclude(point)
        if self.run.options.polish:
            self.run.record(point)  # the polish is the last iteration
