"""Rows of totals, which would count the book twice. Such a row has a mark, and its numbers add up other rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mglm.data.block import Block
from mglm.data.columns import Labels
from mglm.findings import Examples, Finding, Kind
from mglm.io.reading.marks import EndRows, Mark, labelled_rows, mark_at_an_end, rows_with_empty_cells
from mglm.numerics import Array

# Each tier of subtotals counts the book once more. SQL's CUBE of three keys has this many.
_MOST_TIERS = 7
# The relative gap that the rounding of amounts can leave. One labelled total may also be a little out of date.
_ROUNDING = 1e-4
_OUT_OF_DATE = 1e-2
# A total adds up at least so many rows on average. Empty cells are a weak mark, and so need more.
_FEWEST_ADDED = {Mark.LABEL: 2, Mark.EMPTY: 4}
# Among fewer amounts, a weak sign of a total is often chance.
_FEWEST_AMOUNTS = 10
# A running sum of whole numbers that are smaller than this meets most values by chance.
_SMALL_COUNT = 20


@dataclass(frozen=True)
class MarkedRows:
    """The sum of one column over `count` rows that share a mark.

    `where` words the place of the first of them that is in use, if any is. It is called only for a message, because a
    text file must be read again to find a line.
    """

    total: float
    count: int
    where: Callable[[], str] | None
    adds_up_its_neighbours: bool = False
    is_repeated_by_the_rows_in_use: bool = False

    def __add__(self, other: "MarkedRows") -> "MarkedRows":
        return MarkedRows(self.total + other.total, self.count + other.count, self.where or other.where)


class ColumnSums(NamedTuple):
    """A column's sum, a lower bound on its number of values that are not zero, and its sums over marked rows.

    The key of `marked` is a mark, with the place of one row at an end of the table, or with None for all such rows.
    """

    total: float
    nonzero: int
    marked: dict[tuple[Mark, int | None], MarkedRows]

    def are_totals(self, mark: Mark, rows: MarkedRows) -> bool:
        """Return whether the marked rows add up to the other rows, once for each tier of subtotals."""
        other_total = self.total - rows.total
        other_count = self.nonzero - rows.count
        if other_total * rows.total <= 0 or (mark is Mark.EMPTY and other_count < _FEWEST_AMOUNTS):
            return False
        ratio = rows.total / other_total
        if other_count * ratio < _FEWEST_ADDED[mark] * rows.count * (1 - _OUT_OF_DATE):
            return False
        if rows.count > 1:
            return _is_a_count_of_tiers(ratio)
        # The subtotals under a grand total are among the other rows, if their marks were not seen.
        has_subtotals = other_count >= _FEWEST_AMOUNTS and _is_a_count_of_tiers(1 / ratio)
        return has_subtotals or abs(ratio - 1) < (_OUT_OF_DATE if mark is Mark.LABEL else _ROUNDING)


def _is_a_count_of_tiers(ratio: float) -> bool:
    return 1 <= round(ratio) <= _MOST_TIERS and abs(ratio - round(ratio)) < _ROUNDING


class ColumnTotaller:
    """Adds up the columns of one block, over all rows and over those with a mark.

    `used` has the block's rows that are left to fit. `may_be_empty` are the columns whose empty cells are kept.
    """

    def __init__(self, given: Block, used: Block, end_rows: EndRows | None, may_be_empty: Sequence[str]) -> None:
        self.given = given
        self.used = used
        self.end_rows = end_rows
        marked = {Mark.LABEL: labelled_rows(given), Mark.EMPTY: rows_with_empty_cells(given, may_be_empty)}
        self.marked = {mark: (rows, self._where(rows)) for mark, rows in marked.items() if rows.size}

    @cached_property
    def _is_in_use(self) -> Array:
        if self.used.size == self.given.size:
            return np.ones(self.given.size, bool)
        return np.isin(self.given.place_array, self.used.place_array)

    def _where(self, rows: Array) -> Callable[[], str] | None:
        in_use = rows[self._is_in_use[rows]]
        return partial(self.given.origin, int(self.given.places[in_use[0]])) if in_use.size else None

    def sums(self) -> dict[str, ColumnSums]:
        """Return the sums of each column of numbers."""
        sums = {}
        for name, column in self.given.columns.items():
            values = column.values if isinstance(column, Labels) and column.spelt is not None else column
            if isinstance(values, np.ndarray) and values.dtype.kind in "iuf" and values.size:
                sums[name] = self._sums(values)
        return sums

    def _sums(self, values: Array) -> ColumnSums:
        total = values.sum(dtype=float)
        if not np.isfinite(total):
            values = np.where(np.isfinite(values), values, 0.0)
            total = values.sum()
        marked: dict[tuple[Mark, int | None], MarkedRows] = {
            (mark, None): MarkedRows(values[rows].sum(dtype=float), rows.size, where)
            for mark, (rows, where) in self.marked.items()
        }
        marked.update(self._at_the_ends(values, total))
        nonzero = np.count_nonzero(values if marked else values[:1000])
        return ColumnSums(total, int(nonzero), marked)

    def _at_the_ends(self, values: Array, total: float) -> Iterator[tuple[tuple[Mark, int], MarkedRows]]:
        """Yield the marked ones among the table's first row and last three, which leaves room for a row of averages.

        Their marks may be in columns that are not in use. Those are read only where the numbers could be totals.
        """
        if self.end_rows is None:
            return
        for row in sorted({0, *range(max(values.size - 3, 0), values.size)}):
            value = float(values[row])
            may_be_the_grand_total = abs(value) > abs(total) / (_MOST_TIERS + 2) > 0
            is_twice_the_mean = value > 2 * total / values.size > 0
            group = _group_beside(row, values) if is_twice_the_mean else np.zeros(0)
            is_a_subtotal = _is_hardly_chance(group)
            place = int(self.given.places[row])
            mark = mark_at_an_end(place, self.end_rows()) if may_be_the_grand_total or is_a_subtotal else None
            if mark is None:
                continue
            rows = MarkedRows(
                value,
                1,
                self._where(np.array([row])),
                adds_up_its_neighbours=is_a_subtotal and mark is Mark.LABEL,
                is_repeated_by_the_rows_in_use=not group.size and self._rows_in_use_repeat(value, values),
            )
            yield (mark, place), rows

    def _rows_in_use_repeat(self, grand_total: float, values: Array) -> bool:
        """Return whether the rows in use add up to the grand total several times."""
        in_use = values[self._is_in_use]
        times = float(in_use.sum(dtype=float)) / grand_total
        is_largest = np.count_nonzero(values >= grand_total) == 1
        return bool(is_largest and in_use.size >= _FEWEST_AMOUNTS and times > 1.5 and _is_a_count_of_tiers(times))


def _group_beside(row: int, values: Array) -> Array:
    """Return the nearest values that add up to a row's value, without zeros. There may be no such values."""
    neighbours = values[1:] if row == 0 else values[row - 1 :: -1]
    # Most values are reached within a few rows, and the rest of the block need not be added up.
    nearest = neighbours[:100] if neighbours[:100].sum(dtype=float) > values[row] else neighbours
    matches = np.abs(np.cumsum(nearest, dtype=float) - values[row]) <= _ROUNDING * values[row]
    group = nearest[: matches.argmax() + 1 if matches.any() else 0]
    return group[group != 0]


