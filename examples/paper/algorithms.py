"""Proximal gradient, its accelerated form and ADMM on the three families, at 20 x 200."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from _shared import show
from paper.setting import FAMILIES, regression

import cvxpar

LAM = 0.05
PLAIN = {"pg": {}, "apg": {}, "admm": {"rho": 1.0, "rho_update": "fixed", "restarts": 0}}


def main(quick=False):
    _, axes = plt.subplots(2, 3, figsize=(12, 6.5), sharex=True, num="paper_algorithms")
    table, steps = {}, 150 if quick else 3000
    for (top, bottom), (family, par) in zip(axes.T, FAMILIES.items()):
        rows = {}
        for seed in range(1 if quick else 5):
            x, loss = regression(20, 200, seed)
            problem = cp.Problem(cp.Minimize(loss + LAM * par(x)))
            default = cvxpar.solve(problem)  # exact for the convex family
            for method, options in PLAIN.items():
                plain = {"polish": False, "warm_start": False, "max_iter": steps, "tol": 1e-10}
                result = cvxpar.solve(problem, method, **plain, **options)
                excess = result.history.objective / default.value - 1
                measures = [excess[:100].min(), excess.min(), result.quantization_rate]
                rows.setdefault(f"{family}, {method}", []).append(measures)
                if seed == 0:
                    result.plot("history", top, optimum=default if par.is_convex else None)
                    result.plot("history", bottom, field="quantization_rate")
        top.set(title=family, xscale="log")
        columns = ["after 100", f"after {steps}", "quantization rate"]
        table |= {name: dict(zip(columns, np.median(row, axis=0))) for name, row in rows.items()}
    return show("relative excess over cvxpar's default", table)
