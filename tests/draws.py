"""Whole random problems for the differential test, each fixed by one seed."""

from dataclasses import dataclass
from functools import cache

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp
from sklearn import datasets

import cvxpar

# name: (the loss in CVXPY, the loss in NumPy), of the scores t and the targets y. The NumPy form
# takes one row of scores for each point.
LOSSES = {
    "squares": (
        lambda t, y: cp.sum_squares(t - y) / len(y),
        lambda t, y: np.mean((t - y) ** 2, axis=-1),
    ),
    "absolute": (
        lambda t, y: cp.norm1(t - y) / len(y),
        lambda t, y: np.mean(np.abs(t - y), axis=-1),
    ),
    "quantile": (
        lambda t, y: cp.sum(cp.maximum(0.8 * (y - t), 0.2 * (t - y))) / len(y),
        lambda t, y: np.mean(np.maximum(0.8 * (y - t), 0.2 * (t - y)), axis=-1),
    ),
    "minimax": (lambda t, y: cp.norm_inf(t - y), lambda t, y: np.abs(t - y).max(axis=-1)),
    "norm": (lambda t, y: cp.norm(t - y), lambda t, y: np.linalg.norm(t - y, axis=-1)),
    "huber": (
        lambda t, y: cp.sum(cp.huber(t - y, 0.7)) / len(y),
        lambda t, y: np.where(abs(t - y) < 0.7, (t - y) ** 2, 1.4 * abs(t - y) - 0.49).mean(
            axis=-1
        ),
    ),
    "logistic": (
        lambda t, y: cp.sum(cp.logistic(-cp.multiply(y, t))) / len(y),
        lambda t, y: np.logaddexp(0, -y * t).mean(axis=-1),
    ),
    "hinge": (
        lambda t, y: cp.sum(cp.pos(1 - cp.multiply(y, t))) / len(y),
        lambda t, y: np.maximum(1 - y * t, 0).mean(axis=-1),
    ),
    "squared hinge": (
        lambda t, y: cp.sum_squares(cp.pos(1 - cp.multiply(y, t))) / len(y),
        lambda t, y: np.mean(np.maximum(1 - y * t, 0) ** 2, axis=-1),
    ),
    "poisson": (
        lambda t, y: cp.sum(cp.exp(t) - cp.multiply(y, t)) / len(y),
        lambda t, y: np.mean(np.exp(t) - y * t, axis=-1),
    ),
    "softmax": (
        lambda t, y: cp.log_sum_exp(cp.hstack([t - y, y - t])),
        lambda t, y: logsumexp(np.concatenate([t - y, y - t], axis=-1), axis=-1),
    ),
    "insensitive": (
        lambda t, y: cp.sum(cp.maximum(cp.abs(t - y), 0.4)) / len(y),
        lambda t, y: np.maximum(np.abs(t - y), 0.4).mean(axis=-1),
    ),
    "linear": (lambda t, y: y @ t / len(y), lambda t, y: t @ y / len(y)),
}
CLASSIFYING = ("logistic", "hinge", "squared hinge")
PIECEWISE_LINEAR = ("absolute", "quantile", "minimax", "hinge", "insensitive", "linear")
DATA = ("gaussian", "raw", "uncentred", "collinear", "binary", "sparse", "table")
CONSTRAINTS = ("none", "none", "none", "equality", "inequalities", "bounds", "ball", "mixed")
TABLES = (datasets.load_breast_cancer, datasets.load_wine, datasets.load_iris, datasets.load_digits)


