"""Where to split a case, given the optimum of its relaxation."""

from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from cvxpar import verify
from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import absolute
from cvxpar._proof_file.graph import Graph
from cvxpar._proof_file.relaxation import Choice, Relaxation, Solution
from cvxpar._proof_file.spelling import spelled

_ON_GRAPH = 1e-7  # of a unit: a relaxed point this near to a PAR's graph, or an integer, is on it
_SAME_HEIGHT = 1e-12  # of the terms: two lines that are so near at a knot meet there
_LEAST_GAIN = 1e-3  # of the mean gain, so that a side which gains nothing does not hide the other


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


class Brancher:
    """Choose among the splits by what each entry's splits have gained so far: its pseudocosts."""

    def __init__(self, graph: Graph, relaxation: Relaxation) -> None:
        self._graph = graph
        self._relaxation = relaxation
        self._integers = np.array(
            sorted(graph.columns[entry] for entry in graph.exact.integers), dtype=int
        )
        self._shapes: dict[tuple[int, verify.Range], _Shape] = {}
        self._gains: dict[verify.Entry, list[float]] = defaultdict(lambda: [0.0, 0])
        self._leverage = self._integer_leverage()

    def _integer_leverage(self) -> Array:
        """Return how far each integer outweighs the rest of its rows, as under a big-M."""
        sizes = absolute(self._graph.matrix) * self._relaxation.units[: self._graph.width]
        own = sizes.tocsc()[:, self._integers].tocoo()
        rest = sizes.sum(axis=1)[own.row] - own.data
        leverage = np.ones(self._integers.size)
        np.maximum.at(leverage, own.col, np.divide(own.data, rest, out=0 * rest, where=rest > 0))
        return leverage

    def choose(self, case: verify.Case, solution: Solution | None) -> Split | None:
        """Return the best split, or None if the relaxed point is a true one.

        Without a solution, any split that leaves less to choose will do.
        """
        splits = [*self._of_pars(case, solution), *self._of_integers(case, solution)]
        return max(splits, key=self._promise, default=None)

    def _promise(self, split: Split) -> tuple[float, float]:
        gain, count = self._gains[split.entry]
        return (gain / count * split.miss if count else np.inf), split.miss

    def learn(self, split: Split, gains: list[float]) -> None:
        """Note what the two sides of a split have added to the bound."""
        low, high = sorted(max(gain, 0) for gain in gains)
        record = self._gains[split.entry]
        record[0] += np.sqrt(max(low, _LEAST_GAIN * high) * high) / split.miss
        record[1] += 1

    def _of_integers(self, case: verify.Case, solution: Solution | None) -> Iterator[Split]:
        lower, upper = (end[self._integers] for end in self._graph.box(case))
        x = (solution.entries[self._integers] if solution else np.full(lower.size, 0.5)).clip(
            lower, upper
        )
        miss = np.abs(x - np.round(x)) if solution else 1.0 * np.isfinite(upper - lower)
        for k in np.flatnonzero((miss * self._leverage > _ON_GRAPH) & (lower < upper)):
            at = Fraction(min(np.floor(x[k]), upper[k] - 1))
            yield Split(self._graph.entries[self._integers[k]], "<=", at, miss[k])

    def _of_pars(self, case: verify.Case, solution: Solution | None) -> Iterator[Split]:
        relaxation = self._relaxation
        for k, within in enumerate(relaxation.ranges(case)):
            choice = relaxation.choices[k]
            if (shape := self._shapes.get((k, within))) is None:
                shape = self._shapes[k, within] = self._shape(choice, within)
            if not shape.breaks:
                continue
            if solution is None:
                yield self._on_variable(choice, *shape.breaks[len(shape.breaks) // 2], 1.0)
                continue
            a = solution.rows[choice.row]
            miss = self._miss(choice, shape.pieces, a, solution.entries[choice.output])
            if miss > _ON_GRAPH:
                distance = np.abs(a - np.clip(a, *shape.spans.T))
                yield self._on_variable(choice, *shape.breaks[distance.argmin()], miss)

    def _miss(self, choice: Choice, pieces: Array, a: float, t: float) -> float:
        """Return how far the relaxed point (a, t) is from the nearest piece, on the side that counts."""
        units = self._relaxation.units
        down, up = (each[choice.output] for each in self._graph.pushes)
        start, end, slope, intercept = pieces.T
        near = np.clip(a, start, end)
        rise = slope * near + intercept - t
        height = np.maximum(rise * down, -rise * up).clip(0)
        return float(
            np.min(
                np.abs(near - a) / units[self._graph.width + choice.row]
                + height / units[choice.output]
            )
        )

    def _shape(self, choice: Choice, within: verify.Range) -> _Shape:
        down, up = (each[choice.output] for each in self._graph.pushes)
        pieces = choice.table.pieces(within)
        pieces = [p for k, p in enumerate(pieces) if not (k and p == pieces[k - 1])]
        breaks = []
        spans = []
        for k, (left, right) in enumerate(pairwise(pieces)):
            at = left.end
            step = right.at(right.start) - left.at(at)
            size = abs(left.intercept) + abs(left.slope * at) + abs(right.intercept)
            is_point = left.start == at or right.start == right.end
            if at < right.start:
                breaks.append(("<=", at))
            elif abs(step) > _SAME_HEIGHT * size:
                # A dip between two higher pieces is split off alone, since its sides often cost alike.
                point = pieces[k : k + 2][right.start == right.end] if is_point else None
                is_dip = (
                    point is not None
                    and within.low < at < within.high
                    and _has_both_sides(pieces, at)
                )
                breaks.append(("==" if is_dip else "<=" if step > 0 else ">=", at))
            elif not is_point and (
                (down and right.slope < left.slope) or (up and right.slope > left.slope)
            ):
                breaks.append(("<=", at))
            else:
                continue
            if breaks[-1][0] == "==" and at in within.holes:
                del breaks[-1]
                continue
            spans.append((at, right.start))
        return _Shape(np.array(pieces, dtype=float), breaks, np.array(spans, dtype=float))

    def _on_variable(self, choice: Choice, relation: str, at: Fraction, miss: float) -> Split:
        """Split the variable behind an argument, if there is just one: its other PARs then follow."""
        term = self._graph.exact.terms[choice.name]
        is_single = len(term.argument.rows[choice.position]) == 1
        for entry, c in term.argument.row(choice.position).items() if is_single else ():
            if entry in self._graph.columns:
                mirrored = {"<=": ">=", ">=": "<="}.get(relation, relation) if c < 0 else relation
                return Split(
                    entry, mirrored, (at - term.argument.offset[choice.position]) / c, miss
                )
        return Split((choice.name, choice.position), relation, at, miss)


def _has_both_sides(pieces: list[verify.Piece], at: Fraction) -> bool:
    return any(p.start < at == p.end for p in pieces) and any(p.start == at < p.end for p in pieces)
