"""ADMM on loss(v) + PAR(z) subject to M v + c = z, in scaled form.

v <- argmin loss(v) + rho/2 |M v + c - z + y|^2
z <- prox of PAR / rho at M v + c + y
y <- y + M v + c - z

The first line is the x-step. The norm and the prox are weighted by the splitting's metric.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import TINY
from cvxpar._core.model.feasibility import score
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._core.model.units import typical
from cvxpar._run.monitor import Monitor
from cvxpar._run.options import Options
from cvxpar._run.parallel import by_columns, run_each
from cvxpar._search.heuristics.perturbation import perturb
from cvxpar._search.heuristics.starts import rounded_starts
from cvxpar._solvers.convex.subproblem import relaxation
from cvxpar._solvers.first_order.convex_finish import ConvexFinish
from cvxpar._solvers.first_order.graph_form import GraphSplitting, has_graph_form
from cvxpar._solvers.first_order.polish import exact, polish, time_for_polish
from cvxpar._solvers.first_order.splitting import Splitting, is_factorable
from cvxpar._solvers.first_order.x_step import XStep, x_step
from cvxpar._solvers.witnesses.multipliers import with_bound_multipliers

_STAGE = 10  # iterations between changes of rho, each of which costs a factorization
_MAX_ITER = 20_000
_MAX_RUN = 2_000
_STALLED = 1e-3  # of a level step: after such moves no entry changes its piece
_DUAL_FLOOR = 1e-6  # of a stalled move: keeps the relative dual residual finite when y is 0
_CONSENSUS = 1e-3  # of z's move: when M v + c is this near z, a larger rho only slows the run
_RESIDUAL_FLOOR = 1e-16  # two residuals that are both rounding are in balance


@dataclass(frozen=True)
class _Iterate:
    point: Point
    residual: float  # the larger of the two, relative
    stalled: bool


def unsupported(model: Model) -> str | None:
    if model.ties:
        return "a PAR makes a constraint nonconvex"
    return "a variable is integer" if model.has_integers else None


def admm(model: Model, start: Point | None, monitor: Monitor) -> Point:
    if model.columns and not model.is_convex and monitor.options.restarts != 0:
        return with_bound_multipliers(model, by_columns(_one_model, model, start, monitor))
    point = _one_model(model, start, monitor)
    if monitor.options.polish:
        monitor.record(point)  # the polish is the last iteration
    return point


def _one_model(model: Model, start: Point | None, monitor: Monitor) -> Point:
    model.check_box()
    if model.is_convex:
        return _convex(model, start.v if start else model.centre, monitor)
    with time_for_polish(model, monitor):
        starts = _starts(model, start, monitor)
        if not (monitor.best and monitor.closes(monitor.best)):
            ends = run_each([partial(_run, model, *each) for each in starts], monitor)
            if not monitor.options.polish:
                return min(ends, key=lambda end: score(model, end.v))
            if monitor.options.restarts != 0:
                perturb(model, monitor, trials=30 if is_factorable(model) else 10)
    if not monitor.bound.value > -np.inf:
        relaxation(model, monitor)
    assert monitor.best is not None
    return exact(model, polish(model, monitor.best, monitor), monitor)


def _convex(model: Model, v: Array, monitor: Monitor) -> Point:
    finish = ConvexFinish(model, monitor)
    with time_for_polish(model, monitor):
        for iterate in islice(_iterates(model, v, monitor), monitor.options.max_iter or _MAX_ITER):
            if answer := finish(iterate.point, iterate.residual):
                return answer
    return monitor.best or iterate.point


def _starts(model: Model, start: Point | None, monitor: Monitor) -> list[tuple[Array, float]]:
    """Points to run from, each with a factor on the first rho.

    The known points that they come from are polished and offered first.
    """
    options, rng = monitor.options, np.random.default_rng(monitor.options.seed)
    if options.restarts == 0:
        return [(start.v if start else model.centre, 1.0)]
    if start:
        monitor.offer(start)
    if options.polish:  # an answer on levels comes first, in case the time runs out
        polish(model, start or Point(model.centre), monitor, rounds=1)
    relaxed = relaxation(model, monitor)
    centre = relaxed.v if relaxed else model.centre
    monitor.offer(Point(centre))
    if model.separable and model.has_closed_dual and not model.augmented.rows:
        # Nothing couples the entries, so each has its minimiser in closed form.
        monitor.offer(Point(model.clip(model.separable.conjugate(np.zeros(model.size))[0])))
    if monitor.best and monitor.closes(monitor.best):
        return []
    known = [centre, *([start.v] if start else []), *rounded_starts(model, monitor)]
    for v in known if options.polish else ():
        polish(model, Point(model.clip(v)), monitor)
    restarts = options.restarts or (
        6 if is_factorable(model) else 3 if _in_graph_form(model, options) else 1
    )
    # A small first rho forgets its start; a larger one keeps more of it.
    perturbed = [
        (
            known[i % len(known)] + model.units.step * rng.standard_normal(model.size),
            5 ** rng.uniform(0, 2),
        )
        for i in range(restarts)
    ]
    return [(v, 1.0) for v in known[: 1 + bool(start)]] + perturbed


def _run(model: Model, v: Array, rho_factor: float, monitor: Monitor) -> Point:
    """One nonconvex run, ended by a polish."""
    options, point = monitor.options, None
    iterates = islice(_iterates(model, v, monitor, rho_factor), options.max_iter or _MAX_RUN)
    try:
        for count, iterate in enumerate(iterates):
            point = iterate.point
            ready_to_polish = options.polish and iterate.stalled and count > 0
            if iterate.residual <= options.tol / 100 or ready_to_polish:
                break
    except cp.SolverError:
        if point is None:
            raise
    assert point is not None
    return polish(model, point, monitor) if options.polish else point


def _iterates(
    model: Model, v: Array, monitor: Monitor, rho_factor: float = 1.0
) -> Iterator[_Iterate]:
    split, solve = _split(model, monitor)
    penalty = _Penalty(split, monitor.options, rho_factor)
    small = _STALLED * split.norm(split.level_steps())
    z, y = split.forward(v), np.zeros(split.metric.size)
    while True:
        v = solve(z - y, penalty.rho)
        w = split.forward(v)
        previous, z = z, split.prox(w + y, penalty.rho)
        y = y + w - z

        if len(model.coupling) or model.cones:  # v meets them, and the merged point may not
            monitor.offer(Point(model.clip(v)))
        point = Point(split.merged(v, z))
        residuals = (
            np.linalg.norm(w - z),
            penalty.rho * np.linalg.norm(split.metric * (z - previous)),
        )
        monitor.record(point, None, *map(float, residuals))

        apart, moved = split.norm(w - z), split.norm(z - previous)
        primal = apart / (split.norm(z - split.offset) + small + TINY)
        dual = moved / (split.norm(y) + _DUAL_FLOOR * small + TINY)
        yield _Iterate(point, max(primal, dual), max(apart, moved) <= small)
        y = y / penalty.update(primal, dual, agreed=not apart > _CONSENSUS * moved)


def _split(model: Model, monitor: Monitor) -> tuple[Splitting | GraphSplitting, XStep]:
    if _in_graph_form(model, monitor.options):
        graph = GraphSplitting(model)
        return graph, graph.x_step
    split = Splitting(model, plain=monitor.options.rho is not None)
    return split, x_step(split, monitor)


def _in_graph_form(model: Model, options: Options) -> bool:
    """Not if the user tunes the paper's ADMM, whose x-step holds all the constraints."""
    as_published = (
        options.rho or options.solver or options.solver_options or options.x_step != "auto"
    )
    return not (as_published or is_factorable(model)) and has_graph_form(model)


