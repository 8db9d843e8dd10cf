"""Certified fits to scikit-learn's diabetes and breast cancer tables, in their raw units.

Each is printed beside plain Clarabel's answer to the same problem, which cvxpar also judges.
"""

import warnings

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from _shared import MARKERS, run
from sklearn.datasets import load_breast_cancer, load_diabetes

import cvxpar

LOSSES = {
    "squared": lambda score, y: cp.square(score - y),
    "absolute": lambda score, y: cp.abs(score - y),
    "logistic": lambda score, y: cp.logistic(score) - cp.multiply(y, score),
    "Poisson": lambda score, y: cp.exp(score) - cp.multiply(y, score),
}


def fits():
    """(table, loss, features, targets, step between levels) for each fit."""
    X, progress = load_diabetes(return_X_y=True, scaled=False)
    yield "diabetes", "squared", X, progress, 1.0
    yield "diabetes", "absolute", X, progress, 1.0
    yield "diabetes", "logistic", X, 1.0 * (progress > np.median(progress)), 0.02
    yield "diabetes", "Poisson", X, progress, 0.01
    X, benign = load_breast_cancer(return_X_y=True)
    for loss in LOSSES:
        yield "breast cancer", loss, X, 1.0 * benign, 0.2 if loss == "logistic" else 0.02


def main(quick=False):
    rows = {}
    print(f"{'':24}{'cvxpar':50}plain Clarabel")
    print(f"{'':24}{'status':9}{'objective':>15}{'gap':>10}{'on levels':>11}", end="     ")
    print(f"{'status':20}{'objective':>15}{'on levels':>11}")
    for table, loss, X, y, step in fits():
        X, y = (X[::4], y[::4]) if quick else (X, y)
        w, intercept = cp.Variable(X.shape[1]), cp.Variable()
        par = cvxpar.lasso(cvxpar.grid(step, 20 * step), rise=1.0)
        fit = cp.mean(LOSSES[loss](X @ w + intercept, y))
        problem = cp.Problem(cp.Minimize(fit + 0.003 * np.std(y) * par(w)))

        with warnings.catch_warnings(action="ignore"):
            plain = problem.solve(solver=cp.CLARABEL)
        status, rate = problem.status, par.quantization_rate(w.value)
        result = cvxpar.solve(problem, warm_start=False)
        rows[f"{table}, {loss}"] = (result, plain)
        print(
            f"{f'{table}, {loss}':24}{result.status:9}{result.value:15.10g}{result.gap:10.1e}"
            f"{result.quantization_rate:11.0%}     {status:20}{plain:15.10g}{rate:11.0%}"
        )

    ax = plt.figure("certified_fits").gca()
    for marker, (label, pick) in zip(
        MARKERS, {"cvxpar": lambda r, p: r.value, "Clarabel": lambda r, p: p}.items()
    ):
        excess = [abs(pick(r, p) - r.lower_bound) / abs(r.value) for r, p in rows.values()]
        ax.semilogx(np.maximum(excess, 1e-16), list(rows), marker, label=label)
    ax.set_xlabel("relative distance from the proved bound")
    ax.legend()
    return rows


if __name__ == "__main__":
    run(main)
