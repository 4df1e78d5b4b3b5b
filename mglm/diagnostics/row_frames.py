"""Puts values that were worked out block by block into a frame with a row for each of the user's rows."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mglm.data.block import Block
from mglm.data.source import Source
from mglm.frame.model_frame import ModelFrame
from mglm.frame.request import Request
from mglm.io.opening import is_dask
from mglm.numerics import Array


def frame_of_all_rows(blocks: Iterable[Array], data: Any, columns: Sequence[Any] | pd.Index) -> pd.DataFrame:
    """Return blocks of results, each (rows, columns), as one frame. It has the index of `data`, if that is pandas."""
    no_rows = np.zeros((0, len(columns)))
    values = np.concatenate([no_rows, *blocks])
    index = data.index if isinstance(data, pd.DataFrame) else None
    return pd.DataFrame(values, index=index, columns=columns, copy=False)


def frame_of_some_rows(positions: Array, values: Array, data: Any, columns: Sequence[Any]) -> pd.DataFrame:
    """Return `values` as a frame for the rows at these `positions` of `data`, with their index if `data` is pandas."""
    index = data.index[positions] if isinstance(data, pd.DataFrame) else None
    return pd.DataFrame(values, index=index, columns=columns)


def evaluate_on_observed_rows(
    source: Source[Block], function: Callable[[Block], Array], data: Any, columns: Sequence[Any]
) -> pd.DataFrame:
    """Return a frame of a function's values on those of the user's rows that have not been left out.

    Args:
        source: The rows that remain, in blocks.
        function: Takes a block to its values, as (rows, columns), or as (rows,) for one column.
        data: The user's table. If it is a pandas frame, the rows keep their index.
        columns: The names of the values.
    """

    def positions_and_values(block: Block) -> tuple[Array, Array]:
        return np.asarray(block.source_indices, np.intp), function(block)

    positions, values = zip(*source.each(positions_and_values), strict=True)
    return frame_of_some_rows(np.concatenate(positions), np.concatenate(values), data, columns)


def _unchanged(values: Array) -> Array:
    return values


def evaluate_on_all_rows(
    model_frame: ModelFrame[Request],
    data: Any,
    function: Callable[[Block], Array],
    columns: Sequence[Any] | pd.Index,
    finish: Callable[[Array], Array] = _unchanged,
) -> Any:
    """Return a frame of a function's values, such as predictions, on every row of the user's data.

    For a Dask frame the result is a lazy Dask frame. Otherwise it is a pandas frame.

    Args:
        model_frame: The columns of `data` that the function needs.
        data: The user's table. If it is a pandas or Dask frame, the rows keep their index.
        function: Takes a block to an array with a row for each of its rows.
        columns: The names of the results.
        finish: Takes the values of all rows together to the results, so that it can warn once about all of them. Under
            Dask it sees one partition at a time.
    """
    source = model_frame.checked_rows(adding_up=False)
    if not is_dask(data):
        return _finished_frame(source.each(function), finish, data, columns)

    empty_result = pd.DataFrame(np.zeros((0, len(columns))), index=data._meta.index, columns=columns)
    evaluate = partial(_evaluate_on_partition, model_frame.partition_reader, function, finish, columns)
    return data.map_partitions(evaluate, meta=empty_result)


def _evaluate_on_partition(
    read: Callable[[pd.DataFrame], Source[Block]],
    function: Callable[[Block], Array],
    finish: Callable[[Array], Array],
    columns: Sequence[Any] | pd.Index,
    partition: pd.DataFrame,
) -> pd.DataFrame:
    """Return a frame of results for one partition of a Dask frame, with the partition's index.

    `read` turns the partition into blocks, `function` gives each block's values, and `finish` takes all those values
    together to the results, which are named by `columns`.
    """
    return _finished_frame(read(partition).each(function), finish, partition, columns)


def _finished_frame(
    blocks: Iterable[Array], finish: Callable[[Array], Array], data: Any, columns: Sequence[Any] | pd.Index
) -> pd.DataFrame:
    """Return a frame of what `finish` makes of all the blocks' values together, with the index of any pandas `data`."""
    values_by_block = list(blocks)
    if not values_by_block:
        return frame_of_all_rows([], data, columns)
    results = finish(np.concatenate(values_by_block))
    return frame_of_all_rows([results], data, columns)
