"""How far an affine function can go among the points that are no worse than the best so far."""

import cvxpy as cp
import numpy as np

from cvxpar._base.arrays import Array, Matrix
from cvxpar._certificate.witnesses.repair import checked_bound
from cvxpar._certificate.witnesses.solver import run
from cvxpar._conic.program import Program
from cvxpar._control.monitor import Monitor
from cvxpar._model.model import Model
from cvxpar._model.point import NoOptimum

_CEILING_SLACK = 1e-3  # gives the sublevel set an interior, even if the incumbent is optimal
_MAX_REACH = 1e5  # in steps; a solver's tolerances slip through a larger big-M


def upper_limit(model: Model, row: Matrix, offset: Array, monitor: Monitor) -> float:
    """A checked limit on row @ v + offset in the model's relaxation; infinite if none is found."""
    monitor.check_time()
    envelope, incumbent = model.envelope(), monitor.best_value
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
        answer = run(program, problem, monitor.backend())
    except (NoOptimum, cp.SolverError):
        return np.inf
    furthest = -checked_bound(answer.witness, monitor.clock)
    return unit * (furthest + 0.01 * (1 + abs(furthest))) if furthest < _MAX_REACH else np.inf
