"""Re-solving a model with the entries near breakpoints held on them."""

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.precision import SOLVER_ACCURACY, TIGHT_GAP
from cvxpar._core.model.feasibility import is_feasible
from cvxpar._core.model.local import face, restricted
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import NoOptimum, Point
from cvxpar._core.model.projection import onto_rows
from cvxpar._proof.bound import allowed_gap
from cvxpar._run.run import Run
from cvxpar._run.subproblems import solve_convex

ON_BREAKPOINT = 1e-10  # in level steps: only rounding keeps such an entry off its breakpoint
_ARRIVED = 1e-7  # in level steps: as near as a re-solve brings an entry that belongs on one


def face_near(model: Model, v: Array, threshold: float) -> Model:
    regions = [face(model, term, term.argument(v), threshold) for term in model.terms]
    flat = restricted(model, regions, v)
    near = [np.abs(v - end) <= threshold * model.units.step for end in model.box]
    ends = np.where(near[0], model.box[0], model.box[1])
    held = (near[0] | near[1]) & (flat.lower < flat.upper)
    return flat.pinned(held, ends) if held.any() else flat


def refit(model: Model, v: Array, threshold: float, run: Run) -> Array | None:
    """The optimum on the face near v, repeated while more entries arrive at breakpoints."""
    best, held = None, (0, 0)
    for _ in range(3):
        flat = face_near(model, v, threshold)
        count = (int(np.sum(flat.lower == flat.upper)), int(flat.rows.equal.sum()))
        if best is not None and count == held:
            break
        try:
            v = solve_convex(run.inner(flat, Point(flat.clip(v)))).v
        except (NoOptimum, cp.SolverError):
            break
        best, held, threshold = onto_rows(flat, v), count, min(threshold, _ARRIVED)
    return best


def no_worse(model: Model, new: Array, old: Array) -> bool:
    """Whether `new` is feasible and as good as `old`, to the accuracy of the solver behind both."""
    value = model.objective(old)
    accuracy = TIGHT_GAP if model.is_numeric else SOLVER_ACCURACY
    slack = allowed_gap(model, old, value, 2 * accuracy)
    return is_feasible(model, new) and (
        model.objective(new) <= value + slack or not is_feasible(model, old)
    )
