"""The forms that the cells of a column of text have, and a census that counts the rows of each form.

Censuses add up, so a column is judged on all its rows, and no chunk or partition judges for itself.
"""

from dataclasses import dataclass
from enum import IntFlag, auto
from functools import cached_property, reduce
from operator import or_
from typing import NamedTuple

import numpy as np
import pandas as pd

from mglm.data.block import Block
from mglm.data.columns import TRUTH_WORDS, Labels
from mglm.io.reading import calendar, numbers
from mglm.io.reading.patterns import TextCells, any_of
from mglm.numerics import Array

# These are missing among numbers, dates and truth values. In a factor, only an empty cell is missing.
MISSING_MARKERS = ["", "NA", "N/A", "n/a", "NaN", "nan", "NaT", "<NA>", "NULL", "null", "\\N", "#N/A"]
_EXCEL_ERRORS = ["#DIV/0!", "#REF!", "#VALUE!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!"]
# The reader of workbooks puts this before each error cell. A workbook knows its errors, even those such as #N/A whose
# text could also be a label.
WORKBOOK_ERROR_PREFIX = "Excel's "

# A census keeps up to this many distinct numbers and dates, so that it stays small for a column of amounts.
_MAX_SPELLINGS = 2000
# Up to this many distinct values, numbers that are written as text may well be meant as levels.
_MAX_NUMERIC_LEVELS = 20


class CellForm(IntFlag):
    """The form of one cell of text, as flags for all that the cell can be. A cell without any flag is a word.

    The first seven flags say what the cell can be read as. The others add detail.
    """

    # A marker of a missing value, such as "" or "NA".
    MISSING = auto()
    # A spreadsheet's error, such as "#DIV/0!".
    ERROR = auto()
    # A truth value, such as "Yes" or "F".
    TRUTH = auto()
    # A number if the decimal mark is a point, such as "1,234.5". "12" and "1.234" are numbers under both marks.
    POINT_NUMBER = auto()
    # A number if the decimal mark is a comma, such as "1.234,5".
    COMMA_NUMBER = auto()
    # A date if the day comes first, such as "31/07/2023". "2023-07-31" is a date under both orders.
    DAY_FIRST = auto()
    # A date if the month comes first, such as "07/31/2023".
    MONTH_FIRST = auto()

    # A dot for a missing value, or a dash for zero.
    PLACEHOLDER = auto()
    # An empty cell.
    BLANK = auto()
    # Excel's "#N/A", which a look-up gives when it fails.
    FAILED_LOOKUP = auto()
    # The word "true" or "false", in any letter case.
    TRUE_OR_FALSE = auto()
    # A formatted number, which has a currency, a percent sign, brackets or a last minus, such as "(£5)".
    FORMATTED = auto()
    # A number that contains a point, and one that contains a comma.
    HAS_POINT = auto()
    HAS_COMMA = auto()
    # A number that has another value under each decimal mark, and whose last digit is 0, such as "37.000".
    TRAILING_ZERO = auto()
    # An amount such as "£1,234", whose currency shows that the comma separates thousands.
    ENGLISH_MONEY = auto()
    # A number such as "018", which may be a code.
    LEADING_ZERO = auto()
    # A whole number with more digits than a float is sure to keep.
    TOO_LONG = auto()
    # A date that is another day under each order of day and month, such as "01/07/2023".
    AMBIGUOUS_DATE = auto()
    # A month, such as "2023-07".
    NO_DAY = auto()
    # A date whose two-digit year is in another century in some programs, such as "01/07/45".
    DISPUTED_YEAR = auto()

    NUMBER = POINT_NUMBER | COMMA_NUMBER
    DATE = DAY_FIRST | MONTH_FIRST
    HAS_POINT_OR_COMMA = HAS_POINT | HAS_COMMA


NO_FLAGS = CellForm(0)

