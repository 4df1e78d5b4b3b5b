"""CSV and TSV files. PyArrow reads them; only a file that it cannot take goes through Python's own reader."""

import csv
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from mglm.data.block import BLOCK_ROWS, Block
from mglm.data.columns import Column, Labels
from mglm.data.uses import columns_to_copy
from mglm.errors import MglmError, NoColumn
from mglm.io.files import keeping
from mglm.io.files.formats import FileStamp
from mglm.io.files.headers import FileRequest
from mglm.io.files.layout import Layout, LineLocator
from mglm.io.files.parsing import DIGITS_TYPE, ParsingPlan, parse_whole_numbers
from mglm.io.files.text import TextFile, original_bytes
from mglm.io.frames.columns import labels_of_dictionary
from mglm.io.reading.census import MISSING_MARKERS
from mglm.io.reading.opened import OpenedData
from mglm.io.reading.rule import ReadingContext
from mglm.io.reading.total_marks import ROWS_AT_EACH_END
from mglm.system.progress import progress
from mglm.system.threads import map_long_jobs

_DECOMPRESSION_ERRORS = (EOFError, NotImplementedError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)

# A file is parsed at once, and not in batches, if its text is at most this many times the memory budget. The budget
# counts only the columns in use, and the text has all the columns.
_MAX_TEXT_PER_MEMORY_BUDGET = 4
# The size of a compressed file's text is not known before it is read, and is taken to be this many times the file's.
_ASSUMED_COMPRESSION_RATIO = 8
# The bytes that Arrow parses at a time: as a thread's share of a file that is parsed at once, and as one batch.
_BYTES_PER_THREAD_TASK = 2**20
_BYTES_PER_BATCH = 2**22
# Python's reader makes a block of this many rows at a time, which bounds the memory that its lists of cells take.
_ROWS_PER_PYTHON_BLOCK = 200_000
# A pattern counts at most this many delimiters, because Arrow's regular expressions limit the size of a repetition.
_MAX_DELIMITERS_TO_COUNT = 500

# A carriage return or a line feed. Example: the break in a note of two lines.
_LINE_BREAK = "[\r\n]"
# A cell with nothing but white space. Examples: "", "  ".
_BLANK_CELL = r"^\s*$"


class _IrregularFile(Exception):
    """A signal that a file needs a more careful reader than the one that is reading it."""


def open_delimited(path: Path, request: FileRequest) -> OpenedData:
    """Return the requested columns of a CSV or TSV file, which may be compressed, with their text converted."""
    try:
        with FileStamp.of(path).ensure_unchanged():
            text = TextFile.detect(path, request.file.encoding, request.fit_readings.encoding)
            layout = Layout.detect(text, request)
            opened = _DelimitedReader(layout, request).read()
    except NoColumn as error:
        # A wrong guess of the encoding may be the reason why a header does not match.
        warnings = [finding.on_screen for finding in text.findings]
        raise NoColumn(" ".join([str(error), *warnings]), error.name) from None
    except UnicodeError as error:
        raise MglmError(f"{path} is not valid text in that encoding: {error}. Correct the encoding.") from None
    except (csv.Error, pa.ArrowException, *_DECOMPRESSION_ERRORS) as error:
        raise MglmError(f"{path} cannot be read as a table: {error}. Export it again.") from None
    return opened.with_file_warnings(*text.findings)


