import cvxpy as cp
import numpy as np
import pytest
from helpers import data, least_squares, logistic

import cvxpar
from cvxpar import guarantees

LEVELS = range(-7, 8)


def solution(A, b, par, lam, method="auto"):
    problem, x = least_squares(A, b, par, lam)
    return cvxpar.solve(problem, method)[x]


@pytest.mark.slow
@pytest.mark.parametrize(
    "par", [cvxpar.convex(LEVELS), cvxpar.lasso(LEVELS), cvxpar.nonconvex(LEVELS)]
)
@pytest.mark.parametrize("n", [5, 30, 70])
def test_quantization_bound_holds(par, n):
    A, b = data(n, 60)
    bound, x = guarantees.quantization_bound(A, par), cp.Variable(60)
    assert bound.applies and bound.rate == max(1 - n / 60, 0)
    assert par.quantization_rate(solution(A, b, par, 0.02)) >= bound.rate - 1e-12
    result = cvxpar.solve(cp.Problem(cp.Minimize(logistic(A, b, x) + 0.01 * par(x))))
    assert result.quantization_rate >= bound.rate - 1e-12


def test_quantization_bound_reports_failed_assumptions():
    A, par = data(5, 60)[0], cvxpar.convex(LEVELS)
    cases = {
        "zero slope": (A, cvxpar.quasiconvex(LEVELS)),
        "not a level": (A, cvxpar.PAR([0, 1, 2], [0, 1, 3], levels=[0, 2])),
        "zero column": (np.c_[A, np.zeros(5)], par),
        "parallel": (np.c_[A, -2 * A[:, 0]], par),
        "not continuous": (A.round(), par),
    }
    for words, arguments in cases.items():
        assert any(
            words in text for text in guarantees.quantization_bound(*arguments).failed_assumptions
        )


@pytest.mark.parametrize(("step", "lam"), [(1, 0.01), (0.3, 1), (0.05, 0.2)])
def test_ridge_distances_hold(step, lam):
    A, b = data(20, 60)
    error = solution(A, b, cvxpar.ridge(cvxpar.grid(step, 8)), lam)
    error -= np.linalg.solve(A.T @ A + 20 * lam * np.eye(60), A.T @ b)
    bound = guarantees.ridge_distances(60, step, lam)
    assert bound.euclidean / 5 < np.linalg.norm(error) <= bound.euclidean
    assert np.linalg.norm(A @ error) / np.sqrt(20) <= bound.in_sample


def test_excess_risk_bound_holds():
    rng = np.random.default_rng(0)
    A, truth = rng.standard_normal((40, 60)) / np.arange(1, 61), rng.standard_normal(60) / 8
    bound = guarantees.excess_risk_bound(A, 1.0, np.linalg.norm(truth))
    assert bound.step == pytest.approx(np.linalg.norm(truth) / np.sqrt(60))
    par = cvxpar.ridge(cvxpar.grid(bound.step, 5))
    errors = [
        solution(A, A @ truth + rng.standard_normal(40), par, bound.lam) - truth for _ in range(15)
    ]
    assert bound.risk / 30 < np.mean((errors @ A.T) ** 2) <= bound.risk


@pytest.mark.parametrize(
    ("par", "nu", "a_max"),
    [(cvxpar.symmetric([0, 1], [0.5, 2]), 0.5, 2), (cvxpar.quasiconvex(range(-3, 4)), 0.5, 1)],
)
def test_lasso_error_bound_holds(par, nu, a_max):
    A, truth = data(80, 6)[0], np.array([1.3, 0, 0, -2.2, 0, 0])
    noise, gamma = np.random.default_rng(1).normal(0, 0.1, 80), np.linalg.eigvalsh(A.T @ A / 80)[0]
    bound = guarantees.lasso_error_bound(A, noise, par, 2, gamma)
    assert (bound.nu, bound.a_max) == (nu, a_max)
    assert bound.lam == pytest.approx(2 * np.abs(A.T @ noise).max() / (nu * 80))
    assert (
        np.linalg.norm(solution(A, A @ truth + noise, par, bound.lam, "global") - truth)
        <= bound.error
        < 2
    )
    with pytest.raises(ValueError, match="lam must be at least"):
        guarantees.lasso_error_bound(A, noise, par, 2, gamma, lam=bound.lam / 2)
    for other, words in ((cvxpar.convex(LEVELS), "walls"), (cvxpar.nonconvex(LEVELS), "grow")):
        with pytest.raises(ValueError, match=words):
            guarantees.lasso_error_bound(A, noise, other, 2, gamma)


def test_storage_bits():
    par = cvxpar.convex(LEVELS)
    x = solution(*data(20, 200), par, 0.01)
    assert (
        guarantees.storage_bits(x, par) == 200 * 4 + 20 * 32
    )  # a spare code word marks the floats
    assert guarantees.storage_bits(x.round(), par) == 200 * 4
    assert (
        guarantees.storage_bits(np.r_[np.ones(63), 0.5], cvxpar.convex([0, 1]), 16) == 63 + 6 + 16
    )
