"""Jumps, gaps, stacks and PARs in constraints, against enumeration and hand-written models."""

import itertools
import pickle
import sys

import cvxpy as cp
import numpy as np
import pytest
from helpers import TIGHT, data
from numpy.testing import assert_allclose, assert_array_equal
from routes import without_steps
from segment_cases import SegmentCase, compare_segments

import cvxpar
from cvxpar._routes import segments

INF = np.inf
COUNT, SIZE = cvxpar.l0(), cvxpar.allowed([0, (0.5, 2)])
A, B = data(12, 6)


def minimum(cost, *rules):
    return cp.Problem(cp.Minimize(cost), list(rules))


def best_subset(A, b, k):
    subsets = (A[:, list(s)] for s in itertools.combinations(range(A.shape[1]), k))
    return min(np.sum((part @ np.linalg.lstsq(part, b)[0] - b) ** 2) for part in subsets)


@pytest.fixture
def quick_answers_alone(monkeypatch):
    without_steps(monkeypatch, segments, "SEGMENTS", "big-M bounds")


def own_convex_pars(count):
    rng = np.random.default_rng(1)
    levels = (np.sort(rng.uniform(-3, 3, rng.integers(2, 6))) for _ in range(count))
    return [(cvxpar.convex if k % 2 else cvxpar.ridge)(each) for k, each in enumerate(levels)]


@pytest.mark.parametrize("form", ["stack", "sum"])
@pytest.mark.parametrize("method", ["auto", "conic", "newton", "admm", "pg", "apg", "global", None])
def test_convex_pars_of_their_own_under_every_method(method, form):
    x, pars = cp.Variable(6), own_convex_pars(6)
    one_by_one = sum(par(x[i]) for i, par in enumerate(pars))
    optimum = minimum(cp.sum_squares(A @ x - B) + 3 * one_by_one).solve(cp.CLARABEL, **TIGHT)
    cost = cvxpar.stack(pars)(x) if form == "stack" else one_by_one
    problem = minimum(cp.sum_squares(A @ x - B) + 3 * cost)
    if method is None:
        assert problem.solve(cp.CLARABEL) == pytest.approx(optimum)
        return
    result = cvxpar.solve(problem, method)
    assert (result.status, result.value) == ("optimal", pytest.approx(optimum))
    assert result.quantization_rate == np.mean([v in p.levels for v, p in zip(x.value, pars)]) > 0


@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1])
def test_a_path_of_a_stack_by_column(loss):
    X, lam, pars = cp.Variable((6, 2)), cp.Parameter(nonneg=True), own_convex_pars(2)
    fit = loss(A @ X - np.c_[B, -B])
    path = cvxpar.path(minimum(fit + lam * cvxpar.stack(pars)(X)), lam, [10, 1, 0.1])
    for weight, result in zip(path.values, path):
        by_hand = minimum(fit + weight * (pars[0](X[:, 0]) + pars[1](X[:, 1])))
        assert result.value == pytest.approx(by_hand.solve(cp.CLARABEL, **TIGHT))


@pytest.mark.parametrize("call", ["quantize", "solve"])
@pytest.mark.parametrize("method", ["auto", "global"])
def test_levels_of_their_own(call, method):
    rng, x = np.random.default_rng(2), cp.Variable(6)
    levels = [rng.uniform(-3, 3, rng.integers(1, 5)) for _ in range(6)]
    family = cvxpar.nonconvex if call == "quantize" else cvxpar.allowed
    problem = minimum(cp.sum_squares(A @ x - B) + cvxpar.stack(list(map(family, levels)))(x))
    result = getattr(cvxpar, call)(problem, method)
    best = min(itertools.product(*levels), key=lambda point: np.sum((A @ point - B) ** 2))
    assert (result.status, result.quantization_rate) == ("optimal", 1)
    assert_array_equal(x.value, best)


@pytest.mark.parametrize("method", ["auto", "admm", "pg", "global"])
@pytest.mark.parametrize("is_discontinuous", [False, True])
def test_a_separable_model_is_solved_by_the_prox(method, is_discontinuous):
    target, x = np.array([0.1, 0.4, 1.3, 2.9]), cp.Variable(4)
    pars = [cvxpar.nonconvex([0, k]) for k in (1, 2)] * 2
    pars = cvxpar.stack([SIZE, COUNT, SIZE, COUNT] if is_discontinuous else pars)
    result = cvxpar.solve(minimum(cp.sum_squares(x - target) / 2 + 0.2 * pars(x)), method)
    assert result.status in ("optimal", "feasible" if is_discontinuous else "stationary")
    assert_allclose(x.value, pars.prox(target, 0.2), atol=1e-5)


