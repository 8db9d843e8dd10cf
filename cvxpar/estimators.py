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
        """Fit the coefficients.

        Parameters
        ----------
        X : array_like, sparse matrix or DataFrame
            A row for each sample.
        y : array_like
            The targets or classes. A regressor takes several columns too.
        sample_weight : array_like, optional
            A nonnegative weight for each sample.

        Returns
        -------
        self
            The fitted estimator. If the fit fails or is interrupted, the estimator stays as it was.

        Raises
        ------
        ValueError
            If the data or a parameter of the estimator are not valid.

        Warns
        -----
        sklearn.exceptions.ConvergenceWarning
            If a solve stops at a limit.

        Examples
        --------
        >>> from cvxpar.estimators import PARRegressor
        >>> PARRegressor().fit([[0], [1], [2]], [1, 3, 5]).result_.status
        'optimal'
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
    r"""A linear regression whose coefficients are pulled onto levels.

    By default it minimises, for n samples,

    .. math:: \frac{1}{2n} \|y - Xw - c\|^2 + \alpha \sum_j \Psi(w_j),

    so `alpha` is scaled as in scikit-learn's Lasso. Each column of y is fitted alone, on one set of
    levels.

    Parameters
    ----------
    par : PAR, optional
        Any PAR. By default, `cvxpar.ridge` on `n_levels` even levels that span a lightly shrunk
        fit.
    alpha : float
        The PAR's weight.
    n_levels : int
        The number of levels when `par` is None. An odd number includes 0.
    fit_intercept : bool
        Whether to fit an intercept, which is neither penalised nor quantized.
    quantize : bool
        Whether to put every coefficient on a level, with `cvxpar.quantize`.
    tol, max_iter, time_limit
        As in `cvxpar.solve`.
    random_state : int or RandomState
        Seeds the search, for a nonconvex PAR or with `quantize`.
    n_jobs : int, optional
        Processes for restarts, classes and folds. The answer does not depend on it.
    loss : str
        "squared_error", "absolute_error", "huber", "quantile", or "poisson" with a log link.
    epsilon : float
        The residual at which Huber's loss turns linear.
    quantile : float
        The quantile to predict under that loss.
    warm_start : bool
        Whether to start from the last fit.
    max_nonzero : int, optional
        The most coefficients that may differ from 0, for each output.

    Attributes
    ----------
    coef_, intercept_ : numpy.ndarray
        The fit.
    par_ : PAR
        The PAR that was used.
    levels_ : numpy.ndarray
        Its levels.
    quantization_rate_ : float
        The share of coefficients that are on them.
    n_iter_ : int
        The most iterations that a solve took.
    result_ : Result
        The result, with its certificate. It is a list if there were several fits.

    Examples
    --------
    >>> import numpy as np
    >>> import cvxpar
    >>> from cvxpar.estimators import PARRegressor
    >>> X = np.random.default_rng(0).standard_normal((40, 3))
    >>> y = X @ [2.1, 0, -0.9]
    >>> PARRegressor(cvxpar.ridge(range(-3, 4)), quantize=True).fit(X, y).coef_
    array([ 2.,  0., -1.])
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
        """Predict the target of each sample.

        Parameters
        ----------
        X : array_like, sparse matrix or DataFrame
            A row for each sample.

        Returns
        -------
        numpy.ndarray
            The fitted linear function, or its exponential under the Poisson loss.

        Raises
        ------
        sklearn.exceptions.NotFittedError
            If `fit` has not been called.

        Examples
        --------
        >>> from cvxpar.estimators import PARRegressor
        >>> PARRegressor(alpha=0).fit([[0], [1], [2]], [1, 3, 5]).predict([[3]]).round(6)
        array([7.])
        """
        return np.exp(self._scores(X)) if self._log_link else self._scores(X)


