"""Branch and bound whose every leaf is one that the checker accepts.

The lowest case is split next. The search ends when that reaches the goal, or has no choice left.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from cvxpar import verify
from cvxpar._core.base.arrays import Array
from cvxpar._proof_file.branching import Brancher, Split
from cvxpar._proof_file.graph import Graph
from cvxpar._proof_file.leaves import Guess, Leaf, Leaves, better
from cvxpar._proof_file.relaxation import Relaxation, Solution
from cvxpar._run.clock import Clock

_WORK = 6e7  # without a time limit, in nonzeros of the relaxations solved: a minute or two
_NODE = 1500  # the fixed cost of one, in that unit
_MAX_FENCED = 100  # variables
_FENCES = (4, 16, 100, 10_000)  # steps from the point, at which a fence is tried
_BEYOND = 1e-3  # of a step: a fence stands so far outside a bound, which rounding cannot cross
_RESERVE = 1.5  # times the seconds that the open cases' leaves are expected to take


@dataclass(eq=False)
class Node:
    """A Node is a case with the solver's `estimate` of its bound. It ends as a split or a leaf."""

    case: verify.Case
    parent: Node | None
    estimate: float
    solution: Solution | None = None
    split: Split | None = None
    children: tuple[Node, ...] = ()
    leaf: Leaf | None = None
    depth: int = 0


