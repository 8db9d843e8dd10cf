"""How a PAR prints. Where the text does not determine the PAR, it ends in an id that does."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.function.pieces import Pieces, integrated

_MAX_LISTED = 9
_MAX_ROWS = 4


def identifier(key: Iterable[bytes]) -> str:
    digest = hashlib.blake2b(digest_size=5)
    for part in key:
        digest.update(len(part).to_bytes(8, "little") + part)
    return f"id={digest.hexdigest()}"


def description(f: Pieces, levels: Array, kind: str) -> tuple[str, bool]:
    """Describe a PAR of this `kind`, and say whether no other PAR has the same description."""
    if f.is_stacked:
        return f"stack of {len(f.knots)}", False
    if (f.is_discontinuous or not levels.size) and f.knots.size <= _MAX_LISTED:
        rows = _rows(f)
        is_free = not any(slope or intercept for _, _, slope, intercept in rows)
        if is_free or len(rows) <= _MAX_ROWS:
            shown = [row[: 1 + (row[0] < row[1])] if is_free else row for row in rows]
            text = f"{'allowed' if is_free else 'segments'}=[{', '.join(map(_tuple, shown))}]"
            has_own_levels = levels.size and not (f.is_finite_set and levels.size == f.knots.size)
            text += f", levels={_listed(levels)}" if has_own_levels else ""
            is_whole = _is_short([*np.ravel(rows), *f.knots]) and _are_ends(f.knots, rows)
            is_plain = not has_own_levels and f.is_finite_set == bool(levels.size)
            return text, is_whole and is_plain and _are_exact(f, rows)
    if f.gaps is not None and not f.is_finite_set:
        kind = "gaps" if f.gaps.any() else "jumps"
    if not levels.size:
        return f"{kind}, breakpoints={_listed(f.knots)}", False
    is_whole = levels.size <= _MAX_LISTED and _is_short(levels) and _is_default(f, levels)
    return f"{kind}, levels={_listed(levels)}", is_whole


def _rows(f: Pieces) -> list[tuple[float, ...]]:
    """Return the rows that `piecewise` would take."""
    intercepts = f.on_piece(np.arange(f.slopes.size), np.zeros(1))
    rows = [(*f.edges[k : k + 2], f.slopes[k], intercepts[k]) for k in np.flatnonzero(f.is_line)]
    is_alone = ~f.is_joined
    points = [(x, x, 0.0, y) for x, y in zip(f.knots[is_alone], f.values[is_alone])]
    return sorted(rows + points)


def _are_ends(knots: Array, rows: list[tuple[float, ...]]) -> bool:
    return set(knots) <= {end for row in rows for end in row[:2]}


def _are_exact(f: Pieces, rows: list[tuple[float, ...]]) -> bool:
    """Say whether the rows give back the value at each knot, to the last digit."""
    lowest = [min(s * x + c for start, end, s, c in rows if start <= x <= end) for x in f.knots]
    return np.array_equal(lowest, f.values)


def _is_default(f: Pieces, levels: Array) -> bool:
    """Say whether the PAR is `convex(levels)` or `nonconvex(levels)`."""
    middles = levels[:-1] / 2 + levels[1:] / 2
    if f.is_convex:
        own = integrated(levels, np.r_[-np.inf, middles, np.inf], int(np.sum(middles < 0)))
        return all(map(np.array_equal, f.arrays, own.arrays))
    expected: tuple[Any, ...] = (levels, middles, 0 * levels, np.diff(levels) / 2, [-1, 1])
    found = (f.knots[::2], f.knots[1::2], f.values[::2], f.values[1::2], f.slopes[[0, -1]])
    return not f.is_discontinuous and all(map(np.array_equal, found, expected))


def _is_short(numbers: Iterable[float]) -> bool:
    return all(float(f"{x:g}") == x for x in numbers)


def _tuple(numbers: tuple[float, ...]) -> str:
    text = ", ".join(f"{x + 0.0:g}" for x in numbers)
    return text if len(numbers) == 1 else f"({text})"


def _listed(points: Array) -> str:
    shown = [f"{point:g}" for point in points[:_MAX_LISTED]]
    if points.size > _MAX_LISTED:
        shown = [*shown[:2], "...", f"{points[-1]:g}"]
    return f"[{', '.join(shown)}]"
