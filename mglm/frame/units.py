"""Sorts rows into blocks that split no unit, such as a customer. Rows beyond memory are sorted through a file."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from mglm.data.block import Block, join_blocks
from mglm.data.source import MemorySource, Source, StreamSource
from mglm.io.files import keeping
from mglm.io.spilling import SpilledBlock, SpillFile
from mglm.numerics import Array

# A row's index in its origin takes this many of the low bits of an integer. The number of the origin takes the rest.
_INDEX_BITS = 40
# The lower edges of 4,096 equal buckets that cover the 64-bit integers. The codes of matched keys are spread evenly,
# so each bucket holds about as many units.
_BUCKET_EDGES = np.arange(-2048, 2048, dtype=np.int64) << 52
# A run fills the memory, and each thread holds one part at a time. So a part must be a fraction of a run.
_PARTS_PER_RUN = 4


@dataclass(eq=False)
class _CombinedOrigin:
    """One origin for the rows of many blocks, so that a message can still name a row's file and line after a sort.

    An origin is a function that describes a row, given its source index. Here a source index holds the number of the
    row's first origin in its high bits.

    Attributes:
        origins: The origins of the blocks so far.
        n_rows: The number of rows in the blocks so far.
    """

    origins: list[Callable[[int], str]] = field(default_factory=list)
    n_rows: int = 0

    def __call__(self, source_index: int) -> str:
        """Return the words for a row, such as 'row 12', from the origin whose number is in the high bits."""
        origin_index, index_in_origin = divmod(source_index, 2**_INDEX_BITS)
        return self.origins[origin_index](index_in_origin)

    def adopt(self, block: Block, keep_positions: bool) -> Block:
        """Record a block's origin, and return the block with source indices that say which origin each row came from.

        An origin is the function that words a row's place for a message, such as 'row 12'. With `keep_positions`,
        `unsorted_positions` has each row's position among all the rows that have been adopted. Of the block's data,
        only the columns, the carried columns and the repeats are kept.
        """
        if not self.origins or block.describe_row != self.origins[-1]:
            self.origins.append(block.describe_row)
        origin_index = len(self.origins) - 1
        source_indices = block.source_index_array + (origin_index << _INDEX_BITS)

        position = np.arange(self.n_rows, self.n_rows + block.n_rows) if keep_positions else None
        self.n_rows += block.n_rows
        return Block(
            block.columns,
            source_indices,
            describe_row=self,
            repeat_counts=block.repeat_counts,
            carried_columns=block.carried_columns,
            unsorted_positions=position,
        )


class _SortedRun(NamedTuple):
    """As many rows as memory could hold at once, sorted by their unit's code and kept in a temporary file.

    Attributes:
        read_rows: The function that reads a slice of the rows back.
        bucket_starts: The first row of each bucket of codes, followed by the number of rows.
    """

    read_rows: SpilledBlock
    bucket_starts: Array


def sort_into_units(
    source: Source[Block], key: str, within: str | None = None, keep_positions: bool = False
) -> Source[Block]:
    """Return the same rows sorted by unit, in blocks that never split a unit. A pass then sees each unit whole.

    Rows that do not fit in memory are sorted through a temporary file.

    Args:
        source: The prepared blocks.
        key: The column that holds the integer code of each row's unit, such as its customer.
        within: A column, such as the time, by which the rows of each unit are ordered.
        keep_positions: Whether each row records, in `unsorted_positions`, the position that it had before the sort.
    """
    origin = _CombinedOrigin()
    blocks = (origin.adopt(block, keep_positions) for block in source.fetch_blocks() if block.n_rows)
    runs = iter([list(blocks)]) if isinstance(source, MemorySource) else _runs_that_fit_in_memory(blocks)

    first_run = next(runs)
    second_run = next(runs, None)
    if second_run is not None:
        all_runs = chain([first_run, second_run], runs)
        return _sort_through_file(all_runs, key, within, source.threads)

    sorted_blocks = _sort_by_unit(first_run, key, within).split() if first_run else []
    return MemorySource(sorted_blocks, source.threads)


def _runs_that_fit_in_memory(blocks: Iterator[Block]) -> Iterator[list[Block]]:
    """Yield lists of consecutive blocks, each with as many blocks as memory may hold at once."""
    run: list[Block] = []
    for block in blocks:
        n_rows_with_block = sum(member.n_rows for member in run) + block.n_rows
        if run and not keeping.fits_in_memory(n_rows_with_block, block.n_columns):
            yield run
            run = []
        run.append(block)
    yield run


def _sort_through_file(runs: Iterable[list[Block]], key: str, within: str | None, threads: int) -> StreamSource[Block]:
    """Return rows that do not fit in memory as a stream that is sorted by unit. This is an external sort.

    Each run of blocks is sorted by the codes in the column `key`, written to a temporary file, and emptied. A part of
    the stream reads one range of codes from all the runs, and so has every row of its units, ordered by `within`.
    """
    shelf = SpillFile()
    sorted_runs = []
    for run in runs:
        block = _sort_by_unit(run, key, within=None)
        bucket_starts = np.searchsorted(np.asarray(block.columns[key]), _BUCKET_EDGES)
        sorted_runs.append(_SortedRun(SpilledBlock(shelf, block), np.append(bucket_starts, block.n_rows)))
        # The caller may still refer to the list, so its blocks are freed here.
        run.clear()

    n_parts = _PARTS_PER_RUN * len(sorted_runs)
    part_boundaries = np.unique(np.linspace(0, _BUCKET_EDGES.size, n_parts + 1).astype(np.intp))
    parts = [partial(_read_buckets, sorted_runs, key, within, start, stop) for start, stop in pairwise(part_boundaries)]
    return StreamSource(parts, threads)


def _sort_by_unit(blocks: Sequence[Block], key: str, within: str | None) -> Block:
    """Return the rows of the blocks as one block, sorted by the column `key`, and then by `within` if it is given.

    Rows that tie keep their order. The result is marked, so that a later split keeps the rows of a unit together.
    """
    all_rows = join_blocks(blocks)
    if within is None:
        order = np.arange(all_rows.n_rows)
    else:
        order = np.argsort(np.asarray(all_rows.columns[within]), kind="stable")

    # A stable sort by unit keeps the order within each unit.
    unit_codes = np.asarray(all_rows.columns[key])
    order = order[np.argsort(unit_codes[order], kind="stable")]
    return replace(all_rows.take(order), unit_column=key)


def _read_buckets(
    runs: Sequence[_SortedRun], key: str, within: str | None, start_bucket: int, stop_bucket: int
) -> list[Block]:
    """Return the rows of all the runs whose unit's code lies in the buckets from `start_bucket` up to `stop_bucket`.

    A run is a batch of sorted rows in a temporary file, and a bucket is one of 4,096 equal ranges of 64-bit codes. The
    rows are read back from their file, and sorted by the columns `key` and `within`. No block splits a unit.
    """
    blocks = []
    for run in runs:
        start = run.bucket_starts[start_bucket]
        stop = run.bucket_starts[stop_bucket]
        if stop > start:
            blocks.append(run.read_rows(slice(start, stop)))

    if not blocks:
        return []
    return _sort_by_unit(blocks, key, within).split()
