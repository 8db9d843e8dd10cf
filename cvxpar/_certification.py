"""Judging the point that a problem's variables hold, and proving the verdict in a file."""

import contextlib
import os
from functools import partial
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.feasibility import score
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._driver import as_written
from cvxpar._parse.layout import current_value
from cvxpar._parse.reader import Reader
from cvxpar._proof.certificate import Certificate, in_users_sign
from cvxpar._proof.judge import Case
from cvxpar._routes.methods import check_fixed_steps
from cvxpar._routes.router import has_choices, route_for
from cvxpar._run.clock import Clock, Stop
from cvxpar._run.options import Options
from cvxpar._run.run import Run
from cvxpar._run.runner import ask
from cvxpar._run.steps import Goal
from cvxpar._run.store import Store
from cvxpar._solvers.backends.backend import default_backend
from cvxpar._solvers.witnesses.evidence import examine, examine_searched
from cvxpar._solvers.witnesses.minimum import minimize


def certificate_of(
    problem: cp.Problem, options: Options, discrete: bool, proof: Any
) -> Certificate:
    """Judge the variables' values, on the levels if `discrete`. `proof` names a file, if any."""
    path = None if proof is None else _checked_path(proof)
    clock = Clock(options.time_limit)
    reader = Reader(problem, keeps_sparse=True, is_discrete=discrete)
    model = reader.read()
    check_fixed_steps(model)
    store = Store(model, options.tol, on_levels=discrete and has_choices(model))
    run = Run(store, options, clock, route_for)
    if path is None:
        if (unset := _without_value(reader)) is not None:
            raise ValueError(f"Variable {unset.name()} has no value; solve, or set its .value.")
        certificate = _judged(reader, run, _current_point(reader, run), may_search=True)
    else:
        certificate = _proved(reader, run, path)
    return in_users_sign(certificate, reader.sign)


def _proved(reader: Reader, run: Run, path: Path) -> Certificate:
    # Imported on use, so that `python -m cvxpar.verify` does not find the checker loaded already.
    from cvxpar._proof_file.writer import prove_infeasible, prove_point

    if (unset := _without_value(reader)) is None:
        v = _current_point(reader, run)
        return prove_point(reader, run, v, _judged(reader, run, v, may_search=False), path)
    if certificate := prove_infeasible(reader, run, path):
        return certificate
    raise ValueError(
        f"Variable {unset.name()} has no value, and the problem was not proved infeasible, so no "
        "proof was written. Solve it, or set the values. An unbounded problem has no proof."
    )


def _judged(reader: Reader, run: Run, v: Array, may_search: bool) -> Certificate:
    model = run.model
    store = run.store
    tol = run.options.tol
    point = Point(v)
    case = Case(model, v, reader.evaluate, store.on_levels)
    with contextlib.suppress(cp.SolverError, Stop):
        if store.on_levels and may_search and case.feasible:
            ask(Goal.LEVELS, run.searching_from(point))
        elif may_search and (store.on_levels or not model.is_convex):
            ask(Goal.BOUND, run)
    # A point can be feasible within the tolerance although none is exactly.
    bound = store.bound if case.feasible else store.claim
    if store.on_levels:
        evidence = examine_searched(case, model, point, bound)
    else:
        evidence = examine(case, point, bound, tol, default_backend(run))
    if run.clock.interrupted:
        raise KeyboardInterrupt
    return as_written(case.certificate(tol, *evidence), reader, model, point, tol, store.on_levels)


def _checked_path(proof: Any) -> Path:
    if not isinstance(proof, str | os.PathLike):
        raise TypeError(f'proof must be a path such as "fit.json", not {type(proof).__name__}.')
    path = Path(proof)
    if path.is_dir():
        raise IsADirectoryError(f"proof must name a file, and {str(path)!r} is a folder.")
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"proof is to go into the folder {str(path.parent)!r}; make it first."
        )
    return path


def _own_variables(reader: Reader) -> list[cp.Variable]:
    """Return the user's variables, other than those inside a partial_optimize."""
    inner = {variable.id for variable in reader.trees.inner_variables}
    return [x for x in reader.problem.variables() if x.size and x.id not in inner]


def _without_value(reader: Reader) -> cp.Variable | None:
    return next((x for x in _own_variables(reader) if current_value(x) is None), None)


def _current_point(reader: Reader, run: Run) -> Array:
    """Read the variables' values. Those inside a partial_optimize take their best ones."""
    model = run.model
    v = reader.layout.read()
    given = reader.layout.mask(_own_variables(reader))
    if not np.isfinite(v[given]).all():
        raise ValueError("A variable's value contains NaN or infinity; give finite numbers.")
    v = reader.completed(model, v)
    given |= reader.layout.mask(reader.own_variables)
    if not given.all():
        with contextlib.suppress(NoOptimum, cp.SolverError, Stop):
            inner_problem = model.pinned(given, v).variant(terms=(), ties=())
            best = minimize(inner_problem, default_backend(run)).v
            v = min(np.where(given, v, best), v, key=partial(score, model))
    return v
