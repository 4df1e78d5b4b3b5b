"""Parquet and Arrow files, and folders of them. Only the columns in use are read."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from mglm.data.block import BLOCK_ROWS, Block, join
from mglm.data.columns import Column, Labels
from mglm.data.source import Stream
from mglm.data.uses import Uses, to_copy, to_interpret
from mglm.errors import MglmError
from mglm.io.files import keeping
from mglm.io.files.folders import Keys, files_in
from mglm.io.files.formats import ARROW, Stamp, start_of
from mglm.io.files.headers import Wanted
from mglm.io.frames.columns import column_of_field
from mglm.io.frames.pandas_types import categoricals_of, restorer, with_pandas_types_as_stored
from mglm.io.reading.converting import Converter, needs_census
from mglm.io.reading.marks import end_places, ends_of_arrow
from mglm.io.reading.opened import Opened, in_memory
from mglm.io.reading.rule import Clues
from mglm.system.threads import in_order


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        reason = " ".join(str(error).split()).rstrip(".")
        raise MglmError(f"{path} is corrupt or cannot be read: {reason}. Restore or remove that file.") from None


@dataclass(frozen=True)
class _Row:
    name: str

    def __call__(self, place: int) -> str:
        return f"{self.name} row {place + 1}"


@dataclass(frozen=True)
class FilePart:
    """Some row groups of a Parquet file, or a whole Arrow file. `constants` come from folders named key=value."""

    stamp: Stamp
    fields: dict[str, Any]
    copies: dict[str, Any]
    rows: int
    constants: dict[str, Column] = field(default_factory=dict)
    categoricals: frozenset[str] = frozenset()
    start: int = 0
    groups: tuple[int, ...] | None = None
    metadata: Any = None
    copied_constants: Sequence[str] = ()

    @property
    def path(self) -> Path:
        return self.stamp.path

    @property
    def headers(self) -> list[str]:
        return list({field.name for field in (*self.fields.values(), *self.copies.values())})

    def __call__(self) -> Iterator[Block]:
        start = self.start
        with self.stamp.unchanged(), reading(self.path):
            for batch in self.batches():
                columns = {
                    n: column_of_field(batch.column(f.name), f, self.categoricals) for n, f in self.fields.items()
                }
                columns |= {name: value[np.zeros(batch.num_rows, np.intp)] for name, value in self.constants.items()}
                copies = {name: batch.column(field.name) for name, field in self.copies.items()}
                copies |= {name: columns[name] for name in self.copied_constants}
                yield Block(columns, range(start, start + batch.num_rows), _Row(self.path.name), copies=copies)
                start += batch.num_rows

    def only_text(self, uses: Uses, clues: Clues) -> "FilePart":
        """With just the fields that the census looks at."""

        def counted(name: str, field: Any) -> bool:
            declared = pa.types.is_dictionary(field.type) or restorer(field) is not None
            kind = "declared" if declared else "text" if _kind(field.type) == "text" else ""
            return needs_census(kind, uses[name], clues.fit.columns.get(name))

        return replace(self, fields={n: f for n, f in self.fields.items() if counted(n, f)}, copies={})

    def batches(self) -> Iterator[Any]:
        if self.groups is None:
            for batch in _arrow_batches(self.path):
                yield from (batch.slice(start, BLOCK_ROWS) for start in range(0, batch.num_rows, BLOCK_ROWS))
            return
        text = [field.name for field in self.fields.values() if _kind(field.type) == "text"]
        options = {
            "read_dictionary": text,
            "buffer_size": 2**20,
            "pre_buffer": False,
            "page_checksum_verification": True,
        }
        with _parquet_file(self.path, metadata=self.metadata, **options) as file:
            for group in self.groups:
                yield from file.iter_batches(BLOCK_ROWS, [group], self.headers, use_threads=False)


def _parquet_file(path: Path, **options: Any) -> Any:
    # Spark's INT96 timestamps are read as nanoseconds by default, in which the open end 9999-12-31 overflows.
    return parquet.ParquetFile(path, coerce_int96_timestamp_unit="us", **options)


def _end_rows(path: Path, rows: int) -> dict[int, Sequence[Any]]:
    """Return the `EndRows` of one file."""
    with reading(path):
        if start_of(path).startswith(ARROW):
            return ends_of_arrow(_arrow_batches(path), rows)
        with _parquet_file(path) as file:
            sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
            groups = np.unique(np.searchsorted(np.cumsum(sizes), end_places(rows), side="right")).tolist()
            return ends_of_arrow(file.iter_batches(BLOCK_ROWS, groups), rows)


def _arrow_batches(path: Path) -> Iterator[Any]:
    with pa.OSFile(str(path)) as stream:
        reader = with_pandas_types_as_stored(partial(_arrow_reader, stream))
        is_file = isinstance(reader, pa.ipc.RecordBatchFileReader)
        yield from map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader


def _arrow_reader(stream: Any) -> Any:
    is_file = stream.read_at(6, 0) == b"ARROW1"
    stream.seek(0)
    return pa.ipc.open_file(stream) if is_file else pa.ipc.open_stream(stream)


def _kind(kind: Any) -> str:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return "numbers"
    is_text = pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind)
    return "text" if is_text else "dates" if pa.types.is_temporal(kind) else str(kind)


def _outline(path: Path) -> tuple[Any, Any, list[int]]:
    """A file's schema, its Parquet metadata, and the rows of its parts."""
    with reading(path):
        if start_of(path).startswith(ARROW):
            schema, rows = None, 0
            for batch in _arrow_batches(path):
                schema, rows = batch.schema, rows + batch.num_rows
            return schema, None, [rows]
        with _parquet_file(path) as opened:
            metadata, schema = opened.metadata, opened.schema_arrow
        return schema, metadata, [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]


