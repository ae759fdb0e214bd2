import csv
import errno
import gzip
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNet, Lasso, Ridge
from support import ROOT, TECATOR, regression

X, Y = regression(40, 4, noise=0.5)
X = X * [1, 10, 0.1, 3] + 5
COMMAND = [sys.executable, "-m", "gcg_gpu"]
ENDLESS = ["lasso", TECATOR, "--target", "fat", "--method", "fista", "--tol", "0", "--max-iter", "1000000000"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and terminals")


def write(header, rows, name="t.csv"):
    with open(name, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])
    return name


@pytest.fixture
def table(cli):
    return write([*"abcd", "y"], np.c_[X, Y].tolist())


def test_the_main_job(cli):
    done = cli("lasso", TECATOR, "--target", "fat")
    assert done.code == 0 and len(done.out.splitlines()) < 25 and "\r" not in done.err
    assert all(word in done.out for word in ("optimal", "proven gap", "held-out", "a0", "cpu"))


def test_the_readme_shows_what_its_command_prints(cli):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    command, file, *flags = readme.split(".venv/bin/gcg-gpu ")[1].splitlines()[0].split()
    printed = cli(command, ROOT / file, *flags).out.splitlines()
    shown = readme.split("```text\n")[1].split("```")[0].splitlines()
    steady = {line for line in shown if not line.startswith(("objective", "proven gap", "  a0", "  ..."))}
    assert len(steady) > 5 and steady <= set(printed)
    assert Path(flags[-1]).read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("mix", [1.0, 0.4, 0.0])
@pytest.mark.parametrize("standardize", [True, False])
def test_coefficients_are_in_the_files_units(cli, table, mix, standardize):
    scale = X.std(axis=0) if standardize else np.ones(4)
    expected = (ElasticNet(0.3, l1_ratio=mix, tol=1e-14, max_iter=5000) if mix else Ridge(12)).fit(X / scale, Y)
    for level in (["--alpha", 0.3], ["--tau", 12]):
        record = cli(
            "lasso", table, *level, "--l1-ratio", mix, "--json", *["--no-standardize"] * (not standardize)
        ).json
        assert_allclose(
            [*record["coefficients"].values(), record["intercept"]],
            [*expected.coef_ / scale, expected.intercept_],
            atol=1e-6,
        )
        assert record["format_version"] == 1 and record["gap"] <= 1e-6 * record["objective"]


def test_tau_ratio_bounds_and_exclusions(cli, table):
    def fit(*flags):
        return cli("lasso", table, "--json", *flags).json

    assert np.abs(list(fit("--tau-ratio", 1)["coefficients"].values())).max() < 1e-12
    assert np.count_nonzero(list(fit("--tau-ratio", 0.999)["coefficients"].values())) == 1
    assert fit("--tau", 1, "--no-intercept")["intercept"] == 0
    found = fit("--tau", 0, "--upper", "C=0.5", "--upper", 0.01, "--lower", "-1e3", "--exclude", "b,d")["coefficients"]
    assert found == {"a": 0.01, "c": 0.5}


def test_cross_validation_is_seeded_and_its_error_is_true(cli, table):
    first, again, other = (
        cli("lasso", table, "--json", "--folds", 4, "--seed", seed, "--no-standardize").json for seed in (1, 1, 2)
    )
    assert first["cross_validation"] == again["cross_validation"] != other["cross_validation"]
    fold_of, errors = np.random.default_rng(1).permutation(40) % 4, []
    for test in (fold_of == fold for fold in range(4)):
        model = Lasso(first["alpha"], tol=1e-12).fit(X[~test], Y[~test])
        errors.append(np.mean((model.predict(X[test]) - Y[test]) ** 2))
    assert first["cross_validation"]["mse"] == pytest.approx(np.mean(errors), rel=1e-6)


def test_outputs_and_predict_by_name(cli):
    kinds = np.array(["u", "v", "w", "u"] * 10)
    y = Y + 3 * (kinds == "v")
    write(
        [*"abcd", "kind", "y"],
        [[*row, kind, value] for row, kind, value in zip(X.tolist(), kinds, y, strict=True)],
    )
    for name in ("fit.json", "fit.npy", "fit.csv"):
        assert cli("lasso", "t.csv", "--tau", 0, "--out", name).code == 0
    saved = json.loads(Path("fit.json").read_text())["coefficients"]
    assert np.load("fit.npy").tolist() == list(saved.values())
    assert {row[0]: float(row[1]) for row in csv.reader(Path("fit.csv").read_text().splitlines()[2:])} == saved
    rows = [[kind, "extra", *row[::-1]] for row, kind in zip(X.tolist(), kinds, strict=True)]
    done = cli(
        "predict",
        "fit.json",
        write(["Kind", "other", *"dcba"], [*rows, ["u", "", "NA", 1, 1, 1]], "new.csv"),
        "--json",
    )
    design = np.c_[X, kinds[:, None] == ["u", "v", "w"]]
    assert_allclose(done.json["predictions"][:-1], design @ np.linalg.lstsq(design, y, rcond=None)[0], atol=1e-6)
    assert done.json["predictions"][-1] is None and "row 42" in done.err
    assert "no column 'a'" in cli("predict", "fit.json", write(["kind", *"bcd"], [["u", 1, 2, 3]], "few.csv")).err


