"""The rule that says what a column of text is, from the census of all its rows."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

from mglm.data.columns import TextReading
from mglm.data.uses import ColumnKind, Reading, Readings, Use, Uses
from mglm.io.options import DataFile, advice_to_set
from mglm.io.reading import doubts
from mglm.io.reading.census import NO_FLAGS, CellForm, Census

T = TypeVar("T")

# Among numbers or truth values, other cells are taken for typing errors, and not for levels, up to this fraction.
_MAX_TYPO_FRACTION = 0.02
# In a short column even one cell exceeds that fraction. One cell still counts as an error beside this many usual cells.
_MIN_CELLS_BESIDE_ONE_TYPO = 4

# A decimal point with nothing but zeros after it. Example: the ".00" of "12.00".
_ZERO_FRACTION = re.compile(r"[.]0*$")
# A number without a sign or separators, with a decimal point. Examples: "018", "1.10", "1E5".
_UNSIGNED_NUMERAL = re.compile(r"[0-9]+([.][0-9]+)?([eE][0-9]+)?")


@dataclass(frozen=True)
class ReadingContext:
    """All that helps to interpret a table's text, apart from the cells themselves.

    Attributes:
        file: The options that the user gave for the file. None for a data frame, which has no options.
        fit_readings: How the training data was read, if this is new data for a fitted model. Otherwise it is empty.
        parsed_decimal_marks: The decimal marks of any columns that the source has already parsed as numbers.
        has_semicolons: Whether semicolons separate the fields. Such files mostly have decimal commas, so 1.234 cannot
            be taken at face value.
    """

    file: DataFile | None = None
    fit_readings: Readings = field(default_factory=Readings)
    parsed_decimal_marks: tuple[str, ...] = ()
    has_semicolons: bool = False


def decide_readings(
    censuses: Mapping[str, Census], uses: Uses, context: ReadingContext
) -> tuple[dict[str, TextReading], Readings]:
    """Decide whether each column of text holds numbers, dates, truth values or levels, and how they are written.

    The decimal mark, and the order of day and month, come from the first of these that settles them: the user's option,
    the column's own cells, the other columns in use, and the training data.

    Args:
        censuses: For each column of text, its rows counted by the form of their cells.
        uses: How the model uses each column.
        context: The options of the file, and how any training data was read.

    Returns:
        How to convert each column; and the summary that a fit remembers, so that new data is read alike.
    """
    columns = [_TextColumn(name, census, uses[name], context) for name, census in censuses.items()]
    options = context.file or DataFile("")

    numeric_columns = [column for column in columns if column.kind == "number" and column.needs_values]
    proven_marks = [_proven_decimal_mark(column.census) for column in numeric_columns]
    table_decimal_mark = _first_known(options.decimal, _unanimous([*proven_marks, *context.parsed_decimal_marks]))

    proven_orders = [_proven_dayfirst(column.census) for column in columns if column.kind == "date"]
    table_dayfirst = _first_known(options.dayfirst, _unanimous(proven_orders))

    text_readings = {column.name: column.decide(options, table_decimal_mark, table_dayfirst) for column in columns}
    summary = Readings(
        columns={name: text_reading.reading for name, text_reading in text_readings.items()},
        decimal=table_decimal_mark,
        dayfirst=table_dayfirst,
        encoding=options.encoding,
        headers=dict(options.columns or {}),
    )
    return text_readings, summary


def _proven_decimal_mark(census: Census) -> str | None:
    """Return the decimal mark that a column's own cells prove, or None if all its numbers are valid under both marks.

    "1.5" is a number only with a decimal point, but "1.500" is a number under both. The mark that more rows need wins,
    and a tie goes to the point.
    """
    n_need_point = census.count_rows(CellForm.POINT_NUMBER, without=CellForm.COMMA_NUMBER)
    n_need_comma = census.count_rows(CellForm.COMMA_NUMBER, without=CellForm.POINT_NUMBER)
    if not n_need_point and not n_need_comma:
        return None
    return "." if n_need_point >= n_need_comma else ","


def _proven_dayfirst(census: Census) -> bool | None:
    """Return whether a column's own cells prove that the day comes first, or None if all its dates allow both orders.

    "31/07/2023" is a date only if the day comes first. The order that more rows need wins, and a tie goes to the day.
    """
    n_need_day_first = census.count_rows(CellForm.DAY_FIRST, without=CellForm.MONTH_FIRST)
    n_need_month_first = census.count_rows(CellForm.MONTH_FIRST, without=CellForm.DAY_FIRST)
    if not n_need_day_first and not n_need_month_first:
        return None
    return n_need_day_first >= n_need_month_first


def _are_likely_typos(n_odd_cells: int, n_usual_cells: int) -> bool:
    """Return whether the odd cells of a column are few enough to be typing errors, and not the levels of a factor."""
    if n_odd_cells <= _MAX_TYPO_FRACTION * n_usual_cells:
        return True
    return n_odd_cells == 1 and n_usual_cells >= _MIN_CELLS_BESIDE_ONE_TYPO


def _unanimous(answers: list[T | None]) -> T | None:
    """Return the one value that all the answers other than None share. Return None if they differ or are all None."""
    distinct = {answer for answer in answers if answer is not None}
    return distinct.pop() if len(distinct) == 1 else None


def _first_known(*answers: T | None) -> T | None:
    """Return the first answer that is not None, or None if there is no such answer."""
    return next((answer for answer in answers if answer is not None), None)


class _TextColumn:
    """One column of text, with the decisions about it that need no other column.

    Attributes:
        name: The column's name.
        census: The column's rows, counted by the form of their cells.
        context: The options of the file, and how any training data was read.
        use: How the model interprets the column: as labels, as a name on its own in a formula, as values or as numbers.
        is_shared_key: Whether the column's labels must match those of another table.
        fit_reading: What the column was read as in the training data, or None if that is not known.
        kind: What the cells spell: numbers, dates, truth values, or only the levels of a factor.
        is_factor: Whether the column is a factor when its name stands on its own in a formula.
        needs_values: Whether the model needs what the cells spell, and not only their labels.
    """

    def __init__(self, name: str, census: Census, use: Use, context: ReadingContext) -> None:
        """Decide what kind of values the column holds, and whether the model takes it as a factor."""
        self.name = name
        self.census = census
        self.context = context
        self.fit_reading = context.fit_readings.columns.get(name)
        self.is_shared_key = Use.SHARED in use

        self.use = use & ~(Use.WRITTEN | Use.SHARED)
        if census.is_categorical and Use.BARE in use:
            # The bare name of a categorical is a factor, whatever its labels spell.
            self.use = (self.use & ~Use.BARE) | Use.LABEL

        self.kind = self._decide_kind()
        self.is_factor = self._is_factor_as_bare_term()
        is_numeric_term = Use.BARE in self.use and not self.is_factor
        self.needs_values = bool(use & (Use.NUMBER | Use.VALUE)) or is_numeric_term

    def _decide_kind(self) -> ColumnKind:
        """Return what a column of text spells: "date", "truth", "number" or "factor", which are tried in that order.

        Most often the majority of the cells that are not missing decides. What the model needs from the column, and
        what the column was in the training data, can overrule the majority.
        """
        fit_kind = None if self.fit_reading is None else self.fit_reading.kind
        # The model uses the column by value, as in x == 'Yes', and the training data did not show it to be mere text.
        is_used_by_value = Use.VALUE in self.use and fit_kind != "factor"

        if self._holds_dates(fit_kind):
            return "date"
        if self._holds_truth_values(fit_kind, is_used_by_value):
            return "truth"
        if self._holds_numbers(fit_kind, is_used_by_value):
            return "number"
        return "factor"

    def _holds_dates(self, fit_kind: ColumnKind | None) -> bool:
        """Return whether a column of text is read as dates. `fit_kind` is what it was in the training data, if known.

        It is if all its cells are dates or months, or if most are full dates. One date is enough if the training data
        had dates. Missing cells and a spreadsheet's errors do not count.
        """
        census = self.census
        n_dates = census.count_rows(CellForm.DATE)
        if not n_dates:
            return False
        if fit_kind == "date" or n_dates == census.n_present:
            return True

        # A month such as 2011-12 is as likely a financial year, unless all the other cells are dates too.
        n_full_dates = census.count_rows(CellForm.DATE, without=CellForm.NO_DAY)
        return 2 * n_full_dates > census.n_present

    def _holds_truth_values(self, fit_kind: ColumnKind | None, is_used_by_value: bool) -> bool:
        """Return whether a column of text is read as truth values, such as Yes and No.

        Args:
            fit_kind: What the column was in the training data, or None if that is not known.
            is_used_by_value: Whether an expression such as x == 'Yes' uses what the cells spell.
        """
        n_present = self.census.n_present
        n_truths = self.census.count_rows(CellForm.TRUTH)

        # In x == 'Yes', a stray word must not change what the other cells mean.
        if is_used_by_value and fit_kind == "truth":
            return True
        if is_used_by_value and n_truths and _are_likely_typos(n_present - n_truths, n_truths):
            return True

        # Where the model needs numbers, a majority is enough. Otherwise every cell must be a truth value.
        if 2 * n_truths <= n_present:
            return False
        return Use.NUMBER in self.use or (n_truths == n_present and fit_kind != "factor")

    def _holds_numbers(self, fit_kind: ColumnKind | None, is_used_by_value: bool) -> bool:
        """Return whether a column of text, which holds neither dates nor truth values, is read as numbers.

        Args:
            fit_kind: What the column was in the training data, or None if that is not known.
            is_used_by_value: Whether an expression such as x == y uses what the cells spell.
        """
        census = self.census
        if Use.NUMBER in self.use:
            return True
        n_numbers = census.count_rows(CellForm.NUMBER)
        if not n_numbers:
            return False

        # Codes such as 018 are numbers in an expression, even where they are compared with another column.
        if is_used_by_value and n_numbers == census.n_present:
            return True
        # They are numbers too if the training data named the column's levels by their values.
        if self.fit_reading == Reading("number", as_written=False):
            return True
        return not census.has_codes and (census.is_mostly_numbers or fit_kind == "number")

    def _is_factor_as_bare_term(self) -> bool:
        """Return whether a column of text is a factor, and not numeric, when its name stands on its own in a formula.

        Only a column that mostly spells numbers, which do not look like codes, can be numeric. Whether it is depends on
        whether the source could have stored numbers as numbers. A column whose cells are all missing is no factor.
        """
        census = self.census
        if not census.n_present:
            # Cells that are all missing say nothing about other partitions, which may hold numbers.
            return False
        if self.kind != "number" or census.is_categorical or census.has_codes or not census.is_mostly_numbers:
            return True

        if not census.is_untyped:
            # Whole numbers that someone stored as text are codes, such as postcodes. Many distinct amounts are not.
            looks_like_amounts = census.has_many_values and census.has_any(
                CellForm.FORMATTED | CellForm.HAS_POINT_OR_COMMA
            )
            return not looks_like_amounts

        # In a file without types, a few distinct values are levels if more than a stray cell is not a plain number.
        n_plain_numbers = census.count_rows(CellForm.NUMBER, without=CellForm.FORMATTED | CellForm.PLACEHOLDER)
        n_dots_for_missing = census.count_rows(CellForm.MISSING, CellForm.PLACEHOLDER)
        n_other_cells = census.n_present - n_plain_numbers + n_dots_for_missing
        return not census.has_many_values and not _are_likely_typos(n_other_cells, n_plain_numbers)

    def decide(self, options: DataFile, table_decimal_mark: str | None, table_dayfirst: bool | None) -> TextReading:
        """Return how to convert this column of text, with warnings about any doubtful choice.

        For the decimal mark and the order of day and month, the user's option comes first, then the column's own cells,
        then the table's other columns, and then the training data.

        Args:
            options: The user's options for the file.
            table_decimal_mark: The decimal mark on which the table's columns agree, or None.
            table_dayfirst: Whether the table's columns agree that the day comes before the month, or None.
        """
        census = self.census
        fit_readings = self.context.fit_readings
        certain_mark = _first_known(options.decimal, _proven_decimal_mark(census))
        likely_mark = _first_known(table_decimal_mark, fit_readings.decimal)
        decimal_mark = self._guess_decimal_mark(likely_mark) if certain_mark is None else certain_mark
        dayfirst = _first_known(options.dayfirst, _proven_dayfirst(census), table_dayfirst, fit_readings.dayfirst)

        # If two codes would become one number, the levels must keep their spelling.
        twin_spellings = []
        if self.use & (Use.LABEL | Use.NUMBER):
            twin_spellings = self._two_spellings_of_one_number(decimal_mark or ".")
        codes_differ = bool(twin_spellings) or census.has_any(CellForm.TOO_LONG)
        keeps_spelling = codes_differ or not self._names_levels_by_value(decimal_mark, dayfirst)

        text_reading = TextReading(
            Reading(self.kind, as_written=keeps_spelling),
            decimal_mark=decimal_mark,
            dayfirst=dayfirst,
            is_factor=self.is_factor,
            wants_values=self.needs_values,
            codes_differ=codes_differ,
            has_errors=census.has_any(CellForm.ERROR) and (census.is_untyped or self.needs_values),
            remedy=self._remedy_for_ambiguity(),
        )

        warnings = list(doubts.findings_on_column(self.name, census, self.use, text_reading, twin_spellings))
        is_parsed_as_numbers = self.kind == "number" and (self.needs_values or not keeps_spelling)
        is_point_assumed = certain_mark is None and decimal_mark == "."
        if is_parsed_as_numbers and is_point_assumed and self._point_may_mark_thousands(likely_mark):
            warnings.append(doubts.finding_on_assumed_point(self.name, census, text_reading))
        return replace(text_reading, warnings=tuple(warnings))

    def _guess_decimal_mark(self, likely_mark: str | None) -> str | None:
        """Return the decimal mark for a column whose cells prove neither mark, or None if a guess would be unsafe.

        `likely_mark` is the mark of the table's other columns or of the training data, or None if neither has one.
        Without a mark, a cell such as "1,234" is refused where its value is needed.
        """
        census = self.census
        if census.has_any(CellForm.ENGLISH_MONEY):
            return "."

        has_currency = bool(set(census.unit_examples) - {"", "%"})
        if has_currency and census.has_any(CellForm.HAS_POINT):
            # 37.000 € is not 37, even if the other columns have a decimal point.
            return "," if likely_mark == "," else None
        if likely_mark is not None:
            return likely_mark

        # 1.234 is taken at face value, except in a file with semicolons. 1,234 never is.
        doubtful_flags = CellForm.HAS_POINT_OR_COMMA if self.context.has_semicolons else CellForm.HAS_COMMA
        return None if census.has_any(doubtful_flags) else "."

    def _point_may_mark_thousands(self, likely_mark: str | None) -> bool:
        """Return whether there is reason to doubt a point that was assumed to be the column's decimal mark.

        A program would not write 37.000 for 37 unless it pads with zeros. Such a cell is doubtful if nothing else gives
        a `likely_mark`, or if the file has semicolons, since such files mostly have decimal commas.
        """
        if not self.census.count_rows(CellForm.HAS_POINT, CellForm.TRAILING_ZERO):
            return False
        return likely_mark is None or self.context.has_semicolons

    def _two_spellings_of_one_number(self, decimal_mark: str) -> list[str]:
        """Return the first two cells of the column that are the same number but may be different codes, or [] if none.

        1.1 and 1.10 are such a pair, and so are 01 and 1. 1 and 1.0 are not. The pair is spelt with a decimal point.
        The result is [] too if the column has so many distinct numbers that their spellings were not kept.
        """
        spellings = self.census.spellings or frozenset()
        if all(map(str.isdigit, spellings)) and not self.census.has_any(CellForm.LEADING_ZERO):
            # A whole number has only one spelling without leading zeros.
            return []

        first_numeral_of_value: dict[float, str] = {}
        for spelling in sorted(spellings):
            numeral = _ZERO_FRACTION.sub("", spelling.replace(decimal_mark, "."))
            if not _UNSIGNED_NUMERAL.fullmatch(numeral):
                continue
            first_numeral = first_numeral_of_value.setdefault(float(numeral), numeral)
            if first_numeral != numeral:
                return [first_numeral, numeral]
        return []

    def _names_levels_by_value(self, decimal_mark: str | None, dayfirst: bool | None) -> bool:
        """Return whether the column's levels are named by their values, so that "1.0" is "1" and "TRUE" is "True".

        A CSV file then gives the same levels as a data frame with types. Otherwise the levels keep their spelling.
        `decimal_mark` and `dayfirst` say how the cells are parsed, and are None where that is not settled.
        """
        census = self.census
        if census.is_categorical or not census.n_present or self._count_unreadable_rows(decimal_mark, dayfirst):
            return False
        if self.kind == "factor":
            return False
        if self.kind == "number" and self.is_shared_key:
            # The key 1.10 must find itself in the other table, and must not find 1.1.
            return False
        if self.fit_reading == Reading(self.kind, as_written=False):
            return True
        if self.kind == "date" or not census.is_untyped:
            return False
        if self.kind == "truth":
            return self.fit_reading is None and census.count_rows(CellForm.TRUE_OR_FALSE) == census.n_present

        # What remains are numbers in a source without types.
        flags_that_keep_spelling = CellForm.FORMATTED | CellForm.PLACEHOLDER
        if self.fit_reading is not None:
            # Where the training data kept 1.10 as it was written, so must new data.
            flags_that_keep_spelling |= CellForm.HAS_POINT_OR_COMMA
        # In a factor, NA is a level.
        has_na_level = self.use == Use.LABEL and census.count_rows(CellForm.MISSING, without=CellForm.BLANK) > 0
        return not (census.has_codes or census.has_any(flags_that_keep_spelling) or has_na_level)

    def _count_unreadable_rows(self, decimal_mark: str | None, dayfirst: bool | None) -> int:
        """Return the number of rows whose cell is not missing, but gives no single value of the column's kind.

        `decimal_mark` and `dayfirst` say how the cells are parsed. Where one of them is None, a cell that depends on
        it, such as "1,234" or "01/07/2023", is unreadable.
        """
        if self.kind == "date":
            readable = {True: CellForm.DAY_FIRST, False: CellForm.MONTH_FIRST, None: CellForm.DATE}[dayfirst]
            ambiguous = CellForm.AMBIGUOUS_DATE if dayfirst is None else NO_FLAGS
        elif self.kind == "truth":
            readable = CellForm.TRUTH
            ambiguous = NO_FLAGS
        else:
            readable = CellForm.COMMA_NUMBER if decimal_mark == "," else CellForm.POINT_NUMBER
            ambiguous = CellForm.HAS_POINT_OR_COMMA if decimal_mark is None else NO_FLAGS
        return self.census.n_present - self.census.count_rows(readable, without=ambiguous)

    def _remedy_for_ambiguity(self) -> str:
        """Return the sentence that tells the user how to settle dates or numbers that can be read in two ways."""
        is_file = self.context.file is not None
        if self.kind == "date":
            if is_file:
                return advice_to_set("dayfirst", "true", "false")
            return "Convert the column first, with pandas.to_datetime and dayfirst=True or dayfirst=False."
        if is_file:
            return advice_to_set("decimal", '"."', '","')
        return "Convert the column to numbers first, or give the file to mglm.DataFile with decimal='.' or ','."
