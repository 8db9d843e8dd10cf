"""Convex models with sparse structure, each in two spellings, and a generator of random ones.

A kind takes a `Modeller`, a random generator and a factor on its horizon or size. It returns the
objective, and leaves its constraints with the modeller.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay

import cvxpar


class Modeller:
    """Write one model with its states as variables or eliminated, for cvxpar or by hand."""

    def __init__(self, has_states, by_hand):
        self.has_states = has_states
        self.by_hand = by_hand
        self.constraints = []

    def require(self, *constraints):
        self.constraints += constraints

    def penalty(self, z, limit):
        """Interpolate z^2 / 2 on the integers up to `limit`, with walls there."""
        levels = np.arange(-limit, limit + 1.0)
        if not self.by_hand:
            return cvxpar.PAR(levels, levels**2 / 2)(z)
        self.require(z >= -limit, z <= limit)
        return cp.sum(cp.maximum(*[q**2 / 2 + (q + 0.5) * (z - q) for q in levels[:-1]]))

    def state(self, expression):
        if not self.has_states:
            return expression
        state = cp.Variable(expression.shape)
        self.require(state == expression)
        return state

    def stock(self, start, change):
        """Return the start plus the running sum of the changes, which have time on axis 0."""
        if not self.has_states:
            return np.broadcast_to(start, change.shape) + cp.cumsum(change, axis=0)
        stock = cp.Variable(change.shape)
        self.require(stock[0] == start + change[0], stock[1:] == stock[:-1] + change[1:])
        return stock


def problem_of(kind, seed, has_states=True, by_hand=False, size=1):
    modeller = Modeller(has_states, by_hand)
    objective = kind(modeller, np.random.default_rng(seed), size)
    return cp.Problem(cp.Minimize(objective), modeller.constraints)


def incidence(tails, heads, nodes):
    """Return the matrix with a row for each arc: 1 at its head and -1 at its tail."""
    identity = sp.eye_array(nodes, format="csr")
    return identity[heads] - identity[tails]


def planar_arcs(rng, nodes):
    triangles = Delaunay(rng.random((nodes, 2))).simplices
    ends = np.unique(np.sort([*triangles[:, :2], *triangles[:, 1:]], axis=1), axis=0)
    return incidence(*ends.T, nodes)


def masses(m, rng, size):
    """Steer a row of ten masses on springs to rest, with thrusters on three."""
    steps = 100 * size
    springs = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(10, 10)).toarray()
    A = np.block(
        [[np.eye(10) + 0.04 * springs, 0.2 * np.eye(10)], [0.2 * springs, 0.98 * np.eye(10)]]
    )
    B = 0.1 * np.eye(20)[:, [10, 14, 18]]
    start = 3 * rng.standard_normal(20)
    U = cp.Variable((3, steps))
    if m.has_states:
        X = cp.Variable((20, steps))
        m.require(X[:, 0] == A @ start + B @ U[:, 0], X[:, 1:] == A @ X[:, :-1] + B @ U[:, 1:])
    else:
        powers = [np.linalg.matrix_power(A, t) for t in range(steps + 1)]
        response = sum(np.kron(np.eye(steps, k=-t), powers[t] @ B) for t in range(steps))
        X = np.concatenate([P @ start for P in powers[1:]]) + response @ cp.vec(U, order="F")
    m.require(X <= 15, X >= -15)
    return cp.sum_squares(X) + 3 * m.penalty(U, 3)


def storage(m, rng, size):
    """Trade with a battery at hourly prices."""
    hours = 2000 * size
    price = 50 + 25 * np.sin(np.arange(hours) * np.pi / 12) + rng.normal(0, 12, hours)
    power = cp.Variable(hours)
    charge = m.stock(6.0, power)
    m.require(charge >= 0, charge <= 16)
    return price @ power + 6 * m.penalty(power, 4)


def reservoirs(m, rng, size):
    """Release water down a cascade of six dams, to meet a demand for power."""
    days = 365 * size
    release = cp.Variable((days, 6), nonneg=True)
    inflow = rng.gamma(2, 0.15, (days, 6))
    level = m.stock(np.full(6, 10.0), inflow - release + release @ np.eye(6, k=1))
    demand = 6 + 2 * np.sin(np.arange(days) / 58) + rng.normal(0, 0.5, days)
    m.require(level >= 2, level <= 25)
    shortfall = cp.sum_squares(release @ rng.uniform(0.7, 1.3, 6) - demand)
    return shortfall + 0.01 * cp.sum_squares(level - 12) + 0.1 * m.penalty(release, 4)


def trading(m, rng, size):
    """Trade 40 assets in lots over many periods, under a factor model of risk."""
    periods = 50 * size
    trade = cp.Variable((periods, 40))
    held = m.stock(rng.uniform(0, 5, 40), trade)
    risk = cp.sum_squares(held @ rng.normal(0, 0.1, (40, 4))) + 0.02 * cp.sum_squares(held)
    m.require(cp.sum(trade, axis=1) == 0, held >= 0)
    gain = cp.sum(cp.multiply(rng.normal(0, 0.4, (periods, 40)), held))
    return risk - gain + 0.2 * m.penalty(trade, 3)


def track(m, rng, size):
    """Smooth a track with outliers, whose acceleration takes few values."""
    samples = 2000 * size
    push = np.diff(np.repeat(rng.integers(-1, 2, (samples // 10 + 1, 2)), 10, axis=0), 2, axis=0)
    seen = np.cumsum(np.cumsum(push[:samples], axis=0), axis=0) + rng.standard_t(2, (samples, 2))
    position = cp.Variable((samples, 2))
    velocity = m.state(cp.diff(position, axis=0))
    acceleration = m.state(cp.diff(velocity, axis=0))
    return cp.sum(cp.huber(position - seen)) + 2 * m.penalty(acceleration, 2)


def shipping(m, rng, size):
    """Send whole trucks from 5 plants to 20 depots, which hold stock."""
    weeks = 52 * size
    depot = np.repeat(np.arange(20), 3)
    plant = np.concatenate([rng.choice(5, 3, replace=False) for _ in range(20)])
    trucks = cp.Variable((weeks, 60), nonneg=True)
    stock = m.stock(np.full(20, 3.0), trucks @ np.eye(20)[depot] - rng.uniform(0, 3, (weeks, 20)))
    m.require(stock >= 0, stock <= 10, trucks @ np.eye(5)[plant] <= 8)
    fares = rng.uniform(1, 4, (weeks, 60))
    return cp.sum(cp.multiply(fares, trucks)) + 0.2 * cp.sum(stock) + m.penalty(trucks, 3)


def power_grid(m, rng, size):
    """Dispatch generators in steps on a planar grid, within the lines' limits."""
    buses = 2000 * size
    lines = planar_arcs(rng, buses)
    plants = sp.eye_array(buses, format="csc")[:, ::4]
    angle = cp.Variable(buses)
    output = cp.Variable(plants.shape[1], nonneg=True)
    flow = m.state(cp.multiply(rng.uniform(1, 10, lines.shape[0]), lines @ angle))
    m.require(lines.T @ flow == plants @ output - rng.uniform(0, 1, buses))
    m.require(angle[0] == 0, cp.abs(flow) <= 2)
    return rng.uniform(1, 5, output.size) @ output + m.penalty(output, 5)


