"""Compare solve, certify and quantize with independent oracles on whole random problems.

    python tests/differential.py COUNT [--segments | --mixed | --placements | --proofs]
                                       [--first SEED] [--jobs N]

It prints each fault and each convex problem left unproved, with its seed, and then the counts.
With --segments the problems have jumps, gaps, stacks and PARs in constraints. With --mixed they
combine big-M gates, bad scaling, zero weights, complex and matrix variables, and jumps. With
--placements a PAR is pushed up, composed, tabulated or over a free scale. With --proofs the plain
draws get proof files, which a lone copy of the checker must accept.
"""

import argparse
import sys
import traceback
import warnings
from collections import Counter

import numpy as np
import oracles
from draws import draw
from joblib import Parallel, delayed
from mixed_cases import MixedCase, compare_mixed
from placement_cases import compare_placement, placement_case
from proof_cases import compare_proof
from segment_cases import SegmentCase, compare_segments

import cvxpar

TOL = 1e-6
SECONDS = 10  # a solve takes a hundredth of this, unless branch and bound meets numerical trouble
FAULTS = ("false claim", "crash")


class Judge:
    """Holds the feasible points that are known, and tests claims against the best of them."""

    def __init__(self, case, points):
        self.case = case
        self.known = [(x, c) for x, c in points if oracles.violation(case, x) <= 1e-9]

    def noise(self, x, c):
        """What rounding, and the violation that a point is allowed, can do to its objective."""
        case, slack = self.case, max(10 * oracles.violation(self.case, x), 0) + 1e-13
        here, sizes = oracles.objective(case, x, c), np.abs(x) + case.step
        shifts = slack * np.r_[np.diag(sizes), -np.diag(sizes)]
        changes = np.abs(oracles.objective(case, x + shifts, np.full(len(shifts), c)) - here)
        terms = np.abs(case.y) + np.abs(case.A) @ np.abs(x) + abs(c)
        power = 2 if case.gram else 1 if case.loss != "squares" else 0
        return changes[np.isfinite(changes)].sum() + 1e-12 * case.cost * np.mean(terms**power)

    def faults(self, certificate, x, c):
        case, value = self.case, oracles.objective(self.case, x, c)
        miss = oracles.violation(case, x)
        if certificate.feasible and (miss > 1e-7 or value == np.inf):
            yield f"feasible, with a violation of {miss:.1e} and the value {value}"
        # Far from 0, even a relative miss of 1e-13 can be a fair share of a level step.
        clearly_met = miss <= min(1e-13, 1e-6 * case.step / (np.abs(x).max() + case.step))
        if not certificate.feasible and clearly_met and np.isfinite(value):
            yield "not feasible, but it is"
        if np.isfinite(value) and not abs(certificate.value - value) <= 1e-9 * abs(
            value
        ) + self.noise(x, c):
            yield f"the value {certificate.value} is really {value}"
        yield from self.refutations(certificate)
        if certificate.feasible and miss <= 1e-9:
            self.known.append((x, c))

    def refutations(self, certificate):
        for x, c in self.known:
            value = oracles.objective(self.case, x, c)
            if not np.isfinite(value):
                continue
            trust = 1e-6 if "solver tolerance" in certificate.bound_source else 1e-10
            if certificate.lower_bound > value + trust * abs(value) + self.noise(x, c):
                yield f"the bound {certificate.lower_bound} ({certificate.bound_source}) > {value}"
            if certificate.optimal and certificate.value > value + 2 * TOL * abs(
                value
            ) + self.noise(x, c):
                yield f"optimal at {certificate.value}, but {value} is feasible"


def wrong_points(case, x, c, rng):
    """Two of: near misses, a rounding, the origin, a wrong intercept and a far point."""
    noise = case.step * rng.standard_normal(x.size)
    points = [(x + size * noise, c) for size in (1e-6, 1e-3, 1e-1)]
    points += [
        (case.par.round(x), c),
        (0 * x, 0.0),
        (x, c + 0.1),
        (x + 3 * noise, c),
        (1.001 * x, c),
    ]
    for index in rng.permutation(len(points))[:2]:
        x, c = points[index]
        yield case.par.prox(x, 0) if rng.random() < 0.9 else x, c * case.intercept


def compare(case, rng):
    """Yield (kind, detail) for what happened, and for each fault."""
    with warnings.catch_warnings(action="ignore"):
        points = oracles.ORACLES[case.task](case)
    judge, (problem, x, c) = Judge(case, points), case.problem()
    call = cvxpar.quantize if case.task == "quantize" else cvxpar.solve
    result = call(problem, case.method, time_limit=SECONDS)
    yield f"{case.task}: {result.status}", ""
    if result.status in ("infeasible", "unbounded"):
        # Every drawn objective is bounded below but a Poisson loss with no walls and no weight.
        if judge.known if result.status == "infeasible" else case.loss != "poisson":
            yield "false claim", result.status
        return
    if case.task == "convex" and result.status != "optimal":
        yield "unproved", f"{result!r}: {result.message}"
    elif "time_limit" in result.message:
        yield "out of time", repr(result)
    if x.value is None:
        yield from (("false claim", fault) for fault in judge.refutations(result.certificate))
        return
    answer = result[x], float(result[c]) if case.intercept else 0.0
    if case.task == "quantize" and not np.isin(answer[0], case.par.levels).all():
        yield "false claim", "off the levels"
    yield from (("false claim", fault) for fault in judge.faults(result.certificate, *answer))
    if case.task == "quantize":
        return
    for point in [answer, *wrong_points(case, *answer, rng)][rng.random() < 0.5 :]:
        x.value = point[0]
        if case.intercept:
            c.value = point[1]
        certificate = cvxpar.certify(problem)
        yield "points certified", ""
        yield from (
            ("false claim", f"certify: {fault}") for fault in judge.faults(certificate, *point)
        )


FAMILIES = {
    "plain": (draw, compare),
    "proofs": (draw, lambda case, rng: compare_proof(case, Judge)),
    "segments": (SegmentCase, lambda case, rng: compare_segments(case)),
    "mixed": (MixedCase, compare_mixed),
    "placements": (placement_case, lambda case, rng: compare_placement(case)),
}


def check(seed, family="plain"):
    draw_case, compare_case = FAMILIES[family]
    case = draw_case(seed)
    events = []
    rng = np.random.default_rng([seed, 1])
    with warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", category=RuntimeWarning, module="cvxpar")
        try:
            events += compare_case(case, rng)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            events.append(("crash", f"{error!r} in {place.name}, line {place.lineno}"))
    return [(kind, detail and f"seed {seed}, {case}\n    {detail}") for kind, detail in events]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    families = parser.add_mutually_exclusive_group()
    for family in ("segments", "mixed", "placements", "proofs"):
        families.add_argument(f"--{family}", dest="family", action="store_const", const=family)
    parser.set_defaults(family="plain")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=-1, help="processes; all cores by default")
    arguments, counts = parser.parse_args(), Counter(dict.fromkeys([*FAULTS, "unproved"], 0))
    seeds = range(arguments.first, arguments.first + arguments.count)
    calls = (delayed(check)(seed, arguments.family) for seed in seeds)
    for events in Parallel(arguments.jobs, return_as="generator")(calls):
        for kind, detail in events:
            counts[kind] += 1
            if detail:
                print(f"{kind}: {detail}", flush=True)
    for kind, count in sorted(counts.items()):
        print(f"{count:>7}  {kind}")
    return any(counts[kind] for kind in FAULTS)


if __name__ == "__main__":
    sys.exit(main())
