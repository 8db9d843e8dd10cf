"""Compiling a CVXPY problem for a solver, with its options and the time that is left."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpar._core.base.silence import silenced
from cvxpar._core.model.standard_form import StandardForm
from cvxpar._run.clock import Clock
from cvxpar._run.run import Run

# Where each solver's time limit goes: the keyword that nests it, if any, and its name.
_TIME_LIMITS: dict[str, tuple[str | None, str]] = {
    "CBC": (None, "maximumSeconds"),
    "CLARABEL": (None, "time_limit"),
    "COPT": (None, "TimeLimit"),
    "COSMO": (None, "time_limit"),
    "CPLEX": ("cplex_params", "timelimit"),
    "CUOPT": (None, "time_limit"),
    "GLOP": (None, "time_limit_sec"),
    "GLPK": (None, "tm_lim"),
    "GLPK_MI": (None, "tm_lim"),
    "GUROBI": (None, "TimeLimit"),
    "HIGHS": (None, "time_limit"),
    "MOSEK": ("mosek_params", "MSK_DPAR_OPTIMIZER_MAX_TIME"),
    "OSQP": (None, "time_limit"),
    "PDLP": (None, "time_limit_sec"),
    "QPALM": (None, "time_limit"),
    "SCIP": (None, "limits/time"),
    "SCIPY": ("scipy_options", "time_limit"),
    "SCS": (None, "time_limit_secs"),
    "XPRESS": (None, "maxtime"),
}
_WHOLE_UNITS = {"tm_lim": 1000, "maxtime": 1}  # limits that are integers, and their ticks a second
_LEAST_SECONDS = 1e-3  # some solvers read 0 as no limit
# Keywords whose options the solver takes just as it takes the others.
_NESTED = ("highs_options", "scip_params")
# These solvers never look for Ctrl-C.
_IGNORE_CTRL_C = (cp.HIGHS, cp.SCIPY)


@dataclass(frozen=True)
class Backend:
    """Hold the CVXPY solver to call, the user's options for it, and the time it may take."""

    solver: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    clock: Clock = field(default_factory=Clock)
    canon_backend: str | None = None

    @property
    def is_default(self) -> bool:
        return self.solver in (None, cp.CLARABEL) and not self.options

    def default(self) -> Backend:
        return replace(self, solver=None, options={})

    def settings(self, solver: str, ours: dict[str, Any]) -> dict[str, Any]:
        """Merge our settings with the user's, which win, and set the shorter time limit."""
        users: dict[str, Any] = {
            name: copy.copy(value) if isinstance(value, dict) else value
            for name, value in self.options.items()
        }
        for nested in _NESTED:
            users |= users.pop(nested, {})
        settings = ours | users
        seconds = max(self.clock.seconds_left, _LEAST_SECONDS)
        if solver in _TIME_LIMITS and seconds < np.inf:
            keyword, name = _TIME_LIMITS[solver]
            place = settings.setdefault(keyword, {}) if keyword else settings
            limit = int(np.ceil(seconds * _WHOLE_UNITS[name])) if name in _WHOLE_UNITS else seconds
            place[name] = limit if place.get(name) is None else min(place[name], limit)
        return settings


def users_backend(run: Run) -> Backend:
    """Return the solver that the user asked for, with the time that is left."""
    options = run.options
    return Backend(options.solver, options.solver_options or {}, run.clock, options.canon_backend)


def default_backend(run: Run) -> Backend:
    """Return our own choice of solver, with the time that is left."""
    return Backend(clock=run.clock, canon_backend=run.options.canon_backend)


class Compiled:
    """Hold a problem's data for one solver. Raise `cp.SolverError` if it cannot take them."""

    def __init__(self, problem: cp.Problem, solver: str, backend: Backend) -> None:
        backend.clock.check()
        self.problem = problem
        self.solver = solver
        self.clock = backend.clock
        with silenced():
            self.data, self._chain, self._inverse = problem.get_problem_data(
                solver, canon_backend=backend.canon_backend, solver_opts=dict(backend.options)
            )

    @property
    def offset(self) -> float:
        """Return the objective's constant, which CVXPY does not pass to the solver."""
        return float(self._inverse[-1][cp.settings.OFFSET])

    @cached_property
    def form(self) -> StandardForm:
        return StandardForm.of(self.data, self.offset)

    def columns(self, variable: cp.Variable) -> slice:
        """Return the columns of the standard form that hold a variable with no attributes."""
        start = self.data[cp.settings.PARAM_PROB].var_id_to_col[variable.id]
        return slice(start, start + variable.size)

    def call(self, settings: dict[str, Any], warm_start: bool = False) -> Any:
        """Call the solver through CVXPY's interface. Return its raw answer, or None if it fails."""

        def work() -> Any:
            with silenced():
                return self._chain.solve_via_data(
                    self.problem, self.data, warm_start, solver_opts=settings
                )

        try:
            raw = self.clock.interruptible(work) if self.solver in _IGNORE_CTRL_C else work()
        except cp.SolverError:
            return None
        if _caught_ctrl_c(raw):
            self.clock.interrupt()
        return raw

    def unpack(self, raw: Any) -> str:
        """Write an answer to the problem's variables and constraints, and return its status."""
        if raw is None:
            return cp.SOLVER_ERROR
        solution = self._chain.invert(raw, self._inverse)
        if solution.status in cp.settings.SOLUTION_PRESENT:
            if any(solution.primal_vars.get(x.id) is None for x in self.problem.variables()):
                return cp.SOLVER_ERROR
            # Problem.unpack would also evaluate the objective, which fails outside some domains.
            for variable in self.problem.variables():
                variable.save_value(solution.primal_vars[variable.id])
            for constraint in self.problem.constraints:
                if constraint.id in (solution.dual_vars or {}):
                    constraint.save_dual_value(solution.dual_vars[constraint.id])
        return solution.status

    def unpack_iterate(self, raw: Any) -> None:
        """Write Clarabel's last iterate to the variables and constraints, however it ended."""
        self.unpack(_AsSolved(raw))


class _AsSolved:
    status = "Solved"

    def __init__(self, raw: Any) -> None:
        self._raw = raw

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, getattr(self._raw, name))  # Clarabel builds a new list at each read
        return getattr(self, name)


def _caught_ctrl_c(raw: Any) -> bool:
    """Say whether a solver's raw answer shows that the user pressed Ctrl-C.

    SCS, OSQP and SCIP take the signal themselves, and tell of it only in their status.
    """
    info = raw.get("info", raw) if isinstance(raw, dict) else getattr(raw, "info", None)
    if isinstance(info, dict):
        return "interrupt" in str(info.get("scip_status") or info.get("status"))
    return "interrupt" in str(getattr(info, "status", ""))
