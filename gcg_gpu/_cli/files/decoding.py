"""A source's bytes as text, a piece at a time."""

import codecs
import re
from collections.abc import Iterator

import numpy as np

from .characters import NEWLINE, encoded, line_count
from .common import TEXT_GROWTH, InputError, Reading, require_room
from .source import Source

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
#: A piece holds about this many lines, within these sizes. Parsers pay for each column of each piece.
PIECE_LINES, LEAST_PIECE_BYTES, MOST_PIECE_BYTES = 4000, 1 << 21, 1 << 23
#: About so many are made on the way to its numbers.
_COPIES_OF_A_PIECE = 8
#: glibc learns nothing from a block of 32 MiB or more.
_MOST_HEEDED_BYTES = 31 << 20
#: DOS ended a file with the first, and some programs pad one with the second.
_FILLERS = "\x1a\0"


def pieces(source: Source, reading: Reading) -> Iterator[str]:
    """Whole lines, each ending in \\n."""
    decoder, size, rest = _Decoder(source.head, reading), LEAST_PIECE_BYTES, ""
    for chunk in source.chunks(lambda: size):  # noqa: B023  (it is to see the latest size)
        _keep_heap(_COPIES_OF_A_PIECE * len(chunk))
        lines_before = decoder.lines
        text = rest + decoder.decode(chunk)
        end = text.rfind("\n") + 1 or text.rstrip("\r").rfind("\r") + 1  # \r may be the half of \r\n
        text, rest = _checked(text[:end]), text[end:]
        require_room(TEXT_GROWTH * len(rest), "parsed, one line")
        _checked(rest.rstrip(_FILLERS)[:LEAST_PIECE_BYTES])
        line_bytes = len(chunk) // (decoder.lines - lines_before + 1)
        size = max(LEAST_PIECE_BYTES, min(MOST_PIECE_BYTES, PIECE_LINES * line_bytes), len(rest))
        if text:
            yield text
        reading.advance(source.share)
    if rest := _checked((rest + decoder.decode(b"")).rstrip(_FILLERS)):
        yield rest.removesuffix("\n") + "\n"


def _keep_heap(size: int) -> None:
    """glibc keeps free memory up to twice the largest block that it has unmapped, and so this one is freed untouched.

    Otherwise the copies of each piece would fault in new pages.
    """
    np.empty(min(size, _MOST_HEEDED_BYTES), np.uint8)


def whole_text(source: Source, reading: Reading) -> str:
    found, size = [], 0
    for piece in pieces(source, reading):
        found.append(piece)
        size += len(piece)
        require_room(TEXT_GROWTH * size, "parsed, this text", "; save it as .npy or .npz")
    return "".join(found)


def _checked(text: str) -> str:
    if "\0" in text:
        raise InputError("it is neither text nor a known binary format; if it is text, use --encoding")
    if "\r" not in text:
        return text
    data, codec = encoded(text)
    codes = np.frombuffer(data, np.uint8)
    has_lone_return = text.endswith("\r") or ((codes[:-1] == ord("\r")) & (codes[1:] != NEWLINE)).any()
    if not has_lone_return:
        return data.replace(b"\r", b"").decode(codec, "surrogatepass")  # several times quicker on bytes
    # A CSV that was written in text mode has \r\r\n.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


class _Decoder:
    """With no flag and no mark, it takes UTF-8, or Windows-1252 from the first byte that is not."""

    def __init__(self, head: bytes, reading: Reading) -> None:
        self._note, self._encoding = reading.note, reading.encoding or _encoding_of(head, reading)
        self.lines, self._is_at_start, self._has_utf8 = 0, True, False
        try:
            b"\0\0\0\0".decode(self._encoding or "utf-8", errors="ignore")  # refuses codecs that are not for text
            self._decoder = codecs.getincrementaldecoder(self._encoding or "utf-8")()
        except (LookupError, ValueError):
            raise InputError(f"--encoding {self._encoding} is not a known text encoding") from None

    def decode(self, chunk: bytes) -> str:
        """An empty chunk ends the text."""
        pending = self._decoder.getstate()[0]
        try:
            text = self._decoder.decode(chunk, final=not chunk)
        except UnicodeError as error:
            if self._encoding is not None:
                cause = f"it is not valid {self._encoding} ({error})"
                raise InputError(f"{cause}; name its encoding with --encoding") from None
            text = self._as_windows(pending + chunk)
        self.lines += line_count(chunk)
        self._has_utf8 |= not text.isascii()
        text = text.lstrip("\ufeff") if self._is_at_start else text
        self._is_at_start &= not text
        return text

    def _as_windows(self, chunk: bytes) -> str:
        lenient = chunk.decode("utf-8", errors="replace")
        if self._has_utf8 or len(re.findall("[^\\x00-\\x7f\ufffd]", lenient)) > 2 * lenient.count("\ufffd"):
            row = self.lines + lenient.count("\n", 0, lenient.index("\ufffd")) + 1
            raise InputError(f"it is mostly UTF-8, but row {row} is not; mend it, or use --encoding")
        if b"\0" not in chunk:
            self._note("not UTF-8, so read as Windows-1252; if names look wrong, use --encoding")
        self._decoder = codecs.getincrementaldecoder("cp1252")(errors="replace")
        return self._decoder.decode(chunk)


def _encoding_of(head: bytes, reading: Reading) -> str | None:
    if declared := next((name for mark, name in _MARKS if head.startswith(mark)), None):
        return declared
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if len(head) >= 4 and max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        encoding = "utf-16-le" if odd > even else "utf-16-be"
        reading.note(f"read as {encoding}, which it does not declare; --encoding sets another")
        return encoding
    return None
