"""PARs with jumps and gaps, written as closed segments."""

import math
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cvxpar._base import inputs
from cvxpar._function.par import PAR, from_pieces
from cvxpar._function.pieces import JUMP, Pieces

Line = tuple[float, float]  # slope, intercept


class _Segment(NamedTuple):
    start: float
    end: float
    line: Line


def piecewise(segments: ArrayLike, levels: ArrayLike | None = None) -> PAR:
    """The PAR with the value ``slope * x + intercept`` on each closed interval.

    Parameters
    ----------
    segments
        Rows ``(start, end, slope, intercept)``. A row with ``start == end`` is a point, and an end
        may be infinite. Where rows overlap the lowest value holds. Where there is none, x is
        forbidden.
    levels
        The values that `quantize` allows. By default there are none, unless every row is a point.

    Examples
    --------
    Free at 0, and otherwise a fee of 5 and 2%, up to 100:

    >>> fee = piecewise([(0, 0, 0, 0), (0, 100, 0.02, 5)])
    """
    rows = []
    for name, row in _named_rows(segments, "segments"):
        if len(row) != 4:
            raise ValueError(
                f"{name} must be a row (start, end, slope, intercept) in a list of rows; got {row}."
            )
        rows.append(_checked(name, *row))
    return _lowest(rows, levels)


def allowed(pieces: Any) -> PAR:
    """The PAR that is 0 on the listed numbers and ``(low, high)`` ranges, and forbids the rest.

    ``allowed([0, (0.02, 0.2)])`` is nothing, or 2% to 20%. The outer sequence always lists pieces,
    so ``allowed((0, 1))`` is two points. If all are points, they are the levels.
    """
    rows = []
    for name, row in _named_rows(pieces, "pieces"):
        if len(row) not in (1, 2):
            raise ValueError(f"{name} must be a number or a pair (low, high); got {row}.")
        rows.append(_checked(name, row[0], row[-1], 0.0, 0.0))
    return _lowest(rows, None)


def l0() -> PAR:
    """The PAR that is 0 at 0 and 1 elsewhere, so that ``l0()(x)`` counts the nonzeros of x."""
    return piecewise([(0, 0, 0, 0), (-np.inf, np.inf, 0, 1)])


def _named_rows(rows: Any, name: str) -> Iterator[tuple[str, list[float]]]:
    inputs.check_unmasked(rows, name)
    rows = rows.to_numpy() if hasattr(rows, "to_numpy") else rows  # a DataFrame yields its labels
    if not np.iterable(rows) or isinstance(rows, str | Mapping) or hasattr(rows, "is_dcp"):
        raise TypeError(f"{name} must be a list, not {type(rows).__name__}.")
    place = ""
    for position, row in enumerate(rows):
        place = f"{name}[{position}]"
        if isinstance(row, range):
            raise TypeError(f"{place} is a range; unpack it with *, or give a pair (low, high).")
        numbers = [row] if isinstance(row, Real) else inputs.as_floats(row, place).ravel().tolist()
        yield place, [float(number) + 0.0 for number in numbers]
    if not place:
        raise ValueError(f"{name} is empty; give at least one row.")


def _checked(name: str, start: float, end: float, *line: float) -> _Segment:
    if any(map(math.isnan, (start, end, *line))):
        raise ValueError(f"{name} contains NaN or None; give numbers, or inf for an open end.")
    if start > end:
        raise ValueError(f"{name} is reversed: it starts at {start:g} and ends at {end:g}.")
    if start == math.inf or end == -math.inf:
        raise ValueError(f"{name} lies at infinity; it must hold a finite number.")
    if not all(map(math.isfinite, line)):
        raise ValueError(f"{name} has an infinite slope or intercept; leave a forbidden range out.")
    return _Segment(start, end, (line[0], line[1]))


