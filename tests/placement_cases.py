"""Small random problems with a PAR pushed up, composed, tabulated or over a free scale.

Each case lists its discrete choices as convex problems for Clarabel, or tries every point. It
prices an answer in NumPy, with no allowance at a jump.
"""

import contextlib
import itertools

import cvxpy as cp
import numpy as np
from segment_cases import row_value

import cvxpar

INF = np.inf
MARGIN = 1e-6  # inside each open end, so that the oracle's points are feasible
LOSSES = [cp.sum_squares, cp.sum_squares, cp.norm1]


def least(problems):
    values = [INF]
    for problem in problems:
        with contextlib.suppress(cp.SolverError):  # the others' points are still feasible
            values.append(problem.solve(solver=cp.CLARABEL))
    return min(values)


def step_table(rng, ends, is_rising=False):
    """Rows that join at the ends, with jumps, kinks and perhaps a gap."""
    rows, height = [], rng.uniform(-1, 1)
    for start, end in itertools.pairwise(ends):
        slope = rng.choice([0, rng.uniform(0 if is_rising else -1, 1)]) * np.isfinite(start)
        height += rng.choice([0, 1, 1]) * rng.uniform(0 if is_rising else -1, 1)
        rows.append((start, end, slope, height - (slope * start if slope else 0)))
        height += slope * (end - start) if slope and end < INF else 0
    return rows if is_rising or rng.random() < 0.8 else rows[::2]


class Case:
    """A loss of x within a box. Subclasses add what the PARs cost, and the rules that they make."""

    call = "solve"

    def __init__(self, rng, size=2):
        self.A = rng.standard_normal((size + 1, size))
        self.b = self.A @ rng.uniform(-1, 2.5, size) + 0.2 * rng.standard_normal(size + 1)
        self.loss = LOSSES[rng.integers(3)]
        self.sense = rng.choice([1, -1])
        self.x = cp.Variable(size)

    def fit(self, x):
        return self.loss(self.A @ x - self.b), [x >= -2, x <= 3]

    def problem(self):
        cost, rules = self.parts()
        return cp.Problem(cp.Minimize(cost) if self.sense > 0 else cp.Maximize(-cost), rules)

    def priced(self, cost, rules):
        miss = max((np.max(rule.violation()) for rule in rules), default=0)
        return float(cost.value) if miss <= 1e-6 else INF


class Signed(Case):
    """A table with weights of either sign, in the objective or in a comparison."""

    def __init__(self, rng):
        super().__init__(rng)
        ends = np.sort(rng.choice(np.arange(-4, 7), 4, replace=False)) / 2
        self.rows = [step_table(rng, ends), [(0, 0, 0, 0), (-INF, INF, 0, 1)]][rng.random() < 0.2]
        self.matrix = [np.eye(2), np.diag([-0.7, 1.3]), np.array([[1, 1], [1, -1]])][
            rng.integers(3)
        ]
        self.weight = rng.choice([-1, -1, 0, 1], 2) * rng.uniform(0.5, 3, 2)
        self.place = rng.choice(["objective", "objective", "<=", "=="])
        self.is_integer = rng.random() < 0.25
        self.x = cp.Variable(2, integer=self.is_integer)
        known = row_value(self.rows, self.matrix @ rng.integers(-1, 3, 2))
        self.limit = self.weight @ np.where(known < INF, known, 0)

    def __str__(self):
        return (
            f"signed, {self.place}, weights {self.weight}, integer {self.is_integer}, {self.rows}"
        )

    def _with(self, x, total):
        cost, rules = self.fit(x)
        if self.place == "objective":
            return cost + total, rules
        return cost, [*rules, total <= self.limit if self.place == "<=" else total == self.limit]

    def parts(self):
        each = cvxpar.piecewise(self.rows).elementwise(self.matrix @ self.x)
        return self._with(self.x, self.weight @ each)

    def price(self, x):
        each = row_value(self.rows, self.matrix @ x)
        return (
            self.priced(*self._with(cp.Constant(x), cp.Constant(self.weight @ each)))
            if each.max() < INF
            else INF
        )

    def best(self):
        if self.is_integer:
            return min(map(self.price, map(np.array, itertools.product(range(-2, 4), repeat=2))))
        knots = np.unique([row[:2] for row in self.rows] + [(-9, 9)]).clip(-9, 9)
        cells = [(k, k, 0, row_value(self.rows, k).item()) for k in np.unique(knots)]
        for start, end in itertools.pairwise(np.unique(knots)):
            lines = (row[2:] for row in self.rows if row[0] <= start and end <= row[1])
            cells += [(start + MARGIN, end - MARGIN, *line) for line in lines]
        x, chosen = cp.Variable(2), cp.Parameter((4, 2))
        z = self.matrix @ x
        cost, rules = self._with(x, self.weight @ (cp.multiply(chosen[2], z) + chosen[3]))
        problem = cp.Problem(cp.Minimize(cost), [*rules, z >= chosen[0], z <= chosen[1]])

        def each_choice():
            for choice in itertools.product([each for each in cells if each[3] < INF], repeat=2):
                chosen.value = np.transpose(choice)
                yield problem

        return least(each_choice())