# The patterns below must match a whole cell. These first ones are tried only on cells that are numbers.
# Example: "1.5".
_WITH_POINT = ".*[.].*"
# Example: "1,5".
_WITH_COMMA = ".*,.*"
# Example: "018".
_WITH_LEADING_ZERO = "0[0-9].*"
# Sixteen digits or more. A float is sure to keep only fifteen. Example: "1234567890123456".
_TOO_MANY_DIGITS = "[0-9]{16,}"
# The last digit is 0. Example: "37.000 €".
_WITH_TRAILING_ZERO = ".*0[^0-9]*"
# A number that is not zero. Example: "0.5%".
_WITH_NONZERO_DIGIT = ".*[1-9].*"

# Examples: "NA", "NULL", "\N", "".
_MISSING_MARKER = any_of(MISSING_MARKERS).replace("\\", r"\\")
# Only "".
_EMPTY_CELL = ""
# Only "#N/A".
_FAILED_LOOKUP = "#N/A"
# Only ".", which SAS and Stata write for a missing number.
_DOT_FOR_MISSING = "[.]"
# Examples: "#DIV/0!", "Excel's #N/A".
_SPREADSHEET_ERROR = f"{any_of(_EXCEL_ERRORS)}|{WORKBOOK_ERROR_PREFIX}.*"
# Examples: "Yes", "n", "TRUE".
_TRUTH_VALUE = f"(?i:{any_of(list(TRUTH_WORDS))})"
# Examples: "True", "FALSE".
_TRUE_OR_FALSE = "(?i:true|false)"

# The flags of cells that are neither digits nor ordinary words. A cell gets the flags of every pattern that it matches.
_FLAGS_OF_SPECIAL_CELLS = {
    _MISSING_MARKER: CellForm.MISSING,
    _EMPTY_CELL: CellForm.BLANK,
    _FAILED_LOOKUP: CellForm.FAILED_LOOKUP,
    _DOT_FOR_MISSING: CellForm.MISSING | CellForm.PLACEHOLDER,
    numbers.DASH_FOR_ZERO: CellForm.NUMBER | CellForm.PLACEHOLDER,
    _SPREADSHEET_ERROR: CellForm.ERROR,
    _TRUTH_VALUE: CellForm.TRUTH,
    _TRUE_OR_FALSE: CellForm.TRUE_OR_FALSE,
}
# Any of those cells. Examples: "NA", "-", "Yes".
_ANY_SPECIAL_CELL = "|".join(_FLAGS_OF_SPECIAL_CELLS)


def has_flag(forms: Array, flags: CellForm) -> Array:
    """Return a mask of the cells that have at least one of the `flags`. `forms` holds each cell's flags as bits."""
    return (forms & flags.value) != 0


def classify_cells(cells: TextCells, typed_numbers: Array | None = None) -> Array:
    """Return the form of each cell of text: an integer whose bits are the `CellForm` flags of all that the cell can be.

    Numbers are recognised first, then special cells such as "NA" and "Yes", and then dates. A word gets 0.

    Args:
        cells: The cells, which are usually the distinct labels of a column.
        typed_numbers: For a source that mixes numbers and text, each cell's number, or NaN if the cell was text.
    """
    forms = np.zeros(len(cells), np.int32)
    is_text = np.ones(len(cells), bool) if typed_numbers is None else np.isnan(typed_numbers)
    forms[~is_text] = CellForm.NUMBER

    is_number = _flag_numbers(forms, cells, among=is_text)

    # One search for all the special cells saves a search for each pattern, in the many columns that have none.
    is_special = cells.match(_ANY_SPECIAL_CELL, among=is_text & ~is_number)
    if is_special.any():
        for pattern, flags in _FLAGS_OF_SPECIAL_CELLS.items():
            _flag_matches(forms, cells, flags, pattern, among=is_special)

    possible_dates = np.flatnonzero(cells.match(calendar.POSSIBLE_DATE, among=forms == 0))
    if possible_dates.size:
        parsed_dates = calendar.ParsedDates([cells.texts[i] for i in possible_dates.tolist()])
        forms[possible_dates] = _forms_of_dates(parsed_dates)
    return forms


