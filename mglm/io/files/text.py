"""A file of text as bytes, whatever it was compressed with; and those bytes as letters."""

import codecs
import lzma
import math
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import charset_normalizer
import numpy as np
import pyarrow as pa

from mglm.errors import MglmError, listing, shorten
from mglm.findings import Examples, Finding, Kind
from mglm.io.files.formats import ZIP, start_of
from mglm.io.options import setting

_CODECS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}
_XZ = b"\xfd7zXZ"
_CHUNK = 2**20
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_REMEDY = setting("encoding", '"cp1252" (Western), "cp1250" (Central European), "cp1251" (Cyrillic) or another name')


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


def _encoding_of(raw: bytes, candidates: list[str]) -> str | None:
    """Return the likeliest of the encodings in which the bytes are valid.

    UTF-8 comes first, because other text is very rarely valid UTF-8. Nothing is rejected for looking odd, as short
    labels often do.
    """
    matches = charset_normalizer.from_bytes(raw, cp_isolation=candidates, threshold=math.inf)
    valid = [match.encoding for match in matches]
    return "utf_8" if "utf_8" in valid else next(iter(valid), None)


def raw_bytes(text: str) -> bytes:
    """The bytes that a line or a cell was split from. They are decoded properly only if their column is in use."""
    return text.encode(errors="surrogateescape")


@dataclass
class Text:
    """With an `encoding`, all bytes are turned into UTF-8 as they are read.

    Otherwise only the cells in use are decoded, as UTF-8 or in the `code_page`, so that other columns decide nothing.
    `doubts` has one warning once some text has been read as cp1252, though nobody said so.
    """

    path: Path
    encoding: str | None
    code_page: str | None
    compressed: bool
    doubts: tuple[Finding, ...] = ()

    @classmethod
    def of(cls, path: Path, given: str | None, of_the_fit: str | None) -> "Text":
        """The encoding that is `given` is obeyed. That `of_the_fit` takes the place of cp1252."""
        with _unpacked(path) as stream:
            start = stream.read(4096)
        compressed = not start.startswith(start_of(path))
        if given is not None:
            return cls(path, given, None, compressed)
        code_page = None if of_the_fit is None or "utf" in of_the_fit.lower() else codecs.lookup(of_the_fit).name
        # Only in UTF-16 and UTF-32 do delimiters and line ends have zero bytes.
        return cls(path, _encoding_of(start, _WIDE) if b"\0" in start else None, code_page, compressed)

    def stream(self) -> Any:
        if self.encoding is None:
            return _unpacked(self.path)
        decode = codecs.getincrementaldecoder(self.encoding)("replace").decode
        return pa.TransformInputStream(_unpacked(self.path), lambda raw: decode(bytes(raw), not len(raw)).encode())

    def decoded(self, cells: list[bytes], in_use: bool = True) -> list[str]:
        """Return the cells of one column, or of one line, as text. A byte without a meaning becomes U+FFFD.

        If the cells are `in_use` and cp1252 had to be assumed, that is noted in `doubts`.
        """
        joined = b"\n".join(cells)
        encoding = "utf_8" if joined.isascii() else _encoding_of(joined, ["utf_8", self.code_page or "cp1252"])
        texts = [cell.decode(encoding or "utf_8", "replace") for cell in cells]
        if encoding != "utf_8" and self.code_page is None and in_use and not self.doubts:
            example = next(text for text in texts if not text.isascii())
            fault = f"{self.path.name} is not Unicode, so it was read as cp1252"
            gives = Examples(f", which gives {shorten(example)!r}")
            self.doubts = (Finding.of(Kind.READING, fault, gives, f". Check its letters. {_REMEDY}"),)
        return texts

    def cells(self, name: str, raw: Any) -> list[str]:
        """Return the distinct cells of a column that is in use."""
        texts = self.decoded(raw.to_pylist())
        if "\ufffd" in "".join(texts):
            example = next(text for text in texts if "\ufffd" in text)
            raise MglmError(
                f"{self.path} is not valid text in {self.encoding or 'UTF-8'}: {name!r} has {shorten(example)!r}. "
                f"Correct that cell, or name the file's encoding. {_REMEDY}"
            )
        return texts

    def chunks(self, skip: int) -> Iterator[bytes]:
        """Yield the bytes after the first `skip`."""
        with self.stream() as stream:
            stream.read(skip)
            yield from iter(partial(stream.read, _CHUNK), b"")

    def lines_if_quoted(self, skip: int) -> int | None:
        """Return the number of lines, or None if there is no quote, without which no row can span two lines."""
        if not any(b'"' in chunk for chunk in self.chunks(skip)):
            return None
        breaks = dict.fromkeys(b"\r\n", 0)
        chunk = b""
        for chunk in self.chunks(skip):
            for byte in breaks:
                if byte in chunk:
                    breaks[byte] += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == byte))
        ending = chunk[len(chunk.rstrip(b"\r\n")) :]
        # Lines may end in either byte, or in both. Breaks at the very end start no line.
        return 1 + max(count - ending.count(byte) for byte, count in breaks.items())
