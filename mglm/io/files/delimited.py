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
from mglm.data.uses import to_copy
from mglm.errors import MglmError, NoColumn
from mglm.io.files import keeping
from mglm.io.files.formats import Stamp
from mglm.io.files.headers import Wanted
from mglm.io.files.layout import Layout, Lines
from mglm.io.files.parsing import DIGITS, Parsing, whole_numbers
from mglm.io.files.text import Text, raw_bytes
from mglm.io.frames.columns import of_dictionary
from mglm.io.reading.census import MISSING
from mglm.io.reading.marks import END_ROWS
from mglm.io.reading.opened import Opened
from mglm.io.reading.rule import Clues
from mglm.system.progress import progress
from mglm.system.threads import in_order

_UNPACKING = (EOFError, NotImplementedError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)


class _Irregular(Exception):
    """The file needs a more careful reader."""


def open_delimited(path: Path, wanted: Wanted) -> Opened:
    try:
        with Stamp.of(path).unchanged():
            text = Text.of(path, wanted.file.encoding, wanted.fit.encoding)
            opened = _Table(Layout.of(text, wanted), wanted).read()
    except NoColumn as error:
        raise NoColumn(" ".join([str(error), *(doubt.on_screen for doubt in text.doubts)]), error.name) from None
    except UnicodeError as error:
        raise MglmError(f"{path} is not valid text in that encoding: {error}. Correct the encoding.") from None
    except (csv.Error, pa.ArrowException, *_UNPACKING) as error:
        raise MglmError(f"{path} cannot be read as a table: {error}. Export it again.") from None
    return opened.with_warnings(*text.doubts)


