"""How a delimited file is laid out: its encoding, its delimiter, and where its rows start."""

import codecs
import csv
import io
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path
from threading import Lock
from typing import Any

import pyarrow as pa

from mglm.data.columns import Uses
from mglm.data.files.headers import MOST_TITLE_ROWS, header_row, likeness
from mglm.data.options import DataFile, setting
from mglm.errors import MglmError

_HEAD = 2**18


def _raw(path: Path, gzipped: bool) -> Any:
    return pa.input_stream(str(path), compression="gzip" if gzipped else None)


def detect_encoding(path: Path, gzipped: bool) -> str:
    """Without a mark, UTF-8; the reader falls back on cp1252 if that fails anywhere in the file."""
    with _raw(path, gzipped) as stream:
        start = stream.read(4096)
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return "utf-8"


@dataclass(eq=False)
class Layout:
    """`skip` is the bytes, in UTF-8, and `first_line` the lines before the first row.

    `width` is a usual row's fields.
    """

    path: Path
    gzipped: bool
    encoding: str
    delimiter: str = ","
    headers: list[str] = field(default_factory=list)
    skip: int = 0
    first_line: int = 0
    width: int = 0
    sample: list[list[str]] = field(default_factory=list)
    quoted: bool = False

    @classmethod
    def of(cls, path: Path, gzipped: bool, encoding: str, file: DataFile, uses: Uses) -> "Layout":
        layout = cls(path, gzipped, encoding)
        with layout.stream() as stream:
            head = stream.read(_HEAD)
        text = codecs.getincrementaldecoder("utf-8")().decode(head)
        lines = io.StringIO(text, newline="").readlines()[: -1 if len(head) == _HEAD else None]
        if "\0" in text or not any(line.strip() for line in lines):
            raise MglmError(f"{path} is not a table of text. Give a CSV, TSV, Parquet, Arrow or .xlsx file.")
        if (file.header_row or 0) > len(lines):
            raise MglmError(f"header_row is {file.header_row}, but {path} has no such line near its start. Correct it.")
        options = [layout._header(lines, mark, file, uses) for mark in file.delimiter or ",;\t|"]
        _, layout.delimiter, start = max(options, key=lambda option: option[0])
        reader = csv.reader([lines[start].lstrip("\ufeff"), *lines[start + 1 :]], delimiter=layout.delimiter)
        layout.headers = next(reader)
        while layout.headers and not layout.headers[-1].strip():
            layout.headers.pop()
        layout.first_line = start + reader.line_num
        layout.skip = len("".join(lines[: layout.first_line]).encode())
        layout.sample = [row for row in islice(reader, 500) if not is_blank(row)]
        widths = Counter(map(len, layout.sample)).most_common(1)
        layout.width, layout.quoted = max(widths[0][0] if widths else 0, len(layout.headers)), '"' in text
        return layout

    def _header(self, lines: list[str], mark: str, file: DataFile, uses: Uses) -> tuple[tuple[int, int], str, int]:
        chosen = lines[:MOST_TITLE_ROWS] if file.header_row is None else [lines[file.header_row - 1]]
        rows = [next(csv.reader([line.lstrip("\ufeff")], delimiter=mark), []) for line in chosen]
        best = header_row(rows, uses, file)
        return (likeness(rows[best], uses, file), len(rows[best])), mark, best + (file.header_row or 1) - 1

    def stream(self) -> Any:
        """The rows, as UTF-8."""
        stream = _raw(self.path, self.gzipped)
        if codecs.lookup(self.encoding).name not in ("utf-8", "utf-8-sig"):
            stream = pa.transcoding_input_stream(stream, self.encoding, "utf-8")
        stream.read(self.skip)
        return stream

    def records(self) -> Iterator[tuple[int, list[str]]]:
        """Each row that is not blank, with the line that it starts on. Slow, but exact."""
        with self.stream() as stream:
            decode = codecs.getincrementaldecoder("utf-8")().decode
            reader = csv.reader(
                _lines(map(decode, iter(partial(stream.read, _HEAD), b""))), delimiter=self.delimiter, strict=True
            )
            line = self.first_line + 1
            try:
                for row in reader:
                    if not is_blank(row):
                        yield line, row
                    line = self.first_line + reader.line_num + 1
            except csv.Error as error:
                raise MglmError(
                    f"{self.path}, line {line}: the quotes do not pair up ({error}). Correct that line."
                ) from None

    def whole_rows(self) -> Iterator[list[str]]:
        """Rows may end in spare separators, but must have a field for every header and nothing beyond."""
        count = len(self.headers)
        for line, row in self.records():
            if len(row) < count or not is_blank(row[count:]):
                remedy = setting("delimiter", "…").replace("Set", "If the fields were split wrongly, set")
                raise MglmError(
                    f"{self.path}, line {line} has {len(row)} fields, but the header has {count}. Correct "
                    "or remove that "
                    f"line, and put quotes around any label that contains {self.delimiter!r}. {remedy}"
                )
            yield row


def _lines(chunks: Iterator[str]) -> Iterator[str]:
    rest = ""
    for chunk in chunks:
        *whole, rest = io.StringIO(rest + chunk, newline="").readlines() or [""]
        yield from whole
    yield rest


def is_blank(row: list[str]) -> bool:
    return not any(cell.strip() for cell in row)


class Lines:
    """Words a row's place as its line in the file. The lines are counted only if a message needs one."""

    def __init__(self, layout: Layout) -> None:
        self._name, self._lock = layout.path.name, Lock()
        self._unread: Iterator[int] = (line for line, _ in layout.records())
        self._known: list[int] = []

    def __call__(self, place: int) -> str:
        with self._lock:
            try:
                self._known += islice(self._unread, max(min(place, 5_000_000) + 1 - len(self._known), 0))
            except (MglmError, UnicodeError):
                self._unread = iter(())
        return (
            f"{self._name} line {self._known[place]}" if place < len(self._known) else f"{self._name} row {place + 1}"
        )
