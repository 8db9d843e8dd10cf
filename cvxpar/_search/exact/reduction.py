"""Lattice reduction, after Lenstra, Lenstra and Lovasz."""

import numpy as np
from scipy.linalg import blas

from cvxpar._core.base.arrays import Array

_LOVASZ = 0.99
_SWAPS = 20  # times the squared dimension; a basis that is half reduced is still a basis
_LARGEST = 2.0**40  # entry of the change of basis, well within the integers that floats hold


def lll(upper: Array) -> Array:
    """Return a unimodular Z for which upper @ Z has short, nearly orthogonal columns.

    As in Xie, Chang and Al Borno's partial LLL, a column is shortened only before a swap.
    """
    size = len(upper)
    R = np.array(upper, order="C")
    Z = np.eye(size, order="F")
    k = 1
    for _ in range(_SWAPS * size**2):
        if k >= size:
            break
        pivot = R[k - 1, k - 1]
        above = R[k - 1, k]
        if _LOVASZ * pivot**2 <= (above - round(above / pivot) * pivot) ** 2 + R[k, k] ** 2:
            k += 1
            continue
        if 2 * abs(above) > abs(pivot):
            _shorten(R, Z, k)
        for matrix in (R, Z):
            matrix[:, k - 1], matrix[:, k] = matrix[:, k], matrix[:, k - 1].copy()
        cosine, sine = blas.drotg(R[k - 1, k - 1], R[k, k - 1])
        R[k - 1], R[k] = blas.drot(R[k - 1], R[k], cosine, sine)
        R[k, k - 1] = 0
        k = max(k - 1, 1)
    for k in range(1, size):
        _shorten(R, Z, k)
    return Z if np.abs(Z).max() < _LARGEST else np.eye(size)


def _shorten(R: Array, Z: Array, k: int) -> None:
    """Take whole multiples of the earlier columns off column k."""
    diagonal = R.diagonal()
    end = k
    while (long := np.flatnonzero(np.abs(R[:end, k]) > np.abs(diagonal[:end]) / 2)).size:
        end = long[-1]
        times = round(R[end, k] / diagonal[end])
        R[:, k] -= times * R[:, end]
        Z[:, k] -= times * Z[:, end]
