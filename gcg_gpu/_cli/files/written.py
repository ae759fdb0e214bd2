"""A column that is not plain numbers: it may hold numbers with units or groups, dates, a stray word, or text."""

import re
from collections.abc import Callable
from functools import cached_property
from typing import NoReturn

import numpy as np

from .common import InputError, Reading, shown
from .labels import Labels
from .numbers import depends_on_style, may_group_by_dots, shapes_of, split_unit, styles_of, values_of

_WITH_UNIT = re.compile(r"[<>~(']?\s?[+-]?[\d.,]*\d[\d.,]*\s?[^\d\s]{0,6}")
#: As accountants write a negative number. In brackets it may also be the mark of a footnote.
_MAYBE_NEGATIVE = re.compile(r"\D?\s?\(\D?[\d.,]+\D?\)|[\d.,]+-")
#: So many distinct cells such as 12kg are measurements, and not levels.
_MANY_MEASURED = 20
#: A column with numbers in this share of its cells is one of numbers.
_NUMERIC_SHARE = 1 / 4
_SAMPLED = 10_000

_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]{0,6}\.?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
_DATE = (
    r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/])\d\d?\2(?:\d\d){1,2}|\d\d?\. ?\d\d?\. ?\d{4}|\d\d\.\d\d\.\d\d"
    rf"|{_DAY}[- ]?{_MONTH}[-, ]*(?:\d\d){{1,2}}|{_MONTH} {_DAY},? \d{{4}}|\d{{4}}年\d\d?月\d\d?日"
)
_TIME = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?))?"
_MOMENT = re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?:{_DATE})(?:[t, ]+{_TIME})?|{_TIME}", re.I)


class Written:
    """`labels` has no level for a missing value."""

    def __init__(self, name: str, labels: Labels, rows: np.ndarray, reading: Reading) -> None:
        self._name, self._labels, self._rows, self._reading = name, labels, rows, reading

    @cached_property
    def _shapes(self) -> Labels:
        return Labels.of([shapes_of(self._labels.levels)])

    @cached_property
    def _styles(self) -> list[str]:
        return list(map(styles_of, self._shapes.levels))

    @cached_property
    def _sample(self) -> "Written":
        """Of a column with very many values, each in one row or two: some of them, evenly spaced."""
        levels = self._labels.levels
        if len(levels) < 2 * _SAMPLED or 2 * len(levels) < len(self._rows):
            return self
        some = Labels.of([levels[:: len(levels) // _SAMPLED]])
        return Written(self._name, some, self._rows[: len(some.codes)], self._reading)

    @property
    def has_numbers(self) -> bool:
        return any(self._styles)

    @cached_property
    def is_dates(self) -> bool:
        """Or times of day."""
        shapes = self._sample._shapes.levels
        return bool(shapes) and not self._sample.has_numbers and all(map(_MOMENT.fullmatch, shapes))

    @property
    def marks(self) -> set[str]:
        """The decimal marks that it shows, if it is all numbers."""
        return (
            {style for style in self._styles if len(style) == 1}
            if all(self._sample._styles) and all(self._styles)
            else set()
        )

    def numbers(
        self, required: bool, finite: bool, file_marks: Callable[[], set[str]], delimiter: str
    ) -> np.ndarray | None:
        """NaN where a value is missing. None for a column of text, unless numbers are `required`."""
        if not required and not all(self._sample._styles) and not self._sample._is_meant_as_numbers():
            return None
        if not all(self._styles):
            self._refuse_words(required)
        scale = 100 if self._unit() == "%" else 1
        values = values_of(self._labels.levels, self._mark(file_marks, delimiter)) / scale
        if finite and np.isinf(values).any():
            level = int(np.isinf(values).argmax())
            self._refuse(level, f"is not finite; use --missing {shown(self._labels.levels[level])} to drop such rows")
        return self._labels.lookup(values)

    def _is_meant_as_numbers(self) -> bool:
        counts = np.bincount(self._labels.codes + 1, minlength=len(self._labels.levels) + 1)[1:]
        is_number = np.array(list(map(bool, self._styles)))[self._shapes.codes]
        words = (shape for shape, style in zip(self._shapes.levels, self._styles, strict=True) if not style)
        is_varied = np.count_nonzero(~is_number) > min(_MANY_MEASURED, len(self._rows) / 2)
        is_measured = is_varied and not self.is_dates and all(map(_WITH_UNIT.fullmatch, words))
        return is_measured or counts[is_number].sum() >= _NUMERIC_SHARE * counts.sum()

    def _refuse_words(self, required: bool) -> NoReturn:
        level, name = self._level(self._styles.index("")), shown(self._name)
        others = "" if required else f", --categorical {name} if the column is text, or --exclude {name}"
        word = shown(self._labels.levels[level])
        if _MAYBE_NEGATIVE.fullmatch(self._labels.levels[level]):
            others += "; if it is negative, save it with a leading minus sign"
        self._refuse(level, f"is not a number; use --missing {word} if it marks a missing value{others}")

    def _unit(self) -> str:
        """A 0 may stand without it."""
        units: dict[str, int] = {}
        for code, shape in enumerate(self._shapes.levels):
            bare, unit = split_unit(shape)
            if bare.strip("+-0.,"):
                units.setdefault(unit, code)
        if len(units) > 1:
            other = shown(self._labels.levels[self._level(units[min(units)])])
            self._refuse(self._level(units[max(units)]), f"has another unit than {other}; mend it, or use --exclude")
        if unit := next(iter(units), ""):
            effect = "5% is read as 0.05" if unit == "%" else f"{unit} is left off"
            self._reading.note(f"column {shown(self._name)}: {effect}")
        return unit

    def _mark(self, file_marks: Callable[[], set[str]], delimiter: str) -> str:
        """By the flag, else by this column's cells, else by the other columns'."""
        shapes, reading = self._shapes.levels, self._reading
        counts = {
            mark: np.isin(self._shapes.codes, np.flatnonzero(np.equal(self._styles, mark))).sum() for mark in self.marks
        }
        mark = reading.decimal or (max(sorted(counts, reverse=True), key=counts.__getitem__) if counts else None)
        has_commas = any("," in shape for shape in shapes)
        unsure = next((code for code, shape in enumerate(shapes) if depends_on_style(shape)), None)
        if mark is None and unsure is not None:
            if len(file_marks()) == 1:
                (mark,) = file_marks()
            elif file_marks() or has_commas or may_group_by_dots(shapes, delimiter):
                self._refuse(self._level(unsure), "may have decimals or thousands; use --decimal . or --decimal ,")
        mark = mark or "."
        for code, style in enumerate(self._styles):
            if mark not in style:
                self._refuse(self._level(code), f"does not fit the decimal mark {mark!r}; mend it, or check --decimal")
        if reading.decimal is None and (mark == "," or has_commas):
            role = "the decimal mark" if mark == "," else "a separator of thousands"
            reading.note(f"a comma in a number is read as {role}; --decimal sets that")
        return mark

    def _level(self, shape: int) -> int:
        return self._shapes.first_row(shape)

    def _refuse(self, level: int, problem: str) -> NoReturn:
        row, cell = self._rows[self._labels.first_row(level)], self._labels.levels[level]
        raise InputError(f"row {row}, column {shown(self._name)}: {shown(cell)} {problem}")
