"""What each heuristic of the searches buys: the objective without it over the objective with it.

    python benchmarks/ablation.py [heuristic ...]

Each heuristic is switched off in turn, on the kind of problem that it is there for.
"""

import sys
import warnings
from functools import cache, partial
from unittest import mock

import cvxpy as cp
import family_models
import field
import field_cases
import lattices
import numpy as np
import scipy.sparse as sp
import segment_models
from common import least_squares, print_table

import cvxpar
from cvxpar._run import runner
from cvxpar._search.heuristics.columns.rounding import FEEDBACK
from cvxpar._search.shared.beam import factor_in_order

SEEDS, MANY_SEEDS = 5, 40  # the second where a heuristic seldom matters
LEVELS = np.arange(-7.0, 8)
UNEVEN = [-2.5, -1, 0, 0.4, 2]


def model(seed, n, d, *, loss=cp.sum_squares, par=None, lam=1.0, rules=None, data=None):
    A, _ = least_squares(n, d, seed)
    rng, x = np.random.default_rng([seed, 1]), cp.Variable(d)
    A = data(A, rng) if data else A
    b = A @ (2 * rng.standard_normal(d)) + 0.1 * rng.standard_normal(n)
    objective = loss(A @ x - b) / (2 * n) + lam * (par or cvxpar.nonconvex(LEVELS))(x)
    return cp.Problem(cp.Minimize(objective), rules(x, rng) if rules else [])


def scattered(A, rng):
    return sp.csr_array(A * (rng.random(A.shape) < 0.02))


def unsorted_factor(matrix, steps):
    return factor_in_order(matrix, np.arange(steps.size))


def case(call, *shape, **keywords):
    return lambda seed: call(model(seed, *shape, **keywords)).value


def from_the_field(name, seconds=None):
    return lambda seed: field.ours(getattr(field_cases, name), seed, seconds)[0]


def from_a_family(name, spelling, seconds=None):
    def cost(seed):
        problem = getattr(family_models, name)(np.random.default_rng(seed))[spelling]
        return cvxpar.quantize(problem, time_limit=seconds).value

    return cost


def battery(call, seconds, steps=8000):
    """Minus the earnings of a leaky battery that charges by whole steps."""

    def cost(seed):
        rng, u = np.random.default_rng(seed), cp.Variable(steps)
        price = 2 + np.sin(np.arange(steps) / 4) + rng.normal(0, 0.3, steps)
        charge = cp.Variable(steps + 1, bounds=[0, 6.5])
        rules = [charge[0] == 3, charge[1:] == 0.995 * charge[:-1] + u]
        objective = price @ u + 0.1 * cp.sum(cp.pos(u)) + cvxpar.nonconvex([-1, 0, 1])(u)
        return call(cp.Problem(cp.Minimize(objective), rules), time_limit=seconds).value

    return cost


def tracking(seed, size=120):
    """Minus the greatest gain from thirty names, a little above their least tracking error."""
    rng, w = np.random.default_rng(seed), cp.Variable(size, bounds=[0, 1])
    own, index = rng.uniform(0.5, 2, size), rng.dirichlet(np.full(size, 2))
    rest = np.argsort(-own * index**2)[30:]
    least = own[rest] @ index[rest] ** 2 + index[rest].sum() ** 2 / np.sum(1 / np.delete(own, rest))
    error = cp.sum_squares(cp.multiply(np.sqrt(own), w - index))
    rules = [cp.sum(w) == 1, cvxpar.l0()(w) <= 30, error <= 1.3 * least]
    return solve(cp.Problem(cp.Minimize(-rng.random(size) @ w), rules), time_limit=3).value


def ambiguities(loss):
    def cost(seed):
        (A, b, _), x = lattices.gnss(np.random.default_rng(seed), 40), cp.Variable(40, integer=True)
        return cvxpar.quantize(cp.Problem(cp.Minimize(loss(A @ x - b)))).value

    return cost


def long_walk(seed, steps=(-1, 0, 2), size=8000):
    rng, x = np.random.default_rng(seed), cp.Variable(size)
    signal = np.cumsum(rng.choice(steps, size)) + 0.6 * rng.standard_normal(size)
    cost = cp.sum_squares(x - signal) + cvxpar.nonconvex(steps)(cp.diff(x))
    return cvxpar.quantize(cp.Problem(cp.Minimize(cost)), time_limit=1).value


