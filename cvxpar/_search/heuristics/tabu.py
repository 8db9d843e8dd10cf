"""Tabu search on a block's quadratic, by moves of one or two entries to a neighbouring level."""

from dataclasses import dataclass

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import TINY
from cvxpar._search.heuristics.block import Block

_LEADS = 24  # moves that are tried in a pair with every other
_LEADS_WITH_LIMITS = 64  # the same, under constraints
_NOISE = 1e-12  # of the penalty for each entry: a smaller fall does not lift a bar
_LEAST_VIOLATION = 0.01  # is charged for any violation, so that none is nearly free


def tabu_search(block: Block, index: Array, steps: int, rng: np.random.Generator) -> Array:
    """Return the best indices met on a walk that takes the best move it tries, even uphill.

    An entry that has moved is barred for a few steps, unless moving it sets a record.
    """
    walk = _Walk(block, index)
    best = index.copy()
    record = walk.standing
    barred_until = np.zeros(index.size)
    for step in range(1, steps + 1):
        moves = walk.single_moves()
        leads = walk.leads(moves, rng)
        changes = walk.pair_changes(moves, leads)
        scores, sets_record = walk.scores(moves, leads, changes, record)
        barred = barred_until[walk.entry] >= step
        scores[(np.r_[barred[leads], False][:, None] | barred) & ~sets_record] = np.inf
        row, column = np.unravel_index(np.argmin(scores), scores.shape)
        if not np.isfinite(scores[row, column]):
            barred_until[:] = 0
            continue
        chosen = [int(column), *leads[row : row + 1]]  # the last row has no lead
        walk.take(moves, chosen, changes[row, column])
        for entry in walk.entry[chosen]:
            barred_until[entry] = step + rng.integers(1, 2 + min(index.size // 3, 10))
        if walk.standing < record:
            best = walk.index.copy()
            record = walk.standing
    return best


@dataclass(frozen=True)
class _Moves:
    """Hold the moves of each entry one level up, and then those of each one level down."""

    index: Array
    length: Array
    change: Array  # the change in the objective; infinite past the outer level


class _Walk:
    """Hold the current indices, with the gradient, the constraints and the objective there."""

    def __init__(self, block: Block, index: Array) -> None:
        size = block.table.size
        self.block = block
        self.index = index.copy()
        self.value = 0.0
        self.entry = np.tile(np.arange(size), 2)
        self.hessian = block.hessian[:, self.entry]
        self.limits = block.limits[:, self.entry].T
        x = block.table.value(index) - block.start
        self.gradient = block.gradient + block.hessian @ x
        self.row_values = block.limits @ x
        self.penalty = 10 * block.step_cost * size + TINY  # for each unit of violation

    @property
    def standing(self) -> tuple[float, float]:
        """Return the violation and the objective's change, to be compared in that order."""
        return float(self.block.excess(self.row_values)), self.value

    def single_moves(self) -> _Moves:
        moves = self.block.table.moves(self.index)
        change = moves.change(self.gradient, self.block.hessian.diagonal())
        return _Moves(moves.indices.ravel(), moves.length.ravel(), change.ravel())

    def leads(self, moves: _Moves, rng: np.random.Generator) -> Array:
        """Choose the moves to pair with every other.

        They are the best ones, or random ones under constraints, where a move's change says little.
        """
        promise = moves.change
        count = _LEADS
        if self.row_values.size:
            promise = rng.random(promise.size) + np.isinf(promise)
            count = _LEADS_WITH_LIMITS
        count = min(count, promise.size)
        return np.argpartition(promise, count - 1)[:count]

    def pair_changes(self, moves: _Moves, leads: Array) -> Array:
        """Return the change in the objective for each pair of moves.

        Row i pairs the move leads[i] with every other. The last row holds the single moves.
        """
        cross = self.hessian[self.entry[leads]] * moves.length * moves.length[leads, None]
        changes = np.vstack([moves.change[leads, None] + cross, 0 * moves.length]) + moves.change
        changes[:-1][self.entry[leads, None] == self.entry] = np.inf
        return changes

    def scores(
        self, moves: _Moves, leads: Array, changes: Array, record: tuple[float, float]
    ) -> tuple[Array, Array]:
        """Return the changes plus a penalty for violations, and which pairs beat the record."""
        sets_record = self.value + changes < record[1] - _NOISE * self.penalty / self.index.size
        if not self.row_values.size:
            return changes.copy(), sets_record
        shifts = self.limits * moves.length[:, None]
        first = np.vstack([shifts[leads], 0 * self.row_values])
        excess = self.block.excess(self.row_values + first[:, None] + shifts)
        scores = changes + self.penalty * np.where(excess > 0, excess + _LEAST_VIOLATION, 0)
        return scores, (excess < record[0]) | (sets_record & (excess <= record[0]))

    def take(self, moves: _Moves, chosen: list[int], change: float) -> None:
        self.value += change
        for k in chosen:
            self.index[self.entry[k]] = moves.index[k]
            self.gradient = self.gradient + self.block.hessian[self.entry[k]] * moves.length[k]
            self.row_values = self.row_values + self.limits[k] * moves.length[k]
