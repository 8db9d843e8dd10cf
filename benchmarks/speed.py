"""Time cvxpar against its peers, from building the expression to an answer with relative gap 1e-8.

    python benchmarks/speed.py [conic] [peers] [lasso] [scaling] [sparse] [path] [admm] [jobs]

With no argument it runs every part. The peers need: pip install skglm celer piqp
"""

import sys
import warnings
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from common import PEERS, best_time, least_squares, peak_memory, print_table
from scipy.special import entr, expit

import cvxpar

GAP = 1e-8
LEVELS_15, LEVELS_255 = np.arange(-7.0, 8), np.arange(-127.0, 128)
FINE_255 = np.linspace(-7, 7, 255)


class Case:
    def __init__(self, name, data, levels=LEVELS_15, lam=0.02, logistic=False):
        self.name, (self.A, self.b), self.lam, self.logistic = name, data, lam, logistic
        self.par = cvxpar.symmetric([0], [1]) if levels is None else cvxpar.convex(levels)
        self.b = np.sign(self.b) if logistic else self.b

    def loss(self, x):
        if self.logistic:
            return cp.sum(cp.logistic(-cp.multiply(self.b, self.A @ x))) / len(self.b)
        return cp.sum_squares(self.A @ x - self.b) / (2 * len(self.b))

    def problem(self, lam=None):
        x = cp.Variable(self.A.shape[1])
        return cp.Problem(cp.Minimize(self.loss(x) + (lam or self.lam) * self.par(x)))

    def cvxpar(self, method="auto"):
        result = cvxpar.solve(self.problem(), method, tol=GAP)
        assert result.status == "optimal"
        return result

    def by_hand(self, **solver):
        """The paper's formula, a maximum of affine functions of abs(x)."""
        x, knots = cp.Variable(self.A.shape[1]), self.par.levels[self.par.levels >= 0]
        slopes, values = self.par.slopes[-knots.size : -1], self.par.value(knots)
        size = cp.abs(x)
        penalty = cp.maximum(*(a * (size - q) + v for a, q, v in zip(slopes, knots, values)))
        objective = cp.Minimize(self.loss(x) + self.lam * cp.sum(penalty))
        cp.Problem(objective, [size <= knots[-1]]).solve(**solver)
        return x.value

    def gap(self, x):
        """The relative duality gap of any solver's answer, by one formula for all."""
        A, b, n, par, lam = self.A, self.b, len(self.b), self.par, self.lam
        x = par.prox(x, 0)
        if self.logistic:
            p = expit(-b * (A @ x))
            loss, u = np.logaddexp(0, -b * (A @ x)).mean(), -b * p / n
            dual = np.mean(entr(p) + entr(1 - p))
        else:
            u = (A @ x - b) / n
            loss = n * u @ u / 2
            u /= max(1, np.abs(A.T @ u).max() / (lam * par.slopes[-1]) * (1 + 1e-15))
            dual = -n * u @ u / 2 - u @ b
        value = loss + lam * par.value(x).sum()
        return (value - dual + lam * par.conjugate(-A.T @ u / lam).sum()) / value


def sparse_data(n, d, nonzeros):
    rng = np.random.default_rng(0)
    each = nonzeros // d
    rows = rng.integers(n, size=nonzeros, dtype=np.int32)
    A = sp.csc_array(
        (rng.standard_normal(nonzeros), rows, np.arange(0, nonzeros + 1, each, dtype=np.int32)),
        (n, d),
    )
    A.sum_duplicates()
    return A, A @ (3 * rng.standard_normal(d)) + 0.1 * rng.standard_normal(n)


def cases():
    small, large = least_squares(100, 1000), least_squares(500, 5000)
    return [
        Case("100 x 1000, 15 levels", small),
        Case("100 x 1000, 255 levels", small, LEVELS_255),
        Case("100 x 1000, 255 levels within 7", small, FINE_255),
        Case("500 x 5000, 15 levels", large),
        Case("100 x 1000, 15 levels, lam 1", small, lam=1.0),
        Case("100 x 1000, 255 levels, lam 1", small, LEVELS_255, lam=1.0),
        Case("500 x 5000, 15 levels, lam 1", large, lam=1.0),
        Case("100 x 1000, correlation 0.95", least_squares(100, 1000, correlation=0.95)),
        Case("100 x 1000, logistic", small, logistic=True),
        Case("sparse 500 x 5000, 1% filled", sparse_data(500, 5000, 25_000)),
        Case("2000 x 200", least_squares(2000, 200)),
    ]


