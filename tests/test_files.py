"""Files as people save them give the clean file's result, or one line that names the cause."""

import gzip
import io
import pickle
import runpy
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse as sp
from sklearn.datasets import dump_svmlight_file
from support import ROOT

from gcg_gpu._cli.files import arrays

RNG = np.random.default_rng(0)
X = RNG.integers(-40, 9000, (12, 3)) / 4
Y = X @ [2, -1, 0.5] + 3
NAMES = ["größe", "b", "c", "price"]
ROWS = [NAMES, *([repr(value) for value in row] for row in np.c_[X, Y].tolist())]


def text(rows=ROWS, delimiter=",", cell=str, end="\n"):
    return "".join(delimiter.join(map(cell, row)) + end for row in rows)


def numbers_as(form):
    return [NAMES, *([form(float(value)) for value in row] for row in ROWS[1:])]


def with_cell(value, row=4, column=1):
    rows = [list(cells) for cells in ROWS]
    rows[row][column] = value
    return text(rows)


def saved(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def workbook(buffer):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("data")
    for row in (["A title"], [], [None, *NAMES], *([None, *row] for row in np.c_[X, Y].tolist())):
        sheet.append(row)
    book.save(buffer)


def zipped(buffer):
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("data/prices.csv", text())
        archive.writestr("__MACOSX/data/._prices.csv", "a resource fork")


SAME = {
    "clean": text(),
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16": text(delimiter="\t", end="\r\n").encode("utf-16"),
    "utf-16 without a mark": text().encode("utf-16-be"),
    "windows": text(end="\r\n").encode("cp1252"),
    "old mac": text(end="\r"),
    "decimal commas": text(delimiter=";").replace(".", ","),
    "quoted decimal commas": text(cell=lambda cell: f'"{cell.replace(".", ",")}"'),
    "thousands": text(numbers_as('"{:,}"'.format)),
    "german thousands": text(numbers_as("{:,}".format), ";").translate(str.maketrans(",.", ".,")),
    "currency": text(numbers_as("{} €".format)).replace("-", "\u2212"),
    "declared": "sep=;\n" + text(delimiter=";"),
    "blanks": text(delimiter="   "),
    "padding": text(cell="  {}\u00a0".format),
    "empty rows": "\n\n" + text(end="\n,,,\n\n"),
    "trailing delimiters": text(end=",\n"),
    "title": "Prices, as of May\n\n" + text(),
    "padded title": "Prices,,,\nby shop,,,\n" + text(),
    "numpy header": "# made by a script\n# " + text(),
    "footer": text() + "Total,1,2,3\nSource: a survey\n",
    "repeated header": text(ROWS[:5] + ROWS[:1] + ROWS[5:]),
    "R row names": text([NAMES] + [[f"r{k}", *row] for k, row in enumerate(ROWS[1:])], " ", '"{}"'.format),
    "pandas index": text([["", *NAMES]] + [[k, *row] for k, row in enumerate(ROWS[1:])]),
    "missing values": text([*ROWS, ["1", "NA", "2", "3"], ["1", "2", "3", ""]]),
    "gzip": gzip.compress(text().encode()),
    "xlsx": saved(workbook),
    "zip": saved(zipped),
    "single quotes": text(cell="'{}'".format),
    "written in text mode": text(end="\r\r\n"),
}


def put(content, name="input"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def assert_exact_fit(done, names=("x1", "x2", "x3")):
    assert done.code == 0, done.err
    assert done.json["coefficients"] == pytest.approx(dict(zip(names, [2, -1, 0.5], strict=True)))
    assert (done.json["intercept"], done.json["n_rows"]) == (pytest.approx(3), 12)


@pytest.mark.parametrize("form", SAME)
def test_tables(cli, form):
    done = cli("lasso", put(SAME[form]), "--target", " PRICE", "--tau", 0, "--json")
    assert_exact_fit(done, NAMES[:3])
    if form in ("windows", "decimal commas", "title", "footer", "R row names", "missing values"):
        assert "note: " in done.err


BOTH = {
    "no header": text(ROWS[1:]),
    "npy": saved(lambda file: np.save(file, np.c_[X, Y])),
    "npy.gz": gzip.compress(saved(lambda file: np.save(file, np.c_[X, Y].astype(">f8")))),
    "npz": saved(lambda file: np.savez_compressed(file, features=X, response=Y)),
    "mat": saved(
        lambda file: scipy.io.savemat(file, {"X": sp.csc_matrix(X), "y": Y, "note": "text"}, do_compression=True)
    ),
    "mat struct": saved(lambda file: scipy.io.savemat(file, {"set": {"inputs": X, "output": Y}})),
    "libsvm": saved(lambda file: dump_svmlight_file(X, Y, file, zero_based=False, comment="a remark")),
}
MATRICES = {
    "mtx": saved(lambda file: scipy.io.mmwrite(file, sp.coo_matrix(X))),
    "dense mtx": saved(lambda file: scipy.io.mmwrite(file, X)),
    "sparse npz": saved(lambda file: sp.save_npz(file, sp.csr_matrix(X))),
    "csv": text([row[:3] for row in ROWS[1:]]),
}


@pytest.mark.parametrize("form", BOTH)
def test_other_formats(cli, form):
    assert_exact_fit(cli("lasso", put(BOTH[form]), "--tau", 0, "--json"))


@pytest.mark.parametrize("form", MATRICES)
@pytest.mark.parametrize(
    "y", [saved(lambda file: np.save(file, Y)), text([row[3:] for row in ROWS])], ids=["npy", "csv"]
)
def test_separate_files(cli, form, y):
    assert_exact_fit(cli("lasso", put(MATRICES[form]), put(y, "y"), "--tau", 0, "--json"))


def test_a_large_npy_is_mapped(cli, monkeypatch):
    monkeypatch.setattr(arrays, "MAP_ABOVE", 100)
    with open(put(BOTH["npy"]), "rb") as stream:
        assert isinstance(arrays.read_npy(stream, "input"), np.memmap)
    assert_exact_fit(cli("lasso", "input", "--tau", 0, "--json"))


AMBIGUOUS = {
    "stray word": (
        with_cell("n.d."),
        "row 5, column 'b': 'n.d.' is not a number; use --missing 'n.d.'",
        ["--missing", "n.d."],
    ),
    "infinity": (with_cell("inf"), "row 5, column 'b': 'inf' is not finite", ["--exclude", "B"]),
    "mixed marks": (with_cell('"1,5"'), "row 5, column 'b': '1,5' does not fit", ["--categorical", "b"]),
    "thousands or not": (
        "a;y\n1.234;1\n2.500;2\n3.100;4\n",
        "row 2, column 'a': '1.234' may have",
        ["--decimal", "."],
    ),
    "header or not": (
        "1,2,oops\n" + text([row[:3] for row in ROWS[1:]]),
        "row 1 holds numbers beside 'oops'",
        ["--header-row", 1],
    ),
    "short row": (text() + "1,2\n" + text(ROWS[1:]), "row 14 has 2 cells", None),
    "open quote": (with_cell('"1'), "row 5", None),
    "a bare remark sign": ("# ,\nword ", "no numeric column", None),
    "empty": ("", "it is empty", None),
    "binary": (bytes(range(256)), "neither text nor", None),
    "cut gzip": (SAME["gzip"][:40], "damaged or cut short", None),
    "cut xlsx": (SAME["xlsx"][:900], "damaged or cut short", None),
    "pickle": (pickle.dumps(X), "never loaded", None),
    "pickle in npy": (saved(lambda file: np.save(file, np.array([{}]))), "never loaded", None),
    "pickle in npz": (saved(lambda file: np.savez(file, X=np.array([{}]))), "never loaded", None),
    "bad libsvm": ("1 1:2\n2 1:x\n", "row 2: '1:x'", None),
    "comma in mtx": (
        "%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 1,5\n",
        "row 3 holds ','",
        None,
    ),
    "two matrices": (saved(lambda file: np.savez(file, p=X, q=X, y=Y)), "--variable", ["--variable", "q"]),
}


@pytest.mark.parametrize("form", AMBIGUOUS)
def test_one_line_names_the_cause_and_its_flag_settles_it(cli, form):
    content, message, flags = AMBIGUOUS[form]
    done = cli("lasso", put(content), "--tau", 1)
    (line,) = (line for line in done.err.splitlines() if not line.startswith("note: "))
    assert done.code == 2 and not done.out and line.startswith("gcg-gpu: error: input: ") and message in line
    if flags:
        assert flags[0] in line or form in ("infinity", "mixed marks")
        assert cli("lasso", "input", "--tau", 1, *flags).code == 0


def test_near_names_are_suggested(cli):
    assert "did you mean 'price'?" in cli("lasso", put(text()), "--target", "prise").err


PUBLIC = {
    "Advertising.csv": ([], 200, 3),
    "Hitters.csv": (["--target", "salary"], 263, 19),
    "bodyfat_scale": ([], 252, 14),
    "heart_scale": ([], 270, 13),
    "corn.mat": (["--target", "Y:2"], 80, 700),
    "prostate.data": (["--target", "lpsa", "--exclude", "train"], 97, 8),
    "winequality-red.csv": ([], 1599, 11),
    "winequality-red-decimal-comma.csv": ([], 1599, 11),
}


@pytest.mark.parametrize("name", PUBLIC)
def test_public_tables(cli, data, name):
    flags, rows, columns = PUBLIC[name]
    record = cli("lasso", data / "files" / name, *flags, "--json").json
    assert (record["status"], record["n_rows"], len(record["coefficients"])) == ("optimal", rows, columns)
    assert cli("lasso", data / "files" / name, "--tau-ratio", 0.1).code == 0


def test_public_matrices(cli, data):
    X_file, y_file = data / "files" / "well1033.mtx", data / "files" / "well1033_rhs1.mtx"
    least = np.linalg.lstsq(scipy.io.mmread(X_file).toarray(), scipy.io.mmread(y_file), rcond=None)[1][0] / 2
    assert cli("lasso", X_file, y_file, "--tau", 0, "--no-intercept", "--json").json["objective"] == pytest.approx(
        least
    )
    for name in ("1138_bus.mtx", "lund_a.mtx"):
        A = scipy.io.mmread(data / "files" / name)
        np.savetxt("b.txt", A @ np.ones(A.shape[0]))
        done = cli("qp", data / "files" / name, "b.txt", "--lower", 0, "--tol", 1e-10, "--json")
        assert done.code == 0 and done.json["x"] == pytest.approx(np.ones(A.shape[0]), abs=1e-3)


def huge_npy(file):
    np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)})


