"""Blocks that are too many for memory, as arrays in a temporary file."""

import io
import json
import weakref
from dataclasses import dataclass, replace
from threading import Lock
from typing import Any

import numpy as np

from mglm.data.block import Block
from mglm.data.columns import Column, Labels
from mglm.numerics import Array
from mglm.system.writing import scratch_file, writing_scratch

_ALL = slice(None)


class Shelf:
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
    shelf: Shelf
    start: int
    dtype: np.dtype
    size: int

    def __call__(self, rows: slice = _ALL) -> Array:
        own = range(self.size)[rows]
        return self.shelf.fill(self.start + own.start * self.dtype.itemsize, np.empty(len(own), self.dtype))


@dataclass(frozen=True)
class _ShelvedLabels:
    """The labels go on the shelf too, since a column of amounts or of identifiers has one for every row."""

    codes: _Shelved
    labels: _Shelved
    shell: Labels

    @classmethod
    def of(cls, shelf: Shelf, column: Labels) -> "_ShelvedLabels":
        codes = column.codes.astype(np.min_scalar_type(-len(column.labels) - 1))
        labels = np.frombuffer(json.dumps(column.labels).encode(), np.uint8)
        return cls(shelf.put(codes), shelf.put(labels), replace(column, codes=np.zeros(0), labels=(), held=None))

    def __call__(self, rows: slice) -> Column:
        return replace(self.shell, codes=self.codes(rows), labels=tuple(json.loads(self.labels().tobytes())))


class ShelvedBlock:
    """A block on a shelf. Calling it reads some of its rows back."""

    def __init__(self, shelf: Shelf, block: Block) -> None:
        self._places = block.places if isinstance(block.places, range) else shelf.put(block.places)
        self._origin = block.origin
        self._tables = {
            table: {name: _shelved(shelf, column) for name, column in getattr(block, table).items()}
            for table in ("columns", "carried", "copies", "errors")
        }
        arrays = {"count": block.count, "policy": block.policy, "position": block.position}
        self._arrays = {name: shelf.put(array) for name, array in arrays.items() if array is not None}

    def __call__(self, rows: slice = _ALL) -> Block:
        fields: dict[str, Any] = {name: array(rows) for name, array in self._arrays.items()}
        for table, columns in self._tables.items():
            fields[table] = {name: column(rows) for name, column in columns.items()}
        places = self._places[rows] if isinstance(self._places, range) else self._places(rows)
        return Block(places=places, origin=self._origin, **fields)


def _shelved(shelf: Shelf, column: Column) -> _Shelved | _ShelvedLabels:
    return _ShelvedLabels.of(shelf, column) if isinstance(column, Labels) else shelf.put(column)
