"""Rows of totals, which would count the book twice. Such a row has a mark, and its numbers add up other rows.

A *mark* is a label such as "Total", or empty cells. A *tier* is a set of subtotals that together add up every row once,
such as the subtotals by region.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mglm.data.block import Block
from mglm.data.columns import Labels
from mglm.findings import Examples, Finding, FindingKind
from mglm.io.reading.total_marks import (
    EndRows,
    TotalMark,
    mark_of_end_row,
    rows_labelled_as_totals,
    rows_with_empty_cells,
)
from mglm.numerics import Array

# Each tier of subtotals counts the book once more. SQL's CUBE of three keys has this many tiers.
_MAX_TIERS = 7
# The relative gap that the rounding of amounts can leave between a total and the sum of its rows.
_ROUNDING_TOLERANCE = 1e-4
# One labelled total may also be a little out of date, and so differ by this fraction.
_STALE_TOTAL_TOLERANCE = 1e-2
# A total adds up at least this many rows on average. Empty cells are a weak mark, and so need more.
_MIN_ROWS_PER_TOTAL = {TotalMark.LABEL: 2, TotalMark.EMPTY: 4}
# Among fewer amounts than this, a weak sign of a total is often a coincidence.
_MIN_AMOUNTS_FOR_WEAK_SIGN = 10
# A running sum of whole numbers that are smaller than this on average meets most values by coincidence.
_MIN_MEAN_OF_COUNTS = 20
# A grand total is looked for in this many last rows, which leaves room for a row of averages below it.
_N_LAST_ROWS_CHECKED = 3
# In a block without marked rows, only this many rows are checked for zeros. A lower bound on their count is enough.
_MAX_ROWS_CHECKED_FOR_ZEROS = 1000
# Most running sums pass a row's value within this many rows, and the rest of the block need not be added up.
_N_NEAREST_ROWS = 100

_REMEDY = "Remove all totals and subtotals, or leave them out (in a fit, with where)."


class _MarkedGroup(NamedTuple):
    """The name of a group of rows that may be totals.

    Attributes:
        mark: What makes the rows look like totals.
        end_row_position: The position in the table of a single row at one of its ends. None means all the rows that
            have the mark in a column that is in use.
    """

    mark: TotalMark
    end_row_position: int | None


@dataclass(frozen=True)
class MarkedRows:
    """The sum of one column over a group of rows that look like totals.

    Attributes:
        total: The sum of the column over these rows.
        n_rows: The number of these rows.
        locate_first_in_use: Returns the words for the first of these rows that the model uses, such as "line 12". It is
            None if all of them are left out. It is called only for a message, because a text file must be read again to
            find a line.
        is_subtotal: Whether this is one labelled row at an end of the table, which adds up the rows next to it.
        reveals_subtotals: Whether this is one row at an end of the table, and the rows in use add up to several times
            its value.
    """

    total: float
    n_rows: int
    locate_first_in_use: Callable[[], str] | None
    is_subtotal: bool = False
    reveals_subtotals: bool = False

    def __add__(self, other: "MarkedRows") -> "MarkedRows":
        """Return the sum over the marked rows of two blocks. The flags that concern a single row are dropped."""
        locate_first_in_use = self.locate_first_in_use or other.locate_first_in_use
        return MarkedRows(self.total + other.total, self.n_rows + other.n_rows, locate_first_in_use)


class ColumnSums(NamedTuple):
    """The sums of one numeric column that show whether some rows are totals. The sums of blocks add up by field.

    Attributes:
        total: The sum over all rows.
        n_nonzero: A lower bound on the number of values that are not zero.
        marked: The sum over each group of rows that look like totals.
    """

    total: float
    n_nonzero: int
    marked: dict[_MarkedGroup, MarkedRows]

    def are_totals(self, mark: TotalMark, marked_rows: MarkedRows) -> bool:
        """Return whether some rows that look like totals do add up the other rows of this column.

        The test is on the ratio of their sum to the sum of all other rows. Several marked rows are totals if the ratio
        is a small whole number, since each set of subtotals, such as those by region, adds up every row once. A single
        row is a grand total if the ratio is 1, or is 1/k because the other rows include subtotals. The answer is no if
        too few rows would be added up, since a coincidence is then likely.

        Args:
            mark: What makes the rows look like totals. Empty cells are weaker evidence than a label.
            marked_rows: The number of those rows, and the column's sum over them.
        """
        sum_of_others = self.total - marked_rows.total
        n_others = self.n_nonzero - marked_rows.n_rows
        has_enough_amounts = n_others >= _MIN_AMOUNTS_FOR_WEAK_SIGN
        if sum_of_others * marked_rows.total <= 0:
            return False
        if mark is TotalMark.EMPTY and not has_enough_amounts:
            return False

        # If the marked rows are `ratio` tiers of totals, each other row is added up `ratio` times.
        ratio = marked_rows.total / sum_of_others
        n_rows_added_up = n_others * ratio
        if n_rows_added_up < _MIN_ROWS_PER_TOTAL[mark] * marked_rows.n_rows * (1 - _STALE_TOTAL_TOLERANCE):
            return False
        if marked_rows.n_rows > 1:
            return _is_a_count_of_tiers(ratio)

        # The subtotals under a grand total are among the other rows, if their marks were not seen.
        if has_enough_amounts and _is_a_count_of_tiers(1 / ratio):
            return True
        tolerance = _STALE_TOTAL_TOLERANCE if mark is TotalMark.LABEL else _ROUNDING_TOLERANCE
        return abs(ratio - 1) < tolerance


def _is_a_count_of_tiers(ratio: float) -> bool:
    """Return whether a ratio of two sums is, up to rounding, a whole number from 1 to `_MAX_TIERS`.

    Subtotals give such a ratio, because each tier adds up every row once. A tier is one set of subtotals, such as those
    by region.
    """
    n_tiers = round(ratio)
    return 1 <= n_tiers <= _MAX_TIERS and abs(ratio - n_tiers) < _ROUNDING_TOLERANCE


class ColumnTotaller:
    """The adder of one block's numeric columns, over all rows and over the rows that look like totals.

    Attributes:
        all_rows: The block as it was read, before any row was left out.
        rows_in_use: The rows of that block that are left for the model.
        end_rows: Fetches the first and last rows of the whole table, or is None if the source cannot.
        indices_by_mark: For each mark that occurs, the indices of the block's rows that have it.
    """

    def __init__(
        self, all_rows: Block, rows_in_use: Block, end_rows: EndRows | None, may_be_empty: Sequence[str]
    ) -> None:
        """Find the block's rows that look like totals, by a label or by an empty cell.

        `may_be_empty` names the columns whose missing values the model keeps. Only those are searched for empty cells.
        """
        self.all_rows = all_rows
        self.rows_in_use = rows_in_use
        self.end_rows = end_rows

        indices_by_mark = {
            TotalMark.LABEL: rows_labelled_as_totals(all_rows),
            TotalMark.EMPTY: rows_with_empty_cells(all_rows, may_be_empty),
        }
        self.indices_by_mark = {mark: indices for mark, indices in indices_by_mark.items() if indices.size}
        self._locators = {mark: self._locator(indices) for mark, indices in self.indices_by_mark.items()}

    @cached_property
    def _is_in_use(self) -> Array:
        """Return a mask of the block's rows that are left for the model."""
        if self.rows_in_use.n_rows == self.all_rows.n_rows:
            return np.ones(self.all_rows.n_rows, bool)
        return np.isin(self.all_rows.source_index_array, self.rows_in_use.source_index_array)

    def _locator(self, indices: Array) -> Callable[[], str] | None:
        """Return a function that says where the first of some rows of the block is, such as "data.csv line 12".

        Only rows that the model uses count. Return None if it uses none of the rows at these `indices`.
        """
        indices_in_use = indices[self._is_in_use[indices]]
        if not indices_in_use.size:
            return None
        position_in_table = int(self.all_rows.source_indices[indices_in_use[0]])
        return partial(self.all_rows.describe_row, position_in_table)

    def sums(self) -> dict[str, ColumnSums]:
        """Return, for each numeric column of the block, its sums over all rows and over rows that look like totals."""
        sums = {}
        for name, column in self.all_rows.columns.items():
            values = column
            if isinstance(column, Labels) and column.parsed is not None:
                # Text whose labels have been parsed counts by its values.
                values = column.values
            if isinstance(values, np.ndarray) and values.dtype.kind in "iuf" and values.size:
                sums[name] = self._sums_of_column(values)
        return sums

    def _sums_of_column(self, values: Array) -> ColumnSums:
        """Return the sums of a column's values over all the block's rows, and over each group that looks like totals.

        Values that are missing or infinite count as zero. The result also has a lower bound on the number of values
        that are not zero.
        """
        total = values.sum(dtype=float)
        if not np.isfinite(total):
            values = np.where(np.isfinite(values), values, 0.0)
            total = values.sum()

        marked = {}
        for mark, indices in self.indices_by_mark.items():
            group = _MarkedGroup(mark, end_row_position=None)
            marked[group] = MarkedRows(values[indices].sum(dtype=float), indices.size, self._locators[mark])
        marked.update(self._marked_end_rows(values, total))

        # The sums need only a lower bound on this count, so a block without marked rows is spared a full count.
        values_to_count = values if marked else values[:_MAX_ROWS_CHECKED_FOR_ZEROS]
        return ColumnSums(total, int(np.count_nonzero(values_to_count)), marked)

    def _marked_end_rows(self, values: Array, total: float) -> dict[_MarkedGroup, MarkedRows]:
        """Return those of the block's first row and last few rows that look like totals, each as a group of its own.

        A row counts only if it is also near an end of the whole table. Its mark is a label such as "Total", or empty
        cells, and may be in a column that is not in use. Reading those columns is slow, so it is done only if the row's
        value could be a grand total, or adds up the rows next to it.

        Args:
            values: One numeric column of the block, without missing values.
            total: The sum of those values.
        """
        if self.end_rows is None:
            return {}

        marked = {}
        last_indices = range(max(values.size - _N_LAST_ROWS_CHECKED, 0), values.size)
        for index in sorted({0, *last_indices}):
            value = float(values[index])
            # The column holds the book once as rows, once as the grand total, and once for each tier of subtotals.
            may_be_grand_total = abs(value) > abs(total) / (_MAX_TIERS + 2) > 0
            exceeds_twice_the_mean = value > 2 * total / values.size > 0
            addends = _neighbours_that_add_up_to(index, values) if exceeds_twice_the_mean else np.zeros(0)
            adds_up_neighbours = _is_unlikely_coincidence(addends)
            if not may_be_grand_total and not adds_up_neighbours:
                continue

            position_in_table = int(self.all_rows.source_indices[index])
            mark = mark_of_end_row(position_in_table, self.end_rows())
            if mark is None:
                continue

            marked[_MarkedGroup(mark, position_in_table)] = MarkedRows(
                total=value,
                n_rows=1,
                locate_first_in_use=self._locator(np.array([index])),
                is_subtotal=adds_up_neighbours and mark is TotalMark.LABEL,
                reveals_subtotals=not addends.size and self._rows_in_use_include_subtotals(value, values),
            )
        return marked

    def _rows_in_use_include_subtotals(self, grand_total: float, values: Array) -> bool:
        """Return whether the rows in use add up to a small multiple, two or more, of a supposed grand total.

        They then include subtotals. `values` is the column for all the block's rows, and the grand total must be its
        single largest value.
        """
        values_in_use = values[self._is_in_use]
        multiple = float(values_in_use.sum(dtype=float)) / grand_total
        is_single_largest = np.count_nonzero(values >= grand_total) == 1
        if not is_single_largest or values_in_use.size < _MIN_AMOUNTS_FOR_WEAK_SIGN:
            return False
        rounds_to_two_or_more = multiple > 1.5
        return rounds_to_two_or_more and _is_a_count_of_tiers(multiple)


