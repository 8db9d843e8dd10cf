"""Branch and bound that holds however a model is scaled.

A well-scaled model goes to the solver as it is. Any other gets bounds, and its big-Ms are shrunk to
fit them. What is still too faint for the solver is relaxed, so its bound stays valid, but its point
may lean on that or on its tolerances. The entry that is to blame is then branched on here.
"""

import contextlib
from abc import ABC, abstractmethod
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import column_maxima
from cvxpar._core.model.curves import Curve
from cvxpar._core.model.feasibility import cone_violations, row_violations
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum
from cvxpar._proof.bound import Bound, allowed_gap, best_bound
from cvxpar._proof.checks.termwise import termwise_bound
from cvxpar._proof.claims import proof_of
from cvxpar._run.clock import Clock, Stop
from cvxpar._run.run import Run
from cvxpar._run.subproblems import solve_with_bound
from cvxpar._search.exact.branch_and_bound import (
    Effort,
    Found,
    MixedProgram,
    Posed,
    has_curved_cones,
    is_solved,
)
from cvxpar._search.exact.narrowing import Narrowing
from cvxpar._search.shared.level_table import UNBOUNDED_INDEX, LevelTable, within
from cvxpar._solvers.backends.backend import Backend, default_backend
from cvxpar._solvers.witnesses.minimum import proved_minimum

_LEAK = 1e-6  # a relative violation that a solver's tolerance on a well-scaled row cannot explain
_GUESSES = (30.0, 3000.0)  # steps within which to look for a point, when nothing bounds an entry
_FIRST_POINT = Effort(nodes=200)
_BOUNDING_SHARE = 0.3  # of the time that is left
_GUESSING_SHARE = 0.5  # of the time that is left
_MAX_NODES = 2000  # without a time limit: about a minute
_NODE_COST = 20  # of one of our nodes, in the solver's
_TOO_WIDE = (
    "the coefficients span too many decades for branch and bound; "
    "bound the variables, or use a smaller big-M"
)


