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
from cvxpar._core.function.printing import identifier

_FREE_PADDING = 100_000  # numbers; beyond this, PARs of very different lengths get their own tables


def stack(pars: Any) -> Stack:
    r"""Return an array of PARs, which gives each entry a PAR of its own.

    .. math:: \text{stack}(\Psi_1, \dots, \Psi_n)(x) = \sum_i \Psi_i(x_i)

    Parameters
    ----------
    pars : sequence of PAR
        Nested lists give the stack its shape. It broadcasts to the shape of its argument, and never
        enlarges that.

    Returns
    -------
    Stack
        It is called like a `PAR`, and has the methods `elementwise`, `value`, `prox` and `round`,
        and the properties `is_convex` and `is_concave`.

    Raises
    ------
    TypeError
        If an item is not a PAR.
    ValueError
        If a list is empty, or the lists differ in length.

    Examples
    --------
    >>> import cvxpar
    >>> pars = cvxpar.stack([cvxpar.nonconvex([0, 1]), cvxpar.nonconvex([0, 5])])
    >>> pars.round([3, 3])
    array([1., 5.])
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
        """Return the sum of each entry's PAR.

        Parameters
        ----------
        expr : cvxpy.Expression or array_like
            A real expression of any shape.

        Returns
        -------
        cvxpy.Expression
            A scalar.

        Raises
        ------
        ValueError
            If the stack does not broadcast to the argument's shape.

        Examples
        --------
        >>> import cvxpar
        >>> pars = cvxpar.stack([cvxpar.nonconvex([0, 1]), cvxpar.nonconvex([0, 5])])
        >>> float(pars([3, 3]).value)
        4.0
        """
        return self.elementwise(expr).sum()

    def elementwise(self, expr: cp.Expression | ArrayLike) -> cp.Expression:
        """Return each entry's PAR, as an expression.

        Parameters
        ----------
        expr : cvxpy.Expression or array_like
            A real expression of any shape.

        Returns
        -------
        cvxpy.Expression
            It has the shape of `expr`.

        Raises
        ------
        ValueError
            If the stack does not broadcast to the argument's shape.

        Examples
        --------
        >>> import cvxpar
        >>> pars = cvxpar.stack([cvxpar.nonconvex([0, 1]), cvxpar.nonconvex([0, 5])])
        >>> pars.elementwise([3, 4]).value
        array([2., 1.])
        """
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
        """Return each entry's PAR, as numbers.

        Parameters
        ----------
        v : array_like
            Numbers, in any shape.

        Returns
        -------
        numpy.ndarray
            It is infinite where the entry is forbidden.

        Raises
        ------
        ValueError
            If the stack does not broadcast to the argument's shape.

        Examples
        --------
        >>> import cvxpar
        >>> pars = cvxpar.stack([cvxpar.nonconvex([0, 1]), cvxpar.nonconvex([0, 5])])
        >>> pars.value([3, 4])
        array([2., 1.])
        """
        return self._each(PAR.value, inputs.as_floats(v, "v"))

    def prox(self, v: ArrayLike, t: ArrayLike) -> Array:
        """Return each entry's prox under its own PAR, as `PAR.prox` does.

        Parameters
        ----------
        v : array_like
            Numbers, in any shape.
        t : float or array_like
            The nonnegative weight, which broadcasts against `v`.

        Returns
        -------
        numpy.ndarray
            The minimisers.

        Raises
        ------
        ValueError
            If the stack does not broadcast to the argument's shape.

        Examples
        --------
        >>> import cvxpar
        >>> pars = cvxpar.stack([cvxpar.nonconvex([0, 1]), cvxpar.nonconvex([0, 5])])
        >>> pars.prox([3, 3], 0.5)
        array([2.5, 3.5])
        """
        return self._each(PAR.prox, *inputs.as_point_and_step(v, t))

    def round(self, v: ArrayLike) -> Array:
        """Return the nearest of each entry's own levels.

        Parameters
        ----------
        v : array_like
            Numbers, in any shape.

        Returns
        -------
        numpy.ndarray
            The levels.

        Raises
        ------
        ValueError
            If the stack does not broadcast to the argument's shape, or a PAR has no levels.

        Examples
        --------
        >>> import cvxpar
        >>> pars = cvxpar.stack([cvxpar.nonconvex([0, 1]), cvxpar.nonconvex([0, 5])])
        >>> pars.round([3, 3])
        array([1., 5.])
        """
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
        key = [part for at, par in self._tables for part in (at.tobytes(), *par._key())]
        return f"stack(PARs of shape {self._shape}, {identifier(key)})"
