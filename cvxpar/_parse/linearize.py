"""Reading an affine CVXPY expression into an `Affine` map."""

import contextlib
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import (
    canonical,
    compact,
    dense,
    flatten,
    positions,
    selection,
    single_entries,
)
from cvxpar._core.symbolic.evaluate import constant_value, is_fixed
from cvxpar._core.symbolic.kinds import Kind, kind_of
from cvxpar._parse.affine import Affine, add, concatenate
from cvxpar._parse.layout import Layout
from cvxpar._parse.quadratic_form import Root, square_root
from cvxpar._parse.states import State

# Atoms whose every output entry is one of their input entries.
_REARRANGING = {
    *(Kind.INDEX, Kind.SPECIAL_INDEX, Kind.RESHAPE, Kind.TRANSPOSE, Kind.PROMOTE, Kind.BROADCAST),
    *(Kind.HSTACK, Kind.VSTACK, Kind.CONCATENATE, Kind.DIAGONAL),
}

_COMPARED = 1_000_000  # entries of a matrix that may stand in many forms
_JACOBIAN_ERROR = 1e-10  # above the rounding of a long sum, and far below a misplaced entry

T = TypeVar("T")
Stored = Callable[[Matrix], Matrix]
Read = Callable[[cp.Expression], Affine]


class Linearizer:
    """A Linearizer reads affine expressions, and remembers those that hold no Parameter.

    It may be given `states`, through which it reads their running sums. It then also makes sparse
    any large matrix that is mostly zeros.
    """

    def __init__(
        self,
        layout: Layout,
        literal: bool,
        states: Sequence[State] | None = None,
        is_convex: bool = False,
    ) -> None:
        self.keeps_sparse = states is not None
        self.states = states = states or ()
        self.is_convex = is_convex
        self.may_shift = self.keeps_sparse and is_convex  # a singular matrix, to factor it
        self._roots: dict[Hashable, Root | None] = {}
        self._substitutes = {id(atom): each.substitute for each in states for atom in each.atoms}
        self.layout = layout
        self.width = layout.size
        self.literal = literal
        self._known: dict[tuple[int, Hashable], tuple[Any, Any]] = {}
        self._earlier = self._known

    def begin(self) -> None:
        """Start a new reading, and forget the expressions that the last one did not use.

        Each reading makes some expressions anew, and those would otherwise pile up.
        """
        self._known, self._earlier = {}, self._known
        self._roots = {}

    def forget(self) -> None:
        self._known = {}
        self._earlier = {}
        self._roots = {}

    def __call__(self, expr: cp.Expression) -> Affine:
        if isinstance(expr, cp.Variable):
            return self.layout.maps[expr.id]
        return self.once(expr, lambda: self._read(expr))

    def _read(self, expr: cp.Expression) -> Affine:
        if is_fixed(expr):
            return Affine.constant(flat_value(expr, expr.shape))
        return self.atom(expr, self)

    def atom(self, expr: cp.Expression, read: Read) -> Affine:
        """Return the map of one affine atom, given a way to read its arguments."""
        if id(expr) in self._substitutes:
            return self(self._substitutes[id(expr)])
        if self.keeps_sparse and kind_of(expr) is Kind.MATMUL and not self.literal:
            return linearize(expr, read, compact)
        return (linearize_literally if self.literal else linearize)(expr, read)

    def root(self, expr: cp.Expression, sign: float, may_shift: bool = True) -> Root | None:
        """Return the root of sign * expr. A matrix is factored once, however many forms use it."""
        may_shift = may_shift and self.may_shift

        def factored() -> Root | None:
            matrix = constant_value(expr)
            # CVXPY copies the matrix for each form, so only its numbers show that it is the same.
            is_small = not sp.issparse(matrix) and matrix.size <= _COMPARED
            key = (matrix.tobytes() if is_small else object(), sign, may_shift)
            if key not in self._roots:
                given = compact(matrix) if self.keeps_sparse else matrix
                self._roots[key] = square_root(sign * given, may_shift)
            return self._roots[key]

        return self.once(expr, factored, (sign, may_shift))

    def once(self, source: cp.Expression, read: Callable[[], T], what: Hashable = None) -> T:
        """Return `read()`, or the earlier result for `what` if the source has no Parameter."""
        key = (id(source), what)
        known = self._known.get(key) or self._earlier.get(key)
        if known:
            self._known[key] = known
            return known[1]
        result = read()
        if not source.parameters():
            self._known[key] = (source, result)
        return result


def flat_value(expr: cp.Expression, shape: tuple[int, ...]) -> Array:
    return flatten(constant_value(expr), shape)


