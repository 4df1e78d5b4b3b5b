"""Turns whatever the user calls data into a source of blocks."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import pandas as pd
import pyarrow as pa

from mglm.data.block import Block, numbered
from mglm.data.uses import Readings
from mglm.errors import MglmError
from mglm.io.frames.columns import block_of_frame, columns_of_arrow, locate
from mglm.io.frames.pandas_types import categoricals_of
from mglm.io.names import ColumnChoice, Headers
from mglm.io.reading.marks import ends_of_arrow, ends_of_frame, with_ends_of
from mglm.io.reading.opened import Opened, in_memory
from mglm.io.reading.rule import Clues
from mglm.system.threads import thread_count


class Shared(ABC):
    """Stands for the user's data in several fits and scores, so that it is read and converted only once."""

    @abstractmethod
    def open(self, choose: ColumnChoice, threads: int | None) -> Opened: ...


def open_data(data: Any, choose: ColumnChoice, threads: int | None = None, fit: Readings | None = None) -> Opened:
    """The columns in use. `fit` is how the data of the fit was read, if this is new data for it."""
    if isinstance(data, Shared):
        return data.open(choose, threads)
    threads, clues = thread_count(threads), Clues(fit=fit or Readings())
    if isinstance(data, Mapping):
        data = _frame_of_mapping(data)
    if isinstance(data, pd.DataFrame):
        headers = _headers(data.columns)
        uses = choose(headers)
        block = block_of_frame(data, uses, threads)
        return replace(in_memory([block], uses, clues, threads, cache(partial(ends_of_frame, data))), headers=headers)
    if is_dask(data):
        from mglm.io.frames.cluster import open_dask

        headers = _headers(data.columns)
        return replace(open_dask(data, choose(headers), clues), headers=headers)
    if isinstance(data, str | os.PathLike):
        from mglm.io.files import open_file

        return open_file(data, choose, threads, clues.fit)
    if hasattr(type(data), "__arrow_c_stream__") and not isinstance(data, pd.Series):
        return _open_arrow(data, choose, clues, threads)
    if is_lazy_polars(data):
        return _open_lazy_polars(data, choose, clues, threads)
    raise MglmError(
        f"The data cannot be of type {type(data).__name__}. Give a pandas, Polars or Dask frame, anything else that "
        "exports Arrow, or the path of a file."
    )


def _headers(names: Iterable[Any]) -> Headers:
    return Headers([str(name) for name in names])


def is_dask(data: Any) -> bool:
    return hasattr(type(data), "__dask_graph__") and hasattr(type(data), "columns")


def _frame_of_mapping(columns: Mapping[Any, Any]) -> pd.DataFrame:
    """One of single values is one row."""
    is_one_row = bool(columns) and all(map(pd.api.types.is_scalar, columns.values()))
    try:
        return pd.DataFrame([dict(columns)] if is_one_row else columns)
    except ValueError as error:
        raise MglmError(f"The mapping is not a table ({error}). Give each name a column of one length.") from None


def is_lazy_polars(data: Any) -> bool:
    return hasattr(type(data), "collect_schema") and hasattr(type(data), "collect")


def _open_lazy_polars(query: Any, choose: ColumnChoice, clues: Clues, threads: int) -> Opened:
    """Run the query once, for the columns in use alone."""
    import polars

    try:
        names = query.collect_schema().names()
        uses = choose(_headers(names))
        # By position, because Polars takes a name such as '*' for a pattern.
        frame = query.select(polars.nth(list(locate(uses, names).values()) or [0])).collect()
    except (polars.exceptions.PolarsError, OSError) as error:
        raise MglmError(f"The Polars query failed: {error}. Correct it until its collect() works.") from None
    return replace(_open_arrow(frame, lambda _: uses, clues, threads), headers=_headers(names))


def _open_arrow(data: Any, choose: ColumnChoice, clues: Clues, threads: int) -> Opened:
    try:
        reader = pa.RecordBatchReader.from_stream(data)
        headers = _headers(reader.schema.names)
        uses = choose(headers)
        places = list(locate(uses, reader.schema.names).values())
        schema = pa.schema([reader.schema.field(place) for place in places])
        batches = []
        ends = None
        for batch in reader:
            batches.append(batch.select(places))
            ends = with_ends_of(ends, batch)
    except (pa.ArrowException, OSError) as error:
        raise MglmError(
            f"The data could not be read as an Arrow table: {error}. Give a frame with named columns."
        ) from None
    rows = sum(batch.num_rows for batch in batches)
    # A table knows its length. What does not may be a stream, whose second reading is empty without any error.
    if not rows and not hasattr(type(data), "__len__"):
        raise MglmError(
            "The stream has no rows. A stream can be read only once, so it may be spent: make it a table first, "
            "with pyarrow.table(stream)."
        )
    columns = columns_of_arrow(pa.Table.from_batches(batches, schema), threads, categoricals_of(reader.schema))
    block = Block(columns, range(rows), numbered)
    opened = in_memory([block], uses, clues, threads, cache(partial(ends_of_arrow, [ends], rows)))
    return replace(opened, headers=headers)
