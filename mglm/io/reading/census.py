"""What the cells of a column of text look like. Censuses add up, so no chunk or partition judges for itself."""

from dataclasses import dataclass
from enum import IntFlag, auto
from functools import cached_property, reduce
from operator import or_

import numpy as np
import pandas as pd

from mglm.data.block import Block
from mglm.data.columns import TRUTHS
from mglm.io.reading import calendar, numbers
from mglm.io.reading.patterns import TextCells, any_of
from mglm.numerics import Array

# These are missing among numbers, dates and truth values. In a factor, only an empty cell is.
MISSING = ["", "NA", "N/A", "n/a", "NaN", "nan", "NaT", "<NA>", "NULL", "null", "\\N", "#N/A"]
_EXCEL_ERRORS = ["#DIV/0!", "#REF!", "#VALUE!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!"]
# A workbook knows its errors, even those that text could not tell from a label.
MARKED_ERROR = "Excel's "
_MOST_SPELLINGS = 2000
# Up to this many distinct values, numbers that are written as text may well be meant as levels.
_MOST_LEVELS = 20


class Look(IntFlag):
    """What one cell can be. A cell with none of these is a word."""

    ABSENT = auto()
    ERROR = auto()
    TRUTH = auto()
    # A number if the decimal mark is a point; if it is a comma.
    POINT = auto()
    COMMA = auto()
    # A date if the day comes first; if the month does.
    DAY_FIRST = auto()
    MONTH_FIRST = auto()

    # The rest qualify those above. `STAND_IN` is a dot for a missing value or a dash for zero, and
    # `LOOK_UP` is Excel's #N/A.
    STAND_IN = auto()
    BLANK = auto()
    LOOK_UP = auto()
    TRUE_OR_FALSE = auto()
    DRESSED = auto()
    HAS_POINT = auto()
    HAS_COMMA = auto()
    PADDED = auto()
    ENGLISH_MONEY = auto()
    LEADING_ZERO = auto()
    TOO_LONG = auto()
    SWAPPABLE = auto()
    NO_DAY = auto()
    DISPUTED_YEAR = auto()

    NUMBER = POINT | COMMA
    DATE = DAY_FIRST | MONTH_FIRST
    SEPARATED = HAS_POINT | HAS_COMMA


NONE = Look(0)
_SPECIAL = {
    any_of(MISSING).replace("\\", r"\\"): Look.ABSENT,
    "": Look.BLANK,
    "#N/A": Look.LOOK_UP,
    "[.]": Look.ABSENT | Look.STAND_IN,
    numbers.DASH: Look.NUMBER | Look.STAND_IN,
    f"{any_of(_EXCEL_ERRORS)}|{MARKED_ERROR}.*": Look.ERROR,
    f"(?i:{any_of(list(TRUTHS))})": Look.TRUTH,
    "(?i:true|false)": Look.TRUE_OR_FALSE,
}


def looks_of(cells: TextCells, held: Array | None = None) -> Array:
    """The `Look` of each cell. `held` are the numbers that the source held as such, with NaN for text."""
    looks = np.zeros(len(cells), np.int32)
    typed = np.zeros(len(cells), bool) if held is None else ~np.isnan(held)
    looks[typed] = Look.NUMBER

    def mark(look: Look, pattern: str, among: Array) -> Array:
        found = cells.match(pattern, among)
        looks[found] |= look.value
        return found

    text = ~typed
    plain = mark(Look.POINT, numbers.PLAIN["."], text) | mark(Look.COMMA, numbers.PLAIN[","], text)
    rest = text & ~plain
    dressed = mark(Look.POINT, numbers.DRESSED["."], rest) | mark(Look.COMMA, numbers.DRESSED[","], rest)
    looks[dressed] |= Look.DRESSED.value
    if (numeric := plain | dressed).any():
        mark(Look.HAS_POINT, ".*[.].*", numeric)
        mark(Look.HAS_COMMA, ".*,.*", numeric)
        mark(Look.LEADING_ZERO, "0[0-9].*", plain)
        mark(Look.TOO_LONG, "[0-9]{16,}", plain)
        two_ways = has(looks, Look.POINT) & has(looks, Look.COMMA) & has(looks, Look.SEPARATED)
        mark(Look.PADDED, ".*0[^0-9]*", two_ways)
        mark(Look.ENGLISH_MONEY, numbers.ENGLISH_MONEY, two_ways & dressed)
    special = cells.match("|".join(_SPECIAL), rest & ~dressed)
    for pattern, look in _SPECIAL.items() if special.any() else ():
        mark(look, pattern, special)
    if (likely := np.flatnonzero(cells.match(calendar.LIKELY, looks == 0))).size:
        looks[likely] = _looks_of_dates(calendar.Spellings([cells.texts[i] for i in likely.tolist()]))
    return looks


