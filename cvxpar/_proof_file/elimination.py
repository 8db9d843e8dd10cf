"""Taking the last rounding error out of a balanced dual point, in exact arithmetic.

Each unbounded variable gets one dual to make its coefficient exactly 0. Most have a dual that no
other needs, such as the slope of their own PAR. The rest, like intercepts, share a linear system.
"""

import math
from collections import defaultdict
from fractions import Fraction

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from cvxpar import verify
from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical, scaled
from cvxpar._core.base.precision import EPS, TINY
from cvxpar._proof_file.balancing import Balance, least_step

_MAX_SYSTEM = 64  # equations, which take about a second
_MAX_DENSE = 5_000_000  # numbers of the matrix from which that system is chosen
_MAX_BITS = 3 * verify.MAX_DIGITS  # of a numerator or denominator
_CLEAR = 1e-13  # of its terms: a coefficient this large keeps its sign
_AMPLE = 10  # times the correction: the room that a dual must have

Sums = dict[int, Fraction]


def corrected(balance: Balance, bound: verify.Bound, loss: float) -> list[Fraction]:
    """Return the duals, corrected for what the checker's `bound` finds on the variables.

    Where an exact correction would be too long or too slow, it leaves a far smaller error.
    """
    graph = balance.graph
    left = [bound.weights.get(entry, verify.ZERO) for entry in graph.entries]
    miss = np.array(left, dtype=float)
    size = balance.term_sizes
    lower, upper = (
        np.maximum(balance.lower, graph.walls[0]),
        np.minimum(balance.upper, graph.walls[1]),
    )
    is_held = np.isfinite(np.where(miss > 0, balance.lower, balance.upper)) & (
        np.abs(miss) > _CLEAR * size
    )
    # Under a big-M, the rounding of a bounded variable's coefficient can cost too much too.
    is_costly = (upper - lower == np.inf) | (np.abs(miss) > loss / (upper - lower).clip(TINY))
    equations = np.flatnonzero(is_costly & ~is_held)
    reach = np.minimum(balance.room, balance.scale)
    effects = canonical(
        (graph.on_variables.T @ scaled(balance.directions(), columns=reach)).tocsr()[equations]
    )
    peeled, shared = _peeled(effects, _AMPLE * (np.abs(miss) + EPS * size)[equations])

    exact = _ExactDuals(balance, bound, left)
    if chosen := _square_system(effects[shared]):
        rows, columns = equations[shared][chosen[0]].tolist(), chosen[1].tolist()
        directions = [exact.direction(column) for column in columns]
        system = [
            [effect.get(j, verify.ZERO) for _, effect in directions] + [-left[j]] for j in rows
        ]
        for direction, amount in zip(directions, _solved(system)):
            exact.move(*direction, amount)
    else:
        step = reach * least_step(effects[shared], -miss[equations[shared]])
        for column in np.flatnonzero(step).tolist():
            exact.move(*exact.direction(column), Fraction(step[column]))
    is_exact = True
    for equation, column in reversed(peeled):
        if left[j := equations[equation]]:
            change, effect = exact.direction(column)
            amount = -left[j] / (effect.get(j) or 1)
            is_exact = is_exact and _bits(amount) <= _MAX_BITS  # it grows along a chain
            exact.move(change, effect, amount if is_exact else verify.rounded(amount, verify.DOWN))
    if is_exact and chosen and max(map(_bits, exact.duals), default=0) <= _MAX_BITS:
        return exact.duals
    return [verify.rounded(each, verify.DOWN) for each in exact.duals]


def _bits(x: Fraction) -> int:
    return max(abs(x.numerator), x.denominator).bit_length()


def _peeled(effects: sp.csr_array, needed: Array) -> tuple[list[tuple[int, int]], Array]:
    """Pair equations with unknowns that no later one has. Return the pairs, and the rest's mask."""
    by_column = effects.tocsc()
    counts = np.diff(by_column.indptr)
    is_left = np.ones(needed.size, dtype=bool)
    waiting = list(range(needed.size))
    pairs = []
    while waiting:
        row = waiting.pop()
        place = slice(*effects.indptr[row : row + 2])
        columns = effects.indices[place]
        reach = np.abs(effects.data[place]) * (counts[columns] == 1)
        if not (is_left[row] and reach.max(initial=0) > needed[row]):
            continue
        pairs.append((row, int(columns[reach.argmax()])))
        is_left[row] = False
        counts[columns] -= 1
        for column in columns[counts[columns] == 1]:
            others = by_column.indices[by_column.indptr[column] : by_column.indptr[column + 1]]
            waiting += others[is_left[others]].tolist()
    return pairs, is_left


