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
    atomically,
    cannot_write,
    check_output_path,
    is_a_closed_pipe,
    scratch_file,
    writing_scratch,
)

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


def check_paths(outputs: list[Path | None], inputs: list[Any]) -> None:
    """Refuses, before any work, an output that would harm an input or that cannot be written."""
    check_outputs(outputs, paths_among(*inputs))
    for path in filter(None, outputs):
        check_output_path(path)


def wrote(paths: Iterable[Path | None]) -> None:
    for path in filter(None, paths):
        print(f"Wrote {printable(str(path))}", file=sys.stderr)


@contextmanager
def export(tables: Iterable[Any], path: Path | None) -> Iterator[None]:
    """Nothing appears, in the file or on standard output, until all is written and the block has ended."""
    if path is not None:
        with atomically(path) as temporary:
            suffix, gzipped = _format(path)
            with pa.output_stream(str(temporary), compression="gzip" if gzipped else None) as sink:
                _write(iter(tables), sink, suffix)
            yield
        return
    with scratch_file() as scratch:
        with writing_scratch(), open(scratch.fileno(), "wb", closefd=False) as sink:
            _write(iter(tables), sink, ".csv")
        yield
        scratch.seek(0)
        with _to_standard_output():
            sys.stdout.flush()
            shutil.copyfileobj(scratch, sys.stdout.buffer)


def show(text: str) -> None:
    with _to_standard_output():
        print(text)


@contextmanager
def _to_standard_output() -> Iterator[None]:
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
        raise cannot_write("to standard output", error) from None


def _write(tables: Iterator[Any], sink: Any, suffix: str) -> None:
    tables = map(_as_text_cells, tables) if suffix in _TEXT else tables
    first = next(tables)
    try:
        with _writer(sink, first.schema, suffix) as writer:
            for table in chain([first], tables):
                # The files of one folder may hold a column in types of different widths.
                writer.write_table(table.cast(first.schema))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError) as error:
        nested = [field.name for field in first.schema if pa.types.is_nested(field.type)]
        which = f"The kept column {nested[0]!r}" if nested else "A kept column"
        raise MglmError(f"{which} cannot be written: {error}. Leave it out, or give it one plain type.") from None


def _writer(sink: Any, schema: Any, suffix: str) -> Any:
    if suffix in _TEXT:
        return csv.CSVWriter(sink, schema, write_options=csv.WriteOptions(delimiter="\t" if suffix == ".tsv" else ","))
    return parquet.ParquetWriter(sink, schema) if suffix == ".parquet" else pa.ipc.new_file(sink, schema)


def _harmless(texts: Any) -> Any:
    """An apostrophe before text that a spreadsheet would run as a formula. A signed number needs none."""
    number = pc.match_substring_regex(texts, r"^ *[+-](\p{Sc}?[0-9][0-9., ]*([eE][+-]?[0-9]+|[%\p{Sc}])?)? *$")
    return pc.if_else(number, texts, pc.replace_substring_regex(texts, r"^(\s*[=+\-@]|[\t\r])", r"'\1"))


def _as_text_cells(table: Any) -> Any:
    columns = [c.cast(pa.large_string()) if pa.types.is_string_view(c.type) else c for c in table.columns]
    columns = [_harmless(c) if pa.types.is_string(c.type) or pa.types.is_large_string(c.type) else c for c in columns]
    return pa.table(columns, _harmless(pa.array(table.column_names)).to_pylist())
