"""Error feedback with a beam for each column, one row of all the columns at a time."""

from dataclasses import dataclass

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._run.clock import Clock
from cvxpar._search.heuristics.columns.grid import Ladder
from cvxpar._search.shared.beam import factor_sorted

_CHUNK = 32  # rows whose errors are fed forward at once
_BARRED = 1e30  # a score, within the range of single precision


@dataclass(frozen=True, eq=False)
class Feedback:
    """Hold a quadratic as squared_pivots @ (lower @ d[order])**2.

    `lower` is unit lower triangular.
    """

    order: Array
    lower: Array
    squared_pivots: Array

    @staticmethod
    def of(matrix: Array) -> "Feedback | None":
        """Factor the matrix, or return None if that fails.

        The rows that cost least come last, where nothing can make up for them.
        """
        if (factor := factor_sorted(matrix, np.ones(len(matrix)))) is None:
            return None
        lower = factor.lower.T[::-1, ::-1]
        pivots = lower.diagonal()
        unit = np.divide(lower, pivots[:, None], out=np.empty(lower.shape, dtype=np.float32))
        return Feedback(factor.order[::-1], unit, pivots**2)


def beam_search(
    feedback: Feedback, ladder: Ladder, centre: Array, width: int, clock: Clock
) -> Array:
    """Return the indices of levels near `centre`, which is in levels, in the feedback's metric."""
    beams = _Beams(ladder, width)
    order = feedback.order
    for start in range(0, order.size, _CHUNK):
        clock.check()
        rows = order[start : start + _CHUNK]
        lower = feedback.lower[start : start + _CHUNK]
        squared_pivots = feedback.squared_pivots[start:] / feedback.squared_pivots.mean()
        beams.decide(start, lower, rows, centre, squared_pivots)
    z = centre.copy()
    z[order] += beams.best() / ladder.step[order]
    return ladder.index(z)


class _Beams:
    """Hold a beam of `width` slots for each column.

    A slot holds a score, and its moves from the centre so far.
    """

    def __init__(self, ladder: Ladder, width: int) -> None:
        self.ladder = ladder
        self.width = width
        rows, columns = ladder.centre.shape
        self.scores = np.full(columns * width, _BARRED, dtype=ladder.kind)
        self.scores[::width] = 0
        self.moves = np.empty((columns * width, rows), dtype=ladder.kind)

    def decide(
        self, start: int, lower: Array, rows: Array, centres: Array, squared_pivots: Array
    ) -> None:
        """Choose the levels of some rows in every slot.

        Column k of `near` holds the pull of earlier errors on row k until that row is decided, and
        its move afterwards.
        """
        width = self.width
        slots = np.arange(len(self.moves))
        near = self.moves[:, :start] @ lower[:, :start].T
        ancestor = slots.copy()
        for k, row in enumerate(rows.tolist()):
            centre = centres[row].repeat(width)
            step = self.ladder.step[row].repeat(width)
            target = centre - near @ lower[k, start : start + rows.size] / step
            levels, scores = self._options(row, target, float(squared_pivots[k]) * step**2)
            level = levels[0]
            self.scores = scores[0]
            if width > 1:
                lost, born = _exchanges(*(each.reshape(-1, width) for each in scores))
                near[lost] = near.take(born, axis=0)
                ancestor[lost] = ancestor[born]
                level[lost] = levels[1][born]
                self.scores[lost] = scores[1][born]
            near[:, k] = (level - centre) * step
        moved = np.flatnonzero(ancestor != slots)
        self.moves[moved, :start] = self.moves[ancestor[moved], :start]
        self.moves[:, start : start + rows.size] = near
        self.scores -= self.scores[self._best_slots()].repeat(width)

    def _options(self, row: int, target: Array, weight: Array) -> tuple[list[Array], list[Array]]:
        """Return the better and the worse of the two levels around each target, and the scores."""
        below, above = self.ladder.around(target, *self.ladder.limits(row, self.width))
        rise = (target - below > above - target) * (above - below)
        levels = [below + rise, above - rise]
        scores = [self.scores + weight * (level - target) ** 2 for level in levels]
        if self.ladder.has_held:
            scores[1][below == above] = 2 * _BARRED
        return levels, scores

    def _best_slots(self) -> Array:
        best = self.scores.reshape(-1, self.width).argmin(axis=1)
        return best + np.arange(0, self.scores.size, self.width)

    def best(self) -> Array:
        return self.moves[self._best_slots()].T


def _exchanges(better: Array, worse: Array) -> tuple[Array, Array]:
    """Return the slots that drop out of their beams, and those whose second options replace them.

    Nonnegative floats sort like their bits. With a place in the last bits, no two keys tie. For
    that the width is a power of two.
    """
    width = better.shape[1]
    bits = f"i{better.itemsize}"
    keys = np.concatenate([better, worse], axis=1).view(bits)
    keys &= -2 * width
    keys |= np.arange(2 * width, dtype=bits)
    limit = np.sort(keys, axis=1)[:, width, None]
    return np.flatnonzero(keys[:, :width] >= limit), np.flatnonzero(keys[:, width:] < limit)
