"""PARs with jumps and gaps, written as closed segments."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxpar._core.base import inputs
from cvxpar._core.function.lower_envelope import Line, Segment, height, lower_envelope, meets
from cvxpar._core.function.par import PAR, from_pieces
from cvxpar._core.function.pieces import Pieces
from cvxpar._core.function.rows import read_rows

_COLUMNS = ("start", "end", "slope", "intercept")


def piecewise(segments: ArrayLike, levels: ArrayLike | None = None) -> PAR:
    """Return the PAR with the value ``slope * x + intercept`` on each closed interval.

    Parameters
    ----------
    segments
        Rows ``(start, end, slope, intercept)``. A row with ``start == end`` is a point, and an end
        may be infinite. Where rows overlap the lowest value holds. Where there is none, x is
        forbidden. Columns or fields with these four names, in any letter case, are read by name.
    levels
        The values that `quantize` allows. By default there are none, unless every row is a point.

    Examples
    --------
    Free at 0, and otherwise a fee of 5 and 2%, up to 100:

    >>> fee = piecewise([(0, 0, 0, 0), (0, 100, 0.02, 5)])
    """
    rows = []
    for name, row in read_rows(segments, "segments", _COLUMNS):
        if len(row) != 4:
            raise ValueError(
                f"{name} must be a row (start, end, slope, intercept) in a list of rows; got {row}."
            )
        rows.append(_checked(name, *row))
    return _lowest(rows, levels)


def allowed(pieces: Any) -> PAR:
    """Return the PAR that is 0 on the listed numbers and ranges, and forbids the rest.

    A range is a pair ``(low, high)``: ``allowed([0, (0.02, 0.2)])`` is nothing, or 2% to 20%. The
    outer sequence always lists pieces, so ``allowed((0, 1))`` is two points. If all are points,
    they are the levels.
    """
    rows = []
    for name, row in read_rows(pieces, "pieces"):
        if len(row) not in (1, 2):
            raise ValueError(f"{name} must be a number or a pair (low, high); got {row}.")
        rows.append(_checked(name, row[0], row[-1], 0.0, 0.0))
    return _lowest(rows, None)


def l0() -> PAR:
    """Return the PAR that is 0 at 0 and 1 elsewhere, so that ``l0()(x)`` counts x's nonzeros."""
    return piecewise([(0, 0, 0, 0), (-np.inf, np.inf, 0, 1)])


def _checked(name: str, start: float, end: float, *line: float) -> Segment:
    if any(map(math.isnan, (start, end, *line))):
        raise ValueError(f"{name} contains NaN or None; give numbers, or inf for an open end.")
    if start > end:
        raise ValueError(f"{name} is reversed: it starts at {start:g} and ends at {end:g}.")
    if start == math.inf or end == -math.inf:
        raise ValueError(f"{name} lies at infinity; it must hold a finite number.")
    if not all(map(math.isfinite, line)):
        raise ValueError(f"{name} has an infinite slope or intercept; leave a forbidden range out.")
    return Segment(start, end, (line[0], line[1]))


def _lowest(rows: list[Segment], levels: ArrayLike | None) -> PAR:
    pieces = _as_pieces(*lower_envelope(rows))
    if levels is None:
        return from_pieces(pieces, pieces.knots if pieces.is_finite_set else np.zeros(0))
    chosen = inputs.as_levels(levels)
    outside = chosen[pieces.distance_outside(chosen) > 0]
    if outside.size:
        raise ValueError(f"levels holds {outside[0]:.17g}, which lies on none of the segments.")
    return from_pieces(pieces, chosen)


def _as_pieces(knots: list[float], values: list[float], lines: list[Line | None]) -> Pieces:
    slopes = []
    heights = []
    gaps = []
    is_discontinuous = False
    for k, line in enumerate(lines):
        ends = [(knots[j], values[j]) for j in (k - 1, k) if 0 <= j < len(knots)]
        gaps.append(line is None and len(ends) == 2)
        if line:
            joins = [meets(line, *end) for end in ends]
            slopes.append(line[0])
            heights.append(ends[0][1] if joins[0] else height(line, ends[0][0]))
            is_discontinuous |= not all(joins)
        else:
            x0, y0 = ends[0]
            x1, y1 = ends[-1]
            if gaps[-1]:
                slopes.append((y1 - y0) / (x1 - x0))
            else:  # a wall
                slopes.append(math.inf if k else -math.inf)
            heights.append(y0)
    arrays = [np.array(each) + 0.0 for each in (knots, values, slopes)]
    if is_discontinuous or any(gaps):
        arrays += [np.array(heights), np.array(gaps)]
    return Pieces(*arrays)
