"""How good the nonconvex and discrete answers are.

    python benchmarks/quality.py [discrete] [nonconvex]

With no argument it runs both parts. The peers need: pip install dccp qss
"""

import importlib
import sys
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from common import best_time, least_squares, print_table

import cvxpar

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from helpers import UNEVEN, error_feedback, textbook_admm

LEVELS = np.arange(-7.0, 8)
DISTANCE = cvxpar.nonconvex(LEVELS)
SEEDS = 5


def problem_for(A, b, par, lam):
    x = cp.Variable(A.shape[1])
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / (2 * len(b)) + lam * par(x))), x


def round_the_fit(A, b):
    return np.linalg.lstsq(A, b)[0]


def convex_par_then_round(A, b):
    problem, x = problem_for(A, b, cvxpar.convex(LEVELS), 0.01)
    return cvxpar.solve(problem)[x]


def plain_error_feedback(A, b):
    return error_feedback(A, b, LEVELS)


def scip_10_seconds(A, b):
    x = cp.Variable(A.shape[1], integer=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x >= -7, x <= 7])
    problem.solve(solver=cp.SCIP, scip_params={"limits/time": 10})
    return x.value


def dccp(A, b):
    """The interpolant of x^2 / 2 lies above it, except on the levels."""
    importlib.import_module("dccp")  # registers its solve method
    x = cp.Variable(A.shape[1], value=round_the_fit(A, b).clip(-6.9, 6.9))
    on_levels = cvxpar.ridge(LEVELS).elementwise(x) <= cp.square(x) / 2
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(A @ x - b) / (2 * len(b))), [on_levels, x >= -7, x <= 7]
    )
    problem.solve(method="dccp", solver=cp.CLARABEL, seed=0, max_iter=40)
    return x.value


def qss(A, b):
    from qss import QSS

    n, d = A.shape
    separable = [{"g": "is_finite_set", "args": {"S": set(LEVELS)}, "range": (0, d)}]
    data = {
        "P": sp.csc_matrix(A.T @ A / n),
        "q": -A.T @ b / n,
        "r": b @ b / (2 * n),
        "g": separable,
    }
    return QSS(data).solve(max_iter=1000)[1]


def quantize(A, b):
    problem, x = problem_for(A, b, DISTANCE, 1.0)
    return cvxpar.quantize(problem)[x]


def discrete():
    methods = [
        round_the_fit,
        convex_par_then_round,
        scip_10_seconds,
        dccp,
        qss,
        plain_error_feedback,
        quantize,
    ]
    shapes, losses, rows = [(20, 200), (100, 1000), (60, 40)], {}, []
    for method in methods:
        rows.append([method.__name__.replace("_", " ")])
        for shape in shapes:
            runs = []
            for seed in range(SEEDS):
                A, b = least_squares(*shape, seed, spread=2)
                seconds, x = best_time(lambda A=A, b=b, method=method: method(A, b), repeats=1)
                runs.append((np.mean((A @ DISTANCE.round(x) - b) ** 2) / 2, seconds))
            losses[method, shape] = np.array(runs)[:, 0]
            rows[-1].append("{:.3g} ({:.1f} s)".format(*np.median(runs, axis=0)))
    ratios = [losses[quantize, shape] / losses[plain_error_feedback, shape] for shape in shapes]
    rows.append(
        [
            "quantize over error feedback: median, worst",
            *(f"{np.median(r):.2f}, {r.max():.2f}" for r in ratios),
        ]
    )
    bounds = [
        [
            cvxpar.quantize(
                problem_for(*least_squares(*shape, seed, spread=2), DISTANCE, 1.0)[0]
            ).lower_bound
            for seed in range(SEEDS)
        ]
        for shape in shapes
    ]
    rows.append(["quantize's lower bound", *(f"{np.median(each):.2g}" for each in bounds)])
    print_table(["median loss", *(f"{n} x {d}" for n, d in shapes)], rows)


def nonconvex():
    rows = []
    for family in (cvxpar.quasiconvex, cvxpar.nonconvex):
        found = []
        for seed in range(100, 160):
            rng = np.random.default_rng(seed)
            A, b = least_squares(rng.integers(5, 15), 8, seed, spread=1.5)
            problem, _ = problem_for(A, b, family(UNEVEN), rng.uniform(0.1, 1))
            found.append(
                cvxpar.solve(problem).value <= cvxpar.solve(problem, "global").value * (1 + 1e-6)
            )
        rows.append(
            [f"global optimum found, {family.__name__}, d = 8", f"{sum(found)} of {len(found)}"]
        )
    ratios = []
    for seed in range(20):
        A, b = least_squares(20, 200, seed, spread=2)
        ours = cvxpar.solve(problem_for(A, b, DISTANCE, 0.05)[0]).value
        ratios.append(ours / textbook_admm(A, b, DISTANCE, 0.05))
    rows.append(
        [
            "objective over textbook ADMM's, 20 x 200: median, worst",
            f"{np.median(ratios):.2f}, {max(ratios):.2f}",
        ]
    )
    print_table(["default ADMM", "result"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (discrete, nonconvex):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
