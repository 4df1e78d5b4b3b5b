"""The rule that says what a column of text is, from the census of all its rows."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

from mglm.data.columns import Verdict
from mglm.data.options import DataFile, setting
from mglm.data.reading.calendar import FIRST_SHORT_YEAR
from mglm.data.reading.census import NONE, Census, Look
from mglm.data.uses import ColumnKind, Reading, Readings, Use, Uses
from mglm.errors import counted, listing

T = TypeVar("T")

# Up to this many distinct values, numbers that are written as text may well be meant as levels.
MOST_LEVELS = 20
# The share of other cells, among numbers, that are taken for slips rather than for levels.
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


def proven_mark(census: Census) -> str | None:
    return _proof(census, Look.POINT, Look.COMMA, (".", ","))


def _agreed(answers: list[T | None]) -> T | None:
    distinct = {answer for answer in answers if answer is not None}
    return distinct.pop() if len(distinct) == 1 else None


def _first(*answers: T | None) -> T | None:
    return next((answer for answer in answers if answer is not None), None)


def judge(censuses: Mapping[str, Census], uses: Uses, clues: Clues) -> tuple[dict[str, Verdict], Readings]:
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
        self.use = use & ~Use.WRITTEN
        if census.declared and Use.BARE in use:
            self.use = self.use & ~Use.BARE | Use.LABEL
        self.known = clues.fit.columns.get(name)
        self.present = census.rows(but=Look.ABSENT | Look.ERROR)
        self.numbers = census.rows(Look.NUMBER)
        self.many = census.spellings is None or len(census.spellings) > MOST_LEVELS
        self.order = _proof(census, Look.DAY_FIRST, Look.MONTH_FIRST, (True, False))
        self.kind = self._kind()
        self.is_factor = self.kind != "number" or census.declared or self._keeps_levels()
        self.wants_values = bool(use & (Use.NUMBER | Use.VALUE)) or (Use.BARE in self.use and not self.is_factor)

    def _kind(self) -> ColumnKind:
        census, known = self.census, None if self.known is None else self.known.kind
        dates, truths = census.rows(Look.DATE), census.rows(Look.TRUTH)
        # 2011-12 is as likely a financial year, unless all its neighbours are months too.
        if dates and (
            known == "date" or dates == self.present or 2 * census.rows(Look.DATE, but=Look.NO_DAY) > self.present
        ):
            return "date"
        if 2 * truths > self.present:
            return "truth"
        if Use.NUMBER in self.use or (self.numbers and (self._was_numbers or (known == "number" and not self._coded))):
            return "number"
        return "number" if 2 * self.numbers > self.present and not self._coded else "factor"

    @property
    def _was_numbers(self) -> bool:
        return self.known == Reading("number", as_written=False)

    @property
    def _coded(self) -> bool:
        """More digits than a float has mark a code. So does a leading zero, unless a file pads fractions with it."""
        padded_fractions = self.census.untyped and self.seen & Look.SEPARATED
        return bool(self.seen & Look.TOO_LONG or (self.seen & Look.LEADING_ZERO and not padded_fractions))

    def _keeps_levels(self) -> bool:
        """Whether text that is mostly numbers is a factor, as a bare term."""
        census = self.census
        if self._coded or 2 * self.numbers <= self.present:
            return bool(self.present)
        if not census.untyped:
            # Whole numbers that someone stored as text are codes, such as postcodes.
            return not (self.many and self.seen & (Look.DRESSED | Look.SEPARATED))
        plain = census.rows(Look.NUMBER, but=Look.DRESSED | Look.STAND_IN)
        others = self.present - plain + census.rows(Look.ABSENT, Look.STAND_IN)
        return not (self.many or others <= _RARE * plain or (others == 1 and plain >= 4))

    def _twins(self, mark: str) -> list[str]:
        """Spellings of one number that are different codes, as 1.1 and 1.10 are. 1 and 1.0 are not."""
        spellings: dict[float, str] = {}
        if all(map(str.isdigit, self.census.spellings or ())) and not self.seen & Look.LEADING_ZERO:
            return []
        for numeral in sorted(self.census.spellings or ()):
            short = re.sub(r"[.]0*$", "", numeral.replace(mark, "."))
            if re.fullmatch(r"[0-9]+([.][0-9]+)?([eE][0-9]+)?", short) and (
                (first := spellings.setdefault(float(short), short)) != short
            ):
                return [first, short]
        return []

    def _respelt(self) -> bool:
        """Whether levels are named by their values, so that they are those of a frame of numbers."""
        if self.kind == "truth":
            only_truths = self.census.rows(Look.TRUE_OR_FALSE) == self.present
            return self.census.untyped and only_truths and not (self.known and self.known.as_written)
        if self.numbers < self.present or not self.numbers or self.census.declared:
            return False
        if self._was_numbers:
            return True
        # Where the fit kept 1.10 as it was written, so must new data.
        odd = Look.DRESSED | Look.STAND_IN | (Look.SEPARATED if self.known else NONE)
        # In a factor, NA is a level.
        has_level = self.use == Use.LABEL and self.census.rows(Look.ABSENT, but=Look.BLANK)
        return self.census.untyped and not (self._coded or self.seen & odd or has_level)

    def verdict(self, file: DataFile, usual_mark: str | None, usual_order: bool | None) -> Verdict:
        shown = _first(file.decimal, proven_mark(self.census), usual_mark)
        settled = _first(shown, self.clues.fit.decimal)
        mark = settled or self._customary_mark()
        twins = self._twins(mark or ".") if self.use & (Use.LABEL | Use.NUMBER) else []
        verdict = Verdict(
            Reading(self.kind, as_written=True),
            mark=mark,
            dayfirst=_first(file.dayfirst, self.order, usual_order, self.clues.fit.dayfirst),
            is_factor=self.is_factor,
            wants_values=self.wants_values,
            codes_differ=bool(twins or self.seen & Look.TOO_LONG),
            has_errors=bool(self.seen & Look.ERROR) and (self.census.untyped or self.wants_values),
            remedy=self._remedy(),
        )
        unclear = mark is None and self.kind == "number"
        if self._respelt() and not (verdict.codes_differ or unclear):
            verdict = replace(verdict, reading=Reading(self.kind))
        warnings = [*self._doubts(verdict, twins)]
        if shown is None and (self.wants_values or not verdict.reading.as_written) and self.kind == "number":
            warnings += self._guess(mark, settled)
        return replace(verdict, warnings=tuple(warnings))

    def _customary_mark(self) -> str | None:
        """Where no cell proves one. None if the column cannot be read without it."""
        unclear = self.census.rows(Look.NUMBER, Look.HAS_COMMA, but=Look.ENGLISH_MONEY)
        if self.seen & Look.HAS_POINT and not self.seen & Look.ENGLISH_MONEY:
            # 37.000 € is not 37.
            unclear += self.clues.semicolons or bool(set(self.census.units) - {"", "%"})
        return None if unclear else "."

    def _remedy(self) -> str:
        """For cells that can be read in two ways."""
        if self.clues.file is not None:
            return setting("dayfirst", "true", "false") if self.kind == "date" else setting("decimal", '"."', '","')
        if self.kind == "date":
            return "Convert the column first, with pandas.to_datetime and dayfirst=True or dayfirst=False."
        return "Convert the column to numbers first, or give the file to mglm.DataFile with decimal='.' or ','."

    def _guess(self, mark: str | None, settled: str | None) -> list[str]:
        """A program would not have written 37.000 for 37, unless it pads; nor a point in a file with semicolons."""
        doubtful = self.clues.semicolons if settled else self.seen & Look.PADDED
        if mark != "." or not doubtful or not self.seen & Look.HAS_POINT:
            return []
        example = self.census.example(Look.HAS_POINT, *([] if settled else [Look.PADDED]))
        return [
            f"Nothing in {self.name!r} shows whether the point in {example!r} marks decimals or thousands. It was "
            f"read as a decimal mark. {self._remedy()}"
        ]

    def _doubts(self, verdict: Verdict, twins: list[str]) -> Iterator[str]:
        name, census = self.name, self.census
        quoted = name if name.isidentifier() else f"`{name}`"
        mostly_numbers = 2 * self.numbers > self.present and not self._coded
        if Use.BARE in self.use and mostly_numbers and (self.is_factor or self._plain_text):
            example = census.example(Look.NUMBER, *[Look.DRESSED] * bool(self.seen & Look.DRESSED))
            taken = "a factor" if self.is_factor else "numeric"
            yield (
                f"{name!r} is text that spells numbers, such as {example!r}, and was taken as {taken}. "
                f"Write C({quoted}) for a factor, or I({quoted}) for a number."
            )
        if Use.BARE in self.use and self.kind == "date" and self.many:
            yield (
                f"{name!r} holds dates, and was taken as a factor with a level for each. Derive a term such as "
                f"year({quoted}) or C(month({quoted})), or write C({quoted}) to keep it."
            )
        if twins and Use.LABEL in self.use and census.untyped and not self._coded:
            yield f"{name!r} has {listing(twins)}, which were kept as two levels. If they are one, spell them alike."
        if verdict.has_errors:
            yield (
                f"{name!r} has a spreadsheet's error in {counted(census.rows(Look.ERROR), 'row')}, such as "
                f"{census.example(Look.ERROR)!r}. Those cells count as missing."
            )
        units = set(census.units) - ({""} if "%" not in census.units else set())
        if self.wants_values and self.kind == "number" and len(units) > 1:
            examples = listing(census.units[unit] for unit in sorted(units))
            yield f"{name!r} mixes units, as in {examples}, and nothing was converted. Write all its rows in one unit."
        if self.wants_values and self.kind == "date" and self.seen & Look.DISPUTED_YEAR:
            yield (
                f"{name!r} has years of two digits, as in {census.example(Look.DISPUTED_YEAR)!r}, which were read as "
                f"{FIRST_SHORT_YEAR} to {FIRST_SHORT_YEAR + 99}. If some lie outside that, write the years in full."
            )

    @property
    def _plain_text(self) -> bool:
        """Whether these are fractions that could have been stored as numbers, and so may be codes."""
        grouped = self.seen & Look.HAS_COMMA
        return not (self.census.untyped or self.seen & Look.DRESSED or grouped)
