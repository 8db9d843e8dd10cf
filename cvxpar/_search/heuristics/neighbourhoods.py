"""Large neighbourhood search: a mixed-integer solver moves some entries while the rest stay."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import scaled
from cvxpar._run.clock import Clock
from cvxpar._run.runner import ask
from cvxpar._run.steps import Declined, Goal
from cvxpar._search.shared.level_search import Part, Search
from cvxpar._search.shared.level_table import LevelTable

_FIRST_SIZE = 30  # entries
_GROWTH = 1.4
_RADIUS = 3  # levels either side of the best point
_SHARE = 0.1  # of the whole problem's work, for each neighbourhood
_LAST_START = 0.3  # of a turn, which must be left to start another neighbourhood
# Without a time limit: the neighbourhoods in all, and the unfinished ones since the last gain.
_ROUNDS = 24
_PATIENCE = 3
_LARGE = 10_000  # entries of v, with which a finished one is as dear as an unfinished one
_LEAST_DOUBT = 0.05  # steps
_ON_LEVEL = 1e-5  # steps


def round_by_solver(search: Search) -> None:
    """Find the best way to round each entry of the root up or down, as in Berthold's RENS."""
    table = search.table
    x = search.root.v[table.entries]
    slack = _ON_LEVEL * table.step
    first = table.below(x + slack)
    near = replace(table, first=first, last=table.clip(first + (table.value(first) < x - slack)))
    part = Part(search, near, search.run.budget, 2 * _SHARE)
    ask(Goal.SOME_LEVELS, part)
    if part.is_finished is None:
        raise Declined("too many entries of the root are off their levels")
    search.run.end_round()


class Neighbourhoods:
    """Grow a neighbourhood while the solver finishes it, and shrink it while it does not."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._choices = _Choices(search)
        self._sizes = [float(min(_FIRST_SIZE, search.table.size / 2))] * len(self._choices.kinds)
        self._count = 0

    def search(self) -> None:
        search = self._search
        store = search.store
        seconds = search.run.budget
        clock = Clock(seconds)
        fruitless = 0.0
        while (
            clock.seconds_left > _LAST_START * min(seconds, clock.elapsed) and not store.is_proved
        ):
            if seconds == np.inf and (self._count >= _ROUNDS or fruitless >= _PATIENCE):
                return
            if not max(self._sizes) >= 2 or min(self._sizes) > _GROWTH * search.table.size:
                raise Declined("no neighbourhood is both small enough and new")
            before = store.value
            is_finished = self._solve_next(seconds)
            spent = min(search.model.size / _LARGE, 1) if is_finished else 1
            fruitless = 0 if store.value < before else fruitless + spent * (is_finished is not None)

    def _solve_next(self, seconds: float) -> bool | None:
        """Say whether the solver finished the next neighbourhood, or None if it was too large."""
        search = self._search
        kind = self._count % len(self._sizes)
        self._count += 1
        opened = np.argsort(self._choices.kinds[kind]())[: int(self._sizes[kind]) + 1]
        part = Part(search, _around(search, opened), seconds, _SHARE)
        ask(Goal.SOME_LEVELS, part)
        if part.is_finished is None:
            self._sizes[kind] /= 2
            return None
        self._sizes[kind] *= _GROWTH if part.is_finished else 1 / _GROWTH
        search.run.end_round()
        return part.is_finished


def _around(search: Search, opened: Array) -> LevelTable:
    table = search.table
    index = table.nearest(search.incumbent_or_root)
    radius = np.zeros(table.size, dtype=int)
    radius[opened] = _RADIUS
    return replace(table, first=table.clip(index - radius), last=table.clip(index + radius))


class _Choices:
    """Rank the table's entries in several ways. Those with the least rank are opened."""

    def __init__(self, search: Search) -> None:
        self.search = search
        model = search.model
        maps = [model.coupling.matrix, model.smooth.design.matrix]
        maps += [leaf.matrix for leaf in model.leaves()]
        links = sp.vstack([sp.csr_array(m != 0) for m in maps if sp.issparse(m)], format="csr")
        self.links = sp.csr_array(links[np.diff(links.indptr) > 1], dtype=float)
        self.kinds = [self.doubtful, self.connected] if self.links.nnz else [self.doubtful]

    def doubtful(self) -> Array:
        """Rank the entries at random, with a bias towards the doubtful ones, as in RINS.

        An entry is doubtful where the best point and the relaxation disagree.
        """
        search = self.search
        table = search.table
        doubt = np.abs(search.incumbent_or_root - search.root.v)[table.entries] / table.step
        return search.rng.exponential(size=table.size) / (np.minimum(doubt, 1) + _LEAST_DOUBT)

    def connected(self) -> Array:
        """Rank the entries by distance from a doubtful one, through rows of random lengths."""
        search = self.search
        links = self.links
        lengths = np.sqrt(np.diff(links.indptr)) * search.rng.exponential(size=links.shape[0])
        edges = scaled(links, lengths)
        edges.data *= 1 + search.rng.random(edges.nnz)
        graph = sp.block_array([[None, edges.T], [edges, None]], format="csr")
        entries = search.table.entries
        chance = self.doubtful()
        distance = dijkstra(graph, indices=entries[chance.argmin()])[entries]
        reached = np.isfinite(distance)
        return np.where(reached, distance, distance[reached].max() + chance)
