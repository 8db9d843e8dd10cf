"""A PAR as a CVXPY atom, and its canonical form."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import nonneg_wrap
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

from cvxpar._core.base import inputs
from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import dense, selection
from cvxpar._core.base.lookup import pick, ranges
from cvxpar._core.function.pieces import Pieces
from cvxpar._core.function.slack import slack_of

# First-order solvers overshoot a wall by about 1e-4, and CVXPY recomputes the objective at their
# answer. Without this slack, relative to the size of the walls, "optimal" would come with inf.
WALL_SLACK = 2e-3


def as_argument(x: Any) -> cp.Expression:
    if not isinstance(x, cp.Expression):
        if isinstance(x, list | tuple) and any(isinstance(e, cp.Expression) for e in x):
            raise TypeError("expr is a list of expressions; join them with cp.hstack.")
        return cp.Constant(inputs.as_floats(x, "expr"))
    if x.is_complex():
        raise TypeError(
            "expr is complex. For a square grid, apply the PAR to cp.real(expr) and cp.imag(expr). "
            f"For any other set of points, {inputs.CONSTELLATIONS}"
        )
    return x


class ParAtom(Elementwise):
    r"""Apply a PAR to each entry. A convex one is the maximum of its affine pieces,

    .. math::

        \Psi(x) = \max_k \, (a_k x + c_k) \quad \text{for } x \text{ between the walls},

    and a concave one is their minimum.
    """

    def __init__(self, x: Any, par: Any) -> None:
        """Apply `par` to `x`. It is a `PAR`, typed as Any because its file imports this one."""
        self.par = par
        super().__init__(as_argument(x))

    def get_data(self) -> list[Any]:
        return [self.par]

    def name(self) -> str:
        text = f"{self.par!r}({self.args[0].name()})"
        if self.is_dcp_atom:
            return text
        # A DCPError prints the offending node, which makes this the place for the cure.
        return text + ' [not convex: call cvxpar.solve(problem) or problem.solve(method="par")]'

    def numeric(self, values: list[Array]) -> Array:
        x = dense(values[0])
        f = self.par._pieces
        if f.is_discontinuous:  # no first-order solver sees it, so it needs no slack at a wall
            slack = slack_of(self.args[0])
            knot = f.nearest_knot(x, slack)
            return self.par.value(np.where(np.abs(x - knot) <= slack, knot, x))
        size = np.maximum(np.abs(f.knots).max(axis=-1), np.ptp(f.knots, axis=-1))
        inside = np.clip(x, *f.walls)
        slack = WALL_SLACK * np.where(size > 0, size, 1)
        return self.par.value(np.where(np.abs(x - inside) <= slack, inside, x))

    def sign_from_args(self) -> tuple[bool, bool]:
        return bool(np.all(self.par._pieces.minimum >= 0)), False

    def is_atom_convex(self) -> bool:
        return self.par.is_convex

    def is_atom_concave(self) -> bool:
        # A straight PAR with a wall cannot be monotone in both roles, so a composed one is convex.
        return self.par.is_concave and (not self.par.is_convex or self.args[0].is_affine())

    def is_incr(self, idx: int) -> bool:
        if self.is_only_concave:
            return _never_rises(self.par._pieces.negated, self.args[0])
        return _never_falls(self.par._pieces, self.args[0])

    def is_decr(self, idx: int) -> bool:
        if self.is_only_concave:
            return _never_falls(self.par._pieces.negated, self.args[0])
        return _never_rises(self.par._pieces, self.args[0])

    @property
    def is_dcp_atom(self) -> bool:
        return bool(self.par.is_convex or self.par.is_concave)

    @property
    def is_only_concave(self) -> bool:
        return bool(self.par.is_concave and not self.par.is_convex)

    def is_pwl(self) -> bool:
        return self.is_dcp_atom and self.args[0].is_pwl()

    def atoms(self) -> list[type]:
        # CVXPY picks cones by the atoms it knows; abs tells it to expect inequalities.
        return list(dict.fromkeys([*super().atoms(), cp.abs]))

    def _domain(self) -> list[cp.Constraint]:
        return wall_constraints(self.par._pieces, self.args[0])

    def _grad(self, values: list[Array]) -> list[Any]:
        low, high = self.par.subdifferential(dense(values[0]).ravel(order="F"))
        if np.isnan(low).any():
            return [None]
        return [sp.diags_array(np.clip(0.0, low, high), format="csc")]


def _never_falls(f: Pieces, x: cp.Expression) -> bool:
    unreached = x.is_nonneg() & (f.edges[..., 1:] <= 0)
    return not f.is_discontinuous and bool(np.all(unreached | (f.slopes >= 0)))


def _never_rises(f: Pieces, x: cp.Expression) -> bool:
    unreached = x.is_nonpos() & (f.edges[..., :-1] >= 0)
    return not f.is_discontinuous and bool(np.all(unreached | (f.slopes <= 0)))


def par_canon(
    expr: ParAtom, args: list[cp.Expression], solver_context: Any = None
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Return a convex PAR's epigraph, a concave one's hypograph, or a straight one's line."""
    f = expr.par._pieces
    if expr.is_only_concave:
        t, constraints = _epigraph(f.negated, args[0])
        return -t, constraints
    t, constraints = (_line if f.is_concave else _epigraph)(f, args[0])
    return nonneg_wrap(t) if expr.is_nonneg() else t, constraints


