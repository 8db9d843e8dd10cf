"""A portfolio in round lots, with a fee for each holding and a limit on their number.

The prices are monthly, from Yahoo Finance, as shipped in matplotlib's sample data. The lot sizes
and the fee are made up for the example.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from _shared import run, show
from matplotlib.cbook import get_sample_data

import cvxpar

LOT = {"IBM": 10, "AAPL": 20, "MSFT": 5, "XRX": 100, "AMZN": 25, "DELL": 50, "GOOGL": 1, "ADBE": 5}
AVERSION, HOLDINGS = 8.0, 3
LOTS = cvxpar.allowed([0, *range(2, 200)])  # none, or at least two
FEE = cvxpar.piecewise([(0, 0, 0, 0), (0, np.inf, 0.001, 10)])  # $10 and 0.1% of the purchase


def market():
    """The last prices, and the yearly mean and covariance of returns."""
    with get_sample_data("Stocks.csv") as file:
        table = np.genfromtxt(file, delimiter=",", names=True, skip_header=1)
    prices = np.column_stack([table[name] for name in LOT])
    prices = prices[np.isfinite(prices).all(axis=1)]
    returns = np.diff(prices, axis=0) / prices[:-1]
    return prices[-1], 12 * returns.mean(axis=0), 12 * np.cov(returns.T)


def greedy(target, lot, budget):
    """Round down, then keep raising the holding furthest below its target while cash lasts."""
    levels = LOTS.levels
    index = levels.searchsorted(target / lot + 1e-9, side="right") - 1
    while True:
        held, raised = levels[index] * lot, levels[np.minimum(index + 1, levels.size - 1)] * lot
        paid, due = (weight + FEE.value(budget * weight) / budget for weight in (held, raised))
        affordable = (held < target - 1e-6) & (raised > held) & (due - paid <= 1 - paid.sum())
        if not affordable.any():
            return held
        index[np.argmax(np.where(affordable, target - held, -np.inf))] += 1


def main(quick=False):
    price, mean, covariance = market()
    weight = cp.Variable(len(LOT), nonneg=True)
    utility = mean @ weight - AVERSION / 2 * cp.quad_form(weight, covariance)
    ideal = cvxpar.solve(cp.Problem(cp.Maximize(utility), [cp.sum(weight) <= 1]))
    dropped = weight[np.argsort(ideal[weight])[:-HOLDINGS]]
    largest = cvxpar.solve(cp.Problem(cp.Maximize(utility), [cp.sum(weight) <= 1, dropped == 0]))

    table = {}
    for budget in [20_000] if quick else [200_000, 50_000, 10_000, 20_000]:
        lot, fees = price * list(LOT.values()) / budget, FEE(budget * weight) / budget
        rules = [cp.sum(weight) + fees <= 1, cvxpar.l0()(weight) <= HOLDINGS]
        result = cvxpar.solve(cp.Problem(cp.Maximize(utility - fees - LOTS(weight / lot)), rules))
        weight.value = baseline = greedy(largest[weight], lot, budget)
        values = {
            "greedy rounding": (utility - fees).value,
            "cvxpar": result.value,
            "bound": result.lower_bound,
        }
        table[budget] = {name: 1e4 * (ideal.value - value) for name, value in values.items()}

    _, ax = plt.subplots(num="portfolio")
    at = np.arange(len(LOT))
    ax.bar(at - 0.2, baseline, 0.4, color="0.8", hatch="//", label="greedy rounding")
    ax.bar(at + 0.2, result[weight], 0.4, label="cvxpar")
    ax.plot(at, ideal[weight], "kD", label="fractional shares")
    ax.set(xticks=at, xticklabels=list(LOT), xlabel="asset", ylabel=f"share of ${budget:,}")
    ax.legend()
    return show("utility lost, basis points", {f"${b:,}": table[b] for b in sorted(table)})


if __name__ == "__main__":
    run(main)
