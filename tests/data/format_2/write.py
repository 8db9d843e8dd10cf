"""Wrote the files beside it, with the cvxpar of commit 08a6223. They are never written again."""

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
grid = np.linspace(-2, 2, 17)[:, None] * np.ones(4)
numbers = {"cvxpy": cp.__version__, "A": A, "b": b, "grid": grid}

fee = cvxpar.piecewise([(0, 0, 0, 0), (-3, 3, 0.02, 0.05)])
size = cvxpar.allowed([0, (-2, -0.5), (0.5, 2)])
stack = cvxpar.stack([fee, size, cvxpar.l0(), cvxpar.convex([-2, 0, 1])])
numbers["stack"] = {"value": stack.value(grid), "prox": stack.prox(grid, 0.3)}

x = cp.Variable(4, var_id=10**9, name="x")
objective = cp.Minimize(cp.sum_squares(A @ x - b) / 24 + size(x) + 0.1 * stack(x))
stored = {"stack": stack, "problem": cp.Problem(objective, [cvxpar.l0()(x) <= 2])}
content = {name: pickle.dumps(each) for name, each in stored.items()}

result = cvxpar.solve(stored["problem"])
content["result"] = pickle.dumps(result)
numbers["result"] = {
    "str": str(result),
    "method": result.method,
    "x": result[x],
    "value": result.value,
    "lower_bound": result.lower_bound,
    "objectives": result.history.objective,
    "negative_gradient": result.certificate.table.negative_gradient,
}

model = estimators.PARRegressor(cvxpar.convex([-2, -1, 0, 1, 2]), 0.01, max_nonzero=2).fit(A, b)
content["estimator"] = pickle.dumps(model)
numbers["estimator"] = {"coef": model.coef_, "predictions": model.predict(A)}

here = Path(__file__).parent
for name, each in content.items():
    (here / f"{name}.pickle").write_bytes(each)
(here / "numbers.json").write_text(json.dumps(numbers, default=np.ndarray.tolist) + "\n")
