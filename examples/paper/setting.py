"""The data and PARs that the experiments share."""

import cvxpy as cp
import numpy as np

import cvxpar

LEVELS = np.arange(-10, 11)
FAMILIES = {
    "convex": cvxpar.symmetric(range(11), range(1, 12)),  # slopes 1, 2, ..., as in the paper
    "quasiconvex": cvxpar.quasiconvex(LEVELS),
    "nonconvex": cvxpar.nonconvex(LEVELS),
}


def regression(n, d, seed, noise=0.1):
    """A variable and its least-squares loss. The paper leaves x open; ours is 2 N(0, 1)."""
    rng, x = np.random.default_rng(seed), cp.Variable(d)
    A = rng.standard_normal((n, d))
    b = A @ rng.normal(0, 2, d) + rng.normal(0, noise, n)
    return x, cp.sum_squares(A @ x - b) / (2 * n)
