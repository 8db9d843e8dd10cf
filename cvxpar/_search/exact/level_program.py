"""A choice among levels, written as a mixed-integer program in its natural form."""

from dataclasses import replace
from typing import Literal

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.arrays import Array, Index
from cvxpar._core.base.linalg import selection, spread, upper_factor
from cvxpar._core.base.precision import FAINT
from cvxpar._core.model.design import Design
from cvxpar._core.model.losses import Squares
from cvxpar._core.model.model import Model
from cvxpar._search.exact.branch_and_bound import MixedProgram, program_for
from cvxpar._search.exact.running_sums import RunningSums
from cvxpar._search.shared.level_search import Search
from cvxpar._search.shared.level_table import LevelTable
from cvxpar._solvers.backends.program import Program

_MAX_FOLDED = 20_000  # gaps, up to which an entry's own square becomes a cost of its levels
_FEW_GAPS = 8  # of one entry; with more, SCIP is quicker on the square itself
_FAR = 1000  # levels; beyond this a count starts from the base, to keep its numbers small
_EVEN = 1e-11  # gaps or costs that differ by less than this share differ by rounding
_TANGENTS = np.array([0.3, 0.6, 1, 1.5, 2.2, 3.3, 5, 10])  # in residuals' moves by rounding
_STEEPEST = 0.1 / FAINT

# How squares reach the solver: as CVXPY writes them, one by one to SCIP, or as tangents.
SquaresForm = Literal["whole", "each", "tangents"]


def level_program(
    search: Search, model: Model, table: LevelTable, squares: SquaresForm, tangents: list[Array]
) -> MixedProgram:
    """Write a version of the search's model on the levels of `table`, from its best point."""
    folded = folded_ridge(model, table, squares)
    ridge = model.smooth.ridge.copy()
    centre = model.smooth.centre
    ridge[table.entries] -= folded
    sums = RunningSums(model.rows)
    boxed = _boxed(model.variant(smooth=replace(model.smooth, ridge=ridge), rows=sums.other), table)
    origin = model.clip(search.incumbent_or_root)
    program = program_for(_with_few_squares(boxed), search.store.value, tangents, origin)
    program.constraints += sums.constraints(program)
    levels = _Levels(program, table, folded, centre[table.entries], search.store.incumbent)
    exclusive = _gates(program, search.gates)
    if squares == "whole" or not program.squares or not levels.start:
        return MixedProgram(program, program.problem(levels.cost), levels.known, None, exclusive)
    residual = cp.hstack([cp.vec(each.args[0], order="F") for each in program.squares])
    r = cp.Variable(residual.size)
    cost = cp.sum([*program.others, levels.cost, 0 * program.u[0]])
    constraints = [*program.constraints, r == residual]
    if squares == "each":
        problem = cp.Problem(cp.Minimize(cost), constraints)
        return MixedProgram(program, problem, levels.known, r, exclusive)
    rounded = table.placed(search.incumbent_or_root, table.nearest(search.incumbent_or_root))
    height = cp.Variable(r.size)
    points = [search.root.v, rounded, *tangents]
    for p in _touching(program, residual, points):
        constraints.append(height >= cp.multiply(2 * p, r) - p**2)
    problem = cp.Problem(cp.Minimize(cost + cp.sum(height)), constraints)
    return MixedProgram(program, problem, levels.known)


def _gates(program: Program, gates: Array) -> tuple[cp.Variable, ...]:
    """Return two variables: whether each gate is shut, and the entry behind it."""
    if not gates.size:
        return ()
    size = program.model.size
    one = np.ones(gates.shape[1])
    shut = cp.Variable(one.size)
    entry = cp.Variable(one.size)
    unit = program.model.units.step[gates[1]]
    program.constraints.append(shut == program.lift(-selection(gates[0], size), one))
    program.constraints.append(entry == program.lift(selection(gates[1], size, 1 / unit), 0 * one))
    return shut, entry


def nearest_program(search: Search, v: Array) -> MixedProgram:
    """Write the program for the point on the levels that is nearest v, in steps.

    It keeps only the linear constraints.
    """
    table = search.table
    nothing = np.zeros(search.table.size)
    linear = search.model.without_loss().variant(cones=(), domain=())
    program = Program(_boxed(linear, table), origin=v)
    _Levels(program, replace(table, weight=nothing), nothing, nothing, None)
    entries = selection(table.entries, v.size, 1 / table.step)
    distance = cp.norm1(program.lift(entries, -(entries @ v)))
    return MixedProgram(program, program.problem(distance))


def folded_ridge(model: Model, table: LevelTable, squares: SquaresForm) -> Array:
    """Return the ridge that moves into each entry's level costs.

    The chords of those costs are a tighter bound than the square itself.
    """
    ridge = model.smooth.ridge[table.entries]
    order = np.argsort(table.gaps, kind="stable")
    total = np.empty(table.size)
    total[order] = np.cumsum(np.where(ridge > 0, table.gaps, 0.0)[order])
    is_short = (table.gaps <= _FEW_GAPS) | (squares != "each")
    return np.where((total <= _MAX_FOLDED) & is_short, ridge, 0)


def _boxed(model: Model, table: LevelTable) -> Model:
    lower, upper = table.bounds(model)
    return model.variant(terms=(), lower=lower, upper=upper, integer=np.zeros(model.size, bool))


