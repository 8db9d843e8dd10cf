"""The linear system of one interior-point iteration, and the ways to factor it.

    hv * dv + M' dw          = rv      M is the rows' matrix
    M dv - C ds - da * dw    = ra      C has one entry in each grouped row, in its group's column
    hs * ds - C' dw          = rs

The vector hv is positive and hs nonnegative. So is da, except at the head of a second-order cone,
which only the sparse factor allows.
"""

import contextlib
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.band import Band
from cvxpar._core.base.linalg import cholesky, outer_gram, substitute, times
from cvxpar._solvers.interior.ldl import SparseLDL
from cvxpar._solvers.interior.rows import RowMap

Vectors = tuple[Array, Array, Array]  # for the entries, the rows and the groups

NO_GROUP = -1
_SINGULAR = "The interior-point system is singular."
_JITTERS = (0.0, 1e-14, 1e-12, 1e-9)  # shares of the diagonal, added if rounding breaks a factor


@dataclass(frozen=True, eq=False)
class Diagonals:
    hv: Array
    da: Array
    hs: Array
    c: Array  # the entries of C; 0 for a row in no group


class System(ABC):
    """A System has these rows. Row i is in `group[i]`, which may be `NO_GROUP`."""

    def __init__(self, rows: RowMap, group: Array) -> None:
        self.rows = rows
        self.grouped = np.flatnonzero(group != NO_GROUP)
        self.group = np.maximum(group, 0)
        self.groups = int(group.max(initial=NO_GROUP)) + 1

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

    def solve(
        self, rv: Array, ra: Array, rs: Array, exact_da: Array | None = None, passes: int = 3
    ) -> Vectors:
        """Return dv, dw and ds for the given right-hand sides.

        With `exact_da`, which may hold zeros, so many `passes` refine them towards the solution of
        the system that has it in place of da.
        """
        dv, dw, ds = self._solve(rv, ra, rs)
        if exact_da is None or not passes:
            return dv, dw, ds
        d = self.diagonals
        for _ in range(passes):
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
        width = rows.width
        values = self.diagonals.c[single] * theta * rows.scale[single]
        place = self.group[single] * width + rows.column
        return np.bincount(place, values, self.groups * width).reshape(self.groups, width)


class Normal(System):
    """Factor a normal matrix, which is dense unless it has a `band`. That allows no groups."""

    def __init__(self, rows: RowMap, group: Array, band: Band | None = None) -> None:
        super().__init__(rows, group)
        self.band = band
        self.lower = np.zeros((0, 0))

    def _substitute(self, rhs: Array) -> Array:
        return self.band.solve(rhs) if self.band else substitute(self.lower, rhs)


class ByColumns(Normal):
    """Eliminate the rows and the groups, and factor a matrix with a row for each entry."""

    def _factor(self, jitter: float) -> None:
        rows = self.rows
        d = self.diagonals
        mixed = slice(rows.mixed)
        self.theta = 1 / d.da
        weights = self.theta * rows.scale**2
        diagonal = d.hv + rows.entry_sums(weights[rows.mixed :])
        if self.band:
            return self.band.factor(self.theta[mixed], diagonal, jitter)
        gram = rows.design.gram(weights[mixed]).copy(order="F")
        diagonal += jitter * (diagonal + gram.diagonal())
        if self.groups:
            self.hs = d.hs + self.gather(d.c * self.theta)
            left = self._group_matrix((self.theta * rows.scale)[mixed], mixed)
            self.coupling = rows.design.left_product(left)
            if rows.column.size:
                self.coupling += self._single_coupling(self.theta[rows.mixed :])
            gram = outer_gram(self.coupling.T / np.sqrt(self.hs), -1.0, gram)
        self.lower = factored(gram, diagonal)

    def _solve(self, rv: Array, ra: Array, rs: Array) -> Vectors:
        rv = rv + self.rows.adjoint(self.theta * ra)
        ds = rs
        if self.groups:
            ds = (rs - self.gather(self.theta * ra)) / self.hs
            rv += times(self.coupling.T, ds)
        dv = self._substitute(rv)
        if self.groups:
            ds += times(self.coupling, dv) / self.hs
        return dv, self.theta * (self.rows.product(dv) - self.spread(ds) - ra), ds


class ByRows(Normal):
    """Eliminate the entries, the groups and the single-entry rows, and factor the rest."""

    def _factor(self, jitter: float) -> None:
        rows = self.rows
        d = self.diagonals
        count = rows.mixed
        self.theta = 1 / d.da[count:]
        scale = rows.scale[:count]
        self.hv = d.hv + rows.entry_sums(self.theta * rows.scale[count:] ** 2)
        if self.band:
            return self.band.factor(1 / self.hv, d.da[:count], jitter)
        gram = rows.design.row_gram(1 / self.hv)
        if np.any(scale != 1):
            gram *= scale
            gram *= scale[:, None]
        if self.groups:
            self._factor_groups(jitter)
            gram = outer_gram(self.response, 1.0, gram)
        self.lower = factored(gram, d.da[:count] + jitter * gram.diagonal())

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
        self.group_lower = factored(schur)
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
        dw = self._substitute((rows.product(dv) - self.spread(ds) - ra)[:count])
        rv = rv - rows.design.adjoint(rows.scale[:count] * dw)
        dv, ds = self._primal(rv, rs + self.gather(dw, slice(count)))
        if rows.column.size:
            rest = rows.scale[count:] * dv[rows.column] - (ra + self.spread(ds))[count:]
            dw = np.concatenate([dw, self.theta * rest])
        return dv, dw, ds


class Sparse(System):
    """Factor the whole system as a sparse LDL', whose pattern is analysed once."""

    def __init__(self, rows: RowMap, group: Array) -> None:
        super().__init__(rows, group)
        mixed = sp.coo_array(rows.mixed_matrix)
        self.data = np.r_[mixed.data, rows.scale[rows.mixed :]]
        row = np.r_[mixed.row, np.arange(rows.mixed, rows.size), self.grouped]
        everything = np.arange(rows.width + self.groups + rows.size)
        first = np.r_[mixed.col, rows.column, rows.width + group[self.grouped], everything]
        second = np.r_[rows.width + self.groups + row, everything]
        self.upper = sp.csc_array((np.arange(1.0, first.size + 1), (first, second)))
        self.order = self.upper.data.astype(int) - 1
        self.solver: SparseLDL | None = None

    def analyse(self) -> Array:
        """Order the unknowns, and return the count of nonzeros in each column of the factor."""
        primal = np.ones(self.rows.width + self.groups)
        diagonal = np.r_[primal, -np.ones(self.rows.size)]
        self.upper.data = np.r_[np.zeros(self.order.size - diagonal.size), diagonal][self.order]
        self.solver = SparseLDL(self.upper)
        return self.solver.counts

    def _factor(self, jitter: float) -> None:
        d = self.diagonals
        grouped = -d.c[self.grouped]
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
        normal = np.r_[d.hv, d.hs] + self.upper[:count, count:].power(2) @ np.abs(1 / d.da)
        self.upper.data[:count] += jitter * normal  # these columns hold only their diagonal

    def _solve(self, rv: Array, ra: Array, rs: Array) -> Vectors:
        assert self.solver is not None
        x = self.solver.solve(np.concatenate([rv, rs, ra]))
        return x[: rv.size], x[rv.size + rs.size :], x[rv.size : rv.size + rs.size]


def factored(lower: Array, shift: Array | float = 0.0) -> Array:
    if (factor := cholesky(lower, shift)) is None:
        raise np.linalg.LinAlgError(_SINGULAR)
    return factor
