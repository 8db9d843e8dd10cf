"""What CVXPY lets through: weights of 0, unchecked matrices, deep and complex expressions."""

import itertools
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import by_hand

import cvxpar
from cvxpar._parse.reader import Reader

ZERO_WEIGHTS = {
    "inequality": lambda zero, x: (0, [zero + x[0] <= 9]),
    "equality": lambda zero, x: (0, [zero + x[0] == x[1]]),
    "beside a norm": lambda zero, x: (0, [cp.norm(x) + zero <= 90]),
    "objective": lambda zero, x: (zero, []),
}


@pytest.mark.slow
@pytest.mark.parametrize("place", ZERO_WEIGHTS)
@pytest.mark.parametrize(
    ("par", "nearest"),
    [
        (cvxpar.convex([-1, 0, 1]), 1),
        (cvxpar.convex([1, 2]), 2),
        (cvxpar.allowed([(1, 2), (6, 8)]), 6),
    ],
)
def test_a_weight_of_zero_keeps_walls_and_gaps(place, par, nearest):
    x = cp.Variable(2)
    cost, rules = ZERO_WEIGHTS[place](0 * par(x), x)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 5) + cost), rules)
    result = cvxpar.solve(problem)
    assert result.status == "optimal" and result.value == pytest.approx(2 * (5 - nearest) ** 2)
    x.value = np.full(2, 5.0)
    assert not cvxpar.certify(problem).feasible


def test_a_weight_of_zero_keeps_any_atoms_domain():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.square(x + 2 + 0 * cp.sqrt(x - 1))))
    assert cvxpar.solve(problem).value == pytest.approx(9, rel=1e-6)


FORMS = {
    "objective": lambda x, Q: (cp.Minimize(cp.quad_form(x, Q, assume_PSD=True)), []),
    "maximised": lambda x, Q: (cp.Maximize(-cp.quad_form(x, cp.psd_wrap(Q))), []),
    "limit": lambda x, Q: (cp.Minimize(cp.sum(x)), [cp.quad_form(x, cp.psd_wrap(Q)) <= 1]),
    "nested": lambda x, Q: (cp.Minimize(cp.pos(cp.quad_form(x, cp.psd_wrap(Q)) - 1)), []),
}


@pytest.mark.parametrize("place", FORMS)
@pytest.mark.parametrize("storage", [np.array, sp.csc_array])
@pytest.mark.parametrize("Q", [[[0, 1], [1, 0]], [[1, 2], [2, 1]], [[1, 0], [0, -0.0123456789]]])
@pytest.mark.parametrize("call", [cvxpar.solve, cvxpar.quantize, cvxpar.certify])
def test_an_indefinite_matrix_is_refused_by_name(place, storage, Q, call):
    x = cp.Variable(2, name="holdings")
    objective, rules = FORMS[place](x, storage(np.array(Q, dtype=float)))
    problem = cp.Problem(
        objective, [*rules, cvxpar.convex([0, 1])(x[0]) <= 9]
    )  # x[1] has no levels
    with pytest.raises(cp.DCPError, match=r"quad_form\(holdings.*semidefinite.*eigenvalue"):
        call(problem)


def printed_covariance(rounding, size=8):
    returns = np.random.default_rng(0).standard_normal((4, size))
    Q = rounding(np.cov(returns.T))
    assert np.linalg.eigvalsh(Q)[0] < -1e-9
    return Q


ROUNDINGS = {
    "two decimals": lambda Q: Q.round(2),
    "annualised": lambda Q: 252 * Q.round(2),
    "three digits": np.vectorize(lambda q: float(f"{q:.2e}")),
    "single precision": lambda Q: Q.astype(np.float32).astype(float),
}


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_a_rounded_covariance_gets_a_bound_that_allows_for_it(rounding):
    Q, x = printed_covariance(ROUNDINGS[rounding]), cp.Variable(8)
    points = np.array(list(itertools.product([-1, 0, 1], repeat=8)))
    points = points[points.sum(axis=1) == 2]
    best = np.einsum("ki,ij,kj->k", points, Q, points).min()
    cost = cp.quad_form(x, cp.psd_wrap(Q)) + cvxpar.allowed([-1, 0, 1])(x)
    result = cvxpar.quantize(cp.Problem(cp.Minimize(cost), [cp.sum(x) == 2]))
    assert result.value == pytest.approx(x.value @ Q @ x.value)
    assert best + 20 * np.linalg.eigvalsh(Q)[0] <= result.lower_bound <= best
    assert result.status == "feasible" and "eigenvalues" in result.message


