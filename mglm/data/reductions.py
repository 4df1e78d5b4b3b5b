"""Smaller stand-ins for a source: its distinct rows with their counts, and a sample of its rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
import pandas as pd

from mglm.data.block import Block, join
from mglm.data.columns import Labels, as_labels
from mglm.data.dates import is_dates
from mglm.data.source import Memory, Source
from mglm.numerics import Array

_MOST_DISTINCT = 1_000_000
# Rows of counts take long to evaluate, so even a few thousand are worth sharing between threads.
_BLOCK_ROWS = 16_384
_GLIMPSE_OF_A_BLOCK, _MOST_IN_A_GLIMPSE = 4096, 16_384


def group(codes: Iterable[tuple[Array, int]], size: int) -> tuple[Array, Array]:
    """Numbers the distinct combinations of (codes, their range): each row's number, and each one's first row."""
    key, span = np.zeros(size, np.int64), 1
    for code, count in codes:
        if span * count >= 2**62:
            key, seen = pd.factorize(key)
            span = len(seen)
        key = key * count + code
        span *= count
    index, seen = pd.factorize(key)
    first = np.empty(len(seen), np.intp)
    first[index[::-1]] = np.arange(size - 1, -1, -1)
    return index, first


def kinds_of_rows(block: Block, names: Iterable[str]) -> tuple[Array, Array]:
    return kinds_of((block.columns[name] for name in names), block.size)


def kinds_of(columns: Iterable[Labels | Array], size: int) -> tuple[Array, Array]:
    """`group`, for the rows that are alike in these columns."""

    def coded(column: Labels | Array) -> tuple[Array, int]:
        if isinstance(column, Labels):
            return column.codes.astype(np.int64) + 1, len(column.labels) + 1
        if is_dates(column):
            return coded(as_labels(column))
        codes, values = pd.factorize(column, use_na_sentinel=False)
        return codes, len(values)

    return group(map(coded, columns), size)


def _distinct(block: Block) -> Block:
    index, first = kinds_of_rows(block, block.columns)
    result = block.take(first)
    result.count = np.bincount(index, block.count, first.size).astype(float)
    return result


@dataclass(frozen=True)
class _Pile:
    """Blocks of distinct rows, merged now and then; None once they are too many to be worth it."""

    blocks: list[Block] | None

    def __add__(self, other: "_Pile") -> "_Pile":
        if self.blocks is None or other.blocks is None:
            return _Pile(None)
        blocks = self.blocks + other.blocks
        if sum(block.size for block in blocks[1:]) < _MOST_DISTINCT / 2:
            return _Pile(blocks)
        merged = _distinct(join(blocks))
        return _Pile([merged] if merged.size <= _MOST_DISTINCT else None)


def _pile(block: Block) -> _Pile:
    distinct = _distinct(block)
    return _Pile(None if distinct.size > max(0.9 * block.size, 20_000) else [distinct])


def distinct_rows(source: Source[Block]) -> Source[Block]:
    """The distinct rows in memory, or the source itself if few rows repeat."""
    blocks = source.reduce(_pile).blocks
    if blocks is None:
        return source
    return Memory((blocks[0] if len(blocks) == 1 else _distinct(join(blocks))).split(_BLOCK_ROWS), source.threads)


def _some_rows(share: float, block: Block) -> list[Block]:
    """One row from each of equal stretches, so that sorted and periodic data are both represented."""
    return [block.take(_spread_out(int(np.ceil(share * block.size)), block.size))]


@lru_cache(maxsize=8)
def _spread_out(count: int, size: int) -> Array:
    return ((np.arange(count) + np.random.default_rng(size).random(count)) * (size / max(count, 1))).astype(np.intp)


def sample_rows(source: Source[Block], rows: int, wanted: int) -> Block | None:
    """About `wanted` of the source's rows, always the same ones; None if there are too few to make that worth while."""
    return join(source.reduce(partial(_some_rows, wanted / rows))) if rows > 3 * wanted else None


@dataclass(frozen=True)
class Subsample:
    """Evenly spaced rows, picked up in a pass that is made anyway. They have been halved `thinned` times."""

    blocks: list[Block]
    thinned: int = 0

    @classmethod
    def of(cls, block: Block) -> "Subsample":
        # An odd stride, since tables often repeat with an even period.
        return cls([block.take(slice(None, None, block.size // _GLIMPSE_OF_A_BLOCK | 1))] if block.size else [])

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    def _halved(self, times: int) -> list[Block]:
        step = 2 ** (times - self.thinned)
        return self.blocks if step == 1 else [block.take(slice(None, None, step)) for block in self.blocks]

    def __add__(self, other: "Subsample") -> "Subsample":
        thinned = max(self.thinned, other.thinned)
        blocks = self._halved(thinned) + other._halved(thinned)
        # Until they are joined, the slices keep their whole blocks alive.
        both = Subsample([join(blocks)] if len(blocks) > 16 else blocks, thinned)
        return both if both.size <= _MOST_IN_A_GLIMPSE else Subsample(both._halved(thinned + 1), thinned + 1)


@dataclass(frozen=True, eq=False)
class PreparedData:
    """Prepared blocks, and how many rows they hold before repeats. `glimpse` is a part of them, if they are many."""

    source: Source[Block]
    size: int
    glimpse: Block | None = None

    @cached_property
    def sample(self) -> Source[Block] | None:
        """A few rows on which searches find their way, before one or two passes over all."""
        block = sample_rows(self.source, self.size, max(16_000, int(16 * self.size**0.5)))
        return None if block is None else Memory([block])