class _Table:
    def __init__(self, layout: Layout, wanted: Wanted) -> None:
        self.layout, self.wanted, self.uses = layout, wanted, wanted.uses(layout.headers)
        self.places = wanted.places(layout.headers, self.uses, layout.path)
        self.whole = layout.path.stat().st_size * (8 if layout.text.compressed else 1) <= 4 * keeping.MEMORY_BUDGET
        self.lines = layout.text.lines_if_quoted(layout.skip)
        self.origin = Lines(layout)
        self.rows_read = 0

    def read(self) -> Opened:
        """Try the readers from the quickest to the most careful."""
        parsing = Parsing(self.layout.sample, self.places, self.uses, self.wanted.file.decimal)
        with suppress(_Irregular, pa.ArrowInvalid):
            return self._keep_typed(parsing)
        try:
            return self._keep(self._carefully())
        except (_Irregular, pa.ArrowInvalid):
            return self._keep(self._by_python())

    def _keep_typed(self, parsing: Parsing) -> Opened:
        """Read quickly. If a later cell is unlike the first ones, try again, until no column's type changes."""
        while True:
            try:
                return self._keep(self._quickly(parsing), parsing.marks)
            except pa.ArrowInvalid:
                tables = self._tables(dict.fromkeys(parsing.types, pa.binary()))
                if not parsing.revise_types(batch for table in tables for batch in pa.table(table).to_batches()):
                    raise

    def _keep(self, blocks: Iterator[Block], marks: tuple[str, ...] = ()) -> Opened:
        layout, wanted = self.layout, self.wanted
        clues = Clues(wanted.file, wanted.fit, marks, layout.delimiter == ";")
        blocks = progress(blocks, f"reading {layout.path.name}")
        opened = keeping.keep(blocks, self.uses, clues, wanted.threads)
        return replace(opened, end_rows=cache(self._end_rows))

    def _end_rows(self) -> dict[int, list[str]]:
        first = self.layout.sample[:END_ROWS]
        last = self.layout.last_rows(END_ROWS)
        return dict(enumerate(first)) | dict(enumerate(last, self.rows_read - len(last)))

    def _tables(self, types: dict[int, Any], mark: str = ".", spanning: bool = False) -> Iterator[Any]:
        layout = self.layout
        spare = dict.fromkeys(range(len(layout.headers), layout.width), pa.binary())
        named = {str(i): kind for i, kind in (types | spare).items()}
        options = {
            "read_options": arrow_csv.ReadOptions(
                use_threads=self.wanted.threads > 1,
                block_size=2**20 if self.whole else 2**22,
                column_names=list(map(str, range(layout.width))),
            ),
            "parse_options": arrow_csv.ParseOptions(delimiter=layout.delimiter, newlines_in_values=spanning),
            "convert_options": arrow_csv.ConvertOptions(
                column_types=named, include_columns=list(named), null_values=MISSING, decimal_point=mark
            ),
        }
        with layout.stream() as stream:
            for table in (
                [arrow_csv.read_csv(stream, **options)] if self.whole else arrow_csv.open_csv(stream, **options)
            ):
                if any(pc.max(pc.binary_length(table.column(str(i)))).as_py() for i in spare):
                    raise _Irregular
                if table.num_rows:
                    yield table

    def _quickly(self, parsing: Parsing) -> Iterator[Block]:
        """Reads only the columns in use, which is enough if every line is a row and none is blank."""
        rows = 0
        for table in self._tables(parsing.types, parsing.mark):
            block = self._block(table, rows)
            if _may_have_blank_rows(list(block.columns.values())):
                raise _Irregular
            rows += block.size
            yield block
        if self.lines not in (None, rows):
            raise _Irregular

    def _carefully(self) -> Iterator[Block]:
        """Reads every column, to tell blank rows from missing values, and to see into cells that span lines."""
        layout, rows = self.layout, 0
        # A cell that has swallowed rows has a line's worth of delimiters.
        swallowed = f"(?:[^{layout.delimiter}]*\\x{ord(layout.delimiter):02x}){{{min(len(layout.headers) - 1, 500)}}}"
        for table in self._tables(dict.fromkeys(range(layout.width), pa.binary()), spanning=self.lines is not None):
            for column in table.columns if self.lines is not None else ():
                spanning = column.filter(pc.match_substring_regex(column, "[\r\n]"))
                if pc.any(pc.match_substring_regex(spanning, swallowed)).as_py():
                    raise _Irregular
            block = self._block(_without_blank_rows(table) if layout.width > 1 else table, rows)
            rows += block.size
            yield block

    def _by_python(self) -> Iterator[Block]:
        rows, start = self.layout.whole_rows(), 0
        while chunk := list(islice(rows, 200_000)):
            cells = {str(i): pa.array([raw_bytes(r[i]) for r in chunk], pa.binary()) for i in self.places.values()}
            yield self._block(pa.table(cells), start)
            start += len(chunk)

    def _block(self, table: Any, start: int) -> Block:
        threads = self.wanted.threads if table.num_rows > BLOCK_ROWS else 1
        columns = dict(
            zip(self.places, in_order(partial(self._column, table), list(self.places), threads), strict=True)
        )
        copies = {name: columns[name] for name in to_copy(self.uses)}
        self.rows_read = start + table.num_rows
        return Block(columns, range(start, self.rows_read), self.origin, copies=copies)

    def _column(self, table: Any, name: str) -> Column:
        array = table.column(str(self.places[name]))
        if pa.types.is_primitive(array.type):
            return array.to_numpy(zero_copy_only=False)
        if array.type == DIGITS:
            return whole_numbers(array)
        return of_dictionary(pc.dictionary_encode(array), "cells", partial(self.layout.text.cells, name))


def _may_have_blank_rows(columns: list[Column]) -> bool:
    blank: Any = True
    for column in columns:
        if not isinstance(column, Labels):
            blank = blank & np.isnan(column)
        else:
            empty = [not label.strip() for label in column.labels]
            blank = blank & (any(empty) and column.recoded(empty, True))
        if not np.any(blank):
            return False
    return True


def _without_blank_rows(table: Any) -> Any:
    blank = np.arange(table.num_rows)
    for column in table.columns:
        cells = column if blank.size == table.num_rows else column.take(blank)
        blank = blank[pc.match_substring_regex(cells, r"^\s*$").to_numpy(zero_copy_only=False)]
    return table.take(np.delete(np.arange(table.num_rows), blank)) if blank.size else table
