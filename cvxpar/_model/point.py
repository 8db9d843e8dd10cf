"""What can be found out about a model: a point, its values there, or that it has no optimum."""

from dataclasses import dataclass
from typing import Any

from cvxpar._base.arrays import Array


@dataclass(frozen=True, eq=False)
class Point:
    """A value of v, with whatever its solver learned that can help to judge it."""

    v: Array
    multipliers: Array | None = None  # of the linear rows
    cone_duals: list[Any] | None = None  # of the other constraints
    slopes: Array | None = None  # a dual point: the slope of each row of the smooth loss
    negative_gradient: Array | None = None  # of the loss and constraints, in each PAR argument


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The objective at a point, the values of the linear rows, and each cone's arguments."""

    objective: float
    rows: Array
    cones: list[list[Array]]


class NoOptimum(Exception):
    """The model is proved "infeasible" or "unbounded"."""

    def __init__(self, status: str) -> None:
        super().__init__(status)
        self.status = status
