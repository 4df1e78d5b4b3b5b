"""Turns the keys of units, such as customers, into integer codes. Rows have the same code if they have the same key.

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

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mglm.data.block import Block
from mglm.data.columns import Column, Labels, as_labels
from mglm.data.source import MemorySource, Source
from mglm.formula.keys import Matching
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.keys import hash_integers, hash_pairs

# A longer number may not fit 64 bits, and is taken as text. So is 007, which is not 7.
_MAX_DIGITS = 18
_WHOLE_NUMBER = rf"^(0|-?[1-9][0-9]{{0,{_MAX_DIGITS - 1}}})$"

# What each of these patterns matches is replaced by the pattern's group.
# A column of whole numbers with a missing value is often written as 1.0.
_ZERO_DECIMALS = r"^(-?\d+)\.00?$"
_PADDING = (
    r"^\s*0*(.)",  # Leading spaces and zeros
    r"(\S)\s+$",  # Trailing spaces
    r"(\.\d*[1-9])0+$",  # Zeros at the end of the decimals
)


def with_key_codes(source: Source[Block], keys: Sequence[Variable]) -> Source[Block]:
    """Return prepared blocks in which each key has one column of integer codes, in place of the columns of its parts.

    A key identifies a unit, such as a customer, and its parts are the columns that it is made of. If the blocks are in
    memory, a key that need not match another table is numbered from zero. Any other key gets codes that depend on its
    value alone, and that therefore agree between blocks and between tables.
    """
    (coded,) = with_shared_key_codes([source], keys)
    return coded


def with_shared_key_codes(sources: Sequence[Source[Block]], keys: Sequence[Variable]) -> list[Source[Block]]:
    """Return each source as `with_key_codes` does, such that a key has the same code in all those held in memory."""
    if not keys:
        return list(sources)

    blocks_in_memory = [block for source in sources if isinstance(source, MemorySource) for block in source.blocks]
    for key in keys:
        must_match_another_table = key.setting is not None
        if blocks_in_memory and not must_match_another_table:
            _put_key_numbers(blocks_in_memory, key)
    return [source.map(partial(_block_with_codes, keys)) for source in sources]


def _block_with_codes(keys: Sequence[Variable], block: Block) -> Block:
    """Return a prepared block with a column of codes for each key, and without the columns of the keys' parts.

    A key that has been numbered already keeps its numbers. The codes of several parts are combined into one.
    """
    part_names = {part.key for key in keys for part in key.parts}
    columns = {name: column for name, column in block.columns.items() if name not in part_names}
    for key in keys:
        if key.key not in columns:
            codes_by_part = (key_codes(block.columns[part.key], matching=key.setting) for part in key.parts)
            columns[key.key] = reduce(hash_pairs, codes_by_part)
    return replace(block, columns=columns)


def _put_key_numbers(blocks: Sequence[Block], key: Variable) -> None:
    """Number a key's distinct values from zero over all the blocks, and add each row's number to its block in place."""
    numbers_by_part = []
    for part in key.parts:
        numbers_by_part.append(_number_distinct_values([block.columns[part.key] for block in blocks]))

    if len(numbers_by_part) == 1:
        numbers = numbers_by_part[0]
    else:
        numbers, _ = pd.factorize(reduce(hash_pairs, numbers_by_part))

    block_ends = np.cumsum([block.n_rows for block in blocks])
    for block, block_numbers in zip(blocks, np.split(numbers, block_ends[:-1]), strict=True):
        block.set_column(key.key, block_numbers.astype(np.int64, copy=False))


def _number_distinct_values(columns: Sequence[Column]) -> Array:
    """Return a small whole number for each row, which is the same for equal values and only for those.

    `columns` has the same column from each block of a table, and the result has their rows end to end.
    """
    label_columns = [column for column in columns if isinstance(column, Labels)]
    if all(isinstance(column, np.ndarray) and column.dtype.kind == "i" for column in columns):
        values = np.concatenate([np.asarray(column) for column in columns])
        # Small whole numbers, such as those of customers, are good codes as they are.
        if values.min(initial=0) >= 0 and values.max(initial=0) <= values.size:
            return values
    elif len(label_columns) < len(columns):
        values = np.concatenate([key_codes(column) for column in columns])
    elif all(column.labels is label_columns[0].labels for column in label_columns):
        # The blocks share one list of labels, so their codes number the values already.
        return np.concatenate([column.codes for column in label_columns])
    else:
        values = np.concatenate([column.recode(np.array(column.labels, object), "") for column in label_columns])

    numbers, _ = pd.factorize(values)
    return numbers


def key_codes(column: Column, matching: Matching | None = None) -> Array:
    """Return a 64-bit code for each row that depends on the row's key alone. The number 7 and the text '7' are one key.

    A key identifies a unit, such as a customer. A whole number of up to 18 digits is scrambled without loss. Any other
    key is hashed from its text, and a missing one from the empty text. `matching` is for a key that is looked up in
    another table, and says which differences of spelling are ignored.
    """
    if isinstance(column, np.ndarray) and _holds_whole_numbers(column):
        return hash_integers(column.astype(np.int64))

    # A block shares its labels with the whole table, and uses few of them. Only those in use are coded.
    column = as_labels(column)
    text_of_row, used_codes = pd.factorize(column.codes)
    used_labels = [column.labels[code] if code >= 0 else "" for code in used_codes.tolist()]
    texts = pa.array(used_labels, pa.large_string())
    if matching is not None and column.kind != "number":
        texts = _standardise_spelling(texts, matching)

    is_whole = pc.match_substring_regex(texts, _WHOLE_NUMBER).to_numpy(zero_copy_only=False)
    whole_numbers = texts.filter(is_whole).cast(pa.int64()).to_numpy()
    other_texts = texts.filter(~is_whole).to_numpy(zero_copy_only=False)

    codes = np.empty(len(texts), np.int64)
    codes[is_whole] = hash_integers(whole_numbers)
    codes[~is_whole] = pd.util.hash_array(other_texts, categorize=False).view(np.int64)
    return codes[text_of_row]


def _holds_whole_numbers(values: Array) -> bool:
    """Return whether an array of integers or 64-bit floats holds only whole numbers of at most 18 digits."""
    is_integer_type = values.dtype.kind in "iu"
    if not is_integer_type and values.dtype != np.float64:
        return False

    bound = 10**_MAX_DIGITS
    is_in_range = values.min(initial=0) > -bound and values.max(initial=0) < bound
    if not is_in_range:
        return False
    return is_integer_type or bool((values == np.floor(values)).all())


def _standardise_spelling(texts: pa.Array, matching: Matching) -> pa.Array:
    """Return the texts of keys without the differences of spelling that are ignored between two tables.

    7.0 always becomes 7. Loose matching also removes padding by spaces and zeros, and turns letters to lower case.
    """
    if matching is Matching.LOOSELY:
        for pattern in _PADDING:
            texts = pc.replace_substring_regex(texts, pattern, r"\1", max_replacements=1)
        texts = pc.utf8_lower(texts)
    return pc.replace_substring_regex(texts, _ZERO_DECIMALS, r"\1")
