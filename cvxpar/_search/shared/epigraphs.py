"""Epigraph variables, such as t in "minimise t subject to abs(r) <= t", put back into the loss.

A search can then judge a point without a convex solve, and sees the loss that t stood for.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical, scaled, selection
from cvxpar._core.model.blocks import Budget, Cone, RowBlock, Sum
from cvxpar._core.model.functions import Maxima
from cvxpar._core.model.model import Model
from cvxpar._core.model.reindexing import reindexed
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.model.symbolic import SymbolicTerm
from cvxpar._core.symbolic.kinds import Kind, kind_of
from cvxpar._core.symbolic.tree import Leaf, Node


class _Fold(NamedTuple):
    """Hold the term that replaces some entries, which at their best are its node times `scale`."""

    term: SymbolicTerm
    entries: Array
    scale: Array


@dataclass(frozen=True, eq=False)
class Epigraphs:
    """Hold the `model` that is left on the kept entries, once the others are folded away."""

    model: Model
    is_kept: Array
    folds: list[_Fold]

    @staticmethod
    def of(model: Model) -> Epigraphs | None:
        """Return the model folded, or None unless every continuous entry is such a variable."""
        is_kept = model.is_discrete
        entries = np.flatnonzero(~is_kept)
        if not (is_kept.any() and entries.size and model.smooth.linear[entries].all()):
            return None
        rows = model.rows.joined(_bounds(model, entries))
        is_floor = abs(rows.matrix) @ ~is_kept > 0
        of_cones = {cone: fold for cone in model.cones if (fold := _cone_fold(model, cone))}
        folds = _with_row_folds(model, rows.take(is_floor), list(of_cones.values()))
        if folds is None:
            return None
        rest = replace(
            model,
            rows=rows.take(~is_floor),
            symbolic=(*model.symbolic, *(fold.term for fold in folds)),
            cones=tuple(cone for cone in model.cones if cone not in of_cones),
        )
        if _has_other_uses(rest, entries):
            return None
        return Epigraphs(reindexed(rest, np.flatnonzero(is_kept), 0.0 * is_kept), is_kept, folds)

    def unfolded(self, v: Array) -> Array:
        """Return the original model's point, for a point of the folded one."""
        whole = np.zeros(self.is_kept.size)
        whole[self.is_kept] = v
        for term, entries, scale in self.folds:
            whole[entries] = scale * np.ravel(term.node.value(whole))
        return whole


def _bounds(model: Model, entries: Array) -> LinearRows:
    ends = (model.lower[entries], model.upper[entries])
    return LinearRows.between(selection(entries, model.size), np.zeros(entries.size), *ends)


def _has_other_uses(model: Model, entries: Array) -> bool:
    """Say whether the entries appear anywhere but in the linear cost, the rows and the bounds."""
    smooth = model.smooth
    if smooth.column_curvature[entries].any() or smooth.ridge[entries].any():
        return True
    leaves = (*model.leaves(), *(leaf for node in model.domain for leaf in node.leaves()))
    return any(abs(each.matrix[:, entries]).sum() for each in (*leaves, *model.terms))


def _cone_fold(model: Model, cone: Cone) -> _Fold | None:
    """Fold a scalar constraint f(v) <= a t, for a continuous entry t, if the cone is one."""
    if kind_of(cone.atom) is not Kind.INEQUALITY or cone.atom.size != 1:
        return None
    node, side = cone.children
    if not (isinstance(node, Node) and isinstance(side, Leaf)) or side.offset.any():
        return None
    a = canonical(side.matrix)
    weight = model.smooth.linear[a.indices] / a.data
    if a.nnz != 1 or model.is_discrete[a.indices].any() or weight <= 0:
        return None
    form = None
    if isinstance(cone.limit, Budget) and not cone.limit.radius:
        whole = cone.limit.form
        blocks = tuple(
            replace(each, function=replace(each.function, weight=weight * each.function.weight))
            for each in whole.blocks
        )
        linear = weight * (whole.linear + a.toarray().ravel())
        form = Sum(blocks, linear, float(weight[0] * whole.constant))
    return _Fold(SymbolicTerm(node, weight, form), a.indices, 1 / a.data)


def _with_row_folds(model: Model, rows: LinearRows, folds: list[_Fold]) -> list[_Fold] | None:
    """Add folds for the other continuous entries, or return None if some row is not a floor.

    A floor limits just one such entry, from the side to which its cost pushes it.
    """
    cost = model.smooth.linear
    is_left = ~model.is_discrete
    uses = canonical(scaled(rows.matrix, columns=np.sign(cost) * is_left))
    is_one_sided = uses.nnz == len(rows) and np.all(uses.data < 0) and not rows.equal.any()
    if not is_one_sided or rows.remainder is not None:
        return None
    owner = uses.indices
    matrix = canonical(scaled(rows.matrix, -1 / uses.data, 1.0 * ~is_left))
    floors = LinearRows(matrix, -rows.offset / uses.data, rows.equal)
    can_be_positive = (floors.counts > 0) | (floors.offset > 0)
    for term, entries, _ in folds:
        is_own = owner == entries
        if not is_left[entries] or np.any(is_own & (can_be_positive | (not term.is_nonneg))):
            return None
        is_left[entries] = False
    sizes = np.bincount(owner, minlength=model.size) * is_left
    if np.any(sizes[is_left] < 2):
        return None
    order = np.argsort(owner, kind="stable")
    for size in np.unique(sizes[is_left]):
        entries = np.flatnonzero(sizes == size)
        term = _maxima(floors.take(order[sizes[owner[order]] == size]), np.abs(cost[entries]))
        folds = [*folds, _Fold(term, entries, np.sign(cost[entries]))]
    return folds


def _maxima(rows: LinearRows, weight: Array) -> SymbolicTerm:
    """Return the weighted sum of the largest of each run of rows. The runs have one length."""
    shape = (len(rows) // weight.size, weight.size)
    matrix = rows.design.matrix
    node = Node(cp.max(cp.Variable(shape), axis=0), (Leaf(matrix, rows.offset, shape),))
    function = Maxima(weight, np.arange(len(rows)) // shape[0])
    form = Sum((RowBlock.of(matrix, rows.offset, function),), np.zeros(matrix.shape[1]))
    return SymbolicTerm(node, weight, form)
