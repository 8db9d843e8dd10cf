"""Finding the witness and the claim of a proof. Every number in the claim is the checker's own."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from cvxpar import verify
from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import EPS, FEASIBILITY
from cvxpar._core.model.model import Model
from cvxpar._parse.reader import Reader
from cvxpar._parse.terms import argument_slack
from cvxpar._proof.bound import allowed_gap
from cvxpar._proof_file.graph import Graph
from cvxpar._proof_file.leaves import Guess, Leaf, Leaves, better
from cvxpar._proof_file.reading import read_statement
from cvxpar._proof_file.relaxation import Relaxation
from cvxpar._proof_file.spelling import spelled
from cvxpar._proof_file.tree import Tree
from cvxpar._run.clock import Clock

_DISTINCT = 2  # times the allowed gap: a smaller value is 0, and no guide to the objective's unit
_UNIT_RANGE = (1e-8, 1e4)  # of the objective's unit, beside the model's estimate of it


class Target(NamedTuple):
    """A Target is a bound of `value` less `gap`, about the model's point v, for a minimum.

    The value is infinite if no feasible point is known.
    """

    v: Array
    value: float
    gap: float


def target_for(model: Model, v: Array, value: float, tol: float) -> Target:
    gap = allowed_gap(model, v, value, tol) if value < np.inf else tol * model.units.objective
    return Target(v, value, gap)


class Witness(NamedTuple):
    """Hold a witness, and the bound on sign * objective that it proves within a radius."""

    items: list[dict[str, Any]]
    bound: Any
    radius: dict[str, float]  # of each variable; empty if the bound holds everywhere

    @staticmethod
    def of(items: list[dict[str, Any]], found: list[Leaf], leaves: Leaves) -> Witness:
        radii = leaves.radii(min(leaf.radius for leaf in found))
        bound = min(leaf.bound for leaf in found)
        return Witness(items, bound, {name: float(each) for name, each in radii.items()})


class Measure(NamedTuple):
    """Hold the checker's limits on the objective at a point, and what the point misses."""

    least: Fraction
    most: Fraction
    violation: Fraction
    moved: list[list[Any]]


