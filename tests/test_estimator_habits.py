"""What scikit-learn's users do, and what glmnet's look for. The right answers are scikit-learn's own."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import sklearn
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn import linear_model
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, KFold, cross_val_score
from sklearn.preprocessing import StandardScaler
from support import regression

from gcg_gpu import estimators

X, Y = regression(60, 12, noise=2.0)
GROUPS, TIGHT = np.arange(60) % 6, {"tol": 1e-12, "max_iter": 100_000}
LIBRARIES = estimators, linear_model


@pytest.mark.parametrize("name", ["ElasticNet", "ElasticNetCV", "Lasso", "LassoCV"])
def test_subclasses_with_more_or_fewer_parameters(name):
    class Mine(getattr(estimators, name)):
        def __init__(self, note="", tol=1e-12):
            super().__init__(tol=tol, max_iter=100_000)
            self.note = note

    ours, theirs = clone(Mine(note="x")).fit(X, Y), getattr(linear_model, name)(**TIGHT).fit(X, Y)
    assert ours.get_params() == {"note": "x", "tol": 1e-12}
    assert hasattr(ours, "l1_ratio_") == hasattr(theirs, "l1_ratio_")
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)


@pytest.mark.parametrize("inner", [None, GroupKFold(2)])
def test_groups_under_metadata_routing(inner):
    with sklearn.config_context(enable_metadata_routing=True):
        ours, theirs = (
            cross_val_score(
                library.LassoCV(alphas=9, cv=inner, **TIGHT), X, Y, cv=GroupKFold(2), params={"groups": GROUPS}
            )
            for library in LIBRARIES
        )
    assert_allclose(ours, theirs, atol=1e-7)


def test_groups_reach_the_splitter_without_routing():
    expected = linear_model.LassoCV(alphas=9, cv=list(GroupKFold(3).split(X, Y, GROUPS)), **TIGHT).fit(X, Y)
    found = estimators.LassoCV(alphas=9, cv=GroupKFold(3), **TIGHT).fit(X, Y, groups=GROUPS)
    assert_allclose(found.mse_path_, expected.mse_path_, rtol=1e-7)


def test_a_splitter_that_reads_x():
    class BySign(KFold):
        def split(self, X, y=None, groups=None):
            yield np.flatnonzero(X[:, 5] > 0), np.flatnonzero(X[:, 5] <= 0)
            yield np.flatnonzero(X[:, 5] <= 0), np.flatnonzero(X[:, 5] > 0)

    ours, theirs = (library.LassoCV(alphas=9, cv=BySign(2), **TIGHT).fit(X, Y) for library in LIBRARIES)
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-7)


@pytest.mark.parametrize(
    "keywords",
    [
        {"sample_weight": 0.5 + np.arange(60) % 3},
        {"sample_weight": 0.5 + np.arange(60) % 3, "alphas": 5, "l1_ratio": 1},
        {"coef_init": np.ones(12), "positive": True, "selection": "random", "random_state": 0, "copy_X": False},
        {"return_n_iter": True, "Xy": X.T @ Y},
    ],
    ids=list,
)
def test_path_honours_its_keywords(keywords):
    def path(library):
        own = {key: np.copy(value) if np.ndim(value) else value for key, value in keywords.items()}
        return library.ElasticNet.path(sp.csc_matrix(X), Y, **{"alphas": [1, 0.1, 0.3], **TIGHT, **own})

    ours, theirs = map(path, LIBRARIES)
    assert [np.shape(part) for part in ours] == [np.shape(part) for part in theirs]
    assert_allclose(ours[0], theirs[0])
    assert_allclose(ours[1], theirs[1], atol=1e-6)


def test_path_with_weights_and_with_two_targets():
    assert estimators.ElasticNet.path([[1], [1]], [0, 4], alphas=[1], l1_ratio=1, sample_weight=[0.5, 1.5])[
        1
    ] == pytest.approx(2)
    ours, theirs = (library.Lasso.path(X, np.c_[Y, X[:, 7]], alphas=[1, 0.1], l1_ratio=1) for library in LIBRARIES)
    assert_allclose(ours[1], theirs[1])


@pytest.mark.parametrize(
    "keywords",
    [
        {"sample_weights": 1},
        {"X_offset": np.ones(12)},
        {"selection": "best"},
        {"Xy": np.ones(12)},
        {"precompute": np.eye(12)},
    ],
    ids=list,
)
def test_path_refuses_what_it_cannot_honour(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        estimators.Lasso.path(X, Y, **keywords)


def test_predict_finds_a_nan_in_a_memory_map(tmp_path):
    model, spoiled = estimators.Lasso(1.0).fit(X, Y), X.copy()
    spoiled[3, np.flatnonzero(model.coef_ == 0)[0]] = np.nan
    np.save(tmp_path / "X.npy", spoiled)
    with pytest.raises(ValueError, match="X contains NaN"):
        model.predict(np.load(tmp_path / "X.npy", mmap_mode="r"))


@pytest.mark.parametrize("interface", ["sparray", "spmatrix"])
def test_sparse_coef_follows_the_configuration(interface):
    with sklearn.config_context(sparse_interface=interface):
        ours, theirs = (library.Lasso(1.0).fit(X, Y).sparse_coef_ for library in LIBRARIES)
    assert (type(ours), ours.shape) == (type(theirs), theirs.shape)


@pytest.mark.parametrize(("counted", "rows"), [(slice(20, None), "test"), (slice(20), "training")])
def test_a_fold_whose_weights_are_all_zero_is_named(counted, rows):
    weights = np.zeros(60)
    weights[counted] = 1
    with pytest.raises(ValueError, match=f"fold.*no {rows} rows.*sample_weight is 0"):
        estimators.LassoCV(alphas=3, cv=3).fit(X, Y, sample_weight=weights)


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize("name", ["Lasso", "ElasticNet"])
def test_standardize_is_a_scaler_in_front(name, convert):
    uneven, weights = (X + 1) * np.geomspace(1e-3, 1e3, 12), 1.0 + np.arange(60) % 3
    scaler = StandardScaler().fit(uneven, sample_weight=weights)
    expected = getattr(linear_model, name)(0.2, **TIGHT).fit(scaler.transform(uneven), Y, sample_weight=weights)
    found = getattr(estimators, name)(0.2, standardize=True, **TIGHT).fit(convert(uneven), Y, sample_weight=weights)
    assert_allclose(found.coef_ * scaler.scale_, expected.coef_, atol=1e-6)
    assert_allclose(found.predict(uneven), expected.predict(scaler.transform(uneven)), atol=1e-6)


@pytest.mark.parametrize("name", ["LassoCV", "ElasticNetCV"])
def test_standardize_makes_cross_validation_blind_to_units(name):
    units, model = np.geomspace(1e-3, 1e3, 12), getattr(estimators, name)(alphas=9, standardize=True, **TIGHT)
    plain, scaled = clone(model).fit(X, Y), model.fit(X * units, Y)
    assert_allclose(scaled.mse_path_, plain.mse_path_, rtol=1e-7)
    assert_allclose(scaled.coef_ * units, plain.coef_, atol=1e-7)


def test_standardize_refuses_estimated_norms():
    wide, y = regression(20, 100)
    with pytest.raises(ValueError, match="standardize needs the norms"):
        estimators.Lasso(standardize=True).fit(sp.linalg.aslinearoperator(wide), y)


@pytest.mark.parametrize("name", ["LassoCV", "ElasticNetCV"])
def test_the_one_standard_error_rule(name):
    theirs = getattr(linear_model, name)(alphas=30, **TIGHT).fit(X, Y)
    means = theirs.mse_path_.mean(axis=1)
    limit = means.min() + theirs.mse_path_[means.argmin()].std(ddof=1) / np.sqrt(5)
    expected = theirs.alphas_[means <= limit].max()
    least, within = (getattr(estimators, name)(alphas=30, rule=rule, **TIGHT).fit(X, Y) for rule in ("min", "1se"))
    assert expected > theirs.alpha_ == pytest.approx(least.alpha_)
    assert_allclose([least.alpha_1se_, within.alpha_1se_, within.alpha_], expected)
    refit = getattr(linear_model, name.removesuffix("CV"))(expected, **TIGHT).fit(X, Y)
    assert_allclose(within.coef_, refit.coef_, atol=1e-6)

    axes = least.plot(Figure().subplots())
    assert_allclose([line.get_xdata()[0] for line in axes.lines[1:]], [theirs.alpha_, expected])
    counts = [int(label.get_text()) for label in axes.child_axes[0].get_xticklabels()]
    assert counts[0] <= 1 and counts[-1] == 12
    with pytest.raises(ValueError, match="rule must be"):
        getattr(estimators, name)(rule="2se").fit(X, Y)


def test_a_stored_estimator_gains_the_new_attributes():
    stored = pickle.loads((Path(__file__).parent / "released" / "02ea16d" / "objects.pickle").read_bytes())["LassoCV"]
    assert stored.alpha_1se_ >= stored.alpha_ and stored.get_params()["rule"] == "min"
    assert len(stored.plot(Figure().subplots()).lines) == 3
