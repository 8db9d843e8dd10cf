"""Wrote the files beside it, with the cvxpar of commit b558508. They are never written again."""

import json
import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxpar
from cvxpar import estimators

rng = np.random.default_rng(0)
A = rng.standard_normal((12, 4)).round(2)
b = (A @ [1.9, -1.1, 0.1, 0.6] + 0.1 * rng.standard_normal(12)).round(2)
grid = np.linspace(-2, 2, 17)
stored, numbers = {}, {"cvxpy": cp.__version__, "A": A, "b": b, "grid": grid}

par, bumpy = cvxpar.convex([-2, -1, 0, 0.7, 2]), cvxpar.bridge([-2, -1, 0, 0.7, 2])
for name, each in {"convex_par": par, "bridge_par": bumpy}.items():
    stored[name] = each
    numbers[name] = {
        "repr": repr(each),
        "levels": each.levels,
        "slopes": each.slopes,
        "value": each.value(grid),
        "prox": each.prox(grid, 0.3),
    }


def problem_with(par):
    x, lam = cp.Variable(4, var_id=10**9), cp.Parameter(nonneg=True, value=0.2, name="lam")
    objective = cp.Minimize(cp.sum_squares(A @ x - b) / 24 + lam * par(x))
    return cp.Problem(objective, [cp.sum(x) <= 1]), x, lam


def numbers_of(result, x):
    return {
        "str": str(result),
        "x": result[x],
        "value": result.value,
        "lower_bound": result.lower_bound,
        "objectives": result.history.objective,
        "negative_gradient": result.certificate.table.negative_gradient,
    }


problem, x, lam = problem_with(par)
stored["path"] = cvxpar.path(problem, lam, [1, 0.5, 0.2])
stored["result"], stored["certificate"] = cvxpar.solve(problem), cvxpar.certify(problem)
numbers["path"] = [numbers_of(result, x) for result in stored["path"]]
numbers["result"], numbers["certificate"] = (
    numbers_of(stored["result"], x),
    str(stored["certificate"]),
)

stored["problem"] = problem
stored["nonconvex_problem"] = problem_with(bumpy)[0]
stored["compiled_problem"] = problem_with(par)[0]
stored["compiled_problem"].solve(cp.SCS)  # it keeps CVXPY's table of canonical forms
for name, each in {"problem": par, "nonconvex_problem": bumpy, "compiled_problem": par}.items():
    numbers[name] = cvxpar.solve(problem_with(each)[0], "global").value

for model in (
    estimators.PARRegressor(n_levels=5),
    estimators.PARClassifier(bumpy, 0.05, quantize=True),
    estimators.PARRegressorCV(par, alphas=3, cv=2),
    estimators.PARClassifierCV(par, alphas=[0.3, 0.03], cv=2),
):
    name = type(model).__name__
    y = np.digitize(b, np.quantile(b, [1 / 3, 2 / 3])) if "Classifier" in name else b
    stored[name] = model.fit(A, y)
    numbers[name] = {"y": y, "coef": model.coef_, "predictions": model.predict(A)}

here = Path(__file__).parent
for name, each in stored.items():
    (here / f"{name}.pickle").write_bytes(pickle.dumps(each))
(here / "numbers.json").write_text(json.dumps(numbers, default=np.ndarray.tolist) + "\n")
