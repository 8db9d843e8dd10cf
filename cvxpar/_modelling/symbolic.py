"""Loss terms and constraints that stay CVXPY atoms, as trees over affine maps of v."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints import SOC, Equality, Inequality

from cvxpar._function.par import from_pieces
from cvxpar._linalg import dense
from cvxpar._modelling.atom import ParAtom
from cvxpar._modelling.linearize import flatten
from cvxpar._typing import Array, Matrix

# (matrix, offset) -> the CVXPY vector matrix @ v + offset
Lift = Callable[[Matrix, Array], cp.Expression]

# f(s x) = s f(x) for s > 0. The first group scales all its arguments, the second its first.
_HOMOGENEOUS = (cp.maximum, cp.minimum, Inequality, Equality, SOC, cp.constraints.PSD)
_HOMOGENEOUS_IN_FIRST = (
    *(cp.abs, Pnorm, cp.norm1, cp.norm_inf, cp.max, cp.min, cp.sum_largest),
    *(GeoMean, cp.lambda_max, cp.sigma_max, cp.normNuc),
)
_SMOOTH = (
    *(cp.exp, cp.log, cp.logistic, cp.huber, cp.log_sum_exp, cp.entr, cp.kl_div, cp.rel_entr),
    *(cp.xexp, cp.quad_over_lin, QuadForm, Power, GeoMean, cp.log_det, cp.MatrixFrac),
)


@dataclass(frozen=True, eq=False)
class Leaf:
    """matrix @ v + offset, with the sign that DCP analysis knew it to have (0 for none)."""

    matrix: Matrix
    offset: Array
    shape: tuple[int, ...]
    sign: int

    def value(self, v: Array) -> Array:
        return (self.matrix @ v + self.offset).reshape(self.shape, order="F")

    def expression(self, lift: Lift, reference: Array) -> cp.Expression:
        expr = cp.reshape(lift(self.matrix, self.offset), self.shape, order="F")
        return {1: nonneg_wrap, -1: nonpos_wrap}[self.sign](expr) if self.sign else expr

    def leaves(self) -> Iterator[Leaf]:
        yield self

    def backward(self, v: Array, weight: Array) -> Array:
        return self.matrix.T @ weight


@dataclass(frozen=True, eq=False)
class Fixed:
    """A constant argument, with any Parameters at their values."""

    constant: cp.Expression

    def value(self, v: Array) -> Array:
        return self.constant.value

    def expression(self, lift: Lift, reference: Array) -> cp.Expression:
        return self.constant

    def leaves(self) -> Iterator[Leaf]:
        yield from ()


@dataclass(frozen=True, eq=False)
class Node:
    """A CVXPY atom or constraint applied to subtrees."""

    atom: Any
    children: tuple[Node | Leaf | Fixed, ...]

    def leaves(self) -> Iterator[Leaf]:
        for child in self.children:
            yield from child.leaves()

    def arguments(self, v: Array) -> list[Array]:
        return [child.value(v) for child in self.children]

    def value(self, v: Array) -> Array:
        with np.errstate(all="ignore"):
            return dense(self.atom.numeric(self.arguments(v)))

    def backward(self, v: Array, weight: Array) -> Array:
        """The gradient of weight @ value(v), by the chain rule on CVXPY's derivatives."""
        gradient = np.zeros(v.size)
        for child, jacobian in zip(self.children, self.atom._grad(self.arguments(v))):
            if isinstance(child, Fixed):
                continue
            if jacobian is None:
                return np.full(v.size, np.nan)
            pulled = jacobian * weight if np.ndim(jacobian) < 2 else jacobian @ weight
            gradient += child.backward(v, np.ravel(pulled))
        return gradient

    def kink(self) -> str | None:
        """The name of an atom in this tree that is not differentiable, if there is one."""
        atom, children = self.atom, self.children
        if not (atom.is_atom_affine() or isinstance(atom, _SMOOTH)):
            return "a PAR inside the loss" if isinstance(atom, ParAtom) else type(atom).__name__
        first = children[0]
        if (self._degree() or 0) > 1 and isinstance(first, Node) and first._kinks_only_at_zero():
            children = (*first.children, *children[1:])
        return next((name for c in children if isinstance(c, Node) and (name := c.kink())), None)

    def _kinks_only_at_zero(self) -> bool:
        if isinstance(self.atom, cp.maximum | cp.minimum) and len(self.children) == 2:
            return any(isinstance(c, Fixed) and not np.any(c.constant.value) for c in self.children)
        return isinstance(self.atom, cp.abs | Pnorm)

    def _degree(self) -> float | None:
        atom = self.atom
        if isinstance(atom, _HOMOGENEOUS + _HOMOGENEOUS_IN_FIRST):
            return 1.0
        if isinstance(atom, Power):
            return None if atom.p_used is None else float(atom.p_used)
        if isinstance(atom, cp.quad_over_lin | QuadForm) and isinstance(self.children[1], Fixed):
            return 2.0
        return None

    def unit(self, reference: Array) -> float:
        """The size of the arguments that `expression` scales, at a typical point."""
        if self._degree() is None and not isinstance(self.atom, ParAtom):
            return 1.0
        arguments = self.arguments(reference)
        arguments = arguments if isinstance(self.atom, _HOMOGENEOUS) else arguments[:1]
        sizes = np.abs(np.concatenate([dense(argument).ravel() for argument in arguments]))
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        return float(sizes.mean()) if sizes.size else 1.0

    def expression(self, lift: Lift, reference: Array) -> Any:
        """The atom or constraint over `lift`, with the solver's auxiliary variables near size 1."""
        atom, unit = self.atom, self.unit(reference)
        args = [child.expression(lift, reference) for child in self.children]
        if isinstance(atom, ParAtom):
            f = atom.par._pieces
            height = unit * (np.abs(f.finite_slopes).max() or 1.0)
            par = from_pieces(f.rescaled(unit, height), atom.par.levels / unit)
            return height * ParAtom(args[0] / unit, par)
        if unit != 1:
            count = len(args) if isinstance(atom, _HOMOGENEOUS) else 1
            args[:count] = [arg / unit for arg in args[:count]]
        if isinstance(atom, cp.Constraint):
            return fresh_copy(atom, args)
        return atom.copy(args) * unit ** (self._degree() or 0)

    def violation(self, v: Array, reference: Array) -> float:
        """How far v is from meeting this constraint, relative to the size of its two sides."""
        arguments = [dense(argument) for argument in self.arguments(v)]
        if isinstance(self.atom, Inequality | Equality):
            with np.errstate(invalid="ignore"):
                excess = arguments[0] - arguments[1]
            excess = np.abs(excess) if isinstance(self.atom, Equality) else excess
            size = np.abs(arguments[0]) + np.abs(arguments[1])
        elif all(np.isfinite(argument).all() for argument in arguments):
            excess = fresh_copy(self.atom, [cp.Constant(a) for a in arguments]).residual
            size = max(np.abs(argument).max() for argument in arguments)
        else:
            return np.inf
        if np.all(excess <= 0):
            return 0.0
        if not np.all(excess < np.inf):
            return np.inf
        return float(np.max(np.maximum(excess, 0) / (size + 0.1 * self.unit(reference))))


def fresh_copy(constraint: cp.Constraint, args: list[cp.Expression]) -> cp.Constraint:
    """The same kind of constraint on other arguments. `Constraint.copy` would keep the id."""
    data = constraint.get_data()[:-1]
    return type(constraint)(*args, *data)


@dataclass(frozen=True, eq=False)
class SymbolicTerm:
    """weight @ node, a convex term of the loss."""

    node: Node
    weight: Array

    def value(self, v: Array) -> float:
        used = self.weight != 0
        value = float(self.weight[used] @ flatten(self.node.value(v), self.node.atom.shape)[used])
        return value if value > -np.inf else np.inf  # NaN or -inf: outside the domain

    def expression(self, lift: Lift, reference: Array, unit: float) -> cp.Expression:
        return (self.weight / unit) @ cp.vec(self.node.expression(lift, reference), order="F")
