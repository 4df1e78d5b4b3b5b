"""Files as sources. What is small is read into memory once; the rest is streamed in every pass."""

import os
from pathlib import Path

from mglm.data.block import Block
from mglm.data.columns import Uses
from mglm.data.options import DataFile
from mglm.data.source import Source
from mglm.errors import MglmError

_COLUMNAR = (".parquet", ".pq", ".parq", ".arrow", ".feather", ".ipc", ".arrows")


def open_file(path: str | os.PathLike[str], uses: Uses, threads: int) -> Source[Block]:
    """The format comes from the file's first bytes, whatever its name."""
    file = path if isinstance(path, DataFile) else DataFile(path)
    location = Path(file).expanduser()
    try:
        if location.is_dir():
            start = b"PAR1"
        elif location.exists() and not location.is_file():
            raise MglmError(
                f"{location} is a pipe or a device, and a fit reads its data more than once. Save it to a file."
            )
        else:
            with location.open("rb") as stream:
                start = stream.read(8)
        if not start:
            raise MglmError(f"{location} is empty. Check the export that made it.")
        if start.startswith((b"PAR1", b"ARROW1", b"\xff\xff\xff\xff")) or location.suffix.lower() in _COLUMNAR:
            from mglm.data.files.columnar import open_columnar

            return open_columnar(location, file, uses, threads)
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) or location.suffix.lower() == ".xlsx":
            from mglm.data.files.workbook import open_workbook

            return open_workbook(location, file, uses, threads)
        from mglm.data.files.delimited import open_delimited

        return open_delimited(location, file, uses, threads, gzipped=start.startswith(b"\x1f\x8b"))
    except OSError as error:
        raise MglmError(f"Cannot read {location}: {error.strerror or error}. Check the path and the file.") from None
