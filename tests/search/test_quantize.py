import sys
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    UNEVEN,
    all_points,
    data,
    error_feedback,
    huber,
    least_squares,
    logistic,
    squares,
)
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_diabetes, load_digits

import cvxpar
from cvxpar._search.heuristics import block
from cvxpar._search.shared import level_search

LEVELS = np.arange(-7.0, 8)
ONE_SIDED = [0, 0.5, 1.5, 2, 4]
POINTS = all_points(ONE_SIDED, 6)
LOSSES = {
    squares: lambda r, b: np.mean((r - b) ** 2, axis=1) / 2,
    logistic: lambda r, b: np.logaddexp(0, -np.sign(b) * r).mean(axis=1),
    huber: lambda r, b: np.where(abs(r - b) < 0.5, (r - b) ** 2, abs(r - b) - 0.25).mean(axis=1),
    lambda A, b, x: cp.norm_inf(A @ x - b): lambda r, b: np.abs(r - b).max(axis=1),
    lambda A, b, x: cp.norm(A @ x - b): lambda r, b: np.linalg.norm(r - b, axis=1),
}
CONSTRAINTS = {
    "none": (lambda x: [], np.ones(len(POINTS), dtype=bool)),
    "equality": (lambda x: [cp.sum(x) == 7.5], POINTS.sum(axis=1) == 7.5),
    "inequality": (
        lambda x: [np.arange(6) @ x <= 9.2, x[0] >= 1],
        (POINTS @ np.arange(6) <= 9.2) & (POINTS[:, 0] >= 1),
    ),
    "ball": (lambda x: [cp.norm(x - 1) <= 1.7], np.linalg.norm(POINTS - 1, axis=1) <= 1.7),
}


@pytest.mark.slow
@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("loss", LOSSES, ids=["squares", "logistic", "huber", "minimax", "norm"])
def test_finds_the_enumerated_optimum(monkeypatch, loss, constraint):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    limits, allowed = CONSTRAINTS[constraint]
    found = []
    for seed in range(10 if loss is squares else 3):
        A, _ = data(4 + seed, 6, seed)
        b, x = A @ np.random.default_rng(seed).uniform(0, 3, 6), cp.Variable(6)
        par = (cvxpar.nonconvex, cvxpar.convex, cvxpar.bridge)[seed % 3](ONE_SIDED)
        optimum = np.min(
            (LOSSES[loss](POINTS @ A.T, b) + 0.05 * par.value(POINTS).sum(axis=1))[allowed]
        )
        problem = cp.Problem(cp.Minimize(loss(A, b, x) + 0.05 * par(x)), limits(x))
        result = cvxpar.quantize(problem)
        assert allowed[np.all(x.value == POINTS, axis=1)].item()
        assert result.lower_bound <= optimum * (1 + 1e-8) and result.value == pytest.approx(
            problem.value
        )
        found.append(result.value <= optimum * (1 + 1e-9))
        assert found[-1] or result.status == "feasible"
    assert np.mean(found) >= 0.9


@pytest.mark.parametrize("levels", [ONE_SIDED, [0, 1, 2, 3]])
@pytest.mark.parametrize("family", [cvxpar.nonconvex, cvxpar.ridge, cvxpar.bridge])
def test_global_proves_the_optimum(levels, family):
    (A, b), points, par = data(4, 6, spread=1), all_points(levels, 6), family(levels)
    optimum = np.min(LOSSES[squares](points @ A.T, b) + 0.1 * par.value(points).sum(axis=1))
    result = cvxpar.quantize(least_squares(A, b, par, 0.1)[0], "global")
    assert result.status == "optimal" and result.value == pytest.approx(optimum)


def loss_ratio(A, b, levels):
    problem, x = least_squares(A, b, cvxpar.nonconvex(levels), 1.0)
    result = cvxpar.quantize(problem)
    assert np.isin(x.value, levels).all() and result.quantization_rate == 1
    return result.value / (np.mean((A @ error_feedback(A, b, levels) - b) ** 2) / 2)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "d", "seeds"), [(20, 200, 3), (100, 1000, 1)])
