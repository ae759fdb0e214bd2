"""Writing results: whole or not at all, with users' text kept as text."""

import csv
import io
import json
import math
import os
import shutil
import uuid
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .common import InputError

#: The newest, which a fit has if its loss is not the squared one. All else keeps version 1, which every release reads.
FORMAT_VERSION = 2
RESULT_SUFFIXES = (".csv", ".json", ".npy")


def check_output(path: str, flag: str, suffixes: Sequence[str], others: Iterable[str | None]) -> None:
    """Before a long solve: could this be written, without destroying an input or another output?"""
    if Path(path).suffix.lower() not in suffixes:
        raise InputError(f"{flag} {path}: the name must end in {', '.join(suffixes)}")
    real = Path(os.path.realpath(path))
    if any(other and Path(os.path.realpath(other)) == real for other in others):
        raise InputError(f"{flag} {path} is also an input; choose another name")
    if real.is_dir():
        raise InputError(f"{flag} {path} is a folder")
    if real.exists() and not os.access(real, os.W_OK):
        raise InputError(f"{flag} {path} is read-only")
    try:
        (probe := _beside(real)).touch()
        probe.unlink()
    except OSError as error:
        reason = error.strerror if real.parent.is_dir() else "the folder does not exist"
        raise InputError(f"{flag} {path} cannot be written: {reason}") from None


def _beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.part")


def write_whole(path: str, content: bytes) -> None:
    real = Path(os.path.realpath(path))
    draft = _beside(real)
    try:
        if real.exists() and not real.is_file():  # a pipe or a device cannot be replaced
            real.write_bytes(content)
            return
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if real.exists():
            shutil.copymode(real, draft)
        os.replace(draft, real)
    except OSError as error:
        raise InputError(f"{path} was not written: {error.strerror or error}") from None
    finally:
        if draft.exists():
            draft.unlink()


def as_json(record: dict[str, Any]) -> str:
    """Strict: a number that is not finite becomes null."""

    def clean(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: clean(item) for key, item in value.items()}
        if isinstance(value, np.ndarray | np.generic):
            return clean(value.tolist())
        if isinstance(value, list):
            return [clean(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(clean({"format_version": 1, **record}), allow_nan=False, indent=1) + "\n"


def as_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. NaN is an empty cell."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return (
                "'" + value if value.lstrip().startswith(("=", "+", "-", "@")) or value[:1] in ("\t", "\r") else value
            )
        return "" if value != value else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([cell(value) for value in row] for row in (header, *rows))
    return text.getvalue()


def write_result(
    path: str,
    record: dict[str, Any],
    header: Sequence[str],
    rows: Iterable[Sequence[Any]],
    vector: np.ndarray,
) -> None:
    """The record, the rows or the vector, as the name's ending asks."""
    suffix = Path(path).suffix.lower()
    if suffix == ".npy":
        np.save(buffer := io.BytesIO(), vector, allow_pickle=False)
        write_whole(path, buffer.getvalue())
    else:
        text = as_json(record) if suffix == ".json" else as_csv(header, rows)
        # Without a byte-order mark, Excel reads other letters than ASCII in a local code page.
        write_whole(path, text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace"))
