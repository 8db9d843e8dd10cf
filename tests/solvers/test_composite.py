"""Sums of simple functions of rows, against hand-written models solved by Clarabel."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from composites import MODELS, problem_of
from helpers import UNEVEN, by_hand
from numpy.testing import assert_allclose

import cvxpar
from cvxpar._core.model.point import Duals
from cvxpar._parse.reader import Reader
from cvxpar._proof.checks.fenchel import fenchel_bound
from cvxpar._solvers.interior import iterate, method, segments, systems
from cvxpar._solvers.interior.plans import Plan

WALLED, OPEN = cvxpar.convex(UNEVEN), cvxpar.ridge(cvxpar.grid(0.5, 1))
SHAPES = [(7, 16), (24, 5)]


def check(name, seed, shape, par):
    reference = by_hand(lambda p: problem_of(name, seed, shape, p), par)
    problem, expected = problem_of(name, seed, shape, par), reference.solution.opt_val
    result = cvxpar.solve(problem)
    assert (result.status, result.method) == ("optimal", "newton")
    assert result.certificate.bound_source.startswith(("Fenchel", "the least"))
    assert result.value == pytest.approx(expected, rel=1e-7, abs=1e-9)
    assert result.lower_bound <= expected + 1e-8 * abs(expected) + 1e-9
    table = result.certificate.table
    near = np.abs(table.value[:, None] - par.levels).min(axis=1) < 1e-9
    assert np.array_equal(near, table.on_level) and table.violation.max() < 1e-5
    return problem, reference


@pytest.mark.slow
@pytest.mark.parametrize("par", [WALLED, OPEN], ids=["walled", "open"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", MODELS)
def test_optimum_and_duals(name, shape, par):
    problem, reference = check(name, 0, shape, par)
    for ours, theirs in zip(problem.constraints, reference.constraints):
        assert np.shape(ours.dual_value) == ours.shape
        assert_allclose(
            np.ravel(ours.dual_value), np.ravel(theirs.dual_value), rtol=1e-3, atol=1e-4
        )


@pytest.mark.parametrize("kind", [systems.ByRows, systems.ByColumns, systems.Sparse])
@pytest.mark.parametrize("name", ["softmax", "largest entry", "group lasso", "two budgets", "rate"])
def test_each_factorization_solves_any_shape(monkeypatch, name, kind):
    monkeypatch.setattr(method, "plan_for", lambda *given: Plan(0.0, partial(kind, *given[:2])))
    check(name, 1, (9, 8), WALLED)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_any_dual_point_gives_a_valid_bound(name):
    problem, rng = problem_of(name, 2, SHAPES[0], WALLED), np.random.default_rng(0)
    model = Reader(problem).read()
    solver = method.InteriorPoint(model, drop=False)
    for _ in range(7):
        solver.step()
    good, value = (
        solver.iterate.point()[1],
        by_hand(lambda p: problem_of(name, 2, SHAPES[0], p), WALLED).value,
    )
    # With bounds on every entry, no dual point is outside the domain.
    boxed = model.variant(lower=np.full(model.size, -50.0), upper=np.full(model.size, 50.0))
    for size in 10.0 ** np.arange(-6, 2):
        parts = (good.slopes, good.multipliers, *good.blocks, good.budget_multipliers)
        slopes, multipliers, *blocks, budget_multipliers = (
            a + size * rng.normal(size=a.size) for a in parts
        )
        bound = fenchel_bound(boxed, Duals(slopes, multipliers, blocks, budget_multipliers))
        assert -np.inf < bound.value <= value + 1e-8 * abs(value)


def staircase(size, par):
    rng, y = np.random.default_rng(0), cp.Variable(size)
    signal = np.cumsum(rng.choice([-3, -1, 0, 0, 0, 1, 5], size)) + rng.normal(0, 0.3, size)
    return cp.Problem(cp.Minimize(cp.sum_squares(y - signal) + 0.3 * par(cp.diff(y))))


@pytest.mark.parametrize("far", [segments._FAR, 0.9], ids=["rightly", "wrongly"])
def test_dropping_pieces_changes_no_answer(monkeypatch, far):
    par, real, runs = cvxpar.convex(range(-7, 8)), iterate.Iterate.measure, {}

    def measure(at):
        runs.setdefault(at, []).append(at.segments.count)
        real(at)

    monkeypatch.setattr(segments, "_FAR", far)
    monkeypatch.setattr(iterate.Iterate, "measure", measure)
    result = cvxpar.solve(staircase(400, par))
    assert (result.status, result.method) == ("optimal", "newton")
    assert result.value == pytest.approx(by_hand(lambda p: staircase(400, p), par).value, rel=1e-8)
    first = next(iter(runs.values()))
    assert first[-1] < first[0] / 2 and len(runs) == 1 + (far > 0.5)


def test_a_large_sparse_model_is_never_made_dense():
    size, rng, x = 20_000, np.random.default_rng(0), cp.Variable(20_000)
    blur = sp.diags_array([0.25, 0.5, 0.25], offsets=[-1, 0, 1], shape=(size, size))
    b, par = blur @ rng.integers(0, 2, size) + rng.normal(0, 0.05, size), cvxpar.convex([0, 1])
    problem = cp.Problem(cp.Minimize(cp.norm1(blur @ x - b) + 0.1 * par(x)), [cp.sum(x) <= 9000])
    result = cvxpar.solve(problem)
    assert (result.status, result.method) == ("optimal", "newton")
    assert x.value.sum() == pytest.approx(9000) and result.gap < 1e-8 * result.value