def _is_hardly_chance(group: Array) -> bool:
    """Return whether a group is more than a pair or small counts. Quarters of a year are such counts too."""
    return group.size > 2 and bool(group.mean() >= _SMALL_COUNT or (4.0 * group % 1).any())


def doubts(sums: dict[str, ColumnSums], refuse: bool) -> list[Finding]:
    """Raise if marked rows add up other rows, or without `refuse` return a warning.

    A large row that has a label but does not add up, such as a total of more rows than the table has, only warns.
    """
    warnings = []
    for name, column in sums.items():
        for (mark, place), rows in column.marked.items():
            if fault := _fault(name, column, mark, rows):
                if refuse:
                    raise fault.as_error()
                return [fault]
            if rows.where is not None and mark is Mark.LABEL and place is not None:
                doubt = (
                    " is labelled as a total, but it is not the sum of the other rows. If it is no policy, remove it."
                )
                warnings.append(Finding.of(Kind.READING, "A row", Examples(f" ({rows.where()})"), doubt))
    return warnings[:1]


def _fault(name: str, column: ColumnSums, mark: Mark, rows: MarkedRows) -> Finding | None:
    remedy = "Remove all totals and subtotals, or leave them out (in a fit, with where)."
    if rows.where is None and rows.is_repeated_by_the_rows_in_use:
        fault = f"A row of totals is left out, but in {name!r} the other rows add up to a multiple of it"
        return Finding(Kind.READING, f"{fault}, so they include subtotals. {remedy}")
    if rows.where is not None and (rows.adds_up_its_neighbours or column.are_totals(mark, rows)):
        fault = f": its {name!r} adds up other rows, which would then count twice. {remedy}"
        return Finding.of(Kind.READING, "There is a row of totals", Examples(f" ({rows.where()})"), fault)
    return None