def _lowest(rows: list[_Segment], levels: ArrayLike | None) -> PAR:
    pieces = _as_pieces(*_swept(rows))
    if levels is None:
        return from_pieces(pieces, pieces.knots if pieces.is_finite_set else np.zeros(0))
    chosen = inputs.as_levels(levels)
    if (outside := chosen[pieces.distance_outside(chosen) > 0]).size:
        raise ValueError(f"levels holds {outside[0]:.17g}, which lies on none of the segments.")
    return from_pieces(pieces, chosen)


def _swept(rows: list[_Segment]) -> tuple[list[float], list[float], list[Line | None]]:
    """The knots of the rows' minimum, its values there, and its lines around them."""
    waiting = sorted(rows, reverse=True)
    stops = sorted({end for row in rows for end in row[:2] if math.isfinite(end)}) or [0.0]
    knots: list[float] = []
    values: list[float] = []
    lines: list[Line | None] = []
    active: list[_Segment] = []
    for low, high in zip([-math.inf, *stops], [*stops, math.inf]):
        while waiting and waiting[-1].start <= low:
            active.append(waiting.pop())
        least = _least([row.line for row in active], low) if low > -math.inf and active else None
        active = [row for row in active if row.end >= high]
        for x, line in _lowest_lines([row.line for row in active], low, high):
            value = least if x == low or line is None else _at(line, x)
            if lines and line == lines[-1] and (value is None or _meets(line, x, value)):
                continue
            lines.append(line)
            if value is not None:
                knots.append(x)
                values.append(value)
    if not knots:  # one whole line
        return [0.0], [line[1] for line in lines if line], lines * 2
    return knots, values, lines


def _least(lines: list[Line], x: float) -> float:
    """The least value at x, from the line that rounds least among those that meet there."""
    lowest = min(lines, key=lambda line: _at(line, x))
    level = (e for e in lines if _meets(lowest, x, _at(e, x)) or _meets(e, x, _at(lowest, x)))
    return _at(min(level, key=lambda line: abs(line[0] * x) + abs(line[1])), x)


def _lowest_lines(
    lines: list[Line], low: float, high: float
) -> Sequence[tuple[float, Line | None]]:
    """Each line that is the lowest somewhere between `low` and `high`, and where it begins."""
    lowest: list[tuple[float, Line]] = []
    for line in sorted(lines, key=lambda each: (-each[0], each[1])):
        if lowest and line[0] == lowest[-1][1][0]:
            continue
        while lowest:
            x, last = lowest[-1]
            crossing = (line[1] - last[1]) / (last[0] - line[0])
            if crossing > x and not _meets(last, x, _at(line, x)):
                break
            lowest.pop()
        if not lowest:
            lowest.append((low, line))
        elif crossing < high and not _meets(last, high, _at(line, high)):
            lowest.append((crossing + 0.0, line))
    return lowest or [(low, None)]


def _at(line: Line, x: float) -> float:
    return line[0] * x + line[1]


def _meets(line: Line | None, x: float, value: float) -> bool:
    if line is None or math.isinf(x):
        return False
    return abs(_at(line, x) - value) <= JUMP * (abs(line[0] * x) + abs(line[1]) + abs(value))


def _as_pieces(knots: list[float], values: list[float], lines: list[Line | None]) -> Pieces:
    slopes, heights, gaps, is_broken = [], [], [], False
    for k, line in enumerate(lines):
        ends = [(knots[j], values[j]) for j in (k - 1, k) if 0 <= j < len(knots)]
        gaps.append(line is None and len(ends) == 2)
        if line:
            meets = [_meets(line, *end) for end in ends]
            slopes.append(line[0])
            heights.append(ends[0][1] if meets[0] else _at(line, ends[0][0]))
            is_broken |= not all(meets)
        else:
            (x0, y0), (x1, y1) = ends[0], ends[-1]
            slopes.append((y1 - y0) / (x1 - x0) if gaps[-1] else math.inf if k else -math.inf)
            heights.append(y0)
    arrays = [np.array(each) + 0.0 for each in (knots, values, slopes)]
    return Pieces(*arrays, *((np.array(heights), np.array(gaps)) if is_broken or any(gaps) else ()))
