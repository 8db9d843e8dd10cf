"""Giving each general PAR argument an entry of its own, so that it can be put on a level."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from cvxpar._base.arrays import Array
from cvxpar._base.linalg import canonical, selection, spread
from cvxpar._model.blocks import Cone
from cvxpar._model.design import Design
from cvxpar._model.model import Model
from cvxpar._model.rows import LinearRows
from cvxpar._model.terms import DirectTerm, GeneralTerm, Term
from cvxpar._symbolic.tree import Leaf, Node

N = TypeVar("N", bound=Node)


def lifted(model: Model) -> Model:
    """The model with a new entry of v, set by an equality, for each general PAR argument."""
    general = [term for term in model.terms if isinstance(term, GeneralTerm)]
    if not general:
        return model
    extra = sum(term.offset.size for term in general)
    width, old = model.size + extra, np.arange(model.size)

    def padded(array: Array, fill: float = 0) -> Array:
        return np.r_[array, np.full(extra, fill, dtype=array.dtype)]

    def widened(node: N) -> N:
        children = tuple(
            replace(child, matrix=spread(child.matrix, old, width))
            if isinstance(child, Leaf)
            else widened(child)
            if isinstance(child, Node)
            else child
            for child in node.children
        )
        return replace(node, children=children)

    def widened_cone(cone: Cone) -> Cone:
        limit = cone.limit and replace(cone.limit, form=cone.limit.form.widened(width))
        return replace(widened(cone), limit=limit)

    rows = replace(model.rows, matrix=canonical(spread(model.rows.matrix, old, width)))
    terms: list[Term] = [replace(t, width=width) for t in model.terms if isinstance(t, DirectTerm)]
    start = model.size
    for term in general:
        column, one = np.arange(start, start + term.offset.size), np.ones(term.offset.size)
        link = sp.csr_array(spread(term.matrix, old, width)) - selection(column, width)
        rows = rows.joined(LinearRows(canonical(link), term.offset, one > 0))
        terms.append(DirectTerm(term.par, term.weight, column, one, 0 * one, one, width))
        start += column.size
    smooth = model.smooth
    entrywise: dict[str, Any] = {
        name: padded(getattr(smooth, name)) for name in ("ridge", "centre", "linear")
    }
    return Model(
        replace(
            smooth, design=Design(spread(smooth.design.matrix, old, width), width), **entrywise
        ),
        tuple(terms),
        rows,
        padded(model.lower, -np.inf),
        padded(model.upper, np.inf),
        padded(model.integer),
        tuple(
            replace(t, node=widened(t.node), form=t.form and t.form.widened(width))
            for t in model.symbolic
        ),
        tuple(map(widened_cone, model.cones)),
        tuple(map(widened, model.domain)),
    )
