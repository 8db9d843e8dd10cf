"""The search tree of a sphere decoder, walked many nodes at a time."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cvxpar._core.base.arrays import Array, Index
from cvxpar._search.shared.beam import Factor, beam_search

_BATCH = 200_000  # numbers in the nodes that are expanded at once
_SAMPLE = 200  # nodes kept at each depth to estimate the tree's size
_RADIUS = 32  # integers either side of the first leaf that a beam may choose
_MAX_CHILDREN = 1e12  # keeps a count within an integer


class Choices(NamedTuple):
    """Hold the rising values that a coordinate may take, and their costs, which are at least 0."""

    values: Array
    costs: Array


class _Nodes(NamedTuple):
    """Hold nodes of one depth, each with a score and a row of `state`.

    The first `open` columns of `state` are targets, and the rest are the values chosen.
    """

    open: int
    scores: Array
    state: Array

    def take(self, rows: Index) -> "_Nodes":
        return _Nodes(self.open, self.scores[rows], self.state[rows])


class SphereTree:
    """A SphereTree searches for the x that minimises constant + |upper @ (x - centre)|^2 + costs.

    It decides x from its last entry to its first. Without `options`, x is any vector of integers.
    """

    def __init__(
        self, upper: Array, centre: Array, constant: float, options: list[Choices] | None = None
    ) -> None:
        self.pivots = np.abs(upper.diagonal())
        self.options = options
        self.upper = upper
        self.feedback = (upper / upper.diagonal()[:, None]).T.copy()
        self.centre = centre
        self.constant = constant
        self.visited = 0

    @property
    def _root(self) -> _Nodes:
        return _Nodes(self.centre.size, np.array([self.constant]), self.centre[None])

    def _within(self, nodes: _Nodes, limit: float) -> tuple[Array, Array]:
        """Return each node's first option whose square stays below the limit, and how many do."""
        k = nodes.open - 1
        radius = np.sqrt(np.maximum(limit - nodes.scores, 0)) / self.pivots[k]
        low = nodes.state[:, k] - radius
        high = nodes.state[:, k] + radius
        if self.options is None:
            count = np.floor(high) - np.ceil(low) + 1
            return np.ceil(low), np.minimum(count, _MAX_CHILDREN).astype(int)
        values = self.options[k].values
        first = values.searchsorted(low)
        return first, values.searchsorted(high, side="right") - first

    def _scored(self, nodes: _Nodes, parent: Array, option: Array) -> tuple[Array, Array]:
        k = nodes.open - 1
        cost: Array | int
        if self.options is None:
            value = option
            cost = 0
        else:
            value = self.options[k].values[option]
            cost = self.options[k].costs[option]
        miss = self.pivots[k] * (value - nodes.state[parent, k])
        return value, nodes.scores[parent] + miss * miss + cost

    def _children(self, nodes: _Nodes, parent: Array, value: Array, scores: Array) -> _Nodes:
        k = nodes.open - 1
        # A target is the centre less the feedback of the chosen values' distances from theirs.
        state = nodes.state[parent]
        state[:, :k] -= np.outer(value - self.centre[k], self.feedback[k, :k])
        state[:, k] = value
        return _Nodes(k, scores, state)

    def _numbered(
        self, nodes: _Nodes, first: Array, count: Array, limit: float, at: Array
    ) -> _Nodes:
        """Return the children with the serial numbers `at` that are below the limit."""
        ends = np.cumsum(count)
        parent = ends.searchsorted(at, side="right")
        value, scores = self._scored(nodes, parent, at - (ends - count)[parent] + first[parent])
        kept = np.flatnonzero(scores < limit)
        kept = kept[np.argsort(scores[kept])]
        return self._children(nodes, parent[kept], value[kept], scores[kept])

    def beam(self, width: int) -> Array:
        """Return good leaves, best first, from keeping the `width` best nodes at each depth."""
        values, costs = self._near_babai() if self.options is None else _padded(self.options)
        factor = Factor(np.arange(self.centre.size), np.sqrt(2) * self.upper.T)
        choices = beam_search(factor, self.centre, values, costs, width)
        return np.take_along_axis(values, choices, axis=0)

    def _near_babai(self) -> tuple[Array, Array]:
        """List the integers around the leaf that rounds each entry in turn, at no cost."""
        x = self.centre.copy()
        for k in reversed(range(x.size)):
            x[k] = np.round(x[k])
            x[:k] -= (x[k] - self.centre[k]) * self.feedback[k, :k]
        values = x + np.arange(-_RADIUS, _RADIUS + 1)[:, None]
        return values, np.zeros(values.shape)

    def estimate(self, limit: float, most: float, rng: np.random.Generator) -> float:
        """Estimate by sampling how many nodes lie below the limit, or return inf above `most`."""
        nodes = self._root
        weight = 1.0
        total = 0.0
        while nodes.open and nodes.scores.size and total <= most:
            first, count = self._within(nodes, limit)
            children = int(count.sum())
            total += weight * children
            stride = max(children / _SAMPLE, 1)
            at = ((np.arange(min(children, _SAMPLE)) + rng.random()) * stride).astype(int)
            nodes = self._numbered(nodes, first, count, limit, at)
            weight = weight * stride
        return total if total <= most else np.inf

    def leaves(self, limit: Callable[[], float]) -> Iterator[tuple[Array, Array]]:
        """Yield every leaf below the limit, which may fall meanwhile, in batches with scores.

        The walk is depth first from the best nodes, as Schnorr and Euchner's. It also yields an
        empty batch at each step, so that the caller can stop it.
        """
        batch = max(_BATCH // self.centre.size, 1)
        stack = [self._root]
        while stack:
            nodes = stack.pop()
            now = limit()
            first, count = self._within(nodes, now)
            taken = max(int(np.cumsum(count).searchsorted(batch)), 1)
            if taken < count.size:
                stack.append(nodes.take(slice(taken, None)))
            children = int(count[:taken].sum())
            self.visited += children
            yield nodes.state[:0], nodes.scores[:0]
            nodes = self._numbered(nodes, first[:taken], count[:taken], now, np.arange(children))
            if not nodes.open:
                yield nodes.state, nodes.scores
            elif nodes.scores.size:
                stack.append(nodes)


def _padded(options: list[Choices]) -> tuple[Array, Array]:
    """Put each entry's values and costs in a column, and bar the places that are left over."""
    values = np.empty((max(each.values.size for each in options), len(options)))
    costs = np.full(values.shape, np.inf)
    for j, each in enumerate(options):
        values[:, j] = each.values[-1]
        values[: each.values.size, j] = each.values
        costs[: each.costs.size, j] = each.costs
    return values, costs
