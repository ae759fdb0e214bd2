"""A target of two classes, as 0 and 1."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .common import InputError, listed, shown
from .labels import Labels

#: Of two words, these are class 1, and these class 0. Otherwise the later in the alphabet is 1.
_POSITIVE = {"yes", "y", "true", "t", "positive", "pos", "+", "present", "case"}
_NEGATIVE = {"no", "n", "false", "f", "negative", "neg", "-", "absent", "control", "none"}


def coded_words(name: str, labels: Labels) -> tuple[np.ndarray, list[Any]]:
    """NaN where a label is missing; and the two labels, class 0 first."""
    labels = labels.in_one_spelling()
    _require_two(name, labels.levels, shown)
    classes = sorted(labels.levels, key=_rank)
    return labels.lookup([float(classes.index(level)) for level in labels.levels]), classes


def coded_numbers(name: str, values: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    """Values from 0 to 1 stay as they are. Of any other two, the larger is class 1."""
    levels = np.unique(values[~np.isnan(values)]).tolist()
    if len(levels) > 1 and levels[0] >= 0 and levels[-1] <= 1:
        return values, [0, 1]
    _require_two(name, levels, "{:g}".format)
    codes = np.where(np.isnan(values), np.nan, values == levels[1])
    return codes, [int(level) if level == int(level) else level for level in levels]


def _rank(label: str) -> tuple[int, str, str]:
    word = label.casefold()
    return (word in _POSITIVE) - (word in _NEGATIVE), word, label


def _require_two(name: str, classes: list[Any], form: Callable[[Any], str]) -> None:
    if len(classes) != 2:
        count = "only one class" if len(classes) == 1 else f"{len(classes)} values"
        found = listed(sorted(classes), form=form)
        raise InputError(f"the target {shown(name)} has {count}, {found}; the logistic loss needs two")
