"""A model as a well-scaled CVXPY problem in private variables."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import Wrap

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import column_squares, scaled
from cvxpar._core.base.precision import FEASIBILITY
from cvxpar._core.function.atom import wall_constraints
from cvxpar._core.function.par import PAR, from_pieces
from cvxpar._core.model.feasibility import row_violations
from cvxpar._core.model.losses import Factored, Squares
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._core.model.terms import Term
from cvxpar._solvers.backends.trees import TreeWriter

_NEAR = 1e-4  # of a step: how far a first answer is expected to be from the optimum


class _Unbounded(Wrap):
    """Hide an expression from CVXPY's interval analysis.

    CVXPY 1.9 bounds c * (A @ u) by [0, 0] for a dense A and a free u, and hands that to HiGHS and
    SCIP, which then cut off the optimum.
    """


@dataclass(frozen=True, eq=False)
class Argument:
    """Hold the rows of a term that can move, as a variable z in steps of `unit`."""

    rows: Array
    z: cp.Variable
    link: cp.Constraint
    unit: float
    par: PAR  # the term's PAR as a function of z, with kinks of size about 1
    weight: Array  # its weights in the program's objective


class Program:
    """A Program is a model's loss and constraints, written in a scaled variable u.

    Here v = base + step * u, and pinned entries are left out. The objective is
    (the model's objective - `constant`) / `unit`.

    Given a point `near` the optimum, it is the base, and expressions are scaled by their size
    there. Given `tangents`, a loss that needs them is replaced by a piecewise-linear one that
    touches it there. An `origin` sets the base alone. Without `scale`, variables and atoms keep the
    user's units.
    """

    def __init__(
        self,
        model: Model,
        unit: float | None = None,
        near: Array | None = None,
        tangents: list[Array] | None = None,
        scale: bool = True,
        origin: Array | None = None,
    ) -> None:
        self.tangents = tangents
        self.scale = scale
        self.model = model
        self.unit = unit or (model.units.objective if scale else 1.0)
        self.free = np.flatnonzero(model.lower < model.upper)
        typical = model.units.typical_point
        if near is not None:
            origin = near
            typical = near + _NEAR * (typical - model.centre)
        elif origin is not None:
            typical = origin + typical - model.centre
        else:
            origin = model.centre if scale else np.zeros(model.size)
        self.base = np.where(model.lower < model.upper, origin, model.lower)
        self.is_near = near is not None
        self._write = TreeWriter(self.lift_from_base, self.base, typical if scale else None)
        self.base[model.integer] = np.round(self.base[model.integer])
        self.step = model.units.step[self.free] if scale else np.ones(self.free.size)
        self.u = cp.Variable(max(self.free.size, 1))
        self.constant = model.smooth.constant + model.smooth.linear @ self.base
        self.arguments: list[Argument | None] = []
        self._scores: list[cp.Constraint] = []
        self.squares, self.others = self._loss()
        # The zero term keeps u in every problem built from this loss.
        self.loss = cp.sum([*self.squares, *self.others, 0 * self.u[0]])
        self.cones = [self._write(node) for node in model.cones]
        self.constraints = [*self._bounds(), *self._linear_rows(), *self.cones, *self._scores]
        stand_ins = (leaf for leaf in model.leaves() if leaf.variable is not None)
        self.constraints += [leaf.variable == self._write(leaf) for leaf in stand_ins]

    def box(self) -> tuple[Array, Array]:
        """Return bounds on u that every feasible point meets."""
        if not self.free.size:
            return np.zeros(1), np.zeros(1)
        low, high = ((end - self.base)[self.free] / self.step for end in self.model.box)
        return low, high

    def lift(self, matrix: Matrix, offset: Array) -> cp.Expression:
        """Write matrix @ v + offset as an expression in u."""
        return self.lift_from_base(matrix, matrix @ self.base + offset)

    def lift_from_base(self, matrix: Matrix, offset: Array) -> cp.Expression:
        """Write matrix @ (v - base) + offset as an expression in u."""
        if not self.free.size:
            return np.zeros((offset.size, 1)) @ self.u + offset
        if self.free.size < self.model.size:
            matrix = (sp.csc_array(matrix) if sp.issparse(matrix) else matrix)[:, self.free]
        expr = scaled(matrix, columns=self.step) @ self.u + offset
        return _Unbounded(expr) if expr.is_real() else expr

    def _loss(self) -> tuple[list[cp.Expression], list[cp.Expression]]:
        """Return the loss as two lists: its sums of squares, and its other terms."""
        model = self.model
        smooth = model.smooth
        free = self.free
        squares: list[cp.Expression] = []
        others = [cp.Constant(0.0)]
        linear = smooth.linear
        for rows, at in smooth.blocks():
            matrix = smooth.design.matrix
            matrix = scaled(matrix if len(smooth.rows) == 1 else matrix[at], rows.scale)
            offset = rows.offset
            if isinstance(rows, Factored) and self.is_near:
                # Its slope nearly cancels the linear term, which is best done before the solver.
                here = matrix @ self.base + offset
                offset = -(matrix @ self.base)
                linear = linear + matrix.T @ (2 * rows.weight * here)
                self.constant += rows.weight @ here**2
            argument = self.lift(matrix, offset)
            if rows.needs_tangents and self.tangents is not None:
                touching = [smooth.design.product(v)[at] for v in self.tangents]
                score = cp.Variable(argument.size)  # or each tangent would repeat the data
                self._scores.append(score == argument)
                others.append(rows.minorant(score, self.unit, touching))
                continue
            term = rows.expression(argument, self.unit)
            if isinstance(rows, Squares):
                squares.append(term)
            else:
                others.append(term)
        if linear[free].any():
            others.append((linear[free] * self.step / self.unit) @ self.u)
        if smooth.has_ridge:
            distance = self.base - smooth.centre
            self.constant += smooth.ridge @ np.where(model.lower < model.upper, 0, distance**2) / 2
            if free.size:
                root = np.sqrt(smooth.ridge[free] / (2 * self.unit))
                moved = cp.multiply(root * self.step, self.u) + root * distance[free]
                squares.append(cp.sum_squares(moved))
        for each in model.symbolic:
            others.append((each.weight / self.unit) @ cp.vec(self._write(each.node), order="F"))
        return squares, others

    def _bounds(self) -> list[cp.Constraint]:
        if not self.free.size:
            return [self.u == 0]
        constraints = []
        for sign, bound in ((-1, self.model.lower), (1, self.model.upper)):
            end = (bound - self.base)[self.free] / self.step
            at = np.flatnonzero(np.isfinite(end))
            if at.size:
                constraints.append(sign * self.u[at] <= sign * end[at])
        whole = np.flatnonzero(self.model.integer[self.free])
        if whole.size:
            constraints.append(self.u[whole] == cp.Variable(whole.size, integer=True))
        return constraints

    def _linear_rows(self) -> list[cp.Constraint]:
        rows = self.model.rows
        self._row_groups = []
        if not len(rows):
            return []
        size = self._row_sizes(rows.matrix)
        if not size.all():  # these rows have no entry that can move
            missed = row_violations(self.model, rows, self.base) > FEASIBILITY
            if missed[size == 0].any():
                raise NoOptimum("infeasible")
        size = size if self.scale else 1.0 * (size > 0)
        at_base = rows.value(self.base)
        for equal in (True, False):
            at = np.flatnonzero((size > 0) & (rows.equal == equal))
            if at.size:
                matrix = scaled(rows.matrix[at], 1 / size[at])
                value = self.lift_from_base(matrix, at_base[at] / size[at])
                self._row_groups.append((at, size[at], value == 0 if equal else value <= 0))
        return [constraint for _, _, constraint in self._row_groups]

    def _row_sizes(self, matrix: Matrix) -> Array:
        steps = np.zeros(self.model.size)
        steps[self.free] = self.step
        return np.sqrt(column_squares(matrix.T, steps**2))

    def argument(self, term: Term) -> Argument | None:
        """Declare a term's argument. Rows that cannot move go into `constant`."""
        moves = self._row_sizes(term.matrix) > 0
        z = term.snapped(self.base)
        if term.pieces.distance_outside(z)[~moves].any():
            raise NoOptimum("infeasible")
        self.constant += term.weight[~moves] @ term.pieces.inside(z)[~moves]
        argument = None
        if moves.any():
            rows = np.flatnonzero(moves)
            unit = 1.0
            height = 1.0
            if self.scale:
                unit = self.model.units.argument(term)
                height = unit * term.pieces.kink
                if not height:
                    height = self.unit / (term.weight.max() or 1.0)
            pieces = term.pieces.rescaled(unit, height)
            par = from_pieces(pieces, term.par.levels / unit)._take(rows)
            z = cp.Variable(rows.size)
            link = self.lift(term.matrix[rows] / unit, term.offset[rows] / unit) == z
            argument = Argument(rows, z, link, unit, par, term.weight[rows] * height / self.unit)
            self.constraints.append(link)
        self.arguments.append(argument)
        return argument

    def convex_penalty(self, argument: Argument) -> cp.Expression | float:
        """Return a convex term's cost. Rows with no weight only add their walls as constraints."""
        z = argument.z
        used = argument.weight > 0
        if not used.all():
            self.constraints += wall_constraints(argument.par._pieces.take(~used), z[~used])
        if not used.any():
            return 0.0
        return argument.weight[used] @ argument.par._take(used).elementwise(z[used])

    def problem(self, penalty: Any = 0.0, extra: list[cp.Constraint] | None = None) -> cp.Problem:
        return cp.Problem(cp.Minimize(self.loss + penalty), [*self.constraints, *(extra or ())])

    def vector(self, u: Array | None = None) -> Array:
        """Return v for a value of u, by default that of the last solution."""
        v = self.base.copy()
        v[self.free] += self.step * (self.u.value if u is None else u)[: self.free.size]
        v[self.model.integer] = np.round(v[self.model.integer])
        return v

    def point(self) -> Point:
        """Return the last solution with its duals, in the model's units."""
        model = self.model
        point = Point(model.clip(self.vector()))
        if self.constraints and all(c.dual_variables[0].value is None for c in self.constraints):
            return point
        multipliers = np.zeros(len(model.rows))
        for at, size, constraint in self._row_groups:
            multipliers[at] = self.unit * constraint.dual_value / size
        duals = [
            [_times(d.value, self.unit / self._write.unit(node)) for d in cone.dual_variables]
            for node, cone in zip(model.cones, self.cones)
        ]
        links = [np.full(term.weight.size, np.nan) for term in model.terms]
        for link, argument in zip(links, self.arguments):
            if argument:
                link[argument.rows] = self.unit * argument.link.dual_value / argument.unit
        return Point(point.v, multipliers, duals, negative_gradient=np.concatenate([*links, []]))


def _times(dual: Array | None, factor: float) -> Array | None:
    """Scale a dual value, which is None for the kinds of constraint that CVXPY gives no dual."""
    return None if dual is None else dual * factor
