"""A matrix of right-hand sides on the command line."""

import sys

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso
from support import regression, violation

from gcg_gpu._cli import terminal

X = regression(30, 5)[0]
Y = X[:, :3] @ np.diag([2.0, -1, 3]) + 4 + 0.1 * regression(30, 3, seed=1)[0]
NAMES = ["a", "=b", "c"]


def save_targets(file):
    if file.endswith(".csv"):
        pd.DataFrame(Y, columns=NAMES).to_csv(file, index=False)
    else:
        {"npy": lambda: np.save(file, Y), "mat": lambda: scipy.io.savemat(file, {"Y": Y, "X": X})}[file[-3:]]()


@pytest.mark.parametrize("file", ["Y.csv", "Y.npy", "Y.mat"])
def test_each_column_is_a_target_and_predict_gives_them_all(cli, file):
    np.save("X.npy", X), save_targets(file)
    done = cli("lasso", "X.npy", file, "--alpha", 0.1, "--no-standardize", "--out", "fit.json", "--json")
    expected = Lasso(0.1, tol=1e-12).fit(X, Y)
    assert done.code == 0 and done.json["statuses"] == ["optimal"] * 3 and max(done.json["gaps"]) < 1e-9
    assert_allclose(done.json["coefs"], expected.coef_, atol=1e-9)
    assert_allclose(cli("predict", "fit.json", "X.npy", "--json").json["predictions"], expected.predict(X))
    one = cli(
        "lasso", "X.npy", file, "--alpha", 0.1, "--no-standardize", "--target", "Y:3" if "mat" in file else 3, "--json"
    )
    assert_allclose(list(one.json["coefficients"].values()), expected.coef_[2], atol=1e-9)


def test_outputs_and_the_choice_of_one_penalty_for_all(cli):
    table = pd.DataFrame(X, columns=list("pqrst"))
    table.iloc[4, 1] = np.nan
    table.to_csv("X.csv", index=False), save_targets("Y.csv")
    for ratio, is_zero in ((1.0001, True), (0.99, False)):
        assert (not np.any(cli("lasso", "X.csv", "Y.csv", "--tau-ratio", ratio, "--json").json["coefs"])) == is_zero
    done = cli("lasso", "X.csv", "Y.csv", "--out", "fit.csv")
    assert "3 optimal" in done.out and "cross-validation" in done.out and "dropped 1 of 30 rows" in done.err
    saved = pd.read_csv("fit.csv")
    assert saved["(target)"].tolist() == ["a", "'=b", "c"]
    assert_allclose(saved[list("pqr")], np.diag([2, -1, 3]), atol=0.1)
    assert "--target" in cli("lasso", "X.csv", "Y.csv", "--plot", "fit.png").err


def test_qps_with_a_bar_and_one_note_for_those_that_fail(cli, monkeypatch):
    A, B = np.diag([1.0, 2, 0]), np.array([[3.0, 1, 0], [-4, 1, 5], [0, 9, 0.1]])
    np.savetxt("A.txt", A), np.savetxt("B.txt", B)
    monkeypatch.setattr(terminal, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    done = cli("qp", "A.txt", "B.txt", "--tau", 0.5, "--out", "x.npy")
    assert done.code == 1 and "2 optimal, 1 unbounded" in done.out and done.err.count("unbounded") == 1
    assert "solving 3 columns [" in done.err
    xs = np.load("x.npy")[::2]
    assert violation(xs @ A - B.T[::2], xs, 0.5).max() < 1e-9


def test_what_is_wrong_with_the_matrix_is_named(cli, tmp_path):
    np.save("X.npy", X), np.save("T.npy", Y.T), np.save("N.npy", Y * [1, np.nan, 1]), np.save("A.npy", np.eye(3))
    (tmp_path / "b.txt").write_text("1,5\n2,25\n3,0\n")
    for arguments, cause in [
        (("lasso", "X.npy", "T.npy"), "one a column, have 3"),
        (("lasso", "X.npy", "N.npy", "--tau", 1), "column 1 has nan"),
        (("qp", "A.npy", "b.txt"), "--decimal"),
        (("qp", "A.npy", "A.npy", "--lower", "A.npy"), "3 columns, and one is needed"),
    ]:
        assert cause in (done := cli(*arguments)).err and done.code == 2
