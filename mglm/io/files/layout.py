"""How a delimited file is laid out: its delimiter, and where its rows start."""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path
from threading import Lock
from typing import Any, NoReturn

from mglm.errors import MglmError
from mglm.io.files.headers import MOST_TITLE_ROWS, Wanted
from mglm.io.files.text import Text, raw_bytes
from mglm.io.options import setting

_HEAD = 2**18
_NUMERAL = re.compile(r"[-+]?[0-9][0-9.,]*")


@dataclass(eq=False)
class Layout:
    """`skip` is the bytes, in UTF-8, and `first_line` the lines before the first row.

    `width` is a usual row's fields.
    """

    text: Text
    delimiter: str = ","
    headers: list[str] = field(default_factory=list)
    skip: int = 0
    first_line: int = 0
    width: int = 0
    sample: list[list[str]] = field(default_factory=list)

    @property
    def path(self) -> Path:
        return self.text.path

    @classmethod
    def of(cls, text: Text, wanted: Wanted) -> "Layout":
        # Python has one limit for the whole process, and by default it refuses a long note in any column.
        csv.field_size_limit(max(csv.field_size_limit(), 2**31 - 1))
        layout, file, path = cls(text), wanted.file, text.path
        with text.stream() as stream:
            head = stream.read(_HEAD)
        lines = _lines_of(head)[: -1 if len(head) == _HEAD else None]
        if b"\0" in head or not any(line.strip() for line in lines):
            raise MglmError(
                f"{path} is not a table of text. Give a CSV, TSV, Parquet, Arrow or .xlsx file. If it is text, remove "
                "any zero bytes from it, or name its encoding."
            )
        if (file.header_row or 0) > len(lines):
            raise MglmError(f"header_row is {file.header_row}, but {path} has no such line near its start. Correct it.")
        marks = file.delimiter or [mark for mark in ",;\t|" if mark == "," or mark.encode() in head]
        options = [layout._header(lines, mark, wanted) for mark in marks]
        _, layout.delimiter, start = max(options, key=lambda option: option[0])
        reader = csv.reader([lines[start].lstrip("\ufeff"), *lines[start + 1 :]], delimiter=layout.delimiter)
        layout.headers = text.decoded([raw_bytes(cell) for cell in next(reader)])
        while layout.headers and not layout.headers[-1].strip():
            layout.headers.pop()
        layout.first_line = start + reader.line_num
        layout.skip = len(raw_bytes("".join(lines[: layout.first_line])))
        layout.sample = [row for row in islice(reader, 500) if not is_blank(row)]
        widths = Counter(map(len, layout.sample)).most_common(1)
        layout.width = max(widths[0][0] if widths else 0, len(layout.headers))
        return layout

    def _header(self, lines: list[str], mark: str, wanted: Wanted) -> tuple[tuple[int, int], str, int]:
        given = wanted.file.header_row
        chosen = lines[:MOST_TITLE_ROWS] if given is None else [lines[given - 1]]
        texts = [self.text.decoded([raw_bytes(line)], in_use=False)[0] for line in chosen]
        rows = [next(csv.reader([text.lstrip("\ufeff")], delimiter=mark), []) for text in texts]
        best = wanted.header_row(rows)
        return (-wanted.lacking(rows[best]), len(rows[best])), mark, best + (given or 1) - 1

    def stream(self) -> Any:
        """The rows."""
        stream = self.text.stream()
        stream.read(self.skip)
        return stream

    def last_rows(self, count: int) -> list[list[str]]:
        """Return the last rows, from the file's last bytes."""
        tail = b"".join(deque(self.text.chunks(self.skip), maxlen=2))[-_HEAD:]
        return [row for row in csv.reader(_lines_of(tail), delimiter=self.delimiter) if not is_blank(row)][-count:]

    def records(self) -> Iterator[tuple[int, list[str]]]:
        """Each row that is not blank, with the line that it starts on. Slow, but exact."""
        with io.TextIOWrapper(self.stream(), "utf-8", "surrogateescape", newline="") as stream:
            spanned: list[str] = []
            lines = (spanned.append(line) or line for line in stream)  # type: ignore[func-returns-value]
            line = self.first_line + 1
            for row in csv.reader(lines, delimiter=self.delimiter):
                if len(spanned) > 1:
                    self._check_quotes(spanned, line)
                # In a table of one column, an empty cell is all that a missing value can be.
                if not is_blank(row) or (row and self.width == 1):
                    yield line, row
                line += len(spanned)
                spanned.clear()

    def _check_quotes(self, lines: list[str], line: int) -> None:
        """A row may span lines, but not lines that are rows themselves."""
        try:
            list(csv.reader(lines, delimiter=self.delimiter, strict=True))
        except csv.Error as error:
            self._refuse_quotes(line, f"the quotes do not pair up ({error})")
        # Each line on its own, without its quotes if they cannot pair up there.
        alone = (text.replace('"', "") if text.count('"') % 2 else text for text in lines if text.strip())
        rows = [next(csv.reader([text], delimiter=self.delimiter)) for text in alone]
        if 2 * sum(map(self._looks_like_a_row, rows)) > len(rows) > 1:
            self._refuse_quotes(
                line, f"a stray quote takes the rows down to line {line + len(lines) - 1} into one cell"
            )

    def _refuse_quotes(self, line: int, fault: str) -> NoReturn:
        raise MglmError(f"{self.path}, line {line}: {fault}. Remove that quote, or double it inside a quoted cell.")

    def _looks_like_a_row(self, cells: list[str]) -> bool:
        whole = len(self.headers) <= len(cells) <= self.width
        return whole and all(len(cells[i].strip()) < 5 or re.search("[0-9]", cells[i]) for i in self._numeric)

    @cached_property
    def _numeric(self) -> list[int]:
        rows = [row for row in self.sample if len(row) >= len(self.headers)]
        return [
            i for i in range(len(self.headers)) if 2 * sum(bool(_NUMERAL.fullmatch(r[i])) for r in rows) > len(rows)
        ]

    def whole_rows(self) -> Iterator[list[str]]:
        """Rows may end in spare separators, but must have a field for every header and nothing beyond."""
        count = len(self.headers)
        for line, row in self.records():
            if len(row) < count or not is_blank(row[count:]):
                remedy = setting("delimiter", "…").replace("Set", "If the fields were split wrongly, set")
                raise MglmError(
                    f"{self.path}, line {line} has {len(row)} fields, but the header has {count}. Correct or remove "
                    f"that line, and put quotes around any label that contains {self.delimiter!r}. {remedy}"
                )
            yield row


def _lines_of(raw: bytes) -> list[str]:
    return io.StringIO(raw.decode(errors="surrogateescape"), newline="").readlines()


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
            except (MglmError, OSError, csv.Error):
                self._unread = iter(())
        return (
            f"{self._name} line {self._known[place]}" if place < len(self._known) else f"{self._name} row {place + 1}"
        )
