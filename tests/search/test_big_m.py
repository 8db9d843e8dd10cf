"""Large and small coefficients: gates, disjunctions, lots, and what a solver is given."""

import itertools
import sys
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import data
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import cvxpar
from cvxpar._core.model.big_m import shrunk_rows
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.model.standard_form import Dimensions, StandardForm
from cvxpar._parse.reader import Reader
from cvxpar._run.clock import Clock
from cvxpar._search.exact import branch_and_bound
from cvxpar._search.exact.tightening import within_ellipsoid
from cvxpar._solvers.backends.conditioning import conditioned
from cvxpar._solvers.backends.native import run_highs

GATES = {
    "abs": lambda w, limit: [cp.abs(w) <= limit],
    "both sides": lambda w, limit: [w <= limit, -limit <= w],
    "one side": lambda w, limit: [cp.abs(w) - limit <= 0],
    "norms": lambda w, limit: [cp.norm(w[[i]]) <= limit[i] for i in range(w.size)],
    "squares": lambda w, limit: [cp.square(w) <= limit],
}


def best_subset(A, b, count):
    supports = itertools.combinations(range(A.shape[1]), count)
    return min(np.sum((A[:, s] @ np.linalg.lstsq(A[:, s], b)[0] - b) ** 2) for s in supports)


@pytest.mark.slow
@pytest.mark.parametrize("call", [cvxpar.solve, cvxpar.quantize])
@pytest.mark.parametrize(
    ("gate", "big_m", "rows"),
    [
        ("abs", 1e4, 9),
        ("abs", 1e9, 9),
        ("both sides", 1e12, 9),
        ("both sides", 1e7, 3),
        ("one side", 1e9, 9),
        ("norms", 1e9, 9),
    ],
)
def test_best_subset_is_proved_whatever_the_big_m(call, gate, big_m, rows):
    A, b = data(rows, 4, noise=1.0)
    w, on = cp.Variable(4), cp.Variable(4, boolean=True)
    rules = [*GATES[gate](w, big_m * on), cp.sum(on) <= 2]
    result = call(cp.Problem(cp.Minimize(cp.sum_squares(A @ w - b)), rules))
    assert result.status == "optimal"
    assert result.value == pytest.approx(best_subset(A, b, 2), rel=1e-6)
    assert np.abs(w.value[on.value == 0]).max() < 1e-8


def test_shrinking_the_big_m_leaves_the_branching_to_the_solver(monkeypatch):
    calls, real = [], branch_and_bound.run_scip
    monkeypatch.setattr(branch_and_bound, "run_scip", lambda *args: calls.append(1) or real(*args))
    A, b = data(30, 10, noise=1.0)
    w, on = cp.Variable(10), cp.Variable(10, boolean=True)
    rules = [cp.abs(w) <= 1e10 * on, cp.sum(on) <= 3]
    result = cvxpar.solve(cp.Problem(cp.Minimize(cp.sum_squares(A @ w - b)), rules))
    assert result.status == "optimal" and result.value == pytest.approx(best_subset(A, b, 3))
    assert len(calls) <= 3 and np.count_nonzero(w.value) == 3


@pytest.mark.slow
@pytest.mark.parametrize("gate", GATES)
@pytest.mark.parametrize("big_m", [1e3, 1e12])
@pytest.mark.parametrize("switch", ["boolean", "levels"])
@pytest.mark.parametrize("is_inverted", [False, True])
def test_a_shut_gate_holds_its_entry_at_zero(gate, big_m, switch, is_inverted):
    w, on = cp.Variable(2), cp.Variable(2, boolean=switch == "boolean")
    cost = cp.sum_squares(w - 3) + (switch == "levels") * cvxpar.convex([0, 1])(on)
    rules = GATES[gate](w, big_m * (1 - on if is_inverted else on))
    problem = cp.Problem(cp.Minimize(cost), rules)
    on.value = np.abs(np.array([0.0, 1.0]) - is_inverted)
    for leak, is_feasible in ((0.0, True), (1e-5, False)):
        w.value = np.array([leak, 3.0])
        assert cvxpar.certify(problem).feasible == is_feasible


def test_a_nearly_whole_switch_opens_no_gate():
    w, on = cp.Variable(), cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(cp.square(w - 3) + on), [w <= 1e10 * on, on >= 0])
    w.value = 3.0
    on.save_value(np.array(1e-9))
    assert not cvxpar.certify(problem).feasible


def test_a_gate_on_data_alone_is_judged_exactly():
    distance, served = np.array([0.7, 1.0001, 1.3]), cp.Variable(3, boolean=True)
    problem = cp.Problem(cp.Maximize(cp.sum(served)), [distance <= 1 + 1e12 * (1 - served)])
    result = cvxpar.solve(problem)
    assert result.status == "optimal" and list(served.value) == [1, 0, 0]


