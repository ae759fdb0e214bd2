"""Parquet, Feather, HDF5 and .mat 7.3; and a whole quadratic program in one file."""

import gzip
import json
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose

from gcg_gpu._cli.files import arrays, hdf5
from gcg_gpu._extras import require

RNG = np.random.default_rng(0)
X = RNG.integers(-40, 900, (24, 3)) / 4
Y = X @ [2, -1, 0.5] + 3


def fit(cli, *arguments):
    done = cli("lasso", *arguments, "--tau", 0, "--json")
    assert done.code == 0, done.err
    return done.json


def assert_true_fit(record):
    assert_allclose([*record["coefficients"].values(), record["intercept"]], [2, -1, 0.5, 3], atol=1e-6)


def frame():
    region, flag = np.tile(["NA", "EU", "007"], 8), np.arange(24) % 5 == 0
    table = pd.DataFrame({"a": X[:, 0], "b": X[:, 1].astype("float32"), "c": pd.array(4 * X[:, 2], dtype="Int64")})
    table = table.assign(region=pd.Categorical(region), flag=flag, day=pd.date_range("2024-01-01", periods=24))
    table = table.assign(tags=[[1]] * 24, y=Y + 7 * (region == "NA") + 5 * flag)
    table.loc[3, "c"] = None
    return table


SAVERS = {
    "parquet": lambda table: table.to_parquet("t", row_group_size=5),
    "parquet with an index": lambda table: table.set_axis(np.arange(24) ** 2).to_parquet("t"),
    "gzipped parquet": lambda table: Path("t").write_bytes(gzip.compress(table.to_parquet())),
    "feather": lambda table: table.to_feather("t", chunksize=7),
}


@pytest.mark.parametrize("form", SAVERS)
def test_typed_columns(cli, form):
    SAVERS[form](table := frame())
    record = fit(cli, "t", "--out", "fit.json")
    found = record["coefficients"]
    assert list(found) == ["a", "b", "c", "region=007", "region=EU", "region=NA", "flag=True"]
    assert_allclose([found[name] for name in ("a", "b", "c", "flag=True")], [2, -1, 0.125, 5], atol=1e-6)
    assert (record["n_rows"], found["region=NA"] - found["region=EU"]) == (23, pytest.approx(7))
    table.drop(columns="tags").to_csv("t.csv")
    for file in ("t", "t.csv"):
        done = cli("predict", "fit.json", file, "--id", "region", "--json").json
        assert done["predictions"] == [None if k == 3 else pytest.approx(y) for k, y in enumerate(table.y)]
        assert done["ids"] == {"region": list(table.region)}


def test_parquet_errors_name_their_place(cli):
    frame().assign(a=np.where(np.arange(24) == 5, np.inf, 1.5)).to_parquet("t")
    assert "row 6, column 'a': 'inf' is not finite" in cli("lasso", "t").err
    assert fit(cli, "t", "--missing", "inf")["n_rows"] == 22
    Path("cut").write_bytes(Path("t").read_bytes()[:500])
    assert "damaged or cut short" in cli("lasso", "cut").err


def test_text_whose_offsets_point_outside_a_feather_file(cli):
    pd.DataFrame({"kind": ["a" * 11, "b" * 12, "c" * 13], "y": [1, 2, 4]}).to_feather("t", compression="uncompressed")
    whole = Path("t").read_bytes()
    offsets = next(found for kind in "iq" if (found := np.array([0, 11, 23, 36], kind)).tobytes() in whole)
    Path("t").write_bytes(whole.replace(offsets.tobytes(), (offsets << [0, 26, 0, 0]).astype(offsets.dtype).tobytes()))
    assert "damaged or cut short" in cli("lasso", "t").err


@pytest.mark.parametrize(("module", "extra"), [("pyarrow.parquet", "parquet"), ("h5py", "hdf5")])
def test_a_missing_library_names_its_extra(cli, monkeypatch, module, extra):
    frame().to_parquet("parquet")
    save_hdf5("hdf5", X=X, y=Y)
    monkeypatch.setitem(sys.modules, module, None)
    done = cli("lasso", extra)
    assert done.code == 2 and f"pip install '.[{extra}]'" in done.err


def save_hdf5(name, options=None, **variables):
    with h5py.File(name, "w") as file:
        for key, value in variables.items():
            file.create_dataset(key, data=value, **(options or {}))


