"""Figures from plain arrays. Series differ by marker and line style as well as by colour."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.extras import require
from cvxpar._core.base.inputs import check_choice
from cvxpar._core.base.precision import EPS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# From Okabe and Ito's palette for the colour-blind.
_COLOURS = ("#0072B2", "#D55E00", "#000000", "#009E73", "#CC79A7")
_STYLES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
BLUE, _ORANGE, _, _GREEN = _COLOURS[:4]
MAX_MARKED = 41  # levels; more would merge into a smear


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", "plot", "Plotting")
    return pyplot.subplots(layout="constrained")[1]


def level_lines(ax: Axes, levels: Array, values: Array) -> None:
    """Draw grey lines at the levels that the values reach, and at the next one out."""
    low = max(levels.searchsorted(values.min(), side="right") - 1, 0)
    shown = levels[low : levels.searchsorted(values.max()) + 1]
    if shown.size <= MAX_MARKED:
        for level in shown:
            ax.axhline(level, color="0.85", linewidth=0.8, zorder=0)


def _entries(ax: Axes, table: np.recarray, has_levels: Array, heights: Array) -> None:
    """Mark the entries by whether they are on a level, or, if they have none, on a breakpoint."""
    rank = np.arange(len(table))
    on = table.on_level
    at_kink = table.lower < table.upper
    groups = [
        ("on a level", on, ".", BLUE, has_levels.any()),
        ("off the levels", has_levels & ~on, "x", _ORANGE, has_levels.any()),
        ("at a breakpoint", ~has_levels & at_kink, "s", _GREEN, not has_levels.all()),
        ("inside a segment", ~has_levels & ~at_kink, "+", "black", not has_levels.all()),
    ]
    for label, at, marker, colour, is_shown in groups:
        if is_shown:
            style: dict[str, Any] = {
                "color": colour,
                "markersize": 5,
                "label": f"{label} ({at.sum()})",
            }
            ax.plot(rank[at], heights[at], marker, **style)
    ax.set_xlabel("entry, in order of value")
    ax.legend(loc="upper left")


def plot_solution(table: np.recarray, has_levels: Array, levels: Array, ax: Axes | None) -> Axes:
    ax = axes_or_new(ax)
    level_lines(ax, levels, table.value)
    _entries(ax, table, has_levels, table.value)
    ax.set_ylabel("value")
    return ax


def plot_certificate(table: np.recarray, has_levels: Array, ax: Axes | None) -> Axes:
    if np.isnan(table.negative_gradient).all():
        raise ValueError("This certificate holds no gradients to draw.")
    ax = axes_or_new(ax)
    heights = np.r_[table.negative_gradient, table.lower, table.upper]
    heights = heights[np.isfinite(heights)]
    pad = 0.1 * np.ptp(heights) or 1.0
    low = heights.min() - pad
    high = heights.max() + pad
    bottom, top = (np.r_[end, end[-1]].clip(low, high) for end in (table.lower, table.upper))
    edges = np.arange(len(table) + 1) - 0.5
    label = "subdifferential"
    ax.fill_between(edges, bottom, top, step="post", facecolor="0.88", edgecolor="0.5", label=label)
    _entries(ax, table, has_levels, table.negative_gradient)
    ax.set(ylim=(low, high), ylabel="negative gradient")
    return ax


def plot_history(
    history: np.recarray,
    method: str,
    ax: Axes | None,
    optimum: Any = None,
    field: str = "objective",
    label: str | None = None,
) -> Axes:
    check_choice(field, history.dtype.names or (), "field")
    ax = axes_or_new(ax)
    values = history[field]
    name = field.replace("_", " ")
    if optimum is not None:
        exact = float(getattr(optimum, "value", optimum))
        values = np.maximum(np.abs(values - exact), EPS * abs(exact))
        name = f"{name}, distance from the optimum"
    if field != "quantization_rate" and np.any(values > 0) and not np.any(values < 0):
        ax.set_yscale("log")
    series = len(ax.lines) % len(_COLOURS)
    style: dict[str, Any] = {
        "color": _COLOURS[series],
        "linestyle": _STYLES[series],
        "label": label or method,
    }
    ax.plot(history.iteration, values, marker="o" if values.size == 1 else "", **style)
    ax.set(xlabel="iteration", ylabel=name)
    ax.legend()
    return ax


def plot_closing(values: Array, bounds: Array, ax: Axes | None, label: str | None = None) -> Axes:
    """Draw a search's best value and its bound. Each is given as rows of seconds and a number."""
    ax = axes_or_new(ax)
    colour = _COLOURS[len(ax.lines) // 2 % len(_COLOURS)]
    for name, rows, style in (("value", values, "-"), ("bound", bounds, "--")):
        seconds, numbers = rows[np.isfinite(rows[:, 1])].T
        text = f"{label}: {name}" if label else name
        marks: dict[str, Any] = {
            "marker": "o",
            "markersize": 4,
            "markevery": [-1] if seconds.size else None,
        }
        ax.step(seconds, numbers, where="post", color=colour, linestyle=style, label=text, **marks)
    known = np.r_[values[:, 1], bounds[:, 1]]
    known = known[np.isfinite(known)]
    if known.size and known.min() > 0 and known.max() > 50 * known.min():
        ax.set_yscale("log")
    ax.set(xlabel="seconds", ylabel="objective")
    ax.set_xlim(left=0)
    ax.legend()
    return ax


def plot_path(x: Array, xlabel: str, values: Array, levels: Array, ax: Axes | None) -> Axes:
    ax = axes_or_new(ax)
    many = values.shape[1] > 20
    ax.plot(x, values, color=BLUE, linewidth=0.8 if many else 1.3, alpha=0.4 if many else 0.9)
    level_lines(ax, levels, values)
    if x.min() > 0 and x.max() > 20 * x.min():
        ax.set_xscale("log")
    ax.set(xlabel=xlabel, ylabel="value of each entry")
    return ax
