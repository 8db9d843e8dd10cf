"""One model being solved: its store, its limits and its records."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._proof.derived import Derived
from cvxpar._run.clock import Clock
from cvxpar._run.history import History
from cvxpar._run.options import Options
from cvxpar._run.steps import Router
from cvxpar._run.store import Store
from cvxpar._run.trace import Tracer

T = TypeVar("T")


@dataclass(eq=False)
class Run:
    """A Run is what every step is given. Only the user's own model has a `history`."""

    store: Store
    options: Options
    clock: Clock
    routes: Router
    start: Point | None = None
    effort: float = 1.0  # the unit of work without a time limit: a share of each search's usual
    history: History | None = None
    tracer: Tracer | None = None
    parent: Run | None = None  # the run that takes this one's points and rounds
    is_column: bool = False  # whether it shares the clock with others of its kind
    budget: float = np.inf  # seconds, for a step that paces itself
    method: str = ""
    ending: str = "the search ended"  # what to say if it finds no point
    _kept: dict[Any, Any] = field(default_factory=dict)

    @property
    def model(self) -> Model:
        return self.store.model

    @property
    def seconds_left(self) -> float:
        return self.clock.seconds_left

    def check_time(self) -> None:
        self.clock.check()

    def kept(self, make: Callable[[Run], T]) -> T:
        """Return `make(self)`, which is made once. It must not refer to the run."""
        if make not in self._kept:
            self._kept[make] = make(self)
        return self._kept[make]

    def inner(self, model: Model, start: Point | None = None, effort: float = 1.0) -> Run:
        """Make the run of a subproblem that tells nothing of this model. It shares the clock."""
        return self._child(Store(model, self.options.tol, self.store.on_levels), start, effort)

    def derive(
        self, derived: Derived, start: Point | None = None, effort: float = 1.0, traced: bool = True
    ) -> Run:
        """Make the run of a derived model, which passes up what their relation allows."""
        store = Store(derived.model, self.options.tol, self.store.on_levels, self.store, derived)
        child = self._child(store, start, effort)
        child.tracer = self.tracer if traced else None
        child.parent = self if derived.passes_points and traced else None
        child.is_column = self.is_column
        return child

    def searching_from(self, start: Point) -> Run:
        """Return this run with the method "search", and another start."""
        return replace(self, options=replace(self.options, method="search"), start=start)

    def _child(self, store: Store, start: Point | None, effort: float) -> Run:
        options = replace(self.options, max_iter=None) if self.options.max_iter else self.options
        return Run(store, options, self.clock, self.routes, start, self.effort * effort)

    def record(
        self,
        point: Point,
        value: float | None = None,
        primal_residual: float = np.nan,
        dual_residual: float = np.nan,
    ) -> None:
        """End an iteration. Raises `Stop` at a limit."""
        self.note(point, value, primal_residual, dual_residual)
        self.check_time()

    def note(self, point: Point, value: float | None = None, *residuals: float) -> None:
        """Offer and record an iteration that is already paid for, whatever the time."""
        if self.history is None:
            return
        value = self.model.objective(point.v) if value is None else value
        self.store.offer(point, value)
        self.log(point.v, value, *residuals)

    def log(self, v: Array, value: float, *residuals: float) -> None:
        """Record an iteration without offering its point."""
        if self.history is not None:
            model = self.model
            rate = model.quantization_rate(v)
            self.history.add(v, value, rate, model.loss(model.rounded(v)), *residuals)

    def end_round(self) -> None:
        """Record a search's incumbent as one iteration. Raises `Stop` at a limit."""
        if (best := self.store.best) and self.store.incumbent is not None:
            if self.parent:
                self.parent.end_round()
            else:
                self.note(best)
        self.check_time()

    @property
    def has_iterations(self) -> bool:
        return self.parent.has_iterations if self.parent else bool(self.history)

    def give_up(self, reason: str) -> None:
        """Say why a search may end without a point."""
        self.ending = reason
        if self.parent:
            self.parent.give_up(reason)


class State:
    """Hold what the steps of one route share, beyond their run."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.store = run.store
        self._kept: dict[Any, Any] = {}

    def kept(self, make: Callable[[Self], T]) -> T:
        """Return `make(self)`, which is made once, so that several steps can share it."""
        if make not in self._kept:
            self._kept[make] = make(self)
        return self._kept[make]

    def release(self) -> None:
        """Drop the parts that refer back to it, so that its memory is freed at once."""
        self._kept.clear()


def run_of(subject: Run | State) -> Run:
    return subject if isinstance(subject, Run) else subject.run
