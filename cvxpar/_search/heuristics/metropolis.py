"""Simulated annealing of a quadratic on few levels, with many chains at once.

Entries that do not touch one another get one colour. All those of a colour then move together, in
every chain, after a single matrix product.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import canonical, scaled
from cvxpar._core.base.work import NONZERO
from cvxpar._run.clock import Clock
from cvxpar._search.heuristics.block import Block
from cvxpar._search.shared.level_search import Search

MAX_DENSE = 3000  # entries whose Hessian is formed as a dense matrix
_HOT = 0.45  # of the usual rise from a local minimum
_COLD = 0.04
_QUENCH = 3  # sweeps that take no rise
_MAX_COLOURS = 128  # with more, some entries that touch move together
_UNTOUCHED = 1e-9  # of the diagonal: what rounding leaves of 0
_SPARSE = 0.1  # the share of nonzeros, below which a sparse product is quicker
_CHAINS = (4, 32)
_STATES = 16_000  # entries times chains, which stay in the cache
_SWEEPS = 400  # of a run that is not paced by the clock, at most
_WORK = 6e8  # of that run
_COLOUR_WORK = 15_000
_STATE_WORK = 25


class Metropolis:
    """Hold the objective as x @ couplings @ x / 2 + costs[entry, option], in order of colour."""

    def __init__(self, search: Search) -> None:
        self._search = search
        table = search.table
        self._v = table.placed(search.root.v, table.nearest(search.root.v))
        hessian, gradient = _quadratic(search, self._v)
        couplings = _off_diagonal(hessian)
        colours = _colours(couplings) % _MAX_COLOURS
        order = np.argsort(colours, kind="stable")
        self._table = table = table.take(order)
        indices = table.clip(table.first + np.arange(table.gaps.max() + 1)[:, None])
        moves = table.value(indices) - self._v[table.entries]
        costs = table.cost(indices) + moves * (
            gradient[order] + hessian.diagonal()[order] * moves / 2
        )
        couplings = scaled(couplings[order][:, order], table.step, table.step)
        unit = np.ptp(costs, axis=0).mean() + abs(couplings).sum() / table.size or 1.0
        self._x = (moves / table.step).T.astype(np.float32).ravel()
        self._costs = ((costs - costs.min(axis=0)) / unit).T.astype(np.float32).ravel()
        self._first = np.arange(table.size, dtype=np.int32)[:, None] * len(indices)
        self._counts = table.gaps.astype(np.int32)[:, None] + 1
        self._couplings = (couplings / unit).astype(np.float32)
        if couplings.nnz > _SPARSE * table.size**2:
            self._couplings = self._couplings.toarray()
        ends = np.r_[0, np.cumsum(np.bincount(colours))].tolist()
        self._groups = [(slice(a, b), self._couplings[a:b]) for a, b in pairwise(ends)]
        self._chains = int(np.clip(_STATES // table.size, *_CHAINS))
        each = _STATE_WORK * table.size + NONZERO / 4 * couplings.nnz
        self._sweep_work = self._chains * each + _COLOUR_WORK * len(self._groups)

    def briefly(self) -> None:
        """Anneal for a counted number of sweeps, or for the step's budget if that is less."""
        run = self._search.run
        self._anneal(int(min(_SWEEPS, run.effort * _WORK / self._sweep_work)) + 1)

    def slowly(self) -> None:
        """Anneal for the whole of the step's budget."""
        self._anneal(np.inf)

    def _anneal(self, sweeps: float) -> None:
        search = self._search
        clock = Clock(search.run.budget)
        options = search.rng.integers(self._counts, size=(self._table.size, self._chains))
        options = options.astype(np.int32)
        x = self._x[self._first + options]
        for _ in range(_QUENCH):
            self._sweep(options, x, 0.0)
        _, move, change = self._proposals(options, x)
        rises = (change + move * (self._couplings @ x))[self._counts[:, 0] > 1]
        usual = float(rises.clip(0).mean())
        for share in _cooling(sweeps, clock):
            self._sweep(options, x, share * usual)
            if search.run.clock.interrupted:
                break
        values = np.sum(
            x * (self._couplings @ x) / 2 + self._costs[self._first + options], axis=0, dtype=float
        )
        search.offer(self._table.placed(self._v, self._table.first + options[:, values.argmin()]))
        search.run.end_round()

    def _proposals(self, options: Array, x: Array) -> tuple[Array, Array, Array]:
        """Return another option for each entry in each chain, its move, and its own change."""
        others = options + 1
        if self._counts.max() > 2:
            chance = self._search.rng.random(options.shape, dtype=np.float32)
            others += (chance * (self._counts - 1)).astype(np.int32)
        others -= self._counts * (others >= self._counts)
        at = self._first + others
        return others, self._x[at] - x, self._costs[at] - self._costs[self._first + options]

    def _sweep(self, options: Array, x: Array, temperature: float) -> None:
        """Offer each entry one move, and take it by Metropolis's rule."""
        others, move, change = self._proposals(options, x)
        slack = temperature * self._search.rng.standard_exponential(x.shape, np.float32) - change
        for at, couplings in self._groups:
            move[at] *= move[at] * (couplings @ x) < slack[at]
            x[at] += move[at]
        np.copyto(options, others, where=move != 0)


def _cooling(sweeps: float, clock: Clock) -> Iterator[float]:
    """Yield temperatures that fall evenly, and then 0, within the sweeps and the clock's limit."""
    count = 0
    while (done := max(count / sweeps, clock.elapsed / clock.limit if clock.limit else 1)) < 1:
        yield _HOT + (_COLD - _HOT) * done
        count += 1
    yield from [0.0] * _QUENCH


def _quadratic(search: Search, v: Array) -> tuple[Matrix, Array]:
    """Return the loss's Hessian and gradient in the discrete entries, with the others following."""
    table = search.table
    if table.size <= MAX_DENSE:
        block = Block(search.model, table, search.free, v)
        return block.hessian, block.gradient
    smooth = search.model.smooth
    data = scaled(smooth.design.matrix[:, table.entries], np.sqrt(smooth.peak_curvature))
    hessian = data.T @ data + sp.diags_array(smooth.ridge[table.entries])
    return hessian, smooth.gradient(v)[table.entries]


def _off_diagonal(hessian: Matrix) -> sp.csr_array:
    size = np.sqrt(np.abs(hessian.diagonal()))
    if not sp.issparse(hessian):
        hessian = hessian * (np.abs(hessian) > _UNTOUCHED * size * size[:, None])
    return canonical(canonical(hessian) - sp.diags_array(hessian.diagonal()))


def _colours(couplings: sp.csr_array) -> Array:
    """Give each entry the first colour that none of its neighbours has, the busiest first."""
    counts = np.diff(couplings.indptr)
    colours = np.full(counts.size, counts.size)
    for entry in np.argsort(-counts, kind="stable").tolist():
        near = colours[couplings.indices[couplings.indptr[entry] : couplings.indptr[entry + 1]]]
        colours[entry] = np.bincount(near[near <= near.size], minlength=near.size + 1).argmin()
    return colours
