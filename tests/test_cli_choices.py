"""Weights, unpenalised columns, the one-error rule, turned tables, the path and curve as CSV, and the limits."""

import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNet, Lasso, LogisticRegression
from support import TECATOR, regression

from gcg_gpu._cli import penalties, terminal

X, Y = regression(60, 6, noise=1.0)
X = X * [1, 10, 0.1, 3, 1, 1] + 5
NAMES = list("abcdef")
COUNTS = np.random.default_rng(1).integers(0, 4, 60)
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and pipes")


def save(name="t.csv", **more):
    pd.DataFrame(X, columns=NAMES).assign(**{"y": Y, **more}).to_csv(name, index=False)
    return name


def fit(cli, *arguments):
    done = cli("lasso", *arguments, "--json")
    assert done.code == 0, done.err
    return done.json


def terms(record):
    return np.array([*record["coefficients"].values(), record["intercept"]])


@pytest.mark.parametrize(
    ("y", "loss"), [(Y, "squared"), (1 * (np.median(Y) < Y), "logistic"), (np.abs(Y).round(), "poisson")]
)
def test_whole_weights_repeat_their_rows(cli, y, loss):
    pd.read_csv(save(y=y)).iloc[np.repeat(np.arange(60), COUNTS)].to_csv("repeated.csv", index=False)
    np.savez("t.npz", X=X, y=y, w=COUNTS)
    flags = ["--alpha", 0.05, "--l1-ratio", 0.7, "--loss", loss, "--tol", 1e-12]
    expected = fit(cli, "repeated.csv", *flags)
    for file in (save(y=y, w=COUNTS), "t.npz"):
        found = fit(cli, file, "--weights", "w", *flags)
        assert_allclose(terms(found), terms(expected), atol=1e-5)
        for name in {"tau", "objective", "rmse", "r2", "deviance", "auc"}.intersection(expected):
            assert found[name] == pytest.approx(expected[name], rel=1e-5)


def test_weights_count_in_the_cross_validation(cli):
    record = fit(cli, save(w=COUNTS), "--weights", "w", "--no-standardize")
    x, y, w = X[COUNTS > 0], Y[COUNTS > 0], COUNTS[COUNTS > 0]
    fold_of, errors = np.random.default_rng(0).permutation(len(y)) % 5, []
    for test in (fold_of == fold for fold in range(5)):
        model = Lasso(record["alpha"], tol=1e-12, max_iter=10**5).fit(x[~test], y[~test], w[~test])
        errors.append(np.average((model.predict(x[test]) - y[test]) ** 2, weights=w[test]))
    assert record["cross_validation"]["mse"] == pytest.approx(np.mean(errors), rel=1e-5)


@pytest.mark.parametrize("mix", [1.0, 0.5, 0.0])
def test_unpenalised_columns_are_projected_out(cli, mix):
    flags = ["--alpha", 2, "--l1-ratio", mix, "--no-standardize", "--tol", 1e-12]
    found = terms(fit(cli, save(), "--unpenalised", "C,e", *flags))
    free, others = np.c_[X[:, [2, 4]], np.ones(60)], X[:, [0, 1, 3, 5]]
    x, y = (values - free @ np.linalg.lstsq(free, values, rcond=None)[0] for values in (others, Y))
    if mix:
        expected = ElasticNet(2, l1_ratio=mix, fit_intercept=False, tol=1e-14).fit(x, y).coef_
    else:
        expected = np.linalg.solve(x.T @ x + 120 * np.eye(4), x.T @ y)
    assert_allclose(found[[0, 1, 3, 5]], expected, atol=1e-5)
    assert_allclose(found[[2, 4, 6]], np.linalg.lstsq(free, Y - others @ expected, rcond=None)[0], rtol=1e-5)
    assert fit(cli, "t.csv", "--unpenalised", "c", "--l1-ratio", mix)["coefficients"]["c"] != 0


def test_an_unpenalised_text_column_covers_its_indicators(cli):
    kind, label = np.tile(list("uv"), 30), np.random.default_rng(0).random(60) < 0.3
    record = fit(
        cli,
        save(kind=kind, y=1 * label),
        "--target",
        "y",
        "--unpenalized",
        "kind",
        "--tau-ratio",
        1.01,
        "--loss",
        "logistic",
    )
    alone = LogisticRegression(C=1e12, tol=1e-10).fit((kind == "v")[:, None], label)
    assert_allclose(terms(record), [0] * 6 + [*alone.coef_[0], *alone.intercept_], atol=1e-4)


