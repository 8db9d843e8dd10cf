"""Following a least-squares optimum from one problem of a path to the next, kink by kink.

The optimum is piecewise linear in the PAR's weight and in the right-hand side. Between events,
where an entry reaches a kink or leaves one, the free entries solve one least-squares problem
whose QR factors are updated. An event costs far less than a Newton step.
"""

from bisect import bisect_left, bisect_right

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, qr, qr_delete, qr_insert

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import times
from cvxpar._core.base.lookup import Numbers
from cvxpar._core.base.precision import TINY
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._core.model.separable import Separable
from cvxpar._run.run import Run
from cvxpar._solvers.interior.tables import entry_tables

_EVENTS = 48  # between looks at all the entries
_START_ERROR = 1e-5  # in the start's optimality conditions; with more, it was no optimum
_DEPENDENT = 1e-9  # a column with less than this share outside the others' span breaks the factors
_FEW_EDGES = 32  # which cost less to list once than to compute in each bisection
_IN_PLACE = {"overwrite_qru": True, "check_finite": False}


def follow(model: Model, start: Point, run: Run) -> Point | None:
    """Return the model's optimum, by following it from `start`.

    Return None unless `start` is the optimum of a neighbouring problem and the way is short.
    """
    smooth = model.smooth
    h = model.separable
    if h is None or start.slopes is None or start.slopes.size != smooth.design.height:
        return None
    if not is_dense_least_squares(model) or any(term.pieces.is_stacked for term in h.terms):
        return None
    v = model.clip(start.v)
    root = np.sqrt(smooth.peak_curvature)
    left, right = h.slopes(v)
    correlation = -smooth.design.adjoint(start.slopes)
    factor = _weight_ratio(correlation, left, right)
    correlation *= factor
    miss = np.abs(correlation - np.clip(correlation, left, right)).max()
    if not factor > 0 or miss > _START_ERROR * np.abs(correlation).max():
        return None
    if np.sum(left == right) > root.size:
        return None
    pending = (smooth.slope(smooth.design.forward(v)) - factor * start.slopes) / root
    walk = _Walk(model, v, correlation, left, right)
    if not walk.run(pending, run):
        return None
    slopes = smooth.slope(smooth.design.forward(walk.v))
    return Point(walk.v, np.zeros(len(model.rows)), slopes=slopes)


def is_dense_least_squares(model: Model) -> bool:
    smooth = model.smooth
    if sp.issparse(smooth.design.matrix) or smooth.has_ridge or len(model.coupling):
        return False
    return bool(smooth.is_quadratic and smooth.rows and smooth.peak_curvature.all())


def _weight_ratio(correlation: Array, left: Array, right: Array) -> float:
    """Return the factor that takes the old correlations into the new PAR's subdifferential."""
    inside = left == right
    if left[inside].any():
        squared_norm = correlation[inside] @ correlation[inside]
        return left[inside] @ correlation[inside] / (squared_norm + TINY)
    nonzero = correlation != 0
    ratios = np.where(correlation > 0, right, left)[nonzero] / correlation[nonzero]
    return min(ratios[ratios > 0].min(initial=1.0), 1.0)


