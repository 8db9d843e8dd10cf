"""The shared state of one discrete search."""

from __future__ import annotations

import hashlib
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import FEASIBILITY
from cvxpar._core.function.par import restricted_to_levels
from cvxpar._core.model.feasibility import is_feasible, score
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._proof.bound import closes, proof_of
from cvxpar._run.clock import Stop
from cvxpar._run.monitor import Monitor
from cvxpar._search.shared.level_table import LevelTable, level_table
from cvxpar._search.shared.refit import refitted, refitted_with_gap


class Search:
    """A model with direct terms, its levels, its relaxation and the best point on the levels."""

    def __init__(self, model: Model, monitor: Monitor, effort: float = 1.0) -> None:
        model.check_box()
        self.model, self.monitor, self.effort = model, monitor, effort * monitor.effort
        self.root = Point(model.centre)  # the optimum of `relaxed`, once that is solved
        self.is_root_proved = False
        self.surrogate = model  # the smooth model that proposes points; `model` judges them
        self.rng = np.random.default_rng(monitor.options.seed)
        self.table = level_table(model)
        self.relaxed = relaxed(model, self.table)
        self.discrete = np.zeros(model.size, dtype=bool)
        self.discrete[self.table.entries] = True
        self.free = np.flatnonzero(~self.discrete)
        self.gates = np.zeros(
            (2, 0), dtype=int
        )  # binaries, and entries that are 0 unless they are 1
        self.best: Array | None = None
        self.value = np.inf
        self.ending = "the search ended"  # what to say if it finds no point
        rows = model.coupling
        self.discrete_rows = rows.take(abs(rows.matrix) @ ~self.discrete == 0)
        self._judged: dict[bytes, float] = {}
        self._settled: dict[bytes, float] = {}

    @property
    def is_done(self) -> bool:
        """Whether the bound proves the best point optimal."""
        if self.best is None:
            return False
        return closes(
            self.model, self.best, self.value, self.monitor.bound, self.monitor.options.tol
        )

    def offer(self, v: Array) -> float:
        """Round v, re-fit its continuous entries, and keep it if it is the best so far.

        Returns its objective, which is infinite if it is not feasible.
        """
        index = self.table.nearest(v)
        key = _key(index)
        if key not in self._judged:
            (v, held), self._judged[key] = self._shut(self.table.placed(v, index)), np.inf
            try:
                if self.free.size:
                    v = refitted(self.relaxed, held, v, self.monitor).v
            except NoOptimum as verdict:
                if verdict.status == "infeasible":
                    return np.inf
            except (cp.SolverError, Stop):  # the point may still do as it is
                pass
            self._judged[key] = self._judge(v)
        return self._judged[key]

    def settle(self, v: Array) -> float:
        """Offer v, which is on the levels, and return a bound for all points on those levels."""
        if not self.free.size:
            return self.offer(v)
        key = _key(self.table.nearest(v))
        if key not in self._settled:
            self._settled[key] = self._least_on_levels(v, key)
        return self._settled[key]

    def _least_on_levels(self, v: Array, key: bytes) -> float:
        v, held = self._shut(v)
        try:
            point, gap = refitted_with_gap(self.relaxed, held, v, self.monitor)
        except NoOptimum as verdict:
            return proof_of(verdict).value
        except cp.SolverError:
            return -np.inf
        self._judged[key] = self._judge(point.v)
        value = self.model.objective(point.v)
        return value - gap if value < np.inf else -np.inf

    def _shut(self, v: Array) -> tuple[Array, Array]:
        """v with 0 behind each gate that is shut, and the entries that a re-fit must hold."""
        v, held, shut = v.copy(), self.discrete.copy(), self.gates[1, v[self.gates[0]] == 0]
        v[shut], held[shut] = 0, True
        return v, held

    def _judge(self, v: Array) -> float:
        value, own = score(self.model, v), self.monitor.model
        if own is not self.model and value < self.value:  # lifting changes the tolerances a little
            off_levels = own.quantization_rate(v[: own.size]) < 1
            value = np.inf if off_levels or not is_feasible(own, v[: own.size]) else value
        if value < self.value:
            self.best, self.value = v, value
            self.monitor.offer(Point(v[: own.size]))
        return value

    def meets_rows(self, indices: Array) -> Array:
        """Which rows of `indices` meet the linear constraints on the discrete entries alone."""
        rows = self.discrete_rows
        if not len(rows):
            return np.ones(len(indices), dtype=bool)
        points = np.zeros((len(indices), self.model.size))
        points[:, self.table.entries] = self.table.value(indices)
        excess = rows.excess(rows.value(points))
        return np.all(excess <= FEASIBILITY * self.model.tolerance(rows).scale(points), axis=1)

    @property
    def incumbent(self) -> Array:
        """The best point, or failing that the relaxation's."""
        return self.root.v if self.best is None else self.best

    def end_round(self) -> None:
        """Record the best point as one iteration. Raises `Stop` at a limit."""
        if self.best is not None:
            self.monitor.record(Point(self.best[: self.monitor.model.size]))
        self.monitor.check_time()


def _key(index: Array) -> bytes:
    return hashlib.blake2b(index.tobytes(), digest_size=16).digest()


def relaxed(model: Model, table: LevelTable) -> Model:
    """The convex model whose terms are the hulls of the PARs' values on their levels."""
    terms = [replace(t, par=restricted_to_levels(t.par).envelope()) for t in model.terms]
    lower, upper = table.bounds(model)
    continuous = np.zeros(model.size, dtype=bool)
    return model.variant(terms=tuple(terms), lower=lower, upper=upper, integer=continuous)
