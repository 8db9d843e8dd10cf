"""scikit-learn estimators. Each builds a CVXPY problem and calls `solve`, `quantize` or `path`."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp
from scipy.special import log_expit, log_softmax

from cvxpar._core.base.arrays import Array, Matrix
from cvxpar._core.base.extras import require
from cvxpar._core.base.linalg import sorted_sparse
from cvxpar._core.function.families import ridge
from cvxpar._core.function.par import PAR
from cvxpar._fitting import losses
from cvxpar._fitting.fits import Fit, Target, fit_path, ridge_fit, steepest_slope
from cvxpar._run.jobs import parallel_map

require("sklearn", "sklearn", "cvxpar.estimators")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from cvxpar._core.base.linalg import dense

__all__ = ["PARClassifier", "PARClassifierCV", "PARRegressor", "PARRegressorCV"]

_PATH_DEPTH = 1e-4  # the last default alpha over the first, as in glmnet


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
        "warm_start": ["boolean"],
        "max_nonzero": [Interval(Integral, 0, None, closed="left"), None],
    }

    # An estimator that was pickled before an argument existed finds its default on the class.
    warm_start = False
    max_nonzero = None

    def _keep(self, arguments: dict[str, Any]) -> None:
        for name in arguments.keys() - {"self"}:
            setattr(self, name, arguments[name])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the coefficients to dense, sparse or DataFrame input.

        If it fails or is interrupted, the estimator stays as it was.
        """
        return self._fit_or_restore(X, y, sample_weight, None)

    def _fit_or_restore(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> Self:
        before = dict(vars(self))
        try:
            self._fit(X, y, sample_weight, groups)
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> None:
        self._validate_params()
        regresses = not is_classifier(self)
        checks = {"accept_sparse": ("csr", "csc"), "dtype": np.float64}
        X, y = validate_data(self, X, y, y_numeric=regresses, multi_output=regresses, **checks)
        weight = _check_sample_weight(sample_weight, X, dtype=np.float64, ensure_non_negative=True)
        if not weight.any():
            raise ValueError("sample_weight is all zero; give at least one sample a weight.")
        X = sp.csr_array(sorted_sparse(X)) if sp.issparse(X) else X
        loss, ys, weight = self._encode(y, weight)
        share = weight / weight.sum()
        whole = [Target(X, each, share, loss, self.fit_intercept, self.max_nonzero) for each in ys]
        targets = _on_rows(whole, np.arange(weight.size))
        self.par_ = self.par or self._default_par(targets)
        self._check_zero_is_allowed(X.shape[1])
        alpha = self._alpha(whole, y, groups)
        paths = self._fits(self._warmed(targets), np.array([alpha]))
        coefs, intercepts, results = zip(*(each[0] for each in paths))
        self._store(np.column_stack(coefs).T, np.hstack(intercepts))
        self.result_ = results[0] if len(results) == 1 else list(results)
        self.levels_ = self.par_.levels
        self.quantization_rate_ = float(np.mean([result.quantization_rate for result in results]))
        self.n_iter_ = max(result.iterations for result in results)

    def _check_zero_is_allowed(self, features: int) -> None:
        if self.max_nonzero is None or self.max_nonzero >= features:
            return
        levels = self.par_.levels if self.quantize else np.zeros(0)
        if np.isinf(self.par_.value(0.0)) or (levels.size and levels.all()):
            cure = "give a par that has it" if self.par else "give an odd n_levels"
            raise ValueError(f"max_nonzero needs 0 to be allowed as a coefficient; {cure}.")

    def _alpha(self, targets: list[Target], y: Array, groups: Any) -> float:
        return self.alpha

    def _warmed(self, targets: list[Target]) -> list[Target]:
        """Give the targets the last fit as their start, if that is wanted and has their shape."""
        if not (self.warm_start and hasattr(self, "coef_")):
            return targets
        coefs = np.atleast_2d(self.coef_)
        intercepts = np.atleast_1d(self.intercept_)
        first = targets[0]
        if coefs.shape != (len(targets) * first.y[0].size, first.X.shape[1]):
            return targets
        starts = [(coefs.T, intercepts)] if first.y.ndim == 2 else zip(coefs, intercepts)
        return [replace(target, start=start) for target, start in zip(targets, starts)]

    def _default_par(self, targets: list[Target]) -> PAR:
        """Return a ridge PAR on even levels that span a lightly shrunk fit."""
        fits = parallel_map((partial(ridge_fit, target) for target in targets), self.n_jobs)
        radius = max(np.abs(coef).max() for coef in fits) or 1.0
        # Rounded, so that noise in the fit's last digits does not move the levels.
        step = float(f"{2 * radius / (self.n_levels - 1):.2g}")
        return ridge((np.arange(self.n_levels) - (self.n_levels - 1) / 2) * step)

    def _fits(self, targets: list[Target], alphas: Array) -> list[list[Fit]]:
        state = self.random_state
        several = len(targets) > 1
        seed = int(state.randint(2**31)) if isinstance(state, np.random.RandomState) else state
        options = {"tol": self.tol, "max_iter": self.max_iter, "time_limit": self.time_limit}
        options |= {"seed": seed, "n_jobs": 1 if several else self.n_jobs}
        calls = (
            partial(fit_path, each, self.par_, alphas, self.quantize, options) for each in targets
        )
        paths = list(parallel_map(calls, self.n_jobs if several else 1))
        stopped = [fit.result for each in paths for fit in each if fit.result.status == "limit"]
        if stopped:
            first = stopped[0]
            message = f"A solve stopped short ({first.message}), with gap {first.gap:.1e}."
            warnings.warn(message, ConvergenceWarning, stacklevel=5)
        return paths

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=("csr", "csc", "coo"), reset=False)
        return X @ self.coef_.T + self.intercept_


