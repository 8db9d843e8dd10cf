"""The features of a mixed draw that are the user's own rows: gates, lots and badly scaled limits.

A feature has a `cost` and `constraints` for CVXPY, `choices` for the oracle, and a `price`, which
is infinite at a point that it forbids.
"""

import itertools
import math
from fractions import Fraction

import cvxpy as cp
import numpy as np
from mixed_oracle import Choice

import cvxpar


def big_number(rng, least=1.0):
    """Draw a number up to 1e12, log-uniformly. Half of them are powers of ten."""
    decades = rng.uniform(np.log10(max(least, 1)), 12)
    return 10.0 ** (np.ceil(decades) if rng.random() < 0.5 else decades)


class Switched:
    """Holds rows that depend on switches. A subclass gives them in `rows_at`, without the M."""

    def __init__(self, rng, count, call):
        kinds = ["boolean", "boolean", "integer", "allowed"] + ["levels"] * 2 * (call == "quantize")
        self.kind = str(rng.choice(kinds))
        attributes = {self.kind: True} if self.kind in ("boolean", "integer") else {}
        self.on = cp.Variable(count, name="on", **attributes)
        self.fees = rng.choice([0, 1]) * rng.uniform(0.05, 1, count)
        self.cost = self.fees @ self.on if self.fees.any() else 0
        self.constraints = []
        if self.kind == "allowed":
            self.cost += cvxpar.allowed([0, 1])(self.on)
        if self.kind == "levels":
            self.cost += cvxpar.nonconvex([0, 1])(self.on)
        if self.kind in ("integer", "levels"):
            self.constraints += [self.on >= 0, self.on <= 1]
        self.off = cp.Variable(count, name="off") if rng.random() < 0.2 else None
        self.switch = self.on if self.off is None else 1 - self.off
        if self.off is not None:
            self.constraints.append(self.off == 1 - self.on)
            self.kind += " through a helper"

    @property
    def choices(self):
        settings = itertools.product([0.0, 1.0], repeat=self.on.size)
        return [choice for on in settings if (choice := self.choice_at(np.array(on)))]

    def choice_at(self, on):
        rows = self.rows_at(on)
        values = [(self.on, on)] + ([] if self.off is None else [(self.off, 1 - on)])
        return rows and rows + Choice(cost=self.fees @ on, values=values)

    def price(self, x, tol, allowance):
        if np.abs(self.switch.value - self.on.value).max() > max(tol, 1e-7):
            return np.inf
        choice = np.isin(self.on.value, [0, 1]).all() and self.choice_at(self.on.value)
        return choice.price(x, tol) if choice else np.inf


class Gates(Switched):
    """Entries, or groups of them, are 0 unless their gate is open. A demand may force some open."""

    def __init__(self, rng, fit, call):
        indices = fit.some(rng, rng.integers(2, 4))
        one_sided = ["upper"] * (4 if fit.is_nonneg else 1)
        self.form = str(rng.choice([*one_sided, "abs", "abs", "both sides", "norm"]))
        self.groups = np.array_split(indices, 2 if self.form == "norm" else len(indices))
        super().__init__(rng, len(self.groups), call)
        self.scaling = np.diag(fit.units)
        self.big = big_number(rng, fit.units[indices].max())
        self.is_inverted = rng.random() < 0.25
        self.most = rng.integers(1, len(self.groups) + self.fees.any())
        self.demand = []

        is_open = 1 - self.switch if self.is_inverted else self.switch
        limit = self.big * is_open
        w = fit.vector(indices)
        if self.form == "norm":
            norms = [cp.norm(fit.vector(group)) for group in self.groups]
            self.constraints += [norm <= limit[k] for k, norm in enumerate(norms)]
        else:
            self.constraints.append((cp.abs(w) if self.form == "abs" else w) <= limit)
        if self.form == "both sides":
            self.constraints.append(-self.big * is_open <= w)
        if self.most < len(self.groups):
            self.constraints.append(cp.sum(is_open) <= self.most)
        if fit.loss == "linear" or rng.random() < 0.25:
            yields = rng.uniform(0.5, 2, len(indices)) @ fit.eye[indices]
            demand = rng.uniform(0.5, 2.5)
            self.demand.append((-yields, -demand))
            self.constraints.append(fit.times(yields) >= demand)

    def __str__(self):
        groups = [group.tolist() for group in self.groups]
        gate = f"{self.big:.3g} * {'(1 - on)' if self.is_inverted else 'on'}"
        extras = ", fees" * bool(self.fees.any()) + ", a demand" * len(self.demand)
        return f"gates ({self.form}) {gate} on {groups}, {self.kind}, {self.most} open{extras}"

    def rows_at(self, on):
        is_open = 1 - on if self.is_inverted else on
        if is_open.sum() > self.most:
            return None
        gates = [(self.scaling[group], self.big * k) for group, k in zip(self.groups, is_open)]
        if self.form == "upper":
            return Choice(rows=self.demand + [(A[0], limit) for A, limit in gates])
        return Choice(rows=self.demand, balls=gates)


