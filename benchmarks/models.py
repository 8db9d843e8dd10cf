"""cvxpar under other losses and constraints, against the fastest hand-written model.

    python benchmarks/models.py [convex] [nonconvex] [others] [resolves] [columns] [memory]

With no argument it runs every part. Run it on one thread. The peers need: pip install piqp
"""

import sys
import time
import warnings

import cvxpy as cp
import numpy as np
from common import PEERS, best_time, least_squares, print_table

import cvxpar

LEVELS = np.arange(-7.0, 8)
CONVEX, DISTANCE = cvxpar.convex(LEVELS), cvxpar.nonconvex(LEVELS)
SEEDS = 3


class Data:
    """100 x 1000 by default. `width` multiplies the columns, and the samples of the signal."""

    def __init__(self, seed, width=1, rows=100):
        rng, d = np.random.default_rng(seed), 1000 * width
        self.A, self.G = rng.standard_normal((rows, d)), rng.standard_normal((20, d))
        self.b = self.A @ (3 * rng.standard_normal(d))
        self.counts = rng.poisson(np.exp(self.b / self.b.std()))
        signal = np.cumsum(rng.choice([-1, 0, 1], 10 * d, p=[0.1, 0.8, 0.1]))
        self.signal, self.X = signal + rng.normal(0, 0.3, 10 * d), rng.standard_normal((800, 40))
        scores = self.X @ rng.standard_normal((40, 6)) + rng.gumbel(size=(800, 6))
        self.classes = np.eye(6)[scores.argmax(axis=1)]
        self.x, self.y, self.W = cp.Variable(d), cp.Variable(10 * d), cp.Variable((40, 6))
        self.t, self.T = self.A @ self.x, self.X @ self.W
        self.r = self.t - self.b
        self.squares = cp.sum_squares(self.r) / (2 * rows)


# name: data -> (loss, the PAR's argument, constraints, lam)
CASES = {
    "squares": lambda m: (m.squares, m.x, [], 0.02),
    "one inequality": lambda m: (m.squares, m.x, [cp.sum(m.x) <= -50], 0.02),
    "20 inequalities": lambda m: (m.squares, m.x, [m.G @ m.x <= -1], 0.02),
    "ball": lambda m: (m.squares, m.x, [cp.norm(m.x) <= 20], 0.02),
    "noise bound": lambda m: (0, m.x, [cp.norm(m.r) <= 1], 1),
    "absolute": lambda m: (cp.norm1(m.r) / 100, m.x, [], 0.002),
    "minimax": lambda m: (cp.norm_inf(m.r), m.x, [], 0.2),
    "hinge": lambda m: (cp.mean(cp.pos(1 - cp.multiply(np.sign(m.b), m.t / 30))), m.x, [], 0.002),
    "Poisson": lambda m: (
        cp.sum(cp.exp(m.t / 100) - cp.multiply(m.counts, m.t / 100)),
        m.x,
        [],
        0.02,
    ),
    "softmax": lambda m: (
        (cp.sum(cp.log_sum_exp(m.T, axis=1)) - cp.vdot(m.classes, m.T)) / 800,
        m.W,
        [],
        0.001,
    ),
    "steps": lambda m: (cp.sum_squares(m.y - m.signal), cp.diff(m.y), [], 1),
}
# These go to Clarabel.
OTHERS = {
    "sum_largest": lambda m: (cp.sum_largest(cp.abs(m.r), 10) / 10, m.x, [], 0.02),
    "cp.SOC": lambda m: (0, m.x, [cp.SOC(cp.Constant(1), m.r)], 1),
    "3-norm": lambda m: (cp.pnorm(m.r, 3), m.x, [], 0.5),
}


def timed(problem_of, solve, repeats=3):
    """The least time to solve a newly built problem, and the answer."""
    problems = [problem_of() for _ in range(repeats)]
    return best_time(lambda: solve(problems.pop()), repeats)


def ours(case, seed, par=CONVEX, repeats=5, **size):
    def problem_of():
        loss, z, rules, lam = case(Data(seed, **size))
        return cp.Problem(cp.Minimize(loss + lam * par(z)), rules)

    return timed(problem_of, cvxpar.solve, repeats)


