"""The user's own expressions have the last word, and their data is left alone."""

import subprocess
import sys
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import by_hand, data, least_squares

import cvxpar
from cvxpar._core.symbolic.kinds import Kind, kind_of_class
from cvxpar._parse import linearize, objective, reader
from cvxpar._solvers.witnesses import minimum

RIDGE, WALLED = cvxpar.ridge(range(-3, 4)), cvxpar.convex(range(-3, 4))
A, B = data(10, 4, noise=1)


def constrained(par):
    x = cp.Variable(4)
    loss = cp.sum(cp.huber(A @ x - B)) + cp.norm(x - 1)
    return cp.Problem(cp.Minimize(loss + par(x)), [A[:2] @ x <= -1, cp.norm1(A[2:] @ x) <= 9])


def test_a_misread_loss_goes_to_cvxpy_untouched(monkeypatch):
    real = objective.recognise

    def wrong(*args):
        block = real(*args)
        return block and (block[0], replace(block[1], weight=1.001 * block[1].weight))

    monkeypatch.setattr(objective, "recognise", wrong)
    result = cvxpar.solve(constrained(RIDGE))
    assert result.status == "optimal"
    assert result.value == pytest.approx(by_hand(constrained, RIDGE).value, rel=1e-8)


@pytest.mark.parametrize("height", [10, 2, 8])  # the loss, the linear rows, the cone
def test_a_misread_product_is_read_again(monkeypatch, height):
    real = linearize._product

    def wrong(left, *rest):
        return real(left, *rest).times(np.array(1.001 if left.shape[0] == height else 1))

    monkeypatch.setattr(linearize, "_product", wrong)
    result = cvxpar.solve(constrained(RIDGE))
    assert result.status == "optimal"
    assert result.value == pytest.approx(by_hand(constrained, RIDGE).value, rel=1e-8)


def test_a_misreading_that_shows_only_at_the_answer_proves_nothing(monkeypatch):
    real = linearize._product
    monkeypatch.setattr(reader, "agrees_somewhere", lambda *args: True)
    monkeypatch.setattr(linearize, "_product", lambda *args: real(*args).times(np.array(1.1)))
    problem, _ = least_squares(A, B, RIDGE, 0.1)
    with pytest.warns(RuntimeWarning, match="differs from the problem"):
        result = cvxpar.solve(problem)
    assert (result.status, result.lower_bound) == ("limit", -np.inf)
    assert result.value == pytest.approx(problem.objective.value)


def test_the_trial_point_is_tried_once_for_each_problem(monkeypatch):
    real, calls = reader.agrees_somewhere, []
    monkeypatch.setattr(reader, "agrees_somewhere", lambda *args: calls.append(0) or real(*args))
    lam = cp.Parameter(nonneg=True)
    problem, _ = least_squares(A, B, RIDGE, lam)
    cvxpar.path(problem, lam, [1, 2, 3])
    assert cvxpar.certify(problem).optimal and len(calls) == 1


@pytest.mark.parametrize("call", [cvxpar.solve, cvxpar.quantize])
def test_a_failing_scaled_program_gives_way_to_the_users_units(monkeypatch, call):
    expected, real = call(constrained(RIDGE)).value, minimum.solve_program

    def only_unscaled(program, *args):
        if program.scale:
            raise cp.SolverError("badly scaled")
        return real(program, *args)

    monkeypatch.setattr(minimum, "solve_program", only_unscaled)
    result = call(constrained(RIDGE))
    assert result.status == "optimal" and result.value == pytest.approx(expected)


@pytest.fixture
def well_scaled(monkeypatch):
    """Fail unless the first program of each solve is good enough."""
    real = minimum._candidates

    def first_only(*args):
        yield next(real(*args))

    monkeypatch.setattr(minimum, "_candidates", first_only)