class _DelimitedReader:
    """The reader of the rows of one delimited file. In its Arrow tables, a column is named by its position, as in "0".

    Attributes:
        layout: The file's delimiter and header, and where its rows start.
        request: What is to be read, and how.
        uses: The columns to read, each with its use.
        positions: The position in the file of each column in use.
        is_parsed_at_once: Whether the file is small enough to be parsed as one table, and not in batches.
        n_lines_if_quoted: The number of lines below the header, or None if they have no quote.
        locate_row: Tells the user on which line a row starts.
        n_rows_read: The number of rows that the present attempt has read so far.
    """

    def __init__(self, layout: Layout, request: FileRequest) -> None:
        """Find the model's columns in the header, and scan the file for quotes."""
        self.layout = layout
        self.request = request
        self.uses = request.uses(layout.headers)
        self.positions = request.locate_columns(layout.headers, self.uses, layout.path)

        n_text_bytes = layout.path.stat().st_size
        if layout.text.is_compressed:
            n_text_bytes *= _ASSUMED_COMPRESSION_RATIO
        self.is_parsed_at_once = n_text_bytes <= _MAX_TEXT_PER_MEMORY_BUDGET * keeping.MEMORY_BUDGET

        self.n_lines_if_quoted = layout.text.count_lines_if_quoted(layout.n_bytes_before_rows)
        self.locate_row = LineLocator(layout)
        self.n_rows_read = 0

    def read(self) -> OpenedData:
        """Return the file's rows with their text converted, from the quickest of three readers that can take the file.

        First Arrow reads only the columns in use. If there may be blank rows or cells that span lines, Arrow reads all
        the columns. If rows differ in length or a quote may be stray, Python reads the file, and names any faulty line.
        """
        with suppress(_IrregularFile, pa.ArrowInvalid):
            return self._read_columns_in_use()
        try:
            return self._store(self._blocks_from_all_columns())
        except (_IrregularFile, pa.ArrowInvalid):
            return self._store(self._blocks_from_python_reader())

    def _read_columns_in_use(self) -> OpenedData:
        """Return the file's rows by the quickest way: Arrow reads only the columns in use, and parses simple numbers.

        The columns' types are guessed from the first rows. If a later cell does not fit, the types are revised and the
        file is read again. If no revision helps, Arrow's error is raised.
        """
        plan = ParsingPlan(self.layout.sample_rows, self.positions, self.uses, self.request.file.decimal)
        while True:
            try:
                return self._store(self._blocks_from_columns_in_use(plan), plan.proven_decimal_marks)
            except pa.ArrowInvalid:
                tables_of_bytes = self._arrow_tables(dict.fromkeys(plan.types, pa.binary()))
                batches = (batch for table in tables_of_bytes for batch in pa.table(table).to_batches())
                if not plan.revise_types(batches):
                    raise

    def _store(self, raw_blocks: Iterator[Block], parsed_decimal_marks: tuple[str, ...] = ()) -> OpenedData:
        """Read all of the file's blocks, convert their text, and return them in memory or in a temporary file.

        `parsed_decimal_marks` has the decimal mark of any columns that Arrow has parsed as floats. It is evidence of
        the mark in the other columns.
        """
        context = ReadingContext(
            file=self.request.file,
            fit_readings=self.request.fit_readings,
            parsed_decimal_marks=parsed_decimal_marks,
            has_semicolons=self.layout.delimiter == ";",
        )
        raw_blocks = progress(raw_blocks, f"reading {self.layout.path.name}")
        opened = keeping.store_and_convert(raw_blocks, self.uses, context, self.request.threads)
        return replace(opened, end_rows=cache(self._end_rows))

    def _end_rows(self) -> dict[int, list[str]]:
        """Return all the cells of the file's first and last rows, by row position, for the check for totals."""
        first_rows = self.layout.sample_rows[:ROWS_AT_EACH_END]
        last_rows = self.layout.last_rows(ROWS_AT_EACH_END)
        start_of_last_rows = self.n_rows_read - len(last_rows)
        return dict(enumerate(first_rows)) | dict(enumerate(last_rows, start=start_of_last_rows))

    def _arrow_tables(
        self, types: dict[int, pa.DataType], decimal_mark: str = ".", cells_may_span_lines: bool = False
    ) -> Iterator[pa.Table | pa.RecordBatch]:
        """Yield the file's rows as Arrow parses them: as one table if the file is small, and otherwise in batches.

        A row may end in spare delimiters. If a field beyond the last header is not empty, `_IrregularFile` is raised.

        Args:
            types: The Arrow type of each column to read, by its position. The result names a column by that position.
            decimal_mark: The mark in the columns of floats.
            cells_may_span_lines: Whether a quoted cell may contain line breaks. That makes parsing slower.
        """
        layout = self.layout
        spare_positions = range(len(layout.headers), layout.n_fields)
        all_types = types | dict.fromkeys(spare_positions, pa.binary())
        types_by_name = {str(position): arrow_type for position, arrow_type in all_types.items()}

        options = {
            "read_options": arrow_csv.ReadOptions(
                use_threads=self.request.threads > 1,
                block_size=_BYTES_PER_THREAD_TASK if self.is_parsed_at_once else _BYTES_PER_BATCH,
                column_names=[str(position) for position in range(layout.n_fields)],
            ),
            "parse_options": arrow_csv.ParseOptions(
                delimiter=layout.delimiter, newlines_in_values=cells_may_span_lines
            ),
            "convert_options": arrow_csv.ConvertOptions(
                column_types=types_by_name,
                include_columns=list(types_by_name),
                null_values=MISSING_MARKERS,
                decimal_point=decimal_mark,
            ),
        }

        with layout.open_at_first_row() as stream:
            if self.is_parsed_at_once:
                tables = [arrow_csv.read_csv(stream, **options)]
            else:
                tables = arrow_csv.open_csv(stream, **options)

            for table in tables:
                for position in spare_positions:
                    longest_cell = pc.max(pc.binary_length(table.column(str(position)))).as_py()
                    if longest_cell:
                        raise _IrregularFile
                if table.num_rows:
                    yield table

    def _blocks_from_columns_in_use(self, plan: ParsingPlan) -> Iterator[Block]:
        """Yield the file's blocks from Arrow, which reads only the columns in use, with the types of the `plan`.

        That is enough if every line is a row and no row is blank. If either is in doubt, `_IrregularFile` is raised.
        """
        n_rows = 0
        for table in self._arrow_tables(plan.types, plan.decimal_mark):
            block = self._block_of_table(table, first_row=n_rows)
            if _has_row_without_values(list(block.columns.values())):
                # Only the other columns can tell a blank row from a row with missing values.
                raise _IrregularFile
            n_rows += block.n_rows
            yield block

        if self.n_lines_if_quoted is not None and self.n_lines_if_quoted != n_rows:
            raise _IrregularFile

    def _blocks_from_all_columns(self) -> Iterator[Block]:
        """Yield the file's blocks from Arrow, which reads every column as bytes. Blank rows are dropped.

        All the columns are needed to tell blank rows from missing values, and to see into cells that span lines. If
        such a cell may have swallowed other rows, `_IrregularFile` is raised.
        """
        layout = self.layout
        has_quotes = self.n_lines_if_quoted is not None
        types = dict.fromkeys(range(layout.n_fields), pa.binary())

        n_rows = 0
        for table in self._arrow_tables(types, cells_may_span_lines=has_quotes):
            if has_quotes and _may_have_swallowed_rows(table, layout.delimiter, len(layout.headers)):
                raise _IrregularFile

            # In a table of one column, a blank cell is a missing value.
            filled_rows = _without_blank_rows(table) if layout.n_fields > 1 else table
            block = self._block_of_table(filled_rows, first_row=n_rows)
            n_rows += block.n_rows
            yield block

    def _blocks_from_python_reader(self) -> Iterator[Block]:
        """Yield the file's blocks from Python's reader. It is slow, but takes uneven rows and names a faulty line."""
        unread_rows = self.layout.checked_rows()
        n_rows = 0
        while True:
            rows = list(islice(unread_rows, _ROWS_PER_PYTHON_BLOCK))
            if not rows:
                return

            columns = {}
            for position in self.positions.values():
                columns[str(position)] = pa.array([original_bytes(row[position]) for row in rows], pa.binary())
            yield self._block_of_table(pa.table(columns), first_row=n_rows)
            n_rows += len(rows)

    def _block_of_table(self, table: pa.Table | pa.RecordBatch, first_row: int) -> Block:
        """Return the columns in use of an Arrow table as a block, and note how many rows have now been read.

        `first_row` is the position of the table's first row among all the file's rows, from 0.
        """
        threads = self.request.threads if table.num_rows > BLOCK_ROWS else 1
        names = list(self.positions)
        converted = map_long_jobs(partial(self._column_of_table, table), names, threads)
        columns = dict(zip(names, converted, strict=True))
        copies = {name: columns[name] for name in columns_to_copy(self.uses)}

        self.n_rows_read = first_row + table.num_rows
        return Block(columns, range(first_row, self.n_rows_read), self.locate_row, output_copies=copies)

    def _column_of_table(self, table: pa.Table | pa.RecordBatch, name: str) -> Column:
        """Return the model's column `name` from an Arrow table: as numbers if it was read as such, or else as labels.

        The labels are the distinct cells, decoded but not yet interpreted.
        """
        array = table.column(str(self.positions[name]))
        if pa.types.is_primitive(array.type):
            return array.to_numpy(zero_copy_only=False)
        if array.type == DIGITS_TYPE:
            return parse_whole_numbers(array)
        decode = partial(self.layout.text.decode_column, name)
        return labels_of_dictionary(pc.dictionary_encode(array), "cells", decode)


