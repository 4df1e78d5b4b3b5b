"""Keeps what was slow to parse: in memory if it is small, and otherwise as arrays in a temporary file."""

import io
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from threading import Lock

import numpy as np
import pyarrow as pa

from mglm.data.block import Block, join
from mglm.data.columns import Column, Labels
from mglm.data.reading.converting import Converter
from mglm.data.reading.opened import Opened, in_memory
from mglm.data.reading.rule import Clues
from mglm.data.source import Stream
from mglm.data.uses import Uses
from mglm.data.writing import scratch_file, writing_scratch
from mglm.numerics import Array

# The most bytes of columns, at eight a value, that a file is loaded for. A fit needs about three times as much again.
MEMORY_BUDGET = 2**26


def fits(rows: int, columns: int) -> bool:
    return 8 * rows * columns <= MEMORY_BUDGET


class _Shelf:
    """Arrays in one file, which goes when the last part on it does."""

    def __init__(self) -> None:
        self._file, self._lock = scratch_file(), Lock()
        weakref.finalize(self, self._file.close)

    def put(self, array: Array) -> "_Shelved":
        with self._lock, writing_scratch():
            start, rest = self._file.seek(0, io.SEEK_END), np.ascontiguousarray(array).view(np.uint8)
            while rest.size:
                rest = rest[self._file.write(rest.data) :]
        return _Shelved(self, start, array.dtype, array.size)

    def fill(self, start: int, array: Array) -> Array:
        with self._lock:
            self._file.seek(start)
            rest = array.view(np.uint8)
            while rest.size:
                rest = rest[self._file.readinto(rest.data) :]
        return array


@dataclass(frozen=True)
class _Shelved:
    shelf: _Shelf
    start: int
    dtype: np.dtype
    size: int

    def __call__(self) -> Array:
        return self.shelf.fill(self.start, np.empty(self.size, self.dtype))


@dataclass(frozen=True)
class _ShelvedLabels:
    """The labels go on the shelf too, since a column of amounts or of identifiers has one for every row."""

    codes: _Shelved
    ends: _Shelved
    letters: _Shelved
    shell: Labels

    @classmethod
    def of(cls, shelf: _Shelf, column: Labels) -> "_ShelvedLabels":
        _, ends, letters = pa.array(column.labels, pa.large_string()).buffers()
        codes = column.codes.astype(np.min_scalar_type(-len(column.labels) - 1))
        return cls(
            shelf.put(codes),
            shelf.put(np.frombuffer(ends, np.int64, len(column.labels) + 1)),
            shelf.put(np.frombuffer(letters or b"", np.uint8)),
            replace(column, codes=np.zeros(0), labels=(), held=None),
        )

    def __call__(self) -> Column:
        texts = pa.LargeStringArray.from_buffers(self.ends.size - 1, *map(pa.py_buffer, (self.ends(), self.letters())))
        return replace(self.shell, codes=self.codes(), labels=tuple(texts.to_pylist()))


class _Spilled:
    def __init__(self, shelf: _Shelf, block: Block, split: bool) -> None:
        self._places, self._origin, self._split = block.places, block.origin, split
        self._columns = {
            name: _ShelvedLabels.of(shelf, column) if isinstance(column, Labels) else shelf.put(column)
            for name, column in block.columns.items()
        }

    def __call__(self) -> list[Block]:
        block = Block({name: column() for name, column in self._columns.items()}, self._places, self._origin)
        return block.split() if self._split else [block]


def _spill(blocks: Iterable[Block], threads: int, split: bool) -> Stream[Block]:
    shelf = _Shelf()
    return Stream([_Spilled(shelf, block, split) for block in blocks], threads)


def keep(blocks: Iterable[Block], uses: Uses, clues: Clues, threads: int, has_footer: bool) -> Opened:
    """`blocks` are as the file holds them. They can be converted only once the last has been seen."""
    rows = 0

    def counted() -> Iterator[Block]:
        nonlocal rows
        for block in blocks:
            rows += block.size
            yield block

    rest = counted()
    held: list[Block] = []
    for block in rest:
        # One block is in memory already, whatever its size.
        if held and not fits(rows, len(block.columns)):
            cells = _spill(chain(held, [block], rest), threads, split=False)
            converter = Converter.of(cells, uses, clues)
            converted = _spill(cells.each(converter), threads, split=True)
            return Opened(converted, converter, rows - 1 if has_footer else None)
        held.append(block)
    return in_memory([join(held)] if held else [], uses, clues, threads, rows - 1 if has_footer else None)
