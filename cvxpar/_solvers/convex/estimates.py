"""How much work each convex method will need on a model, judged by its structure."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxpar._core.base.damped import conjugate_gradient_work
from cvxpar._core.base.work import DENSE_ENTRY, DENSE_FLOP, NONZERO, PAIR
from cvxpar._core.model.thinning import has_many_knots
from cvxpar._run.run import Run
from cvxpar._solvers.interior.method import Preparation, count_increments, takes
from cvxpar._solvers.interior.plans import ITERATIONS

_INTERIOR_CALLS = 330_000  # in one iteration, whatever the size
_INCREMENT = 25.0  # in one iteration, on average, since the far ones are dropped
_COORDINATE = 60.0
_THINNED_SOLVES = 3  # with about `_THINNED_PIECES` each
_THINNED_PIECES = 50

_NEWTON_CALLS = 330_000  # in one Newton step
_NEWTON_ENTRY = 30.0
_COLD_STEPS = 30
_WARM_STEPS = 12
_UNDER_EQUALITIES = 2.5  # times the steps, since their penalty must grow
_GRADIENT_STEPS = 100  # of conjugate gradients in a Newton step, and ten times that with equalities
_SMALL_FACTOR = 400  # unknowns, up to which a dense factor beats conjugate gradients
_UPDATED = 0.1  # the share of a wide matrix's columns that change in a step

_CONIC_CALLS = 3e7  # of CVXPY, and of the checks
_CONIC_ROW = 15_000  # each piece or row, for the whole solve
_CONIC_RISK = 3  # its ordering may fill in more than ours, and exact levels may take more solves


class Estimates:
    """Estimate each method's work. Each estimate is made when it is first needed."""

    def __init__(self, run: Run) -> None:
        self._model = run.model
        self._is_warm = run.start is not None
        self.has_tried_semismooth = False

    @cached_property
    def preparation(self) -> Preparation | None:
        """Return the interior-point method's, or None unless it takes the model as it is."""
        model = self._model
        return Preparation(model) if takes(model) and not has_many_knots(model) else None

    @cached_property
    def _interior_vectors(self) -> float:
        """Return the interior-point method's work without its linear systems."""
        model = self._model
        if has_many_knots(model):
            entries = sum(term.weight.size for term in model.terms)
            return _THINNED_SOLVES * self._vector_work(_THINNED_PIECES * entries)
        return self._vector_work(count_increments(model)) if takes(model) else np.inf

    @property
    def least_interior(self) -> float:
        """Return a floor on that method's work, which takes no planning to find."""
        height, width = self._shape
        if self._is_sparse or height >= width or self._model.smooth.design.index is not None:
            return self._interior_vectors
        return self._interior_vectors + ITERATIONS * (DENSE_FLOP * height + 1) * self._nonzeros

    def _vector_work(self, increments: int) -> float:
        model = self._model
        coordinates = model.size + model.smooth.design.height + len(model.coupling)
        return ITERATIONS * (_INTERIOR_CALLS + _INCREMENT * increments + _COORDINATE * coordinates)

    @cached_property
    def interior(self) -> float:
        if self.preparation:
            return self._interior_vectors + self.preparation.plan.work
        if self._interior_vectors == np.inf:
            return np.inf
        return self._interior_vectors + _THINNED_SOLVES * Preparation(self._model).plan.work

    @cached_property
    def conic(self) -> float:
        """Return the conic solver's work, if the fill of its factor is known."""
        if self.preparation is None:
            return np.inf
        bounds = np.isfinite(self._model.box).any(axis=0).sum()
        rows = max(count_increments(self._model), bounds) + self.preparation.layout.rows.size
        return _CONIC_RISK * (_CONIC_CALLS + _CONIC_ROW * rows + self.preparation.plan.supernodal)

    @property
    def other_than_semismooth(self) -> float:
        return min(self.interior, self.conic)

    @cached_property
    def semismooth(self) -> float:
        has_equalities = len(self._model.coupling) > 0
        steps = _WARM_STEPS if self._is_warm else _COLD_STEPS
        step = self.newton_step
        if self._is_iterative:
            products = _GRADIENT_STEPS * (10 if has_equalities else 1)
            step += products * conjugate_gradient_work(self._nonzeros // 2, self._shape[0])
        return steps * (_UNDER_EQUALITIES if has_equalities else 1) * step

    @cached_property
    def newton_step(self) -> float:
        """Return the work of a semismooth Newton step, without any conjugate gradients."""
        height, width = self._shape
        size = min(height, width)
        work = _NEWTON_CALLS + _NEWTON_ENTRY * (width + height)
        if self._is_sparse:
            work += 10 * NONZERO * self._nonzeros
            gram = PAIR * self._nonzeros**2 / max(height, width) / 2
        else:
            work += 3 * DENSE_ENTRY * self._nonzeros
            gram = DENSE_FLOP * size * self._nonzeros * (_UPDATED if height < width else 1)
        return work if self._is_iterative else work + gram + DENSE_FLOP * size**3 / 3

    @property
    def _shape(self) -> tuple[int, int]:
        model = self._model
        return model.smooth.design.height + len(model.coupling), model.size

    @cached_property
    def _nonzeros(self) -> int:
        design = self._model.smooth.design
        copies = design.height // max(design.block.shape[0], 1)
        return design.block.size * copies + self._model.coupling.matrix.nnz

    @property
    def _is_sparse(self) -> bool:
        height, width = self._shape
        return sp.issparse(self._model.smooth.design.block) or 2 * self._nonzeros < height * width

    @property
    def _is_iterative(self) -> bool:
        return self._is_sparse and min(self._shape) > _SMALL_FACTOR
