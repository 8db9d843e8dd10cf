"""The entry points."""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpar._core.base.inputs import as_floats, check_choice, check_unmasked
from cvxpar._core.base.recursion import deep_expressions
from cvxpar._core.model.feasibility import score
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._driver import Driver, as_written
from cvxpar._parse.layout import current_value
from cvxpar._parse.reader import Reader
from cvxpar._proof.bound import proof_of
from cvxpar._proof.certificate import Certificate, in_users_sign
from cvxpar._proof.judge import judge
from cvxpar._result import Path, Result
from cvxpar._routes import methods
from cvxpar._routes import searches as on_segments
from cvxpar._run.clock import INTERRUPTED, Stop
from cvxpar._run.monitor import Monitor
from cvxpar._run.options import Options
from cvxpar._run.progress import ProgressBar
from cvxpar._search.exact import root as search
from cvxpar._solvers.convex.subproblem import relaxation
from cvxpar._solvers.witnesses.minimum import minimize


def solve(
    problem: cp.Problem,
    method: str = "auto",
    *,
    tol: float = 1e-6,
    max_iter: int | None = None,
    time_limit: float | None = None,
    warm_start: bool | None = None,
    seed: int | None = 0,
    verbose: bool = False,
    callback: Callable[[Any], Any] | None = None,
    solver: str | None = None,
    solver_options: dict[str, Any] | None = None,
    **options: Any,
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
        unconstrained), "global" (small problems, exact), or "auto".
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
        Print progress.
    callback
        Called after each iteration with an object that has the fields of a row of
        `Result.history` and gives ``iterate[x]`` for a variable. Return True to stop.
    solver, solver_options
        The CVXPY solver of "conic", "global" or ADMM's x-step, and its keywords.
    **options
        `polish` (default True) ends on a convex solve that makes the levels exact. `n_jobs` runs
        restarts and independent columns through joblib. ADMM takes `restarts`, `rho`,
        `rho_update` ("fixed", "balance" or "grow") and `x_step` ("cvxpy" forces CVXPY). "pg" and
        "apg" take `step`, a fixed step in place of backtracking.
    """
    options |= {"tol": tol, "max_iter": max_iter, "time_limit": time_limit, "seed": seed}
    options |= {"warm_start": warm_start, "verbose": verbose, "callback": callback}
    options |= {"solver": solver, "solver_options": solver_options}
    return _solve(problem, method, Options.checked(options))


@deep_expressions()
def _solve(problem: cp.Problem, method: str, options: Options) -> Result:
    check_choice(method, methods.NAMES, "method")
    driver = Driver(problem, options)
    model = driver.reader.read()
    chosen = methods.choose(method, model, driver.options)
    result = driver.run(chosen, model, driver.users_start(model))
    driver.write(result)
    return result


@deep_expressions()
def quantize(problem: cp.Problem, method: str = "auto", **options: Any) -> Result:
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
        "auto" searches; "global" goes on to prove the optimum by branch and bound.
    **options
        `tol`, `max_iter`, `time_limit`, `warm_start`, `seed`, `verbose`, `callback` and `n_jobs`
        as in `solve`; with "global", also `solver` and `solver_options`.
    """
    check_choice(method, search.NAMES, "method")
    driver = Driver(problem, Options.checked(options), discrete=True)
    methods.check_options(method, driver.options)
    model = driver.reader.read()
    on_segments.check_discrete(model)
    if method == "global":
        on_segments.check_fixed_steps(model)
    chosen = partial(on_segments.on_levels, method == "global")
    result = driver.run(chosen, model, driver.users_start(model))
    driver.write(result)
    return result


@deep_expressions()
def certify(problem: cp.Problem, *, tol: float = 1e-6) -> Certificate:
    """Judge the variables' current values, whoever computed them. Nothing is changed."""
    options, reader = Options.checked({"tol": tol}), Reader(problem)
    model = reader.read()
    on_segments.check_fixed_steps(model)
    monitor = Monitor(model, options)
    point = Point(_current_point(reader, monitor))
    if not model.is_convex:
        try:
            with contextlib.suppress(cp.SolverError, Stop):
                relaxation(model, monitor)
        except NoOptimum as verdict:
            monitor.prove(proof_of(verdict))
    certificate = judge(
        model, reader.evaluate, point, monitor.bound, options.tol, monitor.backend()
    )
    certificate = as_written(certificate, reader, model, point, options.tol)
    if monitor.clock.interrupted:
        raise KeyboardInterrupt
    return in_users_sign(certificate, reader.sign)


def _current_point(reader: Reader, monitor: Monitor) -> np.ndarray:
    """The variables' values. Those inside a partial_optimize take their best ones."""
    model, inner = monitor.model, {variable.id for variable in reader.trees.inner_variables}
    outer = [x for x in reader.problem.variables() if x.size and x.id not in inner]
    for variable in outer:
        if current_value(variable) is None:
            raise ValueError(f"Variable {variable.name()} has no value; solve, or set its .value.")
    v, given = reader.layout.read(), reader.layout.mask(outer)
    if not np.isfinite(v[given]).all():
        raise ValueError("A variable's value contains NaN or infinity; give finite numbers.")
    v = model.completed(np.where(np.isfinite(v), v, model.centre))
    given |= reader.layout.mask(reader.stand_ins.variables)
    if not given.all():
        with contextlib.suppress(NoOptimum, cp.SolverError, Stop):
            best = minimize(model.pinned(given, v).variant(terms=(), ties=()), monitor.backend()).v
            v = min(np.where(given, v, best), v, key=partial(score, model))
    return v


@deep_expressions()
def path(
    problem: cp.Problem,
    parameter: cp.Parameter,
    values: Iterable[Any],
    method: str = "auto",
    **options: Any,
) -> Path:
    """Solve for each value of a Parameter in turn, each solve starting from the last answer.

    `method` and `options` are those of `solve`; `time_limit` covers the whole path, and `verbose`
    shows a progress bar. The problem is left at the last value solved. Ctrl-C returns the results
    so far.
    """
    check_choice(method, methods.NAMES, "method")
    settings = Options.checked(options)
    driver = Driver(problem, replace(settings, verbose=False))
    values = _parameter_values(problem, parameter, values)
    results: list[Result] = []
    before = parameter.value
    bar = ProgressBar(len(values), settings.verbose)
    try:
        for value in values:
            parameter.value = value
            model = driver.reader.read()
            start = driver.point if results else driver.users_start(model)
            start = start and Point(start.v, start.multipliers, slopes=start.slopes)
            chosen = methods.choose(method, model, settings)
            results.append(
                driver.run(chosen, model, None if settings.warm_start is False else start)
            )
            bar.update(len(results))
            if results[-1].message.startswith(INTERRUPTED):
                break
    except BaseException as error:
        if not (results and isinstance(error, KeyboardInterrupt)):
            parameter.value = before
            raise
        parameter.value = values[len(results) - 1]
    finally:
        bar.close()
    driver.write(results[-1])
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
    for name in methods.NAMES:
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
    """Parameters are read afresh at each solve, so DPP matters only if it is to be enforced."""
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
    settings = replace(Options.checked(options | {"solver": solver}), canon_backend=canon_backend)
    _solve(problem, method, settings)
    return problem.value
