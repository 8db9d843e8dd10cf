"""A three-level actuator tracks a sine under a state limit, against sum-up rounding."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg as la
from _shared import run, show

import cvxpar

# A damped mass on a spring, driven through a lag, and sampled every quarter of a second.
SAMPLED = la.expm(0.25 * np.array([[0, 1, 0, 0], [-1, -0.4, 1, 0], [0, 0, -3, 3], [0, 0, 0, 0.0]]))
A, B = SAMPLED[:3, :3], SAMPLED[:3, 3:]
LIMIT = 0.6


def positions(inputs):
    states = [np.zeros(3)]
    for each in inputs:
        states.append(A @ states[-1] + B[:, 0] * each)
    return np.array(states)[1:, 0]


def sum_up_rounding(inputs):
    """Round so that the running sum stays within half a level of the relaxed input's."""
    return np.diff(np.round(np.cumsum(inputs)), prepend=0).clip(-1, 1)


def main(quick=False):
    horizon = 60 if quick else 200
    target = 0.7 * np.sin(0.09 * np.arange(1, horizon + 1))
    x, u, limit = (
        cp.Variable((3, horizon + 1)),
        cp.Variable((1, horizon)),
        cp.Parameter(value=LIMIT),
    )
    cost = cp.sum_squares(x[0, 1:] - target)
    rules = [x[:, 0] == 0, x[:, 1:] == A @ x[:, :-1] + B @ u, cp.abs(x[0]) <= limit]

    problem = cp.Problem(cp.Minimize(cost + cvxpar.nonconvex([-1, 0, 1])(u)), rules)
    result = cvxpar.quantize(problem, max_iter=1 if quick else None)
    print(result, "\n")

    relaxed = cp.Problem(cp.Minimize(cost), [*rules, cp.abs(u) <= 1])
    relaxed.solve(solver=cp.CLARABEL)
    inputs = {"relaxed": u.value[0], "sum-up rounding": sum_up_rounding(u.value[0])}
    while np.abs(positions(sum_up_rounding(u.value[0]))).max() > LIMIT:
        limit.value -= 0.01
        relaxed.solve(solver=cp.CLARABEL)
    inputs |= {"the same, with a margin": sum_up_rounding(u.value[0]), "quantize": result[u][0]}

    _, (above, below) = plt.subplots(2, figsize=(9, 5), num="control", sharex=True)
    for name in ("quantize", "the same, with a margin"):
        above.plot(positions(inputs[name]), label=name.replace("the same", "sum-up rounding"))
    above.plot(target, label="target")
    above.hlines([-LIMIT, LIMIT], 0, horizon, color="grey", linewidth=0.7)
    above.set(ylabel="position")
    above.legend()
    below.step(range(horizon), inputs["quantize"])
    below.set(xlabel="step", ylabel="input from quantize", yticks=[-1, 0, 1])
    paths = {name: positions(each) for name, each in inputs.items()}
    table = {
        name: {"tracking error": np.sum((path - target) ** 2), "peak": np.abs(path).max()}
        for name, path in paths.items()
    }
    return show(f"{horizon} steps, limit {LIMIT}", table)


if __name__ == "__main__":
    run(main)
