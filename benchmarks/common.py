"""Data, timing and printing for the benchmarks."""

import time
import tracemalloc

import cvxpy as cp
import numpy as np

# For hand-written models.
PEERS = {
    "Clarabel, QDLDL": {"solver": cp.CLARABEL, "direct_solve_method": "qdldl"},
    "Clarabel, faer": {"solver": cp.CLARABEL, "direct_solve_method": "faer"},
    "PIQP": {"solver": cp.PIQP},
}


def least_squares(n, d, seed=0, spread=3.0, correlation=0.0):
    """Gaussian A, true x ~ spread N(0, 1) and noise 0.1. Neighbouring columns may correlate."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, d))
    for j in range(1, d if correlation else 0):
        A[:, j] = correlation * A[:, j - 1] + np.sqrt(1 - correlation**2) * A[:, j]
    return A, A @ (spread * rng.standard_normal(d)) + 0.1 * rng.standard_normal(n)


def best_time(run, repeats=5, budget=3.0):
    """The least time of up to `repeats` runs within `budget` seconds, and the last result."""
    times = []
    while len(times) < repeats and sum(times) < budget:
        start = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - start)
    return min(times), result


def peak_memory(run):
    """The most bytes that Python and NumPy hold at once during `run`, over those held before."""
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def print_table(header, rows):
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
