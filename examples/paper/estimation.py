"""The estimation error of ridge, l1 and l0.5 against their PARs, at d = 200.

The paper leaves the truth, n and lam open. Our truth is dense for ridge and has 10 nonzeros
otherwise, and a penalty shares its lam with its PARs.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from _shared import MARKERS, show

import cvxpar

D, STEPS, LIMIT = 200, (0.1, 0.05, 0.01), 4
ABS = cvxpar.symmetric([0], [1])
FAMILIES = {"ridge": cvxpar.ridge, "l1": cvxpar.lasso, "l0.5": cvxpar.bridge}
LAMS = {
    "linear": {"ridge": 0.05, "l1": 0.02, "l0.5": 0.01},
    "logistic": {"ridge": 0.05, "l1": 0.02, "l0.5": 0.015},
}


def sample(model, penalty, n, seed):
    rng, x = np.random.default_rng(seed), cp.Variable(D)
    truth = (
        rng.normal(0, 0.25, D) if penalty == "ridge" else rng.normal(0, 1, D) * (np.arange(D) < 10)
    )
    A = rng.standard_normal((n, D))
    score = A @ truth + rng.normal(0, 0.1, n)
    if model == "linear":
        return truth, x, cp.sum_squares(A @ x - score) / (2 * n)
    label = np.sign(score + rng.logistic(size=n))
    return truth, x, cp.sum(cp.logistic(-cp.multiply(label, A @ x))) / n


def errors(model, penalty, n, seed):
    """The classical error and each PAR's, then each PAR's quantization rate."""
    (truth, x, loss), lam = sample(model, penalty, n, seed), LAMS[model][penalty]

    def fit(term, start=None, method="auto"):
        x.value = start
        return cvxpar.solve(cp.Problem(cp.Minimize(loss + lam * term)), method)

    start = classical = fit(cp.sum_squares(x) / 2 if penalty == "ridge" else ABS(x))[x]
    for _ in range(6 if penalty == "l0.5" else 0):  # reweighted l1, a local method like the PAR's
        classical = fit(0.5 / np.sqrt(np.abs(classical) + 1e-6) @ ABS.elementwise(x), classical)[x]
    pars = [FAMILIES[penalty](cvxpar.grid(step, LIMIT)) for step in STEPS]
    results = [fit(par(x), start, "auto" if par.is_convex else "apg") for par in pars]
    distances = [np.linalg.norm(v - truth) for v in (classical, *(result[x] for result in results))]
    return distances + [result.quantization_rate for result in results]


def main(quick=False):
    sizes, table = [100] if quick else [50, 100, 200, 400], {}
    names = [
        "classical",
        *(f"step {step}" for step in STEPS),
        *(f"rate at {step}" for step in STEPS),
    ]
    for model in LAMS:
        _, axes = plt.subplots(
            2, 3, figsize=(12, 6.5), sharex=True, num=f"paper_estimation_{model}"
        )
        for (top, bottom), penalty in zip(axes.T, FAMILIES):
            seeds = range(1 if quick else 3)
            means = np.array(
                [np.mean([errors(model, penalty, n, s) for s in seeds], axis=0) for n in sizes]
            )
            table[f"{model}, {penalty}"] = dict(zip(names, means[sizes.index(100)]))
            for k, marker in enumerate(MARKERS[:4]):
                (line,) = top.plot(
                    sizes, means[:, k], marker=marker, fillstyle="none", label=names[k]
                )
                if k:
                    style = {
                        "color": line.get_color(),
                        "linestyle": line.get_linestyle(),
                        "marker": marker,
                    }
                    bottom.plot(sizes, means[:, k + 3], fillstyle="none", **style)
            top.set(title=f"{model}, {penalty}", ylabel="estimation error")
            bottom.set(xlabel="n", ylabel="quantization rate", ylim=(0, 1.05))
        axes[0, 0].legend()
    return show("estimation error at n = 100", table)
