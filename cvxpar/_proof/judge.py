"""Judging a point: its feasibility, the best bound that stands, and its stationarity."""

import warnings
from collections.abc import Callable

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import FEASIBILITY, SOLVER_ACCURACY, TIGHT_GAP
from cvxpar._core.model.feasibility import outside_domain, worst_violation
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Evaluation, NoOptimum, Point
from cvxpar._core.model.terms import DirectTerm
from cvxpar._parse.agreement import agrees
from cvxpar._proof.bound import (
    Bound,
    best_bound,
    closes,
    contradicts,
    gap_scale,
    proof_of,
    termwise_bound,
    undercuts,
)
from cvxpar._proof.certificate import Certificate
from cvxpar._run.clock import Stop
from cvxpar._solvers.backends.backend import Backend
from cvxpar._solvers.witnesses import minimum, stationarity
from cvxpar._solvers.witnesses.diagonal import curvature_bound
from cvxpar._solvers.witnesses.dual_points import dual_bound
from cvxpar._solvers.witnesses.interior import interior_minimum


class _Case:
    """A point as the user's own expressions see it, and the best bound that stands against it."""

    def __init__(self, model: Model, v: Array, evaluate: Callable[[Array], Evaluation]) -> None:
        self.model, self.v = model, v
        seen = evaluate(v)
        outside, violation = outside_domain(model, v), worst_violation(model, v, seen)
        self.value = np.inf if outside else float(seen.objective)
        self.infeasibility = max(outside, violation)
        self.feasible = bool(violation <= FEASIBILITY and self.value < np.inf)
        self.bound = Bound()
        self.is_faithful = agrees(model, v, seen)
        if not self.is_faithful:
            _report("its model differs from the problem at this point, so it gives no bound")

    def consider(self, bound: Bound) -> None:
        """Keep a better bound. One that the point itself refutes is a bug, and is thrown away."""
        if not self.is_faithful:
            return
        if self.feasible and contradicts(self.model, self.v, self.value, bound):
            _report(f"the bound {bound.value:.17g} ({bound.source}) exceeds {self.value:.17g}")
        else:
            self.bound = best_bound(bound, self.bound)

    def closes(self, tol: float) -> bool:
        """A scaled argument misses its level by rounding, which the model's value leaves out."""
        model, v = self.model, self.v
        if closes(model, v, self.value, self.bound, tol):
            return True
        is_scaled = any(isinstance(t, DirectTerm) and not t.is_plain for t in model.terms)
        if not (is_scaled and self.is_faithful and np.isfinite(self.value)):
            return False
        own = model.objective(v)
        if self.value - own <= TIGHT_GAP * abs(own) or not closes(model, v, own, self.bound, tol):
            return False
        return bool(self.value - own <= model.rounding(v, either_way=True))

    def certificate(
        self, tol: float, residual: float, negative_gradient: Array | None
    ) -> Certificate:
        # Violations within the tolerance can still buy a value that no feasible point has.
        feasible = self.feasible and not undercuts(self.model, self.v, self.value, self.bound, tol)
        optimal = feasible and self.closes(tol)
        stationary = optimal or bool(feasible and self.is_faithful and residual <= tol)
        # Any excess over the value is now accounted for, and a lower bound is valid too.
        lower = float(min(self.bound.value, self.value) if feasible else self.bound.value)
        gap = self.value - lower if np.isfinite(self.value) else np.inf
        measures = (self.value, lower, gap, self.infeasibility, float(residual))
        table = stationarity.table(self.model, self.v, negative_gradient)
        return Certificate(optimal, stationary, feasible, *measures, self.bound.source, table)


def _report(fault: str) -> None:
    warnings.warn(f"cvxpar found a fault in its own work: {fault}.", RuntimeWarning, stacklevel=2)


def judge(
    model: Model,
    evaluate: Callable[[Array], Evaluation],
    point: Point,
    bound: Bound,
    tol: float,
    backend: Backend,
) -> Certificate:
    """Judge a point, given the `bound` proved so far. A solver may be asked for more witnesses."""
    case = _Case(model, point.v, evaluate)
    case.consider(bound)
    solver_is_new = bound.source not in minimum.SOURCES  # a solver would only repeat its own bound
    examine = _in_closed_form if model.has_closed_dual else _by_solver
    return case.certificate(tol, *examine(case, point, tol, backend, solver_is_new))


