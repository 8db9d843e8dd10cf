"""The perspective relaxation of a quadratic with on/off entries, as an ordinary quadratic.

Let an entry be x = 0 when its switch is s = 0, and free when s = 1. At such points, for any p,

    x^2 = (x - p s)^2 + 2 p x - p^2 s.

So the right side may stand for the entry's square, and the model is the same. Its relaxation is
tighter, for at the best p the right side is the perspective x^2 / s. This form is that of
Frangioni, Furini and Gentile, "Approximated perspective relaxations: a reformulation technique".
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import canonical, scaled, selection
from cvxpar._core.model.point import Point
from cvxpar._core.model.smooth import SmoothLoss
from cvxpar._proof.claims import Relation
from cvxpar._proof.derived import Derived
from cvxpar._run.steps import Declined
from cvxpar._run.subproblems import solve_with_bound
from cvxpar._search.exact.own_squares import with_own_squares
from cvxpar._search.shared.level_search import Search
from cvxpar._search.shared.switches import Switches

_ROUNDS = 12
_SETTLED = 0.04  # of the gap: a round that gains less is the last
_WORTH = 0.1  # of the gap: a solver is better off with the loss as it was, if less is gained


def tighten_root(search: Search) -> None:
    """Solve the relaxation again with ever better pivots, for a bound and a root to round."""
    perspective = _Perspective(search)
    if not perspective.entries.size:
        raise Declined("no gated entry has a square of its own")
    relaxed = search.relaxed.with_open_gates(search.discrete)
    v = search.root.v
    first = best = relaxed.objective(v)
    for _ in range(_ROUNDS):
        perspective.adapt(v)
        model = relaxed.variant(smooth=perspective.loss())
        derived = Derived(model, Relation.RELAXATION, "perspective relaxation", has_own_rows=True)
        try:
            point, bound = solve_with_bound(search.run.derive(derived, traced=False))
        except cp.SolverError:
            return
        v = point.v
        gain = bound.value - best
        ceiling = search.store.value
        if ceiling == np.inf:  # guess that half of the gap is closed
            ceiling = 2 * bound.value - first
        if gain > 0:
            best = bound.value
            search.root = Point(v, point.multipliers)
            search.root_bound = search.store.bound.value
        if gain > 0 and best - first >= _WORTH * (ceiling - first):
            search.tight_loss = model.smooth
        if search.store.is_proved or not gain > _SETTLED * (ceiling - best):
            return


class _Perspective:
    """Hold the loss with the gated entries' squares set apart, and the `pivots` p of those."""

    def __init__(self, search: Search) -> None:
        switches = search.kept(Switches)
        self._smooth = with_own_squares(search.model.smooth, switches.gated, search.root.v)
        at = np.flatnonzero(self._smooth.ridge[switches.gated])
        self.entries, first, entry = np.unique(
            switches.gated[at], return_index=True, return_inverse=True
        )
        self._shut = switches.shut[at][first]
        low, high = switches.low[at][first], switches.high[at][first]
        np.minimum.at(low, entry, switches.low[at])
        np.maximum.at(high, entry, switches.high[at])
        self._range = (low - self._shut, high - self._shut)
        self._ridge = self._smooth.ridge[self.entries]
        # At most one of an entry's owners is on, so their sum serves as its switch.
        owners = selection(entry, first.size).T @ selection(switches.owner[at], switches.count)
        matrix, offset = switches.openness()
        self._openness = canonical(owners @ matrix)
        self._closed = owners @ offset
        self.pivots = np.zeros(self.entries.size)

    def loss(self) -> SmoothLoss:
        """Return the search's smooth loss, rewritten with the present pivots."""
        smooth = self._smooth
        at = self.entries
        p = self.pivots
        half = self._ridge / 2
        apart = self._shut - smooth.centre[at]
        slope = 2 * half * (p + apart)  # in x, which counts from its value when shut
        fee = -half * p**2  # in s
        linear = smooth.linear + self._openness.T @ fee
        linear[at] += slope
        constant = smooth.constant + half @ apart**2 - slope @ self._shut + fee @ self._closed
        ridge = smooth.ridge.copy()
        ridge[at] = 0
        matrix = selection(at, ridge.size) - scaled(self._openness, p)
        rest = replace(smooth, ridge=ridge, linear=linear, constant=float(constant))
        return rest.with_squares(matrix, -self._shut - p * self._closed, half)

    def adapt(self, v: Array) -> None:
        """Move the pivots, given the relaxation's optimum.

        Each becomes the best value of its entry when on, at the price that the entry now pays.
        For a fee on a lone entry, this is Newton's method.
        """
        x = v[self.entries] - self._shut
        s = np.clip(self._openness @ v + self._closed, 0, 1)
        self.pivots = np.clip(self.pivots + x - self.pivots * s, *self._range)
