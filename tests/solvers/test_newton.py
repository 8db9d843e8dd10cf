import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import UNEVEN, by_hand, data, least_squares, logistic, squares
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import cvxpar
from cvxpar._core.model.point import Point
from cvxpar._solvers.convex import estimates, newton, steps

PAR = cvxpar.convex(range(-7, 8))
DESIGNS = {
    "gaussian": lambda A: A,
    "low rank": lambda A: A[:, :2] @ A[:2],
    "repeated": lambda A: A[:, np.arange(A.shape[1]) // 2],
    "nearly collinear": lambda A: A[:, :1] + 1e-3 * A,
    "badly scaled": lambda A: A * np.geomspace(1e-3, 1e3, A.shape[1]),
    "sparse": lambda A: sp.csr_array(A * (A > 0.5)),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@settings(max_examples=70)
@given(
    st.integers(0, 10**6),
    st.sampled_from([(8, 25), (25, 8), (12, 12)]),
    st.sampled_from(list(DESIGNS)),
    st.sampled_from([squares, logistic]),
    st.sampled_from([PAR, cvxpar.convex(UNEVEN), cvxpar.convex([-1, 1])]),
    st.sampled_from([0, 1e-4, 0.03, 1, 1e6]),
    st.booleans(),
)
def test_newton_equals_the_conic_optimum(seed, shape, design, loss, par, lam, equality):
    A = DESIGNS[design](data(*shape, seed)[0])
    b = A @ np.cos(np.arange(shape[1])) * 2  # the logistic data are separable
    x = cp.Variable(shape[1])

    def build(p):
        return cp.Problem(cp.Minimize(loss(A, b, x) + lam * p(x)), [cp.sum(x) == 1][:equality])

    result = cvxpar.solve(build(par), "newton", warm_start=False)
    assert result.status == "optimal"
    assert result.value == pytest.approx(
        cvxpar.solve(build(par), "conic").value, rel=2e-6, abs=1e-9
    )
    if 0 < lam <= 1 and design != "badly scaled":
        assert result.value == pytest.approx(by_hand(build, par).value, rel=1e-6, abs=1e-8)


def assert_optimal_by_hand(A, b, par, lam, x):
    """The paper's optimality conditions."""
    slope, (low, high) = A.T @ (b - A @ x) / (len(b) * lam), par.subdifferential(x)
    assert np.all((low - 1e-6 <= slope) & (slope <= high + 1e-6))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["very wide", "conjugate gradients", "banded"])
def test_large_problems(form):
    rng = np.random.default_rng(0)
    A = {
        "very wide": lambda: rng.standard_normal((30, 20_000)),
        "conjugate gradients": lambda: sp.random_array((1700, 8000), density=0.004, rng=rng),
        "banded": lambda: sp.diags_array([1.0, 2, 1], offsets=[-1, 0, 1], shape=(20_000, 20_000)),
    }[form]()
    b, lam = A @ rng.normal(0, 2, A.shape[1]), 0.5 / A.shape[0]
    problem, x = least_squares(A, b, PAR, lam)
    result = cvxpar.solve(problem)
    assert (result.status, result.method) == ("optimal", "newton")
    assert_optimal_by_hand(A, b, PAR, lam, x.value)


def stays_put(run, *_):
    run.record(Point(run.model.centre))
    return Point(run.model.centre)


def test_auto_falls_back_when_newton_fails(monkeypatch):
    monkeypatch.setattr(newton, "newton", stays_put)
    problem, _ = least_squares(*data(10, 30), PAR, 0.1)
    monkeypatch.setattr(estimates.Estimates, "semismooth", 0.0)
    result = cvxpar.solve(problem)
    assert (result.status, result.method) == ("optimal", "newton")  # by the interior point
    monkeypatch.setattr(steps, "interior_optimum", lambda *args, **options: None)
    result = cvxpar.solve(problem)
    assert (result.status, result.method) == ("optimal", "conic")
    assert cvxpar.solve(problem, "newton").status == "limit"


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "conic", "admm", "apg"])
@pytest.mark.parametrize("shape", [(10, 40), (40, 10)])
def test_a_path_equals_cold_solves(method, shape):
    A, b = data(*shape)
    lam, values = cp.Parameter(nonneg=True), np.geomspace(3, 0.01, 8)
    problem, x = least_squares(A, b, PAR, lam)
    path = cvxpar.path(problem, lam, values, method)
    assert len(path) == 8 and len(path[2:]) == 6 and lam.value == values[-1]
    assert_array_equal(path.values, values)
    assert_array_equal(x.value, path[-1][x])
    for value, result in zip(values, path):
        assert result.status == "optimal"
        assert_optimal_by_hand(A, b, PAR, value, result[x])
        fresh, y = least_squares(A, b, PAR, value)
        assert cvxpar.solve(fresh, "conic").value == pytest.approx(result.value, rel=1e-8)
        assert_allclose(result[x], y.value, atol=1e-6)
        assert_array_equal(result[x] % 1 == 0, y.value % 1 == 0)


