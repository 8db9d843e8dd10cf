"""A conic program that is built up from affine rows, and solved by Clarabel."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import clarabel
import numpy as np

from cvxpar._core.base.arrays import Array

ZERO, NONNEG = clarabel.ZeroConeT, clarabel.NonnegativeConeT


class Form(NamedTuple):
    """A Form is an array of affine expressions: a `constant`, plus each factor times a column."""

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


ONE = Form(constant=1.0)


class Rows:
    """Hold rows that must lie in some `cones`. Rows with one `owner` must be scaled alike."""

    def __init__(self) -> None:
        self.size = 0
        self.cones: list[Any] = []
        self._entries: list[tuple[Array, Array, Array]] = []
        self._constants: list[Array] = []
        self._owners: list[Array] = []
        self._limits: list[Array] = []

    def add(self, kind: Any, rows: Array, columns: Array, values: Array, constant: Array) -> slice:
        """Add linear rows, given by their entries. Return where they are."""
        place = slice(self.size, self.size + constant.size)
        self._entries.append((self.size + rows, columns, values))
        self._append([kind(constant.size)], constant, 1)
        return place

    def nonneg(self, form: Form) -> None:
        """Require each expression to be nonnegative. A term with more axes is summed over its last."""
        shape = np.broadcast_shapes(np.shape(form.constant), *(at.shape for _, at in form.terms))
        self.in_cones(None, [form], int(np.prod(shape)), shape)

    def sums_at_most_one(self, columns: Array) -> None:
        rows = np.repeat(np.arange(len(columns)), columns.shape[1])
        self.add(NONNEG, rows, columns.ravel(), -np.ones(rows.size), np.ones(len(columns)))

    def in_cones(
        self, cone: Any, forms: list[Form], count: int, shape: tuple[int, ...] | None = None
    ) -> None:
        """Put the forms side by side in each of `count` cones. A form may be several columns wide."""
        widths = [max((at.size // count for _, at in form.terms), default=1) for form in forms]
        widths = [1] if shape else widths
        places = self.size + np.arange(count * sum(widths)).reshape(count, -1)
        constant = np.empty(places.shape)
        start = 0
        for form, width in zip(forms, widths):
            own = places[:, start : start + width].reshape(shape or (count, width))
            for factor, at in form.terms:
                columns, values = (
                    np.broadcast_to(each, own.shape).ravel() for each in (at, factor)
                )
                self._entries.append((own.ravel(), columns, values))
            constant[:, start : start + width] = np.broadcast_to(form.constant, own.shape).reshape(
                count, -1
            )
            start += width
        cones = [NONNEG(count)] if cone is None else [cone] * count
        self._append(cones, constant.ravel(), sum(widths))

    def _append(self, cones: list[Any], constant: Array, width: int) -> None:
        self.cones += cones if constant.size else []
        self._constants.append(constant)
        self._owners.append(self.size + np.arange(constant.size) // width * width)
        self._limits.append(np.full(constant.size, isinstance(cones[0], NONNEG)))
        self.size += constant.size

    @cached_property
    def is_limit(self) -> Array:
        """Mark the linear inequalities."""
        return np.concatenate(self._limits)

    def arrays(self) -> tuple[Array, Array, Array, Array, Array]:
        """Return the entries' rows, columns and values, and each row's constant and owner."""
        rows, columns, values = map(np.concatenate, zip(*self._entries))
        return rows, columns, values, np.concatenate(self._constants), np.concatenate(self._owners)
