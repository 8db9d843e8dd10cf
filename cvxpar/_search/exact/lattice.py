"""A quadratic model as integer least squares, in the bases that may give a small search tree."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import dense, mirrored, outer_gram, scaled, upper_factor
from cvxpar._core.model.model import Model
from cvxpar._proof.checks.unimodular import is_unimodular
from cvxpar._search.exact.enumeration import Choices, SphereTree
from cvxpar._search.exact.reduction import lll
from cvxpar._search.shared.beam import factor_sorted
from cvxpar._search.shared.level_search import Search
from cvxpar._search.shared.level_table import UNBOUNDED_INDEX
from cvxpar._search.shared.quadratics import Expansion, parabola, unit_rows

_EQUALITY_WEIGHT = 1e4  # against the loss's rows; a square that is 0 where feasible costs no point
_SINGULAR = 1e-4  # of a typical column: the ridge that makes the factor regular, and is paid back
_DEPENDENT = 1e-11  # a pivot this far below the largest is rounding error
_BALANCED = 1e-9  # of its terms: what rounding leaves of a gradient that is 0
_CANCELLED = 1e-12  # of a square that is added and taken off again, for its rounding
_MAX_LISTED = 2_000_000  # levels of all the entries
_MAX_REDUCED = 150  # entries


@dataclass(frozen=True, eq=False)
class Basis:
    """A Basis is a tree, whose leaves times `change` are steps from the lattice's origin."""

    tree: SphereTree
    change: Array


