"""Writing a tree of atoms in a program's own variable, scaled for the solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import dense
from cvxpar._core.function.atom import ParAtom
from cvxpar._core.function.par import from_pieces
from cvxpar._core.symbolic.evaluate import constant_value, fresh_copy
from cvxpar._core.symbolic.kinds import Kind, kind_of
from cvxpar._core.symbolic.tree import HOMOGENEOUS, Fixed, Leaf, Node, Opaque, Tree

_FINE_DENOMINATOR = 2**22  # of the fraction that stands for an exponent
_LARGEST_EXPONENT = 50  # that is factored out of an exponential, well short of overflow


@dataclass(frozen=True, eq=False)
class TreeWriter:
    """A TreeWriter turns a tree into a CVXPY expression or constraint in a program's variable.

    Given a `typical` point, it scales the atoms so that the solver's auxiliary variables are near
    size 1 there.
    """

    lift: Callable[[Matrix, Array], cp.Expression]  # (M, c) -> M @ (v - base) + c
    base: Array  # where the program is centred
    typical: Array | None

    def __call__(self, tree: Tree) -> Any:
        if isinstance(tree, Leaf):
            flat = self.lift(tree.matrix, tree.flat_value(self.base))
            expr = cp.reshape(flat, tree.shape, order="F")
            if not tree.sign:
                return expr
            return nonneg_wrap(expr) if tree.sign > 0 else nonpos_wrap(expr)
        if isinstance(tree, Fixed):
            return tree.constant
        return tree.atom if isinstance(tree, Opaque) else self._atom(tree)

    def unit(self, node: Node) -> float:
        """Return the size, at the typical point, of those arguments of a node that are scaled."""
        if self.typical is None or (node.degree() is None and not isinstance(node.atom, ParAtom)):
            return 1.0
        arguments = node.arguments(self.typical)
        arguments = arguments if kind_of(node.atom) in HOMOGENEOUS else arguments[:1]
        sizes = np.abs(np.concatenate([dense(argument).ravel() for argument in arguments]))
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        return float(sizes.mean()) if sizes.size else 1.0

    def _atom(self, node: Node) -> Any:
        atom = node.atom
        unit = self.unit(node)
        args = [self(child) for child in node.children]
        if isinstance(atom, ParAtom):
            f = atom.par._pieces
            height = unit * (np.abs(f.finite_slopes).max() or 1.0)
            par = from_pieces(f.rescaled(unit, height), atom.par.levels / unit)
            return height * ParAtom(args[0] / unit, par)
        if kind_of(atom) is Kind.EXP and self.typical is not None:
            shift = np.clip(np.nan_to_num(node.arguments(self.base)[0]), 0, _LARGEST_EXPONENT)
            return cp.multiply(np.exp(shift), cp.exp(args[0] - shift))
        if unit != 1:
            count = len(args) if kind_of(atom) in HOMOGENEOUS else 1
            args[:count] = [arg / unit for arg in args[:count]]
        if isinstance(atom, cp.Constraint):
            return fresh_copy(atom, args)
        if kind_of(atom) is Kind.QUAD_FORM and atom.is_atom_affine():
            copy = _normalised_form(*args)
        elif node.has_inexact_exponent():
            copy = cp.power(args[0], float(atom.p.value), max_denom=_FINE_DENOMINATOR)
        else:
            copy = atom.copy(args)
        return copy * unit ** (node.degree() or 0)


def _normalised_form(x: cp.Expression, matrix: cp.Expression) -> cp.Expression:
    """Factor the size out of a quadratic form, since CVXPY takes a tiny one for affine."""
    values = constant_value(matrix)
    size = float(abs(values).max()) or 1.0
    return size * cp.quad_form(x, values / size)
