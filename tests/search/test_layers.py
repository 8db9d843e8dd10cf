"""The search of all columns at once, against GPTQ and enumeration."""

import tracemalloc

import cvxpy as cp
import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import UNEVEN, all_points, gptq, layer
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import cvxpar
from cvxpar._core.base.lookup import rank
from cvxpar._routes import matrices
from cvxpar._run.clock import Clock
from cvxpar._search.heuristics.columns import rounding
from cvxpar._search.heuristics.columns.beam import Feedback, beam_search
from cvxpar._search.heuristics.columns.grid import Grid, Ladder
from cvxpar._search.shared.beam import factor_sorted

GRID = cvxpar.nonconvex(range(-4, 4))
X, W = layer(120, 70)
STEP = np.abs(W).max(axis=0) / 3.5


def minimum(cost, *rules):
    return cp.Problem(cp.Minimize(cost), list(rules))


def plain(X=X, W=W, step=STEP):
    V = cp.Variable(W.shape)
    return minimum(cp.sum_squares(X @ (V - W)) + GRID(V / step)), V


def loss(V, X=X, W=W):
    return np.sum((X @ (V - W)) ** 2)


@pytest.fixture(autouse=True)
def no_kronecker_product(monkeypatch):
    def kron(left, right, original=sp.kron, **options):
        assert min(right.shape) == 1
        return original(left, right, **options)

    monkeypatch.setattr(sp, "kron", kron)


@given(st.integers(0, 10**6), st.sampled_from([[0.0, 1], [-3.0, 5]]))
@settings(max_examples=20)
def test_a_beam_that_holds_every_choice_finds_the_best(seed, levels):
    rng, shape = np.random.default_rng(seed), (6, 5)
    A, step = rng.standard_normal((8, 6)), rng.uniform(0.5, 2, shape) * rng.choice([-1, 1], shape)
    centre, zero, first = 3 * rng.standard_normal(shape), np.zeros(shape), rng.random(shape) < 0.2
    grid = Grid(np.array(levels), np.zeros(2), zero, step, zero, first * 1, 1 + 0 * first)
    ladder = Ladder(grid, centre, np.ones(6))
    found = grid.value(beam_search(Feedback.of(A.T @ A), ladder, ladder.centre, 64, Clock()))
    for j, x in enumerate(found.T):
        points = np.where(first[:, j], levels[1], all_points(levels, 6)) * step[:, j]
        least = np.sum(((points - centre[:, j]) @ A.T) ** 2, axis=1).min()
        assert np.sum((A @ (x - centre[:, j])) ** 2) == pytest.approx(least, rel=1e-4)


def test_the_sorted_factor_across_panels():
    A = np.random.default_rng(0).standard_normal((700, 600))
    factor = factor_sorted(matrix := A.T @ A, np.ones(600))
    assert_allclose(factor.lower @ factor.lower.T, matrix[factor.order][:, factor.order], atol=1e-9)
    left = np.cumsum(factor.lower[:, ::-1] ** 2, axis=1)[:, ::-1]
    assert all(left[k, k] <= left[k:, k].min() + 1e-9 for k in range(600))


@pytest.mark.parametrize("side", ["left", "right"])
def test_ranks_in_a_short_table(side):
    v = np.r_[np.random.default_rng(0).integers(-12, 12, 50_000) / 2, np.nan, np.inf, -np.inf, 0]
    v = v.reshape(2, -1).T
    assert_array_equal(rank(GRID.levels, v, side), GRID.levels.searchsorted(v, side))


@pytest.mark.parametrize(("worth", "rounds"), [(0, 3), (0.5, 2)])
def test_a_large_layer_gets_a_beam_only_if_it_gains(monkeypatch, worth, rounds):
    monkeypatch.setattr(matrices, "_SMALL", 0)
    monkeypatch.setattr(matrices, "_WORTH", worth)
    assert cvxpar.quantize(plain()[0]).iterations == rounds


def test_it_beats_gptq_and_each_round_helps():
    problem, V = plain()
    result = cvxpar.quantize(problem)
    assert (result.status, result.value) == ("feasible", pytest.approx(loss(V.value)))
    assert_array_equal(V.value, GRID.round(V.value / STEP) * STEP)
    assert_allclose(result.history["objective"][-1], result.value)
    timed = cvxpar.quantize(problem, time_limit=100, max_iter=3)
    feedback, beam, annealed = timed.history["objective"] / loss(gptq(X, W, STEP))
    assert timed.value == result.value
    assert annealed < 0.99 * beam and beam < 0.92 * feedback and annealed < 0.85 and feedback < 1.02


