"""Writes tables, a block at a time, to a file or to standard output."""

import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv, parquet

from mglm.data.writing import atomically
from mglm.errors import MglmError

_TEXT, _COLUMNAR = ("", ".csv", ".tsv", ".txt"), (".parquet", ".arrow", ".feather")


def _format(path: Path) -> tuple[str, bool]:
    """The suffix that names the format, and whether the file is gzipped."""
    gzipped = path.suffix.lower() == ".gz"
    return (path.with_suffix("") if gzipped else path).suffix.lower(), gzipped


def check_format(path: Path | None) -> None:
    if path is not None and _format(path)[0] not in _TEXT + (() if _format(path)[1] else _COLUMNAR):
        raise MglmError(
            f"Cannot write a table as {path.name}. End its name in .csv, .tsv, .csv.gz, .parquet or .arrow."
        )


@contextmanager
def export(tables: Iterable[Any], path: Path | None) -> Iterator[None]:
    """Nothing appears, in the file or on standard output, until all is written and the block has ended."""
    if path is not None:
        with atomically(path) as temporary:
            _write(iter(tables), temporary, *_format(path))
            yield
        return
    with tempfile.TemporaryDirectory(prefix="mglm-") as folder:
        _write(iter(tables), Path(folder, "table"), ".csv", gzipped=False)
        yield
        with Path(folder, "table").open("rb") as written:
            sys.stdout.flush()
            shutil.copyfileobj(written, sys.stdout.buffer)
            sys.stdout.flush()


def _write(tables: Iterator[Any], path: Path, suffix: str, gzipped: bool) -> None:
    tables = map(_as_text_cells, tables) if suffix in _TEXT else tables
    first = next(tables)
    with pa.output_stream(str(path), compression="gzip" if gzipped else None) as sink:
        if suffix in _TEXT:
            writer = csv.CSVWriter(
                sink, first.schema, write_options=csv.WriteOptions(delimiter="\t" if suffix == ".tsv" else ",")
            )
        else:
            writer = (
                parquet.ParquetWriter(sink, first.schema)
                if suffix == ".parquet"
                else pa.ipc.new_file(sink, first.schema)
            )
        with writer:
            for table in chain([first], tables):
                writer.write_table(table)


def _harmless(texts: Any) -> Any:
    """An apostrophe before text that a spreadsheet would run as a formula. A plain negative number needs none."""
    number = pc.match_substring_regex(texts, r"^[+-][0-9]+(\.[0-9]+)?$")
    return pc.if_else(number, texts, pc.replace_substring_regex(texts, r"^(\s*[=+\-@]|[\t\r])", r"'\1"))


def _as_text_cells(table: Any) -> Any:
    columns = [
        _harmless(c) if pa.types.is_string(c.type) or pa.types.is_large_string(c.type) else c for c in table.columns
    ]
    return pa.table(columns, _harmless(pa.array(table.column_names)).to_pylist())
