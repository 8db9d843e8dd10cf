"""Learned steps and offsets, against enumeration and a grid of fixed steps."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from helpers import all_points, data, gptq, layer
from numpy.testing import assert_allclose, assert_array_equal

import cvxpar

GRID, THREE = cvxpar.nonconvex(range(-4, 4)), cvxpar.nonconvex([-1, 0, 1])
X, W = layer(120, 12)
GROUP = np.arange(120) // 40


def minimum(cost, *rules):
    return cp.Problem(cp.Minimize(cost), list(rules))


def losses(V):
    return np.sum((X @ (V - W)) ** 2, axis=0)


def best_of_seven():
    steps = np.outer(np.linspace(0.4, 1, 7), np.abs(W).max(axis=0) / 3.5)
    return np.min([losses(gptq(X, W, step)) for step in steps], axis=0).sum()


@pytest.mark.slow
@pytest.mark.parametrize("has_offset", [False, True])
@pytest.mark.parametrize("shape", [(), (12,), (1, 12), (3, 12), (3, 1)])
def test_a_layer(shape, has_offset):
    V, step, offset = cp.Variable(W.shape), cp.Variable(shape, pos=True), cp.Variable(shape)

    def spread(x):
        return x[GROUP] if shape[:1] == (3,) else x

    top = V - spread(offset) if has_offset else V
    problem = minimum(cp.sum_squares(X @ (V - W)) + GRID(top / spread(step)))
    result = cvxpar.quantize(problem)
    assert (result.status, result.lower_bound, result.quantization_rate) == ("feasible", 0, 1)
    assert result.value == pytest.approx(losses(V.value).sum()) == problem.objective.value
    shift, size = spread(offset.value) if has_offset else 0, spread(step.value)
    codes = GRID.round((V.value - shift) / size)
    assert np.all(step.value > 0) and np.array_equal(V.value, shift + size * codes)
    assert result.value < (0.9 if 12 in shape else 1.0) * best_of_seven()
    shift = spread(offset) if has_offset else 0
    refit = minimum(cp.sum_squares(X @ (shift + cp.multiply(spread(step), codes) - W)))
    assert result.value == pytest.approx(refit.solve(cp.CLARABEL), rel=1e-4)


def test_rows_as_outputs_with_bounds_on_the_steps():
    V, step = cp.Variable(W.T.shape), cp.Variable((12, 1), pos=True)
    cost = cp.sum_squares((V - W.T) @ X.T) + cvxpar.allowed(GRID.levels)(V / step)
    result = cvxpar.quantize(problem := minimum(cost, step >= 0.8, step <= 0.85))
    assert step.value.min() >= 0.8 and step.value.max() <= 0.85
    assert result.value == pytest.approx(problem.objective.value)
    assert result.value < 0.9 * losses(gptq(X, W, 0.82)).sum()


def test_a_column_of_zeros_keeps_a_positive_step():
    V, step = cp.Variable(W.shape), cp.Variable((1, 12), pos=True)
    cvxpar.quantize(minimum(cp.sum_squares(X @ (V - W * (np.arange(12) > 0))) + GRID(V / step)))
    assert np.all(step.value > 0) and not V.value[:, 0].any()


@pytest.mark.slow
@pytest.mark.parametrize(("order", "seed"), [(1, 0), (2, 1), (np.inf, 2)])
def test_a_scalar_step_under_any_norm(order, seed):
    (A, b), x, step = data(8, 5, seed), cp.Variable(5), cp.Variable(pos=True)
    result = cvxpar.quantize(minimum(cp.norm(A @ x - b, order) + THREE(x / step)))
    fits = (all_points([-1, 0, 1], 5) @ A.T)[:, None] * np.linspace(0, 6, 3000)[:, None]
    optimum = np.linalg.norm(fits - b, order, axis=2).min()
    assert result.lower_bound <= optimum and result.value == pytest.approx(optimum, rel=2e-3)
    assert result.status == "optimal"
    assert_array_equal(x.value, step.value * THREE.round(x.value / step.value))


@pytest.mark.slow
def test_a_step_in_the_loss_and_an_equality_that_only_few_steps_meet():
    (A, b), x, step = data(8, 4), cp.Variable(4), cp.Variable(pos=True)
    cost = cp.sum_squares(A @ x - b) + 3 * cp.inv_pos(step) + GRID(x / step)
    result = cvxpar.quantize(minimum(cost, cp.sum(x) == 1.7))
    codes = all_points(GRID.levels, 4)
    codes = codes[codes.sum(axis=1) > 0]
    steps = 1.7 / codes.sum(axis=1)
    optimum = np.min(np.sum(((codes * steps[:, None]) @ A.T - b) ** 2, axis=1) + 3 / steps)
    assert result.lower_bound <= optimum == pytest.approx(result.value)


def test_steps_that_share_a_budget():
    V, step = cp.Variable((6, 2)), cp.Variable(2, pos=True)
    target = np.outer([1, -1, 0, 1, 1, 0], [2, 3])
    result = cvxpar.quantize(
        minimum(cp.sum_squares(V - target) + THREE(V / step), cp.sum(step) <= 4)
    )
    assert_allclose(step.value, [1.5, 2.5], atol=1e-6)
    assert result.value == pytest.approx(2)


@pytest.mark.slow
def test_a_risk_score_with_a_free_multiplier():
    rng = np.random.default_rng(0)
    features = 1.0 * (rng.standard_normal((200, 5)) > 0)
    y = np.where(features @ [0.6, 0.3, 0, -1.1, 0.2] + rng.logistic(size=200) > 0.3, 1, -1)
    w, c, step = cp.Variable(5), cp.Variable(), cp.Variable(pos=True)
    points = cvxpar.allowed(range(-2, 3))
    loss = cp.sum(cp.logistic(-cp.multiply(y, features @ w + c)))
    problem = minimum(loss + points(w / step) + points(c / step), cvxpar.l0()(w) <= 2)
    result = cvxpar.quantize(problem)
    every = all_points(points.levels, 6)
    scores = y * (every[np.count_nonzero(every[:, :5], axis=1) <= 2] @ np.c_[features, y**2].T)
    optimum = min(np.logaddexp(0, -s * scores).sum(axis=1).min() for s in np.linspace(0.1, 2, 100))
    assert result.lower_bound <= result.value == pytest.approx(optimum, rel=1e-4)


@pytest.mark.slow
def test_only_a_bound_for_every_step_proves_anything():
    x, step = cp.Variable(3), cp.Variable(pos=True)
    exact = cvxpar.quantize(
        minimum(cp.sum_squares(x - 0.37 * np.array([1, -3, 2])) + GRID(x / step))
    )
    assert (exact.status, step.value) == ("optimal", pytest.approx(0.37))
    walled = minimum(-cp.sum(x) + cvxpar.convex([-1, 0, 1])(x / step), step <= 50)
    result = cvxpar.quantize(walled)
    assert result.lower_bound <= result.value == pytest.approx(-148.5)
    assert cvxpar.quantize(minimum(THREE(x / step), x >= 2, step <= 1)).status == "infeasible"


@pytest.mark.parametrize(
    "call",
    [
        cvxpar.solve,
        cvxpar.certify,
        lambda problem: cvxpar.solve(problem, "global"),
        lambda problem: cvxpar.quantize(problem, "global"),
        lambda problem: cvxpar.path(problem, problem.parameters()[0], [1, 2]),
    ],
)
def test_only_quantize_learns_a_step(call):
    x, step, target = cp.Variable(3), cp.Variable(pos=True), cp.Parameter(value=1.0)
    with pytest.raises(ValueError, match=r"Only cvxpar\.quantize"):
        call(minimum(cp.sum_squares(x - target) + GRID(x / step)))
    assert x.value is None


@pytest.mark.parametrize(
    ("cost", "words"),
    [
        (lambda x, step: GRID(x / cp.Variable()), "pos=True"),
        (lambda x, step: GRID(cp.diff(x) / step), "an offset itself"),
        (lambda x, step: GRID(2 * x / step), "must have the form"),
        (lambda x, step: GRID(x / (step + 1)), "must have the form"),
        (lambda x, step: GRID(x / step) + THREE(x / step), "one step only"),
        (lambda x, step: cvxpar.l0()((x - cp.Variable()) / step), "no levels"),
        (lambda x, step: cp.square(GRID(x / step)), "term of the objective"),
    ],
)
def test_other_forms_are_refused(cost, words):
    x, step = cp.Variable(3), cp.Variable(pos=True)
    with pytest.raises(ValueError, match=words):
        cvxpar.quantize(minimum(cp.sum_squares(x - 1) + cost(x, step)))


def test_a_result_survives_a_pickle_and_a_warm_start_never_loses():
    V, step = cp.Variable(W.shape), cp.Variable(12, pos=True)
    problem = minimum(cp.sum_squares(X @ (V - W)) + GRID(V / step))
    result = pickle.loads(pickle.dumps(cvxpar.quantize(problem)))
    assert_array_equal(result[step], step.value)
    assert cvxpar.quantize(problem, warm_start=True, time_limit=0).value <= result.value * (
        1 + 1e-9
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda error, V, step: (cp.sum_squares(error), V <= 100, V >= -100),
        lambda error, V, step: (cp.sum_squares(error), cp.abs(V) <= 100),
        lambda error, V, step: (cp.sum_squares(error) + 1e-6 * cp.sum(step), cp.sum(step) <= 100),
        lambda error, V, step: (cp.sum(cp.huber(error, 100)),),
    ],
)
def test_any_layer_starts_from_error_feedback(build):
    V, step = cp.Variable(W.shape), cp.Variable(12, pos=True)
    cost, *rules = build(X @ (V - W), V, step)
    cvxpar.quantize(minimum(cost + GRID(V / step), *rules), time_limit=0)
    assert losses(V.value).sum() < losses(gptq(X, W, np.abs(W).max(axis=0) / 3.5)).sum()


def test_bounds_on_the_weights_hold_whatever_the_step():
    V, step = cp.Variable(W.shape), cp.Variable(12, pos=True)
    cvxpar.quantize(minimum(cp.sum_squares(X @ (V - W)) + GRID(V / step), V <= 2.5, V[0] == 0))
    assert V.value.max() <= 2.5 and not V.value[0].any()
    allowed = np.minimum(gptq(X, W, 2.5 / 3), 2.5) * (np.arange(120) > 0)[:, None]
    assert losses(V.value).sum() < 0.9 * losses(allowed).sum()
