"""A file of text as bytes, whatever it was compressed with; and those bytes as letters."""

import codecs
import lzma
import math
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import charset_normalizer
import numpy as np
import pyarrow as pa

from mglm.errors import MglmError, listing, shorten
from mglm.findings import Examples, Finding, FindingKind
from mglm.io.files.formats import ZIP_SIGNATURE, first_bytes
from mglm.io.options import advice_to_set

# The compressions that Arrow can undo, by the bytes with which their files start. Python undoes xz and zip.
_COMPRESSION_OF_SIGNATURE = {
    b"\x1f\x8b": "gzip",
    b"BZh": "bz2",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x04\x22\x4d\x18": "lz4",
}
_XZ_SIGNATURE = b"\xfd7zXZ"
# The bit of a zip member's flags that says that it is encrypted.
_ZIP_ENCRYPTED_FLAG = 1

# A whole file is scanned in chunks of this size, which bounds the memory.
_CHUNK_BYTES = 2**20
# This many bytes at the start of a file are searched for the zero bytes of UTF-16 and UTF-32.
_ENCODING_SAMPLE_BYTES = 4096
_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
# What Python's decoders put in place of bytes that have no meaning.
_REPLACEMENT_CHARACTER = "\ufffd"
_ENCODING_ADVICE = advice_to_set(
    "encoding", '"cp1252" (Western), "cp1250" (Central European), "cp1251" (Cyrillic) or another name'
)


def _open_decompressed(path: Path) -> pa.NativeFile:
    """Return a stream of a file's bytes, decompressed if its first bytes are those of a known compression."""
    start = first_bytes(path)
    if start.startswith(_XZ_SIGNATURE):
        return pa.PythonFile(lzma.open(path), "r")
    if start.startswith(ZIP_SIGNATURE):
        with zipfile.ZipFile(path) as archive:
            return pa.PythonFile(archive.open(_only_member(archive, path)), "r")

    for signature, compression in _COMPRESSION_OF_SIGNATURE.items():
        if start.startswith(signature):
            return pa.input_stream(str(path), compression=compression)
    return pa.input_stream(str(path), compression=None)


def _only_member(archive: zipfile.ZipFile, path: Path) -> str:
    """Return the name of the one file in the zip archive at `path`. Refuse more files, no file, or a password.

    Folders, and the hidden files that macOS adds, do not count.
    """
    names = [
        name for name in archive.namelist() if not (name.endswith(("/", ".DS_Store")) or name.startswith("__MACOSX/"))
    ]
    if len(names) != 1:
        raise MglmError(f"{path} holds {listing(names) or 'no file'}. Unpack it, and name the one file to read.")
    if archive.getinfo(names[0]).flag_bits & _ZIP_ENCRYPTED_FLAG:
        raise MglmError(f"{path} needs a password. Unpack it, and name the file to read.")
    return names[0]


def _likeliest_encoding(raw: bytes, candidates: list[str]) -> str | None:
    """Return the likeliest of the candidate encodings in which some bytes are valid, or None if there is none.

    UTF-8 comes first, because other text is very rarely valid UTF-8. Nothing is rejected for looking odd, as short
    labels often do.
    """
    matches = charset_normalizer.from_bytes(raw, cp_isolation=candidates, threshold=math.inf)
    valid_encodings = [match.encoding for match in matches]
    if "utf_8" in valid_encodings:
        return "utf_8"
    return valid_encodings[0] if valid_encodings else None


def original_bytes(text: str) -> bytes:
    """Return the bytes of the file from which a line or a cell was split.

    Lines are split as UTF-8, with any invalid bytes escaped so that they can be recovered here. The right encoding is
    chosen later, and only for the columns in use.
    """
    return text.encode(errors="surrogateescape")


