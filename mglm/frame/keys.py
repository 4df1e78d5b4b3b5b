"""Turns keys into integer codes. Rows have the same code if they have the same key.

| The key | Its code |
|---|---|
| Serves one table, which is in memory | Its number among the table's keys |
| Is a whole number | That number, scrambled without loss |
| Any other | A 64-bit digest of its text |

The last two need no list of the keys, which could be larger than memory. So they are the same in every block, in every
process, and in a history as in the rows that it is for. They are also spread evenly, so that a range of codes is a
random sample of the keys.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mglm.data.block import Block
from mglm.data.columns import Column, Labels, as_labels
from mglm.data.source import Memory, Source
from mglm.formula.keys import Matching
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.keys import paired, scrambled

# A longer number may not fit 64 bits, and is taken as text. So is 007, which is not 7.
_MOST_DIGITS = 18
_WHOLE_NUMBER = rf"^(0|-?[1-9][0-9]{{0,{_MOST_DIGITS - 1}}})$"
# Each pattern is replaced by its group. A column of whole numbers with a gap is often written as 1.0.
_IDLE_DECIMALS = r"^(-?\d+)\.00?$"
_PADDING = (r"^\s*0*(.)", r"(\S)\s+$", r"(\.\d*[1-9])0+$")


def with_key_codes(source: Source[Block], keys: Sequence[Variable]) -> Source[Block]:
    """Return the prepared blocks with a column of codes for each key, in place of the columns of its parts."""
    if not keys:
        return source
    if isinstance(source, Memory):
        for key in keys:
            if key.setting is None:
                _put_numbers(source.blocks, key)
    return source.map(partial(_with_codes, keys))


def _with_codes(keys: Sequence[Variable], block: Block) -> Block:
    parts = {part.key for key in keys for part in key.parts}
    columns = {name: column for name, column in block.columns.items() if name not in parts}
    for key in keys:
        if key.key not in columns:
            columns[key.key] = reduce(paired, (key_codes(block.columns[part.key], key.setting) for part in key.parts))
    return replace(block, columns=columns)


def _put_numbers(blocks: Sequence[Block], key: Variable) -> None:
    """Put into each block the numbers of its rows' keys, which run from zero over all the blocks."""
    by_part = [_numbers([block.columns[part.key] for block in blocks]) for part in key.parts]
    numbers = by_part[0] if len(by_part) == 1 else pd.factorize(reduce(paired, by_part))[0]
    ends = np.cumsum([block.size for block in blocks])
    for block, of_block in zip(blocks, np.split(numbers, ends[:-1]), strict=True):
        block.put(key.key, of_block.astype(np.int64, copy=False))


def _numbers(columns: Sequence[Any]) -> Array:
    """Return each row's number among the distinct values of the columns, which stand end to end."""
    if not all(isinstance(column, Labels) for column in columns):
        return pd.factorize(np.concatenate([key_codes(column) for column in columns]))[0]
    if all(column.labels is columns[0].labels for column in columns):
        return np.concatenate([column.codes for column in columns])
    texts = [column.recoded(np.array(column.labels, object), "") for column in columns]
    return pd.factorize(np.concatenate(texts))[0]


def key_codes(column: Column, matching: Matching | None = None) -> Array:
    """Return a code for each row that depends on the row's key alone. The number 7 and the text '7' are one key."""
    if isinstance(column, np.ndarray) and _holds_whole_numbers(column):
        return scrambled(column.astype(np.int64))
    column = as_labels(column)
    # A block shares its labels with the whole table, and uses few of them.
    index, used = pd.factorize(column.codes)
    texts = pa.array([column.labels[code] if code >= 0 else "" for code in used.tolist()], pa.large_string())
    if matching is not None and column.kind != "number":
        texts = _as_matched(texts, matching)
    is_whole = pc.match_substring_regex(texts, _WHOLE_NUMBER).to_numpy(zero_copy_only=False)
    codes = np.empty(len(texts), np.int64)
    codes[is_whole] = scrambled(texts.filter(is_whole).cast(pa.int64()).to_numpy())
    other_texts = texts.filter(~is_whole).to_numpy(zero_copy_only=False)
    codes[~is_whole] = pd.util.hash_array(other_texts, categorize=False).view(np.int64)
    return codes[index]


def _holds_whole_numbers(values: Array) -> bool:
    if values.dtype.kind not in "iu" and values.dtype != np.float64:
        return False
    is_short = values.min(initial=0) > -(10**_MOST_DIGITS) and values.max(initial=0) < 10**_MOST_DIGITS
    return bool(is_short and (values.dtype.kind in "iu" or (values == np.floor(values)).all()))


def _as_matched(texts: Any, matching: Matching) -> Any:
    """Return the texts without what may differ between two tables."""
    if matching is Matching.LOOSELY:
        for pattern in _PADDING:
            texts = pc.replace_substring_regex(texts, pattern, r"\1", max_replacements=1)
        texts = pc.utf8_lower(texts)
    return pc.replace_substring_regex(texts, _IDLE_DECIMALS, r"\1")
