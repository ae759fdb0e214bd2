"""LIBSVM's sparse text: a label, then index:value pairs."""

import io
import math
import re
from array import array
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse

from .common import BYTES_A_COORDINATE, InputError, require_room, shown

_LINE = re.compile(r"\s*[+-]?[\d.]\S*(\s+qid:\d+)?(\s+\d+:[^\s:]+)+\s*")


def looks_like_libsvm(text: str) -> bool:
    lines = (line.partition("#")[0] for line in islice(io.StringIO(text[: 1 << 22]), 100))
    first = next((line for line in lines if len(line.split()) > 1), "")
    return bool(_LINE.fullmatch(" ".join(first.split()[:20]))) and not re.search("[,;]", first.split()[0])


def read_libsvm(text: str) -> tuple[Any, np.ndarray, int]:
    """X, y, and the index of X's first column: 0 if the file uses it, else 1."""
    labels, values, indices, ends = array("d"), array("d"), array("q"), array("q", [0])
    for number, line in enumerate(text.split("\n"), 1):
        tokens = line.partition("#")[0].split()
        if not tokens:
            continue
        token = tokens[0]
        try:
            labels.append(_finite(token))
            for token in tokens[1:]:
                index, value = token.split(":")
                if index != "qid":
                    if not index.isdigit():
                        raise ValueError
                    indices.append(int(index))
                    values.append(_finite(value))
        except (ValueError, OverflowError):
            raise InputError(
                f"row {number}: {shown(token)} does not fit LIBSVM's `label index:value ...` with finite numbers; "
                "if this is a table, use --delimiter"
            ) from None
        if len(set(indices[ends[-1] :])) < len(indices) - ends[-1]:
            raise InputError(f"row {number} gives one column twice")
        ends.append(len(indices))
    columns = np.frombuffer(indices, dtype=np.int64)
    base = int(columns.min(initial=1) > 0)
    width = int(columns.max(initial=1)) + 1 - base
    require_room(BYTES_A_COORDINATE * width, f"a solve with its largest index, {width - 1 + base},")
    parts = (np.frombuffer(values), columns - base, np.frombuffer(ends, dtype=np.int64))
    return scipy.sparse.csr_matrix(parts, shape=(len(labels), width)), np.frombuffer(labels), base


def _finite(token: str) -> float:
    if "_" in token or not math.isfinite(value := float(token)):
        raise ValueError
    return value