def large_cover(seed):
    x = cp.Variable(4000, boolean=True)
    covers = sp.csr_array(1.0 * (np.random.default_rng(seed).random((300, 4000)) < 0.3))
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [covers @ x >= 3])
    return cvxpar.quantize(problem, time_limit=5).value


def layer(samples):
    """A layer of 600 inputs at 3 bits."""

    def cost(seed):
        rng, V = np.random.default_rng(seed), cp.Variable((600, 80))
        mixing = rng.standard_normal((600, 600)) / np.arange(1, 601)[:, None] ** 0.5
        X = rng.standard_normal((samples, 600)) @ (mixing + 3 * np.eye(600))
        X, W = X * rng.lognormal(0, 0.2, 600), rng.standard_t(8, V.shape)
        par = cvxpar.nonconvex(range(-4, 4))(V / (np.abs(W).max(axis=0) / 3.5))
        return quantize(cp.Problem(cp.Minimize(cp.sum_squares(X @ (V - W)) + par))).value

    return cost


def risk_score(seed):
    data = segment_models.risk_data(np.random.default_rng(seed), 2000, 52)
    return solve(segment_models.risk_score(*data, 1.5), time_limit=3).value


def soft_maximum(r):
    return cp.log_sum_exp(cp.hstack([r, -r]))


def small_ball(x, rng):
    return [cp.pnorm(x - rng.standard_normal(x.size), 3) <= 0.6 * x.size ** (1 / 3)]