class GuardedTree(ABC):
    """A GuardedTree searches a model whose discrete entries are those of a table."""

    def __init__(self, model: Model, table: LevelTable, run: Run, is_root_solved: bool) -> None:
        self._is_root_solved = is_root_solved
        self.model = model
        self.table = table
        self.run = run
        self._narrowing: Narrowing | None = None
        self._blurred = np.zeros(0, dtype=int)  # entries with terms that the solver did not see
        self._tightened_at: float | None = None  # the best value then
        self._has_guessed = False

    @abstractmethod
    def write(self, model: Model, table: LevelTable) -> MixedProgram:
        """Return the program for a version of the model, on these levels."""

    @abstractmethod
    def offer(self, v: Array) -> None:
        """Re-fit the continuous entries of a solver's point, and tell the run of it."""

    def improve(self, table: LevelTable, backend: Backend, effort: Effort) -> Found:
        """Offer a good point on some of the levels. Nothing is proved."""
        if self._narrowing is None:
            posed = self._pose(self.model, table, backend)
            if posed.is_faithful:
                return self._run(posed, effort)
        return self._guess(table, backend, effort)

    def prove(self, backend: Backend, effort: Effort) -> Found:
        """Search all the levels, for a bound too. It is infinite if there is no point at all."""
        found = self._search(backend, effort)
        return found if self._is_trusted() else replace(found, bound=Bound())

    def _is_trusted(self) -> bool:
        """Say whether the solver's bound counts.

        On curved cones, it counts only if the relaxation `is_solved`. Our own method takes powers
        and logarithms without their cones, so for those the conic solver must show that.
        """
        has_curves = _has_curves(self.model)
        if (self._is_root_solved and not has_curves) or not has_curved_cones(self.model):
            return True
        if self._narrowing is None and not (has_curves and self._is_root_solved):
            return False
        try:
            model = self.narrowing.narrowed(self.table)[0] if self._narrowing else self.model
            envelope = model.envelope()
            if envelope is None:
                return False
            if has_curves:
                backend = default_backend(self.run)
                root, bound = proved_minimum(envelope, backend, self.run.options.tol)
            else:
                root, bound = solve_with_bound(self.run.inner(envelope))
        except NoOptimum as verdict:
            return verdict.status == "infeasible"
        except (cp.SolverError, Stop):
            return False
        return is_solved(envelope, root.v, bound)

    def _search(self, backend: Backend, effort: Effort) -> Found:
        clock = Clock(effort.seconds)
        if self._narrowing is None:
            posed = self._pose(self.model, self.table, backend)
            if posed.is_faithful:
                found = self._run_finely(posed, self.model, self.table, backend, effort)
                is_coarse = posed.is_too_coarse(self.run.store.value) or not posed.has_all_costs
                if not (self._has_gap_left(found) and (is_coarse or self._blame(found.v).any())):
                    return found
        try:
            self._prepare(backend, effort, clock)
        except NoOptimum as verdict:
            return Found(None, proof_of(verdict))
        return self._branch(backend, effort, clock)

    @property
    def narrowing(self) -> Narrowing:
        if self._narrowing is None:
            self._narrowing = Narrowing(self.model, self.table, self.run)
        return self._narrowing

    def _pose(self, model: Model, table: LevelTable, backend: Backend) -> Posed:
        posed = Posed(self.write(model, table), backend)
        self._blurred = np.union1d(self._blurred, posed.blurred_entries)
        return posed

    def _run(self, posed: Posed, effort: Effort) -> Found:
        found = posed.solve(self.run.options.tol, effort)
        if found.v is not None:
            self.offer(found.v)
        return found

    def _run_finely(
        self, posed: Posed, model: Model, table: LevelTable, backend: Backend, effort: Effort
    ) -> Found:
        """Solve, and solve again in smaller units while the optimum is too small for the last."""
        clock = Clock(effort.seconds)
        found = self._run(posed, effort)
        while self._has_gap_left(found) and posed.can_be_finer(self.run.store.value):
            posed = self._pose(model, table, backend)
            found = self._run(posed, replace(effort, seconds=clock.seconds_left))
        return found

    def _guess(self, table: LevelTable, backend: Backend, effort: Effort) -> Found:
        found = Found(None, Bound())
        clock = Clock(effort.seconds)
        for factor in _GUESSES:
            with contextlib.suppress(NoOptimum):
                box = self.narrowing.guessed_box(self._blurred, factor)
                posed = self._pose(*self.narrowing.narrowed(table, box), backend)
                found = self._run(posed, replace(effort, seconds=clock.seconds_left))
            if self.run.store.value < np.inf:
                break
        return replace(found, bound=Bound())

    def _prepare(self, backend: Backend, effort: Effort, clock: Clock) -> None:
        """Find a point, and the bounds that it gives. If those will not do, find a better one."""

        def guess(effort: Effort) -> None:
            seconds = _GUESSING_SHARE * min(clock.seconds_left, self.run.seconds_left)
            self._guess(self.table, backend, replace(effort, seconds=seconds))

        if self.run.store.value == np.inf and np.all(self.table.gaps < UNBOUNDED_INDEX):
            for ends in (self.table.last, self.table.first):  # one may well open every gate
                self.offer(self.table.placed(self.model.centre, ends))
        if self.run.store.value == np.inf:
            guess(_FIRST_POINT)
        self._tighten(clock)
        if not self._has_guessed:
            self._has_guessed = True
            if not self._pose(*self.narrowing.narrowed(self.table), backend).is_faithful:
                guess(effort)
                self._tighten(clock)

    def _tighten(self, clock: Clock) -> None:
        if self.run.store.value != self._tightened_at:
            self._tightened_at = self.run.store.value
            left = self.run.seconds_left
            own = np.clip(clock.seconds_left / left, 0, 1) if 0 < left < np.inf else 1.0
            with self.run.clock.share(_BOUNDING_SHARE * own):
                self.narrowing.tighten(self._blurred)

    def _branch(self, backend: Backend, effort: Effort, clock: Clock) -> Found:
        """Branch depth first, and return what was found at the leaf with the weakest bound."""
        has_limit = min(clock.seconds_left, self.run.seconds_left) < np.inf
        if effort.nodes:
            most = effort.nodes / _NODE_COST
        elif has_limit:
            most = np.inf
        else:
            most = _MAX_NODES
        waiting = [(self.table, Found(None, Bound(), _TOO_WIDE, is_finished=False))]
        closed: list[Found] = []
        count = 0
        while waiting and count <= most and min(clock.seconds_left, self.run.seconds_left) > 0:
            table, parent = waiting.pop()
            if not self._is_open(parent):
                closed.append(replace(parent, is_finished=True))
                continue
            count += 1
            left = replace(effort, seconds=clock.seconds_left)
            found, children = self._node(table, backend, left)
            found = replace(found, bound=best_bound(found.bound, parent.bound))
            unfinished = replace(found, ending=_TOO_WIDE, is_finished=False)
            waiting += [(child, unfinished) for child in children]
            if not children:
                closed.append(found)
        leaves = closed + [parent for _, parent in waiting]
        weakest = min(leaves, key=lambda leaf: leaf.bound.value)
        return replace(weakest, is_finished=all(leaf.is_finished for leaf in leaves))

    def _node(
        self, table: LevelTable, backend: Backend, effort: Effort
    ) -> tuple[Found, list[LevelTable]]:
        """Return what the solver finds on these levels, and the parts of them left to search."""
        try:
            model, whole = self.narrowing.narrowed(table)
            posed = self._pose(model, whole, backend)
            found = self._run_finely(posed, model, whole, backend, effort)
        except NoOptimum as verdict:
            return Found(None, proof_of(verdict)), []
        except (Stop, cp.SolverError) as reason:
            if isinstance(reason, Stop) and self.run.seconds_left > 0:
                raise
            return Found(None, Bound(), str(reason), is_finished=False), []
        table = within(table, model.lower, model.upper)
        is_over = found.is_finished or found.v is None  # or else the solver has used up its effort
        if not (is_over and self._is_open(found) and table.gaps.any()):
            return found, []
        blame = self._blame(found.v, table)
        if not blame.any():
            if posed.is_faithful and posed.has_all_costs and whole.size == table.size:
                return found, []
            blame = _weights(self.narrowing.model.rows.matrix, table)
        row = int(np.lexsort([-table.gaps, blame, table.gaps > 0])[-1])
        return found, _split(table, row, model.centre if found.v is None else found.v)

    def _is_open(self, found: Found) -> bool:
        """Say whether the bound that was found still allows a better point."""
        run = self.run
        value = self.run.store.value
        if run.store.best is None or value == np.inf:
            return found.bound.value < np.inf
        gap = value - best_bound(found.bound, termwise_bound(self.model)).value
        return gap > allowed_gap(run.model, run.store.best.v, value, run.options.tol / 2)

    def _has_gap_left(self, found: Found) -> bool:
        """Say whether the solver is done, and yet has not proved the best point."""
        return found.is_finished and self._is_open(found)

    def _blame(self, v: Array | None, table: LevelTable | None = None) -> Array:
        """Return the size of each entry's step in the constraint that v misses most.

        Only constraints in which some entry of the table can move count.
        """
        model = self.model
        table = table or self.table
        if v is None:
            return np.zeros(table.size)
        v = self.table.placed(v, self.table.nearest(v))
        missed = row_violations(model, model.rows, v)
        suspects = [(missed[i], [model.rows.matrix[[i]]]) for i in np.flatnonzero(missed > _LEAK)]
        for cone, violation in zip(model.cones, cone_violations(model, v)):
            if violation.relative > _LEAK:
                suspects.append((violation.relative, [leaf.matrix for leaf in cone.leaves()]))
        for _, matrices in sorted(suspects, key=lambda suspect: -suspect[0]):
            blame = _weights(sp.vstack([sp.csr_array(each) for each in matrices]), table)
            if blame.any():
                return blame
        return np.zeros(table.size)


def _has_curves(model: Model) -> bool:
    blocks = model.composite.blocks if model.composite else ()
    return any(isinstance(block.function, Curve) for block in blocks)


def _weights(matrix: Matrix, table: LevelTable) -> Array:
    """Return the most that a step of each of the table's entries moves any of these rows."""
    return column_maxima(abs(matrix))[table.entries] * table.step * (table.gaps > 0)


def _split(table: LevelTable, row: int, v: Array) -> list[LevelTable]:
    """Split the table into the levels below, above and at the one where v has this entry."""
    index = table.nearest(v)[row]
    parts = []
    for low, high in ((table.first[row], index - 1), (index + 1, table.last[row]), (index, index)):
        if low <= high:
            first = table.first.copy()
            last = table.last.copy()
            first[row] = low
            last[row] = high
            parts.append(replace(table, first=first, last=last))
    return parts