class _Penalty:
    """rho and its schedule: "fixed", "grow", or "balance" between the two residuals."""

    def __init__(
        self, split: Splitting | GraphSplitting, options: Options, rho_factor: float
    ) -> None:
        model, self.rule = split.model, options.rho_update
        if self.rule == "auto":
            self.rule = "balance" if model.is_convex else "grow"
        self.rho = options.rho or rho_factor * _first_rho(typical(split.holds()), self.rule)
        # A CVXPY step costs far more than a factored one, so its schedule is shorter.
        self.growth = (
            1.03 if is_factorable(model) or isinstance(split, GraphSplitting) else 1.05
        ) ** _STAGE
        self.count, self.next_balance = 0, _STAGE

    def update(self, primal: float, dual: float, agreed: bool) -> float:
        """End an iteration, and return the factor by which rho changed."""
        self.count, factor = self.count + 1, 1.0
        if self.rule == "grow" and self.count % _STAGE == 0 and not agreed:
            factor = self.growth
        elif self.rule == "balance" and self.count >= self.next_balance:
            ratio = np.sqrt((primal + _RESIDUAL_FLOOR) / (dual + _RESIDUAL_FLOOR))
            factor = 1.0 if 0.5 < ratio < 2 else float(np.clip(ratio, 0.1, 10))
            # ADMM converges only if the changes die out.
            self.next_balance = self.count + max(_STAGE, self.count // 5)
        self.rho *= factor
        return factor


def _first_rho(hold: float, update: str) -> float:
    """From the loss's curvature, 1, and the rho at which a kink holds an entry a step away.

    A rho that will grow starts below both, and any other between them.
    """
    return 0.2 * min(hold, 1.0) if update == "grow" else min(hold, np.sqrt(hold))
