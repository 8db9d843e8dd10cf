"""How far an affine function can go among the points that are no worse than the best so far."""

from collections.abc import Iterable

import cvxpy as cp
import numpy as np
from scipy.linalg import cho_solve

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import cholesky, mirrored, selection
from cvxpar._core.base.precision import TINY
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum
from cvxpar._proof.checks.termwise import termwise_bound
from cvxpar._run.run import Run
from cvxpar._solvers.backends.backend import default_backend
from cvxpar._solvers.backends.program import Program
from cvxpar._solvers.witnesses.repair import checked_bound
from cvxpar._solvers.witnesses.solver import solve_program

_CEILING_SLACK = 1e-3  # gives the sublevel set an interior, even if the incumbent is optimal
_SPARE_FAILURES = 4  # convex solves that may find no bound, beyond those that find one
_MAX_DENSE = 2000  # entries
_MAX_INVERSE = 1e8  # the trace, at a unit diagonal, for which the margins cover the rounding
_MAX_BIG_M = 1e5  # in steps; a solver's tolerances slip through a larger big-M


def upper_limit(model: Model, row: Matrix, offset: Array, run: Run) -> float:
    """Return a checked limit on row @ v + offset in the model's relaxation, or else inf."""
    run.check_time()
    envelope = model.envelope()
    incumbent = run.store.value
    program = Program(envelope or model.variant(integer=model.integer & False))
    extra = []
    if envelope and np.isfinite(incumbent):
        arguments = filter(None, map(program.argument, envelope.terms))
        total = program.loss + sum(map(program.convex_penalty, arguments))
        ceiling = (incumbent - program.constant) / program.unit
        extra = [total <= ceiling + _CEILING_SLACK * (1 + abs(ceiling))]
    unit = np.abs(row @ model.units.step).item() or 1.0
    z = program.lift(row / unit, offset / unit)
    problem = cp.Problem(cp.Minimize(-cp.sum(z)), [*program.constraints, *extra])
    try:
        answer = solve_program(program, problem, default_backend(run))
    except (NoOptimum, cp.SolverError):
        return np.inf
    furthest = -checked_bound(answer.witness, run.clock)
    return unit * (furthest + 0.01 * (1 + abs(furthest))) if furthest < _MAX_BIG_M else np.inf


def tighten_by_solves(
    model: Model, sides: Iterable[tuple[int, float]], box: tuple[Array, Array], run: Run
) -> None:
    """Tighten the box in place, on each side (entry, sign), while the solves find bounds."""
    failures = 0
    for entry, sign in sides:
        ends = box[int(sign > 0)]
        line = selection(np.array([entry]), model.size, np.array([sign]))
        limit = upper_limit(model, line, np.zeros(1), run)
        ends[entry] = sign * min(limit, sign * ends[entry])
        failures += 1 if limit == np.inf else -1
        if failures > _SPARE_FAILURES:
            return


def within_ellipsoid(
    model: Model, ceiling: float, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Return tighter bounds on the points whose objective is at most `ceiling`.

    They come back unchanged unless the loss is a strictly convex quadratic and the rest has a
    floor.
    """
    smooth = model.smooth
    zero = np.zeros(model.size)
    rest = model.without_loss().variant(symbolic=model.symbolic)
    ceiling -= termwise_bound(rest).value
    if not (smooth.is_quadratic and ceiling < np.inf and model.size <= _MAX_DENSE):
        return lower, upper
    hessian = mirrored(np.tril(smooth.design.gram(smooth.peak_curvature))) + np.diag(smooth.ridge)
    gradient = smooth.gradient(zero)
    at = np.flatnonzero(hessian.diagonal())
    size = np.sqrt(hessian.diagonal()[at]) + TINY
    factor = cholesky(np.asfortranarray(hessian[np.ix_(at, at)] / size / size[:, None]))
    linear = np.setdiff1d(np.flatnonzero(gradient), at)  # entries with a linear cost alone
    ceiling -= gradient[linear] @ np.where(gradient > 0, lower, upper)[linear]
    if not at.size or factor is None or ceiling == np.inf:
        return lower, upper
    inverse = cho_solve((factor, True), np.eye(at.size))
    if inverse.trace() > _MAX_INVERSE:
        return lower, upper
    inverse /= np.outer(size, size)
    centre = zero.copy()
    centre[at] = -inverse @ gradient[at]
    depth = max(ceiling - smooth.value(centre), 0)
    slack = depth + _CEILING_SLACK * abs(ceiling - smooth.value(zero))
    radius = np.full(model.size, np.inf)
    half_width = np.sqrt(2 * slack * inverse.diagonal())
    radius[at] = 1.01 * half_width + _CEILING_SLACK * np.abs(centre[at])
    return np.maximum(lower, centre - radius), np.minimum(upper, centre + radius)
