"""Gathering the witnesses that the judge needs for a point: bounds, and its stationarity."""

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import SOLVER_ACCURACY, TIGHT_GAP
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._proof.bound import Bound, best_bound, gap_scale
from cvxpar._proof.checks.termwise import termwise_bound
from cvxpar._proof.claims import proof_of
from cvxpar._proof.judge import Case
from cvxpar._run.clock import Stop
from cvxpar._solvers.backends.backend import Backend
from cvxpar._solvers.witnesses import minimum, stationarity
from cvxpar._solvers.witnesses.diagonal import curvature_bound
from cvxpar._solvers.witnesses.dual_points import dual_bound
from cvxpar._solvers.witnesses.interior import interior_minimum


def examine(
    case: Case, point: Point, bound: Bound, tol: float, backend: Backend, may_ask: bool = True
) -> tuple[float, Array | None]:
    """Raise the case's bound from the one proved so far, and measure stationarity.

    Returns the residual and the negative gradient. If it `may_ask`, a solver gives more witnesses.
    """
    case.consider(bound)
    solver_is_new = may_ask and bound.source not in minimum.SOURCES  # or it would repeat itself
    is_explained = point.dual is not None and case.model.is_convex and case.closes(TIGHT_GAP)
    way = _in_closed_form if case.model.has_closed_dual and not is_explained else _by_solver
    return way(case, point, tol, backend, solver_is_new)


def examine_searched(
    case: Case, model: Model, point: Point, bound: Bound
) -> tuple[float, Array | None]:
    """Do what `examine` does for a search's point, but do not measure its stationarity.

    That would say nothing about such a point. The case's own model has any learned steps fixed, and
    this `model` has them free.
    """
    case.consider(termwise_bound(model))
    case.consider(bound)
    if not model.has_closed_dual:
        return np.nan, None
    return np.nan, stationarity.from_gradient(model, point)[1]


def _in_closed_form(
    case: Case, point: Point, tol: float, backend: Backend, solver_is_new: bool
) -> tuple[float, Array | None]:
    """Raise the bound, and give the stationarity residual with the negative gradient."""
    model = case.model
    constrained = len(model.coupling) > 0
    residual, negative_gradient = stationarity.from_gradient(model, point)
    _consider_fenchel(case, point, min(tol, TIGHT_GAP))
    # Unless one of these holds, the gap is the point's own and no better witness would close it.
    witness_may_be_poor = case.bound.value == -np.inf or residual <= tol or constrained
    _consider_others(case, point, tol, backend, ask_solver=solver_is_new and witness_may_be_poor)
    guessed_multipliers = constrained and point.multipliers is None
    if residual > tol and guessed_multipliers and case.feasible and not case.closes(tol):
        descent = stationarity.from_descent(model, case.v, case.value, backend, tol)
        residual = min(residual, descent[0])
    return residual, negative_gradient


def _by_solver(
    case: Case, point: Point, tol: float, backend: Backend, solver_is_new: bool
) -> tuple[float, Array | None]:
    """Raise the bound and measure stationarity with a solver. If convex, the gap measures both."""
    model = case.model
    solved = _consider_others(case, point, tol, backend, ask_solver=solver_is_new) or point
    if model.ties:
        return np.nan, None
    if case.feasible and (model.has_integers or not model.is_convex):
        return stationarity.from_descent(model, case.v, case.value, backend, tol)
    residual = stationarity.relative(model, case.v, case.value, case.bound.value)
    return residual, solved.negative_gradient


def _consider_fenchel(case: Case, point: Point, tol: float) -> None:
    """Offer the case the Fenchel bound that the point suggests.

    If it is tight it replaces a solver's bound, whose check also trusts CVXPY's rewriting.
    """
    model = case.model
    value = case.value
    known = case.bound
    if known.source not in minimum.SOURCES and case.closes(tol):
        return
    enough = value - tol / 10 * gap_scale(model, value) if case.feasible else np.inf
    case.bound = Bound()
    case.consider(dual_bound(model, point, enough if model.is_convex else -np.inf))
    if not case.closes(tol):
        case.bound = best_bound(case.bound, known)


def _consider_others(
    case: Case, point: Point, tol: float, backend: Backend, ask_solver: bool
) -> Point | None:
    """Offer the case the other bounds, cheapest first, while the gap is open.

    Return a solver's point if one was asked for and found.
    """
    if not case.closes(tol):
        case.consider(termwise_bound(case.model))
    if backend.clock.seconds_left <= 0 or case.closes(tol):
        return None
    if case.model.is_convex:
        return _consider_solver(case, backend, tol) if ask_solver else None
    case.consider(curvature_bound(case.model, point, case.value, backend.clock))
    return None


def _consider_solver(case: Case, backend: Backend, tol: float) -> Point | None:
    model = case.model.envelope() or case.model
    try:
        own = interior_minimum(model, backend.clock, min(tol, SOLVER_ACCURACY))
        solved, bound = own or minimum.proved_minimum(model, backend, tol)
    except NoOptimum as verdict:
        # A point can be feasible within the tolerance although none is exactly.
        case.consider(Bound() if case.feasible else proof_of(verdict))
        return None
    except (cp.SolverError, Stop):
        return None
    case.consider(bound)
    return solved
