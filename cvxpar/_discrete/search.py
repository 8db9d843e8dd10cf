"""The strategy behind `cvxpar.quantize`."""

from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import numpy as np

from cvxpar._base.arrays import Array
from cvxpar._base.clock import Stop
from cvxpar._certificate.checks.bound import Bound
from cvxpar._certificate.checks.curvature import CurvatureCheck, reduced_loss, table_minima
from cvxpar._certificate.witnesses.diagonal import tuned_bound
from cvxpar._control.monitor import Monitor
from cvxpar._control.parallel import by_columns
from cvxpar._convex.subproblem import solve_with_bound
from cvxpar._discrete import integer_program
from cvxpar._discrete.block_search import block_search
from cvxpar._discrete.branch_and_bound import is_linear
from cvxpar._discrete.direct_search import enumerate_all, local_search
from cvxpar._discrete.diving import dive
from cvxpar._discrete.lifting import lifted
from cvxpar._discrete.state import Search
from cvxpar._discrete.surrogate import quadratic_surrogate
from cvxpar._model.model import Model
from cvxpar._model.point import NoOptimum, Point
from cvxpar._model.terms import DirectTerm

NAMES = ("auto", "global")
_MAX_LISTED = 10**7  # levels of all the entries, which the curvature bound holds at once
_TUNING_RADIUS = 32  # levels further from the point seldom decide that bound


def check_model(model: Model) -> None:
    """Raise ValueError if the model has no discrete form."""
    if not model.terms or not all(term.par.levels.size for term in model.terms):
        raise ValueError(
            "quantize needs a PAR with levels in the problem; "
            "add one to the objective, such as cvxpar.nonconvex(levels)(x)."
        )


def on_levels(prove: bool, model: Model, start: Point | None, monitor: Monitor) -> Point:
    """The best point found on the levels. With `prove`, branch and bound has the last word."""
    monitor.method = "global" if prove else "search"
    effort = 1 / np.sqrt(len(model.columns) or 1)
    if model.columns:
        start = Point(model.rounded(model.clip(start.v if start else model.centre)))
    return by_columns(partial(_one_model, prove, effort), model, start, monitor)


def _one_model(
    prove: bool, effort: float, model: Model, start: Point | None, monitor: Monitor
) -> Point:
    search = Search(lifted(model), monitor, effort)
    if search.model is model:
        search.offer(start.v if start else model.centre)
    elif start:
        arguments = [t.argument(start.v) for t in model.terms if not isinstance(t, DirectTerm)]
        search.offer(np.concatenate([start.v, *arguments]))
    root = _root(search)
    search.offer(root.v)
    if search.model.integer[search.free].any():
        integer_program.solve_whole(search)  # the heuristics cannot re-fit integer variables
    elif not search.is_done:
        _improve(search, root)
    if search.best is not None and not search.is_done:
        monitor.prove(_curvature_bound(search, search.best, root))
    if prove and not search.is_done:
        integer_program.solve_whole(search)
    if monitor.bound.value == np.inf and search.best is None:
        raise NoOptimum("infeasible")
    if search.best is None:
        raise Stop(search.ending)
    if not monitor.history:
        search.end_round()
    return Point(search.best[: model.size])


def _root(search: Search) -> Point:
    try:
        root, bound = solve_with_bound(search.relaxed, search.monitor)
    except NoOptimum as verdict:
        if verdict.status == "infeasible":
            raise
    else:
        search.monitor.prove(replace(bound, source=f"relaxation: {bound.source}"))
        return root
    # The levels are bounded, so the continuous entries run away from any feasible point.
    flat = search.model.without_loss()
    _one_model(False, 0.1, flat, None, search.monitor.inner(flat))
    raise NoOptimum("unbounded")


def _improve(search: Search, root: Point) -> None:
    model = search.model
    recognised = not model.symbolic and bool(model.smooth.rows or model.smooth.has_ridge)
    if surrogate := model if recognised else quadratic_surrogate(model, root):
        search.surrogate = surrogate
        block_search(search, root)
    if search.is_done or (recognised and not (model.cones or len(model.coupling))):
        return
    if enumerate_all(search, root.v):
        return
    v = dive(search, root)
    if search.best is None and len(model.coupling):
        integer_program.repair(search, v)
    linear = not recognised and is_linear(search.relaxed)
    if linear and not search.is_done:
        integer_program.solve_neighbourhoods(search, root.v)
    if not search.is_done and (not recognised or model.cones or search.best is None):
        local_search(search, v)
    if search.best is None and (linear or find_spec("pyscipopt")):
        integer_program.solve_whole(search, nodes=5000)


def _curvature_bound(search: Search, v: Array, root: Point) -> Bound:
    table = search.table
    loss = reduced_loss(search.model, v, table.entries, root)
    if loss is None or table.size * (table.last - table.first).max() > _MAX_LISTED:
        return Bound()

    def steps_and_costs(radius: int) -> tuple[Array, Array]:
        indices, real = table.window(table.nearest(v), radius)
        steps = table.value(indices) - v[table.entries]
        return steps.T, np.where(real, table.cost(indices), np.inf).T

    check = CurvatureCheck(loss, partial(table_minima, *steps_and_costs(table.levels.size)), root)
    return tuned_bound(check, *steps_and_costs(_TUNING_RADIUS), search.value)
