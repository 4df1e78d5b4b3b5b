"""The rule that says what a column of text is, from the census of all its rows."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

from mglm.data.columns import TextReading
from mglm.data.uses import ColumnKind, Reading, Readings, Use, Uses
from mglm.io.options import DataFile, setting
from mglm.io.reading import doubts
from mglm.io.reading.census import NONE, Census, Look

T = TypeVar("T")

# The share of other cells, among numbers or truth values, that are taken for slips rather than for levels.
_RARE = 0.02


@dataclass(frozen=True)
class Clues:
    """What there is to go on besides the cells.

    `file` is None for a frame, which has no options. `marks` are the decimal marks of columns that the source has
    already parsed. Where fields are split by `semicolons`, 1.234 cannot be taken at face value.
    """

    file: DataFile | None = None
    fit: Readings = field(default_factory=Readings)
    marks: tuple[str, ...] = ()
    semicolons: bool = False


def _proof(census: Census, one: Look, other: Look, answers: tuple[T, T]) -> T | None:
    """The reading that more rows cannot do without."""
    for_one, for_other = census.rows(one, but=other), census.rows(other, but=one)
    return answers[for_one < for_other] if for_one or for_other else None


def _are_slips(odd_cells: int, usual_cells: int) -> bool:
    return odd_cells <= _RARE * usual_cells or (odd_cells == 1 and usual_cells >= 4)


def proven_mark(census: Census) -> str | None:
    return _proof(census, Look.POINT, Look.COMMA, (".", ","))


def _agreed(answers: list[T | None]) -> T | None:
    distinct = {answer for answer in answers if answer is not None}
    return distinct.pop() if len(distinct) == 1 else None


def _first(*answers: T | None) -> T | None:
    return next((answer for answer in answers if answer is not None), None)


def judge(censuses: Mapping[str, Census], uses: Uses, clues: Clues) -> tuple[dict[str, TextReading], Readings]:
    """An option comes first, then the column's own cells, then the other columns in use, and then the fit."""
    columns = [_Column(name, census, uses[name], clues) for name, census in censuses.items()]
    file = clues.file or DataFile("")
    marks = [proven_mark(c.census) for c in columns if c.kind == "number" and c.wants_values]
    mark = _first(file.decimal, _agreed([*marks, *clues.marks]))
    order = _first(file.dayfirst, _agreed([c.order for c in columns if c.kind == "date"]))
    verdicts = {column.name: column.verdict(file, mark, order) for column in columns}
    readings = {name: verdict.reading for name, verdict in verdicts.items()}
    return verdicts, Readings(readings, mark, order, file.encoding, dict(file.columns or {}))


