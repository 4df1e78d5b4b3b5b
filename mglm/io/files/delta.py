"""Delta tables. The package `deltalake` reads the log, which gives the current files, their partitions and types."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
from pyarrow import dataset, fs

from mglm.data.block import BLOCK_ROWS
from mglm.data.uses import columns_to_copy, columns_to_interpret
from mglm.errors import MglmError
from mglm.io.files.columnar import INT96_TIMESTAMP_UNIT, FilePart, open_parts, report_as_corrupt
from mglm.io.files.folders import sort_by_name
from mglm.io.files.formats import FileStamp
from mglm.io.files.headers import FileRequest
from mglm.io.reading.opened import OpenedData


@dataclass(frozen=True)
class _DeltaFile(FilePart):
    """One Parquet file of a Delta table.

    Attributes:
        fragment: Arrow's handle on the file, which knows the values of its partition.
        table_schema: The current schema of the table. A column that was added after the file was written is read as
            missing values.
    """

    fragment: dataset.ParquetFileFragment = None
    table_schema: pa.Schema = None

    def batches(self) -> Iterator[pa.RecordBatch]:
        """Yield the file's rows in batches, with the columns in use, as the table's current schema types them."""
        yield from self.fragment.to_batches(self.table_schema, self.headers, batch_size=BLOCK_ROWS, use_threads=False)


def open_delta(root: Path, folder: Path, request: FileRequest) -> OpenedData:
    """Return the requested columns of a Delta table's current rows.

    Only the files under `folder` are read. That is the table's `root`, or the folder of one of its partitions.
    """
    table = _current_dataset(root)
    schema = table.schema
    uses = request.uses(schema.names)
    positions = request.locate_columns(schema.names, uses, table_name=f"The Delta table {root}")
    fields = {name: schema.field(positions[name]) for name in columns_to_interpret(uses)}
    copied_fields = {name: schema.field(positions[name]) for name in columns_to_copy(uses)}

    fragments = {root / fragment.path: fragment for fragment in table.get_fragments()}
    parts = []
    for path in sort_by_name(path for path in fragments if path.is_relative_to(folder)):
        fragment = fragments[path]
        with report_as_corrupt(path):
            n_rows = fragment.metadata.num_rows
        parts.append(
            _DeltaFile(FileStamp.of(path), fields, copied_fields, n_rows, fragment=fragment, table_schema=schema)
        )
    return open_parts(parts, uses, request)


def _current_dataset(root: Path) -> dataset.Dataset:
    """Return the files that the log of a Delta table lists as current, as an Arrow dataset. No rows are read."""
    try:
        import deltalake
    except ModuleNotFoundError:
        raise MglmError(f"{root} is a Delta table. To read it, install the package: pip install deltalake") from None

    # Use Arrow's file system. With that of deltalake, the process can abort as it exits.
    file_system = fs.SubTreeFileSystem(str(root), fs.LocalFileSystem())
    options = dataset.ParquetReadOptions(coerce_int96_timestamp_unit=INT96_TIMESTAMP_UNIT)
    try:
        return deltalake.DeltaTable(root).to_pyarrow_dataset(filesystem=file_system, parquet_read_options=options)
    except deltalake.exceptions.DeltaProtocolError as error:
        raise MglmError(
            f"The Delta table {root} uses a feature that cannot be read from its files alone. Pass "
            f"deltalake.DeltaTable(path).scan() as the data, or export the table as Parquet. deltalake says: {error}"
        ) from None
    except (deltalake.exceptions.DeltaError, pa.ArrowException, OSError) as error:
        raise MglmError(f"The log of the Delta table {root} cannot be read: {error}. Restore the table.") from None
