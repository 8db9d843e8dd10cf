"""What a model that is derived from another tells of that one.

the derived model is    it passes up
an equivalent           points, bounds, "infeasible" and "unbounded"
a relaxation            bounds and "infeasible"
a restriction           points and "unbounded"

A relaxation may pass up points too, through a function that mends and tests them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import FEASIBILITY, ROUNDING
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._proof.bound import Bound, best_bound
from cvxpar._proof.claims import INFEASIBLE, UNBOUNDED, Claim, Relation, labelled


@dataclass(frozen=True, eq=False)
class Derived:
    """Hold a derived model, and how it stands to the original.

    By default the original's entries come first in its vector, and so do the original's rows.
    """

    model: Model
    relation: Relation
    label: str = ""  # goes before the source of each bound that it passes up
    has_own_rows: bool = False  # if so, its multipliers mean nothing to the original
    restore: Callable[[Array], object] | None = None  # offers a point to the original in its place

    @property
    def passes_points(self) -> bool:
        return self.relation is not Relation.RELAXATION or self.restore is not None

    def passed_down(self, bound: Bound) -> Bound:
        """Return what a bound on the original says of this model."""
        return Bound() if self.relation is Relation.RELAXATION else bound

    def passed_up(self, bound: Bound, incumbent: Array | None) -> Bound:
        """Return what a claim about this model, whose best point is given, says of the original."""
        if bound.is_unbounded:
            return Bound() if self.relation is Relation.RELAXATION else bound
        if self.relation is Relation.RESTRICTION:
            return Bound()
        if not np.isfinite(bound.value):
            return bound
        if self.has_own_rows:
            bound = _across_rows(bound, self.model, incumbent)
        return labelled(bound, self.label) if self.label else bound


def restriction(model: Model, restore: Callable[[Array], object] | None = None) -> Derived:
    """Declare a restriction. Any step may, since it passes up no bound."""
    return Derived(model, Relation.RESTRICTION, restore=restore)


def _across_rows(bound: Bound, model: Model, v: Array | None) -> Bound:
    """Widen a bound's tolerance, since a point of the original meets these rows only to its own.

    So too for limits that were derived from the rows. `v` is a point at which to measure that.
    """
    duals = bound.duals
    rows = model.rows
    if duals and v is None:
        v = duals.v
    gain = bound.tolerance + (0 if v is None else FEASIBILITY * model.rounding(v) / ROUNDING)
    if duals is None or duals.multipliers is None or not 0 < len(rows) <= duals.multipliers.size:
        return Claim(bound.value, bound.source, tolerance=gain)
    missed = FEASIBILITY * model.tolerance(rows).inexact_scale(duals.v)
    gain += 2 * float(np.abs(duals.multipliers[: len(rows)]) @ missed)
    return Claim(bound.value, bound.source, Point(duals.v, None, duals.cone_duals), gain)


def sum_of_bounds(parts: Sequence[Bound]) -> Bound:
    """Join the claims about all the independent parts of a model, under the least exact's name."""
    if any(part.value == np.inf for part in parts):
        return INFEASIBLE
    if any(part.is_unbounded for part in parts):
        return UNBOUNDED
    source = max(parts, key=lambda part: part.tolerance).source
    value = sum(part.value for part in parts)
    tolerance = sum(part.tolerance for part in parts)
    return best_bound(Claim(value, source, tolerance=tolerance))
