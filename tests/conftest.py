import gc
import json
import os
import sys
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings
from support import Device

from gcg_gpu._backend import DeviceError, gpu_backend, host_kernels
from gcg_gpu._cli import main
from gcg_gpu._inputs import placement

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# PyLops would import all of CuPy, and fail where it is installed without the CUDA libraries.
os.environ.setdefault("CUPY_PYLOPS", "0")
os.environ.setdefault("JAX_PYLOPS", "0")  # and all of JAX, which takes seconds

NO_GPU, NO_DATA = "needs a GPU, or tests/emulator/run", "needs the folder of public data files"
EMULATED = "cupy_emulator" in sys.modules


@pytest.fixture
def cupy():
    """Real CuPy, on a GPU or on the emulator. Tests that use it are marked `gpu`."""
    try:
        gpu_backend()
    except DeviceError as error:
        if EMULATED:
            raise
        pytest.skip(f"{NO_GPU}: {error}")
    yield import_module("cupy")
    if EMULATED:  # a fallback must not hide a call that the emulator lacks
        gaps = sys.modules["cupy_emulator"].meter.gaps
        found, gaps[:] = gaps[:], []
        assert not found


@pytest.fixture
def meter(cupy):
    """The emulator's counts, from zero and with the first-use checks and measurements done."""
    if not EMULATED:
        pytest.skip("only the emulator counts launches, waits and bytes, and is sure to have two devices")
    for index in range(2):
        with (backend := gpu_backend(index)).activate():
            assert backend.kernels and backend.speeds and backend.linalg
    gc.collect()
    cupy.get_default_memory_pool().free_all_blocks()
    cupy.get_default_pinned_memory_pool().free_all_blocks()
    meter = sys.modules["cupy_emulator"].meter
    meter.reset()
    return meter


@pytest.fixture(params=["numpy", pytest.param("cupy", marks=pytest.mark.gpu)])
def device(request):
    """The same tests on NumPy and on CuPy."""
    if request.param == "cupy":
        request.getfixturevalue("cupy")
    return Device(request.param)


@pytest.fixture(params=["C", "NumPy"])
def either_twin(request, monkeypatch):
    if request.param == "C" and host_kernels.compiled is None:
        pytest.skip("the C kernels need a compiler at install time")
    monkeypatch.setattr(host_kernels, "in_use", request.param == "C")


@pytest.fixture
def eager(monkeypatch):
    """Under `auto`, every problem is big enough for a GPU."""
    monkeypatch.setattr(placement, "gains_from_a_gpu", lambda *_: True)


@pytest.fixture
def data():
    folder = Path(os.environ.get("GCG_GPU_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"{NO_DATA}; set GCG_GPU_DATA")
    return folder


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The emulator is slow, so its short run takes every kind of matrix only with the default method."""
    for item in items:
        if "cupy" in item.fixturenames:
            item.add_marker(pytest.mark.gpu)
        values = getattr(getattr(item, "callspec", None), "params", {})
        method, kind = values.get("solve", (values.get("method", "auto"), values.get("kind", "dense")))
        if (
            values.get("device") == "cupy"
            and method != "auto"
            and (kind != "dense" or item.path.name == "test_cases.py")
        ):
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
