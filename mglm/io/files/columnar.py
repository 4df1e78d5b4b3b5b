"""Parquet and Arrow files, and folders of them. Only the columns in use are read."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from dataclasses import field as dataclass_field
from functools import cache, partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from mglm.data.block import BLOCK_ROWS, Block, join_blocks
from mglm.data.columns import Column, Labels
from mglm.data.source import StreamSource
from mglm.data.uses import Uses, columns_to_copy, columns_to_interpret
from mglm.errors import MglmError
from mglm.io.files import keeping
from mglm.io.files.folders import PartitionFile, PartitionValues, data_files_in
from mglm.io.files.formats import ARROW_FILE_SIGNATURE, ARROW_SIGNATURES, FileStamp, first_bytes
from mglm.io.files.headers import FileRequest
from mglm.io.frames.columns import column_of_field
from mglm.io.frames.pandas_types import categorical_column_names, open_without_pandas_types, pandas_type_restorer
from mglm.io.reading.converting import TextConverter, needs_census
from mglm.io.reading.opened import OpenedData, open_in_memory
from mglm.io.reading.rule import ReadingContext
from mglm.io.reading.total_marks import end_row_positions, end_rows_of_arrow
from mglm.system.threads import map_long_jobs

# Spark's INT96 timestamps are read as microseconds. In the default nanoseconds, the open end 9999-12-31 overflows.
INT96_TIMESTAMP_UNIT = "us"
# A Parquet column is read through a buffer of this size, so that a large row group is never in memory at once.
_PARQUET_BUFFER_BYTES = 2**20
# Blocks with fewer rows than this on average are small: each costs some Python in every pass, for few rows.
_SMALL_BLOCK_ROWS = BLOCK_ROWS / 8
# Up to this many small blocks from several files stay apart, so that a message can name the file of a row.
_MAX_SMALL_BLOCKS = 64


def open_columnar(path: Path, request: FileRequest) -> OpenedData:
    """Return the requested columns of a Parquet or Arrow file, or of a folder of such files."""
    files = data_files_in(path) if path.is_dir() else [PartitionFile(path, partition_values={})]
    table = _ColumnarTable(files, request)
    opened = open_parts(table.parts, table.uses, request)
    if len(files) != 1:
        return opened

    # The first or last row of a single file may be a row of totals. Those rows are read only if the check needs them.
    n_rows = sum(part.n_rows for part in table.parts)
    return replace(opened, end_rows=cache(partial(_read_end_rows, files[0].path, n_rows)))


@contextmanager
def report_as_corrupt(path: Path) -> Iterator[None]:
    """Turn any failure of Arrow or of the system, in the body of the `with` statement, into an error about the file."""
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        reason = " ".join(str(error).split()).rstrip(".")
        raise MglmError(f"{path} is corrupt or cannot be read: {reason}. Restore or remove that file.") from None


@dataclass(frozen=True)
class _FileRowLocator:
    """A function that tells the user where a row of a file is, by the file's name and the row's number."""

    file_name: str

    def __call__(self, row_position: int) -> str:
        """Return the words for a row in a message, such as "book.parquet row 1" for the position 0."""
        return f"{self.file_name} row {row_position + 1}"


@dataclass(frozen=True)
class FilePart:
    """Some row groups of a Parquet file, or a whole Arrow file. Calling it reads its rows as blocks.

    The keys of the dictionaries are the names that the model uses, which may differ from the file's headers.

    Attributes:
        stamp: The file, as it was when it was first seen.
        fields: The schema's entry for each column that the model interprets.
        copied_fields: The schema's entry for each column that is copied to the output as it is.
        n_rows: The number of rows in this part.
        partition_columns: The columns that come from folders named key=value, each with a single row.
        categoricals: The headers of the columns that pandas marked as categorical.
        first_row: The position in the file, from 0, of this part's first row.
        row_groups: The indices of the Parquet row groups, or None for a whole file.
        metadata: The Parquet file's metadata, so that it is parsed only once.
        copied_partition_columns: The names of the `partition_columns` that are copied to the output.
    """

    stamp: FileStamp
    fields: dict[str, pa.Field]
    copied_fields: dict[str, pa.Field]
    n_rows: int
    partition_columns: dict[str, Column] = dataclass_field(default_factory=dict)
    categoricals: frozenset[str] = frozenset()
    first_row: int = 0
    row_groups: tuple[int, ...] | None = None
    metadata: parquet.FileMetaData | None = None
    copied_partition_columns: Sequence[str] = ()

    @property
    def path(self) -> Path:
        """Return the path of the file."""
        return self.stamp.path

    @property
    def headers(self) -> list[str]:
        """Return the file's names for the columns that are to be read, each once and in no set order."""
        return list({field.name for field in (*self.fields.values(), *self.copied_fields.values())})

    def __call__(self) -> Iterator[Block]:
        """Yield this part's rows as blocks, whose text is not yet interpreted. Refuse a changed or corrupt file."""
        first_row = self.first_row
        with self.stamp.ensure_unchanged(), report_as_corrupt(self.path):
            for batch in self.batches():
                yield self._block_of_batch(batch, first_row)
                first_row += batch.num_rows

    def _block_of_batch(self, batch: pa.RecordBatch, first_row: int) -> Block:
        """Return an Arrow batch as a block, with the columns that come from the names of folders added.

        `first_row` is the position in the file, from 0, of the batch's first row.
        """
        columns = {}
        for name, field in self.fields.items():
            columns[name] = column_of_field(batch.column(field.name), field, self.categoricals)
        for name, single_row in self.partition_columns.items():
            # Repeat the one value for every row.
            columns[name] = single_row[np.zeros(batch.num_rows, np.intp)]

        copies = {name: batch.column(field.name) for name, field in self.copied_fields.items()}
        copies |= {name: columns[name] for name in self.copied_partition_columns}

        row_positions = range(first_row, first_row + batch.num_rows)
        return Block(columns, row_positions, _FileRowLocator(self.path.name), output_copies=copies)

    def with_only_text_columns(self, uses: Uses, context: ReadingContext) -> "FilePart":
        """Return this part of a file, set to read only the columns whose labels may spell numbers, dates or truths.

        The pass that examines the text, to decide how each column is read, then skips the other columns. Which columns
        it needs depends on how the model `uses` them, and on how the training data was read, which is in `context`.
        """
        text_fields = {}
        for name, field in self.fields.items():
            if needs_census(_kind_of_labels(field), uses[name], context.fit_readings.columns.get(name)):
                text_fields[name] = field
        return replace(self, fields=text_fields, copied_fields={})

    def batches(self) -> Iterator[pa.RecordBatch]:
        """Yield this part's rows as Arrow batches of at most `BLOCK_ROWS` rows, with at least the columns in use."""
        if self.row_groups is None:
            for batch in _arrow_file_batches(self.path):
                for start in range(0, batch.num_rows, BLOCK_ROWS):
                    yield batch.slice(start, BLOCK_ROWS)
            return

        # Parquet mostly stores text as a dictionary of distinct values, and is quickest to read in that form.
        text_headers = [field.name for field in self.fields.values() if _describe_type(field.type) == "text"]
        with _open_parquet(
            self.path,
            metadata=self.metadata,
            read_dictionary=text_headers,
            buffer_size=_PARQUET_BUFFER_BYTES,
            pre_buffer=False,
            page_checksum_verification=True,
        ) as file:
            for group in self.row_groups:
                yield from file.iter_batches(BLOCK_ROWS, row_groups=[group], columns=self.headers, use_threads=False)


