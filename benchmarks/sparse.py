"""cvxpar on sparse, structured convex models, against the fastest hand-written model.

    python benchmarks/sparse.py [kinds] [structures] [horizons] [resolves] [loops]

With no argument it runs every part. Run it on one thread. The peers need: pip install piqp
"""

import sys
import time
import warnings
from functools import partial

import cvxpy as cp
import numpy as np
from common import peak_memory, print_table
from sparse_models import CONIC_KINDS, KINDS, masses, problem_of, random_structure

import cvxpar

SEEDS = 2
REPEATS = 2
STRUCTURES = 40
PEERS = (cp.CLARABEL, cp.PIQP, cp.HIGHS)
NOTICEABLE = 0.05  # seconds
WITHOUT_A_HORIZON = ("power_grid", "ratings", "scenario_tree", "terrain")


def cold(problem):
    """Time a solve that finds no ordering left from the last one."""
    cvxpar.solve(problem_of(masses, 99))
    start = time.perf_counter()
    result = cvxpar.solve(problem)
    assert result.status == "optimal"
    return time.perf_counter() - start, result.value


def by_hand(problem, solver, seconds):
    if solver == cp.HIGHS and not problem.is_lp():
        return np.inf, np.nan
    limit = {"time_limit": seconds} if solver == cp.HIGHS else {}
    start = time.perf_counter()
    try:
        problem.solve(solver=solver, **limit)
    except cp.SolverError:  # PIQP takes no cones
        return np.inf, np.nan
    return time.perf_counter() - start, problem.value if problem.status == "optimal" else np.nan


def race(build):
    """Our seconds, and those of each peer that is right. The sides take turns, against drift."""
    best = dict.fromkeys(["cvxpar", *PEERS], np.inf)
    for _ in range(REPEATS):
        seconds, value = cold(build())
        best["cvxpar"] = min(best["cvxpar"], seconds)
        for peer in PEERS:
            seconds, theirs = by_hand(build(by_hand=True), peer, min(best[cp.CLARABEL], 10.0))
            if np.isclose(theirs, value, rtol=1e-5, atol=1e-7):
                best[peer] = min(best[peer], seconds)
    return best.pop("cvxpar"), best


def geometric_mean(ratios):
    ratios = np.array(ratios)
    return np.exp(np.log(ratios[np.isfinite(ratios)]).mean())


def kinds():
    rows, every = [], []
    for kind in [*KINDS, *CONIC_KINDS]:
        row = [kind.__name__.replace("_", " ")]
        for has_states in (True, False):
            races = [race(partial(problem_of, kind, seed, has_states)) for seed in range(SEEDS)]
            ratios = [min(peers.values()) / ours for ours, peers in races]
            over_clarabel = min(peers[cp.CLARABEL] / ours for ours, peers in races)
            milliseconds = 1000 * np.mean([ours for ours, _ in races])
            row += [f"{milliseconds:.0f}", f"{min(ratios):.1f}", f"{over_clarabel:.1f}"]
            every += ratios * (kind in KINDS)
        rows.append(row)
    figures = ["ms", "speed-up", "over Clarabel"]
    print_table(
        ["kind", "states: " + figures[0], *figures[1:], "eliminated: ms", *figures[1:]], rows
    )
    print(f"geometric mean without the conic kinds: {geometric_mean(every):.1f}\n")


def structures():
    fastest, clarabel = {}, {}
    for seed in range(STRUCTURES):
        ours, peers = race(partial(problem_of, random_structure, seed, seed % 2 == 0))
        fastest[seed] = min(peers.values()) / ours
        if ours > NOTICEABLE:
            clarabel[seed] = peers[cp.CLARABEL] / ours
    rows = []
    for name, ratios in (("fastest peer", fastest), ("Clarabel, over 50 ms", clarabel)):
        worst = min(ratios, key=ratios.get)
        mean = geometric_mean(list(ratios.values()))
        rows.append([name, len(ratios), f"{mean:.1f}", f"{ratios[worst]:.2f}", worst])
    print_table(["against", "models", "speed-up", "least", "its seed"], rows)


def horizons():
    rows = []
    for kind in KINDS:
        if kind.__name__ in WITHOUT_A_HORIZON:
            continue
        row = [kind.__name__]
        for has_states in (True, False)[: 1 if kind is masses else 2]:  # condensed, it is dense
            builds = [partial(problem_of, kind, 0, has_states, size=size) for size in (1, 10)]
            short, long = (min(cold(build())[0] for _ in range(REPEATS)) for build in builds)
            small, large = (peak_memory(partial(cvxpar.solve, build())) for build in builds)
            row += [f"{long / short:.1f}", f"{large / small:.1f}"]
        rows.append(row + [""] * (5 - len(row)))
    print_table(
        ["ten times the horizon", "states: time", "memory", "eliminated: time", "memory"], rows
    )


def resolves():
    """Predictive control from a new state each time, against plain CVXPY's re-solve on PIQP."""
    rows = []
    for steps in (30, 300):
        rng = np.random.default_rng(0)
        A, B = rng.standard_normal((12, 12)), rng.standard_normal((12, 4)) / 4
        A *= 0.98 / np.abs(np.linalg.eigvals(A)).max()
        X, U, state = cp.Variable((12, steps + 1)), cp.Variable((4, steps)), cp.Parameter(12)
        cost = cp.Minimize(cp.sum_squares(X) + 2 * cvxpar.convex(range(-3, 4))(U))
        rules = [X[:, 0] == state, X[:, 1:] == A @ X[:, :-1] + B @ U]
        plain, own, times = cp.Problem(cost, rules), cp.Problem(cost, rules), []
        for state.value in 3 * rng.standard_normal((30, 12)):
            start = time.perf_counter()
            plain.solve(solver=cp.PIQP)
            middle = time.perf_counter()
            cvxpar.solve(own, warm_start=False)
            times.append((middle - start, time.perf_counter() - middle))
        theirs, ours = np.median(times, axis=0)
        rows.append([steps, f"{1000 * ours:.0f}", f"{ours / theirs:.1f}"])
    print_table(["steps", "cvxpar, ms", "over plain CVXPY's re-solve"], rows)


def loops(steps=5000):
    """Scalar constraints that a Python loop writes, two for each step."""

    def build():
        rng, x, u = np.random.default_rng(0), cp.Variable(steps + 1), cp.Variable(steps)
        rules = [x[t + 1] == 0.9 * x[t] + u[t] + rng.normal() for t in range(steps)]
        rules += [x[t] <= 4 for t in range(steps)]
        cost = cp.sum_squares(x - rng.normal(0, 3, x.size)) + cvxpar.convex(range(-3, 4))(u)
        return cp.Problem(cp.Minimize(cost), rules)

    ours, theirs = cold(build())[0], by_hand(build(), cp.CLARABEL, np.inf)[0]
    row = [2 * steps, f"{1000 * ours / (2 * steps):.2f}", f"{theirs / ours:.1f}"]
    print_table(["constraints", "ms for each", "speed-up over Clarabel"], [row])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (kinds, structures, horizons, resolves, loops):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
