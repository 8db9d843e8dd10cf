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
# # 3. Nonconvex PARs against ground truth
#
# A convex PAR also shrinks entries towards 0. The distance to the nearest level does not, but it
# is not convex, so the problem has many local minima.

# %%
import cvxpy as cp
import numpy as np

import cvxpar

par = cvxpar.nonconvex(levels=[-2, -0.7, 0, 0.9, 2.5])
par.plot()
par.plot_prox(t=0.2)

rng = np.random.default_rng(3)
A = rng.standard_normal((10, 8))
b = A @ rng.normal(0, 1.5, 8)
x = cp.Variable(8)
problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 20 + 0.3 * par(x)))

# %% [markdown]
# With eight entries, branch and bound can prove the optimum.
# It is quickest with the extra `global`.

# %%
truth = cvxpar.solve(problem, method="global")
print(truth)
assert truth.status == "optimal"

# %% [markdown]
# Proximal gradient and the paper's plain ADMM stop at the first local minimum that they meet.

# %%
gradient = cvxpar.solve(problem, method="pg", polish=False)
plain = cvxpar.solve(problem, method="admm", rho=1, rho_update="fixed", restarts=0, polish=False)
ax = gradient.plot("history", optimum=truth)
plain.plot("history", ax, optimum=truth)
assert min(gradient.value, plain.value) > truth.value

# %% [markdown]
# The default ADMM tries several starts with a growing `rho`. Here it finds the optimum, yet it
# says only "stationary": its own bound does not close the gap, so it has no proof.

# %%
result = cvxpar.solve(problem)
print(result)
assert result.status == "stationary" and result.lower_bound < truth.value
assert np.isclose(result.value, truth.value)

# %% [markdown]
# **Try it.** Use 200 rows in `A`. More curvature in the loss lifts the bound. When does the status
# become "optimal"?
