"""Smaller stand-ins for a source: its distinct rows with their counts, and samples of its rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mglm.data.block import Block, join_blocks
from mglm.data.columns import Column, Labels, as_labels
from mglm.data.dates import is_dates
from mglm.data.source import MemorySource, Source
from mglm.numerics import Array
from mglm.numerics.keys import MAX_KEY

# Distinct rows are held in memory, so their number is limited.
_MAX_DISTINCT_ROWS = 1_000_000
# If a larger fraction of a block's rows is distinct, a reduction to them saves too little.
_MAX_DISTINCT_FRACTION = 0.9
# But so few distinct rows prove nothing: a short block may have no repeats, though the whole data has many.
_FEW_DISTINCT_ROWS = 20_000
# Rows of counts take long to evaluate, so even a few thousand are worth sharing between threads.
_DISTINCT_BLOCK_ROWS = 16_384

# A search's sample has 16·√n of the n rows, and at least 16,000. So it is an ever smaller part of larger data.
_MIN_SAMPLE_ROWS = 16_000
_SAMPLE_ROWS_PER_ROOT = 16
# The data must be more than this many times the sample, or the sample saves too little to be worth a pass.
_MIN_DATA_TO_SAMPLE_RATIO = 3

# A subsample takes about the first number of rows from each block, and is halved when it exceeds the second.
_SUBSAMPLE_ROWS_PER_BLOCK = 4096
_MAX_SUBSAMPLE_ROWS = 16_384
# Until they are joined, a subsample's slices keep their whole blocks alive.
_MAX_UNJOINED_SLICES = 16


class KindsOfRows(NamedTuple):
    """Rows sorted into kinds. Rows of one kind are equal in some columns.

    Attributes:
        kind_of_row: The number of each row's kind. Kinds are numbered from zero, in the order of their first rows.
        first_rows: The position of the first row of each kind.
    """

    kind_of_row: Array
    first_rows: Array


def kinds_of_coded_rows(coded_columns: Iterable[tuple[Array, int]], n_rows: int) -> KindsOfRows:
    """Number the distinct combinations of several columns' codes, and find the first row of each combination.

    Args:
        coded_columns: For each column, the rows' codes and the number n of possible codes, which run from 0 to n − 1.
        n_rows: The length of each column.
    """
    # The codes are the digits of one integer key, in mixed radix.
    key = np.zeros(n_rows, np.int64)
    n_possible_keys = 1
    for codes, n_codes in coded_columns:
        if n_possible_keys * n_codes >= MAX_KEY:
            # Make room for the next digit, by numbering only the keys that occur.
            key, distinct_keys = pd.factorize(key)
            n_possible_keys = len(distinct_keys)
        key = key * n_codes + codes
        n_possible_keys *= n_codes

    kind_of_row, distinct_keys = pd.factorize(key)
    # The rows are written from last to first, so that the first row of each kind is the one that remains.
    first_rows = np.empty(len(distinct_keys), np.intp)
    first_rows[kind_of_row[::-1]] = np.arange(n_rows - 1, -1, -1)
    return KindsOfRows(kind_of_row, first_rows)


def kinds_of_equal_rows(columns: Iterable[Column], n_rows: int) -> KindsOfRows:
    """Number the kinds of rows, where rows of one kind are equal in all the columns, and find the first row of each."""
    return kinds_of_coded_rows(map(_codes_including_missing, columns), n_rows)


def _codes_including_missing(column: Column) -> tuple[Array, int]:
    """Return a code from 0 to n − 1 for each row's value, and n. A missing value has a code like any other."""
    if is_dates(column):
        column = as_labels(column)
    if isinstance(column, Labels):
        return column.codes.astype(np.int64) + 1, len(column.labels) + 1
    codes, distinct_values = pd.factorize(column, use_na_sentinel=False)
    return codes, len(distinct_values)


def _merge_equal_rows(block: Block) -> Block:
    """Return a block's distinct rows, each with a count of the rows that it stands for."""
    kind_of_row, first_rows = kinds_of_equal_rows(block.columns.values(), block.n_rows)
    distinct = block.take(first_rows)
    distinct.repeat_counts = np.bincount(kind_of_row, weights=block.repeat_counts, minlength=first_rows.size).astype(
        float
    )
    return distinct


@dataclass(frozen=True)
class _DistinctRows:
    """The distinct rows that a pass has met so far, with their counts.

    Attributes:
        blocks: Blocks without repeats, though a row may be in several of them. It is None once the distinct rows have
            proved too many to be worth keeping.
    """

    blocks: list[Block] | None

    @classmethod
    def of(cls, block: Block) -> "_DistinctRows":
        """Return the distinct rows of one block, or give up if they are over 20,000 and over 90% of its rows."""
        distinct = _merge_equal_rows(block)
        if distinct.n_rows > max(_MAX_DISTINCT_FRACTION * block.n_rows, _FEW_DISTINCT_ROWS):
            return cls(None)
        return cls([distinct])

    def __add__(self, other: "_DistinctRows") -> "_DistinctRows":
        """Return the distinct rows of two parts of the data together, or give up if a merge leaves over a million.

        Merges are put off, so a row may still be in several blocks of the result. The caller makes the last merge.
        """
        if self.blocks is None or other.blocks is None:
            return _DistinctRows(None)

        # After a merge, the first block holds its result. A merge reads that again, so it waits for many new rows.
        blocks = self.blocks + other.blocks
        n_unmerged_rows = sum(block.n_rows for block in blocks[1:])
        if n_unmerged_rows < _MAX_DISTINCT_ROWS / 2:
            return _DistinctRows(blocks)

        merged = _merge_equal_rows(join_blocks(blocks))
        if merged.n_rows > _MAX_DISTINCT_ROWS:
            return _DistinctRows(None)
        return _DistinctRows([merged])


