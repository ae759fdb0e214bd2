import json
import os
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest
import standin
from hypothesis import HealthCheck, settings
from support import Device

from gcg_gpu._backend import DeviceError, gpu_backend
from gcg_gpu._cli import main

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# PyLops would import all of CuPy, and fail where it is installed without the CUDA libraries.
os.environ.setdefault("CUPY_PYLOPS", "0")

NO_GPU, NO_DATA = "needs a real GPU", "needs the folder of public data files"


def _standin(fresh=False):
    if standin.COMPILER is None:
        pytest.skip("the CuPy stand-in needs g++ on Linux to run the CUDA kernels")
    return standin.installed(fresh)


@pytest.fixture(params=["numpy", "standin", pytest.param("cupy", marks=pytest.mark.gpu)])
def device(request):
    """The same tests on NumPy, on the stand-in with the real kernel source, and on real CuPy."""
    if request.param == "cupy":
        try:
            gpu_backend()
        except DeviceError as error:
            pytest.skip(f"{NO_GPU}: {error}")
    with _standin() if request.param == "standin" else nullcontext():
        yield Device(request.param)


@pytest.fixture
def cupy():
    """The stand-in, with a device that has not been probed yet."""
    with _standin(fresh=True) as module:
        yield module


@pytest.fixture
def data():
    folder = Path(os.environ.get("GCG_GPU_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"{NO_DATA}; set GCG_GPU_DATA")
    return folder


def pytest_collection_modifyitems(items):
    """The stand-in is slow, so the short run takes each method there with one kind of matrix."""
    for item in items:
        values = getattr(getattr(item, "callspec", None), "params", {})
        method, kind = values.get("solve", (values.get("method", "auto"), values.get("kind", "dense")))
        if values.get("device") == "standin" and method != "auto" and (kind != "dense" or "solve" in values):
            item.add_marker(pytest.mark.slow)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI installs everything, so there a skip means that a test has silently stopped running."""
    report = yield
    strict = os.environ.get("GCG_GPU_STRICT") and report.skipped and not hasattr(report, "wasxfail")
    if strict and not any(reason in str(report.longrepr) for reason in (NO_GPU, NO_DATA)):
        report.outcome, report.longrepr = "failed", f"skipped in CI: {report.longrepr}"
    return report


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        record = json.loads(printed.out, parse_constant=pytest.fail) if printed.out.startswith("{") else None
        return SimpleNamespace(code=code, out=printed.out, err=printed.err, json=record)

    return run