class PARClassifier(ClassifierMixin, _PARModel):
    r"""A linear classifier whose coefficients are pulled onto levels.

    By default it minimises, for n samples with the labels :math:`y_i = \pm 1`,

    .. math:: \frac{1}{n} \sum_i \log(1 + e^{-y_i (x_i^T w + c)}) + \alpha \sum_j \Psi(w_j),

    so `alpha` is scikit-learn's ``1 / (C * n)``.

    Parameters
    ----------
    par, alpha, n_levels, fit_intercept, quantize, warm_start, max_nonzero
        As for `PARRegressor`.
    tol, max_iter, time_limit, random_state, n_jobs
        As for `PARRegressor`.
    loss : str
        "log_loss", or "hinge", which gives no probabilities.
    multi_class : str
        For more than two classes, "ovr" fits each against the rest on one set of levels, and
        "multinomial" fits one softmax model.
    class_weight : dict or "balanced", optional
        A factor on the weights of each class's samples.

    Attributes
    ----------
    classes_ : numpy.ndarray
        The classes, in order. The other attributes are those of `PARRegressor`.

    Examples
    --------
    >>> import numpy as np
    >>> import cvxpar
    >>> from cvxpar.estimators import PARClassifier
    >>> X = np.random.default_rng(0).standard_normal((40, 3))
    >>> model = PARClassifier(cvxpar.convex([-1, 0, 1]), alpha=0.2, quantize=True)
    >>> model.fit(X, X[:, 0] > X[:, 2]).coef_
    array([[ 1.,  0., -1.]])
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
        """Return the linear scores of each sample.

        Parameters
        ----------
        X : array_like, sparse matrix or DataFrame
            A row for each sample.

        Returns
        -------
        numpy.ndarray
            A column for each class. With two classes, a vector of the second one's scores.

        Raises
        ------
        sklearn.exceptions.NotFittedError
            If `fit` has not been called.

        Examples
        --------
        >>> from cvxpar.estimators import PARClassifier
        >>> model = PARClassifier().fit([[-2], [-1], [1], [2]], ["a", "a", "b", "b"])
        >>> model.decision_function([[-3], [3]]) > 0
        array([False,  True])
        """
        scores = self._scores(X)
        return scores[:, 0] if self.classes_.size == 2 else scores

    def _has_probabilities(self) -> bool:
        if self.loss == "hinge":
            raise AttributeError('loss="hinge" gives no probabilities; use loss="log_loss".')
        return True

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: Any) -> Array:
        """Return the logarithm of each class's probability.

        Parameters
        ----------
        X : array_like, sparse matrix or DataFrame
            A row for each sample.

        Returns
        -------
        numpy.ndarray
            A row for each sample, and a column for each of `classes_`.

        Raises
        ------
        sklearn.exceptions.NotFittedError
            If `fit` has not been called.
        AttributeError
            Under the hinge loss.

        Examples
        --------
        >>> from cvxpar.estimators import PARClassifier
        >>> model = PARClassifier().fit([[-2], [-1], [1], [2]], ["a", "a", "b", "b"])
        >>> model.predict_log_proba([[0]]).round(3)
        array([[-0.693, -0.693]])
        """
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return log_expit(np.column_stack([-scores, scores]))
        return log_softmax(scores if self._softmax else log_expit(scores), axis=1)

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each class.

        Parameters
        ----------
        X : array_like, sparse matrix or DataFrame
            A row for each sample.

        Returns
        -------
        numpy.ndarray
            A row for each sample, and a column for each of `classes_`.

        Raises
        ------
        sklearn.exceptions.NotFittedError
            If `fit` has not been called.
        AttributeError
            Under the hinge loss.

        Examples
        --------
        >>> from cvxpar.estimators import PARClassifier
        >>> model = PARClassifier().fit([[-2], [-1], [1], [2]], ["a", "a", "b", "b"])
        >>> model.predict_proba([[0]]).round(3)
        array([[0.5, 0.5]])
        """
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> Array:
        """Predict the class of each sample.

        Parameters
        ----------
        X : array_like, sparse matrix or DataFrame
            A row for each sample.

        Returns
        -------
        numpy.ndarray
            The class with the highest score.

        Raises
        ------
        sklearn.exceptions.NotFittedError
            If `fit` has not been called.

        Examples
        --------
        >>> from cvxpar.estimators import PARClassifier
        >>> model = PARClassifier().fit([[-2], [-1], [1], [2]], ["a", "a", "b", "b"])
        >>> model.predict([[-3], [3]]).tolist()
        ['a', 'b']
        """
        scores = self.decision_function(X)
        likeliest = (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        return self.classes_[likeliest]


class _CrossValidated(_PARModel):
    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose `alpha` by cross-validation, and then fit all the data.

        Parameters
        ----------
        X : array_like, sparse matrix or DataFrame
            A row for each sample.
        y : array_like
            The targets or classes. A regressor takes several columns too.
        sample_weight : array_like, optional
            A nonnegative weight for each sample.
        groups : array_like, optional
            A label for each sample, which goes to the splitter.

        Returns
        -------
        self
            The fitted estimator. If the fit fails or is interrupted, the estimator stays as it was.

        Raises
        ------
        ValueError
            If the data or a parameter of the estimator are not valid.

        Warns
        -----
        sklearn.exceptions.ConvergenceWarning
            If a solve stops at a limit.

        Examples
        --------
        >>> from cvxpar.estimators import PARRegressorCV
        >>> model = PARRegressorCV(alphas=[1, 0.01], cv=2)
        >>> model.fit([[0], [1], [2], [3]], [1, 3, 5, 7]).alpha_
        0.01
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
    """A `PARRegressor` whose `alpha` is chosen by its loss on held-out data.

    Parameters
    ----------
    alphas : int or array_like
        The values to try, or how many to space over four decades.
    cv : int, splitter or iterable, optional
        As in scikit-learn. By default there are five folds.
    par, n_levels, fit_intercept, quantize, loss, epsilon, quantile, warm_start, max_nonzero
        As for `PARRegressor`.
    tol, max_iter, time_limit, random_state, n_jobs
        As for `PARRegressor`.

    Attributes
    ----------
    alpha_ : float
        The value that was chosen.
    alphas_ : numpy.ndarray
        Those that were tried, in falling order.
    loss_path_ : numpy.ndarray
        The held-out mean loss for each alpha and fold. The squared error is not halved.

    Examples
    --------
    >>> import numpy as np
    >>> import cvxpar
    >>> from cvxpar.estimators import PARRegressorCV
    >>> X = np.random.default_rng(0).standard_normal((40, 3))
    >>> y = X @ [2.1, 0, -0.9]
    >>> PARRegressorCV(cvxpar.ridge(range(-3, 4)), alphas=[10, 0.01]).fit(X, y).alpha_
    0.01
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
    """A `PARClassifier` whose `alpha` is chosen by its loss on held-out data.

    Parameters
    ----------
    alphas : int or array_like
        The values to try, or how many to space over four decades.
    cv : int, splitter or iterable, optional
        As in scikit-learn. By default there are five folds.
    par, n_levels, fit_intercept, quantize, loss, multi_class, class_weight, warm_start
        As for `PARClassifier`.
    max_nonzero, tol, max_iter, time_limit, random_state, n_jobs
        As for `PARClassifier`.

    Attributes
    ----------
    alpha_ : float
        The value that was chosen.
    alphas_ : numpy.ndarray
        Those that were tried, in falling order.
    loss_path_ : numpy.ndarray
        The held-out mean loss for each alpha and fold.

    Examples
    --------
    >>> import numpy as np
    >>> import cvxpar
    >>> from cvxpar.estimators import PARClassifierCV
    >>> X = np.random.default_rng(0).standard_normal((40, 3))
    >>> model = PARClassifierCV(cvxpar.ridge(range(-3, 4)), alphas=[10, 0.01], cv=2)
    >>> model.fit(X, X[:, 0] > X[:, 2]).alpha_
    0.01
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
        loss: str = "log_loss",
        multi_class: str = "ovr",
        class_weight: Any = None,
        warm_start: bool = False,
        max_nonzero: int | None = None,
    ) -> None:
        self._keep(locals())