class Tree:
    """Search for a bound of at least `value` less the allowed `gap`.

    The `value` is infinite for a proof that there is no point.
    """

    def __init__(
        self,
        graph: Graph,
        relaxation: Relaxation,
        leaves: Leaves,
        value: float,
        gap: float,
        clock: Clock,
    ) -> None:
        self._graph = graph
        self._relaxation = relaxation
        self._leaves = leaves
        self._value = value
        self._gap = gap
        self._clock = clock
        self._brancher = Brancher(graph, relaxation)
        self._open: list[tuple[float, int, Node]] = []
        self._count = itertools.count()
        self._work = 0.0
        self._nodes = 0
        self._leaf_seconds = 0.0
        self._leaf_count = 0
        self._root = self._node({}, None)

    def grow(self, x: Array, steps: Array) -> Array | None:
        """Split cases while the time or the work lasts. Return an optimum, if one ends the search.

        The search starts with fences about x, at multiples of the `steps`.
        """
        root = self._root
        root.leaf = root.leaf or self._leaves.plain({})  # it is exact where the optimum is 0
        self._settle(root, root.estimate if root.solution else self._value)
        if self._is_closed(root):
            return None
        has_choice = self._brancher.choose(root.case, root.solution) is not None
        self._push(self._fenced(root, x, steps) if has_choice else root)
        while self._open and self._may_go_on():
            node = self._open[0][2]
            split = self._brancher.choose(node.case, node.solution)
            if node.depth >= verify.MAX_DEPTH - 2 * _MAX_FENCED:
                return None
            if split is None:
                is_solved = node.solution and node.solution.bound < math.inf
                return node.solution.entries[: x.size] if node.solution and is_solved else None
            heapq.heappop(self._open)
            self._divide(node, split)
            gains = [min(child.estimate, self._value) - node.estimate for child in node.children]
            self._brancher.learn(split, gains, self._gap)
            for child in node.children:
                child.depth = node.depth + 1
                self._push(child)
        return None

    def _node(self, case: verify.Case, parent: Node | None) -> Node:
        self._work += self._relaxation.size + _NODE
        self._nodes += 1
        inherited = parent.estimate if parent else -math.inf
        try:
            solution = self._relaxation.solve(case, self._clock)
        except verify.Empty:
            return Node(case, parent, math.inf, leaf=self._leaves.plain(case, is_ray=True))
        return Node(
            case, parent, max(solution.bound if solution else inherited, inherited), solution
        )

    def _divide(self, node: Node, split: Split) -> None:
        node.split = split
        node.children = tuple(
            self._node(case, node) for case in self._graph.exact.split(node.case, split.item)
        )

    def _push(self, node: Node) -> None:
        """Keep a case for later, unless it has a leaf that reaches the goal."""
        if node.estimate >= self._value - self._gap / 2:
            self._settle(node, self._value)
            if self._is_closed(node):
                return
            assert node.leaf is not None
            node.estimate = float(node.leaf.bound)  # the solver's word was not good
            if node.solution and node.solution.bound == math.inf:
                node.solution = None
        # Of cases that are about as low, the newest goes first, which dives towards a leaf.
        rank = node.estimate
        if self._gap and math.isfinite(rank):
            rank -= rank % (self._gap / 8)
        heapq.heappush(self._open, (rank, -next(self._count), node))

    def _is_closed(self, node: Node) -> bool:
        return node.leaf is not None and node.leaf.bound >= self._value - self._gap

    def _settle(self, node: Node, wanted: float) -> None:
        """Give a node the best leaf that it can have, for a bound near the `wanted` one."""
        goal = min(wanted, self._value) - self._gap * (1 if wanted >= self._value else 0.5)
        if node.leaf and node.leaf.bound >= goal:
            return
        started = self._clock.elapsed
        found = [node.leaf] if node.leaf else []
        for leaf in self._candidates(node, goal):
            found.append(leaf)
            if leaf.bound >= goal and leaf.radius == math.inf:
                break
        node.leaf = better(goal, *found)
        self._leaf_seconds += self._clock.elapsed - started
        self._leaf_count += 1

    def _candidates(self, node: Node, goal: float) -> Iterator[Leaf]:
        if solution := node.solution:
            guess = Guess(solution.duals)
            if solution.bound < math.inf:
                guess = Guess(
                    solution.duals, solution.entries[: self._graph.variables], solution.rows
                )
            yield self._leaves.best(guess, node.case, goal)
        yield self._leaves.plain(node.case)
        ancestor = node.parent
        while ancestor and not ancestor.leaf:
            ancestor = ancestor.parent
        if ancestor and ancestor.leaf:
            yield ancestor.leaf

    def _fenced(self, node: Node, x: Array, steps: Array) -> Node:
        """Split off the far ends of the variables where they can be ruled out. Return what is left.

        Within such fences the envelopes are tighter, and a leaf needs no exact correction.
        """
        graph = self._graph
        if graph.variables > _MAX_FENCED:
            return node
        sides = [
            (j, side, side * end)
            for side, ends in zip((-1, 1), graph.bounds)
            for j, end in enumerate(ends)
        ]
        for j, side, bound in sorted(sides, key=lambda each: each[2] == math.inf):
            places = [
                min(side * x[j] + count * steps[j], bound + _BEYOND * steps[j]) for count in _FENCES
            ]
            for place in sorted(set(places)):
                if not self._may_go_on():
                    break
                split = Split(graph.entries[j], "<=" if side > 0 else ">=", Fraction(side * place))
                inside, outside = graph.exact.split(node.case, split.item)
                far = self._node(outside, node)
                if far.estimate >= self._value - self._gap / 2:
                    self._settle(far, self._value)
                if self._is_closed(far) and far.leaf and far.leaf.radius == math.inf:
                    node.split = split
                    node.children = (Node(inside, node, node.estimate), far)
                    node = node.children[0]
                    break
        if node.parent:
            solved = self._node(node.case, node.parent)
            node.estimate, node.solution, node.leaf = solved.estimate, solved.solution, solved.leaf
        return node

    def _may_go_on(self) -> bool:
        needed = _RESERVE * (len(self._open) + 2) * self._leaf_seconds / max(self._leaf_count, 1)
        has_work = self._clock.limit < math.inf or self._work < _WORK
        is_checkable = (self._nodes + 2) * self._graph.bytes < verify.MAX_WORK
        return has_work and is_checkable and self._clock.seconds_left > needed

    def finish(self) -> tuple[list[dict[str, Any]], list[Leaf]]:
        """Return the witness and its leaves. A split that has gained nothing is left out."""
        reached = min([self._value, *(node.estimate for _, _, node in self._open)])
        items = []
        leaves = []
        waiting = [self._root]
        while waiting:
            node = waiting.pop()
            is_high = node.solution is not None and node.estimate >= reached - self._gap / 4
            if not node.split or is_high:
                self._settle(node, reached if reached > -math.inf else self._value)
            if node.split and not (node.leaf and node.leaf.bound >= reached - self._gap / 2):
                items.append(node.split.item)
                waiting += reversed(node.children)
            else:
                assert node.leaf is not None
                items.append(node.leaf.item)
                leaves.append(node.leaf)
        return items, leaves
