"""Files as sources. What is small is read into memory once; the rest is streamed in every pass."""

import os
from dataclasses import replace
from pathlib import Path

from mglm.data.uses import Readings
from mglm.errors import MglmError
from mglm.io.files import formats
from mglm.io.files.folders import delta_table_root
from mglm.io.files.headers import FileRequest
from mglm.io.names import ColumnChoice
from mglm.io.options import DataFile
from mglm.io.reading.opened import OpenedData
from mglm.system.paths import expand_home


def open_file(
    path: str | os.PathLike[str], choose_columns: ColumnChoice, threads: int, fit_readings: Readings
) -> OpenedData:
    """Return the columns that a model needs from a file or a folder, as blocks of numbers, dates and labels.

    Args:
        path: A path, or a `DataFile`, which also has the user's options for reading it.
        choose_columns: A function from the table's headers to the columns to read, each with its use.
        threads: The number of threads for reading, and for later passes.
        fit_readings: How the training data was read, if this is new data for a fitted model. Otherwise it is empty.
    """
    file = path if isinstance(path, DataFile) else DataFile(path)
    request = FileRequest(choose_columns, file, fit_readings, threads)
    opened = _open_by_format(expand_home(file), request)
    # The reader has left the file's headers in the request.
    return replace(opened, headers=request.headers)


def _open_by_format(path: Path, request: FileRequest) -> OpenedData:
    """Return the requested columns of a Delta table, of Parquet or Arrow files, of a workbook, or of delimited text.

    Each reader is imported only when it is needed.
    """
    try:
        delta_root = delta_table_root(path) if path.is_dir() else None
        if delta_root is not None:
            from mglm.io.files.delta import open_delta

            return open_delta(delta_root, path.resolve(), request)

        match formats.detect_format(path):
            case "columnar":
                from mglm.io.files.columnar import open_columnar

                return open_columnar(path, request)
            case "workbook":
                from mglm.io.files.workbook import open_workbook

                return open_workbook(path, request)
            case _:
                from mglm.io.files.delimited import open_delimited

                with formats.explain_unsupported_format(path):
                    return open_delimited(path, request)
    except OSError as error:
        raise MglmError(f"Cannot read {path}: {error.strerror or error}. Check the path and the file.") from None
