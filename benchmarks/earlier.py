"""An earlier commit of this package, installed apart and called in a process of its own."""

import multiprocessing
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

_ROOT = Path(__file__).parents[1]


def _start(folder: str) -> None:
    sys.path.insert(0, folder)
    import gcg_gpu

    assert Path(gcg_gpu.__file__).is_relative_to(folder)
    threadpool_limits(1)


@contextmanager
def version(commit: str | None) -> Iterator[Callable[..., Any]]:
    """Yields call(function, *arguments), which runs on one thread with that commit, or with this tree for None.

    The calling script must not import the package at its top, since the process imports that script first.
    """
    with tempfile.TemporaryDirectory() as folder:
        if commit is not None:
            install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", folder]
            subprocess.run([*install, f"git+{_ROOT.as_uri()}@{commit}"], check=True, capture_output=True)
        source = str(_ROOT) if commit is None else folder
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start, (source,)) as process:
            yield lambda function, *arguments: process.submit(function, *arguments).result()
