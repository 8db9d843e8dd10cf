"""Asking a conic solver for a point and a witness, and believing only what the witness proves."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse.linalg import lsqr

from cvxpar._core.base.precision import SOLVER_ACCURACY, TIGHT_GAP
from cvxpar._core.model.point import NoOptimum
from cvxpar._core.model.standard_form import ConicWitness, StandardForm
from cvxpar._proof.checks import conic
from cvxpar._solvers.backends.backend import Backend, Compiled
from cvxpar._solvers.backends.native import run_clarabel
from cvxpar._solvers.backends.program import Program
from cvxpar._solvers.witnesses.repair import improved, repaired

# A ray must be accurate enough to be repaired, and a nearly infeasible problem should be solved.
_RAYS = {"tol_infeas_rel": 1e-10, "reduced_tol_infeas_rel": 1e-7}
_LARGE = 10_000  # nonzeros, from which iterations cost more than CVXPY's work
_USABLE_STEP = 1e-6  # the error at which an iterative method's subproblem still counts as solved


def _clarabel(tol: float, reduced: float, **more: Any) -> dict[str, Any]:
    tolerances = {"gap_abs": tol, "gap_rel": tol, "feas": tol}
    return {
        **{f"tol_{name}": value for name, value in tolerances.items()},
        **{f"reduced_tol_{name}": reduced for name in tolerances},
        **_RAYS,
        **more,
    }


# Settings to try in turn; the last are Clarabel's own.
_ATTEMPTS = [
    _clarabel(1e-11, 1e-8),
    _clarabel(1e-10, 1e-8, max_step_fraction=0.9, max_iter=400),
    _clarabel(1e-9, 1e-7, max_step_fraction=0.7, max_iter=400, equilibrate_enable=False),
    {},
]
# The defaults of the first-order solvers are too loose to show which entries are on levels.
_OTHER_SETTINGS: dict[str, dict[str, Any]] = {
    cp.OSQP: {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 100_000},
    cp.SCS: {"eps_abs": 1e-8, "eps_rel": 1e-8},
}


class Unproved(cp.SolverError):
    """The solver finds no optimum, but its ray does not prove that there is none."""


@dataclass(frozen=True, eq=False)
class Answer:
    """Hold what a solver says of the point that it left in the program.

    Only Clarabel gives a witness.
    """

    converged: bool
    witness: ConicWitness | None = None
    gap: float = 0.0  # the solver's own estimate, in the program's units


def solve_program(
    program: Program, problem: cp.Problem, backend: Backend, accuracy: float = 0.0
) -> Answer:
    """Solve a convex problem built on `program`, and leave the answer in its variables.

    `accuracy` loosens Clarabel's first attempt. Raises `NoOptimum` if that is proved, and
    `cp.SolverError` if there is no point at all.
    """
    if backend.solver not in (None, cp.CLARABEL):
        if _ask_another(program, problem, backend):
            return Answer(converged=True)
        backend = backend.default()
    compiled = Compiled(problem, cp.CLARABEL, backend)
    form = compiled.form
    columns = compiled.columns(program.u)
    form.lower[columns], form.upper[columns] = program.box()
    first = [_clarabel(accuracy, _USABLE_STEP)] if accuracy else _ATTEMPTS[:1]
    if not (accuracy or program.is_near) and _stalls_when_tight(form):
        first = [_clarabel(TIGHT_GAP, SOLVER_ACCURACY)]
    iterates = []
    verdict = None
    for count, raw in enumerate(_attempts(form, backend, [*first, *_ATTEMPTS[1:]])):
        status = str(raw.status)
        if "Infeasible" in status:
            verdict = "infeasible" if "Primal" in status else "unbounded"
            _check_ray(verdict, _witness(form, raw), backend)
        elif np.isfinite(raw.x).all():
            iterates.append(raw)
            if status.endswith("Solved") or (backend.options and status.startswith("Max")):
                iterates = [raw]
                break
        if not count:
            _check_feasible(form, backend)
    if not iterates:
        backend.clock.check()
        if verdict:
            raise Unproved(f"the problem looks {verdict} to CLARABEL, but that is not proved")
        raise cp.SolverError("CLARABEL failed on a subproblem; try another solver=.")
    raw = min(iterates, key=lambda each: np.nan_to_num(_error(each), nan=np.inf))
    compiled.unpack_iterate(raw)
    return Answer(str(raw.status).endswith("Solved"), _witness(form, raw), _error(raw))


def _stalls_when_tight(form: StandardForm) -> bool:
    """Say whether the program is large and has exponential or power cones.

    On such a program the last two digits take most of the iterations.
    """
    return form.A.nnz > _LARGE and bool(form.cones.exp or form.cones.p3d or form.cones.pnd)


def _ask_another(program: Program, problem: cp.Problem, backend: Backend) -> bool:
    """Call the user's solver, and say whether it gave a point.

    If it finds no optimum, Clarabel must prove that.
    """
    solver = backend.solver or cp.CLARABEL
    compiled = Compiled(problem, solver, backend)
    settings = backend.settings(solver, _OTHER_SETTINGS.get(solver, {}))
    status = compiled.unpack(compiled.call(settings, warm_start=True))
    if status in cp.settings.SOLUTION_PRESENT and np.isfinite(program.u.value).all():
        return True
    backend.clock.check()
    if status not in cp.settings.INF_OR_UNB:
        raise cp.SolverError(f"{solver} failed on a subproblem ({status}); try another solver=.")
    return False


def _attempts(
    form: StandardForm, backend: Backend, settings: list[dict[str, Any]]
) -> Iterator[Any]:
    for each in settings:
        if backend.clock.seconds_left <= 0:
            return
        if raw := run_clarabel(form, backend.settings(cp.CLARABEL, each), backend.clock):
            yield raw


def _witness(form: StandardForm, raw: Any) -> ConicWitness:
    return ConicWitness(form, np.array(raw.x), np.array(raw.s), np.array(raw.z))


def _error(raw: Any) -> float:
    return abs(raw.obj_val - raw.obj_val_dual) + (raw.r_prim + raw.r_dual) * (1 + abs(raw.obj_val))


def _check_ray(verdict: str, witness: ConicWitness, backend: Backend) -> None:
    """Raise `NoOptimum` if the solver's ray proves its verdict. Bad scaling can fool a solver."""
    form = witness.form
    clock = backend.clock
    if verdict == "infeasible":
        neutral = replace(witness, form=form.without_objective(), x=np.zeros(form.q.size))
        if any(map(conic.proves_infeasible, improved(neutral, clock))):
            raise NoOptimum(verdict)
        return
    system = conic.ray_system(form)
    z = lsqr(system.cones.dual_to_primal(), witness.s, atol=0, btol=0)[0]
    ray = repaired(system, witness.x, z, clock)
    if conic.proves_descent(form, *ray) and _check_feasible(form, backend):
        raise NoOptimum(verdict)


def _check_feasible(form: StandardForm, backend: Backend) -> bool:
    """Say whether Clarabel finds a feasible point. Raise `NoOptimum` if it proves there is none."""
    for raw in _attempts(form.without_objective(), backend.default(), [{}]):
        if "PrimalInfeasible" in str(raw.status):
            _check_ray("infeasible", _witness(form, raw), backend)
        return str(raw.status) == "Solved"
    return False
