"""Solving integer least squares by enumeration, which proves its answer."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import scaled
from cvxpar._core.base.precision import TIGHT_GAP
from cvxpar._core.model.functions import Norms
from cvxpar._core.model.point import Point
from cvxpar._proof.bound import gap_scale
from cvxpar._proof.claims import trusted
from cvxpar._search.exact.lattice import Basis, Lattice
from cvxpar._search.exact.leaves import Leaves
from cvxpar._search.shared.level_search import Search

SOURCE = "lattice enumeration"
_SMALL_TREE = 30_000  # nodes, which take less time than setting up another basis
_BEAM_WORK = 20_000  # the beam's width times the entries
_LEAVES = 3000  # that are judged one by one, without continuous entries
_REFITS = 60  # the same with continuous entries, where each takes a convex solve
_SHRUNK = 0.8 ** np.arange(1, 3)  # spheres to try, in case the best point is not the optimum


def is_quadratic(search: Search) -> bool:
    return search.model.smooth.is_quadratic and not search.model.symbolic


def is_one_norm(search: Search) -> bool:
    """Say whether the objective is a single Euclidean norm, and the levels cost nothing."""
    model = search.model
    smooth = model.smooth
    form = model.symbolic[0].form if len(model.symbolic) == 1 else None
    if form is None or len(form.blocks) != 1 or smooth.rows or smooth.has_ridge:
        return False
    f = form.blocks[0].function
    has_costs = search.table.weight.any() and search.table.heights.any()
    is_tilted = smooth.linear.any() or form.linear.any()
    return isinstance(f, Norms) and f.weight.size == 1 and not (has_costs or is_tilted)


def decode(search: Search, nodes: int) -> int:
    """Search a model with a quadratic loss within so many nodes, and return how many are left."""
    assert is_quadratic(search)  # the bound would be false otherwise
    model = search.model
    lattice = Lattice(search, model)
    best = None
    size = np.inf
    tried = []
    for basis in lattice.bases():
        search.run.check_time()
        _offer_beam(search, lattice, basis, 3 if search.free.size else 20)
        tried.append(basis)
        if search.store.is_proved:
            return nodes
        estimate = _estimate(search, basis, _limit(search), nodes)
        if estimate < size:
            best = basis
            size = estimate
        if size < _SMALL_TREE:
            break
    if best is not None:
        return nodes - _enumerate(search, lattice, best, np.inf, nodes)
    if search.store.incumbent is not None and tried and not (len(model.coupling) or model.cones):
        for share, basis in itertools.product(_SHRUNK, tried[:2]):
            limit = lattice.constant + share * (search.store.value - lattice.constant)
            if _estimate(search, basis, limit, nodes / 2) < np.inf:
                return nodes - _enumerate(search, lattice, basis, limit, nodes)
    return nodes


def decode_norm(search: Search, nodes: int) -> None:
    """Search a loss that is one Euclidean norm, which has the minimiser of its square."""
    assert is_one_norm(search)  # the bound would be false otherwise
    model = search.model
    (term,) = model.symbolic
    assert term.form is not None
    (block,) = term.form.blocks
    matrix = scaled(block.design.matrix, block.scale)
    one = np.ones(block.offset.size)
    smooth = replace(model.smooth, constant=0.0).with_squares(matrix, block.offset, one)
    inner = Search(search.run.inner(replace(model, smooth=smooth, symbolic=())))
    inner.root = Point(search.root.v)
    inner.offer(search.incumbent_or_root)
    decode(inner, nodes)
    search.offer(inner.incumbent_or_root)
    square = inner.store.bound.value
    if 0 < square < np.inf:
        constant = model.smooth.constant + term.form.constant
        search.store.prove(trusted(constant + block.function.weight[0] * np.sqrt(square), SOURCE))


def _limit(search: Search) -> float:
    """Return a limit just below the best value, so that ties need not be visited."""
    if search.store.incumbent is None:
        return np.inf
    gap = min(search.run.options.tol / 2, TIGHT_GAP) * gap_scale(search.model, search.store.value)
    return search.store.value - gap


def _estimate(search: Search, basis: Basis, limit: float, most: float) -> float:
    return basis.tree.estimate(limit, most, search.rng) if limit < np.inf else np.inf


def beam_width(search: Search) -> int:
    entries = int(np.count_nonzero(search.table.gaps))
    return max(int(search.run.effort * _BEAM_WORK) // max(entries, 1), 1)


def _offer_beam(search: Search, lattice: Lattice, basis: Basis, count: int) -> None:
    leaves = basis.tree.beam(beam_width(search))
    for _, v in itertools.islice(leaf_points(search, lattice, basis, leaves), count):
        search.offer(v)


def leaf_points(
    search: Search, lattice: Lattice, basis: Basis, leaves: Array
) -> Iterator[tuple[int, Array]]:
    """Yield the number and v of each leaf that is on the levels and meets the discrete rows."""
    table = search.table
    indices = np.tile(table.first, (len(leaves), 1))
    indices[:, table.gaps > 0], inside = lattice.indices(basis, leaves)
    at = np.flatnonzero(inside)
    for i in at[search.meets_rows(indices[at])].tolist():
        yield i, table.placed(search.root.v, indices[i])


def _enumerate(search: Search, lattice: Lattice, basis: Basis, radius: float, nodes: int) -> int:
    """Judge every leaf below the radius and the best value, and return the nodes that it took."""
    tree = basis.tree
    offers = _REFITS if search.free.size else _LEAVES
    least = np.inf

    def limit() -> float:
        return min(radius, _limit(search))

    for leaves, scores in tree.leaves(limit):
        if len(leaves):
            for i, v in leaf_points(search, lattice, basis, leaves):
                if scores[i] >= limit():
                    break
                offers -= 1
                if offers < 0:
                    break
                least = min(least, search.kept(Leaves).settle(v))
                search.run.check_time()
        search.run.check_time()
        if tree.visited > nodes or offers < 0:
            return tree.visited
    search.store.prove(trusted(min(least, limit()), SOURCE))
    return tree.visited