def _with_few_squares(model: Model) -> Model:
    """Rewrite a loss with dense data to have no more squares than entries that can move."""
    smooth = model.smooth
    free = np.flatnonzero(model.lower < model.upper)
    if not smooth.is_quadratic or sp.issparse(smooth.design.matrix):
        return model
    if not 0 < free.size < smooth.design.height - 1:
        return model
    held = smooth.design.product(np.where(model.lower < model.upper, 0, model.lower))
    residuals = [np.sqrt(f.weight) * (f.scale * held[at] + f.offset) for f, at in smooth.blocks()]
    scale = np.concatenate([np.sqrt(f.weight) * f.scale for f in smooth.rows])
    data = np.c_[scale[:, None] * smooth.design.matrix[:, free], np.concatenate(residuals)]
    factor = upper_factor(data)
    one = np.ones(free.size + 1)
    design = Design(spread(factor[:, :-1], free, model.size), model.size)
    squares = Squares(one, one, factor[:, -1])
    return model.variant(smooth=replace(smooth, design=design, rows=(squares,)))


def _touching(program: Program, residual: cp.Expression, points: list[Array]) -> list[Array]:
    """Return the residuals at which tangents touch the squares.

    They are those at `points`, and a ladder about the first whose spacing the second sets.
    """
    values = []
    for v in points:
        program.u.value = (v - program.base)[program.free] / program.step
        values.append(residual.value)
    move = np.sqrt(np.mean((values[1] - values[0]) ** 2))
    move = move if move > FAINT else 1.0
    ladder = values[0] + move * np.r_[_TANGENTS, -_TANGENTS][:, None]
    # Any tangent is valid, so none need have a slope that a solver would overlook.
    points = [np.clip(each, -_STEEPEST, _STEEPEST) for each in (*values, *ladder)]
    return [each * (np.abs(each) > FAINT) for each in points]


class _Levels:
    """Restrict a program's entries to their levels, and hold their `cost` with a ridge."""

    def __init__(
        self, program: Program, table: LevelTable, ridge: Array, centre: Array, best: Array | None
    ) -> None:
        self.program = program
        self.table = table
        self.ridge = ridge
        self.centre = centre
        self.index = table.nearest(program.base)
        self.start: dict[cp.Variable, Array] = {}
        self.cost: cp.Expression | float = 0.0
        counted = table.is_grid & ((ridge == 0) | (table.gaps < 2))
        self.origin = np.where(counted & (table.gaps > _FAR), self.index, table.first)
        program.constant += self._costs(slice(None), self.origin).sum()
        for add, chosen in ((self._counts, counted), (self._shares, ~counted)):
            rows = np.flatnonzero(chosen & (table.gaps > 0))
            if rows.size:
                add(rows)
        self.known = {} if best is None else self.start

    def _costs(self, rows: Index, index: Array) -> Array:
        table = self.table.take(rows)
        distance = table.value(index) - self.centre[rows]
        return table.cost(index) + self.ridge[rows] * distance**2 / 2

    def _rises(self, rows: Array, index: Array) -> Array:
        return (self._costs(rows, index + 1) - self._costs(rows, index)) / self.program.unit

    def _climbed(self, rows: Array) -> cp.Expression:
        """Return how far each entry is from its origin, in mean gaps."""
        table = self.table.take(rows)
        entries = selection(table.entries, self.program.model.size, 1 / table.step)
        return self.program.lift(entries, -table.value(self.origin[rows]) / table.step)

    def _integers(self, values: Array, is_binary: bool = False) -> cp.Variable:
        variable = cp.Variable(values.size, boolean=is_binary, integer=not is_binary)
        self.start[variable] = values
        return variable

    def _counts(self, rows: Array) -> None:
        """Give each of these entries, which are on a grid, one integer that counts its gaps."""
        is_binary = bool(np.all(self.table.gaps[rows] == 1))
        count = self._integers((self.index - self.origin)[rows], is_binary)
        self.program.constraints.append(self._climbed(rows) == count)
        self.cost += self._rises(rows, self.table.first[rows]) @ count

    def _shares(self, rows: Array) -> None:
        """Give each gap a share that says whether the entry has climbed it.

        The shares are binary, unless even gaps and a convex cost let one integer count them.
        """
        table = self.table.take(rows)
        constraints = self.program.constraints
        counts = table.gaps
        owner = np.repeat(np.arange(rows.size), table.gaps)
        each = table.take(owner)
        index = each.first + np.arange(owner.size) - np.repeat(np.cumsum(counts) - counts, counts)
        gaps = (each.value(index + 1) - each.value(index)) / each.step
        rises = self._rises(rows[owner], index)
        follows = np.flatnonzero(owner[1:] == owner[:-1])
        irregular = np.abs(np.diff(gaps)) > _EVEN * gaps[1:]
        irregular |= np.diff(rises) < -_EVEN * np.abs(rises[1:])
        counted = ~np.isin(np.arange(rows.size), owner[follows[irregular[follows]]])

        share = cp.Variable(owner.size, bounds=[0, 1])
        total = selection(owner, rows.size).T
        constraints.append(self._climbed(rows) == total @ cp.multiply(gaps, share))
        if counted.any():
            count = self._integers((self.index[rows] - table.first)[counted])
            constraints += [(total @ share)[counted] == count, count >= 0, count <= counts[counted]]
        if not counted.all():
            binary = ~counted[owner]
            ordered = follows[~counted[owner[follows]]]
            climbed = self._integers((index < self.index[rows[owner]])[binary], is_binary=True)
            constraints += [share[binary] == climbed, share[ordered] >= share[ordered + 1]]
        self.cost += rises @ share