def _neighbours_that_add_up_to(index: int, values: Array) -> Array:
    """Return the shortest run of values next to `values[index]` whose sum is that value, as if it were a subtotal.

    The sum must match within the share `_ROUNDING_TOLERANCE`. The run goes down from the first row, and up from any
    other row. Zeros are dropped from the result, which is empty if there is no such run.
    """
    target = values[index]
    neighbours = values[1:] if index == 0 else values[index - 1 :: -1]
    if neighbours[:_N_NEAREST_ROWS].sum(dtype=float) > target:
        neighbours = neighbours[:_N_NEAREST_ROWS]

    reaches_target = np.abs(np.cumsum(neighbours, dtype=float) - target) <= _ROUNDING_TOLERANCE * target
    run_length = reaches_target.argmax() + 1 if reaches_target.any() else 0
    run = neighbours[:run_length]
    return run[run != 0]


def _is_unlikely_coincidence(addends: Array) -> bool:
    """Return whether values that add up to another row's value are unlikely to do so by coincidence.

    A pair often does. So do small counts, and small multiples of a quarter, such as exposures in quarters of a year.
    """
    if addends.size <= 2:
        return False
    if addends.mean() >= _MIN_MEAN_OF_COUNTS:
        return True
    in_quarters = 4.0 * addends
    return bool((in_quarters % 1 != 0).any())


