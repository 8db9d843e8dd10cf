"""The time to write a proof and to check it in a separate process, and its size.

python benchmarks/proofs.py
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import cvxpy as cp
import numpy as np
from common import best_time, least_squares, print_table

import cvxpar

LEVELS = range(-3, 4)
SEEDS = 3
SECONDS = 30


def convex(n, d, loss=cp.sum_squares):
    def build(seed):
        A, b = least_squares(n, d, seed)
        x, c = cp.Variable(d), cp.Variable()
        return cp.Problem(
            cp.Minimize(loss(A @ x + c - b) / n + 0.02 * cvxpar.convex(range(-7, 8))(x))
        )

    return build


def covariance(seed):
    A, b = least_squares(400, 200, seed)
    x = cp.Variable(200)
    return cp.Problem(
        cp.Minimize(cp.quad_form(x, A.T @ A) - b @ A @ x + 9 * cvxpar.convex(LEVELS)(x))
    )


def dozen(n, par=None, rules=lambda x: []):
    def build(seed):
        A, b = least_squares(n, 12, seed, spread=1.5)
        x = cp.Variable(12)
        penalty = 0.3 * par(x) if par else 0
        return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / (2 * n) + penalty), rules(x))

    return build


def cases():
    yield "squares, 100 x 1000", convex(100, 1000)
    yield "squares, 100 x 10,000", convex(100, 10_000)
    yield "squares, 316 x 3162", convex(316, 3162)
    yield "absolute loss, 100 x 1000", convex(100, 1000, cp.norm1)
    yield "dense quad_form, 200 entries", covariance
    for n in (30, 12, 8):
        yield f"quasiconvex, {n} x 12", dozen(n, cvxpar.quasiconvex(LEVELS))
        yield f"nonconvex, {n} x 12", dozen(n, cvxpar.nonconvex(LEVELS))
        yield f"levels, {n} x 12", dozen(n, cvxpar.allowed(LEVELS))
        gaps = cvxpar.allowed([(-3, -0.5), 0, (0.5, 3)])
        yield f"gaps and a count, {n} x 12", dozen(n, gaps, lambda x: [cvxpar.l0()(x) <= 4])


def measure(problem, path):
    cvxpar.solve(problem)
    writing, certificate = best_time(
        lambda: cvxpar.certify(problem, proof=path, time_limit=SECONDS), 1
    )
    command = [sys.executable, "-I", "-S", Path(cvxpar.__file__).with_name("verify.py"), path]
    checking, _ = best_time(lambda: subprocess.run(command, capture_output=True, check=True), 1)
    leaves = (len(json.loads(path.read_text())["witness"]) + 1) // 2
    return certificate.optimal, writing, checking, path.stat().st_size / 1e6, leaves


if __name__ == "__main__":
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, build in cases():
            figures = np.array(
                [measure(build(seed), Path(folder, "proof.json")) for seed in range(SEEDS)]
            )
            writing, checking, size, leaves = figures[:, 1:].max(axis=0)
            proved = f"{figures[:, 0].sum():.0f} of {SEEDS}"
            rows.append(
                [name, proved, f"{writing:.1f}", f"{checking:.1f}", f"{size:.1f}", f"{leaves:.0f}"]
            )
    print_table(["problem", "optimal", "writing, s", "checking, s", "MB", "leaves"], rows)