def open_parts(parts: Sequence[FilePart], uses: Uses, request: FileRequest) -> OpenedData:
    """Return the rows of some parts of Parquet or Arrow files, with their text converted.

    The rows are loaded if they fit in memory. Otherwise one pass examines the columns of text, and every later pass
    reads the files again. `uses` says how the model uses each column, and `request` has the options and the threads.
    """
    threads = request.threads
    context = ReadingContext(request.file, request.fit_readings)
    n_rows = sum(part.n_rows for part in parts)

    if not keeping.fits_in_memory(n_rows, len(uses)):
        text_parts = [part.with_only_text_columns(uses, context) for part in parts]
        text_parts = [part for part in text_parts if part.fields or part.partition_columns]
        text_source: StreamSource[Block] | None = StreamSource(text_parts, threads) if text_parts else None
        converter = TextConverter.from_census(text_source, uses, context)
        return OpenedData(StreamSource(parts, threads, steps=(converter,)), converter)

    blocks = []
    for blocks_of_part in map_long_jobs(lambda part: list(part()), parts, threads):
        blocks += blocks_of_part

    # Columns that are copied to the output are Arrow arrays, which `join` does not take.
    n_files = len({part.path for part in parts})
    if _are_worth_joining(blocks, n_files) and not columns_to_copy(uses):
        return open_in_memory([join_blocks(blocks)], uses, context, threads)
    return open_in_memory(blocks, uses, context, threads)


