"""Switches, chains and linear rows, against enumeration, dynamic programming and HiGHS."""

import itertools
import sys
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import all_points, data
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from routes import SEARCHES
from scipy.optimize import lsq_linear

import cvxpar
from cvxpar._core.model.rows import LinearRows
from cvxpar._search.exact.running_sums import RunningSums
from cvxpar._search.heuristics import sweep
from cvxpar._search.heuristics.chain_beam import Beam

SWITCH, THREE = cvxpar.nonconvex([0, 1]), cvxpar.nonconvex([-1, 0, 1])
SEEDS = st.integers(0, 10**6)


def subset_problem(seed, is_boolean):
    """Least squares on three of eight features, each 0 or within [0.2, 3]; and its optimum."""
    (A, b), w = data(12, 8, seed), cp.Variable(8)
    A = A + 2 * A[:, :1]  # correlated, so that the largest weights mislead
    b = A @ np.random.default_rng(seed).uniform(0.2, 1, 8) + b / 10
    on = cp.Variable(8, boolean=is_boolean)
    cost = cp.sum_squares(A @ w - b) + 0.5 * cp.sum(on) + (0 if is_boolean else SWITCH(on))
    subsets = (list(s) for k in (1, 2, 3) for s in itertools.combinations(range(8), k))
    fits = (2 * lsq_linear(A[:, s], b, (0.2, 3), "bvls").cost + 0.5 * len(s) for s in subsets)
    rules = [w <= 3 * on, w >= 0.2 * on, cp.sum(on) <= 3]
    return cp.Problem(cp.Minimize(cost), rules), min(b @ b, *fits)


@pytest.mark.slow
@pytest.mark.parametrize("is_boolean", [False, True])
def test_swaps_find_the_best_subset(steps, is_boolean):
    problems = [subset_problem(seed, is_boolean) for seed in range(12)]

    def hits():
        found = [cvxpar.quantize(problem, warm_start=False).value for problem, _ in problems]
        return np.isclose(found, [best for _, best in problems]).sum()

    steps("keep the largest", "swaps")
    with_swaps = hits()
    steps("keep the largest")
    assert with_swaps >= 11 and hits() < with_swaps


