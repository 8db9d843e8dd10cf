"""Gates that reach their switch through a continuous helper, as x <= M * (1 - off) does.

Given off == 1 - on, an error in `off` that any tolerance forgives would open that gate. Putting the
helper's own row in its place gives x <= M * on, which is implied, and is judged as a gate.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.cancellation import dominant_terms, sum_with_remainder
from cvxpar._core.base.linalg import canonical, selection, with_data
from cvxpar._core.base.precision import EPS
from cvxpar._core.model.big_m import affine_side, size_beside, with_side
from cvxpar._core.model.blocks import Cone
from cvxpar._core.model.formulation import Formulation
from cvxpar._core.model.rows import LinearRows

_CHAIN = 4  # helpers between a gate and its switch
_MAX_CHOICES = 8  # rows that limit one helper from one side


class DirectGates(NamedTuple):
    """Hold the implied constraints, and which of the model's own they make redundant."""

    rows: LinearRows
    cones: tuple[Cone, ...]
    is_row_replaced: Array
    is_cone_replaced: Array


def has_helpers(model: Formulation) -> bool:
    """Say whether some row has one continuous entry, beside discrete ones."""
    rows = model.coupling
    is_continuous = ~model.is_discrete[rows.matrix.indices]
    return bool(
        len(rows)
        and np.any(np.add.reduceat(is_continuous, rows.matrix.indptr[:-1], dtype=int) == 1)
    )


def direct_gates(model: Formulation, sizes: Array) -> DirectGates:
    """Derive the constraints that gate each entry by its switch directly, with no helper.

    `sizes` has the typical size of each entry.
    """
    helpers = _Helpers(model, sizes)
    rows = [LinearRows.none(model.size)]
    cones = []
    is_row_replaced = np.zeros(len(model.rows), dtype=bool)
    is_cone_replaced = np.zeros(len(model.cones), dtype=bool)
    targets = model.rows.one_sided()
    for choice in range(helpers.choices):
        new, is_new, is_same = helpers.substituted(targets, np.zeros(len(targets)), choice)
        rows.append(new.take(is_new))
        is_row_replaced |= (is_new & is_same)[: len(model.rows)] & ~model.rows.equal
        for at, cone in enumerate(model.cones):
            if (side := affine_side(cone)) is None:
                continue
            new, is_new, is_same = helpers.substituted(side, size_beside(cone, sizes), choice)
            if is_new.any():
                cones.append(with_side(cone, new))
                is_cone_replaced[at] |= is_same.all()
    return DirectGates(rows[0].joined(*rows[1:]), tuple(cones), is_row_replaced, is_cone_replaced)


