"""Fit 200 weights to 20 measurements, with the weights pulled onto the integers from -7 to 7."""

import cvxpy as cp
import numpy as np

import cvxpar

n, d = 20, 200
rng = np.random.default_rng(0)
A = rng.standard_normal((n, d))
b = A @ (3 * rng.standard_normal(d))

par = cvxpar.convex(levels=range(-7, 8))
x = cp.Variable(d)
problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / (2 * n) + 0.05 * par(x)))

result = cvxpar.solve(problem)
print(result)
print("\nfirst entries:", np.round(x.value[:10], 3))
