"""Numbers as people write them: decimal points or commas, groups of thousands, currency and percent.

A cell's *shape* is the cell with 1 for each digit but 0. It is a number if the cell is, in the same style, and a
million cells have few shapes.
"""

import re
from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np

_MISSING = {"", "na", "n/a", "nan", "-nan", "null", "#n/a", "<na>", "?", "."}
_MISSING_IN_ANY_CASE = frozenset(
    "".join(letters) for word in _MISSING for letters in product(*zip(word, word.upper(), strict=True))
)
_CURRENCY = "$€£¥"
_SPACES = " \u00a0\u202f\u2009'’"
_INFINITE = re.compile(r"[+-]?(inf|infinity|∞)", re.IGNORECASE)
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_OTHER_LETTER = re.compile("[b-dg-hj-mo-su-xzB-DG-HJ-MO-SU-XZaA]")  # than those of an exponent and of infinity


def _pattern(point: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:[{point}]\d*)?|[{point}]\d+){_EXPONENT}", re.ASCII)


_STYLES = {".": _pattern(".", ","), ",": _pattern(",", ".")}
#: By the decimal mark, what any parser reads: numbers with no unit and no grouping.
PLAIN: dict[str | None, re.Pattern[str]] = {
    None: re.compile(rf"[+-]?\d+{_EXPONENT}", re.ASCII),
    **{mark: re.compile(rf"[+-]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}", re.ASCII) for mark in ".,"},
}
#: The true minus sign, and the full-width forms that East Asian keyboards type.
_TO_ASCII = str.maketrans("\u2212０１２３４５６７８９．，＋－％", "-0123456789.,+-%")
_TO_SHAPE = bytes.maketrans(b"23456789", b"11111111")


def is_missing(cell: str, extra: Iterable[str] = ()) -> bool:
    return cell in _MISSING_IN_ANY_CASE or cell in extra


def missing_among(cells: Iterable[str], extra: Iterable[str]) -> frozenset[str]:
    return _MISSING_IN_ANY_CASE.union(extra).intersection(cells)


def _in_ascii(text: str) -> str:
    return text if text.isascii() else text.translate(_TO_ASCII)


def shapes_of(cells: Sequence[str]) -> list[str]:
    joined = "\0".join(cells).encode(errors="surrogatepass")
    return joined.translate(_TO_SHAPE).decode(errors="surrogatepass").split("\0") if cells else []


def split_unit(cell: str) -> tuple[str, str]:
    """The bare number, and its currency or percent sign."""
    cell = _in_ascii(cell)
    if cell[-1:] in f"%{_CURRENCY}":
        return cell[:-1].rstrip(), cell[-1:]
    sign = cell[:1] if cell[:1] in "+-" else ""
    if cell[len(sign) : len(sign) + 1] in _CURRENCY:
        return sign + cell[len(sign) + 1 :].lstrip(), cell[len(sign) : len(sign) + 1]
    return cell, ""


def styles_of(cell: str) -> str:
    """The decimal marks under which the cell is a number: "", ".", "," or both."""
    if _OTHER_LETTER.search(cell):
        return ""
    bare = split_unit(cell)[0]
    if (bare.isdigit() and bare.isascii()) or _INFINITE.fullmatch(bare):
        return ".,"
    return "".join(mark for mark, pattern in _STYLES.items() if pattern.fullmatch(bare))


def is_number(cell: str) -> bool:
    return bool(PLAIN["."].fullmatch(cell) or styles_of(cell))


def depends_on_style(cell: str) -> bool:
    """Such as 1,234, which is about one or about a thousand."""
    cell = _in_ascii(cell)
    return ("," in cell or "." in cell) and len(styles_of(cell)) == 2


def is_whole(cell: str) -> bool:
    """Written with no mark."""
    return split_unit(cell)[0].lstrip("+-").isdigit()


def may_group_by_dots(shapes: Iterable[str], delimiter: str) -> bool:
    """For a column whose dots all stand before three digits: whether anything hints at thousands.

    Semicolons do, and so does 950 beside 1.200. Between commas, 2 beside 1.234 is more likely a short form of 2.000.
    """
    bare = {split_unit(shape)[0].lstrip("+-") for shape in shapes} - {"0"}
    digits = max((len(shape) for shape in bare if shape.isdigit()), default=0)
    if delimiter == ";" or not 0 < digits <= 3:
        return delimiter == ";"
    return delimiter != "," or digits == 3 or any("." in shape and shape.endswith("0") for shape in bare)


def values_of(cells: Sequence[str], mark: str) -> np.ndarray:
    """Of cells that are all numbers with this decimal mark. Units are left off."""
    text = _in_ascii("\0".join(cells)).replace("∞", "inf")
    for character in _SPACES + _CURRENCY + "%" + ("," if mark == "." else "."):
        text = text.replace(character, "")
    return np.fromiter(map(float, text.replace(",", ".").split("\0") if cells else ()), float, len(cells))


def value_of(cell: str) -> float:
    """For a guess: the cell may be in either style."""
    return float(values_of([re.sub(r"\s", "", cell)], styles_of(cell)[0])[0])


def missing_codes(extra: Sequence[str]) -> list[float]:
    """The numbers among the marks of a missing value, so that -999 covers -999.0 too."""
    return [value_of(word) for word in extra if is_number(word) and not depends_on_style(word)]
