"""A block of rows, and the error that points at some of them."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mglm.data.columns import Column, Labels, as_labels, concatenate_column, missing_mask_of
from mglm.errors import MglmError, counted, listing
from mglm.numerics import Array
from mglm.numerics.special import min_and_max

T = TypeVar("T")

# Long enough for threads to work outside the interpreter's lock, and short enough to stay in the cache.
BLOCK_ROWS = 65_536
# For a fit whose passes are compiled. They keep few arrays of a block's length, and each block costs some Python.
LONG_BLOCK_ROWS = 524_288
# A table with a row for each row of a block may have this many entries, which is 8 MB of floats.
_MAX_TABLE_ENTRIES = 2**20
# However wide that table is, a block has this many rows, since each block costs some Python.
_MIN_BLOCK_ROWS = 256

# A message names this many faulty rows, and shows this many of their numbers, so that it stays short.
_MAX_EXAMPLES = 5
# More labels are kept than are shown, so that the message can say how many others there are.
_MAX_FAULTY_LABELS = 1000


class RowsError(MglmError):
    """An error about some rows of the data. The errors that different blocks raise for the same fault add up.

    Attributes:
        fault: What is wrong, as the start of a sentence.
        remedy: What the user can do about it.
        n_rows: The number of rows that have the fault.
        example_rows: Where the first of those rows are, such as "row 7".
        example_values: Some of the faulty values, as text.
        is_partial_count: Whether some blocks were not read, so that more rows may have the fault.
    """

    def __init__(
        self, fault: str, remedy: str, n_rows: int, example_rows: list[str], example_values: list[str]
    ) -> None:
        # Pickle builds an exception again from the arguments that its base class received.
        super().__init__(fault, remedy, n_rows, example_rows, example_values)
        self.fault = fault
        self.remedy = remedy
        self.n_rows = n_rows
        self.example_rows = example_rows
        self.example_values = example_values
        self.is_partial_count = False

    def __str__(self) -> str:
        """Return the message for the screen, with examples of the faulty values and of the rows that hold them."""
        values = f": {listing(self.example_values)}" if self.example_values else ""

        named_rows = self.example_rows[:_MAX_EXAMPLES]
        where = ", ".join(_without_repeated_file_names(named_rows))
        if self.n_rows > len(named_rows):
            where += ", …"
        return f"{self.fault}{values}, in {self._row_count_text} ({where}). {self.remedy}"

    @property
    def text(self) -> str:
        """Return the message for a file. It has no examples, since they might disclose the data."""
        return f"{self.fault}, in {self._row_count_text}. {self.remedy}"

    @property
    def _row_count_text(self) -> str:
        """Return the number of faulty rows in words, such as "3 rows" or "at least 3 rows"."""
        rows = counted(self.n_rows, "row")
        return f"at least {rows}" if self.is_partial_count else rows

    def __add__(self, other: "RowsError") -> "RowsError":
        """Return one error for the faulty rows of two blocks. If their faults differ, the first error stands alone."""
        if other.fault != self.fault:
            return self
        example_rows = (self.example_rows + other.example_rows)[:_MAX_EXAMPLES]
        distinct_values = list(dict.fromkeys(self.example_values + other.example_values))
        return RowsError(self.fault, self.remedy, self.n_rows + other.n_rows, example_rows, distinct_values)


def _without_repeated_file_names(row_descriptions: list[str]) -> list[str]:
    """Return descriptions of rows in which a file is named once, and not again before each of its line numbers.

    So "a.csv line 3" and "a.csv line 8" become "a.csv line 3" and "8". "row 3" and "row 8" stay as they are.
    """
    shortened = []
    previous_prefix = None
    for description in row_descriptions:
        prefix, _, row_number = description.rpartition(" ")
        names_a_file = " " in prefix
        shortened.append(row_number if names_a_file and prefix == previous_prefix else description)
        previous_prefix = prefix
    return shortened


@dataclass(eq=False)
class Block:
    """Some rows of the data, held in memory as columns of equal length.

    A block comes from a reader with the user's columns. A *prepared* block has the model's variables in their place.

    Attributes:
        columns: The user's columns by name, or in a prepared block the variables by key.
        source_indices: The index of each row in the table or file that it came from, counted from zero.
        describe_row: A function that describes one such index for a message, such as "row 7".
        repeat_counts: How often each row is repeated, or None if each counts once.
        outline: A summary of what the preparation of the block saw. The outlines of blocks add up.
        memo: Results that several users of the block need, which `remember` keeps.
        unit_column: The name of a column by which the rows are sorted, such as a customer's key. Rows that share its
            value stay together when the block is split.
        carried_columns: The user's columns that a prepared block takes along, for expressions that are worked out
            later.
        output_copies: Columns as they were written, for the output. Those of a file with types are Arrow arrays.
        error_cells: The error cells, such as #N/A, that were taken out of each column.
        policy_positions: For single claims, the position of each claim's policy in its block of policies.
        unsorted_positions: For rows that have been sorted by unit, the position that each row had before.
    """

    columns: dict[str, Column]
    source_indices: range | Array
    describe_row: Callable[[int], str]
    repeat_counts: Array | None = None
    outline: Any = None
    memo: dict[Hashable, Any] = field(default_factory=dict, repr=False)
    unit_column: str | None = None
    carried_columns: dict[str, Column] = field(default_factory=dict)
    output_copies: dict[str, Any] = field(default_factory=dict)
    error_cells: dict[str, Labels] = field(default_factory=dict)
    policy_positions: Array | None = None
    unsorted_positions: Array | None = None

    @property
    def n_rows(self) -> int:
        """Return the number of rows that the block holds. A repeated row counts once."""
        return len(self.source_indices)

    @property
    def n_rows_with_repeats(self) -> float:
        """Return the number of rows that the block stands for. A row that is repeated n times counts n times."""
        return float(self.n_rows if self.repeat_counts is None else self.repeat_counts.sum())

    @property
    def repeat_counts_or_ones(self) -> Array:
        """Return how often each row is repeated, as an array even if every row counts once."""
        return np.ones(self.n_rows) if self.repeat_counts is None else self.repeat_counts

    @property
    def source_index_array(self) -> Array:
        """Return the index of each row in the table or file that it came from, as an array."""
        if isinstance(self.source_indices, range):
            # NumPy would convert a range one number at a time.
            return np.arange(self.source_indices.start, self.source_indices.stop, self.source_indices.step)
        return self.source_indices

    @property
    def n_columns(self) -> int:
        """Return the number of columns of all kinds that the block holds in memory."""
        return len(self.columns) + len(self.carried_columns) + len(self.output_copies)

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return the result of `compute`, which the block caches under `key`.

        So what several margins need, or several passes over a block in memory, is computed only once.
        """
        if key not in self.memo:
            self.memo[key] = compute()
        return self.memo[key]

    def set_column(self, name: str, column: Column) -> None:
        """Add or replace a column, and forget the cached minimum and maximum of the column that it replaces."""
        self.columns[name] = column
        self.memo.pop(("extremes", name), None)

    def labels(self, name: str) -> Labels:
        """Return the named column as a factor: a code for each row, and the distinct labels."""
        return as_labels(self.columns[name])

    def extremes(self, name: str) -> Array:
        """Return [minimum, maximum] of a numeric column: NaN if a value is missing, and empty if there are no rows."""
        column = np.asarray(self.columns[name])

        def compute() -> Array:
            return np.array(min_and_max(column) if column.size else [])

        return self.remember(("extremes", name), compute)

    def missing_mask(self, name: str) -> Array | None:
        """Return a mask of the rows on which the named column is missing, or None if it is missing on none."""
        column = self.columns[name]
        # The cached extremes of a numeric column show whether it has a NaN, without another look at its rows.
        if isinstance(column, Labels) or np.isnan(self.extremes(name)).any():
            return missing_mask_of(column)
        return None

    def take(self, rows: slice | Array) -> "Block":
        """Return a block of the chosen rows, given as a slice or as integer positions.

        Cached results and the outline are left behind, since they describe all the rows.
        """
        source_indices: Any
        if isinstance(self.source_indices, range) and not isinstance(rows, slice):
            source_indices = self.source_indices.start + self.source_indices.step * rows
        else:
            source_indices = self.source_indices[rows]
        return Block(
            _take_rows(self.columns, rows),
            source_indices,
            self.describe_row,
            repeat_counts=None if self.repeat_counts is None else self.repeat_counts[rows],
            unit_column=self.unit_column,
            carried_columns=_take_rows(self.carried_columns, rows),
            output_copies=_take_rows(self.output_copies, rows),
            error_cells=_take_rows(self.error_cells, rows),
            policy_positions=None if self.policy_positions is None else self.policy_positions[rows],
            unsorted_positions=None if self.unsorted_positions is None else self.unsorted_positions[rows],
        )

    def split(self, max_rows: int = BLOCK_ROWS) -> list["Block"]:
        """Return the rows as consecutive blocks of nearly equal size, each with at most `max_rows` rows.

        The rows of one unit, such as a customer, stay together, even if that makes a block longer. A block that is
        short enough is returned itself. Otherwise the new blocks have no cached results and no `outline`.
        """
        n_blocks = _divide_rounding_up(self.n_rows, max_rows)
        if n_blocks <= 1:
            return [self]

        # With an even number of blocks, two threads finish together.
        n_blocks += n_blocks % 2
        starts = np.arange(0, self.n_rows, _divide_rounding_up(self.n_rows, n_blocks))
        if self.unit_column is not None:
            # Move each start back to the first row of its unit.
            sorted_units = np.asarray(self.columns[self.unit_column])
            starts = np.unique(np.searchsorted(sorted_units, sorted_units[starts]))

        boundaries = [*starts.tolist(), self.n_rows]
        return [self.take(slice(start, stop)) for start, stop in pairwise(boundaries)]

    def refuse(self, is_faulty: Array | None, fault: str, remedy: str, values: Column | None = None) -> None:
        """Raise `RowsError` if any row is faulty. The error counts those rows, and names the first few.

        Args:
            is_faulty: A mask of the block's rows, or None if no row is faulty.
            fault: What is wrong, as the start of a sentence.
            remedy: What the user can do about it.
            values: A column, whose distinct values on the faulty rows are shown as examples.
        """
        if is_faulty is None or not is_faulty.any():
            return
        faulty_rows = np.flatnonzero(is_faulty)

        if values is None:
            example_values = []
        elif isinstance(values, Labels):
            codes = pd.unique(values.codes[faulty_rows])[:_MAX_FAULTY_LABELS]
            example_values = [values.labels[code] for code in codes]
        else:
            numbers = pd.unique(values[faulty_rows])[:_MAX_EXAMPLES]
            example_values = [f"{number:.10g}" for number in numbers]

        example_rows = [self.describe_row(int(self.source_indices[row])) for row in faulty_rows[:_MAX_EXAMPLES]]
        raise RowsError(fault, remedy, faulty_rows.size, example_rows, example_values)


