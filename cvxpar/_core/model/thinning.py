"""Convex PARs with very many pieces, cut down to a few for each row."""

from dataclasses import replace

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.lookup import distinct, nearest, unflattened
from cvxpar._core.function.par import from_pieces
from cvxpar._core.function.pieces import Pieces
from cvxpar._core.model.model import Model
from cvxpar._core.model.terms import Term

_MANY_KNOTS = 1000  # beyond these, a few solves on thinned PARs take less time than one on all
_EACH_LENGTH = 3  # chords of one length, before the length doubles


def has_many_knots(model: Model) -> bool:
    return model.composite is not None and any(map(_is_long, _joined_terms(model)))


def _joined_terms(model: Model) -> tuple[Term, ...]:
    assert model.composite is not None
    return (*model.composite.separable.terms, *model.composite.terms)


def _is_long(term: Term) -> bool:
    return not term.pieces.is_stacked and term.pieces.knots.size > _MANY_KNOTS


def thinned(model: Model, v: Array, share: float) -> Model:
    """Return a convex model with chords in place of most pieces, longer ones further from v.

    The shortest chords span this `share` of the pieces, and at least one. If they span just one,
    the result agrees with the model near v, so if its optimum is at v, so is the model's. It has
    the same dual points as the model.
    """
    terms = tuple(_thinned(t, v, share) if _is_long(t) else t for t in _joined_terms(model))
    return replace(model, terms=terms, lower=model.box[0], upper=model.box[1])


def _thinned(term: Term, v: Array, share: float) -> Term:
    f = term.pieces
    last = f.knots.size - 1
    lengths = np.repeat(2 ** np.arange(last.bit_length()), _EACH_LENGTH) * max(int(share * last), 1)
    distances = np.cumsum(lengths)[: np.searchsorted(np.cumsum(lengths), last) + 1]
    own = nearest(f.knots, term.argument(v))
    index = np.clip(own[:, None] + np.r_[-distances[::-1], 0, distances], 0, last)

    is_kept = distinct(index)
    index = unflattened(index[is_kept], is_kept.sum(axis=1))
    knots = f.knots[index]
    values = f.values[index]
    is_real = np.diff(index) > 0
    chords = np.diff(values) / np.where(is_real, np.diff(knots), 1)
    # Neighbours keep their own slope to the last digit, and rounding must not make a chord fall.
    chords = np.clip(chords, f.slopes[index[:, :-1] + 1], f.slopes[index[:, 1:]])
    left, right = (np.full((own.size, 1), slope) for slope in f.end_slopes)
    slopes = np.hstack([left, np.where(is_real, chords, right), right])
    return replace(term, par=from_pieces(Pieces(knots, values, slopes), np.zeros(0)))
