"""Files as sources. What is small is read into memory once; the rest is streamed in every pass."""

import os
from dataclasses import replace
from pathlib import Path

from mglm.data.uses import Readings
from mglm.errors import MglmError
from mglm.io.files import formats
from mglm.io.files.folders import delta_table_of
from mglm.io.files.headers import Wanted
from mglm.io.names import ColumnChoice
from mglm.io.options import DataFile
from mglm.io.reading.opened import Opened
from mglm.system.paths import expanded


def open_file(path: str | os.PathLike[str], choose: ColumnChoice, threads: int, fit: Readings) -> Opened:
    file = path if isinstance(path, DataFile) else DataFile(path)
    location, wanted = expanded(file), Wanted(choose, file, fit, threads)
    opened = _open_by_format(location, wanted)
    return replace(opened, headers=wanted.headers)


def _open_by_format(location: Path, wanted: Wanted) -> Opened:
    try:
        if location.is_dir() and (root := delta_table_of(location)) is not None:
            from mglm.io.files.delta import open_delta

            return open_delta(root, location.resolve(), wanted)
        match formats.format_of(location):
            case "columnar":
                from mglm.io.files.columnar import open_columnar

                return open_columnar(location, wanted)
            case "workbook":
                from mglm.io.files.workbook import open_workbook

                return open_workbook(location, wanted)
            case _:
                from mglm.io.files.delimited import open_delimited

                with formats.named_if_foreign(location):
                    return open_delimited(location, wanted)
    except OSError as error:
        raise MglmError(f"Cannot read {location}: {error.strerror or error}. Check the path and the file.") from None
