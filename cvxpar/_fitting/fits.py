"""Fitting one target, at one weight on the PAR or along a path of them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxpar._api import path, quantize, solve
from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.linalg import column_squares
from cvxpar._core.base.silence import silenced
from cvxpar._core.function.par import PAR
from cvxpar._core.function.segments import l0
from cvxpar._driver import LimitWarning
from cvxpar._fitting.losses import SampleLoss
from cvxpar._result import Result
from cvxpar._run.clock import INTERRUPTED

_LIGHT_SHRINKAGE = 1e-3  # of the loss's curvature: enough to make the ridge fit unique
_CONSTANT = 1e-12  # a variance below this share of the mean square is rounding


@dataclass(frozen=True, eq=False)
class Target:
    """Hold the samples, the loss and the settings of one fit.

    The samples' weights `share` sum to 1. A y with columns has coefficients for each.
    """

    X: Matrix
    y: Array
    share: Array
    loss: SampleLoss
    fit_intercept: bool
    max_nonzero: int | None = None  # in each column
    start: tuple[Array, Array] | None = None  # coefficients and an intercept


class Fit(NamedTuple):
    coef: Array
    intercept: Array
    result: Result


class _Problem:
    """Hold the CVXPY parts of the problem: the weighted mean loss plus alpha times a penalty."""

    def __init__(self, target: Target) -> None:
        X = target.X
        columns = target.y.shape[1:]
        self.coef = cp.Variable((X.shape[1], *columns))
        intercept_shape = (1, *columns) if columns else ()
        self.intercept = cp.Variable(intercept_shape) if target.fit_intercept else None
        self.alpha = cp.Parameter(nonneg=True, name="alpha")
        # Centring changes only the intercept, and keeps it from being nearly collinear with X.
        centred = target.fit_intercept and not sp.issparse(X)
        self.mean = target.share @ X if centred else np.zeros(X.shape[1])
        score = (X - self.mean if centred else X) @ self.coef
        if self.intercept is not None:
            score = score + self.intercept
        self.loss = target.loss.mean(score, target.y, target.share)
        self.rules = []
        if target.max_nonzero is not None and target.max_nonzero < X.shape[1]:
            self.rules = [cp.sum(l0().elementwise(self.coef), axis=0) <= target.max_nonzero]
        if target.start:
            self.coef.value, intercept = target.start
            if self.intercept is not None:
                moved = intercept + self.mean @ self.coef.value
                self.intercept.value = moved.reshape(self.intercept.shape)

    def penalised(self, penalty: cp.Expression) -> cp.Problem:
        return cp.Problem(cp.Minimize(self.loss + self.alpha * penalty), self.rules)

    def read(self, result: Result) -> Fit:
        _raise_if_interrupted(result)
        if not result._values:
            raise ValueError(f"The fit has no answer ({result.status}); is the PAR bounded below?")
        coef = result[self.coef]
        if self.intercept is None:
            return Fit(coef, np.zeros(coef.shape[1:]), result)
        intercept = result[self.intercept] - self.mean @ coef
        return Fit(coef, np.reshape(intercept, coef.shape[1:]), result)


def _raise_if_interrupted(result: Result) -> None:
    """Raise KeyboardInterrupt if Ctrl-C ended the solve.

    A solve keeps its best point after Ctrl-C. A fit must stop, or the next fold would start.
    """
    if result.message.startswith(INTERRUPTED):
        raise KeyboardInterrupt


def fit_path(
    target: Target, par: PAR, alphas: Array, on_levels: bool, options: dict[str, Any]
) -> list[Fit]:
    """Return the fit at each alpha."""
    parts = _Problem(target)
    problem = parts.penalised(par(parts.coef))
    results: list[Result] = []
    with silenced(LimitWarning):  # a ConvergenceWarning follows
        if on_levels:
            for alpha in alphas:
                parts.alpha.value = alpha
                has_start = bool(results or target.start)
                results.append(quantize(problem, warm_start=has_start, **options))
                _raise_if_interrupted(results[-1])
        else:
            results = list(path(problem, parts.alpha, alphas, **options))
    if len(results) < len(alphas):  # only Ctrl-C cuts a path short
        raise KeyboardInterrupt
    return [parts.read(result) for result in results]


def ridge_fit(target: Target) -> Array:
    """Return lightly shrunk coefficients, whose range sets the default levels."""
    parts = _Problem(target)
    squares = column_squares(target.X, target.share)
    spread = np.mean(squares - (target.X.T @ target.share) ** 2)
    spread = spread if spread > _CONSTANT * np.mean(squares) else 1.0
    parts.alpha.value = _LIGHT_SHRINKAGE * spread * target.loss.curvature(target.y, target.share)
    with silenced(LimitWarning):  # a rough range will do
        return parts.read(solve(parts.penalised(cp.sum_squares(parts.coef) / 2), n_jobs=1)).coef


def steepest_slope(target: Target) -> float:
    """Estimate the loss's largest slope along a coefficient, when all are 0."""
    slopes = target.loss.first_slope(target.y, target.share, target.fit_intercept)
    return float(np.abs(target.X.T @ (slopes.T * target.share).T).max())
