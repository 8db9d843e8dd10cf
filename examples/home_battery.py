"""A home battery under a tiered peak tariff, beside the same schedule written with booleans.

The week's fee depends on the mean of its three highest daily peaks, and the battery charges more
slowly as it fills. The loads, prices and tables are made up.
"""

import time

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from _shared import run, show

import cvxpar

CAPACITY = 14.0  # kWh
EFFICIENCY = 0.95
# Rows (start, end, slope, intercept): the fee for a peak in kW, and the kW at a state of charge.
TIERS = np.array([(0, 3, 0, 6), (3, 5, 0, 10), (5, 8, 0, 17), (8, 20, 0, 26)])
LIMITS = np.array([(0, 0.6, 0, 5), (0.6, 0.9, 0, 2.5), (0.9, 1, 0, 1)])


class Home:
    """The parts of the model that both spellings share."""

    def __init__(self, days):
        rng, hours = np.random.default_rng(0), np.arange(24 * days)
        evening = np.exp(-(((hours % 24 - 19) / 2) ** 2))
        self.load = 0.6 + 4.5 * evening * rng.uniform(0.6, 1.4, hours.size)
        price = 0.18 + 0.2 * evening + 0.04 * rng.random(hours.size)

        self.charge, self.bought = (cp.Variable(hours.size, nonneg=True) for _ in range(2))
        drain = cp.Variable(hours.size, nonneg=True)
        state = cp.Variable(hours.size + 1, bounds=[0, 1])
        stored = (EFFICIENCY * self.charge - drain / EFFICIENCY) / CAPACITY
        self.rules = [
            self.bought == self.load + self.charge - drain,
            cp.diff(state) == stored,
            state[0] == 0.3,
            state[-1] >= 0.3,
        ]
        self.state = state[:-1]
        self.energy = price @ self.bought
        daily = cp.max(cp.reshape(self.bought, (days, 24), order="C"), axis=1)
        self.peak = cp.sum_largest(daily, 3) / 3


def with_tables(home):
    fee, limit = cvxpar.piecewise(TIERS), cvxpar.piecewise(LIMITS)
    rules = [*home.rules, home.charge <= limit.elementwise(home.state)]
    return cvxpar.solve(cp.Problem(cp.Minimize(home.energy + fee(home.peak)), rules)).value


def with_booleans(home):
    tier = cp.Variable(len(TIERS), boolean=True)
    band = cp.Variable((home.charge.size, len(LIMITS)), boolean=True)
    rules = [
        *home.rules,
        cp.sum(tier) == 1,
        home.peak <= TIERS[:, 1] @ tier,
        cp.sum(band, axis=1) == 1,
        home.state <= band @ LIMITS[:, 1],
        home.charge <= band @ LIMITS[:, 3],
    ]
    problem = cp.Problem(cp.Minimize(home.energy + TIERS[:, 3] @ tier), rules)
    return problem.solve(solver=cp.HIGHS, mip_rel_gap=1e-6)


def main(quick=False):
    days, table = 3 if quick else 7, {}
    for name, schedule in (("booleans, on HiGHS", with_booleans), ("cvxpar", with_tables)):
        home, start = Home(days), time.perf_counter()
        bill = schedule(home)
        table[name] = {
            "bill": bill,
            "peak": home.peak.value,
            "seconds": time.perf_counter() - start,
        }

    _, (above, below) = plt.subplots(2, figsize=(9, 5), num="home_battery", sharex=True)
    above.plot(home.bought.value, label="bought", drawstyle="steps-post")
    above.plot(home.load, label="load", drawstyle="steps-post")
    above.set(ylabel="kW")
    above.legend()
    below.plot(home.state.value)
    below.set(xlabel="hour", ylabel="state of charge")
    return show(f"{days} days", table)


if __name__ == "__main__":
    run(main)
