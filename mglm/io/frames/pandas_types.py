"""What pandas writes into Arrow and Parquet beside their own types: intervals, periods and categoricals of numbers."""

import json
from collections.abc import Callable
from contextlib import suppress
from threading import Lock
from typing import Any

import pandas as pd
import pyarrow as pa

_REGISTRY = Lock()


def categoricals_of(schema: Any) -> frozenset[str]:
    """Parquet has no categorical of numbers, so pandas notes those beside the schema."""
    try:
        columns = (schema.pandas_metadata or {}).get("columns", [])
        return frozenset(column["field_name"] for column in columns if column["pandas_type"] == "categorical")
    except (ValueError, LookupError, TypeError, AttributeError):
        return frozenset()


def restorer(field: Any) -> Callable[[Any], pd.Index] | None:
    """For a field of intervals or periods, what turns its stored values back into those.

    Arrow has a type for them only once pandas has registered it, and until then leaves them in the field's metadata.
    """
    kind, notes = getattr(field.type, "value_type", field.type), field.metadata or {}
    registered = isinstance(kind, pa.ExtensionType)
    name = kind.extension_name if registered else notes.get(b"ARROW:extension:name", b"").decode()
    if name not in ("pandas.interval", "pandas.period"):
        return None
    settings = json.loads(kind.__arrow_ext_serialize__() if registered else notes[b"ARROW:extension:metadata"])

    def restore(array: Any) -> pd.Index:
        stored = getattr(array, "storage", array)
        if name == "pandas.period":
            return pd.PeriodIndex.from_ordinals(stored.fill_null(pd.NaT.value).to_numpy(), freq=settings["freq"])
        left, right = (end.to_pandas() for end in stored.flatten())
        return pd.IntervalIndex.from_arrays(left, right, closed=settings["closed"])

    return restore


def with_pandas_types_as_stored(open_reader: Callable[[], Any]) -> Any:
    """Once they are registered, those types misread a categorical of them, or fail on its whole file."""
    with suppress(TypeError, pa.ArrowInvalid):
        reader = open_reader()
        if not any(isinstance(field.type, pa.ExtensionType) for field in reader.schema):
            return reader
    with _REGISTRY:
        samples = pd.arrays.IntervalArray.from_breaks([0, 1]), pd.period_range("2000", periods=1).array
        kinds = [pa.array(sample).type for sample in samples]
        for kind in kinds:
            pa.unregister_extension_type(kind.extension_name)
        try:
            return open_reader()
        finally:
            for kind in kinds:
                pa.register_extension_type(kind)
