"""Turns whatever the user calls data into a source of blocks."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import pandas as pd
import pyarrow as pa

from mglm.data.block import Block, describe_row_by_number
from mglm.data.uses import Readings
from mglm.errors import MglmError
from mglm.io.frames.columns import block_of_frame, columns_of_arrow, locate_columns
from mglm.io.frames.pandas_types import categorical_column_names
from mglm.io.names import ColumnChoice, Headers
from mglm.io.reading.opened import OpenedData, open_in_memory
from mglm.io.reading.rule import ReadingContext
from mglm.io.reading.total_marks import end_rows_of_arrow, end_rows_of_pandas, update_end_rows
from mglm.system.threads import thread_count


class SharedData(ABC):
    """A stand-in for the user's data in several fits and scores, so that the data is read and converted only once."""

    @abstractmethod
    def open(self, choose: ColumnChoice, threads: int | None) -> OpenedData:
        """Return the rows, with at least the columns that `choose` asks for when it is given the headers."""


def open_data(
    data: Any, choose_columns: ColumnChoice, threads: int | None = None, fit_readings: Readings | None = None
) -> OpenedData:
    """Return the columns of the user's data that a model needs, as blocks of numbers, dates and labels.

    Args:
        data: A pandas, Polars or Dask frame, a mapping from names to columns, anything that exports Arrow, or a path.
        choose_columns: A function from the table's headers to the columns to read, each with its use.
        threads: The number of threads, or None for the default.
        fit_readings: How the training data was read, if `data` is new data for a fitted model.
    """
    if isinstance(data, SharedData):
        return data.open(choose_columns, threads)

    threads = thread_count(threads)
    context = ReadingContext(fit_readings=fit_readings or Readings())
    if isinstance(data, Mapping):
        data = _frame_of_mapping(data)

    if isinstance(data, pd.DataFrame):
        return _open_pandas(data, choose_columns, context, threads)
    if is_dask(data):
        from mglm.io.frames.cluster import open_dask

        headers = _frame_headers(data.columns)
        opened = open_dask(data, choose_columns(headers), context)
        return replace(opened, headers=headers)
    if isinstance(data, str | os.PathLike):
        from mglm.io.files import open_file

        return open_file(data, choose_columns, threads, context.fit_readings)
    if hasattr(type(data), "__arrow_c_stream__") and not isinstance(data, pd.Series):
        return _open_arrow(data, choose_columns, context, threads)
    if is_lazy_polars(data):
        return _open_lazy_polars(data, choose_columns, context, threads)
    raise MglmError(
        f"The data cannot be of type {type(data).__name__}. Give a pandas, Polars or Dask frame, anything else that "
        "exports Arrow, or the path of a file."
    )


def is_dask(data: object) -> bool:
    """Return whether the data is a Dask frame, without importing Dask."""
    return hasattr(type(data), "__dask_graph__") and hasattr(type(data), "columns")


def is_lazy_polars(data: object) -> bool:
    """Return whether the data is a Polars query that has not been run, without importing Polars."""
    return hasattr(type(data), "collect_schema") and hasattr(type(data), "collect")


def _frame_headers(column_names: Iterable[object]) -> Headers:
    """Return the headers of a data frame, whose column names need not be text."""
    return Headers([str(name) for name in column_names])


def _frame_of_mapping(columns: Mapping[Any, Any]) -> pd.DataFrame:
    """Return a pandas frame from a mapping of names to columns. A mapping of names to single values gives one row."""
    is_one_row = bool(columns) and all(map(pd.api.types.is_scalar, columns.values()))
    try:
        if is_one_row:
            return pd.DataFrame([dict(columns)])
        return pd.DataFrame(columns)
    except ValueError as error:
        raise MglmError(f"The mapping is not a table ({error}). Give each name a column of one length.") from None


def _open_pandas(
    frame: pd.DataFrame, choose_columns: ColumnChoice, context: ReadingContext, threads: int
) -> OpenedData:
    """Return the chosen columns of a pandas frame as one block in memory, with their text converted."""
    headers = _frame_headers(frame.columns)
    uses = choose_columns(headers)
    block = block_of_frame(frame, uses, threads)

    # The first and last rows are fetched only if one of them may be a row of totals.
    end_rows = cache(partial(end_rows_of_pandas, frame))
    opened = open_in_memory([block], uses, context, threads, end_rows)
    return replace(opened, headers=headers)


def _open_lazy_polars(query: Any, choose_columns: ColumnChoice, context: ReadingContext, threads: int) -> OpenedData:
    """Run a lazy Polars query once, for the chosen columns only, and return them as one block in memory."""
    import polars

    try:
        names = query.collect_schema().names()
        uses = choose_columns(_frame_headers(names))
        # Select by position, because Polars takes a name such as '*' for a pattern.
        positions = list(locate_columns(uses, names).values())
        if not positions:
            # Without any column, the number of rows would be lost.
            positions = [0]
        frame = query.select(polars.nth(positions)).collect()
    except (polars.exceptions.PolarsError, OSError) as error:
        raise MglmError(f"The Polars query failed: {error}. Correct it until its collect() works.") from None

    opened = _open_arrow(frame, lambda _: uses, context, threads)
    return replace(opened, headers=_frame_headers(names))


def _open_arrow(data: Any, choose_columns: ColumnChoice, context: ReadingContext, threads: int) -> OpenedData:
    """Return the chosen columns of anything that exports an Arrow stream, as one block in memory.

    A stream may be readable only once. So its first and last rows are kept on the way, with all their columns, for the
    later check for a row of totals.
    """
    try:
        reader = pa.RecordBatchReader.from_stream(data)
        headers = _frame_headers(reader.schema.names)
        uses = choose_columns(headers)
        positions = list(locate_columns(uses, reader.schema.names).values())
        schema = pa.schema([reader.schema.field(position) for position in positions])

        batches = []
        first_and_last_rows = None
        for batch in reader:
            batches.append(batch.select(positions))
            first_and_last_rows = update_end_rows(first_and_last_rows, batch)
    except (pa.ArrowException, OSError) as error:
        raise MglmError(
            f"The data could not be read as an Arrow table: {error}. Give a frame with named columns."
        ) from None

    n_rows = sum(batch.num_rows for batch in batches)
    # A table knows its length. Data without a length may be a stream, whose second reading is empty without any error.
    if not n_rows and not hasattr(type(data), "__len__"):
        raise MglmError(
            "The stream has no rows. A stream can be read only once, so it may be spent: make it a table first, "
            "with pyarrow.table(stream)."
        )

    table = pa.Table.from_batches(batches, schema)
    columns = columns_of_arrow(table, threads, categorical_column_names(reader.schema))
    block = Block(columns, range(n_rows), describe_row_by_number)
    end_rows = cache(partial(end_rows_of_arrow, [first_and_last_rows], n_rows))
    opened = open_in_memory([block], uses, context, threads, end_rows)
    return replace(opened, headers=headers)
