"""The linear system of one interior-point iteration, and three ways to factor it.

    hv * dv + M' dw          = rv      M is the rows' matrix
    M dv - C ds - da * dw    = ra      C has one entry in each grouped row, in its group's column
    hs * ds - C' dw          = rs

The vectors hv and da are positive, and hs is nonnegative.
"""

import contextlib
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import cholesky, outer_gram, substitute, times
from cvxpar._solvers.interior.ldl import SparseLDL
from cvxpar._solvers.interior.rows import Rows

Vectors = tuple[Array, Array, Array]  # for the entries, the rows and the groups

_SINGULAR = "The interior-point system is singular."
_JITTERS = (0.0, 1e-14, 1e-12, 1e-9)  # shares of the diagonal, added if rounding breaks a factor
_REFINEMENTS = 3
_ALWAYS_DENSE = 200  # unknowns, for which a dense factor costs nothing
_MAX_DENSE = 6000  # unknowns, for which a dense factor takes 300 MB
_SPARSE_COST = 20  # of an operation on a sparse matrix, in dense ones
_FILLED = 0.02  # a normal matrix with this share of nonzeros has a full factor, unless it is banded


@dataclass(frozen=True, eq=False)
class Diagonals:
    hv: Array
    da: Array
    hs: Array
    c: Array  # the entries of C; 0 for a row in no group


class System(ABC):
    def __init__(self, rows: Rows, group: Array, groups: int) -> None:
        self.rows = rows
        self.group = group
        self.groups = groups

    def factor(self, diagonals: Diagonals) -> None:
        """Factor the system with these diagonals, or raise `LinAlgError` if it is singular."""
        self.diagonals = diagonals
        for jitter in _JITTERS:
            with contextlib.suppress(np.linalg.LinAlgError):
                return self._factor(jitter)
        raise np.linalg.LinAlgError(_SINGULAR)

    @abstractmethod
    def _factor(self, jitter: float) -> None: ...

    @abstractmethod
    def _solve(self, rv: Array, ra: Array, rs: Array) -> Vectors: ...

    def solve(self, rv: Array, ra: Array, rs: Array, exact_da: Array | None = None) -> Vectors:
        """Return dv, dw and ds for the given right-hand sides.

        With `exact_da`, which may hold zeros, they are refined towards the solution of the system
        that has it in place of da.
        """
        dv, dw, ds = self._solve(rv, ra, rs)
        if exact_da is None:
            return dv, dw, ds
        d = self.diagonals
        for _ in range(_REFINEMENTS):
            errors = (
                rv - d.hv * dv - self.rows.adjoint(dw),
                ra - self.rows.product(dv) + self.spread(ds) + exact_da * dw,
                rs - d.hs * ds + self.gather(dw),
            )
            more = self._solve(*errors)
            dv = dv + more[0]
            dw = dw + more[1]
            ds = ds + more[2]
        return dv, dw, ds

    def spread(self, s: Array) -> Array | float:
        """Return C s."""
        return self.diagonals.c * s[self.group] if self.groups else 0.0

    def gather(self, w: Array, at: slice = slice(None)) -> Array:
        """Return C' w, for the rows `at`."""
        if not self.groups:
            return w[:0]
        return np.bincount(self.group[at], self.diagonals.c[at] * w, self.groups)

    def _group_matrix(self, values: Array, at: slice) -> Matrix:
        """Return C' diag(values), for the rows `at`."""
        entries = self.diagonals.c[at] * values
        columns = np.arange(entries.size + 1)
        return sp.csc_array((entries, self.group[at], columns), (self.groups, entries.size))

    def _single_coupling(self, theta: Array) -> Array:
        """Return C' diag(theta) M for the single-entry rows, as a dense array."""
        rows = self.rows
        single = slice(rows.mixed, None)
        width = rows.free.size
        values = self.diagonals.c[single] * theta * rows.scale[single]
        place = self.group[single] * width + rows.column
        return np.bincount(place, values, self.groups * width).reshape(self.groups, width)


