"""Numbers as people write them: decimal points or commas, groups of thousands, currency and percent."""

import re
from collections.abc import Iterable

_MISSING = {"", "na", "n/a", "nan", "-nan", "null", "#n/a", "<na>", "?"}
_CURRENCY = "$€£¥"
_SPACES = " \u00a0\u202f\u2009'’"
_PLAIN = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_INFINITE = re.compile(r"[+-]?(inf|infinity|∞)", re.IGNORECASE)


def _pattern(point: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_STYLES = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_UNADORNED = {mark: re.compile(rf"[+-]?\d+(?:[{mark}]\d+)?(?:[eE][+-]?\d+)?", re.ASCII) for mark in ".,"}
_TO_PLAIN = {
    ".": str.maketrans("", "", "," + _SPACES),
    ",": str.maketrans(",", ".", "." + _SPACES),
}


def is_missing(cell: str, extra: Iterable[str] = ()) -> bool:
    return cell.lower() in _MISSING or cell in extra


def split_unit(cell: str) -> tuple[str, str]:
    """The bare number, and its currency or percent sign."""
    cell = cell.replace("\u2212", "-")
    if cell[-1:] in f"%{_CURRENCY}":
        return cell[:-1].rstrip(), cell[-1:]
    sign = cell[:1] if cell[:1] in "+-" else ""
    if cell[len(sign) : len(sign) + 1] in _CURRENCY:
        return sign + cell[len(sign) + 1 :].lstrip(), cell[len(sign) : len(sign) + 1]
    return cell, ""


def styles_of(cell: str) -> str:
    """The decimal marks under which the cell is a number: "", ".", "," or both."""
    bare = split_unit(cell)[0]
    if bare.isdigit() and bare.isascii():
        return ".,"
    if _INFINITE.fullmatch(bare):
        return ".,"
    return "".join(mark for mark, pattern in _STYLES.items() if pattern.fullmatch(bare))


def is_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell) or styles_of(cell))


def depends_on_style(cell: str) -> bool:
    """Such as 1,234, which is about one or about a thousand."""
    return ("," in cell or "." in cell) and len(styles_of(cell)) == 2


def settled_mark(cells: list[str]) -> str | None:
    """The decimal mark, if the cells are numbers with no unit or grouping and leave no doubt about it."""
    for mark, pattern in _UNADORNED.items():
        if all(map(pattern.fullmatch, cells)):
            marked = [cell for cell in cells if mark in cell]
            return None if marked and all(map(depends_on_style, marked)) else mark
    return None


def value_of(cell: str, style: str) -> float:
    bare, unit = split_unit(cell)
    value = float(bare.translate(_TO_PLAIN[style]).replace("∞", "inf"))
    return value / 100 if unit == "%" else value