class Lattice:
    """A Lattice bounds a quadratic model from below by an integer least-squares problem.

    For x, the discrete entries' steps from the rounded root, a feasible point costs at least

    constant + |upper @ x + offset|^2 + slope @ x + the costs of its levels.

    The continuous entries are minimised out. The inequalities enter by their multipliers alone.
    """

    def __init__(self, search: Search, model: Model) -> None:
        self.table = search.table.take(search.table.gaps > 0)
        self.origin = self.table.nearest(search.root.v)
        self.shared = model.smooth.design.shared
        free = _movable_continuous(search)
        about = Expansion.of(model, search.root, np.r_[free, self.table.entries])
        steps = np.r_[model.units.step[free], self.table.step]
        matrix, offset = _with_equalities(model, about, steps)
        slope = about.gradient * steps
        self.slope = slope[free.size :]
        self.constant = about.value + _fixed_cost(search)

        offset = self._move_to_origin(about.v, matrix[:, free.size :], offset)
        pull = self._charge_slopes_at_bounds(search, about, free, slope[: free.size])
        self._eliminate(matrix, offset, pull, _slope_noise(model, about, free, steps))

    def _move_to_origin(self, root: Array, columns: Array, offset: Array) -> Array:
        """Count the discrete entries' steps from `origin`, not the root, and return the offset."""
        table = self.table
        start = (table.value(self.origin) - root[table.entries]) / table.step
        self.constant += self.slope @ start
        return offset + columns @ start

    def _charge_slopes_at_bounds(
        self, search: Search, about: Expansion, free: Array, slope: Array
    ) -> Array:
        """Add the least cost of each continuous entry's slope to the constant.

        A slope costs least at the bound that it points away from. Return the slopes for which that
        bound is infinite, and 0 for the others.
        """
        lower, upper = search.relaxed.box
        gradient = about.gradient[: free.size]
        way = np.where(gradient > 0, lower[free], upper[free]) - about.v[free]
        is_bounded = np.isfinite(way)
        self.constant += gradient[is_bounded] @ way[is_bounded]
        return np.where(is_bounded, 0, slope)

    def _eliminate(self, matrix: Array, offset: Array, pull: Array, noise: float) -> None:
        """Minimise over the first columns, whose slope is `pull`."""
        used = np.r_[matrix[:, : pull.size].any(axis=0), np.ones(self.table.size + 1, dtype=bool)]
        data = np.c_[matrix, offset][:, used]
        count = int(used[: pull.size].sum())
        factor = np.zeros((used.sum(), used.sum()))
        factor[: len(data)] = upper_factor(data)
        self.upper = factor[count:-1, count:-1]
        self.offset = factor[count:-1, -1]
        self.constant += factor[-1, -1] ** 2
        if pull.any():
            head = factor[:count, :count].T
            wanted = pull[used[: pull.size]] / 2
            w = la.lstsq(head, wanted, lapack_driver="gelsy")[0] if count else wanted
            left = np.linalg.norm(np.r_[head @ w - wanted, pull[~used[: pull.size]]])
            self.constant -= w @ (w + 2 * factor[:count, -1])
            self.slope = self.slope - 2 * w @ factor[:count, count:-1]
            if left > noise + _BALANCED * np.linalg.norm(wanted):
                self.constant = -np.inf

    def bases(self) -> Iterator[Basis]:
        """Yield the bases that are worth trying, the cheapest to set up first."""
        table = self.table
        size = self.table.size
        if self.constant == -np.inf:
            return
        is_listed = size * float(table.gaps.max()) <= _MAX_LISTED
        if is_listed:
            yield self._listed(is_sorted=True, is_centred=False)
        pivots = np.abs(self.upper.diagonal())
        if pivots.min() <= _DEPENDENT * pivots.max():
            return
        if table.is_grid.all() and (size <= _MAX_REDUCED or not is_listed):
            yield self._reduced()
        if is_listed:
            yield self._listed(is_sorted=True, is_centred=True)
            yield self._listed(is_sorted=False, is_centred=True)

    def indices(self, basis: Basis, leaves: Array) -> tuple[Array, Array]:
        """Return the leaves as indices of the table, and which lie within its outer levels."""
        table = self.table
        steps = leaves @ basis.change.T
        if basis.tree.options is None:
            capped = np.clip(steps, -2 * UNBOUNDED_INDEX, 2 * UNBOUNDED_INDEX)
            indices = self.origin + capped.round().astype(int)
            return table.clip(indices), np.all(table.clip(indices) == indices, axis=1)
        values = table.value(self.origin) + table.step * steps
        return table.closest(values), np.ones(len(leaves), dtype=bool)

    def _listed(self, is_sorted: bool, is_centred: bool) -> Basis:
        """Return a basis that keeps each entry on its own levels.

        An entry's slope stays in the costs of its levels, unless `is_centred`.
        """
        table = self.table
        indices, real = table.window(self.origin, int(table.gaps.max()))
        x = (table.value(indices) - table.value(self.origin)) / table.step
        costs = table.cost(indices) + self.slope * x
        slope, curvature = parabola(x, costs)
        typical = np.mean(np.sum(self.upper**2, axis=0)) or 1.0
        ridge = curvature / 2 + _SINGULAR**2 * typical
        slope = slope * is_centred
        costs = costs - x * (slope + ridge * x)
        least = costs.min(axis=0)
        matrix = np.vstack([self.upper, np.diag(np.sqrt(ridge))])
        order = self._sorted(matrix) if is_sorted else np.arange(table.size)
        options = [Choices(x[real[:, j], j], costs[real[:, j], j] - least[j]) for j in order]
        constant = least.sum() - _CANCELLED * np.abs(least).sum()
        return self._basis(matrix, slope, np.eye(table.size)[:, order], constant, options)

    def _reduced(self) -> Basis:
        """Return a reduced basis over all the integers, whatever the outer levels."""
        table = self.table
        rise = table.cost(table.first + 1) - table.cost(table.first)

        def reduce() -> Array:
            order = self._sorted(self.upper)
            change = np.eye(table.size)[:, order]
            if table.size > _MAX_REDUCED:
                return change
            reduction = lll(upper_factor(self.upper[:, order]))
            # Any other matrix would leave some of the lattice's points out of the tree.
            return change @ reduction if is_unimodular(reduction) else change

        change = self.shared((self.upper,), reduce)
        return self._basis(self.upper, self.slope + rise, change, table.cost(self.origin).sum())

    def _sorted(self, matrix: Array) -> Array:
        factor = factor_sorted(mirrored(outer_gram(matrix.T)), np.ones(self.table.size))
        return factor.order if factor else np.arange(self.table.size)

    def _basis(
        self,
        matrix: Array,
        slope: Array,
        change: Array,
        constant: float,
        options: list[Choices] | None = None,
    ) -> Basis:
        """Complete the square, in the coordinates that `change` maps to x."""
        offset = np.pad(self.offset, (0, len(matrix) - self.offset.size))
        factor = upper_factor(np.c_[matrix @ change, offset])
        size = len(change)
        upper = factor[:size, :size]
        offset = factor[:size, -1]
        rest = factor[size:, -1]
        w = la.solve_triangular(upper, slope @ change / 2, trans="T")
        constant += self.constant + rest @ rest - w @ (w + 2 * offset) - _CANCELLED * w @ w
        centre = -la.solve_triangular(upper, offset + w)
        return Basis(SphereTree(upper, centre, constant, options), change)


def _movable_continuous(search: Search) -> Array:
    """Return the continuous entries that their bounds do not pin."""
    lower, upper = search.relaxed.box
    return search.free[(lower < upper)[search.free]]


def _fixed_cost(search: Search) -> float:
    """Return the cost of the discrete entries that have only one level."""
    fixed = search.table.take(search.table.gaps == 0)
    return fixed.cost(fixed.first).sum()


def _slope_noise(model: Model, about: Expansion, free: Array, steps: Array) -> float:
    """Return the norm that rounding alone may leave in the continuous entries' slopes."""
    size = abs(model.smooth.linear) + model.coupling.adjoint_size(about.multipliers)
    return float(_BALANCED * np.linalg.norm(size[free] * steps[: free.size]))


def _with_equalities(model: Model, about: Expansion, steps: Array) -> tuple[Array, Array]:
    """Return the loss's rows under heavy ones for the equalities, and their values at v.

    The columns are in units of `steps`.
    """
    matrix = dense(scaled(about.matrix, columns=steps))
    rows = model.coupling.take(model.coupling.equal)
    equalities, norms = unit_rows(rows, about.entries, steps)
    weight = _EQUALITY_WEIGHT * np.sqrt(np.sum(matrix**2, axis=0).max())
    offset = np.r_[weight * rows.value(about.v) / norms, np.zeros(len(matrix))]
    return np.vstack([weight * dense(equalities), matrix]), offset
