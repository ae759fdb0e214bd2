"""A table of named columns, whatever file it came from."""

import difflib
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property
from itertools import repeat

import numpy as np

from .columns import Columns
from .common import InputError, Reading, name_key, quoted, shown
from .labels import MISSING, Cells, Labels
from .numbers import missing_among, missing_codes
from .records import PADDING
from .written import Written

#: What pandas and Arrow call a column of row labels.
_NAMES_OF_ROW_LABELS = ("", "Unnamed: 0", "__index_level_0__")
#: Near names are suggested from so many.
_MOST_COMPARED = 5000

#: Reads the file again, for the cells of the columns at these places.
TextReader = Callable[[Collection[int]], dict[int, list[Cells]]]


class Table:
    """`delimiter` is the file's own, which hints at its decimal mark.

    `declared` has the places of columns that the file itself calls text. It marks their gaps itself, too.
    """

    def __init__(
        self,
        header: list[str] | None,
        columns: Columns,
        read_text: TextReader,
        reading: Reading,
        delimiter: str = "",
        declared: Collection[int] = (),
    ) -> None:
        self.rows, self.values, self.is_plain = columns.rows, columns.values, columns.is_plain
        self.has_header, self.delimiter, self.voids = header is not None, delimiter, np.sort(list(columns.voids))
        self._texts, self._mark, self._read_text, self._reading = columns.texts, columns.mark, read_text, reading
        self._declared, self._codes = declared, missing_codes(reading.missing)
        self.padded, self._repeated = columns.padded, set[str]()
        self._latest: tuple[int, Labels] | None = None
        if self._codes:
            self.values[np.isin(self.values, self._codes)] = np.nan
        self._load(np.flatnonzero(~self.is_plain).tolist())
        #: The place of the first column, if it only labels the rows.
        self.row_labels: int | None = None
        #: By name, the place of each column in `values`.
        self.places = self._named(header or [""] * len(self.is_plain))

    def _named(self, header: list[str]) -> dict[str, int]:
        is_stray = self.is_plain & np.isnan(self.values[0])  # a delimiter at the start or the end of every line
        is_stray[is_stray] = np.isnan(self.values[:, is_stray]).all(axis=0)
        places = [place for place, stray in enumerate(is_stray.tolist()) if header[place] or not stray]
        if self.has_header and len(places) > 1 and header[places[0]] in _NAMES_OF_ROW_LABELS:
            self._set_row_labels_aside(places)
        names = [header[place] or f"x{place + 1}" for place in places]
        if len(named := dict(zip(names, places, strict=True))) == len(names):
            return named
        named, renamed = {}, []
        for name, place in zip(names, places, strict=True):
            unique = name
            while unique in named:
                unique += f".{place + 1}"
            named[unique] = place
            if unique != name:
                self._repeated.add(name)
                renamed.append(unique)
        self._reading.note(f"a column that repeats a name is called by its number too: {quoted(renamed)}")
        return named

    def _set_row_labels_aside(self, places: list[int]) -> None:
        place = places[0]
        distinct = np.unique(self.values[:, place]) if self.is_plain[place] else self._cells(place).levels
        if len(distinct) == len(self.rows):
            self._reading.note("the first column has no name and holds row labels, so it is left out")
            self.row_labels = places.pop(0)

    @cached_property
    def _names_by_key(self) -> dict[str, list[str]]:
        names = defaultdict(list)
        for name in self.places:
            names[name_key(name)].append(name)
        return names

    def find(self, wanted: str, flag: str, by_number: bool = True) -> str:
        """A column by its name, forgiving case and spaces, or by its number from 1."""
        matches = [wanted] if wanted in self.places else self._names_by_key.get(name_key(wanted), [])
        if len(matches) > 1 or (flag in ("--target", "--weights") and self._repeated.intersection(matches)):
            raise InputError(f"{flag} {shown(wanted)} fits more than one column; give its exact name or its number")
        if matches:
            return matches[0]
        names = list(self.places)
        if by_number and re.fullmatch(r"[0-9]{1,9}", wanted) and 1 <= int(wanted) <= len(names):
            return names[int(wanted) - 1]
        keys = {name_key(name): name for name in names[:_MOST_COMPARED]}
        near = [shown(keys[key]) for key in difflib.get_close_matches(name_key(wanted), list(keys), 3, 0.6)]
        hint = f"did you mean {' or '.join(near)}?" if near else f"there are {quoted(names)}"
        if self._labels_a_row(wanted):
            hint = "a row has that name, so " + ("leave out" if self._reading.transpose else "use") + " --transpose"
        raise InputError(f"{flag}: there is no column {shown(wanted)}; {hint}")

    def _labels_a_row(self, name: str) -> bool:
        levels = [] if self.is_plain[0] else self._cells(0).levels
        return len(levels) == len(self.rows) and name in levels

    def find_each(self, wanted: Sequence[str], flag: str) -> list[str]:
        """A value may list several names with commas, unless it is a name itself."""
        names = (name for item in wanted for name in ([item] if item in self.places else item.split(",")))
        return list(dict.fromkeys(self.find(name, flag) for name in names))

    def load_text(self, names: Iterable[str]) -> None:
        """In one pass over the file, where their labels would take one each."""
        self._load([self.places[name] for name in names])

    def _load(self, places: list[int]) -> None:
        if absent := [place for place in places if place not in self._texts]:
            self._texts |= self._read_text(absent)

    def _cells(self, place: int) -> Labels:
        if self._latest is None or self._latest[0] != place:
            self._load([place])
            cells = Labels.of_blocks(self._texts[place])
            if len(cells.codes) != len(self.rows):
                raise InputError("it changed while it was read")
            self._latest = place, cells.renamed(list(map(str.strip, cells.levels, repeat(PADDING))))
        return self._latest[1]

    def cells(self, place: int) -> list[str]:
        """As they are written."""
        return (cells := self._cells(place)).lookup(np.array(cells.levels, dtype=object)).tolist()

    def labels(self, name: str, known: Collection[str] = ()) -> Labels:
        """A column as text. What is `known` is a value, even if it looks like the mark of a gap."""
        cells, reading, place = self._cells(self.places[name]), self._reading, self.places[name]
        gaps = {"", *reading.missing}
        if place not in self._declared:
            gaps |= missing_among(cells.levels, ()).difference(known, reading.not_missing)
        return cells.without(gaps.intersection(cells.levels))

    def is_text(self, name: str) -> bool:
        """With no number in it."""
        place = self.places[name]
        return place in self._declared or not (self.is_plain[place] or self.written(name).has_numbers)

    def gap_words(self, name: str) -> list[str]:
        """The spellings of a missing value in a column of text that might be values."""
        cells, labels = self._cells(self.places[name]), self.labels(name)
        words = (cells.levels[code] for code in np.unique(cells.codes[labels.codes == MISSING]).tolist())
        return [word for word in words if word and word not in self._reading.missing]

    def written(self, name: str) -> Written:
        cells = self._cells(self.places[name])
        return Written(
            name, cells.without(missing_among(cells.levels, self._reading.missing)), self.rows, self._reading
        )

    def numbers(self, name: str, required: bool = False, finite: bool = True) -> np.ndarray | None:
        """A column as floats, with NaN where it is missing. None for a column of text."""
        place = self.places[name]
        if not self.is_plain[place]:
            if place in self._declared and not required:
                return None
            values = self.written(name).numbers(required, finite, lambda: self._marks_in_file, self.delimiter)
            if values is None:
                return None
            self.values[:, place] = np.where(np.isin(values, self._codes), np.nan, values)
        return self.values[:, place]

    def matrix(self, names: Sequence[str], finite: bool = True) -> np.ndarray:
        """Columns that must be numbers."""
        places = np.fromiter(map(self.places.__getitem__, names), int, len(names))
        for k in np.flatnonzero(~self.is_plain[places]).tolist():
            self.numbers(names[k], required=True, finite=finite)
        return self.values if np.array_equal(places, np.arange(len(self.is_plain))) else self.values[:, places]

    @cached_property
    def _marks_in_file(self) -> set[str]:
        others = (self.written(name).marks for name, place in self.places.items() if not self.is_plain[place])
        return set(self._mark or "").union(*others)

    def slots(self) -> np.ndarray:
        """For each row of the file in order, voids too, whether it is among `rows`."""
        return np.argsort(np.concatenate([self.rows, self.voids]), kind="stable") < len(self.rows)
