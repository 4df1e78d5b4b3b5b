"""Columns from pandas and from Arrow. The user's data is only ever read."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from mglm.data.block import Block
from mglm.data.columns import Column, Labels, as_labels, label_of, logical, make_labels
from mglm.data.dates import dates_of_arrow
from mglm.data.uses import Uses
from mglm.errors import MglmError, NoColumn, shorten, suggestion
from mglm.io.frames.numbering import encoded_text
from mglm.io.frames.pandas_types import restorer
from mglm.numerics import EXACT_IN_A_FLOAT, Array
from mglm.system.threads import in_order


def locate(uses: Uses, names: Sequence[Any]) -> dict[str, int]:
    """The position of each column in use."""
    texts = [str(name) for name in names]
    times = Counter(texts)
    for name in uses:
        if not times[name]:
            raise NoColumn(f"The data has no column {name!r}. {suggestion(name, texts)}", name)
        if times[name] > 1:
            raise MglmError(f"The data has {times[name]} columns named {name!r}. Rename or remove all but one.")
    return {name: texts.index(name) for name in uses}


@dataclass(frozen=True, eq=False)
class _Indexed:
    index: pd.Index

    def __call__(self, place: int) -> str:
        return f"index {shorten(str(self.index[place]), 30)}"


def block_of_frame(frame: pd.DataFrame, uses: Uses, threads: int = 1) -> Block:
    places = locate(uses, frame.columns.tolist())
    series = [frame.iloc[:, place] for place in places.values()]
    # Only text takes long enough to convert to be worth a thread.
    busy = len(frame) > 100_000 and sum(types.is_string_dtype(column.dtype) for column in series) > 1
    columns = in_order(_of_series, series, threads if busy else 1)
    return Block(dict(zip(places, columns, strict=True)), range(len(frame)), _Indexed(frame.index))


def _of_series(series: pd.Series) -> Column:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return make_labels(series.array.codes, _values(dtype.categories), "declared", bool(dtype.ordered))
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
    if kind == "integer" and codes.min() >= 0 and max(map(abs, values)) < 2**63:
        return values.astype(np.int64)[codes]
    if kind in ("integer", "decimal") and EXACT_IN_A_FLOAT < np.abs(values.astype(float)).max() < np.inf:
        return make_labels(codes, [str(value) for value in values], "number")
    if kind == "boolean":
        return logical(values.astype(bool)[codes], codes < 0)
    if kind in ("floating", "mixed-integer-float", "decimal"):
        return np.append(values.astype(float), np.nan)[codes]
    if kind == "string" or kind.startswith(("date", "time")):
        return make_labels(codes, list(values), "text" if kind == "string" else "date")
    return mixed_cells(codes, list(values), "text")


def mixed_cells(codes: Array, values: Sequence[Any], kind: Any) -> Column:
    """Numbers if all the values are. Otherwise the numbers among them stay exact, whatever the text's decimal mark."""
    is_number = [isinstance(value, Real | Decimal) and not isinstance(value, bool) for value in values]
    held = np.array([value if number else np.nan for value, number in zip(values, is_number, strict=True)], float)
    if all(is_number) and len(values):
        return np.append(held, np.nan)[codes]
    return Labels(codes, tuple(map(label_of, values)), kind, held)


def _unusable(name: str, kind: object) -> MglmError:
    return MglmError(f"The column {name!r} holds {kind}, which a model cannot use. Convert it to numbers or to text.")


def column_of_arrow(array: Any, name: str, dictionary: str = "declared") -> Column:
    """`dictionary` is the kind of labels that a dictionary's stand for, unless it is marked as ordered."""
    kind = array.type
    if pa.types.is_null(kind):
        return np.full(len(array), np.nan)
    is_whole = kind.scale == 0 if pa.types.is_decimal(kind) else pa.types.is_integer(kind) and array.null_count
    if is_whole and (pc.max(pc.abs(array)).as_py() or 0) > EXACT_IN_A_FLOAT:
        return of_dictionary(pc.dictionary_encode(array.cast(pa.string())), "number")
    if pa.types.is_decimal(kind):
        return pc.cast(pc.cast(array, pa.string()), pa.float64()).to_numpy(zero_copy_only=False)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return array.to_numpy(zero_copy_only=False)
    if pa.types.is_boolean(kind):
        missing = array.is_null().to_numpy(zero_copy_only=False) if array.null_count else None
        return logical(array.fill_null(False).to_numpy(zero_copy_only=False), missing)
    if pa.types.is_dictionary(kind):
        numeric = pa.types.is_integer(kind.value_type) or pa.types.is_floating(kind.value_type)
        declared = kind.ordered or dictionary == "declared"
        return of_dictionary(array, "declared" if declared else "number" if numeric else dictionary)
    if pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        return dates_of_arrow(array)
    if pa.types.is_time(kind):
        return of_dictionary(pc.dictionary_encode(array), "date")
    if pa.types.is_string_view(kind):
        array = array.cast(pa.large_string())
    elif not (pa.types.is_string(kind) or pa.types.is_large_string(kind)):
        raise _unusable(name, kind)
    return of_dictionary(encoded_text(array), "text")


def _restored(array: Any, restore: Callable[[Any], pd.Index]) -> Column:
    whole = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    if pa.types.is_dictionary(whole.type):
        return of_dictionary(whole, "declared", lambda values: restore(values).tolist())
    return _of_series(pd.Series(restore(whole)))


def of_dictionary(array: Any, kind: Any, decode: Callable[[Any], list[Any]] | None = None) -> Labels:
    """`decode` turns the dictionary into a list, where Arrow cannot."""
    if isinstance(array, pa.ChunkedArray):
        if pa.types.is_string_view(array.type.value_type):
            array = array.cast(pa.dictionary(pa.int32(), pa.large_string()))
        array = array.chunk(0) if array.num_chunks == 1 else array.unify_dictionaries().combine_chunks()
    if kind == "text" and len(array.dictionary) > 2 * len(array) + 1000:
        # A batch may bring the dictionary of its whole file.
        array = array.dictionary_decode().dictionary_encode()
    indices, values = array.indices, array.dictionary.to_pylist() if decode is None else decode(array.dictionary)
    if indices.null_count or pa.types.is_unsigned_integer(indices.type):
        indices = indices.cast(pa.int32()).fill_null(-1)
    codes = indices.to_numpy(zero_copy_only=False)
    return (
        Labels(codes, tuple(values), kind) if kind == "cells" else make_labels(codes, values, kind, array.type.ordered)
    )


def column_of_field(array: Any, field: Any, categoricals: Collection[str] = ()) -> Column:
    """`array` may be a dictionary only because that is quick to read. Its `field` says what it was stored as."""
    if (restore := restorer(field)) is not None:
        return _restored(array, restore)
    by_appearance = any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())
    dictionary = "text" if not pa.types.is_dictionary(field.type) else "category" if by_appearance else "declared"
    column = column_of_arrow(array, field.name, dictionary)
    if isinstance(column, Labels) and dictionary == "declared":
        # Parquet's reader forgets that a dictionary is ordered.
        column = replace(column, ordered=field.type.ordered)
    return as_labels(column) if field.name in categoricals else column


def columns_of_arrow(table: Any, threads: int, categoricals: Collection[str]) -> dict[str, Column]:
    def convert(field: Any) -> Column:
        return column_of_field(table.column(field.name), field, categoricals)

    columns = in_order(convert, list(table.schema), threads if table.num_rows > 100_000 else 1)
    return dict(zip(table.schema.names, columns, strict=True))
