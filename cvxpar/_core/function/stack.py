"""An array of PARs, one for each entry of its argument."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxpar._core.base import inputs
from cvxpar._core.base.arrays import Array
from cvxpar._core.base.lookup import padded
from cvxpar._core.function.atom import as_argument
from cvxpar._core.function.operators import NotAnExpression
from cvxpar._core.function.par import PAR, from_pieces
from cvxpar._core.function.pieces import stacked

_FREE_PADDING = 100_000  # numbers; beyond this, PARs of very different lengths get their own tables


def stack(pars: Any) -> Stack:
    """Return an array of PARs, so that ``stack(pars)(x)`` charges x[i] by pars[i].

    Nested lists give it its shape. It broadcasts to the shape of its argument, and never enlarges
    that. It is called like a `PAR`, and has `elementwise`, `value`, `prox`, `round`,
    `is_convex` and `is_concave`.
    """
    flat: list[PAR] = []
    shape = _gather(pars, "pars", flat)
    return Stack(shape, tables_of(flat))


def _gather(pars: Any, name: str, flat: list[PAR]) -> tuple[int, ...]:
    """Add the PARs in nested lists to `flat`, and return the shape of the lists."""
    if isinstance(pars, PAR):
        flat.append(pars)
        return ()
    if not np.iterable(pars) or isinstance(pars, str | dict | set | cp.Expression):
        raise TypeError(f"{name} must be a PAR or a list of them, not {type(pars).__name__}.")
    shapes = [_gather(each, f"{name}[{i}]", flat) for i, each in enumerate(pars)]
    if not shapes:
        raise ValueError(f"{name} is empty; give at least one PAR.")
    for i, shape in enumerate(shapes):
        if shape != shapes[0]:
            raise ValueError(f"{name}[{i}] has shape {shape}, but {name}[0] has {shapes[0]}.")
    return (len(shapes), *shapes[0])


def tables_of(pars: Sequence[PAR]) -> list[tuple[Array, PAR]]:
    """Group single PARs into a few stacked ones, each with the positions of its rows.

    All the rows of one have levels or none has, and likewise for jumps and gaps.
    """
    lengths = np.array([par.breakpoints.size + par.levels.size for par in pars])
    kinds = np.array([4 * par._pieces.is_discontinuous + (par.levels.size > 0) for par in pars])
    kinds += 2 * np.array([par.levels is par.breakpoints for par in pars]) * (kinds > 3)
    if lengths.max() * lengths.size > 4 * lengths.sum() + _FREE_PADDING:
        kinds += 8 * (np.log2(lengths) // 2).astype(int)
    groups = (np.flatnonzero(kinds == kind) for kind in np.unique(kinds))
    return [(at, _table([pars[i] for i in at.tolist()])) for at in groups]


def _table(pars: list[PAR]) -> PAR:
    if all(par is pars[0] or par == pars[0] for par in pars):
        return pars[0]
    levels = padded([par.levels for par in pars]) if pars[0].levels.size else np.zeros(0)
    return from_pieces(stacked([par._pieces for par in pars]), levels)


class Stack(NotAnExpression):
    """A Stack is what `cvxpar.stack` returns. Its methods are those of `PAR`, entry by entry."""

    def __init__(self, shape: tuple[int, ...], tables: list[tuple[Array, PAR]]) -> None:
        self._shape = shape
        self._tables = tables

    @property
    def is_convex(self) -> bool:
        """Say whether every PAR is convex."""
        return all(par.is_convex for _, par in self._tables)

    @property
    def is_concave(self) -> bool:
        """Say whether every PAR is concave."""
        return all(par.is_concave for _, par in self._tables)

    def __call__(self, expr: cp.Expression | ArrayLike) -> cp.Expression:
        """Return the sum of each entry's PAR, as a scalar CVXPY expression."""
        return self.elementwise(expr).sum()

    def elementwise(self, expr: cp.Expression | ArrayLike) -> cp.Expression:
        """Return each entry's PAR, as a CVXPY expression of the same shape."""
        expr = as_argument(expr)
        flat = expr if expr.ndim == 1 else cp.vec(expr, order="F")
        entries, pars = zip(*self._spread(expr.shape, "expr"))
        if len(pars) == 1:
            values = pars[0].elementwise(flat)
        else:
            parts = [par.elementwise(flat[at]) for at, par in zip(entries, pars)]
            values = cp.hstack(parts)[np.argsort(np.concatenate(entries))]
        return values if expr.ndim == 1 else cp.reshape(values, expr.shape, order="F")

    def value(self, v: ArrayLike) -> Array:
        """Return each entry's PAR, which is infinite where the entry is forbidden."""
        return self._each(PAR.value, inputs.as_floats(v, "v"))

    def prox(self, v: ArrayLike, t: ArrayLike) -> Array:
        """Return a global minimiser of ``t * par(z) + (z - v)**2 / 2`` for each entry."""
        return self._each(PAR.prox, *inputs.as_point_and_step(v, t))

    def round(self, v: ArrayLike) -> Array:
        """Return the nearest of each entry's own levels."""
        return self._each(PAR.round, inputs.as_floats(v, "v"))

    def _each(self, method: Callable[..., Array], *arrays: Array) -> Array:
        shape = arrays[0].shape
        flat = [array.ravel(order="F") for array in arrays]
        result = np.empty(flat[0].size)
        for at, par in self._spread(shape, "v"):
            result[at] = method(par, *(array[at] for array in flat))
        return result.reshape(shape, order="F")[()]

    def _spread(self, shape: tuple[int, ...], name: str) -> Iterator[tuple[Array, PAR]]:
        """Yield, for each table, the entries that it charges and a PAR with a row for each.

        The entries are positions, in Fortran order, in an argument of this shape.
        """
        count = int(np.prod(self._shape))
        try:
            owner = np.broadcast_to(np.arange(count).reshape(self._shape), shape).ravel(order="F")
        except ValueError:
            raise ValueError(
                f"The stack has shape {self._shape}, which does not broadcast to {name}'s {shape}."
            ) from None
        for positions, par in self._tables:
            row = np.full(count, -1)
            row[positions] = np.arange(positions.size)
            at = np.flatnonzero(row[owner] >= 0)
            rows = row[owner[at]]
            yield at, par if np.array_equal(rows, row[positions]) else par._take(rows)

    def __repr__(self) -> str:
        return f"stack(PARs of shape {self._shape})"
