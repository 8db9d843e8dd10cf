"""Discrete problems of the kinds that users bring. The data are made up.

A case takes a generator and `whole(shape, low, high)`, which makes a variable of whole numbers.
It returns the cost and the constraints. A third value is the field's own heuristic.
"""

import cvxpy as cp
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import cvxpar


def least(cost, rules):
    return cp.Problem(cp.Minimize(cost), rules).solve(solver=cp.CLARABEL)


def charger(rng, whole):
    """Off, or 4.14 to 11 kW, over 96 quarter hours with solar power."""
    hour, on, p = np.arange(96) / 4, whole(96, 0, 1), cp.Variable(96)
    sun = 5 * np.maximum(0, np.sin((hour - 6) * np.pi / 12)) * rng.uniform(0.6, 1, 96)
    spare = sun - rng.uniform(0.3, 1, 96)
    price = 0.25 + 0.08 * np.sin((hour - 12) * np.pi / 12) + rng.normal(0, 0.01, 96)
    bill = ((price - 0.05) @ cp.pos(p - spare) + 0.05 * cp.sum(p - spare)) / 4
    return bill, [cp.sum(p) == 100, p >= 4.14 * on, p <= 11 * on]


def flat_fee(rng, whole):
    """Rebalance 30 holdings in whole shares, with a fee for each trade."""
    price, held = np.exp(rng.normal(4, 0.7, 30)).round(2), rng.integers(5, 60, 30)
    target = price * held * rng.uniform(0.7, 1.3, 30)
    target *= (price @ held + 2000) / target.sum()
    t, on = whole(30, -60, 60), whole(30, 0, 1)
    cost = 0.05 * cp.norm1(cp.multiply(price, held + t) - target) + 5 * cp.sum(on)
    return cost, [price @ t + 5 * cp.sum(on) <= 2000, held + t >= 0, cp.abs(t) <= 60 * on]


def ten_of_500(rng, whole):
    """Least variance with at most 10 of 500 stocks. The heuristic keeps the largest ten."""
    F, own = rng.normal(0, 0.05, (500, 5)) + np.eye(5)[0] * 0.15, rng.uniform(0.15, 0.4, 500)
    w, on = cp.Variable(500), whole(500, 0, 1)
    risk = 100 * (cp.sum_squares(F.T @ w) + cp.sum_squares(cp.multiply(own, w)))
    rules = [cp.sum(w) == 1, w >= 0]

    def keep_the_largest():
        least(risk, rules)
        return least(risk, [*rules, w <= (w.value >= np.sort(w.value)[-10])])

    return risk, [*rules, w <= on, cp.sum(on) <= 10], keep_the_largest


def best_subset(rng, whole):
    """Least squares on 8 of 100 correlated features."""
    A = rng.standard_normal((200, 100)) @ la.cholesky(la.toeplitz(0.8 ** np.arange(100)))
    b = A[:, rng.choice(100, 12)] @ rng.standard_normal(12) + rng.standard_normal(200)
    w, on = cp.Variable(100), whole(100, 0, 1)
    return cp.sum_squares(A @ w - b), [cp.abs(w) <= 5 * on, cp.sum(on) <= 8]


def minimum_trades(rng, whole):
    """Track a target with trades that are 0, or at least 1%, each with a fee."""
    F, own = rng.normal(0, 0.08, (80, 6)), rng.uniform(0.15, 0.4, 80)
    off = rng.dirichlet(np.ones(80)) - rng.dirichlet(np.ones(80))
    buy, sell, buys, sells = cp.Variable(80), cp.Variable(80), whole(80, 0, 1), whole(80, 0, 1)
    active = 100 * (off + buy - sell)
    risk = cp.sum_squares(F.T @ active) + cp.sum_squares(cp.multiply(own, active))
    sizes = [buy >= buys / 100, buy <= buys / 10, sell >= sells / 100, sell <= sells / 10]
    rules = [*sizes, buys + sells <= 1, cp.sum(buy - sell) == 0]
    return risk + 0.05 * cp.sum(buys + sells), rules


