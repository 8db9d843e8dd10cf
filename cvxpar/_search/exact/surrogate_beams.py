"""Beams on the surrogate's lattice, whose centre follows the true loss. Nothing is proved."""

from itertools import islice

import numpy as np
import scipy.linalg as la

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import TINY
from cvxpar._search.exact.enumeration import SphereTree
from cvxpar._search.exact.lattice import Basis, Lattice
from cvxpar._search.exact.sphere_decoding import beam_width, leaf_points
from cvxpar._search.shared.level_search import Search

_STEPS = 16  # of the centre, in one walk
_NARROWING = 3  # of the beam, once the centre moves
_JUDGED = 300
_REFITTED = 5  # the same, with continuous entries
_LEADERS = 20  # points whose gradients are averaged, which smooths a kink
_LENGTHS = (0.1, 0.6)  # of a step, in the distance between the leaders


class SurrogateBeams:
    """Run beams from a moving centre, since the surrogate ranks points only roughly.

    The centre moves down the true gradient at the beam's best points, in the surrogate's metric.
    """

    def __init__(self, search: Search) -> None:
        self._search = search
        self._lattice = Lattice(search, search.surrogate)
        self._bases = list(islice(self._lattice.bases(), 2))
        self._tree: SphereTree | None = None

    def search(self) -> None:
        """Choose the better basis if that is still to do, and walk on from the last centre."""
        search = self._search
        width = beam_width(search)
        if self._tree is None and self._bases:
            values = [self._judge(basis, basis.tree.beam(width)) for basis in self._bases]
            self._bases = [self._bases[int(np.argmin(values))]]
        if search.free.size or not self._bases:
            return
        (basis,) = self._bases
        tree = self._tree or basis.tree
        before = search.store.value
        length = search.rng.uniform(*_LENGTHS)
        for _ in range(int(_STEPS * search.run.effort)):
            leaves = tree.beam(max(width // _NARROWING, 1))
            self._judge(basis, leaves)
            centre = tree.centre - length * self._direction(basis, leaves[:_LEADERS])
            tree = SphereTree(tree.upper, centre, 0.0, tree.options)
        goes_on = search.store.value < before or search.rng.random() < 0.5
        self._tree = tree if goes_on else basis.tree

    def _judge(self, basis: Basis, leaves: Array) -> float:
        """Offer the best leaves, and return the least objective among them."""
        search = self._search
        search.run.check_time()
        points = leaf_points(search, self._lattice, basis, leaves)
        least = np.inf
        for _, v in islice(points, _REFITTED if search.free.size else _JUDGED):
            value = search.model.objective(v)
            if search.free.size or value < search.store.value:
                value = search.offer(v)
            least = min(least, value)
        return least

    def _direction(self, basis: Basis, leaves: Array) -> Array:
        model = self._search.model
        table = self._lattice.table
        upper = basis.tree.upper
        gradient = np.zeros(model.size)
        for _, v in leaf_points(self._search, self._lattice, basis, leaves):
            gradient += model.smooth.gradient(v)
            for term in model.symbolic:
                gradient += term.subgradient(v)
        slope = (gradient[table.entries] * table.step) @ basis.change
        pull = la.solve_triangular(upper, slope, trans="T")
        spread = np.linalg.norm(upper @ (leaves[0] - leaves.mean(axis=0)))
        return la.solve_triangular(upper, pull) * spread / (np.linalg.norm(pull) + TINY)
