"""Choosing a method for a model, and refusing one that does not apply."""

from dataclasses import replace
from functools import partial

from cvxpar._certificate.witnesses.minimum import proved_minimum
from cvxpar._control.monitor import Monitor
from cvxpar._control.options import Options
from cvxpar._control.parallel import Method, by_columns
from cvxpar._convex import newton
from cvxpar._convex.conic import conic
from cvxpar._convex.exact import finished
from cvxpar._convex.homotopy import follow
from cvxpar._methods import gradient
from cvxpar._methods.admm import admm
from cvxpar._methods.global_optimum import global_optimum
from cvxpar._model.model import Model
from cvxpar._model.point import Point

NAMES = ("auto", "conic", "newton", "admm", "pg", "apg", "global")

# The methods that read each option that is not common to all.
_OWNERS = {
    "solver": ("conic", "admm", "global"),
    "solver_options": ("conic", "admm", "global"),
    "restarts": ("admm",),
    "rho": ("admm",),
    "rho_update": ("admm",),
    "x_step": ("admm",),
    "step": ("pg", "apg"),
}


def choose(name: str, model: Model, options: Options) -> Method:
    """The method as a function. Raises ValueError if it cannot take the model or the options."""
    chosen = _automatic(model, options) if name == "auto" else name
    check_options(chosen, options)
    reason = None
    if chosen == "newton":
        reason = newton.unsupported(model)
    elif chosen in ("pg", "apg"):
        reason = gradient.unsupported(model)
    elif chosen == "conic" and not model.is_convex:
        reason = "a PAR is not convex"
    elif chosen == "admm" and model.has_integers:
        reason = "a variable is integer"
    if reason:
        works = '"conic" or "admm"' if model.is_convex else '"admm" or "global"'
        works = '"global"' if model.has_integers else works
        raise ValueError(f'method="{chosen}" does not apply: {reason}. Use method={works}.')
    chosen = "global" if chosen == "conic" and model.has_integers else chosen
    return partial(_run, chosen, name == "auto")


def check_options(name: str, options: Options) -> None:
    for option, owners in _OWNERS.items():
        if getattr(options, option) != getattr(Options, option) and name not in owners:
            raise ValueError(
                f'The option {option} has no meaning for method="{name}"; '
                f'drop it, or use method="{owners[0]}".'
            )


def _automatic(model: Model, options: Options) -> str:
    if model.has_integers:
        return "global"
    if not model.is_convex or any(
        owners == ("admm",) and getattr(options, option) != getattr(Options, option)
        for option, owners in _OWNERS.items()
    ):
        return "admm"
    return (
        "conic"
        if options.solver or options.solver_options or newton.unsupported(model)
        else "newton"
    )


def _run(name: str, automatic: bool, model: Model, start: Point | None, monitor: Monitor) -> Point:
    monitor.method = name
    if name == "newton":
        point = by_columns(partial(_newton, automatic), model, start, monitor)
        return newton.with_bound_multipliers(model, point) if model.columns else point
    if name == "admm" and not model.is_convex and monitor.options.restarts != 0 and model.columns:
        return newton.with_bound_multipliers(model, by_columns(admm, model, start, monitor))
    if name in ("conic", "global"):
        return (conic if name == "conic" else global_optimum)(model, start, monitor)
    if name == "admm":
        point = admm(model, start, monitor)
    else:
        point = gradient.proximal_gradient(model, start, monitor, accelerated=name == "apg")
    if monitor.options.polish:
        monitor.record(point)  # the polish is the last iteration
    return point


def _newton(fall_back: bool, model: Model, start: Point | None, monitor: Monitor) -> Point:
    point = start and follow(model, start, monitor)
    if point and monitor.closes(point, min(monitor.options.tol, newton.TOL), refine=True):
        monitor.record(point)
        return point  # its free columns are independent, so it is a vertex
    point = newton.newton(model, point or start, monitor)
    if monitor.closes(point, refine=True):
        return finished(model, point, monitor, on_levels=True) if monitor.options.polish else point
    if fall_back:
        monitor.method = "conic"
        return conic(model, start, monitor)
    # Only a conic solver can tell a hard problem from one with no optimum.
    solved, bound = proved_minimum(model, monitor.backend(), monitor.options.tol)
    monitor.prove(bound)
    return replace(solved, v=point.v)