def ratings(m, rng, size):
    """Rate players in whole grades, from games between random pairs."""
    players = 1000 * size
    first = rng.integers(players, size=6 * players)
    games = incidence(first, (first + rng.integers(1, players, first.size)) % players, players)
    rating = cp.Variable(players)
    margin = m.state(games @ rating)
    seen = games @ rng.integers(-3, 4, players) + rng.normal(0, 1, first.size)
    return cp.sum_squares(margin - seen) + m.penalty(rating, 4)


def scenario_tree(m, rng, size):
    """Order stock at each node of a tree of demands, where a shortage costs more than a surplus."""
    nodes = 3000 * size
    parent = sp.eye_array(nodes, format="csr")[(np.arange(1, nodes) - 1) // 3]
    parent = sp.vstack([sp.csr_array((1, nodes)), parent], format="csr")
    order = cp.Variable(nodes, nonneg=True)
    change = order - rng.gamma(3, 0.6, nodes)
    if m.has_states:
        stock = cp.Variable(nodes)
        m.require(stock == parent @ stock + change)
    else:
        stock = sum(sp.linalg.matrix_power(parent, k) for k in range(11)) @ change
    chance = 3.0 ** -np.floor(np.log(2 * np.arange(nodes) + 1.5) / np.log(3))
    return 100 * chance @ cp.maximum(stock, -4 * stock) + 0.05 * m.penalty(order, 4)


def rod(m, rng, size):
    """Heat a rod in steps, so that it follows a moving profile."""
    steps = 100 * size
    spread = sp.diags_array([0.3, 0.35, 0.3], offsets=[-1, 0, 1], shape=(40, 40))
    time, place = np.meshgrid(np.arange(steps + 1), np.arange(40), indexing="ij")
    target = 6 * np.sin(place / 5 + time / rng.uniform(6, 12))
    warmth = cp.Variable((steps + 1, 40))
    heat = m.state(warmth[1:] - warmth[:-1] @ spread)
    m.require(warmth[0] == 0)
    return cp.sum_squares(warmth - target) + 2 * m.penalty(heat, 2)


def terrain(m, rng, size):
    """Fit heights to outliers on a mesh, with whole steps along its edges."""
    points = 3000 * size
    edges = planar_arcs(rng, points)
    height = cp.Variable(points)
    seen = rng.integers(-2, 3, points) + rng.standard_t(3, points)
    return cp.norm1(height - seen) + 0.2 * m.penalty(m.state(edges @ height), 3)


def landing(m, rng, size):
    """Follow a path with a limit on the norm of the thrust at each step."""
    steps = 500 * size
    position = cp.Variable((steps, 3))
    thrust = m.state(cp.diff(m.state(cp.diff(position, axis=0)), axis=0))
    path = 40 * np.sin(np.outer(np.arange(steps), rng.uniform(0.1, 0.3, 3)))
    m.require(cp.norm(thrust, axis=1) <= 2, position[:2] == 0)
    return cp.sum_squares(position - path) + 20 * m.penalty(thrust, 2)


def bandwidth(m, rng, size):
    """Share links among users with logarithmic utility, who come and go over time."""
    slots = 200 * size
    rate = cp.Variable((slots, 10))
    routes = (rng.random((10, 4)) < 0.4) * 1.0
    queue = m.stock(np.zeros(4), rate @ routes - rng.uniform(3, 6, (slots, 4)))
    m.require(queue <= 5)
    return m.penalty(rate, 4) - cp.sum(cp.multiply(rng.uniform(1, 9, rate.shape), cp.log(rate)))


def liquidation(m, rng, size):
    """Sell holdings over time, against a market impact that grows as the power 3/2."""
    periods = 200 * size
    sale = cp.Variable((periods, 8))
    held = m.stock(rng.uniform(50, 300, 8), -sale)
    m.require(held[-1] == 0)
    impact = cp.sum(cp.multiply(rng.uniform(0.5, 2, sale.shape), cp.abs(sale) ** 1.5))
    return impact + 1e-4 * cp.sum_squares(held) + m.penalty(sale, 4)


def peak_shaving(m, rng, size):
    """Run a battery against a charge on the ten highest loads."""
    hours = 2000 * size
    power = cp.Variable(hours)
    charge = m.stock(6.0, power)
    m.require(charge >= 0, charge <= 16)
    load = rng.gamma(4, 1, hours) + power
    return 50 * cp.sum_largest(load, 10) + rng.normal(0, 1, hours) @ load + m.penalty(power, 3)


KINDS = [masses, storage, reservoirs, trading, track, shipping, power_grid, ratings]
KINDS += [scenario_tree, rod, terrain, landing, bandwidth, liquidation]
CONIC_KINDS = [peak_shaving]  # with an atom that only a conic solver takes


def _band(rng, nodes):
    tails = np.repeat(np.arange(nodes), rng.integers(1, 5))
    return incidence(tails, (tails + rng.integers(1, 30, tails.size)) % nodes, nodes)


def _lattice(rng, nodes):
    axes = rng.integers(2, 4)
    index = np.arange(round(nodes ** (1 / axes)) ** axes).reshape(
        axes * [round(nodes ** (1 / axes))]
    )
    tails = np.concatenate([np.delete(index, -1, axis).ravel() for axis in range(axes)])
    heads = np.concatenate([np.delete(index, 0, axis).ravel() for axis in range(axes)])
    return incidence(tails, heads, index.size)


def _tree(rng, nodes):
    return incidence(rng.integers(np.arange(1, nodes)), np.arange(1, nodes), nodes)


def _expander(rng, nodes):
    tails = np.repeat(np.arange(nodes), 2)
    return incidence(tails, (tails + rng.integers(1, nodes, tails.size)) % nodes, nodes)


def _blocks(rng, nodes):
    width = rng.integers(3, 20)
    return sp.block_diag([rng.standard_normal((width - 1, width)) for _ in range(nodes // width)])


PATTERNS = [_band, _lattice, _tree, _expander, _blocks, planar_arcs]
LOSSES = [cp.sum_squares, cp.norm1, lambda r: cp.sum(cp.huber(r)), lambda r: cp.sum(cp.pos(r))]
LOSSES += [cp.sum_squares, lambda r: 10 * cp.norm(r), lambda r: cp.sum(cp.logistic(r))]


def random_structure(m, rng, size):
    """Draw a pattern, a loss, the place of the PAR, and some rows that a known point meets."""
    matrix = sp.csr_array(rng.choice(PATTERNS)(rng, int(10 ** rng.uniform(2.6, 3.7)) * size))
    matrix = matrix.T.tocsr() if rng.random() < 0.4 else matrix
    if rng.random() < 0.5:
        matrix.data *= rng.uniform(0.3, 1.5, matrix.nnz)
    height, width = matrix.shape
    limit = rng.choice([1, 2, 4, 8])
    known = rng.uniform(-limit, limit, width) / max(abs(matrix).sum(axis=1).max() / 2, 1) / 2
    x = cp.Variable(width)
    image = m.state(matrix @ x)
    role = rng.choice(["loss", "penalty", "equalities", "limits"])
    fitted = image if role == "loss" else x
    objective = LOSSES[rng.integers(len(LOSSES))](fitted - rng.normal(0, limit, fitted.size))
    objective += 10 ** rng.uniform(-2, 0.5) * m.penalty(image if role == "penalty" else x, limit)
    if role == "penalty":
        m.require(cp.abs(x) <= 3 * limit)
    if role == "equalities":
        rows = slice(None, None, 1 + 2 * (height > 0.8 * width))
        m.require(image[rows] == (matrix @ known)[rows])
    if role == "limits":
        m.require(image <= matrix @ known + rng.uniform(0, 1, height))
    for row in rng.standard_normal((rng.choice([0, 0, 1, 5]), width)):
        m.require(row @ x <= row @ known)
    return objective