class ByColumns(System):
    """Eliminate the rows and the groups, and factor a matrix with a row for each entry."""

    def _factor(self, jitter: float) -> None:
        rows = self.rows
        d = self.diagonals
        mixed = slice(rows.mixed)
        self.theta = 1 / d.da
        weights = self.theta * rows.scale**2
        gram = rows.design.gram(weights[mixed]).copy(order="F")
        diagonal = d.hv + rows.entry_sums(weights[rows.mixed :])
        diagonal += jitter * (diagonal + gram.diagonal())
        if self.groups:
            self.hs = d.hs + self.gather(d.c * self.theta)
            left = self._group_matrix((self.theta * rows.scale)[mixed], mixed)
            self.coupling = rows.design.left_product(left)
            if rows.column.size:
                self.coupling += self._single_coupling(self.theta[rows.mixed :])
            gram = outer_gram(self.coupling.T / np.sqrt(self.hs), -1.0, gram)
        self.lower = _factored(gram, diagonal)

    def _solve(self, rv: Array, ra: Array, rs: Array) -> Vectors:
        rv = rv + self.rows.adjoint(self.theta * ra)
        ds = rs
        if self.groups:
            ds = (rs - self.gather(self.theta * ra)) / self.hs
            rv += times(self.coupling.T, ds)
        dv = substitute(self.lower, rv)
        if self.groups:
            ds += times(self.coupling, dv) / self.hs
        return dv, self.theta * (self.rows.product(dv) - self.spread(ds) - ra), ds


class ByRows(System):
    """Eliminate the entries, the groups and the single-entry rows, and factor the rest."""

    def _factor(self, jitter: float) -> None:
        rows = self.rows
        d = self.diagonals
        count = rows.mixed
        self.theta = 1 / d.da[count:]
        scale = rows.scale[:count]
        self.hv = d.hv + rows.entry_sums(self.theta * rows.scale[count:] ** 2)
        gram = rows.design.row_gram(1 / self.hv)
        if np.any(scale != 1):
            gram *= scale
            gram *= scale[:, None]
        if self.groups:
            self._factor_groups(jitter)
            gram = outer_gram(self.response, 1.0, gram)
        self.lower = _factored(gram, d.da[:count] + jitter * gram.diagonal())

    def _factor_groups(self, jitter: float) -> None:
        """Factor the groups' Schur complement, and find how the other unknowns follow them.

        A move ds takes the entries along by `follow' ds`, and the mixed rows by `response`.
        """
        rows = self.rows
        d = self.diagonals
        count = rows.mixed
        hs = d.hs + self.gather(d.c[count:] * self.theta, slice(count, None))
        schur = np.diag(hs * (1 + jitter))
        response = np.zeros((count, self.groups), order="F")
        response[np.arange(count), self.group[:count]] = -d.c[:count]
        self.follow = None
        if d.c[count:].any():
            coupling = self._single_coupling(self.theta)
            self.follow = coupling / self.hv
            schur -= blas.dgemm(1.0, self.follow, coupling, trans_b=True)
            response += np.array([rows.product(each)[:count] for each in self.follow]).T
        self.group_lower = _factored(schur)
        if count:
            response = blas.dtrsm(1.0, self.group_lower, response, side=1, lower=1, trans_a=1)
        self.response = response

    def _primal(self, rv: Array, rs: Array) -> tuple[Array, Array]:
        """Return dv and ds for when the mixed rows' dw is 0."""
        dv = rv / self.hv
        if not self.groups:
            return dv, rs
        if self.follow is None:
            return dv, substitute(self.group_lower, rs)
        ds = substitute(self.group_lower, rs + times(self.follow, rv))
        return dv + times(self.follow.T, ds), ds

    def _solve(self, rv: Array, ra: Array, rs: Array) -> Vectors:
        rows = self.rows
        count = rows.mixed
        if rows.column.size:
            folded = self.theta * ra[count:]
            rv = rv + rows.entry_sums(rows.scale[count:] * folded)
            rs = rs - self.gather(folded, slice(count, None))
        dv, ds = self._primal(rv, rs)
        dw = substitute(self.lower, (rows.product(dv) - self.spread(ds) - ra)[:count])
        rv = rv - rows.design.adjoint(rows.scale[:count] * dw)
        dv, ds = self._primal(rv, rs + self.gather(dw, slice(count)))
        if rows.column.size:
            rest = rows.scale[count:] * dv[rows.column] - (ra + self.spread(ds))[count:]
            dw = np.concatenate([dw, self.theta * rest])
        return dv, dw, ds