def distinct_rows(source: Source[Block]) -> Source[Block]:
    """Return the source's distinct rows in memory, each with its count, so that later passes are shorter.

    This takes one pass. Return the source itself if some block's distinct rows are over 20,000 and over 90% of its
    rows. Do the same if a merge during the pass leaves more than a million rows.
    """
    blocks = source.reduce(_DistinctRows.of).blocks
    if blocks is None:
        return source
    distinct = blocks[0] if len(blocks) == 1 else _merge_equal_rows(join_blocks(blocks))
    return MemorySource(distinct.split(_DISTINCT_BLOCK_ROWS), source.threads)


def _sample_of_block(fraction: float, block: Block) -> list[Block]:
    """Return a stratified sample of this fraction of a block's rows. It is in a list, since a pass joins lists."""
    n_sampled = int(np.ceil(fraction * block.n_rows))
    return [block.take(_stratified_positions(n_sampled, block.n_rows))]


@lru_cache(maxsize=8)
def _stratified_positions(n_sampled: int, n_rows: int) -> Array:
    """Return one random position from each of `n_sampled` equal stretches of the rows.

    The stretches represent sorted data, and the random choice within each represents periodic data. The seed is the
    number of rows, so the positions are always the same.
    """
    stretch_length = n_rows / max(n_sampled, 1)
    within_stretch = np.random.default_rng(n_rows).random(n_sampled)
    return ((np.arange(n_sampled) + within_stretch) * stretch_length).astype(np.intp)


@dataclass(frozen=True)
class Subsample:
    """A systematic sample of limited size, which is collected in a pass that is made anyway. Subsamples add up.

    Attributes:
        blocks: Evenly spaced rows of the blocks that have been read so far.
        n_halvings: How many times every second row has been dropped, to keep the sample small.
    """

    blocks: list[Block]
    n_halvings: int = 0

    @classmethod
    def of(cls, block: Block) -> "Subsample":
        """Return a few thousand evenly spaced rows of a block, or all its rows if it is short."""
        if not block.n_rows:
            return cls([])
        stride = block.n_rows // _SUBSAMPLE_ROWS_PER_BLOCK
        if stride % 2 == 0:
            # An odd stride is safer, since tables often repeat with an even period.
            stride += 1
        return cls([block.take(slice(None, None, stride))])

    @property
    def n_rows(self) -> int:
        """Return the number of rows in the sample."""
        return sum(block.n_rows for block in self.blocks)

    def _blocks_after(self, n_halvings: int) -> list[Block]:
        """Return the sample's blocks as they are after `n_halvings` in all, counting the halvings already made."""
        stride = 2 ** (n_halvings - self.n_halvings)
        if stride == 1:
            return self.blocks
        return [block.take(slice(None, None, stride)) for block in self.blocks]

    def __add__(self, other: "Subsample") -> "Subsample":
        """Return the sample of two parts of the data together, which is halved once more if it has grown too large.

        Too large means more than 16,384 rows. A halving drops every second row.
        """
        # Both parts are thinned equally, so that neither is over-represented.
        n_halvings = max(self.n_halvings, other.n_halvings)
        blocks = self._blocks_after(n_halvings) + other._blocks_after(n_halvings)
        if len(blocks) > _MAX_UNJOINED_SLICES:
            blocks = [join_blocks(blocks)]

        pooled = Subsample(blocks, n_halvings)
        if pooled.n_rows <= _MAX_SUBSAMPLE_ROWS:
            return pooled
        return Subsample(pooled._blocks_after(n_halvings + 1), n_halvings + 1)


@dataclass(frozen=True, eq=False)
class PreparedData:
    """The rows of a fit, as blocks that hold the model's variables.

    Attributes:
        source: The prepared blocks.
        n_rows: The number of rows in the blocks. A repeated row counts once.
        subsample: A systematic sample of the rows for quick checks, or None if the rows are few.
    """

    source: Source[Block]
    n_rows: int
    subsample: Block | None = None

    @cached_property
    def search_sample(self) -> Source[Block] | None:
        """Return a stratified sample of the rows, always the same, or None if the rows are too few to need one.

        Of n rows, it has about 16·√n, and at least 16,000: one from each equal stretch of rows. The result is None
        unless n is more than three times that number. A search comes close to its optimum on the sample, and then needs
        only one or two passes over all the rows.
        """
        n_sampled = max(_MIN_SAMPLE_ROWS, int(_SAMPLE_ROWS_PER_ROOT * self.n_rows**0.5))
        if self.n_rows <= _MIN_DATA_TO_SAMPLE_RATIO * n_sampled:
            return None
        sampled_blocks = self.source.reduce(partial(_sample_of_block, n_sampled / self.n_rows))
        return MemorySource([join_blocks(sampled_blocks)])
