"""Search for a smooth loss under linear constraints: beam and tabu search on blocks of entries."""

import numpy as np
import scipy.sparse as sp

from cvxpar._discrete.block import Block
from cvxpar._discrete.state import Search
from cvxpar._modelling.model import Point
from cvxpar._typing import Array

_MAX_WHOLE = 2000  # entries that plain error-feedback rounding takes at once
_GPTQ_DAMPING = 0.01
P = dict(block=256, width=256, rounds=12, tabu=60, lo=-3.5, hi=-1.0)


def smooth_search(search: Search, root: Point) -> None:
    """Improve the search's best point. `root` is the optimum of its relaxation."""
    model, ladder, rng = search.model, search.ladder, search.rng
    pull = model.smooth.gradient(root.v)
    if root.multipliers is not None and len(model.rows):
        pull += model.coupling.matrix.T @ root.multipliers[model.rows.counts > 1]
    anchor = (root.v, -pull)
    _offer(search, root.v)
    _error_feedback(search, root)
    _offer(search, _swept(search, root.v, anchor))
    search.end_round()
    size = min(ladder.size, P["block"])
    # Small problems are searched almost exhaustively; large ones need a round for each block.
    rounds = P["rounds"] * (0.5 if size < 16 else 1) * min(np.sqrt(ladder.size / size), 5)
    width = int(max(P["width"] * min(search.effort, 1), 16) * (4 if size <= 64 else 1))
    for count in range(max(round(rounds * search.effort), 1)):
        if search.is_done:
            break
        whole = ladder.size == size
        v = search.best if search.best is not None and (count % 2 or not whole) else root.v
        block = Block(model, ladder.take(_neighbourhood(search, size)), search.free, v)
        damping = 10 ** rng.uniform(P["lo"], P["hi"])
        rungs = block.rounded(damping, width, anchor if count % 3 < 2 else None)
        if rungs is not None:
            for rung in rungs[: 1 if model.smooth.is_quadratic else 4]:
                search.offer(block.point(rung))
            _offer(search, block.point(block.tabu(rungs[0], P["tabu"], rng)))
        search.end_round()
    if search.best is not None:
        block = Block(model, ladder.take(_neighbourhood(search, size)), search.free, search.best)
        start = block.ladder.nearest(search.best)
        _offer(search, block.point(block.tabu(start, int(3 * P["tabu"] * search.effort) + 5, rng)))
    search.end_round()


def _error_feedback(search: Search, root: Point) -> None:
    """The plain method, in both orders, so that the answer is never worse than it."""
    model, ladder = search.model, search.ladder
    if ladder.size > _MAX_WHOLE:
        return
    start = model.centre if model.smooth.is_quadratic else root.v
    block = Block(model, ladder, search.free, start)
    for order in (np.argsort(ladder.entries), np.argsort(-ladder.entries)):
        search.monitor.check_time()
        rungs = block.rounded(_GPTQ_DAMPING, 1, order=order)
        if rungs is not None:
            _offer(search, block.point(rungs[0]))


def _swept(search: Search, v: Array, anchor: tuple[Array, Array]) -> Array:
    """Round the entries that are off the levels, a block at a time."""
    ladder, size = search.ladder, P["block"]
    off = np.flatnonzero(ladder.value(ladder.nearest(v)) != v[ladder.entries])
    for start in range(0, off.size, size // 2):
        search.monitor.check_time()
        # Each block overlaps the next, which gives its last entries a second chance.
        block = Block(search.model, ladder.take(off[start : start + size]), search.free, v)
        rungs = block.rounded(_GPTQ_DAMPING, 16, anchor)
        v = v if rungs is None else block.point(rungs[0])
        if start + size >= off.size:
            break
    return v


def _neighbourhood(search: Search, size: int) -> Array:
    """Rows of the ladder: all of them, a random set, or for sparse data a connected one."""
    ladder, design, rng = search.ladder, search.model.smooth.design, search.rng
    if size == ladder.size:
        return np.arange(size)
    closeness = rng.random(ladder.size)
    if sp.issparse(design.matrix):
        links, reach = abs(design.matrix), np.zeros(design.width)
        reach[rng.choice(ladder.entries)] = 1
        for _ in range(8):
            reach += links.T @ (links @ reach) / (reach @ search.model.stiffness)
            if np.count_nonzero(reach) > 2 * size:
                break
        closeness = 1e-9 * closeness * reach.max() + reach[ladder.entries]
    return np.sort(np.argpartition(-closeness, size)[:size])


def _offer(search: Search, v: Array) -> None:
    """Offer the rounding of v, and where single moves lead from it."""
    v = search.ladder.placed(v, search.ladder.nearest(v))
    search.offer(v)
    if not len(search.model.coupling):
        search.offer(_descended(search, v))


def _descended(search: Search, v: Array) -> Array:
    """Take the moves of one entry by one rung that help, many at once while that works."""
    model, ladder = search.model, search.ladder
    smooth, rung, value, batch = model.smooth, ladder.nearest(v), model.objective(v), ladder.size
    for _ in range(200):
        t = smooth.design.forward(v)
        gradient = smooth.gradient(v, smooth.slope(t))[ladder.entries]
        curvature = (smooth.design.column_squares(smooth.curvature(t)) + smooth.ridge)[ladder.entries]
        then = ladder.clip(rung + np.array([[1], [-1]]))
        move = ladder.value(then) - v[ladder.entries]
        gains = move * (gradient + curvature * move / 2) + ladder.cost(then) - ladder.cost(rung)
        then, gain = then[gains.argmin(axis=0), np.arange(ladder.size)], gains.min(axis=0)
        helpful = np.argsort(gain)[: np.count_nonzero(gain < 0)]
        batch = min(2 * batch, helpful.size)
        while batch:
            trial = rung.copy()
            trial[helpful[:batch]] = then[helpful[:batch]]
            if (new := model.objective(ladder.placed(v, trial))) < value:
                break
            batch //= 2
        if not batch:
            break
        rung, v, value = trial, ladder.placed(v, trial), new
        search.monitor.check_time()
    return v
