"""The PAR type."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cvxpar._core.base import inputs
from cvxpar._core.base.arrays import Array, Index
from cvxpar._core.base.lookup import closest
from cvxpar._core.function.atom import ParAtom
from cvxpar._core.function.operators import NotAnExpression
from cvxpar._core.function.pieces import Pieces, on_points, secant_slopes
from cvxpar._core.function.plots import plot_par, plot_prox
from cvxpar._core.function.prox import prox

if TYPE_CHECKING:
    from cvxpy import Expression
    from matplotlib.axes import Axes


class PAR(NotAnExpression):
    """A piecewise-affine regularizer is a scalar function on closed segments, with its levels.

    A PAR is immutable, hashable and picklable. Call it on a CVXPY expression to use it in a
    problem. The other methods work entry by entry on NumPy arrays; they pass NaN through and
    never return -0.0. This constructor makes a continuous PAR; `piecewise` allows jumps and gaps.

    Parameters
    ----------
    breakpoints, values
        The points that the function joins with straight lines, in any order.
    left_slope, right_slope
        The slopes outside the breakpoints. An infinite slope is a wall: beyond it the value is
        infinite.
    levels
        The values that entries should take. By default, the breakpoints where the slope rises.
    """

    __slots__ = ("_levels", "_pieces")
    _levels: Array
    _pieces: Pieces

    def __init__(
        self,
        breakpoints: ArrayLike,
        values: ArrayLike,
        left_slope: float = -np.inf,
        right_slope: float = np.inf,
        levels: ArrayLike | None = None,
    ) -> None:
        if _is_large_pickle(breakpoints, values, left_slope, right_slope):
            knots = inputs.as_vector(breakpoints, "breakpoints")
            heights = inputs.as_vector(values, "values")
        else:
            knots = inputs.as_levels(breakpoints, "breakpoints")
            heights = inputs.as_matching(values, knots.size, "values", "one for each breakpoint")
            heights = heights[np.argsort(inputs.as_vector(breakpoints, "breakpoints"))]
        left = inputs.as_number(left_slope, "left_slope")
        right = inputs.as_number(right_slope, "right_slope")
        if left == np.inf or right == -np.inf:
            raise ValueError("A wall rises outwards: use left_slope=-inf or right_slope=inf.")
        pieces = Pieces(knots, heights, secant_slopes(knots, heights, left, right))
        if levels is None:
            chosen = knots[pieces.slopes[1:] > pieces.slopes[:-1]]
        else:
            chosen = inputs.as_levels(levels)
            if chosen[0] < pieces.walls[0] or chosen[-1] > pieces.walls[1]:
                raise ValueError(
                    f"levels must lie between the walls {pieces.walls}; "
                    "drop those outside, or give finite end slopes."
                )
        self._fill(pieces, chosen)

    def _fill(self, pieces: Pieces, levels: Array) -> None:
        for array in (*pieces.arrays, levels):
            array.flags.writeable = False
        object.__setattr__(self, "_pieces", pieces)
        object.__setattr__(self, "_levels", levels)

    def _take(self, rows: Index) -> PAR:
        """Return the PAR of these rows of a stacked PAR. One that is not stacked returns itself."""
        if not self._pieces.is_stacked:
            return self
        levels = self._levels[rows] if self._levels.ndim > 1 else self._levels
        return from_pieces(self._pieces.take(rows), levels)

    @property
    def levels(self) -> Array:
        """Return the values that entries should take, in increasing order."""
        return self._levels

    @property
    def breakpoints(self) -> Array:
        """Return the ends of the affine pieces, in increasing order."""
        return self._pieces.knots

    @property
    def slopes(self) -> Array:
        """Return the slope left of each breakpoint, then that right of the last; NaN in a gap."""
        f = self._pieces
        if f.gaps is None:
            return f.slopes
        slopes = np.where(f.gaps, np.nan, f.slopes)
        slopes.flags.writeable = False
        return slopes

    @property
    def is_convex(self) -> bool:
        """Say whether the slopes never fall, and there is no jump or gap."""
        return self._pieces.is_convex

    @property
    def is_concave(self) -> bool:
        """Say whether the slopes never rise between the walls, and there is no jump or gap."""
        return self._pieces.is_concave

    def _negated(self) -> PAR:
        """Return minus a PAR that has no jump. It keeps its walls, gaps and levels."""
        return from_pieces(self._pieces.negated, self._levels)

    @property
    def is_quasiconvex(self) -> bool:
        """Say whether the function never falls once it has risen."""
        f = self._pieces
        starts_high, ends_high = f.breaks
        changes = np.stack([1.0 * starts_high, f.slopes, -1.0 * ends_high], -1)
        changes = changes.reshape(*f.slopes.shape[:-1], -1)
        has_risen = np.maximum.accumulate(changes, axis=-1) > 0
        return not np.any(has_risen & (changes < 0))

    def __call__(self, expr: Expression | ArrayLike) -> Expression:
        """Return the sum of the PAR over all entries of `expr`, as a scalar CVXPY expression."""
        return self.elementwise(expr).sum()

    def elementwise(self, expr: Expression | ArrayLike) -> Expression:
        """Return the PAR of each entry of `expr`, as a CVXPY expression of the same shape."""
        return ParAtom(expr, self)

    def value(self, v: ArrayLike) -> Array:
        """Return the PAR of each entry, which is infinite beyond a wall and in a gap."""
        v = inputs.as_floats(v, "v")
        f = self._pieces
        with np.errstate(invalid="ignore"):
            value = f.inside(v)
            outside = f.distance_outside(v) > 0
        for slope, height, far in zip(f.end_slopes, f.anchors[1].T[[0, -1]], (-np.inf, np.inf)):
            if np.any(slope == 0):
                value = np.where((v == far) & (slope == 0), height, value)
        return np.where(outside, np.inf, value) + 0.0

    def prox(self, v: ArrayLike, t: ArrayLike) -> Array:
        """Return a global minimiser of ``t * par(z) + (z - v)**2 / 2`` for each entry.

        `t` is nonnegative and broadcasts against `v`. Walls hold at ``t = 0`` too. Where two
        minimisers tie in floating point, the one nearer zero wins, and then the lower one.
        """
        v, step = inputs.as_point_and_step(v, t)
        flat = v.ravel()
        is_one_step = step.size > 0 and not any(step.strides)
        with np.errstate(invalid="ignore"):
            z = prox(self._pieces, flat, float(step.flat[0]) if is_one_step else step.ravel())
        if not np.isfinite(flat).all():
            z = np.where(np.isfinite(flat), z, np.clip(flat, *self._pieces.walls))
        z += 0.0
        return z.reshape(v.shape)[()]

    def round(self, v: ArrayLike) -> Array:
        """Return the level nearest each entry. Ties go to the one nearer zero, then the lower."""
        v = inputs.as_floats(v, "v")
        if not self._levels.size:
            raise ValueError("This PAR has no levels to round to; pass levels= when you build it.")
        return np.where(np.isnan(v), np.nan, closest(self._levels, v))[()]

    def quantization_rate(self, v: ArrayLike, tol: float = 0.0) -> float:
        """Return the share of entries within `tol` of a level."""
        v = inputs.as_floats(v, "v")
        tol = inputs.as_positive(tol, "tol", or_zero=True)
        if not v.size:
            raise ValueError("v is empty; a quantization rate needs at least one entry.")
        return float(np.mean(np.abs(v - self.round(v)) <= tol)) if self._levels.size else 0.0

    def subdifferential(self, v: ArrayLike) -> tuple[Array, Array]:
        """Return the ends (low, high) of each entry's Clarke subdifferential.

        Both are NaN where the entry is forbidden. On the side of a wall, a gap or a jump up, the
        end is infinite.
        """
        v = inputs.as_floats(v, "v")
        f = self._pieces
        left, right = f.side_slopes(v)
        with np.errstate(invalid="ignore"):
            empty = np.where((f.distance_outside(v) > 0) | np.isnan(v), np.nan, 0.0)
        return np.minimum(left, right) + empty, np.maximum(left, right) + empty

    def conjugate(self, y: ArrayLike) -> Array:
        """Return the convex conjugate ``sup_z y * z - par(z)`` of each entry."""
        return self._pieces.conjugate(inputs.as_floats(y, "y")) + 0.0

    def envelope(self) -> PAR:
        """Return the largest convex function below this one, with the same levels."""
        hull = self._pieces.hull
        if hull is None:
            raise ValueError(
                "left_slope exceeds right_slope, so no convex function lies below this PAR."
            )
        return self if hull is self._pieces else from_pieces(hull, self._levels)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the function, its levels, walls and gaps. Needs the extra ``plot``."""
        return plot_par(self._pieces, self._levels, ax)

    def plot_prox(self, t: float, ax: Axes | None = None) -> Axes:
        """Draw the proximal map at step `t`. Needs the extra ``plot``."""
        return plot_prox(self._pieces, self._levels, inputs.as_positive(t, "t", or_zero=True), ax)

    def _key(self) -> tuple[bytes, ...]:
        f = self._pieces
        arrays: tuple[Array, ...] = (f.knots, f.values, f.slopes[..., [0, -1]], self._levels)
        if f.is_discontinuous:
            arrays += f.arrays[2:]
        return tuple((array + 0.0).tobytes() for array in arrays)

    def __eq__(self, other: object) -> bool:
        return self._key() == other._key() if isinstance(other, PAR) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._key())

    def __reduce__(self) -> tuple[Any, ...]:
        f = self._pieces
        if f.is_discontinuous or f.is_stacked:
            return from_arrays, (self._levels, *f.arrays)
        arguments = (f.knots, f.values, f.slopes[0], f.slopes[-1])
        return PAR, arguments, {"slopes": f.slopes, "levels": self._levels}

    def __setstate__(self, state: dict[str, Array]) -> None:
        f = self._pieces
        self._fill(Pieces(f.knots, f.values, state["slopes"]), state["levels"])

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A PAR is immutable; build a new one.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("A PAR is immutable; build a new one.")

    def __repr__(self) -> str:
        if self.is_convex:
            kind = "convex"
        elif self.is_quasiconvex:
            kind = "quasiconvex"
        else:
            kind = "nonconvex"
        f = self._pieces
        if f.is_stacked:
            return f"stack({len(f.knots)} PARs)"
        if f.gaps is not None and not f.is_finite_set:
            kind = "gaps" if f.gaps.any() else "jumps"
        name, points = ("levels", self._levels) if self._levels.size else ("breakpoints", f.knots)
        shown = [f"{point:g}" for point in points[:10]]
        if points.size > 9:
            shown = [*shown[:2], "...", f"{points[-1]:g}"]
        return f"PAR({kind}, {name}=[{', '.join(shown)}])"