class _Walk:
    """Hold the free entries with their pieces and QR factors, and every entry's correlation."""

    def __init__(
        self, model: Model, v: Array, correlation: Array, left: Array, right: Array
    ) -> None:
        assert model.separable is not None
        self.design = model.smooth.design
        self.root = np.sqrt(model.smooth.peak_curvature)
        self.norms = np.sqrt(model.smooth.column_curvature)
        self.v = v
        self.correlation = correlation
        self.knots = _Knots(model.separable)
        # A free entry's correlation is constant, so its band is opened up to raise no event.
        inside = left == right
        self.left = np.where(inside, -np.inf, left)
        self.right = np.where(inside, np.inf, right)
        self.free, self.q, self.r = self._factors(np.flatnonzero(inside))
        self.low, self.high = np.zeros((2, v.size))
        for j in self.free.tolist():
            self.low[j], self.high[j] = self.knots.piece(j, v[j], 1)

    def _factors(self, free: Array) -> tuple[Array, Array, Array]:
        """Return the free entries in the order of their columns, and those columns' QR factors.

        They are the last walk's factors if it ended on these entries, and otherwise new ones.
        """
        last = self.design.last_factors
        self.design.last_factors = None
        if last and np.array_equal(last[0], self.root) and np.array_equal(np.sort(last[1]), free):
            return last[1:]
        columns = self.root[:, None] * self.design.matrix[:, free]
        mode = "economic" if self.design.height > self.design.width else "full"
        q, r = qr(columns, mode=mode, check_finite=False)
        return free, np.asfortranarray(q), np.asfortranarray(r)

    def run(self, pending: Array, run: Run) -> bool:
        """Feed `pending` into the residual, and say whether all of it went in.

        It does not if the factors break down, or if the events are too many.
        """
        remaining = 1.0
        for _ in range(1 + 2 * min(self.design.height, self.design.width) // _EVENTS):
            run.check_time()
            remaining = self._advance(pending, remaining)
            if not remaining > 0:
                break
        if remaining == 0:
            self.design.last_factors = (self.root, self.free, self.q, self.r)
        return remaining == 0

    def _working_set(self) -> tuple[Array, Array]:
        """Return the entries near enough to leaving a kink to matter soon, and their columns.

        If another does leave, the walk's answer fails its check and Newton's method takes over.
        """
        count = max(2 * self.design.height, 500)
        if self.design.width < 3 * count:
            return np.arange(self.design.width), self.design.matrix
        slack = np.minimum(self.correlation - self.left, self.right - self.correlation)
        depth = slack / (self.norms + TINY)
        depth[self.free] = -np.inf
        entries = np.sort(np.argpartition(depth, count)[:count])
        return entries, self.design.columns(entries, np.ones(count))

    def _advance(self, pending: Array, remaining: float) -> float:
        """Pass a few events, and return the share of `pending` left, or NaN on a breakdown."""
        entries, columns = self._working_set()
        correlation = self.correlation[entries]
        left = self.left[entries]
        right = self.right[entries]
        fed = np.zeros(pending.size)
        for _ in range(_EVENTS):
            free = self.free
            basis = self.q[:, : self.free.size]
            along = times(basis.T, pending)
            move = lapack.dtrtrs(self.r, -along)[0] if free.size else along
            stop, i = _first_to_arrive(self.v[free], move, self.low[free], self.high[free])
            length = min(stop, remaining)
            k = None
            if free.size < pending.size:
                shift = self.root * (times(basis, along) - pending)
                rate = times(columns.T, shift)
                release, nearest = _first_to_arrive(correlation, rate, left, right)
                if release < length:
                    length = release
                    k = nearest
                correlation += length * rate
                fed += length * shift
            self.v[free] += length * move
            remaining -= length
            if not remaining:
                return 0.0
            j = free[i] if k is None else entries[k]
            if k is None:
                self._hold(i, j, self.high[j] if move[i] > 0 else self.low[j])
            elif not self._release(j, 1 if rate[k] > 0 else -1):
                return np.nan
            at = entries.searchsorted(j)
            left[at] = self.left[j]
            right[at] = self.right[j]
        self.correlation += self.design.adjoint(fed)
        return remaining

    def _hold(self, i: int, j: int, knot: float) -> None:
        self.free = np.concatenate([self.free[:i], self.free[i + 1 :]])
        self.v[j] = knot
        self.left[j], self.right[j] = self.knots.band(j, knot)
        self.q, self.r = qr_delete(
            self.q, self.r, i, which="col", overwrite_qr=True, check_finite=False
        )

    def _release(self, j: int, direction: int) -> bool:
        column = self.root * self.design.matrix[:, j]
        count = self.free.size
        try:
            self.q, self.r = qr_insert(self.q, self.r, column, count, which="col", **_IN_PLACE)
        except (np.linalg.LinAlgError, ValueError):
            return False
        self.free = np.append(self.free, j)
        self.low[j], self.high[j] = self.knots.piece(j, self.v[j], direction)
        self.left[j] = -np.inf
        self.right[j] = np.inf
        return bool(abs(self.r[count, count]) > _DEPENDENT * self.norms[j])


def _first_to_arrive(x: Array, speed: Array, low: Array, high: Array) -> tuple[float, int]:
    """Return the first t at which an entry of x + t * speed reaches a limit, and that entry."""
    if not x.size:
        return np.inf, 0
    delay = np.where(speed > 0, high, low) - x
    delay = np.divide(delay, speed, out=np.full(x.size, np.inf), where=speed != 0)
    first = int(delay.argmin())
    return max(float(delay[first]), 0.0), first


class _Knots:
    """Look up each entry's kinks and slopes in the units of v. Its bounds are the outer edges."""

    def __init__(self, h: Separable) -> None:
        self.linear = h.linear
        self.tables = entry_tables(h, np.arange(h.lower.size))
        self.owner, self.row = np.empty((2, h.lower.size), dtype=int)
        for k, table in enumerate(self.tables):
            self.owner[table.at] = k
            self.row[table.at] = np.arange(table.at.size)
        self._rows: dict[tuple[float, ...], tuple[Numbers, Numbers]] = {}

    def _row(self, j: int) -> tuple[Numbers, Numbers]:
        """Return entry j's edges, and the slopes between them. Alike entries share them."""
        table = self.tables[self.owner[j]]
        i = self.row[j]
        key: tuple[float, ...] = (self.owner[j], table.lower[i], table.upper[i], table.factor[i])
        if term := table.term:
            key += (term.factor[i], term.shift[i], term.divisor[i])
        if key not in self._rows:
            edges, slopes = table.row(i)
            if len(edges) > _FEW_EDGES:
                self._rows[key] = edges, slopes
            else:
                self._rows[key] = edges.tolist(), slopes.tolist()
        return self._rows[key]

    def piece(self, j: int, x: float, direction: int) -> tuple[float, float]:
        """Return the ends of the piece that entry j enters from x."""
        edges = self._row(j)[0]
        end = bisect_right(edges, x) if direction > 0 else bisect_left(edges, x)
        end = min(max(end, 1), len(edges) - 1)
        return edges[end - 1], edges[end]

    def band(self, j: int, knot: float) -> tuple[float, float]:
        """Return the slopes on either side of entry j's edge at `knot`.

        That edge may be listed several times, since kinks beyond a bound are moved onto it.
        """
        edges, slopes = self._row(j)
        first = bisect_left(edges, knot)
        last = bisect_right(edges, knot, first) - 1
        left = slopes[first - 1] if first else -np.inf
        right = slopes[last] if last < len(slopes) else np.inf
        return left + self.linear[j], right + self.linear[j]
