"""A well-scaled model for a mixed-integer solver, from bounds on the points that still matter."""

from dataclasses import replace

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical, column_maxima, scaled
from cvxpar._core.base.precision import FAINT
from cvxpar._core.model.big_m import shrunk_cone, shrunk_rows
from cvxpar._core.model.blocks import Cone
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum
from cvxpar._core.model.propagation import propagated
from cvxpar._core.model.rows import LinearRows
from cvxpar._proof.checks.termwise import termwise_bound
from cvxpar._run.run import Run
from cvxpar._search.exact.tightening import tighten_by_solves, within_ellipsoid
from cvxpar._search.shared.level_table import LevelTable, within
from cvxpar._search.shared.lifting import with_walls_as_rows
from cvxpar._solvers.backends.conditioning import WIDE

_ROUNDS = 3  # of propagating and rounding in turn
_CEILING_SLACK = 1e-2  # of the way from the terms' least values, so that the best point is inside
_CROSSED = 1e-6  # of an entry's size: bounds that cross by more leave no point
_FINE = 1e-4  # of a row's largest term: an integer whose step is smaller is all but continuous


class Narrowing:
    """A Narrowing keeps bounds on all the points of a table that are as good as the run's best."""

    def __init__(self, model: Model, table: LevelTable, run: Run) -> None:
        self.model = with_walls_as_rows(model)
        self.table = table
        self.run = run
        self.box = table.bounds(self.model.variant(lower=model.box[0], upper=model.box[1]))
        self.steps = np.zeros(model.size)
        level_steps = model.resolution.steps[0][table.entries]
        self.steps[table.entries] = np.where(table.whole, 1, level_steps)

    def narrowed(
        self, table: LevelTable, box: tuple[Array, Array] | None = None
    ) -> tuple[Model, LevelTable]:
        """Return the model on some of the levels, with shrunk big-Ms and units of its own.

        Integers that are too fine for a solver leave the table, and are continuous. Raises
        `NoOptimum` if no point is as good as the best.
        """
        table, lower, upper = self._propagated(table, *(box or self.box))
        model = self.model
        rows = shrunk_rows(model.rows, lower, upper, self.steps)
        cones = tuple(shrunk_cone(cone, lower, upper, self.steps) for cone in model.cones)
        model = replace(model, rows=rows, cones=cones, lower=lower, upper=upper)
        is_fine = self._is_fine(model, table)
        if is_fine.any():
            integer = model.integer.copy()
            integer[table.entries[is_fine]] = False
            model = replace(model, integer=integer)
        return model, table.take(~is_fine)

    def _propagated(
        self, table: LevelTable, lower: Array, upper: Array
    ) -> tuple[LevelTable, Array, Array]:
        rows = self.model.rows.joined(*self._cutoff())
        for _ in range(_ROUNDS):
            table = within(table, lower, upper)
            outer = table.bounds(self.model.variant(lower=lower, upper=upper))
            lower, upper = propagated(shrunk_rows(rows, *outer, self.steps), *outer)
            size = np.minimum(np.abs(lower), np.abs(upper)) + self.model.units.step
            if np.any(lower - upper > _CROSSED * size):
                raise NoOptimum("infeasible")
            lower, upper = (np.clip(end(lower, upper), *outer) for end in (np.minimum, np.maximum))
        table = within(table, lower, upper)
        return table, *table.bounds(self.model.variant(lower=lower, upper=upper))

    def _cutoff(self) -> list[LinearRows]:
        """Return a row that limits the linear term to what the best value leaves it, if any."""
        model = self.model
        ceiling = self.run.store.value
        linear = model.smooth.linear
        rest = model.variant(smooth=replace(model.smooth, linear=0 * linear))
        spare = ceiling - termwise_bound(rest).value
        if not (np.isfinite(spare) and linear.any()):
            return []
        spare += _CEILING_SLACK * abs(spare)
        return [LinearRows(canonical(linear[None]), np.array([-spare]), np.array([False]))]

    def _is_fine(self, model: Model, table: LevelTable) -> Array:
        """Mark the table's integers that have a wide range and a step that a solver hardly sees."""
        is_wide = table.whole & (table.gaps > WIDE)
        if not is_wide.any():
            return is_wide
        steps = model.units.step * (model.lower < model.upper)
        sizes = canonical(scaled(abs(model.coupling.matrix), columns=steps))
        largest = np.repeat(column_maxima(sizes.T), np.diff(sizes.indptr))
        costs = np.abs(model.smooth.linear)
        is_faint = (costs > 0) & (costs < _FINE * model.units.objective)
        is_faint[sizes.indices[sizes.data < _FINE * largest]] = True
        is_huge = np.abs(model.centre) > 1 / FAINT  # a relative tolerance passes over its steps
        return is_wide & (is_faint | is_huge)[table.entries]

    def wide_entries(self, blurred: Array) -> Array:
        """Return the entries with wide bounds that are `blurred`, or that a discrete one gates."""
        model = self.model
        is_wanted = np.zeros(self.model.size, dtype=bool)
        is_wanted[blurred] = True
        is_wanted[model.rows.take(model.gate_rows).matrix.indices] = True
        for cone in filter(self._is_gated, model.cones):
            for leaf in cone.leaves():
                is_wanted |= column_maxima(abs(leaf.matrix)) > 0
        return np.flatnonzero(is_wanted & (self.box[1] - self.box[0] > WIDE * model.units.step))

    def _is_gated(self, cone: Cone) -> bool:
        """Say whether some leaf of the cone has discrete entries alone."""
        is_continuous = 1.0 * (self.steps == 0)
        return any(not np.any(abs(leaf.matrix) @ is_continuous) for leaf in cone.leaves())

    def tighten(self, blurred: Array) -> None:
        """Bound the wide entries by the loss's curvature, and then by convex solves."""
        model = self.model
        box = within_ellipsoid(model, self.run.store.value, *self.box)
        _, lower, upper = self._propagated(self.table, *box)
        self.box = (lower, upper)
        relaxed = model.variant(lower=lower.copy(), upper=upper.copy())
        relaxed = relaxed.with_open_gates(self.steps > 0)
        far = WIDE * model.units.step / 2
        sides = [
            (entry, sign)
            for entry in self.wide_entries(blurred)
            for sign, ends in ((1.0, upper), (-1.0, lower))
            if sign * (ends[entry] - model.centre[entry]) >= far[entry]
        ]
        tighten_by_solves(relaxed, sides, self.box, self.run)

    def guessed_box(self, blurred: Array, factor: float) -> tuple[Array, Array]:
        """Return the box with the wide entries cut short at `factor` steps. It proves nothing."""
        model = self.model
        best = self.run.store.best
        at = self.wide_entries(blurred)
        lower, upper = (end.copy() for end in self.box)
        centre = np.clip(model.centre, lower, upper)
        if best is not None and self.run.store.value < np.inf:
            centre[: best.v.size] = np.clip(best.v, lower[: best.v.size], upper[: best.v.size])
        radius = factor * model.units.step[at] + 2 * np.abs(centre[at])
        lower[at] = np.maximum(lower[at], centre[at] - radius)
        upper[at] = np.minimum(upper[at], centre[at] + radius)
        return lower, upper