def test_a_fit_in_format_1_opens(cli, table):
    saved = {"format_version": 1, "intercept": 1, "coefficients": {"a": 2.0, "gone": 0.0}, "indicators": {}}
    Path("fit.json").write_text(json.dumps(saved))
    assert_allclose(np.array(cli("predict", "fit.json", table).out.split()[1:], dtype=float), 1 + 2 * X[:, 0])
    for change, message in (({"format_version": 3}, "newer"), ({"coefficients": [1]}, "lacks")):
        Path("fit.json").write_text(json.dumps(saved | change))
        assert message in cli("predict", "fit.json", table).err


def test_qp(cli):
    Path("A").write_text("2 1\n1 2\n")
    Path("b").write_text("6\n0\n")
    Path("low").write_text("-inf\n3\n")
    assert cli("qp", "A", "b", "--tau", 1, "--lower", "low", "--upper", 3, "--json").json["x"] == pytest.approx([1, 3])
    Path("A").write_text("1,-1\n-1,1\n")
    done = cli("qp", "A", "b", "--json", "--out", "x.csv")
    assert (done.code, done.json["status"], done.json["ray"]) == (1, "unbounded", pytest.approx([1, 1]))
    assert "optimal" in cli("qp", "A", "b", "--upper", 1).out


def test_users_text_stays_text(cli):
    names = ["=1+1", "@x\x1b[2J", "-$\\oops$", "+\u202eevil"]
    done = cli("lasso", write([*names, "$y^$"], np.c_[X, Y].tolist()), "--out", "fit.csv", "--plot", "fit.png")
    assert done.code == 0 and all(line.isprintable() for line in (done.out + done.err).split("\n"))
    written = [row[0] for row in csv.reader(Path("fit.csv").read_text(encoding="utf-8-sig").splitlines())]
    assert written[2:] == ["'=1+1", "'@x\\x1b[2J", "'-$\\oops$", "'+\\u202eevil"]
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--out", "nowhere/fit.json"], "folder does not exist"),
        (["--out", "fit.txt"], "must end in"),
        (["--out", "t.csv"], "also an input"),
        (["--plot", "nowhere/fit.png"], "folder does not exist"),
        (["--tau", "-1"], "--tau"),
        (["--tau", "1", "--alpha", "1"], "not allowed with"),
        (["--folds", "41"], "41 folds"),
        (["--lower", "1", "--upper", "0"], "lower must not exceed upper"),
    ],
)
def test_bad_flags_end_before_any_solve(cli, table, flags, message):
    done = cli("lasso", table, "--target", "y", *flags)
    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1) and message in done.err


def test_a_full_disk_loses_neither_the_old_file_nor_the_answer(cli, table, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("fit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    done = cli("lasso", table, "--target", "y", "--tau", 1, "--out", "fit.json")
    assert (done.code, done.err) == (2, "gcg-gpu: error: fit.json was not written: No space left on device\n")
    assert (
        Path("fit.json").read_text() == "old"
        and sorted(os.listdir()) == ["fit.json", "t.csv"]
        and "optimal" in done.out
    )


@posix
def test_gzip_on_standard_input_an_ascii_locale_and_a_closed_pipe(cli):
    content = gzip.compress(Path(write([*"äöüß", "y"], np.c_[X, Y].tolist())).read_bytes())
    command, ascii_only = (
        [*COMMAND, "lasso", "-", "--target", "y", "--tau", "1"],
        os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    assert b"\\xe4" in subprocess.run(command, input=content, capture_output=True, env=ascii_only, check=True).stdout
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(command, input=content, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (2, b"gcg-gpu: error: cannot write the output: Broken pipe\n")


@posix
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("level", [["--tau-ratio", "1e-9"], []], ids=["solving", "validating"])
def test_a_signal_on_a_terminal_writes_the_best_point(cli, number, level):
    screen, terminal = os.openpty()
    with subprocess.Popen(
        [*COMMAND, *ENDLESS, *level, "--out", "fit.json"], stdout=subprocess.PIPE, stderr=terminal
    ) as process:
        os.close(terminal)
        try:
            shown = b""
            while b"solving" not in shown and b"validating" not in shown:  # the progress bar, so the solve has begun
                shown += os.read(screen, 100)
            process.send_signal(number)
            assert process.wait(60) == 1 and b"interrupted" in process.stdout.read()
        finally:
            process.kill()
            os.close(screen)
    saved = json.loads(Path("fit.json").read_text())
    assert saved["status"] == "interrupted" and (not level or saved["r2"] > 0.1)
