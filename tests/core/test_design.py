import numpy as np
import pytest
import scipy.sparse as sp
from helpers import data
from numpy.testing import assert_allclose

from cvxpar._core.base.damped import conjugate_gradients
from cvxpar._core.base.linalg import mirrored
from cvxpar._core.model.design import Design


@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("columns", [1, 2])
def test_the_gram_matrix(form, columns):
    A, weights = data(5, 3)[0], np.arange(1.0, 5 * columns + 1)
    design = Design(form(A), 3 * columns, np.arange(3 * columns).reshape(columns, 3).T)
    whole = np.kron(np.eye(columns), A)
    assert_allclose(mirrored(design.gram(weights)), whole.T @ (weights[:, None] * whole))


@pytest.mark.parametrize("seed", range(3))
def test_sparse_systems_agree_with_dense_ones(seed):
    rng = np.random.default_rng(seed)
    A = data(12, 40, seed)[0] * (rng.random((12, 40)) < 0.15)
    design, weights, rhs = Design(sp.csc_array(A), 40), rng.random(40), rng.standard_normal(12)
    assert_allclose(mirrored(design.row_gram(weights)), A * weights @ A.T)
    rows, columns = rng.random(12), np.flatnonzero(weights < 0.5)
    B = rows[:, None] * A[:, columns] * weights[columns]
    assert_allclose(mirrored(design.sparse_gram.of_block(rows, columns, weights[columns])), B @ B.T)
    x, converged = conjugate_gradients(sp.csc_array(B), rhs)
    assert converged and not conjugate_gradients(sp.csc_array(B), rhs, steps=1)[1]
    assert_allclose(x + B @ (B.T @ x), rhs)
