"""How a delimited file is laid out: its delimiter, and where its rows start."""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from threading import Lock
from typing import NamedTuple, NoReturn

import pyarrow as pa

from mglm.errors import MglmError
from mglm.io.files.headers import MAX_TITLE_ROWS, FileRequest
from mglm.io.files.text import TextFile, original_bytes
from mglm.io.options import advice_to_set

# The layout is detected from this many bytes at the start of a file. The last rows come from as many at its end.
_SAMPLE_BYTES = 2**18
# Up to this many rows below the header show the usual number of fields, and which columns are numeric.
_MAX_SAMPLE_ROWS = 500
# The delimiters that are detected. In a tie, the first wins.
_DELIMITERS = ",;\t|"
_BYTE_ORDER_MARK = "\ufeff"
# The largest limit on a field's length that Python's `csv` accepts on every platform.
_MAX_FIELD_LENGTH = 2**31 - 1
# A cell up to this length may be a marker of a missing value, such as NULL, in a numeric column.
_MAX_MISSING_MARKER_LENGTH = 4
# Beyond this many rows a message gives the row, and not the line, because counting lines in Python is slow.
_MAX_ROWS_TO_LOCATE = 5_000_000

# A number with any separators. Examples: "12", "-1,234.5".
_NUMERAL = re.compile(r"[-+]?[0-9][0-9.,]*")
# One digit. Example: the "5" of "£5".
_DIGIT = re.compile("[0-9]")


class _NumberedRow(NamedTuple):
    """The cells of one row of a delimited file, and the number, from 1, of the line on which the row starts."""

    line_number: int
    cells: list[str]


