"""The settings of a solve."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any, Literal, ParamSpec, TypeVar, get_args

import cvxpy as cp

from cvxpar._core.base import inputs
from cvxpar._core.base.extras import require
from cvxpar._core.base.inputs import check_choice

P = ParamSpec("P")
T = TypeVar("T")
RhoUpdate = Literal["auto", "fixed", "balance", "grow"]
XStepName = Literal["auto", "cvxpy"]


@dataclass(frozen=True)
class Options:
    """See `cvxpar.solve` for the meaning of each field."""

    method: str = "auto"  # once the model is read, a key of the table of methods
    tol: float = 1e-6
    max_iter: int | None = None
    time_limit: float | None = None
    warm_start: bool | None = None
    seed: int = 0
    verbose: bool = False
    callback: Callable[[Any], Any] | None = None
    solver: str | None = None
    solver_options: dict[str, Any] | None = None
    n_jobs: int | None = None
    polish: bool = True
    restarts: int | None = None
    rho: float | None = None
    rho_update: str = "auto"
    x_step: str = "auto"
    step: float | None = None
    canon_backend: str | None = None  # only CVXPY's own solve method takes it

    @staticmethod
    def checked(given: dict[str, Any]) -> Options:
        """Make options from a user's keywords, where None stands for the default."""
        for name in given:
            check_choice(name, list(_CHECKS), "option", TypeError)
        return Options(
            **{
                name: _CHECKS[name](value, name)
                for name, value in given.items()
                if value is not None
            }
        )

    def is_set(self, name: str) -> bool:
        return bool(getattr(self, name) != getattr(Options, name))


def with_known_options(entry: Callable[P, T]) -> Callable[P, T]:
    """Make an entry point refuse a keyword by naming the options that it does take.

    It may still be given another entry point's option, if that asks for nothing.
    """
    parameters = inspect.signature(entry).parameters
    own = [name for name in OPTIONS if name in parameters]

    @wraps(entry)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
        for name in [name for name in keywords if name not in parameters]:
            if name not in OPTIONS:
                check_choice(name, own, "option", TypeError)
            given = Options.checked({name: keywords.pop(name)})
            if given.is_set(name) and name != "polish":  # a search ends on levels in any case
                raise ValueError(f"The option {name} has no meaning for {entry.__name__}; drop it.")
        return entry(*arguments, **keywords)

    return checked


def _seconds(value: Any, name: str) -> float | None:
    unlimited = inputs.as_number(value, name) == float("inf")
    return None if unlimited else inputs.as_positive(value, name, or_zero=True)


def _one_of(choices: tuple[str, ...], value: Any, name: str) -> str:
    check_choice(value, choices, name)
    return value


def _solver(value: Any, name: str) -> str:
    value = value.upper() if isinstance(value, str) else value
    if value == cp.SCIP:
        require("pyscipopt", "global", "solver='SCIP'")
    # Listing the installed solvers imports them all.
    return value if value == cp.CLARABEL else _one_of(cp.installed_solvers(), value, name)


def _instance(kind: Any, description: str, value: Any, name: str) -> Any:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {description}.")
    return value


def _jobs(value: Any, name: str) -> int:
    if inputs.as_count(value, name, -(10**6)) == 0:
        raise ValueError("n_jobs must not be 0; use 1 for one process or -1 for all cores.")
    return value


# Each takes the user's value and the option's name, and returns the value to keep.
_CHECKS: dict[str, Callable[[Any, str], Any]] = {
    "tol": inputs.as_positive,
    "max_iter": partial(inputs.as_count, minimum=1),
    "time_limit": _seconds,
    "warm_start": inputs.as_flag,
    "seed": partial(inputs.as_count, minimum=0),
    "verbose": inputs.as_flag,
    "callback": partial(_instance, Callable, "a function of one argument"),
    "solver": _solver,
    "solver_options": partial(_instance, dict, "a dict of the solver's keywords"),
    "n_jobs": _jobs,
    "polish": inputs.as_flag,
    "restarts": partial(inputs.as_count, minimum=0),
    "rho": inputs.as_positive,
    "rho_update": partial(_one_of, get_args(RhoUpdate)),
    "x_step": partial(_one_of, get_args(XStepName)),
    "step": inputs.as_positive,
}
OPTIONS = tuple(_CHECKS)
