"""The PAR arguments that a point leaves at an edge: a jump, a gap or a wall.

There a rounding error decides what ``par.value(expr.value)`` comes to, so their values are taken
from the user's own expressions.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical, flatten
from cvxpar._core.base.lookup import closest
from cvxpar._core.function.atom import ParAtom
from cvxpar._core.function.par import PAR
from cvxpar._core.symbolic.evaluate import Evaluator
from cvxpar._parse.affine import Affine
from cvxpar._parse.layout import Layout
from cvxpar._parse.terms import argument_slack


@dataclass(frozen=True, eq=False)
class Edges:
    """Hold the PAR arguments that count as being at an edge, one in each row.

    Row i of `matrix` @ v is, up to a constant, an argument that counts as being at `knot[i]`.
    `side` is 1 where it may lie above that, -1 where it may lie below, and 0 at a lone point.
    """

    layout: Layout
    sources: list[tuple[cp.Expression, Array]]  # each expression, and its rows that are here
    matrix: sp.csr_array
    size: Array  # of each row's terms
    knot: Array
    side: Array
    is_jump: Array  # or else what lies on the wrong side is forbidden

    def offsets(self, v: Array) -> Array:
        """Return how far each argument is above its knot, by the user's own expressions."""
        value = Evaluator(self.layout.values(v))
        parts = [flatten(value(expr), expr.shape)[rows] for expr, rows in self.sources]
        return np.concatenate(parts) - self.knot

    def wrong(self, v: Array) -> Array:
        """Mark the arguments that the user's own expressions put on the wrong side."""
        offsets = self.offsets(v)
        return np.where(self.side == 0, offsets != 0, self.side * offsets < 0)


def edges_at(arguments: list[tuple[ParAtom, Affine]], layout: Layout, v: Array) -> Edges | None:
    """Return the arguments that are at an edge at v, or None if there are none.

    An entry on a level is left out, since its value is prescribed.
    """
    sources = []
    matrices = []
    columns = []
    for atom, argument in arguments:
        par = atom.par
        f = par._pieces
        if argument.matrix is None and (_is_plain(argument) or _has_edges_on_levels_alone(par)):
            continue
        z = argument(v)
        slack = argument_slack(argument, v)
        knot = f.nearest_knot(z, slack)
        is_barred_below, is_barred_above = np.isinf(f.side_slopes(knot))
        is_there = (np.abs(z - knot) <= slack) | (f.distance_outside(z) > 0)
        matrix = canonical(argument.as_matrix(v.size))
        if par.levels.size:
            is_there &= (np.diff(matrix.indptr) > 1) | (closest(par.levels, knot) != knot)
        rows = np.flatnonzero(is_there & (is_barred_below | is_barred_above))
        if not rows.size:
            continue
        side = 1 * is_barred_below - is_barred_above
        beyond = np.nextafter(knot, np.where(side > 0, -np.inf, np.inf))
        is_jump = (f.distance_outside(beyond) == 0) & (side != 0)
        size = abs(matrix) @ np.abs(v) + np.abs(argument.offset)
        sources.append((atom.args[0], rows))
        matrices.append(matrix[rows])
        columns.append([each[rows] for each in (size, knot, side, is_jump)])
    if not sources:
        return None
    joined = map(np.concatenate, zip(*columns))
    return Edges(layout, sources, sp.csr_array(sp.vstack(matrices)), *joined)


def _is_plain(argument: Affine) -> bool:
    return bool(np.all(argument.scale == 1) and not argument.offset.any())


def _has_edges_on_levels_alone(par: PAR) -> bool:
    f = par._pieces
    if f.is_stacked:
        return np.array_equal(par.levels, f.knots)
    edges = f.knots[np.isinf(f.side_slopes(f.knots)).any(axis=0)]
    return bool(np.isin(edges, par.levels).all())
