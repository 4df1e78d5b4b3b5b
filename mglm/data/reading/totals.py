"""Rows of totals, which a spreadsheet adds to a table and which would count the book twice."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mglm.data.block import Block
from mglm.data.columns import Labels
from mglm.errors import MglmError
from mglm.numerics import Array

_WORDS = r"(?:sub-?)?totals?|sum|totaal|totale|summe|gesamt(?:summe|ergebnis)?|ergebnis"
_TOTAL = re.compile(rf"(?:grand |overall |book )?(?:{_WORDS})(?: g[eé]n[eé]ral| \(.*\))?", re.IGNORECASE)
_PARTIAL = re.compile(rf"^(?:{_WORDS})\b(?! loss| insured)|\b(?:{_WORDS}):?$", re.IGNORECASE)
# One of fewer amounts can be the sum of the others by chance, so it takes a label too.
_ENOUGH = 10
# Subtotals come from spreadsheets: they show in the first rows, and among the labels of a small factor.
_FIRST_ROWS, _MANY_GROUPS, _MOST_LABELS = 20_000, 12, 2000

# A row's place is worded only for a message, since a text file must be read again to find its line.
_Place = Callable[[], str]


def ends_in_a_total(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the last of these rows has a label such as Total, which is not a level of the rows above it."""
    return any(
        _TOTAL.fullmatch(cell.strip(" :*")) and not any(cell in row[i : i + 1] for row in rows[:-1])
        for i, cell in enumerate(rows[-1] if rows else ())
    )


@dataclass(frozen=True)
class _Suspect:
    """`notes` is the sum of the rows after it, such as one of averages."""

    value: float
    notes: float
    where: _Place


@dataclass(frozen=True)
class Sum:
    """A column's sum over all rows, and over the `labelled` ones. `amounts` counts enough of those that are not zero.

    Among the rows in use, `suspects` are large enough within their blocks to be the total, and `where` has a label.
    """

    rows: int
    total: float
    amounts: int
    whole: bool
    suspects: tuple[_Suspect, ...]
    labelled_rows: int
    labelled: float
    where: _Place | None

    def __add__(self, other: "Sum") -> "Sum":
        return Sum(
            self.rows + other.rows,
            self.total + other.total,
            self.amounts + other.amounts,
            self.whole and other.whole,
            tuple(sorted(self.suspects + other.suspects, key=lambda suspect: suspect.value)[-2:]),
            self.labelled_rows + other.labelled_rows,
            self.labelled + other.labelled,
            self.where or other.where,
        )

    def row_of_totals(self) -> str | None:
        for suspect in self.suspects if self.amounts > _ENOUGH else ():
            gaps = np.abs(self.total - 2 * suspect.value - np.array([0, suspect.notes]))
            if (gaps <= _rounding(suspect.value, self.whole)).any():
                return suspect.where()
        # Each tier of subtotals repeats the book once more. A level that is really called Total has many rows.
        others = self.total - self.labelled
        tiers = self.labelled / others if others and 3 * self.labelled_rows <= self.rows else 0.0
        leeway = 1e-2 if self.labelled_rows == 1 else 1e-4
        adds_up = round(tiers) in (1, 2, 3, 4) and abs(tiers - round(tiers)) < leeway
        return self.where() if adds_up and self.where is not None else None


def _rounding(total: Array | float, whole: bool) -> Array | float:
    """How far a total may be from the sum of amounts that were rounded after it was taken."""
    return 0.0 if whole else 1e-5 * np.abs(total)