def test_a_steep_loss_does_not_set_the_objectives_unit(well_scaled):
    rng, x = np.random.default_rng(0), cp.Variable(15)
    X, counts = rng.uniform(0, 10, (100, 15)), rng.poisson(2.0, 100)
    loss = cp.sum(cp.exp(X @ x) - cp.multiply(counts, X @ x)) / 100
    assert cvxpar.solve(cp.Problem(cp.Minimize(loss + 0.01 * WALLED(x)))).status == "optimal"


@pytest.mark.parametrize("bend", [1e-12, 1e-10])
def test_an_almost_straight_breakpoint_does_not_set_it(well_scaled, bend):
    x, tables = cp.Variable(2), [[0, 3 * price, 9 * price + bend] for price in (2.0, 2.1)]
    cost = sum(cvxpar.PAR([0, 3, 9], values)(entry) for values, entry in zip(tables, x))
    result = cvxpar.solve(cp.Problem(cp.Minimize(cost), [cp.sum(x) >= 8, x[0] <= 2 * x[1] + 0.5]))
    assert result.status == "optimal" and result.value == pytest.approx(2 * 5.5 + 2.1 * 2.5)


@pytest.mark.parametrize("gram", [False, True])
def test_an_intercept_beside_centred_columns(well_scaled, gram):
    """Its products with them are rounding residue, which must not set its unit."""
    for seed in range(6):
        (X, y), w = data(30, 3, seed, noise=1), cp.Variable(4)
        X, y = np.c_[(X - X.mean(axis=0)) / X.std(axis=0), np.ones(30)], y + 50

        def build(par, X=X, y=y, w=w):
            squares = cp.quad_form(w, X.T @ X) - 2 * (y @ X) @ w + y @ y
            loss = squares if gram else cp.norm1(X @ w - y)
            return cp.Problem(cp.Minimize(loss / 30 + 0.1 * par(w[:3])), [w[0] + w[1] <= 5])

        result = cvxpar.solve(build(WALLED))
        assert result.status == "optimal"
        assert result.value == pytest.approx(by_hand(build, WALLED).value)


@pytest.mark.parametrize("spread", [1, 20])
def test_a_loss_that_is_flat_at_the_start_does_not_set_the_objectives_unit(well_scaled, spread):
    for seed in range(6):
        (X, y), w, c = data(30, 8, seed, noise=1), cp.Variable(8), cp.Variable()
        X = spread * (X - X.mean(axis=0)) / X.std(axis=0)
        cost = cp.norm1(X @ w + c - y - 50) / 30 + 0.01 * WALLED(w)
        assert cvxpar.solve(cp.Problem(cp.Minimize(cost))).status == "optimal"


def test_every_kind_is_one_of_cvxpys_classes():
    def family(cls):
        return {cls}.union(*map(family, cls.__subclasses__()))

    classes = family(cp.Expression) | family(cp.Constraint)
    assert set(map(kind_of_class, classes)) == {*Kind, None}


def test_atoms_that_become_functions_are_still_recognised():
    program = """
import cvxpy as cp, numpy as np
for name in ("huber", "logistic", "abs", "exp", "multiply", "norm1", "reshape", "quad_over_lin"):
    setattr(cp, name, lambda *args, cls=getattr(cp, name), **more: cls(*args, **more))
import cvxpar
x = cp.Variable(2)
for loss in (cp.sum(cp.huber(x - 3) + cp.logistic(x)), cp.norm1(x - 1) + cp.sum(cp.exp(x))):
    result = cvxpar.solve(cp.Problem(cp.Minimize(loss + cvxpar.ridge([0, 1])(x))))
    print(result.status, result.method)"""
    output = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert output.split() == ["optimal", "newton", "optimal", "newton"]


