"""Dual points for the Fenchel bound, derived from a primal point.

The work lies in choosing slopes and multipliers for which every conjugate is finite and the bound
is tight. Nothing here is trusted: `fenchel_bound` checks whatever it is handed.
"""

from collections.abc import Iterator

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import ROUNDING
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Duals, Point
from cvxpar._proof.bound import Bound, best_bound
from cvxpar._proof.checks.fenchel import NEGLIGIBLE, fenchel_bound
from cvxpar._proof.derived import sum_of_bounds

SLOPE_NOISE = 1e-7  # of a slope's terms, counted in its size: an exact fit has only that to go by
_DAMPING = 1e11  # the data's weight against the ridge that keeps dependent columns solvable


def dual_bound(model: Model, point: Point, enough: float = np.inf, refine: bool = True) -> Bound:
    """Return the best Fenchel bound from the dual points that `point` suggests.

    The first bound to reach `enough` ends the search. `refine` allows a linear solve on the entries
    off the kinks, which removes rounding error.
    """
    if model.columns:
        share = (model.objective(point.v) - enough) / len(model.columns)
        parts = zip((part for _, part in model.columns), model.column_points(point))
        bounds = [dual_bound(m, p, m.objective(p.v) - share, refine) for m, p in parts]
        return sum_of_bounds(bounds)
    dual = _Dual(model, point)
    best = Bound()
    for u in dual.suggestions(point.slopes, refine):
        duals = Duals(u[: dual.count], u[dual.count :])
        best = best_bound(best, fenchel_bound(model, duals, near=dual.v))
        if best.value >= enough:
            break
    return best


def negative_gradient(model: Model, point: Point) -> tuple[Array, Array]:
    """Return -(A' u + E' m) at the point, and the size of the sums that make each entry of it."""
    dual = _Dual(model, point)
    u = dual.start
    if len(model.coupling) and point.multipliers is None:
        u[model.smooth.design.height :] = dual.stationary()[model.smooth.design.height :]
    noise = SLOPE_NOISE * dual.loss.peak_curvature * np.abs(dual.t)
    return dual.y(u), dual.y_size(np.abs(u) + noise)


class _Dual:
    """Derive dual points (u, m) from a primal point.

    Each is one vector, with an entry for each row of `model.augmented`. Its y is -(A' u + E' m).
    """

    def __init__(self, model: Model, point: Point) -> None:
        assert model.separable is not None
        self.model = model
        self.h = model.separable
        self.loss = model.augmented
        self.v = model.clip(point.v)
        self.t = self.loss.design.forward(self.v)
        self.count = model.smooth.design.height
        multipliers = model.coupling_multipliers(point)
        self.start = np.r_[model.smooth.slope(self.t[: self.count]), multipliers]

    def y(self, u: Array) -> Array:
        return -self.loss.design.adjoint(u)

    def y_size(self, u: Array) -> Array:
        return self.loss.adjoint_size(u) + np.abs(self.h.linear)

    def suggestions(self, slopes: Array | None, refine: bool) -> Iterator[Array]:
        """Yield dual points, the cheapest first. A method's own `slopes` are seldom beaten."""
        if slopes is not None:
            yield self.repaired(np.r_[slopes, self.start[slopes.size :]])
        if slopes is None or refine:
            yield self.repaired(self.start)
        if refine:
            yield 0 * self.start
            yield self.repaired(self.stationary())

    def repaired(self, u: Array) -> Array:
        """Return a dual point near u that shrinking can bring within the end slopes.

        Shrinking mends an entry whose end slopes lie on both sides of 0. The others, such as an
        intercept, must be put exactly on an end slope.
        """
        left, right = self.h.end_slopes
        if np.all((left < 0) & (right > 0)):
            return u
        held = np.zeros(self.v.size, dtype=bool)
        target = np.zeros(self.v.size)
        for _ in range(10):
            y = self.y(u)
            outside = np.maximum(left - y, y - right) > NEGLIGIBLE / 4 * self.y_size(u)
            stuck = outside & np.where(y > right, right <= 0, left >= 0)
            if not (stuck & ~held).any():
                break
            stuck = (stuck | (left == right)) & ~held
            target[stuck] = np.clip(y, left, right)[stuck]
            held = held | stuck
            u = self.aligned(u, np.flatnonzero(held), target[held])
        # A multiplier that is only rounding error is all there is in the entry of a slack.
        peak = self.loss.peak_curvature
        share = np.divide(np.abs(u), np.sqrt(peak), out=np.zeros(u.size), where=peak > 0)
        noise = share <= NEGLIGIBLE * np.linalg.norm(share)
        return np.where(noise & (np.arange(u.size) >= self.count), 0.0, u)

    def stationary(self) -> Array:
        """Return the dual point that exactly balances each entry lying inside an affine piece."""
        left, right = self.h.slopes(self.v)
        inside = left == right
        if not len(self.model.coupling):
            inside &= self.h.ridge == 0  # curvature already makes their error second order
        return self.aligned(self.start, np.flatnonzero(inside), left[inside])

    def aligned(self, u: Array, entries: Array, target: Array) -> Array:
        """Move u, as refitting `entries` would, until their y equals `target`."""
        loss = self.loss
        t = self.t
        size = np.sqrt(loss.column_curvature[entries])
        entries = entries[size > 0]
        target = target[size > 0]
        size = size[size > 0]
        if not entries.size:
            return u
        error = (self.y(u)[entries] - target) / size
        system = None
        for _ in range(40):
            if np.all(np.abs(error) * size <= ROUNDING * self.y_size(u)[entries]):
                break
            root = np.sqrt(loss.curvature(t))
            if system is None or not loss.is_quadratic:
                system = loss.design.damped(root, entries, np.sqrt(_DAMPING) / size)
            step = system.across(np.sqrt(_DAMPING) * error) / np.where(root > 0, root, 1)
            for length in 0.5 ** np.arange(1 if loss.is_quadratic else 40):
                trial = u + loss.slope_change(t, length * step)
                trial_error = (self.y(trial)[entries] - target) / size
                if np.linalg.norm(trial_error) < (1 - length / 4) * np.linalg.norm(error):
                    break
            else:
                break
            u = trial
            t = t + length * step
            error = trial_error
        return u
