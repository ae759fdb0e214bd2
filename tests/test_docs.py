"""The examples in docstrings run, and the CuPy example runs on a device."""

import doctest
import re
import runpy
from dataclasses import replace

import numpy as np
import pytest
from support import ROOT, regression

from gcg_gpu import _path, _prepare, _solve, solve_lasso


@pytest.mark.parametrize("module", [_solve, _path, _prepare])
def test_docstring_examples(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted and not outcome.failed


def test_the_cupy_example(device, capsys):
    runpy.run_path(ROOT / "examples" / "cupy_arrays.py")
    assert not device.on_gpu or "x is a cupy array" in capsys.readouterr().out


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_the_manuals_check_of_a_likelihoods_gap(loss):
    (code,) = re.findall(
        r"^def proven_gap.*?(?=```)", (ROOT / "docs" / "likelihoods.md").read_text("utf-8"), re.M | re.S
    )
    exec(code, names := {"np": np})
    X, signal = regression(50, 20, noise=2)
    y, offset = np.digitize(signal, [0] if loss == "logistic" else [0, 1, 2, 4]), np.sin(np.arange(50))
    result = solve_lasso(X, y, 2.0, loss=loss, offset=offset, fit_intercept=True)
    assert -1e-12 < names["proven_gap"](X, y, 2.0, loss, result, offset) <= result.gap + 1e-12 < 1e-6 * result.objective
    assert names["proven_gap"](X, y, 2.0, loss, replace(result, x=0.9 * result.x), offset) > 1e-3
