"""Problems, and independent answers to compare with. Nothing here uses cvxpar's solvers or atom."""

import itertools

import cvxpy as cp
import numpy as np
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import cvxpar

TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
# CVXPY 1.8 finds the shape of a sum by summing an uninitialised array.
UNINITIALISED = "ignore:.*encountered in reduce"
UNEVEN = [-2.0, -0.7, 0.0, 0.9, 2.5]


def data(n, d, seed=0, spread=2.0, noise=0.1):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, d))
    return A, A @ (spread * rng.standard_normal(d)) + noise * rng.standard_normal(n)


def squares(A, b, x):
    return cp.sum_squares(A @ x - b) / (2 * len(b))


def logistic(A, b, x):
    return cp.sum(cp.logistic(-cp.multiply(np.sign(b), A @ x))) / len(b)


def huber(A, b, x):
    return cp.sum(cp.huber(A @ x - b, 0.5)) / len(b)


def least_squares(A, b, par, lam, constraints=lambda x: []):
    x = cp.Variable(A.shape[1])
    return cp.Problem(cp.Minimize(squares(A, b, x) + lam * par(x)), constraints(x)), x


class ByHand:
    """A convex PAR written out with cp.maximum. Its walls collect in `walls`."""

    def __init__(self, par, walls):
        self.par, self.walls = par, walls

    def elementwise(self, x):
        knots, slopes = self.par.breakpoints, self.par.slopes
        anchors = np.r_[knots[0], knots]
        lines = [
            slope * (x - anchor) + self.par.value(anchor)
            for slope, anchor in zip(slopes, anchors)
            if np.isfinite(slope)
        ]
        self.walls += [x >= knots[0]] if np.isinf(slopes[0]) else []
        self.walls += [x <= knots[-1]] if np.isinf(slopes[-1]) else []
        return cp.maximum(*lines, lines[0])

    def __call__(self, x):
        return cp.sum(self.elementwise(x))


def by_hand(build, *pars):
    """Solve build(*pars) with each PAR written by hand, and return the solved problem."""
    walls = []
    problem = build(*(ByHand(par, walls) for par in pars))
    reference = cp.Problem(problem.objective, problem.constraints + walls)
    try:
        reference.solve(solver=cp.CLARABEL, **TIGHT)
    except BaseException as error:  # Clarabel can panic at tight tolerances
        if type(error).__name__ not in ("SolverError", "PanicException"):
            raise
        reference = cp.Problem(reference.objective, reference.constraints)
        reference.solve(solver=cp.CLARABEL)
    return reference


def global_by_enumeration(A, b, par, lam):
    """The least-squares optimum, as the best over all choices of a piece for each entry.

    A must have full column rank.
    """
    n, d = A.shape
    edges, slopes = np.r_[-np.inf, par.breakpoints, np.inf], par.slopes
    x = np.full(d, par.breakpoints[0])
    best = np.sum((A @ x - b) ** 2) / (2 * n) + lam * par.value(x).sum()
    for pieces in itertools.product(np.flatnonzero(np.isfinite(slopes)), repeat=d):
        k = np.array(pieces)
        target = b - n * lam * np.linalg.pinv(A).T @ slopes[k]
        x = lsq_linear(A, target, (edges[k], edges[k + 1]), method="bvls", tol=1e-14).x
        x = np.clip(x, edges[k], edges[k + 1])
        best = min(best, np.sum((A @ x - b) ** 2) / (2 * n) + lam * par.value(x).sum())
    return best


def all_points(levels, d):
    return np.array(list(itertools.product(levels, repeat=d)), dtype=float)


def error_feedback(A, b, levels, damping=0.01):
    """Plain sequential rounding with error feedback, from the damped least-squares fit."""
    levels, H = np.asarray(levels, dtype=float), A.T @ A
    H = H + damping * np.mean(np.diag(H)) * np.eye(len(H))
    x, R = np.linalg.solve(H, A.T @ b), np.linalg.cholesky(np.linalg.inv(H)).T
    for j in range(len(x)):
        level = levels[np.abs(levels - x[j]).argmin()]
        x[j + 1 :] -= (x[j] - level) / R[j, j] * R[j, j + 1 :]
        x[j] = level
    return x


def textbook_admm(A, b, par, lam):
    """The best objective met in 2000 iterations with Boyd et al.'s residual balancing."""
    n, d = A.shape
    values, vectors = np.linalg.eigh(A.T @ A / n)
    z, y, rho, best = np.zeros(d), np.zeros(d), 1.0, np.inf
    for _ in range(2000):
        x = vectors @ (vectors.T @ (A.T @ b / n + rho * (z - y)) / (values + rho))
        before, z = z, par.prox(x + y, lam / rho)
        y = y + x - z
        primal, dual = np.linalg.norm(x - z), rho * np.linalg.norm(z - before)
        factor = 2 if primal > 10 * dual else 0.5 if dual > 10 * primal else 1
        factor = factor if 1e-6 < rho * factor < 1e6 else 1
        rho, y = rho * factor, y / factor
        best = min(best, np.sum((A @ z - b) ** 2) / (2 * n) + lam * par.value(z).sum())
    return best


@st.composite
def pars(draw, convex=False):
    """Any PAR: uneven, asymmetric, with flats, ties, walls or open ends."""
    count = draw(st.integers(1, 9))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    coarse = draw(st.booleans())
    gaps, slopes = rng.uniform(0.1, 2, count), rng.normal(0, 2, count + 1)
    gaps, slopes = (np.ceil(gaps), slopes.round()) if coarse else (gaps, slopes)
    slopes = np.sort(slopes) if convex else slopes
    knots = np.cumsum(gaps) - draw(st.integers(0, 8))
    values = np.r_[0, np.cumsum(slopes[1:-1] * np.diff(knots))] + rng.integers(-2, 3)
    left = -np.inf if draw(st.booleans()) else slopes[0]
    right = np.inf if draw(st.booleans()) else slopes[-1]
    return cvxpar.PAR(knots, values, left, right)


def layer(inputs, outputs, seed=0):
    """Correlated activations of uneven sizes, and weights."""
    rng = np.random.default_rng(seed)
    mixing = rng.standard_normal((inputs, inputs)) / np.arange(1, inputs + 1)[:, None] ** 0.5
    X = rng.standard_normal((4 * inputs, inputs)) @ (mixing + 0.7 * np.eye(inputs))
    return X * rng.lognormal(0, 0.3, inputs), rng.standard_t(8, (inputs, outputs))


def gptq(X, W, step, par=None):
    """Error feedback in the order of falling activation, on the levels -4 to 3 by default."""
    H, step = X.T @ X, np.broadcast_to(step, W.shape)
    order, V = np.argsort(-H.diagonal()), W.copy()
    H = H[order][:, order] + 0.01 * H.diagonal().mean() * np.eye(len(H))
    for k, row in enumerate(np.linalg.cholesky(np.linalg.inv(H)).T):
        i = order[k]
        rounded = (par or cvxpar.allowed(range(-4, 4))).round(V[i] / step[i]) * step[i]
        V[order[k:]] -= np.outer(row[k:] / row[k], V[i] - rounded)
        V[i] = rounded
    return V