def linearize(atom: cp.Expression, read: Read, stored: Stored = lambda matrix: matrix) -> Affine:
    """Return the map of one affine atom, given a way to read its nonconstant arguments.

    `stored` gives the form in which to keep a constant matrix.
    """
    args = atom.args
    shape = atom.shape
    kind = kind_of(atom)

    def spread_out(arg: cp.Expression) -> Affine:
        if arg.size == atom.size:
            return read(arg)
        return read(arg).take(flatten(positions(arg.shape), shape))

    if kind is Kind.ADD:
        total = add([spread_out(arg) for arg in args if not is_fixed(arg)])
        shifts = [flat_value(arg, shape) for arg in args if is_fixed(arg)]
        return total.plus(*shifts) if shifts else total
    if kind is Kind.NEGATE:
        return read(args[0]).times(np.array(-1.0))
    if kind is Kind.DIVIDE:
        divisor = flat_value(args[1], shape)
        if not divisor.all():
            raise ValueError(f"The problem divides by zero in {atom}; use a nonzero divisor.")
        return spread_out(args[0]).over(divisor)
    if kind is Kind.MULTIPLY:
        factor, other = args if is_fixed(args[0]) else args[::-1]
        return spread_out(other).times(flat_value(factor, shape))
    if kind is Kind.MATMUL and all(0 < arg.ndim <= 2 for arg in args):
        return _product(args[0], args[1], read, stored)
    if kind is Kind.SUM:
        return read(args[0]).left_multiplied(_summation(args[0].shape, atom.axis, atom.size))
    if kind is Kind.WRAP:
        return read(args[0])
    if kind is Kind.INDEX:
        return read(args[0]).take(flatten(atom.numeric([_labels(args[0].shape)]), shape))
    if kind in _REARRANGING:
        return _rearranged(atom, read)
    if kind in (Kind.REAL, Kind.IMAG, Kind.CONJ):
        inner = read(args[0])
        width = int(inner.index.max()) + 1
        matrix = inner.as_matrix(width)
        matrix = matrix.conj() if kind is Kind.CONJ else getattr(matrix, kind.value)
        offset = atom.numeric([inner.offset])
        is_sparse_and_real = sp.issparse(matrix) and kind is not Kind.CONJ
        if is_sparse_and_real and (entries := single_entries(canonical(matrix))):
            return Affine(None, entries[0][:, None], entries[1], offset)  # so levels can be exact
        return Affine.of(np.arange(width), matrix.copy()).plus(offset)
    if kind is Kind.PERSPECTIVE:
        raise TypeError("The perspective of an affine function is affine; write it as such.")
    return _through_jacobians(atom, read)


def linearize_literally(atom: cp.Expression, read: Read) -> Affine:
    """Do what `linearize` does, more slowly, but assume nothing about an atom that is linear."""
    special = kind_of(atom) in (Kind.REAL, Kind.IMAG, Kind.CONJ, Kind.PERSPECTIVE)
    return linearize(atom, read) if special else _through_jacobians(atom, read)


@lru_cache(maxsize=8)
def _labels(shape: tuple[int, ...]) -> Array:
    """Return `positions(shape)`. A loop over a variable's entries asks for them every time."""
    return positions(shape)


def _product(left: cp.Expression, right: cp.Expression, read: Read, stored: Stored) -> Affine:
    if is_fixed(left):
        matrix = stored(constant_value(left))
        return read(right).left_multiplied(matrix.reshape(1, -1) if matrix.ndim == 1 else matrix)
    matrix = stored(constant_value(right))
    matrix = matrix.reshape(1, -1) if matrix.ndim == 1 else matrix.T
    if left.ndim == 1:
        return read(left).left_multiplied(matrix)
    # E @ C is the transpose of C' @ E'.
    flipped = read(left).take(positions(left.shape).ravel()).left_multiplied(matrix)
    return flipped.take(positions((matrix.shape[0], left.shape[0])).ravel())


def _summation(shape: tuple[int, ...], axis: Any, size: int) -> Matrix:
    if size == 1:
        return np.ones((1, int(np.prod(shape))))
    kept = np.ones(shape).sum(axis=axis, keepdims=True).shape
    return selection(flatten(positions(kept), shape), size).T


def _rearranged(atom: cp.Expression, read: Read) -> Affine:
    """Return the map of an atom that only rearranges its inputs.

    The atom is run on the positions of its inputs to see where each one goes.
    """
    parts = []
    labels = []
    start = 0
    for arg in atom.args:
        constant = is_fixed(arg)
        parts.append(Affine.constant(flat_value(arg, arg.shape)) if constant else read(arg))
        labels.append(positions(arg.shape, start))
        start += arg.size
    return concatenate(parts).take(flatten(atom.numeric(labels), atom.shape).astype(int))


def _through_jacobians(atom: cp.Expression, read: Read) -> Affine:
    base = [
        dense(constant_value(arg)) if is_fixed(arg) else np.zeros(arg.shape) for arg in atom.args
    ]
    terms = [
        read(arg).left_multiplied(_jacobian(atom, base, slot))
        for slot, arg in enumerate(atom.args)
        if not is_fixed(arg)
    ]
    return add(terms).plus(flatten(atom.numeric(base), atom.shape))


def _jacobian(atom: cp.Expression, base: list[Array], slot: int) -> Matrix:
    """Return the Jacobian of an affine atom in its argument number `slot`.

    It is CVXPY's derivative if that passes a check, and is otherwise built column by column.
    """
    shape = base[slot].shape
    size = base[slot].size
    origin = flatten(atom.numeric(base), atom.shape)

    def apply(x: Array) -> Array:
        values = [*base[:slot], x.reshape(shape, order="F"), *base[slot + 1 :]]
        return flatten(atom.numeric(values), atom.shape) - origin

    probe = np.cos(np.arange(size))
    expected = apply(probe)
    with contextlib.suppress(Exception):  # CVXPY's derivatives fail in many ways
        jacobian = sp.csr_array(atom._grad(base)[slot].T)
        if np.abs(jacobian @ probe - expected).max() <= _JACOBIAN_ERROR * np.abs(expected).max():
            return jacobian
    columns = (apply(np.eye(1, size, column)[0])[:, None] for column in range(size))
    return sp.hstack([sp.csc_array(column) for column in columns], format="csr")
