"""Files that invite a wrong fit, and others of their kinds. Right answers are the same numbers, saved plainly."""

import csv
import json
import unicodedata
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose

FILES = Path(__file__).parent / "misread"
RNG = np.random.default_rng(0)
X = RNG.random((30, 5)).round(3)
COEFS = [2, -1, 0.5, 3, 1]
Y = (X @ COEFS + 4).round(6)


def write(rows, name="t.csv", **dialect):
    with open(name, "w", newline="", encoding="utf-8") as file:
        csv.writer(file, **dialect).writerows(rows)
    return name


def fit(cli, file, *flags):
    done = cli("lasso", file, "--tau", 0, "--json", *flags)
    assert done.code == 0, done.err
    return done


def assert_true_fit(done, names, rows=30):
    assert done.json["coefficients"] == pytest.approx(dict(zip(names, COEFS, strict=True)), abs=1e-6)
    assert done.json["n_rows"] == rows


def beside(name, column):
    return write([[name, *"abcde", "y"], *([cell, *x, y] for cell, x, y in zip(column, X.tolist(), Y, strict=True))])


def predictions(cli, *arguments):
    done = cli("predict", *arguments, "--json")
    assert done.code == 0, done.err
    return done.json["predictions"]


READ = {
    "wavelength-header.csv": (12, "908", ["900", "902", "904", "906"], "read as the header"),
    "years-header-empty-last.csv": (12, "2004", ["2001", "2002", "2003"], "'2005': it is empty"),
    "sparse-numeric-column.csv": (30, "y", ["a"], "'rare': it is mostly empty"),
    "mostly-dots.csv": (20, "y", ["a"], "'b': it is mostly empty"),
    "level-NA.csv": (8, "y", ["region=EU", "a"], "--not-missing 'NA'"),
    "time-of-day.csv": (4, "y", ["a"], "'time': it holds dates"),
    "dates-with-dots.csv": (10, "y", ["a"], "'date': it holds dates"),
    "repeated-dates.csv": (20, "y", ["a"], "'date': it holds dates"),
    "id-column.csv": (20, "y", ["Id", "a"], "'Id' seems to number the rows, and is fitted; --exclude"),
    "zip.csv": (21, "y", ["zip", "a"], "--categorical"),
    "blanks-then-tab.data": (10, "x3", ["x1", "x2"], "separated by blanks"),
    "single-quoted.csv": (10, "y", ["a", "b"], ""),
    "wide-index.svm": (6, "y", ["x1", "x4000000"], "only 2 of the 4000000 columns"),
}


@pytest.mark.parametrize("name", READ)
def test_rows_and_columns(cli, name):
    *expected, note = READ[name]
    done = fit(cli, FILES / name)
    assert [done.json["n_rows"], done.json["target"], list(done.json["coefficients"])] == expected
    assert note in done.err


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("header-row-extra-name.dat", ["--header-row", 2], "3 names, but the rows below have 2 columns"),
        ("thousands-dot.tsv", [], "'1.200' may have decimals or thousands; use --decimal"),
        ("small.arff", [], "an ARFF file"),
        ("q.qps", [], "MPS or QPS"),
    ],
)
def test_refusals(cli, name, flags, message):
    done = cli("lasso", FILES / name, "--target", "y", *flags)
    assert done.code == 2 and message in done.err


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_is_named(cli, version):
    import pandas as pd

    pd.DataFrame(X).add_prefix("x").to_stata("t", version=version)
    assert "it is a Stata file" in cli("lasso", "t").err


@pytest.mark.parametrize(
    ("content", "name"),
    [('[{"a": 1, "y": 2}]', "JSON"), ("<!DOCTYPE html>\n<p>404", "HTML"), ("$FL2@(#) SPSS", "SPSS")],
)
def test_other_formats_are_named(cli, content, name):
    Path("t").write_text(content)
    assert name in cli("lasso", "t").err


