"""The judge, who alone turns claims into a status, and tests each against the known points."""

import warnings
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import FEASIBILITY, TIGHT_GAP
from cvxpar._core.model.feasibility import outside_domain, score, worst_violation
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Evaluation
from cvxpar._core.model.terms import DirectTerm
from cvxpar._parse.agreement import agrees
from cvxpar._proof import conditions
from cvxpar._proof.bound import (
    Bound,
    best_bound,
    closes,
    contradicts,
    least_by_terms,
    undercuts,
)
from cvxpar._proof.certificate import Certificate
from cvxpar._proof.claims import INFEASIBLE, UNBOUNDED, Claim

Verdict = Literal["infeasible", "unbounded"]
Status = Literal["optimal", "stationary", "feasible", "limit", "infeasible", "unbounded"]


def verdict_on(claim: Bound, model: Model, incumbent: Array | None, bound: Bound) -> Verdict | None:
    """Accept a claim that the model has no optimum, unless what else is known refutes it.

    A point can be feasible within the tolerance although none is exactly, so that is no fault.
    """
    if claim.value == np.inf:
        return "infeasible" if incumbent is None else None
    if not claim.is_unbounded:
        return None
    is_bounded = max(bound.value, least_by_terms(model)) > -np.inf
    return None if is_bounded else "unbounded"


def status_of(certificate: Certificate, is_discrete: bool, was_stopped: bool) -> Status:
    """Name what a certificate proves. `is_discrete` says that stationarity means nothing."""
    if certificate.optimal:
        return "optimal"
    if was_stopped:
        return "limit"
    if is_discrete:
        return "feasible" if certificate.feasible else "limit"
    return "stationary" if certificate.stationary else "limit"


class Rival(NamedTuple):
    """A Rival is the best feasible point that any step has found.

    A bound must respect it to within `tol`.
    """

    v: Array
    value: float
    tol: float


class Case:
    """A Case holds a point as the user's own expressions see it, and the best bound against it."""

    def __init__(
        self,
        model: Model,
        v: Array,
        evaluate: Callable[[Array], Evaluation],
        on_levels: bool = False,
        rival: Rival | None = None,
    ) -> None:
        self.model = model.with_steps(v)
        self.v = v
        self._on_levels = on_levels
        self._rival = None if model.learned else rival  # other steps would make it another model
        model = self.model
        seen = evaluate(v)
        outside = outside_domain(model, v)
        violation = worst_violation(model, v, seen)
        self.value = np.inf if outside else float(seen.objective)
        self.infeasibility = max(outside, violation)
        self.feasible = bool(violation <= FEASIBILITY and self.value < np.inf)
        if on_levels and model.quantization_rate(v) < 1:
            self.feasible = False
        self.bound = Bound()
        self.is_faithful = agrees(model, v, seen)
        if not self.is_faithful:
            _report("its model differs from the problem at this point, so it gives no bound")

    def consider(self, bound: Bound) -> None:
        """Keep a better bound. One that a known point refutes is a bug, and is thrown away."""
        if not self.is_faithful:
            return
        value = self._refutation(bound)
        if value is None:
            self.bound = best_bound(bound, self.bound)
        else:
            _report(f"the bound {bound.value:.17g} ({bound.source}) exceeds {value:.17g}")

    def _refutation(self, bound: Bound) -> float | None:
        """Return the value of a feasible point that is too far below the bound, if there is one."""
        model = self.model
        if self.feasible and contradicts(model, self.v, self.value, bound):
            return self.value
        if self._rival is None or bound.value <= self._rival.value:
            return None
        # The rival was kept for its low value, which it may owe to violations that are allowed.
        v, _, tol = self._rival
        value = score(model, v)  # the store may have had it on a step's word
        is_refuted = contradicts(model, v, value, bound) and undercuts(model, v, value, bound, tol)
        return value if is_refuted else None

    def closes(self, tol: float) -> bool:
        """Say whether the best bound closes the gap at the point.

        A scaled argument misses its level by rounding. The user's value includes that error and the
        model's leaves it out, so the model's value is tried too.
        """
        model = self.model
        v = self.v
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
        table = conditions.table(self.model, self.v, negative_gradient, self._on_levels)
        return Certificate(optimal, stationary, feasible, *measures, self.bound.source, table)


def _report(fault: str) -> None:
    warnings.warn(f"cvxpar found a fault in its own work: {fault}.", RuntimeWarning, stacklevel=2)


def without_repairs(
    certificate: Certificate, model: Model, v: Array, seen: Evaluation, allowance: float, tol: float
) -> Certificate:
    """Turn the certificate for repaired quadratic forms into one for the problem as written.

    `seen` holds the values as written, and the repairs raised the optimum by at most `allowance`.
    """
    model = model.with_steps(v)
    value = seen.objective if np.isfinite(certificate.value) else np.inf
    feasible = certificate.feasible
    infeasibility = certificate.infeasibility
    if infeasibility > FEASIBILITY and value < np.inf:  # a repaired constraint is the tighter one
        infeasibility = worst_violation(model, v, seen)
        feasible = infeasibility <= FEASIBILITY
    bound = Bound()
    if allowance < np.inf:
        source = f"{certificate.bound_source}, less the negative eigenvalues' share"
        bound = best_bound(Claim(certificate.lower_bound - allowance, source))
    optimal = feasible and closes(model, v, value, bound, tol)
    gap = value - bound.value if np.isfinite(value) else np.inf
    measures = (value, bound.value, gap, infeasibility, np.nan)
    return Certificate(optimal, optimal, feasible, *measures, bound.source, certificate.table)


def no_point(bound: Bound, value: float = np.inf) -> Certificate:
    """Make the certificate of a solve that ended without a point."""
    gap = 0.0 if value == bound.value else np.inf
    measures = (value, bound.value, gap, np.nan, np.nan)
    return Certificate(False, False, False, *measures, bound.source, conditions.empty_table())


def without_optimum(verdict: Verdict) -> Certificate:
    """Make the certificate of a model that is proved to have no optimum."""
    claim = INFEASIBLE if verdict == "infeasible" else UNBOUNDED
    return no_point(claim, claim.value)
