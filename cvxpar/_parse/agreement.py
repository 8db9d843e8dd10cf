"""Whether a model gives the same numbers as the expressions that it was read from."""

from collections.abc import Callable
from functools import partial

import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import absolute_product, dense, flatten
from cvxpar._core.base.precision import ROUNDING
from cvxpar._core.model.blocks import Cone
from cvxpar._core.model.model import Model
from cvxpar._core.model.point import Evaluation
from cvxpar._core.model.units import level_units, probe_direction
from cvxpar._core.symbolic.tree import Tree

# Two ways to compute one number may differ by this share of its terms. A misreading is far larger.
_MISMATCH = 1e-9
_TRIAL_STEP = 0.1  # short, so that a steep term does not drown the others


def agrees_somewhere(
    model: Model, evaluate: Callable[[Array], Evaluation], with_states: Callable[[Array], Array]
) -> bool:
    """Say whether the model agrees with the user's expressions at a trial point.

    The point has no pattern. If it is outside a domain, a positive point is used instead.
    """
    # A recognised loss has no domain and cannot overflow, so any length will do for it.
    unit = model.units.step if model.symbolic or model.cones else level_units(model, default=1.0)
    step = _TRIAL_STEP * unit * probe_direction(model.size)
    v = with_states(model.completed(model.centre + step))
    seen = evaluate(v)
    if seen.objective == np.inf:
        v = with_states(model.completed(np.abs(model.centre) + np.abs(step)))
        seen = evaluate(v)
    return agrees(model.with_steps(v), v, seen)


def agrees(model: Model, v: Array, seen: Evaluation) -> bool:
    """Say whether the model's values at v are those `seen` in the user's expressions."""
    own = model.evaluate(v)
    if not _close(own.objective, seen.objective, lambda: model.rounding(v, True) / ROUNDING):
        return False
    if not _close(own.rows, seen.rows, lambda: absolute_product(model.rows.matrix, _sizes(v))):
        return False
    if not all(_limit_agrees(*each, v) for each in zip(model.cones, seen.cones)):
        return False
    return all(
        _close(dense(ours), dense(theirs), partial(_leaf_size, child, v))
        for node, *arguments in zip(model.cones, own.cones, seen.cones)
        for child, ours, theirs in zip(node.children, *arguments)
    )


def _limit_agrees(cone: Cone, sides: list[Array], v: Array) -> bool:
    if cone.limit is None:
        return True
    left, right = (np.real(flatten(side, cone.atom.shape)) for side in sides)

    def size() -> Array:
        return np.abs(left) + np.abs(right) + _leaf_size(cone, v)

    return _close(cone.limit.excess(v), left - right, size)


def _sizes(v: Array) -> Array:
    """Return the size of each entry of v, for judging rounding errors.

    It has a floor, since an entry also has the rounding of constants that cancel around it, as in
    1 - (1 - x).
    """
    return np.abs(v) + ROUNDING / _MISMATCH


def _leaf_size(tree: Tree, v: Array) -> float:
    return max((leaf.size_at(_sizes(v)).max(initial=0) for leaf in tree.leaves()), default=0.0)


def _close(ours: Array | float, theirs: Array | float, size: Callable[[], Array | float]) -> bool:
    """Say whether two values agree but for rounding, given the `size` of their terms.

    Entries that are not finite are ignored: the two may leave a domain at different points.
    """
    with np.errstate(invalid="ignore"):
        apart = np.abs(np.ravel(ours) - np.ravel(theirs)) - _MISMATCH * np.abs(np.ravel(theirs))
    apart = np.where(np.isfinite(apart), apart, 0)
    return bool(np.all(apart <= 0) or np.all(apart <= _MISMATCH * size()))