@pytest.mark.parametrize("call", [cvxpar.solve, cvxpar.quantize])
@pytest.mark.parametrize("big_m", [1e2, 1e7, 1e12])
def test_jobs_on_one_machine_keep_their_small_constants(call, big_m):
    rng = np.random.default_rng(0)
    length, release, weight = rng.uniform(0.5, 3, (3, 4))
    start = cp.Variable(4)
    rules = [start >= release]
    for i, j in itertools.combinations(range(4), 2):
        first = cp.Variable(boolean=True)
        rules.append(start[i] + length[i] <= start[j] + big_m * (1 - first))
        rules.append(start[j] + length[j] <= start[i] + big_m * first)

    def cost_of(order):
        now = total = 0.0
        for job in order:
            now = max(now, release[job])
            total += weight[job] * now
            now += length[job]
        return total

    result = call(cp.Problem(cp.Minimize(weight @ start), rules))
    assert result.status == "optimal"
    assert result.value == pytest.approx(min(map(cost_of, itertools.permutations(range(4)))), 1e-8)
    assert max(rule.violation().max() for rule in rules) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("has_scip", [True, False])
@pytest.mark.parametrize("is_whole", [True, False])
@pytest.mark.parametrize("lot", [1e4, 1e9, 1e12])
@pytest.mark.parametrize(("item_price", "lots"), [(0, 3), (0.9, 3), (1.1, 5), (3, 6)])
def test_lots_and_single_items(monkeypatch, has_scip, is_whole, lot, item_price, lots):
    if not has_scip:
        monkeypatch.setitem(sys.modules, "pyscipopt", None)
    n, k = cp.Variable(integer=True), cp.Variable(integer=is_whole)
    rules = [lot * n + k >= 5.5 * lot, k >= 0, k <= 3 * lot, n >= 0, n <= 10]
    call = cvxpar.solve if has_scip else cvxpar.quantize
    result = call(cp.Problem(cp.Minimize(n + item_price / lot * k), rules))
    assert result.status == "optimal" and n.value == lots
    assert result.value == pytest.approx(lots + item_price * max(5.5 - lots, 0))


def test_an_unbounded_relaxation_needs_a_true_point():
    x, w, on = cp.Variable(), cp.Variable(2), cp.Variable(2, boolean=True)
    rules = [w >= 1, w <= 1e10 * on, cp.sum(on) <= 1]
    assert cvxpar.solve(cp.Problem(cp.Minimize(x), rules)).status == "infeasible"
    assert cvxpar.solve(cp.Problem(cp.Minimize(x), rules[:2])).status == "unbounded"


