"""Bytes from a file or standard input, unpacked if they are compressed. They can be read more than once."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

from .common import InputError, require_room

ZIP = b"PK\x03\x04"
_PACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9](1AY|\x17rE)": bz2.open, rb"\xfd7zXZ": lzma.open}
_HEAD_BYTES, _CHUNK_BYTES = 1 << 12, 1 << 22


class Source:
    def __init__(self, path: str) -> None:
        self._path, self._held = path, None
        self._unpack: Callable[[IO[bytes]], IO[bytes]] | None = None
        #: The share of the file that its latest reader has passed.
        self.share = 0.0
        with open(sys.stdin.fileno() if path == "-" else path, "rb", closefd=path != "-") as file:
            if path == "-" or not file.seekable():
                self._held = b"".join(_within_room(iter(lambda: file.read(_CHUNK_BYTES), b""), "the input"))
        with self._stored() as stored:
            self._unpack = _unpacker(stored)
        #: The start of the content.
        self.head = next(self.chunks(lambda: _HEAD_BYTES), b"")

    @property
    def plain_path(self) -> str | None:
        """Where the content lies as it is, so that it can be mapped or read in any order."""
        return self._path if self._held is None and self._unpack is None else None

    def _stored(self) -> IO[bytes]:
        return open(self._path, "rb") if self._held is None else io.BytesIO(self._held)

    def chunks(self, size: Callable[[], int] = lambda: _CHUNK_BYTES) -> Iterator[bytes]:
        """The content from its start. `size` is asked before each chunk."""
        with self._stored() as stored:
            total = stored.seek(0, io.SEEK_END)
            stored.seek(0)
            with _unpacking(self._unpack is not None):
                stream = stored if self._unpack is None else self._unpack(stored)
                while chunk := stream.read(size()):
                    self.share = min(1.0, stored.tell() / max(total, 1))
                    yield chunk

    def seekable(self) -> IO[bytes]:
        """All of the content. What is compressed is measured first, and then unpacked into memory."""
        if self._unpack is None:
            return self._stored()
        for _ in _within_room(self.chunks(), "unpacked, it"):
            pass
        return io.BytesIO(b"".join(self.chunks()))


def _within_room(chunks: Iterator[bytes], what: str) -> Iterator[bytes]:
    total = 0
    for chunk in chunks:
        total += len(chunk)
        require_room(2 * total, what)  # once as bytes, and once as numbers
        yield chunk


@contextmanager
def _unpacking(is_packed: bool) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        if not is_packed:
            raise
        raise InputError(f"the compressed data is damaged or cut short ({error})") from None


def _unpacker(stored: IO[bytes]) -> Callable[[IO[bytes]], IO[bytes]] | None:
    """A zip archive of one file counts as that file, unless it is an .npz."""
    head = stored.read(16)
    if not head.startswith(ZIP):
        return next((packer for magic, packer in _PACKERS.items() if re.match(magic, head)), None)
    try:
        with zipfile.ZipFile(stored) as archive:
            names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)]
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        return None  # the reader of archives says what is wrong
    if len(names) != 1 or names[0].endswith(".npy") or names[0].startswith("xl/"):
        return None
    return lambda stream: zipfile.ZipFile(stream).open(names[0])


def zip_members(stream: IO[bytes]) -> list[str]:
    """The names in an archive, if what it unpacks to fits."""
    with zipfile.ZipFile(stream) as archive:
        members = archive.infolist()
    require_room(sum(item.file_size * (1 if item.filename.endswith(".npy") else 4) for item in members), "unpacked, it")
    stream.seek(0)
    return [item.filename for item in members]
