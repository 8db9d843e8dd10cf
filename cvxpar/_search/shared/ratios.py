"""The segments on which each ratio (V - offset) / step may lie: its levels, or else its ranges."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical, scaled, selection
from cvxpar._core.base.lookup import padded, pick
from cvxpar._core.function.par import PAR
from cvxpar._core.model.model import Model
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.model.terms import DirectTerm

_NUDGES = 3  # of one unit in the last place


class Ratios:
    """List the segments of all a model's learned entries, with a padded row for each entry.

    A row's segments are in order, up to its `last`. The `cost` of each is the least on it.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        terms = model.learned
        rows = [
            _segments(term.par._take(np.array(row))) * [[1], [1], [weight]]
            for term in terms
            for row, weight in enumerate(term.weight)
        ]
        self.start, self.end, self.cost = (padded(each) for each in zip(*rows))
        self.last = np.array([each.shape[1] - 1 for each in rows])
        self.step = np.concatenate([term.step for term in terms])
        self._shift = np.concatenate([term.shift for term in terms])
        self._tops = sp.vstack([term.numerator(model.size) for term in terms], format="csr")
        self._bottoms = selection(self.step, model.size, np.concatenate([t.scale for t in terms]))
        finite = np.where(np.isfinite([self.start, self.end]), [self.start, self.end], np.nan)
        span = np.nanmax(finite, axis=(0, 2)) - np.nanmin(finite, axis=(0, 2))
        self._span = np.where(span > 0, span, 1.0)

    def values(self, v: Array) -> Array:
        """Return the ratios, which are NaN where a step is not above 0."""
        steps = self._bottoms @ v
        return (self._tops @ v + self._shift) / np.where(steps > 0, steps, np.nan)

    def nearest(self, v: Array) -> Array:
        """Return the nearest segment to each ratio, and of several the cheapest."""
        z = np.nan_to_num(self.values(v))[:, None]
        distance = np.abs(z - np.clip(z, self.start, self.end))
        is_nearest = distance == distance.min(axis=1, keepdims=True)
        return np.where(is_nearest, self.cost, np.inf).argmin(axis=1)

    def below(self, v: Array) -> Array:
        """Return the last segment that starts at or below each ratio, or else -1."""
        return np.sum(self.start <= np.nan_to_num(self.values(v))[:, None], axis=1) - 1

    def misses(self, v: Array, chosen: Array) -> Array:
        """Return how far each ratio is from its chosen segment, as a share of their span."""
        z = self.values(v)
        return np.abs(z - z.clip(pick(self.start, chosen), pick(self.end, chosen))) / self._span

    def cost_of(self, chosen: Array) -> Array:
        return pick(self.cost, chosen)

    def least_cost(self, first: Array, last: Array) -> Array:
        place = np.arange(self.cost.shape[1])
        return self.cost.min(
            1, where=(first[:, None] <= place) & (place <= last[:, None]), initial=np.inf
        )

    def placed(self, v: Array, chosen: Array) -> Array:
        """Return v with each learned entry exactly on its chosen segment."""
        if not np.all(v[self.step] > 0):
            return np.full(v.size, np.nan)
        low, high = pick(self.start, chosen), pick(self.end, chosen)
        z = self.values(v)
        v = v.copy()
        start = 0
        for term in self._model.learned:
            at = slice(start, start + term.column.size)
            v[term.column] = _within(term.at(v), v[term.column], z[at], low[at], high[at])
            start = at.stop
        return self._model.completed(v)

    def between(self, first: Array, last: Array) -> Model:
        """Return the ordinary model in which each ratio lies between two of its segments.

        Each pays the least cost of any between those.
        """
        model = self._model
        low, high = pick(self.start, first), pick(self.end, last)
        rows = []
        for sign, end, is_used in zip((1, -1), (high, low), LinearRows.sides(low, high)):
            matrix = self._tops - scaled(self._bottoms, np.where(is_used, end, 0))
            each = LinearRows(canonical(sign * matrix), sign * self._shift, low == high)
            rows.append(each.take(is_used))
        constant = model.smooth.constant + self.least_cost(first, last).sum()
        smooth = replace(model.smooth, constant=constant)
        return replace(model, smooth=smooth, rows=model.rows.joined(*rows), learned=())


def _within(term: DirectTerm, x: Array, z: Array, low: Array, high: Array) -> Array:
    """Return x moved so that its ratio z is on a level, or in a range even after rounding."""
    x = np.where((low < z) & (z < high), x, term.inverse(z.clip(low, high)))
    for _ in range(_NUDGES):
        z = term.forward(x)
        x = x + np.abs(np.spacing(x)) * (low < high) * (1.0 * (z < low) - (z > high))
    return x


def _segments(par: PAR) -> Array:
    """Return the starts, the ends and the least costs of a single PAR's segments, as three rows."""
    f = par._pieces
    if par.levels.size:
        levels = np.unique(par.levels)
        return np.array([levels, levels, f.inside(levels)])
    is_range = f.meets(-np.inf, np.inf) & (True if f.gaps is None else ~f.gaps)
    piece = np.arange(f.slopes.size)
    cheapest = np.select([f.slopes > 0, f.slopes < 0], [f.starts, f.ends], f.anchors[0])
    ranges = np.array([f.starts, f.ends, f.on_piece(piece, cheapest)])[:, is_range]
    is_alone = np.isinf(f.side_slopes(f.knots)).all(axis=0)
    points = np.unique(np.array([f.knots, f.knots, f.values])[:, is_alone], axis=1)
    every = np.hstack([ranges, points])
    return every[:, np.lexsort(every[1::-1])]
