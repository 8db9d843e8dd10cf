"""A beam search along a chain, such as a horizon in time, that looks ahead to the inequalities."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import column_squares, scaled, selection
from cvxpar._core.base.precision import TINY
from cvxpar._core.model.model import Model
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.model.units import typical
from cvxpar._run.clock import Clock
from cvxpar._run.steps import Declined
from cvxpar._search.heuristics.chain import Link, banded_order, chain
from cvxpar._search.heuristics.chain_beam import AHEAD, OPTIONS, TOUCH, Beam, Limits
from cvxpar._search.shared.level_search import Search
from cvxpar._search.shared.quadratics import Expansion, unit_rows

_RADIUS = 16  # levels either side of the root
_NARROW = 16
_WIDEST = 2048
_WORK = 3e8  # the wide beam's width, times its decisions, times the numbers that each touches
_MAX_LIVE = 600  # inequalities that are followed at once
_LAP = 10  # chunks that set the pace
_SHARE = 0.9  # of the time left, that the remaining chunks may take at that pace
_MOST_NARROWING = 0.25  # at one change
_ROOM = 1.5  # times what the rest needs, from which a narrowed beam doubles its width
_PULL = 0.1  # of the objective's unit, for a step from the root of a linear model
_DAMPING = 1e-7  # of the typical curvature


class Sweeps:
    """Run a narrow sweep in each direction, and later a wide one in the better direction."""

    def __init__(self, search: Search) -> None:
        self.search = search
        model = search.surrogate
        if not (model.smooth.rows or model.smooth.has_ridge):
            model = _near_the_root(search)
        lower, upper = search.relaxed.box
        entries = np.flatnonzero(lower < upper)
        self.about = Expansion.of(model, search.root, entries)
        rows = sp.csr_array(model.coupling.matrix[:, entries])
        self.order = banded_order(self.about.matrix, rows)
        self.best: _Sweep | None = None
        self._seconds = 0.0  # that the narrow sweeps took

    @property
    def has_succeeded(self) -> bool:
        """Say whether the model is a chain of several links, and a sweep found a point."""
        return self.best is not None and len(self.best.links) > 2 and self.best.value < np.inf

    def narrow(self) -> None:
        if self.order is None or not self.order.size:
            raise Declined("its entries form no chain")
        search = self.search
        clock = Clock(search.run.budget)
        record = (np.inf, np.inf)
        for order in (self.order, self.order[::-1]):
            sweep = _Sweep(search, self.about, order)
            if not sweep.is_affordable:
                raise Declined("its chain is too wide")
            standing = sweep.run(min(_NARROW, sweep.widest), clock)
            if standing < record:
                self.best = sweep
                record = standing
            is_long = sweep.widest < _WIDEST / 8 and record[0] < np.inf
            if is_long or clock.seconds_left < clock.elapsed:
                break
        self._seconds = clock.elapsed
        search.run.end_round()

    def wide(self) -> None:
        seconds = self.search.run.budget
        if self.best is None or self.best.widest <= _NARROW or seconds < self._seconds:
            raise Declined("there is no narrow sweep that it can afford to widen")
        if (
            self.best.value == np.inf
            and self.search.store.incumbent is not None
            and len(self.best.links) <= 2
        ):
            raise Declined("it is hardly a chain, and the narrow sweep found no point")
        self.best.run(self.best.widest, Clock(seconds))
        self.search.run.end_round()


def _near_the_root(search: Search) -> Model:
    """Return a linear model with a pull on each continuous entry towards its value at the root."""
    model = search.surrogate
    ridge = _PULL * model.units.objective / model.units.step**2 * ~search.discrete
    return model.variant(smooth=replace(model.smooth, ridge=ridge, centre=search.root.v))


@dataclass(frozen=True, eq=False)
class _ScaledQuadratic:
    """Hold the loss as slope @ d + |squares @ d[entries]|^2, for a move d from the root.

    The move counts in `steps` and the loss in `unit`, so each entry adds about d^2.
    """

    entries: Array  # those that can move, in the sweep's order
    steps: Array
    unit: float
    slope: Array
    squares: Matrix

    @staticmethod
    def of(search: Search, about: Expansion, order: Array) -> _ScaledQuadratic:
        model = search.surrogate
        entries = about.entries[order]
        steps = model.units.step.copy()
        steps[search.table.entries] = search.table.step
        squares = scaled(about.matrix[:, order], columns=steps[entries])
        unit = typical(column_squares(squares, np.ones(squares.shape[0])))
        slope = np.zeros(model.size)
        slope[about.entries] = about.gradient * steps[about.entries] / unit
        return _ScaledQuadratic(entries, steps, unit, slope, squares / np.sqrt(unit))


@dataclass(frozen=True, eq=False)
class _ScaledRows:
    """Hold the constraints as matrix @ d <= slack, or == slack, in rows of norm 1."""

    matrix: Matrix
    slack: Array
    multipliers: Array
    equal: Array  # the positions of the equalities that d can change
    below: Array  # the same for the inequalities

    @staticmethod
    def of(
        search: Search, about: Expansion, quadratic: _ScaledQuadratic, free: Array
    ) -> _ScaledRows:
        """Scale the coupling rows, and the bounds of the `free` entries, like the quadratic."""
        steps = quadratic.steps
        unit = quadratic.unit
        rows = _with_bounds(search, about, free)
        matrix, norms = unit_rows(rows, quadratic.entries, steps[quadratic.entries])
        moves = np.diff(matrix.indptr) > 0
        slack = -rows.value(about.v) / norms
        of_bounds = rows.matrix[len(about.multipliers) :] @ -(quadratic.slope * unit / steps)
        multipliers = np.r_[about.multipliers, of_bounds].clip(0) * norms / unit
        equal = np.flatnonzero(moves & rows.equal)
        below = np.flatnonzero(moves & ~rows.equal)
        return _ScaledRows(matrix, slack, multipliers, equal, below)

    def limits(self, links: list[Link], is_far: Array) -> Limits:
        """Return the inequalities, and two more for each equality that the chain left out."""
        below = self.below
        far = self.equal[is_far]
        matrix = sp.vstack([self.matrix[below], self.matrix[far], -self.matrix[far]], format="csr")
        slack = np.r_[self.slack[below], self.slack[far], -self.slack[far]]
        multipliers = np.r_[self.multipliers[below], np.zeros(2 * far.size)]
        return Limits(matrix, slack, multipliers, links)


class _Sweep:
    """A _Sweep is the model as a chain in one order, in moves d from the root, for a beam."""

    def __init__(self, search: Search, about: Expansion, order: Array) -> None:
        self.search = search
        self.value = np.inf
        self.is_affordable = False
        quadratic = _ScaledQuadratic.of(search, about, order)
        entries = quadratic.entries
        self.rows = _table_rows(search, entries)
        held = self._set_levels_and_costs(about.v, quadratic)
        constraints = _ScaledRows.of(search, about, quadratic, entries[self.rows < 0])
        built = chain(quadratic.squares, constraints.matrix[constraints.equal], held[entries])
        if built is None:
            return
        self.links, is_far = built
        self.limits = constraints.limits(self.links, is_far)
        self.is_affordable = self.limits.most_live <= _MAX_LIVE
        self.widest = self._affordable_width()

    def _set_levels_and_costs(self, root: Array, quadratic: _ScaledQuadratic) -> Array:
        """Tabulate the levels near the root, as moves, and what they cost beyond the squares.

        Return the weight of the d^2 that holds each entry near the root. The chain gets that term,
        so it is taken out of the costs.
        """
        table = self.search.table
        self.indices, real = table.window(table.nearest(root), _RADIUS)
        self.counts = real.sum(axis=0)
        self.values = (table.value(self.indices) - root[table.entries]) / table.step
        slope = quadratic.slope[table.entries]
        costs = table.cost(self.indices) / quadratic.unit + slope * self.values
        held = np.full(self.search.surrogate.size, _DAMPING)
        held[table.entries] += _stiffness(self.values, costs)
        self.costs = costs - held[table.entries] * self.values**2
        return held

    def _affordable_width(self) -> int:
        search = self.search
        touched = 2 * len(self.links[0].noise) + 4 * OPTIONS * (self.limits.most_live + 10)
        return int(np.clip(search.run.effort * _WORK / search.table.size / touched, 1, _WIDEST))

    def run(self, width: int, clock: Clock) -> tuple[float, float]:
        """Offer the beam's best points, and return the best value and the beam's own score."""
        search = self.search
        table = search.table
        beam = Beam(self.limits, search.rng)
        pace = _Pace(clock, search.run.clock, width)
        beam.enter(0, self.links[0])
        for k, link in enumerate(self.links):
            search.run.check_time()
            width = pace.width(len(self.links) - k)
            if k + 1 < len(self.links):
                beam.enter(k + 1, self.links[k + 1])
            start = link.columns.start - beam.start
            places = np.flatnonzero(self.rows[beam.start : beam.stop] >= 0)
            for i in np.flatnonzero((places >= start) & (places < link.columns.stop - beam.start)):
                row = self.rows[beam.start + places[i]]
                values, costs = (a[: self.counts[row], row] for a in (self.values, self.costs))
                beam.decide(places[i], places[i + 1 : i + 1 + AHEAD], values, costs, width)
        decided = self.rows[self.rows >= 0]
        found = []
        index = table.first.copy()
        for choice in beam.choices(3 if search.free.size else 20):
            index[decided] = self.indices[choice, decided]
            found.append(search.offer(table.placed(search.root.v, index)))
            if found[-1] < np.inf and search.surrogate is search.model:
                break
        self.value = min(self.value, *found)
        return min(found), beam.spent


class _Pace:
    """Narrow a beam while the rest would outlast the `clock`, and widen it again if it may.

    The pace is the mean since the last change, so that one slow chunk does not narrow the beam for
    good. It gives up if even the narrowest would outlast the `deadline`.
    """

    def __init__(self, clock: Clock, deadline: Clock, width: int) -> None:
        self._clock = clock
        self._deadline = deadline
        self._widest = self._width = width
        self._lap = Clock()
        self._chunks = 0

    def width(self, chunks_left: int) -> int:
        if self._chunks >= min(_LAP, 1 + chunks_left // _LAP):
            needed = self._lap.elapsed / self._chunks * chunks_left + TINY
            spare = _SHARE * max(self._clock.seconds_left, 0) / needed
            if self._width == 1 and needed > self._deadline.seconds_left:
                raise Declined("its chain is too long for the time that is left")
            factor = max(spare**2, _MOST_NARROWING) if spare < 1 else 1 + (spare > _ROOM)
            width = int(np.clip(self._width * factor, 1, self._widest))
            if width != self._width:
                self._width = width
                self._lap = Clock()
                self._chunks = 0
        self._chunks += 1
        return self._width


def _table_rows(search: Search, entries: Array) -> Array:
    """Return the table's row for each of these entries, or -1 for a continuous one."""
    row_of = np.full(search.surrogate.size, -1)
    row_of[search.table.entries] = np.arange(search.table.size)
    return row_of[entries]


def _stiffness(x: Array, costs: Array) -> Array:
    """Return the weight of x^2 in a parabola that stands for each entry's costs near the root.

    For an entry that the root leaves on a level, the parabola passes through the cheaper
    neighbouring level. Any other entry gets 0.
    """
    is_root = np.abs(x) < np.sqrt(TOUCH)
    rise = (costs - np.where(is_root, costs, np.inf).min(axis=0)) / np.where(is_root, 1, x * x)
    nearest = np.abs(np.arange(len(x))[:, None] - is_root.argmax(axis=0)) == 1
    rise = np.where(nearest & ~is_root, rise, np.inf).min(axis=0)
    return np.where(np.isfinite(rise), rise.clip(0), 0)


def _with_bounds(search: Search, about: Expansion, free: Array) -> LinearRows:
    lower, upper = (end[free] for end in search.relaxed.box)
    bounds = LinearRows.between(selection(free, about.v.size), np.zeros(free.size), lower, upper)
    return search.surrogate.coupling.joined(bounds)