def save_mat73(name, **variables):
    """As MathWorks' description of the format has it: transposed, behind a header of 512 bytes."""
    with h5py.File(name, "w", userblock_size=512) as file:
        for key, value in variables.items():
            if sp.issparse(value):
                item = file.create_group(key)
                item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                item.update(data=value.data, ir=value.indices.astype("u8"), jc=value.indptr.astype("u8"))
            else:
                item = file.create_dataset(key, data=np.atleast_2d(value).T)
            item.attrs["MATLAB_class"] = np.bytes_("char" if value.dtype == np.uint16 else "double")
    with open(name, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_anndata(name):
    with h5py.File(name, "w") as file:
        group, rows = file.create_group("X"), sp.csr_matrix(X)
        group.attrs.update({"encoding-type": "csr_matrix", "shape": X.shape})
        group.update(data=rows.data, indices=rows.indices, indptr=rows.indptr)
        file.update({"obs/age": Y, "obs/name": np.array(["cell"] * 24, dtype="S")})


ARRAYS = {
    "plain": lambda: save_hdf5("t", X=X, y=Y),
    "compressed": lambda: save_hdf5("t", {"compression": "gzip"}, X=X.astype(">f4"), y=Y),
    "in a group": lambda: save_hdf5("t", **{"set/X": X, "set/y": Y, "set/other": X[:5], "set/key": Y + 1}),
    "one matrix": lambda: save_hdf5("t", {"chunks": (5, 2)}, data=np.c_[X, Y]),
    "mat 7.3": lambda: save_mat73("t", data=X, response=Y, note=np.uint16([104, 105])),
    "sparse mat 7.3": lambda: save_mat73("t", X=sp.csc_matrix(X), y=Y),
    "AnnData": lambda: save_anndata("t"),
}


@pytest.mark.parametrize("form", ARRAYS)
@pytest.mark.parametrize("way", ["loaded", "mapped", "streamed"])
def test_hdf5(cli, monkeypatch, form, way):
    ARRAYS[form]()
    monkeypatch.setattr(hdf5, "_BAND_BYTES", 200)
    if way == "mapped":
        monkeypatch.setattr(arrays, "MAP_ABOVE", 0)
    if way == "streamed":
        monkeypatch.setattr(hdf5, "room", lambda: 300)
    assert_true_fit(fit(cli, "t", "--out", "fit.json"))
    assert_allclose(cli("predict", "fit.json", "t", "--json").json["predictions"], Y, atol=1e-6)


def test_hdf5_refusals(cli):
    with h5py.File("store", "w") as file:
        file.create_group("df").attrs["pandas_type"] = "frame"
    assert "store of pandas" in cli("lasso", "store").err
    with h5py.File("huge", "w") as file:
        file.create_dataset("X", (10**6, 10**6), float, chunks=(100, 100))
    assert "declares the shape" in cli("lasso", "huge").err
    Path("cut").write_bytes(Path("huge").read_bytes()[:200])
    assert "damaged or cut short" in cli("lasso", "cut").err


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's cap on memory")
def test_hdf5_larger_than_memory(cli):
    band, bands = RNG.standard_normal((1000, 1000)), 140  # 1.04 GiB, under a cap of 0.95
    with h5py.File("t", "w") as file:
        stored = file.create_dataset("X", (bands * 1000, 1000), float, chunks=(1000, 1000))
        for k in range(bands):
            stored[k * 1000 : (k + 1) * 1000] = band
        file["y"] = np.tile(band[:, 3] * 2 + 1, bands)
    command = (
        f"ulimit -v 1000000; OPENBLAS_NUM_THREADS=1 exec '{sys.executable}' -m gcg_gpu lasso t --tau-ratio .5 --json"
    )
    done = subprocess.run(["sh", "-c", command], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    found = {name: value for name, value in json.loads(done.stdout)["coefficients"].items() if value}
    assert found == {"x4": pytest.approx(1)}  # half of τ_max halves a lone coefficient


P, Q = np.array([[2.0, 1], [1, 2]]), np.array([-6.0, -4])  # least at (8/3, 2/3); with x₁ ≤ 1, at (1, 1.5)
LOWER, UPPER = np.array([0, -1e20]), np.array([1, np.inf])
PROGRAMS = {
    "P and q": {"P": P, "q": Q, "lb": LOWER, "ub": UPPER},
    "quadprog": {"H": P, "f": Q, "A": np.zeros((0, 0)), "b": np.zeros(0), "ub": UPPER},
    "Q and c": {"Q": P, "c": Q, "l": LOWER, "u": UPPER},
    "our own": {"A": P, "b": -Q, "upper": UPPER},
    "bounds as rows": {"P": np.triu(P), "q": Q, "A": [[-2, 0], [0, 1], [1, 1]], "l": [-2, 0, -1e30], "u": [0, 9, 1e30]},
    "bounds as inequalities": {"P": P, "q": Q, "G": [[3.0, 0]], "h": [3.0]},
}


@pytest.mark.parametrize("form", PROGRAMS)
@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_a_program_in_one_file(cli, form, suffix):
    savers = {"npz": np.savez, "mat": lambda name, **parts: scipy.io.savemat(name, parts), "h5": save_hdf5}
    savers[suffix](name := f"t.{suffix}", **PROGRAMS[form])
    done = cli("qp", name, "--json")
    assert done.code == 0, done.err
    assert_allclose([*done.json["x"], done.json["objective"]], [1, 1.5, -7.25], atol=1e-6)


def test_flags_beside_a_program(cli):
    assert cli("qp", Path(__file__).parent / "misread" / "box-qp-P-q.mat", "--json").json["x"] == pytest.approx(
        [1, 1.5]
    )
    scipy.io.savemat("t.mat", {"prob": {"P": sp.csc_matrix(P), "q": Q, "r": 10, "ub": UPPER}})
    assert cli("qp", "t.mat", "--json").json["objective"] == pytest.approx(2.75)
    assert cli("qp", "t.mat", "--upper", "inf", "--json").json["x"] == pytest.approx([8 / 3, 2 / 3])


@pytest.mark.parametrize(
    "more",
    [
        {"A": [[1, 1]], "l": [0], "u": [1]},
        {"A": [[1, 1]], "b": [1]},
        {"Aeq": [[1, 1]], "beq": [1]},
        {"G": [[1, 0], [1, -1]], "h": [1, 1]},
        {"A_ub": [[1, 1]], "b_ub": [1]},
        {"M": [[1, 1], [0, 1], [1, 0]], "rhs": [1, 1, 1]},
    ],
    ids=lambda more: " ".join(more),
)
def test_general_constraints_are_refused(cli, more):
    scipy.io.savemat("t.mat", {"P": P, "q": Q, **more})
    done = cli("qp", "t.mat")
    assert (done.code, done.out) == (2, "") and "general linear constraints" in done.err


def test_a_library_that_does_not_load_gives_its_reason(tmp_path, monkeypatch):
    (tmp_path / "mismatched.py").write_text("raise ImportError('it requires NumPy 9')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match=r"\[parquet\].*does not load \(it requires NumPy 9\)"):
        require("mismatched", "parquet", "Parquet")
