import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import cvxpar
from cvxpar._solvers.interior import method
from cvxpar._solvers.interior.ldl import SparseLDL
from cvxpar._solvers.interior.systems import Diagonals, Sparse


@pytest.fixture
def repeated_rows(monkeypatch):
    """The sparse system of a model that has each of its rows twice, with a first factor."""
    systems = []
    monkeypatch.setattr(method, "system_for", lambda *a: systems.append(Sparse(*a)) or systems[-1])
    A = sp.csc_array(np.kron(np.eye(2), np.ones((2, 2))))
    x = cp.Variable(4)
    objective = cp.norm1(A @ x - np.arange(4)) + cvxpar.convex([-1, 0, 1])(x)
    cvxpar.solve(cp.Problem(cp.Minimize(objective)), "newton")
    return systems[0]


def test_a_zero_pivot_in_a_later_factor_is_retried_with_jitter(repeated_rows):
    system = repeated_rows
    tiny = np.full(4, 2.0**-70)  # lost beside 1, so that a pivot cancels exactly
    system.diagonals = Diagonals(tiny, np.ones(4), np.zeros(0), np.zeros(4))
    with pytest.raises(np.linalg.LinAlgError):
        system._factor(0.0)
    system.factor(system.diagonals)
    rows, ra = system.rows, np.arange(4.0)
    dv, dw, _ = system.solve(np.zeros(4), ra, np.zeros(0), exact_da=np.ones(4))
    assert_allclose(tiny * dv + rows.adjoint(dw), 0, atol=1e-6)
    assert_allclose(rows.product(dv) - dw, ra, atol=1e-6)


def test_a_system_that_no_jitter_mends_is_reported(repeated_rows):
    with pytest.raises(np.linalg.LinAlgError):
        repeated_rows.factor(Diagonals(np.full(4, np.nan), np.ones(4), np.zeros(0), np.zeros(4)))


@pytest.mark.parametrize("seed", range(20))
def test_an_update_fails_just_when_a_new_factor_does(seed):
    rng = np.random.default_rng(seed)
    pattern = sp.csc_array(np.triu(rng.random((6, 6)) < 0.3, 1) + 9 * np.eye(6))
    factor = SparseLDL(pattern)
    for _ in range(10):
        upper = pattern.copy()
        upper.data = rng.choice([-1.0, 1.0, 2.0], upper.nnz)
        try:
            expected = SparseLDL(upper).solve(np.ones(6))
        except np.linalg.LinAlgError:
            with pytest.raises(np.linalg.LinAlgError):
                factor.update(upper)
        else:
            factor.update(upper)
            factor.update(upper)  # the same pivots again are no failure
            assert_allclose(factor.solve(np.ones(6)), expected)