def _flag_matches(forms: Array, cells: TextCells, flags: CellForm, pattern: str, among: Array) -> Array:
    """Add `flags`, in place, to the `forms` of the cells that match a regular expression. Return a mask of those cells.

    Only the cells in the mask `among` are tried.
    """
    is_match = cells.match(pattern, among)
    forms[is_match] |= flags.value
    return is_match


def _flag_numbers(forms: Array, cells: TextCells, among: Array) -> Array:
    """Add the flags of numbers, in place, to the `forms` of the cells in the mask `among`. Return which are numbers.

    The flags say under which decimal marks a cell is a number, and give the details that later decide the column's
    decimal mark and whether its numbers are codes.
    """
    is_plain = _flag_matches(forms, cells, CellForm.POINT_NUMBER, numbers.PLAIN_NUMBER_BY_MARK["."], among)
    is_plain |= _flag_matches(forms, cells, CellForm.COMMA_NUMBER, numbers.PLAIN_NUMBER_BY_MARK[","], among)

    remaining = among & ~is_plain
    is_formatted = _flag_matches(forms, cells, CellForm.POINT_NUMBER, numbers.FORMATTED_NUMBER_BY_MARK["."], remaining)
    is_formatted |= _flag_matches(forms, cells, CellForm.COMMA_NUMBER, numbers.FORMATTED_NUMBER_BY_MARK[","], remaining)
    forms[is_formatted] |= CellForm.FORMATTED.value

    is_number = is_plain | is_formatted
    if not is_number.any():
        return is_number

    _flag_matches(forms, cells, CellForm.HAS_POINT, _WITH_POINT, among=is_number)
    _flag_matches(forms, cells, CellForm.HAS_COMMA, _WITH_COMMA, among=is_number)
    _flag_matches(forms, cells, CellForm.LEADING_ZERO, _WITH_LEADING_ZERO, among=is_plain)
    _flag_matches(forms, cells, CellForm.TOO_LONG, _TOO_MANY_DIGITS, among=is_plain)

    # A cell such as "1.250" has another value under each decimal mark. Note any hint of which one is meant.
    is_valid_under_both = has_flag(forms, CellForm.POINT_NUMBER) & has_flag(forms, CellForm.COMMA_NUMBER)
    is_ambiguous = is_valid_under_both & has_flag(forms, CellForm.HAS_POINT_OR_COMMA)
    _flag_matches(forms, cells, CellForm.TRAILING_ZERO, _WITH_TRAILING_ZERO, among=is_ambiguous)
    _flag_matches(forms, cells, CellForm.ENGLISH_MONEY, numbers.ENGLISH_MONEY, among=is_ambiguous & is_formatted)
    return is_number


def _forms_of_dates(parsed: calendar.ParsedDates) -> Array:
    """Return the `CellForm` flags, as bits, of cells that were parsed as dates. A cell that is no date gets 0."""
    is_valid_day_first = ~np.isnat(parsed.day_first)
    is_valid_month_first = ~np.isnat(parsed.month_first)
    is_ambiguous = is_valid_day_first & is_valid_month_first & (parsed.day_first != parsed.month_first)
    is_date = is_valid_day_first | is_valid_month_first

    forms = np.zeros(is_date.size, np.int32)
    forms[is_valid_day_first] |= CellForm.DAY_FIRST.value
    forms[is_valid_month_first] |= CellForm.MONTH_FIRST.value
    forms[is_ambiguous] |= CellForm.AMBIGUOUS_DATE.value
    forms[is_date & ~parsed.has_day] |= CellForm.NO_DAY.value
    forms[is_date & parsed.has_disputed_year] |= CellForm.DISPUTED_YEAR.value
    return forms


def cells_and_forms(block: Block, name: str) -> tuple[TextCells, Array]:
    """Return the distinct cells of a block's column of text, and each one's `CellForm` flags as bits.

    The flags say what a cell can be read as, such as a number or a date. The block remembers the result, because both
    the pass that decides how to read the column and the conversion need it.
    """
    column = block.labels(name)
    cells = TextCells(column.labels)
    return block.remember(("cell forms", name), lambda: (cells, classify_cells(cells, column.cell_numbers)))