def round_lots(rng, whole, n=100):
    """Lots under sector and turnover limits; basis points lost to rounding."""
    F = np.c_[0.16 * rng.normal(1, 0.3, n), 0.04 * rng.standard_normal((n, 9))]
    own, mean = rng.uniform(0.15, 0.4, n), 5 * F @ F.mean(0) + 0.02 * rng.standard_normal(n)
    lot = np.exp(rng.normal(4.2, 0.8, n)) / (100 * n)
    before = lot * np.floor(np.minimum(rng.dirichlet(np.ones(n)), 0.1) / lot)
    sectors = np.eye(10)[np.arange(n) % 10].T

    def model(x):
        w = cp.multiply(lot, x)
        risk = cp.sum_squares(100 * F.T @ w) + cp.sum(cp.square(cp.multiply(100 * own, w)))
        caps = sectors @ w <= np.maximum(sectors @ before, 0.105)
        rules = [x >= 0, x <= np.floor(0.1 / lot), cp.sum(w) <= 1, cp.norm1(w - before) <= 0.4]
        return 2.5 * risk - 1e4 * mean @ w, [*rules, caps]

    cost, rules = model(whole(n, 0, int(0.1 / lot.min())))
    return cost - least(*model(cp.Variable(n))), rules


def set_cover(rng, whole):
    """The fewest of 3,000 columns that cover 1,500 rows."""
    x = whole(3000, 0, 1)
    return cp.sum(x), [sp.csr_array(1.0 * (rng.random((1500, 3000)) < 0.005)) @ x >= 1]


