"""What pandas writes into Arrow and Parquet beside their own types: intervals, periods and categoricals of numbers."""

import json
from collections.abc import Callable
from contextlib import suppress
from threading import Lock
from typing import Any

import pandas as pd
import pyarrow as pa

# Arrow has one registry of extension types for the whole process, so only one thread at a time may change it.
_REGISTRY_LOCK = Lock()


def categorical_column_names(schema: pa.Schema) -> frozenset[str]:
    """Return the names of the columns that were categoricals in the pandas frame behind an Arrow schema.

    Parquet has no categorical of numbers, so pandas notes them in the schema's metadata. Metadata that is absent or
    malformed gives no names.
    """
    try:
        columns = (schema.pandas_metadata or {}).get("columns", [])
        return frozenset(column["field_name"] for column in columns if column["pandas_type"] == "categorical")
    except (ValueError, LookupError, TypeError, AttributeError):
        return frozenset()


def pandas_type_restorer(field: pa.Field) -> Callable[[pa.Array], pd.Index] | None:
    """Return a function that turns a field's stored values back into pandas intervals or periods.

    Return None if the field holds neither. Arrow has an extension type for them only once pandas has registered it.
    Until then, the type's name and parameters are in the field's metadata.
    """
    # For a categorical, it is the type of the levels that matters.
    value_type = getattr(field.type, "value_type", field.type)
    metadata = field.metadata or {}
    is_registered = isinstance(value_type, pa.ExtensionType)

    type_name = value_type.extension_name if is_registered else metadata.get(b"ARROW:extension:name", b"").decode()
    if type_name not in ("pandas.interval", "pandas.period"):
        return None

    if is_registered:
        type_parameters = json.loads(value_type.__arrow_ext_serialize__())
    else:
        type_parameters = json.loads(metadata[b"ARROW:extension:metadata"])

    def restore(array: pa.Array) -> pd.Index:
        """Return the periods that are stored as integers, or the intervals that are stored as pairs of ends."""
        stored = getattr(array, "storage", array)
        if type_name == "pandas.period":
            ordinals = stored.fill_null(pd.NaT.value).to_numpy()
            return pd.PeriodIndex.from_ordinals(ordinals, freq=type_parameters["freq"])
        left, right = (end.to_pandas() for end in stored.flatten())
        return pd.IntervalIndex.from_arrays(left, right, closed=type_parameters["closed"])

    return restore


def open_without_pandas_types(open_reader: Callable[[], Any]) -> Any:
    """Return the Arrow reader from `open_reader`, set to give pandas intervals and periods as their stored values.

    Once pandas has registered its extension types, Arrow misreads a categorical of them, or fails on the whole file. So
    a file that has such types is opened a second time, while they are out of Arrow's registry.
    """
    with suppress(TypeError, pa.ArrowInvalid):
        reader = open_reader()
        if not any(isinstance(field.type, pa.ExtensionType) for field in reader.schema):
            return reader

    with _REGISTRY_LOCK:
        # Converting an example gives each type, and makes pandas register it if it has not done so yet.
        intervals = pd.arrays.IntervalArray.from_breaks([0, 1])
        periods = pd.period_range("2000", periods=1).array
        extension_types = [pa.array(intervals).type, pa.array(periods).type]

        for extension_type in extension_types:
            pa.unregister_extension_type(extension_type.extension_name)
        try:
            return open_reader()
        finally:
            for extension_type in extension_types:
                pa.register_extension_type(extension_type)
