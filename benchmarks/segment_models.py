"""Models with jumps, gaps and counts, each in cvxpar's words and as its field would solve it.

A case gives the problem, and its rival: a hand-written mixed-integer program, or a function that
returns a cost.
"""

import cvxpy as cp
import numpy as np

import cvxpar

INF = np.inf


def minimum(cost, rules=()):
    return cp.Problem(cp.Minimize(cost), list(rules))


def market(rng, n, factors):
    """Exposures to the factors, and each security's own volatility."""
    F = np.c_[0.16 * rng.normal(1, 0.3, n), 0.05 * rng.standard_normal((n, factors - 1))]
    return F, rng.uniform(0.15, 0.4, n)


def twelve_holdings(rng, n=100):
    """Minimum variance, with weights of 0 or 2% to 20% and a dense covariance."""
    F, own = market(rng, n, 8)
    returns = rng.standard_normal((500, 8)) @ F.T + own * rng.standard_normal((500, n))
    w, on, size = cp.Variable(n), cp.Variable(n, boolean=True), cvxpar.allowed([0, (0.02, 0.2)])
    risk = cp.quad_form(w, np.cov(returns.T))
    ours = minimum(risk + size(w), [cp.sum(w) == 1, cvxpar.l0()(w) <= 12])
    rules = [cp.sum(w) == 1, w >= 0.02 * on, w <= 0.2 * on, cp.sum(on) <= 12]
    return ours, minimum(1e4 * risk, rules), 1e4


def discounts(rng, n=40, tiers=4):
    """A purchase from suppliers with order fees, minimum orders and all-units discounts."""
    edges = np.cumsum(rng.integers(20, 200, (n, tiers + 1)), axis=1)
    price = rng.uniform(9, 12, (n, 1)) * np.cumprod(rng.uniform(0.9, 0.99, (n, tiers)), axis=1)
    fee, quality = rng.uniform(50, 400, n), rng.uniform(0.8, 1, (2, n))
    x, demand = cp.Variable(n), 0.3 * edges[:, -1].sum()
    rules = [cp.sum(x) == demand, quality @ x >= 0.92 * demand]
    tables = [
        cvxpar.piecewise([(0, 0, 0, 0), *zip(e, e[1:], p, [f] * tiers)])
        for e, p, f in zip(edges, price, fee)
    ]
    part, on = cp.Variable((n, tiers)), cp.Variable((n, tiers), boolean=True)
    by_hand = [x == cp.sum(part, axis=1), cp.sum(on, axis=1) <= 1]
    by_hand += [part >= cp.multiply(edges[:, :-1], on), part <= cp.multiply(edges[:, 1:], on)]
    cost = cp.sum(cp.multiply(price, part)) + cp.sum(fee @ on)
    return minimum(cvxpar.stack(tables)(x), rules), minimum(cost, rules + by_hand), 1


def fees_in_the_budget(rng, n=60):
    """Purchases and their fees must fit a budget; the cost is a tracking error."""
    F, own = market(rng, n, 5)
    target, w, on = rng.dirichlet(np.ones(n)), cp.Variable(n), cp.Variable(n, boolean=True)
    error = cp.sum_squares(100 * F.T @ (w - target)) + cp.sum_squares(
        cp.multiply(100 * own, w - target)
    )
    fee = cvxpar.piecewise([(0, 0, 0, 0), (0, INF, 0.002, 0.004)])
    rules = [w >= 0, w <= on, 1.002 * cp.sum(w) + 0.004 * cp.sum(on) <= 1]
    return minimum(error, [cp.sum(w) + fee(w) <= 1]), minimum(error, rules), 1


def efficiency_curves(rng, hours=48):
    """Three boilers, off or on a fuel curve each, and a store, meet a demand for heat."""
    load = np.array([[0.2], [0.5], [0.8], [1]]) * rng.uniform(4, 8, 3)
    burn = load / rng.uniform(0.7, 0.95, load.shape)
    slope = np.diff(burn, axis=0) / np.diff(load, axis=0)
    rows = np.stack([load[:-1], load[1:], slope, burn[:-1] - slope * load[:-1]], axis=2)
    curves = cvxpar.stack([cvxpar.piecewise([(0, 0, 0, 0), *each]) for each in rows.swapaxes(0, 1)])
    heat, fuel = cp.Variable((hours, 3)), cp.Variable((hours, 3))
    demand = 7 + 5 * np.sin(np.arange(hours) / 4) + rng.uniform(-1, 1, hours)
    stored = cp.cumsum(cp.sum(heat, axis=1) - demand)
    cost, rules = cp.sum(rng.uniform(0.8, 1.2, hours) @ fuel), [stored >= 0, stored <= 5]
    by_hand = []
    for k, (start, end, rate, base) in enumerate(rows.transpose(1, 2, 0)):
        part, on = cp.Variable((hours, 3)), cp.Variable((hours, 3), boolean=True)
        by_hand += [part >= on @ np.diag(start), part <= on @ np.diag(end), cp.sum(on, axis=1) <= 1]
        by_hand += [heat[:, k] == cp.sum(part, axis=1), fuel[:, k] == part @ rate + on @ base]
    ours = minimum(cost, [*rules, fuel == curves.elementwise(heat)])
    return ours, minimum(cost, rules + by_hand), 1