class _FormTally(NamedTuple):
    """The number of rows whose cells have one form, and the text of one such cell as an example for messages."""

    n_rows: int
    example: str


@dataclass(frozen=True)
class Census:
    """A count of the rows of one column of text, by the form of their cells. The censuses of blocks add up.

    Attributes:
        tallies: For each form that occurs, as the bits of its `CellForm` flags, the number of rows and an example.
        spellings: The distinct cells that are numbers or dates, or None if they are too many to keep.
        unit_examples: An example of each currency, of a percentage under "%", and of a number without either under "".
        label_kinds: The kinds of `Labels` that the cells came as, which show what sort of source held them.
    """

    tallies: dict[int, _FormTally]
    spellings: frozenset[str] | None
    unit_examples: dict[str, str]
    label_kinds: frozenset[str]

    @classmethod
    def of(cls, block: Block, name: str) -> "Census":
        """Return the census of a block's column of text: its rows, counted by the form of their cells.

        A form is the set of `CellForm` flags that say what a cell can be read as, such as a number or a date. The
        census also keeps the distinct numbers and dates if they are few, and an example of each unit. Each distinct
        cell is examined once. A label that no row has is ignored.
        """
        column = block.labels(name)
        cells, forms = cells_and_forms(block, name)
        rows_per_label = _rows_per_label(column, forms)
        is_used = rows_per_label > 0

        tallies = {}
        for form in pd.unique(forms[is_used]).tolist():
            rows_with_form = np.where(forms == form, rows_per_label, 0)
            commonest_label = column.labels[int(rows_with_form.argmax())]
            tallies[form] = _FormTally(int(rows_with_form.sum()), commonest_label.strip())

        numbers_and_dates = np.flatnonzero(has_flag(forms, CellForm.NUMBER | CellForm.DATE) & is_used)
        spellings = None
        if numbers_and_dates.size <= _MAX_SPELLINGS:
            spellings = frozenset(column.labels[i].strip() for i in numbers_and_dates.tolist())

        unit_examples = _unit_examples(cells, np.where(is_used, forms, 0), column.cell_numbers)
        return cls(tallies, spellings, unit_examples, frozenset([column.kind]))

    def __add__(self, other: "Census") -> "Census":
        """Return the census of the rows of two blocks together. Where both have an example, the first one's is kept."""
        tallies = dict(self.tallies)
        for form, tally in other.tallies.items():
            if form in tallies:
                tallies[form] = _FormTally(tallies[form].n_rows + tally.n_rows, tallies[form].example)
            else:
                tallies[form] = tally

        spellings = None
        if self.spellings is not None and other.spellings is not None:
            spellings = self.spellings | other.spellings
            if len(spellings) > _MAX_SPELLINGS:
                spellings = None

        unit_examples = other.unit_examples | self.unit_examples
        return Census(tallies, spellings, unit_examples, self.label_kinds | other.label_kinds)

    @property
    def is_untyped(self) -> bool:
        """Return whether the source has no types, as in a CSV file. Then digits do not mean that someone chose text."""
        return "cells" in self.label_kinds

    @property
    def is_categorical(self) -> bool:
        """Return whether the user has given the column a categorical type."""
        return self.label_kinds <= {"declared", "category"}

    def _matching_tallies(self, required: tuple[CellForm, ...], excluded: CellForm) -> list[_FormTally]:
        """Return the tallies of the forms that have some flag from each of `required`, and no flag from `excluded`."""
        required_bits = [flags.value for flags in required]
        excluded_bits = excluded.value
        return [
            tally
            for form, tally in self.tallies.items()
            if all(form & bits for bits in required_bits) and not form & excluded_bits
        ]

    def count_rows(self, *required: CellForm, without: CellForm = NO_FLAGS) -> int:
        """Return the number of rows whose cell has some flag from each of `required`, and no flag from `without`.

        So `count_rows(A | B, C)` counts the rows that have A or B, and that also have C.
        """
        return sum(tally.n_rows for tally in self._matching_tallies(required, without))

    def example(self, *required: CellForm, without: CellForm = NO_FLAGS) -> str:
        """Return a cell of the commonest form that has some flag from each of `required`, and none from `without`.

        There must be such a cell in the column.
        """
        tallies = self._matching_tallies(required, without)
        return max(tallies, key=lambda tally: (tally.n_rows, tally.example)).example

    @cached_property
    def _all_flags(self) -> CellForm:
        """Return every flag that some cell of the column has."""
        return CellForm(reduce(or_, self.tallies, 0))

    def has_any(self, flags: CellForm) -> bool:
        """Return whether some cell of the column has at least one of the flags."""
        return bool(self._all_flags & flags)

    @cached_property
    def n_present(self) -> int:
        """Return the number of rows whose cell is neither missing nor a spreadsheet's error."""
        return self.count_rows(without=CellForm.MISSING | CellForm.ERROR)

    @property
    def is_mostly_numbers(self) -> bool:
        """Return whether more than half of the cells that are not missing spell numbers."""
        return 2 * self.count_rows(CellForm.NUMBER) > self.n_present

    @property
    def has_many_values(self) -> bool:
        """Return whether the distinct numbers or dates are too many to be meant as the levels of a factor."""
        return self.spellings is None or len(self.spellings) > _MAX_NUMERIC_LEVELS

    @property
    def has_codes(self) -> bool:
        """Return whether the column's digits look like codes, such as postcodes or policy numbers, and not quantities.

        A leading zero, or more digits than a float keeps, marks a code. The exception is a source without types, such
        as a CSV file, where some numbers of the column have a point or a comma.
        """
        if self.is_untyped and self.has_any(CellForm.HAS_POINT_OR_COMMA):
            return False
        return self.has_any(CellForm.TOO_LONG | CellForm.LEADING_ZERO)


