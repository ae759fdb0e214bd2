"""A target of two classes, as 0 and 1."""

from typing import Any

import numpy as np

from .common import InputError, listed, shown

#: Of two words, these are class 1, and these class 0. Otherwise the later in the alphabet is 1.
_POSITIVE = {"yes", "y", "true", "t", "positive", "pos", "+", "present", "case"}
_NEGATIVE = {"no", "n", "false", "f", "negative", "neg", "-", "absent", "control", "none"}


def coded_words(name: str, labels: list[str | None]) -> tuple[np.ndarray, list[Any]]:
    """NaN where a label is missing; and the two labels, class 0 first."""
    classes = sorted({label for label in labels if label is not None}, key=_rank)
    _require_two(name, [shown(label) for label in classes])
    codes = {None: np.nan, classes[0]: 0.0, classes[1]: 1.0}
    return np.array([codes[label] for label in labels]), classes


def coded_numbers(name: str, values: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    """Values from 0 to 1 stay as they are. Of any other two, the larger is class 1."""
    levels = np.unique(values[~np.isnan(values)]).tolist()
    if len(levels) > 1 and levels[0] >= 0 and levels[-1] <= 1:
        return values, [0, 1]
    _require_two(name, [f"{level:g}" for level in levels])
    codes = np.where(np.isnan(values), np.nan, values == levels[1])
    return codes, [int(level) if level == int(level) else level for level in levels]


def _rank(label: str) -> tuple[int, str, str]:
    word = label.casefold()
    return (word in _POSITIVE) - (word in _NEGATIVE), word, label


def _require_two(name: str, classes: list[str]) -> None:
    if len(classes) == 1:
        raise InputError(f"the target {shown(name)} has only one class, {classes[0]}; the logistic loss needs two")
    if len(classes) != 2:
        raise InputError(
            f"the target {shown(name)} has {len(classes)} values, {listed(classes)}; the logistic loss needs two"
        )
