"""Columns from pandas and from Arrow. The user's data is only ever read."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from mglm.data.block import Block
from mglm.data.columns import Column, Labels, as_labels, label_of, logical_labels, make_labels
from mglm.data.dates import dates_from_arrow
from mglm.data.uses import Uses
from mglm.errors import MglmError, NoColumn, shorten, suggestion
from mglm.io.frames.numbering import dictionary_encode_text
from mglm.io.frames.pandas_types import pandas_type_restorer
from mglm.numerics import EXACT_IN_A_FLOAT, Array
from mglm.system.threads import map_long_jobs

# The kinds of `Labels` that a source hands over.
_LabelKind: TypeAlias = Literal["text", "declared", "number", "date", "cells", "category"]

# Up to this many rows, a column is converted too quickly to be worth a thread.
_MAX_ROWS_ON_ONE_THREAD = 100_000
# A dictionary is rebuilt if it has more entries than twice the rows plus this many. A small one is not worth the work.
_SPARE_DICTIONARY_ENTRIES = 1000


def locate_columns(uses: Uses, column_names: Sequence[Any]) -> dict[str, int]:
    """Return the position, from 0, of each column in `uses` among the column names of a data frame.

    A name must match exactly one column. The frame's names are compared as text.
    """
    headers = [str(name) for name in column_names]
    occurrences = Counter(headers)
    for name in uses:
        if not occurrences[name]:
            raise NoColumn(f"The data has no column {name!r}. {suggestion(name, headers)}", name)
        if occurrences[name] > 1:
            raise MglmError(f"The data has {occurrences[name]} columns named {name!r}. Rename or remove all but one.")
    return {name: headers.index(name) for name in uses}


@dataclass(frozen=True, eq=False)
class _IndexLocator:
    """A function that tells the user where a row of a pandas frame is, by the frame's `index`."""

    index: pd.Index

    def __call__(self, row_position: int) -> str:
        """Return the words for a row in a message, such as "index 17"."""
        return f"index {shorten(str(self.index[row_position]), limit=30)}"


def block_of_frame(frame: pd.DataFrame, uses: Uses, threads: int = 1) -> Block:
    """Return the columns in `uses` of a pandas frame as one block. Text becomes labels, and is not yet interpreted."""
    positions = locate_columns(uses, frame.columns.tolist())
    all_series = [frame.iloc[:, position] for position in positions.values()]

    # Only text takes long enough to convert to be worth a thread.
    is_long = len(frame) > _MAX_ROWS_ON_ONE_THREAD
    is_worth_threads = is_long and sum(types.is_string_dtype(series.dtype) for series in all_series) > 1
    if not is_worth_threads:
        threads = 1

    columns = map_long_jobs(_column_of_series, all_series, threads)
    return Block(dict(zip(positions, columns, strict=True)), range(len(frame)), _IndexLocator(frame.index))


