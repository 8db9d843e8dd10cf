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
# # 5. Fees, gaps and counts
#
# Real decisions have rules such as "nothing, or at least 20", "a fee for each order" and "at most
# two suppliers". A mixed-integer model needs booleans and big constants for these. Here each rule
# is one PAR.
#
# We must buy 100 tonnes from four suppliers. Each can deliver up to 60.

# %%
import itertools

import cvxpy as cp
import numpy as np

import cvxpar

price = np.array([10.0, 10.5, 11.0, 12.0])
x = cp.Variable(4, name="tonnes")
rules = [cp.sum(x) == 100, x >= 0, x <= 60]
cvxpar.solve(cp.Problem(cp.Minimize(price @ x), rules))

# %% [markdown]
# ## A gap
#
# The suppliers take no order below 45 tonnes. `allowed` lists numbers and ranges. It is 0 on them
# and infinite in the *gap* between, so it goes into the objective.

# %%
size = cvxpar.allowed([0, (45, 60)])
size.plot()
cvxpar.solve(cp.Problem(cp.Minimize(price @ x + size(x)), rules))

# %% [markdown]
# ## A fee
#
# `piecewise` takes rows `(start, end, slope, intercept)`. Where rows overlap, the lowest holds. So
# a row for the single point 0 makes "no order, no fee". The first supplier charges 80 for delivery
# and the others charge 10. `stack` gives each entry its own table.

# %%
delivery = [80, 10, 10, 10]
tables = [cvxpar.piecewise([(0, 0, 0, 0), (0, 60, p, fee)]) for p, fee in zip(price, delivery)]
tables[0].plot()
bill = cvxpar.stack(tables)
with_fees = cvxpar.solve(cp.Problem(cp.Minimize(bill(x)), rules))
with_fees

# %% [markdown]
# "optimal" is a proof, but a small model can also be checked by hand. Try every set of suppliers,
# and fill the cheapest first.


# %%
def cost_of(chosen):
    left, cost = 100, 0.0
    for i in chosen:
        cost += delivery[i] + price[i] * min(left, 60)
        left -= min(left, 60)
    return cost if left == 0 else np.inf


every_set = (each for k in range(5) for each in itertools.combinations(range(4), k))
assert np.isclose(min(map(cost_of, every_set)), with_fees.value)

# %% [markdown]
# ## A count
#
# `l0()(x)` is the number of entries that are not 0. One supplier cannot deliver 100 tonnes, and
# the result names the rules that clash.

# %%
alone = cvxpar.solve(cp.Problem(cp.Minimize(bill(x)), [*rules, cvxpar.l0()(x) <= 1]))
print(alone.message)
assert alone.status == "infeasible"

# %% [markdown]
# ## Exercises
#
# Replace each solution with your own. The cell after it checks your answer.
#
# **1.** The last supplier offers a discount: from 50 tonnes on, the whole order costs 9 a tonne.
# The fee stays. Write that supplier's table as `discounted`.

# %% tags=["hide-input"]
discounted = cvxpar.piecewise([(0, 0, 0, 0), (0, 50, 12, 10), (50, 60, 9, 10)])

# %%
assert list(discounted.value([0, 49, 50, 61])) == [0, 598, 460, np.inf]
result = cvxpar.solve(cp.Problem(cp.Minimize(cvxpar.stack([*tables[:3], discounted])(x)), rules))
assert result.status == "optimal" and np.isclose(result.value, 980)

# %% [markdown]
# **2.** To spread the risk, use at least three suppliers, each for at least 15 tonnes. Write the
# problem as `spread`, with the original `bill`. Why does "at least three" need a least size?

# %% tags=["hide-input"]
# Without a least size, an order of a gram would count as a supplier.
least = cvxpar.allowed([0, (15, 60)])
spread = cp.Problem(cp.Minimize(bill(x) + least(x)), [*rules, cvxpar.l0()(x) >= 3])

# %%
assert cvxpar.solve(spread).status == "optimal"
assert np.allclose(x.value, [0, 60, 25, 15])

# %% [markdown]
# **3.** Orders now come in truckloads of 25 tonnes. Write the problem as `trucks`, and solve it
# with `quantize`, which puts the argument of each PAR that has levels on those levels.

# %% tags=["hide-input"]
trucks = cp.Problem(cp.Minimize(bill(x) + cvxpar.allowed([0, 1, 2])(x / 25)), rules)

# %%
assert np.isclose(cvxpar.quantize(trucks).value, 1095)
