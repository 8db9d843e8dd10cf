"""Making a model's PAR terms from the affine maps of their arguments."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical
from cvxpar._core.base.precision import EPS
from cvxpar._core.function.par import PAR
from cvxpar._core.function.slack import general_slack
from cvxpar._core.function.stack import tables_of
from cvxpar._core.model.terms import ROW_FIELDS, DirectTerm, GeneralTerm, Term
from cvxpar._parse.affine import Affine
from cvxpar._parse.data_checks import NotDCPError

_MANY_TERMS = 8  # of single entries; more are quicker as a stack
_FEW_ROWS = 16  # a term with more rows is not put into a stack


def signed_terms(par: PAR, weight: Array, argument: Affine, width: int) -> list[Term]:
    """Make the terms of weight @ par(argument), with the PAR negated where a weight is negative."""
    is_negative = weight < 0
    if not is_negative.any():
        return make_terms(par, weight, argument, width)
    if np.any(par._pieces.has_jump & is_negative):
        raise NotDCPError(
            f"{par!r} has a jump and is pushed up, which needs it to be a term of the objective."
        )
    # A weight of 0 goes with the negative ones, so that a concave PAR stays in one convex piece.
    is_negative |= (weight == 0) & ~par._pieces.has_jump
    terms = []
    for rows, sign in ((np.flatnonzero(is_negative), -1), (np.flatnonzero(~is_negative), 1)):
        if rows.size:
            part = par._take(rows)._negated() if sign < 0 else par._take(rows)
            terms += make_terms(part, np.abs(weight[rows]), argument.take(rows), width)
    return terms


def make_terms(par: PAR, weight: Array, argument: Affine, width: int) -> list[Term]:
    """Make the terms of weight @ par(argument).

    The rows that touch one entry of v go into a direct term, and the others into a general one.
    """
    if argument.matrix is None and argument.scale.all():
        return [DirectTerm(par, weight, argument.index[:, 0], *argument.fraction(), width)]
    matrix = canonical(argument.as_matrix(width))
    single = np.diff(matrix.indptr) == 1
    at = matrix.indptr[:-1][single]
    offset = argument.offset
    fraction = (matrix.data[at], offset[single], np.ones(at.size))
    column = matrix.indices[at].astype(int)
    terms: list[Term] = [
        DirectTerm(par._take(single), weight[single], column, *fraction, width),
        GeneralTerm(par._take(~single), weight[~single], matrix[~single], offset[~single]),
    ]
    return [term for term in terms if term.weight.size]


def joined_terms(terms: list[Term], kept: Collection[Term]) -> tuple[Term, ...]:
    """Join the many terms that a Python sum over single entries makes into a few.

    The terms in `kept` stay as they are.
    """
    joined: list[Term] = []
    for _, group in groupby(terms, lambda term: term.par if _is_joinable(term, kept) else False):
        run = list(group)
        if len(run) > 1 and _is_joinable(run[0], kept):
            whole = _concatenated(run)
            run = [whole] if np.unique(whole.column).size == whole.column.size else run
        joined += run
    small = {t: None for t in joined if _is_joinable(t, kept) and t.weight.size <= _FEW_ROWS}
    if len(small) <= _MANY_TERMS:
        return tuple(joined)
    return (*(term for term in joined if term not in small), *_stacked(list(small)))


def _is_joinable(term: Term, kept: Collection[Term]) -> bool:
    return isinstance(term, DirectTerm) and not term.pieces.is_stacked and term not in kept


def _concatenated(terms: list[Any]) -> DirectTerm:
    arrays = {name: np.concatenate([getattr(term, name) for term in terms]) for name in ROW_FIELDS}
    return replace(terms[0], **arrays)


def _stacked(terms: list[Term]) -> list[DirectTerm]:
    """Join direct terms into stacks of PARs, in each of which an entry occurs at most once.

    An entry's second PAR goes into a second stack, and so on.
    """
    whole = _concatenated(terms)
    pars = [t.par for t in terms for _ in range(t.weight.size)]
    seen: Counter[int] = Counter()
    depth = np.empty(len(pars), dtype=int)
    for row, column in enumerate(whole.column.tolist()):
        depth[row] = seen[column]
        seen[column] += 1
    layers = (np.flatnonzero(depth == each) for each in range(depth.max() + 1))
    return [
        replace(whole.take(rows[at]), par=par)
        for rows in layers
        for at, par in tables_of([pars[row] for row in rows])
    ]


def argument_slack(argument: Affine, v: Array) -> Array:
    """Return how near a breakpoint the user's own value of each row must be to count as on it."""
    matrix = abs(canonical(argument.as_matrix(v.size)))
    size = matrix @ np.abs(v) + np.abs(argument.offset)
    mixes = np.diff(matrix.indptr) != 1
    slack = 4 * EPS * (np.abs(argument(v)) + np.abs(argument.offset))
    if argument.matrix is None and np.all(argument.scale == 1) and not argument.offset.any():
        return 0 * size
    if mixes.any():
        slack[mixes] = general_slack(size[mixes])
    return slack