@dataclass(eq=False)
class Layout:
    """The delimiter and the header of a delimited file, and where its rows start.

    Attributes:
        text: The file, with its encoding.
        delimiter: The character between fields.
        headers: The names of the columns, without any blank ones at the end.
        n_bytes_before_rows: The bytes of the titles and the header, after any conversion to UTF-8.
        n_lines_before_rows: The lines of the titles and the header.
        n_fields: The number of fields in a usual row. It exceeds the number of headers if rows end in spare delimiters.
        sample_rows: The cells of the first rows that are not blank.
    """

    text: TextFile
    delimiter: str
    headers: list[str]
    n_bytes_before_rows: int
    n_lines_before_rows: int
    n_fields: int
    sample_rows: list[list[str]]

    @property
    def path(self) -> Path:
        """Return the path of the file."""
        return self.text.path

    @classmethod
    def detect(cls, text: TextFile, request: FileRequest) -> "Layout":
        """Return the layout of a delimited file, from its first lines.

        The delimiter and the header's line are those that give the most of the columns in the `request`, unless the
        user has set them. Any lines above the header are titles.
        """
        # Python has one limit for the whole process, and by default it refuses a long note in any column.
        csv.field_size_limit(max(csv.field_size_limit(), _MAX_FIELD_LENGTH))

        with text.open_stream() as stream:
            head = stream.read(_SAMPLE_BYTES)
        lines = _first_lines(head, text.path)
        header = _find_header(text, head, lines, request)

        # A quoted header may span several lines, so the reader says where it ends.
        header_line = lines[header.line_index].lstrip(_BYTE_ORDER_MARK)
        reader = csv.reader([header_line, *lines[header.line_index + 1 :]], delimiter=header.delimiter)
        headers = text.decode([original_bytes(cell) for cell in next(reader)])
        while headers and not headers[-1].strip():
            headers.pop()
        n_lines_before_rows = header.line_index + reader.line_num
        n_bytes_before_rows = len(original_bytes("".join(lines[:n_lines_before_rows])))

        sample_rows = [row for row in islice(reader, _MAX_SAMPLE_ROWS) if not _is_blank(row)]
        n_fields = max(_commonest_length(sample_rows), len(headers))
        return cls(text, header.delimiter, headers, n_bytes_before_rows, n_lines_before_rows, n_fields, sample_rows)

    def open_at_first_row(self) -> pa.NativeFile:
        """Return a stream of the file's bytes that starts below the header."""
        stream = self.text.open_stream()
        stream.read(self.n_bytes_before_rows)
        return stream

    def last_rows(self, n_rows: int) -> list[list[str]]:
        """Return the cells of the file's last `n_rows` rows that are not blank. Only its last bytes are parsed."""
        # The last chunk may be very short, so keep the one before it too.
        last_chunks = deque(self.text.chunks(self.n_bytes_before_rows), maxlen=2)
        last_bytes = b"".join(last_chunks)[-_SAMPLE_BYTES:]

        reader = csv.reader(_split_lines(last_bytes), delimiter=self.delimiter)
        rows = [row for row in reader if not _is_blank(row)]
        return rows[-n_rows:]

    def records(self) -> Iterator[_NumberedRow]:
        """Yield the cells of each row that is not blank, with the number of the line on which the row starts.

        This uses Python's reader, which is slow but exact. A stray quote that joins several rows into one is refused.
        """
        lines_of_row: list[str] = []

        def note_each_line(lines: Iterable[str]) -> Iterator[str]:
            """Pass the lines on to the reader, and keep those that it takes for the present row."""
            for line in lines:
                lines_of_row.append(line)
                yield line

        with io.TextIOWrapper(self.open_at_first_row(), "utf-8", errors="surrogateescape", newline="") as stream:
            line_number = self.n_lines_before_rows + 1
            for row in csv.reader(note_each_line(stream), delimiter=self.delimiter):
                if len(lines_of_row) > 1:
                    self._check_quotes(lines_of_row, line_number)

                # In a table of one column, an empty cell is all that a missing value can be.
                is_single_cell = self.n_fields == 1 and len(row) > 0
                if is_single_cell or not _is_blank(row):
                    yield _NumberedRow(line_number, row)
                line_number += len(lines_of_row)
                lines_of_row.clear()

    def _check_quotes(self, lines: list[str], first_line_number: int) -> None:
        """Refuse a row that spans several `lines`, if its quotes do not pair up or if most of the lines look like rows.

        A quoted note may rightly span lines. But a stray quote takes the following rows into one cell, and loses them.
        """
        try:
            list(csv.reader(lines, delimiter=self.delimiter, strict=True))
        except csv.Error as error:
            self._refuse_quotes(first_line_number, f"the quotes do not pair up ({error})")

        # Split each line on its own, without its quotes if they cannot pair up there.
        split_lines = []
        for line in lines:
            if not line.strip():
                continue
            has_unpaired_quote = line.count('"') % 2 == 1
            balanced_line = line.replace('"', "") if has_unpaired_quote else line
            split_lines.append(next(csv.reader([balanced_line], delimiter=self.delimiter)))

        n_like_rows = sum(map(self._looks_like_a_row, split_lines))
        if len(split_lines) > 1 and 2 * n_like_rows > len(split_lines):
            last_line_number = first_line_number + len(lines) - 1
            fault = f"a stray quote takes the rows down to line {last_line_number} into one cell"
            self._refuse_quotes(first_line_number, fault)

    def _refuse_quotes(self, line_number: int, fault: str) -> NoReturn:
        """Raise an error about a quote on a line of the file. `fault` says what is wrong."""
        raise MglmError(
            f"{self.path}, line {line_number}: {fault}. Remove that quote, or double it inside a quoted cell."
        )

    def _looks_like_a_row(self, cells: list[str]) -> bool:
        """Return whether the cells of one line look like a row of the table, and not like a line of a long note.

        A row has a field for each header. Its cell in each numeric column has a digit, or is short enough to be a
        marker such as NA.
        """
        if not len(self.headers) <= len(cells) <= self.n_fields:
            return False
        numeric_cells = [cells[position] for position in self._numeric_columns]
        return all(len(cell.strip()) <= _MAX_MISSING_MARKER_LENGTH or _DIGIT.search(cell) for cell in numeric_cells)

    @cached_property
    def _numeric_columns(self) -> list[int]:
        """Return the positions of the columns that hold a number in most of the file's first complete rows."""
        complete_rows = [row for row in self.sample_rows if len(row) >= len(self.headers)]
        positions = []
        for position in range(len(self.headers)):
            n_numerals = sum(1 for row in complete_rows if _NUMERAL.fullmatch(row[position]))
            if 2 * n_numerals > len(complete_rows):
                positions.append(position)
        return positions

    def checked_rows(self) -> Iterator[list[str]]:
        """Yield the cells of each row of the file, and refuse a row whose fields do not fit the header.

        A row must have a field for every header. Beyond those it may have only blank fields, from spare delimiters.
        """
        n_headers = len(self.headers)
        for line_number, row in self.records():
            if len(row) < n_headers or not _is_blank(row[n_headers:]):
                remedy = advice_to_set("delimiter", "…").replace("Set", "If the fields were split wrongly, set")
                raise MglmError(
                    f"{self.path}, line {line_number} has {len(row)} fields, but the header has {n_headers}. Correct "
                    f"or remove that line, and put quotes around any label that contains {self.delimiter!r}. {remedy}"
                )
            yield row


