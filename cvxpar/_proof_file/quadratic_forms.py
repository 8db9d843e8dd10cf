"""The hints by which the checker sees that a quadratic form is convex."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import compact, dense
from cvxpar._core.base.precision import EPS
from cvxpar._parse.quadratic_form import square_root
from cvxpar._proof_file.spelling import spelled_matrix

_ROUNDED_DATA = 1e-4  # of the largest eigenvalue: a negative one beyond this is no rounding
_SHRINK = 1 - 1e-14  # leaves a diagonally dominant matrix a remainder that is so too


def hints(matrix: Matrix, centre: Array) -> tuple[dict[str, Any], Matrix] | None:
    """Return the form's details for the file, and its root; or None if it is indefinite.

    Where it can be, the root is that of a matrix with a slightly lower diagonal. What is left of
    the matrix is then diagonally dominant, in spite of the rounding in the root.
    """
    matrix = compact((matrix + matrix.T) / 2)
    diagonal = matrix.diagonal()
    longest = np.diff(sp.csr_array(matrix).indptr).max()
    lowered = 8 * EPS * (longest + 1) * diagonal
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    shifted = square_root(
        matrix - (sp.diags_array(lowered) if sp.issparse(matrix) else np.diag(lowered))
    )
    if shifted and not shifted.error:
        root = shifted.factor
    elif whole := square_root(matrix):
        root = whole.factor
        if sp.issparse(root):
            root, scale = _SHRINK * root, np.ones(scale.size)
    else:
        values, vectors = np.linalg.eigh(dense(matrix))
        if values[0] < -_ROUNDED_DATA * values[-1]:
            return None
        root = np.sqrt(values[values > 0])[:, None] * vectors[:, values > 0].T
    if not root.shape[0]:
        root = np.zeros((1, centre.size))
    details = {"matrix": _as_map(matrix), "root": _as_map(root)}
    return details | {"centre": centre.tolist(), "scale": scale.tolist()}, root


def _as_map(matrix: Matrix) -> dict[str, Any]:
    return {"matrices": {"a": spelled_matrix(matrix)}, "offset": [0.0] * matrix.shape[0]}
