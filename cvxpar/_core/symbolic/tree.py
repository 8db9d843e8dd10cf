"""Loss terms and constraints that stay CVXPY atoms, as trees over affine maps of v."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.cancellation import CarefulMap
from cvxpar._core.base.linalg import absolute_product, dense
from cvxpar._core.function.atom import ParAtom
from cvxpar._core.symbolic.evaluate import SUPPORT_TOLERANCE, Evaluator, numeric
from cvxpar._core.symbolic.kinds import Kind, kind_of

# The value to use for each leaf of a tree.
LeafValues = Callable[["Leaf"], Array]

# f(s x) = s f(x) for s > 0. The first group scales all its arguments, the second its first.
HOMOGENEOUS = {Kind.MAXIMUM, Kind.MINIMUM, Kind.INEQUALITY, Kind.EQUALITY, Kind.SOC, Kind.PSD}
_HOMOGENEOUS_IN_FIRST = {
    *(Kind.ABS, Kind.PNORM, Kind.NORM1, Kind.NORM_INF, Kind.MAX, Kind.MIN, Kind.SUM_LARGEST),
    *(Kind.GEO_MEAN, Kind.LAMBDA_MAX, Kind.LAMBDA_SUM_LARGEST, Kind.SIGMA_MAX, Kind.NORM_NUC),
}
_SMOOTH = {
    *(Kind.EXP, Kind.LOG, Kind.LOG1P, Kind.LOGISTIC, Kind.HUBER, Kind.LOG_SUM_EXP, Kind.ENTR),
    *(Kind.KL_DIV, Kind.REL_ENTR, Kind.XEXP, Kind.QUAD_OVER_LIN, Kind.QUAD_FORM, Kind.POWER),
    *(Kind.GEO_MEAN, Kind.LOG_DET, Kind.MATRIX_FRAC),
}
# These see only the size of each entry of their first argument, and rise with it.
EVEN_ATOMS = {Kind.ABS, Kind.PNORM, Kind.NORM1, Kind.NORM_INF, Kind.HUBER, Kind.QUAD_OVER_LIN}
KNOWN_ATOMS = HOMOGENEOUS | _HOMOGENEOUS_IN_FIRST | _SMOOTH

_EXPONENT_ERROR = 1e-13  # CVXPY solves with a fraction; one this near the exponent is exact
_APPROXIMATION = 1e-10  # the relative error that a fine fraction or quadrature leaves


@dataclass(frozen=True, eq=False)
class Leaf:
    """A Leaf is matrix @ v + offset, with the sign that DCP analysis knew for it (0 for none).

    Under an `Opaque` node, it gives the value of that node's `variable`.
    """

    matrix: Matrix
    offset: Array
    shape: tuple[int, ...]
    sign: int = 0
    variable: cp.Variable | None = None
    remainder: Array | None = None  # what the offset has lost to rounding

    @cached_property
    def flat_value(self) -> CarefulMap:
        return CarefulMap(self.matrix, self.offset, self.remainder)

    def value(self, v: Array) -> Array:
        return self.shaped(self.flat_value(v))

    def shaped(self, flat: Array) -> Array:
        return flat.reshape(self.shape, order="F")

    def size_at(self, v: Array) -> Array:
        """Return the size of the terms that are summed in each entry."""
        return self.shaped(absolute_product(self.matrix, v) + np.abs(self.offset))

    def evaluate(self, values: LeafValues) -> Array:
        return values(self)

    def leaves(self) -> Iterator[Leaf]:
        yield self

    def backward(self, v: Array, weight: Array) -> Array:
        return np.real(self.matrix.conj().T @ weight)


@dataclass(frozen=True, eq=False)
class Fixed:
    """Hold a constant argument, with any Parameters at their values."""

    constant: cp.Expression

    def evaluate(self, values: LeafValues) -> Array:
        return self.constant.value

    def leaves(self) -> Iterator[Leaf]:
        yield from ()


@dataclass(frozen=True, eq=False)
class Node:
    """A Node is a CVXPY atom or constraint applied to subtrees."""

    atom: Any
    children: tuple[Tree, ...]

    def leaves(self) -> Iterator[Leaf]:
        for child in self.children:
            yield from child.leaves()

    def arguments(self, v: Array) -> list[Array]:
        return [child.evaluate(lambda leaf: leaf.value(v)) for child in self.children]

    def value(self, v: Array) -> Array:
        return self.evaluate(lambda leaf: leaf.value(v))

    def evaluate(self, values: LeafValues) -> Array:
        return dense(numeric(self.atom, [child.evaluate(values) for child in self.children]))

    def inexactness(self, value: Array) -> Array:
        """Return how far the tree's value may lie from that of the form in which it is solved."""
        inner = [child.inexactness(value) for child in self.children if isinstance(child, Node)]
        own = np.where(self.has_inexact_exponent(), _APPROXIMATION * np.abs(value), 0)
        return np.max([own, *inner], axis=0)

    def has_inexact_exponent(self) -> bool:
        return kind_of(self.atom) is Kind.POWER and self.atom.approx_error > _EXPONENT_ERROR

    def backward(self, v: Array, weight: Array) -> Array:
        """Return the gradient of weight @ value(v), by the chain rule; NaN where CVXPY has none."""
        gradient = np.zeros(v.size)
        unknown = np.full(v.size, np.nan)
        arguments = self.arguments(v)
        phase = None
        if any(map(np.iscomplexobj, arguments)):  # CVXPY's derivatives are for real arguments
            if kind_of(self.atom) not in EVEN_ATOMS:
                return unknown
            phase = np.exp(1j * np.angle(arguments[0])).ravel(order="F")
            arguments[0] = np.abs(arguments[0])
        try:
            jacobians = self.atom._grad(arguments)
        except NotImplementedError:
            return unknown
        for position, (child, jacobian) in enumerate(zip(self.children, jacobians)):
            if isinstance(child, Fixed):
                continue
            if jacobian is None:
                return unknown
            inner = np.ravel(jacobian * weight if np.ndim(jacobian) < 2 else jacobian @ weight)
            if position == 0 and phase is not None:
                inner = phase * inner
            gradient += child.backward(v, inner)
        return gradient

    def kink(self) -> str | None:
        """Return the name of an atom in this tree that is not differentiable, if there is one."""
        atom = self.atom
        children = self.children
        if not (atom.is_atom_affine() or kind_of(atom) in _SMOOTH):
            return "a PAR inside the loss" if isinstance(atom, ParAtom) else type(atom).__name__
        first = children[0]
        if (self.degree() or 0) > 1 and type(first) is Node and first._kinks_only_at_zero():
            children = (*first.children, *children[1:])
        for child in children:
            name = child.kink() if isinstance(child, Node) else None
            if name:
                return name
        return None

    def _kinks_only_at_zero(self) -> bool:
        if kind_of(self.atom) in (Kind.MAXIMUM, Kind.MINIMUM) and len(self.children) == 2:
            return any(isinstance(c, Fixed) and not np.any(c.constant.value) for c in self.children)
        return kind_of(self.atom) in (Kind.ABS, Kind.PNORM)

    def is_even(self) -> bool:
        """Say whether the atom rises with the size of each entry of its first argument."""
        kind = kind_of(self.atom)
        is_even = kind in EVEN_ATOMS or (kind is Kind.POWER and self.atom.p.value % 2 == 0)
        return is_even and self.atom.is_convex() and (self.degree() or 1) > 0

    def may_have_pole(self) -> bool:
        """Say whether a small change in the leaves might make a huge one in the value."""
        if not ((self.degree() or 0) >= 1 or self.atom.is_atom_affine()):
            return True
        return any(isinstance(child, Node) and child.may_have_pole() for child in self.children)

    def degree(self) -> float | None:
        """Return the d with f(s x) = s**d f(x), if the atom has one."""
        kind = kind_of(self.atom)
        if kind in HOMOGENEOUS or kind in _HOMOGENEOUS_IN_FIRST:
            return 1.0
        if kind is Kind.POWER:
            return None if self.atom.p_used is None else float(self.atom.p.value)
        if kind in (Kind.QUAD_OVER_LIN, Kind.QUAD_FORM) and isinstance(self.children[1], Fixed):
            return 2.0
        return None


