"""Keeps what was slow to parse: in memory if it is small, and otherwise as arrays in a temporary file."""

from collections.abc import Iterable
from functools import partial
from itertools import chain

from mglm.data.block import Block, join
from mglm.data.source import Stream
from mglm.data.uses import Uses
from mglm.io.reading.converting import Converter
from mglm.io.reading.opened import Opened, in_memory
from mglm.io.reading.rule import Clues
from mglm.io.shelf import Shelf, ShelvedBlock

# The most bytes of columns, at eight a value, that a file is loaded for. A fit needs about three times as much again.
MEMORY_BUDGET = 2**26


def fits(rows: int, columns: int) -> bool:
    return 8 * rows * columns <= MEMORY_BUDGET


def _spill(blocks: Iterable[Block], threads: int, split: bool) -> Stream[Block]:
    def read(shelved: ShelvedBlock) -> list[Block]:
        return shelved().split() if split else [shelved()]

    shelf = Shelf()
    return Stream([partial(read, ShelvedBlock(shelf, block)) for block in blocks], threads)


def keep(blocks: Iterable[Block], uses: Uses, clues: Clues, threads: int) -> Opened:
    """`blocks` are as the file holds them. They can be converted only once the last has been seen."""
    rows = 0
    rest = iter(blocks)
    held: list[Block] = []
    for block in rest:
        rows += block.size
        # One block is in memory already, whatever its size.
        if held and not fits(rows, block.width):
            cells = _spill(chain(held, [block], rest), threads, split=False)
            converter = Converter.of(cells, uses, clues)
            converted = _spill(cells.each(converter), threads, split=True)
            return Opened(converted, converter)
        held.append(block)
    return in_memory([join(held)] if held else [], uses, clues, threads)
