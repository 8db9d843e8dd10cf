"""Minimising a convex model through CVXPY."""

import time
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxpar._modelling.atom import above_pieces, wall_constraints
from cvxpar._modelling.backend import Backend
from cvxpar._modelling.model import Model, Point
from cvxpar._modelling.program import Argument, Program
from cvxpar._typing import Array

MANY_PIECES = 48  # beyond this a term starts with a few of its pieces
_FIRST_PIECES = 12
_NEW_PIECES = np.linspace(0, 1, 7)


def minimize(model: Model, backend: Backend) -> Point:
    """The solver's optimum, with its duals and its bound.

    If the solver fails, or its bound is loose, it tries again in units taken from its answer.
    """
    deadline = time.perf_counter() + backend.seconds
    unit, near, best, failure = model.objective_unit, None, None, None
    for _ in range(3):
        try:
            point = _minimize(Program(model, unit, near), backend, deadline)
        except cp.SolverError as error:
            failure, unit = error, 1e3 * unit
        else:
            near, value = point.v, model.objective(point.v)
            gap = abs(value - point.bound.value) if point.bound else np.inf
            best = (gap, point) if best is None or gap < best[0] else best
            size = min(abs(value), abs(value - model.smooth.constant))
            if not (point.bound and model.allowed_gap(near, value, 0, False) < size < np.inf):
                break
            # Clarabel's tolerances are absolute for an objective below 1.
            if size > 1e-2 * unit and gap <= model.allowed_gap(near, value, 1e-8, False):
                return point
            unit = size / model.size
        if time.perf_counter() > deadline:
            break
    if best is None:
        assert failure is not None
        raise failure
    return best[1]


def _minimize(program: Program, backend: Backend, deadline: float) -> Point:
    """A PAR with many pieces is replaced by the maximum of a few, which lies below it.

    Pieces are added near the answer until every entry lies on one that is present.
    """
    penalty, sets = 0.0, []
    for argument in filter(None, map(program.argument, program.model.terms)):
        if argument.par.slopes.size > MANY_PIECES and argument.weight.any():
            sets.append(_WorkingSet(argument))
            penalty += argument.weight @ sets[-1].height
        else:
            penalty += program.convex_penalty(argument)
    while True:
        problem = program.problem(penalty, [c for each in sets for c in each.constraints()])
        point = program.solve(problem, replace(backend, seconds=deadline - time.perf_counter()))
        grew = [each.grow() for each in sets]
        if not any(grew) or time.perf_counter() > deadline:
            return point


class _WorkingSet:
    """The pairs (entry, piece) whose lines stand in for a term."""

    def __init__(self, argument: Argument) -> None:
        self.z, self.f, self.weight = argument.z, argument.par._pieces, argument.weight
        self.height = cp.Variable(self.z.size)
        self.count = self.f.slopes.size
        pieces = np.unique(np.linspace(*self.f.span, _FIRST_PIECES).round().astype(int))
        self.pairs: Array = (np.arange(self.z.size)[:, None] * self.count + pieces).ravel()

    def constraints(self) -> list[cp.Constraint]:
        lines = above_pieces(self.height, self.f, self.z, *np.divmod(self.pairs, self.count))
        return [lines, *wall_constraints(self.f, self.z)]

    def grow(self) -> bool:
        """Add pieces between the known ones on either side of each entry that is off them."""
        z, first = self.z.value, np.arange(self.z.size) * self.count
        own = [
            first + np.clip(self.f.knots.searchsorted(z + e), *self.f.span) for e in (-1e-7, 1e-7)
        ]
        missing = ~(np.isin(own[0], self.pairs) | np.isin(own[1], self.pairs)) & (self.weight > 0)
        if not missing.any():
            return False
        after = self.pairs.searchsorted(own[0][missing])
        low, high = self.pairs[after - 1], self.pairs[after]
        between = (low[:, None] + (high - low)[:, None] * _NEW_PIECES).round().astype(int)
        # Neighbours for every entry, since adding pieces elsewhere will move it a little.
        near = np.clip((own[0] - first)[:, None] + np.arange(-1, 3), *self.f.span) + first[:, None]
        self.pairs = np.unique(np.r_[self.pairs, between.ravel(), near.ravel()])
        return True
