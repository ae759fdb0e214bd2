"""LIBSVM's sparse text: a label, then index:value pairs."""

import math
import re
from array import array
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse

from .common import InputError, require_room, shown

#: Labels, then pairs. An index has no leading zero, which the hour in `09:15` has.
_LINE = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?( qid:\d+)?( (0|[1-9]\d*):[^\s:]+)+")
_CLOCK = re.compile(r"\S+ [012]?\d:[0-5]\d")
_TOKENS_LOOKED_AT = 20
#: A value and its index, as they are read and as the solver keeps them.
_BYTES_AN_ENTRY = 28


def looks_like_libsvm(head: str) -> bool:
    split = (line.partition("#")[0].split(None, _TOKENS_LOOKED_AT)[:_TOKENS_LOOKED_AT] for line in head.split("\n"))
    lines = [" ".join(tokens) for tokens in split if len(tokens) > 1]
    has_hours = any(re.match(r"\S+ 0\d:", line) for line in lines) and all(map(_CLOCK.match, lines))
    return bool(lines and _LINE.fullmatch(lines[0])) and not has_hours


def read_libsvm(pieces: Iterable[str]) -> tuple[Any, np.ndarray, int]:
    """X, y, and the index of X's first column: 0 if the file uses it, else 1."""
    labels, values, indices, ends = array("d"), array("d"), array("q"), array("q", [0])
    for number, line in enumerate((line for piece in pieces for line in piece[:-1].split("\n")), 1):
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
        require_room(_BYTES_AN_ENTRY * (len(indices) + len(ends)), "its entries")
    columns = np.frombuffer(indices, dtype=np.int64)
    base = int(columns.min(initial=1) > 0)
    width = int(columns.max(initial=1)) + 1 - base
    require_room(8 * width, f"the coefficients up to its largest index, {width - 1 + base},")
    columns -= base
    parts = (np.frombuffer(values), columns, np.frombuffer(ends, dtype=np.int64))
    return scipy.sparse.csr_matrix(parts, shape=(len(labels), width)), np.frombuffer(labels), base


def _finite(token: str) -> float:
    if "_" in token or not math.isfinite(value := float(token)):
        raise ValueError
    return value