class Prover:
    """State the reader's problem, with hints for the point v. Raises `NotCovered` if it cannot.

    A witness's radius is about its `centre`, or about 0 if that is None.
    """

    def __init__(
        self, reader: Reader, model: Model, discrete: bool, v: Array, clock: Clock
    ) -> None:
        self._reader = reader
        self._model = model
        self._clock = clock
        self._statement = read_statement(reader, discrete, v)
        self.graph = Graph(self._statement)
        steps = {
            key: np.abs(each) * (1 + 1j)
            for key, each in reader.layout.values(model.units.step).items()
        }
        self._steps = self._statement.flat(steps)
        self._steps[self._steps == 0] = self._steps.max()

    def flat(self, v: Array) -> Array:
        return self._statement.flat(self._reader.layout.values(v))

    def by_name(self, x: Array) -> dict[str, list[float]]:
        places = self._statement.places
        return {name: (x[places[name]] + 0.0).tolist() for name in self.graph.exact.variables}

    def measure(self, v: Array) -> Measure | None:
        """Evaluate the problem at v as the checker does. Return None where it has no value."""
        x = self.flat(v)
        point = self._exactly(x)
        try:
            least, most, missed, arguments = self.graph.exact.evaluate(point, {})
            if moved := dict(self._onto_jumps(x, arguments)):
                least, most, missed, _ = self.graph.exact.evaluate(point, moved)
        except verify.Refusal:
            return None
        if max(-least, most, missed) > sys.float_info.max:
            return None
        return Measure(least, most, missed, [[*entry, spelled(at)] for entry, at in moved.items()])

    def _exactly(self, x: Array) -> verify.Values:
        return dict(zip(self.graph.entries, map(Fraction, x.tolist())))

    def _onto_jumps(
        self, x: Array, arguments: verify.Values
    ) -> Iterator[tuple[verify.Entry, Fraction]]:
        """Yield the arguments that only their slack keeps from the cheap side of a jump."""
        u = self.graph.at(x)[0]
        for block in self.graph.blocks:
            if block.term.function != "par" or block.term.curvature:
                continue
            name = block.term.name
            slack = argument_slack(block.term.argument, u)
            if block in self.graph.nested:
                slack = slack + 4 * EPS * np.abs(
                    np.array([float(arguments[name, i]) for i in range(slack.size)])
                )
            for i in np.flatnonzero(slack).tolist():
                table = self.graph.exact.terms[name].functions[i]
                assert isinstance(table, verify.Table)
                a, reach = arguments[name, i], Fraction(slack[i])
                own = table.value([table.nearest(a)])
                pieces = table.pieces(verify.Range(a - reach, a + reach))
                knots = [end for piece in pieces for end in piece[:2] if abs(end - a) < reach]
                if knots:
                    at = min(knots, key=lambda knot: table.value([knot]))
                    steepest = max(abs(piece.slope) for piece in pieces)
                    if own - table.value([at]) > 2 * reach * steepest:
                        yield (name, i), at

    def _leaves(self, target: Target, centre: Array | None) -> Leaves:
        x = self.flat(target.v)
        about = 0 * x if centre is None else self.flat(centre)
        sizes = np.max([np.abs(x), 2 * np.abs(x - about), self._steps], axis=0)
        decades = {
            name: math.ceil(math.log10(max(own))) for name, own in self.by_name(sizes).items()
        }
        return Leaves(self.graph, self._exactly(about), decades, target.gap)

    def _relaxation(self, target: Target, is_optimal: bool) -> Relaxation:
        usual = self._model.units.objective
        size = min(abs(target.value), abs(target.value - self._model.smooth.constant))
        is_telling = _DISTINCT * target.gap < size < np.inf
        unit = np.clip(size, *np.multiply(usual, _UNIT_RANGE)) if is_telling else usual
        return Relaxation(self.graph, self.flat(target.v), self._steps, unit, is_optimal)

    def from_optimum(self, target: Target, duals: dict[int, Any], centre: Array) -> Witness:
        """Return a convex problem's witness, from its optimum and its constraints' duals by id."""
        goal = target.value - target.gap
        found = []
        leaves = self._leaves(target, centre)
        for leaf in self._at_optimum(target, duals, leaves):
            found.append(leaf)
            if leaf.bound >= goal and (leaf.radius == math.inf or len(found) > 2):
                break
        best = better(goal, *found)
        return Witness.of([best.item], [best], leaves)

    def _at_optimum(self, target: Target, known: dict[int, Any], leaves: Leaves) -> Iterator[Leaf]:
        """Yield leaves, the cheapest first: no duals, the optimum's own, and then a solver's."""
        graph = self.graph
        goal = target.value - target.gap
        yield leaves.plain({})
        x = self.flat(target.v)
        rows = graph.at(x)[1]
        duals = np.full(rows.size, np.nan)
        for name, left, _, key in self._statement.constraints:
            own = known.get(key) if key is not None else None
            if own is not None and np.size(own) == left.size and np.isrealobj(own):
                duals[graph.constraints[name]] = np.ravel(own, order="F")
        yield leaves.best(Guess(duals, x, rows), {}, goal)
        if self._clock.seconds_left <= 0:
            return
        solution = self._relaxation(target, is_optimal=True).solve({}, self._clock)
        if solution and solution.bound < math.inf:
            yield leaves.best(Guess(solution.duals, x, rows), {}, goal)
            own_x = solution.entries[: graph.variables]
            yield leaves.best(Guess(solution.duals, own_x, solution.rows), {}, goal)

    def by_tree(
        self, target: Target, centre: Array | None
    ) -> tuple[Witness, dict[int, Array] | None]:
        """Return any problem's witness, and the variables' values if an optimum turns up."""
        leaves = self._leaves(target, centre)
        relaxation = self._relaxation(target, is_optimal=False)
        tree = Tree(self.graph, relaxation, leaves, target.value, target.gap, self._clock)
        x = tree.grow(self.flat(target.v), self._steps)
        return Witness.of(*tree.finish(), leaves), None if x is None else self._statement.values(x)

    def allowed_violation(self, v: Array) -> float:
        """Return the feasibility tolerance of the row that has the largest terms at v."""
        graph = self.graph
        u = np.abs(graph.at(self.flat(v))[0])
        u[: graph.variables] += self._steps
        sizes = abs(graph.matrix) @ u + np.abs(graph.offset)
        is_limited = np.ones(sizes.size, dtype=bool)
        for block in graph.blocks:
            is_limited[block.rows] = block.function is None or block in graph.nested
        return FEASIBILITY * float(
            max(sizes[is_limited].max(initial=0), u[: graph.variables].max())
        )
