import sys

import cvxpy as cp
import numpy as np
import pytest
from helpers import UNEVEN, all_points, data
from hypothesis import given, settings
from hypothesis import strategies as st
from routes import only_steps

import cvxpar
from cvxpar._routes import levels
from cvxpar._search.exact import lattice, sphere_decoding
from cvxpar._search.exact.enumeration import Choices, SphereTree
from cvxpar._search.exact.reduction import lll

SEEDS = st.integers(0, 10**6)


def disguised(rng, size):
    """Integer least squares that is diagonal in a hidden basis, and so its optimum."""
    change = np.eye(size)
    for _ in range(4 * size):
        i, j = rng.choice(size, 2, replace=False)
        change[i] += rng.choice([-1, 1]) * change[j]
    weight, miss = rng.uniform(1, 2, size), rng.uniform(-0.3, 0.3, size)
    A, best = weight[:, None] * change, rng.integers(-20, 20, size)
    return A, A @ best + weight * miss, best


@settings(max_examples=25)
@given(SEEDS, st.integers(2, 12))
def test_reduction_keeps_the_lattice_and_meets_lovaszs_condition(seed, size):
    A = disguised(np.random.default_rng(seed), size)[0]
    Z = lll(np.linalg.qr(A, mode="r"))
    R = np.linalg.qr(A @ Z, mode="r")
    assert np.all(np.round(Z) == Z) and abs(np.linalg.det(Z)) == pytest.approx(1)
    pivots = R.diagonal() ** 2
    assert np.all(0.98 * pivots[:-1] <= pivots[1:] + R.diagonal(1) ** 2)


@settings(max_examples=40)
@given(SEEDS, st.booleans())
def test_the_tree_holds_exactly_the_points_within_the_sphere(seed, is_listed):
    rng = np.random.default_rng(seed)
    upper, centre = np.triu(rng.normal(0, 0.2, (4, 4)), 1) + np.eye(4), rng.uniform(-1, 1, 4)
    levels = np.array(UNEVEN) if is_listed else np.arange(-5.0, 6)
    costs, points = is_listed * rng.random(levels.size), all_points(levels, 4)
    scores = 1 + np.sum(((points - centre) @ upper.T) ** 2 + costs[levels.searchsorted(points)], 1)
    tree = SphereTree(upper, centre, 1.0, [Choices(levels, costs)] * 4 if is_listed else None)
    leaves = [tuple(leaf) for batch, _ in tree.leaves(lambda: 5.0) for leaf in batch]
    assert sorted(leaves) == sorted(map(tuple, points[scores < 5]))


@pytest.mark.parametrize("form", ["squares", "quadratic form", "norm", "integer variable"])
def test_correlated_integers_are_found_and_proved(monkeypatch, form):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    A, b, best = disguised(np.random.default_rng(0), 30)
    x = cp.Variable(30, integer=form == "integer variable")
    loss = (cp.norm if form == "norm" else cp.sum_squares)(A @ x - b)
    if form == "quadratic form":
        loss = cp.quad_form(x - np.linalg.solve(A, b), cp.psd_wrap(A.T @ A))
    par = 0 if form == "integer variable" else cvxpar.nonconvex(range(-500, 501))(x)
    result = cvxpar.quantize(cp.Problem(cp.Minimize(loss + par)))
    assert result.status == "optimal" and np.all(x.value == best)


def test_without_reduction_they_are_not(monkeypatch):
    monkeypatch.setattr(lattice, "lll", lambda upper: np.eye(len(upper)))
    only_steps(monkeypatch, "enumeration")
    (A, b, _), x = disguised(np.random.default_rng(0), 50), cp.Variable(50, integer=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)))
    assert cvxpar.quantize(problem).status == "feasible"
    monkeypatch.setattr(lattice, "lll", lll)
    assert cvxpar.quantize(problem).status == "optimal"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@settings(max_examples=60)
@given(SEEDS, st.sampled_from(["none", "equality", "inequality", "intercept"]), st.integers(3, 8))
def test_enumeration_alone_never_claims_too_much(seed, kind, rows):
    rng, x, c = np.random.default_rng(seed), cp.Variable(5), cp.Variable()
    levels = [UNEVEN, [-3, -1, 1, 3]][seed % 2]
    par = [cvxpar.nonconvex, cvxpar.convex, cvxpar.bridge][seed % 3](levels)
    (A, b), points = data(rows, 5, seed), all_points(levels, 5)
    residuals, g = points @ A.T - b, rng.integers(-2, 3, 5) + 0.0
    limit = g @ points[rng.integers(len(points))]
    rules, allowed = {
        "equality": ([g @ x == limit], np.isclose(points @ g, limit)),
        "inequality": ([g @ x <= limit], points @ g <= limit + 1e-9),
    }.get(kind, ([], slice(None)))
    if kind == "intercept":
        residuals -= residuals.mean(axis=1, keepdims=True)
    optimum = np.min((np.sum(residuals**2, axis=1) + par.value(points).sum(axis=1))[allowed])
    loss = cp.sum_squares(A @ x - b + (c if kind == "intercept" else 0))
    with pytest.MonkeyPatch.context() as patch:
        only_steps(patch, "enumeration")
        result = cvxpar.quantize(cp.Problem(cp.Minimize(loss + par(x)), rules))
    assert result.lower_bound <= optimum + 1e-8 * (1 + optimum)
    assert result.status == "optimal" or rules
    assert result.status != "optimal" or result.value == pytest.approx(optimum)


@pytest.mark.slow
def test_the_columns_of_a_matrix_share_one_budget(monkeypatch):
    spent, real = [], sphere_decoding._enumerate
    monkeypatch.setattr(
        sphere_decoding, "_enumerate", lambda *a: spent.append(real(*a)) or spent[-1]
    )
    rng, X = np.random.default_rng(0), cp.Variable((16, 12))
    A = rng.standard_normal((16, 16))
    Y = A @ rng.choice([-3, -1, 1, 3], X.shape) + 2 * rng.standard_normal(X.shape)
    par = cvxpar.nonconvex([-3, -1, 1, 3])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ X - Y) + par(X)))
    assert cvxpar.quantize(problem).status == "optimal"
    needed, spent[:] = sum(spent), []
    monkeypatch.setattr(levels, "NODES", needed // 3)
    assert cvxpar.quantize(problem).status == "feasible" and sum(spent) < needed / 2


@pytest.mark.parametrize("is_constraint", [False, True])
def test_a_tiny_quadratic_form_is_not_taken_for_affine(is_constraint):
    (A, b, best), x = disguised(np.random.default_rng(0), 3), cp.Variable(3, integer=True)
    form = cp.quad_form(x - np.linalg.solve(A, b), 1e-15 * A.T @ A)
    problem = cp.Problem(cp.Minimize(form))
    if is_constraint:
        limit = 1.1e-15 * np.sum((A @ best - b) ** 2)
        problem = cp.Problem(cp.Minimize(cp.sum(x)), [form <= limit])
    cvxpar.quantize(problem)
    assert np.all(x.value == best)
