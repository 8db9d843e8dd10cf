"""Large neighbourhood search: a mixed-integer solver moves some entries while the rest stay."""

import itertools
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import scaled
from cvxpar._run.clock import Clock
from cvxpar._search.exact.integer_program import IntegerProgram
from cvxpar._search.shared.level_search import Search
from cvxpar._search.shared.level_table import LevelTable

_FIRST_SIZE = 30  # entries
_GROWTH = 1.4
_RADIUS = 3  # levels either side of the best point
_SHARE, _TIME_SHARE = 0.1, 0.2  # of the whole problem's work, and of the time, for each
_ROUNDS, _PATIENCE = 24, 3  # without a time limit: in all, and unfinished since the last gain
_LARGE = 10_000  # entries of v, with which a finished one is as dear as an unfinished one
_LEAST_DOUBT, _ON_LEVEL = 0.05, 1e-5  # steps


def round_by_solver(program: IntegerProgram, seconds: float) -> None:
    """The best way to round each entry of the root up or down, as in Berthold's RENS."""
    table = program.search.table
    x, slack = program.search.root.v[table.entries], _ON_LEVEL * table.step
    first = table.below(x + slack)
    near = replace(table, first=first, last=table.clip(first + (table.value(first) < x - slack)))
    if program.takes(near):
        program.solve(near, program.effort(near, seconds, 2 * _SHARE))
        program.search.end_round()


def search_neighbourhoods(program: IntegerProgram, seconds: float) -> None:
    """A neighbourhood grows while the solver finishes it, and shrinks while it does not."""
    search, clock, fruitless = program.search, Clock(seconds), 0.0
    table, choices = search.table, _Choices(search)
    sizes = [float(min(_FIRST_SIZE, table.size / 2))] * len(choices.kinds)
    for count in itertools.count():
        is_spent = seconds == np.inf and (count >= _ROUNDS or fruitless >= _PATIENCE)
        kind, before = count % len(sizes), search.value
        if (
            is_spent
            or clock.seconds_left <= 0
            or search.is_done
            or min(sizes) > _GROWTH * table.size
        ):
            return
        near = _around(search, np.argsort(choices.kinds[kind]())[: int(sizes[kind]) + 1])
        if not program.takes(near):
            sizes[kind] /= 2
            if sizes[kind] < 2:
                return
            continue
        effort = program.effort(near, min(_TIME_SHARE * seconds, clock.seconds_left), _SHARE)
        found = program.solve(near, effort)
        sizes[kind] *= _GROWTH if found.is_finished else 1 / _GROWTH
        spent = min(search.model.size / _LARGE, 1) if found.is_finished else 1
        fruitless = 0 if search.value < before else fruitless + spent
        search.end_round()


def _around(search: Search, opened: Array) -> LevelTable:
    table = search.table
    index = table.nearest(search.incumbent)
    reach = np.zeros(table.size, dtype=int)
    reach[opened] = _RADIUS
    return replace(table, first=table.clip(index - reach), last=table.clip(index + reach))


class _Choices:
    """Ways to rank the table's entries. Those with the least rank are opened."""

    def __init__(self, search: Search) -> None:
        self.search, model = search, search.model
        maps = [model.coupling.matrix, model.smooth.design.matrix]
        maps += [leaf.matrix for leaf in model.leaves()]
        links = sp.vstack([sp.csr_array(m != 0) for m in maps if sp.issparse(m)], format="csr")
        self.links = sp.csr_array(links[np.diff(links.indptr) > 1], dtype=float)
        self.kinds = [self.doubtful, self.connected] if self.links.nnz else [self.doubtful]

    def doubtful(self) -> Array:
        """By chance, but first where the best point and the relaxation disagree, as in RINS."""
        search, table = self.search, self.search.table
        doubt = np.abs(search.incumbent - search.root.v)[table.entries] / table.step
        return search.rng.exponential(size=table.size) / (np.minimum(doubt, 1) + _LEAST_DOUBT)

    def connected(self) -> Array:
        """By distance from a doubtful entry, through rows of random lengths."""
        search, links = self.search, self.links
        lengths = np.sqrt(np.diff(links.indptr)) * search.rng.exponential(size=links.shape[0])
        edges = scaled(links, lengths)
        edges.data *= 1 + search.rng.random(edges.nnz)
        graph = sp.block_array([[None, edges.T], [edges, None]], format="csr")
        entries, chance = search.table.entries, self.doubtful()
        distance = dijkstra(graph, indices=entries[chance.argmin()])[entries]
        reached = np.isfinite(distance)
        return np.where(reached, distance, distance[reached].max() + chance)
