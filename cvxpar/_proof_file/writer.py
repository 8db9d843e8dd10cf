"""Writing a proof about a point, or that there is none, and returning the certificate it proves."""

import contextlib
import math
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import EPS
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._parse.reader import Reader
from cvxpar._parse.write_back import constraint_duals
from cvxpar._proof.bound import Bound
from cvxpar._proof.certificate import Certificate
from cvxpar._proof.judge import no_point
from cvxpar._proof_file.claims import claim_of, claim_of_no_point, write
from cvxpar._proof_file.prover import Prover, Target, Witness, target_for
from cvxpar._run.clock import Stop
from cvxpar._run.run import Run
from cvxpar._run.runner import ask
from cvxpar._run.steps import Goal
from cvxpar._run.subproblems import solve_with_bound

_SOURCE = "proof file, in exact arithmetic"
_CONVEX_SHARE = 0.5  # of the time, for the optimum from which a convex problem's witness starts


def prove_infeasible(reader: Reader, run: Run, path: Path) -> Certificate | None:
    """Write a proof that there is no feasible point, or nothing if none is found."""
    v = reader.with_states(run.model.completed(run.model.centre))
    prover = Prover(reader, run.model, run.store.on_levels, v, run.clock)
    witness = prover.by_tree(target_for(run.model, v, np.inf, run.options.tol), None)[0]
    if _confirmed(witness, run).bound < math.inf:
        return None
    _write(prover, None, witness, claim_of_no_point(witness), path, run)
    return replace(no_point(Bound()), lower_bound=np.inf, gap=0.0, bound_source=_source(witness))


def prove_point(reader: Reader, run: Run, v: Array, judged: Certificate, path: Path) -> Certificate:
    """Write a proof about v, of which `judged` is the certificate in floating point."""
    model = run.model
    tol = run.options.tol
    sign = reader.sign
    prover = Prover(reader, model, run.store.on_levels, v, run.clock)
    measure = prover.measure(v) if np.isfinite(judged.value) else None
    value = float(int(sign) * measure.most) if measure else np.inf
    target = target_for(model, v, value if judged.feasible else np.inf, tol)
    if target.value < np.inf:  # the floats that the tolerance was made for have their rounding
        target = target._replace(gap=target.gap + abs(value - judged.value))
    witness = _confirmed(_witness(prover, reader, run, target), run, judged.lower_bound)
    if witness.bound == math.inf and not judged.feasible:
        if witness.radius:  # it is about v, which the file will not hold
            witness = prover.by_tree(target, None)[0]
        if witness.bound == math.inf:
            _write(prover, None, witness, claim_of_no_point(witness), path, run)
            return replace(judged, lower_bound=np.inf, gap=np.inf, bound_source=_source(witness))
        witness = witness._replace(bound=-math.inf, radius={})

    tolerances = _tolerances(target, tol)
    tolerances["violation"] = prover.allowed_violation(v)
    claim = claim_of(sign, measure, witness, tolerances, judged.feasible)
    _write(prover, v, witness, claim, path, run)
    value = np.inf if claim["value"] is None else sign * claim["value"]
    bound = -np.inf if claim["lower_bound"] is None else sign * claim["lower_bound"]
    return replace(
        judged,
        optimal=claim["optimal"],
        stationary=judged.stationary or claim["optimal"],
        value=value,
        lower_bound=bound,
        gap=value - bound,
        bound_source=_source(witness),
    )


def _confirmed(witness: Witness, run: Run, known: float = -math.inf) -> Witness:
    """Lower a bound that holds in a radius to what floating point proves of every point.

    Such a bound is true as stated, but a reader could miss a far better point beyond the radius.
    """
    if not witness.radius or witness.bound <= known:
        return witness
    with contextlib.suppress(cp.SolverError, Stop):
        ask(Goal.BOUND, run)
    known = max(known, run.store.claim.value)
    if known == -math.inf:
        return witness._replace(bound=known, radius={})
    return witness if witness.bound <= known else witness._replace(bound=Fraction(known))


def _tolerances(target: Target, tol: float) -> dict[str, float]:
    """Split the allowed gap into `tol` of the value, or less beside a constant, and the rest."""
    size = abs(target.value)
    if size == np.inf:
        return {"relative_gap": tol, "absolute_gap": 0.0}
    relative = min(tol, target.gap / size) if size else tol
    absolute = max(target.gap - relative * size, 0) + 4 * EPS * size
    return {"relative_gap": float(relative), "absolute_gap": float(absolute)}


def _witness(prover: Prover, reader: Reader, run: Run, target: Target) -> Witness:
    model = run.model
    if model.is_convex and not (model.has_integers or run.store.on_levels):
        optimum = None
        with contextlib.suppress(NoOptimum, cp.SolverError, Stop), run.clock.share(_CONVEX_SHARE):
            optimum = solve_with_bound(run.inner(model))[0]
        if optimum is not None:
            return _from_optimum(prover, reader, run, target, optimum)
    return prover.by_tree(target, target.v)[0]


def _from_optimum(
    prover: Prover, reader: Reader, run: Run, claimed: Target, optimum: Point
) -> Witness:
    """Aim at the claimed point's value if that is about the optimum, and else at the optimum."""
    v = reader.with_states(optimum.v)
    target = target_for(run.model, v, run.model.objective(v), run.options.tol)
    if claimed.value - claimed.gap <= target.value:
        target = claimed._replace(v=v)
    duals = (next(iter(each)) for each in constraint_duals(reader, optimum))
    by_id = {constraint.id: dual for constraint, dual in zip(reader.constraints, duals)}
    return prover.from_optimum(target, by_id, claimed.v)


def _write(
    prover: Prover, v: Array | None, witness: Witness, claim: dict[str, Any], path: Path, run: Run
) -> None:
    if run.clock.interrupted:
        raise KeyboardInterrupt
    point = None if v is None else prover.by_name(prover.flat(v))
    problem = prover.graph.spelled
    write(
        {"format": 1, "claim": claim, "problem": problem, "point": point, "witness": witness.items},
        path,
    )


def _source(witness: Witness) -> str:
    if witness.bound == -math.inf:
        return Bound.source
    radii = ", ".join(f"{size:g} for {name}" for name, size in list(witness.radius.items())[:3])
    return _SOURCE + (f", within a radius of {radii}" if radii else "")
