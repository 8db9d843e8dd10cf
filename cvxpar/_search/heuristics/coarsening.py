"""Coarse to fine, for long sequences of discrete entries that seldom change.

A solver takes the model with changes allowed at a few places alone. Those are evenly spread at
first, and then gather ever more closely about the changes of the best point.
"""

from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical, selection
from cvxpar._core.model.model import Model
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.symbolic.tree import Leaf, Node
from cvxpar._run.clock import Clock
from cvxpar._run.runner import ask
from cvxpar._run.steps import Declined, Goal
from cvxpar._run.store import is_gain
from cvxpar._search.shared.level_search import Part, Search
from cvxpar._search.shared.level_table import LevelTable
from cvxpar._search.shared.sequences import LONG, Sequences

_SELDOM = 0.15  # the most of the places at which the best point may change
_PLACES = 14  # for changes, along a sequence at first
_GROWTH = 1.5  # in those, after a coarse solve that was finished
_REFINEMENT = 3  # of the spacing
_REACH = 2  # places either side of a change
_SAMPLES = 4  # of the loss, from one place to the next
_EFFORT = 0.1  # of the whole problem's work, for each solve
_SHARE = 0.25  # of the budget, for each solve


class Coarsening:
    """Solve with the sequences' changes allowed at chosen places, ever more finely spaced."""

    def __init__(self, search: Search) -> None:
        self._search = search
        sequences = search.kept(Sequences)
        self.links = sequences.links
        self.place = sequences.place
        self._spacing = 0  # between the places of the last solve, or 0 before a coarse one
        self._places = float(_PLACES)
        self._seconds = 0.0  # that the last finished solve took

    def hold_constant(self) -> None:
        """Solve with no change at all, which is often feasible and takes little but presolve."""
        self._solve(
            np.zeros(self.place.size, dtype=bool), self._search.table, self._search.run.budget
        )

    def search(self) -> None:
        """Go on from coarse to fine, until the finest solve gains nothing or the budget ends."""
        search = self._search
        if self._changes().size > _SELDOM * self.place.max():
            raise Declined("the best point changes often")
        clock = Clock(search.run.budget)
        while clock.seconds_left > 0 and not search.store.is_proved:
            before = search.store.value
            seconds = max(_SHARE * search.run.budget, 2 * self._seconds)
            if self._spacing and self._changes().size:
                self._spacing = ceil(self._spacing / _REFINEMENT)
                self._solve(*self._near_the_changes(), seconds)
                if self._spacing == 1 and not is_gain(before, search.store.value):
                    self._spacing = 0
                    return
            else:
                is_finished = self._solve(self._evenly(), search.table, seconds)
                self._places *= _GROWTH if is_finished else 1 / _GROWTH
                if not self._changes().size and search.run.budget == np.inf:
                    return

    def _changes(self) -> Array:
        """Return the places at which some sequence changes, at the best point."""
        v = self._search.store.incumbent
        return self.place[:0] if v is None else np.unique(self.place[np.not_equal(*v[self.links])])

    def _evenly(self) -> Array:
        """Mark the links that may change in a coarse solve."""
        self._spacing = ceil((self.place.max() + 1) / self._places)
        if self._spacing == 1 or self._places < 1:
            raise Declined("no spacing is both coarse enough and new")
        phase = self._search.rng.integers(self._spacing)
        return (self.place % self._spacing == phase) | np.isin(self.place, self._changes())

    def _near_the_changes(self) -> tuple[Array, LevelTable]:
        """Mark the links for a finer solve, and return the levels with all far from those held."""
        table = self._search.table
        changes = self._changes()
        places = changes[:, None] + self._spacing * np.arange(-_REACH, _REACH + 1)
        after = changes.searchsorted(self.place - _REACH * self._spacing, side="right")
        is_near = after < changes.searchsorted(self.place + _REACH * self._spacing)
        is_held = np.isin(table.entries, np.setdiff1d(self.links, self.links[:, is_near]))
        index = table.nearest(self._search.incumbent_or_root)
        first, last = (np.where(is_held, index, end) for end in (table.first, table.last))
        return np.isin(self.place, places), replace(table, first=first, last=last)

    def _solve(self, may_change: Array, table: LevelTable, seconds: float) -> bool:
        search = self._search
        first, second = (selection(each, search.model.size) for each in self.links[:, ~may_change])
        zero = np.zeros(first.shape[0])
        same = LinearRows(canonical(first - second), zero, zero == 0)
        change = partial(_coarsened, same, self._spacing // _SAMPLES)
        part = Part(search, table, seconds, _EFFORT, change)
        clock = Clock()
        ask(Goal.SOME_LEVELS, part)
        if part.is_finished is None:
            raise Declined("even a coarse program is too large")
        if part.is_finished:
            self._seconds = clock.elapsed
        search.run.end_round()
        return part.is_finished


def _coarsened(same: LinearRows, stride: int, model: Model) -> Model:
    """Add the rows that hold neighbours together, and sample the loss along the sequences.

    A solver's presolve then removes the states between the samples.
    """
    symbolic = model.symbolic
    if stride > 1:
        symbolic = tuple(replace(t, node=_sampled(t.node, stride), form=None) for t in symbolic)
    return model.variant(rows=model.rows.joined(same), symbolic=symbolic)


def _sampled(node: Node, stride: int) -> Node:
    """Let one row in `stride` of each long leaf stand for those that follow it."""
    children = list(node.children)
    for i, child in enumerate(children):
        if isinstance(child, Leaf) and child.offset.size >= LONG:
            at = np.arange(child.offset.size) // stride * stride
            rows = {"matrix": child.matrix[at], "offset": child.offset[at]}
            children[i] = replace(child, remainder=None, **rows)
        elif type(child) is Node:
            children[i] = _sampled(child, stride)
    return replace(node, children=tuple(children))
