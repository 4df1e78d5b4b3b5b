"""CSV and TSV files. PyArrow reads them; only a file that it cannot take goes through Python's own reader."""

import csv
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from mglm.data.block import Block
from mglm.data.columns import Uses
from mglm.data.files import keeping
from mglm.data.files.cells import MISSING, Reader, decimal_of
from mglm.data.files.headers import match
from mglm.data.files.layout import Layout, Lines, detect_encoding
from mglm.data.options import DataFile, setting
from mglm.data.progress import progress
from mglm.data.source import Source
from mglm.data.threads import in_order
from mglm.errors import MglmError


class _Irregular(Exception):
    """The file needs a more careful reader."""


def open_delimited(path: Path, file: DataFile, uses: Uses, threads: int, gzipped: bool) -> Source[Block]:
    first = file.encoding or detect_encoding(path, gzipped)
    for encoding in [first, "cp1252"] if first == "utf-8" and not file.encoding else [first]:
        try:
            return _Table(Layout.of(path, gzipped, encoding, file, uses), file, uses, threads).read()
        except UnicodeError:
            continue
        except (csv.Error, pa.ArrowException) as error:
            raise MglmError(f"{path} cannot be read as a table: {error}. Export it again.") from None
    raise MglmError(f"{path} is not valid text in {first}. " + setting("encoding", '"…"'))


class _Table:
    def __init__(self, layout: Layout, file: DataFile, uses: Uses, threads: int) -> None:
        self.layout, self.file, self.uses, self.threads = layout, file, uses, threads
        self.places = match(layout.headers, uses, file, layout.path)
        self.columns = [[row[i] for row in layout.sample if i < len(row)] for i in range(len(layout.headers))]
        self.usual = file.decimal or decimal_of(self.columns[:200])
        self.whole = layout.path.stat().st_size * (8 if layout.gzipped else 1) <= 4 * keeping.MEMORY_BUDGET

    def read(self) -> Source[Block]:
        for tables in (lambda: self._by_arrow(self._quick_types()), lambda: self._by_arrow(None)):
            try:
                return self._keep(tables)
            except (_Irregular, pa.ArrowInvalid) as error:
                if "invalid UTF8" in str(error):
                    raise UnicodeError from None
        return self._keep(self._by_python)

    def _keep(self, tables: Callable[[], Iterator[Any]]) -> Source[Block]:
        plain, origin = self.layout.delimiter != ";", Lines(self.layout)
        readers = [Reader(name, use, self.file.decimal, self.usual, plain) for name, use in self.uses.items()]

        def blocks() -> Iterator[Block]:
            start = 0
            for table in progress(tables(), f"reading {self.layout.path.name}"):
                block = Block({}, range(start, start := start + table.num_rows), origin)
                cells = [(reader, table.column(str(self.places[reader.name])), block) for reader in readers]
                block.columns = dict(
                    zip(self.uses, in_order(lambda job: job[0](*job[1:]), cells, self.threads), strict=True)
                )
                yield block

        return keeping.keep(blocks(), self.threads)

    def _quick_types(self) -> dict[int, Any]:
        """Numbers are parsed as they are read where their decimal mark is beyond doubt."""
        sure = self.usual is not None or self.layout.delimiter != ";"
        types: dict[int, Any] = {}
        for name, place in self.places.items():
            marked = self.uses[name] == "any" and decimal_of([self.columns[place]]) is not None
            numeric = sure and (self.uses[name] == "number" or marked) and list(self.places.values()).count(place) == 1
            types[place] = pa.float64() if numeric else pa.dictionary(pa.int32(), pa.string())
        # The last field shows a quote that was never closed, and any field beyond the header must be empty.
        return dict.fromkeys(range(len(self.layout.headers) - 1, self.layout.width), pa.binary()) | types

    def _by_arrow(self, quick: dict[int, Any] | None) -> Iterator[Any]:
        """Without `quick` types, every column is read as text, so that blank rows can be told from missing values."""
        layout = self.layout
        types = {str(i): kind for i, kind in (quick or dict.fromkeys(range(layout.width), pa.string())).items()}
        names = list(map(str, range(layout.width)))
        options = {
            "read_options": arrow_csv.ReadOptions(
                use_threads=self.threads > 1, block_size=2**20 if self.whole else 2**22, column_names=names
            ),
            "parse_options": arrow_csv.ParseOptions(
                delimiter=layout.delimiter, newlines_in_values=layout.quoted or not quick
            ),
            "convert_options": arrow_csv.ConvertOptions(
                column_types=types, include_columns=list(types), null_values=MISSING, decimal_point=self.usual or "."
            ),
        }
        with layout.stream() as stream:
            tables = [arrow_csv.read_csv(stream, **options)] if self.whole else arrow_csv.open_csv(stream, **options)
            for table in tables:
                if table.num_rows:
                    yield self._regular(table, quick is None)

    def _regular(self, table: Any, complete: bool) -> Any:
        layout, last = self.layout, table.column(str(self.layout.width - 1))[-1].as_py()
        spare = (table.column(str(i)) for i in range(len(layout.headers), layout.width))
        if "\n" in (last.decode("latin-1") if isinstance(last, bytes) else str(last)):
            raise _Irregular
        if any(pc.max(pc.binary_length(column)).as_py() for column in spare):
            raise _Irregular
        blank = None
        # Numbers come first, since they show at no cost that no row is blank.
        for column in sorted(table.columns, key=lambda column: not pa.types.is_floating(column.type)):
            if pa.types.is_binary(column.type):
                continue
            empty = (
                column.is_null()
                if pa.types.is_floating(column.type)
                else pc.equal(pc.utf8_trim_whitespace(column.cast(pa.string())), "")
            )
            blank = empty if blank is None else pc.and_(blank, empty)
            if not pc.any(blank).as_py():
                return table
        if not complete:
            raise _Irregular
        return table.filter(pc.invert(blank))

    def _by_python(self) -> Iterator[Any]:
        rows = self.layout.whole_rows()
        while chunk := list(islice(rows, 200_000)):
            yield pa.table(
                {str(i): pa.array([row[i] for row in chunk], pa.string()) for i in set(self.places.values())}
            )
