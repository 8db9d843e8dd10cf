"""Large coefficients on discrete entries: shrinking them to fit bounds, and relaxing them away.

Let a row r(v) <= 0 come to at most A, where a discrete entry is at the end that raises it most. If
one step of that entry lowers the row by more than A, it switches the row off, and a step that
lowers it by just A does the same.
"""

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.cancellation import CarefulMap, masked
from cvxpar._core.base.linalg import canonical, dense, flatten, with_data
from cvxpar._core.base.precision import FAINT, ROUNDING, SAME_NUMBER
from cvxpar._core.model.blocks import Cone
from cvxpar._core.model.propagation import row_ranges
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.symbolic.evaluate import numeric
from cvxpar._core.symbolic.kinds import Kind, kind_of
from cvxpar._core.symbolic.tree import Fixed, Leaf, Opaque, Tree

_MARGIN = 1.01  # keeps a row that is switched off clear of a solver's tolerance
_WORTH = 2  # a coefficient is left alone unless it shrinks by this factor


def shrunk_rows(
    rows: LinearRows, lower: Array, upper: Array, steps: Array, beside: Array | float = 0.0
) -> LinearRows:
    """Shrink the big-M coefficients, so that the rows allow the same points within the bounds.

    Pinned entries become constants. `steps` holds each discrete entry's least step, and 0 for the
    others. Each row may have another term, whose greatest value is `beside`.
    """
    matrix = rows.matrix
    data = matrix.data
    column = matrix.indices
    row = np.repeat(np.arange(len(rows)), rows.counts)
    worst = np.where(data > 0, upper[column], lower[column])
    is_pinned = (lower == upper)[column]
    is_known = is_pinned | ((steps[column] > 0) & np.isfinite(worst))

    most = _constant_with(rows, is_known, worst) + beside
    most += row_ranges(masked(matrix, ~is_known), lower, upper)[1]
    most += ROUNDING * np.bincount(row, np.abs(data * np.where(is_known, 0, worst)), len(rows))
    needed = np.where(rows.equal, np.inf, _MARGIN * np.maximum(most, 0))[row]
    is_shrunk = is_known & ~is_pinned & (np.abs(data) * steps[column] > _WORTH * needed)

    is_changed = is_pinned | is_shrunk
    if not is_changed.any():
        return rows
    new = np.where(is_pinned, 0, data)
    new[is_shrunk] = np.copysign(needed[is_shrunk] / steps[column[is_shrunk]], data[is_shrunk])
    offset = _constant_with(rows, is_changed, worst)
    offset -= np.bincount(row[is_shrunk], new[is_shrunk] * worst[is_shrunk], len(rows))
    # A large coefficient that stays has a large offset to cancel, so the remainder stays apart.
    remainder = None
    if rows.remainder is not None:
        is_same = np.bincount(row, is_changed, len(rows)) == 0
        remainder = rows.remainder * is_same
        offset = np.where(is_same, rows.offset, offset)
    return LinearRows(canonical(with_data(matrix, new)), offset, rows.equal, remainder)


def tightest_constants(rows: LinearRows, terms: Array, lower: Array, upper: Array) -> Array:
    """Return each row's offset plus the masked terms, at the ends that raise it most.

    It is 0 where that is infinite, or only what rounding left of terms that cancel.
    """
    data = rows.matrix.data
    worst = np.where(data > 0, upper[rows.matrix.indices], lower[rows.matrix.indices])
    row = np.repeat(np.arange(len(rows)), rows.counts)
    size = np.bincount(row, np.abs(data * np.where(terms, worst, 0)), len(rows))
    constant = _constant_with(rows, terms & np.isfinite(worst), worst)
    return np.where(np.abs(constant) > SAME_NUMBER * size, constant, 0)


def _constant_with(rows: LinearRows, terms: Array, values: Array) -> Array:
    """Return each row's offset plus the stored terms that `terms` masks, at their `values`."""
    products = with_data(rows.matrix, rows.matrix.data * np.where(terms, values, 0))
    total = CarefulMap(masked(products, terms), rows.offset, rows.remainder)
    return total(np.ones(products.shape[1]))


def shrunk_cone(cone: Cone, lower: Array, upper: Array, steps: Array) -> Cone:
    """Shrink the big-M coefficients of a constraint such as norm(w) <= M * on.

    This is `shrunk_rows` for a convex function that is at most an affine one.
    """
    if (side := affine_side(cone)) is None:
        return cone
    ceiling = _along_side(cone, _range_of(cone.children[0], lower, upper)[1])
    new = shrunk_rows(side, lower, upper, steps, ceiling)
    return cone if new is side else with_side(cone, new)