def _rows_per_label(column: Labels, forms: Array) -> Array:
    """Return the number of rows that have each label of a column. `forms` has each label's flags, or 0 for a word.

    A word is a cell that is no number, date, truth value or marker, and the caller needs only the total of all words.
    So if all the labels are words, the first label is given all the rows, which is quicker than counting.
    """
    n_labels = len(column.labels)
    if not forms.any():
        counts = np.zeros(n_labels, np.intp)
        counts[:1] = np.count_nonzero(column.codes >= 0)
        return counts

    # Shift the codes by one, and drop the first count, which is that of the code −1 for a missing value.
    return np.bincount(column.codes.astype(np.intp) + 1, minlength=n_labels + 1)[1:]


def _unit_examples(cells: TextCells, forms: Array, typed_numbers: Array | None) -> dict[str, str]:
    """Return the first number in each unit: each currency, "%", and "" for no unit. For example, {"£": "£5", "": "7"}.

    Zeros are skipped, and so are cells that the source stored as numbers. The examples serve to warn of mixed units.

    Args:
        cells: The distinct cells of a column.
        forms: Each cell's `CellForm` flags, as bits.
        typed_numbers: For a source that mixes numbers and text, each cell's number, or NaN if the cell was text.
    """
    remaining = has_flag(forms, CellForm.NUMBER)
    if typed_numbers is not None:
        # A cell that was stored as a number cannot have lost its percent sign.
        remaining &= np.isnan(typed_numbers)
    # Zero is the same in every unit.
    remaining = cells.match(_WITH_NONZERO_DIGIT, among=remaining)

    # Take the first cell that remains, and then drop all the cells that have its unit.
    examples: dict[str, str] = {}
    while remaining.any():
        first = int(remaining.argmax())
        example = cells.texts[first].strip()
        unit = numbers.unit_of(example)
        examples[unit] = example

        formatted = remaining & has_flag(forms, CellForm.FORMATTED)
        remaining[first] = False
        if unit:
            # Example: "£5", if the unit is "£".
            with_this_unit = f".*{any_of([unit])}.*"
            remaining &= ~cells.match(with_this_unit, among=formatted)
        else:
            # Examples: "£5", "5%".
            with_any_unit = f".*{any_of(numbers.UNITS)}.*"
            remaining &= cells.match(with_any_unit, among=formatted)
    return examples
