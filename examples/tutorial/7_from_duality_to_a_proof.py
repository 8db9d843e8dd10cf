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
# # 7. From duality to a proof
#
# How can anyone know that no point is better, without trying them all? This lesson derives the
# bound behind "optimal", computes it by hand, and then has it checked in exact arithmetic. The
# problem is
#
# $$\min_x \; \|Ax - b\|^2 + \sum_j \Psi(x_j).$$

# %%
import json
import subprocess
import sys
import tempfile
from fractions import Fraction
from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxpar

A = np.array([[2.0, 1, 0], [1, -1, 1], [0, 1, 2], [1, 1, 1]])
b = np.array([3.0, 1, -1, 2])
par = cvxpar.convex([-1, 0, 1, 2])
x = cp.Variable(3, name="x")
problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + par(x)))
result = cvxpar.solve(problem)
result.certificate

# %% [markdown]
# ## A bound from any vector
#
# A parabola lies above its tangents. For *any* vector $w$ and every residual $r$,
#
# $$\|r\|^2 \ge w^T r - \|w\|^2 / 4.$$
#
# Put in $r = Ax - b$. The right side is linear in $x$, so the entries part ways:
#
# $$\text{objective} \ge -w^T b - \|w\|^2 / 4 + \sum_j \min_z \, [\Psi(z) + (A^T w)_j z].$$
#
# Each minimum is easy. A PAR plus a line is lowest at a breakpoint, and this PAR has only four.


# %%
def bound(w):
    z = par.breakpoints
    each = par.value(z) + np.outer(A.T @ w, z)
    return -w @ b - w @ w / 4 + each.min(axis=1).sum()


guesses = np.random.default_rng(0).standard_normal((1000, 4))
print("the best of 1,000 random bounds:", max(map(bound, guesses)))
print("the optimum:                    ", result.value)
assert max(map(bound, guesses)) <= result.value

_, ax = plt.subplots()
ax.hist([bound(w) for w in guesses], bins=40, label="bounds from random vectors")
ax.axvline(result.value, color="black", linestyle="--", label="the optimum")
ax.set(xlabel="bound", ylabel="count")
ax.legend()

# %% [markdown]
# The vector $w$ is called a *dual point*, or a *witness*. The best one is the slope of the
# parabola at the optimum, $w = 2(Ax - b)$. Its bound meets the value, so the gap is closed.

# %%
best = 2 * (A @ x.value - b)
assert np.isclose(bound(best), result.value)

# %% [markdown]
# ## A proof for someone else
#
# Those sums were rounded, and you had to trust our code. A proof file holds the problem, the point
# and the witness. A checker that uses only Python's standard library redoes the sums in fractions.

# %%
folder = tempfile.TemporaryDirectory()
path = Path(folder.name, "proof.json")
cvxpar.certify(problem, proof=path)


def check(proof):
    path.write_text(json.dumps(proof))
    command = [sys.executable, "-I", Path(cvxpar.__file__).with_name("verify.py"), path]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    print(run.stdout)
    return run.returncode == 0


proof = json.loads(path.read_text())
assert check(proof)

# %% [markdown]
# The checker takes nothing on trust. Claim a little more, and it refuses.

# %%
greedy = proof | {"claim": proof["claim"] | {"lower_bound": result.value + 1e-9}}
assert not check(greedy)

# %% [markdown]
# ## Exercises
#
# Replace each solution with your own. The cell after it checks your answer.
#
# **1.** Be the checker. The file's witness is `w` below. Compute its bound without any rounding, as
# a `Fraction` named `exact`.

# %%
w = [Fraction(each) for each in proof["witness"][0]["slopes"]["sum_squares_1"]]

# %% tags=["hide-input"]
exact = -sum(wi * Fraction(bi) + wi * wi / 4 for wi, bi in zip(w, b))
for column in A.T:
    slope = sum(wi * Fraction(a) for wi, a in zip(w, column))
    exact += min(Fraction(z * z, 2) + slope * z for z in (-1, 0, 1, 2))

# %%
assert (
    isinstance(exact, Fraction) and proof["claim"]["lower_bound"] <= exact <= result.value + 1e-12
)

# %% [markdown]
# **2.** Round the optimum to the levels. Use the *same* witness to say how far above the optimum
# the rounded point can be at most, as `at_most`.

# %% tags=["hide-input"]
rounded = par.round(result[x])
at_most = np.sum((A @ rounded - b) ** 2) + par.value(rounded).sum() - bound(best)

# %%
x.value = par.round(result[x])
assert np.isclose(at_most, cvxpar.certify(problem).value - result.value)

# %% [markdown]
# **3.** No single witness proves the best point *on the levels*, because every bound above also
# holds between them. A proof must split the problem into cases, with a witness for each. Call
# `quantize`, write its proof with `discrete=True`, and load it as `tree`. How many cases has it?

# %% tags=["hide-input"]
cvxpar.quantize(problem)
cvxpar.certify(problem, discrete=True, proof=path)
tree = json.loads(path.read_text())
print(sum("split" not in item for item in tree["witness"]), "cases")

# %%
assert check(tree) and tree["claim"]["lower_bound"] > result.value + 0.1
folder.cleanup()
