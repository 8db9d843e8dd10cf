"""``par.value(expr.value)``, with no allowance, gives what a result charged."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import data

import cvxpar

INF = np.inf
CLIFFS = np.array([0, 212e3, 266e3, 334e3, 2e6])
PREMIUM = cvxpar.piecewise(np.c_[CLIFFS[:-1], CLIFFS[1:], np.zeros(4), [4440, 6540, 9720, 12900]])
VIOLATED = cvxpar.piecewise([(-INF, 0, 0, 0), (0, INF, 0, 1)])
CALLS = [cvxpar.solve, cvxpar.quantize]


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("seed", range(4))
def test_an_income_ends_below_its_cliff(call, seed):
    a, b = cp.Variable(4, nonneg=True), cp.Variable(4, nonneg=True)
    base = np.random.default_rng(seed).uniform(2e4, 9e4, 4)
    income, years = a + 0.85 * b + base, np.arange(4)
    rules = [1.06**-years @ a == 5e5, 1.04**-years @ b == 2e5, a <= 2e5, b <= 8e4]
    result = call(cp.Problem(cp.Minimize(0.02 * cp.sum(income) + PREMIUM(income)), rules))
    assert result.status == "optimal" and not result.message
    assert np.abs(income.value[:, None] - CLIFFS).min() < 1e-6
    for own in (income.value, base + 0.85 * b.value + a.value):
        assert 0.02 * own.sum() + PREMIUM.value(own).sum() == pytest.approx(result.value, 1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_a_count_of_violated_limits_holds(seed):
    rng = np.random.default_rng(seed)
    G, x = rng.standard_normal((8, 4)), cp.Variable(4)
    excess = G @ x - rng.uniform(0.1, 1, 8)
    objective = cp.Minimize(cp.sum_squares(x - 5 * rng.standard_normal(4)))
    result = cvxpar.solve(cp.Problem(objective, [VIOLATED(excess) <= 1]))
    assert result.status == "optimal" and np.count_nonzero(excess.value > 0) <= 1


@pytest.mark.parametrize("seed", range(4))
def test_a_sum_stays_out_of_its_gaps_and_inside_its_walls(seed):
    (A, b), x = data(8, 4, seed), cp.Variable(4)
    sums = 0.3 * x[1:] + 0.7 * x[:-1] + 0.1
    for par in (cvxpar.allowed([(-0.9, -0.3), (0.3, 0.9)]), cvxpar.convex([-0.3, 0.1, 0.3])):
        result = cvxpar.solve(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + par(sums))))
        recount = np.sum((A @ x.value - b) ** 2) + par.value(sums.value).sum()
        assert result.status == "optimal" and recount == pytest.approx(result.value)


def test_scaled_entries_stay_out_of_their_gaps():
    rng, x = np.random.default_rng(0), cp.Variable(200)
    share = (x - rng.uniform(0, 9, 200)) / rng.uniform(0.1, 7, 200)
    par = cvxpar.allowed([(-0.7, -0.3), (0.3, 0.7)])
    result = cvxpar.solve(cp.Problem(cp.Minimize(cp.sum_squares(x) + par(share))))
    assert result.status == "optimal" and not par.value(share.value).any()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_differences_that_are_not_counted_are_exactly_zero(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(9)
    signal = np.repeat([0.1, 1.7, -0.6], 3) + 0.1 * rng.standard_normal(9)
    rules = [cvxpar.l0()(cp.diff(x)) <= 2, cp.sum(x) == 3.3]
    result = cvxpar.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - signal)), rules))
    assert np.count_nonzero(np.diff(x.value)) == 2 and not result.message


def test_an_income_that_is_pinned_to_its_cliff_is_reported():
    x = cp.Variable(3, nonneg=True)
    income = np.array([0.3, 0.7, 1.1]) @ x + 1234.5
    objective = cp.Minimize(1e-6 * cp.sum_squares(x) + PREMIUM(income))
    result = cvxpar.solve(cp.Problem(objective, [income >= 212e3]))
    assert result.status == "optimal" and "pinned to a jump" in result.message
    assert PREMIUM.value(income.value) == 4440 and income.value == pytest.approx(212e3, 1e-13)


def test_a_recount_that_cannot_agree_is_reported():
    n = cp.Variable(2, integer=True)
    excess = np.array([0.1, 0.2]) @ n - 0.3
    result = cvxpar.solve(cp.Problem(cp.Minimize(VIOLATED(excess)), [n == 1]))
    assert excess.value > 0 and result.value == 0 and "a recount" in result.message
