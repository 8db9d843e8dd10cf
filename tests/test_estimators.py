import pickle
import threading
from functools import partial

import cvxpy as cp
import joblib
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import UNEVEN, data, least_squares
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_diabetes, load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import (
    Lasso,
    LassoCV,
    LogisticRegression,
    PoissonRegressor,
    QuantileRegressor,
)
from sklearn.metrics import (
    hinge_loss,
    log_loss,
    mean_absolute_error,
    mean_pinball_loss,
    mean_poisson_deviance,
)
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import cvxpar
from cvxpar._fitting import fits
from cvxpar.estimators import PARClassifier, PARClassifierCV, PARRegressor, PARRegressorCV

ABS = cvxpar.symmetric([0], [1])
X, Y = data(60, 12, noise=2)
WEIGHT = np.random.default_rng(0).uniform(0.5, 2, 60)
IRIS = load_iris(return_X_y=True)


@pytest.mark.slow
@parametrize_with_checks(
    [
        PARRegressor(),
        PARClassifier(),
        PARRegressorCV(alphas=3, cv=3),
        PARClassifierCV(alphas=3, cv=3),
        PARRegressor(loss="poisson", warm_start=True),
        PARClassifier(multi_class="multinomial", class_weight="balanced"),
    ],
    expected_failed_checks=lambda estimator: (
        {"check_regressor_multioutput": "it gives negative counts"}
        if estimator.loss == "poisson"
        else {}
    ),
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix, pd.DataFrame])
def test_abs_reproduces_lasso(intercept, form):
    ours = PARRegressor(ABS, 1.0, fit_intercept=intercept).fit(form(X + 1), Y, WEIGHT)
    theirs = Lasso(1.0, fit_intercept=intercept, tol=1e-13, max_iter=10**5).fit(X + 1, Y, WEIGHT)
    assert_allclose([*ours.coef_, ours.intercept_], [*theirs.coef_, theirs.intercept_], atol=1e-6)
    assert ours.quantization_rate_ == np.mean(theirs.coef_ == 0) > 0
    assert ours.result_.status == "optimal"


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
def test_abs_reproduces_l1_logistic_regression():
    ours = PARClassifier(ABS, 0.03).fit(X, Y > 0)
    options = {
        "penalty": "elasticnet",
        "l1_ratio": 1,
        "solver": "saga",
        "tol": 1e-13,
        "max_iter": 10**5,
    }
    theirs = LogisticRegression(C=1 / (0.03 * 60), random_state=0, **options).fit(X, Y > 0)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-6)


def test_cross_validation_reproduces_lasso_cv():
    features, target = load_diabetes(return_X_y=True)
    ours = PARRegressorCV(ABS, 8).fit(features, target)
    theirs = LassoCV(alphas=ours.alphas_, tol=1e-12, max_iter=10**6).fit(features, target)
    assert_allclose(ours.loss_path_, theirs.mse_path_, rtol=1e-6)
    assert ours.alpha_ == theirs.alpha_


@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize(
    ("loss", "quantile", "factor"), [("quantile", 0.8, 1), ("absolute_error", 0.5, 2)]
)
def test_abs_reproduces_quantile_regression(form, loss, quantile, factor):
    ours = PARRegressor(ABS, 0.1 * factor, loss=loss, quantile=0.8).fit(form(X + 1), Y, WEIGHT)
    theirs = QuantileRegressor(quantile=quantile, alpha=0.1).fit(X + 1, Y, WEIGHT)
    assert_allclose([*ours.coef_, ours.intercept_], [*theirs.coef_, theirs.intercept_], atol=1e-7)
    assert ours.quantization_rate_ == np.mean(theirs.coef_ == 0) > 0


def test_poisson_without_a_penalty_is_scikit_learns():
    counts = np.random.default_rng(0).poisson(np.exp(1 + X[:, 0] / 2))
    ours = PARRegressor(ABS, 0, loss="poisson").fit(X, counts, WEIGHT)
    theirs = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12).fit(X, counts, WEIGHT)
    assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-5)
    deviance = mean_poisson_deviance(counts, ours.predict(X), sample_weight=WEIGHT)
    assert ours.result_.value == pytest.approx(deviance / 2)
    with pytest.raises(ValueError, match="nonnegative"):
        ours.fit(X, Y)


