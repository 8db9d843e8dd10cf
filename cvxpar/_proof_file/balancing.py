"""Moving a dual point, in floating point, until it leaves nothing on the unbounded variables.

At an optimum each dual has a leeway: the range in which it costs the bound almost nothing. The
duals stay a margin inside their leeways, so that rounding can be taken out exactly afterwards. Each
step is the least change, measured against the leeways, that balances the variables.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxpar import verify
from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import absolute, canonical, scaled
from cvxpar._core.base.precision import EPS, TINY
from cvxpar._proof_file.graph import Block, Graph

_STEPS = 12
_BALANCED = 4 * EPS  # of the terms on a variable
_MARGIN = 1e-10  # of the terms that a dual is set against
_NARROW_MARGIN = 0.1  # of a leeway, if that is less
_STIFFER = 0.03  # the factor on the reach of a dual that a step has pushed out of its leeway
_DOMINANT = 1e3  # a dual that reaches so much further than the rest takes its variable alone
_DAMPING = 1e-12
_DENSE = 0.05  # the share of nonzeros from which a dense least-squares solve is the quicker


class Optimum(NamedTuple):
    """Hold the variables and rows at an optimum, and the `loss` that each dual may cost there."""

    x: Array
    rows: Array
    loss: float


class Balance:
    """Hold a dual point for a case, with its `room` to move and the `weights` of all the entries.

    Without an `optimum` it is a ray. With no `margin`, duals may lie on the ends of their leeways.
    """

    def __init__(
        self, graph: Graph, case: verify.Case, duals: Array, optimum: Optimum | None, margin: bool
    ) -> None:
        self.graph = graph
        self._case = case
        self._optimum = optimum
        self._margin = margin
        self._cost = graph.cost * (optimum is not None)
        self._sizes = absolute(graph.on_variables)
        self.lower, self.upper = graph.box(case)
        self.scale = np.zeros(duals.size)
        self.duals = duals.copy()
        self._confine()
        self.scale = self._scales()
        self._confine()

    def settle(self) -> None:
        """Take steps until the variables are balanced, and keep the best of them."""
        stiffness = np.ones(self.duals.size)
        best = (np.inf, self.duals)
        for _ in range(_STEPS):
            miss, reach = self._variable_misses()
            error = np.max(np.abs(miss) / (self.term_sizes + TINY), initial=0)
            best = min(best, (error, self.duals.copy()), key=lambda pair: pair[0])
            if error <= _BALANCED:
                break
            moves = scaled(
                self.directions(), columns=stiffness * np.minimum(self._width, self.scale)
            )
            effects = sp.hstack([self.graph.on_variables.T @ moves, sp.diags_array(reach)])
            step = moves @ least_step(canonical(effects), -miss)[: self.duals.size]
            wanted = self.duals + step
            self.duals = wanted.copy()
            self._confine()
            stiffness[np.abs(self.duals - wanted) > np.abs(step) / 2] *= _STIFFER
        self.duals = best[1]
        self._confine()

    @property
    def term_sizes(self) -> Array:
        return self._sizes.T @ np.abs(self.duals) + np.abs(self._cost[: self.graph.variables])

    def _variable_misses(self) -> tuple[Array, Array]:
        """Return how far each variable's coefficient is from its leeway, and how wide that is."""
        graph = self.graph
        coefficient = self._cost[: graph.variables] + graph.on_variables.T @ self.duals
        coefficient += graph.tilt(self.weights)
        below, above = self.lower, self.upper
        if self._optimum:
            x, _, loss = self._optimum
            low, high = -loss / (above - x).clip(TINY), loss / (x - below).clip(TINY)
        else:
            low, high = np.where(above < np.inf, -np.inf, 0), np.where(below > -np.inf, np.inf, 0)
        size = self.term_sizes
        width = np.minimum(high - low, size)
        margin = np.minimum(_NARROW_MARGIN * width, _MARGIN * size) * self._margin
        miss = coefficient - coefficient.clip(low + margin, high - margin)
        return miss, np.where(miss == 0, width, 0)

    def _scales(self) -> Array:
        """Return the size at which each dual would rival the other terms on its variables."""
        finite = np.where(self._width < np.inf, self._width, 0)
        sizes = self.term_sizes + self._sizes.T @ np.minimum(
            finite, np.abs(self.duals).max(initial=0)
        )
        rates = scaled(self._sizes, columns=np.divide(1, sizes, out=0 * sizes, where=sizes > TINY))
        most = rates.max(axis=1).toarray().ravel() if rates.shape[0] else np.zeros(0)
        scale = np.maximum(np.divide(1, most, out=0 * most, where=most > 0), np.abs(self.duals))
        return np.where(scale > 0, scale, np.median(scale[scale > 0]) if scale.any() else 0)

    def _confine(self) -> None:
        """Put each dual within its leeway, from the outermost inwards. NaN gets a first guess."""
        graph = self.graph
        self.room = np.zeros(self.duals.size)
        self._width = np.zeros(self.duals.size)
        rows = slice(graph.arguments.stop, None)
        high = np.full(self.duals[rows].size, np.inf)
        if self._optimum:
            slack = -self._optimum.rows[rows] * graph.is_inequality[rows]
            np.divide(self._optimum.loss, slack, out=high, where=slack > TINY)
        self._confine_rows(rows, 0.0, np.full(high.size, -np.inf), high)
        outermost = np.where(np.arange(self.duals.size) >= rows.start, self.duals, 0)
        self.weights = self._cost + graph.on_terms.T @ outermost
        for block in reversed(graph.blocks):
            with np.errstate(all="ignore"):
                if block.function:
                    self._confine_function(block)
                else:
                    self._confine_tables(block)
            if block in graph.nested:
                self.weights += graph.nested[block].T @ self.duals[block.rows]

    def _confine_rows(
        self, rows: slice | Array, guess: Array | float, low: Array, high: Array
    ) -> None:
        sign = self.graph.signs[rows]
        low = np.where(sign > 0, low.clip(0), np.where(sign < 0, np.minimum(low, 0), low))
        high = np.maximum(np.where(sign < 0, np.minimum(high, 0), high), low)
        width = high - low
        margin = np.minimum(_NARROW_MARGIN * width, _MARGIN * self.scale[rows]) * self._margin
        duals = np.where(np.isnan(self.duals[rows]), guess, self.duals[rows])
        duals = self.duals[rows] = duals.clip(low + margin, high - margin)
        self.room[rows] = np.minimum(duals - low, high - duals)
        self._width[rows] = width

    def _confine_function(self, block: Block) -> None:
        function = block.function
        assert function is not None
        m = np.abs(self.weights[block.outputs])[:, None] + np.zeros(block.group)
        low, high = (
            np.nan_to_num(m * end, posinf=np.inf, neginf=-np.inf) for end in function.limits()
        )
        if block.term.function in (
            "log",
            "entr",
            "power",
        ):  # without weight, they keep their domain
            low[m == 0] = -np.inf
        guess = 0 * m
        if self._optimum:
            a = self._optimum.rows[block.rows].reshape(m.shape)
            guess, least, most = function.leeway(a, m, self._optimum.loss)
            is_known = np.isfinite(guess) & (least <= most) & (m > 0)
            low = np.where(is_known, np.maximum(low, least), low)
            high = np.where(is_known, np.minimum(high, most), high)
            guess = np.where(is_known, guess, 0)
        self._confine_rows(block.rows, guess.ravel(), low.ravel(), high.ravel())
        self.duals[block.rows] = function.fitted(
            self.duals[block.rows].reshape(m.shape), m[:, :1]
        ).ravel()

    def _confine_tables(self, block: Block) -> None:
        weights = self.weights[block.outputs]
        for table, at in block.tables:
            groups: dict[tuple[verify.Range, int], list[int]] = {}
            for i, is_negative in zip(at.tolist(), (weights[at] < 0).tolist()):
                within = (
                    self.graph.exact.par_range(block.term.name, i, self._case)
                    if self._case
                    else verify.EVERYTHING
                )
                groups.setdefault((within, -1 if is_negative else 1), []).append(i)
            for (within, sign), positions in groups.items():
                envelope = self.graph.envelope(table, within, sign)
                rows = block.rows.start + np.array(positions)
                m = np.abs(weights[positions])
                low, high = envelope.slope_limits(m)
                if self._optimum:
                    near = envelope.slopes_near(self._optimum.rows[rows], m, self._optimum.loss)
                    low, high = np.clip(near, low, high)
                middle = (low + high) / 2
                self._confine_rows(rows, np.where(np.isfinite(middle), middle, 0), low, high)

    def anchors(self) -> tuple[Array, Array]:
        """Return for each row the row that makes up for its moves, and the `normal` of its group.

        A row that needs no such partner has the normal 0.
        """
        anchor = np.arange(self.duals.size)
        normal = np.zeros(self.duals.size)
        for block in self.graph.blocks:
            w = self.duals[block.rows].reshape(-1, block.group)
            m = np.abs(self.weights[block.outputs])[:, None]
            if block.function and (own := block.function.normal(w, m)) is not None:
                normal[block.rows] = own.ravel()
                largest = np.abs(w).argmax(axis=1) + block.group * np.arange(len(w))
                anchor[block.rows] = block.rows.start + np.repeat(largest, block.group)
        return anchor, normal

    def directions(self) -> sp.csr_array:
        """Return a matrix whose column i says how all duals move when the dual of row i does.

        Its anchor makes up for it, and the slopes of a term inside it follow that term's weight.
        """
        graph = self.graph
        size = self.duals.size
        anchor, normal = self.anchors()
        tied = np.flatnonzero(normal)
        made_up = sp.csr_array(
            (normal[tied] / normal[anchor[tied]], (anchor[tied], tied)), (size, size)
        )
        moves = total = canonical(sp.eye_array(size) - made_up)
        if not graph.on_terms.nnz:
            return total
        rows = np.arange(graph.arguments.stop)
        outputs = np.concatenate(
            [np.arange(b.outputs.start, b.outputs.stop).repeat(b.group) for b in graph.blocks]
        )
        weights = self.weights[outputs]
        shares = np.divide(self.duals[rows], weights, out=0 * weights, where=weights != 0)
        follow = sp.csr_array((shares, (rows, outputs)), (size, graph.width))
        while (moves := canonical(follow @ (graph.on_terms.T @ moves))).nnz:
            total = total + moves
        return total


