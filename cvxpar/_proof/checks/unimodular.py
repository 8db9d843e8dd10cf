"""Whether a change of basis keeps a lattice whole, decided in exact arithmetic."""

import numpy as np

from cvxpar._core.base.arrays import Array

_EXACT = 2.0**53  # floats hold every integer below this


def is_unimodular(matrix: Array) -> bool:
    """Say whether the matrix maps the integer vectors onto all the integer vectors."""
    if not (np.isfinite(matrix).all() and np.array_equal(matrix, np.round(matrix))):
        return False
    return _has_integer_inverse(matrix) or abs(_determinant(matrix)) == 1


def _has_integer_inverse(matrix: Array) -> bool:
    """Round the inverse and multiply back, which is quick but fails on large entries."""
    try:
        inverse = np.round(np.linalg.inv(matrix))
    except np.linalg.LinAlgError:
        return False
    is_exact = (np.abs(matrix) @ np.abs(inverse)).max() < _EXACT
    return bool(is_exact and np.array_equal(matrix @ inverse, np.eye(len(matrix))))


def _determinant(matrix: Array) -> int:
    """Compute the determinant up to its sign, by Bareiss's elimination on Python's integers."""
    rest = np.array([[int(entry) for entry in row] for row in matrix], dtype=object)
    pivot = 1
    while rest.size:
        nonzero = np.flatnonzero(rest[:, 0])
        if not nonzero.size:
            return 0
        rest[[0, nonzero[0]]] = rest[[nonzero[0], 0]]
        divisor = pivot
        pivot = rest[0, 0]
        rest = (pivot * rest[1:, 1:] - np.outer(rest[1:, 0], rest[0, 1:])) // divisor
    return pivot