class Sparse(System):
    """Factor the whole system as a sparse LDL', whose pattern is analysed once."""

    def __init__(self, rows: Rows, group: Array, groups: int) -> None:
        super().__init__(rows, group, groups)
        width = rows.free.size
        height = rows.size
        mixed = sp.coo_array(rows.design.matrix)
        row = np.r_[mixed.row, np.arange(rows.mixed, height)]
        self.data = rows.scale[row] * np.r_[mixed.data, np.ones(rows.column.size)]
        everything = np.arange(width + groups + height)
        grouped = np.arange(height * bool(groups))
        first = np.r_[mixed.col, rows.column, width + group[grouped], everything]
        second = np.r_[width + groups + np.r_[row, grouped], everything]
        self.upper = sp.csc_array((np.arange(1.0, first.size + 1), (first, second)))
        self.order = self.upper.data.astype(int) - 1
        self.solver: SparseLDL | None = None

    def _factor(self, jitter: float) -> None:
        d = self.diagonals
        grouped = -d.c[: d.c.size * bool(self.groups)]
        self.upper.data = np.concatenate([self.data, grouped, d.hv, d.hs, -d.da])[self.order]
        if jitter:
            self._add_to_pivots(jitter)
        if self.solver is None:
            self.solver = SparseLDL(self.upper)
        else:
            self.solver.update(self.upper)

    def _add_to_pivots(self, jitter: float) -> None:
        """Raise hv and hs by a share of the normal matrix's diagonal, as `ByColumns` does.

        A pivot cancels when hv * da is lost beside M**2. A share of da itself would be lost too.
        """
        d = self.diagonals
        count = d.hv.size + d.hs.size
        normal = np.r_[d.hv, d.hs] + self.upper[:count, count:].power(2) @ (1 / d.da)
        self.upper.data[:count] += jitter * normal  # these columns hold only their diagonal

    def _solve(self, rv: Array, ra: Array, rs: Array) -> Vectors:
        assert self.solver is not None
        x = self.solver.solve(np.concatenate([rv, rs, ra]))
        return x[: rv.size], x[rv.size + rs.size :], x[rv.size : rv.size + rs.size]


def _factored(lower: Array, shift: Array | float = 0.0) -> Array:
    if (factor := cholesky(lower, shift)) is None:
        raise np.linalg.LinAlgError(_SINGULAR)
    return factor


def system_for(rows: Rows, group: Array, groups: int) -> System:
    """Return the kind of `System` that looks cheapest to factor for these rows."""
    design = rows.design
    single_groups = np.unique(group[rows.mixed :]).size
    wide = rows.mixed + single_groups < design.width
    size = rows.mixed + single_groups if wide else design.width
    kind = ByRows if wide else ByColumns
    if size <= _ALWAYS_DENSE or (rows.mixed > single_groups and not sp.issparse(design.block)):
        return kind(rows, group, groups)
    block = sp.csc_array(design.block)
    counts = np.diff(block.indptr) if wide else np.bincount(block.indices)
    work = float(counts @ counts.astype(float))  # to form the normal matrix
    worthwhile = _FILLED * size**2 < work < size**3 / _SPARSE_COST and size <= _MAX_DENSE
    return (kind if worthwhile else Sparse)(rows, group, groups)