def test_a_rounded_covariance_in_a_limit_gives_a_point_and_no_bound():
    Q, w = printed_covariance(ROUNDINGS["two decimals"]), cp.Variable(8, nonneg=True)
    rules = [cp.sum(w) == 1, cp.quad_form(w, cp.psd_wrap(Q)) <= 0.1]
    problem = cp.Problem(cp.Maximize(np.arange(8) @ w), rules)
    result = cvxpar.solve(problem)
    assert (result.status, result.lower_bound) == ("feasible", np.inf)
    assert 0.08 < w.value @ Q @ w.value <= 0.1 and rules[0].dual_value is not None
    assert cvxpar.certify(problem).feasible


@pytest.mark.slow
@pytest.mark.parametrize("step", [lambda s, u: 0.9 * s + u, lambda s, u: cp.pos(s + u - 0.1)])
def test_a_recursion_as_deep_as_cvxpy_takes(step):
    def build(par):
        u, state = cp.Variable(85), 0
        for t in range(85):
            state = step(state, u[t])
        return cp.Problem(cp.Minimize(cp.pos(state) + cp.sum_squares(u - 0.2) + 0.1 * par(u)))

    par, limit = cvxpar.lasso(range(-2, 3)), sys.getrecursionlimit()
    assert cvxpar.solve(build(par)).value == pytest.approx(by_hand(build, par).value, rel=1e-6)
    assert sys.getrecursionlimit() == limit


@pytest.mark.parametrize(
    "loss", [cp.norm, cp.norm1, lambda r: cp.pnorm(r, 3), lambda r: cp.sum(cp.abs(r) ** 3)]
)
def test_a_complex_loss_has_a_real_gradient_and_an_exact_fit(loss):
    A, b = np.array([[1, 2], [-3 + 1j, 2 - 1j]]), np.array([3, 1j])
    problem = cp.Problem(cp.Minimize(loss(A @ cp.Variable(2, complex=True) - b)))
    model, v = Reader(problem).read(), np.array([0.3, -0.8, 0.5, 1.1])
    gradient = sum(term.node.backward(v, term.weight) for term in model.symbolic)
    slopes = [(model.loss(v + step) - model.loss(v - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-6)
    assert cvxpar.solve(problem).status == "optimal"


@pytest.mark.parametrize("far", [1e12, 1e20, 1e30])
def test_a_far_limit_beside_a_sparse_semidefinite_one(far, capfd):
    def build(par, first):
        x, band = cp.Variable(8), np.eye(8, k=1) + np.eye(8, k=-1)
        rules = [cp.diag(x) + band >> 0, x <= np.r_[first, np.full(7, 5.0)]]
        return cp.Problem(cp.Minimize(cp.sum_squares(x) + par(x)), rules)

    par = cvxpar.lasso(range(-2, 3))
    expected = by_hand(lambda par: build(par, 5), par).value
    assert cvxpar.solve(build(par, far)).value == pytest.approx(expected, rel=1e-6)
    assert "panic" not in capfd.readouterr().err


def test_a_count_on_an_atom_whose_value_has_another_shape():
    X, target = cp.Variable((3, 3)), np.triu([[5, 0.5, 3], [0, 5, -0.7], [0, 0, 5]])
    cost = cp.sum_squares(X - target) + cvxpar.l0()(cp.upper_tri(X))
    assert cvxpar.solve(cp.Problem(cp.Minimize(cost))).value == pytest.approx(0.25 + 1 + 0.49)
