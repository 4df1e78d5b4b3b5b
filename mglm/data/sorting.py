"""The rows of a table in memory, sorted into blocks that split no cluster."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mglm.data.block import BLOCK_ROWS, Block, join_blocks
from mglm.data.source import MemorySource
from mglm.numerics import Array

# The name of the column that holds the codes. No formula can write it.
_CODE = "\0code"
# A row's position takes this many bits of the integer by which it is sorted.
_POSITION_BITS = 32


def sorted_by_code(source: MemorySource[Block], codes_of: Callable[[Block], Array]) -> MemorySource[Block]:
    """Return a copy of the rows in order of an integer code, in blocks whose units are the rows of one code."""
    rows = join_blocks(source.blocks)
    codes, order = _sort_with_positions(codes_of(rows))

    def sorted_block(stretch: slice) -> Block:
        block = rows.take(order[stretch])
        return replace(block, columns={**block.columns, _CODE: codes[stretch]}, unit_column=_CODE)

    # Each block starts at the first row of a code.
    n_blocks = 2 * -(-rows.n_rows // (2 * BLOCK_ROWS))
    starts = np.unique(np.searchsorted(codes, codes[np.arange(n_blocks) * rows.n_rows // n_blocks]))
    stretches = [slice(start, stop) for start, stop in pairwise([*starts.tolist(), rows.n_rows])]
    return MemorySource(stretches, source.threads).map(sorted_block)


def _sort_with_positions(codes: Array) -> tuple[Array, Array]:
    """Return the codes in ascending order, and the position that each had. Equal codes keep their order.

    Small codes share one integer with their positions, since to sort numbers is far quicker than to sort positions.
    """
    if codes.min() < 0 or codes.max() >= 2 ** (63 - _POSITION_BITS):
        order = np.argsort(codes, kind="stable")
        return codes[order], order
    packed = codes << _POSITION_BITS
    packed |= np.arange(codes.size)
    packed.sort()
    order = packed & (2**_POSITION_BITS - 1)
    packed >>= _POSITION_BITS
    return packed, order