def check_for_totals(sums: dict[str, ColumnSums], refuse: bool) -> list[Finding]:
    """Check a table for rows of totals, and return at most one warning.

    A large row that is labelled as a total but does not add up, such as a total of more rows than the table has, only
    ever gives a warning.

    Args:
        sums: For each numeric column, its sums over all the table's rows and over the rows that look like totals.
        refuse: Whether rows that do add up other rows raise an error, in place of a warning.
    """
    warnings = []
    for name, column_sums in sums.items():
        for group, marked_rows in column_sums.marked.items():
            finding = _finding_on_double_counting(name, column_sums, group.mark, marked_rows)
            if finding is not None:
                if refuse:
                    raise finding.as_error()
                return [finding]

            is_labelled_end_row = group.mark is TotalMark.LABEL and group.end_row_position is not None
            if is_labelled_end_row and marked_rows.locate_first_in_use is not None:
                location = Examples(f" ({marked_rows.locate_first_in_use()})")
                doubt = (
                    " is labelled as a total, but it is not the sum of the other rows. If it is no policy, remove it."
                )
                warnings.append(Finding.from_parts(FindingKind.READING, "A row", location, doubt))
    return warnings[:1]


def _finding_on_double_counting(
    name: str, column_sums: ColumnSums, mark: TotalMark, marked_rows: MarkedRows
) -> Finding | None:
    """Return a finding if one column shows that the rows in use include totals or subtotals, and otherwise None.

    Args:
        name: The column's name.
        column_sums: The column's sums over the whole table.
        mark: What makes a group of rows look like totals: a label such as "Total", or empty cells.
        marked_rows: What is known of that group: the column's sum over it, whether it adds up the rows next to it, and
            a function that says where its first row in use is. That function is None if the model uses none of them.
    """
    if marked_rows.locate_first_in_use is None:
        # The marked rows are left out, and do no harm. But they may show that other totals are still in use.
        if not marked_rows.reveals_subtotals:
            return None
        fault = f"A row of totals is left out, but in {name!r} the other rows add up to a multiple of it"
        return Finding(FindingKind.READING, f"{fault}, so they include subtotals. {_REMEDY}")

    # A subtotal adds up the rows next to it, while totals add up the whole column.
    if marked_rows.is_subtotal or column_sums.are_totals(mark, marked_rows):
        # The location is marked as an example from the data, which a saved model leaves out.
        location = Examples(f" ({marked_rows.locate_first_in_use()})")
        fault = f": its {name!r} adds up other rows, which would then count twice. {_REMEDY}"
        return Finding.from_parts(FindingKind.READING, "There is a row of totals", location, fault)
    return None