def opened_rows(
    rows: LinearRows,
    box: tuple[Array, Array],
    units: Array,
    is_discrete: Array,
    beside: Array | float = 0.0,
) -> LinearRows:
    """Relax the inequalities by fixing each huge term on a discrete entry at its loosest end.

    A convex relaxation loses next to nothing by that, and its solver is spared the coefficient.
    `beside` is the size of any other term in each row.
    """
    matrix = rows.matrix
    row = np.repeat(np.arange(len(rows)), rows.counts)
    sizes = np.abs(matrix.data) * units[matrix.indices]
    is_gating = is_discrete[matrix.indices]
    rest = np.bincount(row, sizes * ~is_gating, len(rows)) + beside
    is_huge = is_gating & (FAINT * sizes > rest[row]) & ((rest > 0) & ~rows.equal)[row]
    if not is_huge.any():
        return rows
    loosest = np.where(matrix.data > 0, box[0][matrix.indices], box[1][matrix.indices])
    is_changed = np.bincount(row, is_huge, len(rows)) > 0
    offset = np.where(is_changed, _constant_with(rows, is_huge, loosest), rows.offset)
    is_void = offset == -np.inf
    remainder = None if rows.remainder is None else rows.remainder * ~is_changed
    kept = masked(matrix, ~(is_huge | is_void[row]))
    return LinearRows(kept, np.where(is_void, -1.0, offset), rows.equal, remainder)


def opened_cone(
    cone: Cone, box: tuple[Array, Array], units: Array, is_discrete: Array, typical: Array
) -> Cone:
    """Relax the huge terms on discrete entries in a constraint such as norm(w) <= M * on.

    This is `opened_rows` for a convex function that is at most an affine one. The size of that
    function is measured at the `typical` point.
    """
    side = affine_side(cone)
    if side is None or not np.isfinite(np.array(box)[:, side.matrix.indices]).all():
        return cone
    new = opened_rows(side, box, units, is_discrete, size_beside(cone, typical))
    return cone if new is side else with_side(cone, new)


def size_beside(cone: Cone, typical: Array) -> Array:
    """Return the size of an inequality's left side at a `typical` point.

    The result has one value for each entry of the right side.
    """
    with np.errstate(all="ignore"):
        return np.nan_to_num(_along_side(cone, np.abs(cone.arguments(typical)[0])), posinf=0)


def affine_side(cone: Cone) -> LinearRows | None:
    """Return minus the right side of an inequality as rows, or None unless that side is affine."""
    side = cone.children[-1]
    if kind_of(cone.atom) is not Kind.INEQUALITY or not isinstance(side, Leaf):
        return None
    remainder = None if side.remainder is None else -side.remainder
    is_equality = np.zeros(side.offset.size, dtype=bool)
    return LinearRows(-canonical(side.matrix.real), -side.offset.real, is_equality, remainder)


def _along_side(cone: Cone, values: Array) -> Array:
    """Give each entry of the right side the value of the left side that it limits.

    A right side that is a single number gets the largest value.
    """
    values = flatten(values, cone.atom.shape)
    size = cone.atom.args[1].size
    return values if values.size == size else np.full(size, values.max())


def with_side(cone: Cone, rows: LinearRows) -> Cone:
    remainder = None if rows.remainder is None else -rows.remainder
    side = Leaf(-rows.matrix, -rows.offset, cone.atom.args[1].shape, remainder=remainder)
    return Cone(cone.atom, (cone.children[0], side))


def _range_of(tree: Tree, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return limits on a tree's values within the bounds; they are infinite where none is known."""
    if isinstance(tree, Fixed):
        return dense(tree.constant.value), dense(tree.constant.value)
    if isinstance(tree, Leaf):
        if np.iscomplexobj(tree.matrix) or np.iscomplexobj(tree.offset):
            return np.full(tree.shape, -np.inf), np.full(tree.shape, np.inf)
        least, greatest = row_ranges(tree.matrix, lower, upper)
        return tree.shaped(least + tree.offset), tree.shaped(greatest + tree.offset)
    atom = tree.atom
    floor = np.full(atom.shape, 0.0 if atom.is_nonneg() else -np.inf)
    unknown = floor, np.full(atom.shape, np.inf)
    if isinstance(tree, Opaque) or kind_of(atom) is None or not atom.is_convex():
        return unknown
    arguments = []
    for position, child in enumerate(tree.children):
        least, greatest = _range_of(child, lower, upper)
        if isinstance(child, Fixed) or atom.is_incr(position):
            arguments.append(greatest)
        elif position == 0 and tree.is_even():
            arguments.append(np.maximum(-least, greatest))
        else:
            return unknown
    ceiling = np.real(dense(numeric(atom, arguments)))
    return floor, np.where(np.isnan(ceiling), np.inf, ceiling)
