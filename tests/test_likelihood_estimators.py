"""The logistic and Poisson estimators beside scikit-learn's."""

import pickle
import warnings
from inspect import signature

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator
from sklearn import exceptions, linear_model
from sklearn.metrics import make_scorer, matthews_corrcoef
from sklearn.model_selection import GroupKFold
from sklearn.multiclass import OneVsRestClassifier
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import regression

from gcg_gpu import estimators
from gcg_gpu.estimators import LogisticRegression, LogisticRegressionCV, PoissonRegressor

X, SIGNAL = regression(120, 6, noise=2.0)
X = X + 1
LABELS, COUNTS = np.where(SIGNAL > 0.7, "spam", "ham"), np.random.default_rng(0).poisson(np.exp(SIGNAL / 4))
WEIGHTS = np.resize([1.0, 0, 2, 0.5], 120)
TIGHT = {"tol": 1e-12, "max_iter": 100_000}
needs_l1_ratio = pytest.mark.skipif(
    signature(linear_model.LogisticRegression).parameters["l1_ratio"].default is None, reason="an older scikit-learn"
)


def theirs(name, *data, **settings):
    with warnings.catch_warnings(action="ignore"):
        return getattr(linear_model, name)(**TIGHT, **settings).fit(*data)


@parametrize_with_checks([LogisticRegression(), LogisticRegressionCV(Cs=[0.1, 1], cv=3), PoissonRegressor()])
@pytest.mark.filterwarnings("ignore::gcg_gpu.ConvergenceWarning")
def test_scikit_learns_checks(estimator, check):
    if "array_api" not in repr(check):  # which skips itself
        check(estimator)


@needs_l1_ratio
@pytest.mark.parametrize("name", ["LogisticRegression", "LogisticRegressionCV", "PoissonRegressor"])
def test_the_parameters_and_defaults_are_scikit_learns(name):
    assert getattr(linear_model, name)().get_params().items() <= getattr(estimators, name)().get_params().items()


@needs_l1_ratio
@pytest.mark.parametrize("convert", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"C": np.inf, "class_weight": "balanced"},
        {"penalty": None, "fit_intercept": False},
        {"C": 0.1, "l1_ratio": 1, "solver": "liblinear", "fit_intercept": False},
        {"C": 0.1, "penalty": "l1", "solver": "liblinear", "fit_intercept": False, "class_weight": {"spam": 3}},
        {"C": 0.05, "l1_ratio": 0.5, "solver": "saga"},
    ],
)
def test_logistic_regression_gives_scikit_learns_fit(convert, settings):
    ours = LogisticRegression(**TIGHT, **settings).fit(convert(X), LABELS, WEIGHTS)
    expected = theirs("LogisticRegression", X, LABELS, WEIGHTS, **settings)
    assert_allclose(ours.coef_, expected.coef_, atol=1e-5, strict=True)
    assert_array_equal(ours.predict(X), expected.predict(X))
    for method in ("decision_function", "predict_proba", "predict_log_proba"):
        assert_allclose(getattr(pickle.loads(pickle.dumps(ours)), method)(X), getattr(expected, method)(X), atol=1e-4)
    assert ours.score(X, LABELS) == expected.score(X, LABELS)


@pytest.mark.parametrize("settings", [{}, {"alpha": 0}, {"alpha": 0.1, "fit_intercept": False}])
def test_poisson_regression_gives_scikit_learns_fit(settings):
    ours = PoissonRegressor(**TIGHT, **settings).fit(X, COUNTS, WEIGHTS)
    expected = theirs("PoissonRegressor", X, COUNTS, WEIGHTS, **settings)
    assert_allclose(ours.predict(X), expected.predict(X), rtol=1e-5)
    assert ours.score(X, COUNTS, WEIGHTS) == pytest.approx(expected.score(X, COUNTS, WEIGHTS))


def test_a_poisson_fit_with_an_l1_ratio_meets_its_optimality_conditions():
    fit = PoissonRegressor(alpha=0.3, l1_ratio=0.8, **TIGHT).fit(X, COUNTS)
    pull = X.T @ (COUNTS - fit.predict(X)) / len(X) - 0.3 * 0.2 * fit.coef_
    assert 0 < np.count_nonzero(fit.coef_) < 6
    assert_allclose(np.where(fit.coef_, pull * np.sign(fit.coef_), np.maximum(np.abs(pull), 0.24)), 0.24, atol=1e-8)