def _on_rows(targets: list[Target], rows: Array) -> list[Target]:
    """Restrict the targets to those of the listed rows that have weight."""
    X = targets[0].X
    share = targets[0].share
    rows = rows[share[rows] > 0]
    if not rows.size:
        raise ValueError("A fold has no training sample with any weight; change cv.")
    X = X if np.array_equal(rows, np.arange(share.size)) else X[rows]
    return [replace(t, X=X, y=t.y[rows], share=share[rows] / share[rows].sum()) for t in targets]


class PARRegressor(RegressorMixin, _PARModel):
    """Fit a linear regression with coefficients pulled onto levels.

    By default it minimises ``sum_squares(y - X @ w - c) / (2 * n) + alpha * par(w)``, so `alpha` is
    scaled as in scikit-learn's Lasso. Each column of `y` is fitted alone, on one set of levels.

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
    loss
        "squared_error", "absolute_error", "huber", "quantile", or "poisson" with a log link.
    epsilon, quantile
        The residual at which Huber's loss turns linear, and the quantile to predict.
    warm_start
        Whether to start from the last fit.
    max_nonzero
        The most coefficients that may differ from 0, for each output or class.

    Attributes
    ----------
    coef_, intercept_
        The fit.
    par_, levels_, quantization_rate_
        The PAR used, its levels, and the share of coefficients on them.
    result_
        The `cvxpar.Result`, with its certificate; a list if there are several outputs.
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = _PARModel._parameter_constraints | {
        "loss": [StrOptions({"squared_error", "absolute_error", "huber", "quantile", "poisson"})],
        "epsilon": [Interval(Real, 0, None, closed="neither")],
        "quantile": [Interval(Real, 0, 1, closed="neither")],
    }
    loss = "squared_error"
    epsilon = 1.35
    quantile = 0.5
    _log_link = False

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
        loss: str = "squared_error",
        epsilon: float = 1.35,
        quantile: float = 0.5,
        warm_start: bool = False,
        max_nonzero: int | None = None,
    ) -> None:
        self._keep(locals())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags

    def _encode(self, y: Matrix, weight: Array) -> tuple[losses.SampleLoss, list[Array], Array]:
        columns = dense(y).astype(float).reshape(weight.size, -1).T
        self._log_link = self.loss == "poisson"
        if self._log_link and (columns.min() < 0 or not np.all(columns @ weight)):
            raise ValueError('loss="poisson" needs a y that is nonnegative, and not all 0.')
        loss = {
            "squared_error": losses.SquaredError(),
            "absolute_error": losses.Pinball(0.5, factor=2.0),
            "huber": losses.HuberError(self.epsilon),
            "quantile": losses.Pinball(self.quantile),
            "poisson": losses.PoissonDeviance(),
        }
        return loss[self.loss], list(columns), weight

    def _store(self, coefs: Array, intercepts: Array) -> None:
        several = len(coefs) > 1
        self.coef_: Array = coefs if several else coefs[0]
        self.intercept_: Array | float = intercepts if several else intercepts.item()

    def predict(self, X: Any) -> Array:
        """Return the fitted linear function of each row; its exponential for the Poisson loss."""
        return np.exp(self._scores(X)) if self._log_link else self._scores(X)


class PARClassifier(ClassifierMixin, _PARModel):
    """Fit a linear classifier with coefficients pulled onto levels.

    It minimises the mean loss plus ``alpha * par(w)``, so `alpha` is scikit-learn's
    ``1 / (C * n)``. The other parameters and the attributes are as for `PARRegressor`.

    Parameters
    ----------
    loss
        "log_loss", or "hinge", which gives no probabilities.
    multi_class
        For more than two classes: "ovr" fits each against the rest on one set of levels, and
        `result_` is a list. "multinomial" fits one softmax model.
    class_weight
        A dict from classes to factors on their samples' weights, or "balanced".
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = _PARModel._parameter_constraints | {
        "loss": [StrOptions({"log_loss", "hinge"})],
        "multi_class": [StrOptions({"ovr", "multinomial"})],
        "class_weight": [dict, StrOptions({"balanced"}), None],
    }
    loss = "log_loss"
    multi_class = "ovr"
    class_weight = None
    _softmax = False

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
        loss: str = "log_loss",
        multi_class: str = "ovr",
        class_weight: Any = None,
        warm_start: bool = False,
        max_nonzero: int | None = None,
    ) -> None:
        self._keep(locals())

    def _encode(self, y: Array, weight: Array) -> tuple[losses.SampleLoss, list[Array], Array]:
        check_classification_targets(y)
        if (self.loss, self.multi_class) == ("hinge", "multinomial"):
            raise ValueError('multi_class="multinomial" needs loss="log_loss".')
        self.classes_, labels = np.unique(y, return_inverse=True)
        weight = weight * self._class_factors(y, np.bincount(labels, weight))[labels]
        if np.unique(labels[weight > 0]).size < 2:
            raise ValueError("y has only one class with any weight; a classifier needs two.")
        members = labels == np.arange(self.classes_.size)[:, None]
        self._softmax = self.multi_class == "multinomial" and len(members) > 2
        if self._softmax:
            return losses.CrossEntropy(), [members.T.astype(float)], weight
        signs = np.where(members[1:] if len(members) == 2 else members, 1.0, -1.0)
        loss = losses.HingeLoss() if self.loss == "hinge" else losses.LogLoss()
        return loss, list(signs), weight

    def _class_factors(self, y: Array, totals: Array) -> Array:
        if self.class_weight == "balanced":
            return np.divide(1, totals, out=np.zeros(totals.size), where=totals > 0)
        factors = compute_class_weight(self.class_weight, classes=self.classes_, y=y)
        if not np.all((factors >= 0) & np.isfinite(factors)):
            raise ValueError("class_weight must hold nonnegative finite numbers.")
        return factors

    def _store(self, coefs: Array, intercepts: Array) -> None:
        self.coef_ = coefs
        # A softmax is blind to a shift of all the intercepts.
        self.intercept_ = intercepts - self._softmax * intercepts.mean()

    def decision_function(self, X: Any) -> Array:
        """Return the score of each class, or of the second class alone if there are two."""
        scores = self._scores(X)
        return scores[:, 0] if self.classes_.size == 2 else scores

    def _has_probabilities(self) -> bool:
        if self.loss == "hinge":
            raise AttributeError('loss="hinge" gives no probabilities; use loss="log_loss".')
        return True

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: Any) -> Array:
        """Return the logarithm of each class's probability."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return log_expit(np.column_stack([-scores, scores]))
        return log_softmax(scores if self._softmax else log_expit(scores), axis=1)

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each class."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> Array:
        """Return the likeliest class."""
        scores = self.decision_function(X)
        likeliest = (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        return self.classes_[likeliest]


class _CrossValidated(_PARModel):
    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose `alpha`, and then fit all the data. `groups` goes to the splitter.

        If it fails or is interrupted, the estimator stays as it was.
        """
        return self._fit_or_restore(X, y, sample_weight, groups)

    def _alpha(self, targets: list[Target], y: Array, groups: Any) -> float:
        X = targets[0].X
        share = targets[0].share
        self.alphas_ = self._grid(targets)
        rows = np.arange(share.size)
        splits = check_cv(self.cv, y, classifier=is_classifier(self)).split(X, y, groups)
        folds = [(rows[train], rows[test]) for train, test in splits]  # from masks too
        if not folds:
            raise ValueError("cv gives no folds; a generator can be used only once.")
        parts = [part for train, _ in folds for part in _on_rows(targets, train)]
        paths = iter(self._fits(parts, self.alphas_))
        self.loss_path_ = np.zeros((self.alphas_.size, len(folds)))
        for column, (_, test) in zip(self.loss_path_.T, folds):
            test = test[share[test] > 0]
            for target, fits in zip(targets, paths):
                scores = (X[test] @ fit.coef + fit.intercept for fit in fits)
                each = np.array([target.loss.held_out(score, target.y[test]) for score in scores])
                column += each @ share[test] / (share[test].sum() or 1.0)
        self.alpha_ = float(self.alphas_[self.loss_path_.mean(axis=1).argmin()])
        return self.alpha_

    def _grid(self, targets: list[Target]) -> Array:
        """Return the alphas to try, in falling order.

        The default ones start where the PAR can hold every coefficient near 0.
        """
        if not isinstance(self.alphas, Integral):
            alphas = np.sort(np.asarray(self.alphas, dtype=float).ravel())[::-1]
            if not (alphas.size and np.isfinite(alphas).all() and alphas[-1] >= 0):
                raise ValueError("alphas must hold one or more nonnegative finite numbers.")
            return alphas
        steepest = max(map(steepest_slope, targets))
        slopes = np.abs(self.par_.slopes[np.isfinite(self.par_.slopes)])
        largest = (steepest or 1.0) / (slopes[slopes > 0].min() if slopes.any() else 1.0)
        return largest * np.geomspace(1, _PATH_DEPTH, int(self.alphas))


class PARRegressorCV(_CrossValidated, PARRegressor):
    """Fit a `PARRegressor` with `alpha` chosen by cross-validation along warm-started paths.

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
        The held-out mean loss for each alpha and fold. The squared error is not halved.
    """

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
        loss: str = "squared_error",
        epsilon: float = 1.35,
        quantile: float = 0.5,
        warm_start: bool = False,
        max_nonzero: int | None = None,
    ) -> None:
        self._keep(locals())


class PARClassifierCV(_CrossValidated, PARClassifier):
    """Fit a `PARClassifier` with `alpha` chosen by held-out loss. See `PARRegressorCV`."""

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
        loss: str = "log_loss",
        multi_class: str = "ovr",
        class_weight: Any = None,
        warm_start: bool = False,
        max_nonzero: int | None = None,
    ) -> None:
        self._keep(locals())
