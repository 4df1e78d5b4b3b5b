"""Rows of totals, which would count the book twice. Such a row has a mark, and its numbers add up other rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mglm.data.block import Block
from mglm.data.columns import Labels
from mglm.data.reading.marks import EndRows, Mark, labelled_rows, mark_at_an_end, rows_with_empty_cells
from mglm.findings import Examples, Finding, Kind
from mglm.numerics import Array

# Each tier of subtotals counts the book once more.
_MOST_TIERS = 4
# The relative gap that the rounding of amounts can leave. One labelled total may also be a little out of date.
_ROUNDING = 1e-4
_OUT_OF_DATE = 1e-2
# Empty cells are a weak mark, and one of a few amounts can be the sum of the others by chance.
_FEWEST_AMOUNTS = 10
# A subtotal beside its group adds up at least so many amounts.
_FEWEST_IN_A_GROUP = 3


@dataclass(frozen=True)
class MarkedRows:
    """The sum of one column over some rows that share a mark. `amounts` counts those that are not zero.

    `where` words the place of the first such row that is in use. It is called only for a message, because a text file
    must be read again to find a line.
    """

    total: float
    amounts: int
    where: Callable[[], str] | None
    adds_up_its_neighbours: bool = False

    def __add__(self, other: "MarkedRows") -> "MarkedRows":
        return MarkedRows(self.total + other.total, self.amounts + other.amounts, self.where or other.where)


class ColumnSums(NamedTuple):
    """A column's sum, a lower bound on its number of amounts that are not zero, and its sums over marked rows.

    The key of `marked` is a mark, with the place of one row at an end of the table, or with None for all such rows.
    """

    total: float
    amounts: int
    marked: dict[tuple[Mark, int | None], MarkedRows]

    def agrees(self, mark: Mark, rows: MarkedRows) -> bool:
        """Return whether the marked rows add up to the other rows, once for each tier of subtotals."""
        if rows.adds_up_its_neighbours:
            return True
        other_total = self.total - rows.total
        other_amounts = self.amounts - rows.amounts
        fewest = 2 * rows.amounts if mark is Mark.LABEL else max(4 * rows.amounts, _FEWEST_AMOUNTS)
        if other_amounts < fewest or other_total * rows.total <= 0:
            return False
        tiers = rows.total / other_total
        if rows.amounts == 1:
            # The subtotals under a grand total may be among the other rows, if their marks were not seen.
            tiers = max(tiers, 1 / tiers)
        leeway = _OUT_OF_DATE if mark is Mark.LABEL and rows.amounts == 1 else _ROUNDING
        return 1 <= round(tiers) <= _MOST_TIERS and abs(tiers - round(tiers)) < leeway


class Totals:
    """Adds up the columns of one block, over all rows and over those with a mark.

    `used` has the block's rows that are left to fit. `may_be_empty` are the columns whose empty cells are kept.
    """

    def __init__(self, given: Block, used: Block, end_rows: EndRows | None, may_be_empty: Sequence[str]) -> None:
        self.given = given
        self.used = used
        self.end_rows = end_rows
        marked = {Mark.LABEL: labelled_rows(given), Mark.EMPTY: rows_with_empty_cells(given, may_be_empty)}
        self.marked = {mark: (rows, self._where(rows)) for mark, rows in marked.items() if rows.size}

    def _where(self, rows: Array) -> Callable[[], str] | None:
        places = np.asarray(replace(self.given, columns={}).take(rows).places)
        if self.used.size < self.given.size:
            places = places[np.isin(places, self.used.places)]
        return partial(self.given.origin, int(places[0])) if places.size else None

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
            (mark, None): MarkedRows(values[rows].sum(dtype=float), int(np.count_nonzero(values[rows])), where)
            for mark, (rows, where) in self.marked.items()
        }
        marked.update(self._at_the_ends(values, total))
        amounts = np.count_nonzero(values if marked else values[:1000])
        return ColumnSums(total, int(amounts), marked)

    def _at_the_ends(self, values: Array, total: float) -> Iterator[tuple[tuple[Mark, int], MarkedRows]]:
        """Yield the marked ones among the first row and the last three, which leaves room for a row of averages.

        Their marks may be in columns that are not in use. Those are read only where the numbers could be totals.
        """
        if self.end_rows is None:
            return
        for row in sorted({0, *range(max(values.size - 3, 0), values.size)}):
            value = float(values[row])
            is_large = (_MOST_TIERS + 2) * abs(value) > abs(total) > 0
            neighbours = values[1:] if row == 0 else values[row - 1 :: -1]
            is_a_sum = value > 2 * total / values.size > 0 and _is_a_running_sum(value, neighbours)
            place = int(self.given.places[row])
            mark = mark_at_an_end(place, self.end_rows()) if is_large or is_a_sum else None
            if mark is not None:
                yield (mark, place), MarkedRows(value, 1, self._where(np.array([row])), is_a_sum and mark is Mark.LABEL)


def _is_a_running_sum(value: float, neighbours: Array) -> bool:
    """Return whether the value is the sum of the nearest few or more of its neighbours, as a subtotal is."""
    # Most values are reached within a few rows, and the rest of the block need not be added up.
    nearest = neighbours[:100] if neighbours[:100].sum(dtype=float) > value else neighbours
    matches = np.abs(np.cumsum(nearest, dtype=float) - value) <= _ROUNDING * value
    return bool(matches.any() and np.count_nonzero(nearest[: matches.argmax() + 1]) >= _FEWEST_IN_A_GROUP)


def doubts(sums: dict[str, ColumnSums], refuse: bool) -> list[Finding]:
    """Raise if marked rows add up other rows, or without `refuse` return a warning.

    A large row that has a label but does not add up, such as a total of more rows than the table has, only warns.
    """
    warnings = []
    for name, column in sums.items():
        for (mark, place), rows in column.marked.items():
            if rows.where is None:
                continue
            if column.agrees(mark, rows):
                finding = Finding.of(
                    Kind.READING,
                    "There is a row of totals",
                    Examples(f" ({rows.where()})"),
                    f": its {name!r} adds up other rows, which would then count twice. Remove all such rows, or leave "
                    "them out (in a fit, with where).",
                )
                if refuse:
                    raise finding.as_error()
                return [finding]
            if mark is Mark.LABEL and place is not None:
                finding = Finding.of(
                    Kind.READING,
                    "A row",
                    Examples(f" ({rows.where()})"),
                    " is labelled as a total, but it is not the sum of the other rows. It was read as a policy. If it "
                    "is not one, remove it.",
                )
                warnings.append(finding)
    return warnings[:1]
