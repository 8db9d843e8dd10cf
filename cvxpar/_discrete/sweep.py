"""A beam search along a chain, such as a horizon in time, that looks ahead to the inequalities."""

import itertools

import numpy as np
import scipy.sparse as sp

from cvxpar._base.arrays import Array, Matrix
from cvxpar._base.linalg import column_squares, dense, scaled, selection, upper_factor
from cvxpar._discrete.chain import Link, banded_order, chain, spans
from cvxpar._discrete.expansion import Expansion, unit_rows
from cvxpar._discrete.state import Search
from cvxpar._model.rows import LinearRows
from cvxpar._model.units import typical

_RADIUS = 16  # levels either side of the root
_OPTIONS = 3  # levels tried, around an entry's target
_NARROW, _WIDEST = 16, 2048
_WORK = 3e8  # the wide beam's width, times its decisions, times the numbers that each touches
_MAX_LIVE = 600  # inequalities that are followed at once
_DAMPINGS = (1e-7, 1e-3)  # of the typical curvature
_DETERMINED = 1e-13  # a variance below this is what the equalities' finite weight leaves
_TOUCH = 1e-9  # of a step: an inequality that is missed by this is met
_AHEAD = 12  # open entries whose targets tell two partial choices apart
_CELL_KEYS = np.array([1, 2.0**17, 2.0**34])


class Sweeps:
    """A narrow sweep in each direction, and later a wide one in the direction that did best."""

    def __init__(self, search: Search) -> None:
        self.search, model = search, search.surrogate
        lower, upper = search.relaxed.box
        entries = np.flatnonzero(lower < upper)
        self.about = Expansion.of(model, search.root, entries)
        self.order = banded_order(
            self.about.matrix, sp.csr_array(model.coupling.matrix[:, entries])
        )
        self.best: _Sweep | None = None

    def narrow(self) -> None:
        if self.order is None:
            return
        search, record = self.search, (np.inf, np.inf)
        for order, damping in zip((self.order, self.order[::-1]), itertools.repeat(_DAMPINGS[0])):
            sweep = _Sweep(search, self.about, order, damping)
            if not sweep.is_affordable:
                return
            if (standing := sweep.run(min(_NARROW, sweep.widest))) < record:
                self.best, record = sweep, standing
        search.end_round()

    def wide(self) -> None:
        if self.best and self.best.widest > _NARROW:
            self.best.run(self.best.widest)
            self.search.end_round()


class _Sweep:
    """The model in steps d from the root, in one order, with a loss of about d^2 for each entry."""

    def __init__(self, search: Search, about: Expansion, order: Array, damping: float) -> None:
        self.search, model, table = search, search.surrogate, search.table
        entries, row_of = about.entries[order], np.full(model.size, -1)
        row_of[table.entries] = np.arange(table.size)
        self.rows, steps = row_of[entries], model.units.step.copy()
        steps[table.entries] = table.step
        squares = scaled(about.matrix[:, order], columns=steps[entries])
        unit = typical(column_squares(squares, np.ones(squares.shape[0])))
        slope = np.zeros(model.size)
        slope[about.entries] = about.gradient * steps[about.entries] / unit
        self.indices, real = table.window(table.nearest(about.v), _RADIUS)
        self.values = (table.value(self.indices) - about.v[table.entries]) / table.step
        costs = table.cost(self.indices) / unit + slope[table.entries] * self.values
        held = np.full(model.size, damping)
        held[table.entries] += _stiffness(self.values, costs)
        self.costs, self.counts = costs - held[table.entries] * self.values**2, real.sum(axis=0)
        rows = _with_bounds(search, about, entries[self.rows < 0])
        matrix, norms = unit_rows(rows, entries, steps[entries])
        moves, room = np.diff(matrix.indptr) > 0, -rows.value(about.v) / norms
        bounds = rows.matrix[len(about.prices) :] @ -(slope * unit / steps)
        prices = np.r_[about.prices, bounds].clip(0) * norms / unit
        equal, below = np.flatnonzero(moves & rows.equal), np.flatnonzero(moves & ~rows.equal)
        built = chain(squares / np.sqrt(unit), matrix[equal], held[entries])
        self.is_affordable = False
        if built:
            self.links, far = built[0], equal[built[1]]
            limits = sp.vstack([matrix[below], matrix[far], -matrix[far]], format="csr")
            room, none = np.r_[room[below], room[far], -room[far]], np.zeros(2 * far.size)
            self.limits = _Limits(limits, room, np.r_[prices[below], none], self.links)
            self.is_affordable = self.limits.most_live <= _MAX_LIVE
            touched = 2 * len(self.links[0].noise) + 4 * _OPTIONS * (self.limits.most_live + 10)
            self.widest = int(np.clip(search.effort * _WORK / table.size / touched, 1, _WIDEST))

    def run(self, width: int) -> tuple[float, float]:
        """Offer the beam's best points. Returns the best value, and the beam's own score."""
        search, table, beam = self.search, self.search.table, _Beam(self.limits, self.search.rng)
        beam.enter(0, self.links[0])
        for k, link in enumerate(self.links):
            search.monitor.check_time()
            if k + 1 < len(self.links):
                beam.enter(k + 1, self.links[k + 1])
            start = link.columns.start - beam.start
            places = np.flatnonzero(self.rows[beam.start : beam.stop] >= 0)
            for i in np.flatnonzero((places >= start) & (places < link.columns.stop - beam.start)):
                row = self.rows[beam.start + places[i]]
                values, costs = (a[: self.counts[row], row] for a in (self.values, self.costs))
                beam.decide(places[i], places[i + 1 : i + 1 + _AHEAD], values, costs, width)
        decided, found = self.rows[self.rows >= 0], []
        index = table.first.copy()
        for choice in beam.choices(3 if search.free.size else 20):
            index[decided] = self.indices[choice, decided]
            found.append(search.offer(table.placed(search.root.v, index)))
            if found[-1] < np.inf and search.surrogate is search.model:
                break
        return min(found), beam.spent


