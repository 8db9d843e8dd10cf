"""Annealing, steered beams, roundings and coarse solves, each beside the search without it."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from routes import filter_steps

import cvxpar
from cvxpar._routes import levels
from cvxpar._search.exact import surrogate_beams

SIDES = cvxpar.nonconvex([-1, 1])


def planted_cut(size, storage):
    """A quadratic on a random graph whose every edge is content at one choice of sides."""
    rng = np.random.default_rng(0)
    sides = rng.choice([-1.0, 1.0], size)
    i, j = rng.integers(size, size=(2, 5 * size))
    i, j = i[i != j], j[i != j]
    edge = np.arange(i.size)
    A = sp.csr_array((np.r_[sides[i], -sides[j]], (np.r_[edge, edge], np.r_[i, j])))
    x = cp.Variable(size)
    return cp.Problem(cp.Minimize(cp.sum_squares(storage(A) @ x) + SIDES(x)))


@pytest.mark.parametrize("storage", [sp.csr_array, sp.csr_array.toarray])
def test_annealing_finds_a_planted_cut(steps, storage):
    problem = planted_cut(200, storage)
    steps("annealing")
    assert cvxpar.quantize(problem, warm_start=False).value == pytest.approx(0, abs=1e-9)
    steps()
    assert cvxpar.quantize(problem, warm_start=False).value > 100


def test_annealing_counts_the_cost_of_uneven_levels(steps):
    steps("annealing")
    rng, x = np.random.default_rng(0), cp.Variable(60)
    grid, costs, target = np.array([-1, 0, 0.5, 2]), np.array([0.3, 0, 0.6, 0.1]), rng.random(60)
    par = cvxpar.piecewise([(level, level, 0, cost) for level, cost in zip(grid, costs)])
    loss = cp.sum_squares(x - 2 * target) + 0.4 * cp.sum_squares(cp.diff(x))
    best = np.zeros(4)
    for step, wanted in enumerate(2 * target):  # dynamic programming
        moves = 0.4 * (grid[:, None] - grid) ** 2 * (step > 0)
        best = np.min(best + moves, axis=1) + (grid - wanted) ** 2 + costs
    result = cvxpar.quantize(cp.Problem(cp.Minimize(loss + par(x))))
    assert result.value == pytest.approx(best.min(), rel=1e-6)


@pytest.mark.slow
def test_a_beam_that_follows_the_true_loss_lowers_a_ripple(monkeypatch, steps):
    steps("reduced surrogate")

    def ripple(edge):
        band = np.r_[np.linspace(0, edge, 200), np.linspace(edge + 0.15, 1, 200)]
        A = np.cos(np.pi * np.outer(band, np.arange(60))) * np.r_[1, np.full(59, 2)]
        words = cp.Variable(60, integer=True)
        error = cp.norm_inf(A @ words - 2**19 * (band <= edge))
        return cvxpar.quantize(cp.Problem(cp.Minimize(error))).value

    steered = ripple(0.3) * ripple(0.4)
    monkeypatch.setattr(surrogate_beams, "_STEPS", 0)
    assert steered < ripple(0.3) * ripple(0.4)


def battery(horizon):
    """Charge by whole steps within limits that the relaxation touches; and the optimum."""
    price = np.sin(np.arange(horizon) / 4) + np.random.default_rng(0).normal(0, 0.3, horizon)
    u, charge = cp.Variable(horizon), cp.Variable(horizon + 1, bounds=[-0.4, 4.5])
    rules = [charge[0] == 0, cp.diff(charge) == u]
    states = np.arange(5)
    moves, best = states[:, None] - states, np.where(states == 0, 0, np.inf)
    for each in price:
        best = np.min(best + np.where(np.abs(moves) <= 1, each * moves, np.inf), axis=1)
    cost = price @ u + cvxpar.nonconvex([-1, 0, 1])(u)
    return cp.Problem(cp.Minimize(cost), rules), best.min()


@pytest.mark.slow
def test_a_sweep_follows_a_linear_chain(steps):
    steps("narrow sweep", "wide sweep")
    problem, optimum = battery(150)
    assert cvxpar.quantize(problem).value == pytest.approx(optimum, rel=0.03)


def test_rounding_from_inside_meets_a_cone_that_the_root_touches(steps):
    rng, x = np.random.default_rng(0), cp.Variable(80, integer=True)
    ball = cp.norm(x - 0.3) <= 40
    problem = cp.Problem(cp.Maximize(rng.standard_normal(80) @ x), [ball])
    steps("rounding from inside")
    result = cvxpar.quantize(problem, warm_start=False)
    assert ball.value() and result.value > 0.97 * result.lower_bound
    steps()
    assert cvxpar.quantize(problem, warm_start=False).value < 0.5 * result.value


def two_switches(horizon):
    """An on/off control with two changes at most, whose integral follows a curve."""
    wanted = np.cumsum(np.sin(np.linspace(0, np.pi, horizon)) ** 2)
    on = cp.Variable(horizon, boolean=True)
    rules = [cp.sum(cp.abs(cp.diff(on))) <= 2, on[0] == 0, cp.sum(on) >= 1]
    t = np.arange(horizon)
    spans = itertools.combinations(range(1, horizon + 1), 2)
    optimum = min(np.abs(np.cumsum((t >= a) & (t < b)) - wanted).max() for a, b in spans)
    return cp.Problem(cp.Minimize(cp.norm_inf(cp.cumsum(on) - wanted)), rules), optimum


@pytest.mark.slow
def test_coarse_solves_place_two_changes_along_a_horizon(steps):
    problem, optimum = two_switches(150)
    steps("coarse to fine")
    assert cvxpar.quantize(problem, warm_start=False).value == pytest.approx(optimum, rel=0.1)


@pytest.mark.parametrize("has_booleans", [False, True])
def test_rounding_in_runs_finds_the_steps_of_a_noisy_signal(monkeypatch, has_booleans):
    clean = np.repeat([0.0, 2, 1, 2, 0], 30)
    signal, u = clean + np.random.default_rng(0).normal(0, 0.25, 150), cp.Variable(150)
    change = cp.Variable(149, boolean=True)
    rules = [cvxpar.l0()(cp.diff(u)) <= 4]
    if has_booleans:
        rules = [cp.abs(cp.diff(u)) <= 2 * change, cp.sum(change) <= 4]
    for table in ("SEARCH", "INTEGER_MODEL"):
        filter_steps(monkeypatch, levels, table, {"relaxation", "rounding in runs"}.__contains__)
    cost = cp.sum_squares(u - signal) + cvxpar.allowed([0, 1, 2])(u)
    assert (
        cvxpar.quantize(cp.Problem(cp.Minimize(cost), rules)).value
        <= np.sum((clean - signal) ** 2) + 1e-9
    )


def test_a_constant_sequence_is_a_first_point(steps):
    on = cp.Variable((90, 3), boolean=True)
    rules = [cp.sum(on, axis=1) == 1, cp.sum(cp.abs(cp.diff(on, axis=0))) <= 2]
    problem = cp.Problem(cp.Minimize(cp.norm_inf(cp.cumsum(on[:, 0] - 0.35))), rules)
    steps()
    assert cvxpar.quantize(problem, warm_start=False, time_limit=30).value == np.inf
    steps("constant sequences")
    assert cvxpar.quantize(problem, warm_start=False, time_limit=30).value == pytest.approx(31.5)


@pytest.mark.slow
def test_solve_may_take_the_point_that_quantize_finds():
    problem, optimum = battery(400)
    result = cvxpar.solve(problem, warm_start=False, restarts=0)
    assert result.value <= 0.97 * optimum


@pytest.mark.slow
def test_only_the_automatic_method_searches_the_levels():
    problem = planted_cut(600, sp.csr_array)
    automatic, admm = (cvxpar.solve(problem, name, warm_start=False) for name in ("auto", "admm"))
    assert automatic.value == pytest.approx(0, abs=1e-6)
    assert any("search on the levels" in item.step for item in automatic.trace)
    assert not any("search on the levels" in item.step for item in admm.trace)
