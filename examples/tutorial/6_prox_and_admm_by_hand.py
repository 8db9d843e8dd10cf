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
# # 6. The prox and ADMM by hand
#
# This lesson builds the paper's solver in twenty lines of NumPy, and tests it against the exact
# optimum. The problem is
#
# $$\min_x \; \frac{1}{2n} \|Ax - b\|^2 + \lambda \sum_i \Psi(x_i).$$

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxpar

rng = np.random.default_rng(0)
n, d, lam = 20, 60, 0.1
A = rng.standard_normal((n, d))
b = A @ rng.normal(0, 1.5, d)
levels = np.arange(-3.0, 4.0)
par = cvxpar.convex(levels)

# %% [markdown]
# ## The prox
#
# The prox of $v$ minimises $t \Psi(z) + (z - v)^2 / 2$. On a piece of slope $a$, that is a parabola
# whose lowest point is $v - ta$. So clip that point to each piece, and keep the best candidate.
# This works whether or not the PAR is convex.


# %%
def prox(v, t, par):
    edges = np.r_[-np.inf, par.breakpoints, np.inf]
    k = np.flatnonzero(np.isfinite(par.slopes))  # the pieces inside the walls
    z = np.clip(v[:, None] - t * par.slopes[k], edges[k], edges[k + 1])
    cost = t * par.value(z) + (z - v[:, None]) ** 2 / 2
    return z[np.arange(v.size), cost.argmin(axis=1)]


v = np.linspace(-5, 5, 1001)
assert np.allclose(prox(v, 0.4, par), par.prox(v, 0.4))

# %% [markdown]
# ## ADMM
#
# Give the PAR its own copy $z$ of $x$, and require $x = z$. ADMM then repeats three steps:
#
# $$x \leftarrow (A^T A / n + \rho I)^{-1} (A^T b / n + \rho (z - y))$$
#
# $$z \leftarrow \operatorname{prox}(x + y, \; \lambda / \rho)$$
#
# $$y \leftarrow y + x - z$$
#
# The first fits the data near $z$. The second pulls onto the levels. The third adds up their
# disagreement, which pushes the next round towards agreement.


# %%
def admm(par, rho, rounds):
    inverse = np.linalg.inv(A.T @ A / n + rho * np.eye(d))
    z, y, values = np.zeros(d), np.zeros(d), []
    for _ in range(rounds):
        x = inverse @ (A.T @ b / n + rho * (z - y))
        z = prox(x + y, lam / rho, par)
        y = y + x - z
        values.append(np.sum((A @ z - b) ** 2) / (2 * n) + lam * par.value(z).sum())
    return z, np.array(values)


# %% [markdown]
# ## Against the truth
#
# For a convex PAR, `cvxpar.solve` gives the optimum with a proof. So we can plot the true error,
# and not just the change from one round to the next.

# %%
w = cp.Variable(d)
exact = cvxpar.solve(cp.Problem(cp.Minimize(cp.sum_squares(A @ w - b) / (2 * n) + lam * par(w))))

_, ax = plt.subplots()
for rho, style in [(0.03, ":"), (0.3, "-"), (3, "--")]:
    error = admm(par, rho, 1000)[1] - exact.value
    ax.semilogy(np.maximum(error, 1e-15), style, label=f"rho = {rho}")
ax.set(xlabel="round", ylabel="objective above the optimum")
ax.legend()

z, values = admm(par, 0.3, 3000)
assert exact.status == "optimal" and np.allclose(z, exact[w], atol=1e-6)

# %% [markdown]
# ## Exercises
#
# Replace each solution with your own. The cell after it checks your answer.
#
# **1.** For which $v$ is the prox exactly 1, at $t = 0.4$? Work out the two ends of that interval
# from the slopes on either side of 1, as `low` and `high`.

# %% tags=["hide-input"]
# v - 1 must equal t times some slope between 0.5 and 1.5.
low, high = 1 + 0.4 * 0.5, 1 + 0.4 * 1.5

# %%
assert list(par.prox([low - 1e-6, low + 1e-6, high - 1e-6, high + 1e-6], 0.4) == 1) == [0, 1, 1, 0]

# %% [markdown]
# **2.** Proximal gradient takes a gradient step of size $s$ on the loss, and then the prox at
# $t = s \lambda$. Write it as `proximal_gradient(rounds)`, with $s = n / \|A\|_2^2$.


# %% tags=["hide-input"]
def proximal_gradient(rounds):
    step = n / np.linalg.norm(A, 2) ** 2
    z = np.zeros(d)
    for _ in range(rounds):
        z = prox(z - step * A.T @ (A @ z - b) / n, step * lam, par)
    return z


# %%
assert np.allclose(proximal_gradient(8000), exact[w], atol=1e-4)

# %% [markdown]
# **3.** Run `admm` on `cvxpar.nonconvex(levels)` with `rho = 1`, and keep the least value as
# `mine`. Is it the optimum?

# %% tags=["hide-input"]
mine = admm(cvxpar.nonconvex(levels), 1.0, 1000)[1].min()

# %%
# No. ADMM stops in a local minimum, and restarts with a growing rho find a far better one.
bumpy = cp.sum_squares(A @ w - b) / (2 * n) + lam * cvxpar.nonconvex(levels)(w)
assert cvxpar.solve(cp.Problem(cp.Minimize(bumpy)), "admm").value < 0.8 * mine < 10