@dataclass
class TextFile:
    """A file of text, which may be compressed, with what is known of its encoding.

    Attributes:
        path: The file.
        encoding: The encoding of the whole file, if the user named it or if it is UTF-16 or UTF-32. All bytes are then
            turned into UTF-8 as they are read. With None, only the cells in use are decoded, so that other columns
            decide nothing.
        fallback_encoding: The encoding of the training data, for cells that are not valid UTF-8. With None, cp1252 is
            assumed for such cells.
        is_compressed: Whether the file is compressed.
        findings: Empty at first. It gets one warning once some text has been read as cp1252, though nobody said so.
    """

    path: Path
    encoding: str | None
    fallback_encoding: str | None
    is_compressed: bool
    findings: tuple[Finding, ...] = ()

    @classmethod
    def detect(cls, path: Path, given_encoding: str | None, fit_encoding: str | None) -> "TextFile":
        """Return a file of text, with its compression and its encoding detected from its first bytes.

        Args:
            path: The file.
            given_encoding: The encoding that the user named for this file, if any. It is obeyed.
            fit_encoding: The encoding that was named for the training data, if any. Unless it is a kind of Unicode, it
                takes the place of cp1252 for cells that are not valid UTF-8.
        """
        with _open_decompressed(path) as stream:
            sample = stream.read(_ENCODING_SAMPLE_BYTES)
        is_compressed = not sample.startswith(first_bytes(path))
        if given_encoding is not None:
            return cls(path, given_encoding, fallback_encoding=None, is_compressed=is_compressed)

        fallback_encoding = None
        if fit_encoding is not None and "utf" not in fit_encoding.lower():
            fallback_encoding = codecs.lookup(fit_encoding).name

        # Only in UTF-16 and UTF-32 do delimiters and line ends have zero bytes.
        encoding = _likeliest_encoding(sample, _WIDE_ENCODINGS) if b"\0" in sample else None
        return cls(path, encoding, fallback_encoding, is_compressed)

    def open_stream(self) -> pa.NativeFile:
        """Return a stream of the file's decompressed bytes. If the file's encoding is known, they become UTF-8."""
        if self.encoding is None:
            return _open_decompressed(self.path)

        decoder = codecs.getincrementaldecoder(self.encoding)(errors="replace")

        def to_utf8(chunk: pa.Buffer) -> bytes:
            is_end_of_file = len(chunk) == 0
            return decoder.decode(bytes(chunk), is_end_of_file).encode()

        return pa.TransformInputStream(_open_decompressed(self.path), to_utf8)

    def decode(self, cells: list[bytes], warn_if_guessed: bool = True) -> list[str]:
        """Return the cells of one column, or of one line, as text. A byte without a meaning becomes U+FFFD.

        All the cells get one encoding: UTF-8 if they are valid in it, and otherwise that of the training data, or
        cp1252. With `warn_if_guessed`, the first time that cp1252 has to be assumed is noted in the file's `findings`.
        """
        all_bytes = b"\n".join(cells)
        encoding: str | None = "utf_8"
        if not all_bytes.isascii():
            encoding = _likeliest_encoding(all_bytes, ["utf_8", self.fallback_encoding or "cp1252"])
        texts = [cell.decode(encoding or "utf_8", errors="replace") for cell in cells]

        is_guessed = encoding != "utf_8" and self.fallback_encoding is None
        if is_guessed and warn_if_guessed and not self.findings:
            example = next(text for text in texts if not text.isascii())
            finding = Finding.from_parts(
                FindingKind.READING,
                f"{self.path.name} is not Unicode, so it was read as cp1252",
                Examples(f", which gives {shorten(example)!r}"),
                f". Check its letters. {_ENCODING_ADVICE}",
            )
            self.findings = (finding,)
        return texts

    def decode_column(self, name: str, distinct_cells: pa.Array) -> list[str]:
        """Return the distinct cells of the column `name`, given as bytes, as text. Refuse bytes without a meaning."""
        texts = self.decode(distinct_cells.to_pylist())
        if _REPLACEMENT_CHARACTER in "".join(texts):
            example = next(text for text in texts if _REPLACEMENT_CHARACTER in text)
            raise MglmError(
                f"{self.path} is not valid text in {self.encoding or 'UTF-8'}: {name!r} has {shorten(example)!r}. "
                f"Correct that cell, or name the file's encoding. {_ENCODING_ADVICE}"
            )
        return texts

    def chunks(self, skip_bytes: int) -> Iterator[bytes]:
        """Yield the file's decompressed bytes in chunks, after the first `skip_bytes` of them."""
        with self.open_stream() as stream:
            stream.read(skip_bytes)
            yield from iter(partial(stream.read, _CHUNK_BYTES), b"")

    def count_lines_if_quoted(self, skip_bytes: int) -> int | None:
        """Return the number of lines after the file's first `skip_bytes` bytes, or None if those lines have no quote.

        A reader compares this with its number of rows, to notice a quoted cell that spans lines. Without a quote there
        is no such cell, so the lines need not be counted.
        """
        if not any(b'"' in chunk for chunk in self.chunks(skip_bytes)):
            return None

        # Lines may end in a carriage return, in a line feed, or in both. So count each, and take the larger count.
        break_counts = {ord("\r"): 0, ord("\n"): 0}
        last_chunk = b""
        for chunk in self.chunks(skip_bytes):
            for byte in break_counts:
                if byte in chunk:
                    break_counts[byte] += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == byte))
            last_chunk = chunk

        # Breaks at the very end start no line.
        final_breaks = last_chunk[len(last_chunk.rstrip(b"\r\n")) :]
        return 1 + max(count - final_breaks.count(byte) for byte, count in break_counts.items())
