"""A file of text as bytes, whatever it was compressed with; and those bytes as letters."""

import codecs
import lzma
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from mglm.data.files.formats import ZIP, start_of
from mglm.data.options import setting
from mglm.errors import MglmError, listing, shorten

_CODECS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}
_XZ = b"\xfd7zXZ"
_CHUNK, _TAIL = 2**20, 2**13
_LINE_FEED, _RETURN = b"\n\r"


def _unpacked(path: Path) -> Any:
    start = start_of(path)
    if start.startswith(_XZ):
        return pa.PythonFile(lzma.open(path), "r")
    if start.startswith(ZIP):
        with zipfile.ZipFile(path) as archive:
            return pa.PythonFile(archive.open(_only_member(archive, path)), "r")
    return pa.input_stream(str(path), next((name for magic, name in _CODECS.items() if start.startswith(magic)), None))


def _only_member(archive: zipfile.ZipFile, path: Path) -> str:
    names = [n for n in archive.namelist() if not (n.endswith(("/", ".DS_Store")) or n.startswith("__MACOSX/"))]
    if len(names) != 1:
        raise MglmError(f"{path} holds {listing(names) or 'no file'}. Unpack it, and name the one file to read.")
    if archive.getinfo(names[0]).flag_bits & 1:
        raise MglmError(f"{path} needs a password. Unpack it, and name the file to read.")
    return names[0]


def _wide_encoding(start: bytes) -> str | None:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


def raw_bytes(text: str) -> bytes:
    """The bytes that a line or a cell was split from. They are decoded properly only if their column is in use."""
    return text.encode(errors="surrogateescape")


def _times(byte: int, buffer: bytearray, size: int) -> int:
    if buffer.find(byte, 0, size) < 0:
        return 0
    return int(np.count_nonzero(np.frombuffer(buffer, np.uint8, size) == byte))


class Scan(NamedTuple):
    """`lines` is counted only if the text has a quote, without which no row can span two. `tail` is the last few."""

    lines: int | None
    tail: bytes


@dataclass(frozen=True)
class Text:
    """With an `encoding`, all bytes are turned into UTF-8. Otherwise each cell is decoded on its own, as UTF-8 or else
    by the `fallback`, so that a column that is not in use decides nothing.
    """

    path: Path
    encoding: str | None
    fallback: str
    compressed: bool

    @classmethod
    def of(cls, path: Path, given: str | None, remembered: str | None) -> "Text":
        with _unpacked(path) as stream:
            start = stream.read(4096)
        encoding, compressed = given or _wide_encoding(start), not start.startswith(start_of(path))
        if encoding is not None and codecs.lookup(encoding).name in ("utf-8", "utf-8-sig"):
            return cls(path, None, "utf-8", compressed)
        narrow = remembered is not None and "a,".encode(remembered) == b"a," and "utf" not in remembered.lower()
        return cls(path, encoding, str(remembered) if narrow else "cp1252", compressed)

    def stream(self) -> Any:
        if self.encoding is None:
            return _unpacked(self.path)
        decode = codecs.getincrementaldecoder(self.encoding)("replace").decode
        return pa.TransformInputStream(_unpacked(self.path), lambda raw: decode(bytes(raw), not len(raw)).encode())

    def _decoded(self, raw: bytes) -> str:
        try:
            return raw.decode()
        except UnicodeError:
            return raw.decode(self.fallback, "replace")

    def shown(self, text: str) -> str:
        """A line or a header that was split without being decoded."""
        return self._decoded(raw_bytes(text))

    def cells(self, name: str, raw: Any) -> list[str]:
        try:
            texts = raw.cast(pa.large_string()).to_pylist()
            if self.encoding is None:
                return texts
        except pa.ArrowInvalid:
            texts = [*map(self._decoded, raw.to_pylist())]
        if (bad := next((text for text in texts if "\ufffd" in text), None)) is not None:
            raise MglmError(
                f"{self.path} is not valid text in {self.encoding or self.fallback}: {name!r} has {shorten(bad)!r}. "
                + setting("encoding", '"…"')
            )
        return texts

    def scan(self, skip: int) -> Scan:
        """Looks through the bytes after the first `skip`."""
        quoted, _, tail = self._through(skip, count=False)
        _, lines, tail = self._through(skip, count=True) if quoted else (False, None, tail)
        return Scan(lines, tail.partition(b"\n")[2] if len(tail) == _TAIL else tail)

    def _through(self, skip: int, count: bool) -> tuple[bool, int, bytes]:
        """Whether there is a quote, the lines, and the last bytes. Without `count`, a quote ends the search."""
        buffer, tail, feeds, returns = bytearray(_CHUNK), b"", 0, 0
        with self.stream() as stream:
            stream.read(skip)
            while size := stream.readinto(buffer):
                if count:
                    feeds += _times(_LINE_FEED, buffer, size)
                    returns += _times(_RETURN, buffer, size)
                elif buffer.find(b'"', 0, size) >= 0:
                    return True, 0, b""
                tail = (tail + buffer[max(size - _TAIL, 0) : size])[-_TAIL:]
        ending = tail[len(tail.rstrip(b"\r\n")) :]
        return count, max(feeds - ending.count(b"\n"), returns - ending.count(b"\r")) + (tail != ending), tail