def few_changes(rng, n=150):
    """An absolute-error fit that changes at most six times."""
    signal = np.repeat(rng.uniform(0, 4, 10), n // 10) + 0.4 * rng.standard_t(3, n)
    x, on = cp.Variable(n), cp.Variable(n - 1, boolean=True)
    rules = [cp.abs(cp.diff(x)) <= np.ptp(signal) * on, cp.sum(on) <= 6]
    loss = cp.norm1(x - signal)
    return minimum(loss, [cvxpar.l0()(cp.diff(x)) <= 6]), minimum(loss, rules), 1


def best_subset(rng, n=100, d=300):
    """Ten of many correlated columns, with no bound on the coefficients."""
    A = rng.standard_normal((n, d))
    for j in range(1, d):
        A[:, j] = 0.8 * A[:, j - 1] + 0.6 * A[:, j]
    x, on = cp.Variable(d), cp.Variable(d, boolean=True)
    loss = cp.sum_squares(A @ x - A[:, :: d // 10].sum(axis=1) - rng.standard_normal(n))
    rules = [cp.abs(x) <= 3 * on, cp.sum(on) <= 10]
    return minimum(loss, [cvxpar.l0()(x) <= 10]), minimum(loss, rules), 1


CASES = [
    twelve_holdings,
    discounts,
    fees_in_the_budget,
    efficiency_curves,
    few_changes,
    best_subset,
]


def own_levels(rng, n=2000, d=1000):
    """Least squares with five levels for each entry, and the loss of rounding."""
    A, levels = rng.standard_normal((n, d)), np.sort(rng.uniform(-2, 2, (d, 5)), axis=1)
    b = A @ rng.uniform(levels[:, 0], levels[:, -1]) + 0.1 * rng.standard_normal(n)
    x, pars = cp.Variable(d), cvxpar.stack([cvxpar.allowed(each) for each in levels])
    rounded = pars.round(np.linalg.lstsq(A, b)[0])
    return minimum(cp.sum_squares(A @ x - b) + pars(x)), np.sum((A @ rounded - b) ** 2)


def trading_cost(rng, held):
    """A fee, a spread and a minimum trade, with the tax on lots that are sold losses first."""
    fee, spread, least = rng.uniform(0.5, 3) * 1e-7, rng.uniform(2, 10) * 1e-4, held / 20
    edges = -np.r_[0, np.cumsum(held * rng.dirichlet(np.ones(4)))]
    rows, paid = [(0, 0, 0, 0), (max(least, 1e-4), INF, spread, fee)], fee
    for high, low, tax in zip(edges, edges[1:], np.sort(rng.normal(0.01, 0.04, 4))):
        slope = -spread - tax
        rows += [(low, min(high, -least), slope, paid - slope * high)] if low < -least else []
        paid += slope * (low - high)
    return cvxpar.piecewise(rows)


def tax_lots(rng, n=1000, factors=50):
    """Rebalancing towards a benchmark under a factor risk model."""
    F, own = market(rng, n, factors)
    benchmark = rng.dirichlet(np.full(n, 3.0))
    held = benchmark * rng.lognormal(0, 0.6, n)
    held, w = held / held.sum(), cp.Variable(n)
    costs = cvxpar.stack([trading_cost(rng, each) for each in held])
    active = w - benchmark
    risk = cp.sum_squares(F.T @ active) + cp.sum_squares(cp.multiply(own, active))
    return minimum(100 * risk + costs(w - held), [cp.sum(w) == 1])


def risk_data(rng, n=5000, d=80):
    """Yes/no features, most of them thresholds on a few correlated measurements."""
    measured = rng.standard_normal((n, d // 4)) + 0.5 * rng.standard_normal((n, 1))
    X = 1.0 * (np.repeat(measured, 4, axis=1) > rng.normal(0, 0.8, d))
    effects = rng.standard_normal(d // 4) * (rng.random(d // 4) < 0.5)
    return X, np.where(measured @ effects + rng.logistic(size=n) > 1, 1.0, -1.0)


def risk_score(X, y, multiplier):
    points, intercept = cp.Variable(X.shape[1]), cp.Variable(integer=True)
    loss = cp.sum(cp.logistic(-cp.multiply(y, X @ points + intercept) / multiplier))
    return minimum(loss + cvxpar.allowed(range(-5, 6))(points), [cvxpar.l0()(points) <= 5])
