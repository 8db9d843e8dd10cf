import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from helpers import UNEVEN, UNINITIALISED, by_hand, data, least_squares, pars, squares
from hypothesis import given, settings
from numpy.testing import assert_allclose

import cvxpar

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
A, B = data(8, 12)
PARS = [cvxpar.convex(range(-3, 4)), cvxpar.convex(UNEVEN), cvxpar.ridge([-1, 0, 1])]


@pytest.mark.filterwarnings("error", UNINITIALISED)
@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.OSQP, cp.SCS, cp.HIGHS])
@pytest.mark.parametrize("par", PARS)
def test_optimum_equals_the_hand_written_one(solver, par):
    problem, _ = least_squares(A, 3 * B, par, 0.1)
    expected = by_hand(lambda p: least_squares(A, 3 * B, p, 0.1)[0], par).value
    assert problem.is_qp()
    assert problem.solve(solver=solver) == pytest.approx(expected, rel=2e-3)


@settings(max_examples=30)
@given(pars(convex=True))
def test_any_convex_par_is_an_atom(par):
    x = cp.Variable(5)
    target = np.linspace(-8, 8, 5)
    cp.Problem(cp.Minimize(cp.sum_squares(x - target) / 2 + par(x))).solve(solver=cp.CLARABEL)
    assert_allclose(x.value, par.prox(target, 1), atol=2e-3)


def test_stays_a_linear_program():
    x = cp.Variable(12)
    build = lambda par: cp.Problem(cp.Minimize(par(x) + cp.norm1(A @ x - B)))  # noqa: E731
    assert build(PARS[0]).is_lp()
    assert build(PARS[0]).solve(solver=cp.HIGHS) == pytest.approx(by_hand(build, PARS[0]).value)


@pytest.mark.parametrize("shape", [(), (4,), (2, 3), (2, 3, 2)])
@pytest.mark.filterwarnings("ignore:.*CPP backend", "ignore:.*dimension greater")
def test_shapes_are_not_scrambled(shape):
    rng, par, x = np.random.default_rng(0), PARS[1], cp.Variable(shape)
    scale, weight, target = rng.uniform(0.5, 2, (3, *shape))
    penalty = cp.sum(cp.multiply(weight, par.elementwise(x / scale)))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 2 * target) / 2 + penalty))
    expected = scale * par.prox(2 * target / scale, weight / scale**2)
    problem.solve(solver=cp.CLARABEL)
    assert_allclose(x.value, expected, atol=1e-4)
    assert_allclose(cvxpar.solve(problem)[x], expected, atol=1e-9)
    assert par.elementwise(x).shape == shape
    assert par(x / scale).value == pytest.approx(par.value(expected / scale).sum())


def test_two_pars_on_one_variable_stay_different():
    x = cp.Variable(12)
    build = lambda p, q: cp.Problem(cp.Minimize(squares(A, B, x) + p(x) + q(x)))  # noqa: E731
    assert build(*PARS[:2]).solve(cp.CLARABEL) == pytest.approx(by_hand(build, *PARS[:2]).value)


def test_dpp_resolve_equals_a_fresh_solve():
    lam = cp.Parameter(nonneg=True, value=1.0)
    problem, _ = least_squares(A, B, PARS[0], lam)
    assert problem.is_dpp()
    for lam.value in (1.0, 0.05, 0.0):
        expected = least_squares(A, B, PARS[0], lam.value)[0].solve(cp.CLARABEL)
        assert problem.solve(cp.CLARABEL, enforce_dpp=True) == pytest.approx(expected, abs=1e-6)
        assert cvxpar.solve(problem).value == pytest.approx(expected, abs=1e-6)


def test_sign_and_monotonicity():
    x = cp.Variable(12)
    rising = cvxpar.PAR([0, 1], [0, 1], 0, 2)
    assert PARS[0](cp.abs(x)).is_convex() and PARS[0](-cp.abs(x)).is_convex()
    assert not PARS[0](cp.abs(x) - 1).is_convex()
    assert not cvxpar.convex([1, 2, 3])(cp.abs(x)).is_convex()  # its left wall would cut a hole
    assert rising(cp.abs(x) - 1).is_convex() and not rising(cp.sqrt(x)).is_convex()
    assert PARS[0](x).is_nonneg() and not cvxpar.PAR([0], [0], 1, 2)(x).is_nonneg()
    assert not cvxpar.convex([-1, 1])(x).is_constant()

    def build(p, q):
        objective = squares(A, B, x) + cp.square(p(x)) / 100 + q(cp.abs(x) - 1)
        return cp.Problem(cp.Minimize(objective))

    problem = build(PARS[2], rising)
    expected = problem.solve(cp.CLARABEL)
    assert expected == pytest.approx(problem.objective.value)
    assert cvxpar.solve(problem).value == pytest.approx(expected, rel=1e-6)


def test_in_a_constraint():
    x = cp.Variable(12)
    build = lambda par: cp.Problem(cp.Minimize(squares(A, B, x)), [par(x) <= 3])  # noqa: E731
    expected = by_hand(build, PARS[0]).value
    assert build(PARS[0]).solve(cp.CLARABEL) == pytest.approx(expected, rel=1e-6)
    result = cvxpar.solve(build(PARS[0]))
    assert result.status == "optimal" and result.value == pytest.approx(expected, rel=1e-7)
    assert result.quantization_rate == np.mean(x.value == x.value.round()) > 0.3


def test_value_grad_domain_and_copies():
    x = cp.Variable((2, 2), value=np.array([[0.5, -1.5], [2.5, 0.0]]))
    expr = PARS[0](x)
    assert_allclose(expr.grad[x].toarray().ravel(), [0.5, 2.5, -1.5, 0])
    assert all(constraint.value() for constraint in expr.domain)
    assert pickle.loads(pickle.dumps(expr)).value == copy.deepcopy(expr).value == expr.value == 4.75
    x.value = np.full((2, 2), 4.0)
    assert expr.value == np.inf and expr.grad[x] is None
    assert not all(constraint.value() for constraint in expr.domain)
    assert PARS[0]([1, 2]).value == 2.5


@pytest.mark.parametrize("family", [cvxpar.quasiconvex, cvxpar.nonconvex])
def test_plain_solve_of_a_nonconvex_par_says_what_to_call(family):
    with pytest.raises(cp.error.DCPError, match=r"cvxpar\.solve"):
        least_squares(A, B, family(UNEVEN), 0.1)[0].solve()
