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
    r"""Solve a problem that holds PARs, with entries exactly on their levels and a certificate.

    .. math:: \text{minimise } \; \text{loss}(x) + \lambda \sum_i \Psi(x_i)
        \quad \text{subject to any DCP constraints}

    The variables, the duals, ``problem.value``, ``problem.status`` and ``problem.solver_stats`` are
    written back, as by a CVXPY solver. ``problem.solve(method="par")`` does the same, and returns
    the value.

    Parameters
    ----------
    problem : cvxpy.Problem
        Apart from its PARs, it must follow the DCP rules.
    method : str
        "auto" chooses. "newton" and "conic" are exact, for convex PARs. "admm" takes any PAR, and
        "pg" and "apg" any PAR beside a smooth loss without constraints. "search" is for jumps and
        gaps. "global" proves the optimum of a small nonconvex problem.
    tol : float
        The relative gap that counts as optimal, and the residual that counts as stationary.
    max_iter : int, optional
        The most iterations, in all.
    time_limit : float, optional
        The most seconds. At a limit, or on Ctrl-C, the best point so far is returned.
    warm_start : bool, optional
        Whether to start from the variables' values. By default they are used, unless they are
        cvxpar's own last answer to this problem.
    seed : int
        Seeds the restarts and searches. Without a time limit, a seed gives one answer.
    verbose : bool
        Whether to print each step as it ends, and some of the iterations.
    callback : callable, optional
        It is called after each iteration, with an object that has the fields of a row of
        `Result.history` and gives ``iterate[x]`` for a variable. Return True to stop.
    solver : str, optional
        The CVXPY solver for "conic" and for ADMM's x-step (Clarabel by default), or for "global"
        (HiGHS or SCIP by default).
    solver_options : dict, optional
        That solver's keywords. They override cvxpar's own, nested ones too.
    n_jobs : int, optional
        Processes for restarts and for independent columns, through joblib.
    polish : bool
        Whether an iterative method ends on a convex solve that makes the levels exact.
    restarts : int, optional
        ADMM's runs from random starts. By default 6, or 1 to 3 for models whose iterations are
        costly. With 0 there is a single run.
    rho : float, optional
        ADMM's first penalty. By default it comes from the data.
    rho_update : str
        "fixed", "balance" or "grow". "auto" balances if the problem is convex, and else grows.
    x_step : str
        "cvxpy" makes CVXPY take ADMM's x-step even where a factorization would do.
    step : float, optional
        A fixed step for "pg" and "apg", in place of backtracking.

    Returns
    -------
    Result
        The status, the value, a bound on the optimum, and the route that was taken.

    Raises
    ------
    cvxpy.error.DCPError
        If the problem breaks the DCP rules other than by its PARs. The message names a rewrite.
    ValueError
        If the data hold NaN, or the method cannot take the problem or an option.
    TypeError
        If an option is unknown.

    Warns
    -----
    UserWarning
        If it stops at a limit, with CVXPY's words "Solution may be inaccurate".

    Examples
    --------
    >>> import cvxpy as cp
    >>> import numpy as np
    >>> import cvxpar
    >>> x = cp.Variable(3)
    >>> misfit = cp.sum_squares(x - np.array([0.1, 0.75, 1.5])) / 2
    >>> problem = cp.Problem(cp.Minimize(misfit + 0.5 * cvxpar.convex([-1, 0, 1, 2])(x)))
    >>> result = cvxpar.solve(problem)
    >>> result.status
    'optimal'
    >>> x.value.round(9)
    array([0. , 0.5, 1. ])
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
    r"""Solve a problem with the argument of every PAR restricted to that PAR's levels.

    .. math:: \text{minimise } \; \text{loss}(x) + \lambda \sum_i \Psi(x_i)
        \quad \text{subject to the constraints and } x_i \in \{q_1, \dots, q_m\}

    The answer is exactly on the levels and meets the constraints. Boolean and integer variables
    join the search. If no such point is found, the status is "limit" and the variables keep their
    values.

    A PAR's argument may be ``V / step`` or ``(V - offset) / step``, where `step` is a variable
    declared ``pos=True``. The steps and offsets are then chosen too.

    Parameters
    ----------
    problem : cvxpy.Problem
        It must hold a PAR or an integer variable.
    method : str
        "auto" and "search" search. "global" goes on until it has proved the optimum.
    tol, max_iter, warm_start, seed, verbose, callback, n_jobs
        As in `solve`.
    time_limit : float, optional
        Seconds, all of which are used unless the point is proved sooner. Without a limit, the
        search does a fixed amount of work.
    solver, solver_options
        The mixed-integer solver of "global", and its keywords.

    Returns
    -------
    Result
        Its status is "optimal" if the point is proved best, and "feasible" if not. It is "limit" if
        the search was cut short or found no point.

    Raises
    ------
    cvxpy.error.DCPError
        If the problem breaks the DCP rules other than by its PARs. The message names a rewrite.
    ValueError
        If there is nothing to restrict, the data hold NaN, or an option has no meaning here.
    TypeError
        If an option is unknown.

    Warns
    -----
    UserWarning
        If it stops at a limit, with CVXPY's words "Solution may be inaccurate".

    Notes
    -----
    Every PAR that has levels is restricted, in the objective or in a constraint. That includes a
    cost table made with ``PAR(...)``. Make such a table with `piecewise`, which gives it no levels.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import numpy as np
    >>> import cvxpar
    >>> x = cp.Variable(3)
    >>> misfit = cp.sum_squares(x - np.array([0.4, 0.45, 1.1]))
    >>> problem = cp.Problem(cp.Minimize(misfit + cvxpar.allowed([0, 1, 2])(x)), [cp.sum(x) == 2])
    >>> cvxpar.quantize(problem).status
    'optimal'
    >>> x.value
    array([0., 1., 1.])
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
    r"""Judge the variables' current values, whoever computed them. The problem is not changed.

    A feasible point is optimal if a bound that no feasible point can beat is close to its value:

    .. math:: \text{value} - \text{lower bound} \le \text{tol} \cdot |\text{value}|.

    Parameters
    ----------
    problem : cvxpy.Problem
        Its variables must have values, unless a `proof` is to show that it is infeasible.
    tol : float
        The relative gap that counts as optimal.
    discrete : bool
        Whether to judge against the problem that `quantize` solves, whose bound needs a search.
    proof : str or path, optional
        A JSON file to write, which ``python -m cvxpar.verify`` checks in exact arithmetic.
    time_limit : float, optional
        The most seconds for finding the bound. The certificate has the bound that was reached.

    Returns
    -------
    Certificate
        With `proof`, the certificate that this file proves.

    Raises
    ------
    cvxpy.error.DCPError
        If the problem breaks the DCP rules other than by its PARs. The message names a rewrite.
    ValueError
        If a variable has no value, or the problem holds an atom that a proof file cannot.
    OSError
        If the file cannot be written.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import numpy as np
    >>> import cvxpar
    >>> x = cp.Variable(3)
    >>> misfit = cp.sum_squares(x - np.array([0.1, 0.75, 1.5])) / 2
    >>> problem = cp.Problem(cp.Minimize(misfit + 0.5 * cvxpar.convex([-1, 0, 1, 2])(x)))
    >>> x.value = np.array([0, 0.5, 1])
    >>> cvxpar.certify(problem).optimal
    True
    >>> x.value = np.array([0, 1, 1])
    >>> round(cvxpar.certify(problem).gap, 6)
    0.125
    """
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
    """Solve for each value of a Parameter in turn, starting each solve from the last answer.

    The problem is left at the last value solved. Ctrl-C returns the results so far.

    Parameters
    ----------
    problem : cvxpy.Problem
        As in `solve`.
    parameter : cvxpy.Parameter
        One of the problem's Parameters, such as the PAR's weight.
    values : iterable
        The values to give it, in order.
    time_limit : float, optional
        The most seconds for the whole path.
    verbose : bool
        Whether to show a progress bar.
    method, tol, max_iter, warm_start, seed, callback, solver, solver_options, n_jobs
        As in `solve`.
    polish, restarts, rho, rho_update, x_step, step
        As in `solve`.

    Returns
    -------
    Path
        A sequence with a `Result` for each value.

    Raises
    ------
    ValueError
        If the Parameter is not in the problem or a value does not fit it, and as in `solve`.
    TypeError
        If `parameter` is not a Parameter, or an option is unknown.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import numpy as np
    >>> import cvxpar
    >>> x, lam = cp.Variable(2), cp.Parameter(nonneg=True, name="lam")
    >>> misfit = cp.sum_squares(x - np.array([0.4, 1.7])) / 2
    >>> problem = cp.Problem(cp.Minimize(misfit + lam * cvxpar.convex([0, 1, 2])(x)))
    >>> path = cvxpar.path(problem, lam, [0.1, 0.6, 1])
    >>> [result.quantization_rate for result in path]
    [0.0, 0.5, 1.0]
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
