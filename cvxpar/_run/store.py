"""The best point of a model, where it came from, and the best that is claimed of its optimum."""

from __future__ import annotations

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import TIGHT_GAP
from cvxpar._core.model.feasibility import is_feasible, score, worst_violation
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._proof.bound import Bound, closes
from cvxpar._proof.derived import Derived
from cvxpar._proof.judge import Verdict, verdict_on


def is_gain(before: float, after: float) -> bool:
    """Say whether a number has fallen by more than a second solve for the same point would show."""
    return after < before and (before == np.inf or before - after > TIGHT_GAP * abs(before))


class Store:
    """Every step offers its points and its claims here.

    The store of a `derived` model passes up to the `parent` store what their relation allows.
    With `on_levels`, a point is feasible only if every PAR argument is on a level.
    """

    def __init__(
        self,
        model: Model,
        tol: float,
        on_levels: bool = False,
        parent: Store | None = None,
        derived: Derived | None = None,
    ) -> None:
        self.model = model
        self.tol = tol
        self.on_levels = on_levels
        self._parent = parent
        self._derived = derived
        self.best: Point | None = None  # the least infeasible one, until one is feasible
        self.value = np.inf  # infinite until then
        self._violation = np.inf
        self.answer: Point | None = None  # a step's last word, which ends its route
        self.step = ""  # the one that is running
        self.source = ""  # the step that found the best point
        self.bound: Bound = derived.passed_down(parent.bound) if parent and derived else Bound()
        self.no_optimum = Bound()  # a claim of "infeasible" or "unbounded"

    @property
    def incumbent(self) -> Array | None:
        """Return the best feasible point."""
        return self.best.v if self.best and self.value < np.inf else None

    @property
    def verdict(self) -> Verdict | None:
        """Return what the judge makes of a claim that there is no optimum."""
        return verdict_on(self.no_optimum, self.model, self.incumbent, self.bound)

    @property
    def claim(self) -> Bound:
        """Return the strongest claim that stands. A bound and "unbounded" cancel each other."""
        if self.verdict:
            return self.no_optimum
        return Bound() if self.no_optimum.is_unbounded else self.bound

    @property
    def is_proved(self) -> bool:
        """Say whether the bound proves the incumbent optimal."""
        if (v := self.incumbent) is None or self.bound.value == -np.inf:
            return False
        return closes(self.model.with_steps(v), v, self.value, self.bound, self.tol)

    def prove(self, bound: Bound) -> None:
        """Keep a claim if it is the best so far."""
        if bound.value == np.inf or bound.is_unbounded:
            self.no_optimum = bound
            if not self.verdict:
                return
        elif bound.value > self.bound.value:
            self.bound = bound
        else:
            return
        if self._parent and self._derived:
            self._parent.prove(self._derived.passed_up(bound, self.incumbent))

    def offer(self, point: Point, value: float | None = None) -> None:
        """Keep a point that is as good as the best. Any feasible point beats any other."""
        value = self.model.objective(point.v) if value is None else value
        if not (value <= self.value and np.isfinite(point.v).all()):
            return
        if is_feasible(self.model, point.v) and self._is_on_levels(point.v):
            self.keep(point, value)
        elif self.value == np.inf:
            violation = worst_violation(self.model, point.v)
            if violation <= self._violation:
                self.best = point
                self._violation = violation
                self.source = self.step

    def improve(self, v: Array) -> float:
        """Keep v if it is feasible and better than the best. Returns its value, or infinity."""
        value = score(self.model, v)
        if value < self.value:
            if not (self._is_on_levels(v) and self._suits_parent(v)):
                return np.inf
            self.keep(Point(v), value)
        return value

    def keep(self, point: Point, value: float) -> None:
        """Make a point the best, on the caller's word that it is feasible and has this value."""
        if is_gain(self.value, value):
            self.source = self.step
        self.best = point
        self.value = value
        if self._parent and self._derived and self._derived.passes_points:
            if self._derived.restore:
                self._derived.restore(point.v)
            else:
                self._parent.offer(Point(point.v[: self._parent.model.size]))

    def conclude(self, point: Point) -> None:
        """End the route on this point, even if its exact levels cost a rounding error."""
        self.answer = point
        if self.incumbent is None:
            self.source = self.step

    def _is_on_levels(self, v: Array) -> bool:
        return not (self.on_levels and self.model.quantization_rate(v) < 1)

    def _suits_parent(self, v: Array) -> bool:
        """Ask the parent too, since a derived model's tolerances differ a little from its own."""
        parent = self._parent
        derived = self._derived
        if not (parent and derived and derived.passes_points) or derived.restore:
            return True
        if parent.model is self.model:
            return True
        own = v[: parent.model.size]
        return parent._is_on_levels(own) and is_feasible(parent.model, own)