def test_beats_error_feedback_on_wide_problems(n, d, seeds):
    assert np.median([loss_ratio(*data(n, d, seed), LEVELS) for seed in range(seeds)]) <= 0.6


@pytest.mark.slow
def test_never_loses_to_error_feedback():
    (X, y), (pixels, digit), (A, b) = (
        load_diabetes(return_X_y=True),
        load_digits(return_X_y=True),
        data(15, 10),
    )
    assert loss_ratio(X, y - y.mean(), 100 * LEVELS) <= 1 + 1e-9
    assert loss_ratio(pixels[:200], digit[:200], 0.05 * LEVELS) <= 1 + 1e-9
    assert loss_ratio(np.c_[A, A, 0 * A, A + 1e-9], b, UNEVEN) <= 1 + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_under_inequalities_no_move_of_one_or_two_entries_helps(seed):
    """Beam search alone ends a fifth or more above the best of these neighbours."""
    (A, b), G = data(50, 40, seed), data(6, 40, seed=5)[0]
    problem, x = least_squares(A, b, cvxpar.nonconvex(LEVELS), 1.0, lambda x: [G @ x <= -3])
    result = cvxpar.quantize(problem)
    moves = np.r_[np.eye(40), -np.eye(40), np.zeros((1, 40))]
    near = x.value + (moves[:, None] + moves).reshape(-1, 40)
    near = near[np.all(near @ G.T <= -3, axis=1) & np.isin(near, LEVELS).all(axis=1)]
    assert LOSSES[squares](near @ A.T, b).min() == pytest.approx(result.value)


def test_curvature_tightens_the_bound():
    A, b = data(60, 40)
    result = cvxpar.quantize(least_squares(A, b, cvxpar.nonconvex(LEVELS), 1.0)[0])
    box = np.linalg.lstsq(A, b)[1][0] / 120
    assert 50 * box < result.lower_bound < result.value


@pytest.mark.parametrize("nonsmooth", [False, True])
def test_continuous_variables_are_refitted(nonsmooth):
    (A, b), points = data(9, 4, spread=1), all_points(UNEVEN, 4)
    x, c = cp.Variable(4), cp.Variable()
    residual, residuals = A @ x + c - b - 10, points @ A.T - b
    loss = cp.norm1(residual) if nonsmooth else cp.sum_squares(residual)
    residuals -= (np.median if nonsmooth else np.mean)(residuals, axis=1, keepdims=True)
    optimum = np.min(np.sum(np.abs(residuals) ** (1 if nonsmooth else 2), axis=1))
    result = cvxpar.quantize(cp.Problem(cp.Minimize(loss + cvxpar.nonconvex(UNEVEN)(x))))
    assert result.value == pytest.approx(optimum) and result.lower_bound <= optimum * (1 + 1e-8)


def test_a_budget_with_cash_and_lot_sizes():
    (A, b), lot = data(8, 4, spread=1), np.array([0.3, -0.7, 0.11, 0.5])
    x, cash, par = cp.Variable(4), cp.Variable(nonneg=True), cvxpar.nonconvex([0, 2, 3, 4])
    objective = cp.Maximize(-squares(A, b, x) - 0.3 * cash - par(x / lot))
    result = cvxpar.quantize(cp.Problem(objective, [cp.sum(x) + cash == 0.4]))
    points = all_points(par.levels, 4) * lot
    left = 0.4 - points.sum(axis=1)
    best = np.where(left >= 0, LOSSES[squares](points @ A.T, b) + 0.3 * left, np.inf).argmin()
    assert_array_equal(x.value, points[best])
    assert cash.value == pytest.approx(left[best]) and result.lower_bound >= result.value


def test_general_arguments_and_two_pars_on_one_entry():
    (A, b), x = data(8, 5, spread=1), cp.Variable(5)
    steps = cvxpar.nonconvex([-1, 0, 1])
    result = cvxpar.quantize(cp.Problem(cp.Minimize(squares(A, b, x) + steps(cp.diff(x)))))
    residuals = np.c_[np.zeros(81), all_points([-1, 0, 1], 4).cumsum(axis=1)] @ A.T - b
    optimum = np.linalg.lstsq(A.sum(axis=1, keepdims=True), residuals.T)[1].min() / 16
    assert_allclose(np.diff(x.value), np.diff(x.value).round(), atol=1e-9)
    assert result.value == pytest.approx(optimum)

    both = cvxpar.nonconvex(range(-6, 7, 2))(x) + cvxpar.ridge(range(-6, 7, 3))(x) / 100
    cvxpar.quantize(cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([-5, -2, 2, 4, 9])) + both)))
    assert_array_equal(x.value, [-6, 0, 0, 6, 6])


