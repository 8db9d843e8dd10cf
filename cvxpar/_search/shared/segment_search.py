"""What the steps of a search over segments share."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical, selection
from cvxpar._core.base.precision import FEASIBILITY, SAME_NUMBER, TIGHT_GAP
from cvxpar._core.model.feasibility import score
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._core.model.projection import onto_rows
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.model.segment_table import SegmentTable, segment_table
from cvxpar._core.model.shut_gates import implied_by_gates
from cvxpar._core.model.terms import DirectTerm, Term
from cvxpar._proof.bound import gap_scale
from cvxpar._proof.derived import restriction
from cvxpar._run.run import Run, State
from cvxpar._search.shared.level_table import LevelTable, level_table
from cvxpar._search.shared.lifting import lifted, lifted_point, lifted_sizes
from cvxpar._search.shared.refit import refitted

_ON_END = 1e-9  # of the entries' usual size: as near as a solver brings one that belongs there
_NOISE = 1e-11  # of the largest entry
_MARGIN = 4 * FEASIBILITY  # of an argument's terms
_WALKS = 20


class SegmentSearch(State):
    """Hold the run's `given` model, and as `model` the same with direct terms.

    The terms are of three kinds: finite sets, which make the `levels`; `convex` ones; and the rest,
    which make the `table` of segments.
    """

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.given = run.model
        model = lifted(run.model)
        self.model = model
        model.check_box()
        terms = [term for term in model.terms if isinstance(term, DirectTerm)]
        self.terms = terms
        tied = {tie.term for tie in model.ties}
        self.finite = tuple(term for term in terms if is_on_levels(term))
        rest = [term for term in terms if not is_on_levels(term) and term not in tied]
        self.convex = tuple(term for term in rest if term.is_convex)
        self.segmented = [t for t in terms if t in tied or (t in rest and not t.is_convex)]
        lower, upper = model.box
        self.levels = level_table(model.variant(terms=self.finite, lower=lower, upper=upper))
        self.table = _without_excluded_levels(segment_table(model, self.segmented), self.levels)
        self.root = model.centre  # the optimum of a relaxation, once one is solved

    def widened(self, v: Array) -> Array:
        """Return a point of the given model as one of `model`."""
        return lifted_point(self.given, v)

    @property
    def incumbent(self) -> Array | None:
        """Return the best feasible point, as one of `model`."""
        v = self.store.incumbent
        return None if v is None else self.widened(v)

    @property
    def relative_gap(self) -> float:
        store = self.store
        scale = gap_scale(self.model, store.value)
        return (store.value - store.bound.value) / scale if 0 < scale < np.inf else np.inf

    def offer(self, v: Array) -> float:
        """Put v on its nearest levels and segments, and keep it if it is the best so far.

        Returns its objective, which is infinite if it is not feasible.
        """
        v = self._rounded(v)
        v = self.given.completed(self._placed(v, self._choice(v))[: self.given.size])
        value = score(self.given, v)
        if self.model.size > self.given.size:  # a row whose terms are all noise is not on its end
            steps = np.abs(v) / self.given.units.step
            clean = self.given.completed(np.where(steps <= _NOISE * steps.max(), 0.0, v))
            cleaned = score(self.given, clean)
            if cleaned <= value:
                v = clean
                value = cleaned
        if value < self.store.value:
            self.store.keep(Point(v), value)
        return value

    def settle(self, v: Array) -> float:
        """Offer the best point on the segments nearest v, and walk on while the next ones help."""
        v = self._rounded(v)
        choice = self._choice(v)
        value = np.inf
        for _ in range(_WALKS):
            solved = self._minimum_on(choice, v)
            if solved is None:
                break
            v = solved
            before = value
            value = min(self.offer(v), value)
            has_gained = value < before - TIGHT_GAP * abs(value)
            last = choice
            choice = self._choice(v, leaving=last)
            if not has_gained or np.array_equal(choice, last):
                break
            self.run.check_time()
        return value

    def settle_incumbent(self) -> None:
        if (v := self.incumbent) is not None:
            self.settle(v)

    def margins(self, v: Array) -> Array:
        """Return how far each of the table's entries must be from a knot to count as off it."""
        sizes = lifted_sizes(self.given, v[: self.given.size]) + self.model.units.step
        return _MARGIN * sizes[self.table.entries]

    def _rounded(self, v: Array) -> Array:
        return self.levels.placed(v, self.levels.nearest(v)) if self.levels.size else v

    def _slack(self, v: Array) -> Array:
        """Return how near the end of a segment each of the table's entries counts as on it."""
        x = np.abs(v[self.table.entries])
        step = self.model.units.step[self.table.entries]
        return _ON_END * (x + step * min((x / step).max(initial=0), 1))

    def _choice(self, v: Array, leaving: Array | None = None) -> Array:
        """Choose each entry's nearest segment, and of several the lowest.

        A tie goes against the segments in `leaving`.
        """
        table = self.table
        x = v[self.table.entries]
        points = table.projected(x)
        distance = np.maximum(np.abs(points - x[table.owner]), self._slack(v)[table.owner])
        keys = [distance]
        is_near = distance == table.least(distance)[table.owner]
        ties = (np.ravel(matrix.sum(axis=0)) for matrix in (table.tie_slope, table.tie_intercept))
        for slope, intercept in ((table.slope, table.intercept), tuple(ties)):
            height = np.where(is_near, slope * points + intercept, np.inf)
            noise = SAME_NUMBER * np.abs(intercept) + 2 * np.abs(slope) * distance
            keys.append(height - noise > table.least(height + noise)[table.owner])
        is_left = np.isin(np.arange(points.size), [] if leaving is None else leaving)
        return table.best(*keys, is_left)

    def _placed(self, v: Array, choice: Array) -> Array:
        table = self.table
        v = v.copy()
        x = np.clip(v[table.entries], table.start[choice], table.end[choice])
        slack = self._slack(v)
        for end in (table.start[choice], table.end[choice]):
            x = np.where(np.abs(x - end) <= slack, end, x)
        v[table.entries] = x
        return v

    @cached_property
    def tied(self) -> Array:
        return np.concatenate([np.zeros(0, int), *(tie.entries for tie in self.model.ties)])

    def _minimum_on(self, choice: Array, v: Array) -> Array | None:
        """Return the optimum with the table's entries on these segments and the levels as in v."""
        model = self.model
        table = self.table
        held = self.levels.entries
        lower = model.box[0].copy()
        upper = model.box[1].copy()
        linear = model.smooth.linear.copy()
        lower[table.entries], upper[table.entries] = (
            e[choice] for e in table.inside(self.margins(v))
        )
        if np.any(v[held] != self._placed(v, choice)[held]):
            return None
        lower[held] = upper[held] = v[held]
        linear[table.entries] += table.slope[choice]
        lines = sp.csr_array(table.tie_slope[:, choice]) @ selection(table.entries, model.size)
        links = LinearRows(
            canonical(lines[self.tied] - selection(self.tied, model.size)),
            np.ravel(table.tie_intercept[:, choice].sum(axis=1))[self.tied],
            np.ones(self.tied.size, dtype=bool),
        )
        smooth = replace(model.smooth, linear=linear)
        face = model.variant(
            smooth=smooth,
            terms=self.convex,
            rows=model.rows.joined(links),
            lower=lower,
            upper=upper,
            integer=model.integer & False,
            ties=(),
        )
        try:
            with contextlib.suppress(cp.SolverError):
                face.check_box()
                on_face = self.run.derive(restriction(face), traced=False)
                v = refitted(on_face, np.zeros(model.size, dtype=bool), v).v
                return _onto_rows_behind_gates(face, v) if model.size > self.given.size else v
        except NoOptimum as verdict:
            if verdict.status == "unbounded":
                raise
        return None


