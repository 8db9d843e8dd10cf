# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 1. Why kinks quantize
#
# The l1 norm has one kink, at 0, and Lasso solutions gather there. A piecewise-affine regularizer
# (PAR) has a kink at each of the levels that you choose.

# %%
import cvxpy as cp
import numpy as np

import cvxpar

par = cvxpar.convex(levels=[-2, -1, 0, 1, 2])
par.plot()

# %% [markdown]
# Take one number `z`, pulled towards `v` by a spring: minimise `t * par(z) + (z - v)**2 / 2`.
# Between kinks the PAR pushes back with one fixed slope. At a kink it can push back with any slope
# between those on its two sides, so a whole interval of `v` leaves `z` on the level. Those
# intervals are the flat steps of the proximal map.

# %%
par.plot_prox(t=0.5)
pulled = par.prox([1.3, 1.5, 1.7], t=0.5)
print(pulled)
assert np.all(pulled == 1)

# %% [markdown]
# Now fit 200 unknowns to 20 measurements. An entry can rest between levels only if its gradient
# equals one slope exactly. The gradient is `A.T @ residual`, and 20 residuals can meet at most 20
# such equations. So at least 180 entries must be on levels, however small `lam` is.

# %%
rng = np.random.default_rng(0)
A = rng.standard_normal((20, 200))
b = A @ rng.normal(0, 2, 200)

x, lam = cp.Variable(200), cp.Parameter(nonneg=True, name="lam")
problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 40 + lam * par(x)))
path = cvxpar.path(problem, lam, np.geomspace(100, 0.01, 30))
path.plot()
path[-1].plot("solution")

bound = cvxpar.guarantees.quantization_bound(A, par)
print(bound)
assert all(result.quantization_rate >= bound.rate for result in path)

# %% [markdown]
# **Try it.** Raise the number of measurements to 150, then to 300. How large must `lam` be for
# half of the entries to lie on levels?