SPELLINGS = {
    "V @ X": lambda V: cp.sum_squares(V.T @ X.T - W.T @ X.T) + GRID(V.T / STEP[:, None]),
    "targets": lambda V: cp.norm(X @ V - X @ W, "fro") ** 2 + GRID(cp.multiply(V, 1 / STEP)),
    "allowed": lambda V: cp.sum_squares(X @ (V - W)) + cvxpar.allowed(GRID.levels)(V / STEP),
    "sparse": lambda V: cp.sum(cp.square(sp.csr_array(X) @ (W - V))) + GRID(V / STEP),
    "float32": lambda V: (
        cp.sum_squares(X.astype("f4") @ (V - W.astype("f4"))) + GRID(V / STEP.astype("f4"))
    ),
    "weights": lambda V: cp.sum(cp.square(X @ (V - W)) @ np.arange(1.0, 71)) + GRID(V / STEP),
    "ridge": lambda V: cp.sum_squares(X @ (V - W)) + 0.01 * cp.sum_squares(V - W) + GRID(V / STEP),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(name):
    V = cp.Variable(W.shape)
    result = cvxpar.quantize(problem := minimum(SPELLINGS[name](V)))
    assert result.value == pytest.approx(problem.objective.value) and result.quantization_rate == 1
    assert loss(V.value) < 0.85 * loss(gptq(X, W, STEP))


def test_a_variable_of_codes():
    codes = cp.Variable(W.T.shape)
    fit = cp.sum_squares((cp.multiply(codes, STEP[:, None]) - W.T) @ X.T)
    assert cvxpar.quantize(minimum(fit + GRID(codes))).value < 0.85 * loss(gptq(X, W, STEP))


def test_steps_by_group_and_uneven_levels():
    step = np.abs(W).reshape(4, 30, -1).max(axis=1).repeat(30, axis=0) / 3.5
    assert cvxpar.quantize(plain(step=step)[0]).value < 0.85 * loss(gptq(X, W, step))
    V, par = cp.Variable(W.shape), cvxpar.nonconvex(UNEVEN)
    result = cvxpar.quantize(minimum(cp.sum_squares(X @ (V - W)) + par(V / step)))
    assert result.value < 0.85 * loss(gptq(X, W, step, par))


@pytest.mark.parametrize("unit", [1e-20, 1, 1e15])
@pytest.mark.parametrize("samples", [60, 400])
def test_dead_and_repeated_inputs(samples, unit):
    inputs = X[:samples].copy()
    inputs[:, :5], inputs[:, 5:10] = 0, inputs[:, 10:15]
    problem, V = plain(inputs / unit, W * unit, STEP * unit)
    assert cvxpar.quantize(problem).value < 0.85 * loss(gptq(inputs, W, STEP), inputs)
    assert np.isfinite(V.value).all()


def test_a_bias_follows_the_weights():
    V, bias = cp.Variable(W.shape), cp.Variable((1, 70))
    result = cvxpar.quantize(minimum(cp.sum_squares((X + 2) @ (V - W) + bias) + GRID(V / STEP)))
    centred = X - X.mean(axis=0)
    assert result.value == pytest.approx(loss(V.value, centred))
    assert result.value < 0.85 * loss(gptq(centred, W, STEP), centred)


def test_bounds_and_the_costs_of_levels():
    V, par = cp.Variable(W.shape), cvxpar.ridge(GRID.levels)
    cost = cp.sum_squares(X @ (V - W)) + 20 * par(V / STEP)
    result = cvxpar.quantize(minimum(cost, V[0] == 0, V[1] >= STEP / 2))
    assert not V.value[0].any() and np.all(V.value[1] >= STEP)
    V.value = gptq(X, W, STEP)
    assert result.value < 0.9 * cost.value


@pytest.mark.slow
def test_a_few_wide_columns_are_searched_alone_too(monkeypatch):
    problem, _ = plain(X[:12], W[:, :4], STEP[:4])
    alone_too = cvxpar.quantize(problem).value
    monkeypatch.setattr(matrices, "_FEW_IF_HARD", (0, 0))
    assert alone_too < 0.9 * cvxpar.quantize(problem).value


def test_no_time_still_leaves_error_feedback_in_every_column():
    result = cvxpar.quantize(plain()[0], time_limit=0)
    assert result.status == "feasible" and result.value < 1.02 * loss(gptq(X, W, STEP))


def test_no_column_of_another_loss_is_left_at_zero():
    V = cp.Variable(W.shape)
    cost = cp.sum(cp.huber(X @ (V - W), 100)) + GRID(V / STEP)
    assert cvxpar.quantize(minimum(cost), time_limit=0).value < 1.02 * loss(gptq(X, W, STEP))


def test_limits_and_a_warm_start_keep_the_best_point():
    problem, V = plain()
    best = cvxpar.quantize(problem).value
    assert cvxpar.quantize(problem, max_iter=1, warm_start=True).value <= best
    stopped = cvxpar.quantize(problem, callback=lambda iterate: iterate.iteration == 2)
    assert (stopped.status, stopped.value) == ("limit", pytest.approx(loss(V.value)))


def test_progress_is_shown(capsys):
    cvxpar.quantize(plain()[0], verbose=True)
    assert "70/70" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_blocks_in_parallel_give_the_same_answer(monkeypatch, backend):
    monkeypatch.setattr(rounding, "_BLOCK", 8)
    problem, V = plain()
    alone = cvxpar.quantize(problem)
    with joblib.parallel_config(backend=backend):
        assert_array_equal(cvxpar.quantize(problem, n_jobs=2)[V], alone[V])


def test_memory_is_a_multiple_of_the_layer_and_is_given_back():
    X, W = layer(128, 600)
    problem, _ = plain(np.linalg.qr(X, "r"), W, np.abs(W).max(axis=0) / 3.5)
    tracemalloc.start()
    cvxpar.quantize(problem)
    left, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 90 * W.nbytes and left < 6 * W.nbytes


@pytest.mark.slow
@pytest.mark.parametrize("columns", [1, 70])
def test_the_rounding_of_a_scaled_argument_does_not_excuse_a_tiny_loss(columns):
    problem, V = plain(X, 1e-12 * W[:, :columns], 1e-12 * STEP[:columns])
    assert cvxpar.quantize(problem).status == "feasible"
    assert loss(1e12 * V.value, X, W[:, :columns]) < loss(
        gptq(X, W, STEP)[:, :columns], X, W[:, :columns]
    )
    assert cvxpar.quantize(plain(X, V.value, 1e-12 * STEP[:columns])[0]).status == "optimal"
