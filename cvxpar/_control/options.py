"""The settings of a solve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import cvxpy as cp

from cvxpar._base import inputs
from cvxpar._base.extras import require
from cvxpar._base.inputs import check_choice

RHO_UPDATES = ("auto", "fixed", "balance", "grow")
X_STEPS = ("auto", "cvxpy")


@dataclass(frozen=True)
class Options:
    """See `cvxpar.solve` for the meaning of each field."""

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
        """Options from a user's keywords, where None stands for the default."""
        names = [field.name for field in fields(Options) if field.name != "canon_backend"]
        for name in given:
            check_choice(name, names, "option", TypeError)
        given = {name: value for name, value in given.items() if value is not None}
        for name, value in given.items():
            if name in ("tol", "time_limit", "rho", "step"):
                unlimited = name == "time_limit" and inputs.as_number(value, name) == float("inf")
                given[name] = (
                    None
                    if unlimited
                    else inputs.as_positive(value, name, or_zero=name == "time_limit")
                )
            elif name in ("max_iter", "seed", "restarts"):
                given[name] = inputs.as_count(value, name, minimum=int(name == "max_iter"))
            elif name in ("warm_start", "verbose", "polish"):
                if value not in (True, False):
                    raise TypeError(f"{name} must be True or False; got {value!r}.")
                given[name] = bool(value)
        if isinstance(given.get("solver"), str):
            given["solver"] = given["solver"].upper()
        options = Options(**given)
        options._check_the_rest()
        return options

    def _check_the_rest(self) -> None:
        check_choice(self.rho_update, RHO_UPDATES, "rho_update")
        check_choice(self.x_step, X_STEPS, "x_step")
        if self.solver == cp.SCIP:
            require("pyscipopt", "global", "solver='SCIP'")
        if self.solver not in (None, cp.CLARABEL):
            check_choice(self.solver, cp.installed_solvers(), "solver")
        if self.callback is not None and not callable(self.callback):
            raise TypeError("callback must be a function of one argument.")
        if not isinstance(self.solver_options, dict | None):
            raise TypeError("solver_options must be a dict of the solver's keywords.")
        if self.n_jobs is not None and inputs.as_count(self.n_jobs, "n_jobs", -(10**6)) == 0:
            raise ValueError("n_jobs must not be 0; use 1 for one process or -1 for all cores.")