def versus(case, ours, seconds, x):
    """The peer's time over ours, with its gap if that is short of the target."""
    ratio, gap = seconds / ours, case.gap(x)
    return f"{ratio:.{0 if ratio > 10 else 2}f}" + (f" (gap {gap:.0e})" if gap > GAP else "")


def until_accurate(case, ours, fit, tolerances):
    """Time a peer at the loosest tolerance that reaches the gap, or at the last one tried."""
    for tol in tolerances:
        seconds, x = best_time(lambda tol=tol: fit(tol), repeats=3, budget=1)
        if case.gap(x) <= GAP or seconds > 25 * ours:
            break
    return versus(case, ours, seconds, x)


def conic():
    rows = []
    for case in cases():
        ours = best_time(case.cvxpar, repeats=9)[0]
        row = [case.name, f"{1000 * ours:.0f}", f"{peak_memory(case.cvxpar) / 1e6:.1f}"]
        large = case.A.shape[1] > 1000 or case.par.levels.size > 15
        # QDLDL takes minutes on large dense data, and so does the default solver.
        slow = ["Clarabel, QDLDL"] * (case.A.shape[1] > 1000 and not sp.issparse(case.A))
        runs = [
            best_time(partial(case.by_hand, **peer), budget=1)
            for name, peer in PEERS.items()
            if name not in slow and not (name == "PIQP" and case.logistic)
        ]
        row.append(versus(case, ours, *min(runs, key=lambda run: run[0])))
        row.append("not run" if large else versus(case, ours, *best_time(case.by_hand)))
        rows.append(row)
    print_table(["case", "cvxpar, ms", "peak MB", "fastest peer", "default solver"], rows)


def peers():
    from skglm.datafits import Logistic, Quadratic
    from skglm.solvers import AndersonCD
    from skglm_penalty import ParPenalty

    rows = []
    for case in cases():
        par, ours = case.par, best_time(case.cvxpar, repeats=9)[0]
        arrays = (par.breakpoints.copy(), par.value(par.breakpoints), par.slopes.copy())
        A = sp.csc_matrix(case.A) if sp.issparse(case.A) else np.asfortranarray(case.A)

        most = 2000 if case.A.size <= 400_000 else 700  # unlimited, it runs for many minutes

        def fit(tol, epochs=most, case=case, A=A, arrays=arrays):
            solver = AndersonCD(
                tol=tol * case.lam, max_iter=20, max_epochs=epochs, fit_intercept=False
            )
            datafit = Logistic() if case.logistic else Quadratic()
            return solver.solve(A, case.b, datafit, ParPenalty(case.lam, *arrays))[0]

        fit(1.0, epochs=20)  # compiles
        rows.append([case.name, until_accurate(case, ours, fit, 10.0 ** -np.arange(4, 11))])
    print_table(["case", "skglm"], rows)


def lasso():
    import celer
    import sklearn.linear_model

    rows = []
    for n, d in [(100, 1000), (500, 5000)]:
        A, b = least_squares(n, d)
        A = np.asfortranarray(A)
        for share in (0.5, 0.1, 0.005):
            lam = share * np.abs(A.T @ b).max() / n
            case = Case(f"{n} x {d}, lam = {share} of its largest", (A, b), None, lam)
            ours, row = best_time(case.cvxpar, repeats=9)[0], [case.name]
            for kind, limit in ((sklearn.linear_model.Lasso, 10**5), (celer.Lasso, 200)):

                def fit(tol, kind=kind, limit=limit, case=case):
                    model = kind(case.lam, fit_intercept=False, tol=tol, max_iter=limit)
                    return model.fit(case.A, case.b).coef_

                row.append(until_accurate(case, ours, fit, 10.0 ** -np.arange(8, 13)))
            rows.append(row)
    print_table(["Lasso", "scikit-learn", "celer"], rows)