def _has_row_without_values(columns: list[Column]) -> bool:
    """Return whether some row is NaN or blank in every one of the columns. With no columns, every row is."""
    # Whether each row is empty in all the columns so far.
    is_empty_row: Any = True
    for column in columns:
        if isinstance(column, Labels):
            is_blank_label = [not label.strip() for label in column.labels]
            if not any(is_blank_label):
                return False
            is_empty_row = is_empty_row & column.recode(is_blank_label, missing=True)
        else:
            is_empty_row = is_empty_row & np.isnan(column)

        if not np.any(is_empty_row):
            return False
    return True


def _may_have_swallowed_rows(table: pa.Table | pa.RecordBatch, delimiter: str, n_headers: int) -> bool:
    """Return whether some cell of a table spans lines and contains as many delimiters as a whole row has.

    A stray quote makes such a cell out of the rows that follow it.
    """
    n_delimiters = min(n_headers - 1, _MAX_DELIMITERS_TO_COUNT)
    escaped_delimiter = f"\\x{ord(delimiter):02x}"
    # Text with that many delimiters. Example, for two commas: the "a,b," of "a,b,c".
    delimiters_of_a_row = f"(?:[^{delimiter}]*{escaped_delimiter}){{{n_delimiters}}}"

    for column in table.columns:
        cells_with_breaks = column.filter(pc.match_substring_regex(column, _LINE_BREAK))
        if pc.any(pc.match_substring_regex(cells_with_breaks, delimiters_of_a_row)).as_py():
            return True
    return False


def _without_blank_rows(table: pa.Table | pa.RecordBatch) -> pa.Table | pa.RecordBatch:
    """Return an Arrow table of text without the rows in which every cell is empty or white space."""
    # Each column is checked only on the rows that are blank in all the columns before it.
    blank_rows = np.arange(table.num_rows)
    for column in table.columns:
        cells = column if blank_rows.size == table.num_rows else column.take(blank_rows)
        is_blank = pc.match_substring_regex(cells, _BLANK_CELL).to_numpy(zero_copy_only=False)
        blank_rows = blank_rows[is_blank]

    if not blank_rows.size:
        return table
    return table.take(np.delete(np.arange(table.num_rows), blank_rows))