@pytest.mark.parametrize("loss", ["huber", "hinge"])
def test_losses_against_hand_written_models(loss):
    w, c, signs = cp.Variable(12), cp.Variable(), np.sign(Y)
    each = (
        cp.huber(X @ w + c - Y, 2) / 2
        if loss == "huber"
        else cp.pos(1 - cp.multiply(signs, X @ w + c))
    )
    cp.Problem(cp.Minimize(cp.mean(each) + 0.05 * cp.norm1(w))).solve(cp.CLARABEL)
    ours = PARRegressor(epsilon=2) if loss == "huber" else PARClassifier()
    ours.set_params(par=ABS, alpha=0.05, loss=loss).fit(X, Y if loss == "huber" else signs)
    assert_allclose(ours.coef_.ravel(), w.value, atol=1e-4)
    assert not hasattr(ours, "predict_proba") and not hasattr(ours, "predict_log_proba")


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 3.0}])
def test_abs_reproduces_multinomial_regression(class_weight):
    labels = np.digitize(Y, [-8, 3])
    ours = PARClassifier(ABS, 0.03, multi_class="multinomial", class_weight=class_weight).fit(
        X, labels
    )
    total = 60 + 2 * np.sum(labels == 0) * isinstance(class_weight, dict)
    options = {
        "penalty": "elasticnet",
        "l1_ratio": 1,
        "solver": "saga",
        "tol": 1e-11,
        "max_iter": 10**5,
    }
    theirs = LogisticRegression(
        C=1 / (0.03 * total), class_weight=class_weight, random_state=0, **options
    )
    theirs.fit(X, labels)
    assert_allclose(ours.predict_log_proba(X), theirs.predict_log_proba(X), atol=1e-5)
    assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert ours.result_.status == "optimal" and ours.intercept_.sum() == pytest.approx(0, abs=1e-12)


@pytest.mark.filterwarnings("error")
def test_a_class_without_weight_is_never_predicted():
    fitted = PARClassifier(ABS, multi_class="multinomial", class_weight={0: 0}).fit(*IRIS)
    assert fitted.result_.status == "optimal" and fitted.predict_proba(IRIS[0])[:, 0].max() < 1e-6


def test_log_probabilities_stay_finite():
    fitted = PARClassifier(ABS, 0.01).fit(*IRIS)
    logs = fitted.predict_log_proba(1e4 * IRIS[0])
    assert np.isfinite(logs).all() and logs.min() < -1000
    assert_allclose(np.exp(logs).sum(axis=1), 1)


def test_several_outputs_are_fitted_one_by_one():
    both, single = np.c_[Y, X[:, 0] - Y], PARRegressor(ABS, 0.5)
    fitted = PARRegressor(ABS, 0.5).fit(X, both)
    assert_allclose(fitted.predict(X).T, [single.fit(X, y).predict(X) for y in both.T])
    assert fitted.coef_.shape == (2, 12) and len(fitted.result_) == 2
    assert single.fit(X, Y[:, None]).predict(X).shape == (60,)


@pytest.mark.parametrize(
    ("estimator", "y", "metric"),
    [
        (PARRegressorCV(loss="absolute_error"), Y, mean_absolute_error),
        (PARRegressorCV(loss="quantile", quantile=0.9), Y, partial(mean_pinball_loss, alpha=0.9)),
        (PARRegressorCV(loss="poisson"), np.abs(Y), lambda *both: mean_poisson_deviance(*both) / 2),
        (PARClassifierCV(loss="hinge"), Y > 0, hinge_loss),
        (PARClassifierCV(multi_class="multinomial"), np.digitize(Y, [-5, 5]), log_loss),
    ],
    ids=["absolute", "quantile", "poisson", "hinge", "multinomial"],
)
def test_cross_validation_judges_by_the_loss_itself(estimator, y, metric):
    train = np.arange(60) % 3 > 0
    fitted = estimator.set_params(alphas=4, cv=[(train, ~train)]).fit(X, y)
    plain = (PARClassifier if hasattr(fitted, "classes_") else PARRegressor)(fitted.par_)
    plain.set_params(
        **{k: v for k, v in fitted.get_params().items() if k not in ("par", "alphas", "cv")}
    )
    method = {hinge_loss: "decision_function", log_loss: "predict_proba"}.get(metric, "predict")
    for alpha, held_out in zip(fitted.alphas_[:3], fitted.loss_path_):
        predicted = getattr(plain.set_params(alpha=alpha).fit(X[train], y[train]), method)(
            X[~train]
        )
        assert held_out == pytest.approx(metric(y[~train], predicted), rel=1e-5)
    assert not plain.set_params(alpha=2 * fitted.alphas_[0]).fit(X, y).coef_.any()


def test_groups_reach_the_splitter():
    groups = np.arange(60) % 4
    grouped = PARRegressorCV(ABS, 3, cv=GroupKFold(2)).fit(X, Y, groups=groups)
    listed = PARRegressorCV(ABS, 3, cv=list(GroupKFold(2).split(X, Y, groups))).fit(X, Y)
    assert_array_equal(grouped.loss_path_, listed.loss_path_)
    assert not np.allclose(
        listed.loss_path_, PARRegressorCV(ABS, 3, cv=KFold(2)).fit(X, Y).loss_path_
    )


