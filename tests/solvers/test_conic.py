"""The exact methods: levels, vertices, units, verdicts and input."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import UNEVEN, by_hand, data, least_squares, logistic, squares
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits

import cvxpar

PAR = cvxpar.convex(range(-7, 8))
exact_methods = pytest.mark.parametrize("method", ["conic", "newton"])


def assert_certified(result):
    assert result.status == "optimal"
    assert 0 <= result.gap <= 1e-8 * abs(result.value)


def off_levels(x, par):
    return np.count_nonzero(~np.isin(x.value, par.levels))


@exact_methods
@pytest.mark.parametrize("lam", 10.0 ** np.arange(-4, 3))
def test_the_papers_setting(method, lam):
    par = cvxpar.symmetric(range(11), range(1, 12))
    problem, x = least_squares(*data(20, 200, noise=0), par, lam)
    result = cvxpar.solve(problem, method)
    assert_certified(result)
    assert result.method == method and "closed form" in result.certificate.bound_source
    assert result.quantization_rate == np.mean(x.value == x.value.round()) >= 0.9


@exact_methods
def test_real_data(method):
    X, y = load_digits(return_X_y=True)  # with zero columns
    problem, x = least_squares(X[:25], y[:25], cvxpar.convex(cvxpar.grid(0.05, 1)), 1.0)
    assert_certified(cvxpar.solve(problem, method))
    assert off_levels(x, cvxpar.convex(cvxpar.grid(0.05, 1))) <= 25

    for load, loss, step in ((load_diabetes, squares, 50), (load_breast_cancer, logistic, 0.1)):
        X, y = load(return_X_y=True)
        X, w, par = (
            np.c_[np.ones(len(y)), X],
            cp.Variable(X.shape[1] + 1),
            cvxpar.ridge(step * PAR.levels),
        )

        def build(p, X=X, y=y, w=w, loss=loss):
            return cp.Problem(cp.Minimize(loss(X, y - 0.5, w) + 0.01 * p(w[1:])))

        result = cvxpar.solve(build(par), method)
        assert_certified(result)
        assert result.value == pytest.approx(by_hand(build, par).value, rel=1e-7)


@pytest.mark.parametrize("method", ["conic", "newton", "admm", "apg"])
@pytest.mark.parametrize("lam", [0.05, 0.0])
def test_repeated_and_zero_columns_end_at_a_vertex(method, lam):
    A, b = data(12, 5, spread=8)
    problem, x = least_squares(np.c_[A, A, -A, A, 0 * A], b, PAR, lam)
    assert_certified(cvxpar.solve(problem, method))
    assert off_levels(x, PAR) <= 5


def test_a_few_repeated_columns_among_many_end_at_a_vertex():
    (A, b), par = data(60, 60), cvxpar.convex(np.arange(-12.0, 13, 3))
    problem, x = least_squares(np.c_[A, A[:, :8]], b, par, 1e-6)
    assert_certified(cvxpar.solve(problem, "conic"))
    off = ~np.isin(x.value, par.levels)
    assert not np.any(off[:8] & off[60:])


def test_vertex_with_a_nonsmooth_loss_and_a_constraint():
    A, b = data(6, 10, spread=5)
    x = cp.Variable(30)
    objective = cp.norm1(np.c_[A, A, A] @ x - b) + 0.05 * PAR(x)
    assert_certified(cvxpar.solve(cp.Problem(cp.Minimize(objective), [cp.sum(x) <= -9.5])))
    assert off_levels(x, PAR) <= 7


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["newton", "conic", "l1", "norm constraint", "admm", "quantize"])
@pytest.mark.parametrize(("unit", "cost"), [(1e-6, 1), (1e5, 1), (1, 1e-8), (1, 1e8)])
def test_units_do_not_change_the_answer(kind, unit, cost):
    A, b = data(10, 40) if kind != "quantize" else data(10, 6)

    def answer(unit, cost):
        x, par = cp.Variable(A.shape[1]), cvxpar.convex(PAR.levels * unit)
        loss = cp.norm1(A @ x - b * unit) * unit if kind == "l1" else squares(A, b * unit, x)
        limit = [cp.norm(x) <= 4 * unit] if kind == "norm constraint" else []
        problem = cp.Problem(cp.Minimize(cost * (loss + 0.1 * par(x))), limit)
        method = kind if kind in ("newton", "admm") else "conic"
        result = cvxpar.quantize(problem) if kind == "quantize" else cvxpar.solve(problem, method)
        return x.value / unit, np.isin(x.value, par.levels), result.status

    (expected, on, status), got = answer(1, 1), answer(unit, cost)
    assert_allclose(got[0], expected, atol=1e-4)
    assert_array_equal(got[1], on)
    assert got[2] == status


@exact_methods
def test_scaled_arguments_land_on_the_nearest_float(method):
    A, b = data(5, 60, spread=4)
    x, lot = cp.Variable(60), np.random.default_rng(0).uniform(0.1, 0.9, 60)
    objective = (
        squares(A, b, x) + 0.01 * PAR((x / lot)[:30]) + 0.01 * PAR((x[30:] - 0.1) / lot[30:])
    )
    result = cvxpar.solve(cp.Problem(cp.Minimize(objective)), method)
    shift = np.repeat([0, 0.1], 30)
    on = x.value == np.round((x.value - shift) / lot) * lot + shift
    assert result.quantization_rate == on.mean() >= 55 / 60


def test_many_levels_with_a_nonsmooth_loss():
    A, b = data(8, 30)
    x, par = cp.Variable(30), cvxpar.convex(np.linspace(-4, 4, 201))
    build = lambda p: cp.Problem(cp.Minimize(cp.norm1(A @ x - b) + 0.3 * p(x)))  # noqa: E731
    expected = by_hand(build, par).value
    result = cvxpar.solve(build(par))
    assert_certified(result)
    assert result.value == pytest.approx(expected, rel=1e-8) and off_levels(x, par) <= 8


@pytest.mark.parametrize("solver", ["OSQP", "scs", "HIGHS"])
def test_other_solvers_end_exact(solver):
    problem, _ = least_squares(*data(10, 40), PAR, 0.1)
    result = cvxpar.solve(problem, solver=solver)
    assert_certified(result)
    assert result.method == "conic" and result.quantization_rate >= 0.75


@pytest.mark.parametrize("lam", [1e-8, 1e6])
def test_extreme_weights_get_no_false_verdict(lam):
    A, b = data(3, 20)
    x, par = cp.Variable(20), cvxpar.convex([1, 2, 3, 4])
    for loss in (squares(A + 30, b, x), cp.norm1(A @ x - b)):
        problem = cp.Problem(cp.Minimize(loss + lam * par(x)), [x <= 1.5])
        assert cvxpar.solve(problem, "conic").status == "optimal"


@pytest.mark.slow
@pytest.mark.parametrize("family", [cvxpar.convex, cvxpar.nonconvex])
@pytest.mark.parametrize("method", ["auto", "admm", "global", "quantize"])
def test_infeasible_and_unbounded(family, method):
    x, c = cp.Variable(3), cp.Variable()
    cost = cp.sum_squares(x) + family(UNEVEN)(x)
    cases = [
        ("infeasible", cost, [x >= 1, x[0] <= 0]),
        ("infeasible", cost, [cp.sum(x) == 1, 2 * cp.sum(x) == 3]),
        ("infeasible", cost, [cp.norm(x) <= 1, cp.sum(x) >= 4]),
        ("unbounded", cost + c, []),
        ("unbounded", cost + c, [c <= x[0]]),
    ]
    if family is cvxpar.convex:
        cases.append(("infeasible", cost, [cp.sum(x) == 100]))  # only the walls forbid it
    for status, objective, constraints in cases:
        for sense, sign in ((cp.Minimize, 1), (cp.Maximize, -1)):
            problem = cp.Problem(sense(sign * objective), constraints)
            result = (
                cvxpar.quantize(problem) if method == "quantize" else cvxpar.solve(problem, method)
            )
            assert result.status == problem.status == status and x.value is None
            assert (
                result.value
                == problem.value
                == sign * (np.inf if status == "infeasible" else -np.inf)
            )
            assert status in str(result)


@pytest.mark.parametrize("method", ["conic", "newton", "pg", "apg"])
def test_unbounded_past_an_end_slope(method):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cvxpar.lasso([-1, 0, 1])(x) - 3 * x[0] + cp.square(x[1])))
    assert cvxpar.solve(problem, method).status == "unbounded"


def test_solve_method_and_write_back():
    problem, x = least_squares(*data(6, 12), PAR, 0.1, lambda x: [cp.sum(x) <= -3])
    expected = problem.solve(solver=cp.CLARABEL)
    for name in ("par", "par-conic", "par-admm", "par-global"):
        assert problem.solve(method=name) == pytest.approx(expected) == problem.value
    result = cvxpar.solve(problem)
    kept = x.value.copy()
    x.value[:] = 0
    assert_array_equal(pickle.loads(pickle.dumps(result))[x], kept)
    assert "optimal" in str(result) and "on levels" in str(result) and len(str(result)) < 400
    cvxpar.quantize(problem)
    assert problem.constraints[0].dual_value is None


def test_narrow_levels_get_a_note():
    assert "wider levels" in str(
        cvxpar.solve(least_squares(*data(20, 10, spread=50), PAR, 0.01)[0])
    )


def test_entries_reach_their_levels_even_if_no_re_solve_works(monkeypatch):
    problem = least_squares(*data(10, 40), cvxpar.convex(range(-7, 8)), 0.1)[0]
    expected = cvxpar.solve(problem, "conic").quantization_rate
    monkeypatch.setattr("cvxpar._solvers.convex.exact.refit", lambda *args: None)
    result = cvxpar.solve(problem, "conic")
    assert result.status == "optimal" and result.quantization_rate == expected > 0.7


def test_every_kind_of_data_gives_the_same_answer():
    A, b = (np.round(array) for array in data(8, 15))
    expected = cvxpar.solve(least_squares(A, b, PAR, 0.1)[0]).value
    kinds = [A.astype(int), A.astype(np.float32), sp.csr_matrix(A), sp.coo_array(A.astype(int))]
    for matrix in [*kinds, np.asfortranarray(A), cp.Parameter(A.shape, value=A)]:
        for method in ("auto", "conic", "admm"):
            result = cvxpar.solve(least_squares(matrix, b.astype(int), PAR, 0.1)[0], method)
            assert result.value == pytest.approx(expected, rel=1e-10)
    frames = least_squares(
        pd.DataFrame(A).to_numpy(), list(b), cvxpar.convex(pd.Series(PAR.levels)), 0.1
    )
    assert cvxpar.solve(frames[0]).value == pytest.approx(expected, rel=1e-10)


x = cp.Variable(3)
FIT, BUMPY = cp.sum_squares(x - 1), cvxpar.nonconvex(UNEVEN)


@pytest.mark.parametrize(
    ("objective", "constraints", "options", "words"),
    [
        (FIT + cp.Parameter(name="lam") * PAR(x), [], {}, "lam has no value"),
        (cp.sum_squares(x - np.array([1, np.nan, 1])) + PAR(x), [], {}, "NaN"),
        (cp.sum_squares(np.diag([1, np.inf, 1]) @ x) + PAR(x), [], {}, "infinity"),
        (PAR(x) - FIT, [], {}, "DCP"),
        (FIT + cp.square(BUMPY(x)), [], {}, "must be a weighted term"),
        (FIT, [BUMPY(x) <= 1], {"method": "admm"}, 'Use method="auto" or "global"'),
        (FIT + PAR(x), [cp.norm(x) >= 1], {}, "DCP"),
        (FIT + PAR(x), [], {"method": "newtons"}, "Did you mean 'newton'"),
        (FIT + PAR(x), [], {"maxiter": 3}, "Did you mean 'max_iter'"),
        (FIT + PAR(x), [], {"tol": -1}, "tol must be positive"),
        (FIT + PAR(x), [], {"max_iter": 0.5}, "max_iter must be an integer"),
        (FIT + PAR(x), [], {"solver": "NONE"}, "Unknown solver"),
        (FIT + PAR(x), [], {"method": "conic", "rho": 1}, "rho has no meaning"),
        (FIT + BUMPY(x), [], {"method": "conic"}, 'not convex. Use method="admm"'),
        (cp.norm1(x) + PAR(x), [], {"method": "pg"}, "not smooth .*admm"),
        (FIT + PAR(x), [x >= 0], {"method": "apg"}, "constraint.*admm"),
        (cp.sum_largest(x, 2) + PAR(x), [], {"method": "newton"}, "conic"),
    ],
)
def test_a_refused_call_names_the_cause_and_changes_nothing(objective, constraints, options, words):
    x.value = np.array([0.1, 0.2, 0.3])
    problem = cp.Problem(cp.Minimize(objective), constraints)
    with pytest.raises((ValueError, TypeError), match=words):
        cvxpar.solve(problem, **options)
    assert_array_equal(x.value, [0.1, 0.2, 0.3])
    assert problem.status is None and problem.value is None
