"""The routes of a convex model: the quickest solver whose answer a checked bound proves."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from cvxpar._core.model.functions import Piecewise
from cvxpar._routes.common import BOUND_CHECK, share
from cvxpar._run.parallel import by_columns
from cvxpar._run.run import Run
from cvxpar._run.steps import Goal, Need, Route, Step
from cvxpar._solvers.convex import steps
from cvxpar._solvers.convex.homotopy import is_dense_least_squares
from cvxpar._solvers.first_order.gradient import improve_by_gradients
from cvxpar._solvers.witnesses.multipliers import with_bound_multipliers

# Coordinates (entries and rows) whose dense inverse costs less than any other method.
_FEW_COORDINATES = 300
# Coordinates that the active-set method may have at all. Their dense matrix takes 70 MB.
_MAX_COORDINATES = 3000
# The share of a relaxation's time that is kept for gradient steps, which gain fastest at first.
_GRADIENT_SHARE = 0.3


def _is_kinked_quadratic(run: Run) -> bool:
    composite = run.model.composite
    smooth = run.model.smooth
    if composite is None or composite.budgets or not smooth.is_quadratic:
        return False
    curved = smooth.design.height + np.count_nonzero(smooth.ridge)
    is_kinked = all(isinstance(block.function, Piecewise) for block in composite.blocks)
    return curved >= run.model.size and is_kinked


def _has_cheap_inverse(run: Run) -> bool:
    """Say whether a dense matrix on all the coordinates is small, or no larger than the data."""
    model = run.model
    design = model.smooth.design
    assert model.composite is not None
    rows = sum(block.offset.size for block in model.composite.blocks)
    size = model.size + len(model.coupling) + rows
    if size <= _FEW_COORDINATES:
        return True
    is_dense = design.index is None and not sp.issparse(design.block)
    data = design.height * model.size * is_dense
    if not model.has_closed_dual:  # the interior-point method stores every piece
        data += sum(term.weight.size * term.pieces.kinks.size for term in model.terms)
    return size**2 <= min(data, _MAX_COORDINATES**2)


_SMALL_QUADRATIC = (
    Need(_is_kinked_quadratic, "it is not a strictly convex quadratic with kinks and linear rows"),
    Need(_has_cheap_inverse, "a dense inverse would cost too much"),
)
_UNLIMITED = Need(
    lambda run: run.seconds_left > 0 and not run.options.max_iter,
    "it has no iterations for a limit to end",
)
_NEIGHBOUR = (
    Need(
        lambda run: run.start and run.start.slopes is not None,
        "there is no earlier optimum of a path",
    ),
    Need(lambda run: is_dense_least_squares(run.model), "it is not dense least squares"),
)
_CLOSED_DUAL = Need(
    lambda run: run.model.has_closed_dual,
    "it is not a smooth loss of penalised entries under equalities and bounds",
)
_COMPOSITE = Need(lambda run: run.model.composite, "some atom is not a function that it knows")

_HOMOTOPY = Step("homotopy", steps.by_homotopy, (*_NEIGHBOUR, _CLOSED_DUAL))
_SEMISMOOTH = Step("semismooth Newton", steps.by_semismooth_newton, (_CLOSED_DUAL,))
_INTERIOR = Step("interior point", steps.by_interior_point, (_COMPOSITE,))
_AFTER_ALL = Step(
    "semismooth Newton, after all", steps.by_semismooth_newton_after_all, (_CLOSED_DUAL,)
)
_CONIC = Step("conic solver", steps.by_conic_solver)

AUTOMATIC: Route[Run] = Route(
    (
        BOUND_CHECK,
        Step("active set", steps.by_active_set, (*_SMALL_QUADRATIC, _UNLIMITED)),
        _HOMOTOPY,
        _SEMISMOOTH,
        _INTERIOR,
        replace(_CONIC, method="conic"),
    )
)
NEWTON: Route[Run] = Route(
    (
        BOUND_CHECK,
        _HOMOTOPY,
        _SEMISMOOTH,
        Step("interior point", partial(steps.by_interior_point, may_decline=False)),
        _AFTER_ALL,
        Step("conic solver's proof", steps.proof_by_conic_solver),
    )
)
CONIC: Route[Run] = Route((BOUND_CHECK, _CONIC))


def _subproblem(with_bound: bool) -> Route[Run]:
    def inner(step: Step[Run]) -> Step[Run]:
        return replace(step, work=partial(step.work, is_final=False))  # type: ignore[call-arg]

    return Route(
        (
            BOUND_CHECK,
            Step("active set", steps.by_active_set, _SMALL_QUADRATIC),
            inner(_SEMISMOOTH),
            inner(_INTERIOR),
            Step("conic solver", partial(steps.subproblem_by_conic_solver, with_bound=with_bound)),
        )
    )


SUBPROBLEM = _subproblem(with_bound=False)
SUBPROBLEM_WITH_BOUND = _subproblem(with_bound=True)

_UNCONSTRAINED = Need(
    lambda run: run.model.has_closed_dual and not len(run.model.coupling),
    "it is not a smooth loss of penalised entries under bounds alone",
)


def _time_for_gradients(run: Run) -> float:
    is_slow = _UNCONSTRAINED.holds(run) and run.seconds_left < np.inf
    return share(_GRADIENT_SHARE)(run) if is_slow and run.options.method != "global" else 0.0


GUIDE = replace(
    SUBPROBLEM_WITH_BOUND,
    reserve=_time_for_gradients,
    rescue=Step("gradient steps", improve_by_gradients, (_UNCONSTRAINED,)),
)


def _each_column(run: Run) -> None:
    run.store.conclude(with_bound_multipliers(run.model, by_columns(Goal.METHOD, run)))


# For a matrix variable whose columns are independent, whatever the method for each.
BY_COLUMNS: Route[Run] = Route((BOUND_CHECK, Step("each column alone", _each_column)))
