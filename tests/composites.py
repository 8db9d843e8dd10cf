"""Spellings of the losses and constraints that the reader sees as functions of rows."""

import cvxpy as cp
import numpy as np


class Parts:
    """Fresh variables and data for one model."""

    def __init__(self, seed, n, d, p):
        rng, self.p = np.random.default_rng(seed), p
        self.A, self.G = rng.normal(size=(n, d)), rng.normal(size=(3, d))
        self.b, self.near = self.A @ rng.normal(size=d) + rng.normal(size=n), rng.normal(size=d) / 4
        self.w, self.labels = rng.uniform(0.5, 2, n), np.eye(3)[np.arange(n) % 3]
        self.x, self.c, self.X = cp.Variable(d), cp.Variable(), cp.Variable((d, 3))
        self.t, self.T = self.A @ self.x, self.A @ self.X + cp.Variable((1, 3))
        self.r, self.margin = (
            self.t + self.c - self.b,
            cp.multiply(np.sign(self.b), self.t + self.c),
        )
        self.fit, self.zeros = cp.sum_squares(self.r) / n, self.w * (np.arange(n) % 3 > 0)
        self.closest = np.linalg.norm(self.b) * 0.8


LOSSES = {
    "absolute": lambda m: cp.norm1(m.r),
    "weighted absolute": lambda m: m.zeros @ cp.abs(m.r),
    "absolute by column": lambda m: cp.norm(m.T - m.labels, 1, axis=0) @ m.w[:3],
    "hinge": lambda m: cp.sum(cp.pos(1 - m.margin)),
    "hinge as a minimum": lambda m: -cp.sum(cp.minimum(m.margin, 1)),
    "quantile": lambda m: cp.sum(cp.maximum(0.8 * m.r, -0.2 * m.r)),
    "quantile in parts": lambda m: cp.sum(0.8 * cp.pos(m.r) + 0.2 * cp.neg(m.r)),
    "quantile as a tilt": lambda m: cp.sum(0.5 * cp.abs(m.r) + 0.3 * m.r),
    "unrelated maximum": lambda m: cp.sum(cp.maximum(m.t - m.b, -m.A[::-1] @ m.x)) + m.fit,
    "three-way maximum": lambda m: cp.sum(cp.maximum(m.r - 0.3, -m.r - 0.3, 0)),
    "insensitive": lambda m: cp.sum(cp.maximum(cp.abs(m.r), 0.3)),
    "support vectors": lambda m: cp.sum(cp.pos(cp.abs(m.r) - m.w / 4)),
    "minimax": lambda m: cp.norm_inf(m.r),
    "largest absolute": lambda m: cp.max(cp.abs(m.r)),
    "worst margin": lambda m: m.fit - cp.min(m.margin),
    "largest entry": lambda m: m.fit + cp.norm_inf(m.x),
    "multiclass hinge": lambda m: (
        cp.sum(cp.max(m.T + 1 - m.labels, axis=1)) - cp.vdot(m.labels, m.T)
    ),
    "norm": lambda m: 3 * cp.norm(m.r),
    "norm of entries": lambda m: m.fit + cp.norm(m.x - m.near),
    "norms by row": lambda m: m.zeros @ cp.norm(m.T - 3 * m.labels, axis=1),
    "group lasso": lambda m: cp.sum_squares(m.T - 3 * m.labels) + cp.sum(cp.norm(m.X, axis=1)),
    "poisson": lambda m: cp.sum(cp.exp(m.t + m.c) - cp.multiply(np.abs(m.b).round(), m.t + m.c)),
    "softmax": lambda m: cp.sum(cp.log_sum_exp(m.T, axis=1)) - cp.vdot(m.labels, m.T),
    "softmax by column": lambda m: cp.sum(cp.log_sum_exp(m.T.T, axis=0)) - cp.vdot(m.labels, m.T),
    "smooth maximum": lambda m: cp.log_sum_exp(cp.hstack([m.r, -m.r])),
    "logistic and lasso": lambda m: m.zeros @ cp.logistic(-m.margin) + 0.1 * cp.norm1(m.x),
    "huber and variation": lambda m: cp.sum(cp.huber(m.r)) + cp.tv(m.x),
    "squared hinge and steps": lambda m: cp.sum_squares(cp.pos(1 - m.margin)) + m.p(cp.diff(m.x)),
    "logarithm": lambda m: m.fit - m.w[:3] @ cp.log(m.G @ m.x + 0.5) - cp.sum(cp.log1p(m.x)),
    "entropy": lambda m: m.fit - cp.sum(cp.entr(m.x + 0.2)) / 3,
    "divergences": lambda m: (
        m.fit + cp.sum(cp.kl_div(m.x + 0.2, 0.7)) + cp.sum(cp.rel_entr(m.G @ m.x + 1, m.w[:3]))
    ),
    "three halves": lambda m: m.w @ cp.abs(m.r) ** 1.5,
    "fourth and third powers": lambda m: cp.sum(m.r**4) + cp.sum(cp.power(m.x + 0.3, 3)),
    "root and inverse": lambda m: (
        m.fit - cp.sum(cp.sqrt(m.x + 0.4)) / 9 + cp.sum(cp.inv_pos(m.G @ m.x + 1))
    ),
    "two PARs": lambda m: m.fit + 0.1 * m.p(0.3 - 2 * m.x),
}
CONSTRAINTS = {
    "inequalities": lambda m: [m.G @ m.x <= -0.2, m.x >= -0.6, m.x[0] == 0.1],
    "equality and inequality": lambda m: [cp.sum(m.x) == 1, m.G[0] @ m.x >= 0.3],
    "ball": lambda m: [2 * cp.norm(m.x - m.near) <= 1],
    "slack ball": lambda m: [cp.norm(m.x) <= 100],
    "noise bound": lambda m: [cp.norm(m.r) <= m.closest],
    "squares": lambda m: [cp.sum_squares(m.x - m.near) + 3 * cp.sum_squares(m.G @ m.x) <= 2],
    "quad_form": lambda m: [cp.quad_form(m.x, m.G.T @ m.G + np.eye(m.x.size)) <= 0.5],
    "robust": lambda m: [cp.norm(m.G @ m.x) + m.near @ m.x <= 0.3],
    "turnover": lambda m: [cp.norm1(m.x - m.near) <= 1, cp.sum(m.x) == m.near.sum()],
    "value at risk": lambda m: [m.c + cp.mean(cp.pos(m.t - m.c)) <= 0.1],
    "two budgets": lambda m: [cp.norm1(m.x) + cp.norm(m.x) <= 2, cp.norm(m.G @ m.x) <= 0.2],
    "PAR budget": lambda m: [m.p(m.x - m.near) <= m.p(cp.Constant(0 * m.near)).value + 0.5],
    "largest plus sum": lambda m: [cp.max(m.G @ m.x) + cp.norm1(m.x) <= 1],
    "norms of rows": lambda m: [cp.norm(m.X + m.x[:, None] - 1, axis=1) <= 1.2],
    "squares of rows": lambda m: [cp.sum(cp.square(m.X + m.x[:, None] - 1), axis=1) <= 1.3],
    "apparent power": lambda m: [(m.x - 1) ** 2 + cp.square(m.X[:, 0] - 0.5) <= 0.8 + m.near**2],
    "cones": lambda m: [
        cp.norm(cp.vstack([m.X.T - 0.4, m.near]), axis=0) <= m.x + 0.6,
        cp.norm(m.x) <= 2,
    ],
    "many robust rows": lambda m: [
        2 * cp.norm(np.roll(m.G, k) @ m.x) + np.roll(m.near, k) @ m.x <= 1 + k / 9
        for k in range(22)
    ],
    "many balls": lambda m: [
        cp.sum_squares(np.roll(m.G, k) @ m.x - 0.1) <= 0.5 + k / 9 for k in range(22)
    ],
    "box": lambda m: [cp.abs(m.x - m.near) <= 0.3],
    "rate": lambda m: [cp.abs(cp.diff(m.x)) <= 0.3, cp.norm_inf(m.G @ m.x) <= 0.2],
    "epigraph": lambda m: [cp.norm_inf(m.x) <= m.c + 0.2],
    "floor": lambda m: [cp.minimum(m.G @ m.x, 1 - m.G @ m.x) >= 0.2, cp.min(m.x) >= -0.9],
}
MODELS = {name: lambda m, f=f: (f(m), []) for name, f in LOSSES.items()}
MODELS |= {name: lambda m, f=f: (m.fit, f(m)) for name, f in CONSTRAINTS.items()}
MODELS["no loss"] = lambda m: (0, CONSTRAINTS["noise bound"](m))
MODELS["absolute in a ball"] = lambda m: (cp.norm1(m.r), CONSTRAINTS["ball"](m))


def problem_of(name, seed, shape, par):
    parts = Parts(seed, *shape, par)
    loss, constraints = MODELS[name](parts)
    matrix = any(each is parts.X for each in cp.Expression.cast_to_const(loss).variables())
    return cp.Problem(cp.Minimize(loss + 0.3 * par(parts.X if matrix else parts.x)), constraints)
