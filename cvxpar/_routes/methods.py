"""The table of methods: choosing one for a model, and refusing one that does not apply."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Point
from cvxpar._routes.searches import by_segments, check_fixed_steps, needs_segments
from cvxpar._run.monitor import Monitor
from cvxpar._run.options import Options
from cvxpar._run.parallel import Method
from cvxpar._search.exact.global_optimum import global_optimum
from cvxpar._solvers.convex import certified, conic
from cvxpar._solvers.convex.certified import by_newton
from cvxpar._solvers.first_order import admm, gradient
from cvxpar._solvers.first_order.gradient import proximal_gradient


@dataclass(frozen=True)
class _Entry:
    run: Method
    unsupported: Callable[[Model], str | None] = lambda model: None  # why it cannot take a model
    options: tuple[str, ...] = ()  # those it reads that not every method does


_SOLVER_OPTIONS = ("solver", "solver_options")
_ADMM_OPTIONS = ("restarts", "rho", "rho_update", "x_step")
_METHODS = {
    "conic": _Entry(conic.conic, conic.unsupported, _SOLVER_OPTIONS),
    "newton": _Entry(by_newton, certified.unsupported),
    "admm": _Entry(admm.admm, admm.unsupported, _SOLVER_OPTIONS + _ADMM_OPTIONS),
    "pg": _Entry(proximal_gradient, gradient.unsupported, ("step",)),
    "apg": _Entry(partial(proximal_gradient, accelerated=True), gradient.unsupported, ("step",)),
    "global": _Entry(global_optimum, options=_SOLVER_OPTIONS),
}
NAMES = ("auto", *_METHODS)


def choose(name: str, model: Model, options: Options) -> Method:
    """The method as a function. Raises ValueError if it cannot take the model or the options."""
    check_fixed_steps(model)
    chosen = _automatic(model, options) if name == "auto" else name
    check_options(chosen, options)
    if chosen == "search" or (chosen == "global" and needs_segments(model)):
        return partial(by_segments, chosen == "global")
    if reason := _METHODS[chosen].unsupported(model):
        works = '"conic" or "admm"' if model.is_convex else '"admm" or "global"'
        works = '"global"' if model.has_integers else works
        works = '"auto" or "global"' if model.ties else works
        raise ValueError(f'method="{chosen}" does not apply: {reason}. Use method={works}.')
    if (name, chosen) == ("auto", "newton"):
        return partial(_run, chosen, partial(by_newton, automatic=True))
    chosen = "global" if chosen == "conic" and model.has_integers else chosen
    return partial(_run, chosen, _METHODS[chosen].run)


def check_options(name: str, options: Options) -> None:
    accepted = _METHODS[name].options if name in _METHODS else ()
    for owner, entry in _METHODS.items():
        for option in entry.options:
            if options.is_set(option) and option not in accepted:
                raise ValueError(
                    f'The option {option} has no meaning for method="{name}"; '
                    f'drop it, or use method="{owner}".'
                )


def _automatic(model: Model, options: Options) -> str:
    if model.is_broken and not any(map(options.is_set, _ADMM_OPTIONS)):
        return "global" if options.solver or options.solver_options else "search"
    if model.has_integers:
        return "global"
    if not model.is_convex or any(map(options.is_set, _ADMM_OPTIONS)):
        return "admm"
    if options.solver or options.solver_options or certified.unsupported(model):
        return "conic"
    return "newton"


def _run(name: str, method: Method, model: Model, start: Point | None, monitor: Monitor) -> Point:
    monitor.method = name
    return method(model, start, monitor)
