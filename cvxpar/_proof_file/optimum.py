"""The proof's tree as a method, for "global" where no outside solver can take the model."""

import math

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.point import Point
from cvxpar._parse.reader import Reader
from cvxpar._proof.claims import INFEASIBLE, trusted
from cvxpar._proof_file.prover import Prover, target_for
from cvxpar._proof_file.reading import NotCovered
from cvxpar._proof_file.spelling import double_below
from cvxpar._run.run import Run
from cvxpar._run.runner import ask
from cvxpar._run.steps import Goal
from cvxpar._search.exact.global_optimum import finish
from cvxpar._solvers.witnesses.candidates import on_kinks

_SOURCE = "own branch and bound, in exact arithmetic"
_ON_KINK = 1e-6  # of a step: the error in a relaxation's optimum


def search_by_tree(reader: Reader, run: Run) -> bool:
    """Offer the run a bound, and an optimum if the tree ends. Say whether it takes the problem."""
    model = run.model
    store = run.store
    v = store.incumbent
    if v is None:
        v = reader.with_states(model.completed(model.centre))
    try:
        prover = Prover(reader, model, store.on_levels, v, run.clock)
    except NotCovered:
        return False
    witness, values = prover.by_tree(target_for(model, v, store.value, run.options.tol), v)
    if not witness.radius and witness.bound > -math.inf:
        is_empty = witness.bound == math.inf
        # The tree's data are rounded as the model's are, but not in the same way.
        store.prove(
            INFEASIBLE
            if is_empty
            else trusted(double_below(witness.bound), _SOURCE, model.rounding(v))
        )
    if values is not None and not store.is_proved:
        _offer(reader, run, values)
    if store.is_proved and not (store.on_levels or model.is_discontinuous):
        finish(run)
    return True


def _offer(reader: Reader, run: Run, values: dict[int, Array]) -> None:
    """Offer the point on its kinks. If that misses a row, a search from it mends that."""
    model = run.model
    v = reader.completed(model, reader.layout.flat(values))
    v = on_kinks(model, np.where(model.integer, np.round(v), v), _ON_KINK)
    point = Point(reader.completed(model, model.rounded(v) if run.store.on_levels else v))
    run.store.offer(point)
    if not run.store.is_proved:
        ask(Goal.LEVELS if run.store.on_levels else Goal.METHOD, run.searching_from(point))
