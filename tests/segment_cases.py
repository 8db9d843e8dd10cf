"""Small random problems with jumps, gaps, stacks and nonconvex constraints, solved by enumeration.

The oracle knows the rows alone. It tries each choice of one row for each PAR and entry, which
leaves a convex problem for Clarabel.
"""

import itertools
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import cvxpar

INF = np.inf
ALLOWANCE = 1e-8  # at a jump, for a result whose message says that it needs one
COUNT = [(0, 0, 0, 0), (-INF, INF, 0, 1)]
LOSSES = {
    "squares": cp.sum_squares,
    "absolute": cp.norm1,
    "logistic": lambda r: cp.sum(cp.logistic(r) + cp.logistic(-r)),
    "norm": cp.norm,
}


def row_value(rows, x, slack=0.0):
    start, end, slope, intercept = np.array(rows, dtype=float).T[:, :, None]
    on = (x >= start - slack) & (x <= end + slack)
    return np.min(np.where(on, slope * x + intercept, INF), axis=0)


def random_rows(rng, most=5):
    """Points, ranges and rays on a coarse grid, so that ends and lines often meet."""
    rows = []
    for _ in range(rng.integers(1, most + 1)):
        start, end = np.sort(rng.integers(-8, 9, 2)) / 2
        start, end = [(start, start), (-INF, end), (start, INF), *[(start, end)] * 4][
            rng.integers(7)
        ]
        if start < end < INF and rng.random() < 0.2:  # as when it is computed as start + width
            end = np.nextafter(end + 0.0, rng.choice([-INF, INF])) if end else end
        rows.append((start, end, rng.integers(-4, 5) / 2, rng.integers(-2, 5) / 2))
    return rows


def cost_rows(rng):
    """Two or three rows of a kind that users write, and that is bounded below."""
    low, high, fee, rate = rng.uniform(0.2, 1), rng.uniform(1.2, 3), *rng.uniform(0.05, 0.8, 2)
    kinds = [
        [(0, 0, 0, 0), (low, high, 0, 0)],
        [(0, 0, 0, 0), (0, high, rate, fee)],
        [(0, 0, 0, 0), (low, INF, rate, fee), (-INF, -low, -rate, fee)],
        [(0, 0, 0, 0), (-INF, INF, 0, fee)],
        [(0, low, 2 * rate, 0), (low, high, rate, 0)],
        [(-high, -high, 0, fee), (0, 0, 0, 0), (low, low, 0, rate)],
        [(-high, 0, -rate, 0), (0, high, fee, 0)],
        [(-INF, low, 0, 0), (high, INF, 0, fee)],
        [(0, np.nextafter(low, 0), rate, 0), (low, high, rate, fee)],
        [(0, np.nextafter(low, 0), rate, 0), (low, low, 0, 1 + fee)],
    ]
    return kinds[rng.integers(len(kinds))]


def curve_rows(rng):
    """A continuous curve, perhaps with a lone point."""
    x, y = np.array([-1, 0.5, 2.5]), rng.uniform(-1, 2, 3)
    slopes = np.diff(y) / np.diff(x)
    rows = [(x[k], x[k + 1], slopes[k], y[k] - slopes[k] * x[k]) for k in range(2)]
    return rows + [(-2, -2, 0, 0)] * rng.integers(2)


@dataclass
class Use:
    """PARs with these `rows` for each entry of matrix @ x + shift, and where they stand."""

    rows: list
    matrix: np.ndarray
    shift: np.ndarray
    weight: np.ndarray
    place: str = "objective"
    limit: float = 0.0

    @property
    def is_entrywise(self):
        return len(self.matrix) == self.matrix.shape[1]

    def argument(self, x):
        linear = cp.multiply(np.diag(self.matrix), x) if self.is_entrywise else cp.diff(x)
        return linear + self.shift

    def expression(self, x, is_sum):
        z = self.argument(x)
        pars = [cvxpar.piecewise(rows) for rows in self.rows]
        if is_sum:
            return sum(w * par(z[i]) for i, (w, par) in enumerate(zip(self.weight, pars)))
        return self.weight @ cvxpar.stack(pars).elementwise(z)

    def value(self, x, allowance):
        """Price the expression x at its value, with this relative allowance at the rows' ends."""
        terms = np.abs(self.matrix) @ np.abs(x.value)
        slacks = allowance * (terms + 1e-6)
        # A scale, a shift and a unit make level * step + offset, but for the order of rounding.
        roundings = 4 * np.spacing(terms + np.abs(self.shift)) * self.is_entrywise
        values = []
        for rows, z, slack, rounding in zip(self.rows, self.argument(x).value, slacks, roundings):
            levels = [start for start, end, *_ in rows if start == end]
            readings = [z, *(level for level in levels if abs(z - level) <= rounding)]
            values.append(row_value(rows, np.array(readings), slack).min())
        return self.weight @ values

    def holds(self, total):
        return {"<=": total <= self.limit, ">=": total >= self.limit, "==": total == self.limit}[
            self.place
        ]