@pytest.mark.parametrize("has_scip", [True, False])
@pytest.mark.parametrize("call", [cvxpar.solve, cvxpar.quantize])
def test_a_count_with_no_bound_on_the_entries(monkeypatch, call, has_scip):
    if not has_scip:
        monkeypatch.setitem(sys.modules, "pyscipopt", None)
    x = cp.Variable(6)
    result = call(minimum(cp.sum_squares(A @ x - 1e4 * B), COUNT(x) <= 2))
    assert result.value == pytest.approx(best_subset(A, 1e4 * B, 2))
    assert np.count_nonzero(x.value) == 2 and np.isnan(result.quantization_rate)
    assert result.status == "optimal" or not has_scip


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_without_scip_no_claim_is_false(monkeypatch, seed):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    case = SegmentCase(1000 + seed)
    case.call = "solve"
    assert "false claim" not in dict(compare_segments(case))


@pytest.mark.parametrize("seed", range(3))
def test_the_search_over_supports_finds_the_best_subset(quick_answers_alone, seed):
    (A, b), x = data(20, 14, seed), cp.Variable(14)
    A = A + 2 * A[:, :1]
    result = cvxpar.solve(minimum(cp.sum_squares(A @ x - b), COUNT(x) <= 4))
    assert (result.status, result.value) == ("feasible", pytest.approx(best_subset(A, b, 4)))


def test_a_risk_score_with_an_integer_intercept(quick_answers_alone, monkeypatch):
    rng = np.random.default_rng(0)
    X = 1.0 * (rng.standard_normal((300, 7)) + rng.standard_normal((300, 1)) > 0)
    y = np.where(X @ [2, 1, 1, -1, 1, 0, 1] + rng.logistic(size=300) > 2.5, 1, -1)
    points, intercept = cp.Variable(7), cp.Variable(integer=True)
    loss = cp.sum(cp.logistic(-cp.multiply(y, X @ points + intercept)))
    problem = minimum(loss + cvxpar.allowed(range(-3, 4))(points), COUNT(points) <= 2)
    every = np.array(list(itertools.product(range(-3, 4), range(-3, 4), range(-6, 7))))
    pairs = (np.c_[X[:, pair], np.ones(300)] for pair in itertools.combinations(range(7), 2))
    optimum = min(np.logaddexp(0, -y * (every @ pair.T)).sum(axis=1).min() for pair in pairs)
    assert cvxpar.solve(problem).value == pytest.approx(optimum)
    without_steps(monkeypatch, segments, "SEGMENTS", "supports")
    assert cvxpar.solve(problem).value > 1.01 * optimum


def test_own_variances_stay_with_their_pars_in_the_bound(quick_answers_alone):
    rng, w = np.random.default_rng(0), cp.Variable(300)
    target, F = rng.dirichlet(np.ones(300)), rng.standard_normal((3, 300))
    fees = [cvxpar.piecewise([(0, 0, 0, 0), (0, INF, 0, fee)]) for fee in 1e-5 * rng.random(300)]
    risk = cp.sum_squares(F @ (w - target)) + cp.sum_squares(w - target)
    result = cvxpar.solve(minimum(risk + cvxpar.stack(fees)(w), cp.sum(w) == 1))
    assert (
        0 <= result.gap <= 0.01 * result.value and "each entry" in result.certificate.bound_source
    )


def test_a_long_python_sum_is_one_term():
    rng, x = np.random.default_rng(0), cp.Variable(300)
    pars, target = [cvxpar.allowed([0, (low, 2)]) for low in rng.random(300)], rng.random(300)
    problem = minimum(cp.sum_squares(x - target) + sum(par(x[i]) for i, par in enumerate(pars)))
    assert len(cvxpar._parse.reader.Reader(problem).read().terms) == 1
    assert cvxpar.solve(problem).status == "optimal"
    assert_array_equal(x.value, [par.prox(t, 1) for par, t in zip(pars, target)])


def test_an_all_units_discount_is_taken_exactly_at_its_threshold():
    x, table = cp.Variable(), cvxpar.piecewise([(0, 100, 1.0, 0), (100, 500, 0.8, 0)])
    result = cvxpar.solve(minimum(table(x), x >= 90))
    assert (result.status, x.value, result.value) == ("optimal", 100, 80)


