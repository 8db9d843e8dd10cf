"""`quantize` on generated instances of the public benchmarks' families, in each spelling.

    python benchmarks/families.py [family ...]

Each cost is given as its excess over the best that any spelling or the solver has found.
"""

import sys
import warnings

import numpy as np
from common import print_table
from family_models import FAMILIES
from field import SECONDS, by_solver

import cvxpar

SEEDS = 2
HURRY = 2  # seconds


def rows_of(family):
    excesses, gaps = {}, {}
    for seed in range(SEEDS):
        problems, costs = family(np.random.default_rng(seed)), {}
        for name, problem in problems.items():
            for seconds in (HURRY, SECONDS):
                result = cvxpar.quantize(problem, time_limit=seconds, warm_start=False)
                costs[name, seconds] = result.value
            gaps.setdefault(name, []).append(result.gap / abs(result.value))
        costs["solver"] = by_solver(family(np.random.default_rng(seed))["booleans"])[0]
        best = min(costs.values())
        for key, cost in costs.items():
            excesses.setdefault(key, []).append((cost - best) / abs(best))
    for name in gaps:
        figures = [excesses[name, SECONDS], excesses[name, HURRY], gaps[name], excesses["solver"]]
        yield [family.__name__.replace("_", " "), name, *(f"{max(each):.1%}" for each in figures)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    chosen = [family for family in FAMILIES if family.__name__ in sys.argv[1:]] or FAMILIES
    header = ["family", "spelling", "excess", "in a hurry", "gap", "the solver's excess"]
    print_table(header, [row for family in chosen for row in rows_of(family)])
