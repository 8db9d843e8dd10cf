"""Search for a smooth loss under linear constraints: beam and tabu search on blocks of entries."""

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import times
from cvxpar._core.model.point import Point
from cvxpar._search.heuristics.block import Block
from cvxpar._search.heuristics.tabu import tabu_search
from cvxpar._search.shared.level_search import Search

_MAX_WHOLE = 2000  # entries that plain error-feedback rounding takes at once
_GPTQ_DAMPING = 0.01
_MAX_CORE = 1000  # rows for which the finest columns are looked for
_BLOCK = 256
_WIDTH = 1024
_ROUNDS = 12
_TABU_STEPS = 100
_SPANNED = 1e-6  # a column with less of its square outside the basis adds no direction
_TIE_BREAK = 1e-9  # the weight of chance among entries that are equally well connected


def round_with_feedback(search: Search) -> None:
    """Offer the quick answers: the rounded root after a descent, and plain error feedback."""
    _offer(search, search.root.v)
    _error_feedback(search, search.root)
    search.run.end_round()


def block_search(search: Search) -> None:
    """Improve the search's best point."""
    blocks = _Blocks(search)
    for count in range(blocks.rounds):
        if search.store.is_proved:
            break
        from_best = count % 2 == 1 or blocks.size < search.table.size
        block = blocks.at(search.incumbent_or_root if from_best else search.root.v)
        _search_block(search, block, blocks.beam_width)
        search.run.end_round()
    if search.store.incumbent is not None:
        block = blocks.at(search.store.incumbent)
        steps = int(3 * _TABU_STEPS * search.run.effort) + 5
        start = block.table.nearest(search.store.incumbent)
        _offer(search, block.point(tabu_search(block, start, steps, search.rng)))
    search.run.end_round()


class _Blocks:
    """Choose the blocks to search: how many, how large, and which entries each holds."""

    def __init__(self, search: Search) -> None:
        self.search = search
        self.core = _finest_columns(search)
        total = search.table.size
        self.size = size = min(total, int(1.2 * self.core.size) + 24 if self.core.size else _BLOCK)
        # More rounds where a block is a small part of the whole, and less work where it is large.
        rounds = _ROUNDS * min(np.sqrt(total / size), 3) * min(size / 24, _BLOCK / size, 1)
        self.rounds = max(round(rounds * search.run.effort), 1)
        self.beam_width = int(max(_WIDTH * search.run.effort * min(150 / size, 1), 16))

    def at(self, v: Array) -> Block:
        search = self.search
        table = search.table.take(_neighbourhood(search, self.size, self.core))
        return Block(search.surrogate, table, search.free, v)


def _search_block(search: Search, block: Block, width: int) -> None:
    """Run a beam search with a random damping, and then a tabu search from its best point."""
    indices = block.rounded(10 ** search.rng.uniform(-5, -1.5), width)
    if indices is None:
        return
    # The less the quadratic says about the true objective, the more of the beam is worth judging.
    model = search.surrogate
    if model is search.model and model.smooth.is_quadratic and not model.cones:
        judged = 1
    elif search.free.size:
        judged = 3
    else:
        judged = 50
    for index in indices[:judged]:
        search.offer(block.point(index))
    _offer(search, block.point(tabu_search(block, indices[0], _TABU_STEPS, search.rng)))


def _error_feedback(search: Search, root: Point) -> None:
    """Round with plain error feedback in both orders, so that the answer is never worse than it."""
    model = search.surrogate
    table = search.table
    if table.size > _MAX_WHOLE:
        return
    start = model.centre if model.smooth.is_quadratic else root.v
    block = Block(model, table, search.free, start)
    for order in (np.argsort(table.entries), np.argsort(-table.entries)):
        search.run.check_time()
        indices = block.rounded(_GPTQ_DAMPING, 1, order=order)
        if indices is not None:
            _offer(search, block.point(indices[0]))


def _finest_columns(search: Search) -> Array:
    """Return rows of the table whose columns span wide dense data with a small volume.

    Their lattice is the finest, so rounding on it loses least. For other data there are none.
    """
    table = search.table
    smooth = search.surrogate.smooth
    design = smooth.design
    if sp.issparse(design.matrix) or not 0 < design.height < min(table.size / 2, _MAX_CORE):
        return np.zeros(0, dtype=int)
    steps = search.surrogate.units.step[table.entries]
    root = np.sqrt(smooth.peak_curvature)

    def compute() -> Array:
        columns = design.columns(table.entries, steps) * root[:, None]
        whole = np.einsum("ij,ij->j", columns, columns)
        left = whole.copy()
        basis = np.zeros((design.height, 0))
        chosen = []
        for _ in range(design.height):
            usable = left > _SPANNED * whole
            if not usable.any():
                break
            chosen.append(np.argmin(np.where(usable, left, np.inf)))
            column = columns[:, chosen[-1]]
            direction = column - times(basis, times(basis.T, column))
            basis = np.column_stack([basis, direction / np.linalg.norm(direction)])
            left -= times(columns.T, basis[:, -1].copy()) ** 2
        return np.array(chosen, dtype=int)

    return design.shared((table.entries, steps, root), compute)


def _neighbourhood(search: Search, size: int, core: Array) -> Array:
    """Choose rows of the table: `core` and a random set, or for sparse data a connected set."""
    table = search.table
    design = search.surrogate.smooth.design
    rng = search.rng
    if size == table.size:
        return np.arange(size)
    closeness = rng.random(table.size)
    closeness[core] += 1
    if sp.issparse(design.matrix):
        links = abs(design.matrix)
        influence = np.zeros(design.width)
        influence[rng.choice(table.entries)] = 1
        for _ in range(8):
            total = influence @ search.surrogate.units.curvature
            influence += links.T @ (links @ influence) / total
            if np.count_nonzero(influence) > 2 * size:
                break
        closeness = _TIE_BREAK * closeness * influence.max() + influence[table.entries]
    return np.sort(np.argpartition(-closeness, size)[:size])


def _offer(search: Search, v: Array) -> None:
    """Offer the rounding of v, and where single moves lead from it."""
    v = search.table.placed(v, search.table.nearest(v))
    search.offer(v)
    if not len(search.surrogate.coupling):
        search.offer(_descended(search, v))


def _descended(search: Search, v: Array) -> Array:
    """Take the moves of one entry by one level that help, many at once while that works."""
    model = search.surrogate
    table = search.table
    smooth = model.smooth
    index = table.nearest(v)
    value = model.objective(v)
    batch = table.size
    for _ in range(200):
        t = smooth.design.forward(v)
        gradient = smooth.gradient(v, smooth.slope(t))[table.entries]
        curvature = smooth.design.column_squares(smooth.curvature(t)) + smooth.ridge
        moves = table.moves(index)
        changes = moves.change(gradient, curvature[table.entries])
        then = moves.indices[changes.argmin(axis=0), np.arange(table.size)]
        gain = changes.min(axis=0)
        helpful = np.argsort(gain)[: np.count_nonzero(gain < 0)]
        batch = min(2 * batch, helpful.size)
        while batch:
            trial = index.copy()
            trial[helpful[:batch]] = then[helpful[:batch]]
            if (new := model.objective(table.placed(v, trial))) < value:
                break
            batch //= 2
        if not batch:
            break
        index = trial
        v = table.placed(v, trial)
        value = new
        search.run.check_time()
    return v
