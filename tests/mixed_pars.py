"""The features of a mixed draw that are PARs: entrywise ones, layers and general arguments."""

import itertools
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from mixed_oracle import FLOOR, Choice
from segment_cases import COUNT, INF, row_value

import cvxpar


@dataclass
class Table:
    """A PAR, with the rows (start, end, slope, intercept) that the oracle knows it by."""

    name: str
    par: cvxpar.PAR
    rows: list
    levels: tuple = ()

    def on_levels(self):
        return [(level, level, 0, row_value(self.rows, level)[0]) for level in self.levels]


def piecewise(name, rows):
    return Table(name, cvxpar.piecewise(rows), rows)


def level_table(rng, count):
    """Draw a PAR on `count` levels: convex with walls, the distance to them, or the bare set."""
    first = rng.integers(-1, 2)
    levels = tuple(range(first, first + count))
    name = rng.choice(["convex", "convex", "nonconvex", "nonconvex", "allowed"])
    if name == "convex":
        least = min(np.square(levels)) / 2
        rows = [(a, b, (a + b) / 2, -a * b / 2 - least) for a, b in itertools.pairwise(levels)]
    elif name == "nonconvex":
        rows = [row for q in levels for row in [(-INF, q, -1, q), (q, INF, 1, -q)]]
    else:
        rows = [(level, level, 0, 0) for level in levels]
    return Table(f"{name}{list(levels)}", getattr(cvxpar, name)(levels), rows, levels)


def jump_table(rng):
    low = rng.uniform(0.2, 1)
    high = rng.uniform(1.2, 3)
    fee, rate = rng.uniform(0.05, 0.8, 2)
    name, rows = [
        ("a least size", [(0, 0, 0, 0), (low, high, 0, 0)]),
        ("a fixed fee", [(0, 0, 0, 0), (0, high, rate, fee)]),
        ("a discount", [(0, low, 2 * rate, 0), (low, high, rate, 0)]),
        ("a cliff", [(-INF, low, 0, 0), (low, INF, 0, fee)]),
    ][rng.integers(4)]
    return piecewise(name, rows)


def count_table():
    return Table("l0", cvxpar.l0(), COUNT)


class Term:
    """A weighted PAR of `argument`, which is matrix @ x + shift, is a cost or is held down."""

    def __init__(self, rng, fit, call, table, argument, matrix, shift, may_constrain=True):
        self.table = table
        self.argument = argument
        self.matrix = matrix
        self.shift = shift
        self.is_quantized = call == "quantize" and bool(table.levels)
        self.is_constraint = may_constrain and rng.random() < 0.4
        total = self._weighted(rng)
        self.cost = 0 if self.is_constraint else total
        self.constraints = []
        self.row = np.zeros(len(fit.eye))
        if self.is_constraint:
            is_count = table.name in ("l0", "step") and self.weighting == "plain"
            self.limit = rng.integers(1, max(len(matrix), 2)) if is_count else rng.uniform(0.3, 2)
            # A constraint with no weight left would say nothing but for this term.
            if not self.weights.any() or (not is_count and rng.random() < 0.3):
                self.row = fit.eye[rng.integers(fit.size)]
                total += fit.times(self.row)
            self.constraints.append(total <= self.limit)

    def __str__(self):
        place = f"<= {self.limit:.3g}" if self.is_constraint else "in the objective"
        return f"{self.table.name} of {self.name}, {self.weighting} weight, {place}"

    def _weighted(self, rng):
        kinds = ["plain", "scalar", "zero", "partly zero", "zero Parameter"]
        self.weighting = rng.choice(kinds, p=[0.45, 0.2, 0.1, 0.15, 0.1])
        par = self.table.par
        count = len(self.matrix)
        if self.weighting == "partly zero":
            self.weights = rng.uniform(0.3, 2, count) * (np.arange(count) != rng.integers(count))
            weights = self.weights.reshape(self.argument.shape)
            return cp.sum(cp.multiply(weights, par.elementwise(self.argument)))
        weight = {"plain": 1, "scalar": rng.uniform(0.3, 2)}.get(self.weighting, 0)
        self.weights = np.full(count, float(weight))
        if self.weighting == "zero Parameter":
            weight = cp.Parameter(nonneg=True, value=0)
        return par(self.argument) if self.weighting == "plain" else weight * par(self.argument)

    @property
    def choices(self):
        rows = self.table.on_levels() if self.is_quantized else self.table.rows
        choices = map(self._choice_of, itertools.product(rows, repeat=len(self.matrix)))
        return [choice for choice in choices if choice]

    def _choice_of(self, rows):
        choice = Choice()
        slope = 0 * self.row
        cost = 0.0
        for row, a, shift, weight in zip(rows, self.matrix, self.shift, self.weights):
            start, end, rate, intercept = row
            slope += weight * rate * a
            cost += weight * (rate * shift + intercept)
            if start == end:
                choice.equalities.append((a, start - shift))
            else:
                choice.rows += [(a, end - shift), (-a, shift - start)]
        if not self.is_constraint:
            return choice + Choice(slope=slope, cost=cost)
        if (slope + self.row).any():
            return choice + Choice(rows=[(slope + self.row, self.limit - cost)])
        return choice if cost <= self.limit else None

    def arguments(self):
        return np.ravel(self.argument.value)

    def price(self, x, tol, allowance):
        slack = allowance * (np.abs(self.matrix) @ (np.abs(x) + FLOOR) + np.abs(self.shift))
        rows = self.table.on_levels() if self.is_quantized else self.table.rows
        values = row_value(rows, self.arguments(), slack)
        if not np.isfinite(values).all():
            return INF
        total = self.weights @ values
        if not self.is_constraint:
            return total
        terms = self.weights @ np.abs(values) + abs(self.row @ x) + self.limit
        return 0.0 if total + self.row @ x - self.limit <= tol * terms else INF


