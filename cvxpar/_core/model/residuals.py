"""How far a point is from meeting a constraint that is not linear.

A violation is the relative change in the constraint's arguments that would mend it. CVXPY's own
residuals will not do: some are inexact solves, and the semidefinite one ignores imaginary parts.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxpar._core.base.arrays import Array
from cvxpar._core.base.linalg import dense
from cvxpar._core.base.precision import FEASIBILITY, TINY
from cvxpar._core.model.tolerance import RowTolerance
from cvxpar._core.symbolic.evaluate import constant_value, fresh_copy
from cvxpar._core.symbolic.kinds import COMPARISONS, EQUALITIES, Kind, kind_of
from cvxpar._core.symbolic.tree import Leaf, Node, Tree, nearby_values

Tolerances = Callable[[Leaf], RowTolerance]

_CANCELLED = 1e-3  # the weight of terms that cancel inside an atom, against those that remain
_LEAST_SHARE = 1e-7  # of the usual tolerance; below that lies rounding error


class Violation(NamedTuple):
    relative: float
    scale: float = 0.0  # the largest size that it is relative to


def cone_violation(
    node: Node, v: Array, arguments: list[Array], tolerances: Tolerances
) -> Violation:
    """Return the violation of a constraint whose arguments have the given values at v."""
    arguments = [dense(argument) for argument in arguments]
    with np.errstate(all="ignore"):
        if kind_of(node.atom) in COMPARISONS:
            return _comparison(node, v, arguments, tolerances)
        if not all(np.isfinite(argument).all() for argument in arguments):
            return Violation(np.inf)
        noise = _noise(node, v, tolerances)
        scales = [_scale(*pair, v, tolerances, noise) for pair in zip(node.children, arguments)]
        measure = _CONES.get(kind_of(node.atom), _by_cvxpy)
        relative = np.max(measure(node.atom, arguments, scales), initial=0)
    return Violation(float(relative), max(float(scale.max(initial=0)) for scale in scales))


def _comparison(node: Node, v: Array, sides: list[Array], tolerances: Tolerances) -> Violation:
    kind = kind_of(node.atom)
    signs = (-1,) if kind is Kind.NONNEG else (1, -1)[: len(sides)]
    excess = sum(sign * side for sign, side in zip(signs, sides))
    excess = np.abs(excess) if kind in EQUALITIES else np.real(excess)
    if np.all(excess <= 0):
        return Violation(0.0)
    if not np.all(excess < np.inf):
        return Violation(np.inf)

    def radius(leaf: Leaf) -> Array:
        rows = tolerances(leaf)
        usual = FEASIBILITY * _leaf_scale(leaf, 0.0, v, tolerances)
        is_exact = leaf.shaped(rows.is_exact(v))
        if not is_exact.any():
            return usual
        # An exact row stays as it is, unless its whole value is the rounding of its data.
        size = np.abs(leaf.value(v))
        noise = size * (size <= leaf.shaped(rows.rounding(v)))
        return np.where(is_exact, np.minimum(noise, usual), usual)

    scale = _share(node, v, tolerances) * sum(np.abs(side) for side in sides)
    for sign, side, child in zip(signs, sides, node.children):
        # Only a change that helps counts, so that a pole nearby excuses nothing.
        gains = sign * (side - np.array(nearby_values(child, v, radius)).reshape(-1, *side.shape))
        gains = np.abs(gains) if kind in EQUALITIES else np.real(gains)
        scale = scale + np.nan_to_num(gains, posinf=0).max(axis=0).clip(0) / FEASIBILITY
    violated, scale = np.broadcast_arrays(excess > 0, scale)
    return Violation(float(np.max(excess[violated] / scale[violated])), scale[violated].max())


def _leaf_scale(leaf: Leaf, value: Array | float, v: Array, tolerances: Tolerances) -> Array:
    rows = tolerances(leaf)
    noise = leaf.shaped(rows.floor + _CANCELLED * rows.size(v))
    return np.minimum(np.abs(value) + noise, leaf.shaped(rows.scale(v)))


def _share(node: Node, v: Array, tolerances: Tolerances) -> float:
    """Return the share of the usual tolerance that the constraint gets.

    It is 1, unless levels far from 0 hold down the tolerance of one of the leaves.
    """
    rows = map(tolerances, node.leaves())
    shares = [np.min(each.inexact_scale(v) / (each.size(v) + TINY), initial=1) for each in rows]
    return max(min(shares, default=1), _LEAST_SHARE)


def _noise(node: Node, v: Array, tolerances: Tolerances) -> float:
    """Return the largest floor of a row that is not exact, or else the least of any row."""
    rows = [tolerances(leaf) for leaf in node.leaves()]
    floors = np.concatenate([[], *(each.floor for each in rows)])
    is_inexact = np.concatenate([np.zeros(0, dtype=bool), *(~each.is_exact(v) for each in rows)])
    return floors[is_inexact].max(initial=0) or floors[floors > 0].min(initial=1)


def _scale(tree: Tree, value: Array, v: Array, tolerances: Tolerances, noise: float) -> Array:
    """Return the size that a change in one argument of a cone is relative to.

    An exact row has no floor of its own, and borrows the `noise` of the rest of its cone.
    """
    if isinstance(tree, Leaf):
        rows = tolerances(tree)
        borrowed = np.minimum(np.abs(value) + noise, tree.shaped(rows.inexact_scale(v)))
        own = _leaf_scale(tree, value, v, tolerances)
        is_exact = tree.shaped(rows.is_exact(v) & (rows.floor > 0))
        return np.where(is_exact, borrowed, own) + TINY
    floor = min((tolerances(leaf).floor.max() for leaf in tree.leaves()), default=0.0)
    return np.abs(value) + min(floor, noise) + TINY


def _second_order(cone: cp.Constraint, arguments: list[Array], scales: list[Array]) -> Array:
    def norms(X: Array) -> Array:
        return np.ravel(np.linalg.norm(X, axis=cone.axis if X.ndim == 2 else None))

    excess = norms(arguments[1]) - arguments[0].ravel()
    return excess / (scales[0].ravel() + norms(scales[1]) + TINY)


def _semidefinite(cone: cp.Constraint, arguments: list[Array], scales: list[Array]) -> Array:
    """Return the relative rise in the diagonal that would make the matrix semidefinite.

    Each diagonal entry may rise by a share of its own size, not of the largest.
    """
    root = np.sqrt(np.diagonal(scales[0], axis1=-2, axis2=-1))
    X = np.nan_to_num(arguments[0] / root[..., None] / root[..., None, :])
    return -np.linalg.eigvalsh(X / 2 + X.conj().swapaxes(-1, -2) / 2)[..., 0]


def _exponential(cone: cp.Constraint, arguments: list[Array], scales: list[Array]) -> Array:
    """Return the relative violation of y exp(x / y) <= z.

    It is the least of three repairs: raising z, lowering x, and moving to the face y = 0.
    """
    x, y, z = arguments
    x_scale, y_scale, z_scale = scales
    raising = np.where(y > 0, (y * np.exp(x / y) - z) / z_scale, np.inf)
    lowering = np.where((y > 0) & (z > 0), (x - y * np.log(z / y)) / (x_scale + y), np.inf)
    to_face = np.max([x / x_scale, np.abs(y) / y_scale, -z / z_scale], axis=0)
    return np.min([raising, lowering, to_face], axis=0)


def _power(cone: cp.Constraint, arguments: list[Array], scales: list[Array]) -> Array:
    """Return the relative violation of prod(W ** alpha) >= abs(z) with W >= 0.

    Each column of W belongs to one cone.
    """
    alpha = dense(constant_value(cone.alpha))
    if kind_of(cone) is Kind.POWER_CONE:
        pairs = (arguments[:2], scales[:2], (alpha, 1 - alpha))
        W, W_scale, alpha = (np.reshape(pair, (2, -1)) for pair in pairs)
    else:
        blocks = (block.T if cone.axis else block for block in (arguments[0], scales[0], alpha))
        W, W_scale, alpha = (block.reshape(len(block), -1) for block in blocks)
    mean, raised = (np.prod((W.clip(0) + s * W_scale) ** alpha, axis=0) for s in (0, FEASIBILITY))
    scale = scales[-1].ravel() + (raised - mean) / FEASIBILITY
    return np.maximum((np.abs(arguments[-1]).ravel() - mean) / scale, np.max(-W / W_scale, axis=0))


def _by_cvxpy(cone: cp.Constraint, arguments: list[Array], scales: list[Array]) -> Array:
    residual = fresh_copy(cone, [cp.Constant(argument) for argument in arguments]).residual
    relative = np.asarray(residual) / max(scale.max() for scale in scales)
    return np.maximum(relative, FEASIBILITY / 10)  # it comes from a solver, and is never exact


_CONES: dict[Kind | None, Callable[[cp.Constraint, list[Array], list[Array]], Array]] = {
    Kind.SOC: _second_order,
    Kind.PSD: _semidefinite,
    Kind.EXP_CONE: _exponential,
    Kind.POWER_CONE: _power,
    Kind.POWER_CONE_ND: _power,
}