def test_integer_variables():
    x, k = cp.Variable(2, integer=True), cp.Variable(integer=True)
    objective = cp.norm1(x - np.array([0.6, 1.4])) + cp.abs(k - x[0] - 2.3)
    cvxpar.quantize(cp.Problem(cp.Minimize(objective + cvxpar.nonconvex([0, 0.5, 1.5, 2])(x))))
    assert_array_equal([*x.value, k.value], [0, 2, 2])


def test_columns_share_their_factorizations(monkeypatch):
    real, calls = block.factor_sorted, []
    monkeypatch.setattr(block, "factor_sorted", lambda *args: calls.append(None) or real(*args))
    A, X = data(12, 10)[0], cp.Variable((10, 30))
    Y = A @ np.random.default_rng(0).normal(0, 2, X.shape)
    cvxpar.quantize(
        cp.Problem(cp.Minimize(cp.sum_squares(A @ X - Y) + cvxpar.nonconvex(LEVELS)(X)))
    )
    assert len(calls) < 10
    for x, y in zip(X.value.T, Y.T):
        assert (
            np.linalg.norm(A @ x - y) <= np.linalg.norm(A @ error_feedback(A, y, LEVELS) - y) + 1e-9
        )


@pytest.mark.slow
def test_a_large_sparse_problem_stays_sparse():
    rng, d = np.random.default_rng(0), 8000
    A = sp.diags_array([1.0, 2, 1], offsets=[-1, 0, 1], shape=(d, d))
    truth = rng.uniform(-3, 3, d)
    problem, _ = least_squares(A, A @ truth, cvxpar.nonconvex(LEVELS), 1.0)
    tracemalloc.start()
    result = cvxpar.quantize(problem, max_iter=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < d * d and result.value < 0.6 * np.mean((A @ (truth.round() - truth)) ** 2) / 2


@pytest.mark.slow
def test_no_point_found_is_not_called_infeasible(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    monkeypatch.setattr(level_search, "_EVALUATIONS", 1000)
    x = cp.Variable(40, value=np.full(40, 0.25))
    objective = cp.Minimize(cp.sum_squares(x) + cvxpar.nonconvex([0, 1])(x))
    problem = cp.Problem(objective, [cp.norm(x - 0.5) <= 1])
    result = cvxpar.quantize(problem)
    assert result.status == "limit" and "no feasible point" in str(result)
    assert not result.certificate.feasible and result.value == np.inf
    assert_array_equal(x.value, 0.25)
    for limit in (cp.sum(x) == 2.5, x[0] == 0.5):  # these can be proved
        assert cvxpar.quantize(cp.Problem(objective, [limit])).status == "infeasible"


def test_limits_leave_a_point_on_the_levels():
    problem, x = least_squares(*data(20, 200), cvxpar.nonconvex(LEVELS), 1.0)
    for options in ({"time_limit": 0}, {"max_iter": 1}, {"callback": lambda iterate: True}):
        result = cvxpar.quantize(problem, **options)
        assert (
            result.status == "limit"
            and result.certificate.feasible
            and np.isin(x.value, LEVELS).all()
        )


def test_needs_a_par():
    with pytest.raises(ValueError, match="needs a PAR"):
        cvxpar.quantize(cp.Problem(cp.Minimize(cp.square(cp.Variable()))))


@pytest.mark.slow
def test_a_loss_that_is_not_recognised_still_gets_error_feedback():
    (A, b), x = data(10, 60), cp.Variable(60)
    result = cvxpar.quantize(
        cp.Problem(cp.Minimize(cp.norm(A @ x - b) + cvxpar.nonconvex(LEVELS)(x)))
    )
    assert result.value < 0.5 * np.linalg.norm(A @ error_feedback(A, b, LEVELS) - b)