class Totals:
    """Looks for totals in one block. `used` has those of its rows that are left to fit."""

    def __init__(self, given: Block, used: Block, footer: int | None, responses: Iterable[str]) -> None:
        self.given, self.used, self.responses = given, used, responses
        masks = [
            column.recoded([bool(_PARTIAL.search(label)) for label in column.labels], False)
            for column in given.columns.values()
            if isinstance(column, Labels) and len(column.labels) <= _MOST_LABELS and _mentions_totals(column.labels)
        ]
        self.footer = [given.size - 1] if given.size and given.places[-1] == footer else []
        self.labelled = sorted({*self.footer, *(row for mask in masks for row in np.flatnonzero(mask).tolist())})

    def _in_use(self, rows: Iterable[int]) -> list[int]:
        given, used, rows = self.given, self.used, list(rows)
        if not rows or used.size == given.size:
            return rows
        return np.array(rows)[np.isin([given.places[i] for i in rows], used.places)].tolist()

    def _place(self, row: int) -> _Place:
        return partial(self.given.origin, self.given.places[row])

    def footer_in_use(self) -> list[str]:
        return [self._place(row)() for row in self._in_use(self.footer)]

    def sums(self) -> dict[str, Sum]:
        """For each column of numbers. Subtotals without labels are refused here."""
        columns = ((name, self._numbers(name)) for name in self.given.columns)
        return {name: self._sum(name, values) for name, values in columns if values.size}

    def _numbers(self, name: str) -> Array:
        """Empty for a column of anything else."""
        column = self.given.columns[name]
        values = column.values if isinstance(column, Labels) and column.spelt is not None else column
        return values if isinstance(values, np.ndarray) and values.dtype.kind in "iuf" else np.zeros(0)

    def _is_a_policy(self, row: int) -> bool:
        """A fleet may have the exposure of all the rest, but a total also has more claims than any other row."""
        return any((claims := self._numbers(name)).size and (claims > claims[row]).any() for name in self.responses)

    def _sum(self, name: str, values: Array) -> Sum:
        if not np.isfinite(total := values.sum(dtype=float)):
            total = (values := np.where(np.isfinite(values), values, 0.0)).sum()
        first, size = values[:_FIRST_ROWS], values.size
        whole = first.dtype.kind != "f" or all((some == np.floor(some)).all() for some in (first[:100], first))
        if self.given.places[0] == 0 and (rows := self._in_use(_subtotals(first, whole))):
            fault = f"{name!r} has rows of subtotals, which count other rows again"
            remedy = "Remove them, or leave them out (in a fit, with where)."
            self.given.refuse(np.isin(np.arange(size), rows), fault, remedy, values)
        # Totals stand first or last, but for a note or two.
        large = self._in_use(i for i in sorted({0, *range(max(size - 3, 0), size)}) if values[i] >= 0.45 * total > 0)
        # Where signs cancel, as in a bonus or malus, any row can be half of the sum.
        large = [i for i in large if np.abs(values).sum() < 1.5 * total and not self._is_a_policy(i)]
        suspects = [_Suspect(values[i], values[i + 1 :].sum() * (i > 0), self._place(i)) for i in large]
        amounts = np.count_nonzero(values[:1000])
        amounts = amounts if amounts > _ENOUGH else np.count_nonzero(values)
        labelled = len(self.labelled), values[self.labelled].sum(dtype=float)
        where = next(map(self._place, self._in_use(self.labelled)), None)
        return Sum(size, total, int(amounts), whole, (*suspects,), *labelled, where)


def _mentions_totals(labels: Sequence[str]) -> bool:
    text = "\n".join(labels).lower()
    return any(part in text for part in ("tota", "sum", "gesamt", "ergebnis"))


def _subtotals(values: Array, whole: bool) -> list[int]:
    """Subtotals stand below their groups, or in a pivot table above them; a grand total may come before them."""
    rows, mean = range(values.size), values.mean()
    headed = values.size < _FIRST_ROWS and values[:2].max() > mean
    for step in (1, -1) if headed else (1,):
        for start in (0, 1) if values[::step][0] > mean * values.size / 4 else (0,):
            if found := _ends_of_groups(values[::step][start:], whole, values.size == _FIRST_ROWS):
                return [rows[::step][start + i] for i in found]
    return []


def _within_reach(values: Array) -> Array:
    """Enough of the first rows to hold the first subtotals, since no group adds up to more than the largest value."""
    reach = 2.1 * _MANY_GROUPS * values.max(initial=0) if values.min(initial=0) >= 0 else np.inf
    return next((values[:count] for count in (256, 2048) if values[:count].sum(dtype=float) > reach), values)


def _ends_of_groups(values: Array, whole: bool, cut_off: bool) -> list[int]:
    """Rows that are each the sum of those since the one before, if such rows run from the top to the end."""
    size, values = values.size, _within_reach(values)
    running = np.cumsum(values, dtype=float)
    # The first subtotal is half of the running sum. Most columns have no such row, and end here.
    large = np.flatnonzero(running <= 2.001 * values)
    if not (running[large] > 1.999 * np.abs(values[large])).any():
        return []
    # A subtotal and the rows that it adds up both stand on this much.
    below, leeway = np.where(values > 0, running - 2.0 * values, np.nan), _rounding(values, whole)
    rows: list[int] = []
    while len(rows) < _MANY_GROUPS:
        start, base = (rows[-1] + 1, running[rows[-1]]) if rows else (0, 0.0)
        if not (found := np.flatnonzero((np.abs(below - base) <= leeway)[start:])).size:
            break
        rows.append(start + int(found[0]))
    covered = rows[-1] + 1 if rows else 0
    to_the_end = covered >= (size / 2 if cut_off else size - 2)
    # Among small counts, one is often the sum of a few.
    telling = np.count_nonzero(values[:covered]) - len(rows) >= max(_ENOUGH, 4 * len(rows))
    # Where signs cancel, the running sum wanders back to any level by chance.
    telling &= np.abs(values[:covered]).sum() < 1.5 * values[:covered].sum()
    return rows if len(rows) > 1 and telling and (to_the_end or len(rows) == _MANY_GROUPS) else []


def doubts(sums: dict[str, Sum], footers: list[str], refuse: bool) -> list[str]:
    """Raises for rows that add up, or words a warning if `refuse` is false or the last row only has the label."""
    for name, column in sums.items():
        if (where := column.row_of_totals()) is not None:
            text = (
                f"There is a row of totals ({where}): its {name!r} adds up other rows, which would then count twice. "
                "Remove all such rows, or leave them out (in a fit, with where)."
            )
            if refuse:
                raise MglmError(text)
            return [text]
    return [
        f"The last row ({where}) is labelled as a total, but was read as a policy. If it is none, remove it."
        for where in footers
    ]
