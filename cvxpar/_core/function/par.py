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
from cvxpar._core.function.plots import picture_of, plot_par, plot_prox
from cvxpar._core.function.printing import description, identifier
from cvxpar._core.function.prox import prox

if TYPE_CHECKING:
    from cvxpy import Expression
    from matplotlib.axes import Axes


class PAR(NotAnExpression):
    r"""A piecewise-affine regularizer: a function of one number, and the levels that it favours.

    This constructor joins the points :math:`(b_k, v_k)` with straight lines:

    .. math:: \Psi(x) = v_k + \frac{v_{k+1} - v_k}{b_{k+1} - b_k} (x - b_k),
        \qquad b_k \le x \le b_{k+1}.

    `convex` and the other families are shorter ways to make one, and `piecewise` allows jumps and
    gaps. Call a PAR on a CVXPY expression to use it in a problem. A PAR is immutable, hashable and
    picklable. Its methods on NumPy arrays work entry by entry, pass NaN through, and never return
    -0.0.

    Parameters
    ----------
    breakpoints, values : array_like
        The points, in any order.
    left_slope, right_slope : float
        The slopes outside the breakpoints. An infinite slope is a wall, which forbids all beyond.
    levels : array_like, optional
        The values that entries should take. By default, the breakpoints where the slope rises.

    Raises
    ------
    ValueError
        If a breakpoint is repeated, a number is not finite, or a level lies beyond a wall.
    TypeError
        If a number is complex, or is a CVXPY Parameter.

    Notes
    -----
    `quantize` restricts the argument of every PAR that has levels, and a table made by this
    constructor has them. For a cost that should not restrict its argument, use `piecewise`.

    Examples
    --------
    A tax of 10% up to 100, and of 40% above:

    >>> import cvxpar
    >>> tax = cvxpar.PAR([0, 100], [0, 10], right_slope=0.4)
    >>> tax.value([50, 150])
    array([ 5., 30.])
    >>> tax.levels
    array([  0., 100.])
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
        r"""Return the sum of the PAR over all entries of an expression.

        .. math:: \sum_i \Psi(x_i)

        Parameters
        ----------
        expr : cvxpy.Expression or array_like
            A real expression of any shape.

        Returns
        -------
        cvxpy.Expression
            A scalar. It follows the DCP rules if the PAR is convex or concave.

        Raises
        ------
        TypeError
            If `expr` is complex, or is a list of expressions.

        Examples
        --------
        >>> import cvxpy as cp
        >>> import cvxpar
        >>> par = cvxpar.convex([-1, 0, 1, 2])
        >>> x = cp.Variable(3)
        >>> par(2 * x - 1).is_convex()
        True
        """
        return self.elementwise(expr).sum()

    def elementwise(self, expr: Expression | ArrayLike) -> Expression:
        """Return the PAR of each entry of an expression, for example to weight the entries.

        Parameters
        ----------
        expr : cvxpy.Expression or array_like
            A real expression of any shape.

        Returns
        -------
        cvxpy.Expression
            It has the shape of `expr`.

        Raises
        ------
        TypeError
            If `expr` is complex, or is a list of expressions.

        Examples
        --------
        >>> import cvxpy as cp
        >>> import cvxpar
        >>> par = cvxpar.convex([-1, 0, 1, 2])
        >>> par.elementwise(cp.Variable((2, 3))).shape
        (2, 3)
        """
        return ParAtom(expr, self)

    def value(self, v: ArrayLike) -> Array:
        """Return the PAR of each of some numbers.

        Parameters
        ----------
        v : array_like
            Numbers, in any shape.

        Returns
        -------
        numpy.ndarray
            The values, which are infinite beyond a wall and in a gap.

        Raises
        ------
        TypeError
            If the numbers are complex, or are CVXPY expressions.

        Examples
        --------
        >>> import cvxpar
        >>> par = cvxpar.convex([-1, 0, 1, 2])
        >>> par.value([0.5, 2, 3])
        array([0.25, 2.  ,  inf])
        """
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
        r"""Return the proximal map of each entry.

        .. math:: \operatorname{prox}(v, t) = \arg\min_z \; t \, \Psi(z) + (z - v)^2 / 2

        Parameters
        ----------
        v : array_like
            Numbers, in any shape.
        t : float or array_like
            The nonnegative weight, which broadcasts against `v`. Walls hold at ``t = 0`` too.

        Returns
        -------
        numpy.ndarray
            A global minimiser for each entry, also if the PAR is not convex. Of two that tie, the
            one nearer zero wins, and then the lower one.

        Raises
        ------
        ValueError
            If `t` is negative or does not broadcast.

        Examples
        --------
        >>> import cvxpar
        >>> par = cvxpar.convex([-1, 0, 1, 2])
        >>> par.prox([0.1, 0.75, 1.5], t=0.5)
        array([0. , 0.5, 1. ])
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
        """Return the level nearest to each entry.

        Parameters
        ----------
        v : array_like
            Numbers, in any shape.

        Returns
        -------
        numpy.ndarray
            The levels. A tie goes to the one nearer zero, and then to the lower one.

        Raises
        ------
        ValueError
            If the PAR has no levels.

        Examples
        --------
        >>> import cvxpar
        >>> par = cvxpar.convex([-1, 0, 1, 2])
        >>> par.round([0.5, 0.6, 7])
        array([0., 1., 2.])
        """
        v = inputs.as_floats(v, "v")
        if not self._levels.size:
            raise ValueError("This PAR has no levels to round to; pass levels= when you build it.")
        return np.where(np.isnan(v), np.nan, closest(self._levels, v))[()]

    def quantization_rate(self, v: ArrayLike, tol: float = 0.0) -> float:
        """Return the share of entries that are on a level.

        Parameters
        ----------
        v : array_like
            Numbers, in any shape.
        tol : float
            The distance from a level that still counts as on it.

        Returns
        -------
        float
            A number from 0 to 1. It is 0 if the PAR has no levels.

        Raises
        ------
        ValueError
            If `v` is empty, or `tol` is negative.

        Examples
        --------
        >>> import cvxpar
        >>> par = cvxpar.convex([-1, 0, 1, 2])
        >>> par.quantization_rate([0, 1, 1.001, 0.5], tol=0.01)
        0.75
        """
        v = inputs.as_floats(v, "v")
        tol = inputs.as_positive(tol, "tol", or_zero=True)
        if not v.size:
            raise ValueError("v is empty; a quantization rate needs at least one entry.")
        return float(np.mean(np.abs(v - self.round(v)) <= tol)) if self._levels.size else 0.0

    def subdifferential(self, v: ArrayLike) -> tuple[Array, Array]:
        r"""Return the range of slopes at each entry: Clarke's subdifferential.

        With :math:`\Psi'_-` and :math:`\Psi'_+` the slopes to the left and right, it is

        .. math:: [\min(\Psi'_-, \Psi'_+), \; \max(\Psi'_-, \Psi'_+)].

        Parameters
        ----------
        v : array_like
            Numbers, in any shape.

        Returns
        -------
        low, high : numpy.ndarray
            The ends. One is infinite on the side of a wall, a gap or a jump up. Both are NaN where
            the entry is forbidden.

        Raises
        ------
        TypeError
            If the numbers are complex, or are CVXPY expressions.

        Examples
        --------
        >>> import cvxpar
        >>> par = cvxpar.convex([-1, 0, 1, 2])
        >>> par.subdifferential([0.5, 1, 2])
        (array([0.5, 0.5, 1.5]), array([0.5, 1.5, inf]))
        """
        v = inputs.as_floats(v, "v")
        f = self._pieces
        left, right = f.side_slopes(v)
        with np.errstate(invalid="ignore"):
            empty = np.where((f.distance_outside(v) > 0) | np.isnan(v), np.nan, 0.0)
        return np.minimum(left, right) + empty, np.maximum(left, right) + empty

    def conjugate(self, y: ArrayLike) -> Array:
        r"""Return the convex conjugate of each entry.

        .. math:: \Psi^*(y) = \sup_z \; yz - \Psi(z)

        Parameters
        ----------
        y : array_like
            Slopes, in any shape.

        Returns
        -------
        numpy.ndarray
            The values, which are infinite for a slope that is steeper than the PAR's outer lines.

        Raises
        ------
        TypeError
            If the numbers are complex, or are CVXPY expressions.

        Examples
        --------
        >>> import cvxpar
        >>> par = cvxpar.convex([-1, 0, 1, 2])
        >>> par.conjugate([0.5, 1, 3])
        array([0. , 0.5, 4. ])
        """
        return self._pieces.conjugate(inputs.as_floats(y, "y")) + 0.0

    def envelope(self) -> PAR:
        r"""Return the convex envelope, which is the largest convex function below the PAR.

        .. math:: \Psi^{**}(x) = \sup_y \; xy - \Psi^*(y)

        Returns
        -------
        PAR
            It has the same levels.

        Raises
        ------
        ValueError
            If the left slope exceeds the right one, so that no convex function lies below.

        Examples
        --------
        >>> import cvxpar
        >>> fee = cvxpar.piecewise([(0, 0, 0, 0), (0, 10, 0, 5)])
        >>> fee.envelope().value([0, 4, 10])
        array([0., 2., 5.])
        """
        hull = self._pieces.hull
        if hull is None:
            raise ValueError(
                "left_slope exceeds right_slope, so no convex function lies below this PAR."
            )
        return self if hull is self._pieces else from_pieces(hull, self._levels)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the PAR with its levels, and hatch the values that it forbids.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.

        Raises
        ------
        ImportError
            If matplotlib, from the extra ``plot``, is missing.

        Examples
        --------
        >>> import cvxpar
        >>> par = cvxpar.convex([-1, 0, 1, 2])
        >>> par.plot().get_ylabel()
        'PAR(x)'
        """
        return plot_par(self._pieces, self._levels, ax)

    def plot_prox(self, t: float, ax: Axes | None = None) -> Axes:
        """Draw the proximal map, whose flat steps are at the levels.

        Parameters
        ----------
        t : float
            The nonnegative weight, as in `prox`.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.

        Raises
        ------
        ImportError
            If matplotlib, from the extra ``plot``, is missing.
        ValueError
            If `t` is negative.

        Examples
        --------
        >>> import cvxpar
        >>> par = cvxpar.convex([-1, 0, 1, 2])
        >>> par.plot_prox(0.5).get_xlabel()
        'v'
        """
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
        text, is_whole = description(self._pieces, self._levels, kind)
        return f"PAR({text})" if is_whole else f"PAR({text}, {identifier(self._key())})"

    def _repr_png_(self) -> bytes | None:
        """Show the graph in a notebook. Without matplotlib, the notebook falls back to text."""
        return picture_of(self._pieces, self._levels)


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
