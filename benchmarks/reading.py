"""Reading a CSV of 200 MB beside `pandas.read_csv`, with and without pyarrow.

Each reader runs in a new process, in turns, and the best of three counts: for pandas, with pyarrow or without.
Ours goes on to the X and y of a fit. Time leaves out the import of pandas and of our package.
Memory is the whole process's peak.
"""

import multiprocessing
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from timing import memory_mib, table

_BYTES, _BLOCK_CELLS, _TURNS = 200_000_000, 400_000, 3
_CITIES = ["Lyon", "Nice", "Paris", "Zürich", "São Paulo"]


class Form(NamedTuple):
    """How a table of normal numbers is changed, and then saved."""

    change: Callable[[Any, np.random.Generator], Any] = lambda frame, rng: frame
    saving: dict[str, Any] = {}  # noqa: RUF012
    width: int = 20


def _with_text(frame: Any, rng: np.random.Generator) -> Any:
    return frame.assign(c1=rng.choice(_CITIES, len(frame)))


def _with_gaps(frame: Any, rng: np.random.Generator) -> Any:
    return frame.mask(rng.random(frame.shape) < 0.005)


def _with_keys(frame: Any, rng: np.random.Generator) -> Any:
    days = np.datetime64("2020-01-01") + rng.integers(0, 2000, len(frame))
    return frame.assign(c0=[f"k{key:x}" for key in rng.integers(1 << 60, size=len(frame))], c1=days.astype(str))


def _with_remarks(frame: Any, rng: np.random.Generator) -> Any:
    return frame.assign(c1=rng.choice(["plain", "one, two", 'a "word"', "two\nlines"], len(frame)))


def _with_all(frame: Any, rng: np.random.Generator) -> Any:
    return _with_gaps(_with_text(frame, rng), rng)


FORMS = {
    "numbers": Form(),
    "17 digits": Form(saving={"float_format": None}),
    "small whole numbers": Form(lambda frame, rng: (frame * 20).astype(int)),
    "2,000 columns": Form(width=2000),
    "a text column": Form(_with_text),
    "keys and dates": Form(_with_keys),
    "gaps, NA": Form(_with_gaps, {"na_rep": "NA"}),
    "gaps, empty": Form(_with_gaps),
    "every cell in quotes": Form(_with_text, {"quoting": 1}),
    "commas, quotes and lines in cells": Form(_with_remarks),
    "decimal commas": Form(saving={"sep": ";", "decimal": ","}),
    "decimal commas, text, gaps, CRLF": Form(_with_all, {"sep": ";", "decimal": ",", "lineterminator": "\r\n"}),
}


def _write(file: Path, form: Form) -> None:
    import pandas as pd

    rng, saving = np.random.default_rng(0), {"index": False, "float_format": "%.5f", **form.saving}
    frame = pd.DataFrame(rng.standard_normal((_BLOCK_CELLS // form.width, form.width))).add_prefix("c")
    header, _, block = form.change(frame, rng).to_csv(**saving).encode().partition(b"\n")
    with file.open("wb") as stream:
        stream.write(header + b"\n")
        for count in range(round(_BYTES / len(block))):
            stream.write((b"\n" + block).replace(b"\nk", b"\nk%d" % count)[1:])  # keys stay distinct


def _read(file: Path, options: dict[str, Any] | None, with_arrow: bool) -> tuple[float, float]:
    """By pandas if there are options for it."""
    if not with_arrow:
        sys.modules["pyarrow"] = None
    if options is None:
        from gcg_gpu._cli.files.common import Reading
        from gcg_gpu._cli.files.dataset import Selection
        from gcg_gpu._cli.files.loading import load_dataset

        started = perf_counter()
        load_dataset(str(file), None, Reading(len), Selection())
    else:
        import pandas as pd

        started = perf_counter()
        pd.read_csv(file, **options)
    return perf_counter() - started, memory_mib("VmHWM")


def csv(arguments: Namespace) -> None:
    rows = []
    with (
        tempfile.TemporaryDirectory() as folder,
        multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
    ):
        file = Path(folder, "table.csv")
        for name, form in FORMS.items():
            if arguments.only and name not in arguments.only:
                continue
            _write(file, form)
            options = {key: value for key, value in form.saving.items() if key in ("sep", "decimal")}
            readers = [(options, True), (options, False), (None, True), (None, False)]
            found = [[pool.apply(_read, (file, *reader)) for reader in readers] for _ in range(_TURNS)]
            theirs, ours = np.split(np.min(found, axis=0), 2)
            seconds, peak = theirs.min(axis=0)
            ratios = (f"{value:.2f}" for own in ours for value in own / (seconds, peak))
            rows.append([name, f"{seconds:.1f}", f"{peak:.0f}", *ratios])
            print(*rows[-1], file=sys.stderr)
    header = ["file", "pandas, s", "pandas, MiB", "our time", "our memory", "time without pyarrow", "memory without"]
    print(table(header, rows))
