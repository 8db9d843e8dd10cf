"""Wrote the proofs in this folder, in format 1. They are stored data: never write them again."""

from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxpar

HERE = Path(__file__).parent
A = np.array([[1.0, 0.3, -0.7], [0.2, -1.1, 0.4], [0.9, 0.8, 0.1], [-0.5, 0.6, 1.3]])
b = np.array([0.7, -1.2, 0.4, 2.1])
x, c, k = cp.Variable(3, name="x"), cp.Variable(name="c"), cp.Variable(name="k", integer=True)
r = A @ x + c - b


def write(name, objective, rules=(), discrete=False):
    problem = cp.Problem(objective, list(rules))
    (cvxpar.quantize if discrete else cvxpar.solve)(problem)
    cvxpar.certify(problem, discrete=discrete, proof=HERE / f"{name}.json")


every = cp.sum_squares(r) + cp.quad_form(x, A.T @ A) + cp.sum(cp.huber(r, 0.5)) + cp.norm(r)
every += cp.max(r) + cp.log_sum_exp(r) + cp.sum(cp.logistic(r) + cp.exp(r) + cp.pos(r) + r**4)
every -= cp.sum(cp.log(x + 2) + cp.entr(x + 3) + cp.sqrt(x + 4))
write("functions", cp.Minimize(every + cvxpar.ridge([-1, 0, 1])(x / 3)), [cp.sum(x) == 0.3])

fees = cvxpar.stack(
    [cvxpar.piecewise([(0, 0, 0, 0), (-2, 2, 0.1, fee)]) for fee in (0.1, 0.2, 0.3)]
)
cost = cp.sum_squares(r) + fees(x) + cp.abs(k - c) + cvxpar.allowed([-0.5, 0.3, 1])(c)
write("tree", cp.Maximize(-cost), [cvxpar.l0()(x) <= 2], discrete=True)

singular = cp.quad_form(x, cp.psd_wrap(A[:2].T @ A[:2]))
write("radius", cp.Minimize(singular + cvxpar.ridge([-1, 0, 1])(x - 0.4)), [cp.sum(x) == 2])
write("jump", cp.Minimize(cvxpar.l0()(10 * c - 3) + cp.abs(c) + 1))
write("infeasible", cp.Minimize(cvxpar.convex([-1, 0, 1])(x)), [cp.sum(x) >= 4])
