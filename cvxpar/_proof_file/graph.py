"""A statement in floating point, for the search for a witness.

All the terms' arguments and then all the constraints are the rows of one matrix. A dual point has
one number for each row: a slope, or a multiplier.
"""

from __future__ import annotations

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpar import verify
from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical
from cvxpar._proof_file.envelopes import Envelope
from cvxpar._proof_file.functions import Curved, curved
from cvxpar._proof_file.statement import Statement, Term


@dataclass(frozen=True, eq=False)
class Block:
    """A Block holds the `rows` of one term, `group` of them for each of its values.

    It has either a `function`, or `tables`: each with the positions in the block that it serves.
    """

    term: Term
    rows: slice
    group: int
    function: Curved | None
    tables: list[tuple[verify.Table, Array]]

    @property
    def outputs(self) -> slice:
        return self.term.outputs


class Graph:
    """Hold the problem of minimising cost @ u + constant, on the entries u of a statement."""

    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self.spelled = statement.spelled()
        self.exact = verify.Problem(self.spelled)
        self.width = width = statement.width
        self.variables = statement.terms[0].outputs.start if statement.terms else width
        self.entries = [
            (x.name, j) for x in statement.variables for j in range(int(np.prod(x.shape)))
        ]
        self.columns = {entry: j for j, entry in enumerate(self.entries)}
        self.cost = statement.sign * canonical(statement.objective.as_matrix(width)).toarray()[0]
        self.constant = statement.sign * statement.objective.offset.item()
        self._envelopes: dict[tuple[verify.Table, verify.Range, int], Envelope] = {}

        maps = [(sp.csr_array((0, width)), np.zeros(0))]
        self.blocks: list[Block] = []
        end = 0
        for term in statement.terms:
            matrix, offset = canonical(term.argument.as_matrix(width)), term.argument.offset
            if term.root is not None:
                matrix, offset = canonical(term.root @ matrix), term.root @ offset
            maps.append((matrix, offset))
            self.blocks.append(self._block(term, slice(end, end + offset.size)))
            end += offset.size
        self.arguments = slice(0, end)
        self.constraints: dict[str, slice] = {}
        for name, left, _, _ in statement.constraints:
            maps.append((canonical(left.as_matrix(width)), left.offset))
            self.constraints[name] = slice(end, end + left.size)
            end += left.size
        self.matrix = sp.vstack([matrix for matrix, _ in maps], format="csr")
        self.offset = np.concatenate([offset for _, offset in maps])
        self.is_equality = np.zeros(end, dtype=bool)
        for each in statement.constraints:
            self.is_equality[self.constraints[each.name]] = each.is_equality
        self.is_inequality = ~self.is_equality & (np.arange(end) >= self.arguments.stop)

    def _block(self, term: Term, rows: slice) -> Block:
        functions = self.exact.terms[term.name].functions
        group = (rows.stop - rows.start) // len(functions)
        positions: dict[verify.Table, list[int]] = {}
        for i, function in enumerate(functions):
            if isinstance(function, verify.Table):
                positions.setdefault(function, []).append(i)
        tables = [(table, np.array(at)) for table, at in positions.items()]
        return Block(
            term, rows, group, None if tables else curved(term.function, term.details), tables
        )

    @cached_property
    def on_variables(self) -> sp.csr_array:
        return self.matrix[:, : self.variables]

    @cached_property
    def on_terms(self) -> sp.csr_array:
        """Return the matrix with the variables' columns emptied."""
        return canonical(self.matrix * (np.arange(self.width) >= self.variables))

    @cached_property
    def nested(self) -> dict[Block, sp.csr_array]:
        """Return `on_terms` for each block whose argument holds other terms."""
        counts = self.on_terms.indptr
        return {
            b: self.on_terms[b.rows]
            for b in self.blocks
            if counts[b.rows.stop] > counts[b.rows.start]
        }

    @cached_property
    def is_inside(self) -> Array:
        """Mark the entries that are terms in an argument or a constraint."""
        return np.bincount(self.on_terms.indices, minlength=self.width) > 0

    @cached_property
    def signs(self) -> Array:
        """Return the sign that each row's dual must have, or 0 if either will do.

        A slope must leave each term inside the argument a weight of the sign of its curvature.
        """
        curvature = np.zeros(self.width)
        for block in self.blocks:
            curvature[block.outputs] = block.term.curvature
        signs = np.sign(self.on_terms @ curvature)
        signs[self.arguments.stop :] = self.is_inequality[self.arguments.stop :]
        return signs

    @cached_property
    def pushes(self) -> tuple[Array, Array]:
        """Mark the entries that the model may hold down, and those that it may push up."""
        entries = self.on_terms.tocoo()
        push = entries.data * self.signs[entries.row]
        down, up = (np.bincount(entries.col, s * push >= 0, self.width) > 0 for s in (1, -1))
        return down | (self.cost > 0), up | (self.cost < 0)

    def envelope(self, table: verify.Table, within: verify.Range, sign: int) -> Envelope:
        """Return the convex envelope of sign * table. `verify.Empty` may be raised."""
        key = table, within, sign
        if (known := self._envelopes.get(key)) is None:
            known = self._envelopes[key] = Envelope.of(table.hull(within, sign))
        return known

    def at(self, x: Array) -> tuple[Array, Array]:
        """Return all the entries and all the rows at x. A PAR counts as its envelope."""
        u = np.concatenate([x, np.zeros(self.width - x.size)])
        rows = self.on_variables @ x + self.offset
        for block in self.blocks:
            a = rows[block.rows] + (self.nested[block] @ u if block in self.nested else 0)
            if block.function:
                with np.errstate(all="ignore"):
                    values = block.function.value(a.reshape(-1, block.group))
                u[block.outputs] = np.nan_to_num(values, posinf=0, neginf=0)
            sign = block.term.curvature or 1
            for table, at in block.tables:
                u[block.outputs][at] = sign * self.envelope(table, verify.EVERYTHING, sign).value(
                    a[at]
                )
        return u, rows + self.on_terms @ u

    @cached_property
    def bytes(self) -> int:
        return len(json.dumps(self.spelled))

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """Return the bounds that rows on a single variable imply: constraints, and PARs' walls."""
        low = np.where(self.is_equality, 0.0, -np.inf)
        high = np.where(self.is_equality | self.is_inequality, 0.0, np.inf)
        for block in self.blocks:
            for table, at in block.tables:
                rows = block.rows.start + at
                low[rows], high[rows] = self.envelope(table, verify.EVERYTHING, 1).walls
        matrix = self.on_variables
        rows = np.flatnonzero((np.diff(matrix.indptr) == 1) & (np.diff(self.on_terms.indptr) == 0))
        first = matrix.indptr[rows]
        ends = np.sort(
            [(end - self.offset)[rows] / matrix.data[first] for end in (low, high)], axis=0
        )
        lower, upper = self.box({})
        np.maximum.at(lower, matrix.indices[first], ends[0])
        np.minimum.at(upper, matrix.indices[first], ends[1])
        return lower, upper

    @cached_property
    def walls(self) -> tuple[Array, Array]:
        """Return the bounds that the checker takes from the PARs' walls."""
        return self.box(self.exact.walls)

    def tilt(self, weights: Array) -> Array:
        """Return the slopes on the variables that the quadratic forms' roots leave out."""
        total = np.zeros(self.width)
        for block in self.blocks:
            if isinstance(form := self.exact.terms[block.term.name].functions[0], verify.QuadForm):
                matrix = block.term.argument.as_matrix(self.width)
                total += 2 * weights[block.outputs] * (matrix.T @ np.array(form.tilt, dtype=float))
        return total[: self.variables]

    def leaf(self, duals: list[Any], is_ray: bool) -> dict[str, Any]:
        """Return a dual point as a leaf of the file's witness."""
        return {
            "ray": is_ray,
            "multipliers": {name: duals[rows] for name, rows in self.constraints.items()},
            "slopes": {block.term.name: duals[block.rows] for block in self.blocks},
        }

    def box(self, case: verify.Case) -> tuple[Array, Array]:
        """Return the bounds that a case puts on the variables."""
        ends = np.full((self.variables, 2), [-np.inf, np.inf])
        for entry, within in case.items():
            if entry in self.columns:
                ends[self.columns[entry]] = float(within.low), float(within.high)
        return ends[:, 0], ends[:, 1]
