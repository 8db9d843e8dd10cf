import cvxpy as cp
import numpy as np
import pytest
from helpers import (
    UNEVEN,
    by_hand,
    data,
    global_by_enumeration,
    huber,
    least_squares,
    logistic,
    pars,
    squares,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import cvxpar

PAR = cvxpar.convex(range(-4, 5))


@pytest.mark.parametrize(
    "constraints", [lambda x: [], lambda x: [cp.sum(x) == 2], lambda x: [cp.norm(x) <= 4]]
)
def test_rejects_perturbed_rounded_and_infeasible_points(constraints):
    problem, x = least_squares(*data(10, 30), PAR, 0.1, constraints)
    optimum, best = cvxpar.solve(problem).value, x.value
    assert cvxpar.certify(problem).optimal and cvxpar.certify(problem).stationary
    noise = 1e-3 * np.tile([1, -1], 15)
    for point in (
        best * (1 - 1e-3) + noise / 10,
        best + noise,
        best.round(),
        np.r_[4 + 1e-9, best[1:]],
    ):
        x.value = point
        certificate = cvxpar.certify(problem)
        assert not certificate.optimal and not certificate.stationary
        assert certificate.lower_bound <= optimum * (1 + 1e-9)
        assert_array_equal(x.value, point)
        assert problem.value == pytest.approx(optimum)
    assert (
        not certificate.feasible
        and certificate.value == np.inf
        and "not feasible" in str(certificate)
    )


def test_a_violated_constraint_is_not_feasible():
    problem, x = least_squares(*data(10, 30), PAR, 0.1)
    cvxpar.solve(problem)
    for limit in (cp.sum(x) <= x.value.sum() - 1e-3, cp.norm(x) <= np.linalg.norm(x.value) - 1e-4):
        certificate = cvxpar.certify(cp.Problem(problem.objective, [limit]))
        assert not (certificate.feasible or certificate.optimal) and certificate.infeasibility > 0


def test_outside_an_atoms_domain_is_not_feasible():
    x = cp.Variable(2, value=[-1.0, 1.0])
    for atom in (cp.inv_pos(x), cp.power(x + 0.5, 3), -cp.log(x)):
        assert not cvxpar.certify(cp.Problem(cp.Minimize(cp.sum(atom) + PAR(x)))).feasible


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@settings(max_examples=60)
@given(
    st.integers(0, 10**6),
    st.sampled_from([squares, logistic, huber]),
    st.sampled_from(
        [PAR, cvxpar.lasso(UNEVEN), cvxpar.ridge([0, 1, 2]), cvxpar.PAR([0], [0], 0, 1)]
    ),
    st.booleans(),
)
def test_the_closed_form_bound_is_valid_everywhere_and_tight_at_the_optimum(
    seed, loss, par, intercept
):
    rng = np.random.default_rng(seed)
    A, b = data(30, 5, seed, noise=3)
    A, x = np.c_[np.ones(30), A], cp.Variable(6)
    build = lambda p: cp.Problem(cp.Minimize(loss(A, b + 1, x) + 0.1 * p(x[int(intercept) :])))  # noqa: E731
    optimum, problem = by_hand(build, par).value, build(par)
    cvxpar.solve(problem)
    best = x.value
    for size in (0, 1e-4, 0.1, 1):
        x.value = np.clip(best + size * rng.standard_normal(6), -4, 4) if size else best
        certificate = cvxpar.certify(problem)
        assert -np.inf < certificate.lower_bound <= optimum + 1e-8
        assert certificate.value == pytest.approx(problem.objective.value)
        assert certificate.gap == certificate.value - certificate.lower_bound
        assert size or (certificate.gap < 1e-9 and "closed form" in certificate.bound_source)


def test_least_squares_and_logistic_need_no_solver(monkeypatch):
    monkeypatch.setattr(cp.Problem, "get_problem_data", None)
    A, b = data(20, 40)
    x, c = cp.Variable(40, value=np.full(40, 0.3)), cp.Variable(value=2.0)
    for loss in (
        cp.sum_squares(A @ x + c - b),
        cp.sum(cp.logistic(cp.multiply(np.sign(b), A @ x + c))),
    ):
        certificate = cvxpar.certify(cp.Problem(cp.Minimize(loss + cvxpar.lasso(UNEVEN)(x))))
        assert 0 < certificate.lower_bound < certificate.value


@pytest.mark.parametrize("limit", [lambda x: [], lambda x: [cp.norm(x) <= 100]])
def test_the_table_is_the_papers(limit):
    A, b = data(10, 30)
    problem, x = least_squares(A, b, PAR, 0.1, limit)
    table = cvxpar.solve(problem).certificate.table
    on = x.value == x.value.round()
    assert_array_equal(table.value, x.value)
    assert_array_equal(table.on_level, on)
    assert_allclose(table.negative_gradient, A.T @ (b - A @ x.value) / 10, atol=1e-6)
    assert_allclose(table.upper, 0.1 * np.where(on, x.value + 0.5, np.floor(x.value) + 0.5))
    assert_allclose(table.upper - table.lower, 0.1 * on)
    assert table.violation.max() < 1e-6


def test_maximize_keeps_the_users_sign():
    A, b = data(10, 30)
    x = cp.Variable(30)
    problem = cp.Problem(cp.Maximize(-squares(A, b, x) - 0.1 * PAR(x)))
    optimum = cvxpar.solve(problem).value
    x.value = x.value.round()
    certificate = cvxpar.certify(problem)
    assert certificate.value < optimum <= certificate.lower_bound and certificate.gap > 0


def test_a_large_constant_does_not_loosen_the_gap():
    A, b = data(10, 30)
    x = cp.Variable(30, value=np.zeros(30))
    assert not cvxpar.certify(cp.Problem(cp.Minimize(squares(A, b, x) + PAR(x) + 1e10))).optimal


@pytest.mark.parametrize("limit", [lambda x: [], lambda x: [cp.norm(x) <= 9]])
def test_a_concave_kink_is_not_stationary_and_a_local_minimum_is(limit):
    x = cp.Variable(1)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x - 0.5) + 9 * cvxpar.nonconvex([0, 1, 2])(x)), limit(x)
    )
    verdicts = []
    for x.value in ([0.5], [2.0], [1.0], [1.9]):
        certificate = cvxpar.certify(problem)
        verdicts.append((certificate.stationary, certificate.optimal))
    assert verdicts == [(False, False), (True, False), (True, True), (False, False)]