def _first_lines(head: bytes, path: Path) -> list[str]:
    """Return the whole lines in `head`, the first bytes of the file at `path`. Refuse a blank or binary file."""
    lines = _split_lines(head)
    if len(head) == _SAMPLE_BYTES:
        # The file may go on, so the last line may be cut short.
        lines = lines[:-1]

    if b"\0" in head or not any(line.strip() for line in lines):
        raise MglmError(
            f"{path} is not a table of text. Give a CSV, TSV, Parquet, Arrow or .xlsx file. If it is text, remove "
            "any zero bytes from it, or name its encoding."
        )
    return lines


class _HeaderCandidate(NamedTuple):
    """The line that would be a file's header under one delimiter.

    Attributes:
        delimiter: The character between fields.
        line_index: The index of the line, from 0.
        n_missing_columns: How many of the model's columns the line does not name.
        n_fields: The number of fields into which the delimiter splits the line.
    """

    delimiter: str
    line_index: int
    n_missing_columns: int
    n_fields: int


def _find_header(text: TextFile, head: bytes, lines: list[str], request: FileRequest) -> _HeaderCandidate:
    """Return the delimiter and the line that give the header with the most of the model's columns.

    In a tie, the delimiter that gives more fields wins. A delimiter or a line that the user has set is obeyed.

    Args:
        text: The file, with its encoding.
        head: The first bytes of the file.
        lines: The whole lines in those bytes.
        request: The model's columns, and the user's options.
    """
    options = request.file
    first_index = 0
    candidate_lines = lines[:MAX_TITLE_ROWS]
    if options.header_row is not None:
        if options.header_row > len(lines):
            raise MglmError(
                f"header_row is {options.header_row}, but {text.path} has no such line near its start. Correct it."
            )
        first_index = options.header_row - 1
        candidate_lines = [lines[first_index]]

    decoded_lines = []
    for line in candidate_lines:
        # Most of these lines are titles or rows, whose encoding may never matter.
        [decoded_line] = text.decode([original_bytes(line)], warn_if_guessed=False)
        decoded_lines.append(decoded_line.lstrip(_BYTE_ORDER_MARK))

    if options.delimiter is not None:
        delimiters = [options.delimiter]
    else:
        # The comma is always tried, because a file of one column has no delimiter at all.
        delimiters = [delimiter for delimiter in _DELIMITERS if delimiter == "," or delimiter.encode() in head]

    candidates = []
    for delimiter in delimiters:
        rows = [next(csv.reader([line], delimiter=delimiter), []) for line in decoded_lines]
        index = request.find_header_row(rows)
        n_missing_columns = request.count_missing_columns(rows[index])
        candidates.append(_HeaderCandidate(delimiter, first_index + index, n_missing_columns, len(rows[index])))
    return min(candidates, key=lambda candidate: (candidate.n_missing_columns, -candidate.n_fields))


def _commonest_length(rows: list[list[str]]) -> int:
    """Return the number of fields that the most rows have, or 0 if there are no rows."""
    if not rows:
        return 0
    [(length, _)] = Counter(map(len, rows)).most_common(1)
    return length


def _split_lines(raw: bytes) -> list[str]:
    """Return bytes as lines, with their line ends. Bytes that are not UTF-8 are escaped, and can be recovered."""
    return io.StringIO(raw.decode(errors="surrogateescape"), newline="").readlines()


def _is_blank(row: list[str]) -> bool:
    """Return whether all the cells of a row are empty, or hold only spaces."""
    return not any(cell.strip() for cell in row)


class LineLocator:
    """A function that tells the user on which line of a delimited file a row starts.

    Titles, blank lines and cells that span lines make that differ from the row's number. The lines are counted only if
    a message needs one, and only as far as it needs.
    """

    def __init__(self, layout: Layout) -> None:
        self._file_name = layout.path.name
        self._lock = Lock()
        # The line number of each row: for the rows that have been counted, and lazily for the others.
        self._line_numbers: list[int] = []
        self._later_line_numbers: Iterator[int] = (record.line_number for record in layout.records())

    def __call__(self, row_position: int) -> str:
        """Return the words for a row in a message, such as "book.csv line 2" for the position 0 below a header.

        If the row is very far down, or if the file can no longer be read, its number is given in place of its line.
        """
        with self._lock:
            n_rows_needed = min(row_position, _MAX_ROWS_TO_LOCATE) + 1
            n_rows_to_read = max(n_rows_needed - len(self._line_numbers), 0)
            try:
                self._line_numbers.extend(islice(self._later_line_numbers, n_rows_to_read))
            except (MglmError, OSError, csv.Error):
                self._later_line_numbers = iter(())

        if row_position < len(self._line_numbers):
            return f"{self._file_name} line {self._line_numbers[row_position]}"
        return f"{self._file_name} row {row_position + 1}"