def _column_of_series(series: pd.Series) -> Column:
    """Return a pandas series as an array of numbers or dates, or as labels. Refuse a type that no model can use."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = _category_values(dtype.categories)
        return make_labels(series.array.codes, levels, "declared", ordered=bool(dtype.ordered))
    if isinstance(dtype, np.dtype) and dtype.kind == "b":
        return logical_labels(series.to_numpy())
    if isinstance(dtype, np.dtype) and dtype.kind in "iuf":
        return series.to_numpy()
    if isinstance(dtype, pd.SparseDtype):
        return _column_of_series(series.sparse.to_dense())
    if types.is_object_dtype(dtype):
        return _column_of_objects(series)
    if isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype):
        return _column_of_series(series.astype("category"))

    # Arrow takes the other types, such as strings, dates and numbers that may be missing.
    try:
        return column_of_arrow(pa.array(series), str(series.name))
    except pa.ArrowException:
        raise _unusable_type_error(str(series.name), dtype) from None


def _category_values(categories: pd.Index) -> list[Any]:
    """Return the levels of a pandas categorical. Floats of 32 bits keep their type, so that 0.1 is labelled "0.1"."""
    if categories.dtype == np.float32:
        return list(categories.to_numpy())
    return categories.tolist()


def _column_of_objects(series: pd.Series) -> Column:
    """Return a pandas series of Python objects as numbers or as labels, by the types of its distinct values.

    Whole numbers or decimals that are too large for a float to hold exactly become labels, so that keys stay distinct.
    Whole numbers that fit 64 bits stay integers if none is missing. Lists and other containers are refused.
    """
    try:
        # A missing value gets the code −1.
        codes, distinct_values = pd.factorize(series.to_numpy())
    except TypeError:
        raise _unusable_type_error(str(series.name), "lists or other containers") from None
    value_type = types.infer_dtype(distinct_values)

    if value_type == "integer":
        is_complete = codes.min() >= 0
        if is_complete and max(map(abs, distinct_values)) <= np.iinfo(np.int64).max:
            return distinct_values.astype(np.int64)[codes]
    if value_type in ("integer", "decimal"):
        largest = np.abs(distinct_values.astype(float)).max()
        if EXACT_IN_A_FLOAT < largest < np.inf:
            # Floats would lose the last digits, and so would merge different keys.
            return make_labels(codes, [str(value) for value in distinct_values], "number")
    if value_type == "boolean":
        return logical_labels(distinct_values.astype(bool)[codes], missing=codes < 0)
    if value_type in ("floating", "mixed-integer-float", "decimal"):
        # The code −1 takes the NaN at the end.
        return np.append(distinct_values.astype(float), np.nan)[codes]
    if value_type == "string":
        return make_labels(codes, list(distinct_values), "text")
    if value_type.startswith(("date", "time")):
        return make_labels(codes, list(distinct_values), "date")
    return column_of_mixed_cells(codes, list(distinct_values), "text")


def column_of_mixed_cells(codes: Array, distinct_values: Sequence[Any], kind: _LabelKind) -> Column:
    """Return a column whose cells may be numbers or text: as floats if all are numbers, and otherwise as labels.

    The labels remember the cells that were numbers, so those stay exact whatever decimal mark the text has.

    Args:
        codes: Each row's index into `distinct_values`, or −1 for a missing value.
        distinct_values: The distinct cells, as Python objects.
        kind: The kind of the labels, if labels are returned.
    """
    is_number = [isinstance(value, Real | Decimal) and not isinstance(value, bool) for value in distinct_values]
    numbers_or_nan = [value if numeric else np.nan for value, numeric in zip(distinct_values, is_number, strict=True)]
    typed_numbers = np.array(numbers_or_nan, float)

    if len(distinct_values) and all(is_number):
        # The code −1 takes the NaN at the end.
        return np.append(typed_numbers, np.nan)[codes]
    return Labels(codes, tuple(map(label_of, distinct_values)), kind, typed_numbers)


def _unusable_type_error(column_name: str, column_type: object) -> MglmError:
    """Return the error for a column of a type that no model can use, such as lists."""
    return MglmError(
        f"The column {column_name!r} holds {column_type}, which a model cannot use. Convert it to numbers or to text."
    )


def column_of_arrow(array: pa.Array | pa.ChunkedArray, name: str, dictionary_kind: _LabelKind = "declared") -> Column:
    """Return an Arrow array as an array of numbers or dates, or as labels. Refuse a type that no model can use.

    Args:
        array: The values of one column.
        name: The column's name, for the message.
        dictionary_kind: The kind of labels that an array of Arrow's dictionary type stands for. "declared" means that
            the user chose the levels and their order. A dictionary that is marked as ordered is always declared.
    """
    arrow_type = array.type
    if pa.types.is_null(arrow_type):
        return np.full(len(array), np.nan)
    if _floats_would_lose_digits(array):
        return labels_of_dictionary(pc.dictionary_encode(array.cast(pa.string())), "number")
    if pa.types.is_decimal(arrow_type):
        # Through text, so that each decimal becomes the nearest float.
        return pc.cast(pc.cast(array, pa.string()), pa.float64()).to_numpy(zero_copy_only=False)
    if _is_integer_or_float(arrow_type):
        return array.to_numpy(zero_copy_only=False)
    if pa.types.is_boolean(arrow_type):
        is_missing = array.is_null().to_numpy(zero_copy_only=False) if array.null_count else None
        return logical_labels(array.fill_null(False).to_numpy(zero_copy_only=False), is_missing)
    if pa.types.is_dictionary(arrow_type):
        if arrow_type.ordered or dictionary_kind == "declared":
            return labels_of_dictionary(array, "declared")
        if _is_integer_or_float(arrow_type.value_type):
            return labels_of_dictionary(array, "number")
        return labels_of_dictionary(array, dictionary_kind)
    if pa.types.is_date(arrow_type) or pa.types.is_timestamp(arrow_type):
        return dates_from_arrow(array)
    if pa.types.is_time(arrow_type):
        return labels_of_dictionary(pc.dictionary_encode(array), "date")
    if pa.types.is_string_view(arrow_type):
        return labels_of_dictionary(dictionary_encode_text(array.cast(pa.large_string())), "text")
    if pa.types.is_string(arrow_type) or pa.types.is_large_string(arrow_type):
        return labels_of_dictionary(dictionary_encode_text(array), "text")
    raise _unusable_type_error(name, arrow_type)


def _is_integer_or_float(arrow_type: pa.DataType) -> bool:
    """Return whether an Arrow type is one of integers or of floats."""
    return pa.types.is_integer(arrow_type) or pa.types.is_floating(arrow_type)


def _floats_would_lose_digits(array: pa.Array | pa.ChunkedArray) -> bool:
    """Return whether an Arrow array has whole numbers that would become floats, but are too large for that to be exact.

    Decimals become floats, and count here only if their type has no decimal places. Integers do so only if some are
    missing, because NumPy's integers have no NaN.
    """
    if pa.types.is_decimal(array.type):
        are_whole_floats = array.type.scale == 0
    else:
        are_whole_floats = pa.types.is_integer(array.type) and array.null_count > 0
    if not are_whole_floats:
        return False

    largest = pc.max(pc.abs(array)).as_py()
    return largest is not None and largest > EXACT_IN_A_FLOAT


def _column_of_pandas_type(array: pa.Array | pa.ChunkedArray, restore: Callable[[pa.Array], pd.Index]) -> Column:
    """Return the labels of an Arrow array in which pandas stored intervals or periods.

    `restore` turns the stored values back into intervals or periods, so that the labels are those of the pandas frame.
    """
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    if pa.types.is_dictionary(array.type):
        return labels_of_dictionary(array, "declared", decode=lambda dictionary: restore(dictionary).tolist())
    return _column_of_series(pd.Series(restore(array)))


def labels_of_dictionary(
    array: pa.Array | pa.ChunkedArray, kind: _LabelKind, decode: Callable[[pa.Array], list[Any]] | None = None
) -> Labels:
    """Return an Arrow dictionary array, which has an index for each row into its distinct values, as labels.

    Args:
        array: The values of one column, of Arrow's dictionary type.
        kind: The kind of the labels. "cells" are the distinct texts of a file without types, and are taken as they are.
        decode: Turns the distinct values into a Python list, where Arrow cannot do so.
    """
    if isinstance(array, pa.ChunkedArray):
        array = _join_dictionary_chunks(array)
    if kind == "text" and len(array.dictionary) > 2 * len(array) + _SPARE_DICTIONARY_ENTRIES:
        # A batch may bring the dictionary of its whole file. Keep only the values that the batch has.
        array = array.dictionary_decode().dictionary_encode()
    values = array.dictionary.to_pylist() if decode is None else decode(array.dictionary)

    # The codes must be signed, because −1 is the code of a missing value.
    indices = array.indices
    if indices.null_count or pa.types.is_unsigned_integer(indices.type):
        indices = indices.cast(pa.int32()).fill_null(-1)
    codes = indices.to_numpy(zero_copy_only=False)

    if kind == "cells":
        return Labels(codes, tuple(values), kind)
    return make_labels(codes, values, kind, ordered=array.type.ordered)


def _join_dictionary_chunks(array: pa.ChunkedArray) -> pa.DictionaryArray:
    """Return the chunks of an Arrow dictionary array as one array, with one dictionary of distinct values."""
    if pa.types.is_string_view(array.type.value_type):
        array = array.cast(pa.dictionary(pa.int32(), pa.large_string()))
    if array.num_chunks == 1:
        return array.chunk(0)
    return array.unify_dictionaries().combine_chunks()


def column_of_field(array: pa.Array | pa.ChunkedArray, field: pa.Field, categoricals: Collection[str] = ()) -> Column:
    """Return an Arrow array as numbers, dates or labels, according to the type that the column was stored with.

    Args:
        array: The values. Text may come as a dictionary only because that is quick to read.
        field: The column's entry in the schema, which says what it was stored as.
        categoricals: The names of the columns that pandas marked as categorical. They become labels even if numeric.
    """
    restore = pandas_type_restorer(field)
    if restore is not None:
        return _column_of_pandas_type(array, restore)

    dictionary_kind = _dictionary_kind(field)
    column = column_of_arrow(array, field.name, dictionary_kind)
    if isinstance(column, Labels) and dictionary_kind == "declared":
        # Parquet's reader forgets that a dictionary is ordered.
        column = replace(column, ordered=field.type.ordered)
    return as_labels(column) if field.name in categoricals else column


def _dictionary_kind(field: pa.Field) -> _LabelKind:
    """Return the kind of labels that a dictionary stands for, given the column's entry in the Arrow schema.

    It is "text" if the column was not stored as a dictionary, "category" if its levels have no order that the user
    chose, and otherwise "declared".
    """
    if not pa.types.is_dictionary(field.type):
        return "text"
    # A Polars categorical lists its levels in order of appearance.
    is_polars_categorical = any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())
    return "category" if is_polars_categorical else "declared"


def columns_of_arrow(table: pa.Table, threads: int, categoricals: Collection[str]) -> dict[str, Column]:
    """Return each column of an Arrow table as numbers, dates or labels, by name.

    `categoricals` are the names of the columns that pandas marked as categorical. They become labels even if numeric.
    """

    def convert(field: pa.Field) -> Column:
        return column_of_field(table.column(field.name), field, categoricals)

    if table.num_rows <= _MAX_ROWS_ON_ONE_THREAD:
        threads = 1
    columns = map_long_jobs(convert, list(table.schema), threads)
    return dict(zip(table.schema.names, columns, strict=True))
