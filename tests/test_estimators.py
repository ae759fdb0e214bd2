import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn import exceptions, linear_model
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from support import regression

from gcg_gpu import estimators

X, Y = regression(60, 12, noise=1.0)
X = (X + 0.5) * (np.abs(X) > 0.3) * np.r_[-1, np.ones(11)]
WEIGHTS = np.random.default_rng(1).random(60) * 3
NAMES = ["ElasticNet", "ElasticNetCV", "Lasso", "LassoCV"]
TIGHT = {"tol": 1e-12, "max_iter": 100_000}


def assert_same_fit(name, X, y, weights=None, **parameters):
    ours, theirs = (
        getattr(module, name)(**parameters, **TIGHT).fit(X, y, sample_weight=weights)
        for module in (estimators, linear_model)
    )
    for attribute in (name for name in vars(theirs) if name.endswith("_")):
        found, expected = getattr(ours, attribute), getattr(theirs, attribute)
        assert np.shape(found) == np.shape(expected), attribute
        if attribute not in ("n_iter_", "feature_names_in_"):
            assert_allclose(found, expected, rtol=1e-5, atol=1e-5, err_msg=attribute)
    assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-5)
    assert ours.score(X, y) == pytest.approx(theirs.score(X, y))


@pytest.mark.parametrize("name", NAMES)
def test_scikit_learns_own_checks(name):
    check_estimator(getattr(estimators, name)(**({"alphas": 8, "cv": 3} if "CV" in name else {})), on_skip=None)


@pytest.mark.parametrize("name", NAMES)
def test_same_parameters_and_defaults(name):
    ours, theirs = (inspect.signature(getattr(module, name)).parameters for module in (estimators, linear_model))
    for key, parameter in theirs.items():
        assert parameter.default in (ours[key].default, "deprecated", "warn")


@pytest.mark.parametrize("name", ["Lasso", "ElasticNet"])
@pytest.mark.parametrize("convert", [np.asarray, sp.csr_matrix, lambda X: pd.DataFrame(X).add_prefix("c")])
@pytest.mark.parametrize("parameters", [{}, {"positive": True}, {"fit_intercept": False}, {"selection": "random"}])
def test_same_fit(name, convert, parameters):
    assert_same_fit(name, convert(X), Y, alpha=0.1, **parameters)
    assert_same_fit(name, convert(X), np.c_[Y, -Y], WEIGHTS, alpha=0.1, **parameters)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("LassoCV", {}),
        (
            "LassoCV",
            {"alphas": [0.01, 1, 0.1], "cv": ShuffleSplit(3, test_size=0.3, random_state=0), "n_jobs": 2},
        ),
        ("LassoCV", {"alphas": 9, "positive": True, "fit_intercept": False}),
        ("ElasticNetCV", {"alphas": 12, "l1_ratio": [0.2, 0.9, 1], "cv": 3}),
        ("ElasticNetCV", {"alphas": [0.5, 0.05], "l1_ratio": [0.3, 0.6]}),
    ],
)
@pytest.mark.parametrize(("convert", "weights"), [(np.asarray, None), (sp.csc_matrix, WEIGHTS)])
def test_same_cross_validation(name, parameters, convert, weights):
    assert_same_fit(name, convert(X), Y, weights, **parameters)


def test_elastic_net_path_on_an_operator():
    wide, y = regression(30, 90)
    settings = {"alphas": [1, 0.3, 0.1, 0.01], "l1_ratio": 0.5, **TIGHT}
    ours = estimators.ElasticNet.path(sp.linalg.aslinearoperator(wide), y, **settings)
    assert_allclose(ours[1], linear_model.enet_path(wide, y, **settings)[1], atol=1e-6)


def test_same_static_path():
    ours, theirs = (
        module.Lasso.path(X, Y, alphas=[1, 0.1], l1_ratio=1, tol=1e-12) for module in (estimators, linear_model)
    )
    assert_allclose(ours[1], theirs[1], atol=1e-6)


def test_pipeline_search_pickle_and_plot():
    search = GridSearchCV(make_pipeline(StandardScaler(), estimators.Lasso()), {"lasso__alpha": [0.05, 50]}).fit(X, Y)
    assert search.best_params_ == {"lasso__alpha": 0.05}
    assert_allclose(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))
    model = estimators.LassoCV(alphas=7).fit(X, Y)
    assert_allclose(model.plot(Figure().subplots()).lines[0].get_ydata(), model.mse_path_.mean(axis=1))


def test_bounds_and_penalty_weights():
    weights = np.linspace(0.5, 3, 12)
    expected = linear_model.Lasso(0.1, **TIGHT).fit(X / weights, Y).coef_ / weights
    assert_allclose(estimators.Lasso(0.1, penalty_weights=weights).fit(X, Y).coef_, expected, atol=1e-6)
    coef = estimators.ElasticNet(0.01, lower=-0.1, upper=0.5).fit(X, Y).coef_
    assert (coef.min(), coef.max()) == (-0.1, 0.5)


def test_warm_start_and_the_warning():
    wide, y = regression(40, 900)
    model = estimators.Lasso(0.01, warm_start=True).fit(wide, y)
    assert model.n_iter_ > 2 and model.fit(wide, y).n_iter_ == 0
    with pytest.warns(exceptions.ConvergenceWarning):
        estimators.Lasso(0.01, max_iter=1).fit(wide, y)


@pytest.mark.parametrize("outlier", [0, 1e4])
def test_folds_that_share_a_gram_matrix_give_scikit_learns_errors(outlier):
    """With the outlier left out, a fold's Gram matrix is a tiny part of the whole one, and must be formed anew."""
    X, y = regression(400, 12, noise=1)
    X[0, 0] += outlier
    X[:80, 1], X[80:, 1] = X[:80, 1] + 5, 0  # constant in one fold
    weights, alphas = 0.5 + np.arange(400) % 3, np.geomspace(1, 0.01, 12)
    ours = estimators.LassoCV(alphas=alphas, tol=1e-10).fit(X, y, sample_weight=weights)
    theirs = linear_model.LassoCV(alphas=alphas, tol=1e-14, precompute=False).fit(X, y, sample_weight=weights)
    np.testing.assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-5)