def _take_rows(columns: dict[str, Any], rows: slice | Array) -> dict[str, Any]:
    """Return the chosen rows of each named column."""
    return {name: column[rows] for name, column in columns.items()}


def _divide_rounding_up(dividend: int, divisor: int) -> int:
    """Return ⌈dividend / divisor⌉, in exact integer arithmetic."""
    return -(-dividend // divisor)


def max_rows_for_width(n_columns: int) -> int:
    """Return how many rows a block may have, if a pass builds a table with `n_columns` numbers for each row.

    The table, and the few copies that a pass makes of it, then stay small in memory.

    The aim is a table of 2²⁰ entries, but the result is at least 256 and at most 65,536.
    """
    rows_that_fit = _MAX_TABLE_ENTRIES // max(n_columns, 1)
    return min(max(rows_that_fit, _MIN_BLOCK_ROWS), BLOCK_ROWS)


def describe_row_by_number(index: int) -> str:
    """Return the words for a row in a message. Users count from 1, so index 0 is "row 1"."""
    return f"row {index + 1}"


def join_blocks(blocks: Sequence[Block]) -> Block:
    """Return one block with the rows of all the blocks, in order.

    If the blocks come from different tables or files, messages number the rows afresh, by their order in the result. A
    single block is returned itself. Otherwise the result has no cached results, no `outline` and no `unit_column`.
    """
    if len(blocks) == 1:
        return blocks[0]

    source_indices: range | Array
    if all(block.describe_row == blocks[0].describe_row for block in blocks):
        source_indices = np.concatenate([block.source_index_array for block in blocks])
        describe_row = blocks[0].describe_row
    else:
        source_indices = range(sum(block.n_rows for block in blocks))
        describe_row = describe_row_by_number

    repeat_counts = None
    if any(block.repeat_counts is not None for block in blocks):
        repeat_counts = np.concatenate([block.repeat_counts_or_ones for block in blocks])

    return Block(
        _concatenate_by_name([block.columns for block in blocks]),
        source_indices,
        describe_row,
        repeat_counts=repeat_counts,
        carried_columns=_concatenate_by_name([block.carried_columns for block in blocks]),
        output_copies=_concatenate_by_name([block.output_copies for block in blocks]),
        error_cells=_concatenate_by_name([block.error_cells for block in blocks]),
        policy_positions=_concatenate_if_present([block.policy_positions for block in blocks]),
        unsorted_positions=_concatenate_if_present([block.unsorted_positions for block in blocks]),
    )


def _concatenate_by_name(tables: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Return each named column with the rows of all the tables, which must have the same columns."""
    return {name: concatenate_column([table[name] for table in tables]) for name in tables[0]}


def _concatenate_if_present(arrays: Sequence[Any]) -> Array | None:
    """Return the blocks' arrays end to end, or None if the blocks have none. Either all have one, or none has."""
    return None if arrays[0] is None else np.concatenate(arrays)
