"""The convex solvers as steps. Each concludes only if a checked bound proves its point.

A step that `is_final` gives the user's answer, which ends on a vertex. Any other solves a
subproblem, which needs more digits and no vertex.
"""

from dataclasses import replace

import numpy as np

from cvxpar._core.base.precision import FEASIBILITY, SOLVER_ACCURACY, TIGHT_GAP
from cvxpar._core.base.work import Meter, in_words
from cvxpar._core.model.feasibility import is_feasible
from cvxpar._core.model.point import Point
from cvxpar._proof.bound import undercuts
from cvxpar._run.run import Run
from cvxpar._run.steps import Declined
from cvxpar._run.subproblems import solve_convex
from cvxpar._solvers.backends.backend import default_backend, users_backend
from cvxpar._solvers.convex import homotopy, newton
from cvxpar._solvers.convex.active_set import active_set
from cvxpar._solvers.convex.estimates import Estimates
from cvxpar._solvers.convex.exact import finished
from cvxpar._solvers.witnesses.candidates import Progress
from cvxpar._solvers.witnesses.stopping import has_converged
from cvxpar._solvers.witnesses.verdicts import conic_optimum, interior_optimum

_FELL_SHORT = "did not reach the tolerance"
_PATIENCE = 5  # times its estimate, for which the semismooth method may go on
_GAMBLE = 0.1  # of the conic solver's work: with heavy fill, conjugate gradients often need less


def by_active_set(run: Run) -> str | None:
    solved = active_set(run.model, min(run.options.tol, TIGHT_GAP))
    if solved is None:
        return _FELL_SHORT
    point, bound = solved
    run.store.prove(bound)
    run.store.conclude(point)  # it is the only optimum
    run.note(point)
    return None


def by_homotopy(run: Run) -> str | None:
    """Follow the optimum from a neighbouring problem's. Failing that, leave a better start."""
    assert run.start is not None
    point = homotopy.follow(run.model, run.start, run)
    if point and has_converged(run, point, min(run.options.tol, newton.TOL), refine=True):
        run.store.conclude(point)  # its free columns are independent, so it is a vertex
        run.record(point)
        return None
    run.start = point or run.start
    return _FELL_SHORT


def by_semismooth_newton(run: Run, is_final: bool = True) -> str | None:
    """Take Newton steps if they look cheapest, and hand over if they take far more work."""
    work = run.kept(Estimates)
    meter = Meter(_PATIENCE * work.semismooth, lambda: work.other_than_semismooth)
    if work.semismooth > work.least_interior:  # or else the others need no closer look
        if work.conic < min(work.interior, work.semismooth):
            meter = Meter(_GAMBLE * work.conic)
        else:
            _decline_if_costlier(work.semismooth, work.interior)
    return _newton_within(run, meter, is_final)


def by_semismooth_newton_after_all(run: Run) -> str | None:
    if run.kept(Estimates).has_tried_semismooth:
        raise Declined("it has been tried")
    return _newton_within(run, Meter(), is_final=True)


def _decline_if_costlier(own: float, other: float) -> None:
    if own > other:
        raise Declined(f"about {in_words(own)} of work, against {in_words(other)} for another")


def _newton_within(run: Run, meter: Meter, is_final: bool) -> str | None:
    work = run.kept(Estimates)
    work.has_tried_semismooth = True
    point = newton.newton(run, meter, work.newton_step)
    if has_converged(run, point, _tolerance(run, is_final), refine=True):
        run.store.conclude(_on_a_vertex(run, point) if is_final else point)
        return None
    return "overran its estimate, and handed over" if meter.is_over else _FELL_SHORT


class _Iterates:
    """Record the interior-point method's iterates, and keep those that may be its best.

    Testing each for feasibility would cost a third of a step, and matters only if it stops short.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self._last: Progress | None = None
        self._lowest: dict[bool, Progress] = {}  # of those that meet their rows, and of the others

    def observe(self, progress: Progress) -> None:
        self._last = progress
        meets_rows = bool(progress.residual <= FEASIBILITY)
        if progress.value <= self._lowest.get(meets_rows, progress).value:
            self._lowest[meets_rows] = progress
        self._run.log(progress.v, progress.value, progress.residual, progress.gap)
        self._run.check_time()

    def offer(self) -> None:
        run = self._run
        if (last := self._last) is None or run.store.verdict:
            return
        for each in (*self._lowest.values(), last):
            run.store.offer(Point(each.v), each.value)
        if not is_feasible(run.model, last.v):
            run.store.offer(Point(run.model.clip(last.restored())))


def by_interior_point(run: Run, is_final: bool = True, may_decline: bool = True) -> str | None:
    work = run.kept(Estimates)
    if may_decline and work.conic < np.inf:
        _decline_if_costlier(work.interior, work.conic)
    iterates = _Iterates(run)
    options = {"observe": iterates.observe, "start": run.start if is_final else None}
    tol = _tolerance(run, is_final)
    solved = None
    try:
        solved = interior_optimum(run, tol, work.preparation, needs_proof=is_final, **options)
    finally:
        if solved is None and (is_final or run.seconds_left <= 0):
            iterates.offer()
    if solved is None:
        return _FELL_SHORT
    point, bound = solved
    run.store.prove(bound)
    point = _on_a_vertex(run, point) if is_final else point
    run.store.conclude(point)
    run.note(point)  # the crossover is the last iteration
    return None


def by_conic_solver(run: Run) -> None:
    """Call the user's solver, and then put the entries exactly on their levels."""
    model = run.model
    point = conic_optimum(run, users_backend(run), with_bound=not model.has_closed_dual)
    run.store.offer(point)
    run.check_time()
    if run.options.polish:
        exact = finished(model, point, run, on_levels=False)
        value = model.objective(exact.v)
        is_bought = undercuts(model, exact.v, value, run.store.bound, run.options.tol)
        point = point if is_bought else exact
        if model.has_closed_dual and not has_converged(run, point, TIGHT_GAP, refine=True):
            # The solver's accuracy did not show every level; Newton steps find the last few.
            refined = solve_convex(run.inner(model, point))
            point = finished(model, refined, run, on_levels=refined.slopes is not None)
    run.store.conclude(point)
    run.record(point)


def subproblem_by_conic_solver(run: Run, with_bound: bool) -> None:
    run.store.conclude(conic_optimum(run, default_backend(run), with_bound))


def proof_by_conic_solver(run: Run) -> None:
    """Ask whether the problem is hard or has no optimum, and keep our own best point."""
    solved = conic_optimum(run, default_backend(run))
    best = run.store.best
    run.store.conclude(replace(solved, v=best.v) if best else solved)


def _tolerance(run: Run, is_final: bool) -> float:
    return run.options.tol if is_final else min(run.options.tol, SOLVER_ACCURACY)


def _on_a_vertex(run: Run, point: Point) -> Point:
    """Return a proved point moved to a vertex, unless the bound would not prove that too."""
    if not run.options.polish:
        return point
    moved = finished(run.model, point, run, on_levels=True)
    return moved if moved.v is point.v or has_converged(run, moved) else point