def test_the_rule_and_the_curve(cli):
    least = fit(cli, save(), "--curve", "curve.csv")
    simple, curve = fit(cli, "t.csv", "--rule", "1se"), pd.read_csv("curve.csv")
    folds = curve.filter(like="fold")
    assert_allclose(curve[["mse", "standard_error"]], np.c_[folds.mean(axis=1), folds.sem(axis=1)])
    best = curve.loc[curve.mse.idxmin()]
    chosen = curve[curve.mse <= best.mse + best.standard_error].iloc[0]
    assert (best.rule, chosen.rule) == ("min", "1se")
    assert_allclose(
        [least["alpha"], simple["tau"], simple["cross_validation"]["mse"]], [best.alpha, chosen.tau, chosen.mse]
    )


@pytest.mark.parametrize("level", [[], ["--tau-ratio", 0.01]])
def test_the_path(cli, level):
    fit(cli, save(), "--path", "path.csv", "--no-standardize", "--tol", 1e-12, *level)
    path = pd.read_csv("path.csv")
    assert len(path) == 100 and set(path["(status)"]) == {"optimal"} and path["(nonzeros)"].iloc[-1] > 2
    for _, row in path.iloc[::33].iterrows():
        model = Lasso(row["(alpha)"], tol=1e-14, max_iter=10**5).fit(X, Y)
        assert_allclose(row[[*NAMES, "(intercept)"]].astype(float), [*model.coef_, model.intercept_], atol=1e-5)


def test_the_summary_shows_the_effect_that_it_is_sorted_by(cli):
    lines = [line.split() for line in cli("lasso", save(), "--tau", 0).out.splitlines()]
    names, coefficients, effects = zip(*(line for line in lines if line[0] in NAMES), strict=True)
    expected = np.linalg.lstsq(X - X.mean(axis=0), Y, rcond=None)[0]
    order = np.argsort(-np.abs(expected * X.std(axis=0)))
    assert list(names) == [NAMES[j] for j in order]
    assert_allclose(
        np.array([coefficients, effects], float), [expected[order], (expected * X.std(axis=0))[order]], 1e-3
    )


@pytest.fixture
def figures(monkeypatch):
    saved, saving = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda self, *a, **k: (saved.append(self), saving(self, *a, **k)))
    return saved


def test_the_plot_names_the_columns_that_lead_the_summary(cli, figures):
    lines = cli("lasso", TECATOR, "--target", "fat", "--plot", "t.png").out.splitlines()
    leading = [line.split()[0] for line in lines if line.startswith("  a0")]
    assert [text.get_text() for text in figures[0].axes[0].get_legend().get_texts()] == leading[:7]


def test_no_legend_covers_a_plot(cli, figures):
    pd.read_csv(save()).add_suffix(" of a very long name" * 3).to_csv("t.csv", index=False)
    fit(cli, "t.csv", "--plot", "t.png")
    (figure,) = figures
    figure.draw_without_rendering()
    for legend in (axes.get_legend().get_window_extent() for axes in figure.axes):
        assert not any(legend.overlaps(axes.get_window_extent()) for axes in figure.axes)
        assert figure.bbox.contains(*legend.min) and figure.bbox.contains(*legend.max)


@pytest.mark.parametrize("corner", ["gene", "", "none, as R writes it"])
def test_samples_in_columns(cli, corner):
    table = pd.read_csv(save(kind=np.tile(list("uvw"), 20)))
    expected = fit(cli, "t.csv", "--target", "y", "--tau", 3, "--out", "fit.json")
    turned = table.set_axis([f"s{k}" for k in range(60)]).T.to_csv(index_label=False if "R" in corner else corner)
    Path("turned.csv").write_text("A title\n" + turned)
    assert "use --transpose" in cli("lasso", "turned.csv", "--target", "y").err
    found = fit(cli, "turned.csv", "--transpose", "--target", "y", "--tau", 3)
    assert found["coefficients"] == pytest.approx(expected["coefficients"])
    straight, done = (
        cli("predict", "fit.json", *flags, "--json") for flags in (["t.csv"], ["turned.csv", "--transpose", "--id", 1])
    )
    assert_allclose(done.json["predictions"], straight.json["predictions"])
    assert next(iter(done.json["ids"].values()))[:2] == ["s0", "s1"]


