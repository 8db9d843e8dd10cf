"""`cvxpar.quantize` from end to end: the cheap answers, the relaxation, and then the strategy."""

from dataclasses import replace
from functools import partial

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._proof.bound import sum_of_bounds
from cvxpar._routes import levels as strategy
from cvxpar._run.clock import Stop
from cvxpar._run.monitor import Monitor
from cvxpar._run.parallel import by_columns
from cvxpar._search.exact import sphere_decoding
from cvxpar._search.exact.branch_and_bound import is_solved
from cvxpar._search.shared.level_search import Search
from cvxpar._search.shared.lifting import lifted, lifted_point, rounded_entries
from cvxpar._search.shared.surrogate import quadratic_surrogate
from cvxpar._solvers.convex.subproblem import solve_with_bound

NAMES = ("auto", "global")


def on_levels(prove: bool, model: Model, start: Point | None, monitor: Monitor) -> Point:
    """The best point found on the levels. With `prove`, branch and bound has the last word."""
    monitor.method = "global" if prove else "search"
    if not model.columns:
        return _one_model(prove, 1, model, start, monitor)
    start = Point(model.rounded(model.clip(start.v if start else model.centre)))
    if decode_columns(model, start.v, monitor):
        return start
    return by_columns(partial(_one_model, prove, len(model.columns)), model, start, monitor)


def decode_columns(model: Model, v: Array, monitor: Monitor) -> bool:
    """Solve one column after another into v, within one budget. Says whether all are proved."""
    if not (model.smooth.is_quadratic and model.columns):
        return False
    nodes, bounds = sphere_decoding.NODES, []
    try:
        for at, column in model.columns:
            search = _started(column, Point(v[at]), monitor.inner(column), len(model.columns))
            if not search.is_done and sphere_decoding.suits(search, column):
                nodes = sphere_decoding.decode(search, nodes)
            v[at] = search.incumbent
            if not search.is_done:
                return False
            bounds.append(search.monitor.bound)
    finally:
        monitor.offer(Point(v.copy()))
    monitor.prove(sum_of_bounds(bounds))
    monitor.record(Point(v))
    return True


def _one_model(
    prove: bool, columns: int, model: Model, start: Point | None, monitor: Monitor
) -> Point:
    """The search of a model that is one of so many `columns`."""
    search = _started(model, start, monitor, columns)
    return Point(_searched(search, prove, columns)[: model.size])


def with_gates(
    prove: bool, model: Model, gates: Array, start: Array | None, monitor: Monitor
) -> None:
    """The search of a model with direct terms and the `gates` of a `Search`."""
    search = Search(model, monitor)
    search.gates = gates
    if start is not None:
        search.offer(start)
    search.root = _root(search)
    search.offer(search.root.v)
    _searched(search, prove, 1)


def _searched(search: Search, prove: bool, columns: int) -> Array:
    monitor = search.monitor
    if search.model.symbolic or search.model.cones:
        search.surrogate = quadratic_surrogate(search.model, search.root) or search.model
    strategy.follow(strategy.Plan(search, columns > 1, prove))
    if monitor.bound.value == np.inf and search.best is None:
        raise NoOptimum("infeasible")
    if search.best is None:
        raise Stop(search.ending)
    if not monitor.history:
        search.end_round()
    return search.best


def _started(model: Model, start: Point | None, monitor: Monitor, columns: int) -> Search:
    """A search with its relaxation solved, which has tried rounding that and the start."""
    search = Search(lifted(model), monitor, 1 / np.sqrt(columns))
    if start or search.model.size == model.size:
        search.offer(lifted_point(model, start.v if start else model.centre))
    search.root = _root(search)
    search.offer(search.root.v)
    if search.model.size > model.size:
        search.offer(lifted_point(model, rounded_entries(model, search.root.v[: model.size])))
    return search


def _root(search: Search) -> Point:
    relaxed = search.relaxed.with_open_gates(search.discrete)
    try:
        root, bound = solve_with_bound(relaxed, search.monitor)
    except NoOptimum as verdict:
        if verdict.status == "infeasible":
            raise
    else:
        search.monitor.prove(replace(bound, source=f"relaxation: {bound.source}"))
        search.is_root_proved = is_solved(relaxed, root.v, bound)
        return root
    if search.gates.size:  # they may bar the ray
        return Point(search.incumbent)
    # The relaxation's ray serves from any point on the levels, if there is one.
    flat = search.model.without_loss()
    _one_model(False, 1, flat, None, search.monitor.inner(flat))
    raise NoOptimum("unbounded")
