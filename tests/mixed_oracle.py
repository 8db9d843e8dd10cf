"""Enumerate the discrete choices of a mixed draw, and solve what each leaves with Clarabel.

Everything here is in well-scaled units, and no big-M is left in it. The points that it proposes
count only after the case has priced them.
"""

import itertools
from dataclasses import dataclass, field

import clarabel
import numpy as np
from scipy import sparse

FAR = 1e4  # a limit beyond this is left to the pricing, since it would only upset Clarabel
FLOOR = 1e-3  # the least size of an entry, so that 1e-17 <= 0 is not called a violation

SETTINGS = clarabel.DefaultSettings()
SETTINGS.verbose = False
SETTINGS.tol_feas = 1e-11
SETTINGS.tol_gap_abs = 1e-10
SETTINGS.tol_gap_rel = 1e-10


@dataclass
class Choice:
    """What one discrete choice of a feature asks of x, and what it costs."""

    rows: list = field(default_factory=list)  # (a, b) for a @ x <= b
    equalities: list = field(default_factory=list)  # (a, b) for a @ x == b
    balls: list = field(default_factory=list)  # (A, radius) for norm(A @ x) <= radius
    slope: np.ndarray | float = 0.0
    cost: float = 0.0
    values: list = field(default_factory=list)  # (variable, value) for the feature's own variables

    def __add__(self, other):
        return Choice(*(a + b for a, b in zip(vars(self).values(), vars(other).values())))

    def price(self, x, tol):
        """Return the cost at x, or infinity if a constraint misses by `tol` of its terms."""
        size = np.abs(x) + FLOOR
        misses = [(a @ x - b, np.abs(a) @ size + abs(b)) for a, b in self.rows]
        misses += [(abs(a @ x - b), np.abs(a) @ size + abs(b)) for a, b in self.equalities]
        misses += [(np.linalg.norm(A @ x) - r, np.linalg.norm(A @ size)) for A, r in self.balls]
        if all(miss <= tol * terms for miss, terms in misses):
            return self.cost + np.sum(self.slope * x)
        return np.inf


def candidates(fit, features):
    """Return (x, choice) for each combination of choices that has an optimum, cheapest first."""
    found = []
    for parts in itertools.product(*(feature.choices for feature in features)):
        choice = sum(parts, fit.rules)
        x = _minimise(fit, choice)
        if x is not None:
            found.append((fit.loss_at(x) + choice.cost + np.sum(choice.slope * x), x, choice))
    return [(x, choice) for _, x, choice in sorted(found, key=lambda each: each[0])]


def _normalised(rows):
    scaled = ((a, b, np.abs(a).max() or 1.0) for a, b in rows)
    return [(a[None] / size, [b / size]) for a, b, size in scaled if b < FAR * size]


def _minimise(fit, choice):
    """Minimise over (x, t), where t holds the residuals or the bounds on their size."""
    count, size = fit.A.shape
    extra = 1 if fit.loss == "norm" else count
    width = size + extra
    equalities = _normalised(choice.equalities)
    rows = _normalised(choice.rows)
    balls = []
    for A, radius in choice.balls:
        if radius == 0:
            equalities += _normalised((a, 0.0) for a in A)
        elif radius < FAR * A.max():
            balls.append((np.vstack([0 * A[0], A]) / A.max(), np.r_[radius / A.max(), 0 * A[:, 0]]))

    curvature = np.zeros(width)
    slope = np.r_[choice.slope + np.zeros(size), np.full(extra, float(fit.loss != "squares"))]
    above = np.hstack([fit.A, -np.eye(count)])
    if fit.loss == "squares":
        curvature[size:] = 2
        equalities.append((above, fit.b))
    elif fit.loss == "norm":
        balls.append((np.vstack([-np.eye(width)[-1], _padded(fit.A, width)]), np.r_[0, fit.b]))
    else:
        rows += [(above, fit.b), (np.hstack([-fit.A, -np.eye(count)]), -fit.b)]

    blocks = equalities + rows + balls
    cones = [
        clarabel.ZeroConeT(sum(len(b) for _, b in equalities)),
        clarabel.NonnegativeConeT(sum(len(b) for _, b in rows)),
        *(clarabel.SecondOrderConeT(len(b)) for _, b in balls),
    ]
    P = sparse.csc_matrix(np.diag(curvature))
    G = sparse.csc_matrix(np.vstack([_padded(A, width) for A, _ in blocks]))
    h = np.concatenate([b for _, b in blocks])
    solution = clarabel.DefaultSolver(P, slope, G, h, cones, SETTINGS).solve()
    x = np.array(solution.x[:size])
    if "Infeasible" in str(solution.status) or not np.abs(x).max() < FAR:
        return None
    return np.where(np.abs(x) < 1e-9, 0.0, x)


def _padded(A, width):
    padded = np.zeros((len(A), width))
    padded[:, : A.shape[1]] = A
    return padded
