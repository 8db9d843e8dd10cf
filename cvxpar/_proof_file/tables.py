"""A PAR as a proof file's table, whose rows are those of `piecewise`."""

from fractions import Fraction
from typing import Any

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.function.par import PAR
from cvxpar._core.function.pieces import Pieces
from cvxpar._proof_file.spelling import spelled


class Tables:
    """Collect the different tables of a problem."""

    def __init__(self) -> None:
        self.listed: list[dict[str, Any]] = []
        self._places: dict[tuple[bytes, ...], int] = {}

    def add(self, par: PAR, size: int, on_levels: bool) -> Array:
        """Return the place of the table for each of the `size` arguments of a PAR or a stack."""
        f = par._pieces
        levels = par.levels if on_levels else np.zeros(0)
        if not f.is_stacked:
            return np.full(size, self._place(f, levels))
        each_levels = np.broadcast_to(levels, (size, levels.shape[-1]))
        return np.array(
            [self._place(_unpadded(f, i), np.unique(each_levels[i])) for i in range(size)]
        )

    def _place(self, f: Pieces, levels: Array) -> int:
        key = tuple(array.tobytes() for array in (levels, *f.arrays))
        if key not in self._places:
            self._places[key] = len(self.listed)
            self.listed.append(
                {"rows": _rows(f)} | ({"levels": levels.tolist()} if levels.size else {})
            )
        return self._places[key]


def _unpadded(stacked: Pieces, row: int) -> Pieces:
    count = 1 + np.count_nonzero(np.diff(stacked.knots[row]))
    knots, values, *of_pieces = (array[row] for array in stacked.arrays)
    return Pieces(knots[:count], values[:count], *(array[: count + 1] for array in of_pieces))


def _rows(f: Pieces) -> list[list[Any]]:
    """Return rows in order. A piece with no jump at its ends passes exactly through both."""
    starts_high, ends_high = f.breaks
    is_line, is_joined = f.is_line, f.is_joined
    edges = [None, *f.knots.tolist(), None]
    anchors = list(zip(*(map(Fraction, each.tolist()) for each in f.anchors)))
    rows = []
    for k, (x, y) in enumerate(anchors):
        start, end = edges[k : k + 2]
        if is_line[k]:
            slope = Fraction(f.slopes[k])
            if start is not None and end is not None and not (starts_high[k] or ends_high[k]):
                slope = (Fraction(f.values[k]) - y) / (Fraction(end) - x)
            rows.append([start, end, spelled(slope), spelled(y - slope * x)])
        if end is not None and not is_joined[k]:
            rows.append([end, end, 0.0, float(f.values[k])])
    return rows
