"""A term of the loss that stays a tree of CVXPY atoms."""

from dataclasses import dataclass

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import flatten
from cvxpar._core.model.blocks import Sum
from cvxpar._core.model.curves import Curve
from cvxpar._core.model.functions import Maxima
from cvxpar._core.symbolic.tree import Node, nearby_values


@dataclass(frozen=True, eq=False)
class SymbolicTerm:
    """A SymbolicTerm is weight @ node, a convex term of the loss."""

    node: Node
    weight: Array
    form: Sum | None = None  # the same function in blocks, if it is recognised

    def value(self, v: Array) -> float:
        if self.form:
            return self.form.value(v)
        value = float(self._weighted(self.node.value(v)).sum())
        return value if value > -np.inf else np.inf  # NaN or -inf: outside the domain

    def _weighted(self, values: Array) -> Array:
        used = self.weight != 0
        with np.errstate(over="ignore"):
            return self.weight[used] * np.real(flatten(values, self.node.atom.shape)[used])

    def rounding(self, v: Array, magnitude: Array, relative: float, either_way: bool) -> float:
        """Estimate how far the value can fall when each sum in it errs by `relative`.

        With `either_way`, a rise counts too.
        """
        value = self.node.value(v)
        here = self._weighted(value)
        if not np.isfinite(here).all():
            return 0.0
        nearby = nearby_values(self.node, v, lambda leaf: relative * leaf.size_at(magnitude))
        falls = np.nan_to_num([here - self._weighted(each) for each in nearby], posinf=0, neginf=0)
        is_tame = self.form and not any(isinstance(b.function, Curve) for b in self.form.blocks)
        either_way |= bool(is_tame) or not self.node.may_have_pole()
        change = (np.abs(falls) if either_way else falls).max(axis=0, initial=0).sum()
        inexact = np.abs(self._weighted(self.node.inexactness(value))).sum()
        return float(change + relative * np.abs(here).sum() + inexact)

    @property
    def is_nonneg(self) -> bool:
        atom = self.node.atom
        weight = self.weight
        has_weights_sign = np.where(weight > 0, atom.is_nonneg(), atom.is_nonpos())
        return bool(np.all((weight == 0) | has_weights_sign))

    def subgradient(self, v: Array) -> Array:
        """Return a subgradient at v, or else 0 where none is known."""
        if self.form and len(self.form.blocks) == 1:
            (block,) = self.form.blocks
            if isinstance(block.function, Maxima):  # CVXPY has none for the infinity norm
                slope = block.function.slope(block.argument(v))
                return block.design.adjoint(block.scale * slope) + self.form.linear
        return np.nan_to_num(self.node.backward(v, self.weight), posinf=0, neginf=0)
