"""The entry points."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import cvxpy as cp
import numpy as np

from cvxpar._certification import certificate_of
from cvxpar._conflict import Ray, find_conflict
from cvxpar._core.base.inputs import as_flag, as_floats, check_choice, check_unmasked
from cvxpar._core.base.recursion import deep_expressions
from cvxpar._driver import Driver
from cvxpar._parse.write_back import write_ray
from cvxpar._proof.certificate import Certificate
from cvxpar._result import Iterate, Path, Result
from cvxpar._routes.methods import QuantizeMethod, SolveMethod
from cvxpar._run.options import OPTIONS, Options, RhoUpdate, XStepName, with_known_options
from cvxpar._run.progress import ProgressBar


@with_known_options
def solve(
    problem: cp.Problem,
    method: SolveMethod = "auto",
    *,
    tol: float = 1e-6,
    max_iter: int | None = None,
    time_limit: float | None = None,
    warm_start: bool | None = None,
    seed: int | None = 0,
    verbose: bool = False,
    callback: Callable[[Iterate], object] | None = None,
    solver: str | None = None,
    solver_options: dict[str, Any] | None = None,
    n_jobs: int | None = None,
    polish: bool = True,
    restarts: int | None = None,
    rho: float | None = None,
    rho_update: RhoUpdate = "auto",
    x_step: XStepName = "auto",
    step: float | None = None,
) -> Result:
    """Solve a problem whose objective is a DCP loss plus weighted PAR terms.

    The variables, duals, ``problem.value`` and ``problem.status`` are written back. A model with
    jumps, gaps or a nonconvex PAR in a constraint is searched as by `quantize`, and an answer
    that is not proved has the status "feasible".

    Parameters
    ----------
    problem
        The CVXPY problem.
    method
        "conic" or "newton" (convex PARs, exact), "admm" (any problem), "pg" or "apg" (smooth and
        unconstrained), "global" (small problems, exact), "search" (jumps and gaps), or "auto".
    tol
        The relative gap that counts as optimal, and the residual that counts as stationary.
    max_iter, time_limit
        Limits on the iterations in all, and on the seconds. At a limit, or on Ctrl-C, the best
        point so far is returned with status "limit".
    warm_start
        Whether to start from the variables' values. By default they are used unless they are
        cvxpar's own last answer to this problem.
    seed
        Seeds the restarts. The same seed gives the same answer.
    verbose
        Print each step as it ends, as in `Result.trace`, and some of the iterations.
    callback
        Called after each iteration with an object that has the fields of a row of
        `Result.history` and gives ``iterate[x]`` for a variable. Return True to stop.
    solver, solver_options
        The CVXPY solver of "conic", "global" or ADMM's x-step, and its keywords.
    n_jobs
        Runs restarts and independent columns through joblib.
    polish
        Whether to end on a convex solve that makes the levels exact.
    restarts, rho, rho_update, x_step
        ADMM's runs beyond the first, its first penalty, that penalty's schedule ("fixed",
        "balance" or "grow"), and "cvxpy" to make CVXPY take its x-step.
    step
        A fixed step for "pg" and "apg", in place of backtracking.
    """
    return _solve(problem, _options(locals(), SolveMethod))


def _options(arguments: dict[str, Any], names: object) -> Options:
    """Check an entry point's arguments, whose method must be one of these literal `names`."""
    check_choice(arguments["method"], get_args(names), "method")
    options = Options.checked({name: arguments[name] for name in OPTIONS if name in arguments})
    return replace(options, method=arguments["method"])


@deep_expressions()
def _solve(
    problem: cp.Problem, options: Options, discrete: bool = False, prefix: str = ""
) -> Result:
    driver = Driver(problem, options, discrete, prefix)
    result, ray = _diagnosed(driver)
    _write(driver, result, ray)
    return result


def _diagnosed(driver: Driver) -> tuple[Result, Ray | None]:
    """Solve. If the problem is infeasible, give the result a conflict, and find a ray."""
    result = driver.solve()
    if result.status != "infeasible":
        return result, None
    conflict = find_conflict(driver.reader.problem, driver.discrete, driver.clock)
    if driver.options.verbose:
        print(f"{'note':<11}{conflict.message}")
    return replace(result, conflict=conflict.names, message=conflict.message), conflict.ray


def _write(driver: Driver, result: Result, ray: Ray | None) -> None:
    driver.write(result)
    if ray:
        write_ray(driver.reader.problem, ray)


@with_known_options
def quantize(
    problem: cp.Problem,
    method: QuantizeMethod = "auto",
    *,
    tol: float = 1e-6,
    max_iter: int | None = None,
    time_limit: float | None = None,
    warm_start: bool | None = None,
    seed: int | None = 0,
    verbose: bool = False,
    callback: Callable[[Iterate], object] | None = None,
    solver: str | None = None,
    solver_options: dict[str, Any] | None = None,
    n_jobs: int | None = None,
) -> Result:
    """Solve the problem with the argument of each PAR that has levels restricted to them.

    The answer is exactly on the levels and feasible, with a valid bound. If none is found, the
    status is "limit" and the variables keep their values. Boolean and integer variables join
    the search. It may use all of a `time_limit`; without one it counts its work, so that a seed
    gives one answer.

    A PAR's argument may be ``V / step`` or ``(V - offset) / step``, where `step` is a variable
    declared ``pos=True``. The steps and offsets are then chosen too.

    Parameters
    ----------
    problem
        The CVXPY problem.
    method
        "auto" and "search" search; "global" goes on to prove the optimum by branch and bound.
    tol, max_iter, time_limit, warm_start, seed, verbose, callback, n_jobs
        As in `solve`.
    solver, solver_options
        The mixed-integer solver of "global", and its keywords.
    """
    return _solve(problem, _options(locals(), QuantizeMethod), discrete=True)


