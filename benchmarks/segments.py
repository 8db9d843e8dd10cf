"""Jumps, gaps and counts against what each field would do, with the same time for both.

    python benchmarks/segments.py [mixed_integer | rounding | securities | risk_scores | stacks ...]

The risk scores need `pip install requests` and `pip install --no-deps fasterrisk`. With NumPy 2.3
or later, its one call of `tostring` must be changed to `tobytes`.
"""

import sys
import warnings

import cvxpy as cp
import numpy as np
import segment_models as models
from common import best_time, print_table
from field import SECONDS, by_solver

import cvxpar

SEEDS = 3


def seeded(case, *arguments):
    return (case(np.random.default_rng(seed), *arguments) for seed in range(SEEDS))


def timed(call, problem, **options):
    return best_time(lambda: call(problem, **options), 1)


def mixed_integer(cases=models.CASES):
    rows = []
    for case in cases:
        runs = []
        for problem, by_hand, scale in seeded(case):
            seconds, result = timed(cvxpar.solve, problem, time_limit=SECONDS)
            cost, rivals_seconds, is_proved, solver = by_solver(by_hand)
            ratio, is_optimal = scale * result.value / cost, result.status == "optimal"
            runs.append([ratio, is_optimal, seconds, is_proved, rivals_seconds])
        ratios, *rest = np.transpose(runs)
        proofs = (f"{rest[k].sum():.0f}, {np.median(rest[k + 1]):.1f} s" for k in (0, 2))
        name = case.__name__.replace("_", " ")
        rows.append([name, solver, f"{np.median(ratios):.3f}", f"{ratios.max():.3f}", *proofs])
    print_table(["case", "rival", "median", "worst", "proofs and time", "the rival's"], rows)


def rounding():
    rows = []
    for problem, rounded in seeded(models.own_levels):
        seconds, result = timed(cvxpar.solve, problem, time_limit=SECONDS)
        rows.append([f"{result.value / rounded:.3f}", f"{seconds:.1f}"])
    print_table(["loss over that of rounding", "seconds"], rows)


def securities():
    rows = []
    for problem in seeded(models.tax_lots):
        for limit in (None, 2):
            seconds, result = timed(cvxpar.solve, problem, time_limit=limit)
            rows.append([limit, f"{result.gap / abs(result.value):.1e}", f"{seconds:.2f}"])
    print_table(["time limit", "relative gap", "seconds"], rows)


def risk_scores():
    from fasterrisk.fasterrisk import RiskScoreOptimizer

    rows = []
    for shape in [(3000, 52), (5000, 80), (8000, 100)]:
        for X, y in seeded(models.risk_data, *shape):
            rival = RiskScoreOptimizer(X, y, k=5)
            rivals_seconds, _ = best_time(rival.optimize, 1)
            multiplier, intercept, points = rival.get_models(0)
            loss = np.logaddexp(0, -y * (X @ points + intercept) / multiplier).sum()
            seconds, result = timed(cvxpar.solve, models.risk_score(X, y, multiplier))
            times = (f"{each:.1f}" for each in (seconds, rivals_seconds))
            rows.append([shape, f"{result.value / loss:.6f}", *times])
    print_table(["data", "loss over FasterRisk's", "seconds", "FasterRisk's"], rows)


def stacks(size=100_000):
    rng = np.random.default_rng(0)
    target, x = rng.uniform(0, 3, size), cp.Variable(size)
    fees = [cvxpar.piecewise([(0, 0, 0, 0), (low, 3, 0.1, low)]) for low in rng.random(size)]

    def seconds(par):
        problem = models.minimum(cp.sum_squares(x - target) + par(x))
        runs = (lambda: par.prox(target, 0.5), lambda: cvxpar.solve(problem))
        return np.array([best_time(run)[0] for run in runs])

    def summed(count):
        cost = cp.sum_squares(x[:count] - target[:count]) + sum(fees[i](x[i]) for i in range(count))
        return timed(cvxpar.solve, models.minimum(cost))[0]

    many = seconds(cvxpar.stack(fees))
    rows = [
        [f"{name}, {size} PARs", f"{each:.3f}", f"{each / one:.1f} times one PAR's"]
        for name, each, one in zip(["prox", "solve"], many, seconds(fees[0]))
    ]
    x = cp.Variable(4000)
    few, more = summed(1000), summed(4000)
    rows.append(
        ["solve, a Python sum of 1000", f"{few:.2f}", f"{more / few:.1f} times it for 4000"]
    )
    print_table(["measure", "seconds", "comparison"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (mixed_integer, rounding, securities, risk_scores, stacks):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
