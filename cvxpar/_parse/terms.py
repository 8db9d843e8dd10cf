"""Making a model's PAR terms from the affine maps of their arguments."""

from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from cvxpar._base.arrays import Array
from cvxpar._base.linalg import canonical
from cvxpar._function.par import PAR
from cvxpar._model.terms import ROW_FIELDS, DirectTerm, GeneralTerm, Term
from cvxpar._parse.affine import Affine


def make_terms(par: PAR, weight: Array, argument: Affine, width: int) -> list[Term]:
    """weight @ par(argument), split into the rows that touch one entry of v and the others."""
    if argument.matrix is None and argument.scale.all():
        return [DirectTerm(par, weight, argument.index[:, 0], *argument.fraction(), width)]
    matrix = canonical(argument.as_matrix(width))
    single = np.diff(matrix.indptr) == 1
    at, offset = matrix.indptr[:-1][single], argument.offset
    fraction = (matrix.data[at], offset[single], np.ones(at.size))
    terms: list[Term] = [
        DirectTerm(par, weight[single], matrix.indices[at].astype(int), *fraction, width),
        GeneralTerm(par, weight[~single], matrix[~single], offset[~single]),
    ]
    return [term for term in terms if term.weight.size]


def joined_terms(terms: list[Term]) -> tuple[Term, ...]:
    """One term for each run of direct terms with the same PAR on different entries.

    A Python sum over single entries makes such a run.
    """
    joined: list[Term] = []
    for _, group in groupby(terms, lambda term: (type(term), term.par)):
        run = list(group)
        if len(run) > 1 and isinstance(run[0], DirectTerm):
            arrays: dict[str, Any] = {
                name: np.concatenate([getattr(term, name) for term in run]) for name in ROW_FIELDS
            }
            if np.unique(arrays["column"]).size == arrays["column"].size:
                run = [replace(run[0], **arrays)]
        joined += run
    return tuple(joined)
