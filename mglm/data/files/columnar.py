"""Parquet and Arrow files, and folders of them. Only the columns in use are read."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from mglm.data.block import BLOCK_ROWS, Block, join
from mglm.data.columns import Column, Labels, Uses
from mglm.data.files import keeping
from mglm.data.files.cells import Reader
from mglm.data.files.headers import match
from mglm.data.frames import column_of_arrow, is_declared
from mglm.data.options import DataFile
from mglm.data.source import Memory, Source, Stream
from mglm.data.threads import in_order
from mglm.errors import MglmError, listing, warn

_OTHER_DATA = (".csv", ".tsv", ".gz", ".xlsx")
_OWN = (".parquet", ".pq", ".parq", ".arrow", ".feather", ".ipc", "")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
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
class _Part:
    """Some row groups of a Parquet file, or a whole Arrow file. `constants` come from folders named key=value."""

    path: Path
    fields: dict[str, Any]
    constants: dict[str, Column]
    rows: int
    start: int = 0
    groups: tuple[int, ...] | None = None
    metadata: Any = None

    def __call__(self) -> Iterator[Block]:
        start = self.start
        with _reading(self.path):
            for batch in self._batches():
                columns = {
                    name: column_of_arrow(batch.column(f.name), name, is_declared(f)) for name, f in self.fields.items()
                }
                columns |= {name: value[np.zeros(batch.num_rows, np.intp)] for name, value in self.constants.items()}
                yield from Block(columns, range(start, start := start + batch.num_rows), _Row(self.path.name)).split()

    def _batches(self) -> Iterator[Any]:
        if self.groups is None:
            yield from _arrow_batches(self.path)
            return
        names = list({field.name for field in self.fields.values()})
        text = [field.name for field in self.fields.values() if _kind(field.type) == "text"]
        options = {
            "read_dictionary": text,
            "buffer_size": 2**20,
            "pre_buffer": False,
            "page_checksum_verification": True,
        }
        with parquet.ParquetFile(self.path, metadata=self.metadata, **options) as file:
            for group in self.groups:
                yield from file.iter_batches(BLOCK_ROWS, [group], names, use_threads=False)


def _arrow_batches(path: Path) -> Iterator[Any]:
    with pa.OSFile(str(path)) as stream:
        is_file = stream.read(6) == b"ARROW1"
        stream.seek(0)
        if is_file:
            reader = pa.ipc.open_file(stream)
            yield from map(reader.get_batch, range(reader.num_record_batches))
        else:
            yield from pa.ipc.open_stream(stream)


def _kind(kind: Any) -> str:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return "numbers"
    is_text = pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind)
    return "text" if is_text else "dates" if pa.types.is_temporal(kind) else str(kind)


def _files(folder: Path) -> list[Path]:
    visible = (
        p for p in sorted(folder.rglob("*")) if not any(s.startswith((".", "_")) for s in p.relative_to(folder).parts)
    )
    paths = [path for path in visible if path.is_file()]
    if others := [path.name for path in paths if path.suffix.lower() in _OTHER_DATA]:
        raise MglmError(
            f"A folder is read as Parquet files, but {folder} also has {listing(others)}. Move them, or name one file."
        )
    paths = [path for path in paths if path.suffix.lower() in _OWN and (path.suffix or _starts(path, b"PAR1"))]
    if blank := [path.name for path in paths if not path.stat().st_size]:
        warn(f"In {folder}, {listing(blank)} has no bytes and so no rows. Check that its export finished.")
    if not paths:
        raise MglmError(f"The folder {folder} has no Parquet files. Check the path.")
    return [path for path in paths if path.stat().st_size]


def _starts(path: Path, mark: bytes | tuple[bytes, ...]) -> bool:
    with path.open("rb") as stream:
        return stream.read(8).startswith(mark)


def _parts(path: Path, keys: dict[str, str], file: DataFile, uses: Uses) -> tuple[list[_Part], dict[str, str]]:
    """A file's parts, and what each column in use holds."""
    sizes: list[int]
    with _reading(path):
        if _starts(path, (b"ARROW1", b"\xff\xff\xff\xff")):
            metadata, sizes = None, []
            for batch in _arrow_batches(path):
                schema, sizes = batch.schema, [sum(sizes) + batch.num_rows]
        else:
            with parquet.ParquetFile(path) as opened:
                metadata, schema = opened.metadata, opened.schema_arrow
            sizes = [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]
    if not sum(sizes):
        return [], {}
    names = [*schema.names, *(key for key in keys if key not in schema.names)]
    places = match(names, uses, file, path)
    fields = {name: schema.field(i) for name, i in places.items() if i < len(schema)}
    constants = {name: _constant(name, keys[names[i]], uses) for name, i in places.items() if name not in fields}
    parts = [_Part(path, fields, constants, sum(sizes))]
    if metadata is not None:
        starts = np.cumsum([0, *sizes]).tolist()
        parts = [
            replace(parts[0], rows=n, start=starts[i], groups=(i,), metadata=metadata) for i, n in enumerate(sizes) if n
        ]
    return parts, {name: _kind(field.type) for name, field in fields.items() if not pa.types.is_null(field.type)}


def _constant(name: str, text: str, uses: Uses) -> Column:
    if text == "__HIVE_DEFAULT_PARTITION__":
        return Labels(np.array([-1]), ())
    return Reader(name, uses[name], ".", ".", True)(pa.array([text]), Block({}, range(1), _Row(f"{name}={text}")))


def open_columnar(location: Path, file: DataFile, uses: Uses, threads: int) -> Source[Block]:
    parts: list[_Part] = []
    first: dict[str, tuple[str, Path]] = {}
    for path in _files(location) if location.is_dir() else [location]:
        folders = path.relative_to(location).parts[:-1] if location.is_dir() else ()
        keys = {
            unquote(key): unquote(value) for key, _, value in (folder.partition("=") for folder in folders) if value
        }
        own, kinds = _parts(path, keys, file, uses)
        for name, kind in kinds.items():
            known, other = first.setdefault(name, (kind, path))
            if known != kind:
                raise MglmError(
                    f"{path} holds {kind} in {name!r}, but {other} holds {known}. Write both with one type."
                )
        parts += own
    if not keeping.fits(sum(part.rows for part in parts), len(uses)):
        return Stream(parts, threads)
    blocks = [block for some in in_order(lambda part: list(part()), parts, threads) for block in some]
    # Large blocks stay as they are, so that a message can name their file; many small ones would make every pass slow.
    crowded = len(blocks) > 64 and sum(block.size for block in blocks) < len(blocks) * BLOCK_ROWS / 8
    return Memory(join(blocks).split() if crowded else blocks, threads)