def _looks_of_dates(found: calendar.Spellings) -> Array:
    by_day, by_month = ~np.isnat(found.day_first), ~np.isnat(found.month_first)
    looks = {
        Look.DAY_FIRST: by_day,
        Look.MONTH_FIRST: by_month,
        Look.SWAPPABLE: by_day & by_month & (found.day_first != found.month_first),
        Look.NO_DAY: ~found.has_day,
        Look.DISPUTED_YEAR: found.disputed_year,
    }
    return sum(look.value * mask for look, mask in looks.items()) * (by_day | by_month)


def has(looks: Array, look: Look) -> Array:
    return looks & look.value != 0


def looked_at(block: Block, name: str) -> tuple[TextCells, Array]:
    """A column's distinct cells, with their looks."""
    column = block.labels(name)
    cells = TextCells(column.labels)
    return block.remember(("looks", name), lambda: (cells, looks_of(cells, column.held)))


@dataclass(frozen=True)
class Census:
    """Rows, with an example, by look. `spellings` are the distinct numbers and dates, unless they are very many.

    `units` has an example of each currency, of a percentage and of a number without either. `sources` are the kinds
    of labels that the cells came as.
    """

    looks: dict[int, tuple[int, str]]
    spellings: frozenset[str] | None
    units: dict[str, str]
    sources: frozenset[str]

    @classmethod
    def of(cls, block: Block, name: str) -> "Census":
        column, (cells, looks) = block.labels(name), looked_at(block, name)
        labels = column.labels
        if looks.any():
            rows = np.bincount(column.codes.astype(np.intp) + 1, minlength=len(labels) + 1)[1:]
        else:
            # Words are only ever counted together.
            rows = np.zeros(len(labels), np.intp)
            rows[:1] = np.count_nonzero(column.codes >= 0)
        found = {}
        for look in pd.unique(looks[rows > 0]).tolist():
            own = np.where(looks == look, rows, 0)
            found[look] = (int(own.sum()), labels[int(own.argmax())].strip())
        valued = np.flatnonzero(has(looks, Look.NUMBER | Look.DATE) & (rows > 0))
        spellings = frozenset(labels[i].strip() for i in valued.tolist()) if valued.size <= _MOST_SPELLINGS else None
        return cls(found, spellings, _units(cells, looks * (rows > 0), column.held), frozenset([column.kind]))

    def __add__(self, other: "Census") -> "Census":
        looks = dict(self.looks)
        for look, (rows, example) in other.looks.items():
            known, first = looks.get(look, (0, example))
            looks[look] = (known + rows, first)
        spellings = None if self.spellings is None or other.spellings is None else self.spellings | other.spellings
        few = spellings is not None and len(spellings) <= _MOST_SPELLINGS
        return Census(looks, spellings if few else None, other.units | self.units, self.sources | other.sources)

    @property
    def untyped(self) -> bool:
        """Whether the source has only text, so that digits in it do not mean that someone chose text."""
        return "cells" in self.sources

    @property
    def declared(self) -> bool:
        """Whether someone has made the column a categorical."""
        return self.sources <= {"declared", "category"}

    def _having(self, each: tuple[Look, ...], but: Look) -> list[tuple[int, str]]:
        wanted, unwanted = [look.value for look in each], but.value
        return [seen for look, seen in self.looks.items() if all(look & w for w in wanted) and not look & unwanted]

    def rows(self, *each: Look, but: Look = NONE) -> int:
        """The rows that have some part of `each` look, and no part of `but`."""
        return sum(rows for rows, _ in self._having(each, but))

    def example(self, *each: Look, but: Look = NONE) -> str:
        return max(self._having(each, but))[1]

    @cached_property
    def seen(self) -> Look:
        return Look(reduce(or_, self.looks, 0))

    @cached_property
    def present(self) -> int:
        return self.rows(but=Look.ABSENT | Look.ERROR)

    @property
    def mostly_numbers(self) -> bool:
        return 2 * self.rows(Look.NUMBER) > self.present

    @property
    def many(self) -> bool:
        """Whether the distinct numbers or dates are too many to be meant as levels."""
        return self.spellings is None or len(self.spellings) > _MOST_LEVELS

    @property
    def coded(self) -> bool:
        """A leading zero, or more digits than a float has, marks a code; but not among a file's fractions."""
        return bool(
            self.seen & (Look.TOO_LONG | Look.LEADING_ZERO) and not (self.untyped and self.seen & Look.SEPARATED)
        )


def _units(cells: TextCells, looks: Array, held: Array | None) -> dict[str, str]:
    units: dict[str, str] = {}
    # Zero is the same in every unit, and a number that was held as one cannot have lost its percent sign.
    left = has(looks, Look.NUMBER) if held is None else has(looks, Look.NUMBER) & np.isnan(held)
    left = cells.match(".*[1-9].*", left)
    while left.any():
        example = cells.texts[int(left.argmax())].strip()
        units[unit := numbers.unit_of(example)] = example
        dressed = left & has(looks, Look.DRESSED)
        same = cells.match(f".*{any_of([unit] if unit else numbers.UNITS)}.*", dressed)
        left[left.argmax()] = False
        left &= ~same if unit else same
    return units
