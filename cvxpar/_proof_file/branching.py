"""Where to split a case, given the optimum of its relaxation."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from cvxpar import verify
from cvxpar._core.base.arrays import Array
from cvxpar._proof_file.graph import Graph
from cvxpar._proof_file.relaxation import Choice, Relaxation, Solution
from cvxpar._proof_file.spelling import spelled

_ON_GRAPH = 1e-7  # of a unit: a relaxed point this near to a PAR's graph, or an integer, is on it
_SAME_HEIGHT = 1e-12  # of the terms: two lines that are so near at a knot meet there
_RELUCTANCE = 20  # turns that a split with a miss gets, for each turn of one without
_LEAST_GAIN = 1e-3  # of the other side's, so that a side which gains nothing does not hide it


class Split(NamedTuple):
    """A Split mends a miss of the given size, in units of the argument or the value."""

    entry: verify.Entry
    relation: str
    at: Fraction
    miss: float = 1.0

    @property
    def item(self) -> dict[str, Any]:
        return {"split": list(self.entry), "relation": self.relation, "at": spelled(self.at)}


class _Shape(NamedTuple):
    """Hold a PAR's pieces over a range as rows of floats, and the breaks in its convexity."""

    pieces: Array
    breaks: list[tuple[str, Fraction]]
    spans: Array  # from where to where each break reaches


@dataclass
class _Record:
    """Count an entry's `splits`, and add up the `gain` for a miss of 1 over so many `lessons`."""

    splits: int = 0
    gain: float = 0.0
    lessons: int = 0


class Brancher:
    """Choose among the splits by what each entry's splits have gained so far: its pseudocosts."""

    def __init__(self, graph: Graph, relaxation: Relaxation) -> None:
        self._graph = graph
        self._relaxation = relaxation
        self._integers = np.array(
            sorted(graph.columns[entry] for entry in graph.exact.integers), dtype=int
        )
        self._shapes: dict[tuple[int, verify.Range], _Shape] = {}
        self._records: dict[verify.Entry, _Record] = defaultdict(_Record)

    def choose(self, case: verify.Case, solution: Solution | None) -> Split | None:
        """Return the best split, or None if the case leaves nothing to choose.

        A relaxed point that looks like a true one may owe that to a big-M or to the solver's
        error, so its choices are split off too.
        """
        known = solution if solution and solution.bound < np.inf else None
        splits = [*self._of_pars(case, known), *self._of_integers(case, known)]
        return max(splits, key=self._promise, default=None)

    def _promise(self, split: Split) -> tuple[float, float, float]:
        """Rank by the expected gain. Where there is none, the entries take turns."""
        record = self._records[split.entry]
        if split.miss <= _ON_GRAPH:
            return 0.0, -_RELUCTANCE * (record.splits + 1), split.miss
        gain = record.gain / record.lessons * split.miss if record.lessons else np.inf
        return gain, -record.splits, split.miss

    def learn(self, split: Split, gains: list[float], noise: float) -> None:
        """Note what the two sides of a split have added to the bound, beyond its `noise`."""
        low, high = sorted(gain * (gain > noise) if np.isfinite(gain) else 1.0 for gain in gains)
        record = self._records[split.entry]
        record.splits += 1
        if split.miss > _ON_GRAPH:
            record.gain += np.sqrt(max(low, _LEAST_GAIN * high) * high) / split.miss
            record.lessons += 1

    def _of_integers(self, case: verify.Case, solution: Solution | None) -> Iterator[Split]:
        lower, upper = (end[self._integers] for end in self._graph.box(case))
        least, most = (end[self._integers] for end in self._graph.bounds)
        is_open = (lower < upper) & (np.maximum(lower, least) <= np.minimum(upper, most))
        if solution:
            x = solution.entries[self._integers].clip(lower, upper)
        else:  # only a range with ends can be halved
            ends = np.maximum(lower, least), np.minimum(upper, most)
            is_open &= np.isfinite(ends).all(axis=0)
            x = np.where(is_open, ends, 0).mean(axis=0)
        miss = np.abs(x - np.round(x))
        for k in np.flatnonzero(is_open):
            at = Fraction(min(np.floor(x[k] + _ON_GRAPH), upper[k] - 1))
            yield Split(self._graph.entries[self._integers[k]], "<=", at, miss[k])

    def _of_pars(self, case: verify.Case, solution: Solution | None) -> Iterator[Split]:
        relaxation = self._relaxation
        for k, within in enumerate(relaxation.ranges(case)):
            choice = relaxation.choices[k]
            if (shape := self._shapes.get((k, within))) is None:
                shape = self._shapes[k, within] = self._shape(choice, within)
            if not shape.breaks:
                continue
            nearest, miss = len(shape.breaks) // 2, 0.0
            if solution:
                a = solution.rows[choice.row]
                nearest = np.abs(a - np.clip(a, *shape.spans.T)).argmin()
                miss = self._miss(choice, shape.pieces, a, solution.entries[choice.output])
            relation, at = shape.breaks[nearest]
            yield self._on_variable(choice, relation, at, miss)

    def _miss(self, choice: Choice, pieces: Array, a: float, t: float) -> float:
        """Return how far the point (a, t) is from the nearest piece, on the side that counts."""
        units = self._relaxation.units
        down, up = (each[choice.output] for each in self._graph.pushes)
        start, end, slope, intercept = pieces.T
        near = np.clip(a, start, end)
        rise = slope * near + intercept - t
        across = np.abs(near - a) / units[self._graph.width + choice.row]
        upwards = np.maximum(rise * down, -rise * up).clip(0) / units[choice.output]
        return float(np.min(across + upwards))

    def _shape(self, choice: Choice, within: verify.Range) -> _Shape:
        down, up = (each[choice.output] for each in self._graph.pushes)
        pieces = list(dict.fromkeys(choice.table.pieces(within)))
        breaks = []
        spans = []
        for left, right in pairwise(pieces):
            if relation := _break_between(left, right, down, up):
                # A point that is lower than both sides is split off alone, as the 0 of a count is.
                is_dip = left.end == right.start and _is_dip(pieces, left.end)
                breaks.append(("==" if is_dip else relation, left.end))
                spans.append((left.end, right.start))
        return _Shape(np.array(pieces, dtype=float), breaks, np.array(spans, dtype=float))

    def _on_variable(self, choice: Choice, relation: str, at: Fraction, miss: float) -> Split:
        """Split the variable behind an argument, if it has just one, so that other PARs follow."""
        for entry, c, offset in self._graph.exact.single(choice.name, choice.position):
            mirrored = {"<=": ">=", ">=": "<="}.get(relation, relation) if c < 0 else relation
            return Split(entry, mirrored, (at - offset) / c, miss)
        return Split((choice.name, choice.position), relation, at, miss)


def _break_between(left: verify.Piece, right: verify.Piece, down: bool, up: bool) -> str:
    """Return the relation that parts two neighbours; "" if one convex program can hold both."""
    at = left.end
    if at < right.start:
        return "<="
    step = right.at(at) - left.at(at)
    size = abs(left.intercept) + abs(left.slope * at) + abs(right.intercept)
    if abs(step) > _SAME_HEIGHT * size:
        return "<=" if step > 0 else ">="  # the knot goes with the lower side
    has_lengths = left.start < at < right.end
    bends = (down and right.slope < left.slope) or (up and right.slope > left.slope)
    return "<=" if has_lengths and bends else ""


def _is_dip(pieces: list[verify.Piece], at: Fraction) -> bool:
    return sum(piece.start <= at <= piece.end for piece in pieces) == 3
