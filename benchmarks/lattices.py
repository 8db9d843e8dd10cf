"""`quantize` against a sphere decoder, on integer least squares.

    python benchmarks/lattices.py

The decoder is Schnorr and Euchner's, after LLL reduction where the integers have no limits.
"""

from functools import partial

import cvxpy as cp
import numpy as np
from common import best_time, print_table

import cvxpar

NODES = 1_000_000
SEEDS = 10


def gnss(rng, size):
    """Double-differenced ambiguities after one epoch: precise phases, and a vague position."""
    geometry = rng.standard_normal((size, 3)) * np.repeat([1, 0.78], size // 2)[:, None]
    phase = rng.uniform(0.03, 0.15) ** 2 * (np.eye(size) + 1)
    covariance = rng.uniform(2, 20) ** 2 * geometry @ geometry.T + phase
    A = np.linalg.inv(np.linalg.cholesky(covariance))
    return A, A @ rng.integers(-50, 50, size) + rng.standard_normal(size), None


def mimo(rng, size, levels=(-3, -1, 1, 3), noise=0.2):
    """A square channel with complex Gaussian gains, in its real form."""
    H = rng.standard_normal((2, size // 2, size // 2)) / np.sqrt(size)
    A = np.block([[H[0], -H[1]], [H[1], H[0]]])
    return A, A @ rng.choice(levels, size) + noise * rng.standard_normal(size), np.array(levels)


def lll(A):
    B, k = A.copy(), 1
    while k < B.shape[1]:
        R = np.linalg.qr(B[:, : k + 1], mode="r")
        for j in reversed(range(k)):
            times = np.round(R[j, k] / R[j, j])
            R[:, k], B[:, k] = R[:, k] - times * R[:, j], B[:, k] - times * B[:, j]
        if 0.99 * R[k - 1, k - 1] ** 2 > R[k - 1, k] ** 2 + R[k, k] ** 2:
            B[:, [k - 1, k]], k = B[:, [k, k - 1]], max(k - 1, 1)
        else:
            k += 1
    return B


def sphere_decoder(A, b, levels):
    """The least cost that it finds within its nodes, and whether that is proved."""
    Q, R = np.linalg.qr(lll(A) if levels is None else A)
    best, nodes = np.inf, 0

    def descend(k, target, cost):
        nonlocal best, nodes
        centre = target[k] / R[k, k]
        options = round(centre) + np.arange(-8, 9) if levels is None else levels
        for x in sorted(options.tolist(), key=lambda x: abs(x - centre)):
            total, nodes = cost + (R[k, k] * (x - centre)) ** 2, nodes + 1
            if total >= best or nodes > NODES:
                return
            if k:
                descend(k - 1, target[:k] - R[:k, k] * x, total)
            else:
                best = total

    descend(len(R) - 1, Q.T @ b, 0.0)
    return best, nodes <= NODES


def ours(A, b, levels):
    x = cp.Variable(A.shape[1])
    par = cvxpar.nonconvex(range(-1000, 1001) if levels is None else levels)
    result = cvxpar.quantize(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + par(x))))
    return result.value, result.status == "optimal"


CASES = {
    "GNSS, 20 ambiguities": lambda rng: gnss(rng, 20),
    "GNSS, 40": lambda rng: gnss(rng, 40),
    "GNSS, 60": lambda rng: gnss(rng, 60),
    "16-QAM, 16 antennas": lambda rng: mimo(rng, 32, noise=0.4),
    "16-QAM, 24 antennas": lambda rng: mimo(rng, 48, noise=0.25),
    "64-QAM, 12 antennas": lambda rng: mimo(rng, 24, range(-7, 8, 2), 0.4),
    "uneven levels, 36 entries": lambda rng: mimo(rng, 36, (-2.5, -1, 0, 0.6, 2), 0.12),
}


def row(name):
    problems = [CASES[name](np.random.default_rng(seed)) for seed in range(SEEDS)]
    runs = [[best_time(partial(f, *p), 1) for p in problems] for f in (ours, sphere_decoder)]
    times, costs, proved = np.array([[(t, *rest) for t, rest in each] for each in runs]).T
    missed, ratio = np.sum(proved[:, 1] > proved[:, 0]), np.max(costs[:, 0] / costs[:, 1])
    counts = (f"{count:.0f}" for count in (*proved.sum(axis=0), missed))
    return [name, *counts, f"{ratio:.3f}", f"{np.median(times[:, 0]):.2f} s"]


if __name__ == "__main__":
    header = ["problem", "proved", "by the decoder", "by it alone", "worst cost over its", "time"]
    print_table(header, [row(name) for name in CASES])
