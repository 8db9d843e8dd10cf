"""A risk score with whole points from -5 to 5, on scikit-learn's breast cancer data."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from _shared import run, show
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold

import cvxpar

POINTS = cvxpar.ridge(range(-5, 6))  # x^2 / 2 on the levels: the penalty of LogisticRegression


def fit(X, y):
    """Each method's (points, intercept), for labels y of -1 and 1."""
    points, intercept = cp.Variable(X.shape[1]), cp.Variable()
    loss = cp.sum(cp.logistic(-cp.multiply(y, X @ points + intercept)))
    problem = cp.Problem(cp.Minimize(loss + POINTS(points)))
    ours = cvxpar.quantize(problem)
    full = LogisticRegression(C=1, max_iter=1000).fit(X, y)
    rounded = POINTS.round(full.coef_[0])
    refitted = cvxpar.solve(cp.Problem(problem.objective, [points == rounded]))
    return {
        "logistic regression": (full.coef_[0], full.intercept_[0]),
        "rounded, intercept re-fitted": (rounded, refitted[intercept]),
        "quantize": (ours[points], ours[intercept]),
    }


def main(quick=False):
    data = load_breast_cancer()
    y, scores = np.where(data.target == 0, 1, -1), {}  # 1 is malignant
    folds = list(StratifiedKFold(5, shuffle=True, random_state=0).split(data.data, y))
    for train, test in folds[: 1 if quick else None]:
        X = (data.data - data.data[train].mean(axis=0)) / data.data[train].std(axis=0)
        models = fit(X[train], y[train])
        for name, (points, intercept) in models.items():
            risk = X @ points + intercept
            losses = np.logaddexp(0, -y * risk)
            objective = losses[train].sum() + points @ points / 2
            measures = [objective, losses[test].mean(), roc_auc_score(y[test], risk[test])]
            scores.setdefault(name, []).append([*measures, np.count_nonzero(points)])

    _, ax = plt.subplots(figsize=(6.4, 7), num="risk_score")
    ax.barh(data.feature_names, models["quantize"][0], color="0.75", label="quantize")
    ax.plot(models["logistic regression"][0], data.feature_names, "o", label="logistic regression")
    ax.set(xlabel="points for each standard deviation", ylabel="feature")
    ax.legend()
    columns = ["training objective", "held-out loss", "held-out AUC", "features"]
    return show(
        "mean over folds",
        {name: dict(zip(columns, np.mean(rows, axis=0))) for name, rows in scores.items()},
    )


if __name__ == "__main__":
    run(main)
