"""Branch and bound over the segments of entries whose steps are learned.

Keeping an entry's ratio between two numbers takes two rows that are linear in the entry, its step
and its offset. So each node is an ordinary model, in which the steps are free.
"""

from __future__ import annotations

import contextlib
import heapq
from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import SOLVER_ACCURACY
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._proof.bound import Bound, best_bound, gap_scale
from cvxpar._proof.claims import INFEASIBLE, Claim
from cvxpar._run.clock import Stop
from cvxpar._run.run import Run
from cvxpar._run.runner import ask
from cvxpar._run.steps import Goal
from cvxpar._run.store import Store
from cvxpar._search.shared.ratios import Ratios

SOURCE = "branch and bound over the ratios"
_NODES = 300  # of a search with no time limit
_SMALL_NODE = 30  # entries that double the work of a node
_ROUNDING_PERIOD = 8  # nodes, of which one has its point rounded
_SMALLER_STEPS = (0.7, 0.5, 0.3)
_INSIDE = 1e-7  # of the segments' span: a ratio this near to one is on it


@dataclass(order=True)
class _Node:
    """A _Node keeps each ratio to its segments from `first` to `last`."""

    floor: float
    first: Array = field(compare=False)
    last: Array = field(compare=False)
    tolerance: float = field(default=0.0, compare=False)


def search_all(run: Run) -> None:
    """Search every choice of segments, and prove the least bound of what is left."""
    ratios = run.kept(_ratios)
    tree = _Tree(run, ratios, _Node(run.store.bound.value, 0 * ratios.last, ratios.last))
    try:
        tree.search(_nodes(run))
    finally:
        run.store.prove(tree.bound)
    run.end_round()


def search_each_step(run: Run) -> None:
    """Search the entries of one step at a time, with the others on the best point's segments."""
    ratios = run.kept(_ratios)
    steps = np.unique(ratios.step)
    for step in steps:
        assert run.store.incumbent is not None
        chosen = ratios.nearest(run.store.incumbent)
        is_free = ratios.step == step
        root = _Node(-np.inf, chosen * ~is_free, np.where(is_free, ratios.last, chosen))
        _Tree(run, ratios, root).search(_nodes(run) / steps.size)
    run.end_round()


def _ratios(run: Run) -> Ratios:
    return Ratios(run.model)


def _nodes(run: Run) -> float:
    if run.seconds_left < np.inf:
        return np.inf
    return run.effort * _NODES * 2 * _SMALL_NODE / (_SMALL_NODE + run.model.size)


class _Tree:
    """Dive from the open node with the least bound, again and again."""

    def __init__(self, run: Run, ratios: Ratios, root: _Node) -> None:
        self._run = run
        self._ratios = ratios
        self._open = [root]
        self._closed: list[_Node] = []
        self._current: _Node | None = None
        self._count = 0  # of the nodes that have been solved

    @property
    def bound(self) -> Bound:
        nodes = [*self._open, *self._closed, *filter(None, [self._current])]
        if not nodes:
            return INFEASIBLE
        least = min(nodes)
        return best_bound(Claim(least.floor, SOURCE, tolerance=least.tolerance))

    def search(self, nodes: float) -> None:
        while self._count < nodes and (self._current or self._open):
            self._run.check_time()
            node = self._current = self._current or heapq.heappop(self._open)
            children = []
            if self._is_beaten(node):
                self._closed.append(node)
            else:
                children = self._children(node)
                self._count += 1
            self._current = children[0] if children else None
            for child in children[1:]:
                heapq.heappush(self._open, child)

    def _is_beaten(self, node: _Node) -> bool:
        store = self._run.store
        if store.incumbent is None:
            return False
        scale = gap_scale(store.model.with_steps(store.incumbent), store.value)
        return node.floor >= store.value - store.tol / 2 * scale

    def _children(self, node: _Node) -> list[_Node]:
        """Solve a node, offer its point, and return its children, the more promising first."""
        ratios = self._ratios
        inner = self._solved(ratios.between(node.first, node.last))
        if inner.verdict == "infeasible":
            return []
        if inner.bound.value > node.floor:
            node.floor = inner.bound.value
            node.tolerance = inner.bound.tolerance
        v = inner.answer.v if inner.answer else inner.incumbent
        is_leaf = np.array_equal(node.first, node.last)
        if v is not None and not self._is_beaten(node):
            self._round(node, v)
        if is_leaf or self._is_beaten(node):
            self._closed.append(node)
            return []
        return self._split(node, self._run.model.centre if v is None else v)

    def _round(self, node: _Node, v: Array) -> None:
        """Offer a node's point if it is on its segments, and now and then a rounding of it."""
        ratios = self._ratios
        chosen = ratios.nearest(v).clip(node.first, node.last)
        is_leaf = np.array_equal(node.first, node.last)
        if is_leaf or self._is_on(v, chosen) or self._count % _ROUNDING_PERIOD == 0:
            self._offer(v, chosen)
        if self._count == 0:
            # The root spreads itself thin. With smaller steps, more ratios round away from 0.
            for factor in _SMALLER_STEPS:
                shrunk = v.copy()
                shrunk[ratios.step] *= factor
                self._offer(v, ratios.nearest(shrunk).clip(node.first, node.last))

    def _is_on(self, v: Array, chosen: Array) -> bool:
        return bool(np.all(self._ratios.misses(v, chosen) <= _INSIDE))

    def _solved(self, model: Model) -> Store:
        inner = self._run.inner(model)
        with contextlib.suppress(cp.SolverError, Stop):
            ask(Goal.FIXED_STEPS, inner)
        self._run.check_time()
        return inner.store

    def _offer(self, v: Array, chosen: Array) -> None:
        """Offer a point on the chosen segments, re-fitted if it must be, with steps above 0."""
        store = self._run.store
        ratios = self._ratios
        if self._is_on(v, chosen) and store.improve(ratios.placed(v, chosen)) < np.inf:
            return
        model = ratios.between(chosen, chosen)
        lower = model.lower.copy()
        least = SOLVER_ACCURACY * model.units.step[ratios.step]
        lower[ratios.step] = np.maximum(lower[ratios.step], least)
        inner = self._solved(replace(model, lower=lower))
        point = inner.answer or inner.best or Point(v)
        store.improve(ratios.placed(point.v, chosen))

    def _split(self, node: _Node, v: Array) -> list[_Node]:
        """Split the segments of the ratio that is furthest from them, or else pays most."""
        ratios = self._ratios
        chosen = ratios.nearest(v).clip(node.first, node.last)
        misses = np.nan_to_num(ratios.misses(v, chosen), nan=1.0)
        unpaid = ratios.cost_of(chosen) - ratios.least_cost(node.first, node.last)
        keys = (node.last - node.first, unpaid, misses * (misses > _INSIDE), node.first < node.last)
        at = np.lexsort(keys)[-1]
        cut = ratios.below(v)[at].clip(node.first[at], node.last[at] - 1)
        is_split = np.arange(chosen.size) == at
        lower = replace(node, last=np.where(is_split, cut, node.last))
        upper = replace(node, first=np.where(is_split, cut + 1, node.first))
        return [lower, upper] if chosen[at] <= cut else [upper, lower]
