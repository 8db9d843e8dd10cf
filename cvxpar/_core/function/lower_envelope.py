"""The pointwise minimum of line segments, in which ends that differ only by rounding meet."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from cvxpar._core.function.pieces import JUMP

Line = tuple[float, float]  # slope, intercept

_FEW_ROWS = 12  # for which it is quicker to visit them all at every stop
_CLEAR = 4 * JUMP  # of two lines' terms: further apart than this, they surely do not meet
_MAX_TIES = 8  # lines kept at a corner that they touch within rounding; more would cost time


class Segment(NamedTuple):
    start: float
    end: float
    line: Line


def lower_envelope(rows: list[Segment]) -> tuple[list[float], list[float], list[Line | None]]:
    """Return the knots of the rows' minimum, its values there, and its lines around them."""
    stops = sorted({end for row in rows for end in row[:2] if math.isfinite(end)}) or [0.0]
    knots: list[float] = []
    values: list[float] = []
    lines: list[Line | None] = []
    for low, high, active in _sweep(sorted(rows), [-math.inf, *stops, math.inf]):
        least = _least([row.line for row in active], low) if low > -math.inf and active else None
        spanning = [row.line for row in active if row.end >= high]
        for x, line in _lowest_lines(spanning, low, high):
            value = least if x == low or line is None else height(line, x)
            if lines and line == lines[-1] and (value is None or meets(line, x, value)):
                continue
            lines.append(line)
            if value is not None:
                knots.append(x)
                values.append(value)
    if not knots:  # one whole line
        return [0.0], [line[1] for line in lines if line], lines * 2
    return knots, values, lines


def _sweep(rows: list[Segment], stops: list[float]) -> Iterator[tuple[float, float, list[Segment]]]:
    """Yield each stop and the next, with the sorted rows that may be lowest from the first on.

    With many rows it halves the stops, as a segment tree does. Each half inherits only the rows
    that are not hidden, so the work is about n log n however the rows overlap.
    """
    if len(rows) > _FEW_ROWS and len(stops) > 2:
        rows = _without_hidden(rows, stops[0], stops[-1])
        half = len(stops) // 2
        middle = stops[half]
        yield from _sweep([row for row in rows if row.start < middle], stops[: half + 1])
        yield from _sweep([row for row in rows if row.end >= middle], stops[half:])
        return
    for low, high in pairwise(stops):
        yield low, high, [row for row in rows if row.start <= low <= row.end]


def _without_hidden(rows: list[Segment], low: float, high: float) -> list[Segment]:
    """Return the rows, less those that span the interval and lie above others that do."""
    spanning = {row.line for row in rows if row.start <= low and row.end >= high}
    if not spanning or math.isinf(high - low):
        return rows
    waiting = _contenders(list(spanning), low, high)
    kept = []
    for row in rows:
        if row.start > low or row.end < high:
            kept.append(row)
        elif row.line in waiting:
            waiting.remove(row.line)  # one row of each line is enough
            kept.append(row)
    return kept


def _contenders(lines: list[Line], low: float, high: float) -> set[Line]:
    """Return the lines that are the lowest somewhere in a finite interval, up to rounding."""
    hull = [(x, line) for x, line in _lowest_lines(lines, low, high) if line]
    contenders = {line for _, line in hull}
    descents = [-line[0] for _, line in hull]
    radius = max(-low, high)
    ties: defaultdict[float, list[Line]] = defaultdict(list)
    for line in lines:
        if line in contenders:
            continue
        # A line comes nearest to the hull at the corner where the hull's slope passes its own.
        k = bisect_left(descents, -line[0])
        x, lowest = hull[k] if k < len(hull) else (high, hull[-1][1])
        margin = _CLEAR * (_terms(line, radius) + _terms(lowest, radius))
        if height(line, x) - height(lowest, x) <= margin:
            ties[x].append(line)
    for x, tied in ties.items():
        contenders.update(sorted(tied, key=lambda line: _terms(line, x))[:_MAX_TIES])
    return contenders


def _least(lines: list[Line], x: float) -> float:
    """Return the least value at x, from the line that rounds least among those that meet there."""
    lowest = min(lines, key=lambda line: height(line, x))
    level = (e for e in lines if meets(lowest, x, height(e, x)) or meets(e, x, height(lowest, x)))
    return height(min(level, key=lambda line: _terms(line, x)), x)


def _lowest_lines(
    lines: list[Line], low: float, high: float
) -> Sequence[tuple[float, Line | None]]:
    """List each line that is the lowest somewhere between `low` and `high`, and where it begins."""
    lowest: list[tuple[float, Line]] = []
    for line in sorted(lines, key=lambda each: (-each[0], each[1])):
        if lowest and line[0] == lowest[-1][1][0]:
            continue
        while lowest:
            x, last = lowest[-1]
            crossing = (line[1] - last[1]) / (last[0] - line[0])
            if crossing > x and not meets(last, x, height(line, x)):
                break
            lowest.pop()
        if not lowest:
            lowest.append((low, line))
        elif crossing < high and not meets(last, high, height(line, high)):
            lowest.append((crossing + 0.0, line))
    return lowest or [(low, None)]


def _terms(line: Line, x: float) -> float:
    """Return the size of the terms in a line's height, to which its rounding is in proportion."""
    return abs(line[0] * x) + abs(line[1])


def height(line: Line, x: float) -> float:
    return line[0] * x + line[1]


def meets(line: Line | None, x: float, value: float) -> bool:
    """Say whether the line has this value at x, up to rounding."""
    if line is None or math.isinf(x):
        return False
    return abs(height(line, x) - value) <= JUMP * (_terms(line, x) + abs(value))