def _line(f: Pieces, argument: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
    x = cp.vec(argument, order="F")
    piece = np.full(x.size, f.span[0])
    line = cp.multiply(pick(f.finite_slopes, piece), x) + f.on_piece(piece, np.zeros(1))
    return cp.reshape(line, argument.shape, order="F"), wall_constraints(f, x)


def _epigraph(f: Pieces, argument: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Return the epigraph form of a convex PAR. An even one needs only the pieces right of 0."""
    x = cp.vec(argument, order="F")
    constraints = []
    first, last = f.span
    if _is_even(f) and last - first > 2:
        size = cp.Variable(x.size)
        constraints = [x <= size, -x <= size]
        if np.isfinite(f.walls[1]):
            constraints.append(size <= f.walls[1])
        x = size
        first = int(f.knots.searchsorted(0, side="right"))
    else:
        if not isinstance(argument, cp.Variable) and np.max(last - first) > 1:
            # Every piece would repeat the argument's matrix.
            copy = cp.Variable(x.size)
            constraints = [copy == x]
            x = copy
        constraints += wall_constraints(f, x)
    piece, entry = ranges(np.full(x.size, first), np.full(x.size, last + 1 - first))
    t = cp.Variable(x.size)
    constraints.append(above_pieces(t, f, x, entry, piece))
    return cp.reshape(t, argument.shape, order="F"), constraints


def above_pieces(
    t: cp.Expression, f: Pieces, x: cp.Expression, entry: Array, piece: Array
) -> cp.Constraint:
    """Constrain t[entry] to lie above the line of `piece` at x[entry], for each listed pair."""
    f = f.take(entry)
    slopes = selection(entry, x.size, pick(f.finite_slopes, piece))
    lines = slopes @ x + f.on_piece(piece, np.zeros(1))
    return lines <= selection(entry, x.size) @ t


def wall_constraints(f: Pieces, x: cp.Expression) -> list[cp.Constraint]:
    low, high = f.walls
    constraints = []
    if f.is_stacked:
        above, below = (np.flatnonzero(np.isfinite(end)) for end in f.walls)
        if above.size:
            constraints.append(x[above] >= low[above])
        if below.size:
            constraints.append(x[below] <= high[below])
    else:
        if np.isfinite(low):
            constraints.append(x >= low)
        if np.isfinite(high):
            constraints.append(x <= high)
    return constraints


def _is_even(f: Pieces) -> bool:
    if f.is_stacked:
        return False
    return np.array_equal(f.knots, -f.knots[::-1]) and np.array_equal(f.slopes, -f.slopes[::-1])


CANON_METHODS[ParAtom] = par_canon