@needs_l1_ratio
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"Cs": [1, 0.01, 0.1], "scoring": "neg_log_loss", "cv": 3, "use_legacy_attributes": False, "l1_ratios": (0,)},
        {"Cs": 4, "scoring": make_scorer(matthews_corrcoef), "refit": False, "class_weight": "balanced"},
        {
            "Cs": [0.1, 0.3],
            "l1_ratios": [0.3, 1],
            "solver": "saga",
            "scoring": "neg_brier_score",
            "cv": 2,
            "n_jobs": 2,
        },
    ],
)
def test_cross_validation_gives_scikit_learns_attributes(settings):
    ours, expected = (
        LogisticRegressionCV(**TIGHT, **settings).fit(X, LABELS),
        theirs("LogisticRegressionCV", X, LABELS, **settings),
    )
    for name in ("C_", "Cs_", "coef_", "intercept_", "scores_", "coefs_paths_"):
        found, wanted = (
            value["spam"] if isinstance(value := getattr(fit, name), dict) else value for fit in (ours, expected)
        )
        assert_allclose(found, wanted, atol=2e-4, strict=True, err_msg=name)
    assert ours.n_iter_.shape == expected.n_iter_.shape and np.all(ours.l1_ratio_ == expected.l1_ratio_)
    assert_array_equal(ours.l1_ratios_, expected.l1_ratios_)
    is_spam = LABELS == "spam"
    if settings.get("scoring") == "neg_brier_score":  # scikit-learn's own `score` refuses words here
        score = -np.mean((expected.predict_proba(X)[:, 1] - is_spam) ** 2)
    else:
        score = expected.score(X, LABELS)
    assert ours.score(X, LABELS) == pytest.approx(score, abs=1e-5)


def test_the_usual_additions():
    additions = {"lower": 0, "upper": 0.5, "penalty_weights": [0, 1, 1, 1, 1, np.inf], "standardize": True}
    settings = {"l1_ratios": [1], "scoring": "neg_log_loss", "cv": GroupKFold(3), **additions}
    least, simplest = (
        LogisticRegressionCV(rule=rule, **settings).fit(X, LABELS, groups=np.arange(120) % 7) for rule in ("min", "1se")
    )
    assert simplest.C_[0] == least.C_1se_ <= least.C_[0] and least.plot().get_xlabel() == "1 / C"
    assert least.coef_.min() == least.coef_[0, -1] == 0 and least.coef_.max() == 0.5


@pytest.mark.parametrize("labels", [[-1, 1], [True, False], ["b", "a"], [2.0, 7.0]])
@pytest.mark.parametrize("form", [da.from_array, aslinearoperator])
def test_any_two_labels_and_any_matrix(labels, form):
    y = np.array(labels)[(SIGNAL > 0).astype(int)]
    predicted = np.asarray(LogisticRegression().fit(form(X), y).predict(form(X)))
    assert_array_equal(predicted, theirs("LogisticRegression", X, y).predict(X), strict=True)


def test_on_a_device(device):
    on_device = device.array(X)
    for fit, y in ((LogisticRegressionCV(Cs=[0.1, 1], cv=2), SIGNAL > 0), (PoissonRegressor(), COUNTS)):
        predicted = fit.fit(on_device, device.array(y)).predict(on_device)
        assert type(predicted) is type(on_device)
        assert fit.score(on_device, y) == pytest.approx(fit.set_params(device="cpu").fit(X, y).score(X, y), abs=1e-3)


def test_more_classes_fewer_and_separated_ones():
    three = np.digitize(SIGNAL, [-1, 1])
    with pytest.raises(ValueError, match=r"3 classes.*OneVsRestClassifier"):
        LogisticRegression().fit(X, three)
    assert OneVsRestClassifier(LogisticRegression()).fit(X, three).score(X, three) > 0.6
    with pytest.raises(ValueError, match="only one class, 'a'"):
        LogisticRegression().fit(X, ["a"] * 120)
    with pytest.raises(ValueError, match="must not be negative"):
        PoissonRegressor().fit(X, SIGNAL)
    with pytest.warns(exceptions.ConvergenceWarning, match="unbounded"):
        assert np.abs(LogisticRegression(C=np.inf).fit(X, X[:, 0] > 1).coef_).max() < 1e3


@pytest.mark.parametrize("estimator", [LogisticRegression(C=np.inf), PoissonRegressor(alpha=0)])
def test_a_fit_with_no_proof_claims_no_gap_of_zero(estimator):
    with pytest.warns(UserWarning, match="unbounded"):
        estimator.fit([[0.0], [0.0], [1.0], [1.0]], [0, 0, 1, 1])
    assert estimator.dual_gap_ > 0
