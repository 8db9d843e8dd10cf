"""A dual active-set method for a small or tall model whose quadratic loss is strictly convex.

The coordinates z are the entries of v and the other rows. With slopes w on them, the loss is least
at z = z0 - Q w. The dual is then a quadratic plus one piecewise-linear function of each w. A sweep
of coordinate descent finds which coordinates are on kinks, and a Newton step on those follows.
It takes a handful of each, and every one costs far less than an interior-point step.
"""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.linalg import blas, lapack

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import cholesky, dense, mirrored, substitute, times
from cvxpar._core.base.lookup import Computed, Numbers
from cvxpar._core.base.precision import TINY
from cvxpar._core.model.feasibility import score
from cvxpar._core.model.functions import Piecewise
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Duals, Point
from cvxpar._core.model.smooth import SmoothLoss
from cvxpar._proof.bound import Bound, closes
from cvxpar._proof.checks.fenchel import fenchel_bound
from cvxpar._solvers.interior.tables import Table, entry_tables, flat_table, row_table
from cvxpar._solvers.witnesses.candidates import balanced, on_kinks
from cvxpar._solvers.witnesses.interior import explained

_MAX_BLOCKED = 5  # Newton steps in a row; a sweep frees slopes more cheaply
_FEW_ON_EDGES = 50  # with more, and a large share of all, the semismooth method is quicker
_MAX_SWEEPS = 40
_DEPENDENT = 1e-13  # added to the unit diagonal, since the rows on kinks may repeat one another
_LEAST_PIVOT = 1e-5  # of a unit diagonal's factor; below it the inverse has too few digits


def active_set(model: Model, tol: float) -> tuple[Point, Bound] | None:
    """Return the optimum with its duals and a bound within `tol`, or None if that fails."""
    if (inverse := _inverse_hessian(model.smooth)) is None:
        return None
    assert model.composite is not None
    matrix, offset, tables = _coordinates(model)
    gradient = model.smooth.gradient(np.zeros(model.size)) - model.smooth.linear
    unconstrained = times(inverse, -(gradient + model.composite.separable.linear))
    response = blas.dgemm(1.0, inverse, matrix, trans_b=True) if len(matrix) else matrix.T
    quadratic = np.block([[inverse, response], [response.T, matrix @ response]])
    z0 = np.concatenate([unconstrained, matrix @ unconstrained + offset])
    dual = _Dual(quadratic, z0, tables)
    for _ in range(_MAX_SWEEPS):
        if not dual.sweep() and dual.is_exact:
            return _checked(model, dual, inverse, tol)
        if not dual.newton_step():
            break
    return None


def _inverse_hessian(smooth: SmoothLoss) -> Array | None:
    hessian = smooth.design.gram(smooth.peak_curvature) + np.diag(smooth.ridge)
    size = np.sqrt(hessian.diagonal()) + TINY
    lower = cholesky(np.asfortranarray(hessian / size / size[:, None]))
    if lower is None or not lower.diagonal().min() > _LEAST_PIVOT:
        return None
    inverse = np.tril(lapack.dpotri(lower, lower=True, overwrite_c=True)[0]) / size / size[:, None]
    return mirrored(inverse)


def _coordinates(model: Model) -> tuple[Array, Array, list[Table]]:
    """Return the coordinates after v, as matrix @ v + offset, and every coordinate's table."""
    composite = model.composite
    rows = model.coupling
    assert composite is not None
    tables = entry_tables(composite.separable, np.arange(model.size))
    end = model.size + len(rows)
    if len(rows):
        lower = np.where(rows.equal, 0, -np.inf)
        tables.append(flat_table(np.arange(model.size, end), lower, np.zeros(len(rows))))
    matrices = [dense(rows.design.matrix)]
    offsets = [rows.offset]
    for block in composite.blocks:
        f = block.function
        assert isinstance(f, Piecewise)
        tables.append(row_table(np.arange(end, end + f.weight.size), f.pieces, f.weight))
        end += f.weight.size
        matrices.append(block.scale[:, None] * dense(block.design.matrix))
        offsets.append(block.offset)
    return np.concatenate(matrices), np.concatenate(offsets), tables


def _listed_lookups(table: Table, diagonal: Array) -> Iterator[tuple[Numbers, ...]]:
    """Return three lists for each coordinate.

    They hold its edges, its slopes with a wall at either end, and the values of z + diagonal * w
    at which its state changes.
    """
    edges, slopes = table.expanded()
    shifts = diagonal[:, None] * slopes
    changes = np.stack([edges[:, :-1] + shifts, edges[:, 1:] + shifts], axis=2)
    changes = changes.reshape(len(shifts), 2 * shifts.shape[1])
    walled = ([-np.inf, *row, np.inf] for row in slopes.tolist())
    return zip(edges.tolist(), walled, changes.tolist())


