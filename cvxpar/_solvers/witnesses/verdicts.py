"""The work on a continuous model that can prove it infeasible or unbounded, or else a bound."""

from typing import Any

from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._proof.bound import Bound
from cvxpar._proof.claims import UNBOUNDED, Relation, verdicts_to
from cvxpar._proof.derived import Derived
from cvxpar._run.run import Run
from cvxpar._run.subproblems import solve_convex, solve_to_guide, solve_with_bound
from cvxpar._solvers.backends.backend import Backend
from cvxpar._solvers.interior.method import Preparation
from cvxpar._solvers.witnesses.interior import interior_minimum
from cvxpar._solvers.witnesses.minimum import minimize, proved_minimum


def check_bounds(run: Run) -> None:
    """Prove the model infeasible if its bounds cannot be met, or one row cannot within them."""
    with verdicts_to(run.store):
        run.model.check_box()


def interior_optimum(
    run: Run, tol: float, preparation: Preparation | None, **options: Any
) -> tuple[Point, Bound] | None:
    """Return what `interior_minimum` does for the run's model. Raises `NoOptimum` if infeasible."""
    with verdicts_to(run.store):
        return interior_minimum(run.model, run.clock, tol, preparation=preparation, **options)


def conic_optimum(run: Run, backend: Backend, with_bound: bool = True) -> Point:
    """Return a conic solver's optimum of the convex model. Raises `NoOptimum` if there is none."""
    with verdicts_to(run.store):
        if not with_bound:
            return minimize(run.model, backend)
        point, bound = proved_minimum(run.model, backend, run.options.tol)
    run.store.prove(bound)
    return point


def relaxation(run: Run, is_guide: bool = False) -> Point | None:
    """Return the optimum with each PAR replaced by its convex envelope, which proves a bound.

    The envelope has the PAR's walls and end slopes, so its ray serves the model too. A model
    with gaps or integers may have no point from which to follow that ray, so nothing is claimed.
    A relaxation that `is_guide` to a search may be cut short.
    """
    model = run.model
    envelope = model.envelope()
    if envelope is None:
        return None
    try:
        solve = solve_to_guide if is_guide else solve_with_bound
        return solve(run.derive(Derived(envelope, Relation.RELAXATION)))[0]
    except NoOptimum as verdict:
        if verdict.status == "unbounded" and model.is_discontinuous:
            return None
        if verdict.status == "unbounded" and not model.has_integers:
            run.store.prove(UNBOUNDED)
        raise


def bound_or_verdict(run: Run) -> None:
    """Solve the relaxation. If there is none, ask whether the constraints can be met at all."""
    if relaxation(run) is None and run.store.incumbent is None:
        flat = run.model.without_costs()
        inner = run.inner(flat.envelope() or flat.variant(terms=()))
        with verdicts_to(run.store):
            solve_convex(inner)