def least_step(effects: sp.csr_array, wanted: Array) -> Array:
    """Return about the shortest step with effects @ step = wanted.

    An equation that one unknown of its own dominates is left to that unknown, which keeps the rest
    small.
    """
    entries = effects.tocoo()
    is_own = np.bincount(entries.col, minlength=effects.shape[1])[entries.col] == 1
    own, shared = (
        np.bincount(entries.row, entries.data**2 * is_kind, wanted.size)
        for is_kind in (is_own, ~is_own)
    )
    is_easy = own > _DOMINANT**2 * shared
    step = np.zeros(effects.shape[1])
    hard = np.flatnonzero(~is_easy & (shared > 0))
    if hard.size:
        norms = np.sqrt(own + shared)[hard]
        part = scaled(effects[hard], 1 / norms)
        used = np.unique(part.indices)
        step[used] = _least_squares(part[:, used], wanted[hard] / norms)
    share = np.divide(wanted - effects @ step, own, out=0 * own, where=is_easy)
    return step + np.bincount(entries.col, is_own * entries.data * share[entries.row], step.size)


def _least_squares(matrix: sp.csr_array, wanted: Array) -> Array:
    height, width = matrix.shape
    if matrix.nnz >= _DENSE * height * width:
        return la.lstsq(
            matrix.toarray(), wanted, cond=EPS, lapack_driver="gelsy", check_finite=False
        )[0]
    blocks = [
        [_DAMPING * sp.eye_array(width), matrix.T],
        [matrix, -_DAMPING * sp.eye_array(height)],
    ]
    try:
        return splu(sp.block_array(blocks, format="csc")).solve(np.r_[np.zeros(width), wanted])[
            :width
        ]
    except RuntimeError:
        return np.zeros(width)