def _is_large_pickle(knots: Any, values: Any, *end_slopes: Any) -> bool:
    """Say whether the arguments are over the limit, and have the form of `PAR.__reduce__`'s.

    A family may have twice as many breakpoints as levels, and older pickles had no limit. A pickle
    calls the constructor as a user does, so only that form tells it apart.
    """
    return (
        all(type(slope) is np.float64 for slope in end_slopes)
        and all(isinstance(a, np.ndarray) and a.strides == (8,) for a in (knots, values))
        and knots.size == values.size > inputs.MAX_LEVELS
        and bool(np.all(knots[1:] > knots[:-1]))
    )


def from_pieces(pieces: Pieces, levels: Array) -> PAR:
    """Build a PAR from checked parts, and keep their slopes to the last digit."""
    par = object.__new__(PAR)
    par._fill(pieces, levels)
    return par


def restricted_to_levels(par: PAR) -> PAR:
    """Return the PAR that has the same values on its levels, and forbids the rest."""
    levels = par.levels
    return from_pieces(on_points(levels, par._pieces.inside(levels.T).T), levels)


def from_arrays(levels: Array, *arrays: Array) -> PAR:
    """Rebuild a pickled PAR that the constructor cannot make: a discontinuous or stacked one."""
    return from_pieces(Pieces(*arrays), levels)
