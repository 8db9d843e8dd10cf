"""The README's picture: a PAR, the solution that it gives, and the proof of that solution."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from _shared import run

import cvxpar


def main(quick=False):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((12, 100))
    b = A @ rng.normal(0, 3, 100)
    par, x = cvxpar.convex(range(-2, 3)), cp.Variable(100)
    result = cvxpar.solve(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 24 + 0.05 * par(x))))

    _, axes = plt.subplots(1, 3, figsize=(11, 3.4), num="overview")
    par.plot(axes[0]).set_title("a kink at each level")
    result.plot("solution", axes[1]).set_title("entries land on the levels")
    result.plot("certificate", axes[2]).set_title("every gradient is balanced")
    return result


if __name__ == "__main__":
    run(main)