class _Column:
    def __init__(self, name: str, census: Census, use: Use, clues: Clues) -> None:
        self.name, self.census, self.clues, self.seen = name, census, clues, census.seen
        self.use, self.is_shared = use & ~(Use.WRITTEN | Use.SHARED), Use.SHARED in use
        if census.declared and Use.BARE in use:
            self.use = self.use & ~Use.BARE | Use.LABEL
        self.known = clues.fit.columns.get(name)
        self.order = _proof(census, Look.DAY_FIRST, Look.MONTH_FIRST, (True, False))
        self.kind = self._kind()
        # Cells that are all empty say nothing of the partitions that hold numbers.
        self.is_factor = bool(census.present) and (self.kind != "number" or census.declared or self._keeps_levels())
        self.wants_values = bool(use & (Use.NUMBER | Use.VALUE)) or (Use.BARE in self.use and not self.is_factor)

    def _kind(self) -> ColumnKind:
        census, known, needs_numbers = self.census, self.known and self.known.kind, Use.NUMBER in self.use
        dates, truths, numbers = (census.rows(look) for look in (Look.DATE, Look.TRUTH, Look.NUMBER))
        # 2011-12 is as likely a financial year, unless all its neighbours are months too.
        days = census.rows(Look.DATE, but=Look.NO_DAY)
        if dates and (known == "date" or dates == census.present or 2 * days > census.present):
            return "date"
        # In x == 'Yes', a stray word must not change what the other cells mean.
        is_compared = Use.VALUE in self.use and known != "factor"
        if is_compared and (known == "truth" or (truths and _are_slips(census.present - truths, truths))):
            return "truth"
        if 2 * truths > census.present and (needs_numbers or (truths == census.present and known != "factor")):
            return "truth"
        # Codes such as 018 are numbers in an expression, also beside another column.
        needs_numbers |= is_compared and 0 < numbers == census.present
        if needs_numbers or (numbers and self.known == Reading("number")):
            return "number"
        return "number" if (census.mostly_numbers or (numbers and known == "number")) and not census.coded else "factor"

    def _keeps_levels(self) -> bool:
        """Whether text with numbers in it is a factor, as a bare term."""
        census = self.census
        if census.coded or not census.mostly_numbers:
            return True
        if not census.untyped:
            # Whole numbers that someone stored as text are codes, such as postcodes.
            return not (census.many and self.seen & (Look.DRESSED | Look.SEPARATED))
        plain = census.rows(Look.NUMBER, but=Look.DRESSED | Look.STAND_IN)
        others = census.present - plain + census.rows(Look.ABSENT, Look.STAND_IN)
        return not (census.many or _are_slips(others, plain))

    def verdict(self, file: DataFile, usual_mark: str | None, usual_order: bool | None) -> TextReading:
        certain, likely = _first(file.decimal, proven_mark(self.census)), _first(usual_mark, self.clues.fit.decimal)
        mark = certain or self._unproven_mark(likely)
        dayfirst = _first(file.dayfirst, self.order, usual_order, self.clues.fit.dayfirst)
        twins = self._twins(mark or ".") if self.use & (Use.LABEL | Use.NUMBER) else []
        codes_differ = bool(twins or self.seen & Look.TOO_LONG)
        verdict = TextReading(
            Reading(self.kind, as_written=codes_differ or not self._respelt(mark, dayfirst)),
            mark=mark,
            dayfirst=dayfirst,
            is_factor=self.is_factor,
            wants_values=self.wants_values,
            codes_differ=codes_differ,
            has_errors=bool(self.seen & Look.ERROR) and (self.census.untyped or self.wants_values),
            remedy=self._remedy(),
        )
        warnings = [*doubts.about(self.name, self.census, self.use, verdict, twins)]
        parsed = self.kind == "number" and (self.wants_values or not verdict.reading.as_written)
        if parsed and certain is None and mark == "." and self._point_is_odd(likely):
            warnings.append(doubts.of_a_point(self.name, self.census, verdict))
        return replace(verdict, warnings=tuple(warnings))

    def _unproven_mark(self, likely: str | None) -> str | None:
        """Where no cell of the column proves one. None if the column cannot be read without it."""
        if self.seen & Look.ENGLISH_MONEY:
            return "."
        if self.seen & Look.HAS_POINT and set(self.census.units) - {"", "%"}:
            # 37.000 € is not 37, whatever mark the other columns have.
            return likely if likely == "," else None
        unclear = self.seen & (Look.SEPARATED if self.clues.semicolons else Look.HAS_COMMA)
        return likely or (None if unclear else ".")

    def _point_is_odd(self, likely: str | None) -> bool:
        """A program would not write 37.000 for 37 unless it pads, and a file with semicolons mostly has commas."""
        return bool(self.census.rows(Look.HAS_POINT, Look.PADDED)) and (likely is None or self.clues.semicolons)

    def _twins(self, mark: str) -> list[str]:
        """Spellings of one number that are different codes, as 1.1 and 1.10 are. 1 and 1.0 are not."""
        spellings: dict[float, str] = {}
        if all(map(str.isdigit, self.census.spellings or ())) and not self.seen & Look.LEADING_ZERO:
            return []
        for numeral in sorted(self.census.spellings or ()):
            short = re.sub(r"[.]0*$", "", numeral.replace(mark, "."))
            is_plain = re.fullmatch(r"[0-9]+([.][0-9]+)?([eE][0-9]+)?", short)
            if is_plain and (first := spellings.setdefault(float(short), short)) != short:
                return [first, short]
        return []

    def _respelt(self, mark: str | None, dayfirst: bool | None) -> bool:
        """Whether levels are named by their values, as they would be in a frame with types."""
        census = self.census
        if census.declared or not census.present or self._unread(mark, dayfirst):
            return False
        if self.is_shared and self.kind == "number":
            return False
        if self.kind != "factor" and self.known == Reading(self.kind):
            return True
        if self.kind == "truth":
            return census.untyped and not self.known and census.rows(Look.TRUE_OR_FALSE) == census.present
        # Where the fit kept 1.10 as it was written, so must new data.
        odd = Look.DRESSED | Look.STAND_IN | (Look.SEPARATED if self.known else NONE)
        # In a factor, NA is a level.
        has_level = self.use == Use.LABEL and census.rows(Look.ABSENT, but=Look.BLANK)
        return self.kind == "number" and census.untyped and not (census.coded or self.seen & odd or has_level)

    def _unread(self, mark: str | None, dayfirst: bool | None) -> int:
        """The rows that have a cell, but would have no value."""
        census = self.census
        if self.kind == "date":
            look = {True: Look.DAY_FIRST, False: Look.MONTH_FIRST, None: Look.DATE}[dayfirst]
            return census.present - census.rows(look, but=Look.SWAPPABLE if dayfirst is None else NONE)
        look = Look.TRUTH if self.kind == "truth" else Look.COMMA if mark == "," else Look.POINT
        return census.present - census.rows(look, but=Look.SEPARATED if mark is None else NONE)

    def _remedy(self) -> str:
        """For cells that can be read in two ways."""
        if self.clues.file is not None:
            return setting("dayfirst", "true", "false") if self.kind == "date" else setting("decimal", '"."', '","')
        if self.kind == "date":
            return "Convert the column first, with pandas.to_datetime and dayfirst=True or dayfirst=False."
        return "Convert the column to numbers first, or give the file to mglm.DataFile with decimal='.' or ','."
