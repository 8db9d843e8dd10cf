"""Long sequences of discrete entries, whose changes the model limits or charges."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from cvxpar._core.base.arrays import Array
from cvxpar._search.shared.level_search import Search

LONG = 60  # entries of a sequence
_SHORT_ROW = 4  # entries of a row that may hold a difference


class Sequences:
    """Find the differences of discrete entries that form long chains.

    Column k of `links` holds two neighbours, the earlier first, and `place[k]` counts the links
    before that one.
    """

    def __init__(self, search: Search) -> None:
        size = search.model.size
        links = _differences(search)
        graph = sp.csr_array((np.ones(links.shape[1]), tuple(links)), (size, size))
        part = connected_components(graph, directed=False)[1]
        degree = np.bincount(links.ravel(), minlength=size)
        ends = np.flatnonzero(degree == 1)
        ends = ends[np.unique(part[ends], return_index=True)[1]]
        is_chain = (np.bincount(part) >= LONG) & (np.bincount(part, degree > 2) == 0)
        ends = ends[is_chain[part[ends]]]
        self.links = links[:, np.isin(part[links[0]], part[ends])]
        self.place = np.zeros(0, dtype=int)
        if ends.size:
            distance = dijkstra(graph, False, ends, unweighted=True, min_only=True)[self.links]
            self.links = np.take_along_axis(self.links, distance.argsort(axis=0), axis=0)
            self.place = distance.min(axis=0).astype(int)
        self._part = part[self.links[0]]

    def chains(self) -> list[Array]:
        """List the entries of each sequence, in their order."""
        order = np.lexsort([self.place, self._part])
        each = np.split(self.links[:, order], np.flatnonzero(self.place[order] == 0)[1:], axis=1)
        return [np.append(links[0], links[1, -1]) for links in each]


def _differences(search: Search) -> Array:
    """List as columns the pairs of discrete entries whose difference is held from both sides."""
    model = search.model
    maps = [model.coupling.one_sided().matrix]
    for leaf in model.leaves():
        if sp.issparse(leaf.matrix) and not np.iscomplexobj(leaf.matrix):
            maps += [leaf.matrix, -leaf.matrix]
    matrix = sp.vstack(maps, format="csr")
    matrix = matrix[np.diff(matrix.indptr) <= _SHORT_ROW][:, search.table.entries].sign()
    opposed = sp.csr_array(matrix.maximum(0).T @ (-matrix).maximum(0))
    return search.table.entries[np.array(sp.triu(opposed.multiply(opposed.T)).nonzero())]
