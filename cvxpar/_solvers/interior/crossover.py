"""From an interior point to the exact optimum, by Newton steps with no barrier.

Each increment is held empty, held full, or left loose. A step solves the optimality conditions for
that guess. If a loose increment then leaves its range, or a held one would gain by moving, the
guess is amended, as in a primal-dual active-set method.
"""

from __future__ import annotations

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.point import Duals
from cvxpar._core.model.units import probe_direction
from cvxpar._solvers.interior.direction import Direction, Newton, Targets
from cvxpar._solvers.interior.iterate import Iterate
from cvxpar._solvers.interior.systems import System

_OVERSTEP = 1e-9  # of a coordinate's unit, or of its slope's: less is no reason to amend the guess
_STILL = 1e-3  # of the move that a push would make against the proximal terms alone


class Crossover:
    """Start from the guess that the `vanishing` slacks are 0. A step may raise `LinAlgError`."""

    def __init__(self, at: Iterate, system: System, vanishing: Array) -> None:
        self._at = at
        self._system = system
        segments = at.segments
        self._x = segments.slack[: segments.count]
        self._room = np.full(segments.count, np.inf)
        self._room[: segments.bounded] = segments.slack[segments.count :]
        self._is_full = np.zeros(segments.count, dtype=bool)
        self._is_full[: segments.bounded] = vanishing[segments.count :]
        self._is_empty = vanishing[: segments.count] & ~self._is_full
        self._step()

    @staticmethod
    def from_neighbour(at: Iterate, system: System, start: Array) -> Crossover:
        """Guess that the kinks are those of a neighbouring problem's optimum."""
        layout = at.layout
        v = start[layout.rows.free]
        z = np.concatenate([v, layout.rows.product(v) + layout.rows.offset])
        return Crossover(at, system, at.segments.vanishing_at(z, _OVERSTEP * layout.unit))

    def _step(self) -> None:
        moves = np.where(self._is_full, self._room, -self._x * self._is_empty)
        self._newton = Newton(self._at, self._system, self._is_empty | self._is_full)
        self._direction = self._newton.direction(Targets(moves=(moves, 0.0)))

    def settle(self, steps: int) -> bool:
        """Amend the guess, while the changes at least halve. Say whether it is right."""
        last = np.inf
        for step in range(steps + 1):
            is_empty, is_full = self._amended(self._direction)
            changes = np.count_nonzero((is_empty != self._is_empty) | (is_full != self._is_full))
            if not changes or changes > last / 2 or step == steps:
                break
            last = float(changes)
            self._is_empty = is_empty
            self._is_full = is_full
            self._step()
        return not changes

    def _amended(self, direction: Direction) -> tuple[Array, Array]:
        at = self._at
        segments = at.segments
        unit = at.layout.unit[segments.coordinate]
        y = at.slopes_after(direction.z, direction.y)
        gain = segments.profits(y, y[at.layout.b]) * unit / at.level
        is_loose = ~(self._is_empty | self._is_full)
        empties = is_loose & (direction.increments < -self._x - _OVERSTEP * unit)
        fills = is_loose & (direction.increments > self._room + _OVERSTEP * unit)
        pull = gain * (1.0 * self._is_empty - self._is_full)
        # A coordinate's increments are let go one at a time, the one that pulls hardest first.
        hardest = np.full(segments.size, _OVERSTEP)
        pulling = np.flatnonzero(pull > _OVERSTEP)
        np.maximum.at(hardest, segments.coordinate[pulling], pull[pulling])
        hardest[segments.coordinate[empties | fills]] = np.inf
        stays = pull < hardest[segments.coordinate]
        return (self._is_empty & stays) | empties, (self._is_full & stays) | fills

    def point(self) -> tuple[Array, Duals]:
        """Return v and its duals. The proximal terms held the step back, so another follows it."""
        first = self._direction
        moves = (first.increments, first.z[self._at.segments.free])
        second = self._newton.direction(Targets(moves=moves))
        return self._at.point(second.z, second.y)

    def correction(self, error: Array) -> Duals:
        """Return a change in the duals that takes `error` off the negative gradient."""
        layout = self._at.layout
        dw = self._response(error[layout.rows.free])[1]
        return Duals(*layout.rows.split(dw), np.zeros(layout.budget_constant.size))

    def is_unique(self) -> bool:
        """Say whether the entries have no direction in which to move at no cost."""
        layout = self._at.layout
        compliance = self._newton.compliance[layout.v]
        unit = layout.unit[layout.v]
        is_loose = compliance * self._at.level > unit**2
        root = np.sqrt(compliance)
        move = self._response(is_loose * probe_direction(root.size) / root)[0]
        return bool(np.all(np.abs(move) <= _STILL * root, where=is_loose))

    def _response(self, force: Array) -> tuple[Array, Array, Array]:
        layout = self._at.layout
        return self._system.solve(force, np.zeros(layout.rows.size), np.zeros(self._system.groups))