@given(st.integers(0, 2**32))
def test_shrunk_rows_allow_the_same_points(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((3, 5)) * np.r_[1, 1, 10.0 ** rng.integers(0, 9, 3)]
    lower, upper = np.array([-1, 0, 0, 0, -2.0]), np.array([2, 1, 1, rng.integers(3), 1.0])
    corner = np.where(matrix > 0, upper, lower)[:, 2:]
    offset = rng.standard_normal(3) - np.sum(matrix[:, 2:] * corner, axis=1)
    rows = LinearRows(sp.csr_array(matrix), offset, np.zeros(3, dtype=bool))
    shrunk = shrunk_rows(rows, lower, upper, np.array([0, 0, 1, 1, 1.0]))
    assert abs(shrunk.matrix).max() < 100
    for whole in itertools.product(*map(np.arange, lower[2:], upper[2:] + 1)):
        v = np.r_[rng.uniform(lower[:2], upper[:2]), whole]
        np.testing.assert_allclose(shrunk.value(v).clip(0), rows.value(v).clip(0), atol=1e-6)


@given(st.integers(0, 2**32))
def test_a_solver_gets_a_relaxation_with_nothing_that_it_drops(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((4, 6)) * 10.0 ** rng.choice([0, 0, -8, -12], (4, 6))
    reach = 10.0 ** rng.choice([0, 5, 12], 6)
    x = rng.uniform(-1, 1, 6) * reach
    b = A @ x + np.r_[0, rng.random(3)]
    cost, box = rng.standard_normal(6) / reach, (-reach, reach, np.zeros(6, dtype=bool))
    given = conditioned(StandardForm(None, cost, 0.0, sp.csc_array(A), b, Dimensions(1, 3), *box))
    form = given.form
    assert given.is_trusted and np.abs(form.A.data).min() > 1e-9

    # The point still meets the rows, with some value of any new column, and costs no more.
    rest = form.b - form.A[:, :6] @ x
    noise = 1e-12 * (np.abs(form.A[:, :6]) @ np.abs(x) + 1) + 1e-13 * reach.max()
    assert np.all(rest[1:] >= -noise[1:])
    assert form.lower[6:].sum() - noise[0] <= rest[0] <= form.upper[6:].sum() + noise[0]
    assert form.q[:6] @ x + form.offset <= cost @ x + 1e-12


def test_highs_has_no_bound_unless_it_ran_its_tree_search():
    rng = np.random.default_rng(0)
    weights, values = rng.integers(10, 60, (3, 14)) * 1.0, rng.integers(10, 60, 14) * 1.0
    limits, box = weights.sum(axis=1) // 2, (np.zeros(14), np.ones(14), np.ones(14, dtype=bool))
    form = StandardForm(None, -values, 0.0, sp.csc_array(weights), limits, Dimensions(0, 3), *box)
    optimum = linprog(-values, weights, limits, bounds=(0, 1), integrality=1).fun
    assert run_highs(form, {}, Clock()).bound == pytest.approx(optimum)
    assert run_highs(form, {"solve_relaxation": True}, Clock()).bound == -np.inf
    assert run_highs(replace(form, integer=~form.integer), {}, Clock()).bound == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize("seed", [11, 12, 13])
def test_scip_is_not_asked_for_a_gap_below_its_tolerance(monkeypatch, seed):
    ends, real = [], branch_and_bound.run_scip
    monkeypatch.setattr(branch_and_bound, "run_scip", lambda *a: ends.append(real(*a)) or ends[-1])
    rng = np.random.default_rng(seed)
    A, b, x = rng.standard_normal((10, 6)), 3 * rng.standard_normal(10), cp.Variable(6)
    problem = cp.Problem(cp.Minimize(cp.norm(A @ x - b) + 2 * cvxpar.nonconvex(range(-2, 3))(x)))
    result = cvxpar.solve(problem, "global", solver_options={"limits/totalnodes": 20_000})
    assert result.status == "optimal" and all(end.is_finished for end in ends)


def test_a_far_point_is_not_optimal_by_its_rounding_error():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.square(x[0] - x[1] - 1) + cp.square(x[0] - x[1] + 1)))
    x.value = np.array([1e17 + 64, 1e17])
    assert not cvxpar.certify(problem).optimal


def test_the_loss_bounds_its_entries_beside_a_fee_on_each_gate():
    A, b = data(12, 4, noise=1.0)
    w, on = cp.Variable(4), cp.Variable(4, boolean=True)
    model = Reader(cp.Problem(cp.Minimize(cp.sum_squares(A @ w - b) + 3 * cp.sum(on)))).read()
    lower, upper = within_ellipsoid(model, b @ b, *model.box)
    fit = np.linalg.lstsq(A, b)[0]
    radius = np.sqrt(np.sum((A @ fit) ** 2) * np.linalg.inv(A.T @ A).diagonal())
    is_free = ~model.integer
    assert np.all(lower[is_free] <= fit - radius) and np.all(upper[is_free] >= fit + radius)
    np.testing.assert_allclose((upper - lower)[is_free], 2 * radius, rtol=0.05)


def test_stocks_reach_the_solver_as_variables(monkeypatch):
    forms, real = [], branch_and_bound.run_highs
    monkeypatch.setattr(branch_and_bound, "run_highs", lambda *a: forms.append(a[0]) or real(*a))
    demand = np.random.default_rng(2).integers(0, 60, 30)
    x, on = cp.Variable(30, nonneg=True), cp.Variable(30, boolean=True)
    stock = cp.cumsum(x) - np.cumsum(demand)
    objective = cp.Minimize(150 * cp.sum(on) + cp.sum(stock))
    result = cvxpar.solve(cp.Problem(objective, [stock >= 0, x <= 1e6 * on]))
    best = [0]  # Wagner and Whitin's recursion
    for t in range(1, 31):
        best.append(min(best[s] + 150 + np.arange(t - s) @ demand[s:t] for s in range(t)))
    assert result.status == "optimal" and result.value == pytest.approx(best[-1])
    assert forms[-1].A.nnz < 30 * 31 / 2


def test_a_row_of_large_terms_keeps_its_remainder_beside_an_uneven_row():
    matrix = sp.csr_array([[1e11, 1.0], [1e11, 0.0]])
    rows = LinearRows(matrix, np.full(2, -1e11), np.zeros(2, dtype=bool), np.full(2, 1e-6))
    np.testing.assert_array_equal(rows.value(np.array([1.0, 0.0])), [1e-6, 1e-6])
