"""Good points for a drawn problem, found without cvxpar's solvers, atom or certificate.

An oracle's own word is never taken. Its point is priced in NumPy, and any feasible point refutes a
bound that lies above it.
"""

import itertools

import cvxpy as cp
import numpy as np
from draws import LOSSES, PIECEWISE_LINEAR
from helpers import TIGHT, all_points


def lines(par):
    """Each piece inside the walls, as rows of (start, end, slope, intercept)."""
    knots, slopes = par.breakpoints, par.slopes
    edges, anchors, real = (
        np.r_[-np.inf, knots, np.inf],
        np.r_[knots[0], knots],
        np.isfinite(slopes),
    )
    intercepts = par.value(anchors)[real] - slopes[real] * anchors[real]
    return np.column_stack([edges[:-1][real], edges[1:][real], slopes[real], intercepts])


def penalty(par, x):
    knots, (left, right) = par.breakpoints, par.slopes[[0, -1]]
    below, above = np.minimum(x - knots[0], 0), np.maximum(x - knots[-1], 0)
    tails = np.where(below < 0, left, 0) * below + np.where(above > 0, right, 0) * above
    return np.sum(np.interp(x, knots, par.value(knots)) + tails, axis=-1)


def objective(draw, x, c):
    """The objective of one point, or of each row of x; infinite past a wall."""
    with np.errstate(over="ignore"):
        loss = LOSSES[draw.loss][1](x @ draw.A.T + np.asarray(c)[..., None], draw.y)
    cost = penalty(draw.par, x)
    return draw.cost * (loss + np.where(np.isinf(cost), 1, draw.lam) * cost)


def violation(draw, x):
    """The largest violation of a constraint, relative to its terms and the unit of x."""
    sizes = np.abs(x) + draw.step
    parts = [
        np.abs(x @ draw.E.T - draw.e) / (sizes @ np.abs(draw.E.T) + np.abs(draw.e)),
        (x @ draw.G.T - draw.g) / (sizes @ np.abs(draw.G.T) + np.abs(draw.g)),
        np.linalg.norm(x - draw.centre, draw.order, axis=-1, keepdims=True) / draw.radius - 1,
    ]
    return np.concatenate(parts, axis=-1).max(axis=-1)


class _ByHand:
    """The loss and constraints in units of the levels, with the scores as variables."""

    def __init__(self, draw):
        self.draw, (n, d) = draw, draw.A.shape
        self.x, self.c, scores = cp.Variable(d), cp.Variable(), cp.Variable(n)
        self.loss = LOSSES[draw.loss][0](scores, draw.y)
        self.constraints = [scores == draw.A * draw.step @ self.x + self.c]
        self.constraints += draw.constraints(self.x, draw.step) + [self.c == 0] * (
            not draw.intercept
        )
        self.pieces = lines(draw.par) * [
            1 / draw.step,
            1 / draw.step,
            draw.lam * draw.step,
            draw.lam,
        ]

    def points(self, problem, attempts=({"solver": cp.CLARABEL, **TIGHT}, {"solver": cp.CLARABEL})):
        for options in attempts:
            try:
                problem.solve(**options)
            except cp.SolverError:
                continue
            if self.x.value is not None:
                x = self.draw.par.prox(self.x.value * self.draw.step, 0)  # inside the walls
                yield x, float(self.c.value) * self.draw.intercept
            if problem.status == cp.OPTIMAL:
                return


def convex_points(draw):
    """Clarabel on the PAR written as a maximum of its lines."""
    model = _ByHand(draw)
    x, (starts, ends, slopes, intercepts) = model.x, model.pieces.T
    height = cp.Variable(x.size)
    limits = [cp.outer(height, 1 + 0 * slopes) >= cp.outer(x, slopes) + intercepts[None]]
    limits += [x >= starts[0]] if np.isfinite(starts[0]) else []
    limits += [x <= ends[-1]] if np.isfinite(ends[-1]) else []
    problem = cp.Problem(cp.Minimize(model.loss + cp.sum(height)), model.constraints + limits)
    return list(model.points(problem))


def nonconvex_points(draw):
    """A hand-written mixed-integer program if it is linear, or else each choice of pieces."""
    model = _ByHand(draw)
    x, pieces = model.x, model.pieces
    pieces[:, :2] = pieces[:, :2].clip(-1e4, 1e4)
    if draw.loss in PIECEWISE_LINEAR and draw.radius == np.inf:
        part, chosen = (
            cp.Variable((x.size, len(pieces))),
            cp.Variable((x.size, len(pieces)), boolean=True),
        )
        limits = [cp.sum(chosen, axis=1) == 1, cp.sum(part, axis=1) == x]
        limits += [part >= chosen @ np.diag(pieces[:, 0]), part <= chosen @ np.diag(pieces[:, 1])]
        cost = cp.sum(part @ pieces[:, 2] + chosen @ pieces[:, 3])
        problem = cp.Problem(cp.Minimize(model.loss + cost), model.constraints + limits)
        return list(
            model.points(problem, [{"solver": cp.SCIPY, "scipy_options": {"mip_rel_gap": 0}}])
        )
    low, high, slope = (cp.Parameter(x.size) for _ in range(3))
    problem = cp.Problem(
        cp.Minimize(model.loss + slope @ x), [*model.constraints, low <= x, x <= high]
    )
    choices = list(itertools.product(pieces, repeat=x.size))
    points = []
    for choice in choices[:: 1 + len(choices) // 100]:
        low.value, high.value, slope.value, _ = np.transpose(choice)
        points += model.points(problem, [{"solver": cp.CLARABEL}])
    return points


def discrete_points(draw):
    """The best of all the points on the levels, each with its intercept from a ternary search."""
    x = all_points(draw.par.levels, draw.A.shape[1])
    x = x[violation(draw, x) <= 1e-12]
    if not len(x):
        return []
    scores = x @ draw.A.T
    reach = (np.abs(draw.y).max() + 50) * draw.intercept
    low, high = (
        -scores.max(axis=1) * draw.intercept - reach,
        reach - scores.min(axis=1) * draw.intercept,
    )
    for _ in range(100 * draw.intercept):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        lower_is_better = objective(draw, x, left) <= objective(draw, x, right)
        low, high = np.where(lower_is_better, low, left), np.where(lower_is_better, right, high)
    best = np.argmin(objective(draw, x, low))
    return [(x[best], low[best])]


ORACLES = {"convex": convex_points, "nonconvex": nonconvex_points, "quantize": discrete_points}