class Entrywise(Term):
    """A PAR stands on some entries, perhaps with a step and an offset for each."""

    def __init__(self, rng, fit, call, is_layer=False):
        indices = np.arange(fit.size) if is_layer else fit.some(rng, rng.integers(2, 4))
        count = len(indices)
        tables = [level_table(rng, 2 if count > 2 else 3), jump_table(rng), count_table()]
        table = tables[0 if is_layer else rng.integers(3)]
        is_scaled = rng.random() < 0.5
        is_shifted = rng.random() < 0.25
        units = fit.units[indices]
        self.name = f"{'scaled ' * is_scaled}{'shifted ' * is_shifted}entries {indices.tolist()}"
        self.entries = fit.entries(indices)
        self.step = units * (rng.choice([0.1, 0.4, 0.7, 1, 1.3], count) if is_scaled else 1)
        self.offset = units * 0.3 * rng.standard_normal(count) * is_shifted
        argument = self.entries
        if is_shifted:
            argument = argument - self.offset.reshape(argument.shape)
        if (self.step != 1).any():
            argument = argument / self.step.reshape(argument.shape)
        matrix = (units / self.step)[:, None] * fit.eye[indices]
        shift = -self.offset / self.step
        super().__init__(rng, fit, call, table, argument, matrix, shift, not is_layer)

    def arguments(self):
        """Count an entry that is level * step + offset as on that level."""
        arguments = super().arguments()
        for level in self.table.levels:
            is_on = np.ravel(self.entries.value) == level * self.step + self.offset
            arguments = np.where(is_on, level, arguments)
        return arguments


class General(Term):
    """A PAR with jumps or gaps stands on an argument that mixes entries."""

    def __init__(self, rng, fit, call):
        self.name = rng.choice(["incomes", "limits", "a sum", "differences"])
        used = fit.eye[: fit.size]
        count = rng.integers(1, 3)
        if self.name == "incomes":
            money = rng.choice([1, 1e5])
            first, second = money * np.cumsum(rng.uniform(0.4, 1.5, 2))
            low, high = np.cumsum(rng.uniform(0.2, 1.5, 2))
            rows = [(-INF, first, 0, 0), (first, second, 0, low), (second, 20 * money, 0, high)]
            table = piecewise("cliffs", rows)
            matrix = money * rng.choice([1, 0.85, 0.5], (count, fit.size)) @ used
            shift = money * rng.uniform(0, 0.4, count)
        elif self.name == "limits":
            table = piecewise("step", [(-INF, 0, 0, 0), (0, INF, 0, 1)])
            matrix = rng.standard_normal((count + 1, fit.size)) @ used
            shift = rng.uniform(-0.5, 1, count + 1)
        elif self.name == "a sum":
            a, b, c, d = np.cumsum(rng.uniform(0.2, 1.2, 4))
            first = (0, 0) if rng.random() < 0.3 else (a, b)
            rows = [(*first, 0, 0), (c, d, 0, 0)]
            table = Table("allowed ranges", cvxpar.allowed([first, (c, d)]), rows)
            matrix = used.sum(axis=0, keepdims=True)
            shift = np.zeros(1)
        else:
            table = count_table()
            indices = fit.some(rng, 3)
            matrix = np.diff(fit.eye[indices], axis=0)
            shift = np.zeros(len(matrix))
        argument = fit.times(matrix) + shift if shift.any() else fit.times(matrix)
        if self.name == "differences":
            # A matrix product may fuse its operations, and then equal entries differ by a hair.
            entries = fit.vector(indices)
            units = fit.units[indices]
            argument = cp.diff(entries if (units == 1).all() else entries / units)
        super().__init__(rng, fit, call, table, argument, matrix, shift)
