"""Bounds on the value of a tree, from bounds on the entries of v."""

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical, dense
from cvxpar._core.symbolic.evaluate import numeric
from cvxpar._core.symbolic.tree import Fixed, Leaf, Node, Opaque, Tree

_ANYTHING = (np.array(-np.inf), np.array(np.inf))


def interval(tree: Tree, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the least and the most that each value can be. They broadcast to the tree's shape."""
    if isinstance(tree, Fixed):
        return tree.constant.value, tree.constant.value
    if isinstance(tree, Leaf):
        return _leaf_interval(tree, lower, upper)
    if isinstance(tree, Opaque):
        return _ANYTHING
    ends = [_argument_ends(tree, k, lower, upper) for k in range(len(tree.children))]
    if any(each is None for each in ends):
        return _ANYTHING
    least, most = (dense(numeric(tree.atom, list(side))) for side in zip(*filter(None, ends)))
    return np.where(np.isnan(least), -np.inf, least), np.where(np.isnan(most), np.inf, most)


def _leaf_interval(leaf: Leaf, lower: Array, upper: Array) -> tuple[Array, Array]:
    if np.iscomplexobj(leaf.matrix) or np.iscomplexobj(leaf.offset):
        return _ANYTHING
    matrix = canonical(leaf.matrix)
    rises, falls = canonical(matrix.maximum(0)), canonical(matrix.minimum(0))
    least = rises @ lower + falls @ upper + leaf.offset
    most = rises @ upper + falls @ lower + leaf.offset
    floor = 0 if leaf.sign > 0 else -np.inf
    ceiling = 0 if leaf.sign < 0 else np.inf
    return leaf.shaped(least.clip(floor, ceiling)), leaf.shaped(most.clip(floor, ceiling))


def _argument_ends(node: Node, k: int, lower: Array, upper: Array) -> tuple[Array, Array] | None:
    """Return the values of an argument that make the node least, and greatest; None if unknown."""
    least, most = interval(node.children[k], lower, upper)
    if isinstance(node.children[k], Fixed):
        return least, most
    least, most = (np.broadcast_to(end, node.atom.args[k].shape) for end in (least, most))
    if k == 0 and node.is_even():
        return np.maximum(np.maximum(least, -most), 0), np.maximum(-least, most)
    if node.atom.is_incr(k):
        return least, most
    return (most, least) if node.atom.is_decr(k) else None
