"""The model that every method works on: a formulation with its units and its tolerances."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import column_squares
from cvxpar._core.base.lookup import pick
from cvxpar._core.base.precision import ROUNDING
from cvxpar._core.model.big_m import opened_cone, opened_rows
from cvxpar._core.model.columns import independent_columns
from cvxpar._core.model.design import Design
from cvxpar._core.model.formulation import Formulation
from cvxpar._core.model.helper_gates import DirectGates, direct_gates, has_helpers
from cvxpar._core.model.point import Point
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.model.smooth import SmoothLoss
from cvxpar._core.model.terms import DirectTerm
from cvxpar._core.model.tolerance import Resolution, RowTolerance
from cvxpar._core.model.units import Units
from cvxpar._core.symbolic.tree import Leaf


class Model(Formulation):
    """A Model is a formulation with its units and its tolerances.

    The `units` serve the solvers alone, and the `resolution` the tolerances alone. Each reads a
    shallow copy, so that no cycle keeps a large model's memory from being freed.
    """

    @cached_property
    def units(self) -> Units:
        return Units(copy(self))

    @cached_property
    def resolution(self) -> Resolution:
        return Resolution(copy(self))

    @cached_property
    def direct_gates(self) -> DirectGates | None:
        """Return the gates that go through a helper, rewritten without it, or None if none does."""
        if not has_helpers(self):
            return None
        gates = direct_gates(self, self.resolution.sizes)
        return gates if len(gates.rows) or gates.cones else None

    def with_direct_gates(self) -> Model:
        if (gates := self.direct_gates) is None:
            return self
        rows = self.rows.take(~gates.is_row_replaced).joined(gates.rows)
        cones = (*compress(self.cones, ~gates.is_cone_replaced), *gates.cones)
        return replace(self, rows=rows, cones=cones)

    @cached_property
    def _tolerances(self) -> dict[Leaf | LinearRows, RowTolerance]:
        return {}

    def tolerance(self, rows: Leaf | LinearRows) -> RowTolerance:
        if rows not in self._tolerances:
            self._tolerances[rows] = RowTolerance(rows, self.resolution)
        return self._tolerances[rows]

    def completed(self, v: Array) -> Array:
        """Return v with each entry that stands for a PAR, or for its argument, set to its value."""
        v = v.copy() if self.ties or self.compositions else v
        for each in self.compositions:
            v[each.entries] = each.value(v, self.resolution.sizes)
        for tie in self.ties:
            v[tie.entries] = tie.value(v)
        return v

    def rounding(self, v: Array, either_way: bool = False) -> float:
        """Estimate how far rounding can lift the objective at v, or with `either_way` move it."""
        # An entry that is 0 but for rounding is measured by the data.
        magnitude = np.abs(v) + self.resolution.sizes * (v != 0)
        error = self.smooth.rounding(v, magnitude, ROUNDING)
        error += sum(term.rounding(v, magnitude, ROUNDING, either_way) for term in self.symbolic)
        for term in self.terms:
            f = term.pieces
            z = term.argument(v)
            sides = f.sides(z)
            slope = np.maximum(*(pick(f.steepness, piece) for piece in sides))
            height = np.abs(f.inside(z))
            if isinstance(term, DirectTerm) and not (either_way or term.is_plain):
                slope = slope * ((height > 0) | np.equal(*sides))  # put exactly on a free knot
            size = height + slope * term.size_at(magnitude)
            error += ROUNDING * term.weight @ size
        return float(error) if np.isfinite(error) else 0.0

    @cached_property
    def augmented(self) -> SmoothLoss:
        """Return the smooth loss plus the squared coupling rows, each as curved as the loss."""
        return self.with_squared(self.coupling, 1.0)

    def with_squared(self, rows: LinearRows, curvature: float) -> SmoothLoss:
        """Add the squares of these rows to the smooth loss, at so many times its own curvature."""
        if not len(rows):
            return self.smooth
        norms = column_squares(rows.matrix.T, 1 / self.units.curvature)
        return self.smooth.with_squares(rows.matrix, rows.offset, curvature / 2 / norms)

    @cached_property
    def columns(self) -> list[tuple[Array, Model]]:
        """Return (entries, model) for each column, if a matrix variable's are independent."""
        return independent_columns(self)

    def column_points(self, point: Point) -> list[Point]:
        """Split the point into one for each of `columns`."""
        count = len(self.columns)
        slopes = [None] * count if point.slopes is None else point.slopes.reshape(count, -1)
        return [Point(point.v[at], slopes=u) for (at, _), u in zip(self.columns, slopes)]

    def variant(self, **changes: Any) -> Model:
        """Return a related model on the same vector, which keeps this one's units."""
        model = replace(self, **changes)
        vars(model).update(units=self.units, resolution=self.resolution)
        if "direct_gates" in vars(self) and not changes.keys() & {"rows", "cones"}:
            vars(model).update(direct_gates=self.direct_gates)
        return model

    def pinned(self, entries: Array, v: Array) -> Model:
        """Return the model with the masked entries held at their values in v."""
        lower = np.where(entries, v, self.lower)
        upper = np.where(entries, v, self.upper)
        return self.variant(lower=lower, upper=upper)

    def without_loss(self) -> Model:
        """Return the model with no loss, for questions about its constraints."""
        zero = np.zeros(self.size)
        nothing = SmoothLoss(Design(np.zeros((0, self.size)), self.size), (), zero, zero, zero, 0.0)
        return self.variant(smooth=nothing, symbolic=())

    def without_costs(self) -> Model:
        """Return the model with the same feasible points, all of which cost nothing."""
        weightless = tuple(replace(term, weight=0 * term.weight) for term in self.terms)
        return self.without_loss().variant(terms=weightless)

    def envelope(self) -> Model | None:
        """Return the convex relaxation, or None if some PAR has no convex function below it."""
        if any(term.pieces.hull is None for term in self.terms):
            return None
        terms = tuple(replace(term, par=term.par.envelope()) for term in self.terms)
        is_relaxed = self.integer.copy()
        for term in self.terms:
            if isinstance(term, DirectTerm) and not term.is_convex:
                is_relaxed[term.column] = self.is_discrete[term.column]
        relaxed = self.with_loose_ties().with_open_gates(is_relaxed)
        return relaxed.variant(terms=terms, integer=np.zeros(self.size, dtype=bool))

    def with_open_gates(self, is_discrete: Array) -> Model:
        """Return the relaxation in which no huge coefficient on these entries limits the others."""
        if not (is_discrete.any() and (self.cones or len(self.rows))):
            return self
        given = (self.box, self.units.step, is_discrete)
        rows = opened_rows(self.rows, *given)
        cones = tuple(opened_cone(cone, *given, self.units.typical_point) for cone in self.cones)
        if rows is self.rows and cones == self.cones:
            return self
        return self.variant(rows=rows, cones=cones)

    def with_loose_ties(self) -> Model:
        """Return the relaxation in which a tied entry need only be within its PAR's range."""
        lower = self.lower.copy()
        upper = self.upper.copy()
        for tie in self.ties:
            lower[tie.entries] = tie.term.pieces.minimum
            if tie.is_pushed_up:
                upper[tie.entries] = tie.term.pieces.supremum
        return self.variant(ties=(), lower=lower, upper=upper) if self.ties else self
