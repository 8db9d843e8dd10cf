"""The model as the searches want it: every PAR on entries of v, and linear limits as rows."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical, scaled, selection, spread
from cvxpar._core.model.blocks import Walls
from cvxpar._core.model.model import Model
from cvxpar._core.model.reindexing import reindexed
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.model.terms import DirectTerm, GeneralTerm
from cvxpar._core.model.units import probe_direction


def lifted(model: Model) -> Model:
    """Return the model with a new entry of v, set by an equality, for each general PAR argument."""
    model = with_walls_as_rows(model).with_direct_gates()
    general = _general_terms(model)
    if not general:
        return model
    old = np.arange(model.size)
    start = model.size
    wide = reindexed(model, old, np.zeros(start), sum(term.offset.size for term in general))
    terms = []
    links = []
    lower = wide.lower.copy()
    upper = wide.upper.copy()
    for term in general:
        column = np.arange(start, start + term.offset.size)
        one = np.ones(term.offset.size)
        link = sp.csr_array(spread(term.matrix, old, wide.size)) - selection(column, wide.size)
        links.append(LinearRows(canonical(link), term.offset, one > 0))
        terms.append(DirectTerm(term.par, term.weight, column, one, 0 * one, one, wide.size))
        lower[column], upper[column] = _limits_by_rows(term, model.coupling)
        start += column.size
    direct = [term for term in model.terms if isinstance(term, DirectTerm)]
    new = dict(zip([*direct, *general], [*wide.terms, *terms], strict=True))
    ties = tuple(replace(tie, term=new[tie.term]) for tie in model.ties)
    rows = wide.rows.joined(*links)
    return replace(wide, terms=tuple(new.values()), rows=rows, ties=ties, lower=lower, upper=upper)


def _limits_by_rows(term: GeneralTerm, rows: LinearRows) -> tuple[Array, Array]:
    """Return bounds on the arguments from the inequalities that are on the very same sums."""
    limits = np.full((2, term.offset.size), np.inf)
    rows = rows.take(~rows.equal)
    if len(rows):
        probe = probe_direction(rows.matrix.shape[1])
        matrix = canonical(rows.matrix)
        order = np.lexsort([-rows.offset, matrix @ probe])
        marks = (matrix @ probe)[order]
        for limit, sign in zip(limits, (-1, 1)):
            wanted = sign * canonical(term.matrix)
            row = order[marks.searchsorted(wanted @ probe).clip(max=order.size - 1)]
            is_same = np.diff(canonical(wanted - matrix[row]).indptr) == 0
            limit[is_same] = (sign * term.offset - rows.offset[row])[is_same]
    return -limits[0], limits[1]


def lifted_point(model: Model, v: Array) -> Array:
    return np.concatenate([v, *(term.argument(v) for term in _general_terms(model))])


def lifted_sizes(model: Model, v: Array) -> Array:
    """Return the size of the terms in each entry of the lifted point."""
    return np.concatenate([np.abs(v), *(term.size_at(v) for term in _general_terms(model))])


def rounded_entries(model: Model, v: Array) -> Array:
    """Return v with each entry under a general argument rounded to whole steps of that argument.

    Differences of such entries are whole too, where rounding each difference would drift.
    """
    step = np.zeros(model.size)
    for term in _general_terms(model):
        gaps = np.diff(term.par.levels)
        if gaps.any():
            matrix = canonical(term.matrix)
            np.maximum.at(step, matrix.indices, gaps[gaps > 0].min() / abs(matrix.data))
    return np.where(step > 0, step * np.round(v / np.where(step > 0, step, 1)), v)


def _general_terms(model: Model) -> list[GeneralTerm]:
    return [term for term in model.terms if isinstance(term, GeneralTerm)]


def with_walls_as_rows(model: Model) -> Model:
    """Return the model with its linear limits as rows: abs(w) <= on becomes two of them."""
    walls = [cone.limit.form.blocks[0] for cone in model.cones if isinstance(cone.limit, Walls)]
    if not walls:
        return model
    rows = (
        LinearRows(
            canonical(scaled(block.design.matrix, block.scale)),
            block.offset,
            np.zeros(block.offset.size, dtype=bool),
        )
        for block in walls
    )
    cones = tuple(cone for cone in model.cones if not isinstance(cone.limit, Walls))
    return replace(model, rows=model.rows.joined(*rows), cones=cones)