@pytest.mark.parametrize("sense", ["==", ">="])
def test_a_curve_may_be_held_from_below(sense):
    fuel, curve = cp.Variable(2), cvxpar.piecewise([(0, 0, 0, 0), (1, 2, 1, 0), (2, 3, 3, -4)])
    output = curve(fuel)
    result = cvxpar.solve(minimum(cp.sum(fuel), output == 3.5 if sense == "==" else output >= 3.5))
    assert result.status == "optimal"
    assert_allclose(np.sort(fuel.value), [0, 2.5])


@pytest.mark.parametrize("rule", [lambda x: COUNT(x) == 2, lambda x: COUNT(x) >= 2])
def test_a_count_that_is_pushed_up_is_met_by_a_margin(rule):
    x = cp.Variable(3)
    result = cvxpar.solve(minimum(cp.sum_squares(x - [1, 0, 0]) + 1, rule(x)))
    assert np.count_nonzero(x.value) >= 2 and rule(x).value() and "allowed" in result.message
    assert result.value == pytest.approx(1)


def test_a_dcp_error_names_the_call():
    x = cp.Variable(3)
    with pytest.raises(cp.DCPError, match=r"cvxpar\.solve"):
        minimum(cp.sum_squares(x - 1), COUNT(x) <= 1).solve()


@pytest.mark.parametrize(
    ("cost", "rules", "status"),
    [
        (lambda x: SIZE(x), lambda x: [cp.sum(x) == 0.3], "infeasible"),
        (lambda x: cp.sum(x), lambda x: [x >= 1, COUNT(x) <= 2], "infeasible"),
        (lambda x: cp.sum(x) + COUNT(x), lambda x: [], "unbounded"),
        (lambda x: cp.sum(x), lambda x: [COUNT(x) <= 1], "unbounded"),
        (lambda x: cp.sum(x), lambda x: [COUNT(x) <= 0], "optimal"),
    ],
)
def test_no_optimum(cost, rules, status):
    x = cp.Variable(3)
    assert cvxpar.solve(minimum(cost(x), *rules(x))).status == status


@pytest.mark.parametrize(
    ("point", "is_feasible"),
    [([0, 0.5, 2], True), ([0, 0.4999, 2], False), ([1e-9, 0, 1], False), ([1, 1, 1], False)],
)
def test_certify_allows_no_step_into_a_gap_or_over_a_count(point, is_feasible):
    x = cp.Variable(3)
    x.value = np.array(point, dtype=float)
    certificate = cvxpar.certify(minimum(cp.sum_squares(x - 1) + SIZE(x), COUNT(x) <= 2))
    assert (certificate.feasible, certificate.optimal) == (is_feasible, False)
    assert certificate.lower_bound <= 1


def test_a_problem_and_its_result_survive_a_pickle():
    x = cp.Variable(6)
    problem = minimum(cp.sum_squares(A @ x - B) + cvxpar.stack([SIZE, COUNT] * 3)(x), COUNT(x) <= 3)
    copy, result = pickle.loads(pickle.dumps((problem, cvxpar.solve(problem))))
    assert cvxpar.solve(copy).value == result.value == problem.value


def test_a_path_over_the_count():
    x, k = cp.Variable(6), cp.Parameter(nonneg=True)
    path = cvxpar.path(minimum(cp.sum_squares(A @ x - B), COUNT(x) <= k), k, [4, 1, 2])
    assert_allclose([result.value for result in path], [best_subset(A, B, k) for k in (4, 1, 2)])


@pytest.mark.parametrize("unit", [1, 0.3])
def test_rows_that_miss_each_other_by_one_float(unit):
    x, price = cp.Variable(6), cvxpar.piecewise([(0, 0.7 + 0.1, 1, 0), (0.8, 2, 1, 1)])
    result = cvxpar.solve(minimum(price(x / unit), cp.sum(x) >= 5 * unit))
    assert (result.status, result.value) == ("optimal", pytest.approx(6))


def test_a_pinned_entry_under_admm():
    x = cp.Variable(3)
    rules = x[0] + x[1] == 1, x[0] <= 0.5, x[2] == 0
    assert cvxpar.solve(minimum(COUNT(x) + cp.sum_squares(x), *rules)).value == pytest.approx(2)


def test_mixed_arguments_that_belong_at_zero():
    x, mix = cp.Variable(5), np.eye(5) + np.triu(np.full((5, 5), 0.3), 1)
    fees = sum(cvxpar.piecewise([(0, 0, 0, 0), (0, 9, 0.1, k + 1)])((mix @ x)[k]) for k in range(5))
    result = cvxpar.solve(minimum(fees, cp.sum(x) >= 4.1, COUNT(cp.diff(x)) <= 1))
    assert (result.status, result.value) == ("optimal", pytest.approx(1.41))
