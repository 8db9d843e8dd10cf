"""The three families with their prox maps, and PARs beside the penalties that they stand in for."""

import matplotlib.pyplot as plt
import numpy as np

import cvxpar

LEVELS = range(-2, 3)


def main(quick=False):
    families = {
        name: getattr(cvxpar, name)(LEVELS) for name in ("convex", "quasiconvex", "nonconvex")
    }
    _, axes = plt.subplots(3, 4, figsize=(12, 8), num="paper_families")
    for row, (name, par) in zip(axes, families.items()):
        par.plot(row[0]).set_title(name)
        for ax, (size, lam) in zip(row[1:], {"small": 0.2, "medium": 0.4, "large": 1.5}.items()):
            par.plot_prox(lam, ax).set_title(f"{size} lam")

    stand_ins = {
        "x^2 / 2": (cvxpar.ridge(LEVELS), lambda x: x**2 / 2),
        "abs(x)": (cvxpar.lasso(LEVELS, rise=0.2), np.abs),
        "sqrt(abs(x))": (cvxpar.bridge(LEVELS), lambda x: np.abs(x) ** 0.5),
    }
    _, axes = plt.subplots(1, 3, figsize=(10, 3.2), num="paper_stand_ins")
    x = np.linspace(-2.8, 2.8, 561)
    for ax, (name, (par, penalty)) in zip(axes, stand_ins.items()):
        par.plot(ax).plot(x, penalty(x), "k--", linewidth=1, label=name)
        ax.legend(loc="upper center")