def _are_worth_joining(blocks: Sequence[Block], n_files: int) -> bool:
    """Return whether blocks that were read from `n_files` files should be joined into one block.

    Many small blocks would make every pass slow. But once the blocks of several files are joined, a message can no
    longer name the file of a row. So large blocks stay as they are, and so do a few small ones from several files.
    """
    are_small = sum(block.n_rows for block in blocks) < len(blocks) * _SMALL_BLOCK_ROWS
    return are_small and (len(blocks) > _MAX_SMALL_BLOCKS or n_files == 1)


def _open_parquet(path: Path, **options: Any) -> parquet.ParquetFile:
    """Return an open Parquet file. The `options` are those of `pyarrow.parquet.ParquetFile`."""
    return parquet.ParquetFile(path, coerce_int96_timestamp_unit=INT96_TIMESTAMP_UNIT, **options)


def _read_end_rows(path: Path, n_rows: int) -> dict[int, Sequence[Any]]:
    """Return the first and last rows of a Parquet or Arrow file of `n_rows` rows, with all columns, by row position.

    They serve the check for a row of totals. Of a Parquet file, only the row groups that hold them are read.
    """
    with report_as_corrupt(path):
        if first_bytes(path).startswith(ARROW_SIGNATURES):
            return end_rows_of_arrow(_arrow_file_batches(path), n_rows)

        with _open_parquet(path) as file:
            group_ends = np.cumsum(_rows_per_group(file.metadata))
            group_of_end_row = np.searchsorted(group_ends, end_row_positions(n_rows), side="right")
            row_groups = np.unique(group_of_end_row).tolist()
            return end_rows_of_arrow(file.iter_batches(BLOCK_ROWS, row_groups=row_groups), n_rows)


def _rows_per_group(metadata: parquet.FileMetaData) -> list[int]:
    """Return the number of rows in each row group of a Parquet file."""
    return [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]


def _arrow_file_batches(path: Path) -> Iterator[pa.RecordBatch]:
    """Yield the batches of an Arrow file as they were written, with all their columns."""
    with pa.OSFile(str(path)) as stream:
        reader = open_without_pandas_types(partial(_arrow_reader, stream))
        if isinstance(reader, pa.ipc.RecordBatchFileReader):
            yield from map(reader.get_batch, range(reader.num_record_batches))
        else:
            yield from reader


def _arrow_reader(stream: pa.NativeFile) -> pa.ipc.RecordBatchFileReader | pa.ipc.RecordBatchStreamReader:
    """Return a reader from the start of an open Arrow file, which may have Arrow's file format or its stream format."""
    has_file_format = stream.read_at(nbytes=len(ARROW_FILE_SIGNATURE), offset=0) == ARROW_FILE_SIGNATURE
    stream.seek(0)
    return pa.ipc.open_file(stream) if has_file_format else pa.ipc.open_stream(stream)


def _describe_type(arrow_type: pa.DataType) -> str:
    """Return what a column of an Arrow type holds: "numbers", "text", "dates", or else Arrow's name for the type."""
    if pa.types.is_dictionary(arrow_type):
        arrow_type = arrow_type.value_type

    if pa.types.is_integer(arrow_type) or pa.types.is_floating(arrow_type) or pa.types.is_decimal(arrow_type):
        return "numbers"
    if pa.types.is_string(arrow_type) or pa.types.is_large_string(arrow_type) or pa.types.is_string_view(arrow_type):
        return "text"
    if pa.types.is_temporal(arrow_type):
        return "dates"
    return str(arrow_type)


def _kind_of_labels(field: pa.Field) -> str:
    """Return "declared" for an Arrow column of categories, intervals or periods, "text" for text, and otherwise ""."""
    if pa.types.is_dictionary(field.type) or pandas_type_restorer(field) is not None:
        return "declared"
    return "text" if _describe_type(field.type) == "text" else ""


class _FileStructure(NamedTuple):
    """The columns and the numbers of rows of a Parquet or Arrow file.

    Attributes:
        schema: The names and types of the columns. None for an Arrow file without any batch.
        parquet_metadata: The metadata of a Parquet file. None for an Arrow file.
        rows_per_part: The number of rows in each row group of a Parquet file. An Arrow file is one part.
    """

    schema: pa.Schema
    parquet_metadata: parquet.FileMetaData | None
    rows_per_part: list[int]


