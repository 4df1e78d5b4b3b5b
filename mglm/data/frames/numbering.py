"""Numbers the distinct values of a column of text. The kernels do so several times sooner than Arrow and pandas."""

import ctypes
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mglm.kernels import native
from mglm.numerics import Array

# So many rows show whether most of them are the very same objects.
_GLANCE = 4096


def encoded_text(array: Any) -> Any:
    """`dictionary_encode`, for an array of strings."""
    chunks = array.chunks if isinstance(array, pa.ChunkedArray) else [array]
    if native() is None or array.null_count or len(array) < _GLANCE * max(len(chunks), 1):
        return pc.dictionary_encode(array)
    return pa.chunked_array([_encoded_chunk(chunk) for chunk in chunks if len(chunk)])


def _encoded_chunk(chunk: Any) -> Any:
    _, offsets, text = chunk.buffers()
    offsets = np.frombuffer(offsets, np.int64 if pa.types.is_large_string(chunk.type) else np.int32)
    own = offsets[chunk.offset : chunk.offset + len(chunk) + 1]
    codes, firsts = native().number_strings(np.frombuffer(text or b"", np.uint8), own)
    return pa.DictionaryArray.from_arrays(codes, chunk.take(firsts), safe=False)


def factorized_objects(values: Array) -> tuple[Array, Array]:
    """`pandas.factorize`. Equal labels are mostly one object, so their addresses are numbered first."""
    if native() is None or values.size < _GLANCE:
        return pd.factorize(values)
    values = np.ascontiguousarray(values)
    addresses = np.ctypeslib.as_array((ctypes.c_size_t * values.size).from_address(values.ctypes.data))
    if pd.unique(addresses[:_GLANCE]).size > _GLANCE / 2:
        return pd.factorize(values)
    codes, firsts = native().number_words(addresses)
    merged, distinct = pd.factorize(values[firsts])
    return codes if distinct.size == firsts.size else merged.take(codes), distinct
