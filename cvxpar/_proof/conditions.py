"""The paper's optimality conditions at a point, as the certificate's table."""

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.model import Model
from cvxpar._core.model.terms import DirectTerm, Term

_COLUMNS = np.dtype(
    [("value", float), ("on_level", bool)]
    + [(name, float) for name in ("negative_gradient", "lower", "upper", "violation")]
)


def weighted_subdifferential(term: Term, z: Array) -> tuple[Array, Array]:
    """Return the ends of the weighted Clarke subdifferential. Walls hold even at weight 0."""
    ends = term.par.subdifferential(z)
    low, high = (np.where(np.isinf(end), 1, term.weight) * end for end in ends)
    return low, high


def table(model: Model, v: Array, y: Array | None, on_levels: bool) -> np.recarray:
    """Build the table of the optimality conditions at v.

    y is the negative gradient in each PAR argument, if it is known. An argument that is an integer,
    or must be `on_levels`, cannot move a little, so it can balance any gradient.
    """
    if not model.terms:
        return empty_table()
    parts = []
    for term in model.terms:
        z = term.snapped(v)
        on_level = z == term.par.round(z) if term.par.levels.size else np.zeros(z.size, dtype=bool)
        low, high = weighted_subdifferential(term, z)
        if isinstance(term, DirectTerm):
            is_held = model.integer[term.column] & ~np.isnan(low)
            low, high = np.where(is_held, -np.inf, low), np.where(is_held, np.inf, high)
        if on_levels and term.par.levels.size:
            low, high = np.where(on_level, -np.inf, np.nan), np.where(on_level, np.inf, np.nan)
        parts.append((z, on_level, low, high))
    z, on_level, low, high = map(np.concatenate, zip(*parts))
    y = np.full(z.size, np.nan) if y is None or y.size != z.size else y
    violation = np.where(np.isnan(low), np.inf, np.abs(y - np.clip(y, low, high)))
    return np.rec.fromarrays([z, on_level, y, low, high, violation], dtype=_COLUMNS)


def empty_table() -> np.recarray:
    return np.recarray(0, dtype=_COLUMNS)
