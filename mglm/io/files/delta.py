"""Delta tables. The package `deltalake` reads the log, which gives the current files, their partitions and types."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import dataset, fs

from mglm.data.block import BLOCK_ROWS
from mglm.data.uses import to_copy, to_interpret
from mglm.errors import MglmError
from mglm.io.files.columnar import FilePart, open_parts, reading
from mglm.io.files.folders import in_order_of_name
from mglm.io.files.formats import Stamp
from mglm.io.files.headers import Wanted
from mglm.io.reading.opened import Opened


@dataclass(frozen=True)
class _DeltaFile(FilePart):
    """One file, read with the table's `schema`. A column that was added after the file was written is missing in it."""

    fragment: Any = None
    schema: Any = None

    def batches(self) -> Iterator[Any]:
        yield from self.fragment.to_batches(self.schema, self.headers, batch_size=BLOCK_ROWS, use_threads=False)


def open_delta(root: Path, folder: Path, wanted: Wanted) -> Opened:
    """Return the current rows in a folder, which is the table's root or one of its partitions."""
    table = _dataset(root)
    uses = wanted.uses(table.schema.names)
    places = wanted.places(table.schema.names, uses, f"The Delta table {root}")
    fields = {name: table.schema.field(places[name]) for name in to_interpret(uses)}
    copies = {name: table.schema.field(places[name]) for name in to_copy(uses)}
    fragments = {root / fragment.path: fragment for fragment in table.get_fragments()}
    parts = []
    for path in in_order_of_name(path for path in fragments if path.is_relative_to(folder)):
        with reading(path):
            rows = fragments[path].metadata.num_rows
        parts.append(_DeltaFile(Stamp.of(path), fields, copies, rows, fragment=fragments[path], schema=table.schema))
    return open_parts(parts, uses, wanted)


def _dataset(root: Path) -> Any:
    try:
        import deltalake
    except ModuleNotFoundError:
        raise MglmError(f"{root} is a Delta table. To read it, install the package: pip install deltalake") from None
    # With the package's own file system, the process can abort as it exits.
    files = fs.SubTreeFileSystem(str(root), fs.LocalFileSystem())
    options = dataset.ParquetReadOptions(coerce_int96_timestamp_unit="us")
    try:
        return deltalake.DeltaTable(root).to_pyarrow_dataset(filesystem=files, parquet_read_options=options)
    except deltalake.exceptions.DeltaProtocolError as error:
        raise MglmError(
            f"The Delta table {root} uses a feature that cannot be read from its files alone. Pass "
            f"deltalake.DeltaTable(path).scan() as the data, or export the table as Parquet. deltalake says: {error}"
        ) from None
    except (deltalake.exceptions.DeltaError, pa.ArrowException, OSError) as error:
        raise MglmError(f"The log of the Delta table {root} cannot be read: {error}. Restore the table.") from None
