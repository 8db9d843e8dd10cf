import numpy as np
import pytest
import scipy.sparse as sp
from helpers import data
from numpy.testing import assert_allclose

from cvxpar._base.linalg import mirrored
from cvxpar._model.design import Design


@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("columns", [1, 2])
def test_the_gram_matrix(form, columns):
    A, weights = data(5, 3)[0], np.arange(1.0, 5 * columns + 1)
    design = Design(form(A), 3 * columns, np.arange(3 * columns).reshape(columns, 3).T)
    whole = np.kron(np.eye(columns), A)
    assert_allclose(mirrored(design.gram(weights)), whole.T @ (weights[:, None] * whole))
