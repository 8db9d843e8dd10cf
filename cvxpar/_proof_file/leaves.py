"""From a guess at a dual point to a leaf, with the bound that the checker gives it."""

import contextlib
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from cvxpar import verify
from cvxpar._core.base.arrays import Array
from cvxpar._proof_file.balancing import Balance, Optimum
from cvxpar._proof_file.elimination import corrected
from cvxpar._proof_file.graph import Graph
from cvxpar._proof_file.spelling import spelled

_LOSS = 0.01  # of the allowed gap, which all the duals together may cost
_RADII = (12, 6, 3, 1)  # decades


class Leaf(NamedTuple):
    """A Leaf is an `item` of the witness, and the bound that it proves within a radius."""

    item: dict[str, Any]
    bound: Any = -math.inf  # a Fraction, unless it is infinite
    radius: float = math.inf


class Guess(NamedTuple):
    """Hold duals, with NaN for those not known, and their optimum. A ray has none."""

    duals: Array
    x: Array | None = None
    rows: Array | None = None


class Leaves:
    """Make leaves. A radius is about the `centre`, in decades beyond each variable's `sizes`."""

    def __init__(
        self, graph: Graph, centre: verify.Values, sizes: dict[str, int], gap: float
    ) -> None:
        self._graph = graph
        self._centre = centre
        self._sizes = sizes
        self._loss = _LOSS * gap / (graph.offset.size + graph.variables)

    def radii(self, radius: float) -> dict[str, Fraction]:
        """Return each variable's radius, as the double that the claim holds."""
        if radius == math.inf:
            return {}
        return {name: Fraction(10.0 ** (size + radius)) for name, size in self._sizes.items()}

    def plain(self, case: verify.Case, is_ray: bool = False) -> Leaf:
        """Return the leaf whose duals are all 0. As a ray, it serves a plainly empty case."""
        return self.checked(self._graph.leaf([0.0] * self._graph.offset.size, is_ray), case)

    def best(self, guess: Guess, case: verify.Case, goal: float) -> Leaf:
        """Return a leaf that reaches the goal, within no radius if it can; or else the nearest."""
        tried = []
        try:
            for item in self._items(guess, case):
                tried.append(self.checked(item, case))
                if tried[-1].bound >= goal:
                    return tried[-1]
        except verify.Empty:
            return self.plain(case, is_ray=True)
        tried = tried or [self.plain(case)]
        if not case:  # only the whole problem's bound can be confirmed in floating point
            tried += [self._within_radius(leaf.item, case, goal) for leaf in tried]
        return better(goal, *tried)

    def _items(self, guess: Guess, case: verify.Case) -> Iterator[dict[str, Any]]:
        graph = self._graph
        is_ray = guess.x is None
        is_boxed = np.all(np.isfinite(graph.box(case)) | np.isfinite(graph.walls))
        if is_boxed and not np.isnan(guess.duals).any():
            duals = np.where(graph.signs * guess.duals < 0, 0, guess.duals)
            yield graph.leaf(duals.tolist(), is_ray)
        optimum = (
            None
            if guess.x is None or guess.rows is None
            else Optimum(guess.x, guess.rows, self._loss)
        )
        for margin in (True, False):
            with np.errstate(all="ignore"):
                balance = Balance(graph, case, guess.duals, optimum, margin)
                balance.settle()
            if not np.isfinite(balance.duals).all():
                continue
            item = graph.leaf(balance.duals.tolist(), is_ray)
            with contextlib.suppress(verify.Refusal, verify.Empty, OverflowError):
                bound = verify.Bound(graph.exact, item, case, self._centre, self.radii(0))
                yield graph.leaf(list(map(spelled, corrected(balance, bound, self._loss))), is_ray)
            yield item

    def checked(self, item: dict[str, Any], case: verify.Case, radius: float = math.inf) -> Leaf:
        try:
            bound = verify.Bound(self._graph.exact, item, case, self._centre, self.radii(radius))
            return Leaf(item, bound.value(), radius)
        except verify.Empty:
            return Leaf(item, math.inf, radius)
        except verify.Refusal:
            return Leaf(item)

    def _within_radius(self, item: dict[str, Any], case: verify.Case, goal: float) -> Leaf:
        """Return the leaf with the largest radius at which it reaches the goal, or the least."""
        leaf = self.checked(item, case, 0)
        if leaf.bound >= goal:
            wider = (self.checked(item, case, radius) for radius in _RADII)
            return next((each for each in wider if each.bound >= goal), leaf)
        return leaf


def better(goal: float, *leaves: Leaf) -> Leaf:
    """Return the leaf that reaches the goal in the widest radius, or else has the highest bound."""
    return max(leaves, key=lambda leaf: (min(leaf.bound, goal), leaf.radius, leaf.bound))
