"""PARs with jumps and gaps, written as closed segments."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxpar._core.base import inputs
from cvxpar._core.function.lower_envelope import Line, Segment, height, lower_envelope, meets
from cvxpar._core.function.par import PAR, from_pieces
from cvxpar._core.function.pieces import Pieces
from cvxpar._core.function.rows import read_rows

_COLUMNS = ("start", "end", "slope", "intercept")


def piecewise(segments: ArrayLike, levels: ArrayLike | None = None) -> PAR:
    r"""Return a PAR from a table of lines. It may jump, and may forbid ranges.

    .. math:: \Psi(x) = \min \{ \text{slope} \cdot x + \text{intercept} \mid
        \text{start} \le x \le \text{end} \}

    Where rows overlap the lowest holds. Where there is none, x is forbidden.

    Parameters
    ----------
    segments : array_like or DataFrame
        Rows ``(start, end, slope, intercept)``. A row with ``start == end`` is a point, and an end
        may be infinite. Columns, fields or keys with these four names, in any letter case, are read
        by name, and others are ignored. Without all four names, columns are read by position.
    levels : array_like, optional
        The values to which `quantize` restricts the argument. By default there are none, unless
        every row is a point.

    Returns
    -------
    PAR
        If it is convex or concave, it is an ordinary DCP atom.

    Raises
    ------
    ValueError
        If a row is reversed or holds NaN, a column's name is repeated or out of place, or a level
        lies on no row.

    Examples
    --------
    Free at 0, and otherwise a fee of 5 plus 2%, up to 100:

    >>> import cvxpar
    >>> fee = cvxpar.piecewise([(0, 0, 0, 0), (0, 100, 0.02, 5)])
    >>> fee.value([0, 50, 200])
    array([ 0.,  6., inf])
    """
    rows = []
    for name, row in read_rows(segments, "segments", _COLUMNS):
        if len(row) != 4:
            raise ValueError(
                f"{name} must be a row (start, end, slope, intercept) in a list of rows; got {row}."
            )
        rows.append(_checked(name, *row))
    return _lowest(rows, levels)


def allowed(pieces: Any) -> PAR:
    r"""Return the PAR that is 0 on a set of numbers and ranges, and forbids the rest.

    .. math:: \Psi(x) = 0 \text{ if } x \in S, \qquad \Psi(x) = \infty \text{ otherwise}

    Add it to the objective to hold each entry in the set.

    Parameters
    ----------
    pieces : sequence
        Numbers, and ranges ``(low, high)``. The outer sequence always lists pieces, so
        ``allowed((0, 1))`` is two points and ``allowed([(0, 1)])`` is one range.

    Returns
    -------
    PAR
        If all the pieces are numbers, they are its levels. Otherwise it has none.

    Raises
    ------
    ValueError
        If there is no piece, or one is reversed, NaN, or neither a number nor a pair.

    Examples
    --------
    Nothing, or 2% to 20%:

    >>> import cvxpar
    >>> cvxpar.allowed([0, (0.02, 0.2)]).value([0, 0.01, 0.1])
    array([ 0., inf,  0.])
    """
    rows = []
    for name, row in read_rows(pieces, "pieces"):
        if len(row) not in (1, 2):
            raise ValueError(f"{name} must be a number or a pair (low, high); got {row}.")
        rows.append(_checked(name, row[0], row[-1], 0.0, 0.0))
    return _lowest(rows, None)


def l0() -> PAR:
    r"""Return the PAR that counts nonzero entries.

    .. math:: \Psi(0) = 0, \qquad \Psi(x) = 1 \text{ for } x \ne 0

    Returns
    -------
    PAR
        It has no levels. ``l0()(x) <= k`` says that at most k entries of x differ from 0.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import numpy as np
    >>> import cvxpar
    >>> x = cp.Variable(3)
    >>> misfit = cp.sum_squares(x - np.array([1, 5, 2]))
    >>> result = cvxpar.solve(cp.Problem(cp.Minimize(misfit), [cvxpar.l0()(x) <= 1]))
    >>> x.value.round(6)
    array([0., 5., 0.])
    """
    return piecewise([(0, 0, 0, 0), (-np.inf, np.inf, 0, 1)])


def _checked(name: str, start: float, end: float, *line: float) -> Segment:
    if any(map(math.isnan, (start, end, *line))):
        raise ValueError(f"{name} contains NaN or None; give numbers, or inf for an open end.")
    if start > end:
        raise ValueError(f"{name} is reversed: it starts at {start:g} and ends at {end:g}.")
    if start == math.inf or end == -math.inf:
        raise ValueError(f"{name} lies at infinity; it must hold a finite number.")
    if not all(map(math.isfinite, line)):
        raise ValueError(f"{name} has an infinite slope or intercept; leave a forbidden range out.")
    return Segment(start, end, (line[0], line[1]))


def _lowest(rows: list[Segment], levels: ArrayLike | None) -> PAR:
    pieces = _as_pieces(*lower_envelope(rows))
    if levels is None:
        return from_pieces(pieces, pieces.knots if pieces.is_finite_set else np.zeros(0))
    chosen = inputs.as_levels(levels)
    outside = chosen[pieces.distance_outside(chosen) > 0]
    if outside.size:
        raise ValueError(f"levels holds {outside[0]:.17g}, which lies on none of the segments.")
    return from_pieces(pieces, chosen)


def _as_pieces(knots: list[float], values: list[float], lines: list[Line | None]) -> Pieces:
    slopes = []
    heights = []
    gaps = []
    is_discontinuous = False
    for k, line in enumerate(lines):
        ends = [(knots[j], values[j]) for j in (k - 1, k) if 0 <= j < len(knots)]
        gaps.append(line is None and len(ends) == 2)
        if line:
            joins = [meets(line, *end) for end in ends]
            slopes.append(line[0])
            heights.append(ends[0][1] if joins[0] else height(line, ends[0][0]))
            is_discontinuous |= not all(joins)
        else:
            x0, y0 = ends[0]
            x1, y1 = ends[-1]
            if gaps[-1]:
                slopes.append((y1 - y0) / (x1 - x0))
            else:  # a wall
                slopes.append(math.inf if k else -math.inf)
            heights.append(y0)
    arrays = [np.array(each) + 0.0 for each in (knots, values, slopes)]
    if is_discontinuous or any(gaps):
        arrays += [np.array(heights), np.array(gaps)]
    return Pieces(*arrays)
