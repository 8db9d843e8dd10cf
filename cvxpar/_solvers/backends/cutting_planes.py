"""A convex model as a CVXPY problem, in which a PAR with many pieces starts with a few."""

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.function.atom import above_pieces, wall_constraints
from cvxpar._solvers.backends.program import Argument, Program

_MANY_PIECES = 48  # beyond this a term starts with a few of its pieces
_FIRST_PIECES = 12
_NEW_PIECES = np.linspace(0, 1, 7)
_ON_KNOT = 1e-7  # of a step: within the solver's error of a knot, either piece will do


class CuttingPlanes:
    """Build a program's problem in stages, adding pieces of its large PARs as they are needed.

    The maximum of a few pieces lies below the PAR, so every stage gives a valid bound.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self._penalty = 0.0
        self._sets = []
        for argument in filter(None, map(program.argument, program.model.terms)):
            f = argument.par._pieces
            if not f.is_stacked and f.slopes.size > _MANY_PIECES and argument.weight.any():
                self._sets.append(_WorkingSet(argument))
                self._penalty += argument.weight @ self._sets[-1].height
            else:
                self._penalty += program.convex_penalty(argument)

    def problem(self) -> cp.Problem:
        cuts = [constraint for each in self._sets for constraint in each.constraints()]
        return self._program.problem(self._penalty, cuts)

    def grow(self) -> bool:
        """Add pieces near the last answer. Return False if every entry is on a piece already in."""
        grew = [each.grow() for each in self._sets]
        return any(grew)


class _WorkingSet:
    """Hold the pairs (entry, piece) whose lines stand in for a term."""

    def __init__(self, argument: Argument) -> None:
        self.z = argument.z
        self.f = argument.par._pieces
        self.weight = argument.weight
        self.height = cp.Variable(self.z.size)
        self.count = self.f.slopes.size
        pieces = np.unique(np.linspace(*self.f.span, _FIRST_PIECES).round().astype(int))
        self.pairs: Array = (np.arange(self.z.size)[:, None] * self.count + pieces).ravel()

    def constraints(self) -> list[cp.Constraint]:
        lines = above_pieces(self.height, self.f, self.z, *np.divmod(self.pairs, self.count))
        return [lines, *wall_constraints(self.f, self.z)]

    def grow(self) -> bool:
        """Add pieces between the known ones on either side of each entry that is off them."""
        z = self.z.value
        first = np.arange(self.z.size) * self.count
        sides = (self.f.knots.searchsorted(z + way * _ON_KNOT) for way in (-1, 1))
        own = [first + np.clip(piece, *self.f.span) for piece in sides]
        missing = ~(np.isin(own[0], self.pairs) | np.isin(own[1], self.pairs)) & (self.weight > 0)
        if not missing.any():
            return False
        after = self.pairs.searchsorted(own[0][missing])
        low = self.pairs[after - 1]
        high = self.pairs[after]
        between = (low[:, None] + (high - low)[:, None] * _NEW_PIECES).round().astype(int)
        # Neighbours for every entry, since adding pieces elsewhere will move it a little.
        near = np.clip((own[0] - first)[:, None] + np.arange(-1, 3), *self.f.span) + first[:, None]
        self.pairs = np.unique(np.r_[self.pairs, between.ravel(), near.ravel()])
        return True
