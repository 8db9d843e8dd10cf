"""scikit-learn estimators. Each builds a CVXPY problem and calls `solve`, `quantize` or `path`."""

from __future__ import annotations

import warnings
from functools import partial
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import expit, log_expit, softmax

from cvxpar._api import path, quantize, solve
from cvxpar._base.arrays import Array, Matrix
from cvxpar._base.clock import INTERRUPTED
from cvxpar._base.extras import require
from cvxpar._base.linalg import column_squares, sorted_sparse
from cvxpar._control.parallel import parallel_map
from cvxpar._driver import LIMIT_WARNING
from cvxpar._function.families import ridge
from cvxpar._function.par import PAR
from cvxpar._result import Result

require("sklearn", "sklearn", "cvxpar.estimators")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv
from sklearn.utils._param_validation import Interval
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

__all__ = ["PARClassifier", "PARClassifierCV", "PARRegressor", "PARRegressorCV"]
_LIGHT_SHRINKAGE = 1e-3  # of the features' variance: enough to make the ridge fit unique
_CONSTANT = 1e-12  # a variance below this share of the mean square is rounding
_PATH_DEPTH = 1e-4  # the last default alpha over the first, as in glmnet


class _Fit:
    """The problem for one target: the weighted mean loss plus alpha times a penalty."""

    def __init__(self, X: Matrix, y: Array, weight: Array, logistic: bool, intercept: bool) -> None:
        self.coef, self.intercept = cp.Variable(X.shape[1]), cp.Variable() if intercept else None
        self.alpha = cp.Parameter(nonneg=True, name="alpha")
        # Centring changes only the intercept, and keeps it from being nearly collinear with X.
        centred = intercept and not sp.issparse(X)
        self.mean = np.average(X, axis=0, weights=weight) if centred else np.zeros(X.shape[1])
        score = (X - self.mean if centred else X) @ self.coef
        score = score + self.intercept if intercept else score
        losses = cp.logistic(cp.multiply(-y, score)) if logistic else cp.square(score - y) / 2
        self.loss = (weight / weight.sum()) @ losses

    def problem(self, penalty: cp.Expression) -> cp.Problem:
        return cp.Problem(cp.Minimize(self.loss + self.alpha * penalty))

    def read(self, result: Result) -> tuple[Array, float]:
        _raise_if_interrupted(result)
        if not result._values:
            raise ValueError(f"The fit has no answer ({result.status}); is the PAR bounded below?")
        coef = result[self.coef]
        return coef, 0.0 if self.intercept is None else float(
            result[self.intercept] - self.mean @ coef
        )


def _raise_if_interrupted(result: Result) -> None:
    """A solve keeps its best point after Ctrl-C. A fit must stop, or the next fold would start."""
    if result.message.startswith(INTERRUPTED):
        raise KeyboardInterrupt


def _fit_target(
    data: tuple[Any, ...], par: PAR, alphas: Array, on_levels: bool, options: dict[str, Any]
) -> list[tuple[Array, float, Result]]:
    """(coefficients, intercept, result) at each alpha."""
    fit = _Fit(*data)
    problem = fit.problem(par(fit.coef))
    results: list[Result] = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", LIMIT_WARNING)  # a ConvergenceWarning follows
        if on_levels:
            for fit.alpha.value in alphas:
                results.append(quantize(problem, warm_start=bool(results), **options))
                _raise_if_interrupted(results[-1])
        else:
            results = list(path(problem, fit.alpha, alphas, **options))
    if len(results) < len(alphas):  # only Ctrl-C cuts a path short
        raise KeyboardInterrupt
    return [(*fit.read(result), result) for result in results]


def _ridge_fit(data: tuple[Any, ...]) -> Array:
    """Lightly shrunk coefficients, whose range sets the default levels."""
    X, _, weight, *_ = data
    fit, share = _Fit(*data), weight / weight.sum()
    spread = np.mean(column_squares(X, share) - (X.T @ share) ** 2)
    varies = spread > _CONSTANT * np.mean(column_squares(X, share))
    fit.alpha.value = _LIGHT_SHRINKAGE * (spread if varies else 1.0)
    return fit.read(solve(fit.problem(cp.sum_squares(fit.coef) / 2)))[0]


