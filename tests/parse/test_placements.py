"""A PAR pushed up, concave, composed, as a table or over a free scale, against answers by hand."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import all_points, data, pars
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import cvxpar

INF = np.inf
CURVE = cvxpar.PAR([0, 1, 2, 4], [0, 3, 5, 6])
STEPS = cvxpar.piecewise([(0, 1, 0, 1), (1, 2, 0, 3), (2, 3, 0, 4)])


def test_concavity_allows_walls_and_no_jump():
    line = cvxpar.PAR([0, 1], [1, 3])
    assert CURVE.is_concave and line.is_concave and line.is_convex
    assert not (STEPS.is_concave or cvxpar.convex([0, 1, 2]).is_concave)
    assert cvxpar.stack([CURVE, line]).is_concave and not cvxpar.stack([CURVE, STEPS]).is_concave


@pytest.mark.parametrize("solve", [cp.Problem.solve, lambda p: cvxpar.solve(p).value])
def test_a_concave_par_is_a_concave_atom_with_its_walls(solve):
    x = cp.Variable(2)
    assert solve(cp.Problem(cp.Maximize(CURVE(x)), [cp.sum(x) <= 3])) == pytest.approx(8, rel=1e-5)
    assert solve(cp.Problem(cp.Maximize(CURVE(x)))) == pytest.approx(12, rel=1e-5)
    assert solve(cp.Problem(cp.Minimize(cp.sum(x)), [CURVE(x) >= 8])) == pytest.approx(3, rel=1e-5)
    worst = cp.Problem(cp.Maximize(cp.min(CURVE.elementwise(x))), [cp.sum(x) <= 3])
    assert solve(worst) == pytest.approx(4, rel=1e-5)
    line = cvxpar.PAR([0, 1], [1, 3])
    assert solve(cp.Problem(cp.Maximize(line(x)))) == pytest.approx(6, rel=1e-5)
    assert solve(cp.Problem(cp.Minimize(x[0]), [line(x) == 5])) == pytest.approx(0.5, rel=1e-5)


def test_a_concave_par_composes_only_where_its_wall_stays_convex():
    x, rising = cp.Variable(), cvxpar.PAR([0, 1], [0, 2], right_slope=1)
    assert rising(cp.sqrt(x)).is_concave() and not CURVE(cp.sqrt(x)).is_dcp()


@settings(max_examples=25)
@given(pars(), st.sampled_from([-2.0, -0.5]))
def test_a_negative_weight_finds_the_highest_point_inside_the_walls(par, weight):
    x = cp.Variable(bounds=[-9, 18])
    result = cvxpar.solve(cp.Problem(cp.Minimize(weight * par(x))))
    values = par.value(np.r_[-9, par.breakpoints, 18])
    assert result.status == "optimal"
    assert result.value == pytest.approx(weight * values[values < INF].max(), abs=1e-6)


def test_a_table_that_is_pushed_up_ends_just_beyond_its_jump():
    x = cp.Variable()
    problem = cp.Problem(cp.Maximize(STEPS(x) - 1.5 * x))
    result = cvxpar.solve(problem)
    assert result.status == "optimal" and 1 < x.value < 1 + 1e-6 and "allowed" in result.message
    assert result.value == pytest.approx(STEPS.value(x.value) - 1.5 * x.value)
    assert result.value <= result.lower_bound == pytest.approx(1.5)


def test_a_jump_that_cannot_be_passed_is_not_claimed():
    x, y = cp.Variable(), cp.Variable(nonneg=True)
    result = cvxpar.solve(cp.Problem(cp.Maximize(STEPS(x) - 0.1 * x), [x + y <= 2]))
    assert result.value == pytest.approx(2.9, rel=1e-5) and STEPS.value(x.value) == 3


def test_an_integer_passes_a_jump_by_a_whole_step():
    k = cp.Variable(integer=True)
    result = cvxpar.solve(cp.Problem(cp.Maximize(STEPS(k) - 0.9 * k)))
    assert result.status == "optimal" and k.value == 3 and result.value == pytest.approx(1.3)


def test_at_least_so_many_nonzeros():
    target, w = np.array([1, 0.0, -0.2, -0.5]), cp.Variable(4, nonneg=True)
    loss, count = cp.sum_squares(w - target), [cvxpar.l0()(w) >= 3]
    sized = cvxpar.solve(cp.Problem(cp.Minimize(loss + cvxpar.allowed([0, (0.1, 2)])(w)), count))
    assert sized.status == "optimal" and sized.value == pytest.approx(0.01 + 0.09 + 0.25)
    assert not sized.message
    free = cvxpar.solve(cp.Problem(cp.Minimize(loss), count))
    assert np.count_nonzero(w.value) >= 3 and "allowed" in free.message
    assert free.value == pytest.approx(0.29, rel=1e-5)


def test_a_path_may_change_the_sign_of_a_weight():
    x, weight = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.square(x - 1.5) + weight * STEPS(x)))
    values = [result.value for result in cvxpar.path(problem, weight, [1, -1, 0.01])]
    assert values == pytest.approx([1.25, -3.75, 0.03], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sizes", [lambda B: 2 * cp.norm(B, axis=1), lambda B: cp.sum(cp.square(B), axis=1)]
)
def test_a_count_of_row_norms_selects_the_best_groups(sizes):
    (A, _), B = data(20, 7), cp.Variable((7, 2))
    Y = A @ np.random.default_rng(1).standard_normal((7, 2))
    subsets = itertools.combinations(range(7), 3)
    best = min(np.linalg.lstsq(A[:, list(each)], Y)[1].sum() for each in subsets)
    count = cvxpar.l0()(sizes(B))
    result = cvxpar.solve(cp.Problem(cp.Minimize(cp.sum_squares(A @ B - Y)), [count <= 3]))
    assert result.status == "optimal" and result.value == pytest.approx(best)
    assert count.value == 3 == np.count_nonzero(B.value.any(axis=1))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_count_of_violations_survives_the_recount(seed):
    (A, b), x = data(8, 3, seed), cp.Variable(3, bounds=[-5, 5])
    b = b + 0.5
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), [cvxpar.l0()(cp.pos(A @ x - b)) <= 1])
    result = cvxpar.solve(problem)
    assert result.status == "optimal" and np.sum(A @ x.value - b > 0) <= 1
    kept = (np.arange(8) != skipped for skipped in range(8))
    by_hand = (cp.Problem(problem.objective, [A[k] @ x <= b[k]]) for k in kept)
    assert result.value == pytest.approx(min(p.solve(solver=cp.CLARABEL) for p in by_hand), 1e-5)


def test_a_peak_ends_inside_its_tier():
    x, tiers = cp.Variable(5, nonneg=True), cvxpar.piecewise([(0, 2, 0, 0), (2, 9, 0, 50)])
    peak = cp.sum_largest(x + np.linspace(0, 0.7, 5), 2) / 2
    result = cvxpar.solve(cp.Problem(cp.Minimize(tiers(peak) - cp.sum(x))))
    assert result.status == "optimal" and result.value == pytest.approx(1.75 - 10)
    assert peak.value <= 2 and not result.message


@pytest.mark.slow
def test_many_peaks_that_share_a_battery_all_end_inside_their_tiers():
    rng, u = np.random.default_rng(0), cp.Variable(24 * 14)
    load = 5 + 3 * np.sin(np.arange(u.size) / 3.8) + rng.gamma(2, 0.7, u.size)
    tiers = cvxpar.piecewise([(0, 7, 0, 5), (7, 8.5, 0, 8), (8.5, 10, 0, 12), (10, 30, 0, 20)])
    bought, price = cp.pos(load + u), 0.2 + 0.1 * rng.random(u.size)
    peaks = cp.max(cp.reshape(bought, (14, 24), order="C"), axis=1)
    rules = [cp.abs(u) <= 3, cp.cumsum(u) >= -4, cp.cumsum(u) <= 6]
    result = cvxpar.solve(cp.Problem(cp.Minimize(price @ bought + tiers(peaks)), rules))
    assert result.value == pytest.approx(price @ bought.value + tiers.value(peaks.value).sum())


@pytest.mark.parametrize("norm", [cp.norm1, cp.norm2])
@pytest.mark.parametrize("jump", [0, 0.3])
def test_a_norm_ends_inside_a_wall(norm, jump):
    par = cvxpar.piecewise([(0, 1, 0.1, 0), (1, 2.3, 0.3, jump - 0.2)])
    for seed in range(5, 8):
        rng, x = np.random.default_rng(seed), cp.Variable(3)
        size, cost = norm(rng.normal(size=(4, 3)) @ x), 5 * rng.normal(size=3) @ x
        result = cvxpar.solve(cp.Problem(cp.Minimize(cost + par(size))))
        assert result.status == "optimal"
        assert result.value == pytest.approx(cost.value + par.value(size.value))


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: 1 / x,
        lambda x: cp.multiply(x, cp.log(x + 3)),
        lambda x: cp.exp(-(x**2)),
        lambda x: cp.multiply(x, x**2) / (3 + x),
        lambda x: cp.multiply(np.arange(9).reshape(3, 3) - 4, cp.outer(x, x)),
    ],
)
def test_any_formula_of_a_catalogue(formula):
    values, x = [-2, 0.5, 2], cp.Variable(3)

    def cost(x):
        return cp.sum(formula(x)) + cp.sum_squares(x - [1, -1, 0]) / 4

    best = min(cost(cp.Constant(point)).value for point in all_points(values, 3))
    result = cvxpar.solve(cp.Problem(cp.Minimize(cost(x) + cvxpar.allowed(values)(x))))
    assert result.status == "optimal" and result.value == pytest.approx(best)


@pytest.mark.parametrize("call", [cvxpar.solve, cvxpar.quantize])
def test_a_function_of_a_catalogue_becomes_a_linear_table(call):
    sizes, D = np.array([0.1, 0.15, 0.2, 0.3]), cp.Variable(3)
    drag = np.array([1e-4, 3e-4, 2e-3])
    problem = cp.Problem(
        cp.Minimize(cp.sum(D) + cvxpar.allowed(sizes)(D)), [drag @ cp.power(D, -4.87) <= 9]
    )
    points = all_points(sizes, 3)
    result = call(problem)
    assert result.value == pytest.approx(points[points**-4.87 @ drag <= 9].sum(axis=1).min())
    assert result.status == "optimal" and "SCIP" not in result.certificate.bound_source


def test_a_point_between_a_tables_values_is_simply_not_feasible():
    x = cp.Variable(2, value=[1.5, 4])
    problem = cp.Problem(cp.Minimize(cp.sum(cp.sqrt(x)) + cvxpar.allowed([1, 4])(x)))
    assert not cvxpar.certify(problem).feasible
    x.value = np.ones(2)
    assert cvxpar.certify(problem).optimal


def test_a_table_leaves_out_the_levels_beyond_the_domain():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.power(x, 3) + x + cvxpar.nonconvex([-2, 1, 2])(x)))
    assert cvxpar.quantize(problem).value == pytest.approx(2)


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
def test_max_cut_is_written_as_it_is(storage):
    W = np.triu(np.random.default_rng(0).random((8, 8)) < 0.5, 1) * 1.0
    L = np.diag((W + W.T).sum(axis=0)) - W - W.T
    points, x = all_points([-1, 1], 8), cp.Variable(8)
    cut = cp.quad_form(x, storage(L)) / 4 - cvxpar.allowed([-1, 1])(x)
    result = cvxpar.quantize(cp.Problem(cp.Maximize(cut)))
    assert result.status == "optimal"
    assert result.value == pytest.approx(np.sum(points @ L * points, axis=1).max() / 4)


@pytest.mark.slow
def test_a_sparse_cut_is_proved_at_the_value_of_its_linearised_program():
    rng, x = np.random.default_rng(0), cp.Variable(50)
    i, j, weight = (
        np.arange(80) % 50,
        (np.arange(80) + rng.integers(1, 50, 80)) % 50,
        rng.normal(size=80),
    )
    side, is_cut = cp.Variable(50, boolean=True), cp.Variable(80)
    rules = [is_cut >= cp.abs(side[i] - side[j]), is_cut <= 1 - cp.abs(side[i] + side[j] - 1)]
    best = cp.Problem(cp.Maximize(weight @ is_cut), rules).solve(solver=cp.HIGHS, mip_rel_gap=0)
    cut = weight @ (1 - cp.multiply(x[i], x[j])) / 2 - cvxpar.allowed([-1, 1])(x)
    result = cvxpar.quantize(cp.Problem(cp.Maximize(cut)))
    assert result.status == "optimal" and result.value == pytest.approx(best)


def test_an_indefinite_form_follows_its_parameter():
    Q, x, tilt = np.array([[0, 3.0], [3, -1]]), cp.Variable(2, boolean=True), cp.Parameter()
    problem = cp.Problem(cp.Minimize(tilt * cp.quad_form(x, Q)))
    for tilt.value, best in ((1, -1), (-1, -5)):
        assert cvxpar.quantize(problem).value == pytest.approx(best)


def test_the_greatest_sharpe_ratio_with_least_sizes():
    rng = np.random.default_rng(3)
    root, mean = rng.normal(0, 0.1, (12, 4)), rng.uniform(0.02, 0.15, 4)
    y, k, size = cp.Variable(4), cp.Variable(pos=True), cvxpar.allowed([0, (0.25, 0.6)])
    risk, rules = cp.sum_squares(root @ y), [mean @ y == 1, cp.sum(y) == k]
    boxes = ([y >= 0.25 * on * k, y <= 0.6 * on * k] for on in all_points([0, 1], 4)[1:])
    best = min(cp.Problem(cp.Minimize(risk), rules + box).solve(cp.CLARABEL) for box in boxes)
    result = cvxpar.quantize(cp.Problem(cp.Minimize(risk + size(y / k)), rules))
    assert result.status == "optimal" and result.value == pytest.approx(best, rel=1e-5)
    assert not size.value(y.value / k.value).any()


@pytest.mark.slow
def test_a_tiny_layer_is_enumerated_over_each_step():
    X = np.array([[-0.5, 0.97, -0.499], [0.8, -1.64, 0.8], [-1, -0.11, -1]])
    Y = np.array([[-1.05, -0.18, 0.54], [1.4, 0.22, -0.6], [-1.99, -0.44, -1.94]])
    V, step, offset = cp.Variable((3, 3)), cp.Variable((1, 3), pos=True), cp.Variable((1, 3))
    loss = cp.sum_squares(X @ V - Y) + cvxpar.nonconvex([-2, -1, 0])((V - offset) / step)
    result = cvxpar.quantize(cp.Problem(cp.Minimize(loss), [step >= 0.1, step <= 2]))
    designs = [X @ np.c_[z, np.ones(3)] for z in all_points([-2, -1, 0], 3)]
    box = ([0.1, -INF], [2, INF])
    best = sum(min(2 * lsq_linear(B, y, box, "bvls").cost for B in designs) for y in Y.T)
    assert result.value == pytest.approx(best, rel=1e-5)


X, STEP = cp.Variable(2), cp.Variable(2, pos=True)


@pytest.mark.parametrize(
    ("cost", "cure"),
    [
        (lambda: STEPS(cp.max(X)), "cp.pos"),
        (lambda: cvxpar.allowed([0, (1, INF)])(cp.norm(X)), "Fill each gap"),
        (lambda: -cvxpar.l0()(cp.abs(X)), "as one PAR"),
        (lambda: cvxpar.l0()(cp.abs(X[0]) - cp.abs(X[1])), "variable t of its own"),
        (lambda: cp.max(STEPS.elementwise(X)), r"par.elementwise\(x\) <= t"),
        (lambda: cp.quad_form(X, np.diag([1, -1])) + STEPS(X), "finitely many values"),
        (lambda: STEPS(X / STEP), "one scalar step"),
    ],
)
def test_what_is_refused_names_the_rewrite(cost, cure):
    with pytest.raises(cp.error.DCPError, match=cure):
        cvxpar.quantize(cp.Problem(cp.Minimize(cost())))


@pytest.mark.parametrize(
    ("mistake", "cure"),
    [
        (lambda: 2 * STEPS, r"par\(x\)"),
        (lambda: cp.sum(X) + STEPS, r"par\(x\)"),
        (lambda: np.float64(2) * cvxpar.stack([STEPS]), r"par\(x\)"),
        (lambda: cvxpar.piecewise([(0, 1, 0, cp.Parameter())]), r"par\(x / p\)"),
        (lambda: cvxpar.nonconvex([0, cp.Parameter()]), r"par\(x / p\)"),
        (lambda: cvxpar.allowed([1, 1j]), "Complex constellations"),
        (lambda: cvxpar.nonconvex(np.exp(1j * np.arange(3))), "Complex constellations"),
    ],
)
def test_a_par_is_a_function_of_real_numbers(mistake, cure):
    with pytest.raises(TypeError, match=cure):
        mistake()
