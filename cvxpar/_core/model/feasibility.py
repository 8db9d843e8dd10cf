"""Whether a point meets a model's constraints, and by how much it misses."""

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import selection
from cvxpar._core.base.precision import FEASIBILITY, ROUNDING
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Evaluation
from cvxpar._core.model.residuals import Violation, cone_violation
from cvxpar._core.model.rows import LinearRows
from cvxpar._core.model.tolerance import RowTolerance


def row_violations(model: Model, rows: LinearRows, v: Array, value: Array | None = None) -> Array:
    """Return the relative violation of each row, whose `value` at v may be given."""
    excess = rows.excess(rows.value(v) if value is None else value)
    if not excess.any():
        return excess
    with np.errstate(over="ignore"):
        return excess / model.tolerance(rows).scale(v)


def bound_violations(model: Model, v: Array) -> Array:
    """Return the relative distance of each entry beyond its bounds."""
    violations = np.zeros(v.size)
    at = np.flatnonzero((v < model.lower) | (v > model.upper))
    if at.size:
        end = np.clip(v, model.lower, model.upper)[at]
        bounds = LinearRows(selection(at, model.size), -end, np.zeros(at.size, dtype=bool))
        violations[at] = np.abs(v[at] - end) / RowTolerance(bounds, model.resolution).scale(v)
    return violations


def cone_violations(model: Model, v: Array, seen: Evaluation | None = None) -> list[Violation]:
    arguments = seen.cones if seen else [node.arguments(v) for node in model.cones]
    pairs = zip(model.cones, arguments)
    return [cone_violation(node, v, each, model.tolerance) for node, each in pairs]


def outside_atoms(model: Model, v: Array) -> float:
    """Return the largest relative distance by which v lies outside an atom's domain."""
    steps = (cone_violation(n, v, n.arguments(v), model.tolerance) for n in model.domain)
    return max((step.relative for step in steps), default=0.0)


def outside_domain(model: Model, v: Array) -> float:
    """Return the largest relative distance past a wall, into a gap or out of an atom's domain.

    It is 0 if v is inside them all.
    """
    worst = outside_atoms(model, v)
    worst = worst if worst > FEASIBILITY else 0.0
    for term in model.terms:
        if term.pieces.is_discontinuous or np.isfinite(term.pieces.walls).any():
            beyond = term.pieces.distance_outside(term.snapped(v)).max()
            worst = max(worst, beyond / (np.abs(term.pieces.knots).max() or 1.0))
    return float(worst)


def worst_violation(model: Model, v: Array, seen: Evaluation | None = None) -> float:
    """Return the largest relative violation of a constraint, a bound or integrality.

    `seen` replaces the model's own values of the constraints.
    """
    worst = [each.relative for each in cone_violations(model, v, seen)]
    worst.append(bound_violations(model, v).max())
    if len(model.rows):
        value = _as_seen(model, v, seen.rows) if seen else None
        worst.append(row_violations(model, model.rows, v, value).max())
    if gates := model.direct_gates:
        worst.append(row_violations(model, gates.rows, v).max(initial=0))
        for cone in gates.cones:
            worst.append(cone_violation(cone, v, cone.arguments(v), model.tolerance).relative)
    whole = v[model.integer]
    fraction = np.abs(whole - np.round(whole)).max(initial=0)
    worst.append(fraction)
    if 0 < fraction <= FEASIBILITY:  # under a big-M, even this much would open a gate
        worst.append(worst_violation(model, np.where(model.integer, np.round(v), v)))
    return float(max(worst)) if sum(worst) >= 0 else np.inf  # NaN counts as infinite


def _as_seen(model: Model, v: Array, seen: Array) -> Array:
    """Return the user's values of the rows, without the rounding in large terms that cancel."""
    own = model.rows.value(v)
    if np.array_equal(model.rows.excess(own), model.rows.excess(seen)):
        return seen
    return np.where(np.abs(seen - own) <= ROUNDING * model.tolerance(model.rows).size(v), own, seen)


def is_feasible(model: Model, v: Array) -> bool:
    model = model.with_steps(v)
    return worst_violation(model, v) <= FEASIBILITY and not outside_domain(model, v)


def score(model: Model, v: Array) -> float:
    """Return the objective, or infinity if v is not feasible."""
    return model.objective(v) if is_feasible(model, v) else np.inf
