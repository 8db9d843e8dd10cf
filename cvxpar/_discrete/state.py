"""The shared state of one discrete search."""

from __future__ import annotations

import hashlib
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxpar._base.arrays import Array
from cvxpar._base.clock import Stop
from cvxpar._base.precision import FEASIBILITY
from cvxpar._certificate.checks.bound import closes
from cvxpar._control.monitor import Monitor
from cvxpar._convex.subproblem import solve_convex
from cvxpar._discrete.level_table import LevelTable, level_table
from cvxpar._function.par import from_pieces
from cvxpar._function.pieces import Pieces, secant_slopes
from cvxpar._model.feasibility import row_violations, score
from cvxpar._model.model import Model
from cvxpar._model.point import NoOptimum, Point
from cvxpar._model.projection import onto_rows


class Search:
    """A model with direct terms, its levels, its relaxation and the best point on the levels."""

    def __init__(self, model: Model, monitor: Monitor, effort: float = 1.0) -> None:
        model.check_box()
        self.model, self.monitor, self.effort = model, monitor, effort
        self.surrogate = model  # the smooth model that proposes points; `model` judges them
        self.rng = np.random.default_rng(monitor.options.seed)
        self.table = level_table(model)
        self.relaxed = relaxed(model, self.table)
        self.discrete = np.zeros(model.size, dtype=bool)
        self.discrete[self.table.entries] = True
        self.free = np.flatnonzero(~self.discrete)
        self.best: Array | None = None
        self.value = np.inf
        self.ending = "the search ended"  # what to say if it finds no point
        rows = model.coupling
        self.discrete_rows = rows.take(abs(rows.matrix) @ ~self.discrete == 0)
        self._judged: dict[bytes, float] = {}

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
        key = hashlib.blake2b(
            np.r_[index, np.round(v[self.model.integer])], digest_size=16
        ).digest()
        if key not in self._judged:
            fitted = self._fitted(self.table.placed(v, index))
            self._judged[key] = np.inf if fitted is None else score(self.model, fitted)
            if fitted is not None and self._judged[key] < self.value:
                self.best, self.value = fitted, self._judged[key]
                self.monitor.offer(Point(fitted[: self.monitor.model.size]))
        return self._judged[key]

    def _fitted(self, v: Array) -> Array | None:
        if not self.free.size:
            return v
        if np.any(row_violations(self.model, self.discrete_rows, v) > FEASIBILITY):
            return None
        v = np.where(self.model.integer, np.round(np.clip(v, *self.model.box)), v)
        pinned = self.model.pinned(self.discrete | self.model.integer, v).variant(terms=())
        try:
            fitted = solve_convex(pinned, self.monitor, Point(pinned.clip(v))).v
        except (NoOptimum, cp.SolverError):
            return None
        except Stop:  # with no time for a re-fit, the point may still do as it is
            return v
        return np.where(self.discrete, v, onto_rows(pinned, fitted))

    def end_round(self) -> None:
        """Record the best point as one iteration. Raises `Stop` at a limit."""
        if self.best is not None:
            self.monitor.record(Point(self.best[: self.monitor.model.size]))
        self.monitor.check_time()


def relaxed(model: Model, table: LevelTable) -> Model:
    """The convex model whose terms are the hulls of the PARs' values on their levels."""
    terms = []
    for term in model.terms:
        levels = term.par.levels
        heights = term.pieces.inside(levels)
        hull = Pieces(levels, heights, secant_slopes(levels, heights, -np.inf, np.inf)).hull
        assert hull is not None
        terms.append(replace(term, par=from_pieces(hull, levels)))
    lower, upper = table.bounds(model)
    continuous = np.zeros(model.size, dtype=bool)
    return model.variant(terms=tuple(terms), lower=lower, upper=upper, integer=continuous)