class _Table:
    """The parts of some files, which must agree on what their columns hold."""

    def __init__(self, files: list[tuple[Path, Keys]], wanted: Wanted) -> None:
        self.wanted = wanted
        self.uses: Uses = {}
        self.parts: list[FilePart] = []
        self._kinds: dict[str, tuple[str, Path]] = {}
        for path, keys in files:
            self._add(Stamp.of(path), keys)
        self.uses = self.uses or wanted.uses([])

    def _add(self, stamp: Stamp, keys: Keys) -> None:
        schema, metadata, sizes = _outline(stamp.path)
        if not sum(sizes):
            return
        names, categoricals = (
            [*schema.names, *(key for key in keys if key not in schema.names)],
            categoricals_of(schema),
        )
        self.uses = uses = self.uses or self.wanted.uses(names)
        places = self.wanted.places(names, uses, stamp.path)
        fields = {name: schema.field(i) for name, i in places.items() if i < len(schema)}
        self._check_kinds(fields, stamp.path)
        cells = {
            name: _constant(keys[names[i]], names[i] in categoricals)
            for name, i in places.items()
            if name not in fields
        }
        whole = FilePart(
            stamp,
            {name: fields[name] for name in to_interpret(uses) if name in fields},
            {name: fields[name] for name in to_copy(uses) if name in fields},
            sum(sizes),
            cells,
            categoricals,
            copied_constants=[name for name in to_copy(uses) if name in cells],
        )
        if metadata is None:
            self.parts.append(whole)
            return
        starts = np.cumsum([0, *sizes]).tolist()
        self.parts += [
            replace(whole, rows=n, start=starts[i], groups=(i,), metadata=metadata) for i, n in enumerate(sizes) if n
        ]

    def _check_kinds(self, fields: dict[str, Any], path: Path) -> None:
        for name, column in fields.items():
            if not pa.types.is_null(column.type):
                known, other = self._kinds.setdefault(name, (kind := _kind(column.type), path))
                if known != kind:
                    raise MglmError(
                        f"{path} holds {kind} in {name!r}, but {other} holds {known}. Write both with one type."
                    )


def _constant(text: str | None, categorical: bool) -> Column:
    kind: Any = "declared" if categorical else "cells"
    return Labels(np.array([-1]), (), kind) if text is None else Labels(np.array([0]), (text,), kind)


def open_columnar(location: Path, wanted: Wanted) -> Opened:
    files = files_in(location) if location.is_dir() else [(location, {})]
    table = _Table(files, wanted)
    opened = open_parts(table.parts, table.uses, wanted)
    if len(files) != 1:
        return opened
    return replace(opened, end_rows=cache(partial(_end_rows, files[0][0], sum(part.rows for part in table.parts))))


def open_parts(parts: Sequence[FilePart], uses: Uses, wanted: Wanted) -> Opened:
    """Return the parts' rows in memory if they fit there, and otherwise as a stream."""
    threads = wanted.threads
    clues = Clues(wanted.file, wanted.fit)
    if not keeping.fits(sum(part.rows for part in parts), len(uses)):
        texts = [text for part in parts if (text := part.only_text(uses, clues)).fields or text.constants]
        converter = Converter.of(Stream(texts, threads) if texts else None, uses, clues)
        return Opened(Stream(parts, threads, (converter,)), converter)
    blocks = [block for some in in_order(lambda part: list(part()), parts, threads) for block in some]
    # Large blocks stay as they are, so that a message can name their file; many small ones would make every pass slow.
    are_small = sum(block.size for block in blocks) < len(blocks) * BLOCK_ROWS / 8
    crowded = are_small and (len(blocks) > 64 or len({part.path for part in parts}) == 1)
    return in_memory([join(blocks)] if crowded and not to_copy(uses) else blocks, uses, clues, threads)
