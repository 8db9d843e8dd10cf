import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import cvxpar
from cvxpar._core.base.damped import conjugate_gradients

RNG = np.random.default_rng(0)
B = RNG.standard_normal((12, 30)) * (RNG.random((12, 30)) < 0.4)
RHS = RNG.standard_normal(12)


@pytest.mark.parametrize("size", [1e-290, 1e-156, 1, 1e156, 1e300])
def test_the_size_of_the_right_hand_side_does_not_matter(size):
    x, converged = conjugate_gradients(sp.csc_array(1e7 * B), size * RHS)
    assert converged
    assert_allclose(x / size, np.linalg.solve(np.eye(12) + 1e14 * B @ B.T, RHS), rtol=1e-7)


@pytest.mark.parametrize("size", [1, 1e150, 1e200])
def test_a_breakdown_leaves_a_direction_that_does_not_go_uphill(size):
    with np.errstate(over="ignore"):
        x, _ = conjugate_gradients(sp.csc_array(size * B), RHS, accuracy=0)
    assert np.isfinite(x).all() and x @ RHS >= 0


def test_nothing_solves_to_nothing():
    x, converged = conjugate_gradients(sp.csc_array(B), np.zeros(12))
    assert converged and not x.any()


def test_newton_does_not_follow_an_optimum_of_zero_into_underflow():
    n = 700
    edges = sp.diags_array([np.ones(n - 1), -np.ones(n - 20)], offsets=[1, 20])
    x = cp.Variable(n, value=np.random.default_rng(0).uniform(-1, 1, n))
    form = cp.quad_form(x, sp.csc_array(edges + edges.T + 4.1 * sp.eye_array(n)), assume_PSD=True)
    result = cvxpar.solve(cp.Problem(cp.Minimize(form + cvxpar.convex([-1, 1])(x))), "newton")
    assert result.status == "optimal" and np.abs(x.value).max() < 1e-9
    assert result.iterations < 25
