"""A limit of 0 on a norm, as a shut gate leaves it, is a set of linear equalities.

A conic solver meets norm(w) <= 0 only to its tolerance. Rows that say w == 0 pin w exactly.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical, flatten
from cvxpar._core.model.big_m import affine_side
from cvxpar._core.model.formulation import Formulation
from cvxpar._core.model.propagation import implied_bounds
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.symbolic.evaluate import is_linear_atom
from cvxpar._core.symbolic.kinds import Kind, kind_of
from cvxpar._core.symbolic.tree import Fixed, Leaf, Node, Tree


def implied_by_gates(
    model: Formulation, lower: Array, upper: Array
) -> tuple[LinearRows, Array, Array, Array]:
    """Return the coupling rows with those of the shut gates after them, and their `implied_bounds`.

    The rows go first, since a gate may reach its switch through a helper that they pin.
    """
    rows = model.coupling
    implied = implied_bounds(rows, lower, upper)
    if shut := list(_shut_rows(model, *implied[:2])):
        rows = rows.joined(*shut)
        implied = implied_bounds(rows, lower, upper)
    return rows, *implied


def _shut_rows(model: Formulation, lower: Array, upper: Array) -> Iterator[LinearRows]:
    """Yield the equalities that the cones come to, where these bounds pin their limits at 0."""
    moves = lower < upper
    for cone in model.cones:
        side = affine_side(cone)
        if side is None:
            continue
        is_shut = (abs(side.matrix) @ moves == 0) & (side.value(np.where(moves, 0, lower)) == 0)
        if is_shut.any() and isinstance(cone.children[0], Node):
            is_zero = is_shut.reshape(cone.atom.args[1].shape, order="F")
            yield from _vanishing(cone.children[0], is_zero)


def _vanishing(tree: Tree, is_zero: Array) -> Iterator[LinearRows]:
    """Yield the rows that must be 0, if the masked values of the tree are."""
    if isinstance(tree, Leaf):
        at = np.flatnonzero(flatten(is_zero, tree.shape))
        matrix = canonical(tree.matrix)[at]
        for part in (np.real, np.imag):
            equal = np.ones(at.size, dtype=bool)
            rows = LinearRows(canonical(part(matrix)), part(tree.offset[at]), equal)
            yield rows.take(rows.counts > 0)
    if type(tree) is not Node:
        return
    atom = tree.atom
    is_zero = np.broadcast_to(is_zero, atom.shape) if is_zero.size == 1 else is_zero
    if is_zero.shape != atom.shape:  # one value is compared with several limits
        return
    if is_linear_atom(atom):
        yield from _vanishing_terms(tree, is_zero)
    elif _is_zero_only_at_zero(tree):
        axis = getattr(atom, "axis", None)
        if axis is not None and not atom.keepdims:
            is_zero = np.expand_dims(is_zero, axis)
        yield from _vanishing(tree.children[0], np.broadcast_to(is_zero, atom.args[0].shape))


def _vanishing_terms(total: Node, is_zero: Array) -> Iterator[LinearRows]:
    """Do the same for a linear atom. If it adds nonnegative terms, each of those must be 0."""
    atom = total.atom
    moving = [k for k, child in enumerate(total.children) if not isinstance(child, Fixed)]
    if not (atom.is_nonneg() and all(atom.is_incr(k) and atom.args[k].is_nonneg() for k in moving)):
        return
    values = [np.ones(x.shape) if k in moving else x.value for k, x in enumerate(atom.args)]
    jacobians = atom._grad(values)
    for k in moving:
        weights = sp.csr_array(jacobians[k].reshape(atom.args[k].size, atom.size))
        is_used = weights @ flatten(is_zero, atom.shape) > 0
        yield from _vanishing(total.children[k], is_used.reshape(atom.args[k].shape, order="F"))


def _is_zero_only_at_zero(node: Node) -> bool:
    if not all(isinstance(child, Fixed) for child in node.children[1:]):
        return False
    if kind_of(node.atom) is Kind.MAX:
        return bool(node.atom.args[0].is_nonneg())
    return node.is_even()
