"""The discrete problem in the hands of a mixed-integer solver."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from importlib.util import find_spec

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import TINY
from cvxpar._core.model.losses import Squares
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum
from cvxpar._proof.bound import Bound
from cvxpar._proof.claims import proof_of
from cvxpar._run.clock import Clock
from cvxpar._search.exact.branch_and_bound import (
    Effort,
    Found,
    MixedProgram,
    Posed,
    Unsupported,
    has_curved_cones,
    outer_approximation,
)
from cvxpar._search.exact.guarded_tree import GuardedTree
from cvxpar._search.exact.level_program import (
    SquaresForm,
    folded_ridge,
    level_program,
    nearest_program,
)
from cvxpar._search.shared.level_search import Part, Search
from cvxpar._search.shared.level_table import LevelTable
from cvxpar._solvers.backends.backend import Backend, default_backend, users_backend

# A node costs about as much as its nonzeros and a fixed part. HiGHS's are the quicker.
_WORK = {cp.HIGHS: 3e6, cp.SCIP: 1e6}
_NODE_OVERHEAD = 300
_SLOW_NODE = 10_000  # nonzeros, from which a node also takes more iterations
# A simplex iteration likewise costs its nonzeros and a fixed part.
_PIVOT_WORK = 3e8
_PIVOT_OVERHEAD = 3000
_TANGENT_ROUNDS = 8
_TANGENT_NONZEROS = 40  # that one square's tangents bring
_CONE_NONZEROS = 15  # that a row of a cone is worth: SCIP ignores its clock in a long one
_REPAIR_NODES = 10_000


class IntegerProgram(GuardedTree):
    """An IntegerProgram picks the solver for a search's model, sizes the work and calls it."""

    def __init__(self, search: Search) -> None:
        super().__init__(search.model, search.table, search.run, search.is_root_proved)
        self.search = search
        self.has_scip = find_spec("pyscipopt") is not None
        self.is_refused = False
        self._squares_form: SquaresForm = "each"
        self._tangents: list[Array] = []
        self._change: Callable[[Model], Model] | None = None

    @cached_property
    def is_polyhedral(self) -> bool:
        """Say whether the model is linear but for squares and losses that tangents stand in for."""
        model = self.search.model
        if any(not (f.needs_tangents or isinstance(f, Squares)) for f in model.smooth.rows):
            return False
        return not has_curved_cones(model)

    @cached_property
    def squares(self) -> int:
        """Count the squares that the solver sees."""
        model = self.search.model
        table = self.search.table
        rows = sum(f.weight.size for f in model.smooth.rows if isinstance(f, Squares))
        rows = rows if sp.issparse(model.smooth.design.block) else min(rows, model.size + 1)
        ridge = np.count_nonzero(model.smooth.ridge)
        folded = folded_ridge(model, table, "each" if self.has_scip else "tangents")
        return int(rows + ridge - np.count_nonzero(folded))

    @property
    def solver(self) -> str | None:
        needs_scip = self.search.gates.size or not self.is_polyhedral
        if self.is_refused or (needs_scip and not self.has_scip):
            return None
        if (needs_scip or self.squares) and self.has_scip:
            return cp.SCIP
        return cp.HIGHS

    @property
    def is_linear(self) -> bool:
        return self.is_polyhedral and not (self.squares or self.curved_rows)

    @cached_property
    def curved_rows(self) -> int:
        """Count the rows of the loss that tangents stand in for."""
        return sum(f.weight.size for f in self.search.model.smooth.rows if f.needs_tangents)

    @cached_property
    def _column_sizes(self) -> Array:
        model = self.search.model
        design = self.search.model.smooth.design
        sizes = np.ones(model.size)
        for matrix in (model.coupling.matrix, *(leaf.matrix for leaf in model.leaves())):
            sizes += np.ravel((matrix != 0).sum(axis=0))
        if sp.issparse(design.block):
            return sizes + np.diff(sp.csc_array(design.matrix).indptr)
        used = model.smooth.column_curvature > 0
        height = design.block.shape[0]
        return sizes + used * (min(height, used.sum() / 2) if model.smooth.is_quadratic else height)

    def nonzeros(self, table: LevelTable) -> float:
        """Estimate how large the program on these levels is."""
        moving = np.r_[self.search.free, table.entries[table.gaps > 0]]
        shares = np.sum(table.gaps[~table.is_grid], dtype=float)
        each = 3 if self.has_scip else _TANGENT_NONZEROS
        rows = 0 if self.is_polyhedral else sum(e.offset.size for e in self.search.model.leaves())
        fixed = each * self.squares + _CONE_NONZEROS * rows
        return float(self._column_sizes[moving].sum() + shares + fixed)

    def effort(self, table: LevelTable, seconds: float, share: float = 1.0) -> Effort:
        """Return the limits on one search: `seconds` if that is finite, or else counted work.

        The counted work stands for a few times `share`.
        """
        if seconds < np.inf:
            return Effort(seconds=seconds)
        assert self.solver is not None
        share = share * self.search.run.effort
        size = self.nonzeros(table)
        nodes = share * _WORK[self.solver] / (size + _NODE_OVERHEAD) / (1 + size / _SLOW_NODE)
        pivots = share * _PIVOT_WORK / (size + _PIVOT_OVERHEAD)
        return Effort(int(nodes) + 1, pivots=int(pivots) + 1)

    def write(self, model: Model, table: LevelTable) -> MixedProgram:
        if self.search.tight_loss is not self.model.smooth:
            model = model.variant(smooth=self.search.tight_loss)
        if self._change:
            model = self._change(model)
        return level_program(self.search, model, table, self._squares_form, self._tangents)

    def offer(self, v: Array) -> None:
        self.search.offer(v)

    def solve(self, part: Part) -> None:
        """Offer the solver's best point on some of the levels."""
        effort = self.effort(part.table, part.seconds, part.effort)
        self._change = part.change
        try:
            part.is_finished = self._call(partial(self.improve, part.table), effort, []).is_finished
        finally:
            self._change = None

    def _call(
        self, work: Callable[[Backend, Effort], Found], effort: Effort | None, tangents: list[Array]
    ) -> Found:
        """Run `work` with the right backend and form of the squares, and return what it finds.

        With no `effort`, the work goes to the user's solver, and takes as long as it needs.
        """
        run = self.run
        smooth = self.model.smooth
        run.check_time()
        backend = users_backend(run) if effort is None else default_backend(run)
        has_squares = smooth.has_ridge or any(isinstance(f, Squares) for f in smooth.rows)
        if effort is None and has_squares and backend.options and not backend.solver:
            backend = replace(backend, solver=cp.SCIP)  # whom the user's options are for
        squares: SquaresForm = "each" if self.has_scip or effort is None else "tangents"
        self._squares_form = squares if backend.solver in (None, cp.SCIP) else "whole"
        self._tangents = tangents
        try:
            return work(backend, effort or Effort())
        except NoOptimum as verdict:
            return Found(None, proof_of(verdict))
        except (Unsupported, cp.SolverError):
            if effort is None:
                raise
            self.is_refused = True
            return Found(None, Bound(), is_finished=False)

    def solve_whole(self, effort: Effort | None = None) -> None:
        """Run branch and bound on the whole problem, to prove a bound or infeasibility."""
        search = self.search
        clock = Clock(effort.seconds if effort else None)
        needs_tangents = bool(self.curved_rows or (effort and self.squares and not self.has_scip))

        def solve(tangents: list[Array]) -> tuple[Found, list[Array]]:
            left = replace(effort, seconds=max(clock.seconds_left, TINY)) if effort else None
            found = self._call(self.prove, left, tangents)
            has_node_limit = bool(effort and effort.nodes)
            is_spent = has_node_limit and len(tangents) >= 2 * _TANGENT_ROUNDS
            if not (needs_tangents and found.is_finished) or is_spent:
                return found, []
            return found, [v for v in (found.v, search.store.incumbent) if v is not None]

        found = outer_approximation(solve, search.model, search.run)
        search.store.prove(found.bound)
        if found.ending:
            search.run.give_up(found.ending)
        search.run.end_round()

    def repair(self) -> None:
        """Offer a point near the root that meets the linear rows; or prove that there is none."""
        search = self.search
        run = self.search.run
        mixed = nearest_program(search, search.root.v)
        effort = Effort(_REPAIR_NODES, run.seconds_left / 2)
        found = Posed(mixed, default_backend(run)).solve(1.0, effort)
        if found.bound.value == np.inf:
            search.store.prove(found.bound)
        if found.v is not None:
            search.offer(found.v)
        search.run.end_round()
