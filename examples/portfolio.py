"""A portfolio in round lots, with a budget and a minimum position.

The prices are monthly, from Yahoo Finance, as shipped in matplotlib's sample data. The lot sizes
are made up for the example.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from _shared import run, show
from matplotlib.cbook import get_sample_data

import cvxpar

LOT = {"IBM": 10, "AAPL": 20, "MSFT": 5, "XRX": 100, "AMZN": 25, "DELL": 50, "GOOGL": 1, "ADBE": 5}
MIN_LOTS, AVERSION = 2, 8.0


def market():
    """The last prices, and the yearly mean and covariance of returns."""
    with get_sample_data("Stocks.csv") as file:
        table = np.genfromtxt(file, delimiter=",", names=True, skip_header=1)
    prices = np.column_stack([table[name] for name in LOT])
    prices = prices[np.isfinite(prices).all(axis=1)]
    returns = np.diff(prices, axis=0) / prices[:-1]
    return prices[-1], 12 * returns.mean(axis=0), 12 * np.cov(returns.T)


def greedy(target, lot, levels):
    """Round down, then keep raising the holding furthest below its target while cash lasts."""
    index = levels.searchsorted(target / lot + 1e-9, side="right") - 1
    while True:
        held, raised = levels[index] * lot, levels[np.minimum(index + 1, levels.size - 1)] * lot
        affordable = (held < target - 1e-6) & (raised > held) & (raised - held <= 1 - held.sum())
        if not affordable.any():
            return held
        index[np.argmax(np.where(affordable, target - held, -np.inf))] += 1


def main(quick=False):
    price, mean, covariance = market()
    weight, cash = cp.Variable(len(LOT), nonneg=True), cp.Variable(nonneg=True)
    utility = mean @ weight - AVERSION / 2 * cp.quad_form(weight, covariance)
    spend = [cp.sum(weight) + cash == 1]
    ideal = cvxpar.solve(cp.Problem(cp.Maximize(utility), spend))
    lots = cvxpar.nonconvex([0, *range(MIN_LOTS, 200)])

    table = {}
    for budget in [20_000] if quick else [200_000, 50_000, 10_000, 20_000]:
        lot = price * list(LOT.values()) / budget
        result = cvxpar.quantize(cp.Problem(cp.Maximize(utility - lots(weight / lot)), spend))
        weight.value = baseline = greedy(ideal[weight], lot, lots.levels)
        values = {
            "greedy rounding": utility.value,
            "quantize": result.value,
            "bound": result.lower_bound,
        }
        table[budget] = {name: 1e4 * (ideal.value - value) for name, value in values.items()}

    _, ax = plt.subplots(num="portfolio")
    at = np.arange(len(LOT))
    ax.bar(at - 0.2, baseline, 0.4, color="0.8", hatch="//", label="greedy rounding")
    ax.bar(at + 0.2, result[weight], 0.4, label="quantize")
    ax.plot(at, ideal[weight], "kD", label="fractional shares")
    ax.set(xticks=at, xticklabels=list(LOT), xlabel="asset", ylabel=f"share of ${budget:,}")
    ax.legend()
    return show("utility lost to lots, basis points", {f"${b:,}": table[b] for b in sorted(table)})


if __name__ == "__main__":
    run(main)