@pytest.mark.slow
@pytest.mark.parametrize("has_scip", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_solver_proves_the_best_subset(monkeypatch, steps, seed, has_scip):
    if not has_scip:
        monkeypatch.setitem(sys.modules, "pyscipopt", None)
    steps("branch and bound")
    problem, optimum = subset_problem(seed, seed == 0)
    result = cvxpar.quantize(problem)
    assert result.lower_bound <= optimum * (1 + 1e-7)
    assert result.value == pytest.approx(optimum, rel=1e-6 if has_scip else 0.01)
    assert result.status == "optimal" or not has_scip


def lot_sizing(rng, on):
    demand, made = rng.integers(0, 100, on.shape), cp.Variable(on.shape, nonneg=True)
    stock = cp.cumsum(made - demand, axis=1)
    cost = cp.sum(stock) + cp.sum(rng.uniform(100, 400, on.shape[0]) @ on)
    return cost, [stock >= 0, stock <= 250, made <= 400 * on, cp.sum(made, axis=0) <= 320]


def knapsack(rng, on):
    weights = rng.integers(1, 50, (2, *on.shape))
    rules = [cp.sum(cp.multiply(each, on)) <= each.sum() // 3 for each in weights]
    return -cp.sum(cp.multiply(rng.random(on.shape), on)), rules


def trades(rng, on):
    t = cp.Variable(on.shape)
    cost = cp.norm1(cp.vec(t - rng.normal(0, 2, on.shape), order="F")) + cp.sum(on)
    return cost, [cp.abs(t) <= 4 * on, cp.sum(t) == 1, cp.norm1(cp.vec(t, order="F")) <= 15]


@pytest.mark.slow
@settings(max_examples=18)
@given(SEEDS, st.sampled_from([lot_sizing, knapsack, trades]))
def test_linear_models_are_proved_at_the_value_of_a_hand_written_program(seed, model):
    on = cp.Variable((3, 8), boolean=True)
    cost, rules = model(np.random.default_rng(seed), on)
    optimum = cp.Problem(cp.Minimize(cost), rules).solve(solver=cp.HIGHS, mip_rel_gap=0)
    cost, rules = model(np.random.default_rng(seed), on := cp.Variable((3, 8)))
    result = cvxpar.quantize(cp.Problem(cp.Minimize(cost + SWITCH(on)), rules))
    assert result.status == "optimal" and result.value == pytest.approx(optimum)


def test_running_sums_are_told_from_other_rows():
    sums = np.tril(np.ones((6, 6))) * np.arange(1, 7)
    matrix = np.vstack([sums, -sums, np.eye(6)[:3] + np.eye(6)[3:], np.ones(6)])
    found = RunningSums(LinearRows(sp.csr_array(matrix), -np.ones(16), np.zeros(16, dtype=bool)))
    assert found.sign.size >= 9 and found.sign.size + len(found.other) == 16
    every = np.vstack([found.sign[:, None] * found.matrix.toarray(), found.other.matrix.toarray()])
    assert sorted(map(tuple, every + 0.0)) == sorted(map(tuple, matrix + 0.0))


def test_single_moves_repair_a_cover(steps):
    A, x = (
        sp.csr_array(1.0 * (np.random.default_rng(0).random((150, 200)) < 0.06)),
        cp.Variable(200),
    )
    problem = cp.Problem(cp.Minimize(cp.sum(x) + SWITCH(x)), [A @ x >= 1])
    steps("row repair")
    result = cvxpar.quantize(problem, warm_start=False)
    assert np.all(A @ x.value >= 1) and result.value < 1.7 * result.lower_bound
    steps()
    assert cvxpar.quantize(problem, warm_start=False).status == "limit"


def tank(horizon, seed=0):
    """A level that moves by -1, 0 or 1 tracks a target between limits; and the optimum."""
    target = 4 * np.sin(np.arange(horizon) / 5) + np.random.default_rng(seed).normal(0, 1, horizon)
    u, level = cp.Variable(horizon), cp.Variable(horizon + 1)
    cost = cp.sum_squares(level[1:] - target) + 0.3 * cp.sum_squares(u) + THREE(u)
    rules = [level[0] == 0, level[1:] == level[:-1] + u, cp.abs(level) <= 3.5]
    states = np.arange(-3, 4)
    jumps, best = np.abs(states[:, None] - states), np.where(states == 0, 0, np.inf)
    for wanted in target:
        best = np.min(best + np.where(jumps <= 1, 0.3 * jumps, np.inf), 1) + (states - wanted) ** 2
    return cp.Problem(cp.Minimize(cost), rules), best.min()


@pytest.mark.parametrize("seed", range(3))
def test_sweeps_reach_the_optimum_of_dynamic_programming(steps, seed):
    steps("narrow sweep", "wide sweep")
    problem, optimum = tank(120, seed)
    assert cvxpar.quantize(problem).value == pytest.approx(optimum, rel=0.005)


@pytest.mark.slow
def test_a_long_horizon_needs_no_dense_matrix(steps):
    steps("narrow sweep")
    problem, optimum = tank(3000)
    tracemalloc.start()
    result = cvxpar.quantize(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.value < 1.02 * optimum and peak < 8 * 3000**2 / 3


def test_sum_up_rounding_keeps_an_integrator_within_half_a_step(steps):
    steps("sum-up rounding")
    u, level, target = cp.Variable(300), cp.Variable(301), 0.3 * np.arange(301)
    rules = [level[0] == 0, cp.diff(level) == u]
    cvxpar.quantize(cp.Problem(cp.Minimize(cp.sum_squares(level - target) + SWITCH(u)), rules))
    assert np.abs(level.value - target).max() < 0.5 + 1e-6


def test_whole_steps_do_not_drift():
    rng, x = np.random.default_rng(0), cp.Variable(600)
    signal = 0.4 + np.cumsum(rng.choice([-1, 0, 1], 600)) + 0.2 * rng.standard_normal(600)
    steps = cvxpar.nonconvex(range(-3, 4))(cp.diff(x))
    result = cvxpar.quantize(
        cp.Problem(cp.Minimize(cp.sum_squares(x - signal) + steps)), max_iter=1
    )
    shifted = signal - np.linspace(0, 1, 1001)[:, None]
    assert result.value <= np.sum((shifted - shifted.round()) ** 2, axis=1).min() * 1.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", [name for name in SEARCHES if name != "proof"])
def test_no_step_claims_too_much(steps, name):
    steps(name)
    points = all_points([-1, 0, 1], 6)
    for seed in range(4):
        (A, b), x = data(7, 6, seed, spread=1), cp.Variable(6)
        loss, order = [(cp.sum_squares, 2), (cp.norm1, 1)][seed % 2]
        rule, allowed = [
            (cp.cumsum(x) <= 0.5, np.all(points.cumsum(axis=1) <= 0.5, axis=1)),
            (cp.norm1(x) <= 2.5, np.abs(points).sum(axis=1) <= 2.5),
        ][seed // 2]
        optimum = np.sum(np.abs(points[allowed] @ A.T - b) ** order, axis=1).min()
        problem = cp.Problem(cp.Minimize(loss(A @ x - b) + THREE(x)), [rule])
        result = cvxpar.quantize(
            problem, time_limit=30 if name == "last branch and bound" else None
        )
        assert result.lower_bound <= optimum * (1 + 1e-7) <= result.value * (1 + 2e-7)


@pytest.mark.slow
def test_neighbourhoods_improve_on_the_start_and_repeat_with_the_seed(steps):
    rng, x = np.random.default_rng(0), cp.Variable(60)
    weights = rng.integers(1, 100, (4, 60))
    value, rules = weights.mean(0) + 50 * rng.random(60), [weights @ x <= weights.sum(1) // 2]
    problem = cp.Problem(cp.Maximize(value @ x - SWITCH(x)), rules)
    steps("row repair", "improvement")
    first, second = (cvxpar.quantize(problem, warm_start=False, seed=3) for _ in range(2))
    assert_array_equal(first[x], second[x])
    steps("row repair")
    assert cvxpar.quantize(problem, warm_start=False).value < first.value


def test_time_that_the_solver_was_meant_to_use_up_is_no_limit(steps):
    steps("last branch and bound")
    (A, b), x = data(35, 40, spread=1), cp.Variable(40)
    problem = cp.Problem(cp.Minimize(cp.norm1(A @ x - b) + THREE(x)))
    assert cvxpar.quantize(problem, time_limit=0.5).status in ("feasible", "optimal")


K, Y, B = cp.Variable(integer=True), cp.Variable(), cp.Variable(boolean=True)
FAR_OPTIMA = [
    (-K, [cp.square(K) <= Y, K <= 1e9], -1e9),
    (K, [cp.inv_pos(K) <= 1e-9], 1e9),
    (K, [cp.sqrt(K) >= 1e5], 1e10),
    (1e8 * cp.inv_pos(K) + K, [], 2e4),
    (B - cp.sqrt(Y), [Y >= B], -np.inf),
    (B - cp.log(Y), [Y >= B], -np.inf),
    (-K, [cp.square(K) <= Y], -np.inf),
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("call", [cvxpar.quantize, cvxpar.solve])
@pytest.mark.parametrize(("cost", "rules", "optimum"), FAR_OPTIMA)
def test_an_optimum_beyond_the_solvers_tolerances_draws_no_false_claim(call, cost, rules, optimum):
    cp.Problem(cp.Minimize(B)).solve(solver=cp.SCIP)  # which reroutes SCIP's numerical complaints
    result = call(cp.Problem(cp.Minimize(cost), rules), time_limit=0.7, warm_start=False)
    assert result.status != "infeasible"
    assert result.lower_bound <= optimum * (1 + 1e-6 * np.sign(optimum))


def test_a_sweep_that_would_run_out_of_time_narrows_to_one_choice(monkeypatch, steps):
    steps("narrow sweep")
    widths, real = [], Beam.decide
    monkeypatch.setattr(Beam, "decide", lambda *args: widths.append(args[-1]) or real(*args))
    monkeypatch.setattr(sweep, "_SHARE", 0.0)
    problem, optimum = tank(200)
    assert cvxpar.quantize(problem, time_limit=100).value < 1.3 * optimum and widths[-1] == 1


def test_the_solver_repairs_rows_that_rounding_cannot_meet(steps):
    x, slack, weights = (
        cp.Variable(6),
        cp.Variable(bounds=[0, 0.5]),
        np.array([3, 5, 9, 17, 33, 65]),
    )
    cost = cp.pnorm(x - 0.4, 3) + SWITCH(x)
    problem = cp.Problem(cp.Minimize(cost), [weights @ x + slack == 45.25])
    steps("repair by the solver")
    assert cvxpar.quantize(problem).certificate.feasible
    assert_array_equal(x.value, [1, 0, 1, 0, 1, 0])
