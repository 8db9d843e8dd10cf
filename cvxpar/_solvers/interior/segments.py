"""Piecewise-linear functions as sums of increments, one for each piece, under a log barrier.

A coordinate z is its anchor, plus the increments to its right, less those to its left. In a
convex function the cheaper ones fill first unaided. Eliminating them leaves one number for each
coordinate, its compliance: dz = compliance * dy + shift, where y is the slope that z must have.
"""

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.composite import NO_BUDGET
from cvxpar._core.model.curves import Curve
from cvxpar._solvers.interior.tables import Table

_FAR = 0.03  # a piece with less than this share on one side of z is clearly on the other


class Segments:
    """Hold the increments x, each between 0 and its length, and those bounds' multipliers.

    `slack` is x, and then length - x for the `bounded` increments, which come first. An increment
    to the left has its coordinate's index plus `size` as its `place`. A coordinate with no edge
    is `free`, and has a weak proximal term instead of a barrier.
    """

    def __init__(self, tables: list[Table], start: Array) -> None:
        self.size = start.size
        self.anchor = np.zeros(start.size)
        self._curves = [(table.at, table.curve) for table in tables if table.curve]
        columns, free = zip(*(self._increments(table, start[table.at]) for table in tables))
        self.free, self.free_slope = map(np.concatenate, zip(*free))
        self.anchor[self.free] = start[self.free]
        place, cost, length, owner, begin = map(np.concatenate, zip(*columns))
        order = np.argsort(np.isinf(length), kind="stable")
        self._begin = begin[order]  # the distance from the anchor, until pieces are dropped
        self._keep(place[order], cost[order], owner[order], length[np.isfinite(length)])

    def _increments(
        self, table: Table, start: Array
    ) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        edges, slopes = table.expanded()
        each = np.arange(start.size)
        anchor = edges[each, np.abs(edges - start[:, None]).argmin(axis=1)]
        self.anchor[table.at] = anchor
        is_free = np.isinf(anchor)
        real = edges[:, 1:] > edges[:, :-1]
        free = table.at[is_free], slopes[is_free, real[is_free].argmax(axis=1)]
        real[is_free] = False
        row = np.nonzero(real)[0]
        low = edges[:, :-1][real]
        high = edges[:, 1:][real]
        leftward = low < anchor[row]
        slopes = slopes[real]
        place = table.at[row] + self.size * leftward
        cost = np.where(leftward, -slopes, slopes)
        begin = np.abs(np.where(leftward, high, low) - anchor[row])
        return (place, cost, high - low, np.full(row.size, table.owner), begin), free

    def _keep(self, place: Array, cost: Array, owner: Array, length: Array) -> None:
        self.place = place
        self.cost = cost
        self.owner = owner
        self.length = length
        self.count = place.size
        self.bounded = length.size
        self.budgeted = np.flatnonzero(owner != NO_BUDGET)
        self.leftward = place >= self.size
        self.coordinate = place - self.size * self.leftward
        self.curved = [self._under(*each) for each in self._curves]

    def _under(self, coordinates: Array, curve: Curve) -> tuple[Array, Array, Curve]:
        """Return the increments of these coordinates, and their weights under the curve."""
        weight = np.zeros(self.size)
        weight[coordinates] = curve.weight
        at = np.flatnonzero(weight[self.coordinate])
        return at, weight[self.coordinate[at]], curve

    def bend(self, x: Array) -> Array | float:
        """Give the increments under curves their costs at x, and return all the curvatures."""
        if not self.curved:
            return 0.0
        curvature = np.zeros(self.count)
        for at, weight, curve in self.curved:
            self.cost[at] = weight * curve.phi_slope(x[at])
            curvature[at] = weight * curve.phi_curvature(x[at])
        return curvature

    def start(self, z: Array, unit: Array, product: Array) -> None:
        """Go about a `unit` into each increment, and on to z in the one that holds it.

        Each coordinate's slacks and duals start with its complementary `product`.
        """
        x = unit[self.coordinate]
        bounded = slice(self.bounded)
        x[bounded] = np.minimum(x[bounded], self.length / 2)
        reach = np.maximum(self.each(z - self.anchor), 0) * (self._begin == 0)
        reach[bounded] = np.minimum(reach[bounded], self.length - 2 * x[bounded])
        x += reach
        self.slack = np.concatenate([x, self.length - x[bounded]])
        self.weight = product[np.concatenate([self.coordinate, self.coordinate[bounded]])]
        self.dual = self.weight / self.slack
        self.degree = self.weight.sum()

    def vanishing_at(self, z: Array, tolerance: Array) -> Array:
        """Mark the slacks that are 0 at z, to within each coordinate's tolerance."""
        filled = self.each(z - self.anchor) - self._begin
        near = tolerance[self.coordinate]
        return np.concatenate([filled <= near, (filled + near)[: self.bounded] >= self.length])

    def net(self, x: Array) -> Array:
        """Return, for each coordinate, the sum of x on its right less the sum on its left."""
        sums = np.bincount(self.place, x, 2 * self.size)
        return np.subtract(sums[: self.size], sums[self.size :], dtype=float)

    def each(self, y: Array) -> Array:
        """Return the slope that each increment meets, in its own direction."""
        return np.concatenate([y, -y]).take(self.place, mode="clip")

    @property
    def gap(self) -> float:
        return float(self.slack @ self.dual)

    def position(self) -> Array:
        return self.anchor + self.net(self.slack[: self.count])

    def spending(self, x: Array, budgets: int) -> Array:
        """Return what the increments x add to each budget."""
        at = self.budgeted
        return np.bincount(self.owner[at], self.cost[at] * x[at], budgets)

    def linearise(self, weak: Array) -> Array:
        """Linearise the barrier, and return each coordinate's compliance.

        A free coordinate has the `weak` one that is given for it.
        """
        self.inverse = 1 / self.slack
        ratio = self.dual * self.inverse
        ratio[: self.bounded] += ratio[self.count :]
        if self.curved:
            self.curvature = self.bend(self.slack)
            ratio[: self.count] += self.curvature
        return self._with_compliances(1 / ratio[: self.count], weak)

    def loosen(self, radius: Array, weakness: float, held: Array) -> Array:
        """Do the same with no barrier: each increment is `held`, or has only a proximal term.

        A piece may be too short to have shown where it belongs, so its length limits its radius.
        """
        reach = radius[self.coordinate]
        reach[: self.bounded] = np.minimum(reach[: self.bounded], self.length)
        theta = reach**2 / (weakness + reach**2 * self.bend(self.slack))
        return self._with_compliances(theta * ~held, radius**2 / weakness)

    def _with_compliances(self, theta: Array, weak: Array) -> Array:
        self.theta = theta
        self.free_theta = weak[self.free]
        compliance = np.bincount(self.coordinate, theta, self.size).astype(float, copy=False)
        compliance[self.free] = self.free_theta
        return compliance

    def profits(self, y: Array, budget_multipliers: Array) -> Array:
        """Return the slope that each increment meets, less its cost."""
        profits = self.each(y)
        at = self.budgeted
        if at.size:
            budgeted = profits[at] - self.cost[at] * budget_multipliers[self.owner[at]]
        profits -= self.cost
        if at.size:
            profits[at] = budgeted
        return profits

    def drift(self, y: Array, profits: Array, duals: Array | None) -> tuple[Array, Array]:
        """Return the increments' move if y stays as it is, and the coordinates' shift from it.

        The barrier has the given `duals`, or none.
        """
        if duals is None:
            drift = profits * self.theta
        else:
            drift = profits + duals[: self.count]
            drift[: self.bounded] -= duals[self.count :]
            drift *= self.theta
        shift = self.net(drift)
        shift[self.free] = self.free_theta * (y[self.free] - self.free_slope)
        return drift, shift

    def move(self, drift: Array, dy: Array) -> Array:
        move = self.each(dy)
        move *= self.theta
        move += drift
        return move

    def decrement(self, dx: Array) -> float:
        """Estimate what the move gains from the curves' curvature: their Newton decrement."""
        return float(np.sum(self.curvature * dx**2)) if self.curved else 0.0

    def rates(self, dx: Array) -> Array:
        """Return the relative changes in the slacks when the increments move by dx."""
        rates = np.empty(self.slack.size)
        rates[: self.count] = dx
        np.negative(dx[: self.bounded], out=rates[self.count :])
        rates *= self.inverse
        return rates

    def clip(self, rates: Array, least: float) -> None:
        """Raise the rates to `least`, in place, so that each pair of slacks keeps its length."""
        at = np.flatnonzero(rates < least)
        change = (least - rates[at]) * self.slack[at]
        rates[at] = least
        is_paired = (at < self.bounded) | (at >= self.count)
        other = np.where(at < self.bounded, at + self.count, at - self.count)[is_paired]
        rates[other] -= change[is_paired] / self.slack[other]

    def drop_far_pieces(self) -> bool:
        """Fix the pieces that have another between them and z, if they are many.

        It is a guess, which a wrong answer will show up. Say whether any were fixed.
        """
        bounded = slice(self.bounded)
        leftward = self.leftward[: self.bounded]
        passed = np.abs(leftward - self.slack[bounded] / self.length)  # the share left of z
        follows = self.coordinate[bounded][1:] == self.coordinate[bounded][:-1]
        follows &= self.owner[bounded][1:] == NO_BUDGET
        right_of_z = np.append(False, follows & (passed[:-1] < _FAR))
        far = right_of_z | np.append(follows & (passed[1:] > 1 - _FAR), False)
        if 3 * np.count_nonzero(far) < self.count:
            return False
        full = np.zeros(self.count)
        full[bounded] = self.length * (far & (right_of_z == leftward))
        self.anchor += self.net(full)
        kept = np.flatnonzero(np.append(~far, np.ones(self.count - self.bounded, dtype=bool)))
        both = np.concatenate([kept, self.count + np.flatnonzero(~far)])
        self.slack = self.slack[both]
        self.dual = self.dual[both]
        self.weight = self.weight[both]
        self.degree = self.weight.sum()
        self._keep(self.place[kept], self.cost[kept], self.owner[kept], self.length[~far])
        return True
