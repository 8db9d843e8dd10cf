"""Switches, the prices of their flips and the perspective bound, against enumeration."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from routes import filter_steps

import cvxpar
from cvxpar._parse.reader import Reader
from cvxpar._routes import levels, segments
from cvxpar._search.exact.own_squares import with_own_squares

SEEDS = st.integers(0, 10**6)
FLIPS = ("keep the largest", "swaps")


def without_a_solver(monkeypatch, *names):
    """Leave every search that has switches with its relaxation and the named steps."""
    for table in ("SEARCH", "INTEGER_MODEL", "GATED"):
        filter_steps(monkeypatch, levels, table, lambda name: name in ("relaxation", *names))
    monkeypatch.setattr(levels, "_SMALL_LINEAR", 0)


def covariance(rng, size):
    factors = rng.normal(0, 0.5, (size, 2))
    return factors @ factors.T + np.diag(rng.uniform(0.5, 2, size))


def least_over_signs(Q, mean, fee, signs):
    """The least w Q w - mean w + fees, where each entry is 0 or 0.3 to 1 times one of the signs."""
    best = 0.0
    for side in map(np.array, itertools.product([0, *signs], repeat=len(Q))):
        if not (at := np.flatnonzero(side)).size:
            continue
        P, q = Q[np.ix_(at, at)] * np.outer(side[at], side[at]), mean[at] * side[at]
        w = np.full(at.size, 0.3)
        for i in list(range(at.size)) * 25:  # coordinate descent
            w[i] = np.clip(w[i] + (q[i] / 2 - P[i] @ w) / P[i, i], 0.3, 1)
        best = min(best, w @ P @ w - q @ w + fee * at.size)
    return best


def spelled(spelling, Q, mean, fee):
    size = len(Q)
    w, on, short = cp.Variable(size), *(cp.Variable(size, boolean=True) for _ in range(2))
    cost = cp.quad_form(w, Q) - mean @ w
    extra, rules = {
        "booleans": (fee * cp.sum(on), [w >= 0.3 * on, w <= on]),
        "off": (fee * cp.sum(1 - on), [w >= 0.3 - 0.3 * on, w + on <= 1]),
        "fees": (cvxpar.piecewise([(0, 0, 0, 0), (0.3, 1, 0, fee)])(w), []),
        "l0": (cvxpar.allowed([0, (0.3, 1)])(w) + fee * cvxpar.l0()(w), []),
        "both sides": (
            fee * cp.sum(on + short),
            [w >= 0.3 * on - short, w <= on - 0.3 * short, on + short <= 1],
        ),
    }[spelling]
    return cp.Problem(cp.Minimize(cost + extra), rules)


@pytest.mark.slow
@settings(max_examples=15)
@given(SEEDS, st.sampled_from(["booleans", "off", "fees", "l0", "both sides"]))
def test_the_perspective_never_bounds_above_the_optimum(seed, spelling):
    rng = np.random.default_rng(seed)
    Q, mean, fee = covariance(rng, 5), rng.normal(0.5, 1.5, 5), rng.uniform(0, 0.4)
    optimum = least_over_signs(Q, mean, fee, [1, -1] if spelling == "both sides" else [1])
    result = cvxpar.quantize(spelled(spelling, Q, mean, fee))
    assert max(item.lower_bound for item in result.trace) <= optimum + 1e-6
    assert result.value == pytest.approx(optimum, abs=1e-5)


@pytest.mark.parametrize("spelling", ["booleans", "off", "both sides"])
def test_the_perspective_closes_the_gap_of_a_separable_quadratic(steps, spelling):
    own, mean = np.linspace(1, 2, 12), np.linspace(0.7, 1.5, 12)
    optimum = np.minimum(0.2 - mean**2 / own / 4, 0).sum()
    problem = spelled(spelling, np.diag(own), mean, 0.2)
    steps("perspective")
    assert cvxpar.quantize(problem).lower_bound == pytest.approx(optimum, rel=0.05)
    steps()
    assert cvxpar.quantize(problem).lower_bound < 2 * optimum


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["booleans", "off", "fees", "l0"])
def test_flips_find_the_optimum_in_every_spelling(monkeypatch, spelling):
    without_a_solver(monkeypatch, *FLIPS, "perspective")
    for seed in range(2):
        rng = np.random.default_rng(seed)
        Q, mean = covariance(rng, 8), rng.uniform(0.5, 2, 8)
        result = cvxpar.quantize(spelled(spelling, Q, mean, 0.1))
        optimum = least_over_signs(Q, mean, 0.1, [1])
        assert result.value == pytest.approx(optimum, abs=1e-6)
        assert result.lower_bound <= optimum + 1e-7


@settings(max_examples=30)
@given(SEEDS, st.booleans())
def test_a_diagonal_that_moves_into_the_ridge_leaves_the_same_loss(seed, is_sparse):
    rng, x = np.random.default_rng(seed), cp.Variable(6)
    A = rng.standard_normal((9, 6)) * 10.0 ** rng.integers(-3, 4, 6)
    b, v = rng.standard_normal(9), rng.standard_normal(6) / np.abs(A).mean(axis=0)
    loss = cp.sum_squares((sp.csr_array(A) if is_sparse else A) @ x - b)
    smooth = Reader(cp.Problem(cp.Minimize(loss))).read().smooth
    moved = with_own_squares(smooth, np.arange(4), 0.5 * v)
    assert np.all(moved.ridge[:4] > 0) and not moved.ridge[4:].any()
    assert moved.value(v) == pytest.approx(np.sum((A @ v - b) ** 2), rel=1e-9)


def warehouses(seed, spelling):
    """Nine sites with opening fees, and the optimum over every choice of them."""
    rng = np.random.default_rng(seed)
    cost = np.linalg.norm(rng.random((30, 1, 2)) - rng.random((9, 2)), axis=2)
    fee = rng.uniform(0.5, 1.5, 9)
    share, on = cp.Variable(cost.shape, nonneg=True), cp.Variable(9, boolean=True)
    load, own = cp.sum(share, axis=0), cp.Variable(9)
    fees, rules = {
        "booleans": (fee @ on, [load <= 30 * on]),
        "load variable": (fee @ on, [own == load, own <= 30 * on]),
        "each share": (fee @ on, [share <= on[None, :]]),
        "l0": (fee @ cvxpar.l0().elementwise(load), [load <= 30]),
    }[spelling]
    objective = cp.Minimize(cp.sum(cp.multiply(cost, share)) + fees)
    choices = np.array(list(itertools.product([False, True], repeat=9)))[1:]
    optimum = min(cost[:, each].min(axis=1).sum() + fee @ each for each in choices)
    return cp.Problem(objective, [cp.sum(share, axis=1) == 1, *rules]), optimum


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["booleans", "load variable", "each share", "l0"])
def test_flips_choose_the_sites_that_pay_a_fee_on_their_load(monkeypatch, spelling):
    without_a_solver(monkeypatch, *FLIPS)
    for seed in range(3):
        problem, optimum = warehouses(seed, spelling)
        assert cvxpar.quantize(problem).value == pytest.approx(optimum, rel=0.02)


def test_rounding_alone_opens_the_wrong_sites(monkeypatch):
    without_a_solver(monkeypatch)
    problem, optimum = warehouses(0, "booleans")
    assert cvxpar.quantize(problem).value > 1.05 * optimum


def test_solve_searches_the_users_own_booleans_before_its_proof():
    rng = np.random.default_rng(0)
    Q, mean = covariance(rng, 5), rng.uniform(0.5, 2, 5)
    result = cvxpar.solve(spelled("booleans", Q, mean, 0.1))
    assert result.method == "global" and result.status == "optimal"
    assert result.value == pytest.approx(least_over_signs(Q, mean, 0.1, [1]), abs=1e-6)
    assert "keep the largest" in [item.step for item in result.trace]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_norm_limit_that_no_rounding_meets_becomes_a_penalty(monkeypatch):
    rng, w = np.random.default_rng(0), cp.Variable(30, bounds=[0, 1])
    own, gain, index = rng.uniform(0.5, 2, 30), rng.normal(0, 1, 30), rng.dirichlet(np.ones(30))
    largest = np.argsort(-own * index**2)[:6]
    kept = np.isin(np.arange(30), largest)
    least = own[~kept] @ index[~kept] ** 2 + index[~kept].sum() ** 2 / np.sum(1 / own[kept])
    error = cp.sum_squares(cp.multiply(np.sqrt(own), w - index))
    rules = [cp.sum(w) == 1, cvxpar.l0()(w) <= 6, error <= 1.05 * least]
    problem = cp.Problem(cp.Maximize(gain @ w), rules)
    without_a_solver(monkeypatch, *FLIPS, "norms as penalties")
    assert cvxpar.solve(problem, warm_start=False).certificate.feasible
    without_a_solver(monkeypatch, *FLIPS)
    assert not cvxpar.solve(problem, warm_start=False).certificate.feasible


def test_descents_by_swaps_find_the_best_subset_of_a_wide_fit(monkeypatch):
    rng, w = np.random.default_rng(4), cp.Variable(45)
    A = rng.standard_normal((12, 45)) + rng.standard_normal((12, 1))
    b = rng.standard_normal(12)
    stacked = A[:, np.array(list(itertools.combinations(range(45), 3)))].transpose(1, 0, 2)
    best = b @ b - np.max(np.sum((b @ np.linalg.qr(stacked)[0]) ** 2, axis=1))
    filter_steps(monkeypatch, segments, "SEGMENTS", "supports".__eq__)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ w - b)), [cvxpar.l0()(w) <= 3])
    assert cvxpar.solve(problem).value == pytest.approx(best)
