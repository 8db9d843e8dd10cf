"""A quadratic that is not convex, of entries with finitely many values.

A shift of its diagonal makes it convex, and a table for each entry takes the shift back. A few
products of two-valued entries are written as kinks instead, which keeps the program linear.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import canonical, dense, scaled
from cvxpar._core.function.atom import ParAtom
from cvxpar._core.symbolic.evaluate import constant_value, is_affine, is_fixed
from cvxpar._core.symbolic.kinds import Kind, kind_of
from cvxpar._parse.linearize import Linearizer
from cvxpar._parse.tables import FiniteValues, table

_MAX_DENSE = 2000  # entries; beyond this the shift makes the matrix diagonally dominant
_MARGIN = 1e-6  # of the shift, so that rounding leaves the matrix definite
_MAX_LIMITED_PRODUCTS = 5000
_MAX_PRODUCTS = 250
_PRODUCTS_FOR_EACH = 2.5
_FEW_ENTRIES = 40  # which enumeration settles
_SPARSE = 0.1  # the share of nonzeros, below which the matrix stays sparse


@dataclass(frozen=True, eq=False)
class Quadratic:
    """Hold v @ matrix @ v + linear @ v + constant, which is written in these `entries` of v."""

    matrix: Matrix
    linear: Array
    constant: float
    entries: Array

    def __add__(self, other: "Quadratic") -> "Quadratic":
        linear = self.linear + other.linear
        entries = np.union1d(self.entries, other.entries)
        return Quadratic(
            self.matrix + other.matrix, linear, self.constant + other.constant, entries
        )


def as_quadratic(atom: cp.Expression, weight: Array, affine: Linearizer) -> Quadratic | None:
    """Return weight @ atom as a quadratic in v, or None if it is not one."""
    factors = _factors(atom, weight)
    if factors is None or not all(is_affine(each) and each.is_real() for each in factors[:2]):
        return None
    left, right = (affine(each) for each in factors[:2])
    A, B = (canonical(each.as_matrix(affine.width)) for each in (left, right))
    W = factors[2]
    linear = A.T @ (W @ right.offset) + B.T @ (W.T @ left.offset)
    return Quadratic(
        _product(A.T, _product(W, B)),
        linear,
        float(left.offset @ W @ right.offset),
        np.union1d(A.indices, B.indices),
    )


def _factors(
    atom: cp.Expression, weight: Array
) -> tuple[cp.Expression, cp.Expression, Matrix] | None:
    """Return x, y and W, for which weight @ atom is vec(x) @ W @ vec(y)."""
    kind = kind_of(atom)
    x, y = atom.args[0], atom.args[-1]
    if kind is Kind.QUAD_FORM and is_fixed(y) and y.is_real():
        return x, x, canonical(constant_value(y)) * float(weight[0])
    if kind is Kind.QUAD_OVER_LIN and atom.size == 1 and is_fixed(y):
        return x, x, sp.eye_array(x.size) * float(weight[0] / constant_value(y).item())
    if kind is Kind.POWER and atom.p.value == 2:
        return x, x, sp.diags_array(weight)
    if kind is Kind.MULTIPLY and x.shape == y.shape:
        return x, y, sp.diags_array(weight)
    if kind is Kind.MATMUL and 0 < min(x.ndim, y.ndim) <= max(x.ndim, y.ndim) <= 2:
        inner = x.shape[-1]
        height = x.size // inner
        i, j, k = np.indices((height, y.size // inner, inner)).reshape(3, -1)
        places = (i + height * k, k + inner * j)
        return x, y, sp.csr_array((weight[i + height * j], places), (x.size, y.size))
    return None


def _product(left: Matrix, right: Matrix) -> Matrix:
    """Multiply sparse matrices, as dense ones if both are fairly full."""
    if all(each.nnz > _SPARSE * np.prod(each.shape) for each in (left, right)):
        return canonical(dense(left) @ dense(right))
    return canonical(left @ right)


def convexified(
    quadratic: Quadratic, finite: FiniteValues, x: cp.Expression, is_limited: bool
) -> tuple[cp.Expression, ParAtom]:
    """Return a convex term and a table, which at the entries' values add up to the quadratic.

    They leave out its constant. `x` is the expression of its `entries`. A quadratic that
    `is_limited` stands in a constraint.
    """
    at = quadratic.entries
    found = finite.of(x)
    assert found is not None
    points = found.points
    matrix = canonical(quadratic.matrix)[at][:, at]
    own = matrix.diagonal()
    couplings = canonical((matrix + matrix.T) / 2 - sp.diags_array(own))
    if _suits_kinks(couplings, points, is_limited):
        low, span = points.min(axis=1), np.ptp(points, axis=1)
        slopes = quadratic.linear[at] + 2 * couplings @ low
        values = (own * points.T + slopes) * points.T - low * (couplings @ low)
        bits = cp.multiply(1 / span, x - low)
        return _products(scaled(couplings, span, span), bits), table(x, points, values.T)
    shift = _shift(couplings, np.ptp(points, axis=1))
    values = ((own - shift) * points.T + quadratic.linear[at]) * points.T
    rest = table(x, points, values.T)
    if not couplings.nnz:
        return cp.Constant(0.0), rest
    convex = sp.csc_array(couplings + sp.diags_array(shift))
    is_sparse = convex.nnz < _SPARSE * at.size**2
    return cp.quad_form(x, convex if is_sparse else convex.toarray(), assume_PSD=True), rest


def _suits_kinks(couplings: Matrix, points: Array, is_limited: bool) -> bool:
    """Say whether every entry has two values, and a linear program would be the quicker.

    In an objective, the searches for a quadratic win unless the products are few and sparse.
    """
    size = len(points)
    products = couplings.nnz / 2
    if points.shape[1] != 2 or not (products and np.ptp(points, axis=1).all()):
        return False
    if is_limited:
        return products <= _MAX_LIMITED_PRODUCTS
    return size > _FEW_ENTRIES and products <= min(_PRODUCTS_FOR_EACH * size, _MAX_PRODUCTS)


def _products(couplings: Matrix, bits: cp.Expression) -> cp.Expression:
    """Return bits @ couplings @ bits as McCormick's convex function, which is exact at 0 and 1."""
    pairs = sp.coo_array(sp.triu(2 * couplings))
    i, j, weight = pairs.row, pairs.col, pairs.data
    up = weight > 0
    terms = []
    if up.any():
        terms.append(weight[up] @ cp.pos(bits[i[up]] + bits[j[up]] - 1))
    if not up.all():
        terms.append(weight[~up] @ cp.minimum(bits[i[~up]], bits[j[~up]]))
    return cp.sum(terms)


def _shift(couplings: Matrix, ranges: Array) -> Array:
    """Return a diagonal that makes the matrix definite, evenly so in units of the ranges."""
    unit = np.where(ranges > 0, ranges, ranges.max() or 1.0)
    matrix = scaled(couplings, unit, unit)
    shift = abs(matrix).sum(axis=1)
    if couplings.nnz and unit.size <= _MAX_DENSE:
        least = la.eigvalsh(matrix.toarray(), subset_by_index=[0, 0])[0]
        shift = -least * (shift > 0)
    return (1 + _MARGIN) * shift / unit**2