ARGUMENTS = {
    "violations": lambda r: cp.pos(r[:2]),
    "groups": lambda r: cp.norm(cp.reshape(r, (2, 2), order="F"), axis=0),
    "peak": lambda r: cp.max(r),
    "two largest": lambda r: cp.sum_largest(cp.abs(r), 2),
    "squares": lambda r: cp.sum_squares(r[:2]),
}


class Composed(Case):
    """A rising table of a convex argument, or the mirror image of that, which is held down."""

    def __init__(self, rng):
        super().__init__(rng, 4)
        self.name = rng.choice(list(ARGUMENTS))
        is_count = self.name != "peak" and rng.random() < 0.5
        tiers = step_table(
            rng, [-INF, *np.sort(rng.uniform(0.2, 3, 2)), rng.choice([4, INF])], True
        )
        self.rows = [(-INF, 0, 0, 0), (0, INF, 0, 1)] if is_count else tiers
        self.mixing = np.eye(4) if is_count else np.eye(4) + 0.5 * rng.standard_normal((4, 4))
        self.mirror = rng.choice([1, -1])
        self.weight = rng.uniform(0.5, 4)
        self.limit = rng.choice([None, rng.uniform(0, 2)])

    def __str__(self):
        return f"composed, {self.name}, mirror {self.mirror}, limit {self.limit}, {self.rows}"

    def _argument(self, x):
        return cp.vec(ARGUMENTS[self.name](self.mixing @ x), order="F")

    def _with(self, x, total):
        cost, rules = self.fit(x)
        if self.limit is None:
            return cost + self.weight * total, rules
        return cost, [*rules, total <= self.limit]

    def parts(self):
        rows = self.rows if self.mirror > 0 else [(-b, -a, -s, c) for a, b, s, c in self.rows]
        argument = self._argument(self.x)
        return self._with(
            self.x, cvxpar.piecewise(rows)(argument if self.mirror > 0 else -argument)
        )

    def price(self, x):
        total = row_value(self.rows, self._argument(cp.Constant(x)).value).sum()
        return self.priced(*self._with(cp.Constant(x), cp.Constant(total))) if total < INF else INF

    def best(self):
        x = cp.Variable(4)
        g = self._argument(x)

        def problem(choice):
            start, end, slope, intercept = np.clip(choice, -1e3, 1e3).T
            cost, rules = self._with(x, slope @ cp.maximum(g, start) + intercept.sum())
            return cp.Problem(cp.Minimize(cost), [*rules, g <= end])

        return least(map(problem, itertools.product(self.rows, repeat=g.size)))


TERMS = {
    "power": lambda x, Q: Q[0] @ cp.power(x + 2, -1.5),
    "root": lambda x, Q: Q[0] @ cp.sqrt(x + 2),
    "exponential": lambda x, Q: np.abs(Q[0]) @ cp.exp(x / 2),
    "form": lambda x, Q: cp.quad_form(2 * x - 1, Q + Q.T) / 4,
    "squares": lambda x, Q: -cp.sum_squares(Q @ x - 1) / 2,
    "products": lambda x, Q: Q[0, 1:] @ cp.multiply(x[1:], x[:-1]) + x[0] * x[3],
}


