"""A column of text, as its distinct values and a code for each row."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from itertools import chain, count
from typing import NamedTuple

import numpy as np

MISSING = -1
#: Between the cells of a column of text. No text holds it.
JOINT = "\0"
#: Two values are seldom spelled in more ways than this.
_MOST_SPELLINGS = 10
_WHOLE_FLOAT = re.compile(r"(-?[1-9]\d*|0)\.0+", re.ASCII)


class Cells(NamedTuple):
    """A block's part of a column of text, in little memory."""

    #: Its values, with `JOINT` between them.
    joined: str
    #: For each row, which of them it has. None if there is one a row.
    choices: np.ndarray | None = None

    @property
    def nbytes(self) -> int:
        return len(self.joined) + (0 if self.choices is None else self.choices.nbytes)


class Labels(NamedTuple):
    #: In the order in which they first occur.
    levels: list[str]
    codes: np.ndarray

    @classmethod
    def of(cls, parts: Iterable[Sequence[str]]) -> "Labels":
        """From the cells, some at a time."""
        code_of: dict[str, int] = defaultdict(count().__next__)
        parts = iter(parts)
        parts = chain([first := next(parts)], parts)
        if len(set(first)) == len(first):  # a key, perhaps, whose codes need no table
            parts = [every := list(chain.from_iterable(parts))]
            if _hashes_differ(every):
                return cls(every, np.arange(len(every), dtype=np.int32))
        codes = [np.fromiter(map(code_of.__getitem__, cells), np.int32, len(cells)) for cells in parts]
        return cls(list(code_of), np.concatenate(codes))

    @classmethod
    def of_blocks(cls, blocks: Sequence[Cells]) -> "Labels":
        levels, codes = cls.of(block.joined.split(JOINT) for block in blocks)
        ends = np.cumsum([block.joined.count(JOINT) + 1 for block in blocks])
        parts = zip(np.split(codes, ends[:-1]), blocks, strict=True)
        return cls(levels, np.concatenate([own if b.choices is None else own[b.choices] for own, b in parts]))

    def renamed(self, names: Sequence[str | None]) -> "Labels":
        """Levels that get the same name become one, and those that get None become missing."""
        if names == self.levels:
            return self
        levels = [name for name in dict.fromkeys(names) if name is not None]
        code_of: dict[str | None, int] = dict(zip([None, *levels], count(MISSING)))
        return Labels(levels, np.array([*map(code_of.__getitem__, names), MISSING], np.int32)[self.codes])

    def without(self, gaps: Collection[str]) -> "Labels":
        """These levels become missing."""
        return self.renamed([None if level in gaps else level for level in self.levels]) if gaps else self

    def in_one_spelling(self) -> "Labels":
        """Levels with the same `level_key` take the first one's spelling."""
        first: dict[str, str] = {}
        return self.renamed([first.setdefault(level_key(level), _spelling(level)) for level in self.levels])

    def look_alikes(self) -> list[str]:
        """The first two levels that differ only in case, width, blanks or a last dot, if any do."""
        first: dict[str, str] = {}
        for level in self.levels:
            key = "".join(unicodedata.normalize("NFKC", level).casefold().split()).removesuffix(".")
            if first.setdefault(key, level) != level:
                return [first[key], level]
        return []

    def has_two_values(self) -> bool:
        return len(self.levels) <= _MOST_SPELLINGS and len(self.in_one_spelling().levels) == 2

    def lookup(self, values: Sequence[object] | np.ndarray, missing: object = np.nan) -> np.ndarray:
        """For each row, its level's value."""
        values = np.asarray(values)
        return np.concatenate([values, np.full((1, *values.shape[1:]), missing)])[self.codes]

    def first_row(self, level: int) -> int:
        return int(np.argmax(self.codes == level))


def _hashes_differ(cells: Sequence[str]) -> bool:
    """Then so do the cells. For millions, a sort is several times quicker than a set."""
    hashes = np.sort(np.fromiter(map(hash, cells), np.intp, len(cells)))
    return bool((hashes[1:] != hashes[:-1]).all())


def _spelling(level: str) -> str:
    """A gap makes pandas write a column of codes as 1.0, 2.0. Accents have two forms in Unicode."""
    whole = _WHOLE_FLOAT.fullmatch(level)
    return whole[1] if whole else unicodedata.normalize("NFC", level)


def level_key(level: str) -> str:
    """The same for the spellings that programs give to one value."""
    return level.lower() if level.lower() in ("true", "false") else _spelling(level)
