"""Numbers the distinct values of a column of text. The kernels do so several times sooner than Arrow."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mglm.kernels import native

# On shorter chunks, Arrow is as quick.
_LONG_CHUNK = 4096


def encoded_text(array: Any) -> Any:
    """`dictionary_encode`, for an array of strings."""
    chunks = array.chunks if isinstance(array, pa.ChunkedArray) else [array]
    if native() is None or array.null_count or len(array) < _LONG_CHUNK * max(len(chunks), 1):
        return pc.dictionary_encode(array)
    return pa.chunked_array([_encoded_chunk(chunk) for chunk in chunks if len(chunk)])


def _encoded_chunk(chunk: Any) -> Any:
    _, offsets, text = chunk.buffers()
    offsets = np.frombuffer(offsets, np.int64 if pa.types.is_large_string(chunk.type) else np.int32)
    own = offsets[chunk.offset : chunk.offset + len(chunk) + 1]
    codes, firsts = native().number_strings(np.frombuffer(text or b"", np.uint8), own)
    return pa.DictionaryArray.from_arrays(codes, chunk.take(firsts), safe=False)
