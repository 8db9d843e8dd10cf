"""Sequential rounding with error feedback (Babai's method, as in GPTQ), as a beam search."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from cvxpar._core.base.arrays import Array

_CHUNK = 32  # entries whose errors are fed forward at once
_PANEL = 256  # pivots between updates of the whole matrix


@dataclass(frozen=True, eq=False)
class Factor:
    """Hold a Cholesky factor, with matrix[order][:, order] = lower @ lower.T.

    Entries are decided from the last to the first.
    """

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
    """Factor the matrix so that the entries whose rounding costs least are decided last.

    Each pivot is the entry that then costs least. Nothing can make up for the errors of the last
    entries, so they set the loss. Return None if the matrix is not positive definite.
    """
    size = steps.size
    lower = np.zeros((size, size), order="F")
    order = np.empty(size, dtype=int)
    waiting = np.arange(size)
    for start in range(0, size, _PANEL):
        found = _sorted_panel(matrix, steps[waiting])
        if found is None:
            return None
        panel, chosen = found
        lower[waiting, start : start + _PANEL] = panel
        order[start : start + _PANEL] = waiting[chosen]
        rest = np.delete(np.arange(waiting.size), chosen)
        waiting = waiting[rest]
        matrix = matrix[rest].take(rest, axis=1)
        panel = panel[rest]
        matrix -= panel @ panel.T
    return Factor(order, lower.T.take(order, axis=1).T)


def _sorted_panel(matrix: Array, steps: Array) -> tuple[Array, Array] | None:
    """Return the first columns of the factor, and their pivots."""
    count = min(steps.size, _PANEL)
    panel = np.zeros((steps.size, count), order="F")
    order = np.empty(count, dtype=int)
    left = np.diag(matrix).copy()
    for k in range(count):
        j = order[k] = np.argmin(left * steps**2)
        column = matrix[j] - panel[:, :k] @ panel[j, :k]
        if not column[j] > 0:
            return None
        column[order[:k]] = 0
        panel[:, k] = column / np.sqrt(column[j])
        left -= panel[:, k] ** 2
        left[j] = np.inf
    return panel, order


def beam_search(factor: Factor, centre: Array, values: Array, costs: Array, width: int) -> Array:
    """Return good choices for (x - centre)' M (x - centre) / 2 + sum of costs, best first.

    Column j of `values` and `costs` lists the rising options of entry j; an infinite cost bars
    one. The result has a row of option numbers for each choice.
    """
    order = factor.order
    values = (values - centre)[:, order].T
    costs = costs[:, order].T
    beam = _Beam(factor.lower, values, costs)
    for end in range(order.size, 0, -_CHUNK):
        start = max(end - _CHUNK, 0)
        beam.open_chunk(start, end)
        for j in reversed(range(start, end)):
            options, scores = beam.extensions(j)
            beam.keep_best(j, options, scores, width)
        beam.feed_errors_forward()
    return beam.choices(order)


class _Beam:
    """Hold the partial choices, with their scores and the best real value of each open entry.

    Only the targets of the open chunk are kept up to date, so the rest take one matrix product.
    """

    def __init__(self, lower: Array, values: Array, costs: Array) -> None:
        self.lower = lower
        self.values = values
        self.costs = costs
        self.feedback = lower / np.diag(lower)
        nearest_is_best = np.ptp(costs[np.isfinite(costs)]) == 0
        self.tried = min(values.shape[1], 3 if nearest_is_best else 7)  # options near a target
        self.scores = np.zeros(1)
        self.targets = np.zeros((1, len(values)))
        self.trail: list[tuple[Array, Array]] = []

    def open_chunk(self, start: int, end: int) -> None:
        self.start = start
        self.end = end
        self.near = self.targets[:, start:end]
        self.errors = np.zeros(self.near.shape)
        self.origin = np.arange(self.scores.size)

    def extensions(self, j: int) -> tuple[Array, Array]:
        """Return the options of entry j near each partial choice's target, and their scores."""
        values = self.values[j]
        costs = self.costs[j]
        target = self.near[:, j - self.start]
        closest = ((values[1:] + values[:-1]) / 2).searchsorted(target)
        highest = max(np.isfinite(costs).sum() - self.tried, 0)
        options = np.clip(closest - self.tried // 2, 0, highest)[:, None] + np.arange(self.tried)
        miss = self.lower[j, j] * (values[options] - target[:, None])
        return options, self.scores[:, None] + miss * miss / 2 + costs[options]

    def keep_best(self, j: int, options: Array, scores: Array, width: int) -> None:
        scores = scores.ravel()
        at = j - self.start
        is_full = scores.size > width
        keep = np.argpartition(scores, width)[:width] if is_full else np.arange(scores.size)
        keep = keep[np.isfinite(scores[keep])]
        parent = keep // self.tried
        chosen = options.ravel()[keep]
        value = self.values[j, chosen]
        self.scores = scores[keep]
        self.origin = self.origin[parent]
        self.errors = self.errors[parent]
        self.errors[:, at] = value
        self.near = self.near[parent, :at] - value[:, None] * self.feedback[j, self.start : j]
        self.trail.append((parent, chosen))

    def feed_errors_forward(self) -> None:
        start = self.start
        if start:
            shift = blas.dgemm(1.0, self.errors, self.feedback[start : self.end, :start])
            self.targets = self.targets[self.origin, :start] - shift

    def choices(self, order: Array) -> Array:
        state = np.argsort(self.scores, kind="stable")
        choices = np.empty((state.size, order.size), dtype=int)
        for j, (parent, chosen) in enumerate(reversed(self.trail)):
            choices[:, order[j]] = chosen[state]
            state = parent[state]
        return choices
