"""What can be found out about a model: a point, its values there, or that it has no optimum."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cvxpar._core.base.arrays import Array


@dataclass(frozen=True, eq=False)
class Duals:
    """Hold a dual point of a composite model."""

    slopes: Array  # of the smooth loss's rows
    multipliers: Array  # of the coupling rows
    blocks: Sequence[Array] = ()
    budget_multipliers: Array = field(default_factory=lambda: np.zeros(0))

    def __add__(self, other: "Duals") -> "Duals":
        blocks = [mine + theirs for mine, theirs in zip(self.blocks, other.blocks)]
        slopes = self.slopes + other.slopes
        multipliers = self.multipliers + other.multipliers
        budget_multipliers = self.budget_multipliers + other.budget_multipliers
        return Duals(slopes, multipliers, blocks, budget_multipliers)

    def times(self, share: float) -> "Duals":
        blocks = [share * w for w in self.blocks]
        budget_multipliers = share * self.budget_multipliers
        return Duals(share * self.slopes, share * self.multipliers, blocks, budget_multipliers)


@dataclass(frozen=True, eq=False)
class Point:
    """A Point is a value of v, with whatever its solver learned that can help to judge it."""

    v: Array
    multipliers: Array | None = None  # of the linear rows
    cone_duals: list[Any] | None = None  # of the other constraints
    slopes: Array | None = None  # a dual point: the slope of each row of the smooth loss
    negative_gradient: Array | None = None  # of the loss and constraints, in each PAR argument
    dual: Duals | None = None  # the whole dual point of a composite model
    is_unique: bool = False  # whether its method saw that there is no other optimum


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Hold the objective at a point, the values of the linear rows, and each cone's arguments."""

    objective: float
    rows: Array
    cones: list[list[Array]]


class NoOptimum(Exception):
    """Signal that some model is "infeasible" or "unbounded".

    The exception ends the work in hand, and is not a claim.
    """

    def __init__(self, status: str) -> None:
        super().__init__(status)
        self.status = status
