"""The loss of the rounded iterate for the three families at 100 x 1000, beside `quantize`."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from _shared import show
from paper.algorithms import PLAIN
from paper.setting import FAMILIES, regression

import cvxpar

LAMS = (0.01, 0.015, 0.02, 0.05)


def main(quick=False):
    (n, d), losses = (20, 200) if quick else (100, 1000), {}
    options = {
        "polish": False,
        "warm_start": False,
        "max_iter": 100 if quick else 1000,
        **PLAIN["admm"],
    }
    _, ax = plt.subplots(num="paper_rounding")
    for seed in range(1 if quick else 5):
        x, loss = regression(n, d, seed)
        for family, par in FAMILIES.items():
            runs = [
                cvxpar.solve(cp.Problem(cp.Minimize(loss + lam * par(x))), "admm", **options)
                for lam in LAMS
            ]
            best = min(runs, key=lambda result: result.history.rounded_loss[-1])
            losses.setdefault(family, []).append(best.history.rounded_loss[-1])
            if seed == 0:
                best.plot("history", ax, field="rounded_loss", label=family)
        discrete = cp.Problem(cp.Minimize(loss + FAMILIES["nonconvex"](x)))
        losses.setdefault("quantize", []).append(cvxpar.quantize(discrete, warm_start=False).value)
    ax.axhline(losses["quantize"][0], color="#009E73", linestyle="-.", label="quantize")
    ax.legend()
    table = {
        name: {"median": np.median(v), "least": min(v), "most": max(v)}
        for name, v in losses.items()
    }
    return show("loss of the rounded point", table)