def _computed_lookups(table: Table, diagonal: Array) -> Iterator[tuple[Numbers, ...]]:
    """Return what `_listed_lookups` does, with each number computed when it is asked for.

    That saves storing them, since a sweep looks at only a few of many pieces.
    """

    def lookup(i: int, q: float) -> tuple[Numbers, ...]:
        edges, slopes = table.row(i)
        count = len(slopes)

        def walled(k: int) -> float:
            if k == 0:
                return -np.inf
            return np.inf if k > count else slopes[k - 1]

        def change(k: int) -> float:
            return edges[(k + 1) // 2] + q * slopes[k // 2]

        return edges, Computed(walled, count + 2), Computed(change, 2 * count)

    return (lookup(i, q) for i, q in enumerate(diagonal.tolist()))


class _Dual:
    """Hold the dual's slopes w, and the coordinates z that go with them.

    A coordinate's `state` is 2k on its edge k, and 2k + 1 inside the piece that follows.
    """

    def __init__(self, quadratic: Array, z: Array, tables: list[Table]) -> None:
        self.quadratic = quadratic
        self.z = z
        self.w = np.zeros(z.size)
        self.state = [-1] * z.size
        self.is_exact = False
        self.diagonal = quadratic.diagonal() + TINY
        self.tables: list[tuple[Numbers, ...]] = [()] * z.size
        for table in tables:
            lookups = _computed_lookups if table.is_long else _listed_lookups
            for i, lookup in zip(table.at.tolist(), lookups(table, self.diagonal[table.at])):
                self.tables[i] = lookup

    def sweep(self) -> bool:
        """Minimise along each w in turn, and say whether any coordinate changed its state."""
        z = self.z
        w = self.w.tolist()
        before = self.state.copy()
        for i, (q, (edges, slopes, changes)) in enumerate(zip(self.diagonal.tolist(), self.tables)):
            target = z.item(i) + q * w[i]
            state = self.state[i] = bisect_left(changes, target)
            new = slopes[state // 2 + 1] if state % 2 else (target - edges[state // 2]) / q
            if new != w[i]:
                z = blas.daxpy(self.quadratic[i], z, a=w[i] - new)
                w[i] = new
        self.z = z
        self.w = np.array(w)
        return self.state != before

    def on_edges(self) -> tuple[Array, Array, Array, Array]:
        """Return the coordinates that are on an edge, that edge, and the slopes on its sides."""
        rows = [
            (i, edges[state // 2], slopes[state // 2], slopes[state // 2 + 1])
            for i, (state, (edges, slopes, _)) in enumerate(zip(self.state, self.tables))
            if not state % 2
        ]
        at, edge, low, high = np.reshape(rows, (-1, 4)).T
        return at.astype(int), edge, low, high

    def newton_step(self) -> bool:
        """Take a Newton step that holds coordinates on their edges, and say whether it worked.

        A coordinate is freed when its slope runs into that of a piece beside its edge.
        """
        at, edge, low, high = self.on_edges()
        if at.size > max(_FEW_ON_EDGES, self.z.size / 4):
            return False
        for count in range(_MAX_BLOCKED):
            block = self.quadratic[at][:, at]
            size = np.sqrt(self.diagonal[at])
            if (lower := cholesky((block / size / size[:, None]).T, _DEPENDENT)) is None:
                return False
            w = self.w[at]
            miss = self.z[at] - edge
            step = substitute(lower, miss / size) / size
            moves = _within(step, np.minimum(low - w, 0), np.maximum(high - w, 0))
            move, blocked = min(moves, key=lambda m: m[0] @ (times(block, m[0]) / 2 - miss))
            self.w[at] += move
            self.z -= times(self.quadratic[at].T, move)
            self.is_exact = not (count or blocked.any())
            if not blocked.any():
                break
            at, edge, low, high = (each[~blocked] for each in (at, edge, low, high))
        return bool(np.isfinite(self.z).all())


def _within(step: Array, low: Array, high: Array) -> list[tuple[Array, Array]]:
    """Return two moves within the limits, each with a mask of the entries that are blocked.

    One is the step clipped to the limits, and the other is the step cut short at the first.
    """
    clipped = np.clip(step, low, high)
    share = np.divide(clipped, step, out=np.ones(step.size), where=step != 0)
    length = share.min(initial=1)
    return [(clipped, share < 1), (length * step, (share == length) & (length < 1))]


def _checked(model: Model, dual: _Dual, inverse: Array, tol: float) -> tuple[Point, Bound] | None:
    assert model.composite is not None
    at, edge, *_ = dual.on_edges()
    dual.z[at] = edge
    v = on_kinks(model, dual.z[: model.size])
    heights = [block.offset.size for block in model.composite.blocks]
    ends = np.cumsum([model.size, len(model.coupling), *heights])
    multipliers, *blocks = (dual.w[start:end] for start, end in pairwise(ends))
    smooth = model.smooth
    duals = Duals(smooth.slope(smooth.design.forward(v)), multipliers, blocks)

    def correction(error: Array) -> Duals:
        change = smooth.peak_curvature * smooth.design.product(times(inverse, error))
        return replace(duals.times(0.0), slopes=change)

    bound = fenchel_bound(model, balanced(model, duals, correction), near=v)
    return explained(model, v, bound) if closes(model, v, score(model, v), bound, tol) else None
