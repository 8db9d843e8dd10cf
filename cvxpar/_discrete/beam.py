"""Sequential rounding with error feedback (Babai's method, as in GPTQ), as a beam search."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from cvxpar._base.arrays import Array

_CHUNK = 32  # entries whose errors are fed forward at once


@dataclass(frozen=True, eq=False)
class Factor:
    """matrix[order][:, order] = lower @ lower.T. Entries are decided from the last to the first."""

    order: Array
    lower: Array

    def solve(self, rhs: Array) -> Array:
        x = np.empty(rhs.size)
        x[self.order] = lapack.dpotrs(self.lower, rhs[self.order], lower=True)[0]
        return x


def factor_in_order(matrix: Array, order: Array) -> Factor | None:
    lower, failed = lapack.dpotrf(matrix[np.ix_(order, order)], lower=True)
    return None if failed else Factor(order, lower)


def factor_sorted(matrix: Array, steps: Array) -> Factor | None:
    """Pivot on the entry whose rounding costs least, so that those which cost least come last.

    Nothing can make up for the errors of the last entries, so they set the loss.
    """
    size = steps.size
    lower, order = np.zeros((size, size), order="F"), np.empty(size, dtype=int)
    left = np.diag(matrix).copy()
    for k in range(size):
        j = order[k] = np.argmin(left * steps**2)
        column = matrix[j] - blas.dgemv(1.0, lower[:, :k], lower[j, :k]) if k else matrix[j].copy()
        if not column[j] > 0:
            return None
        column[order[:k]] = 0
        lower[:, k] = column / np.sqrt(column[j])
        left -= lower[:, k] ** 2
        left[j] = np.inf
    return Factor(order, np.asfortranarray(lower[order]))


def beam_search(
    factor: Factor,
    centre: Array,
    values: Array,
    costs: Array,
    width: int,
    limits: tuple[Array, Array] | None = None,
) -> Array:
    """Good choices for (x - centre)' M (x - centre) / 2 + sum of costs, best first.

    Column j of `values` and `costs` lists the rising options of entry j; an infinite cost bars
    one. The result has a row of option numbers for each choice. With `limits` = (G, h), choices
    that can no longer meet G (x - centre) <= h are dropped while others remain.
    """
    order, lower = factor.order, factor.lower
    values, costs = (values - centre)[:, order].T, costs[:, order].T
    size, options = values.shape
    feedback = lower / np.diag(lower)
    pruner = _Pruner(limits[0][:, order], limits[1], values) if limits and limits[1].size else None
    reach = min(options, 3 if np.ptp(costs[np.isfinite(costs)]) == 0 and not pruner else 7)
    scores, targets = np.zeros(1), np.zeros((1, size))
    trail = []
    for end in range(size, 0, -_CHUNK):
        start = max(end - _CHUNK, 0)
        # Within a chunk only its own targets are kept up to date.
        near, errors = targets[:, start:end], np.zeros((scores.size, end - start))
        origin = np.arange(scores.size)
        for j in reversed(range(start, end)):
            target = near[:, j - start]
            closest = ((values[j, 1:] + values[j, :-1]) / 2).searchsorted(target)
            first = np.clip(closest - reach // 2, 0, max(np.isfinite(costs[j]).sum() - reach, 0))
            option = first[:, None] + np.arange(reach)
            miss = lower[j, j] * (values[j, option] - target[:, None])
            total = scores[:, None] + miss * miss / 2 + costs[j, option]
            total = (pruner.barred(j, values[j, option], total) if pruner else total).ravel()
            keep = (
                np.argpartition(total, width)[:width]
                if total.size > width
                else np.arange(total.size)
            )
            keep = keep[np.isfinite(total[keep])]
            parent, chosen = keep // reach, option.ravel()[keep]
            scores, origin, errors = total[keep], origin[parent], errors[parent]
            errors[:, j - start] = values[j, chosen]
            near = near[parent, : j - start] - values[j, chosen][:, None] * feedback[j, start:j]
            if pruner:
                pruner.advance(j, parent, values[j, chosen])
            trail.append((parent, chosen))
        if start:
            targets = targets[origin, :start] - blas.dgemm(1.0, errors, feedback[start:end, :start])
    state = np.argsort(scores, kind="stable")
    choices = np.empty((state.size, size), dtype=int)
    for j, (parent, chosen) in enumerate(reversed(trail)):
        choices[:, order[j]], state = chosen[state], parent[state]
    return choices


class _Pruner:
    """Tracks G x for each partial choice, against the least that the open entries can add."""

    def __init__(self, matrix: Array, limit: Array, values: Array) -> None:
        least = np.minimum(matrix * values[:, 0], matrix * values[:, -1])
        self.matrix, self.room = matrix, limit[:, None] - (np.cumsum(least, axis=1) - least)
        self.sums = np.zeros((1, limit.size))

    def barred(self, j: int, values: Array, total: Array) -> Array:
        sums = self.sums[:, None, :] + values[:, :, None] * self.matrix[:, j]
        pruned = np.where(np.any(sums > self.room[:, j], axis=2), np.inf, total)
        return pruned if np.isfinite(pruned).any() else total

    def advance(self, j: int, parent: Array, values: Array) -> None:
        self.sums = self.sums[parent] + values[:, None] * self.matrix[:, j]