def zip_bomb(file):
    with (
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("xl/a.xml", "w") as member,
    ):
        for _ in range(300):
            member.write(bytes(1 << 20))


TOO_LARGE = {
    "npy header": lambda: saved(huge_npy),
    "mtx shape": lambda: "%%MatrixMarket matrix coordinate real general\n9999999999 9999999999 1\n1 1 1\n",
    "mtx entries": lambda: "%%MatrixMarket matrix coordinate real general\n9 9 9999999999\n1 1 1\n",
    "dense mtx": lambda: "%%MatrixMarket matrix array real general\n99999 99999\n1\n",
    "libsvm index": lambda: "1 99999999999:1\n",
    "sparse npz": lambda: saved(lambda file: sp.save_npz(file, sp.coo_matrix((10**11, 2)))),
    "gzip": lambda: gzip.compress(b"1,2\n" * (1 << 22)) * 1000,
    "zip": lambda: saved(zip_bomb),
    "two million words in a row": lambda: "a," * 2_000_000 + "y\n" + "b," * 2_000_000 + "1\n",
    "indicators": lambda: "a,y\n" + "".join(f"v{k % 19000},{k}\n" for k in range(40_000)),
}


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's cap on memory")
@pytest.mark.parametrize("form", TOO_LARGE)
def test_limits_refuse_at_once_under_a_cap(cli, form):
    command = f"ulimit -v 2000000; OPENBLAS_NUM_THREADS=1 exec '{sys.executable}' -m gcg_gpu lasso input"
    put(TOO_LARGE[form]())
    done = subprocess.run(["sh", "-c", command], capture_output=True, text=True, timeout=60)
    assert done.returncode == 2 and ("above the limit" in done.stderr or "header declares" in done.stderr), done.stderr


@pytest.mark.slow
def test_a_short_fuzz():
    assert runpy.run_path(ROOT / "benchmarks" / "fuzz_readers.py")["fuzz"](np.inf, 1, 3000) == (3000, [])
