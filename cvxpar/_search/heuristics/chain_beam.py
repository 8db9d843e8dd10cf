"""The partial choices of a sweep, with a Kalman filter for what each implies further on."""

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import dense, upper_factor
from cvxpar._search.heuristics.chain import Link, spans

OPTIONS = 3  # levels tried, around an entry's target
AHEAD = 12  # open entries whose targets tell two partial choices apart
TOUCH = 1e-9  # of a step: an inequality that is missed by this is met
_DETERMINED = 1e-13  # a variance below this is what the equalities' finite weight leaves
_CELL_KEYS = np.array([1, 2.0**17, 2.0**34])


class Limits:
    """Hold the inequalities matrix @ d <= slack, split by the chunks of a chain.

    Each unit of slack that is left over costs its row's multiplier.
    """

    def __init__(self, matrix: Matrix, slack: Array, multipliers: Array, links: list[Link]) -> None:
        self.slack = slack
        self.multipliers = multipliers
        self.first, self.last = (end // len(links[0].noise) for end in spans(matrix))
        by_columns = sp.csc_array(matrix)
        self.variance = np.zeros(slack.size)
        self.parts = []  # for each chunk: its rows, their columns there, and the variance they gain
        for link in links:
            part = by_columns[:, link.columns]
            rows, place = np.unique(part.indices, return_inverse=True)
            part = dense(sp.csc_array((part.data, place, part.indptr), (rows.size, part.shape[1])))
            self.parts.append((rows, part, np.sum((part @ link.noise) ** 2, axis=1)))
            self.variance[rows] += self.parts[-1][2]
        change = np.bincount(self.first, minlength=len(links) + 2)
        self.most_live = np.cumsum(change - np.bincount(self.last + 2, minlength=change.size)).max()


class Beam:
    """A Beam holds the partial choices of a sweep.

    Each has the means of the last two chunks and of the live rows' slack. They share one
    covariance, `spread` @ `spread`.T.
    """

    def __init__(self, limits: Limits, rng: np.random.Generator) -> None:
        self.limits = limits
        self.rng = rng
        self.unseen = limits.variance.copy()
        self.scores = np.zeros(1)
        self.means = np.zeros((1, 0))
        self.spread = np.zeros((0, 0))
        self.start = 0
        self.stop = 0
        self.live = np.zeros(0, dtype=int)
        self.spent = 0.0
        self.trail: list[tuple[Array, Array]] = []

    def enter(self, k: int, link: Link) -> None:
        """Bring in chunk k. The chunk before the last leaves, with the rows that end there."""
        limits = self.limits
        size = self.stop - self.start
        rows, part, variance = limits.parts[k]
        stays = limits.last[self.live] >= k - 1
        new = rows[limits.first[rows] == k]
        variances = np.sum(self.spread[size:][~stays] ** 2, axis=1)
        self.scores += self._outlook(self.means[:, size:][:, ~stays], variances, self.live[~stays])
        self.live = np.r_[self.live[stays], new]
        self.unseen[rows] = self.unseen[rows] - variance
        self.unseen[rows[limits.last[rows] == k]] = 0
        sorter = np.argsort(self.live)
        at = sorter[self.live.searchsorted(rows, sorter=sorter)]
        before = link.follows.shape[1]

        def advanced(state: Array, added: Array | float, new_slack: Array | float) -> Array:
            last = state[size - before : size]
            chunk = link.follows @ last + added
            entering = np.zeros((new.size, state.shape[1])) + new_slack
            slack = np.vstack([state[size:][stays], entering])
            slack[at] -= part @ chunk
            return np.vstack([last, chunk, slack])

        self.means = advanced(self.means.T, 0.0, limits.slack[new, None]).T.copy()
        count = self.spread.shape[1]
        spread = np.pad(self.spread, [(0, 0), (0, len(link.noise))])
        spread = advanced(spread, np.pad(link.noise, [(0, 0), (count, 0)]), 0.0)
        self.spread = upper_factor(spread.T).T if spread.shape[1] > len(spread) else spread
        self.start = link.columns.start - before
        self.stop = link.columns.stop
        self.weights = self.rng.standard_normal((AHEAD + self.live.size, _CELL_KEYS.size))

    def _outlook(self, slack: Array, variance: Array, rows: Array) -> Array:
        """Return the least that the slack of these rows will cost, in total.

        A row costs its multiplier for the slack that is left, plus the move that changes its slack.
        """
        variance = variance + self.unseen[rows].clip(0) + _DETERMINED
        slack = slack + TOUCH
        pull = np.minimum(slack * (2 / variance), self.limits.multipliers[rows])
        return np.sum(pull * (slack - pull * (variance / 4)), axis=-1)

    def decide(self, j: int, ahead: Array, values: Array, costs: Array, width: int) -> None:
        size = self.stop - self.start
        target = self.means[:, j]
        row = self.spread[j].copy()
        variance = row @ row + _DETERMINED**2
        gain = self.spread @ row / variance
        self.spread -= np.outer(gain, row)
        count = min(OPTIONS, values.size)
        closest = ((values[1:] + values[:-1]) / 2).searchsorted(target)
        options = np.clip(closest - count // 2, 0, values.size - count)[:, None] + np.arange(count)
        miss = values[options] - target[:, None]
        scores = self.scores[:, None] + miss * miss / variance + costs[options]
        ranks = scores
        weights = np.zeros((gain.size, _CELL_KEYS.size))
        weights[ahead] = self.weights[: ahead.size]
        if self.live.size:
            variances = np.einsum("ij,ij->i", self.spread[size:], self.spread[size:])
            slack = self.means[:, None, size:] + miss[:, :, None] * gain[size:]
            ranks = scores + self._outlook(slack, variances, self.live)
            is_open = variances + self.unseen[self.live] > TOUCH
            weights[size:] = self.weights[AHEAD:] * is_open[:, None]
        kept = np.argsort(ranks, axis=None)
        if width == 1:
            kept = kept[:1]
        elif kept.size > width:
            marks = (self.means @ weights)[:, None] + miss[:, :, None] * (gain @ weights)
            kept = kept[_distinct(marks.reshape(kept.size, -1)[kept], width)]
        parent = kept // count
        self.means = self.means[parent] + np.outer(miss.ravel()[kept], gain)
        self.scores = scores.ravel()[kept]
        self.spent = self.spent + self.scores[0]
        self.scores = self.scores - self.scores[0]
        self.trail.append((parent.astype(np.int16), options.ravel()[kept].astype(np.int8)))

    def choices(self, count: int) -> Array:
        """Return the options that the best choices took, in the order of the decisions."""
        state = np.arange(min(count, self.scores.size))
        choices = np.empty((state.size, len(self.trail)), dtype=int)
        for j, (parent, chosen) in reversed(list(enumerate(self.trail))):
            choices[:, j] = chosen[state]
            state = parent[state]
        return choices


def _distinct(marks: Array, width: int) -> Array:
    """Return the positions of the first `width` rows that no earlier row is close to.

    Choices that differ only in the past have one future, and would soon fill the beam.
    """
    cell = np.ptp(marks[:width], axis=0) / (8 * width ** (1 / 3)) + TOUCH
    first = np.unique(np.round((marks - marks[0]) / cell) @ _CELL_KEYS, return_index=True)[1]
    return np.sort(first)[:width]
