"""What the steps of a search on levels share."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import FEASIBILITY
from cvxpar._core.function.par import restricted_to_levels
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._run.clock import Stop
from cvxpar._run.run import Run, State
from cvxpar._search.shared.level_table import LevelTable, level_table
from cvxpar._search.shared.refit import refitted

_EVALUATIONS = 12_000
_REFITS = 150  # with continuous entries, each evaluation is a convex solve
NO_GATES = np.zeros((2, 0), dtype=int)


class Search(State):
    """Hold a run's model with direct terms, its levels and its relaxation.

    The first row of `gates` lists binaries, and the second the entries that are 0 unless those
    are 1. They stand where no big-M is known, so only the steps that read them may run.
    """

    def __init__(self, run: Run, gates: Array = NO_GATES) -> None:
        super().__init__(run)
        model = run.model
        self.model = model
        model.check_box()
        self.gates = gates
        self.root = Point(model.centre)  # the optimum of `relaxed`, once that is solved
        self.root_bound: float | None = None  # the bound at that time
        self.is_root_proved = False
        self.has_rounding = False  # whether some rounding of the root has been feasible
        self.surrogate = model  # the smooth model that proposes points; `model` judges them
        self.tight_loss = model.smooth  # the same on the levels, with the best relaxation
        self.rng = np.random.default_rng(run.options.seed)
        self.table = level_table(model)
        self.relaxed = relaxed(model, self.table)
        self.discrete = np.zeros(model.size, dtype=bool)
        self.discrete[self.table.entries] = True
        self.free = np.flatnonzero(~self.discrete)
        rows = model.coupling
        self.discrete_rows = rows.take(abs(rows.matrix) @ ~self.discrete == 0)
        self.values: dict[bytes, float] = {}  # of the choices of levels that have been offered

    def offer(self, v: Array, is_fitted: bool = False) -> float:
        """Round v, re-fit its continuous entries unless it `is_fitted`, and offer it to the store.

        Returns its objective, which is infinite if it is not feasible.
        """
        index = self.table.nearest(v)
        key = key_of(index)
        if is_fitted and (value := self.store.improve(self.table.placed(v, index))) < np.inf:
            self.values[key] = value
        if key not in self.values:
            self.values[key] = np.inf
            v, held = self.shut(self.table.placed(v, index))
            try:
                if self.free.size:
                    v = refitted(self.run.inner(self.relaxed), held, v).v
            except NoOptimum as verdict:
                if verdict.status == "infeasible":
                    return np.inf
            except (cp.SolverError, Stop):  # the point may still do as it is
                pass
            self.values[key] = self.store.improve(v)
        return self.values[key]

    def offer_rounding(self, v: Array) -> None:
        self.has_rounding |= self.offer(v) < np.inf

    @property
    def has_states(self) -> bool:
        """Say whether equalities may tie continuous entries to every discrete one."""
        return min(self.free.size, self.model.coupling.equal.sum()) >= self.table.size / 2

    def shut(self, v: Array) -> tuple[Array, Array]:
        """Return v with 0 behind each shut gate, and the entries that a re-fit must hold."""
        switches, behind = self.gates
        shut = behind[v[switches] == 0]
        v = v.copy()
        v[shut] = 0
        held = self.discrete.copy()
        held[shut] = True
        return v, held

    def meets_rows(self, indices: Array) -> Array:
        """Mark the rows of `indices` that meet the linear constraints on discrete entries alone."""
        rows = self.discrete_rows
        if not len(rows):
            return np.ones(len(indices), dtype=bool)
        points = np.zeros((len(indices), self.model.size))
        points[:, self.table.entries] = self.table.value(indices)
        excess = rows.excess(rows.value(points))
        return np.all(excess <= FEASIBILITY * self.model.tolerance(rows).scale(points), axis=1)

    @property
    def evaluations(self) -> int:
        """Return how many points a step may offer, if that is all of its work."""
        return int(self.run.effort * (_REFITS if self.free.size else _EVALUATIONS))

    @property
    def incumbent_or_root(self) -> Array:
        incumbent = self.store.incumbent
        return self.root.v if incumbent is None else incumbent


class Part(State):
    """Hold some of a search's levels, for a solver with so many seconds or else so much effort.

    The solver gets the search's model after any `change`.
    """

    def __init__(
        self,
        search: Search,
        table: LevelTable,
        seconds: float,
        effort: float,
        change: Callable[[Model], Model] | None = None,
    ) -> None:
        super().__init__(search.run)
        self.search = search
        self.table = table
        self.seconds = seconds
        self.effort = effort
        self.change = change
        self.is_finished: bool | None = None  # None if no solver has taken it


def key_of(index: Array) -> bytes:
    return hashlib.blake2b(index.tobytes(), digest_size=16).digest()


def relaxed(model: Model, table: LevelTable) -> Model:
    """Return the convex model whose terms are the hulls of the PARs' values on their levels."""
    terms = [replace(t, par=restricted_to_levels(t.par).envelope()) for t in model.terms]
    lower, upper = table.bounds(model)
    continuous = np.zeros(model.size, dtype=bool)
    return model.variant(terms=tuple(terms), lower=lower, upper=upper, integer=continuous)
