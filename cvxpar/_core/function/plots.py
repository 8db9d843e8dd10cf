"""Figures of a PAR and of its prox."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.plots import BLUE, MAX_MARKED, axes_or_new, level_lines
from cvxpar._core.function.pieces import Pieces
from cvxpar._core.function.prox import prox

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_FORBIDDEN: dict[str, Any] = {"facecolor": "none", "edgecolor": "0.7", "hatch": "///", "lw": 0}
_MAX_DRAWN = 100_000  # knots, in a picture that nobody asked for
_JUMP = 1e-6  # of the axis: a rise that is more than rounding, and less than anyone would see


def _margin(f: Pieces) -> float:
    return 0.2 * float(np.ptp(f.knots)) or 1.0


def picture_of(f: Pieces, levels: Array) -> bytes | None:
    """Return a small PNG of the graph, or None without matplotlib or if drawing would be slow."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return None
    if f.is_stacked or f.knots.size > _MAX_DRAWN:
        return None
    figure = Figure(figsize=(4, 2.6), layout="constrained")  # pyplot would show it a second time
    plot_par(f, levels, figure.subplots())
    with io.BytesIO() as file:
        figure.savefig(file, format="png", dpi=100, facecolor="white")
        return file.getvalue()


def plot_par(f: Pieces, levels: Array, ax: Axes | None) -> Axes:
    ax = axes_or_new(ax)
    ends = (f.knots[0] - _margin(f), f.knots[-1] + _margin(f))
    x = np.clip(np.r_[ends[0], f.knots, ends[1]], *f.walls)
    if f.gaps is None:
        ax.plot(x, f.inside(x), color=BLUE, label="PAR")
    else:
        _plot_segments(f, f.gaps, x, ax)
    if 0 < levels.size <= MAX_MARKED:
        ax.plot(levels, f.inside(levels), "o", color=BLUE, markersize=5, label="levels")
    bottom, top = ax.get_ylim()
    top += 0.15 * (top - bottom)
    for wall, end in zip(f.walls, ends):
        if np.isfinite(wall):
            ax.axvspan(wall, end, **_FORBIDDEN)
            if f.gaps is None:  # among jumps, an upright line would look like part of the graph
                ax.vlines(wall, f.inside(np.array(wall)), top, color=BLUE, linewidth=3)
    ax.set(xlim=ends, ylim=(bottom, top), xlabel="x", ylabel="PAR(x)")
    return ax


def _plot_segments(f: Pieces, gaps: Array, edges: Array, ax: Axes) -> None:
    """Draw a discontinuous PAR piece by piece, and hatch its gaps.

    A filled dot marks the value at a knot, and an open one the end of a line above it.
    """
    x = np.array([edges[:-1], edges[1:], np.full(gaps.size, np.nan)])
    y = f.on_piece(np.arange(gaps.size), x)
    drawn = ~gaps & np.isfinite(f.slopes)
    ax.plot(x.T[drawn].ravel(), y.T[drawn].ravel(), color=BLUE, label="PAR")
    above = np.array(f.breaks) & drawn
    ax.plot(x[:2][above], y[:2][above], "o", color=BLUE, markerfacecolor="white", markersize=6)
    closed = f.breaks[0][1:] | f.breaks[1][:-1]
    ax.plot(f.knots[closed], f.values[closed], "o", color=BLUE, markersize=5)
    if gaps.sum() <= MAX_MARKED:
        for start, end in x[:2].T[gaps]:
            ax.axvspan(start, end, **_FORBIDDEN)


def plot_prox(f: Pieces, levels: Array, t: float, ax: Axes | None) -> Axes:
    ax = axes_or_new(ax)
    shifts = t * f.finite_slopes
    ends = f.knots[0] + shifts.min() - _margin(f), f.knots[-1] + shifts.max() + _margin(f)
    if f.is_discontinuous:  # a jump holds the prox from this far away
        held = np.sqrt(2 * t * np.ptp(np.r_[f.values, f.anchors[1]]))
        ends = ends[0] - held, ends[1] + held
    v = np.unique(np.r_[np.linspace(*ends, 2001), f.knots + shifts[:-1], f.knots + shifts[1:]])
    z = prox(f, v, t)
    # Away from its jumps the prox has slope 0 or 1, so any greater rise is a jump.
    jumps = np.flatnonzero(np.diff(z) > np.diff(v) + _JUMP * np.ptp(v))
    ax.plot(ends, ends, color="0.6", linestyle="--", linewidth=0.8, label="identity")
    line_v = np.insert(v, jumps + 1, np.nan)  # a NaN lifts the pen at each jump
    line_z = np.insert(z, jumps + 1, np.nan)
    ax.plot(line_v, line_z, color=BLUE, label="prox")
    ax.vlines(v[jumps], z[jumps], z[jumps + 1], color=BLUE, linestyle=":", linewidth=1)
    if jumps.size <= MAX_MARKED:
        both = np.r_[jumps, jumps + 1]
        ax.plot(v[both], z[both], "o", color=BLUE, markersize=3)
    level_lines(ax, levels, z)
    pad = 0.1 * np.ptp(z) or 1.0
    ax.set(xlim=ends, ylim=(z[0] - pad, z[-1] + pad), xlabel="v", ylabel=f"prox of v at t = {t:g}")
    return ax
