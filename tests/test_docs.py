"""The examples in docstrings run, and the CuPy example runs on a device."""

import doctest
import runpy

import pytest
from support import ROOT

from gcg_gpu import _path, _prepare, _solve


@pytest.mark.parametrize("module", [_solve, _path, _prepare])
def test_docstring_examples(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted and not outcome.failed


def test_the_cupy_example(device, capsys):
    runpy.run_path(ROOT / "examples" / "cupy_arrays.py")
    assert not device.on_gpu or "x is a cupy array" in capsys.readouterr().out
