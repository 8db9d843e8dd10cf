"""Accuracy against stored bits for a linear classifier on scikit-learn's digits."""

import copy

import matplotlib.pyplot as plt
import numpy as np
from _shared import MARKERS, run, show
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.multiclass import OneVsRestClassifier

import cvxpar
from cvxpar.estimators import PARClassifier

ALPHA = 3e-4
GRIDS = {"ternary": 3, "3-bit": 7, "4-bit": 15}


def main(quick=False):
    X, y = load_digits(n_class=3 if quick else 10, return_X_y=True)
    X, X_test, y, y_test = train_test_split(X / 16, y, test_size=0.5, random_state=0, stratify=y)
    full = OneVsRestClassifier(LogisticRegression(C=1 / (ALPHA * len(y)), max_iter=1000)).fit(X, y)
    weights = np.vstack([each.coef_ for each in full.estimators_])

    table = {}
    for name, count in list(GRIDS.items())[: 1 if quick else None]:
        # Both methods get the even grid that rounds the full model with the least error.
        steps = np.linspace(0.05, 3, 60)
        pars = [cvxpar.ridge(cvxpar.grid(step, step * (count // 2))) for step in steps]
        par = min(pars, key=lambda par: np.linalg.norm(par.round(weights) - weights))
        ours = PARClassifier(par, ALPHA, quantize=True).fit(X, y)
        rounded = copy.deepcopy(full)
        for each in rounded.estimators_:
            error = each.coef_ - par.round(each.coef_)
            each.coef_, each.intercept_ = (
                par.round(each.coef_),
                each.intercept_ + error @ X.mean(axis=0),
            )
        table[name] = {
            "weight bits": cvxpar.guarantees.storage_bits(ours.coef_, par),
            "nearest rounding": rounded.score(X_test, y_test),
            "quantize": ours.score(X_test, y_test),
        }

    _, ax = plt.subplots(num="digits")
    bits, accuracy = [row["weight bits"] for row in table.values()], full.score(X_test, y_test)
    for method, marker in zip(("quantize", "nearest rounding"), MARKERS):
        ax.plot(bits, [row[method] for row in table.values()], marker=marker, label=method)
    ax.axhline(
        accuracy, color="k", linestyle=":", label=f"32-bit floats ({32 * weights.size} bits)"
    )
    ax.set(xlabel="bits in the weights", ylabel="held-out accuracy")
    ax.legend()
    table["32-bit floats"] = {
        "weight bits": 32 * weights.size,
        "nearest rounding": accuracy,
        "quantize": accuracy,
    }
    return show("held-out accuracy", table)


if __name__ == "__main__":
    run(main)
