"""The certificate, and the judgement that makes one."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np

from cvxpar._certificate import stationarity
from cvxpar._certificate.curvature import curvature_bound
from cvxpar._modelling.backend import Backend
from cvxpar._modelling.duality import dual_bound
from cvxpar._modelling.model import Bound, Model, NoOptimum, Point, best_bound
from cvxpar._modelling.relax import minimize
from cvxpar._modelling.terms import FEASIBILITY


@dataclass(frozen=True, eq=False)
class Certificate:
    """What is proved about one point.

    Attributes
    ----------
    optimal
        The point is feasible and `gap` is within the relative tolerance.
    stationary
        The point is feasible and no direction lowers the objective to first order.
    feasible
        The constraints hold to a relative 1e-8, and no wall is passed.
    value
        The objective, with the user's sign; infinitely bad beyond a wall.
    lower_bound
        No feasible point does better. Under ``cp.Maximize`` it is therefore an upper bound.
    gap
        The distance from `lower_bound` to `value`.
    infeasibility, stationarity
        The relative residuals behind `feasible` and `stationary`; NaN if not measured.
    bound_source
        Where `lower_bound` comes from.
    table
        The paper's optimality conditions, as a record array with a row for each entry of each
        PAR's argument: its `value`, whether it is `on_level`, the `negative_gradient` of the loss
        (with the constraints' forces), the band from `lower` to `upper` that the weighted PAR can
        balance, and the `violation`, the distance outside that band.
    """

    optimal: bool
    stationary: bool
    feasible: bool
    value: float
    lower_bound: float
    gap: float
    infeasibility: float
    stationarity: float
    bound_source: str
    table: np.recarray = field(repr=False)

    def __str__(self) -> str:
        verdicts = {name: getattr(self, name) for name in ("optimal", "stationary", "feasible")}
        verdict = next((name for name, holds in verdicts.items() if holds), "not feasible")
        verdict += ", not proved optimal" if self.feasible and not self.optimal else ""
        return "\n".join(
            [
                f"verdict        {verdict}",
                f"objective      {self.value:.10g}",
                f"bound          {self.lower_bound:.10g}  ({self.bound_source})",
                f"gap            {self.gap:.1e}",
                f"infeasibility  {self.infeasibility:.1e}",
                f"stationarity   {self.stationarity:.1e}",
            ]
        )


def in_users_sign(certificate: Certificate, sign: float) -> Certificate:
    value, bound = sign * certificate.value, sign * certificate.lower_bound
    return replace(certificate, value=value + 0.0, lower_bound=bound + 0.0)


def judge(model: Model, point: Point, tol: float, seconds: float = np.inf) -> Certificate:
    """Judge a point of the model. A conic solver may be asked for help for up to `seconds`."""
    v, backend = point.v, Backend(seconds=seconds)
    value, infeasibility, feasible = _standing(model, v)
    bound = point.bound or Bound()

    def closes() -> bool:
        return _closes(model, v, value, bound, tol)

    if model.has_closed_dual and not (
        bound.exact and _closes(model, v, value, bound, min(tol, 1e-9))
    ):
        # Aim well past `tol`: the gap reported should be the point's, not the method's.
        enough = value - model.allowed_gap(v, value, 1e-10) if feasible else np.inf
        closed_form = dual_bound(model, point, enough if model.is_convex else -np.inf)
        good = _closes(model, v, value, closed_form, min(tol, 1e-9))
        bound = closed_form if good else best_bound(bound, closed_form)
    if seconds > 0 and not closes():
        if not model.is_convex:
            bound = best_bound(bound, curvature_bound(model, point, value))
        elif bound.exact and (
            bound.value == -np.inf or len(model.coupling) or not model.has_closed_dual
        ):
            solved = _solved(model, backend, v)
            bound, point = best_bound(bound, solved.bound), replace(point, pull=solved.pull)
    optimal = feasible and closes()
    pull: np.ndarray | None
    if model.has_closed_dual:
        residual, pull = stationarity.from_forces(model, point)
        if residual > tol and not optimal and point.multipliers is None and len(model.coupling):
            residual = min(residual, stationarity.from_descent(model, v, value, backend)[0])
    elif model.is_convex and not model.has_integers:
        residual, pull = stationarity.relative(model, v, value, bound.value), point.pull
    else:
        residual, pull = stationarity.from_descent(model, v, value, backend)
    stationary = optimal or (feasible and residual <= tol)
    verdict = (optimal, stationary, feasible, value, infeasibility, residual)
    return _certificate(*verdict, bound, stationarity.table(model, v, pull))


def judge_on_levels(model: Model, point: Point, tol: float) -> Certificate:
    """Judge a point of the discrete problem, against the bound that comes with it."""
    v, bound = point.v, point.bound or Bound()
    value, infeasibility, feasible = _standing(model, v)
    feasible = feasible and model.quantization_rate(v) == 1
    optimal = feasible and _closes(model, v, value, bound, tol)
    pull = stationarity.from_forces(model, point)[1] if model.has_closed_dual else None
    verdict = (optimal, optimal, feasible, value, infeasibility, np.nan)
    return _certificate(*verdict, bound, stationarity.table(model, v, pull))


def no_point(bound: Bound, value: float = np.inf) -> Certificate:
    """The certificate of a solve that ended without a point."""
    gap = 0.0 if value == bound.value else np.inf
    table = stationarity.empty_table()
    return Certificate(
        False, False, False, value, bound.value, gap, np.nan, np.nan, bound.source, table
    )


def _standing(model: Model, v: np.ndarray) -> tuple[float, float, bool]:
    """The objective, the infeasibility, and whether v counts as feasible."""
    outside, violation = model.outside_domain(v), model.violation(v)
    value = np.inf if outside else model.objective(v)
    return value, max(outside, violation), bool(violation <= FEASIBILITY and value < np.inf)


def _closes(model: Model, v: np.ndarray, value: float, bound: Bound, tol: float) -> bool:
    if not np.isfinite(value - bound.value if np.isfinite(value) else value):
        return False
    return bool(value - bound.value <= model.allowed_gap(v, value, tol, bound.exact))


def _solved(model: Model, backend: Backend, v: np.ndarray) -> Point:
    try:
        return minimize(model.envelope() or model, backend)
    except NoOptimum as verdict:
        return Point(v, bound=proof_of(verdict))
    except cp.SolverError:
        return Point(v)


def proof_of(verdict: NoOptimum) -> Bound:
    value = np.inf if verdict.status == "infeasible" else -np.inf
    return Bound(value, f"the problem is {verdict.status}", exact=False)


def _certificate(
    optimal: bool,
    stationary: bool,
    feasible: bool,
    value: float,
    infeasibility: float,
    residual: float,
    bound: Bound,
    table: np.recarray,
) -> Certificate:
    # A bound above a feasible point's value is rounding error.
    lower = float(min(bound.value, value) if feasible else bound.value)
    gap = value - lower if np.isfinite(value) else np.inf
    source = bound.source if bound.value > -np.inf or not bound.exact else "none found"
    measures = (value, lower, gap, infeasibility, float(residual))
    return Certificate(bool(optimal), bool(stationary), feasible, *measures, source, table)