class EitherOr(Switched):
    """One of two rows holds."""

    def __init__(self, rng, fit, call):
        super().__init__(rng, 1, call)
        self.matrix = rng.standard_normal((2, fit.size)) @ fit.eye[: fit.size]
        self.limits = rng.uniform(-1.5, 0.5, 2)
        self.big = big_number(rng)
        self.constraints += [
            fit.times(self.matrix[0]) <= self.limits[0] + self.big * self.switch[0],
            fit.times(self.matrix[1]) <= self.limits[1] + self.big * (1 - self.switch[0]),
        ]

    def __str__(self):
        return f"either-or with M {self.big:.3g}, {self.kind}"

    def rows_at(self, on):
        return Choice(rows=list(zip(self.matrix, self.limits + self.big * np.r_[on, 1 - on])))


class Lots:
    """A need is met by n huge lots and k single items, and each lot takes room from an entry."""

    def __init__(self, rng, fit, call):
        self.lot = round(big_number(rng, 10))
        self.need = round(rng.choice([2.5, rng.uniform(1, 4)]) * self.lot) + int(rng.integers(2))
        self.most_items = round(rng.choice([1, 2, rng.uniform(0.5, 3)]) * self.lot)
        self.most_lots = int(rng.integers(2, 5))
        self.prices = np.array([rng.uniform(0.2, 1), rng.choice([0, rng.uniform(0.2, 1)])])
        self.prices[1] /= self.lot
        self.is_whole = bool(rng.random() < 0.7)
        self.entry = fit.eye[rng.integers(fit.size)]
        self.room = rng.choice([np.inf, rng.uniform(1.5, 3)])
        self.n = cp.Variable(name="n", integer=True)
        self.k = cp.Variable(name="k", integer=self.is_whole)
        self.cost = self.prices[0] * self.n + self.prices[1] * self.k
        self.constraints = [
            float(self.lot) * self.n + self.k >= self.need,
            self.k >= 0,
            self.k <= self.most_items,
            self.n >= 0,
            self.n <= self.most_lots,
        ]
        if self.room < np.inf:
            self.constraints.append(fit.times(self.entry) + 0.5 * self.n <= self.room)
        # Items never pay for themselves, so the fewest that meet the need are the best.
        pairs = [(n, max(self.need - self.lot * n, 0)) for n in range(self.most_lots + 1)]
        self.choices = [self.choice_at(n, k) for n, k in pairs if k <= self.most_items]

    def __str__(self):
        items = f"{'integer' if self.is_whole else 'real'} k <= {self.most_items}"
        return f"lots {self.lot} * n + k >= {self.need}, n <= {self.most_lots}, {items}"

    def choice_at(self, n, k):
        rows = [(self.entry, self.room - 0.5 * n)] if self.room < np.inf else []
        return Choice(rows, cost=self.prices @ [n, k], values=[(self.n, n), (self.k, k)])

    def price(self, x, tol, allowance):
        n = Fraction(float(self.n.value))
        k = Fraction(float(self.k.value))
        slack = 0 if self.is_whole else Fraction(tol * (abs(k) + 1))
        least = max(self.need - self.lot * n, 0)
        if n not in range(self.most_lots + 1) or (self.is_whole and k != math.floor(k)):
            return np.inf
        if not least - slack <= k <= self.most_items + slack:
            return np.inf
        return self.choice_at(float(n), float(k)).price(x, tol)


class WideRow:
    """A row, in any units, has coefficients that span up to twelve decades."""

    cost = 0

    def __init__(self, rng, fit, call):
        sizes = 10.0 ** (-12 * rng.random(fit.size) * (rng.random(fit.size) < 0.6))
        self.scale = 10.0 ** rng.uniform(-6, 6)
        self.row = self.scale * rng.choice([-1, 1], fit.size) * sizes / sizes.max()
        self.is_equality = rng.random() < 0.3
        row = self.row @ fit.eye[: fit.size]
        limit = self.row @ rng.uniform(0, 1.5, fit.size)
        total = fit.times(row)
        self.constraints = [total == limit if self.is_equality else total <= limit]
        self.choices = [Choice(**{"equalities" if self.is_equality else "rows": [(row, limit)]})]

    def __str__(self):
        sizes = f"{np.abs(self.row).min():.0e} to {self.scale:.0e}"
        return f"an {'' if self.is_equality else 'in'}equality with coefficients from {sizes}"

    def price(self, x, tol, allowance):
        return self.choices[0].price(x, tol)