def _stiffness(x: Array, costs: Array) -> Array:
    """For an entry that the root leaves on a level, the parabola through its cheaper neighbour."""
    is_root = np.abs(x) < np.sqrt(_TOUCH)
    rise = (costs - np.where(is_root, costs, np.inf).min(axis=0)) / np.where(is_root, 1, x * x)
    nearest = np.abs(np.arange(len(x))[:, None] - is_root.argmax(axis=0)) == 1
    rise = np.where(nearest & ~is_root, rise, np.inf).min(axis=0)
    return np.where(np.isfinite(rise), rise.clip(0), 0)


def _with_bounds(search: Search, about: Expansion, free: Array) -> LinearRows:
    lower, upper = (end[free] for end in search.relaxed.box)
    bounds = LinearRows.between(selection(free, about.v.size), np.zeros(free.size), lower, upper)
    return search.surrogate.coupling.joined(bounds)


class _Limits:
    """matrix @ d <= room, where room that is left over costs its price."""

    def __init__(self, matrix: Matrix, room: Array, prices: Array, links: list[Link]) -> None:
        self.room, self.prices = room, prices
        self.first, self.last = (end // len(links[0].noise) for end in spans(matrix))
        by_columns, self.variance = sp.csc_array(matrix), np.zeros(room.size)
        self.parts = []  # for each chunk: its rows, their columns there, and the variance they gain
        for link in links:
            part = by_columns[:, link.columns]
            rows, place = np.unique(part.indices, return_inverse=True)
            part = dense(sp.csc_array((part.data, place, part.indptr), (rows.size, part.shape[1])))
            self.parts.append((rows, part, np.sum((part @ link.noise) ** 2, axis=1)))
            self.variance[rows] += self.parts[-1][2]
        change = np.bincount(self.first, minlength=len(links) + 2)
        self.most_live = np.cumsum(change - np.bincount(self.last + 2, minlength=change.size)).max()


class _Beam:
    """Partial choices, each with the means of the last two chunks and of the live rows' slack.

    They share one covariance, `spread` @ `spread`.T.
    """

    def __init__(self, limits: _Limits, rng: np.random.Generator) -> None:
        self.limits, self.rng, self.unseen = limits, rng, limits.variance.copy()
        self.scores, self.means, self.spread = np.zeros(1), np.zeros((1, 0)), np.zeros((0, 0))
        self.start = self.stop = 0
        self.live, self.spent = np.zeros(0, dtype=int), 0.0
        self.trail: list[tuple[Array, Array]] = []

    def enter(self, k: int, link: Link) -> None:
        """Bring in chunk k. The chunk before the last leaves, with the rows that end there."""
        limits, size = self.limits, self.stop - self.start
        rows, part, variance = limits.parts[k]
        stays, new = limits.last[self.live] >= k - 1, rows[limits.first[rows] == k]
        variances = np.sum(self.spread[size:][~stays] ** 2, axis=1)
        self.scores += self._outlook(self.means[:, size:][:, ~stays], variances, self.live[~stays])
        self.live, self.unseen[rows] = np.r_[self.live[stays], new], self.unseen[rows] - variance
        self.unseen[rows[limits.last[rows] == k]] = 0
        sorter = np.argsort(self.live)
        at = sorter[self.live.searchsorted(rows, sorter=sorter)]
        before = link.follows.shape[1]

        def advanced(state: Array, added: Array | float, room: Array | float) -> Array:
            last = state[size - before : size]
            chunk = link.follows @ last + added
            slack = np.vstack([state[size:][stays], np.zeros((new.size, state.shape[1])) + room])
            slack[at] -= part @ chunk
            return np.vstack([last, chunk, slack])

        self.means = advanced(self.means.T, 0.0, limits.room[new, None]).T.copy()
        count = self.spread.shape[1]
        spread = np.pad(self.spread, [(0, 0), (0, len(link.noise))])
        spread = advanced(spread, np.pad(link.noise, [(0, 0), (count, 0)]), 0.0)
        self.spread = upper_factor(spread.T).T if spread.shape[1] > len(spread) else spread
        self.start, self.stop = link.columns.start - before, link.columns.stop
        self.weights = self.rng.standard_normal((_AHEAD + self.live.size, _CELL_KEYS.size))

    def _outlook(self, slack: Array, variance: Array, rows: Array) -> Array:
        """The least that each row's slack will cost: its price, and the move that it takes."""
        variance = variance + self.unseen[rows].clip(0) + _DETERMINED
        slack = slack + _TOUCH
        pull = np.minimum(slack * (2 / variance), self.limits.prices[rows])
        return np.sum(pull * (slack - pull * (variance / 4)), axis=-1)

    def decide(self, j: int, ahead: Array, values: Array, costs: Array, width: int) -> None:
        size, target, row = self.stop - self.start, self.means[:, j], self.spread[j].copy()
        variance = row @ row + _DETERMINED**2
        gain = self.spread @ row / variance
        self.spread -= np.outer(gain, row)
        count = min(_OPTIONS, values.size)
        closest = ((values[1:] + values[:-1]) / 2).searchsorted(target)
        options = np.clip(closest - count // 2, 0, values.size - count)[:, None] + np.arange(count)
        miss = values[options] - target[:, None]
        scores = self.scores[:, None] + miss * miss / variance + costs[options]
        ranks, weights = scores, np.zeros((gain.size, _CELL_KEYS.size))
        weights[ahead] = self.weights[: ahead.size]
        if self.live.size:
            variances = np.einsum("ij,ij->i", self.spread[size:], self.spread[size:])
            slack = self.means[:, None, size:] + miss[:, :, None] * gain[size:]
            ranks = scores + self._outlook(slack, variances, self.live)
            is_open = variances + self.unseen[self.live] > _TOUCH
            weights[size:] = self.weights[_AHEAD:] * is_open[:, None]
        kept = np.argsort(ranks, axis=None)
        if kept.size > width:
            marks = (self.means @ weights)[:, None] + miss[:, :, None] * (gain @ weights)
            kept = kept[_distinct(marks.reshape(kept.size, -1)[kept], width)]
        parent = kept // count
        self.means = self.means[parent] + np.outer(miss.ravel()[kept], gain)
        self.scores = scores.ravel()[kept]
        self.spent, self.scores = self.spent + self.scores[0], self.scores - self.scores[0]
        self.trail.append((parent.astype(np.int16), options.ravel()[kept].astype(np.int8)))

    def choices(self, count: int) -> Array:
        """The options of the best choices, in the order in which they were decided."""
        state = np.arange(min(count, self.scores.size))
        choices = np.empty((state.size, len(self.trail)), dtype=int)
        for j, (parent, chosen) in reversed(list(enumerate(self.trail))):
            choices[:, j], state = chosen[state], parent[state]
        return choices


def _distinct(marks: Array, width: int) -> Array:
    """The first `width` rows that no earlier row is close to.

    Choices that differ only in the past have one future, and would soon fill the beam.
    """
    cell = np.ptp(marks[:width], axis=0) / (8 * width ** (1 / 3)) + _TOUCH
    first = np.unique(np.round((marks - marks[0]) / cell) @ _CELL_KEYS, return_index=True)[1]
    return np.sort(first)[:width]
