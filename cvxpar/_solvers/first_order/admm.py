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
from cvxpar._run.options import Options
from cvxpar._run.parallel import run_each
from cvxpar._run.run import Run
from cvxpar._run.store import is_gain
from cvxpar._solvers.first_order.convex_finish import ConvexFinish
from cvxpar._solvers.first_order.graph_form import GraphSplitting, has_graph_form
from cvxpar._solvers.first_order.polish import polish
from cvxpar._solvers.first_order.splitting import Splitting, is_factorable
from cvxpar._solvers.first_order.starts import Starts
from cvxpar._solvers.first_order.x_step import XStep, x_step
from cvxpar._solvers.witnesses.stopping import is_open

_STAGE = 10  # iterations between changes of rho, each of which costs a factorization
_MAX_ITER = 20_000
_MAX_RUN = 2_000
_FRUITLESS = 10  # rounds of restarts
_STALLED = 1e-3  # of a level step: after such moves no entry changes its piece
_DUAL_FLOOR = 1e-6  # of a stalled move: keeps the relative dual residual finite when y is 0
_CONSENSUS = 1e-3  # of z's move: when M v + c is this near z, a larger rho only slows the run
_RESIDUAL_FLOOR = 1e-16  # two residuals that are both rounding are in balance


@dataclass(frozen=True)
class _Iterate:
    point: Point
    residual: float  # the larger of the two, relative
    stalled: bool


def convex_admm(run: Run) -> None:
    """Iterate until the stopping rule accepts a point."""
    model = run.model
    finish = ConvexFinish(model, run)
    v = run.start.v if run.start else model.centre
    answer = None
    for iterate in islice(iterates(model, v, run), run.options.max_iter or _MAX_ITER):
        if answer := finish(iterate.point, iterate.residual):
            break
    finish.conclude(answer or run.store.best or iterate.point)


def restarted_admm(starts: Starts) -> None:
    """Run from the known points, and from perturbed copies of them."""
    run = starts.run
    ends = run_each([partial(_run, *each) for each in _perturbed(starts)], run)
    if ends and not run.options.polish:
        run.store.conclude(min(ends, key=lambda end: score(run.model, end.v)))


def keep_restarting(starts: Starts) -> None:
    """Run from perturbed copies of the best point too, until many in a row gain nothing."""
    store = starts.store
    idle = 0
    while idle < _FRUITLESS and is_open(starts.run) and store.incumbent is not None:
        before = store.value
        starts.rounded = [store.incumbent]
        for start in _perturbed(starts)[1 + bool(starts.run.start) :]:
            _run(*start, starts.run)
        idle = 0 if is_gain(before, store.value) else idle + 1


def _perturbed(starts: Starts) -> list[tuple[Array, float]]:
    """List the points to run from, each with a factor on the first rho."""
    run = starts.run
    model = run.model
    options = run.options
    if options.restarts == 0:
        return [(run.start.v if run.start else model.centre, 1.0)]
    known = starts.known
    rng = starts.rng
    points = [(v, 1.0) for v in known[: 1 + bool(run.start)]]
    for i in range(options.restarts or _usual_restarts(model, options)):
        v = known[i % len(known)] + model.units.step * rng.standard_normal(model.size)
        # A small first rho forgets its start; a larger one keeps more of it.
        points.append((v, 5 ** rng.uniform(0, 2)))
    return points


def _usual_restarts(model: Model, options: Options) -> int:
    """Choose more restarts where an iteration is cheaper."""
    if is_factorable(model):
        return 6
    return 3 if _in_graph_form(model, options) else 1


def _run(v: Array, rho_factor: float, run: Run) -> Point:
    """Make one nonconvex run, and end it by a polish."""
    options = run.options
    point = None
    steps = islice(iterates(run.model, v, run, rho_factor), options.max_iter or _MAX_RUN)
    try:
        for count, iterate in enumerate(steps):
            point = iterate.point
            ready_to_polish = options.polish and iterate.stalled and count > 0
            if iterate.residual <= options.tol / 100 or ready_to_polish:
                break
    except cp.SolverError:
        if point is None:
            raise
    assert point is not None
    return polish(run.model, point, run) if options.polish else point


def iterates(model: Model, v: Array, run: Run, rho_factor: float = 1.0) -> Iterator[_Iterate]:
    split, solve = _split(model, run)
    penalty = _Penalty(split, run.options, rho_factor)
    small = _STALLED * split.norm(split.level_steps())
    z = split.forward(v)
    y = np.zeros(split.metric.size)
    while True:
        v = solve(z - y, penalty.rho)
        w = split.forward(v)
        previous = z
        z = split.prox(w + y, penalty.rho)
        y = y + w - z

        if len(model.coupling) or model.cones:  # v meets them, and the merged point may not
            run.store.offer(Point(model.clip(v)))
        point = Point(split.merged(v, z))
        residuals = (
            np.linalg.norm(w - z),
            penalty.rho * np.linalg.norm(split.metric * (z - previous)),
        )
        run.record(point, None, *map(float, residuals))

        apart = split.norm(w - z)
        moved = split.norm(z - previous)
        primal = apart / (split.norm(z - split.offset) + small + TINY)
        dual = moved / (split.norm(y) + _DUAL_FLOOR * small + TINY)
        yield _Iterate(point, max(primal, dual), max(apart, moved) <= small)
        y = y / penalty.update(primal, dual, agreed=not apart > _CONSENSUS * moved)


def _split(model: Model, run: Run) -> tuple[Splitting | GraphSplitting, XStep]:
    if _in_graph_form(model, run.options):
        graph = GraphSplitting(model)
        return graph, graph.x_step
    split = Splitting(model, plain=run.options.rho is not None)
    return split, x_step(split, run)


def _in_graph_form(model: Model, options: Options) -> bool:
    """Say whether ADMM runs in graph form.

    It does not if the user tunes the paper's ADMM, whose x-step holds all the constraints.
    """
    if options.rho or options.solver or options.solver_options or options.x_step != "auto":
        return False
    return not is_factorable(model) and has_graph_form(model)


class _Penalty:
    """Hold rho and its schedule: "fixed", "grow", or "balance" between the two residuals."""

    def __init__(
        self, split: Splitting | GraphSplitting, options: Options, rho_factor: float
    ) -> None:
        model = split.model
        self.rule = options.rho_update
        if self.rule == "auto":
            self.rule = "balance" if model.is_convex else "grow"
        self.rho = options.rho or rho_factor * _first_rho(typical(split.holds()), self.rule)
        # A CVXPY step costs far more than a factored one, so its schedule is shorter.
        is_factored = is_factorable(model) or isinstance(split, GraphSplitting)
        self.growth = (1.03 if is_factored else 1.05) ** _STAGE
        self.count = 0
        self.next_balance = _STAGE

    def update(self, primal: float, dual: float, agreed: bool) -> float:
        """End an iteration, and return the factor by which rho changed."""
        self.count += 1
        factor = 1.0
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
    """Return the first rho, from two natural sizes for it.

    One is the loss's curvature, which is 1 in the metric. The other is `hold`, the rho at which a
    kink holds an entry a step away. A rho that will grow starts below both, and any other between
    them.
    """
    return 0.2 * min(hold, 1.0) if update == "grow" else min(hold, np.sqrt(hold))
