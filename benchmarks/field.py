"""`quantize` against the usual answer in each field, with the same time for both.

    python benchmarks/field.py [case ...]

The usual answer is the field's own heuristic, or else a hand-written mixed-integer program.
"""

import sys
import warnings
from unittest import mock

import cvxpy as cp
import numpy as np
from common import best_time, print_table
from field_cases import CASES

import cvxpar

SECONDS = 10
SEEDS = 3


def with_pars(case, seed):
    pars = []

    def whole(shape, low, high, near=0):
        x = cp.Variable(shape)
        pars.append(cvxpar.nonconvex(np.arange(low, high + 1.0))(x))
        return x

    cost, rules, *_ = case(np.random.default_rng(seed), whole)
    return cp.Problem(cp.Minimize(cost + sum(pars)), rules)


def cost_of(problem):
    if any(x.value is None for x in problem.variables()):
        return np.inf
    violation = max((np.max(c.violation()) for c in problem.constraints), default=0)
    return problem.objective.value if violation < 1e-5 else np.inf


def ours(case, seed, seconds=SECONDS):
    """The cost, the time, and whether it is proved."""
    problem = with_pars(case, seed)
    time, result = best_time(lambda: cvxpar.quantize(problem, time_limit=seconds), 1)
    return cost_of(problem), time, result.status == "optimal"


def without_scip(case, seed):
    with mock.patch.dict(sys.modules, pyscipopt=None):
        return ours(case, seed)


def usual(case, seed):
    """The same for the rival, and its name."""

    def whole(shape, low, high, near=0):
        return near + cp.Variable(shape, integer=True, bounds=[low - near, high - near])

    cost, rules, *heuristic = case(np.random.default_rng(seed), whole)
    if heuristic:
        return *best_time(heuristic[0], 1)[::-1], False, "heuristic"
    return by_solver(cp.Problem(cp.Minimize(cost), rules))


def by_solver(problem):
    solver = cp.HIGHS if problem.is_lp() else cp.SCIP
    limit = {"time_limit" if problem.is_lp() else "limits/time": SECONDS}

    def solve():
        try:
            problem.solve(solver=solver, **limit)
        except (cp.SolverError, KeyError):  # how CVXPY says that there is no point
            return np.inf
        return cost_of(problem)

    return *best_time(solve, 1)[::-1], problem.status == cp.OPTIMAL, solver


def row(case):
    *rival, names = zip(*(usual(case, seed) for seed in range(SEEDS)))
    mine = np.transpose([ours(case, seed) for seed in range(SEEDS)])
    ratios, alone = mine[0] / rival[0], ""
    if names[0] != cp.HIGHS:
        alone = f"{max(without_scip(case, s)[0] / rival[0][s] for s in range(SEEDS)):.3f}"
    proofs = (f"{sum(runs[2]):.0f}, {np.median(runs[1]):.1f} s" for runs in (mine, rival))
    name = case.__name__.replace("_", " ")
    return [name, names[0], f"{np.median(ratios):.3f}", f"{ratios.max():.3f}", alone, *proofs]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    chosen = [case for case in CASES if case.__name__ in sys.argv[1:]] or CASES
    header = ["case", "rival", "cost over the rival's", "worst", "worst without SCIP"]
    print_table([*header, "proofs and time", "the rival's"], [row(case) for case in chosen])