class _PARModel(BaseEstimator):
    _parameter_constraints: ClassVar[dict[str, Any]] = {
        "par": [PAR, None],
        "alpha": [Interval(Real, 0, None, closed="left")],
        "alphas": [Interval(Integral, 1, None, closed="left"), "array-like"],
        "cv": ["cv_object"],
        "n_levels": [Interval(Integral, 2, None, closed="left")],
        "fit_intercept": ["boolean"],
        "quantize": ["boolean"],
        "tol": [Interval(Real, 0, None, closed="neither")],
        "max_iter": [Interval(Integral, 1, None, closed="left"), None],
        "time_limit": [Interval(Real, 0, None, closed="left"), None],
        "random_state": ["random_state"],
        "n_jobs": [Integral, None],
    }

    def __init__(
        self,
        par: PAR | None = None,
        alpha: float = 0.01,
        *,
        n_levels: int = 15,
        fit_intercept: bool = True,
        quantize: bool = False,
        tol: float = 1e-6,
        max_iter: int | None = None,
        time_limit: float | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.par, self.alpha, self.n_levels = par, alpha, n_levels
        self.fit_intercept, self.quantize = fit_intercept, quantize
        self.tol, self.max_iter, self.time_limit = tol, max_iter, time_limit
        self.random_state, self.n_jobs = random_state, n_jobs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the coefficients to dense, sparse or DataFrame input.

        If it fails or is interrupted, the estimator stays as it was.
        """
        before = dict(vars(self))
        try:
            self._fit(X, y, sample_weight)
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        self._validate_params()
        checks = {"accept_sparse": ("csr", "csc"), "dtype": np.float64}
        X, y = validate_data(self, X, y, y_numeric=not is_classifier(self), **checks)
        weight = _check_sample_weight(sample_weight, X, dtype=np.float64, ensure_non_negative=True)
        if not weight.any():
            raise ValueError("sample_weight is all zero; give at least one sample a weight.")
        X, targets = (
            sp.csr_array(sorted_sparse(X)) if sp.issparse(X) else X,
            self._targets(y, weight),
        )
        everything = np.arange(len(y))
        self.par_ = self.par or self._default_par(self._data(X, targets, weight, everything))
        alpha = self._alpha(X, y, targets, weight)
        fits = self._fits(self._data(X, targets, weight, everything), np.array([alpha]))
        coefs, intercepts, results = zip(*(each[0] for each in fits))
        self._store(np.array(coefs), np.array(intercepts))
        self.result_ = results[0] if len(results) == 1 else list(results)
        self.levels_ = self.par_.levels
        self.quantization_rate_ = float(np.mean([result.quantization_rate for result in results]))
        self.n_iter_ = max(result.iterations for result in results)

    def _alpha(self, X: Matrix, y: Array, targets: Array, weight: Array) -> float:
        return self.alpha

    def _data(self, X: Matrix, targets: Array, weight: Array, rows: Array) -> list[tuple[Any, ...]]:
        """The arguments of `_Fit` for each target, on the listed rows that have weight."""
        rows = rows[weight[rows] > 0]
        X = X if np.array_equal(rows, np.arange(X.shape[0])) else X[rows]
        return [
            (X, y[rows], weight[rows], is_classifier(self), self.fit_intercept) for y in targets
        ]

    def _default_par(self, datas: list[tuple[Any, ...]]) -> PAR:
        """A ridge PAR on even levels that span a lightly shrunk fit."""
        fits = parallel_map((partial(_ridge_fit, data) for data in datas), self.n_jobs)
        reach = max(np.abs(coef).max() for coef in fits) or 1.0
        # Rounded, so that noise in the fit's last digits does not move the levels.
        step = float(f"{2 * reach / (self.n_levels - 1):.2g}")
        return ridge((np.arange(self.n_levels) - (self.n_levels - 1) / 2) * step)

    def _fits(self, datas: list[tuple[Any, ...]], alphas: Array) -> list[Any]:
        state = self.random_state
        seed = int(state.randint(2**31)) if isinstance(state, np.random.RandomState) else state
        options = {"tol": self.tol, "max_iter": self.max_iter, "time_limit": self.time_limit}
        options |= {"seed": seed, "n_jobs": self.n_jobs if len(datas) == 1 else None}
        calls = (partial(_fit_target, d, self.par_, alphas, self.quantize, options) for d in datas)
        fits = list(parallel_map(calls, self.n_jobs if len(datas) > 1 else None))
        stopped = [result for fit in fits for *_, result in fit if result.status == "limit"]
        if stopped:
            message = (
                f"A solve stopped short ({stopped[0].message}), with gap {stopped[0].gap:.1e}."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        return fits

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=("csr", "csc", "coo"), reset=False)
        return X @ self.coef_.T + self.intercept_


class PARRegressor(RegressorMixin, _PARModel):
    """Least squares with coefficients pulled onto levels.

    It minimises ``sum_squares(y - X @ w - c) / (2 * n) + alpha * par(w)``, so `alpha` is scaled as
    in scikit-learn's Lasso.

    Parameters
    ----------
    par
        Any PAR. By default, a ridge PAR on `n_levels` even levels that span a lightly shrunk fit.
    alpha
        The PAR's weight.
    n_levels
        The number of levels when `par` is None. An odd number includes 0.
    fit_intercept
        Whether to fit an intercept, which is neither penalised nor quantized.
    quantize
        Whether to put every coefficient on a level, with `cvxpar.quantize`.
    tol, max_iter, time_limit
        As in `cvxpar.solve`. A solve that stops at a limit raises a ConvergenceWarning.
    random_state
        Seeds the search, for a nonconvex PAR or with `quantize`.
    n_jobs
        Processes for restarts, classes and folds. The answer does not depend on it.

    Attributes
    ----------
    coef_, intercept_
        The fit.
    par_, levels_, quantization_rate_
        The PAR used, its levels, and the share of coefficients on them.
    result_
        The `cvxpar.Result`, with its certificate.
    """

    def _targets(self, y: Array, weight: Array) -> Array:
        return np.asarray(y, dtype=float)[None]

    def _store(self, coefs: Array, intercepts: Array) -> None:
        self.coef_, self.intercept_ = coefs[0], float(intercepts[0])

    def predict(self, X: Any) -> Array:
        """The fitted linear function of each row."""
        return self._scores(X)


class PARClassifier(ClassifierMixin, _PARModel):
    """Logistic regression with coefficients pulled onto levels.

    It minimises the mean logistic loss plus ``alpha * par(w)``, so `alpha` is scikit-learn's
    ``1 / (C * n)``. More than two classes are each fitted against the rest on one shared set of
    levels, and `result_` is then a list. Parameters and attributes are as for `PARRegressor`.
    """

    def _targets(self, y: Array, weight: Array) -> Array:
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if np.unique(y[weight > 0]).size < 2:
            raise ValueError("y has only one class with any weight; a classifier needs two.")
        signs = np.where(y == self.classes_[:, None], 1.0, -1.0)
        return signs[1:] if self.classes_.size == 2 else signs

    def _store(self, coefs: Array, intercepts: Array) -> None:
        self.coef_, self.intercept_ = coefs, intercepts

    def decision_function(self, X: Any) -> Array:
        """The log-odds of each class against the rest; of the second class, if there are two."""
        scores = self._scores(X)
        return scores[:, 0] if self.classes_.size == 2 else scores

    def predict_proba(self, X: Any) -> Array:
        """The probability of each class."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return expit(np.column_stack([-scores, scores]))
        return softmax(log_expit(scores), axis=1)

    def predict(self, X: Any) -> Array:
        """The likeliest class."""
        scores = self.decision_function(X)
        return self.classes_[
            (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        ]


class _CrossValidated(_PARModel):
    def __init__(
        self,
        par: PAR | None = None,
        alphas: Any = 20,
        *,
        cv: Any = None,
        n_levels: int = 15,
        fit_intercept: bool = True,
        quantize: bool = False,
        tol: float = 1e-6,
        max_iter: int | None = None,
        time_limit: float | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.par, self.alphas, self.cv, self.n_levels = par, alphas, cv, n_levels
        self.fit_intercept, self.quantize = fit_intercept, quantize
        self.tol, self.max_iter, self.time_limit = tol, max_iter, time_limit
        self.random_state, self.n_jobs = random_state, n_jobs

    def _alpha(self, X: Matrix, y: Array, targets: Array, weight: Array) -> float:
        self.alphas_ = self._grid(X, targets, weight)
        folds = list(check_cv(self.cv, y, classifier=is_classifier(self)).split(X, y))
        datas = [
            data for train, _ in folds for data in self._data(X, targets, weight, np.asarray(train))
        ]
        fits = iter(self._fits(datas, self.alphas_))
        self.loss_path_ = np.zeros((self.alphas_.size, len(folds)))
        for losses, (_, test) in zip(self.loss_path_.T, folds):
            for target, fit in zip(targets[:, test], fits):
                scores = np.array([X[test] @ coef + intercept for coef, intercept, _ in fit])
                each = (
                    -log_expit(target * scores) if is_classifier(self) else (scores - target) ** 2
                )
                losses += each @ weight[test] / (weight[test].sum() or 1.0)
        self.alpha_ = float(self.alphas_[self.loss_path_.mean(axis=1).argmin()])
        return self.alpha_

    def _grid(self, X: Matrix, targets: Array, weight: Array) -> Array:
        """Falling alphas. The default starts where the PAR can hold every coefficient near 0."""
        if not isinstance(self.alphas, Integral):
            alphas = np.sort(np.asarray(self.alphas, dtype=float).ravel())[::-1]
            if not (alphas.size and np.isfinite(alphas).all() and alphas[-1] >= 0):
                raise ValueError("alphas must hold one or more nonnegative finite numbers.")
            return alphas
        share = weight / weight.sum()
        residuals = targets - (targets @ share)[:, None] * self.fit_intercept
        steepest = np.abs(X.T @ (residuals * share).T).max() / (2 if is_classifier(self) else 1)
        slopes = np.abs(self.par_.slopes[np.isfinite(self.par_.slopes)])
        largest = (steepest or 1.0) / (slopes[slopes > 0].min() if slopes.any() else 1.0)
        return largest * np.geomspace(1, _PATH_DEPTH, int(self.alphas))


class PARRegressorCV(_CrossValidated, PARRegressor):
    """`PARRegressor` with `alpha` chosen by cross-validation along warm-started paths.

    Parameters
    ----------
    alphas
        The values to try, or how many to space over four decades.
    cv
        As in scikit-learn; five folds by default. The other parameters are `PARRegressor`'s.

    Attributes
    ----------
    alpha_, alphas_
        The value chosen, and those tried, in falling order.
    loss_path_
        The held-out mean squared error for each alpha and fold.
    """


class PARClassifierCV(_CrossValidated, PARClassifier):
    """`PARClassifier` with `alpha` chosen by held-out logistic loss. See `PARRegressorCV`."""
