"""The convex relaxation of one case, solved by Clarabel for a first guess at its witness."""

from __future__ import annotations

from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from cvxpar import verify
from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import absolute, scaled
from cvxpar._core.base.precision import TINY
from cvxpar._proof_file.cones import NONNEG, ZERO, Form, Rows
from cvxpar._proof_file.functions import SumSquares
from cvxpar._proof_file.graph import Block, Graph
from cvxpar._run.clock import Clock

_ACCURACY = 1e-9  # of the objective's unit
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
        self._unit = unit
        self._is_optimal = is_optimal
        u, rows = graph.at(x)
        self._origin = np.concatenate([u, rows[graph.arguments]])
        self.units = self._units(u, steps)
        self._is_used = np.ones(self.units.size, dtype=bool)
        self._cost = np.concatenate([graph.cost, np.zeros(graph.arguments.stop)])
        self._curvature = np.zeros(self.units.size)
        self.choices: list[Choice] = []
        self._known: dict[tuple[int, verify.Range], tuple[Array, float, float]] = {}
        self._rows = Rows()
        self._add_linear_rows()
        for block in graph.blocks:
            if block.function:
                self._add_function(block)
            for table, at in block.tables:
                self._add_table(block, table, at)
        self._arrays = self._rows.arrays()
        self._origin, self._cost, self._curvature = (
            np.pad(each, (0, self.units.size - each.size))
            for each in (self._origin, self._cost, self._curvature)
        )
        self._is_used = np.pad(
            self._is_used, (0, self.units.size - self._is_used.size), constant_values=True
        )
        self.size = self._arrays[0].size + self._rows.size

    def _units(self, u: Array, steps: Array) -> Array:
        graph = self._graph
        units = np.concatenate([steps, np.zeros(graph.width - steps.size)])
        sizes = scaled(absolute(graph.matrix), columns=units).max(axis=1).toarray().ravel()
        for block in graph.blocks:
            own = sizes[block.rows]
            if block in graph.nested:
                own += abs(graph.nested[block]) @ units
            own[own == 0] = own.max() or 1.0
            if block.function:
                size = _NEAR * own.reshape(-1, block.group).max(axis=1)
                degree = block.function.degree
                units[block.outputs] = np.abs(u[block.outputs]) + (size**degree if degree else 1)
            for table, at in block.tables:
                slopes = [abs(float(row.slope)) for row in table.rows]
                heights = np.ptp(graph.envelope(table, verify.EVERYTHING, 1).y)
                spread = np.ptp([float(row.intercept) for row in table.rows])
                unit = np.maximum(own[at] * np.median(slopes), heights / len(slopes) or spread)
                units[block.outputs][at] = np.where(
                    unit > 0, unit, own[at] * max(slopes) + (max(slopes) == 0)
                )
        return np.concatenate([units, sizes[graph.arguments]])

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
            place = self._rows.add(kind, part.row, part.col, part.data, -graph.offset[is_kind])
            self._places[is_kind] = np.arange(place.start, place.stop)

    def _add_function(self, block: Block) -> None:
        assert block.function is not None
        graph = self._graph
        a = graph.width + np.arange(block.rows.start, block.rows.stop).reshape(-1, block.group)
        t = np.arange(block.outputs.start, block.outputs.stop)[:, None]
        if isinstance(block.function, SumSquares) and not np.isin(t, graph.on_terms.indices).any():
            self._curvature[a] = (
                2 * self._cost[t]
            )  # the solver takes a quadratic objective as it is
            self._cost[t] = 0
            self._is_used[t] = False
        else:
            block.function.add_cones(
                self._rows, Form.of(a), Form.of(t), self.units[t], self._new_columns
            )

    def _add_table(self, block: Block, table: verify.Table, at: Array) -> None:
        graph = self._graph
        rows = block.rows.start + at
        outputs = block.outputs.start + at
        sign = block.term.curvature or (1 if len(table.rows) == 1 else 0)
        is_bent = (
            graph.pushes[sign > 0][outputs] if block.term.curvature else np.full(at.size, True)
        )
        if not block.term.curvature and len(table.rows) == 1:
            is_bent = graph.pushes[1][outputs]
        pairs = zip(at[is_bent].tolist(), rows[is_bent].tolist(), outputs[is_bent].tolist())
        self.choices += [Choice(block.term.name, i, table, row, output) for i, row, output in pairs]
        if is_bent.all():
            return
        envelope = graph.envelope(table, verify.EVERYTHING, sign)
        columns = graph.width + rows[~is_bent]
        a, t = Form.of(columns[:, None]), Form.of(outputs[~is_bent, None])
        lines = envelope.lines_near(
            self._origin[columns] if self._is_optimal else None, columns.size
        )
        slopes, intercepts = (each[lines] for each in envelope.lines)
        self._rows.nonneg(t * sign - a * slopes - intercepts)
        for side, wall in zip((1.0, -1.0), envelope.walls):
            if np.isfinite(wall):
                self._rows.nonneg((a - wall) * side)

    def _lines(self, k: int, within: verify.Range) -> tuple[Array, float, float]:
        """Return the rows (a, t, 1) that hold a choice within its envelopes, and its walls."""
        if (known := self._known.get((k, within))) is None:
            choice = self.choices[k]
            down, up = (each[choice.output] for each in self._graph.pushes)
            lines = []
            for sign in [1] * bool(down or not up) + [-1] * bool(up):
                envelope = self._graph.envelope(choice.table, within, sign)
                lines += [(-slope, sign, -intercept) for slope, intercept in zip(*envelope.lines)]
            low, high = envelope.walls
            lines += [
                (s, 0, -s * end)
                for s, end in ((1, low), (-1, high))
                if low < high and np.isfinite(end)
            ]
            known = self._known[k, within] = np.array(lines, dtype=float).reshape(-1, 3), low, high
        return known

    def ranges(self, case: verify.Case) -> list[verify.Range]:
        return [self._graph.exact.par_range(*choice[:2], case) for choice in self.choices]

    def solve(self, case: verify.Case, clock: Clock) -> Solution | None:
        """Return the solver's account, or None if it has none. `verify.Empty` may be raised."""
        graph = self._graph
        origin = self._origin.copy()
        is_free = self._is_used.copy()
        lower, upper = graph.box(case)
        if np.any(lower > upper):
            raise verify.Empty
        pinned = np.flatnonzero(lower == upper)
        origin[pinned], is_free[pinned] = lower[pinned], False
        lines, firsts, seconds = [np.zeros((0, 3))], [0], [0]
        for k, within in enumerate(self.ranges(case)):
            own, low, high = self._lines(k, within)
            column = graph.width + self.choices[k].row
            lines.append(own)
            firsts.append(column)
            seconds.append(self.choices[k].output)
            if low == high:
                origin[column], is_free[column] = low, False
        counts = [len(each) for each in lines]
        first, second = np.repeat(firsts, counts), np.repeat(seconds, counts)
        for side, end in ((1.0, lower), (-1.0, upper)):
            at = np.flatnonzero(np.isfinite(end) & (lower < upper))
            lines.append(np.column_stack([np.full(at.size, side), 0 * at, -side * end[at]]))
            first, second = np.append(first, at), np.append(second, at)
        return self._solve(np.concatenate(lines), first, second, origin, is_free, clock)

    def _solve(
        self, lines: Array, first: Array, second: Array, origin: Array, is_free: Array, clock: Clock
    ) -> Solution | None:
        """Solve with more inequalities, each on two columns. Columns that are not free stay put."""
        graph = self._graph
        added = self._rows.size + np.arange(len(lines))
        more = ([added, added], [first, second], lines.T[:2], [lines[:, 2]], [added])
        rows, columns, values, constant, owner = (
            np.concatenate([own, *others]) for own, others in zip(self._arrays, more)
        )
        cones = self._rows.cones + [NONNEG(len(lines))] * bool(len(lines))
        constant = constant + np.bincount(rows, values * origin[columns], constant.size)
        values = values * self.units[columns]
        is_kept = is_free[columns] & (values != 0)
        sizes = np.zeros((2, constant.size))
        np.maximum.at(sizes[0], owner[rows], np.abs(values) * is_kept)
        np.maximum.at(sizes[1], owner[rows], np.abs(values))
        size = np.where(sizes[0] > 0, sizes[0], sizes[1])[owner]
        size[size == 0] = 1
        is_limit = np.concatenate([self._rows.is_limit, np.ones(len(lines), dtype=bool)])
        size = np.maximum(
            size, constant * is_limit
        )  # a limit that is far away must not dwarf the rest

        free = np.flatnonzero(is_free)
        place = np.cumsum(is_free) - 1
        entries = (-values / size[rows])[is_kept], (rows[is_kept], place[columns[is_kept]])
        A = sp.csc_array(entries, (constant.size, free.size))
        units = self.units[free]
        q = (self._cost + self._curvature * origin)[free] * units / self._unit
        diagonal = self._curvature[free] * units**2 / self._unit
        P = sp.csc_array(
            (diagonal, np.arange(free.size), np.arange(free.size + 1)), (free.size,) * 2
        )
        raw = _run_clarabel(P, q, A, constant / size, cones, clock)
        if raw is None or "DualInfeasible" in str(raw.status):
            return None
        duals = self._unit * (np.array(raw.z) / size)[self._places]
        point = origin.copy()
        point[free] += units * np.array(raw.x)
        if "PrimalInfeasible" in str(raw.status):
            return Solution(
                np.inf, duals / (np.abs(duals).max(initial=0) + TINY), origin[:0], origin[:0]
            )
        start = graph.constant + origin @ (self._cost + self._curvature * origin / 2)
        bound = start + self._unit * min(raw.obj_val_dual, raw.obj_val)
        if not np.isfinite(bound + duals.sum() + point.sum()):
            return None
        u = point[: graph.width]
        at_rows = graph.matrix @ u + graph.offset
        at_rows[graph.arguments] = point[graph.width : graph.width + graph.arguments.stop]
        return Solution(bound, duals, u, at_rows)


def _run_clarabel(P: Any, q: Array, A: Any, b: Array, cones: list[Any], clock: Clock) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _ACCURACY
    settings.time_limit = max(clock.seconds_left, 0)
    try:
        return clarabel.DefaultSolver(P, q, A, b, cones, settings).solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Rust's, which cannot be imported
            raise
        return None
