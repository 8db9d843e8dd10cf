"""The same model on a shorter or a longer vector."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import canonical, spread
from cvxpar._core.model.blocks import Cone, RowBlock, Sum
from cvxpar._core.model.design import Design
from cvxpar._core.model.model import Model
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.model.smooth import SmoothLoss
from cvxpar._core.model.symbolic import SymbolicTerm
from cvxpar._core.model.terms import DirectTerm
from cvxpar._core.symbolic.tree import Leaf, Node

N = TypeVar("N", bound=Node)


def reindexed(model: Model, kept: Array, v: Array, extra: int = 0) -> Model:
    """Return the model on the `kept` entries and `extra` unused ones, the others held as in v.

    Of the PAR terms, only the direct ones on kept entries remain.
    """
    change = _Change(kept, v, extra)
    matrix = change.matrix(model.rows.matrix)
    offset, remainder = change.constants(model.rows)
    place = np.full(model.size, -1)
    place[kept] = np.arange(kept.size)
    direct = (t.take(place[t.column] >= 0) for t in model.terms if isinstance(t, DirectTerm))
    used = (t for t in direct if t.column.size)
    terms = (replace(t, column=place[t.column], width=change.width) for t in used)
    return Model(
        change.smooth(model.smooth),
        tuple(terms),
        LinearRows(canonical(matrix), offset, model.rows.equal, remainder),
        change.entries(model.lower, -np.inf),
        change.entries(model.upper, np.inf),
        change.entries(model.integer),
        tuple(map(change.symbolic, model.symbolic)),
        tuple(map(change.cone, model.cones)),
        tuple(map(change.node, model.domain)),
    )


class _Change:
    def __init__(self, kept: Array, v: Array, extra: int) -> None:
        self.kept = kept
        self.extra = extra
        self.width = kept.size + extra
        self.is_held = np.ones(v.size, dtype=bool)
        self.is_held[kept] = False
        self.held = np.where(self.is_held, v, 0)

    def entries(self, array: Array, fill: float = 0) -> Array:
        return np.r_[array[self.kept], np.full(self.extra, fill, dtype=array.dtype)]

    def matrix(self, matrix: Matrix) -> Matrix:
        """Return the matrix on the new vector."""
        if self.is_held.any():
            matrix = (sp.csr_array(matrix) if sp.issparse(matrix) else matrix)[:, self.kept]
        return spread(matrix, np.arange(self.kept.size), self.width)

    def affine(self, matrix: Matrix) -> tuple[Matrix, Array]:
        """Return the matrix on the new vector, and what the held entries add to its rows."""
        return self.matrix(matrix), matrix @ self.held

    def constants(self, rows: LinearRows | Leaf) -> tuple[Array, Array | None]:
        """Return the new offset and remainder.

        Once entries are held, the large terms have cancelled, so no remainder is needed.
        """
        if not self.held.any():
            return rows.offset, rows.remainder
        value = rows.flat_value if isinstance(rows, Leaf) else rows.value
        return value(self.held), None

    def smooth(self, smooth: SmoothLoss) -> SmoothLoss:
        matrix, shift = self.affine(smooth.design.matrix)
        rows = (replace(f, offset=f.offset + f.scale * shift[at]) for f, at in smooth.blocks())
        ridge = smooth.ridge @ (self.is_held * (self.held - smooth.centre) ** 2) / 2
        entrywise: dict[str, Any] = {
            name: self.entries(getattr(smooth, name)) for name in ("ridge", "centre", "linear")
        }
        constant = smooth.constant + smooth.linear @ self.held + ridge
        return SmoothLoss(Design(matrix, self.width), tuple(rows), constant=constant, **entrywise)

    def form(self, form: Sum) -> Sum:
        blocks = tuple(map(self._block, form.blocks))
        return Sum(blocks, self.entries(form.linear), form.constant + form.linear @ self.held)

    def _block(self, block: RowBlock) -> RowBlock:
        matrix, shift = self.affine(block.design.matrix)
        offset = block.offset + block.scale * shift
        return replace(block, design=Design(matrix, self.width), offset=offset)

    def node(self, node: N) -> N:
        children = list(node.children)
        for i, child in enumerate(children):
            if isinstance(child, Leaf):
                matrix = self.matrix(child.matrix)
                offset, remainder = self.constants(child)
                children[i] = replace(child, matrix=matrix, offset=offset, remainder=remainder)
            elif isinstance(child, Node):
                children[i] = self.node(child)
        return replace(node, children=tuple(children))

    def symbolic(self, term: SymbolicTerm) -> SymbolicTerm:
        node = self.node(term.node)
        form = None if term.form is None else self.form(term.form)
        return replace(term, node=node, form=form)

    def cone(self, cone: Cone) -> Cone:
        limit = cone.limit
        if limit is not None:
            limit = replace(limit, form=self.form(limit.form))
        return replace(self.node(cone), limit=limit)
