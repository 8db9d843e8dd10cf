"""Gates whose switch reaches them through a continuous variable."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import cvxpar
from cvxpar._parse.reader import Reader

# name: (x, helper, on, M) -> (constraints, the helper's value while the gate is shut)
SPELLINGS = {
    "complement": lambda x, s, on, M: ([s == 1 - on, x <= M * (1 - s)], 1),
    "inequality": lambda x, s, on, M: ([s >= 1 - on, x <= M * (1 - s)], 1),
    "thirds": lambda x, s, on, M: ([3 * s == 1 - on, x <= M * (1 - 3 * s)], 1 / 3),
    "slack": lambda x, s, on, M: ([s == M * (1 - on), x + s <= M], M),
    "abs": lambda x, s, on, M: ([s == 1 - on, cp.abs(x) <= M * (1 - s)], 1),
    "norm": lambda x, s, on, M: ([s == 1 - on, cp.norm(x) <= M * (1 - s[0])], 1),
}


def gated(spelling, big_m):
    """Its optimum is 2, with both gates shut and x at 0."""
    x, s, on = cp.Variable(2), cp.Variable(2), cp.Variable(2, boolean=True)
    rules, shut = SPELLINGS[spelling](x, s, on, big_m)
    x.value, s.value, on.value = np.ones(2), np.full(2, shut), np.zeros(2)
    return cp.Problem(cp.Minimize(cp.norm1(x - 1) + 10 * cp.sum(on)), rules)


@pytest.mark.slow
@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("big_m", [1e8, 1e12])
def test_a_shut_gate_holds(spelling, big_m):
    assert not cvxpar.certify(gated(spelling, big_m)).feasible
    for call in (cvxpar.solve, cvxpar.quantize):
        result = call(gated(spelling, big_m))
        assert result.status == "optimal" and result.value == pytest.approx(2, rel=1e-6)


def test_a_chain_of_helpers_and_a_choice_of_limits():
    x, off, copy, on = cp.Variable(), cp.Variable(), cp.Variable(), cp.Variable(2, boolean=True)
    rules = [off >= 1 - on, copy == off, x <= 1e11 * (1 - copy)]
    problem = cp.Problem(cp.Minimize(cp.abs(x - 1) + 0.3 * cp.sum(on)), rules)
    for setting in itertools.product([0, 1], repeat=2):
        x.value, on.value = 1, np.array(setting)
        off.value = copy.value = 1 - min(setting)
        assert cvxpar.certify(problem).feasible == all(setting)
    assert cvxpar.solve(problem).value == pytest.approx(0.6)


@pytest.mark.parametrize("big_m", [1e6, 1e10])
def test_nothing_ships_from_a_closed_site(big_m):
    rng = np.random.default_rng(1)
    cost, demand, fee = rng.uniform(0, 9, (5, 7)), rng.integers(5, 30, 7), rng.integers(80, 200, 5)
    settings = list(itertools.product([False, True], repeat=5))[1:]
    best = min(fee @ s + demand @ cost[list(s)].min(axis=0) for s in settings)
    x, on, off = cp.Variable((5, 7), nonneg=True), cp.Variable(5, boolean=True), cp.Variable(5)
    rules = [cp.sum(x, axis=0) == demand, off == 1 - on, cp.sum(x, axis=1) <= big_m * (1 - off)]
    result = cvxpar.solve(cp.Problem(cp.Minimize(fee @ on + cp.vdot(cost, x)), rules))
    assert result.status == "optimal" and result.value == pytest.approx(best)
    assert not x.value[on.value == 0].any()


def test_an_ordinary_gate_needs_no_more_rows():
    x, on = cp.Variable(3, nonneg=True), cp.Variable(3, boolean=True)
    problem = cp.Problem(cp.Minimize(cp.sum(on)), [x <= 1e9 * on, cp.sum(x) >= 5])
    assert Reader(problem).read().direct_gates is None


@pytest.mark.parametrize("relation", [cp.Expression.__eq__, cp.Expression.__ge__])
def test_a_helper_that_switches_two_rows(relation):
    x, off, on = cp.Variable(), cp.Variable(), cp.Variable(boolean=True)
    rules = [relation(off, 1 - on), x <= -1 + 1e11 * (1 - off), x >= 1 - 1e11 * off, off <= 1]
    problem = cp.Problem(cp.Minimize(cp.abs(x - 0.1) + 2 * on), rules)
    x.value, on.value, off.value = 0.1, 0, 1 - 2e-11
    assert not cvxpar.certify(problem).feasible
    assert cvxpar.quantize(problem).value == pytest.approx(1.1)


def test_constants_that_cancel_around_a_helper_are_read():
    x, off, on = cp.Variable(), cp.Variable(), cp.Variable(boolean=True)
    switch = 1 - off
    rules = [off == 1 - on, x <= -1.3 + 1e11 * switch, x >= 1.3 - 1e11 * (1 - switch)]
    problem = cp.Problem(cp.Minimize(cp.square(x - 0.1)), rules)
    assert cvxpar.solve(problem).value == pytest.approx(1.2**2)
