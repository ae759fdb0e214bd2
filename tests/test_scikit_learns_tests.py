"""scikit-learn's own installed tests of coordinate descent, with our four estimators in place of theirs."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.parametrize("module", ["test_coordinate_descent", "test_sparse_coordinate_descent"])
def test_they_pass(module, tmp_path):
    options = ["-q", "-p", "swapped_estimators", "-p", "no:cacheprovider", "--tb=short", "-rfE"]
    code = f"import sys, pytest; sys.path.append({str(Path(__file__).parent)!r}); sys.exit(pytest.main(sys.argv[1:]))"
    command = [sys.executable, "-c", code, *options, "--pyargs", f"sklearn.linear_model.tests.{module}"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "gcg_gpu's estimators are in place" in done.stdout, done.stdout[-6000:]
