"""ADMM on loss(v) + PAR(z) subject to M v + c = z, in scaled form.

v <- argmin loss(v) + rho/2 |M v + c - z + y|^2
z <- prox of PAR / rho at M v + c + y
y <- y + M v + c - z
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np

from cvxpar._base.arrays import Array
from cvxpar._control.monitor import Monitor
from cvxpar._control.parallel import run_each
from cvxpar._convex.subproblem import relaxation
from cvxpar._discrete.starts import rounded_starts
from cvxpar._methods.convex_finish import ConvexFinish
from cvxpar._methods.perturbation import perturb
from cvxpar._methods.polish import exact, polish
from cvxpar._methods.splitting import Splitting, is_factorable
from cvxpar._methods.x_step import x_step
from cvxpar._model.feasibility import score
from cvxpar._model.model import Model
from cvxpar._model.point import Point
from cvxpar._model.units import typical

_STAGE = 10  # iterations between changes of rho, each of which costs a factorization
_MAX_ITER = 20_000
_MAX_RUN = 2_000


@dataclass(frozen=True)
class _Iterate:
    point: Point
    residual: float  # the larger of the two, relative
    settled: bool  # z has stopped moving, to a small share of a level's spacing


def admm(model: Model, start: Point | None, monitor: Monitor) -> Point:
    model.check_box()
    first = start.v if start else model.centre
    if model.is_convex and not model.has_integers:
        finish = ConvexFinish(model, monitor)
        for _, iterate in zip(range(_limit(monitor, _MAX_ITER)), _iterates(model, first, monitor)):
            if answer := finish(iterate.point, iterate.residual):
                return answer
        return monitor.best or iterate.point
    options = monitor.options
    starts = [(first, 1.0)] if options.restarts == 0 else _starts(model, start, monitor)
    if not (monitor.best and monitor.closes(monitor.best)):
        runs = [partial(_run, model, v, boost) for v, boost in starts]
        ends = run_each(runs, monitor)
        if not options.polish:
            return min(ends, key=lambda end: score(model, end.v))
        if options.restarts != 0:
            perturb(model, monitor, trials=30 if is_factorable(model) else 10)
    if not monitor.bound.value > -np.inf:
        relaxation(model, monitor)
    assert monitor.best is not None
    return exact(model, polish(model, monitor.best, monitor), monitor)


def _limit(monitor: Monitor, default: int) -> int:
    return monitor.options.max_iter or default


def _starts(model: Model, start: Point | None, monitor: Monitor) -> list[tuple[Array, float]]:
    """Points to run from, each with a factor on the first rho. Their polished forms are offered."""
    options, rng = monitor.options, np.random.default_rng(monitor.options.seed)
    if start:
        monitor.offer(start)
    relaxed = relaxation(model, monitor)
    centre = relaxed.v if relaxed else model.centre
    monitor.offer(Point(centre))
    if model.separable and model.has_closed_dual and not model.augmented.rows:
        # Nothing ties the entries together, so each has its minimiser in closed form.
        monitor.offer(Point(model.clip(model.separable.conjugate(np.zeros(model.size))[0])))
    if monitor.best and monitor.closes(monitor.best):
        return []
    known = [centre, *([start.v] if start else []), *rounded_starts(model, monitor)]
    for v in known if options.polish else ():
        polish(model, Point(model.clip(v)), monitor)
    restarts = options.restarts or (6 if is_factorable(model) else 1)
    # A small first rho forgets its start; a larger one keeps more of it.
    shaken = [
        (
            known[i % len(known)] + model.units.step * rng.standard_normal(model.size),
            5 ** rng.uniform(0, 2),
        )
        for i in range(restarts)
    ]
    return [(v, 1.0) for v in known[: 1 + bool(start)]] + shaken


def _run(model: Model, v: Array, boost: float, monitor: Monitor) -> Point:
    """One nonconvex run, ended by a polish."""
    options, point = monitor.options, None
    iterates = zip(range(_limit(monitor, _MAX_RUN)), _iterates(model, v, monitor, boost))
    try:
        for count, iterate in iterates:
            point = iterate.point
            if iterate.residual <= options.tol / 100 or (
                options.polish and iterate.settled and count
            ):
                break
    except cp.SolverError:
        if point is None:
            raise
    assert point is not None
    return polish(model, point, monitor) if options.polish else point


def _iterates(model: Model, v: Array, monitor: Monitor, boost: float = 1.0) -> Iterator[_Iterate]:
    options = monitor.options
    split = Splitting(model, plain=options.rho is not None)
    solve = x_step(split, monitor)
    update = options.rho_update
    if update == "auto":
        update = "balance" if model.is_convex and not model.has_integers else "grow"
    rho = options.rho or boost * _first_rho(split, update)
    # A CVXPY step costs far more than a factored one, so its schedule is shorter.
    growth = (1.03 if is_factorable(model) else 1.05) ** _STAGE
    step_size = np.zeros(split.metric.size)
    for term, at in split.parts:
        step_size[at] = model.units.argument(term)
    small = 1e-3 * split.norm(step_size)
    z, y = split.forward(v), np.zeros(split.metric.size)
    constrained = bool(len(model.coupling) or model.cones)
    count, patience = 0, _STAGE
    while True:
        v = solve(z - y, rho)
        w = split.forward(v)
        previous, z = z, split.prox(w + y, rho)
        y = y + w - z
        if constrained:
            monitor.offer(Point(model.clip(v)))
        point = Point(split.merged(v, z))
        gaps = np.linalg.norm(w - z), rho * np.linalg.norm(split.metric * (z - previous))
        monitor.record(point, None, *map(float, gaps))
        apart, moved = split.norm(w - z), split.norm(z - previous)
        primal = apart / (split.norm(z - split.offset) + small + 1e-300)
        dual = moved / (split.norm(y) + 1e-6 * small + 1e-300)
        yield _Iterate(point, max(primal, dual), max(apart, moved) <= small)
        count += 1
        factor = 1.0
        if update == "grow" and count % _STAGE == 0 and apart > 1e-3 * moved:
            factor = growth
        elif update == "balance" and count >= patience:
            ratio = np.sqrt((primal + 1e-16) / (dual + 1e-16))
            factor = float(np.clip(ratio, 0.1, 10)) if not 0.5 < ratio < 2 else 1.0
            patience = count + max(_STAGE, count // 5)  # rho must settle for ADMM to converge
        rho, y = rho * factor, y / factor


def _first_rho(split: Splitting, update: str) -> float:
    """Between the loss's curvature, 1, and the rho at which a kink holds an entry a step away."""
    model = split.model
    holds = [
        term.weight * term.pieces.kink / (model.units.argument(term) * split.metric[at])
        for term, at in split.parts
    ]
    hold = typical(np.concatenate([*holds, []]))
    return 0.2 * min(hold, 1.0) if update == "grow" else min(hold, np.sqrt(hold))
