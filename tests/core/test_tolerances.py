"""Tolerances follow the data, and neither grow with it nor vanish where it is 0."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import data

import cvxpar

WALLED = cvxpar.convex(range(-3, 4))


def judged(objective, constraints, values):
    for variable, value in values:
        variable.value = np.asarray(value, dtype=float)
    return cvxpar.certify(cp.Problem(cp.Minimize(objective), constraints))


@pytest.mark.slow
@pytest.mark.parametrize("far", [0, 1e7, 1e10, 1e14])
@pytest.mark.parametrize(
    "limit",
    [
        lambda x, total: cp.sum(x) == total,
        lambda x, total: cp.sum(x) <= total,
        lambda x, total: x[2] <= total / 3,
        lambda x, total: cp.max(x) <= total / 3,
        lambda x, total: cp.norm(x - total / 3) <= 0.5,
    ],
)
def test_a_whole_step_is_never_feasible(far, limit):
    x, par = cp.Variable(3), cvxpar.convex(far + np.arange(3))
    for last, feasible in ((1, True), (2, False)):
        point = far + np.array([1, 1, last])
        assert judged(par(x), [limit(x, 3 * far + 3)], [(x, point)]).feasible == feasible


@pytest.mark.parametrize("far", [1e7, 1e11])
def test_quantize_knows_that_even_is_not_odd(far):
    x = cp.Variable(3)
    objective = cp.Minimize(cp.sum_squares(x - far - 1) + cvxpar.nonconvex(far + np.arange(3))(x))
    for total, statuses in ((13, ("infeasible", "limit")), (14, ("optimal",))):
        limit = np.array([2, 4, 6]) @ x == 12 * far + total
        assert cvxpar.quantize(cp.Problem(objective, [limit])).status in statuses


def test_a_large_coefficient_excuses_nothing():
    w, on = cp.Variable(), cp.Variable()
    objective = cp.square(w - 1) + cvxpar.convex([0, 1])(on)
    assert not judged(objective, [w <= 1e7 * on], [(w, 1e-3), (on, 0)]).feasible
    assert judged(objective, [w <= 1e7 * on], [(w, 1e-12), (on, 0)]).feasible


@pytest.mark.parametrize("far", [1e4, 1e7, 1e9])
def test_a_distant_origin_does_not_loosen_the_gap(far):
    x = cp.Variable(2)
    objective = cp.sum_squares(x - far - 0.5) + cvxpar.convex(far + np.arange(3), [0.2, 1])(x)
    assert judged(objective, [], [(x, [far + 0.4] * 2)]).optimal
    assert not judged(objective, [], [(x, [far + 0.41] * 2)]).optimal


def test_a_steep_loss_does_not_loosen_the_gap():
    rng, x = np.random.default_rng(0), cp.Variable(15)
    A, counts = rng.uniform(0, 10, (100, 15)), rng.poisson(2.0, 100)
    objective = cp.sum(cp.exp(A @ x) - cp.multiply(counts, A @ x)) / 100 + 0.01 * WALLED(x)
    optimum = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    for point in (0, 0.01, 0.3):
        certificate = judged(objective, [], [(x, np.full(15, point))])
        assert not certificate.optimal and certificate.lower_bound == pytest.approx(optimum)
    assert cvxpar.solve(cp.Problem(cp.Minimize(objective))).status == "optimal"


@pytest.mark.parametrize("large", [1e3, 1e6, 1e9])
def test_a_large_entry_of_a_matrix_excuses_no_other(large):
    X, distance = cp.Variable((2, 2), symmetric=True), cvxpar.symmetric([0], [1])
    result = cvxpar.solve(
        cp.Problem(cp.Minimize(distance(X[1, 1] + 1)), [X >> 0, X[0, 0] == large])
    )
    assert result.status == "optimal" and result.value == pytest.approx(1)
    limits = [X >> 0, X[0, 1] == 1, X[1, 1] <= 1 / large]
    assert not judged(distance(X[0, 0]), limits, [(X, [[large / 2, 1], [1, 1 / large]])]).feasible


@pytest.mark.parametrize("large", [1e8, 1e12])
def test_terms_that_cancel_do_not_hide_the_constant_side(large):
    x = cp.Variable(2)
    objective, limits = cvxpar.symmetric([0], [1])(x[0] - x[1]), [x[0] - x[1] == 1]
    assert not judged(objective, limits, [(x, [large, large])]).feasible
    assert judged(objective, limits, [(x, [large + 1, large])]).optimal


def test_a_tiny_violation_cannot_buy_a_better_value():
    x = cp.Variable(2)
    objective, limits = 1e6 * (x[0] - x[1]) + WALLED(x) + 1, [x[0] >= x[1], x[1] == 1]
    certificate = judged(objective, limits, [(x, [1 - 1e-9, 1])])
    assert certificate.infeasibility < 1e-8 and not (certificate.feasible or certificate.optimal)
    assert certificate.value < certificate.lower_bound == pytest.approx(2)


@pytest.mark.parametrize("loss", [cp.norm1, cp.norm, cp.sum_squares])
def test_an_optimum_at_the_origin_is_proved(loss):
    A, x = data(8, 5)[0], cp.Variable(5)
    problem = cp.Problem(cp.Minimize(loss(A @ x) + 0.3 * cvxpar.ridge([-1, 0, 1])(cp.diff(x))))
    assert cvxpar.solve(problem).status == "optimal"


def test_a_pole_nearby_excuses_nothing():
    x = cp.Variable()
    assert not judged(WALLED(x), [cp.inv_pos(x) <= 1], [(x, 1e-12)]).feasible
    assert not judged(WALLED(x) + cp.inv_pos(x - 1), [], [(x, 1 + 1e-15)]).optimal


@pytest.mark.parametrize("loss", [cp.norm1, cp.norm, cp.norm_inf, cp.sum_squares])
@pytest.mark.parametrize("method", ["auto", "conic"])
def test_an_optimum_of_zero_is_proved(loss, method):
    (A, b), x = data(4, 9, spread=0.5), cp.Variable(9)
    result = cvxpar.solve(cp.Problem(cp.Minimize(loss(A @ x - b) + 0 * WALLED(x))), method)
    assert result.status == "optimal" and abs(result.lower_bound) <= result.value < 1e-13


@pytest.mark.parametrize("call", [cvxpar.solve, cvxpar.quantize])
@pytest.mark.parametrize("limit", [cp.norm, cp.norm1, cp.sum])
def test_doing_nothing_is_proved_best(call, limit):
    x = cp.Variable(4)
    gain = np.array([0.1, -0.2, 0.3, 0.05]) @ x
    result = call(cp.Problem(cp.Maximize(gain - WALLED(x)), [limit(x) <= 2]))
    assert (result.status, result.value) == ("optimal", 0)


@pytest.mark.parametrize(
    ("cone", "inside", "outside"),
    [
        (lambda x: cp.ExpCone(*x), [1, 1, np.e], [1, 1, np.e - 1e-6]),
        (lambda x: cp.ExpCone(*x), [30, 1, np.exp(30)], [31, 1, np.exp(30)]),
        (lambda x: cp.ExpCone(*x), [-1, 0, 0], [1e-4, 0, 1]),
        (lambda x: cp.ExpCone(*x), [-1, -1e-13, 2], [-1, -1e-4, 2]),
        (lambda x: cp.PowCone3D(*x, 0.25), [16, 1, -2], [16, 1, -2 - 1e-6]),
        (lambda x: cp.PowCone3D(*x, 0.25), [0, 3, 0], [-1e-4, 3, 0]),
        (lambda x: cp.PowConeND(x[:2], x[2], np.array([0.25, 0.75])), [16, 1, 2], [16, 1, 2.00001]),
        (lambda x: cp.SOC(x[0], x[1:]), [5, 3, 4], [5, 3, 4.000001]),
        (lambda x: cp.bmat([[x[0], 1j * x[1]], [-1j * x[1], x[2]]]) >> 0, [1, 2, 4], [1, 2.1, 4]),
    ],
)
def test_the_edge_of_a_cone(cone, inside, outside):
    x = cp.Variable(3)
    objective = cvxpar.ridge(range(-3, 4))(x)
    assert judged(objective, [cone(x)], [(x, inside)]).feasible
    assert not judged(objective, [cone(x)], [(x, outside)]).feasible
