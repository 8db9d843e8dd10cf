import pickle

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
from sklearn.linear_model import Lasso, LassoCV, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import cvxpar
from cvxpar.estimators import PARClassifier, PARClassifierCV, PARRegressor, PARRegressorCV

ABS = cvxpar.symmetric([0], [1])
X, Y = data(60, 12, noise=2)
WEIGHT = np.random.default_rng(0).uniform(0.5, 2, 60)
IRIS = load_iris(return_X_y=True)


@parametrize_with_checks(
    [
        PARRegressor(),
        PARClassifier(),
        PARRegressorCV(alphas=3, cv=3),
        PARClassifierCV(alphas=3, cv=3),
    ]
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
    for parallel, serial in zip(parallel_answers(2), parallel_answers(None)):
        assert_array_equal(parallel, serial)
    falling = cvxpar.PAR([0], [0], 1, 1)  # with a zero column, the problem is unbounded
    with pytest.raises(ValueError, match=r"no answer \(unbounded\)"):
        PARClassifier(falling, n_jobs=2).fit(np.c_[IRIS[0], np.zeros(150)], IRIS[1])


def test_processes_do_not_change_the_answer():
    check_parallel_runs()


def test_a_dask_cluster_does_not_change_the_answer():
    from distributed import Client, LocalCluster

    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            check_parallel_runs()
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
