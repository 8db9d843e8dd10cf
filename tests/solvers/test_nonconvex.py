"""Nonconvex PARs against ground truth."""

import sys

import cvxpy as cp
import numpy as np
import pytest
from helpers import (
    UNEVEN,
    UNINITIALISED,
    all_points,
    data,
    global_by_enumeration,
    least_squares,
    logistic,
    pars,
    squares,
    textbook_admm,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import cvxpar

FAMILIES = [cvxpar.quasiconvex, cvxpar.nonconvex]


def assert_global(A, b, par, lam):
    optimum = global_by_enumeration(A, b, par, lam)
    result = cvxpar.solve(least_squares(A, b, par, lam)[0], "global")
    assert result.status == "optimal"
    assert result.value == pytest.approx(optimum, rel=1e-6, abs=1e-9)
    assert result.lower_bound <= optimum + 1e-7 * abs(optimum)


@pytest.mark.slow
@pytest.mark.parametrize("family", [*FAMILIES, cvxpar.bridge, cvxpar.mcp])
@pytest.mark.parametrize("spread", [1, 300])  # the second puts the optimum far past the levels
def test_global_equals_enumeration(family, spread):
    assert_global(*data(4, 3, spread=spread), family([-1, 0, 0.7, 2]), 0.5)


@pytest.mark.slow
@settings(max_examples=25)
@given(pars(), st.integers(0, 10**6))
def test_global_equals_enumeration_for_any_par(par, seed):
    assert_global(*data(3, 2, seed), par, 0.7)


def test_global_when_nothing_limits_a_flat_tail():
    x, par = cp.Variable(2), cvxpar.PAR([-1, 0, 1], [1, 0, 1], 0, 0)  # min(abs(x), 1)
    result = cvxpar.solve(cp.Problem(cp.Minimize(cp.abs(x[0] + 2 * x[1] - 1e4) + par(x))), "global")
    assert result.status == "optimal" and result.value == pytest.approx(1)


def test_global_on_a_linear_problem_needs_no_scip(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    A, b = data(5, 2)
    x, par = cp.Variable(2), cvxpar.nonconvex(UNEVEN)
    result = cvxpar.solve(cp.Problem(cp.Minimize(cp.norm1(A @ x - b) + 9 * par(x))), "global")
    # The optimum is where two of the objective's creases cross.
    rows, ends = np.r_[A, np.repeat(np.eye(2), 5, axis=0)], np.r_[b, UNEVEN, UNEVEN]
    pairs = [[i, j] for i in range(15) for j in range(i) if abs(np.linalg.det(rows[[i, j]])) > 1e-9]
    points = np.array([np.linalg.solve(rows[pair], ends[pair]) for pair in pairs])
    optimum = np.min(np.abs(points @ A.T - b).sum(axis=1) + 9 * par.value(points).sum(axis=1))
    assert result.status == "optimal" and result.value == pytest.approx(optimum)
    with pytest.raises(ImportError, match=r"\[global\]"):  # cvxpar's own tree takes no such cone
        cvxpar.solve(
            cp.Problem(cp.Minimize(cp.norm1(x - 0.4) + par(x)), [cp.SOC(x[0], x[1:])]), "global"
        )


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_admm_finds_the_global_optimum_nine_times_in_ten(family):
    found = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        A, b = data(rng.integers(5, 15), 8, seed, spread=1.5)
        problem, _ = least_squares(A, b, family(UNEVEN), rng.uniform(0.1, 1))
        result, truth = cvxpar.solve(problem), cvxpar.solve(problem, "global")
        assert truth.status == "optimal" and result.certificate.stationary
        assert result.lower_bound <= truth.value * (1 + 1e-9) <= result.value * (1 + 2e-6)
        found.append(result.value <= truth.value * (1 + 1e-6))
        assert found[-1] or result.status == "stationary"
    assert np.mean(found) >= 0.9


@pytest.mark.slow
def test_the_default_halves_textbook_admm():
    par, ratios = cvxpar.nonconvex(range(-7, 8)), []
    for seed in range(5):
        A, b = data(20, 200, seed)
        ratios.append(
            cvxpar.solve(least_squares(A, b, par, 0.05)[0]).value / textbook_admm(A, b, par, 0.05)
        )
    assert np.median(ratios) <= 0.5 and max(ratios) <= 1


A, B = data(8, 12)
x, X, c = cp.Variable(12), cp.Variable((12, 2)), cp.Variable()


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "case",
    [
        lambda p: (logistic(A, B, x) + 0.05 * p(x), []),
        lambda p: (cp.norm1(A @ x + c - B) + p(x), []),
        lambda p: (squares(A, B, x) + 0.2 * p(x), [cp.sum(x) == 1.234]),
        lambda p: (squares(A, B, x) + 0.2 * p(x), [cp.norm(x) <= 3, x >= -0.35]),
        lambda p: (squares(A, B, x) + 0.2 * p(cp.diff(x)), []),
        lambda p: (squares(A, B, x) + 0.2 * p(-x / 0.3) + 0.1 * cvxpar.ridge(UNEVEN)(x[:4]), []),
        lambda p: (cp.sum_squares(A @ X - np.c_[B, -B / 2]) + p(X), []),
        lambda p: (p(x), [A @ x == B]),
    ],
)
def test_admm_ends_at_a_local_minimum(family, case):
    par = family(UNEVEN)
    objective, constraints = case(par)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    result = cvxpar.solve(problem, warm_start=False)
    assert result.status in ("stationary", "optimal") and result.method == "admm"
    assert result.lower_bound <= result.value == pytest.approx(problem.value)
    assert all(np.max(constraint.violation()) < 1e-7 for constraint in constraints)
    assert cvxpar.certify(problem).stationary
    assert (
        not np.isin(result.certificate.table.value, np.setdiff1d(par.breakpoints, UNEVEN)).any()
        or constraints
    )
    rng, variable = np.random.default_rng(0), problem.variables()[0]
    for _ in range(0 if constraints else 50):
        variable.value = result[variable] + 1e-4 * rng.standard_normal(variable.shape) * (
            rng.random(variable.shape) < 0.2
        )
        assert problem.objective.value >= result.value - 1e-9


def test_global_with_a_logistic_loss():
    (M, y), par, w = data(12, 2, noise=2), cvxpar.nonconvex(UNEVEN), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(logistic(M, y, w) + 0.3 * par(w)))
    points = all_points(np.union1d(np.linspace(-4, 4, 401), UNEVEN), 2)
    values = np.logaddexp(0, -np.sign(y) * (points @ M.T)).mean(axis=1) + 0.3 * par.value(
        points
    ).sum(axis=1)
    result, discrete = cvxpar.solve(problem, "global"), cvxpar.quantize(problem, "global")
    assert result.status == discrete.status == "optimal"
    assert values.min() - 1e-4 <= result.value <= values.min() + 1e-12
    assert discrete.value == pytest.approx(values[np.isin(points, UNEVEN).all(axis=1)].min())


@pytest.mark.filterwarnings("error", UNINITIALISED)
@pytest.mark.parametrize("atom", [cp.abs, cp.pos])
def test_global_with_a_scaled_dense_argument(atom):
    """CVXPY 1.9's own interval analysis gets this spelling wrong."""
    w, par = cp.Variable(1), cvxpar.nonconvex(UNEVEN)
    column, target = np.array([[1.0], [-2.0], [0.5]]), np.array([0.3, -1.0, -4.0])
    objective = cp.sum(atom(3 * (column @ w - target))) + 20 * par(w)
    result, values = cvxpar.solve(cp.Problem(cp.Minimize(objective)), "global"), []
    for w.value in np.r_[UNEVEN, target / column[:, 0]][:, None]:
        values.append(objective.value)
    assert result.status == "optimal" and result.value == pytest.approx(min(values))
