"""Writing results: whole or not at all, with users' text kept as text."""

import csv
import io
import json
import math
import os
import re
import shutil
import uuid
from collections.abc import Collection, Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from .common import InputError

#: The newest, which a fit has if its loss is not the squared one. All else keeps version 1, which every release reads.
FORMAT_VERSION = 2
RESULT_SUFFIXES = (".csv", ".json", ".npy")
#: What would steer a terminal, or turn the text that follows around. Tabs and line breaks are text.
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def check_output(path: str, flag: str, suffixes: Sequence[str], others: Iterable[str | None]) -> None:
    """Before a long solve: could this be written, without destroying an input or another output?"""
    if Path(path).suffix.lower() not in suffixes:
        raise InputError(f"{flag} {path}: the name must end in {', '.join(suffixes)}")
    real = Path(os.path.realpath(path))
    if any(other and Path(os.path.realpath(other)) == real for other in others):
        raise InputError(f"{flag} {path} is also an input or another output; choose another name")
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


class Number(str):
    """A number as its file spelled it, which needs no apostrophe for its sign."""


def as_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """NaN is an empty cell."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in chain([header], rows))
    return text.getvalue()


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if not isinstance(value, str) or isinstance(value, Number):
        return "" if value != value else value
    is_formula = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    return "'" * is_formula + _CONTROL.sub(lambda found: repr(found[0])[1:-1], value)


def unlike(names: Sequence[str], ours: Collection[str]) -> list[str]:
    """A user's name that is also one of ours gets a prime."""
    names, taken = list(names), {*names, *ours}
    for place in [place for place, name in enumerate(names) if name in ours]:
        while names[place] in taken:
            names[place] += "'"
        taken.add(names[place])
    return names


def _write_text(path: str, text: str) -> None:
    """Without a byte-order mark, Excel reads other letters than ASCII in a local code page."""
    write_whole(path, text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace"))


def write_csv(path: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    _write_text(path, as_csv(header, rows))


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
        _write_text(path, as_json(record) if suffix == ".json" else as_csv(header, rows))
