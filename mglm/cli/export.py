"""Writes tables, a block at a time, to a file or to standard output."""

import os
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv, parquet

from mglm.errors import ClosedPipe, MglmError, printable
from mglm.system.paths import check_outputs, paths_among
from mglm.system.writing import (
    atomic_output,
    check_output_path,
    explain_scratch_errors,
    is_a_closed_pipe,
    scratch_file,
    write_error,
)

# A file without a suffix is written as CSV.
_TEXT_SUFFIXES = ("", ".csv", ".tsv", ".txt")
_COLUMNAR_SUFFIXES = (".parquet", ".arrow", ".feather")

# Text that a spreadsheet would run as a formula starts like this.
_FORMULA_START = r"^(\s*[=+\-@]|[\t\r])"
# A sign alone, or a signed number with any currency sign, exponent or percent sign. It is no formula.
_SIGNED_NUMBER = r"^ *[+-](\p{Sc}?[0-9][0-9., ]*([eE][+-]?[0-9]+|[%\p{Sc}])?)? *$"


def _table_format(path: Path) -> tuple[str, bool]:
    """Return the suffix that names a file's format, and whether the file is gzipped: (".csv", True) for a.CSV.gz."""
    is_gzipped = path.suffix.lower() == ".gz"
    unzipped_path = path.with_suffix("") if is_gzipped else path
    return unzipped_path.suffix.lower(), is_gzipped


def check_table_format(path: Path | None) -> None:
    """Refuse an output whose suffix names no format for a table. Only text may be gzipped. None is standard output."""
    if path is None:
        return
    suffix, is_gzipped = _table_format(path)
    valid_suffixes = _TEXT_SUFFIXES if is_gzipped else _TEXT_SUFFIXES + _COLUMNAR_SUFFIXES
    if suffix not in valid_suffixes:
        raise MglmError(
            f"Cannot write a table as {path.name}. End its name in .csv, .tsv, .csv.gz, .parquet or .arrow."
        )


def check_paths(outputs: list[Path | None], inputs: list[Any]) -> None:
    """Refuse, before any work, an output that would harm an input or that cannot be written. None is skipped."""
    check_outputs(outputs, paths_among(*inputs))
    for path in outputs:
        if path is not None:
            check_output_path(path)


def print_written_paths(paths: Iterable[Path | None]) -> None:
    """Tell the user, on standard error, which files have been written. None is skipped."""
    for path in paths:
        if path is not None:
            print(f"Wrote {printable(str(path))}", file=sys.stderr)


@contextmanager
def export_tables(tables: Iterable[pa.Table], path: Path | None) -> Iterator[None]:
    """Write Arrow tables, one below the other, to a file, or as CSV to standard output if `path` is None.

    The tables go to a temporary file as the `with` block begins. They appear at their destination only once the block
    has ended without an error, so that a failure leaves no partial output.
    """
    if path is not None:
        suffix, is_gzipped = _table_format(path)
        compression = "gzip" if is_gzipped else None
        with atomic_output(path) as temporary_path:
            with pa.output_stream(str(temporary_path), compression=compression) as stream:
                _write_tables(iter(tables), stream, suffix)
            yield
        return

    with scratch_file() as scratch:
        with explain_scratch_errors(), open(scratch.fileno(), "wb", closefd=False) as stream:
            _write_tables(iter(tables), stream, ".csv")
        yield
        scratch.seek(0)
        with _writing_standard_output():
            sys.stdout.flush()
            shutil.copyfileobj(scratch, sys.stdout.buffer)


def print_output(text: str) -> None:
    """Print text on standard output. A closed pipe or a full disk raises an error that the command can explain."""
    with _writing_standard_output():
        print(text)


@contextmanager
def _writing_standard_output() -> Iterator[None]:
    """Guard a `with` block that writes to standard output, and flush the output at the end of the block.

    If the reader of a pipe has gone, `ClosedPipe` is raised. Any other failure to write becomes a refusal.
    """
    if sys.stdout is None:
        raise MglmError("Cannot write to standard output: it is closed. Redirect it to a file.")
    try:
        yield
        sys.stdout.flush()
    except OSError as error:
        # What is left in the buffer would fail again as Python exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if is_a_closed_pipe(error):
            raise ClosedPipe from None
        raise write_error("to standard output", error) from None


def _write_tables(tables: Iterator[pa.Table], stream: Any, suffix: str) -> None:
    """Write one or more Arrow tables to an open stream as a single table, in the format that the suffix names.

    The first table sets the types of the columns. In a text format, cells are made safe for spreadsheets.
    """
    if suffix in _TEXT_SUFFIXES:
        tables = map(_safe_for_spreadsheets, tables)
    first_table = next(tables)
    schema = first_table.schema

    try:
        with _table_writer(stream, schema, suffix) as writer:
            for table in chain([first_table], tables):
                # The files of one folder may hold a column in types of different widths.
                writer.write_table(table.cast(schema))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError) as error:
        # Predictions are plain numbers, so the cause is a column that was copied from the data.
        nested_columns = [field.name for field in schema if pa.types.is_nested(field.type)]
        subject = f"The kept column {nested_columns[0]!r}" if nested_columns else "A kept column"
        raise MglmError(f"{subject} cannot be written: {error}. Leave it out, or give it one plain type.") from None


def _table_writer(stream: Any, schema: pa.Schema, suffix: str) -> Any:
    """Return Arrow's writer of tables with this schema, in the format that the suffix names: text, Parquet or Arrow."""
    if suffix in _TEXT_SUFFIXES:
        delimiter = "\t" if suffix == ".tsv" else ","
        return csv.CSVWriter(stream, schema, write_options=csv.WriteOptions(delimiter=delimiter))
    if suffix == ".parquet":
        return parquet.ParquetWriter(stream, schema)
    return pa.ipc.new_file(stream, schema)


def _safe_for_spreadsheets(table: pa.Table) -> pa.Table:
    """Return a table in which a spreadsheet would run no header and no cell of text as a formula."""
    columns = []
    for column in table.columns:
        # Arrow's functions on text do not take its type string_view.
        if pa.types.is_string_view(column.type):
            column = column.cast(pa.large_string())
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
            column = _escape_formulas(column)
        columns.append(column)

    headers = _escape_formulas(pa.array(table.column_names))
    return pa.table(columns, headers.to_pylist())


def _escape_formulas(texts: Any) -> Any:
    """Return an Arrow array of text with an apostrophe before each cell that a spreadsheet would run as a formula.

    Such a cell starts with a tab or a carriage return, or with =, +, - or @ after any white space. A signed number is
    left as it is.
    """
    is_signed_number = pc.match_substring_regex(texts, _SIGNED_NUMBER)
    escaped = pc.replace_substring_regex(texts, _FORMULA_START, r"'\1")
    return pc.if_else(is_signed_number, texts, escaped)
