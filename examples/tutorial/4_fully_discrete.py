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
# # 4. A fully discrete answer
#
# A PAR leaves up to n entries off the levels. Rounding them is the obvious last step, and it
# throws away most of the fit.

# %%
import cvxpy as cp
import numpy as np

import cvxpar

rng = np.random.default_rng(0)
A = rng.standard_normal((20, 200))
b = A @ rng.normal(0, 2, 200)
x, levels = cp.Variable(200), range(-7, 8)
loss = cp.sum_squares(A @ x - b) / 40

par = cvxpar.convex(levels)
cvxpar.solve(cp.Problem(cp.Minimize(loss + 0.01 * par(x))))
print("with 20 entries off the levels:", loss.value)
x.value = par.round(x.value)
rounded = loss.value
print("rounded:", rounded)

# %% [markdown]
# `quantize` restricts each PAR's argument to its levels. It rounds one entry at a time and lets
# the others make up for the error. `nonconvex(levels)` is 0 on the levels, so with it the
# objective is the loss alone.

# %%
on_levels = cvxpar.nonconvex(levels)
result = cvxpar.quantize(cp.Problem(cp.Minimize(loss + on_levels(x))))
print(result)
result.plot("solution")
assert result.quantization_rate == 1 and result.value < rounded / 5

# %% [markdown]
# "feasible" means on the levels and within the constraints, but not proved best. Constraints hold
# as written, where rounding would break them.

# %%
result = cvxpar.quantize(cp.Problem(cp.Minimize(loss + on_levels(x)), [cp.sum(x) == 17]))
assert x.value.sum() == 17

# %% [markdown]
# On a small problem, `method="global"` goes on to a proof.

# %%
y = cp.Variable(10)
small = cp.Problem(cp.Minimize(cp.sum_squares(A[:, :10] @ y - b / 4) + on_levels(y)))
proved = cvxpar.quantize(small, method="global")
print(proved)
assert proved.status == "optimal"

# %% [markdown]
# **Try it.** Give each entry a grid of its own with `on_levels(x / step)`, for a vector `step`.