@pytest.mark.parametrize("warm", [True, False])
def test_a_warm_start_begins_at_the_last_fit(warm):
    estimator = PARRegressor(cvxpar.convex(range(-7, 8)), 0.1, warm_start=warm)
    first = estimator.fit(X[:8], Y[:8]).result_
    second = estimator.fit(X[:8], Y[:8]).result_
    assert second.value == pytest.approx(first.value)
    assert (second.iterations < first.iterations / 2) == warm
    assert estimator.fit(X[:8, :5], Y[:8]).coef_.shape == (5,)


def test_no_n_jobs_follows_joblibs_configuration(monkeypatch):
    real, threads = fits.path, set()
    monkeypatch.setattr(
        fits, "path", lambda *a, **k: threads.add(threading.get_ident()) or real(*a, **k)
    )
    with joblib.parallel_config(backend="threading", n_jobs=2):
        PARRegressorCV(ABS, 2, cv=2, n_jobs=1).fit(X, Y)
        assert threads == {threading.get_ident()}
        PARRegressorCV(ABS, 2, cv=2).fit(X, Y)
        assert len(threads) > 1


@pytest.mark.slow
def test_quantized_classes_in_a_pipeline_and_a_grid_search():
    pipeline = make_pipeline(StandardScaler(), PARClassifier(n_levels=7, quantize=True))
    search = GridSearchCV(pipeline, {"parclassifier__alpha": [1e-3, 10]}, cv=2).fit(*IRIS)
    best = pickle.loads(pickle.dumps(search.best_estimator_))
    assert best[-1].alpha == 1e-3 and best.score(*IRIS) > 0.9
    assert best[-1].levels_.size == 7 and np.isin(best[-1].coef_, best[-1].levels_).all()
    assert best[-1].quantization_rate_ == 1 and len(best[-1].result_) == 3


def test_a_limit_warns():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        PARRegressor(max_iter=1).fit(X[:8], Y[:8])


def parallel_answers(n_jobs):
    par, W = cvxpar.nonconvex(UNEVEN), cp.Variable((12, 3))
    problem, x = least_squares(X[:8], Y[:8], cvxpar.quasiconvex(UNEVEN), 0.2)
    restarts = cvxpar.solve(problem, n_jobs=n_jobs)
    columns = cp.Problem(cp.Minimize(cp.sum_squares(X[:9] @ W - Y[:27].reshape(9, 3)) + par(W)))
    return [
        restarts[x],
        restarts.history.objective,
        cvxpar.solve(columns, n_jobs=n_jobs)[W],
        cvxpar.quantize(columns, n_jobs=n_jobs)[W],
        PARClassifierCV(alphas=3, cv=2, n_jobs=n_jobs).fit(*IRIS).loss_path_,
    ]


def check_parallel_runs():
    for parallel, serial in zip(parallel_answers(2), parallel_answers(1)):
        assert_array_equal(parallel, serial)
    falling = cvxpar.PAR([0], [0], 1, 1)  # with a zero column, the problem is unbounded
    with pytest.raises(ValueError, match=r"no answer \(unbounded\)"):
        PARClassifier(falling, n_jobs=2).fit(np.c_[IRIS[0], np.zeros(150)], IRIS[1])


@pytest.mark.slow
def test_processes_do_not_change_the_answer():
    check_parallel_runs()


@pytest.mark.slow
def test_a_dask_cluster_does_not_change_the_answer():
    from distributed import Client, LocalCluster

    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            check_parallel_runs()
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0


@pytest.mark.slow
def test_max_nonzero_gives_the_best_subset_for_each_output():
    outputs = np.c_[Y, X[:, 3] - Y]
    model = PARRegressor(alpha=0, max_nonzero=2).fit(X, outputs)
    for y, coef, predicted in zip(outputs.T, model.coef_, model.predict(X).T):
        pairs = (np.c_[X[:, [i, j]], np.ones(60)] for i in range(12) for j in range(i))
        least = min(np.linalg.lstsq(pair, y)[1][0] for pair in pairs)
        assert np.count_nonzero(coef) == 2
        assert np.sum((predicted - y) ** 2) == pytest.approx(least)


@pytest.mark.slow
@pytest.mark.parametrize("multi_class", ["ovr", "multinomial"])
def test_max_nonzero_counts_for_each_class(multi_class):
    flowers, kinds = load_iris(return_X_y=True)
    options = {"max_nonzero": 1, "multi_class": multi_class, "quantize": True, "time_limit": 1}
    model = PARClassifier(cvxpar.ridge(range(-4, 5)), **options).fit(flowers, kinds)
    assert np.count_nonzero(model.coef_, axis=1).max() == 1 and model.score(flowers, kinds) > 0.85


def test_max_nonzero_needs_a_level_at_zero():
    with pytest.raises(ValueError, match="odd n_levels"):
        PARRegressor(n_levels=4, quantize=True, max_nonzero=2).fit(X, Y)
