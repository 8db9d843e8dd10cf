"""Figures of a PAR and of its prox."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cvxpar._base.inputs import as_positive
from cvxpar._base.plots import BLUE, MAX_MARKED, axes_or_new, level_lines

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from cvxpar._function.par import PAR


def _margin(par: PAR) -> float:
    return 0.2 * float(np.ptp(par.breakpoints)) or 1.0


def plot_par(par: PAR, ax: Axes | None) -> Axes:
    ax, knots, walls = axes_or_new(ax), par.breakpoints, par._pieces.walls
    ends = knots[0] - _margin(par), knots[-1] + _margin(par)
    x = np.clip(np.r_[ends[0], knots, ends[1]], *walls)
    ax.plot(x, par.value(x), color=BLUE, label="PAR")
    if par.levels.size <= MAX_MARKED:
        ax.plot(par.levels, par.value(par.levels), "o", color=BLUE, markersize=5, label="levels")
    bottom, top = ax.get_ylim()
    top += 0.15 * (top - bottom)
    for wall, end in zip(walls, ends):
        if np.isfinite(wall):
            ax.vlines(wall, par.value(wall), top, color=BLUE, linewidth=3)
            ax.axvspan(wall, end, facecolor="none", edgecolor="0.7", hatch="///", linewidth=0)
    ax.set(xlim=ends, ylim=(bottom, top), xlabel="x", ylabel="PAR(x)")
    return ax


def plot_prox(par: PAR, t: float, ax: Axes | None) -> Axes:
    t, f = as_positive(t, "t", or_zero=True), par._pieces
    ax, reach = axes_or_new(ax), t * f.finite_slopes
    ends = f.knots[0] + reach.min() - _margin(par), f.knots[-1] + reach.max() + _margin(par)
    v = np.unique(np.r_[np.linspace(*ends, 2001), f.knots + reach[:-1], f.knots + reach[1:]])
    z = par.prox(v, t)
    # Away from its jumps the prox has slope 0 or 1, so any greater rise is a jump.
    jumps = np.flatnonzero(np.diff(z) > np.diff(v) + 1e-6 * np.ptp(v))
    ax.plot(ends, ends, color="0.6", linestyle="--", linewidth=0.8, label="identity")
    ax.plot(
        np.insert(v, jumps + 1, np.nan), np.insert(z, jumps + 1, np.nan), color=BLUE, label="prox"
    )
    ax.vlines(v[jumps], z[jumps], z[jumps + 1], color=BLUE, linestyle=":", linewidth=1)
    if jumps.size <= MAX_MARKED:
        both = np.r_[jumps, jumps + 1]
        ax.plot(v[both], z[both], "o", color=BLUE, markersize=3)
    if par.levels.size:
        level_lines(ax, par.levels, z)
    pad = 0.1 * np.ptp(z) or 1.0
    ax.set(xlim=ends, ylim=(z[0] - pad, z[-1] + pad), xlabel="v", ylabel=f"prox of v at t = {t:g}")
    return ax
