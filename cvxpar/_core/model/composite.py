"""A whole model in the form: simple functions of the rows of A v, plus a separable function."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.model.blocks import Budget, Cone, RowBlock, Sum
from cvxpar._core.model.functions import Piecewise
from cvxpar._core.model.separable import Separable
from cvxpar._core.model.smooth import SmoothLoss
from cvxpar._core.model.terms import DirectTerm, Term

NO_BUDGET = -1


@dataclass(frozen=True, eq=False)
class Composite:
    """Hold all of a model besides its smooth rows and its linear rows.

    Block i is part of the budget `owners[i]`, or of the objective. The blocks of the PAR `terms`
    that are not in `separable` come first, and those of the constraints last.
    """

    separable: Separable
    constant: float
    blocks: tuple[RowBlock, ...]
    owners: tuple[int, ...]
    budgets: tuple[Sum, ...]
    terms: tuple[Term, ...]
    cones: tuple[Cone, ...]

    def cone_duals(
        self, slopes: list[Array], budget_multipliers: Array
    ) -> list[list[Array | float]]:
        """Return the duals of the constraints as they were written, from those of the blocks."""
        limits = [cone.limit for cone in self.cones if cone.limit]
        own = iter(slopes[len(slopes) - sum(len(limit.form.blocks) for limit in limits) :])
        multiplier = iter(budget_multipliers)
        duals = []
        for cone, limit in zip(self.cones, limits):
            mine = list(islice(own, len(limit.form.blocks)))
            dual = limit.dual(next(multiplier) if isinstance(limit, Budget) else 1.0, mine)
            shape = cone.atom.shape
            duals.append([dual.reshape(shape, order="F") if shape else dual.item()])
        return duals


def composite(
    smooth: SmoothLoss,
    terms: tuple[Term, ...],
    forms: Sum | None,
    cones: tuple[Cone, ...],
    box: tuple[Array, Array],
    whole: Separable | None,
) -> Composite | None:
    """Build the `Composite`, or return None unless every cone is recognised.

    `forms` is the rest of the loss, if there is any. `whole` is the model's separable part, if that
    holds all of its terms.
    """
    limits = [cone.limit for cone in cones if cone.limit]
    if len(limits) < len(cones):
        return None
    loss = Sum((), smooth.linear, smooth.constant)
    loss = loss + forms if forms else loss
    others: list[Term] = []
    if whole is None:
        separable, others = _separated(terms, replace(smooth, linear=loss.linear), box)
    else:
        separable = replace(whole, linear=loss.linear) if forms else whole
    blocks = [RowBlock.of(t.matrix, t.offset, Piecewise(t.weight, t.pieces)) for t in others]
    blocks += loss.blocks
    owners = [NO_BUDGET] * len(blocks)
    budgets: list[Sum] = []
    for limit in limits:
        owner = NO_BUDGET
        if isinstance(limit, Budget):
            owner = len(budgets)
            budgets.append(limit.form)
        blocks += limit.form.blocks
        owners += [owner] * len(limit.form.blocks)
    parts = (tuple(blocks), tuple(owners), tuple(budgets), tuple(others))
    return Composite(separable, loss.constant, *parts, cones)


def _separated(
    terms: tuple[Term, ...], smooth: SmoothLoss, box: tuple[Array, Array]
) -> tuple[Separable, list[Term]]:
    """Return a separable function of as many terms as it can hold, and the other terms."""
    taken = np.zeros(box[0].size, dtype=bool)
    kept = []
    others = []
    for term in terms:
        if isinstance(term, DirectTerm) and not (term.weight.any() or term.pieces.is_discontinuous):
            continue  # only its walls act, and the bounds hold those
        if isinstance(term, DirectTerm) and _claim(taken, term.column):
            kept.append(term)
        else:
            others.append(term)
    return Separable(tuple(kept), smooth.ridge, smooth.centre, smooth.linear, *box), others


def _claim(taken: Array, entries: Array) -> bool:
    if taken[entries].any() or np.bincount(entries).max() > 1:
        return False
    taken[entries] = True
    return True
