"""Bytes from a file or standard input: unpacked if compressed, and decoded if text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from .common import TEXT_GROWTH, InputError, Reading, require_room

_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_BINARY = (b"\x93NUMPY", b"MATLAB", b"PK\x03\x04")
_CHUNK = 1 << 22


def peek(stream: IO[bytes], size: int = 512) -> bytes:
    head = stream.read(size)
    stream.seek(0)
    return head


def _chunks(stream: IO[bytes], what: str) -> Iterator[bytes]:
    total, growth = 0, 0
    while chunk := stream.read(_CHUNK):
        growth = growth or (2 if chunk.startswith(_BINARY) else TEXT_GROWTH)
        total += len(chunk)
        require_room(growth * total, what)
        yield chunk


@contextmanager
def opened(path: str) -> Iterator[IO[bytes]]:
    """A seekable stream of the content. It is the file itself only if that is plain and seekable."""
    with open(sys.stdin.fileno() if path == "-" else path, "rb", closefd=path != "-") as file:
        stream: IO[bytes] = file
        if path == "-" or not file.seekable():
            stream = io.BytesIO(b"".join(_chunks(file, "the input")))
        head = peek(stream)
        packer = next((packer for magic, packer in _PACKERS.items() if head.startswith(magic)), None)
        if packer is not None:
            try:
                for _ in _chunks(packer.open(stream), "unpacked, it"):  # measure first, keeping nothing
                    pass
                stream.seek(0)
                stream = io.BytesIO(packer.open(stream).read())
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"the compressed data is damaged or cut short ({error})") from None
        yield stream


def zip_members(stream: IO[bytes]) -> list[str]:
    """The names in an archive, if what it unpacks to fits."""
    with zipfile.ZipFile(stream) as archive:
        members = archive.infolist()
    require_room(sum(item.file_size * (1 if item.filename.endswith(".npy") else 4) for item in members), "unpacked, it")
    stream.seek(0)
    return [item.filename for item in members]


def decoded(stream: IO[bytes], reading: Reading) -> str:
    """With every line ending as \\n."""
    require_room(TEXT_GROWTH * stream.seek(0, io.SEEK_END), "parsed, this text", "; save it as .npy, which is mapped")
    stream.seek(0)
    data = stream.read()
    encoding = reading.encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and len(head := data[:4096]) >= 4:
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
            encoding = "utf-16-le" if odd > even else "utf-16-be"
            reading.note(f"read as {encoding}, which it does not declare; --encoding sets another")
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"--encoding {encoding} is not a known text encoding") from None
    except UnicodeError as error:
        if encoding is not None:
            raise InputError(f"it is not valid {encoding} ({error}); name its encoding with --encoding") from None
        lenient = data.decode("utf-8", errors="replace")
        if len(re.findall("[^\\x00-\\x7f\ufffd]", lenient)) > 2 * lenient.count("\ufffd"):
            row = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
            raise InputError(f"it is mostly UTF-8, but row {row} is not; mend it, or use --encoding") from None
        text = data.decode("cp1252", errors="replace")
        if "\0" not in text:
            reading.note("not UTF-8, so read as Windows-1252; if names look wrong, use --encoding")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("it is neither text nor a known binary format; if it is text, use --encoding")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
