"""Columns from pandas and from Arrow. The user's data is only ever read."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from mglm.data.block import Block
from mglm.data.columns import Column, Labels, Uses, logical, make_labels
from mglm.data.threads import in_order
from mglm.errors import MglmError, shorten, suggestion


def locate(uses: Uses, names: Sequence[Any], holder: str = "The data") -> dict[str, int]:
    """The position of each column in use."""
    texts = [str(name) for name in names]
    times = Counter(texts)
    for name in uses:
        if not times[name]:
            raise MglmError(f"{holder} has no column {name!r}. {suggestion(name, texts)}")
        if times[name] > 1:
            raise MglmError(f"{holder} has {times[name]} columns named {name!r}. Rename or remove all but one.")
    return {name: texts.index(name) for name in uses}


@dataclass(frozen=True, eq=False)
class _Indexed:
    index: pd.Index

    def __call__(self, place: int) -> str:
        return f"index {shorten(str(self.index[place]), 30)}"


def block_of_frame(frame: pd.DataFrame, uses: Uses, threads: int = 1) -> Block:
    places = locate(uses, list(frame.columns))
    series = [frame.iloc[:, place] for place in places.values()]
    # Only text takes long enough to convert to be worth a thread.
    busy = len(frame) > 100_000 and sum(types.is_string_dtype(column.dtype) for column in series) > 1
    columns = in_order(_of_series, series, threads if busy else 1)
    return Block(dict(zip(places, columns, strict=True)), range(len(frame)), _Indexed(frame.index))


def _of_series(series: pd.Series) -> Column:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return make_labels(series.array.codes, _values(dtype.categories), "declared")
    if isinstance(dtype, np.dtype) and dtype.kind in "iufb":
        return logical(series.to_numpy()) if dtype.kind == "b" else series.to_numpy()
    if isinstance(dtype, pd.SparseDtype):
        return _of_series(series.sparse.to_dense())
    if types.is_object_dtype(dtype):
        return _of_objects(series)
    if isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype):
        return _of_series(series.astype("category"))
    try:
        return column_of_arrow(pa.array(series), str(series.name))
    except pa.ArrowException:
        raise _unusable(str(series.name), dtype) from None


def _values(index: pd.Index) -> list[Any]:
    return list(index.to_numpy()) if index.dtype == np.float32 else index.tolist()


def _of_objects(series: pd.Series) -> Column:
    try:
        codes, values = pd.factorize(series.to_numpy())
    except TypeError:
        raise _unusable(str(series.name), "lists or other containers") from None
    kind = types.infer_dtype(values)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
        exact = kind == "integer" and codes.min() >= 0 and max(map(abs, values)) < 2**63
        return values.astype(np.int64)[codes] if exact else np.append(values.astype(float), np.nan)[codes]
    if kind == "boolean":
        return logical(values.astype(bool)[codes], codes < 0)
    return make_labels(codes, list(values), "date" if kind.startswith(("date", "time")) else "text")


def _unusable(name: str, kind: object) -> MglmError:
    return MglmError(f"The column {name!r} holds {kind}, which a model cannot use. Convert it to numbers or to text.")


def column_of_arrow(array: Any, name: str, declared: bool = True) -> Column:
    """`declared` says whether a dictionary's order was chosen by someone, or is only that of first appearance."""
    kind = array.type
    if pa.types.is_null(kind):
        return np.full(len(array), np.nan)
    if pa.types.is_decimal(kind):
        return pc.cast(pc.cast(array, pa.string()), pa.float64()).to_numpy(zero_copy_only=False)
    if pa.types.is_integer(kind) and array.null_count and (pc.max(pc.abs(array)).as_py() or 0) > 2**53:
        return _of_dictionary(pc.dictionary_encode(array), "number")
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return array.to_numpy(zero_copy_only=False)
    if pa.types.is_boolean(kind):
        missing = array.is_null().to_numpy(zero_copy_only=False) if array.null_count else None
        return logical(array.fill_null(False).to_numpy(zero_copy_only=False), missing)
    if pa.types.is_dictionary(kind):
        numeric = pa.types.is_integer(kind.value_type) or pa.types.is_floating(kind.value_type)
        return _of_dictionary(array, "declared" if declared or kind.ordered else "number" if numeric else "text")
    if pa.types.is_string_view(kind):
        array = array.cast(pa.large_string())
    elif pa.types.is_temporal(kind) and not pa.types.is_duration(kind):
        return _of_dictionary(pc.dictionary_encode(array), "date")
    elif not (pa.types.is_string(kind) or pa.types.is_large_string(kind)):
        raise _unusable(name, kind)
    return _of_dictionary(pc.dictionary_encode(array), "text")


def _of_dictionary(array: Any, kind: str) -> Labels:
    if isinstance(array, pa.ChunkedArray):
        if pa.types.is_string_view(array.type.value_type):
            array = array.cast(pa.dictionary(pa.int32(), pa.large_string()))
        array = array.chunk(0) if array.num_chunks == 1 else array.unify_dictionaries().combine_chunks()
    indices, values = array.indices, array.dictionary.to_pylist()
    if indices.null_count or pa.types.is_unsigned_integer(indices.type):
        indices = indices.cast(pa.int32()).fill_null(-1)
    codes = indices.to_numpy(zero_copy_only=False)
    if array.dictionary.null_count:
        present = np.array([value is not None for value in values])
        codes = np.append(np.where(present, np.cumsum(present) - 1, -1), -1)[codes]
        values = [value for value in values if value is not None]
    if kind == "date":
        values = [str(value).removesuffix(" 00:00:00") for value in values]
    return make_labels(codes, values, kind)


def is_declared(field: Any) -> bool:
    """Whether a field is a categorical whose order someone chose. Polars' are in order of appearance."""
    by_appearance = any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())
    return pa.types.is_dictionary(field.type) and not by_appearance


def columns_of_arrow(table: Any, threads: int) -> dict[str, Column]:
    def convert(field: Any) -> Column:
        return column_of_arrow(table.column(field.name), field.name, is_declared(field))

    columns = in_order(convert, list(table.schema), threads if table.num_rows > 100_000 else 1)
    return dict(zip(table.schema.names, columns, strict=True))
