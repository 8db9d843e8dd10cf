"""The convex relaxation of one case, whose duals are a first guess at its witness."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpar import verify
from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import absolute, scaled
from cvxpar._core.base.precision import TINY
from cvxpar._proof_file import cones
from cvxpar._proof_file.cones import NONNEG, ZERO, Form, Objective, Rows
from cvxpar._proof_file.functions import SumSquares
from cvxpar._proof_file.graph import Block, Graph
from cvxpar._run.clock import Clock

_NEAR = 0.1  # of an argument's unit: the least size that its function's value is scaled for


class Choice(NamedTuple):
    """A Choice is the argument of a PAR that is not convex in the way that the model pushes it."""

    name: str
    position: int
    table: verify.Table
    row: int
    output: int


class Solution(NamedTuple):
    """Hold a solver's account of a case. Its `bound` is infinite if the `duals` are a ray."""

    bound: float
    duals: Array
    entries: Array
    rows: Array


class Relaxation:
    """Hold the conic program, scaled about the point x, in which each PAR is its envelope.

    Its columns are the entries, then the terms' arguments, then helpers. If x `is_optimal`, the
    envelopes keep only their lines near it.
    """

    def __init__(self, graph: Graph, x: Array, steps: Array, unit: float, is_optimal: bool) -> None:
        self._graph = graph
        self._is_optimal = is_optimal
        u, rows = graph.at(x)
        self._origin = np.concatenate([u, rows[graph.arguments]])
        self.units = _units(graph, u, steps)
        self.choices: list[Choice] = []
        self._known: dict[tuple[int, verify.Range], tuple[Array, float, float]] = {}
        self._rows = Rows()
        self._add_linear_rows()
        squares = [block for block in graph.blocks if self._is_plain_square(block)]
        for block in graph.blocks:
            if block.function and block not in squares:
                a, t = map(Form.of, self._columns(block))
                block.function.add_cones(self._rows, a, t, self.units[t.columns], self._new_columns)
            for table, at in block.tables:
                self._add_table(block, table, at)
        self.size = self._rows.whole.rows.size + self._rows.size

        count = self.units.size
        self._origin = np.pad(self._origin, (0, count - self._origin.size))
        self._objective = Objective(
            np.pad(graph.cost, (0, count - graph.width)), np.zeros(count), unit
        )
        self._is_used = np.ones(count, dtype=bool)
        for arguments, values in map(self._columns, squares):
            self._objective.curvature[arguments] = 2 * graph.cost[values]
            self._objective.cost[values] = 0
            self._is_used[values] = False

    def _is_plain_square(self, block: Block) -> bool:
        """Say whether the block is squares in the objective alone, which need no cone."""
        is_inside = self._graph.is_inside[block.outputs].any()
        return isinstance(block.function, SumSquares) and not is_inside

    def _columns(self, block: Block) -> tuple[Array, Array]:
        """Return the columns of a block's arguments and values, with a row for each value."""
        arguments = self._graph.width + np.arange(block.rows.start, block.rows.stop)
        values = np.arange(block.outputs.start, block.outputs.stop)
        return arguments.reshape(-1, block.group), values[:, None]

    def _new_columns(self, units: Array) -> Array:
        columns = self.units.size + np.arange(units.size).reshape(units.shape)
        self.units = np.append(self.units, units)
        return columns

    def _add_linear_rows(self) -> None:
        """Add a row for each of the graph's. Their duals are the slopes and the multipliers."""
        graph = self._graph
        copies = sp.eye_array(graph.offset.size, graph.arguments.stop)
        matrix = sp.hstack([-graph.matrix, copies], format="csr")
        self._places = np.empty(graph.offset.size, dtype=int)
        for kind, is_kind in ((ZERO, ~graph.is_inequality), (NONNEG, graph.is_inequality)):
            part = matrix[is_kind].tocoo()
            entries = part.row, part.col, part.data
            self._places[is_kind] = self._rows.add(kind, *entries, -graph.offset[is_kind])

    def _add_table(self, block: Block, table: verify.Table, at: Array) -> None:
        """Add the lines of the arguments for which the PAR is convex, and list the other ones."""
        graph = self._graph
        sign = block.term.curvature
        rows = block.rows.start + at
        outputs = block.outputs.start + at
        is_bent = graph.pushes[sign > 0][outputs] if sign else np.full(at.size, True)
        bent = zip(*(each[is_bent].tolist() for each in (at, rows, outputs)))
        self.choices += [Choice(block.term.name, i, table, row, output) for i, row, output in bent]
        if is_bent.all():
            return
        envelope = graph.envelope(table, verify.EVERYTHING, sign)
        columns = graph.width + rows[~is_bent]
        a, t = Form.of(columns[:, None]), Form.of(outputs[~is_bent, None])
        near = self._origin[columns] if self._is_optimal else None
        slopes, intercepts = (
            each[envelope.lines_near(near, columns.size)] for each in envelope.lines
        )
        self._rows.nonneg(t * sign - a * slopes - intercepts)
        for side, wall in zip((1.0, -1.0), envelope.walls):
            if np.isfinite(wall):
                self._rows.nonneg((a - wall) * side)

    def _lines(self, k: int, within: verify.Range) -> tuple[Array, float, float]:
        """Return the rows on (a, t, 1) that hold a choice within its envelopes, and its walls."""
        if (known := self._known.get((k, within))) is None:
            choice = self.choices[k]
            down, up = (each[choice.output] for each in self._graph.pushes)
            lines: list[tuple[float, float, float]] = []
            for sign in [1] * bool(down or not up) + [-1] * bool(up):
                envelope = self._graph.envelope(choice.table, within, sign)
                lines += [(-slope, sign, -intercept) for slope, intercept in zip(*envelope.lines)]
            low, high = envelope.walls
            ends = ((1, low), (-1, high)) if low < high else ()
            lines += [(side, 0, -side * end) for side, end in ends if np.isfinite(end)]
            known = self._known[k, within] = np.array(lines, dtype=float).reshape(-1, 3), low, high
        return known

    def ranges(self, case: verify.Case) -> list[verify.Range]:
        par_range = self._graph.exact.par_range
        return [par_range(choice.name, choice.position, case) for choice in self.choices]

    def solve(self, case: verify.Case, clock: Clock) -> Solution | None:
        """Return the solver's account, or None if it has none. `verify.Empty` may be raised."""
        graph = self._graph
        if any(within.is_empty for within in case.values()):
            raise verify.Empty
        origin = self._origin.copy()
        is_free = self._is_used.copy()
        lower, upper = graph.box(case)
        pinned = np.flatnonzero(lower == upper)
        origin[pinned], is_free[pinned] = lower[pinned], False
        tables: list[tuple[Array, Any, Any]] = []  # of lines, each with its two columns
        for side, end in ((1.0, lower), (-1.0, upper)):
            at = np.flatnonzero(np.isfinite(end) & (lower < upper))
            tables.append((np.column_stack([side + 0 * at, 0 * at, -side * end[at]]), at, at))
        for k, within in enumerate(self.ranges(case)):
            lines, low, high = self._lines(k, within)
            column = graph.width + self.choices[k].row
            tables.append((lines, [column] * len(lines), [self.choices[k].output] * len(lines)))
            if low == high:
                origin[column], is_free[column] = low, False
        lines, first, second = map(np.concatenate, zip(*tables))
        rows = self._rows.copy()
        columns = np.concatenate([first, second]).astype(int)
        rows.add(
            NONNEG, np.tile(np.arange(len(lines)), 2), columns, lines.T[:2].ravel(), lines[:, 2]
        )
        answer = cones.solve(rows, self._objective, origin, self.units, is_free, clock.seconds_left)
        return answer and self._solution(answer)

    def _solution(self, answer: cones.Answer) -> Solution:
        graph = self._graph
        duals = answer.duals[self._places]
        if answer.bound == np.inf:
            duals /= np.abs(duals).max(initial=0) + TINY
        u = answer.point[: graph.width]
        rows = graph.matrix @ u + graph.offset
        rows[graph.arguments] = answer.point[graph.width :][graph.arguments]
        return Solution(graph.constant + answer.bound, duals, u, rows)


def _units(graph: Graph, u: Array, steps: Array) -> Array:
    """Return a typical size for each entry and each argument, from the variables' `steps`."""
    units = np.pad(steps, (0, graph.width - steps.size))
    sizes = scaled(absolute(graph.matrix), columns=units).max(axis=1).toarray().ravel()
    for block in graph.blocks:
        own = sizes[block.rows]
        if block in graph.nested:
            own += abs(graph.nested[block]) @ units
        own[own == 0] = own.max() or 1.0
        if block.function:
            size = _NEAR * own.reshape(-1, block.group).max(axis=1)
            units[block.outputs] = np.abs(u[block.outputs]) + size**block.function.degree
        for table, at in block.tables:
            slopes, intercepts = np.array([row[2:] for row in table.rows], dtype=float).T
            # A table that has only steps is as high as those.
            unit = own[at] * np.abs(slopes).mean()
            units[block.outputs][at] = unit if slopes.any() else np.ptp(intercepts) or 1.0
    return np.concatenate([units, sizes[graph.arguments]])
