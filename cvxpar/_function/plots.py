"""Figures of a PAR and of its prox."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cvxpar._base.arrays import Array
from cvxpar._base.plots import BLUE, MAX_MARKED, axes_or_new, level_lines
from cvxpar._function.pieces import Pieces
from cvxpar._function.prox import prox

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_JUMP = 1e-6  # of the axis: a rise that is more than rounding, and less than anyone would see


def _margin(f: Pieces) -> float:
    return 0.2 * float(np.ptp(f.knots)) or 1.0


def plot_par(f: Pieces, levels: Array, ax: Axes | None) -> Axes:
    ax, ends = axes_or_new(ax), (f.knots[0] - _margin(f), f.knots[-1] + _margin(f))
    x = np.clip(np.r_[ends[0], f.knots, ends[1]], *f.walls)
    ax.plot(x, f.inside(x), color=BLUE, label="PAR")
    if levels.size <= MAX_MARKED:
        ax.plot(levels, f.inside(levels), "o", color=BLUE, markersize=5, label="levels")
    bottom, top = ax.get_ylim()
    top += 0.15 * (top - bottom)
    for wall, end in zip(f.walls, ends):
        if np.isfinite(wall):
            ax.vlines(wall, f.inside(np.array(wall)), top, color=BLUE, linewidth=3)
            ax.axvspan(wall, end, facecolor="none", edgecolor="0.7", hatch="///", linewidth=0)
    ax.set(xlim=ends, ylim=(bottom, top), xlabel="x", ylabel="PAR(x)")
    return ax


def plot_prox(f: Pieces, levels: Array, t: float, ax: Axes | None) -> Axes:
    ax, reach = axes_or_new(ax), t * f.finite_slopes
    ends = f.knots[0] + reach.min() - _margin(f), f.knots[-1] + reach.max() + _margin(f)
    v = np.unique(np.r_[np.linspace(*ends, 2001), f.knots + reach[:-1], f.knots + reach[1:]])
    z = prox(f, v, t)
    # Away from its jumps the prox has slope 0 or 1, so any greater rise is a jump.
    jumps = np.flatnonzero(np.diff(z) > np.diff(v) + _JUMP * np.ptp(v))
    ax.plot(ends, ends, color="0.6", linestyle="--", linewidth=0.8, label="identity")
    ax.plot(
        np.insert(v, jumps + 1, np.nan), np.insert(z, jumps + 1, np.nan), color=BLUE, label="prox"
    )
    ax.vlines(v[jumps], z[jumps], z[jumps + 1], color=BLUE, linestyle=":", linewidth=1)
    if jumps.size <= MAX_MARKED:
        both = np.r_[jumps, jumps + 1]
        ax.plot(v[both], z[both], "o", color=BLUE, markersize=3)
    level_lines(ax, levels, z)
    pad = 0.1 * np.ptp(z) or 1.0
    ax.set(xlim=ends, ylim=(z[0] - pad, z[-1] + pad), xlabel="v", ylabel=f"prox of v at t = {t:g}")
    return ax
