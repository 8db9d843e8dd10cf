"""Numbers and matrices as a proof file spells them."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import dense

_FILLED = 0.3  # the share of nonzeros from which rows are shorter than a list of entries


def spelled(x: Fraction) -> float | str:
    """Return a double if that is exact, and otherwise the string "p/q"."""
    near = float(x)
    return (
        near
        if near.as_integer_ratio() == x.as_integer_ratio()
        else f"{x.numerator}/{x.denominator}"
    )


def double_below(x: Fraction) -> float:
    near = float(x)
    return near if near <= x else math.nextafter(near, -math.inf)


def double_above(x: Fraction) -> float:
    return 0.0 - double_below(-x)


def spelled_matrix(matrix: Matrix) -> dict[str, Any]:
    """Return a matrix by its "rows", or by its nonzero "entries" if it has few."""
    entries = sp.coo_array(matrix)
    height, width = matrix.shape
    if entries.nnz > max(_FILLED * height * width, height):
        return {"rows": dense(matrix).tolist()}
    return spelled_entries(entries.row, entries.col, entries.data.tolist())


def spelled_entries(rows: Array, columns: Array, values: list[Any]) -> dict[str, Any]:
    return {"entries": list(map(list, zip(rows.tolist(), columns.tolist(), values)))}


def quotients(tops: Array, bottoms: Array) -> list[float | str]:
    """Divide without rounding."""
    pairs = zip(tops.tolist(), np.broadcast_to(bottoms, tops.shape).tolist())
    return [spelled(Fraction(top) / Fraction(bottom)) for top, bottom in pairs]
