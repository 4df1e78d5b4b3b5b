"""Rows of totals, which a spreadsheet adds to a table and which would double the book."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mglm.data.block import Block
from mglm.data.columns import Labels
from mglm.errors import MglmError
from mglm.numerics import Array

_TOTAL = re.compile(
    r"(?:grand |overall |book )?(?:totals?|sum)(?: g[eé]n[eé]ral| \(.*\))?"
    r"|totaal|totale|summe|gesamt(?:summe|ergebnis)?",
    re.IGNORECASE,
)
# One of fewer amounts can be the sum of the others by chance, so it takes a label too.
_ENOUGH = 10
# Subtotals come from spreadsheets, and show in their first rows.
_FIRST_ROWS, _MANY_GROUPS = 20_000, 12
_REMEDY = "Remove it, or leave it out with where."


def ends_in_a_total(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the last of these rows has a label such as Total, which is not a level of the rows above it."""
    return any(
        _TOTAL.fullmatch(cell.strip(" :*")) and not any(cell in row[i : i + 1] for row in rows[:-1])
        for i, cell in enumerate(rows[-1] if rows else ())
    )


@dataclass(frozen=True)
class _Suspect:
    value: float
    where: str
    labelled: bool


@dataclass(frozen=True)
class Sum:
    """A column's sum over all rows; `amounts` counts at least enough of them that are not zero.

    `suspects` are rows in use that are labelled as the total, or are large enough within their blocks.
    """

    total: float
    amounts: int
    whole: bool
    suspects: tuple[_Suspect, ...]

    def __add__(self, other: "Sum") -> "Sum":
        suspects = sorted(self.suspects + other.suspects, key=lambda suspect: (suspect.labelled, suspect.value))[-2:]
        return Sum(self.total + other.total, self.amounts + other.amounts, self.whole and other.whole, (*suspects,))

    def is_total(self, suspect: _Suspect) -> bool:
        gap = abs(self.total - 2 * suspect.value)
        if suspect.labelled:
            return suspect.value != 0 and gap <= 0.01 * abs(suspect.value)
        return self.amounts > _ENOUGH and bool(gap <= _rounding(suspect.value, self.whole))


def _rounding(total: Array | float, whole: bool) -> Array | float:
    """How far a total may be from the sum of amounts that were rounded after it was taken."""
    return 0.0 if whole else 1e-5 * np.abs(total)


def sums_of(given: Block, used: Block, footer: int | None) -> dict[str, Sum]:
    """For each column of numbers. `used` has the rows that are left to fit; subtotals among them are refused."""
    sums = {}
    for name, column in given.columns.items():
        values = column.values if isinstance(column, Labels) and column.spelt is not None else column
        if isinstance(values, np.ndarray) and values.dtype.kind in "iuf" and values.size:
            sums[name] = _sum(name, values, given, used, footer)
    return sums


def _sum(name: str, values: Array, given: Block, used: Block, footer: int | None) -> Sum:
    def in_use(rows: Iterable[int]) -> list[int]:
        return [i for i in rows if used.size == given.size or given.places[i] in used.places]

    if not np.isfinite(total := values.sum(dtype=float)):
        total = (values := np.where(np.isfinite(values), values, 0.0)).sum()
    first = values[:_FIRST_ROWS]
    whole = first.dtype.kind != "f" or all((some == np.floor(some)).all() for some in (first[:100], first))
    if given.places[0] == 0 and (rows := in_use(_subtotals(first, whole))):
        fault = f"{name!r} has rows of subtotals, which count the rows above them again"
        given.refuse(np.isin(np.arange(given.size), rows), fault, "Remove them, or leave them out with where.", values)
    # Totals stand first or last, but for a note or two.
    ends = sorted({0, *range(max(values.size - 3, 0), values.size)})
    large = in_use(i for i in ends if given.places[i] == footer or values[i] >= 0.49 * total > 0)
    suspects = (_Suspect(values[i], given.origin(given.places[i]), given.places[i] == footer) for i in large)
    amounts = np.count_nonzero(values[:1000])
    return Sum(total, int(amounts if amounts > _ENOUGH else np.count_nonzero(values)), whole, tuple(suspects))


def _subtotals(values: Array, whole: bool) -> list[int]:
    """Rows that are each the sum of those since the one before, if such rows run from the top to the end."""
    running = np.cumsum(values, dtype=float)
    # A subtotal and the rows that it adds up both stand on this much.
    below, leeway = np.where(values > 0, running - 2.0 * values, np.nan), _rounding(values, whole)
    rows: list[int] = []
    while len(rows) < _MANY_GROUPS:
        start, base = (rows[-1] + 1, running[rows[-1]]) if rows else (0, 0.0)
        if not (found := np.flatnonzero((np.abs(below - base) <= leeway)[start:])).size:
            break
        rows.append(start + int(found[0]))
    covered = rows[-1] + 1 if rows else 0
    to_the_end = covered >= (values.size - 2 if values.size < _FIRST_ROWS else values.size / 2)
    # Among small counts, one is often the sum of a few.
    telling = np.count_nonzero(values[:covered]) - len(rows) >= max(_ENOUGH, 4 * len(rows))
    return rows if len(rows) > 1 and telling and (to_the_end or len(rows) == _MANY_GROUPS) else []


def doubts(sums: dict[str, Sum], refuse: bool) -> list[str]:
    """Raises for a row that adds up, or words a warning if `refuse` is false or the row only has the label."""
    for name, column in sums.items():
        for suspect in filter(column.is_total, column.suspects):
            text = (
                f"One row ({suspect.where}) is a row of totals: its {name!r}, {suspect.value:,.10g}, is the sum of "
                f"all the others, so the book would count twice. {_REMEDY}"
            )
            if refuse:
                raise MglmError(text)
            return [text]
    labelled = [suspect.where for column in sums.values() for suspect in column.suspects if suspect.labelled]
    return [
        f"The last row ({where}) is labelled as a total, and was read as a policy. If it is one: {_REMEDY}"
        for where in labelled[:1]
    ]
