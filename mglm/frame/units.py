"""The same rows in blocks that split no unit, such as a customer. Rows beyond memory are sorted through a file."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, pairwise

import numpy as np

from mglm.data.block import Block, join
from mglm.data.source import Memory, Source, Stream
from mglm.io.files import keeping
from mglm.io.shelf import Shelf, ShelvedBlock
from mglm.numerics import Array

# A place has the number of its origin in the bits above these.
_PLACE_BITS = 40
# The codes of matched keys are spread evenly, so equal ranges of them hold about as many units.
_EDGES = np.arange(-2048, 2048, dtype=np.int64) << 52


@dataclass(eq=False)
class _Origins:
    """One origin for the rows of many blocks."""

    known: list[Callable[[int], str]] = field(default_factory=list)
    rows: int = 0

    def __call__(self, place: int) -> str:
        number, place_in_origin = divmod(place, 2**_PLACE_BITS)
        return self.known[number](place_in_origin)

    def adopted(self, block: Block, numbered: bool) -> Block:
        if block.origin not in self.known[-1:]:
            self.known.append(block.origin)
        places = block.place_array + ((len(self.known) - 1) << _PLACE_BITS)
        position = np.arange(self.rows, self.rows + block.size) if numbered else None
        self.rows += block.size
        return Block(block.columns, places, self, block.count, carried=block.carried, position=position)


def by_unit(source: Source[Block], key: str, within: str | None = None, numbered: bool = False) -> Source[Block]:
    """`key` is a column of codes, and `within` orders a unit's rows. `numbered` keeps each row's `position`."""
    origins = _Origins()
    blocks = (origins.adopted(block, numbered) for block in source.fetched() if block.size)
    runs = iter([list(blocks)]) if isinstance(source, Memory) else _runs(blocks)
    first = next(runs)
    second = next(runs, None)
    if second is None:
        return Memory(_sorted(first, key, within).split() if first else [], source.threads)
    shelf = Shelf()
    shelved = []
    for run in chain([first, second], runs):
        block = _sorted(run, key, None)
        ends = np.append(np.searchsorted(np.asarray(block.columns[key]), _EDGES), block.size)
        shelved.append((ShelvedBlock(shelf, block), ends))
        run.clear()
    # Each thread holds a part, so a part is a fraction of a run.
    ranges = pairwise(np.unique(np.linspace(0, _EDGES.size, 4 * len(shelved) + 1).astype(np.intp)))
    return Stream([partial(_part, shelved, key, within, low, high) for low, high in ranges], source.threads)


def _runs(blocks: Iterator[Block]) -> Iterator[list[Block]]:
    """As many blocks at a time as memory may hold."""
    run: list[Block] = []
    for block in blocks:
        if run and not keeping.fits(sum(held.size for held in run) + block.size, block.width):
            yield run
            run = []
        run.append(block)
    yield run


def _sorted(blocks: Sequence[Block], key: str, within: str | None) -> Block:
    whole = join(blocks)
    order = np.arange(whole.size) if within is None else np.argsort(np.asarray(whole.columns[within]), kind="stable")
    order = order[np.argsort(np.asarray(whole.columns[key])[order], kind="stable")]
    return replace(whole.take(order), unit=key)


def _part(runs: Sequence[tuple[ShelvedBlock, Array]], key: str, within: str | None, low: int, high: int) -> list[Block]:
    pieces = [read(slice(ends[low], ends[high])) for read, ends in runs if ends[high] > ends[low]]
    return _sorted(pieces, key, within).split() if pieces else []
