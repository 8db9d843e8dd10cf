"""The quantization rate against n and lam, and the training loss against lam, at d = 200."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from _shared import MARKERS, show
from paper.setting import FAMILIES, regression

import cvxpar

D, LAMS = 200, np.geomspace(100, 1e-4, 13)


def sweep(n, seed):
    """The rate and the training loss at each lam."""
    (x, loss), lam = regression(n, D, seed, noise=0), cp.Parameter(nonneg=True)
    path = cvxpar.path(cp.Problem(cp.Minimize(loss + lam * FAMILIES["convex"](x))), lam, LAMS)
    measures = []
    for result in path:
        x.value = result[x]
        measures.append((result.quantization_rate, loss.value))
    return np.array(measures).T


def main(quick=False):
    sizes = np.array([20, 100] if quick else [20, 50, 80, 110, 140, 170, 200])
    runs = np.array([[sweep(n, seed) for seed in range(1 if quick else 5)] for n in sizes])
    rates, losses = runs[:, :, 0], runs[0, :, 1].mean(axis=0)

    _, axes = plt.subplots(1, 3, figsize=(12, 3.4), num="paper_quantization")
    shown = {f"lam = {LAMS[k]:g}": rates[:, :, k].mean(axis=1) for k in (10, 6, 4)}
    for marker, (label, rate) in zip(MARKERS, shown.items()):
        axes[0].plot(sizes, rate, marker=marker, label=label)
    axes[0].plot(sizes, 1 - sizes / D, color="0.6", linestyle="-", zorder=0, label="1 - n/d")
    axes[0].set(xlabel="n", ylabel="quantization rate")
    axes[0].legend()
    axes[1].loglog(LAMS, losses, marker="o")
    axes[1].set(xlabel="lam", ylabel="training loss at n = 20")
    axes[2].semilogx(LAMS, rates[0].mean(axis=0), marker="o")
    axes[2].set(xlabel="lam", ylabel="quantization rate at n = 20")

    table = {
        f"n = {n}": {"1 - n/d": 1 - n / D, "least seen": rates[i].min()}
        | {label: rate[i] for label, rate in shown.items()}
        for i, n in enumerate(sizes)
    }
    by_lam = {
        "training loss": {f"lam = {lam:g}": loss for lam, loss in zip(LAMS[::-4], losses[::-4])}
    }
    return show("quantization rate", table), show("n = 20", by_lam)
