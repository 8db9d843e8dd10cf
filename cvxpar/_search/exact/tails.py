"""Limits on how far past its outer knots an argument may go, for the global method."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.function.pieces import Pieces
from cvxpar._core.model.model import Model
from cvxpar._run.run import Run
from cvxpar._search.exact.tightening import upper_limit

_MAX_CASES = 20_000


@dataclass(frozen=True)
class Tails:
    """Hold how far past the outer knot an argument may go, for each row and side (left, right).

    Where `in_tail` is set, the row lies in that tail.
    """

    ranges: Array
    in_tail: Array


def tail_cases(model: Model, run: Run) -> Iterator[list[Tails]]:
    """Yield cases of the tails that between them cover every point better than the incumbent.

    A steep tail needs no limit. Any other gets the limit that the convex relaxation proves. If
    there is none, the row is either in the tail or not, and both cases are solved.
    """
    term_ranges = [np.zeros((term.weight.size, 2)) for term in model.terms]
    open_rows: dict[tuple[int, int], list[int]] = {}
    for k, (term, ranges) in enumerate(zip(model.terms, term_ranges)):
        f = term.pieces
        if term.is_convex:
            continue
        for side in np.flatnonzero(np.isinf(f.walls)).tolist():
            ranges[:, side] = np.inf
            if _is_steep(f, side):
                continue
            for row in np.flatnonzero(term.weight > 0).tolist():
                sign = 2 * side - 1
                line = sign * term.matrix[[row]], sign * term.offset[[row]]
                ranges[row, side] = max(upper_limit(model, *line, run) - sign * f.knots[-side], 0)
                if ranges[row, side] == np.inf:
                    ranges[row, side] = 0
                    open_rows.setdefault((k, row), []).append(side)
    if np.prod([1.0 + len(sides) for sides in open_rows.values()]) > _MAX_CASES:
        raise ValueError(
            f'method="global" finds no limit on {len(open_rows)} entries whose PAR flattens out '
            "past its last level. Bound the variable, or use a PAR with walls."
        )
    for choice in itertools.product(*([None, *sides] for sides in open_rows.values())):
        tails = [Tails(each.copy(), np.zeros(each.shape, dtype=bool)) for each in term_ranges]
        for (k, row), end in zip(open_rows, choice):
            if end is not None:
                tails[k].ranges[row] = 0
                tails[k].in_tail[row, end] = True
                tails[k].ranges[row, end] = np.inf
        yield tails


def _is_steep(f: Pieces, side: int) -> bool:
    """Say whether no piece is steeper than this tail, so that using the tail early never pays."""
    slopes = f.slopes[f.span[0] : f.span[1] + 1]
    return bool(f.slopes[-1] >= slopes.max() if side else f.slopes[0] <= slopes.min())
