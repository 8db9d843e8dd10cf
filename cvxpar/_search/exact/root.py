"""The opening of a search on levels, and its relaxation."""

from dataclasses import replace

from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._proof.claims import INFEASIBLE, UNBOUNDED, Relation, verdicts_to
from cvxpar._proof.derived import Derived
from cvxpar._run.clock import Stop
from cvxpar._run.run import Run
from cvxpar._run.runner import ask
from cvxpar._run.steps import Goal
from cvxpar._run.subproblems import solve_to_guide
from cvxpar._search.exact.branch_and_bound import is_solved
from cvxpar._search.shared.epigraphs import Epigraphs
from cvxpar._search.shared.level_search import Search
from cvxpar._search.shared.lifting import lifted, lifted_point, rounded_entries


def open_search(run: Run) -> Search:
    """Give each general PAR argument an entry of its own, fold epigraphs, and offer the start."""
    model = lifted(run.model)
    start = lifted_point(run.model, run.start.v if run.start else run.model.centre)
    is_lifted = model.size > run.model.size
    derived = Derived(model, Relation.EQUIVALENT)
    if not is_lifted and (epigraphs := Epigraphs.of(model)):
        start = start[epigraphs.is_kept]
        derived = Derived(
            epigraphs.model,
            Relation.EQUIVALENT,
            has_own_rows=True,
            restore=lambda v: run.store.offer(Point(epigraphs.unfolded(v))),
        )
    equivalent = run.derive(derived)
    with verdicts_to(equivalent.store):
        search = Search(equivalent)
    if run.start or not is_lifted:
        search.offer(start)
    return search


def solve_root(search: Search) -> None:
    """Solve the relaxation on the levels' hull for a bound, and offer its rounding."""
    search.root = _root(search)
    search.root_bound = search.store.bound.value
    search.offer_rounding(search.root.v)


def round_general_arguments(search: Search) -> None:
    """Offer the root with the entries under each general argument rounded together."""
    assert search.run.parent is not None
    given = search.run.parent.model
    search.offer(lifted_point(given, rounded_entries(given, search.root.v[: given.size])))


def _root(search: Search) -> Point:
    relaxed = search.relaxed.with_open_gates(search.discrete)
    run = search.run.derive(Derived(relaxed, Relation.RELAXATION, label="relaxation"))
    try:
        root, bound = solve_to_guide(run)
    except NoOptimum as verdict:
        if verdict.status == "infeasible":
            raise
        if search.gates.size:  # they may bar the ray
            return Point(search.incumbent_or_root)
        follow_ray(search.run, search.model.without_loss(), Goal.LEVELS, "search")
        raise
    search.is_root_proved = is_solved(relaxed, root.v, bound)
    return root


def follow_ray(run: Run, flat: Model, goal: Goal, method: str) -> None:
    """Prove the model unbounded or infeasible, given a ray that serves from any of its points.

    `flat` has the same points, and an optimum if it has any.
    """
    inner = run.inner(flat)
    inner.options = replace(inner.options, method=method)
    ask(goal, inner)
    if inner.store.verdict == "infeasible":
        run.store.prove(INFEASIBLE)
    elif inner.store.incumbent is not None:
        run.store.prove(UNBOUNDED)
    else:
        raise Stop(inner.ending)
