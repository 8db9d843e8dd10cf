"""Newton directions at one iterate, from one factorization."""

from typing import NamedTuple

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._solvers.interior.iterate import Iterate
from cvxpar._solvers.interior.systems import Diagonals, System

# Free coordinates and equalities get weak proximal terms, relative to what is at stake. Weaker
# ones would cost the factorization its digits, and stronger ones slow the method on long chains.
_PRIMAL_PROXIMAL = 1e-7
_DUAL_PROXIMAL = 1e-8
_LEAST_STAKE = 1e-6  # of the first barrier, for an optimum of 0
_FIRMER = 100  # times the latter in a crossover, whose refinement takes it out again
_HELD = 1e-30  # the compliance of an entry that cannot move, in its units


class Direction(NamedTuple):
    z: Array
    y: Array
    offsets: Array
    increments: Array
    cone_primal: Array
    cone_dual: Array
    overspent: Array  # by each budget, after a whole step


class Targets(NamedTuple):
    """Hold the complementary products to aim for, and the moves to make anyway.

    The segments' are given as `duals`: the products over the slacks. None stands for 0.
    """

    duals: Array | None = None
    cones: Array | None = None
    moves: tuple[Array, Array | float] | None = None  # of the increments, and the free coordinates


class Newton:
    """Linearise the optimality conditions and solve them. The increments in `held` cannot move."""

    def __init__(self, at: Iterate, system: System, held: Array | None = None) -> None:
        self.at = at
        self.system = system
        layout = at.layout
        unit = layout.unit[layout.a]
        # The first barrier may be far above what is at stake in each entry, once that is known.
        stake = (at.objective_size + at.gap) / layout.rows.width
        stake = min(max(stake, _LEAST_STAKE * at.level), at.level)
        weakness = _PRIMAL_PROXIMAL * stake
        radius = np.maximum(layout.unit, np.abs(at.z))
        if held is None:
            self.compliance = at.segments.linearise(radius**2 / weakness)
        else:
            self.compliance = at.segments.loosen(radius, weakness, held)
        dv = self.compliance[layout.v]
        da = self.compliance[layout.a]
        np.maximum(dv, _HELD / at.level * layout.unit[layout.v] ** 2, out=dv)
        da += layout.softness
        for tangents in at.tangents:
            da[tangents.at] = 1 / tangents.curvature
        c = layout.shifted
        hs = weakness / (np.abs(at.offsets) + layout.offset_unit) ** 2
        if at.cones:
            c = c.copy()
            da[layout.normed], c[layout.normed], more = at.cones.linearise()
            da[layout.heads] = -at.cones.squared[at.limited]
            c[layout.heads] = at.cones.axis[at.limited]
            hs = np.concatenate([hs, more])
        # A row with a large dual gets a weaker term, so that it is met as closely as the others.
        # With the barrier's scale a close fit stalls, and with the stake's a long chain does.
        scale = np.sqrt(stake * at.level)
        floor = _DUAL_PROXIMAL * scale / np.maximum(at.w**2, (at.level / unit) ** 2)
        floor *= layout.is_hard * (1 if held is None else _FIRMER)
        system.factor(Diagonals(1 / dv + layout.ridge, da + floor, hs, c))
        self.exact_da = da  # without the proximal terms
        self._passes = 0 if held is None else 2
        self._responses: list[Array] = []
        self._slopes = self._slopes_at(at.budget_multipliers)

    def direction(self, targets: Targets) -> Direction:
        """Return the Newton direction towards `targets`.

        It is affine in the budgets' multipliers, which are chosen last so that each budget is kept.
        """
        at = self.at
        base = self._at_slopes(*self._slopes, targets)
        if not at.budget_multipliers.size:
            return base
        if not self._responses:
            changes = np.abs(at.budget_multipliers) + at.mu * at.level / at.layout.unit[at.layout.b]
            others = [
                self._at_slopes(*self._slopes_at(at.budget_multipliers + each), targets)
                for each in np.diag(changes)
            ]
            self._responses = [np.array(parts) - own for own, *parts in zip(base, *others)]
        shares = np.linalg.solve(self._responses[-1].T, -base.overspent)
        return Direction(*(own + shares @ each for own, each in zip(base, self._responses)))

    def _slopes_at(self, budget_multipliers: Array) -> tuple[Array, Array]:
        """Return the coordinates' slopes with these multipliers, and the increments' profits."""
        at = self.at
        gradient = at.gradient
        if budget_multipliers.size:
            gradient = gradient + budget_multipliers @ at.layout.budget_linear
        y = np.concatenate([-gradient, at.w, budget_multipliers])
        return y, at.segments.profits(y, budget_multipliers)

    def _at_slopes(self, y: Array, profits: Array, targets: Targets) -> Direction:
        at = self.at
        layout = at.layout
        segments = at.segments
        cones = at.cones
        budget_multipliers = y[layout.b]
        drift, shift = segments.drift(y, profits, targets.duals)
        if targets.moves is not None:
            drift = drift + targets.moves[0]
            shift = shift + segments.net(targets.moves[0])
            shift[segments.free] += targets.moves[1]
        for tangents in at.tangents:
            shift[layout.a][tangents.at] = tangents.shift(at.w)
        first = at.offsets.size
        weights = layout.group_weight
        if budget_multipliers.size:
            weights = weights * np.append(budget_multipliers, 1.0)[layout.group_owner]
        rs = layout.group_weight
        if first:
            rs = np.bincount(self.system.group, layout.shifted * at.w, weights.size) - weights
        if cones:
            cone_shift = cones.shift(targets.cones)
            head_move = weights[first:] - cones.dual[cones.heads]
            head_move[at.limited] = 0
            shift[layout.a][layout.normed] = cone_shift[cones.tails]
            shift[layout.a][layout.heads] = cone_shift[at.limited]
            rs = np.concatenate([rs[:first], -cones.axis[cones.heads] * head_move])

        own = shift[layout.v]
        compliance = self.compliance[layout.v]
        ra = at.residual + shift[layout.a]
        dv, dw, ds = self.system.solve(own / compliance, ra, rs, self.exact_da, self._passes)

        dy = np.concatenate([(dv - own) / compliance, dw, 0 * budget_multipliers])
        dz = self.compliance * dy + shift
        dx = segments.move(drift, dy)
        dz[layout.v] = dv
        dy[layout.b] = budget_multipliers - at.budget_multipliers
        primal = dual = dv[:0]
        if cones:
            head_move[at.limited] = -dw[layout.heads]
            dual = np.concatenate([head_move, -dw[layout.normed]])
            primal = cones.primal_move(cone_shift, dual, ds[first:])
        overspent = budget_multipliers  # empty if there are no budgets
        if budget_multipliers.size:
            overspent = self._overspent(dz, dx, ds[:first], primal)
        return Direction(dz, dy, ds[:first], dx, primal, dual, overspent)

    def _overspent(self, dz: Array, dx: Array, offsets: Array, cone_primal: Array) -> Array:
        at = self.at
        layout = at.layout
        segments = at.segments
        z = at.z + dz
        heights = at.offsets + offsets
        if at.cones:
            heights = np.concatenate([heights, (at.cones.primal + cone_primal)[at.cones.heads]])
        spent = segments.spending(segments.slack[: segments.count] + dx, at.budget_multipliers.size)
        spent = spent + layout.budget_constant + layout.budget_linear @ z[layout.v]
        return spent + layout.by_budget(heights) - z[layout.b]
