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
# # 2. Modelling, and reading a certificate
#
# A convex PAR is an ordinary CVXPY atom, so it mixes with any loss and constraints. Here the
# intercept is free and the weights must sum to 3.

# %%
import cvxpy as cp
import numpy as np

import cvxpar

rng = np.random.default_rng(1)
A = rng.standard_normal((15, 80))
b = A @ rng.normal(0, 2, 80) + 10

par = cvxpar.convex(levels=range(-4, 5))
w, c = cp.Variable(80), cp.Variable()
budget = cp.sum(w) == 3
problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ w + c - b) / 30 + 0.1 * par(w)), [budget])

# %% [markdown]
# Any CVXPY solver takes the problem, but it stops near the levels and not on them.
# `certify` judges whatever is in the variables.

# %%
problem.solve(solver=cp.SCS)
print("exactly on levels:", par.quantization_rate(w.value))
print(cvxpar.certify(problem))

# %% [markdown]
# `cvxpar.solve` finishes the job. The *bound* is a number that no feasible point can beat, so a
# tiny *gap* between it and the objective proves that the point is optimal.

# %%
result = cvxpar.solve(problem)
print(result)
print("price of the budget:", budget.dual_value)
assert result.status == "optimal" and result.quantization_rate >= 0.8

# %% [markdown]
# The proof can be read entry by entry. The negative gradient of the loss and the constraints must
# lie in the PAR's subdifferential: a wide band on a level, and a single value between levels.

# %%
result.plot("certificate")
print(result.certificate.table[:4])

# %% [markdown]
# Rounding the remaining entries gives a point that the certificate rejects.

# %%
w.value = par.round(w.value)
print(cvxpar.certify(problem))
assert not cvxpar.certify(problem).optimal

# %% [markdown]
# **Try it.** Replace the loss by `cp.norm1(A @ w + c - b) / 15`. Which method runs, and where does
# the bound come from?
