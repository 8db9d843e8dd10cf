"""The model: a problem as "loss + weighted PAR terms, under constraints" on one flat vector."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxpar._base.arrays import Array
from cvxpar._base.linalg import column_squares, selection
from cvxpar._base.precision import FEASIBILITY, ROUNDING
from cvxpar._model import residuals
from cvxpar._model import units as scaling
from cvxpar._model.design import Design
from cvxpar._model.point import Evaluation, NoOptimum, Point
from cvxpar._model.rows import LinearRows
from cvxpar._model.separable import Separable, separate
from cvxpar._model.smooth import SmoothLoss
from cvxpar._model.symbolic import SymbolicTerm
from cvxpar._model.terms import DirectTerm, Term
from cvxpar._model.tolerance import Resolution, RowTolerance
from cvxpar._symbolic.tree import Leaf, Node


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise smooth + symbolic + terms, subject to the rows, cones, bounds and integers.

    `domain` holds the constraints that the symbolic atoms imply. Solvers meet them unasked, so
    they serve only to judge a point.
    """

    smooth: SmoothLoss
    terms: tuple[Term, ...]
    rows: LinearRows
    lower: Array
    upper: Array
    integer: Array
    symbolic: tuple[SymbolicTerm, ...] = ()
    cones: tuple[Node, ...] = ()
    domain: tuple[Node, ...] = ()

    @property
    def size(self) -> int:
        return self.lower.size

    @cached_property
    def is_convex(self) -> bool:
        """Whether every PAR that has weight is convex."""
        return all(term.par.is_convex or not term.weight.any() for term in self.terms)

    @cached_property
    def has_integers(self) -> bool:
        return bool(np.any(self.integer & (self.lower < self.upper)))

    @cached_property
    def is_numeric(self) -> bool:
        """Whether the loss is recognised and the constraints are linear."""
        return not (self.symbolic or self.cones or self.has_integers)

    @cached_property
    def coupling(self) -> LinearRows:
        """The linear rows that are more than a bound on one entry."""
        return self.rows.take(self.rows.counts > 1)

    @cached_property
    def separable(self) -> Separable | None:
        """All that acts on single entries of v, if every PAR term does."""
        return separate(self.terms, self.smooth, *self.box)

    @cached_property
    def has_closed_dual(self) -> bool:
        """Whether the model is smooth(A v) + separable(v) under equalities alone."""
        return self.is_numeric and bool(self.coupling.equal.all()) and self.separable is not None

    @cached_property
    def augmented(self) -> SmoothLoss:
        """The smooth loss plus the squared coupling rows, each as stiff as the loss."""
        rows = self.coupling
        if not len(rows):
            return self.smooth
        give = column_squares(rows.matrix.T, 1 / self.stiffness)
        return self.smooth.with_squares(rows.matrix, rows.offset, 0.5 / give)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The tightest bounds on each entry from attributes, single-entry rows and walls."""
        lower, upper = self.lower.copy(), self.upper.copy()
        limits = [self.rows.bounds()[1:]] if len(self.rows) else []
        for term in self.terms:
            if isinstance(term, DirectTerm) and np.isfinite(term.pieces.walls).any():
                limits.append((term.column, *term.interval(*term.pieces.walls)))
        for column, low, high in limits:
            np.maximum.at(lower, column, low)
            np.minimum.at(upper, column, high)
        crossed = np.flatnonzero(lower > upper)
        touching = crossed[np.isclose(lower[crossed], upper[crossed], rtol=1e-14, atol=0)]
        lower[touching] = upper[touching]
        return lower, upper

    def check_box(self) -> None:
        """Raise `NoOptimum` if the bounds cannot be met, or one linear row cannot within them."""
        lower, upper = self.box
        if np.any(lower > upper) or self.rows.any_unreachable(lower, upper):
            raise NoOptimum("infeasible")

    def clip(self, v: Array) -> Array:
        return np.minimum(np.maximum(v, self.box[0]), self.box[1])

    @cached_property
    def centre(self) -> Array:
        """Each entry on its level nearest zero: the default start."""
        v = np.zeros(self.size)
        for term in self.terms:
            if isinstance(term, DirectTerm) and term.par.levels.size:
                v[term.column] = term.inverse(term.par.round(0.0))
        return self.clip(v)

    @cached_property
    def unit(self) -> Array:
        """A typical step for each entry, in the user's units."""
        return scaling.entry_units(self)

    @cached_property
    def reference(self) -> Array:
        """A typical point, for measuring how large expressions are."""
        return self.centre + self.unit * scaling.wobble(self.size)

    @cached_property
    def objective_unit(self) -> float:
        """A typical change in the objective when one entry takes a step."""
        return scaling.objective_unit(self)

    @cached_property
    def stiffness(self) -> Array:
        """A positive guess at the loss's curvature along each entry."""
        return scaling.stiffness(self)

    def loss(self, v: Array, t: Array | None = None) -> float:
        return self.smooth.value(v, t) + sum(term.value(v) for term in self.symbolic)

    def penalty(self, v: Array) -> float:
        """The PAR terms, with each argument moved inside its walls."""
        return float(sum(t.weight @ t.pieces.inside(t.argument(v)) for t in self.terms))

    def objective(self, v: Array, t: Array | None = None) -> float:
        return self.loss(v, t) + self.penalty(v)

    def leaves(self) -> Iterator[Leaf]:
        """The affine maps through which the symbolic terms and the cones see v."""
        for node in (*(term.node for term in self.symbolic), *self.cones):
            yield from node.leaves()

    def evaluate(self, v: Array) -> Evaluation:
        cones = [node.arguments(v) for node in self.cones]
        return Evaluation(self.objective(v), self.rows.value(v), cones)

    def rounding(self, v: Array, either_way: bool = False) -> float:
        """How far rounding can lift the objective at v, or with `either_way` also lower it."""
        # An entry that is 0 but for rounding is measured by the data.
        magnitude = np.abs(v) + self.resolution.sizes * (v != 0)
        error = self.smooth.rounding(v, magnitude, ROUNDING)
        error += sum(term.rounding(v, magnitude, ROUNDING, either_way) for term in self.symbolic)
        for term in self.terms:
            f, z = term.pieces, term.argument(v)
            slope = np.maximum(*(np.abs(f.finite_slopes[piece]) for piece in f.sides(z)))
            error += (
                ROUNDING * term.weight @ (np.abs(f.inside(z)) + slope * term.size_at(magnitude))
            )
        return float(error) if np.isfinite(error) else 0.0

    @cached_property
    def resolution(self) -> Resolution:
        return Resolution(self)

    @cached_property
    def _tolerances(self) -> dict[Leaf | LinearRows, RowTolerance]:
        return {}

    def tolerance(self, rows: Leaf | LinearRows) -> RowTolerance:
        if rows not in self._tolerances:
            self._tolerances[rows] = RowTolerance(rows.matrix, rows.offset, self.resolution)
        return self._tolerances[rows]

    def row_violations(self, rows: LinearRows, v: Array, value: Array | None = None) -> Array:
        """The relative violation of each row, whose `value` at v may be given."""
        excess = rows.excess(rows.value(v) if value is None else value)
        if not excess.any():
            return excess
        with np.errstate(over="ignore"):
            return excess / self.tolerance(rows).scale(v)

    def cone_violations(
        self, v: Array, seen: Evaluation | None = None
    ) -> list[residuals.Violation]:
        arguments = seen.cones if seen else [node.arguments(v) for node in self.cones]
        pairs = zip(self.cones, arguments)
        return [residuals.violation(node, v, each, self.tolerance) for node, each in pairs]

    def outside_atoms(self, v: Array) -> float:
        """The largest relative step out of an atom's domain."""
        steps = (residuals.violation(n, v, n.arguments(v), self.tolerance) for n in self.domain)
        return max((step.relative for step in steps), default=0.0)

    def outside_domain(self, v: Array) -> float:
        """The largest relative step past a wall or out of an atom's domain; 0 if there is none."""
        worst = self.outside_atoms(v)
        worst = worst if worst > FEASIBILITY else 0.0
        for term in self.terms:
            if np.isfinite(term.pieces.walls).any():
                z = term.settled(v)
                beyond = np.abs(z - np.clip(z, *term.pieces.walls)).max()
                worst = max(worst, beyond / (np.abs(term.pieces.knots).max() or 1.0))
        return float(worst)

    def violation(self, v: Array, seen: Evaluation | None = None) -> float:
        """The largest relative violation of a constraint, a bound or integrality.

        `seen` replaces the model's own values of the constraints.
        """
        worst = [each.relative for each in self.cone_violations(v, seen)]
        at = np.flatnonzero((v < self.lower) | (v > self.upper))
        if at.size:
            end = np.clip(v, self.lower, self.upper)[at]
            scale = RowTolerance(selection(at, self.size), end, self.resolution).scale(v)
            worst.append(np.max(np.abs(v[at] - end) / scale))
        if len(self.rows):
            worst.append(self.row_violations(self.rows, v, seen.rows if seen else None).max())
        whole = v[self.integer]
        worst.append(np.abs(whole - np.round(whole)).max(initial=0))
        return float(max(worst)) if sum(worst) >= 0 else np.inf  # NaN counts as infinite

    def is_feasible(self, v: Array) -> bool:
        return self.violation(v) <= FEASIBILITY and not self.outside_domain(v)

    def score(self, v: Array) -> float:
        """The objective, or infinity if v is not feasible."""
        return self.objective(v) if self.is_feasible(v) else np.inf

    def quantization_rate(self, v: Array) -> float:
        counts = np.array([term.weight.size for term in self.terms])
        rates = [term.par.quantization_rate(term.settled(v)) for term in self.terms]
        return float(counts @ rates / counts.sum()) if rates else np.nan

    def rounded(self, v: Array) -> Array:
        """v with each directly penalised entry on its nearest level."""
        v = v.copy()
        for term in self.terms:
            if isinstance(term, DirectTerm) and term.par.levels.size:
                v[term.column] = term.inverse(term.par.round(term.forward(v[term.column])))
        return v

    def bounded(self, lower: Array, upper: Array) -> Model:
        """The model under further bounds, with the same scaling."""
        return self.variant(
            lower=np.maximum(self.lower, lower), upper=np.minimum(self.upper, upper)
        )

    def pinned(self, entries: Array, v: Array) -> Model:
        """The model with the masked entries held at their values in v."""
        return self.variant(
            lower=np.where(entries, v, self.lower), upper=np.where(entries, v, self.upper)
        )

    def variant(self, **changes: Any) -> Model:
        """A related model on the same vector, which keeps this one's units."""
        model = replace(self, **changes)
        for name in ("unit", "reference", "objective_unit", "stiffness", "resolution"):
            model.__dict__[name] = getattr(self, name)
        return model

    def without_loss(self) -> Model:
        """The model with no loss, for questions about its constraints."""
        zero = np.zeros(self.size)
        nothing = SmoothLoss(Design(np.zeros((0, self.size)), self.size), (), zero, zero, zero, 0.0)
        return self.variant(smooth=nothing, symbolic=())

    def envelope(self) -> Model | None:
        """The convex relaxation, or None if some PAR has no convex function below it."""
        if any(term.pieces.hull is None for term in self.terms):
            return None
        terms = tuple(replace(term, par=term.par.envelope()) for term in self.terms)
        return self.variant(terms=terms, integer=np.zeros(self.size, dtype=bool))

    @cached_property
    def columns(self) -> list[tuple[Array, Model]]:
        """(entries, model) for each column, if a matrix variable's columns are independent."""
        smooth, index = self.smooth, self.smooth.design.index
        if index is None or not self.has_closed_dual or len(self.coupling):
            return []
        if index.size != self.size or np.unique(index).size != self.size:
            return []
        (height, width), count = smooth.design.block.shape, index.shape[1]
        column_of, place = np.empty((2, self.size), dtype=int)
        column_of[index], place[index] = np.arange(count), np.arange(width)[:, None]
        parts = []
        for j, at in enumerate(index.T):
            rows = (smooth.rows[0].part(slice(j * height, (j + 1) * height)),)
            entrywise = (smooth.ridge[at], smooth.centre[at], smooth.linear[at])
            loss = SmoothLoss(smooth.design.one_column, rows, *entrywise, smooth.constant / count)
            own = [
                t.take(column_of[t.column] == j) for t in self.terms if isinstance(t, DirectTerm)
            ]
            terms = (replace(t, column=place[t.column], width=width) for t in own if t.column.size)
            limits = (self.box[0][at], self.box[1][at], self.integer[at])
            parts.append((at, Model(loss, tuple(terms), LinearRows.none(width), *limits)))
        return parts

    def column_points(self, point: Point) -> list[Point]:
        """The point's share for each of `columns`."""
        count = len(self.columns)
        slopes = [None] * count if point.slopes is None else point.slopes.reshape(count, -1)
        return [Point(point.v[at], slopes=u) for (at, _), u in zip(self.columns, slopes)]
