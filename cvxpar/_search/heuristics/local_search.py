"""Search by evaluating the objective alone, with moves of one and two entries."""

import itertools
from collections.abc import Iterator

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.feasibility import worst_violation
from cvxpar._search.shared.level_search import Search

_MAX_PAIRED = 150


def local_search(search: Search) -> None:
    """Descend from the incumbent, then from random kicks of it, until the budget ends."""
    table = search.table
    rng = search.rng
    descent = _Descent(search, search.root.v)
    index = table.nearest(search.incumbent_or_root)
    while descent.budget > 0 and not search.store.is_proved:
        descent.run(index)
        search.run.end_round()
        index = table.nearest(search.incumbent_or_root)
        kicked = rng.integers(table.size, size=3)
        index[kicked] += rng.choice([-2, -1, 1, 2], size=3)
        index = table.clip(index)


class _Descent:
    """Descend by the first move that improves, within one budget of evaluations for all runs."""

    def __init__(self, search: Search, v: Array) -> None:
        self.search = search
        self.v = v
        self.budget = min(search.evaluations, 50 * search.table.size**2)

    def run(self, index: Array) -> None:
        search = self.search
        here = self._standing(index)
        improved = True
        while improved and self.budget > 0:
            improved = False
            for at, step in _moves(search, index):
                trial = index.copy()
                trial[at] += step
                if np.any(trial[at] != search.table.take(at).clip(trial[at])):
                    continue
                if (there := self._standing(trial)) < here:
                    index = trial
                    here = there
                    improved = True
                is_stale = improved and (at.size > 1 or len(search.discrete_rows) > 0)
                if self.budget <= 0 or is_stale:
                    break

    def _standing(self, index: Array) -> tuple[bool, float]:
        """Offer the point with these indices, and return a key by which to compare it.

        Feasible points come first, by objective, and then the rest, by violation.
        """
        search = self.search
        self.budget -= 1
        search.run.check_time()
        point = search.table.placed(self.v, index)
        value = search.offer(point)
        return (False, value) if value < np.inf else (True, worst_violation(search.model, point))


def _moves(search: Search, index: Array) -> Iterator[tuple[Array, Array]]:
    """Yield single moves, and then pairs, in random order.

    If the point meets the rows, only the moves that keep meeting them are yielded.
    """
    table = search.table
    rng = search.rng
    entry = np.tile(np.arange(table.size), 2)
    step = np.repeat([1, -1], table.size)
    order = rng.permutation(entry.size)
    singles = (order[i : i + 1] for i in range(order.size))
    paired = list(itertools.combinations(order[:_MAX_PAIRED], 2))
    pairs = (np.array(pair) for pair in rng.permutation(paired))
    keeps_rows = len(search.discrete_rows) > 0 and search.meets_rows(index[None])[0]
    candidates = itertools.chain(singles, pairs)
    moves = (move for move in candidates if np.unique(entry[move]).size == move.size)
    while batch := list(itertools.islice(moves, 200)):
        allowed = np.ones(len(batch), dtype=bool)
        if keeps_rows:
            trials = np.tile(index, (len(batch), 1))
            for trial, move in zip(trials, batch):
                trial[entry[move]] += step[move]
            allowed = search.meets_rows(table.clip(trials))
        yield from ((entry[move], step[move]) for move in itertools.compress(batch, allowed))
