"""A risk score of five yes/no questions with whole points, on scikit-learn's breast cancer data."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from _shared import run, show
from sklearn.datasets import load_breast_cancer
from sklearn.feature_selection import RFE
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold

import cvxpar

POINTS, QUESTIONS = cvxpar.allowed(range(-5, 6)), 5


def fit(X, y):
    """Each method's (points, intercept), for labels y of -1 and 1."""
    points, intercept = cp.Variable(X.shape[1]), cp.Variable(integer=True)
    loss = cp.sum(cp.logistic(-cp.multiply(y, X @ points + intercept)))
    problem = cp.Problem(cp.Minimize(loss + POINTS(points)), [cvxpar.l0()(points) <= QUESTIONS])
    ours = cvxpar.solve(problem)

    chosen = RFE(LogisticRegression(), n_features_to_select=QUESTIONS).fit(X, y)
    rounded = POINTS.round(chosen.inverse_transform(chosen.estimator_.coef_)[0])
    shift = min(range(-25, 26), key=lambda c: np.logaddexp(0, -y * (X @ rounded + c)).sum())
    return {"select, fit and round": (rounded, shift), "cvxpar": (ours[points], ours[intercept])}


def main(quick=False):
    data = load_breast_cancer()
    y, scores = np.where(data.target == 0, 1, -1), {}  # 1 is malignant
    folds = list(StratifiedKFold(5, shuffle=True, random_state=0).split(data.data, y))
    for train, test in folds[: 1 if quick else None]:
        cuts = np.quantile(data.data[train], [1 / 3, 2 / 3], axis=0)
        X = np.hstack([data.data > cut for cut in cuts]).astype(float)
        models = fit(X[train], y[train])
        for name, (points, intercept) in models.items():
            risk = X @ points + intercept
            losses = np.logaddexp(0, -y * risk)
            means = [losses[train].mean(), losses[test].mean()]
            scores.setdefault(name, []).append([*means, roc_auc_score(y[test], risk[test])])

    questions = np.array(
        [f"{n} > {c:.3g}" for cut in cuts for n, c in zip(data.feature_names, cut)]
    )
    points, intercept = models["cvxpar"]
    _, ax = plt.subplots(figsize=(6.4, 3), num="risk_score")
    ax.barh(questions[points != 0], points[points != 0], color="0.75")
    ax.set(xlabel=f"points, added to {intercept:g}", ylabel="question")
    columns = ["training loss", "held-out loss", "held-out AUC"]
    return show(
        "mean over folds",
        {name: dict(zip(columns, np.mean(rows, axis=0))) for name, rows in scores.items()},
    )


if __name__ == "__main__":
    run(main)