class _Helpers:
    """Hold the rows that limit a continuous entry by discrete ones, or by helpers nearer to those.

    Each is filed under the side of its helper that it limits.
    """

    def __init__(self, model: Formulation, sizes: Array) -> None:
        rows = model.coupling.one_sided()
        is_equality = np.r_[model.coupling.equal, np.ones(model.coupling.equal.sum(), dtype=bool)]
        at = _defined_terms(rows, model.is_discrete)
        row = np.searchsorted(rows.matrix.indptr, at, side="right") - 1
        side = _side(rows.matrix.indices[at], rows.matrix.data[at])
        order = np.lexsort([~is_equality[row], side])
        at = at[order]
        row = row[order]
        self._sides = side[order]
        self._is_equality = is_equality[row]
        self._limits = rows.take(row)
        self._pivots = np.abs(rows.matrix.data[at])
        # A helper goes as far as its row takes it, unless that row may be a big-M's.
        radius = abs(self._limits.matrix) @ sizes / self._pivots - sizes[self._sides // 2]
        radius = np.where(self._is_equality, radius, np.minimum(radius, 1))
        self._sizes = sizes.copy()
        np.maximum.at(self._sizes, self._sides // 2, radius)
        self._counts = np.bincount(side, minlength=2 * model.size)
        self.choices = min(int(self._counts.max(initial=0)), _MAX_CHOICES)

    def substituted(
        self, rows: LinearRows, beside: Array, choice: int
    ) -> tuple[LinearRows, Array, Array]:
        """Replace each helper that dwarfs its inequality by one of that helper's limits.

        Return the rows, a mask of those that are new for this `choice` of limit, and a mask of
        those that say the same as before. Each row may have another term, whose size is `beside`.
        """
        is_new = np.zeros(len(rows), dtype=bool)
        is_same = np.ones(len(rows), dtype=bool)
        for _ in range(_CHAIN):
            matrix = rows.matrix
            side = _side(matrix.indices, -matrix.data)
            is_helper = _dwarfing(rows, self._sizes, beside) & (self._counts[side] > 0)
            if not is_helper.any():
                break
            side = side[is_helper]
            row = np.repeat(np.arange(len(rows)), rows.counts)[is_helper]
            limit = np.searchsorted(self._sides, side) + np.minimum(choice, self._counts[side] - 1)
            is_new[row[choice < self._counts[side]]] = True
            given = (np.abs(matrix.data[is_helper]), self._pivots[limit], self._limits.take(limit))
            added, is_exact = _multiples(*given)
            is_same[row[~(self._is_equality[limit] & is_exact)]] = False
            rows = _sum(rows, selection(row, len(rows)).T, added)
        return rows, is_new, is_same


def _side(column: Array, coefficient: Array) -> Array:
    """Number the sides of the entries: 2 j + 1 is the upper side of entry j, and 2 j the lower."""
    return 2 * column + (coefficient > 0)


def _defined_terms(rows: LinearRows, is_discrete: Array) -> Array:
    """Find the stored terms that are the only unknown one in their row.

    At first only the switches are known. Each entry that is found is known in the next pass.
    """
    row = np.repeat(np.arange(len(rows)), rows.counts)
    column = rows.matrix.indices
    is_known = is_discrete.copy()
    is_defined = np.zeros(column.size, dtype=bool)
    for _ in range(_CHAIN):
        is_unknown = ~is_known[column]
        is_alone = np.bincount(row[is_unknown], minlength=len(rows)) == 1
        if not is_alone.any():
            break
        is_defined |= is_unknown & is_alone[row]
        is_known[column[is_defined]] = True
    return np.flatnonzero(is_defined)


def _dwarfing(rows: LinearRows, sizes: Array, beside: Array) -> Array:
    """Mark the stored terms that dwarf the rest of their row."""
    terms = with_data(rows.matrix, np.abs(rows.matrix.data) * sizes[rows.matrix.indices])
    if not beside.any():
        return dominant_terms(terms)
    padded = sp.hstack([terms, sp.csr_array(beside[:, None])], format="csr")
    return dominant_terms(padded)[padded.indices < sizes.size]


def _multiples(factors: Array, divisors: Array, rows: LinearRows) -> tuple[LinearRows, Array]:
    """Multiply each row by its factor over its divisor, and say for which rows that is exact.

    A row that is not exact is loosened by its rounding error.
    """
    numbers = sp.hstack([rows.matrix, sp.csr_array(rows.offset[:, None])], format="csr")
    row = np.repeat(np.arange(len(rows)), np.diff(numbers.indptr))
    factor = factors[row]
    divisor = divisors[row]
    is_unit = np.abs(numbers.data) == divisor
    products = factor * numbers.data
    new = np.where(is_unit, factor * np.sign(numbers.data), products / divisor)
    is_whole = np.all(np.array([factor, numbers.data, divisor, new]) % 1 == 0, axis=0)
    is_exact = is_unit | (is_whole & (new * divisor == products) & (np.abs(products) < 1 / EPS))
    rounding = EPS * np.bincount(row, np.abs(new) * ~is_exact, len(rows))
    remainder = -rounding
    if rows.remainder is not None:
        remainder += rows.remainder * factors / divisors
    numbers = with_data(numbers, new)
    offset = numbers[:, [-1]].toarray().ravel()
    return LinearRows(numbers[:, :-1], offset, rows.equal, remainder), rounding == 0


def _sum(rows: LinearRows, spread: Matrix, added: LinearRows) -> LinearRows:
    """Return rows + spread @ added."""
    terms = [rows.offset, spread @ added.offset, rows.remainder, spread @ added.remainder]
    offset, remainder = sum_with_remainder(terms)
    matrix = canonical(rows.matrix + spread @ added.matrix)
    return LinearRows(matrix, offset, rows.equal, remainder)