@deep_expressions()
def certify(
    problem: cp.Problem,
    *,
    tol: float = 1e-6,
    discrete: bool = False,
    proof: str | os.PathLike[str] | None = None,
    time_limit: float | None = None,
) -> Certificate:
    """Judge the variables' current values, whoever computed them. Nothing is changed."""
    options = Options.checked({"tol": tol, "time_limit": time_limit})
    return certificate_of(problem, options, as_flag(discrete, "discrete"), proof)


@with_known_options
@deep_expressions()
def path(
    problem: cp.Problem,
    parameter: cp.Parameter,
    values: Iterable[Any],
    method: SolveMethod = "auto",
    *,
    tol: float = 1e-6,
    max_iter: int | None = None,
    time_limit: float | None = None,
    warm_start: bool | None = None,
    seed: int | None = 0,
    verbose: bool = False,
    callback: Callable[[Iterate], object] | None = None,
    solver: str | None = None,
    solver_options: dict[str, Any] | None = None,
    n_jobs: int | None = None,
    polish: bool = True,
    restarts: int | None = None,
    rho: float | None = None,
    rho_update: RhoUpdate = "auto",
    x_step: XStepName = "auto",
    step: float | None = None,
) -> Path:
    """Solve for each value of a Parameter in turn, each solve starting from the last answer.

    `method` and the options are those of `solve`; `time_limit` covers the whole path, and `verbose`
    shows a progress bar. The problem is left at the last value solved. Ctrl-C returns the results
    so far.
    """
    options = _options(locals(), SolveMethod)
    driver = Driver(problem, replace(options, verbose=False), may_show=False)
    values = _parameter_values(problem, parameter, values)
    results: list[Result] = []
    before = parameter.value
    bar = ProgressBar(len(values), "values", options.verbose)
    try:
        for value in values:
            parameter.value = value
            result, ray = _diagnosed(driver)
            results.append(result)
            bar.update(len(results))
            if driver.clock.interrupted:
                break
    except BaseException as error:
        if not (results and isinstance(error, KeyboardInterrupt)):
            parameter.value = before
            raise
        parameter.value = values[len(results) - 1]
    finally:
        bar.close()
    _write(driver, results[-1], ray)
    return Path(parameter.name(), values[: len(results)], results)


def _parameter_values(problem: cp.Problem, parameter: cp.Parameter, values: Any) -> list[Any]:
    if not isinstance(parameter, cp.Parameter):
        raise TypeError(f"parameter must be a cp.Parameter, not {type(parameter).__name__}.")
    if all(parameter is not other for other in problem.parameters()):
        raise ValueError(f"parameter {parameter.name()} does not appear in the problem.")
    check_unmasked(values, "values")
    array = as_floats(list(values) if hasattr(values, "__next__") else values, "values")
    if array.shape[1:] != parameter.shape or not array.ndim or not len(array):
        raise ValueError(
            f"values must hold one or more values of the parameter's shape {parameter.shape}; "
            f"got shape {array.shape}."
        )
    if np.isnan(array).any():
        raise ValueError("values contains NaN; give numbers.")
    return list(array.copy())


def register_methods() -> None:
    """Make ``problem.solve(method="par")``, ``"par-admm"`` and the rest call `solve`."""
    for name in get_args(SolveMethod):
        cp.Problem.register_solve(f"par-{name}".removesuffix("-auto"), partial(_for_cvxpy, name))


def _for_cvxpy(
    method: str,
    problem: cp.Problem,
    solver: str | None = None,
    *,
    ignore_dpp: bool = False,
    enforce_dpp: bool = False,
    canon_backend: str | None = None,
    **options: Any,
) -> float:
    """Solve with CVXPY's keywords. Parameters are read afresh, so DPP matters only if enforced."""
    for name in ("gp", "qcp", "nlp", "requires_grad"):
        if options.pop(name, False):
            raise ValueError(f"cvxpar does not support {name}=True; leave it out.")
    if enforce_dpp and ignore_dpp:
        raise cp.error.DPPError("enforce_dpp and ignore_dpp cannot both be True.")
    if enforce_dpp and problem.is_dcp() and not problem.is_dpp():
        raise cp.error.DPPError("The problem is not DPP, and enforce_dpp is True.")
    if canon_backend is not None:
        backends = [v for k, v in vars(cp.settings).items() if k.endswith("_CANON_BACKEND")]
        check_choice(canon_backend, sorted(set(backends)), "canon_backend")
    checked = Options.checked(options | {"solver": solver})
    _solve(problem, replace(checked, method=method, canon_backend=canon_backend), prefix="par-")
    return problem.value
