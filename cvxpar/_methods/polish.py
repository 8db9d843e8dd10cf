"""Descent to a stationary point through convex problems on the pieces around an iterate."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxpar._base.arrays import Array
from cvxpar._certificate.checks.bound import allowed_gap
from cvxpar._certificate.witnesses.minimum import proved_minimum
from cvxpar._control.monitor import Monitor
from cvxpar._convex.exact import finished
from cvxpar._convex.subproblem import solve_convex, solve_with_bound
from cvxpar._function.pieces import nearest
from cvxpar._model.local import majorant, on_concave_knot, restricted
from cvxpar._model.model import Model, NoOptimum, Point
from cvxpar._model.terms import DirectTerm


def polish(model: Model, point: Point, monitor: Monitor, rounds: int = 200) -> Point:
    """Repeatedly minimise a convex function that lies above the objective and meets it at v.

    An entry that ends on a concave kink is sent on to the piece beyond. Returns `point` if its
    pieces hold no feasible point.
    """
    upward = [np.ones(term.weight.size, dtype=bool) for term in model.terms]
    value, tried, idle = model.score(point.v), None, 0
    for _ in range(rounds):
        arguments = [term.settled(point.v) for term in model.terms]
        regions = [majorant(*each) for each in zip(model.terms, arguments, upward)]
        shape = np.concatenate([np.r_[r.left, r.right, r.low, r.high] for r in regions] + [[]])
        anchors = np.concatenate([r.anchor * (r.left < r.right) for r in regions] + [[]])
        if tried is not None and np.array_equal(tried, np.r_[shape, anchors]):
            break
        tried = np.r_[shape, anchors]
        try:
            new = solve_convex(restricted(model, regions, point.v), monitor, Point(point.v))
        except NoOptimum as verdict:
            if verdict.status == "unbounded":
                raise
            break
        except cp.SolverError:
            break
        new_value = model.score(new.v)
        noise = allowed_gap(model, new.v, new_value, 1e-8) if np.isfinite(new_value) else 0.0
        if not new_value <= value + noise or new_value == np.inf:
            break
        idle = idle + 1 if new_value >= value - noise else 0
        multipliers = None if new.multipliers is None else new.multipliers[: len(model.rows)]
        point, value = replace(new, multipliers=multipliers, pull=None), new_value
        monitor.offer(point, value)
        arguments = [term.settled(point.v) for term in model.terms]
        if idle > any(on_concave_knot(*each).any() for each in zip(model.terms, arguments)):
            break
        upward = [z >= region.high for z, region in zip(arguments, regions)]
    return point


def hop(model: Model, monitor: Monitor, trials: int) -> None:
    """Improve the monitor's best point: send an entry or two to a neighbouring level, and polish.

    Entries off the levels go first, to the further of the two levels around them.
    """
    terms = [t for t in model.terms if isinstance(t, DirectTerm) and t.par.levels.size > 1]
    terms = [term for term in terms if not term.par.is_convex]
    rng = np.random.default_rng(monitor.options.seed)
    moves: list[tuple[int, float]] = []
    pending, value = [], np.inf
    # A polish costs more as the problem grows, and one hop matters less.
    for _ in range(int(trials * min(1, np.sqrt(30 / model.size))) if terms else 0):
        if monitor.best is None or monitor.best_value == np.inf or monitor.closes(monitor.best):
            return
        if monitor.best_value < value - allowed_gap(
            model, monitor.best.v, monitor.best_value, 1e-7
        ):
            value, moves = monitor.best_value, _moves(terms, monitor.best.v, rng, trials)
            pending = moves[::-1]
        v = monitor.best.v.copy()
        chosen = (
            [pending.pop()] if pending else [moves[i] for i in rng.integers(len(moves), size=2)]
        )
        for entry, target in chosen:
            v[entry] = target
        polish(model, Point(model.clip(v)), monitor, rounds=3)


def _moves(
    terms: list[DirectTerm], v: Array, rng: np.random.Generator, count: int
) -> list[tuple[int, float]]:
    """Up to `count` pairs (entry, new value), the shortest moves first."""
    entries, targets, lengths = [], [], []
    for term in terms:
        z, levels = term.argument(v), term.par.levels
        closest = nearest(levels, z)
        for index in (closest - 1, closest + 1):
            rows = np.flatnonzero((index >= 0) & (index < levels.size))
            entries.append(term.column[rows])
            targets.append(term.inverse(levels[index[rows]], rows))
            lengths.append(np.abs(levels[index[rows]] - z[rows]) * rng.uniform(1, 1.01, rows.size))
    order = np.argsort(np.concatenate(lengths))[:count]
    return list(zip(np.concatenate(entries)[order], np.concatenate(targets)[order]))


def exact(model: Model, point: Point, monitor: Monitor) -> Point:
    """A stationary point exactly on its levels and at a vertex."""
    for _ in range(5):
        point = finished(model, point, monitor, on_levels=model.has_closed_dual)
        if not any(on_concave_knot(term, term.settled(point.v)).any() for term in model.terms):
            break
        point = polish(model, point, monitor)
    return point


def relaxation(model: Model, monitor: Monitor) -> Point | None:
    """The optimum with each PAR replaced by its convex envelope. It proves a bound.

    The envelope has the PAR's walls and end slopes, so `NoOptimum` holds for the model too.
    """
    envelope = model.envelope()
    if envelope is None:
        return None
    point, bound = solve_with_bound(envelope, monitor)
    monitor.prove(bound)
    return point


class ConvexFinish:
    """Decides when a first-order method on a convex model is done, and makes its answer exact."""

    def __init__(self, model: Model, monitor: Monitor) -> None:
        self.model, self.monitor = model, monitor
        self._threshold, self._checkpoint, self._count = 1e-4, 200, 0
        self._solved: Point | None = None

    def __call__(self, point: Point, residual: float) -> Point | None:
        """The answer, if this iterate leads to one. `residual` is relative, and 0 at a solution."""
        model, monitor = self.model, self.monitor
        self._count += 1
        due = residual <= self._threshold or self._count >= self._checkpoint
        if not (due or (self._count % 10 == 0 and monitor.closes(point))):
            return None
        self._threshold = min(self._threshold, residual) / 3 if residual else -1.0
        self._checkpoint = self._count + max(100, self._count // 2)
        answer = polish(model, point, monitor, rounds=2) if monitor.options.polish else point
        if not monitor.closes(answer, refine=True):
            unsure = monitor.bound.value == -np.inf or not model.is_feasible(answer.v)
            if self._solved is None and unsure:
                # No closed-form bound exists here; the solver also tells if no optimum does.
                self._solved, bound = proved_minimum(model, monitor.backend(), monitor.options.tol)
                monitor.prove(bound)
            if not monitor.closes(answer):
                return answer if residual <= 1e-14 else None
        if self._solved:
            answer = replace(self._solved, v=answer.v)
        if not monitor.options.polish:
            return answer
        return finished(
            model, answer, monitor, on_levels=answer.v is not point.v and model.has_closed_dual
        )
