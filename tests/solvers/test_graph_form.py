"""ADMM with the rows of the losses and constraints split off."""

import cvxpy as cp
import numpy as np
import pytest
from composites import MODELS, problem_of
from helpers import UNEVEN, by_hand

import cvxpar
from cvxpar._solvers.first_order import x_step

WITH_A_LINEAR_PART = {"robust", "value at risk"}
WITH_CURVES = {
    "logarithm",
    "entropy",
    "divergences",
    "three halves",
    "fourth and third powers",
    "root and inverse",
}
WITH_CONES = {
    "norms of rows",
    "cones",
    "squares of rows",
    "apparent power",
    "many robust rows",
    "many balls",
}


@pytest.fixture
def no_cvxpy_step(monkeypatch):
    monkeypatch.delattr(x_step, "CvxpyStep")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in MODELS if name not in WITH_A_LINEAR_PART | WITH_CONES | WITH_CURVES]
)
def test_the_iterates_alone_reach_a_convex_optimum(no_cvxpy_step, name):
    par = cvxpar.convex(UNEVEN)
    expected = by_hand(lambda p: problem_of(name, 0, (24, 5), p), par).solution.opt_val
    result = cvxpar.solve(problem_of(name, 0, (24, 5), par), "admm", polish=False, max_iter=300)
    assert result.history.objective[-1] == pytest.approx(expected, rel=2e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["inequalities", "noise bound", "absolute", "slack ball", "poisson"]
)
def test_a_nonconvex_answer_is_stationary_on_levels(no_cvxpy_step, name):
    problem = problem_of(name, 0, (6, 60), cvxpar.nonconvex(UNEVEN))
    result = cvxpar.solve(problem)
    assert result.certificate.stationary and result.quantization_rate >= 0.7
    assert result.certificate.table.violation.max() < 1e-6
    assert (
        max(np.max(each.violation()) for each in [*problem.constraints, cp.Constant(0) <= 0]) < 1e-8
    )


def test_the_table_of_a_nonconvex_par_of_differences():
    rng, y = np.random.default_rng(0), cp.Variable(30)
    signal = np.cumsum(rng.choice([-1, 0, 2], 30)) + rng.normal(0, 0.3, 30)
    par = cvxpar.quasiconvex(range(-2, 3))
    result = cvxpar.solve(
        cp.Problem(cp.Minimize(cp.sum_squares(y - signal) + 0.4 * par(cp.diff(y))))
    )
    assert result.certificate.stationary
    gradient = np.cumsum(2 * (y.value - signal))[:-1]
    np.testing.assert_allclose(result.certificate.table.negative_gradient, gradient, atol=1e-6)