@pytest.mark.parametrize("shape", [(20, 200), (40, 10), (10, 2000)])
def test_a_least_squares_path_follows_the_kinks_without_newton_steps(shape):
    (A, b), lam = data(*shape), cp.Parameter(nonneg=True)
    problem, x = least_squares(A, b, PAR, lam)
    path = cvxpar.path(problem, lam, np.geomspace(1, 0.1, 12))
    assert [result.iterations for result in path[1:]] == [1] * 11
    assert np.any((path[0][x] % 1 == 0) != (path[-1][x] % 1 == 0))
    for value, result in zip(path.values, path):
        assert_optimal_by_hand(A, b, PAR, value, result[x])


def test_a_path_over_the_data(capsys):
    A, b = data(10, 40)
    target, x = cp.Parameter(10), cp.Variable(40)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - target) / 20 + 0.1 * PAR(x)))
    for scale, result in zip(
        [1, 1.2, -3], cvxpar.path(problem, target, [b, 1.2 * b, -3 * b], verbose=True)
    ):
        assert_optimal_by_hand(A, scale * b, PAR, 0.1, result[x])
    assert "3/3" in capsys.readouterr().err


def test_a_path_is_warm_started():
    lam = cp.Parameter(nonneg=True)
    problem, x = least_squares(*data(20, 200), PAR, lam)
    warm, cold = (
        cvxpar.path(problem, lam, np.geomspace(1, 0.5, 9), warm_start=w) for w in (None, False)
    )
    assert sum(r.iterations for r in warm) < 0.6 * sum(r.iterations for r in cold)
    assert_allclose(warm[-1][x], cold[-1][x], atol=1e-7)


def test_a_path_passes_through_infeasible_points_and_ctrl_c():
    total = cp.Parameter()
    problem, _ = least_squares(*data(4, 5), PAR, 0.1, lambda x: [cp.sum(x) == total])
    statuses = [result.status for result in cvxpar.path(problem, total, [0, 99, 1])]
    assert statuses == ["optimal", "infeasible", "optimal"]

    def interrupt(iterate):
        if total.value == 2:
            raise KeyboardInterrupt

    assert len(cvxpar.path(problem, total, range(9), callback=interrupt)) == 3


@pytest.mark.parametrize(
    ("values", "words"), [([1, -1], "negative"), ([], "one or more"), ([np.nan], "NaN")]
)
def test_a_refused_path_changes_nothing(values, words):
    lam = cp.Parameter(nonneg=True, value=5.0)
    problem, x = least_squares(*data(4, 5), PAR, lam)
    with pytest.raises(ValueError, match=words):
        cvxpar.path(problem, lam, values)
    assert lam.value == 5 and x.value is None
    with pytest.raises(ValueError, match="does not appear"):
        cvxpar.path(problem, cp.Parameter(), [1])


@pytest.mark.parametrize("shared_intercept", [False, True])
def test_a_path_over_a_matrix_variable(shared_intercept):
    (A, b), lam = data(8, 20), cp.Parameter(nonneg=True)
    X, c = cp.Variable((20, 2)), cp.Variable() if shared_intercept else 0

    def build(par):
        return cp.Problem(cp.Minimize(cp.sum_squares(A @ X + c - np.c_[b, b[::-1]]) + lam * par(X)))

    path = cvxpar.path(build(PAR), lam, [30, 10, 3, 1])
    for lam.value, result in zip(path.values, path):
        assert result.value == pytest.approx(by_hand(build, PAR).value)
