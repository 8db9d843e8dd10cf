"""Solving integer least squares by enumeration, which proves its answer."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import scaled
from cvxpar._core.base.precision import TIGHT_GAP
from cvxpar._core.model.functions import Norms
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._proof.bound import gap_scale, trusted
from cvxpar._search.exact.lattice import Basis, Lattice
from cvxpar._search.shared.level_search import Search

NODES = 3_000_000  # for a whole call of `quantize`
SOURCE = "lattice enumeration"
_MAX_ENTRIES = 1200
_MAX_SHORTFALL = 24  # entries beyond the rank, each of which at least doubles the tree
_SMALL_TREE = 30_000  # nodes, which take less time than setting up another basis
_BEAM_WORK = 20_000  # the beam's width times the entries
_LEAVES, _REFITS = 3000, 60  # that are judged one by one, without and with continuous entries
_SHRUNK = 0.8 ** np.arange(1, 3)  # spheres to try, in case the best point is not the optimum


def suits(search: Search, model: Model) -> bool:
    """Whether a dense factor of the model is affordable, and may be nearly regular."""
    smooth = model.smooth
    rank = smooth.design.height + np.count_nonzero(smooth.ridge) + model.coupling.equal.sum()
    size = np.count_nonzero(np.less(*search.relaxed.box))
    return bool(search.table.gaps.any() and size <= min(rank + _MAX_SHORTFALL, _MAX_ENTRIES))


def decode(search: Search, nodes: int = NODES) -> int:
    """Search a model with a quadratic loss within so many nodes, and return how many are left."""
    model = search.model
    lattice, best, size = Lattice(search, model), None, np.inf
    tried = []
    for basis in lattice.bases():
        search.monitor.check_time()
        _offer_beam(search, lattice, basis, 3 if search.free.size else 20)
        tried.append(basis)
        if search.is_done:
            return nodes
        if (estimate := _estimate(search, basis, _limit(search), nodes)) < size:
            best, size = basis, estimate
        if size < _SMALL_TREE:
            break
    if best is not None:
        return nodes - _enumerate(search, lattice, best, np.inf, nodes)
    if search.best is not None and tried and not (len(model.coupling) or model.cones):
        for share, basis in itertools.product(_SHRUNK, tried[:2]):
            limit = lattice.constant + share * (search.value - lattice.constant)
            if _estimate(search, basis, limit, nodes / 2) < np.inf:
                return nodes - _enumerate(search, lattice, basis, limit, nodes)
    return nodes


def decode_surrogate(search: Search) -> None:
    """Offer what is best for the surrogate. Nothing is proved."""
    lattice = Lattice(search, search.surrogate)
    for basis in itertools.islice(lattice.bases(), 2):
        search.monitor.check_time()
        _offer_beam(search, lattice, basis, 5 if search.free.size else 300)


def decode_norm(search: Search) -> None:
    """A loss that is one Euclidean norm has the minimiser of its square."""
    model, (term,) = search.model, search.model.symbolic
    assert term.form is not None
    (block,) = term.form.blocks
    matrix, one = scaled(block.design.matrix, block.scale), np.ones(block.offset.size)
    smooth = replace(model.smooth, constant=0.0).with_squares(matrix, block.offset, one)
    squared = replace(model, smooth=smooth, symbolic=())
    inner = Search(squared, search.monitor.inner(squared))
    if not suits(inner, squared):
        return
    inner.root = Point(search.root.v)
    inner.offer(search.incumbent)
    decode(inner)
    search.offer(inner.incumbent)
    if 0 < (square := inner.monitor.bound.value) < np.inf:
        constant = model.smooth.constant + term.form.constant
        search.monitor.prove(trusted(constant + block.function.weight[0] * np.sqrt(square), SOURCE))


def is_one_norm(search: Search) -> bool:
    model, smooth = search.model, search.model.smooth
    form = model.symbolic[0].form if len(model.symbolic) == 1 else None
    if form is None or len(form.blocks) != 1 or smooth.rows or smooth.has_ridge:
        return False
    f, table = form.blocks[0].function, search.table
    is_free = not (table.weight.any() and table.heights.any())
    return (
        isinstance(f, Norms)
        and f.weight.size == 1
        and is_free
        and not (smooth.linear.any() or form.linear.any())
    )


def _limit(search: Search) -> float:
    """Just below the best value, so that ties need not be visited."""
    if search.best is None:
        return np.inf
    gap = min(search.monitor.options.tol / 2, TIGHT_GAP) * gap_scale(search.model, search.value)
    return search.value - gap


def _estimate(search: Search, basis: Basis, limit: float, most: float) -> float:
    return basis.tree.estimate(limit, most, search.rng) if limit < np.inf else np.inf


def _offer_beam(search: Search, lattice: Lattice, basis: Basis, count: int) -> None:
    leaves = basis.tree.beam(max(int(search.effort * _BEAM_WORK) // lattice.table.size, 1))
    for _, v in itertools.islice(_points(search, lattice, basis, leaves), count):
        search.offer(v)


def _points(
    search: Search, lattice: Lattice, basis: Basis, leaves: Array
) -> Iterator[tuple[int, Array]]:
    """The leaves that are on the levels and meet the discrete rows: their numbers, and v."""
    table = search.table
    indices = np.tile(table.first, (len(leaves), 1))
    indices[:, table.gaps > 0], inside = lattice.indices(basis, leaves)
    at = np.flatnonzero(inside)
    for i in at[search.meets_rows(indices[at])].tolist():
        yield i, table.placed(search.root.v, indices[i])


def _enumerate(search: Search, lattice: Lattice, basis: Basis, radius: float, nodes: int) -> int:
    """Judge every leaf below the radius and the best value. Returns the nodes that it took."""
    tree, offers = basis.tree, _REFITS if search.free.size else _LEAVES
    least = np.inf

    def limit() -> float:
        return min(radius, _limit(search))

    for leaves, scores in tree.leaves(limit):
        for i, v in _points(search, lattice, basis, leaves) if len(leaves) else ():
            if scores[i] >= limit() or (offers := offers - 1) < 0:
                break
            least = min(least, search.settle(v))
        search.monitor.check_time()
        if tree.visited > nodes or offers < 0:
            return tree.visited
    search.monitor.prove(trusted(min(least, limit()), SOURCE))
    return tree.visited
