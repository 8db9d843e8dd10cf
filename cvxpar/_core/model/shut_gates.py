"""A limit of 0 on a norm, as a shut gate leaves it, is a set of linear equalities.

A conic solver meets norm(w) <= 0 only to its tolerance. Rows that say w == 0 pin w exactly.
"""

from collections.abc import Iterator

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical, flatten
from cvxpar._core.model.big_m import affine_side
from cvxpar._core.model.formulation import Formulation
from cvxpar._core.model.propagation import implied_bounds
from cvxpar._core.model.rows import LinearRows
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
        if is_shut.any():
            is_zero = is_shut.reshape(cone.atom.args[1].shape, order="F")
            yield from _vanishing(cone.children[0], is_zero)


def _vanishing(tree: Tree, is_zero: Array) -> Iterator[LinearRows]:
    """Yield the rows that must be 0, if the masked values of the tree are."""
    if type(tree) is not Node or not _is_zero_only_at_zero(tree):
        return
    atom = tree.atom
    is_zero = np.broadcast_to(is_zero, atom.shape) if is_zero.size == 1 else is_zero
    if is_zero.shape != atom.shape:  # one value is compared with several limits
        return
    axis = getattr(atom, "axis", None)
    if axis is not None and not atom.keepdims:
        is_zero = np.expand_dims(is_zero, axis)
    is_zero = np.broadcast_to(is_zero, atom.args[0].shape)
    argument = tree.children[0]
    if not isinstance(argument, Leaf):
        yield from _vanishing(argument, is_zero)
        return
    at = np.flatnonzero(flatten(is_zero, argument.shape))
    matrix = canonical(argument.matrix)[at]
    offset = argument.offset[at]
    for part in (np.real, np.imag):
        rows = LinearRows(canonical(part(matrix)), part(offset), np.ones(at.size, dtype=bool))
        yield rows.take(rows.counts > 0)


def _is_zero_only_at_zero(node: Node) -> bool:
    if not all(isinstance(child, Fixed) for child in node.children[1:]):
        return False
    if kind_of(node.atom) in (Kind.SUM, Kind.MAX):
        return bool(node.atom.args[0].is_nonneg())
    return node.is_even()