class Opaque(Node):
    """Hold an expression that goes to CVXPY untouched, with a leaf for each of its variables."""

    def evaluate(self, values: LeafValues) -> Array:
        given = {
            leaf.variable.id: values(leaf) for leaf in self.leaves() if leaf.variable is not None
        }
        return dense(Evaluator(given)(self.atom))

    def inexactness(self, value: Array) -> Array:
        if _holds(self.atom, Kind.SUPPORT_FUNCTION):
            return SUPPORT_TOLERANCE * (np.abs(value) + 1)
        has_quadrature = bool(getattr(self.atom, "quad_approx", None))
        return np.where(has_quadrature, _APPROXIMATION * np.abs(value), 0)

    def backward(self, v: Array, weight: Array) -> Array:
        return np.full(v.size, np.nan)

    def may_have_pole(self) -> bool:
        return True

    def kink(self) -> str | None:
        return type(self.atom).__name__


Tree = Node | Leaf | Fixed


def _holds(expr: Any, kind: Kind) -> bool:
    return kind_of(expr) is kind or any(_holds(arg, kind) for arg in getattr(expr, "args", ()))


def nearby_values(tree: Tree, v: Array, radius: LeafValues) -> list[Array]:
    """Return the tree's values with its leaves moved by up to `radius`: up, down and towards 0."""
    here = {leaf: (leaf.value(v), radius(leaf)) for leaf in tree.leaves()}
    moves: list[Callable[[Array, Array], Array]] = [
        np.add,
        np.subtract,
        lambda x, step: x - np.sign(x) * np.minimum(np.abs(x), step),
    ]
    values = []
    for move in moves:
        moved = {leaf: move(*pair) for leaf, pair in here.items()}
        values.append(dense(tree.evaluate(moved.__getitem__)))
    return values