@dataclass
class Draw:
    """cost * (loss(A x + c, y) + lam * par(x)), with E x = e, G x <= g and x in a ball."""

    task: str  # "convex", "nonconvex" or "quantize"
    method: str
    loss: str
    gram: bool  # whether squares are written as a quadratic form
    data: str
    A: np.ndarray
    y: np.ndarray
    intercept: bool
    par: cvxpar.PAR
    step: float  # the unit of x
    lam: float
    cost: float
    E: np.ndarray
    e: np.ndarray
    G: np.ndarray
    g: np.ndarray
    centre: np.ndarray
    radius: float
    order: float  # of the ball's norm

    def problem(self):
        """The problem as a user would write it, with its variables."""
        x, c = cp.Variable(self.A.shape[1]), cp.Variable() if self.intercept else None
        A, y = sp.csr_array(self.A) if self.data == "sparse" else self.A, self.y
        if self.gram:
            B, w = (
                (np.c_[self.A, np.ones(len(y))], cp.hstack([x, c]))
                if c is not None
                else (self.A, x)
            )
            loss = (cp.quad_form(w, cp.psd_wrap(B.T @ B)) - 2 * (y @ B) @ w + y @ y) / len(y)
        else:
            loss = LOSSES[self.loss][0](A @ x if c is None else A @ x + c, y)
        objective = self.cost * (loss + self.lam * self.par(x))
        return cp.Problem(cp.Minimize(objective), self.constraints(x)), x, c

    def constraints(self, x, unit=1.0):
        """The constraints on a variable x that is measured in `unit`."""
        limits = [self.E @ x == self.e / unit] if self.e.size else []
        limits += [self.G @ x <= self.g / unit] if self.g.size else []
        if self.radius < np.inf:
            limits.append(cp.norm(x - self.centre / unit, self.order) <= self.radius / unit)
        return limits

    def __str__(self):
        shape, gram = "{} x {}".format(*self.A.shape), " (gram)" * self.gram
        rules = f"{self.e.size} equalities, {self.g.size} inequalities, radius {self.radius:.3g}"
        rules += f" in the {self.order}-norm" * bool(self.radius < np.inf)
        return (
            f"{self.task} by {self.method}: {self.loss}{gram}, {self.data} {shape}, intercept "
            f"{self.intercept}, lam {self.lam:.3g}, cost {self.cost:g}, {self.par}, {rules}"
        )