def by_hand(case, seed, peer):
    """The PAR as a maximum of affine functions of abs(z)."""

    def problem_of():
        loss, z, rules, lam = case(Data(seed))
        size = cp.abs(z)
        pieces = cp.maximum(*[(k + 0.5) * size - k * (k + 1) / 2 for k in range(7)])
        return cp.Problem(cp.Minimize(loss + lam * cp.sum(pieces)), [*rules, size <= 7])

    try:
        return timed(problem_of, lambda problem: problem.solve(**peer))
    except cp.SolverError:  # PIQP takes no cones
        return np.inf, np.nan


def speed_up(case, seed, peers):
    """Our time, the time of the fastest peer that is right over ours, and that peer."""
    runs = {name: by_hand(case, seed, peer) for name, peer in peers.items()}
    seconds, result = ours(case, seed)
    assert result.status == "optimal"
    right = {
        name: run[0] for name, run in runs.items() if np.isclose(run[1], result.value, 1e-5, 0)
    }
    if not right:
        return seconds, np.nan, "none"
    fastest = min(right, key=right.get)
    return seconds, right[fastest] / seconds, fastest


def convex():
    rows = []
    for name, case in CASES.items():
        seconds, ratios, peers = zip(*(speed_up(case, seed, PEERS) for seed in range(SEEDS)))
        figures = (
            f"{1000 * np.median(seconds):.0f}",
            f"{np.nanmedian(ratios):.1f}",
            f"{np.nanmin(ratios):.1f}",
        )
        rows.append([name, *figures, max(peers, key=peers.count)])
    print_table(["case", "cvxpar, ms", "speed-up", "least", "fastest peer"], rows)


def nonconvex():
    runs = {name: ours(case, 0, DISTANCE, repeats=2) for name, case in CASES.items()}
    rows = [
        [
            name,
            f"{seconds / runs['squares'][0]:.1f}",
            r.status,
            f"{r.quantization_rate:.0%}",
            f"{r.value:.3g}",
        ]
        for name, (seconds, r) in runs.items()
    ]
    print_table(
        ["case", f"time over {runs['squares'][0]:.1f} s", "status", "on levels", "objective"], rows
    )


def others():
    default = {"Clarabel": {"solver": cp.CLARABEL}}
    rows = [[name, f"{1 / speed_up(case, 0, default)[1]:.2f}"] for name, case in OTHERS.items()]
    print_table(["case", "our time over the hand-written model's"], rows)


def resolves():
    rows, (A, b), rng = [], least_squares(20, 10, spread=1), np.random.default_rng(0)
    for name, loss in (("squares", cp.sum_squares), ("absolute", cp.norm1)):
        x, target, times = cp.Variable(10), cp.Parameter(20), []
        objective = cp.Minimize(loss(A @ x - target) / 40 + 0.1 * CONVEX(x))
        problems = [cp.Problem(objective, [cp.sum(x) <= 0]) for _ in range(2)]
        for _ in range(300):
            target.value = b + 0.3 * rng.standard_normal(20)
            start = time.perf_counter()
            problems[0].solve()
            middle = time.perf_counter()
            cvxpar.solve(problems[1])
            times.append((middle - start, time.perf_counter() - middle))
        plain, own = np.median(times, axis=0)
        rows.append([name, f"{1000 * own:.1f}", f"{own / plain:.1f}"])
    print_table(["10 entries, one inequality", "cvxpar, ms", "over plain CVXPY's re-solve"], rows)


def columns():
    rows = [
        [name, f"{ours(case, 0, width=10)[0] / ours(case, 0)[0]:.1f}"]
        for name, case in CASES.items()
        if name != "softmax"
    ]
    print_table(["case", "time for ten times the columns"], rows)


def memory():
    import resource

    seconds, result = ours(CASES["absolute"], 0, repeats=1, width=10, rows=1000)
    process = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    row = [f"{seconds:.0f}", result.status, f"{process:.2f}"]
    print_table(["absolute, 1000 x 10,000: seconds", "status", "process peak, GB"], [row])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    # The memory part is first, since it reports the process's peak.
    for part in (memory, convex, nonconvex, others, resolves, columns):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