def test_a_matrix_with_samples_in_columns(cli):
    np.save("X.npy", X.T)
    np.savetxt("X.txt", X.T)
    np.savetxt("y.txt", Y, header="y", comments="")
    for file in ("X.npy", "X.txt"):
        assert "--transpose" in cli("lasso", file, "y.txt").err
        found = terms(fit(cli, file, "y.txt", "--transpose", "--tau", 0))
        assert_allclose(found, np.linalg.lstsq(np.c_[X, np.ones(60)], Y, rcond=None)[0], atol=1e-6)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--weights", "w"], "row 3, column 'w': the weight -1"),
        (["--weights", "y", "--target", "y"], "both name the column 'y'"),
        (["--unpenalised", "nothing"], "no coefficient 'nothing'"),
        (["--rule", "1se", "--tau", 1], "--rule needs a cross-validation"),
        (["--curve", "c.csv", "--alpha", 1], "--curve needs a cross-validation"),
        (["--path", "o.csv", "--out", "o.csv"], "another output"),
        (["--path", "t.csv"], "also an input"),
    ],
)
def test_bad_choices(cli, flags, message):
    done = cli("lasso", save(w=[1, -1] * 30), *flags)
    assert (done.code, done.out) == (2, "") and message in done.err


@pytest.mark.parametrize("folds", [0, 2])
def test_a_cross_validation_that_runs_out_of_time_is_no_success(cli, monkeypatch, folds):
    held_out, calls = penalties.Regression.held_out, []
    monkeypatch.setattr(penalties.Regression, "held_out", lambda *given: calls.append(1) or held_out(*given))
    clock = penalties.perf_counter
    monkeypatch.setattr(penalties, "perf_counter", lambda: clock() + 1000 * (len(calls) > folds))
    done = cli("lasso", save(), "--max-time", 500, "--json", "--path", "path.csv")
    assert (done.code, done.json["status"], len(calls)) == (1, "max_time", folds + 1)
    assert f"after {folds} of 5 folds" in done.err and not Path("path.csv").exists()


def test_one_limit_covers_all_solves(cli):
    endless = ["--method", "fista", "--tol", 0, "--max-iter", 10**9, "--folds", 200]
    done = cli("lasso", TECATOR, "--target", "fat", *endless, "--max-time", 0.2, "--json")
    assert (done.code, done.json["status"]) == (1, "max_time") and "after 0 of 200 folds" in done.err


@posix
def test_the_limit_ends_a_read_that_waits(cli, monkeypatch):
    monkeypatch.setattr(terminal, "_LEAST_READING_SECONDS", 0.0)
    os.mkfifo("pipe")
    done = cli("lasso", "pipe", "--max-time", 0.1)
    assert done.code == 1 and "--max-time ran out while reading" in done.err


@posix
def test_sigterm_ends_a_read(cli):
    os.mkfifo("pipe")
    command = [sys.executable, "-m", "gcg_gpu", "lasso", "pipe"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process, open("pipe", "w"):
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 1 and "interrupted" in process.stderr.read()


def test_a_path_that_would_not_fit_is_refused_before_it_starts(cli, monkeypatch):
    np.save("t.npy", np.random.default_rng(0).standard_normal((6, 1000)))
    monkeypatch.setattr("gcg_gpu._cli.files.common.memory_bytes", lambda: 2_000_000)
    assert "give the penalty with --tau-ratio" in cli("lasso", "t.npy").err
    assert cli("lasso", "t.npy", "--tau-ratio", 0.5).code == 0


def test_reading_shows_a_bar(cli, monkeypatch):
    screen = type("Screen", (io.StringIO,), {"isatty": lambda self: True})()
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(terminal, "_QUIET_SECONDS", 0)
    assert cli("lasso", save(), "--tau", 1).code == 0 and "reading [" in screen.getvalue()