def draw(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    task = rng.choice(["convex", "quantize", "nonconvex"], p=[0.8, 0.13, 0.07])
    loss, data = pick(*LOSSES, "squares", "squares"), pick(*DATA)
    most = {"convex": 12, "quantize": 4, "nonconvex": 4 if loss in PIECEWISE_LINEAR else 2}[task]
    A = _data(rng, data, pick(6, 12, 30, 30, 60), int(rng.integers(2, most + 1)))
    d = A.shape[1]
    levels = _levels(rng, few=task != "convex") * pick(1, 1, 0.5, 0.1)
    if loss == "poisson" and rng.random() < 0.9:  # or else the optimum is often beyond 1e20
        levels = levels / max(np.abs(A).sum(axis=1).max() * np.abs(levels).max() / 30, 1)
    truth = rng.uniform(levels[0], levels[-1], d) * pick(0.5, 1, 1, 2)
    truth = levels[rng.integers(levels.size, size=d)] if rng.random() < 0.15 else truth
    intercept = loss != "linear" and rng.random() < 0.5
    y = _targets(rng, loss, A @ truth, intercept)

    step = pick(1, 1, 1, 1, 1e-4, 1e3)
    family = pick(*(CONVEX if task == "convex" else NONCONVEX + CONVEX * (task == "quantize")))
    par = family(levels * step, rng)
    lam = pick(0.3, 0.1, 0.01, 1.0, 0.7, 0.05, 10 ** rng.uniform(-4, 2), pick(0, 1e-8, 1e-6, 1e4))
    lam = lam if step == 1 else lam / (step * np.abs(par.slopes[np.isfinite(par.slopes)]).max())

    # The constraints pass near a point on the levels, so most discrete problems are feasible.
    rule, inside = pick(*CONSTRAINTS), levels[rng.integers(levels.size, size=d)]
    E = rng.integers(1, 3, (int(rule in ("equality", "mixed")), d)).astype(float)
    G = rng.standard_normal((2 * (rule in ("inequalities", "mixed")), d))
    G = np.r_[np.eye(d), -np.eye(d)] if rule == "bounds" or loss == "linear" else G
    g = G @ inside + np.ptp(levels) * rng.uniform(-0.02, 0.5, len(G))
    radius = np.ptp(levels) * rng.uniform(0.1, 0.6) if rule == "ball" else np.inf
    method = {
        "convex": pick(*["auto"] * 12, "conic", "conic", "admm" if loss == "squares" else "auto"),
        "quantize": pick("auto", "global"),
        "nonconvex": pick(
            "global", "auto" if loss in ("squares", "huber", "logistic") else "global"
        ),
    }[task]
    gram = loss == "squares" and rng.random() < 0.3
    scaled = (
        E,
        E @ inside * step,
        G,
        g * step,
        inside * step,
        radius * step,
        pick(2, 2, 1, np.inf),
    )
    cost = pick(1, 1, 1, 1, 1e-6, 1e6)
    return Draw(
        task, method, loss, gram, data, A / step, y, intercept, par, step, lam, cost, *scaled
    )


@cache
def _table(index):
    if index == len(TABLES):
        return datasets.load_diabetes(return_X_y=True, scaled=False)[0]
    return TABLES[index](return_X_y=True)[0]


def _data(rng, kind, n, d):
    A = rng.standard_normal((n, d))
    if kind == "table":
        table = _table(int(rng.integers(len(TABLES) + 1)))
        return table[rng.permutation(len(table))[:n]][:, rng.permutation(table.shape[1])[:d]]
    return {
        "gaussian": (A - A.mean(axis=0)) / A.std(axis=0) if rng.random() < 0.5 else A,
        "raw": np.abs(A) * 10 ** rng.uniform(-2, 3, d),
        "uncentred": A + 10 ** rng.uniform(0, 3, d),
        "collinear": A[:, :1] + rng.choice([0, 1e-6, 1e-4, 1e-2]) * A,
        "binary": 1.0 * (A > 0.5),
        "sparse": A * (rng.random((n, d)) < 0.3),
    }[kind]


def _levels(rng, few):
    if rng.random() < 0.3:
        levels = np.cumsum(rng.uniform(0.2, 1.5, 3 if few else 6))
        return levels - levels[rng.integers(levels.size)]
    choices = [(-1, 2), (0, 2), (0, 4), (1, 4)] + [(-3, 4), (-3, 4), (-7, 8), (-30, 31)] * (not few)
    return np.arange(*choices[rng.integers(len(choices))], dtype=float)


def _targets(rng, loss, score, intercept):
    standard, noise = (score - score.mean()) / (score.std() + 1e-9), rng.standard_normal(score.size)
    if loss in CLASSIFYING:
        return np.where(standard + rng.choice([0, 0.5, 2]) * noise > 0.1, 1.0, -1.0)
    if loss == "poisson":
        counts = rng.poisson(np.exp(standard / 2 + rng.choice([0, 3]))).astype(float)
        return np.r_[counts[:-1], counts[-1] + 1]
    if loss == "linear":
        return noise
    return score + intercept * rng.choice([0, 50]) + rng.choice([0, 0.1, 1, 1, 1]) * noise


def _discounts(levels, rng):
    """A price table whose unit price falls, stays put or almost does."""
    prices = 10 - np.cumsum(rng.choice([0, 1e-11, 0.4, 1.3], levels.size - 1))
    return cvxpar.PAR(levels, np.r_[0, np.cumsum(prices * np.diff(levels))], levels=levels)


def _any_convex(levels, rng):
    slopes = np.cumsum(rng.choice([0, 1e-10, 0.5, 1], levels.size + 1))
    slopes -= slopes[slopes.size // 2]
    values = np.r_[0, np.cumsum(slopes[1:-1] * np.diff(levels))]
    par = cvxpar.PAR(
        levels, values, slopes[0] - 0.5, rng.choice([np.inf, slopes[-1] + 0.5]), levels
    )
    return par.envelope()


CONVEX = (
    lambda levels, rng: cvxpar.convex(levels),
    lambda levels, rng: cvxpar.convex(levels),
    lambda levels, rng: cvxpar.ridge(levels),
    lambda levels, rng: cvxpar.ridge(levels),
    lambda levels, rng: cvxpar.lasso(levels),
    _any_convex,
)
NONCONVEX = (
    lambda levels, rng: cvxpar.nonconvex(levels),
    lambda levels, rng: cvxpar.nonconvex(levels),
    lambda levels, rng: cvxpar.quasiconvex(levels),
    lambda levels, rng: cvxpar.bridge(levels),
    _discounts,
)
