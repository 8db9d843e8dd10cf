"""The methods that a user may name: what each takes, and which of them "auto" stands for."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal

from cvxpar._core.model.model import Model
from cvxpar._run.options import Options

SolveMethod = Literal["auto", "conic", "newton", "admm", "pg", "apg", "global", "search"]
QuantizeMethod = Literal["auto", "global", "search"]

_FEW_KNOTS = 1000  # of all the entries together
_SOLVER_OPTIONS = ("solver", "solver_options")
_ADMM_OPTIONS = ("restarts", "rho", "rho_update", "x_step")


def _not_convex(model: Model) -> str | None:
    return None if model.is_convex else "a PAR is not convex"


def _not_for_newton(model: Model) -> str | None:
    if not model.is_convex:
        return "a PAR is not convex"
    if model.has_integers:
        return "a variable is integer"
    for term in model.symbolic:
        if term.form is None:
            return f"the loss {type(term.node.atom).__name__} is not one that it knows"
    if model.composite is None:
        return "a constraint is not linear, nor a limit on norms, maxima or PARs"
    return None


def _not_for_admm(model: Model) -> str | None:
    if model.ties:
        return "a PAR makes a constraint nonconvex"
    return "a variable is integer" if model.has_integers else None


def _not_for_gradients(model: Model) -> str | None:
    if len(model.rows) or model.cones or model.has_integers:
        return "the problem has a constraint"
    for term in model.symbolic:
        if kink := term.node.kink():
            return f"the loss is not smooth ({kink})"
    if model.separable is None:
        return "a PAR's argument mixes entries, or PARs overlap"
    if model.separable.has_bounds and not model.is_convex:
        return "a variable is bounded and a PAR is not convex"
    return None


def _not_for_search(model: Model) -> str | None:
    if model.terms or model.has_integers:
        return None
    return "there is no PAR or integer to search over"


@dataclass(frozen=True)
class _Method:
    objection: Callable[[Model], str | None]  # why it cannot take a model
    options: tuple[str, ...] = ()  # those that it reads and not every method does


_METHODS = {
    "conic": _Method(_not_convex, _SOLVER_OPTIONS),
    "newton": _Method(_not_for_newton),
    "admm": _Method(_not_for_admm, _SOLVER_OPTIONS + _ADMM_OPTIONS),
    "pg": _Method(_not_for_gradients, ("step",)),
    "apg": _Method(_not_for_gradients, ("step",)),
    "global": _Method(lambda model: None, _SOLVER_OPTIONS),
    "search": _Method(_not_for_search),
}


def for_solve(model: Model, options: Options, prefix: str = "") -> str:
    """Return the method to follow. Raises ValueError if it cannot take the model or the options.

    "auto" remains for the convex cascade, and for ADMM with the searches beside it. The caller's
    user writes `prefix` before a method's name.
    """
    check_fixed_steps(model)
    name = _automatic(model, options) if options.method == "auto" else options.method
    if options.method == "auto" and _METHODS[name].objection(model):  # an option has chosen ADMM
        name = _automatic(model, Options())
    _check_options(name, options, model, _METHODS, prefix)
    if objection := _METHODS[name].objection(model):
        others = " or ".join(_spelled(each, prefix) for each in _alternatives(model))
        raise ValueError(f'method="{name}" does not apply: {objection}. Use method={others}.')
    if name == "conic" and model.has_integers:
        return "global"
    is_untuned = name == "admm" and not any(map(options.is_set, _METHODS[name].options))
    return options.method if name == "newton" or is_untuned else name


def may_search(options: Options) -> bool:
    """Say whether these options send a model with jumps or gaps to the searches."""
    tunes_admm = any(map(options.is_set, _ADMM_OPTIONS))
    return options.method in ("auto", "search", "global") and not tunes_admm


def is_worth_a_search(model: Model, options: Options) -> bool:
    """Say whether "auto" should search a small continuous model's segments, in place of ADMM."""
    if options.method != "auto" or model.is_convex or for_solve(model, options) != "auto":
        return False
    bent = (term for term in model.terms if not term.is_convex)
    return sum(term.weight.size * term.pieces.knots.shape[-1] for term in bent) <= _FEW_KNOTS


def for_quantize(model: Model, options: Options) -> str:
    """Do the same for `quantize`."""
    name = "search" if options.method == "auto" else options.method
    _check_options(options.method, options, model, () if model.learned else ("global",))
    if not (model.terms or model.learned or model.integer.any()):
        raise ValueError(
            "quantize needs a PAR or an integer variable in the problem; "
            "add one to the objective, such as cvxpar.nonconvex(levels)(x)."
        )
    if name == "global":
        check_fixed_steps(model)
    return name


def check_fixed_steps(model: Model) -> None:
    if model.learned:
        raise ValueError(
            "A PAR's argument is divided by a variable. Only cvxpar.quantize(problem), with its "
            "default method, can learn a step; for anything else, make the step a constant."
        )


def _automatic(model: Model, options: Options) -> str:
    tunes_admm = any(map(options.is_set, _ADMM_OPTIONS))
    names_solver = options.solver or options.solver_options
    if model.is_discontinuous and not tunes_admm:
        return "global" if names_solver else "search"
    if model.has_integers:
        return "global"
    if tunes_admm or not model.is_convex:
        return "admm"
    return "conic" if names_solver or _not_for_newton(model) else "newton"


def _alternatives(model: Model) -> tuple[str, ...]:
    if model.is_discontinuous:
        return "auto", "global"
    if model.has_integers:
        return ("global",)
    return ("conic", "admm") if model.is_convex else ("admm", "global")


def _check_options(
    name: str, options: Options, model: Model, offered: Iterable[str], prefix: str = ""
) -> None:
    """Refuse an option that the method does not read, and name an `offered` one that would do."""
    accepted = _METHODS[name].options if name in _METHODS else ()
    for option in (*_SOLVER_OPTIONS, *_ADMM_OPTIONS, "step"):
        if options.is_set(option) and option not in accepted:
            readers = [each for each in offered if option in _METHODS[each].options]
            usable = [each for each in readers if not _METHODS[each].objection(model)]
            advice = f", or use method={_spelled(usable[0], prefix)}" if usable else ""
            raise ValueError(
                f'The option {option} has no meaning for method="{name}"; drop it{advice}.'
            )


def _spelled(name: str, prefix: str) -> str:
    return f'"{(prefix + name).removesuffix("-auto")}"'