def _square_system(effects: sp.csr_array) -> tuple[Array, Array] | None:
    """Choose independent equations, and for them the unknowns with most room; None if too many."""
    used = np.unique(effects.indices)
    if min(effects.shape[0], used.size) > _MAX_SYSTEM or effects.shape[0] * used.size > _MAX_DENSE:
        return None
    if not used.size:
        return used, used
    matrix = effects[:, used].toarray()
    matrix /= np.abs(matrix).max(axis=1, keepdims=True).clip(np.finfo(float).tiny)
    order = la.qr(matrix, mode="r", pivoting=True)[1][: len(matrix)]
    square = matrix[:, order]
    rows = la.qr((square / np.abs(square).max(axis=0)).T, mode="r", pivoting=True)[1]
    return rows[: order.size], used[order]


def _solved(system: list[list[Fraction]]) -> list[Fraction]:
    """Solve a square system, with its right side as a last column, by Bareiss's elimination.

    An unknown that the others make superfluous stays 0.
    """
    commons = (math.lcm(*(x.denominator for x in row)) for row in system)
    rows = [[int(x * common) for x in row] for row, common in zip(system, commons)]
    pivots: list[tuple[int, list[int]]] = []
    last = 1
    for k in range(len(system)):
        if (pivot := next((row for row in rows if row[k]), None)) is None:
            continue
        rows = [
            [(pivot[k] * a - row[k] * b) // last for a, b in zip(row, pivot)]
            for row in rows
            if row is not pivot
        ]
        pivots.append((k, pivot))
        last = pivot[k]
    tops = [0] * len(system)  # over the determinant, which is the last pivot
    for k, row in reversed(pivots):
        tops[k] = (last * row[-1] - sum(a * top for a, top in zip(row, tops))) // row[k]
    return [Fraction(top, last) for top in tops]


class _ExactDuals:
    """Hold the duals as the checker used them, and the coefficients `left` on the variables."""

    def __init__(self, balance: Balance, bound: verify.Bound, left: list[Fraction]) -> None:
        graph = self._graph = balance.graph
        self._left = left
        self._weights = bound.weights
        self._anchor, self._normal = balance.anchors()
        self._blocks = {block.term.name: block for block in graph.blocks}
        self.duals = list(map(Fraction, balance.duals.tolist()))
        for block in graph.blocks:
            if block.term.root is None:
                self.duals[block.rows] = bound.slopes[block.term.name]
        self._before = list(self.duals)
        places = {name: block.rows for name, block in self._blocks.items()} | graph.constraints
        self._owners = [
            (name, i) for name, rows in places.items() for i in range(rows.stop - rows.start)
        ]

    def _row(self, row: int) -> verify.Values:
        """Return the coefficients that a unit of one dual adds."""
        name, i = self._owners[row]
        if name not in self._blocks:
            return self._graph.exact.constraints[name][0].row(i)
        term = self._graph.exact.terms[name]
        if isinstance(form := term.functions[0], verify.QuadForm):
            root = form.root.row(i)
            return _combined(term, [root.get(("a", j), verify.ZERO) for j in range(term.group)])
        return term.argument.row(i)

    def direction(self, row: int) -> tuple[Sums, Sums]:
        """Return a column of `Balance.directions`, and its effect on the variables."""
        change: Sums = defaultdict(Fraction)
        effect: Sums = defaultdict(Fraction)
        waiting = [(row, Fraction(1))]
        if self._normal[row]:
            anchor = int(self._anchor[row])
            waiting.append((anchor, -Fraction(self._normal[row] / self._normal[anchor])))
        while waiting:
            row, amount = waiting.pop()
            change[row] += amount
            for entry, c in self._row(row).items():
                if entry in self._graph.columns:
                    effect[self._graph.columns[entry]] += c * amount
                else:
                    waiting += self._following(entry, c * amount, effect)
        return change, effect

    def _following(
        self, entry: verify.Entry, more: Fraction, effect: Sums
    ) -> list[tuple[int, Fraction]]:
        """Return how a term's slopes move with `more` weight, and add any other effect of that."""
        name, k = entry
        term = self._graph.exact.terms[name]
        if isinstance(form := term.functions[0], verify.QuadForm):
            for variable, c in _combined(term, form.tilt).items():
                effect[self._graph.columns[variable]] += 2 * more * c
        block = self._blocks[name]
        weight = self._weights.get(entry)
        rows = range(block.rows.start, block.rows.stop)[k * block.group : (k + 1) * block.group]
        return [(i, more * self._before[i] / weight) for i in rows] if weight else []

    def move(self, change: Sums, effect: Sums, amount: Fraction) -> None:
        for row, c in change.items():
            self.duals[row] += c * amount
        for j, c in effect.items():
            self._left[j] += c * amount


def _combined(term: verify.Term, weights: list[Fraction]) -> verify.Values:
    sums: verify.Values = {}
    term.argument.add_to(sums, weights)
    return sums