@pytest.mark.slow
@settings(max_examples=40)
@given(pars(), st.integers(0, 10**6))
def test_a_nonconvex_bound_is_never_above_the_optimum(par, seed):
    A, b = data(5, 2, seed)
    problem, x = least_squares(A, b, par, 0.3)
    optimum = global_by_enumeration(A, b, par, 0.3)
    for x.value in par.prox(np.random.default_rng(seed).normal(0, 3, (2, 2)), 0.2):
        assert cvxpar.certify(problem).lower_bound <= optimum + 1e-9 * (1 + abs(optimum))


def test_curvature_lifts_the_bound_above_the_envelopes():
    A, b = data(200, 10)
    result = cvxpar.solve(least_squares(A, b, cvxpar.nonconvex(range(-7, 8)), 0.1)[0])
    envelope = np.linalg.lstsq(A, b)[1][0] / 400
    assert result.lower_bound > 0.95 * result.value > 10 * envelope
    assert "curvature" in result.certificate.bound_source


@pytest.mark.parametrize("family", [cvxpar.convex, cvxpar.nonconvex])
def test_an_infeasible_problem_has_an_infinite_bound(family):
    x = cp.Variable(2, value=np.ones(2))
    problem = cp.Problem(cp.Minimize(family(UNEVEN)(x)), [cp.norm(x) <= 1, cp.sum(x) >= 4])
    certificate = cvxpar.certify(problem)
    assert not certificate.feasible and certificate.lower_bound == np.inf


def test_needs_values():
    with pytest.raises(ValueError, match="has no value"):
        cvxpar.certify(least_squares(*data(3, 3), PAR, 1)[0])
    with pytest.raises(TypeError, match=r"cvxpy\.Problem"):
        cvxpar.certify(cp.Minimize(0))