def _read_structure(path: Path) -> _FileStructure:
    """Return the schema and the numbers of rows of a Parquet or Arrow file. An Arrow file is read through for this."""
    with report_as_corrupt(path):
        if first_bytes(path).startswith(ARROW_SIGNATURES):
            schema = None
            n_rows = 0
            for batch in _arrow_file_batches(path):
                schema = batch.schema
                n_rows += batch.num_rows
            return _FileStructure(schema, parquet_metadata=None, rows_per_part=[n_rows])

        with _open_parquet(path) as file:
            return _FileStructure(file.schema_arrow, file.metadata, _rows_per_group(file.metadata))


class _ColumnarTable:
    """One table that is stored in one or more Parquet or Arrow files, which must agree on what their columns hold.

    Attributes:
        request: What is to be read, and how.
        uses: The columns to read, each with its use. They are chosen from the first file that has rows.
        parts: The row groups and Arrow files that have rows, in order.
    """

    def __init__(self, files: list[PartitionFile], request: FileRequest) -> None:
        """Find the model's columns in each file, and list the parts to read."""
        self.request = request
        self.uses: Uses = {}
        self.parts: list[FilePart] = []
        # For each column, what it holds and the first file that showed it.
        self._first_seen_types: dict[str, tuple[str, Path]] = {}

        for file in files:
            self._add_file(FileStamp.of(file.path), file.partition_values)
        if not self.uses:
            # No file had any rows, so there are no headers to choose from.
            self.uses = request.uses([])

    def _add_file(self, stamp: FileStamp, partition_values: PartitionValues) -> None:
        """Add a file to the table's parts: each row group of a Parquet file, or the whole of an Arrow file.

        `partition_values` are the columns that the folders above the file supply, by names of the form key=value. A
        column in the file itself wins over one of those. A file or a row group without rows is skipped.
        """
        schema, parquet_metadata, rows_per_part = _read_structure(stamp.path)
        if not sum(rows_per_part):
            return

        headers = [*schema.names, *(key for key in partition_values if key not in schema.names)]
        categoricals = categorical_column_names(schema)
        if not self.uses:
            self.uses = self.request.uses(headers)

        fields = {}
        partition_columns = {}
        for name, position in self.request.locate_columns(headers, self.uses, stamp.path).items():
            if position < len(schema):
                fields[name] = schema.field(position)
            else:
                key = headers[position]
                partition_columns[name] = _partition_column(partition_values[key], is_categorical=key in categoricals)
        self._check_types(fields, stamp.path)

        whole_file = FilePart(
            stamp,
            fields={name: fields[name] for name in columns_to_interpret(self.uses) if name in fields},
            copied_fields={name: fields[name] for name in columns_to_copy(self.uses) if name in fields},
            n_rows=sum(rows_per_part),
            partition_columns=partition_columns,
            categoricals=categoricals,
            copied_partition_columns=[name for name in columns_to_copy(self.uses) if name in partition_columns],
        )
        if parquet_metadata is None:
            self.parts.append(whole_file)
        else:
            self.parts += _split_by_row_group(whole_file, parquet_metadata, rows_per_part)

    def _check_types(self, fields: dict[str, pa.Field], path: Path) -> None:
        """Refuse the file at `path` if a column holds, say, text where an earlier file of the table holds numbers.

        `fields` are the file's columns in use. Arrow's null type, of a column without any value, agrees with any type.
        """
        for name, field in fields.items():
            if pa.types.is_null(field.type):
                continue
            contents = _describe_type(field.type)
            first_contents, first_path = self._first_seen_types.setdefault(name, (contents, path))
            if contents != first_contents:
                raise MglmError(
                    f"{path} holds {contents} in {name!r}, but {first_path} holds {first_contents}. Write both with "
                    "one type."
                )


def _split_by_row_group(
    whole_file: FilePart, metadata: parquet.FileMetaData, rows_per_group: list[int]
) -> list[FilePart]:
    """Return one part for each row group of a Parquet file that has rows, so that threads can share the file."""
    parts = []
    first_row = 0
    for group, n_rows in enumerate(rows_per_group):
        if n_rows:
            part = replace(whole_file, n_rows=n_rows, first_row=first_row, row_groups=(group,), metadata=metadata)
            parts.append(part)
        first_row += n_rows
    return parts


def _partition_column(value: str | None, is_categorical: bool) -> Column:
    """Return the value in the name of a folder such as year=2023, as a column of one row. None is a missing value.

    A folder's name has no type, so the value is read like a cell of a CSV file, unless pandas marked it as categorical.
    """
    kind: Literal["declared", "cells"] = "declared" if is_categorical else "cells"
    if value is None:
        return Labels(codes=np.array([-1]), labels=(), kind=kind)
    return Labels(codes=np.array([0]), labels=(value,), kind=kind)
