"""Classes and counts on the command line."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import metrics
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from support import regression

from gcg_gpu._cli import penalties
from gcg_gpu._prepared import Observations

X, SIGNAL = regression(90, 4, support=2, noise=1.5)
IS_SECOND, COUNTS = SIGNAL > 0.5, np.random.default_rng(0).poisson(np.exp(SIGNAL / 3))
RIDGE = "--tau", 2, "--l1-ratio", 0, "--no-standardize", "--tol", 1e-14


def save(y, file="data.csv"):
    pd.DataFrame(X, columns=list("abcd")).assign(y=y).to_csv(file, index=False)


@pytest.mark.parametrize(
    ("classes", "flags"),
    [
        (["ham", "=spam"][::-1], ("--target", "y")),
        (["Normal", "Yes"], ("--target", "y")),
        (["negative", "abnormal"], ("--loss", "logistic")),
        ([0, 1], ("--loss", "logistic")),
        ([-1, 1], ("--loss", "logistic")),
        ([2, 4], ("--loss", "logistic", "--target", "y")),
    ],
)
def test_a_logistic_fit_its_measures_and_its_predictions(cli, tmp_path, classes, flags):
    save(labels := np.array(classes)[IS_SECOND * 1])
    done = cli("lasso", "data.csv", *flags, *RIDGE, "--out", "fit.json", "--json")
    expected = LogisticRegression(C=0.5, tol=1e-12).fit(X, IS_SECOND)
    chances = expected.predict_proba(X)[:, 1]
    assert done.code == 0 and ("two words, so the loss is logistic" in done.err) == ("--loss" not in flags)
    assert (done.json["format_version"], done.json["loss"], done.json["classes"]) == (2, "logistic", classes)
    assert_allclose(list(done.json["coefficients"].values()), expected.coef_[0], atol=1e-6)
    wanted = (
        2 * metrics.log_loss(IS_SECOND, chances),
        expected.score(X, IS_SECOND),
        metrics.roc_auc_score(IS_SECOND, chances),
    )
    assert_allclose([done.json[name] for name in ("deviance", "accuracy", "auc")], wanted, atol=1e-6)

    predicted = cli("predict", "fit.json", "data.csv", "--json").json
    assert_allclose(predicted["predictions"], chances, atol=1e-6)
    assert np.mean(predicted["labels"] == labels) == wanted[1]
    (tmp_path / "new.csv").write_text("a,b,c,d\n-9,-9,0,0\n1,,1,1\n")
    header, first, second = cli("predict", "fit.json", "new.csv").out.splitlines()
    assert (header, second) == ("probability,label", ",") and first.endswith(f",{classes[0]}".replace("=", "'="))


def test_a_poisson_fit_predicts_the_mean(cli):
    save(COUNTS)
    record = cli("lasso", "data.csv", "--loss", "poisson", *RIDGE, "--out", "fit.json", "--json").json
    expected = PoissonRegressor(alpha=2 / 90, tol=1e-12).fit(X, COUNTS)
    assert_allclose(
        cli("predict", "fit.json", "data.csv", "--json").json["predictions"], expected.predict(X), rtol=1e-6
    )
    wanted = metrics.mean_poisson_deviance(COUNTS, expected.predict(X)), expected.score(X, COUNTS)
    assert_allclose([record["deviance"], record["d2"]], wanted, rtol=1e-6)


@pytest.mark.parametrize(("loss", "y", "words"), [("logistic", IS_SECOND * 1, "AUC 0.8"), ("poisson", COUNTS, "D2 0.")])
def test_cross_validation_is_on_the_deviance(cli, tmp_path, loss, y, words):
    save(y)
    done = cli("lasso", "data.csv", "--loss", loss, "--folds", 3, "--out", "fit.json", "--plot", "fit.svg")
    record = json.loads((tmp_path / "fit.json").read_text())
    assert done.code == 0 and "held-out    mean deviance" in done.out and words in done.out
    assert record["deviance"] < record["cross_validation"]["deviance"] < record["deviance"] / (1 - record["d2"])
    assert "mean deviance" in (tmp_path / "fit.svg").read_text()


def test_folds_share_out_a_rare_class():
    y = (np.arange(103) % 20 == 7) * 1.0
    for seed in range(5):
        folds = penalties._deal(Observations(y, loss="logistic"), 103, 5, seed)
        assert sorted(folds[y == 1]) == [0, 1, 2, 3, 4] and np.ptp(np.bincount(folds)) <= 1


def test_a_squared_fit_keeps_version_one_and_words_may_come_in_a_second_file(cli, tmp_path):
    np.save("X.npy", X), np.save("y.npy", SIGNAL)
    assert cli("lasso", "X.npy", "y.npy", "--tau", 1, "--json").json["format_version"] == 1
    (tmp_path / "y.csv").write_text("sick\n" + "\n".join(np.where(IS_SECOND, "yes", "no")))
    assert "for sick = yes on 90 rows" in cli("lasso", "X.npy", "y.csv", "--tau", 1).out


def test_separated_classes_name_their_columns(cli):
    save(np.where(X[:, 0] > 0, "up", "down"))
    done = cli("lasso", "data.csv", "--target", "y", "--tau", 0)
    assert done.code == 1 and "unbounded" in done.out and "separated   by a" in done.out


@pytest.mark.parametrize(
    ("y", "loss", "cause"),
    [
        (np.resize(list("pqr"), 90), "logistic", "3 values, 'p', 'q', 'r'"),
        (np.resize([1, 2, 3], 90), "logistic", "3 values, 1, 2, 3"),
        (np.ones(90), "logistic", "only one class"),
        (np.arange(90) == 4, "logistic", "only one row is of the rarer class"),
        (SIGNAL, "poisson", "must not be negative"),
        (np.resize(list("pq"), 90), "poisson", "holds the words 'p' and 'q'"),
    ],
)
def test_a_target_that_does_not_suit_the_loss(cli, y, loss, cause):
    save(y)
    assert cause in (done := cli("lasso", "data.csv", "--target", "y", "--loss", loss)).err and done.code == 2


@pytest.mark.parametrize(("change", "cause"), [({"loss": "gamma"}, "its loss"), ({"classes": ["a"]}, "two classes")])
def test_a_damaged_fit_is_refused(cli, tmp_path, change, cause):
    save(IS_SECOND * 1)
    record = cli("lasso", "data.csv", "--loss", "logistic", "--tau", 1, "--json").json
    (tmp_path / "fit.json").write_text(json.dumps(record | change))
    assert cause in cli("predict", "fit.json", "data.csv").err