HEADERS = {
    "wavelengths": [1100, 1102, 1104, 1106, 1108, 1110],
    "wavenumbers, falling": [3999.64, 3997.71, 3995.78, 3993.86, 3991.93, 3990.0],
    "wavelengths, then a name": [400, 450, 520, 610, 700, "fat"],
    "years": [1990, 1995, 2000, 2010, 2015, 2020],
    "as pandas numbers them": [0, 1, 2, 3, 4, 5],
    "from 1": [1, 2, 3, 4, 5, 6],
}


@pytest.mark.parametrize("form", HEADERS)
@pytest.mark.parametrize("labelled", [False, True])
def test_a_header_of_numbers(cli, form, labelled):
    rows = [HEADERS[form], *np.c_[X, Y].tolist()]
    rows = [["sample" if k == 0 else f"s{k}", *row] for k, row in enumerate(rows)] if labelled else rows
    assert_true_fit(fit(cli, write(rows)), list(map(str, HEADERS[form][:5])))


def test_a_row_that_may_be_a_header_is_asked_about(cli):
    file = write([[73, 12, 55, 91, 38, 64], *np.c_[X, Y + 0.0].tolist()])
    done = cli("lasso", file)
    assert done.code == 2 and "--header-row 1, or --header-row 0" in done.err
    assert_true_fit(fit(cli, file, "--header-row", 1), ["73", "12", "55", "91", "38"])
    assert fit(cli, file, "--header-row", 0).json["n_rows"] == 31


@pytest.mark.parametrize("seed", range(20))
def test_data_is_not_taken_for_a_header(cli, seed):
    rng = np.random.default_rng(seed)
    shape = 20, rng.integers(2, 40)
    noise, counts = rng.standard_normal(shape), rng.poisson(3, shape)
    spectra = np.linspace(2, 3, shape[1]) + rng.random((20, 1)) + 1e-4 * noise
    values = [noise, counts, spectra.round(5), counts.cumsum(axis=1)][seed % 4]
    done = cli("lasso", write(values.tolist()), "--tau-ratio", 0.1, "--json")
    assert done.json["n_rows"] == 20, done.err