def scaling():
    def seconds(d, levels=LEVELS_15, method="auto"):
        case = Case("", least_squares(100, d), levels)
        return best_time(lambda: case.cvxpar(method), repeats=9)[0]

    base, wide = seconds(1000), seconds(10_000)
    large = Case("", least_squares(500, 5000))
    rows = [
        ["255 levels over 15, time", seconds(1000, LEVELS_255) / base],
        ["255 levels within 7 over 15, time", seconds(1000, FINE_255) / base],
        [
            "the same for the conic method",
            seconds(1000, FINE_255, "conic") / seconds(1000, method="conic"),
        ],
        ["100 x 10,000 over 100 x 1000, time", wide / base],
        ["100 x 100,000 over 100 x 10,000, time", seconds(100_000) / wide],
        ["500 x 5000, peak memory over the data", peak_memory(large.cvxpar) / large.A.nbytes],
    ]
    print_table(["ratio", "value"], [[name, f"{value:.2f}"] for name, value in rows])


def sparse():
    import resource

    case = Case("", sparse_data(10_000, 1_000_000, 10_000_000))
    seconds, result = best_time(case.cvxpar, repeats=1)
    process = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    row = [f"{seconds:.0f}", f"{result.gap / result.value:.0e}", f"{process:.2f}"]
    print_table(["10,000 x 1,000,000: seconds", "relative gap", "process peak, GB"], [row])


def path():
    rows = []
    for n, d, top, bottom in [(100, 1000, 1, 0.01), (100, 1000, 10, 0.001), (500, 5000, 1, 0.01)]:
        case, lam = Case("", least_squares(n, d)), cp.Parameter(nonneg=True)
        values = np.geomspace(top, bottom, 30)

        def walk(case=case, lam=lam, values=values):
            x = cp.Variable(case.A.shape[1])
            problem = cp.Problem(cp.Minimize(case.loss(x) + lam * case.par(x)))
            assert all(r.status == "optimal" for r in cvxpar.path(problem, lam, values, tol=GAP))

        ratio = best_time(walk)[0] / best_time(case.cvxpar, repeats=9)[0]
        rows.append([f"{n} x {d}, lam from {top} to {bottom}", f"{ratio:.1f}"])
    print_table(["30-point path", "cold solves at lam = 0.02"], rows)


def admm():
    A, b = least_squares(20, 200)
    x, par, steps = cp.Variable(200), cvxpar.nonconvex(LEVELS_15), 200
    loss, limits = cp.norm1(A @ x - b) / 20, [cp.sum(x) <= 5]
    problem = cp.Problem(cp.Minimize(loss + 0.05 * par(x)), limits)
    options = {"rho": 0.1, "rho_update": "fixed", "restarts": 0, "polish": False, "tol": 1e-300}

    def ours():
        history = cvxpar.solve(problem, "admm", max_iter=steps, **options).history
        return np.median(np.diff(history.time))

    root, target = cp.Parameter(nonneg=True, value=0.05**0.5), cp.Parameter(200)
    bare, z, y = (
        cp.Problem(cp.Minimize(loss + cp.sum_squares(root * x - target)), limits),
        0,
        np.zeros(200),
    )
    times = []
    for _ in range(steps):
        target.value = root.value * (z - y)
        times.append(best_time(lambda: bare.solve(cp.CLARABEL), repeats=1)[0])
        z = par.prox(x.value + y, 0.5)
        y = y + x.value - z
    rows = [["one iteration over a bare DPP re-solve, time", f"{ours() / np.median(times):.2f}"]]

    def memory(size):
        w = cp.Variable(size)
        fit = cp.norm1(w - np.random.default_rng(0).normal(size=size))
        large = cp.Problem(cp.Minimize(fit + par(w)))
        return peak_memory(lambda: cvxpar.solve(large, "admm", time_limit=1e-9, **options))

    rows.append(
        ["100,000 entries over 10,000, peak memory", f"{memory(10**5) / memory(10**4):.1f}"]
    )
    print_table(["ADMM with a CVXPY x-step", "ratio"], rows)


def jobs():
    from cvxpar.estimators import PARRegressorCV

    A, b = least_squares(300, 1500)
    times = [
        best_time(lambda n=n: PARRegressorCV(cv=6, n_jobs=n).fit(A, b), repeats=2, budget=99)[0]
        for n in (1, 2)
    ]
    print_table(
        ["6-fold CV, 300 x 1500: seconds", "speed-up of n_jobs=2"],
        [[f"{times[0]:.1f}", f"{times[0] / times[1]:.2f}"]],
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    # The sparse part is first, since it reports the process's peak memory.
    parts = [sparse, conic, peers, lasso, scaling, path, admm, jobs]
    for part in parts:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
