"""Euclidean norms as second-order cones, with Nesterov-Todd scaling.

Each group has a primal vector (s, a) with s >= |a|, and a dual vector (k, -w) whose head k must
equal the group's weight, unless s is a row itself. A vector is held as an array of all the heads
and then all the tails.
"""

import numpy as np

from cvxpar._core.base.arrays import Array


class NormCones:
    def __init__(self, group: Array, height: Array, weight: Array) -> None:
        """Start on the cones' axes at `height`, with the complementary products `weight`."""
        count = height.size
        self.count = count
        self.heads = slice(count)
        self.tails = slice(count, None)
        self.weight = weight
        self.group = np.concatenate([np.arange(count), group])
        self.mirror = np.r_[np.ones(count), -np.ones(group.size)]
        self.identity = np.maximum(self.mirror, 0)
        self.primal = self.identity * height[self.group]
        self.dual = self.identity * (weight / height)[self.group]

    def _dot(self, x: Array, y: Array) -> Array:
        return np.bincount(self.group, x * y, self.count)

    def _determinant(self, x: Array) -> Array:
        head = x[self.heads]
        tail = x[self.tails]
        norm = np.sqrt(np.bincount(self.group[self.tails], tail * tail, self.count))
        return (head - norm) * (head + norm)

    def _product(self, x: Array, y: Array) -> Array:
        product = x[self.group] * y + y[self.group] * x
        product[self.heads] = self._dot(x, y)
        return product

    def _boost(self, axis: Array, x: Array) -> Array:
        """Apply to x the hyperbolic rotation that takes (1, 0) to `axis`."""
        head = self._dot(axis, x)
        moved = x + axis * ((head + x[self.heads]) / (1 + axis[self.heads]))[self.group]
        moved[self.heads] = head
        return moved

    def linearise(self) -> tuple[Array, Array, Array]:
        """Compute the scaling at the iterate, and return the cones' part of the linear system.

        That is the rows' compliance, and the column and curvature of each group's extra unknown.
        """
        sizes = np.sqrt(self._determinant(self.primal)), np.sqrt(self._determinant(self.dual))
        s = self.primal / sizes[0][self.group]
        z = self.dual / sizes[1][self.group]
        self.axis = (s + self.mirror * z) / np.sqrt(2 + 2 * self._dot(s, z))[self.group]
        self.squared = sizes[0] / sizes[1]
        self.eta = np.sqrt(self.squared)[self.group]
        self.scaled = self.eta * self._boost(self.axis, self.dual)
        self.size = np.sqrt(sizes[0] * sizes[1])
        return self.squared[self.group[self.tails]], self.axis[self.tails], 0.5 / self.squared

    def shift(self, target: Array | None) -> Array:
        """Return the primal move if the dual stays as it is."""
        if target is None:
            return -self.primal
        point = self.scaled
        head = self._dot(self.mirror * point, target) / self.size**2
        quotient = (target - head[self.group] * point) / point[self.group]
        quotient[self.heads] = head
        return self.eta * self._boost(self.axis, quotient) - self.primal

    def primal_move(self, shift: Array, dual_move: Array, extra: Array) -> Array:
        return shift + self.axis * extra[self.group] + self.eta**2 * self.mirror * dual_move

    def scaled_moves(self, primal: Array, dual: Array) -> tuple[Array, Array]:
        """Return both moves in the space where the primal and dual points coincide."""
        primal = self._boost(self.mirror * self.axis, primal) / self.eta
        return primal, self.eta * self._boost(self.axis, dual)

    def rate(self, scaled_move: Array) -> float:
        """Return the move's rate, such that it reaches the boundary at the length 1 / rate."""
        size = self.size[self.group]
        move = self._boost(self.mirror * self.scaled / size, scaled_move) / size
        tail = np.bincount(self.group[self.tails], move[self.tails] ** 2, self.count)
        return float(np.max(np.sqrt(tail) - move[self.heads]))

    def target(self, mu: float, scaled_moves: tuple[Array, Array]) -> Array:
        return mu * self.weight[self.group] * self.identity - self._product(*scaled_moves)