class Finite(Case):
    """Functions and quadratics of entries on levels, with either curvature."""

    call = "quantize"

    def __init__(self, rng):
        super().__init__(rng, 4)
        self.name, self.spelling = rng.choice(list(TERMS)), rng.integers(3)
        self.levels = [[-1, 0, 2], [-1.5, 0.25], [0, 1, 2]][self.spelling]
        self.x = cp.Variable(4, integer=bool(self.spelling == 2))
        self.Q = rng.standard_normal((4, 4))
        known = TERMS[self.name](cp.Constant(rng.choice(self.levels, 4)), self.Q).value
        self.limit = rng.choice([None, known + 0.1])

    def __str__(self):
        return f"finite, {self.name}, levels {self.levels}, limit {self.limit}"

    def _with(self, x):
        (cost, rules), term = self.fit(x), TERMS[self.name](x, self.Q)
        return (cost + term, rules) if self.limit is None else (cost, [*rules, term <= self.limit])

    def parts(self):
        cost, rules = self._with(self.x)
        if self.spelling == 2:
            return cost, [*rules, self.x >= 0, self.x <= 2]
        return cost + [cvxpar.nonconvex, cvxpar.allowed][self.spelling](self.levels)(self.x), rules

    def price(self, x):
        return self.priced(*self._with(cp.Constant(x))) if np.isin(x, self.levels).all() else INF

    def best(self):
        return min(map(self.price, map(np.array, itertools.product(self.levels, repeat=4))))


class Scaled(Case):
    """Ranges or levels over one free step."""

    call = "quantize"

    def __init__(self, rng):
        super().__init__(rng, 3)
        ranges = [(0, 0, 0, 0), (0.25, 0.6, 0, rng.choice([0, 0.3])), (-0.5, -0.2, 0, 0)]
        points = [(level, level, 0, 0.1 * abs(level)) for level in (-0.5, 0, 0.5)]
        self.rows = [ranges[:2], ranges, points][rng.integers(3)]
        self.k, self.has_sum = cp.Variable(pos=True), rng.random() < 0.5

    def __str__(self):
        return f"scaled, {self.rows}, sum {self.has_sum}"

    def _with(self, x, k):
        cost, rules = self.fit(x)
        return cost, [*rules, k >= 0.1, k <= 20] + [cp.sum(x) == k] * self.has_sum

    def parts(self):
        cost, rules = self._with(self.x, self.k)
        return cost + cvxpar.piecewise(self.rows)(self.x / self.k), rules

    def price(self, x):
        total = row_value(self.rows, x / self.k.value, slack=4e-16).sum()
        return total + self.priced(*self._with(cp.Constant(x), cp.Constant(self.k.value)))

    def best(self):
        x, k = cp.Variable(3), cp.Variable()
        cost, rules = self._with(x, k)

        def problem(choice):
            start, end, _, fee = np.transpose(choice)
            return cp.Problem(cp.Minimize(cost + fee.sum()), [*rules, x >= start * k, x <= end * k])

        return least(map(problem, itertools.product(self.rows, repeat=3)))


def placement_case(seed):
    return [Signed, Signed, Composed, Finite, Scaled][seed % 5](np.random.default_rng([seed, 25]))


def compare_placement(case):
    """Yield (kind, detail) for what happened, and for each fault."""
    problem, best = case.problem(), case.best()
    result = getattr(cvxpar, case.call)(problem, time_limit=10)
    yield f"placements: {result.status}", ""
    slack = 1e-5 * (1 + abs(best)) if best < INF else 0
    if result.status == "unbounded" or case.sense * result.lower_bound > best + slack:
        yield "false claim", f"{result!r} with the bound {result.lower_bound} beyond {best}"
    if not result.certificate.feasible:
        if best < INF:
            yield "missed", f"{result!r}: {result.message}; the oracle has {best}"
        return
    value = case.sense * result.value
    if "off it by rounding" in result.message:
        yield "placements: excused at a jump", ""
    elif not abs(value - (price := case.price(case.x.value))) <= 1e-6 * (1 + abs(value)):
        yield "false claim", f"the value {value} is really {price}"
    if value > best + slack:
        yield "false claim" if result.status == "optimal" else "missed", f"{result!r} > {best}"
    elif result.status != "optimal":
        yield "unproved", f"{result!r}: {result.message}"
    if case.call == "solve":
        certificate = cvxpar.certify(problem)
        if not certificate.feasible or case.sense * certificate.lower_bound > best + slack:
            yield "false claim", f"certify: {certificate!r}"