def knapsack(rng, whole):
    """The value left behind of 100 items, under 10 limits."""
    weight, x = rng.integers(1, 1000, (10, 100)), whole(100, 0, 1)
    value = np.round(weight.mean(axis=0) + 500 * rng.random(100))
    return value @ (1 - x), [weight @ x <= weight.sum(axis=1) // 2]


def assignment(rng, whole):
    """60 jobs to 8 machines of limited capacity."""
    size, x = rng.integers(5, 26, (8, 60)), whole((8, 60), 0, 1)
    cost = cp.sum(cp.multiply(rng.integers(10, 51, size.shape), x))
    room = 0.8 * size.sum(axis=1) // 8
    return cost, [cp.sum(x, axis=0) == 1, cp.sum(cp.multiply(size, x), axis=1) <= room]


def facilities(rng, whole):
    """Which of 30 depots to open for 80 customers."""
    depots, customers, demand = rng.random((30, 2)), rng.random((80, 2)), rng.uniform(5, 35, 80)
    distance = np.linalg.norm(depots[:, None] - customers, axis=2)
    flow, on = cp.Variable((30, 80), nonneg=True), whole(30, 0, 1)
    cost = 10 * cp.sum(cp.multiply(distance, flow)) + rng.uniform(300, 600, 30) @ on
    room = cp.multiply(rng.uniform(100, 250, 30), on)
    return cost, [cp.sum(flow, axis=0) == demand, cp.sum(flow, axis=1) <= room]


def lot_sizing(rng, whole):
    """Six products over 16 weeks, with set-up costs and one shared line."""
    demand = rng.integers(0, 100, (6, 16))
    made, on = cp.Variable(demand.shape, nonneg=True), whole(demand.shape, 0, 1)
    stock = cp.cumsum(made - demand, axis=1)
    cost = cp.sum(rng.uniform(1, 3, 6) @ stock) + cp.sum(rng.uniform(200, 500, 6) @ on)
    return cost, [stock >= 0, made <= 500 * on, cp.sum(made + 10 * on, axis=0) <= 560]


def unit_commitment(rng, whole, curve=0.0):
    """Twelve plants over 24 hours, with start costs, ramps and three hours' least running time."""
    top = rng.uniform(50, 400, (12, 1))
    demand = top.sum() * (0.55 + 0.25 * np.sin(np.arange(24) / 3.8) + 0.03 * rng.random(24))
    p, on, start = cp.Variable((12, 24)), whole((12, 24), 0, 1), cp.Variable((12, 23), nonneg=True)
    fixed = cp.sum((4 * top.T) @ on) + cp.sum((15 * top.T) @ start)
    cost = cp.sum(rng.uniform(10, 40, 12) @ p) + fixed
    rules = [cp.sum(p, axis=0) == demand, top[:, 0] @ on >= 1.1 * demand]
    rules += [p <= cp.multiply(top, on), p >= cp.multiply(0.35 * top, on)]
    rules += [start >= cp.diff(on, axis=1), cp.abs(cp.diff(p, axis=1)) <= 0.5 * top]
    rules += [start[:, :-2] + start[:, 1:-1] + start[:, 2:] <= on[:, 3:]]
    return cost + curve * cp.sum_squares(p) if curve else cost, rules


def quadratic_commitment(rng, whole):
    """The same with quadratic fuel costs."""
    return unit_commitment(rng, whole, 0.02)


def dwell_times(rng, whole):
    """A heater tracks a temperature, and stays on or off for at least four steps."""
    u, heat = whole(120, 0, 1), cp.Variable(121)
    target = 0.5 + 0.25 * np.sin(np.arange(120) * rng.uniform(0.05, 0.1))
    rules, change = [heat[0] == 0.5, heat[1:] == 0.9 * heat[:-1] + 0.1 * u], cp.diff(u)
    for k in (1, 2, 3):
        rules += [change[:-k] <= u[k + 1 :], -change[:-k] <= 1 - u[k + 1 :]]
    return cp.sum_squares(heat[1:] - target), rules


def vehicle(rng, whole):
    """Five throttle notches, under a speed limit and a limit on the battery's charge."""
    u, speed, place = whole(100, -2, 2), cp.Variable(101), cp.Variable(101)
    plan = np.cumsum(1 + 0.6 * np.sin(np.arange(100) * rng.uniform(0.1, 0.2)))
    rules = [speed[0] == 1, place[0] == 0, speed[1:] == 0.95 * speed[:-1] + 0.2 * u]
    rules += [place[1:] == place[:-1] + speed[1:], speed >= 0, speed <= 1.45, cp.cumsum(u) <= 24]
    return cp.sum_squares(place[1:] - plan) + 0.05 * cp.sum_squares(u), rules


def control(rng, whole, horizon=200):
    """A three-level actuator tracks a sine under a state bound, against sum-up rounding."""
    M = la.expm(0.25 * np.array([[0, 1, 0, 0], [-1, -0.4, 1, 0], [0, 0, -3, 3], [0, 0, 0, 0.0]]))
    target = 0.7 * np.sin(np.arange(1, horizon + 1) * rng.uniform(0.08, 0.1))

    def model(u, top):
        x = cp.Variable((3, horizon + 1))
        dynamics = [x[:, 0] == 0, x[:, 1:] == M[:3, :3] @ x[:, :-1] + M[:3, 3:] @ u]
        cost = cp.sum_squares(x[0, 1:] - target) + 1e-3 * cp.sum_squares(u)
        return cost, [*dynamics, cp.abs(x[0]) <= top]

    def sum_up_rounding():
        for top in np.arange(0.6, 0, -0.02):  # tighten until the rounded input meets the bound
            least(*model(u := cp.Variable((1, horizon), bounds=[-1, 1]), top))
            rounded = np.diff(np.round(np.cumsum(u.value)), prepend=0).clip(-1, 1)
            if (cost := least(*model(rounded[None], 0.6))) < np.inf:
                break
        return cost

    return *model(whole((1, horizon), -1, 1), 0.6), sum_up_rounding


def long_control(rng, whole):
    return control(rng, whole, 1000)


def long_filter(rng, whole):
    """A 125-tap lowpass filter of 20 bits; its ripple, in steps."""
    edge = rng.uniform(0.35, 0.45)
    band = np.r_[np.linspace(0, edge, 450), np.linspace(edge + 0.1, 1, 550)]
    A = np.cos(np.pi * np.outer(band, np.arange(63))) * np.r_[1, np.full(62, 2)]
    b = 2.0**19 * (band <= edge)
    taps = whole(63, -(2**19), 2**19, near=np.round(np.linalg.lstsq(A, b)[0]))
    return cp.norm_inf(A @ taps - b), []


def staircase(rng, whole):
    """Denoise 10,000 samples so that each step is whole. The heuristic rounds each sample."""
    signal = np.cumsum(rng.choice([-1, 0, 1], 10_000, p=[0.1, 0.8, 0.1]))
    signal, x = signal + 0.3 * rng.standard_normal(signal.size), cp.Variable(signal.size)
    cost = cp.sum_squares(x - signal) + cvxpar.nonconvex(range(-7, 8))(cp.diff(x))
    return cost, [], lambda: np.sum((np.round(signal) - signal) ** 2)


CASES = [
    *(charger, flat_fee, set_cover, knapsack, assignment, facilities, lot_sizing, unit_commitment),
    *(long_filter, quadratic_commitment, ten_of_500, best_subset, minimum_trades, round_lots),
    *(dwell_times, vehicle, control, long_control, staircase),
]
