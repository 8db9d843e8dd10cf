"""ADMM and the proximal gradient methods, and the controls that all methods share."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import UNEVEN, data, huber, least_squares, logistic, squares
from numpy.testing import assert_allclose, assert_array_equal

import cvxpar
from cvxpar._solvers.witnesses import solver

A, B = data(20, 200)
LEVELS = range(-7, 8)
FAMILIES = [cvxpar.convex, cvxpar.quasiconvex, cvxpar.nonconvex]
PLAIN = {"rho_update": "fixed", "restarts": 0, "polish": False}


def iterates(problem, x, method, **options):
    seen = []
    cvxpar.solve(
        problem, method, callback=lambda it: seen.append(it[x]), warm_start=False, **options
    )
    return np.array(seen)


@pytest.mark.parametrize("method", ["admm", "pg", "apg"])
@pytest.mark.parametrize("loss", [squares, logistic, huber])
def test_the_iterations_alone_reach_the_conic_optimum(method, loss):
    x = cp.Variable(12)
    problem = cp.Problem(
        cp.Minimize(loss(*data(20, 12, noise=2), x) + 0.05 * cvxpar.convex(LEVELS)(x))
    )
    result = cvxpar.solve(problem, method, polish=False)
    assert result.status == "optimal" and result.history.objective[-1] == pytest.approx(
        result.value
    )
    assert result.value == pytest.approx(cvxpar.solve(problem, "conic").value, rel=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("rho", [0.3, 3.0])
def test_plain_admm_is_the_papers(family, rho):
    par, z, y, expected = family(LEVELS), np.zeros(200), np.zeros(200), []
    for _ in range(20):
        v = np.linalg.solve(A.T @ A / 20 + rho * np.eye(200), A.T @ B / 20 + rho * (z - y))
        z = par.prox(v + y, 0.05 / rho)
        y = y + v - z
        expected.append(z)
    got = iterates(*least_squares(A, B, par, 0.05), "admm", rho=rho, max_iter=20, **PLAIN)
    assert_allclose(got, expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("family", [cvxpar.convex, cvxpar.nonconvex])
@pytest.mark.parametrize(
    "form", ["wide", "tall", "sparse", "equality", "intercept", "differences", "logistic"]
)
def test_factored_and_cvxpy_steps_give_the_same_iterates(family, form):
    M, b = data(25, 10) if form == "tall" else data(8, 14)
    x, par = cp.Variable(M.shape[1]), family(UNEVEN)
    loss = squares(sp.csr_array(M * (M > 0)) if form == "sparse" else M, b, x)
    loss = logistic(M, b, x) if form == "logistic" else loss
    argument = {"intercept": x[1:], "differences": cp.diff(x)}.get(form, x)
    limits = [cp.sum(x) == 1] if form in ("equality", "differences", "logistic") else []
    problem = cp.Problem(cp.Minimize(loss + 0.1 * par(argument)), limits)
    options = {"max_iter": 25, "restarts": 0, "polish": False}
    factored = iterates(problem, x, "admm", **options)
    assert_allclose(
        iterates(problem, x, "admm", x_step="cvxpy", **options),
        factored,
        atol=1e-3 if form == "logistic" else 1e-5,
    )


def test_pg_is_the_papers_and_meets_its_bound():
    par = cvxpar.convex(LEVELS)
    problem, x = least_squares(A, B, par, 0.05)
    exact, step = cvxpar.solve(problem), 20 / (2 * np.linalg.norm(A, 2) ** 2)
    options = {"step": step, "max_iter": 300, "polish": False}
    v = np.zeros(200)
    for got in iterates(problem, x, "pg", **options):
        v = par.prox(v - step * A.T @ (A @ v - B) / 20, step * 0.05)
        assert_allclose(got, v, atol=1e-12)
    plain, fast = (
        cvxpar.solve(problem, m, warm_start=False, **options).history for m in ("pg", "apg")
    )
    assert np.all(
        plain.objective - exact.value <= np.sum(exact[x] ** 2) / (2 * step * plain.iteration)
    )
    assert fast.objective[-1] - exact.value < (plain.objective[-1] - exact.value) / 5


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", ["pg", "apg"])
def test_descent_is_monotone_and_ends_stationary(family, method):
    problem, _ = least_squares(A, B, family(LEVELS), 0.05)
    result = cvxpar.solve(problem, method)
    assert np.all(np.diff(result.history.objective) <= 1e-9)
    assert result.status == ("optimal" if family is cvxpar.convex else "stationary")
    assert result.quantization_rate >= 0.9 and cvxpar.certify(problem).stationary


def test_a_step_too_long_is_reported():
    result = cvxpar.solve(least_squares(A, B, cvxpar.ridge(LEVELS), 0.05)[0], "pg", step=50)
    assert result.status == "limit" and "lower step" in result.message and np.isfinite(result.value)


@pytest.mark.parametrize("method", ["newton", "admm", "pg", "apg"])
@pytest.mark.parametrize("how", ["max_iter", "callback", "interrupt"])
def test_a_limit_leaves_the_best_point(method, how):
    def callback(iterate):
        if how == "interrupt" and iterate.iteration == 3:
            raise KeyboardInterrupt
        return how == "callback" and iterate.iteration == 3

    problem, _ = least_squares(A, B, cvxpar.convex(LEVELS), 0.05)
    result = cvxpar.solve(
        problem, method, callback=callback, max_iter=3 if how == "max_iter" else None
    )
    assert (result.status, problem.status, result.iterations) == ("limit", "user_limit", 3)
    assert how in result.message and not result.certificate.optimal
    assert (
        problem.value == pytest.approx(result.value)
        and result.value <= result.history.objective.min() + 1e-12
    )


@pytest.mark.parametrize("method", ["conic", "newton", "admm", "pg", "global"])
def test_no_time_at_all_still_gives_a_point(method):
    family = cvxpar.convex if method in ("conic", "newton") else cvxpar.nonconvex
    problem, x = least_squares(A, B, family(LEVELS), 0.05)
    result = cvxpar.solve(problem, method, time_limit=0)
    assert (
        result.status == "limit" and "time_limit" in result.message and np.isfinite(x.value).all()
    )


@pytest.mark.slow
def test_history_and_progress(capsys):
    par = cvxpar.quasiconvex(LEVELS)
    problem, x = least_squares(A, B, par, 0.05)
    points = []
    history = cvxpar.solve(problem, verbose=True, callback=lambda it: points.append(it[x])).history
    assert_array_equal(history.iteration, np.arange(1, len(points) + 1))
    for row, v in list(zip(history, points))[::50]:
        assert row.objective == pytest.approx(
            np.sum((A @ v - B) ** 2) / 40 + 0.05 * par.value(v).sum()
        )
        assert row.rounded_loss == pytest.approx(np.sum((A @ par.round(v) - B) ** 2) / 40)
        assert row.quantization_rate == np.mean(v == v.round())
    assert (
        np.all(np.diff(history.time) >= 0)
        and history.primal_residual[0] > 0 < history.dual_residual[0]
    )
    printed = capsys.readouterr().out
    assert "on levels" in printed and "stationary" in printed


@pytest.mark.slow
def test_a_seed_fixes_the_answer_and_leaves_global_state():
    problem, x = least_squares(A[:, :60], B, cvxpar.nonconvex(LEVELS), 0.05)
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    for call in (cvxpar.solve, cvxpar.quantize):
        first, again = call(problem, seed=3), call(problem, seed=3)
        assert_array_equal(first[x], again[x])
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.slow
def test_the_users_value_is_a_start():
    truth = np.random.default_rng(1).integers(-3, 4, 200).astype(float)
    problem, x = least_squares(A, A @ truth, cvxpar.nonconvex(LEVELS), 0.05)
    x.value = truth + 0.01
    assert cvxpar.solve(problem).status == "optimal"
    assert_array_equal(x.value, truth)
    assert cvxpar.solve(problem, warm_start=False).value > 1e-3


@pytest.mark.parametrize("period", [3, 1])
def test_an_inner_failure_is_retried_or_reported(monkeypatch, period):
    x = cp.Variable(8, value=np.ones(8))
    problem = cp.Problem(cp.Minimize(cp.norm1(A[:, :8] @ x - B) + cvxpar.convex(LEVELS)(x)))
    real, calls = solver.run_clarabel, []

    def flaky(*args):
        calls.append(None)
        return None if len(calls) % period == 0 else real(*args)

    monkeypatch.setattr(solver, "run_clarabel", flaky)
    if period == 3:
        assert cvxpar.solve(problem, "admm", x_step="cvxpy").status == "optimal"
    else:
        with pytest.raises(cp.SolverError, match="CLARABEL failed"):
            cvxpar.solve(problem, "admm", x_step="cvxpy")
        assert_array_equal(x.value, 1)
