"""Which search a model goes to, and the part that ADMM plays in the one over segments."""

import contextlib
from dataclasses import replace

import cvxpy as cp

from cvxpar._core.base.arrays import Array
from cvxpar._core.function.par import restricted_to_levels
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._run.clock import Stop
from cvxpar._run.history import Record
from cvxpar._run.monitor import Monitor
from cvxpar._search.exact.integer_model import search_segments
from cvxpar._search.heuristics.columns.fixed_grid import together_then_alone
from cvxpar._search.heuristics.learned.search import with_learned_steps
from cvxpar._search.shared.segment_search import is_on_levels
from cvxpar._solvers.convex.subproblem import relaxation
from cvxpar._solvers.first_order.admm import admm
from cvxpar._solvers.first_order.graph_form import has_graph_form

_ADMM_STEPS = 400


def check_discrete(model: Model) -> None:
    """Raise ValueError if the model has nothing for `quantize` to choose."""
    has_levels = any(term.par.levels.size for term in model.terms)
    if not (has_levels or model.learned or model.is_broken or model.integer.any()):
        raise ValueError(
            "quantize needs a PAR with levels, jumps or gaps in the problem; "
            "add one to the objective, such as cvxpar.nonconvex(levels)(x)."
        )


def check_fixed_steps(model: Model) -> None:
    if model.learned:
        raise ValueError(
            "A PAR's argument is divided by a variable. Only cvxpar.quantize(problem), with its "
            "default method, can learn a step; for anything else, make the step a constant."
        )


def needs_segments(model: Model) -> bool:
    """Whether it holds more than PARs that all their entries share, and convex ones."""
    return model.is_broken or any(t.pieces.is_stacked and not t.is_convex for t in model.terms)


def on_levels(prove: bool, model: Model, start: Point | None, monitor: Monitor) -> Point:
    """The best point found with each PAR that has levels restricted to them."""
    if model.learned:
        return with_learned_steps(_with_fixed_steps, model, start, monitor)
    if not model.ties and all(term.par.levels.size for term in model.terms):
        return together_then_alone(prove, model, start, monitor)
    tied = {tie.term for tie in model.ties}
    kept = [term for term in model.terms if term in tied or not term.par.levels.size]
    terms = [replace(t, par=restricted_to_levels(t.par)) for t in model.terms if t.par.levels.size]
    return by_segments(prove, model.variant(terms=(*terms, *kept)), start, monitor)


def by_segments(prove: bool, model: Model, start: Point | None, monitor: Monitor) -> Point:
    """The best point found. With `prove`, branch and bound has the last word."""
    if not model.ties and all(map(is_on_levels, model.terms)):
        return together_then_alone(prove, model, start, monitor)
    monitor.method = "global" if prove else "search"
    return search_segments(prove, model, start, monitor, _by_admm)


def _with_fixed_steps(model: Model, start: Point | None, monitor: Monitor) -> Point:
    if model.is_broken or model.has_integers or any(t.par.levels.size for t in model.terms):
        return on_levels(False, model, start, monitor)
    return relaxation(model, monitor) or Point(model.centre)


def _by_admm(model: Model, v: Array, monitor: Monitor) -> Array | None:
    """The end of one short run from v, if ADMM takes the model without a conic solver."""
    if model.ties or model.has_integers or not has_graph_form(model):
        return None
    plain = {"restarts": 0, "polish": False, "solver": None, "solver_options": None}
    options = replace(monitor.options, max_iter=_ADMM_STEPS, **plain)  # type: ignore[arg-type]
    last = v.copy()

    def observe(_: Record, iterate: Array) -> bool:
        last[:] = iterate
        return False

    inner = Monitor(model, options, observe, monitor.clock)
    with contextlib.suppress(Stop, cp.SolverError):
        admm(model, Point(v), inner)
    return last