def _in_closed_form(
    case: _Case, point: Point, tol: float, backend: Backend, solver_is_new: bool
) -> tuple[float, Array | None]:
    """Raise the bound, and give the stationarity residual with the negative gradient."""
    model, constrained = case.model, len(case.model.coupling) > 0
    residual, negative_gradient = stationarity.from_gradient(model, point)
    _consider_fenchel(case, point, min(tol, TIGHT_GAP))
    # Unless one of these holds, the gap is the point's own and no better witness would close it.
    witness_may_be_poor = case.bound.value == -np.inf or residual <= tol or constrained
    _consider_others(case, point, tol, backend, ask_solver=solver_is_new and witness_may_be_poor)
    guessed_multipliers = constrained and point.multipliers is None
    if residual > tol and guessed_multipliers and not case.closes(tol):
        descent = stationarity.from_descent(model, case.v, case.value, backend, tol)
        residual = min(residual, descent[0])
    return residual, negative_gradient


def _by_solver(
    case: _Case, point: Point, tol: float, backend: Backend, solver_is_new: bool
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


def _consider_fenchel(case: _Case, point: Point, tol: float) -> None:
    """If it is tight it replaces a solver's bound, whose check also trusts CVXPY's rewriting."""
    model, value, known = case.model, case.value, case.bound
    if known.source not in minimum.SOURCES and case.closes(tol):
        return
    enough = value - tol / 10 * gap_scale(model, value) if case.feasible else np.inf
    case.bound = Bound()
    case.consider(dual_bound(model, point, enough if model.is_convex else -np.inf))
    if not case.closes(tol):
        case.bound = best_bound(case.bound, known)


def _consider_others(
    case: _Case, point: Point, tol: float, backend: Backend, ask_solver: bool
) -> Point | None:
    """The other bounds, cheapest first, while the gap is open. Gives a solver's point if asked."""
    if not case.closes(tol):
        case.consider(termwise_bound(case.model))
    if backend.clock.seconds_left <= 0 or case.closes(tol):
        return None
    if case.model.is_convex:
        return _consider_solver(case, backend, tol) if ask_solver else None
    case.consider(curvature_bound(case.model, point, case.value))
    return None


def _consider_solver(case: _Case, backend: Backend, tol: float) -> Point | None:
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


def judge_searched(
    model: Model,
    evaluate: Callable[[Array], Evaluation],
    point: Point,
    bound: Bound,
    tol: float,
    on_levels: bool,
) -> Certificate:
    """Judge a search's point, against the bound that it proved. Stationarity is not measured."""
    case = _Case(model.with_steps(point.v), point.v, evaluate)
    case.feasible = case.feasible and not (on_levels and model.quantization_rate(point.v) < 1)
    case.consider(termwise_bound(model))  # of the model whose steps are free
    case.consider(bound)
    gradient = stationarity.from_gradient(model, point)[1] if model.has_closed_dual else None
    certificate = case.certificate(tol, np.nan, gradient)
    case.model.release()
    return certificate


def without_repairs(
    certificate: Certificate, model: Model, v: Array, seen: Evaluation, allowance: float, tol: float
) -> Certificate:
    """The certificate for the problem as written, from that for its repaired quadratic forms.

    `seen` holds the values as written, and the repairs raised the optimum by at most `allowance`.
    """
    model = model.with_steps(v)
    value = seen.objective if np.isfinite(certificate.value) else np.inf
    feasible, infeasibility = certificate.feasible, certificate.infeasibility
    if infeasibility > FEASIBILITY and value < np.inf:  # a repaired constraint is the tighter one
        infeasibility = worst_violation(model, v, seen)
        feasible = infeasibility <= FEASIBILITY
    bound = Bound()
    if allowance < np.inf:
        source = f"{certificate.bound_source}, less the negative eigenvalues' share"
        bound = best_bound(Bound(certificate.lower_bound - allowance, source))
    optimal = feasible and closes(model, v, value, bound, tol)
    gap = value - bound.value if np.isfinite(value) else np.inf
    measures = (value, bound.value, gap, infeasibility, np.nan)
    return Certificate(optimal, optimal, feasible, *measures, bound.source, certificate.table)


def no_point(bound: Bound, value: float = np.inf) -> Certificate:
    """The certificate of a solve that ended without a point."""
    gap = 0.0 if value == bound.value else np.inf
    measures = (value, bound.value, gap, np.nan, np.nan)
    return Certificate(False, False, False, *measures, bound.source, stationarity.empty_table())