quantize, solve = cvxpar.quantize, cvxpar.solve
CASES = {
    "20 x 200": case(quantize, 20, 200),
    "sparse": case(quantize, 400, 600, data=scattered),
    "100 x 1000": case(quantize, 100, 1000),
    "2600 x 2500, 5 s": case(partial(quantize, time_limit=5), 2600, 2500),
    "convex PAR": case(quantize, 40, 80, par=cvxpar.convex(LEVELS), lam=0.02),
    "soft maximum, 3-norm limit": case(quantize, 40, 30, loss=soft_maximum, rules=small_ball),
    "layer": layer(2400),
    "layer, few samples": layer(300),
    "risk score, 3 s": risk_score,
    "GNSS": ambiguities(cp.sum_squares),
    "GNSS, as a norm": ambiguities(cp.norm),
    "long walk, 1 s": long_walk,
    "large cover, 5 s": large_cover,
    "round lots, 1 s": from_the_field("round_lots", 1),
    "round lots, 10 s": from_the_field("round_lots", 10),
    "long filter, 2 s": from_the_field("long_filter", 2),
    "control": from_the_field("control"),
    "vehicle": from_the_field("vehicle"),
    "round lots": from_the_field("round_lots"),
    "subset with a ridge, 2 s": from_a_family("subset", "booleans", 2),
    "count with a ridge, 2 s": from_a_family("subset", "l0", 2),
    "warehouses, 5 s": from_a_family("warehouses", "booleans", 5),
    "max-cut, 1 s": from_a_family("max_cut", "sparse", 1),
    "minimax filter, 2 s": from_a_family("minimax_filter", "norm", 2),
    "epigraph of a filter, 2 s": from_a_family("minimax_filter", "booleans", 2),
    "few switches, 2 s": from_a_family("few_switches", "booleans", 2),
    "few switches, 5 s": from_a_family("few_switches", "booleans", 5),
    "plant with 16 switches, 2 s": from_a_family("switched_plant", "l0", 2),
    "thirty names under a tracking error, 3 s": tracking,
    "battery, 1.5 s": battery(quantize, 1.5),
    "ADMM, 20 x 200": case(solve, 20, 200, lam=0.05),
    "ADMM, 8 entries": case(solve, 6, 8, par=cvxpar.nonconvex(UNEVEN), lam=0.5),
    "ADMM, 8 entries, absolute loss": case(
        solve, 8, 8, loss=cp.norm1, par=cvxpar.nonconvex(UNEVEN), lam=0.3
    ),
}
# name: (the private name to replace, what stands in for it, the case)
HEURISTICS = {
    "finest columns": (
        "_search.heuristics.block_search._finest_columns",
        lambda _: np.zeros(0, int),
        "100 x 1000",
    ),
    "sorted factor": ("_search.heuristics.block.factor_sorted", unsorted_factor, "20 x 200"),
    "parabola": (
        "_search.heuristics.block.parabola",
        lambda x, y: (0 * x[0], 0 * x[0]),
        "convex PAR",
    ),
    "tabu search": (
        "_search.heuristics.block_search.tabu_search",
        lambda _, index, *rest: index,
        "100 x 1000",
    ),
    "descent": ("_search.heuristics.block_search._descended", lambda _, v: v, "sparse"),
    "kicks of the support": (
        "_search.heuristics.supports._Pool.kick",
        lambda _: None,
        "count with a ridge, 2 s",
    ),
    "steered beams": ("_search.exact.surrogate_beams._STEPS", 0, "minimax filter, 2 s"),
    "epigraphs": ("_search.exact.root.Epigraphs.of", lambda _: None, "epigraph of a filter, 2 s"),
    "annealing of all columns": ("_routes.matrices.ANNEALED", FEEDBACK, "layer"),
    "beam of all columns": ("_routes.matrices.BEAM", FEEDBACK, "layer, few samples"),
    "runners-up": ("_search.heuristics.starts._FEW_ENTRIES", 0, "ADMM, 8 entries"),
}
# step: the case. The steps that are not listed give bounds, or prove that there is no point.
STEPS = {
    "supports": "risk score, 3 s",
    "rounded starts": "ADMM, 20 x 200",
    "perturbation": "ADMM, 8 entries, absolute loss",
    "surrogate": "long filter, 2 s",
    "row repair": "large cover, 5 s",
    "keep the largest": "warehouses, 5 s",
    "sum-up rounding": "long walk, 1 s",
    "narrow sweep": "control",
    "error feedback": "2600 x 2500, 5 s",
    "enumeration": "GNSS",
    "enumeration for a norm": "GNSS, as a norm",
    "reduced surrogate": "long filter, 2 s",
    "rounding by the solver": "round lots, 1 s",
    "swaps": "warehouses, 5 s",
    "wide sweep": "vehicle",
    "search in blocks": "20 x 200",
    "single moves": "soft maximum, 3-norm limit",
    "neighbourhoods": "round lots",
    "random swaps": "subset with a ridge, 2 s",
    "annealing": "max-cut, 1 s",
    "constant sequences": "few switches, 2 s",
    "rounding in runs": "plant with 16 switches, 2 s",
    "coarse to fine": "few switches, 5 s",
    "norms as penalties": "thirty names under a tracking error, 3 s",
    "rounding from inside": "battery, 1.5 s",
    "last branch and bound": "round lots, 10 s",
}


def values(name):
    seeds = MANY_SEEDS if "8 entries" in name else SEEDS
    return np.array([CASES[name](seed) for seed in range(seeds)])


def without_step(name):
    """A context in which every step of this name declines, in any route."""
    real = runner._attempt

    def attempt(step, *rest):
        return (None, "declined: it is switched off") if step.name == name else real(step, *rest)

    return mock.patch.object(runner, "_attempt", attempt)


def worsening(before, after):
    """The ratio of two costs, or the other way round for earnings, so that above 1 is worse."""
    with np.errstate(divide="ignore"):
        return np.where(before > 0, after / before, np.abs(before / np.minimum(after, 0)))


def switched_off(name):
    """A context without the heuristic, and its case."""
    if name in STEPS:
        return without_step(name), STEPS[name]
    target, stand_in, problem = HEURISTICS[name]
    return mock.patch(f"cvxpar.{target}", stand_in), problem


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows, baseline = [], cache(values)
    for name in sys.argv[1:] or [*HEURISTICS, *STEPS]:
        patch, problem = switched_off(name)
        with patch:
            without = values(problem)
        ratios = worsening(baseline(problem), without)
        rows.append([name, problem, f"{np.exp(np.log(ratios).mean()):.2f}", f"{ratios.max():.2f}"])
    print_table(["heuristic", "problem", "geometric mean", "worst"], rows)
