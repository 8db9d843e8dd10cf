"""A beam search along a chain, such as a horizon in time, that looks ahead to the inequalities."""

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import column_squares, scaled, selection
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.model.units import typical
from cvxpar._run.clock import Clock
from cvxpar._run.steps import Declined
from cvxpar._search.heuristics.chain import banded_order, chain
from cvxpar._search.heuristics.chain_beam import AHEAD, OPTIONS, TOUCH, Beam, Limits
from cvxpar._search.shared.level_search import Search
from cvxpar._search.shared.quadratics import Expansion, unit_rows

_RADIUS = 16  # levels either side of the root
_NARROW = 16
_WIDEST = 2048
_WORK = 3e8  # the wide beam's width, times its decisions, times the numbers that each touches
_MAX_LIVE = 600  # inequalities that are followed at once
_SAMPLE = 10
_SHARE = 0.8  # chunks that set the pace, and the part of the time left that is theirs SPLIT
_DAMPING = 1e-7  # of the typical curvature


class Sweeps:
    """A narrow sweep in each direction, and later a wide one in the direction that did best."""

    def __init__(self, search: Search) -> None:
        self.search = search
        model = search.surrogate
        lower, upper = search.relaxed.box
        entries = np.flatnonzero(lower < upper)
        self.about = Expansion.of(model, search.root, entries)
        self.order = banded_order(
            self.about.matrix, sp.csr_array(model.coupling.matrix[:, entries])
        )
        self.best: _Sweep | None = None

    @property
    def has_succeeded(self) -> bool:
        """Whether the model is a chain of several links, and a sweep found a point."""
        return self.best is not None and len(self.best.links) > 2 and self.best.value < np.inf

    def narrow(self) -> None:
        if self.order is None or not self.order.size:
            raise Declined("its entries form no chain")
        search = self.search
        record = (np.inf, np.inf)
        for order in (self.order, self.order[::-1]):
            sweep = _Sweep(search, self.about, order)
            if not sweep.is_affordable:
                raise Declined("its chain is too wide")
            if (standing := sweep.run(min(_NARROW, sweep.widest))) < record:
                self.best = sweep
                record = standing
            if sweep.widest < _WIDEST / 8 and record[0] < np.inf:  # too long to try both ways
                break
        search.run.end_round()

    def wide(self) -> None:
        if self.best is None or self.best.widest <= _NARROW:
            raise Declined("there is no narrow sweep that it can afford to widen")
        self.best.run(self.best.widest)
        self.search.run.end_round()


def sum_up_rounding(search: Search) -> None:
    """Round the entries in their order, each carrying its error on to the next, after Sager."""
    table = search.table
    v = search.root.v.copy()
    values = table.value(table.window(table.nearest(v), 1)[0]).T.tolist()
    carried = 0.0
    for row in np.argsort(table.entries).tolist():
        wanted = v[table.entries[row]] + carried
        v[table.entries[row]] = min(values[row], key=lambda value: abs(value - wanted))
        carried = wanted - v[table.entries[row]]
    search.offer(v)


class _Sweep:
    """The model in steps d from the root, in one order, with a loss of about d^2 for each entry."""

    def __init__(self, search: Search, about: Expansion, order: Array) -> None:
        self.search = search
        model = search.surrogate
        table = search.table
        entries = about.entries[order]
        row_of = np.full(model.size, -1)
        row_of[table.entries] = np.arange(table.size)
        self.rows = row_of[entries]
        steps = model.units.step.copy()
        steps[table.entries] = table.step
        squares = scaled(about.matrix[:, order], columns=steps[entries])
        unit = typical(column_squares(squares, np.ones(squares.shape[0])))
        slope = np.zeros(model.size)
        slope[about.entries] = about.gradient * steps[about.entries] / unit
        self.indices, real = table.window(table.nearest(about.v), _RADIUS)
        self.values = (table.value(self.indices) - about.v[table.entries]) / table.step
        costs = table.cost(self.indices) / unit + slope[table.entries] * self.values
        held = np.full(model.size, _DAMPING)
        held[table.entries] += _stiffness(self.values, costs)
        self.costs = costs - held[table.entries] * self.values**2
        self.counts = real.sum(axis=0)
        rows = _with_bounds(search, about, entries[self.rows < 0])
        matrix, norms = unit_rows(rows, entries, steps[entries])
        moves = np.diff(matrix.indptr) > 0
        room = -rows.value(about.v) / norms
        bounds = rows.matrix[len(about.multipliers) :] @ -(slope * unit / steps)
        multipliers = np.r_[about.multipliers, bounds].clip(0) * norms / unit
        equal = np.flatnonzero(moves & rows.equal)
        below = np.flatnonzero(moves & ~rows.equal)
        built = chain(squares / np.sqrt(unit), matrix[equal], held[entries])
        self.is_affordable = False
        self.value = np.inf
        if built:
            self.links = built[0]
            far = equal[built[1]]
            limits = sp.vstack([matrix[below], matrix[far], -matrix[far]], format="csr")
            room = np.r_[room[below], room[far], -room[far]]
            none = np.zeros(2 * far.size)
            self.limits = Limits(limits, room, np.r_[multipliers[below], none], self.links)
            self.is_affordable = self.limits.most_live <= _MAX_LIVE
            touched = 2 * len(self.links[0].noise) + 4 * OPTIONS * (self.limits.most_live + 10)
            self.widest = int(np.clip(search.run.effort * _WORK / table.size / touched, 1, _WIDEST))

    def run(self, width: int) -> tuple[float, float]:
        """Offer the beam's best points. Returns the best value, and the beam's own score."""
        search = self.search
        table = self.search.table
        beam = Beam(self.limits, self.search.rng)
        pace = Clock()
        beam.enter(0, self.links[0])
        for k, link in enumerate(self.links):
            search.run.check_time()
            needed = pace.elapsed * (len(self.links) - k) / max(k, _SAMPLE)
            if needed > _SHARE * search.run.seconds_left:
                width = 1  # the quickest way to the end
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


def _stiffness(x: Array, costs: Array) -> Array:
    """For an entry that the root leaves on a level, the parabola through its cheaper neighbour."""
    is_root = np.abs(x) < np.sqrt(TOUCH)
    rise = (costs - np.where(is_root, costs, np.inf).min(axis=0)) / np.where(is_root, 1, x * x)
    nearest = np.abs(np.arange(len(x))[:, None] - is_root.argmax(axis=0)) == 1
    rise = np.where(nearest & ~is_root, rise, np.inf).min(axis=0)
    return np.where(np.isfinite(rise), rise.clip(0), 0)


def _with_bounds(search: Search, about: Expansion, free: Array) -> LinearRows:
    lower, upper = (end[free] for end in search.relaxed.box)
    bounds = LinearRows.between(selection(free, about.v.size), np.zeros(free.size), lower, upper)
    return search.surrogate.coupling.joined(bounds)
