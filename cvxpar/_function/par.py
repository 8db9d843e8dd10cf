"""The PAR type."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cvxpar._base import inputs
from cvxpar._base.arrays import Array
from cvxpar._function.atom import ParAtom
from cvxpar._function.pieces import Pieces, nearest, secant_slopes
from cvxpar._function.plots import plot_par, plot_prox
from cvxpar._function.prox import prox

if TYPE_CHECKING:
    from cvxpy import Expression
    from matplotlib.axes import Axes


class PAR:
    """A piecewise-affine regularizer: a continuous scalar function, and its levels.

    A PAR is immutable, hashable and picklable. Call it on a CVXPY expression to use it in a
    problem. The other methods work entry by entry on NumPy arrays; they pass NaN through and
    never return -0.0.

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
        knots = inputs.as_levels(breakpoints, "breakpoints")
        heights = inputs.as_vector(values, "values")
        inputs.check_length(heights, knots.size, "values", "one for each breakpoint")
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
        for array in (pieces.knots, pieces.values, pieces.slopes, levels):
            array.flags.writeable = False
        object.__setattr__(self, "_pieces", pieces)
        object.__setattr__(self, "_levels", levels)

    @property
    def levels(self) -> Array:
        """The values that entries should take, in increasing order."""
        return self._levels

    @property
    def breakpoints(self) -> Array:
        """The ends of the affine pieces, in increasing order."""
        return self._pieces.knots

    @property
    def slopes(self) -> Array:
        """The slope left of each breakpoint, then the slope right of the last."""
        return self._pieces.slopes

    @property
    def is_convex(self) -> bool:
        """Whether the slopes never fall."""
        return self._pieces.is_convex

    @property
    def is_quasiconvex(self) -> bool:
        """Whether the function never falls once it has risen."""
        has_risen = np.maximum.accumulate(self.slopes) > 0
        return not np.any(has_risen & (self.slopes < 0))

    def __call__(self, expr: Expression | ArrayLike) -> Expression:
        """The sum of the PAR over all entries of `expr`, as a scalar CVXPY expression."""
        return self.elementwise(expr).sum()

    def elementwise(self, expr: Expression | ArrayLike) -> Expression:
        """The PAR of each entry of `expr`, as a CVXPY expression of the same shape."""
        return ParAtom(expr, self)

    def value(self, v: ArrayLike) -> Array:
        """The PAR of each entry; infinite beyond a wall."""
        v = inputs.as_floats(v, "v")
        f = self._pieces
        with np.errstate(invalid="ignore"):
            value = f.inside(v)
        for end, far in ((0, -np.inf), (-1, np.inf)):
            if f.slopes[end] == 0:
                value = np.where(v == far, f.values[end], value)
        return np.where((v < f.walls[0]) | (v > f.walls[1]), np.inf, value) + 0.0

    def prox(self, v: ArrayLike, t: ArrayLike) -> Array:
        """A global minimiser of ``t * par(z) + (z - v)**2 / 2`` for each entry.

        `t` is nonnegative and broadcasts against `v`. Walls hold at ``t = 0`` too. Where two
        minimisers tie in floating point, the one nearer zero wins, and then the lower one.
        """
        v, step = inputs.as_floats(v, "v"), inputs.as_floats(t, "t")
        if not np.all((step >= 0) & np.isfinite(step)):
            raise ValueError("t must be nonnegative and finite.")
        try:
            shape = np.broadcast_shapes(v.shape, step.shape)
        except ValueError:
            raise ValueError(
                f"t has shape {step.shape}, which does not broadcast against v's {v.shape}."
            ) from None
        flat = np.broadcast_to(v, shape).ravel()
        steps = step.item() if step.size == 1 else np.broadcast_to(step, shape).ravel()
        with np.errstate(invalid="ignore"):
            z = prox(self._pieces, flat, steps)
        infinite = np.isinf(flat)
        z[infinite] = np.clip(flat[infinite], *self._pieces.walls)
        z += 0.0
        return z.reshape(shape)[()]

    def round(self, v: ArrayLike) -> Array:
        """The level nearest each entry. A tie goes to the level nearer zero, then the lower."""
        v = inputs.as_floats(v, "v")
        if not self._levels.size:
            raise ValueError("This PAR's slope never rises, so it has no levels; pass levels=.")
        return np.where(np.isnan(v), np.nan, self._levels[nearest(self._levels, v)])[()]

    def quantization_rate(self, v: ArrayLike, tol: float = 0.0) -> float:
        """The share of entries within `tol` of a level."""
        v, tol = inputs.as_floats(v, "v"), inputs.as_positive(tol, "tol", or_zero=True)
        if not v.size:
            raise ValueError("v is empty; a quantization rate needs at least one entry.")
        return float(np.mean(np.abs(v - self.round(v)) <= tol)) if self._levels.size else 0.0

    def subdifferential(self, v: ArrayLike) -> tuple[Array, Array]:
        """The ends (low, high) of each entry's Clarke subdifferential; NaN beyond a wall."""
        v, f = inputs.as_floats(v, "v"), self._pieces
        left, right = (f.slopes[piece] for piece in f.sides(v))
        empty = np.where((v >= f.walls[0]) & (v <= f.walls[1]), 0.0, np.nan)
        return np.minimum(left, right) + empty, np.maximum(left, right) + empty

    def conjugate(self, y: ArrayLike) -> Array:
        """The convex conjugate ``sup_z y * z - par(z)`` of each entry."""
        return self._pieces.conjugate(inputs.as_floats(y, "y")) + 0.0

    def envelope(self) -> PAR:
        """The largest convex function below this one, with the same levels."""
        hull = self._pieces.hull
        if hull is None:
            raise ValueError(
                "left_slope exceeds right_slope, so no convex function lies below this PAR."
            )
        return self if hull is self._pieces else from_pieces(hull, self._levels)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the function, its levels and its walls. Needs the extra ``plot``."""
        return plot_par(self._pieces, self._levels, ax)

    def plot_prox(self, t: float, ax: Axes | None = None) -> Axes:
        """Draw the proximal map at step `t`. Needs the extra ``plot``."""
        return plot_prox(self._pieces, self._levels, inputs.as_positive(t, "t", or_zero=True), ax)

    def _key(self) -> tuple[bytes, ...]:
        f = self._pieces
        arrays = (f.knots, f.values, f.slopes[[0, -1]], self._levels)
        return tuple((array + 0.0).tobytes() for array in arrays)

    def __eq__(self, other: object) -> bool:
        return self._key() == other._key() if isinstance(other, PAR) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._key())

    def __reduce__(self) -> tuple[Any, ...]:
        f = self._pieces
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
        kind = "convex" if self.is_convex else "quasiconvex" if self.is_quasiconvex else "nonconvex"
        shown = [f"{level:g}" for level in self._levels[:10]]
        if self._levels.size > 9:
            shown = [*shown[:2], "...", f"{self._levels[-1]:g}"]
        return f"PAR({kind}, levels=[{', '.join(shown)}])"


def from_pieces(pieces: Pieces, levels: Array) -> PAR:
    """A PAR from checked parts, which keeps their slopes to the last digit."""
    par = object.__new__(PAR)
    par._fill(pieces, levels)
    return par
