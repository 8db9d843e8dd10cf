"""A conic program that is built up from affine rows, scaled, and solved by Clarabel."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._solvers.backends.native import suppress_panic

ZERO, NONNEG = clarabel.ZeroConeT, clarabel.NonnegativeConeT
_ACCURACY = 1e-9  # of the objective's unit
_USABLE = 1e-3  # the residual of an iterate whose duals are worth correcting
_MISSED = 1e-7  # of its least term: a row of fixed columns that misses by more cannot hold
_PINNING_ROUNDS = 6  # equalities in a chain, through which a fixed column fixes others


class Form(NamedTuple):
    """A Form is a table of affine expressions: a `constant`, plus each factor times a column."""

    terms: tuple[tuple[Any, Array], ...] = ()
    constant: Any = 0.0

    def __add__(self, other: Any) -> Form:
        if not isinstance(other, Form):
            return Form(self.terms, self.constant + other)
        return Form(self.terms + other.terms, self.constant + other.constant)

    def __mul__(self, factor: Any) -> Form:
        return Form(tuple((factor * own, at) for own, at in self.terms), factor * self.constant)

    def __sub__(self, other: Any) -> Form:
        return self + other * -1.0

    @staticmethod
    def of(columns: Array) -> Form:
        return Form(((1.0, columns),))

    @property
    def columns(self) -> Array:
        """Return the columns of a form that is nothing else."""
        return self.terms[0][1]

    @property
    def shape(self) -> tuple[int, ...]:
        parts = (self.constant, *(each for term in self.terms for each in term))
        return np.broadcast_shapes((1, 1), *map(np.shape, parts))


ONE = Form(constant=1.0)


class _Part(NamedTuple):
    """Hold the entries of some rows, and each row's constant, cone and first row of that cone."""

    rows: Array
    columns: Array
    values: Array
    constant: Array
    is_equality: Array
    is_limit: Array
    owner: Array


class Rows:
    """Hold affine rows that must lie in some `cones`."""

    def __init__(self) -> None:
        self.size = 0
        self.cones: list[Any] = []
        self._parts: list[_Part] = []

    @cached_property
    def whole(self) -> _Part:
        return _Part(*map(np.concatenate, zip(*self._parts)))

    def copy(self) -> Rows:
        twin = Rows()
        twin.size, twin.cones, twin._parts = self.size, list(self.cones), [self.whole]
        return twin

    def add(self, kind: Any, rows: Array, columns: Array, values: Array, constant: Array) -> Array:
        """Add linear rows, given by their entries. Return their places."""
        cones = [kind(constant.size)] * bool(constant.size)
        self._append(cones, (rows, columns, values), constant, kind, 1)
        return np.arange(self.size - constant.size, self.size)

    def nonneg(self, form: Form) -> None:
        places = np.arange(np.prod(form.shape)).reshape(form.shape)
        constant = np.broadcast_to(form.constant, form.shape).ravel()
        self.add(NONNEG, *_entries([(form, places)]), constant)

    def sums_at_most_one(self, columns: Array) -> None:
        rows = np.repeat(np.arange(len(columns)), columns.shape[1])
        self.add(NONNEG, rows, columns.ravel(), -np.ones(rows.size), np.ones(len(columns)))

    def in_cones(self, cone: Any, forms: list[Form]) -> None:
        """Put the forms side by side, and each row of that table in a cone."""
        count = max(form.shape[0] for form in forms)
        ends = np.cumsum([form.shape[1] for form in forms])
        places = np.arange(count * ends[-1]).reshape(count, -1)
        placed = list(zip(forms, np.split(places, ends[:-1], axis=1)))
        constant = np.hstack([np.broadcast_to(form.constant, at.shape) for form, at in placed])
        self._append([cone] * count, _entries(placed), constant.ravel(), None, ends[-1])

    def _append(
        self, cones: list[Any], entries: tuple[Array, ...], constant: Array, kind: Any, width: int
    ) -> None:
        rows, columns, values = entries
        flags = (np.full(constant.size, kind is each) for each in (ZERO, NONNEG))
        owner = self.size + np.arange(constant.size) // width * width
        self._parts.append(
            _Part(self.size + rows, columns, values, constant, next(flags), next(flags), owner)
        )
        self.cones += cones
        self.size += constant.size


def _entries(placed: list[tuple[Form, Array]]) -> tuple[Array, Array, Array]:
    """Return the rows, columns and values of forms, each of which is given with its rows."""
    tables = [
        np.broadcast_arrays(rows, at, factor) for form, rows in placed for factor, at in form.terms
    ]
    rows, columns, values = (
        np.concatenate([each.ravel() for each in kind]) for kind in zip(*tables)
    )
    return rows, columns, values


