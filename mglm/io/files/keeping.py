"""Keeps rows that were slow to parse: in memory if they are few, and otherwise as arrays in a temporary file."""

from collections.abc import Iterable
from functools import partial
from itertools import chain

from mglm.data.block import Block, join_blocks
from mglm.data.source import StreamSource
from mglm.data.uses import Uses
from mglm.io.reading.converting import TextConverter
from mglm.io.reading.opened import OpenedData, open_in_memory
from mglm.io.reading.rule import ReadingContext
from mglm.io.spilling import SpilledBlock, SpillFile

# A file is loaded if its columns take at most this many bytes. A fit needs about three times as much again.
MEMORY_BUDGET = 2**26
# Every value is counted as a float of double precision.
_BYTES_PER_VALUE = 8


def fits_in_memory(n_rows: int, n_columns: int) -> bool:
    """Return whether a table of this shape is small enough to be kept in memory."""
    return _BYTES_PER_VALUE * n_rows * n_columns <= MEMORY_BUDGET


def store_and_convert(raw_blocks: Iterable[Block], uses: Uses, context: ReadingContext, threads: int) -> OpenedData:
    """Return a file's rows with their text converted: in memory if they fit, and otherwise in a temporary file.

    Whether a column's text is numbers, dates or labels is judged on all its rows, so no block can be converted until
    the last has been seen.

    Args:
        raw_blocks: The rows, with their cells as the file holds them. They are read only once.
        uses: How the model uses each column.
        context: The options of the file, and how any training data was read.
        threads: The number of threads for passes over the blocks.
    """
    unread_blocks = iter(raw_blocks)
    blocks_in_memory: list[Block] = []
    n_rows = 0
    for block in unread_blocks:
        n_rows += block.n_rows
        # The first block is in memory already, whatever its size.
        if blocks_in_memory and not fits_in_memory(n_rows, block.n_columns):
            all_blocks = chain(blocks_in_memory, [block], unread_blocks)
            raw_source = _spill_to_disk(all_blocks, threads, split_when_read=False)
            converter = TextConverter.from_census(raw_source, uses, context)
            # Store the converted blocks too, so that later passes need not parse the text again.
            converted_source = _spill_to_disk(raw_source.each(converter), threads, split_when_read=True)
            return OpenedData(converted_source, converter)
        blocks_in_memory.append(block)

    joined = [join_blocks(blocks_in_memory)] if blocks_in_memory else []
    return open_in_memory(joined, uses, context, threads)


def _spill_to_disk(blocks: Iterable[Block], threads: int, split_when_read: bool) -> StreamSource[Block]:
    """Write blocks to a temporary file, and return a source that reads them back in every pass, on `threads` threads.

    With `split_when_read`, a long block comes back as several blocks of the usual length.
    """

    def read(spilled_block: SpilledBlock) -> list[Block]:
        block = spilled_block()
        return block.split() if split_when_read else [block]

    file = SpillFile()
    readers = [partial(read, SpilledBlock(file, block)) for block in blocks]
    return StreamSource(readers, threads)
