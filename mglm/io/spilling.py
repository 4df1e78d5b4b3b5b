"""Blocks that are too many for memory, spilled as arrays to a temporary file."""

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
from mglm.system.writing import explain_scratch_errors, scratch_file

_ALL_ROWS = slice(None)
# The fields of a `Block` that map names to columns, and the fields that are one array or None.
_COLUMN_TABLE_FIELDS = ("columns", "carried_columns", "output_copies", "error_cells")
_OPTIONAL_ARRAY_FIELDS = ("repeat_counts", "policy_positions", "unsorted_positions")


class SpillFile:
    """A temporary file that holds arrays end to end. The file is removed when nothing refers to its arrays any more."""

    def __init__(self) -> None:
        self._file = scratch_file()
        self._lock = Lock()
        weakref.finalize(self, self._file.close)

    def append(self, array: Array) -> "_SpilledArray":
        """Write a one-dimensional array at the end of the temporary file, and return a handle that reads it back."""
        with self._lock, explain_scratch_errors():
            byte_offset = self._file.seek(0, io.SEEK_END)
            unwritten_bytes = np.ascontiguousarray(array).view(np.uint8)
            # The file has no buffer, so one call may write only a part of the bytes.
            while unwritten_bytes.size:
                n_written = self._file.write(unwritten_bytes.data)
                unwritten_bytes = unwritten_bytes[n_written:]
        return _SpilledArray(self, byte_offset, array.dtype, array.size)

    def read_into(self, out: Array, byte_offset: int) -> None:
        """Fill the array `out` with the bytes of the temporary file that start at `byte_offset`."""
        with self._lock:
            self._file.seek(byte_offset)
            unfilled_bytes = out.view(np.uint8)
            # The file has no buffer, so one call may read only a part of the bytes.
            while unfilled_bytes.size:
                n_read = self._file.readinto(unfilled_bytes.data)
                unfilled_bytes = unfilled_bytes[n_read:]


@dataclass(frozen=True)
class _SpilledArray:
    """A handle on a one-dimensional array in a temporary file.

    Attributes:
        file: The temporary file.
        byte_offset: Where the array starts in the file.
        dtype: The type of the array's elements.
        n_elements: The length of the array.
    """

    file: SpillFile
    byte_offset: int
    dtype: np.dtype
    n_elements: int

    def read(self, rows: slice = _ALL_ROWS) -> Array:
        """Return a slice of consecutive elements of the array, read from the temporary file."""
        indices = range(self.n_elements)[rows]
        values = np.empty(len(indices), self.dtype)
        self.file.read_into(values, self.byte_offset + indices.start * self.dtype.itemsize)
        return values


@dataclass(frozen=True)
class _SpilledLabels:
    """A handle on a column of labels in a temporary file.

    The distinct labels go to the file too, since a column of amounts or of identifiers has one for every row.

    Attributes:
        codes: Each row's index into the labels.
        labels_as_json: The distinct labels, as the bytes of a JSON list.
        template: The column without its codes and labels, which keeps its other fields in memory.
    """

    codes: _SpilledArray
    labels_as_json: _SpilledArray
    template: Labels

    @classmethod
    def write(cls, file: SpillFile, column: Labels) -> "_SpilledLabels":
        """Write a column of labels to a temporary file, and return a handle that reads it back."""
        # The smallest integer type that holds every code. It is signed, because −1 is the code of a missing value.
        code_type = np.min_scalar_type(-len(column.labels) - 1)
        codes = column.codes.astype(code_type)
        labels_as_json = np.frombuffer(json.dumps(column.labels).encode(), np.uint8)
        template = replace(column, codes=np.zeros(0), labels=(), cell_numbers=None)
        return cls(file.append(codes), file.append(labels_as_json), template)

    def read(self, rows: slice) -> Labels:
        """Return a slice of consecutive rows of the column, with all its labels, read from the temporary file."""
        codes = self.codes.read(rows)
        labels = json.loads(self.labels_as_json.read().tobytes())
        return replace(self.template, codes=codes, labels=tuple(labels))


class SpilledBlock:
    """A handle on a block of rows in a temporary file. Calling it reads some or all of the rows back."""

    def __init__(self, file: SpillFile, block: Block) -> None:
        """Write all the columns and arrays of a block to a temporary file."""
        # A range takes no room, so it stays in memory.
        self._row_positions = (
            block.source_indices if isinstance(block.source_indices, range) else file.append(block.source_indices)
        )
        self._origin = block.describe_row

        self._column_tables = {}
        for field_name in _COLUMN_TABLE_FIELDS:
            columns = getattr(block, field_name)
            self._column_tables[field_name] = {name: _spill_column(file, column) for name, column in columns.items()}

        self._arrays = {}
        for field_name in _OPTIONAL_ARRAY_FIELDS:
            array = getattr(block, field_name)
            if array is not None:
                self._arrays[field_name] = file.append(array)

    def __call__(self, rows: slice = _ALL_ROWS) -> Block:
        """Return a block with a slice of consecutive rows, read from the temporary file."""
        fields: dict[str, Any] = {field_name: array.read(rows) for field_name, array in self._arrays.items()}
        for field_name, columns in self._column_tables.items():
            fields[field_name] = {name: column.read(rows) for name, column in columns.items()}

        row_positions: range | Array
        if isinstance(self._row_positions, range):
            row_positions = self._row_positions[rows]
        else:
            row_positions = self._row_positions.read(rows)
        return Block(source_indices=row_positions, describe_row=self._origin, **fields)


def _spill_column(file: SpillFile, column: Column) -> _SpilledArray | _SpilledLabels:
    """Write a column of numbers, dates or labels to a temporary file, and return a handle that reads it back."""
    if isinstance(column, Labels):
        return _SpilledLabels.write(file, column)
    return file.append(column)
