"""Loss terms and constraints as sums of simple functions of the rows of A v."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import canonical, scaled, stack
from cvxpar._core.model.design import Design
from cvxpar._core.model.functions import Norms, RowFunction, SecondOrderCones
from cvxpar._core.symbolic.tree import Node

MAX_BUDGETS = 20  # each costs the interior-point method a solve in every iteration
_FEW_ROWS = 200  # in a block whose calls cost more than its arithmetic


@dataclass(frozen=True, eq=False)
class RowBlock:
    """A RowBlock is function(scale * (A v) + offset)."""

    design: Design
    scale: Array
    offset: Array
    function: RowFunction

    @staticmethod
    def of(matrix: Matrix, offset: Array, function: RowFunction) -> RowBlock:
        return RowBlock(Design(matrix, matrix.shape[1]), np.ones(offset.size), offset, function)

    def argument(self, v: Array) -> Array:
        return self.scale * self.design.forward(v) + self.offset


@dataclass(frozen=True, eq=False)
class Sum:
    """A Sum adds up some blocks, linear @ v and a constant."""

    blocks: tuple[RowBlock, ...]
    linear: Array
    constant: float = 0.0

    def __add__(self, other: Sum) -> Sum:
        blocks = self.blocks + other.blocks
        return Sum(blocks, self.linear + other.linear, self.constant + other.constant)

    def value(self, v: Array) -> float:
        values = (block.function.value(block.argument(v)) for block in self.blocks)
        return float(sum(values) + self.linear @ v + self.constant)


def total(sums: Sequence[Sum]) -> Sum:
    """Add up sums, and join their small blocks of one function, such as a Python loop makes."""
    alike: dict[object, list[RowBlock]] = {}
    for block in (block for each in sums for block in each.blocks):
        is_small = block.offset.size <= _FEW_ROWS
        alike.setdefault(block.function.kind if is_small else block, []).append(block)
    blocks = tuple(map(_joined, alike.values()))
    linear = functools.reduce(np.add, (each.linear for each in sums))
    return Sum(blocks, linear, sum(each.constant for each in sums))


def _joined(blocks: list[RowBlock]) -> RowBlock:
    if len(blocks) == 1:
        return blocks[0]
    matrix = stack([block.design.matrix for block in blocks], axis=0)
    scale = np.concatenate([block.scale for block in blocks])
    offset = np.concatenate([block.offset for block in blocks])
    function = blocks[0].function.joined([block.function for block in blocks[1:]])
    return RowBlock(Design(matrix, matrix.shape[1]), scale, offset, function)


@dataclass(frozen=True, eq=False)
class Budget:
    """A Budget is the constraint form(v) <= 0, which has a single multiplier.

    With a `radius`, the user wrote norm^2 - radius^2 <= 0 and `form` is norm - radius.
    """

    form: Sum
    radius: float = 0.0

    def excess(self, v: Array) -> Array:
        """Return the left side less the right, of the constraint as the user wrote it."""
        value = self.form.value(v)
        return np.array(value * (value + 2 * self.radius) if self.radius else value)

    def dual(self, multiplier: float, slopes: list[Array]) -> Array:
        return np.array(multiplier / (2 * self.radius) if self.radius else multiplier)


@dataclass(frozen=True, eq=False)
class Walls:
    """Hold a constraint on maxima as linear rows.

    The `form` has one block, whose row i limits entry `entry[i]` of the constraint.
    """

    form: Sum
    entry: Array

    def excess(self, v: Array) -> Array:
        excess = np.full(self.entry.max() + 1, -np.inf)
        np.maximum.at(excess, self.entry, self.form.blocks[0].argument(v))
        return excess

    def dual(self, multiplier: float, slopes: list[Array]) -> Array:
        return np.bincount(self.entry, slopes[0])


@dataclass(frozen=True, eq=False)
class NormLimits:
    """Hold limits on Euclidean norms, whose `form` has one block of cones.

    With a `radius`, the user wrote each limit as norm^2 - radius^2 <= 0.
    """

    form: Sum
    radius: Array | float = 0.0

    @staticmethod
    def of(budget: Budget) -> NormLimits | None:
        """Return the same constraint, if the budget has one norm and nothing else but a line."""
        form = budget.form
        norm = form.blocks[0]
        f = norm.function
        if len(form.blocks) > 1 or not isinstance(f, Norms) or f.weight.size > 1:
            return None
        tails = scaled(canonical(norm.design.matrix), f.weight * norm.scale)
        matrix = stack([canonical(-form.linear[None]), tails], axis=0)
        offset = np.append(-form.constant, f.weight * norm.offset)
        cone = SecondOrderCones(np.ones(1), np.zeros(offset.size, dtype=int))
        return NormLimits(Sum((RowBlock.of(matrix, offset, cone),), 0 * form.linear), budget.radius)

    @property
    def _cones(self) -> SecondOrderCones:
        cones = self.form.blocks[0].function
        assert isinstance(cones, SecondOrderCones)
        return cones

    def excess(self, v: Array) -> Array:
        a = self.form.blocks[0].argument(v)
        value = self._cones.tail_norms(a) - a[self._cones.heads]
        return value * (value + 2 * self.radius) if np.any(self.radius) else value

    def dual(self, multiplier: float, slopes: list[Array]) -> Array:
        return -slopes[0][self._cones.heads] / (2 * self.radius if np.any(self.radius) else 1)


@dataclass(frozen=True, eq=False)
class Cone(Node):
    """A Cone is a constraint that is not linear, with its form in blocks if that is recognised."""

    limit: Budget | Walls | NormLimits | None = None