class SegmentCase:
    def __init__(self, seed):
        rng = np.random.default_rng([seed, 14])
        self.size = size = rng.integers(2, 4)
        self.loss = rng.choice(list(LOSSES), p=[0.5, 0.25, 0.1, 0.15])
        self.A = rng.standard_normal((rng.choice([size - 1, size + 3]), size))
        self.b = self.A @ rng.uniform(-1, 2.5, size) + 0.3 * rng.standard_normal(len(self.A))
        self.ridge = rng.choice([0, 0.5]) * rng.random(size)
        self.total = rng.choice([np.nan, rng.uniform(0.5, 3)])
        self.box = rng.choice([INF, 2.0, 4.0])
        self.unit, self.is_sum = 10.0 ** rng.choice([0, 0, -4, 4]), rng.random() < 0.3
        self.call = rng.choice(["solve", "solve", "quantize", "global"])
        shared = rng.random() < 0.3 and cost_rows(rng)
        self.uses = [self._use(rng, lambda: shared or cost_rows(rng), "objective")]
        if place := rng.choice(["", "count", "<=", "==", ">="]):
            rows = {"count": lambda: COUNT, "<=": lambda: cost_rows(rng)}
            use = self._use(rng, rows.get(place, lambda: curve_rows(rng)), place)
            use.limit = rng.uniform(0.2, 1.5)
            if place == "count":
                use.place, use.weight, use.limit = "<=", 1 + 0 * use.weight, rng.integers(1, size)
            self.uses = [*self.uses[: rng.integers(2) or int(size == 2)], use]

    def _use(self, rng, rows, place):
        eye = np.eye(self.size)
        scaling = np.diag(rng.choice([-1, 1], self.size) * rng.uniform(0.3, 3, self.size))
        matrix = [eye, eye, scaling, np.diff(eye, axis=0)][rng.integers(4)]
        count = len(matrix)
        shift = rng.choice([0, 0, 0.3]) * rng.standard_normal(count)
        return Use([rows() for _ in range(count)], matrix, shift, rng.uniform(0.5, 2, count), place)

    def __str__(self):
        places = [use.place for use in self.uses]
        return f"{self.call}, {self.loss}, {self.A.shape}, {places}, box {self.box}"

    def _convex_part(self, x):
        rules = [] if np.isnan(self.total) else [cp.sum(x) == self.total]
        rules += [x <= self.box, x >= -self.box] if self.box < INF else []
        loss = LOSSES[self.loss](self.A @ x - self.b)
        return loss + self.ridge @ cp.square(x) if self.ridge.any() else loss, rules

    def problem(self):
        """The problem, and x as an expression of its variable, which is in other units."""
        variable = cp.Variable(self.size)
        x = variable if self.unit == 1 else variable / self.unit
        cost, rules = self._convex_part(x)
        for use in self.uses:
            total = use.expression(x, self.is_sum)
            if use.place == "objective":
                cost += total
            else:
                rules.append(use.holds(total))
        return cp.Problem(cp.Minimize(cost), rules), x

    def value(self, x, allowance=0.0):
        """Price the expression x at its value. The price is infinite if that is not feasible."""
        cost, rules = self._convex_part(x)
        miss, cost = max((np.max(rule.violation()) for rule in rules), default=0), cost.value
        for use in self.uses:
            total = use.value(x, allowance)
            cost += total if use.place == "objective" or total == INF else 0
            if use.place != "objective":
                miss = max(miss, use.holds(cp.Constant(total)).violation())
        return float(cost) if miss <= 1e-6 else INF

    def optimum(self):
        x, least = cp.Variable(self.size), INF
        cost, rules = self._convex_part(x)
        rows = [each for use in self.uses for each in use.rows]
        chosen = iter(parameters := [cp.Parameter(4) for _ in rows])
        for use in self.uses:
            start, end, slope, intercept = cp.vstack([next(chosen) for _ in use.rows]).T
            z = use.matrix @ x + use.shift
            total = use.weight @ (cp.multiply(slope, z) + intercept)
            rules += [z >= start, z <= end] + (
                [] if use.place == "objective" else [use.holds(total)]
            )
            cost += total if use.place == "objective" else 0
        problem = cp.Problem(cp.Minimize(cost), rules)
        for choice in itertools.product(*rows):
            for parameter, row in zip(parameters, choice):
                parameter.value = np.clip(row, -1e3, 1e3)
            try:
                least = min(least, problem.solve(solver=cp.CLARABEL))
            except cp.SolverError:
                least = min(least, problem.solve(solver=cp.SCS, eps=1e-8))
        return least


def compare_segments(case):
    """Yield (kind, detail) for what happened, and for each fault."""
    (problem, x), optimum = case.problem(), case.optimum()
    call = cvxpar.quantize if case.call == "quantize" and _is_discrete(case) else cvxpar.solve
    result = call(problem, "global" if case.call == "global" else "auto", time_limit=10)
    yield f"segments: {result.status}", ""
    slack = 1e-5 * (1 + abs(optimum)) if optimum < INF else 0
    if result.status == "unbounded" or result.lower_bound > optimum + slack:
        yield "false claim", f"{result!r} with the bound {result.lower_bound} > {optimum}"
    if not result.certificate.feasible:
        if optimum < INF or result.status != "infeasible":
            yield "missed", f"{result!r}: {result.message}; the optimum is {optimum}"
        return
    is_excused = "jump" in result.message
    if is_excused:
        yield "segments: excused at a jump", ""
    value = case.value(x, ALLOWANCE * is_excused)
    for name, claimed in (("value", result.value), ("objective", problem.objective.value)):
        if not abs(claimed - value) <= 1e-6 * (1 + abs(value)) < INF:
            yield "false claim", f"the {name} {claimed} is really {value}"
    if value > optimum + slack:
        yield "false claim" if result.status == "optimal" else "missed", f"{result!r} > {optimum}"
    certificate = cvxpar.certify(problem)
    if not certificate.feasible or certificate.lower_bound > optimum + slack:
        yield "false claim", f"certify: {certificate!r}"


def _is_discrete(case):
    return any(not cvxpar.piecewise(rows).is_convex for use in case.uses for rows in use.rows)
