"""Splitting a problem whose matrix variable has independent columns."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.formulation import Formulation
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.model.smooth import SmoothLoss
from cvxpar._core.model.terms import DirectTerm

F = TypeVar("F", bound=Formulation)


def independent_columns(whole: F) -> list[tuple[Array, F]]:
    """Return (entries, problem) for each column, or an empty list if the problem does not split."""
    smooth = whole.smooth
    index = smooth.design.index
    if index is None or not whole.has_closed_dual or len(whole.coupling):
        return []
    if index.size != whole.size or np.unique(index).size != whole.size:
        return []
    height, width = smooth.design.block.shape
    count = index.shape[1]
    column_of, place = np.empty((2, whole.size), dtype=int)
    column_of[index] = np.arange(count)
    place[index] = np.arange(width)[:, None]
    direct = [term for term in whole.terms if isinstance(term, DirectTerm)]
    shares = [_grouped(column_of[term.column], count) for term in direct]
    parts = []
    for j, at in enumerate(index.T):
        rows = (smooth.rows[0].part(slice(j * height, (j + 1) * height)),)
        entrywise = (smooth.ridge[at], smooth.centre[at], smooth.linear[at])
        loss = SmoothLoss(smooth.design.one_column, rows, *entrywise, smooth.constant / count)
        own = [term.take(share[j]) for term, share in zip(direct, shares)]
        terms = (replace(t, column=place[t.column], width=width) for t in own if t.column.size)
        limits = (whole.box[0][at], whole.box[1][at], whole.integer[at])
        parts.append((at, type(whole)(loss, tuple(terms), LinearRows.none(width), *limits)))
    return parts


def _grouped(labels: Array, count: int) -> list[Array]:
    """Return the positions at which each label occurs."""
    ends = np.cumsum(np.bincount(labels, minlength=count))
    return np.split(np.argsort(labels, kind="stable"), ends[:-1])
