"""The history, the limits and the best point so far, for every method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.feasibility import is_feasible, score, worst_violation
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._proof.bound import Bound, best_bound, closes, gap_scale, termwise_bound
from cvxpar._run.clock import Clock, Stop
from cvxpar._run.history import Record
from cvxpar._run.options import Options
from cvxpar._solvers.backends.backend import Backend
from cvxpar._solvers.witnesses.dual_points import dual_bound


class Monitor:
    """Watches one solve. `observer(record, v)` sees each iteration, and may return True to stop."""

    def __init__(
        self,
        model: Model,
        options: Options,
        observer: Callable[[Record, Array], bool] | None = None,
        clock: Clock | None = None,
    ) -> None:
        self.model, self.options, self.observer = model, options, observer
        self.clock = clock or Clock(options.time_limit)
        self.history: list[Record] = []
        self.best: Point | None = None
        self.bound = Bound()
        self.method = ""
        self.effort = 1.0  # a share of the work that a search does without a time limit
        self._rank = (True, np.inf)
        self.is_recording = True

    def inner(self, model: Model, effort: float = 1.0) -> Monitor:
        """A monitor for a subproblem: it shares the deadline and records nothing."""
        monitor = Monitor(model, replace(self.options, max_iter=None), clock=self.clock)
        monitor.is_recording, monitor.effort = False, self.effort * effort
        return monitor

    @property
    def seconds_left(self) -> float:
        return self.clock.seconds_left

    def backend(self, users: bool = False) -> Backend:
        """Clarabel, or with `users` the solver that was asked for, with the time that is left."""
        options = self.options
        backend = Backend(
            options.solver, options.solver_options or {}, self.clock, options.canon_backend
        )
        return backend if users else backend.default()

    def check_time(self) -> None:
        self.clock.check()

    def prove(self, bound: Bound | None) -> None:
        """Keep `bound` if it is the best so far."""
        self.bound = best_bound(self.bound, bound)

    def closes(
        self, point: Point, tol: float | None = None, refine: bool = False, quick: bool = False
    ) -> bool:
        """The stopping rule: the point is feasible and a bound is within `tol` of its value.

        `refine` allows a linear solve for a better bound. `quick` leaves out the allowance for
        rounding, which costs a pass over the data and matters only once the point is still.
        """
        model, v = self.model, point.v
        tol = self.options.tol if tol is None else tol
        value = score(model, v)
        if not np.isfinite(value):
            return False
        enough = value - tol * gap_scale(model, value)
        if model.has_closed_dual and self.bound.value < enough:
            self.prove(dual_bound(model, point, enough, refine))
        if quick and self.bound.value < enough:
            return False
        bound = (
            self.bound
            if self.bound.value >= enough
            else best_bound(self.bound, termwise_bound(model))
        )
        return closes(model, v, value, bound, tol)

    def offer(self, point: Point, objective: float | None = None) -> None:
        """Keep the point if it is the best so far. Any feasible point beats any other."""
        objective = self.model.objective(point.v) if objective is None else objective
        if (False, objective) <= self._rank and np.isfinite(point.v).all():
            feasible = is_feasible(self.model, point.v)
            rank = (False, objective) if feasible else (True, worst_violation(self.model, point.v))
            if rank <= self._rank:
                self.best, self._rank = point, rank

    def keep(self, point: Point) -> None:
        """Make a feasible point the best, even if its exact levels cost a rounding error."""
        if np.isfinite(value := score(self.model, point.v)):
            self.best, self._rank = point, (False, value)

    @property
    def best_value(self) -> float:
        return np.inf if self._rank[0] else self._rank[1]

    def record(
        self,
        point: Point,
        objective: float | None = None,
        primal_residual: float = np.nan,
        dual_residual: float = np.nan,
    ) -> None:
        """End an iteration. Raises `Stop` at a limit."""
        self.note(point, objective, primal_residual, dual_residual)
        self.check_time()

    def note(
        self,
        point: Point,
        objective: float | None = None,
        primal_residual: float = np.nan,
        dual_residual: float = np.nan,
    ) -> None:
        """Record an iteration that is already paid for, whatever the time."""
        if self.is_recording:
            model, v = self.model, point.v
            objective = model.objective(v) if objective is None else objective
            self.offer(point, objective)
            measures = (model.quantization_rate(v), model.loss(model.rounded(v)))
            self.append(Record(0, objective, primal_residual, dual_residual, *measures, 0.0), v)

    def append(self, record: Record, v: Array) -> None:
        self.history.append(
            record._replace(iteration=len(self.history) + 1, time=self.clock.elapsed)
        )
        if self.observer and self.observer(self.history[-1], v):
            raise Stop("stopped by the callback")
        if len(self.history) == self.options.max_iter:
            raise Stop("max_iter reached")
