"""Sums of simple functions of rows, against hand-written models solved by Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import UNEVEN, by_hand
from numpy.testing import assert_allclose

import cvxpar
from cvxpar._certificate.checks.fenchel import fenchel_bound
from cvxpar._interior import iterate, method, segments, systems
from cvxpar._model.point import Duals
from cvxpar._parse.reader import Reader

WALLED, OPEN = cvxpar.convex(UNEVEN), cvxpar.ridge(cvxpar.grid(0.5, 1))
SHAPES = [(7, 16), (24, 5)]


class Parts:
    """Fresh variables and data for one model."""

    def __init__(self, seed, n, d, p):
        rng, self.p = np.random.default_rng(seed), p
        self.A, self.G = rng.normal(size=(n, d)), rng.normal(size=(3, d))
        self.b, self.near = self.A @ rng.normal(size=d) + rng.normal(size=n), rng.normal(size=d) / 4
        self.w, self.labels = rng.uniform(0.5, 2, n), np.eye(3)[np.arange(n) % 3]
        self.x, self.c, self.X = cp.Variable(d), cp.Variable(), cp.Variable((d, 3))
        self.t, self.T = self.A @ self.x, self.A @ self.X + cp.Variable((1, 3))
        self.r, self.margin = (
            self.t + self.c - self.b,
            cp.multiply(np.sign(self.b), self.t + self.c),
        )
        self.fit, self.zeros = cp.sum_squares(self.r) / n, self.w * (np.arange(n) % 3 > 0)
        self.closest = np.linalg.norm(self.b) * 0.8


LOSSES = {
    "absolute": lambda m: cp.norm1(m.r),
    "weighted absolute": lambda m: m.zeros @ cp.abs(m.r),
    "absolute by column": lambda m: cp.norm(m.T - m.labels, 1, axis=0) @ m.w[:3],
    "hinge": lambda m: cp.sum(cp.pos(1 - m.margin)),
    "hinge as a minimum": lambda m: -cp.sum(cp.minimum(m.margin, 1)),
    "quantile": lambda m: cp.sum(cp.maximum(0.8 * m.r, -0.2 * m.r)),
    "quantile in parts": lambda m: cp.sum(0.8 * cp.pos(m.r) + 0.2 * cp.neg(m.r)),
    "quantile as a tilt": lambda m: cp.sum(0.5 * cp.abs(m.r) + 0.3 * m.r),
    "unrelated maximum": lambda m: cp.sum(cp.maximum(m.t - m.b, -m.A[::-1] @ m.x)) + m.fit,
    "three-way maximum": lambda m: cp.sum(cp.maximum(m.r - 0.3, -m.r - 0.3, 0)),
    "insensitive": lambda m: cp.sum(cp.maximum(cp.abs(m.r), 0.3)),
    "minimax": lambda m: cp.norm_inf(m.r),
    "largest absolute": lambda m: cp.max(cp.abs(m.r)),
    "worst margin": lambda m: m.fit - cp.min(m.margin),
    "largest entry": lambda m: m.fit + cp.norm_inf(m.x),
    "multiclass hinge": lambda m: (
        cp.sum(cp.max(m.T + 1 - m.labels, axis=1)) - cp.vdot(m.labels, m.T)
    ),
    "norm": lambda m: 3 * cp.norm(m.r),
    "norm of entries": lambda m: m.fit + cp.norm(m.x - m.near),
    "norms by row": lambda m: m.zeros @ cp.norm(m.T - 3 * m.labels, axis=1),
    "group lasso": lambda m: cp.sum_squares(m.T - 3 * m.labels) + cp.sum(cp.norm(m.X, axis=1)),
    "poisson": lambda m: cp.sum(cp.exp(m.t + m.c) - cp.multiply(np.abs(m.b).round(), m.t + m.c)),
    "softmax": lambda m: cp.sum(cp.log_sum_exp(m.T, axis=1)) - cp.vdot(m.labels, m.T),
    "softmax by column": lambda m: cp.sum(cp.log_sum_exp(m.T.T, axis=0)) - cp.vdot(m.labels, m.T),
    "smooth maximum": lambda m: cp.log_sum_exp(cp.hstack([m.r, -m.r])),
    "logistic and lasso": lambda m: m.zeros @ cp.logistic(-m.margin) + 0.1 * cp.norm1(m.x),
    "huber and variation": lambda m: cp.sum(cp.huber(m.r)) + cp.tv(m.x),
    "squared hinge and steps": lambda m: cp.sum_squares(cp.pos(1 - m.margin)) + m.p(cp.diff(m.x)),
    "two PARs": lambda m: m.fit + 0.1 * m.p(0.3 - 2 * m.x),
}
CONSTRAINTS = {
    "inequalities": lambda m: [m.G @ m.x <= -0.2, m.x >= -0.6, m.x[0] == 0.1],
    "equality and inequality": lambda m: [cp.sum(m.x) == 1, m.G[0] @ m.x >= 0.3],
    "ball": lambda m: [2 * cp.norm(m.x - m.near) <= 1],
    "slack ball": lambda m: [cp.norm(m.x) <= 100],
    "noise bound": lambda m: [cp.norm(m.r) <= m.closest],
    "squares": lambda m: [cp.sum_squares(m.x - m.near) + 3 * cp.sum_squares(m.G @ m.x) <= 2],
    "quad_form": lambda m: [cp.quad_form(m.x, m.G.T @ m.G + np.eye(m.x.size)) <= 0.5],
    "robust": lambda m: [cp.norm(m.G @ m.x) + m.near @ m.x <= 0.3],
    "turnover": lambda m: [cp.norm1(m.x - m.near) <= 1, cp.sum(m.x) == m.near.sum()],
    "value at risk": lambda m: [m.c + cp.mean(cp.pos(m.t - m.c)) <= 0.1],
    "two budgets": lambda m: [cp.norm1(m.x) + cp.norm(m.x) <= 2, cp.norm(m.G @ m.x) <= 0.2],
    "PAR budget": lambda m: [m.p(m.x - m.near) <= m.p(cp.Constant(0 * m.near)).value + 0.5],
    "largest plus sum": lambda m: [cp.max(m.G @ m.x) + cp.norm1(m.x) <= 1],
    "box": lambda m: [cp.abs(m.x - m.near) <= 0.3],
    "rate": lambda m: [cp.abs(cp.diff(m.x)) <= 0.3, cp.norm_inf(m.G @ m.x) <= 0.2],
    "epigraph": lambda m: [cp.norm_inf(m.x) <= m.c + 0.2],
    "floor": lambda m: [cp.minimum(m.G @ m.x, 1 - m.G @ m.x) >= 0.2, cp.min(m.x) >= -0.9],
}
MODELS = {name: lambda m, f=f: (f(m), []) for name, f in LOSSES.items()}
MODELS |= {name: lambda m, f=f: (m.fit, f(m)) for name, f in CONSTRAINTS.items()}
MODELS["no loss"] = lambda m: (0, CONSTRAINTS["noise bound"](m))
MODELS["absolute in a ball"] = lambda m: (cp.norm1(m.r), CONSTRAINTS["ball"](m))


def problem_of(name, seed, shape, par):
    parts = Parts(seed, *shape, par)
    loss, constraints = MODELS[name](parts)
    matrix = any(each is parts.X for each in cp.Expression.cast_to_const(loss).variables())
    return cp.Problem(cp.Minimize(loss + 0.3 * par(parts.X if matrix else parts.x)), constraints)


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
    monkeypatch.setattr(method, "system_for", kind)
    check(name, 1, (9, 8), WALLED)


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
        parts = (good.slopes, good.multipliers, *good.blocks, good.prices)
        slopes, multipliers, *blocks, prices = (a + size * rng.normal(size=a.size) for a in parts)
        bound = fenchel_bound(boxed, Duals(slopes, multipliers, blocks, prices))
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