def test_a_subclass_of_an_atom_is_not_taken_for_it(monkeypatch):
    from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

    class Doubled(type(cp.logistic(cp.Variable()))):
        def numeric(self, values):
            return 2 * super().numeric(values)

    def canon(expr, args, solver_context=None):
        t, limits = CANON_METHODS[Doubled.__base__](expr, args, solver_context=solver_context)
        return 2 * t, limits

    monkeypatch.setitem(CANON_METHODS, Doubled, canon)
    x = cp.Variable(4)
    ours = cvxpar.solve(cp.Problem(cp.Minimize(cp.sum(Doubled(A @ x - B)) + RIDGE(x))))
    expected = cp.Problem(cp.Minimize(2 * cp.sum(cp.logistic(A @ x - B)) + RIDGE(x))).solve()
    assert ours.status == "optimal" and ours.value == pytest.approx(expected)


def untidy(kind):
    """A sparse matrix with unsorted indices and repeated entries."""
    rng = np.random.default_rng(0)
    indices = rng.integers(8, size=40).astype(np.int32)
    return kind((rng.normal(size=40), indices, np.arange(0, 41, 5, dtype=np.int32)), (8, 8))


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_array, sp.csc_matrix])
@pytest.mark.parametrize("method", ["auto", "conic", "admm", "quantize"])
@pytest.mark.parametrize("wrap", [cp.Constant, lambda M: cp.Parameter(M.shape, value=M)])
def test_untidy_sparse_data_is_left_alone(kind, method, wrap):
    M, x = wrap(untidy(kind)), cp.Variable(8)
    objective = cp.Minimize(cp.sum_squares(M @ (2 * x) - B[:8]) + 0.1 * WALLED(x))
    problem, held = cp.Problem(objective, [M @ x <= 9] * (method == "conic")), M.value
    before = held.copy()
    result = cvxpar.quantize(problem) if method == "quantize" else cvxpar.solve(problem, method)
    for name in ("data", "indices", "indptr"):
        np.testing.assert_array_equal(getattr(held, name), getattr(before, name))
    residual = untidy(kind).toarray() @ (2 * x.value) - B[:8]
    assert result.value == pytest.approx(residual @ residual + 0.1 * WALLED.value(x.value).sum())


@pytest.mark.parametrize("bad", [np.inf, -np.inf, np.nan])
@pytest.mark.parametrize("call", [cvxpar.solve, cvxpar.quantize, cvxpar.certify])
@pytest.mark.parametrize(
    "limit",
    [
        lambda M, x: M @ x <= 1,
        lambda M, x: sp.csr_array(M) @ x == 1,
        lambda M, x: cp.multiply(M[0], x) >= 0,
        lambda M, x: cp.norm(M @ x) <= 1,
        lambda M, x: M[0] @ cp.abs(x) <= 1,
    ],
)
def test_a_coefficient_that_is_not_finite_is_named(bad, call, limit):
    x, M = cp.Variable(2, value=np.zeros(2)), np.array([[bad, 1.0], [1, 1]])
    problem = cp.Problem(cp.Minimize(WALLED(x)), [x <= np.inf, limit(M, x)])
    with pytest.raises(ValueError, match=r"constraints\[1\].*(NaN|infinite)"):
        call(problem)


@pytest.mark.parametrize(
    "family", [cvxpar.convex, cvxpar.nonconvex, lambda q: cvxpar.PAR(q, [1, 0, 1])]
)
def test_masked_levels_are_named(family):
    with pytest.raises(ValueError, match=r"(levels|breakpoints) has masked entries"):
        family(np.ma.masked_equal([-1.0, 0, 99], 99))
    assert family(np.ma.array([-1.0, 0, 1])) == family([-1, 0, 1])


def test_certify_minimises_over_the_inside_of_a_partial_problem():
    x, y = cp.Variable(value=2.0), cp.Variable()
    inner = cp.Problem(cp.Minimize(cp.abs(x - y)), [y <= 0.5])
    distance = cp.transforms.partial_optimize.partial_optimize(inner, opt_vars=[y])
    certificate = cvxpar.certify(cp.Problem(cp.Minimize(distance + RIDGE(x))))
    assert certificate.value == pytest.approx(1.5 + 2) and y.value is None
