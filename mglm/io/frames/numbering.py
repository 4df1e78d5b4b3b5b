"""Numbers the distinct values of a column of text. The compiled kernel does so several times faster than Arrow."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mglm.kernels import native

# If the chunks have fewer rows than this on average, Arrow is as quick as the kernel.
_MIN_CHUNK_ROWS_FOR_KERNEL = 4096


def dictionary_encode_text(array: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Return an Arrow array of strings as a dictionary array: the distinct strings, and each row's index into them.

    The values are those of Arrow's `dictionary_encode`. A compiled kernel does the work, if there is one, for long
    chunks without missing values.
    """
    chunks = array.chunks if isinstance(array, pa.ChunkedArray) else [array]
    has_short_chunks = len(array) < _MIN_CHUNK_ROWS_FOR_KERNEL * max(len(chunks), 1)
    if native() is None or array.null_count or has_short_chunks:
        return pc.dictionary_encode(array)
    return pa.chunked_array([_dictionary_encode_by_kernel(chunk) for chunk in chunks if len(chunk)])


def _dictionary_encode_by_kernel(strings: pa.Array) -> pa.DictionaryArray:
    """Return an Arrow array of strings, none of them missing, as its distinct strings and each row's index into them.

    Arrow keeps the bytes of all strings end to end, with the offset at which each starts. The kernel reads both in
    place.
    """
    _, offset_buffer, byte_buffer = strings.buffers()
    offset_type = np.int64 if pa.types.is_large_string(strings.type) else np.int32
    all_offsets = np.frombuffer(offset_buffer, offset_type)
    # The array may be a slice of a longer one, whose buffers it shares.
    offsets = all_offsets[strings.offset : strings.offset + len(strings) + 1]
    text_bytes = np.frombuffer(byte_buffer or b"", np.uint8)

    codes, first_row_of_code = native().number_strings(text_bytes, offsets)
    return pa.DictionaryArray.from_arrays(codes, strings.take(first_row_of_code), safe=False)
