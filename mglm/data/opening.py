"""Turns whatever the user calls data into a source of blocks."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mglm.data.block import Block, numbered
from mglm.data.columns import Uses
from mglm.data.frames import block_of_frame, columns_of_arrow, locate
from mglm.data.source import Memory, Source
from mglm.data.threads import thread_count
from mglm.errors import MglmError


def open_data(data: Any, uses: Uses, threads: int | None = None) -> Source[Block]:
    """A source of the columns in use."""
    threads = thread_count(threads)
    if isinstance(data, Mapping):
        data = _frame_of_mapping(data)
    if isinstance(data, pd.DataFrame):
        return Memory(block_of_frame(data, uses, threads).split(), threads)
    if is_dask(data):
        from mglm.data.cluster import Cluster

        return Cluster.of(data, uses)
    if isinstance(data, str | os.PathLike):
        from mglm.data.files import open_file

        source = open_file(data, uses, threads)
        if isinstance(source, Memory) and not source.blocks:
            # Passes need one block to add up, even if it has no rows.
            return Memory([Block(dict.fromkeys(uses, np.zeros(0)), range(0), numbered)])
        return source
    if hasattr(type(data), "__arrow_c_stream__") and not isinstance(data, pd.Series):
        return Memory(_block_of_arrow(data, uses, threads).split(), threads)
    raise MglmError(
        f"The data cannot be of type {type(data).__name__}. Give a pandas, Polars or Dask frame, anything else that "
        "exports Arrow, or the path of a file. A lazy Polars frame needs collect() first."
    )


def is_dask(data: Any) -> bool:
    return hasattr(type(data), "__dask_graph__") and hasattr(type(data), "columns")


def _frame_of_mapping(columns: Mapping[Any, Any]) -> pd.DataFrame:
    try:
        return pd.DataFrame(columns)
    except ValueError as error:
        raise MglmError(f"The mapping is not a table ({error}). Give each name a column of one length.") from None


def _block_of_arrow(data: Any, uses: Uses, threads: int) -> Block:
    try:
        reader = pa.RecordBatchReader.from_stream(data)
        places = list(locate(uses, reader.schema.names).values())
        schema = pa.schema([reader.schema.field(place) for place in places])
        batches = [batch.select(places) for batch in reader]
    except pa.ArrowException as error:
        raise MglmError(
            f"The data could not be read as an Arrow table: {error}. Give a frame with named columns."
        ) from None
    rows = sum(batch.num_rows for batch in batches)
    return Block(columns_of_arrow(pa.Table.from_batches(batches, schema), threads), range(rows), numbered)
