"""Entries of v that stand for a PAR's convex or concave argument."""

from dataclasses import dataclass

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import flatten
from cvxpar._core.base.lookup import pick
from cvxpar._core.base.precision import EPS, FEASIBILITY
from cvxpar._core.function.pieces import Pieces
from cvxpar._core.symbolic.intervals import interval
from cvxpar._core.symbolic.tree import Node, nearby_values

_RECOUNT = 32 * EPS  # of a sum's terms


@dataclass(frozen=True, eq=False)
class Composition:
    """A Composition says that v[entries] stands for a convex `node`.

    A constraint keeps the entries above it, and the model never gains by their rising. Times
    `sign`, they are the argument of these `pieces`.
    """

    entries: Array
    node: Node
    sign: float
    pieces: Pieces

    def exact(self, v: Array) -> Array:
        return flatten(np.real(self.node.value(v)), self.node.atom.shape)

    def value(self, v: Array, floor: Array) -> Array:
        """Return the node's value, or a jump or wall that it has passed only within the tolerance.

        Where v has the entry on that knot already, the tolerance counts every entry of v as at
        least its `floor`, since a solver's error also reaches those that should be 0.
        """
        exact = self.exact(v)
        knot = self.sign * self.pieces.nearest_knot(self.sign * exact, 0.0) + 0.0
        least = np.where(
            v[self.entries] == knot, self._least(v, np.abs(v) + floor), self._least(v, v)
        )
        value = np.where(self._is_edge(knot) & (least <= knot) & (knot < exact), knot, exact)
        return np.where(np.isfinite(value), value, np.nan_to_num(v[self.entries]))

    def _least(self, v: Array, size: Array) -> Array:
        nearby = nearby_values(self.node, v, lambda leaf: FEASIBILITY / 2 * leaf.size_at(size))
        return np.fmin.reduce([flatten(each, self.node.atom.shape) for each in nearby])

    def overshoots(self, v: Array) -> Array:
        """Mark the entries of a completed point that are past a jump or a wall."""
        return self.exact(v) > v[self.entries]

    def may_overshoot(self, v: Array) -> Array:
        """Mark those that a recount, which sums in another order, may put past one."""
        nearby = nearby_values(self.node, v, lambda leaf: _RECOUNT * leaf.size_at(v))
        most = np.fmax.reduce([flatten(each, self.node.atom.shape) for each in nearby])
        knot = self.next_knot(v)
        return self._is_edge(knot) & (most > knot)

    def next_knot(self, v: Array) -> Array:
        """Return the first knot at or above each entry, in the entry's own sign."""
        before, after = self.pieces.sides(self.sign * v[self.entries])
        return self.sign * pick(self.pieces.edges, before + 1 if self.sign > 0 else after)

    def _is_edge(self, knot: Array) -> Array:
        return np.isinf(self.pieces.side_slopes(self.sign * knot)[int(self.sign > 0)])

    def narrow(self, lower: Array, upper: Array) -> None:
        """Lower the entries' upper bounds, in place, to the most that the node can be."""
        most = flatten(interval(self.node, lower, upper)[1], self.node.atom.shape)
        at = self.entries
        upper[at] = np.clip(most + FEASIBILITY * np.abs(most), lower[at], upper[at])