class Answer(NamedTuple):
    """Hold a solver's bound with the rows' duals. An infinite bound has a ray, and no point."""

    bound: float
    duals: Array
    point: Array


class Objective(NamedTuple):
    """An Objective is cost @ z + curvature @ z^2 / 2. Its typical size is its `unit`."""

    cost: Array
    curvature: Array
    unit: float


def solve(
    rows: Rows, objective: Objective, origin: Array, units: Array, is_free: Array, seconds: float
) -> Answer | None:
    """Solve about an origin, at which the columns that are not free stay; None if that fails.

    Fixed columns are taken out before the rows are scaled, so that a big-M on one does no harm.
    """
    part = rows.whole
    origin, is_free = origin.copy(), is_free.copy()
    pins = list(_pinned(part, origin, is_free))
    constant = _at(part, origin)
    values = part.values * units[part.columns]
    is_kept = is_free[part.columns] & (values != 0)
    size = _row_sizes(part, np.abs(values), is_kept, constant)

    is_linear = part.is_equality | part.is_limit
    is_idle = is_linear & (np.bincount(part.rows, is_kept, constant.size) == 0)
    miss = is_idle * np.where(part.is_equality, np.abs(constant), -constant) / size
    cost, curvature, unit = objective
    slope = cost + curvature * origin
    if miss.max(initial=0) > _MISSED:  # that row alone is a ray
        duals = -np.sign(constant) * (np.arange(miss.size) == miss.argmax())
        return Answer(np.inf, _with_pins(part, pins, duals, 0 * slope), origin)

    free = np.flatnonzero(is_free)
    places = part.rows[is_kept], (np.cumsum(is_free) - 1)[part.columns[is_kept]]
    A = sp.csc_array((-(values / size[part.rows])[is_kept], places), (constant.size, free.size))
    b = np.where(is_idle, part.is_limit, constant / size)
    diagonal = (curvature * units**2 / unit)[free]
    P = sp.csc_array((diagonal, np.arange(free.size), np.arange(free.size + 1)), (free.size,) * 2)
    raw = _run_clarabel(P, (slope * units / unit)[free], A, b, rows.cones, seconds)
    if raw is None:
        return None
    duals = unit * np.array(raw.z) / size * ~is_idle
    if "PrimalInfeasible" in str(raw.status):
        return Answer(np.inf, _with_pins(part, pins, duals, 0 * slope), origin)
    if "DualInfeasible" in str(raw.status) or not raw.r_prim + raw.r_dual < _USABLE:
        return None
    bound = origin @ (cost + curvature * origin / 2) + unit * min(raw.obj_val_dual, raw.obj_val)
    origin[free] += units[free] * np.array(raw.x)
    return Answer(bound, _with_pins(part, pins, duals, slope), origin)


def _with_pins(part: _Part, pins: list[Array], duals: Array, slope: Array) -> Array:
    """Give each row that fixed a column the dual that takes what is left on that column."""
    for entries in reversed(pins):
        left = slope - np.bincount(part.columns, part.values * duals[part.rows], slope.size)
        duals[part.rows[entries]] += left[part.columns[entries]] / part.values[entries]
    return duals


def _at(part: _Part, z: Array) -> Array:
    return part.constant + np.bincount(part.rows, part.values * z[part.columns], part.constant.size)


def _pinned(part: _Part, origin: Array, is_free: Array) -> Iterator[Array]:
    """Fix, in place, each column that an equality determines. Yield the entries that do so."""
    for _ in range(_PINNING_ROUNDS):
        live = np.flatnonzero(part.is_equality[part.rows] & is_free[part.columns])
        alone = live[np.bincount(part.rows[live])[part.rows[live]] == 1]
        if not alone.size:
            return
        columns, first = np.unique(part.columns[alone], return_index=True)
        entries = alone[first]
        origin[columns] -= _at(part, origin)[part.rows[entries]] / part.values[entries]
        is_free[columns] = False
        yield entries


def _row_sizes(part: _Part, sizes: Array, is_kept: Array, constant: Array) -> Array:
    """Return the largest kept term in each row's cone, or else the least of all its terms."""
    owners = part.owner[part.rows]
    largest = np.zeros(constant.size)
    np.maximum.at(largest, owners, sizes * is_kept)
    least = np.full(constant.size, np.inf)
    np.minimum.at(least, owners, np.where(sizes > 0, sizes, np.inf))
    size = np.where(largest > 0, largest, np.where(least < np.inf, least, 1))[part.owner]
    return np.maximum(size, constant * part.is_limit)  # a limit that is far away counts for little


def _run_clarabel(P: Any, q: Array, A: Any, b: Array, cones: list[Any], seconds: float) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _ACCURACY
    settings.time_limit = max(seconds, 0)
    with suppress_panic():
        return clarabel.DefaultSolver(P, q, A, b, cones, settings).solve()
    return None