@pytest.mark.parametrize(
    "form",
    ["2024-05-{:02d} 09:15", "2024-05-{:02d}T09:15:00Z", "5/{}/2024", "{}.5.2024", "{} May 2024", "09:{:02d}:00"],
)
@pytest.mark.parametrize("has_header", [True, False])
def test_dates_and_times_are_left_out(cli, form, has_header):
    file = Path(beside("when", [form.format(1 + k // 3) for k in range(30)]))
    if not has_header:
        file.write_text(file.read_text().partition("\n")[2])
    done = fit(cli, file)
    assert_true_fit(done, "abcde" if has_header else [f"x{j}" for j in range(2, 7)])
    assert "dates or times" in done.err


def test_a_fit_that_loses_most_rows_is_an_error(cli):
    values = np.c_[X, Y].astype(object)
    values[np.arange(20), np.arange(20) % 4] = ""
    done = cli("lasso", file := write([[*"abcde", "y"], *values]))
    assert done.code == 2 and "20 of 30 rows lack a value" in done.err and "--complete-rows" in done.err
    assert_true_fit(fit(cli, file, "--complete-rows"), "abcde", rows=10)
    assert "rare" in fit(cli, FILES / "sparse-numeric-column.csv", "--complete-rows").json["coefficients"]


def test_a_target_of_many_words_is_not_taken_for_gaps(cli):
    done = cli("lasso", beside("kind", ["oak", "ash", "elm"] * 10), "--target", "kind")
    assert done.code == 2
    assert "has 3 words, 'ash', 'elm', 'oak'; it needs numbers, or two classes" in done.err


def test_a_level_that_looks_missing_can_be_kept(cli):
    done = fit(cli, FILES / "level-NA.csv", "--not-missing", "NA", "--out", "fit.json")
    assert done.json["n_rows"] == 12 and "NA" in done.json["indicators"]["region"]
    truth = [float(line.rpartition(",")[2]) for line in (FILES / "level-NA.csv").read_text().split()[1:]]
    assert_allclose(predictions(cli, "fit.json", FILES / "level-NA.csv"), truth, atol=1e-6)


def test_a_row_of_units_is_skipped(cli):
    assert_true_fit(fit(cli, write([[*"abcde", "y"], ["kg", "m", "s", "%", "K", "€"], *np.c_[X, Y]])), "abcde")


def test_the_sheet_with_the_data(cli):
    assert fit(cli, FILES / "cover-sheet.xlsx", "--target", "y").json["n_rows"] == 24
    book = openpyxl.Workbook()
    for row in (["version", "rows"], [2, 30]):
        book.active.append(row)
    sheet = book.create_sheet("Raw data")
    for row in ([*"abcde", "y"], *np.c_[X, Y].tolist()):
        sheet.append(row)
    book.save("t.xlsx")
    assert "or on 'Raw data'; use --sheet" in cli("lasso", "t.xlsx").err
    for flags in (["--target", "y"], ["--sheet", "raw data"]):
        assert_true_fit(fit(cli, "t.xlsx", *flags), "abcde")


@pytest.mark.parametrize(("name", "gap"), [("predict-blank-row.csv", 1), ("predict-last-row-missing.csv", 3)])
def test_each_row_gets_its_line(cli, name, gap):
    fit(cli, FILES / "predict-train.csv", "--out", "fit.json")
    line = np.polyfit(*np.loadtxt(FILES / "predict-train.csv", delimiter=",", skiprows=1).T, 1)
    expected = [None if k == gap else pytest.approx(np.polyval(line, k + 1)) for k in range(4)]
    assert predictions(cli, "fit.json", FILES / name) == expected
    assert len(cli("predict", "fit.json", FILES / name).out.splitlines()) == 5


def save_fit(coefficients, indicators=None):
    saved = {"format_version": 1, "intercept": 0, "coefficients": coefficients, "indicators": indicators or {}}
    Path("fit.json").write_text(json.dumps(saved))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a\n1\n\n3\n", [1, None, 3]),
        ("a,b\n,\n2,0\nNA,NA\n", [None, 2, None]),
        ("a,b\n1,0\n\n3,0\n", [1, 3]),
        ("a,b\n1,0\na,b\n3,0\n", [1, None, 3]),
        ("id,a\n#1,1\n#2,\n#3,3\n", [1, None, 3]),
        ("a,b\n,x\n,y\n", [None, None]),
        ("b,a\n5,1\n", [1]),
    ],
)
def test_predictions_keep_their_places(cli, content, expected):
    save_fit({"a": 1})
    Path("new").write_text(content)
    assert predictions(cli, "fit.json", "new") == expected


def test_an_empty_row_of_a_sheet_keeps_its_place(cli):
    save_fit({"a": 1})
    book = openpyxl.Workbook()
    for row in (["a", "b"], [1, 0], [], [3, 0]):
        book.active.append(row)
    book.save("new.xlsx")
    assert predictions(cli, "fit.json", "new.xlsx") == [1, None, 3]


def test_keys_are_carried_as_they_are_written(cli):
    save_fit({"a": 1})
    file = write([["", "key", "a", "prediction"], ["r1", "007", 1, "-1"], ["r2", "=x", "", "NA"], ["r3", "1e3", 3, ""]])
    done = cli("predict", "fit.json", file, "--id", 1, "--id", "KEY", "--id", "prediction")
    assert done.out.split() == ["id,key,prediction',prediction", "r1,007,-1,1.0", "r2,'=x,NA,", "r3,1e3,,3.0"]
    assert cli("predict", "fit.json", file, "--id", "key", "--json").json["ids"] == {"key": ["007", "=x", "1e3"]}
    assert "no place in .npy" in cli("predict", "fit.json", file, "--id", "key", "--out", "p.npy").err
    save_fit({"x1": 2})
    np.savez("new.npz", X=[[1.0, 0], [2, 0]], key=[70, 80])
    assert cli("predict", "fit.json", "new.npz", "--id", "key").out.split() == ["key,prediction", "70,2.0", "80,4.0"]


def test_codes_stay_text(cli):
    saved = fit(cli, FILES / "zip.csv", "--categorical", "zip", "--out", "fit.json").json
    expected = [saved["intercept"] + saved["coefficients"][f"zip={code}"] for code in ("02134", "10001")]
    assert predictions(cli, "fit.json", FILES / "zip-new-with-gap.csv") == [*map(pytest.approx, expected), None]


@pytest.mark.parametrize(
    ("saved", "written"),
    [
        ("TRUE", "True"),
        ("2134", "02134"),
        ("2", "2.0"),
        ("'red'", "'red'"),
        ("café", unicodedata.normalize("NFD", "café")),
        (".", "."),
    ],
)
def test_a_saved_level_matches_its_other_spellings(cli, saved, written):
    save_fit({"k=it": 5}, {"k": {saved: "k=it", "9": None}})
    assert predictions(cli, "fit.json", write([["k", "b"], [written, 1], ["9", 1]])) == [5, 0]


def test_spellings_of_one_level_are_one_indicator(cli):
    done = fit(cli, beside("k", ["TRUE", "True", "false", "FALSE", "true"] * 6))
    assert set(done.json["indicators"]["k"]) == {"TRUE", "false"}
    fit(cli, FILES / "bool.csv", "--out", "fit.json")
    assert_allclose(predictions(cli, "fit.json", FILES / "bool-new.csv"), [7, 2], atol=1e-6)


@pytest.mark.parametrize("other", ["NEW YORK", "New York.", "NewYork", "Ｎew York"])
def test_levels_that_look_alike_are_pointed_out(cli, other):
    done = fit(cli, beside("city", ["New York", "Lyon", other] * 10))
    assert f"'New York', {other!r} count as two values" in done.err
    assert len(done.json["indicators"]["city"]) == 3


@pytest.mark.parametrize("cell", ["(2.67)", "$(1,200)", "($3)", "2.67-"])
def test_an_accountants_negative_number_is_named(cli, cell):
    done = cli("lasso", beside("balance", [cell, *range(29)]))
    assert done.code == 2 and "if it is negative, save it with a leading minus sign" in done.err


def test_a_gap_in_the_targets_file_shifts_nothing(cli):
    Path("y").write_text("".join(("" if k == 7 else str(y)) + "\n" for k, y in enumerate(Y)))
    rows = [[""] * 5 if k == 20 else x for k, x in enumerate(X.tolist())]
    assert_true_fit(cli("lasso", write([[*"abcde"], *rows]), "y", "--tau", 0, "--json"), "abcde", rows=28)


def test_odd_names_come_out_harmless_and_distinct(cli):
    fit(cli, FILES / "odd-names.csv", "--out", "o.csv")
    with open("o.csv", newline="", encoding="utf-8-sig") as file:
        names = [row[0] for row in csv.reader(file)]
    assert len(set(names)) == 14 and all(name.replace("\n", "").isprintable() for name in names)


def test_a_wide_index_keeps_its_place(cli):
    done = cli("lasso", FILES / "wide-index.svm", "--json", "--out", "x.npy")
    x = np.load("x.npy")
    assert len(x) == 4_000_000 and x[[0, -1]].tolist() == list(done.json["coefficients"].values())
    save_fit({"x1": 1, "x4000000": 10})
    assert predictions(cli, "fit.json", FILES / "wide-index.svm")[:3] == [11, 2, 3]


def test_many_indicators_are_sparse_and_give_the_same_fit(cli, monkeypatch):
    file, flags = beside("k", [f"v{k % 14}" for k in range(30)]), ["--exclude", "c,d,e", "--tau", 0.3, "--tol", 1e-12]
    dense = cli("lasso", file, "--json", *flags).json
    monkeypatch.setattr("gcg_gpu._cli.files.features.MOST_DENSE_ENTRIES", 0)
    assert cli("lasso", file, "--json", *flags).json["coefficients"] == pytest.approx(dense["coefficients"], abs=1e-6)