def _without_excluded_levels(table: SegmentTable, levels: LevelTable) -> SegmentTable:
    """Move each excluded end of a discrete entry's segment to the next level inside."""
    entries = table.entries[table.owner]
    at = np.flatnonzero(np.isin(entries, levels.entries) & np.isfinite(table.excluded).any(axis=0))
    if not at.size:
        return table
    order = np.argsort(levels.entries)
    each = levels.take(order[levels.entries.searchsorted(entries[at], sorter=order)])
    ends = np.array([table.start, table.end])
    for end, excluded, inward in zip(ends, table.excluded[:, at], (1, -1)):
        is_open = np.isfinite(excluded)
        index = each.closest(np.where(is_open, excluded, 0))
        depth = inward * (each.value(index) - excluded)
        inner = index + inward * (depth <= SAME_NUMBER * np.abs(each.value(index)))
        level = np.where(inner == each.clip(inner), each.value(inner), inward * np.inf)
        end[at[is_open]] = level[is_open]
    return table.between(*ends)


def _onto_rows_behind_gates(model: Model, v: Array) -> Array:
    """Remove the rows' leftover error without moving what a shut gate holds at 0."""
    _, lower, upper, _ = implied_by_gates(model, *model.box)
    return onto_rows(model.variant(lower=lower, upper=upper), v)


def is_on_levels(term: Term) -> bool:
    """Say whether the term allows its levels and nothing else."""
    return term.pieces.is_finite_set and np.array_equal(term.par.levels, term.pieces.knots)
