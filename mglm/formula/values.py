"""Converts a column, or a constant, to the numbers, truth values or dates that an expression needs.

A column of text is held as `Labels`. If the reader has interpreted the labels, `parsed` has the number or the date that
each one spells, and marks the labels that spell none (unreadable) or could be read in two ways (ambiguous).
"""

import re
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mglm.data.block import Block
from mglm.data.columns import TRUTH_WORDS, Column, Labels, missing_mask_of
from mglm.data.dates import dates_from_yyyymmdd, is_dates, missing_dates
from mglm.errors import MglmError, shorten
from mglm.io.reading.calendar import ParsedDates
from mglm.io.reading.census import CellForm, classify_cells
from mglm.io.reading.converting import parse_numbers
from mglm.io.reading.patterns import TextCells
from mglm.numerics import Array

# The value of a part of an expression. It is a column (an array of numbers or dates, or `Labels`), or a constant for
# all rows (a number, a truth value, a date or a quoted text). Only a test at run time tells which.
Value: TypeAlias = Any

# Only the wording of a remedy depends on the labels that are not numbers, so a few of them are enough to look at.
_N_LABELS_FOR_REMEDY = 20


class Operand(NamedTuple):
    """A part of an expression that has been evaluated: its column or constant, and its name for messages."""

    value: Value
    name: str

    def to_numbers(self, block: Block) -> Array:
        """Return the value as floats. `block` has the rows, to which a refusal points."""
        return as_numbers(self.value, self.name, block)

    def to_truth_values(self, block: Block) -> Array:
        """Return, for each row of the block, 1 if the value is true, 0 if it is false and NaN if it is missing."""
        return as_truth_values(self.value, self.name, block)

    def to_dates(self, block: Block) -> Array:
        """Return the value as dates. `block` has the rows, to which a refusal points."""
        return as_dates(self.value, self.name, block)


@lru_cache(maxsize=4096)
def look_of(text: str) -> CellForm:
    """Return the flags that say what a text could be, such as a number or a date, by the rule for a file's cells."""
    looks = classify_cells(TextCells([text]))
    return CellForm(int(looks[0]))


@lru_cache(maxsize=4096)
def number_in_text(text: str) -> float:
    """Return the number that a quoted text spells, as '30%' spells 0.3 and 'yes' spells 1, or NaN if it spells none.

    The decimal mark is always a point. A dash or a dot alone is no number here, whatever it means in a file.
    """
    look = look_of(text)
    if CellForm.PLACEHOLDER in look:
        return np.nan
    if text.lower() in TRUTH_WORDS:
        return TRUTH_WORDS[text.lower()]
    parsed = parse_numbers(TextCells([text]), np.array([look.value]), ".")
    return parsed.values.item()


def is_date_text(text: str) -> bool:
    """Return whether a quoted text is a date whatever it is compared with.

    It must have a day and a year of four digits. So '2011-12-31' is a date, but '1.2.10' and '2011-12' may be codes.
    """
    look = look_of(text)
    if not look & CellForm.DATE or CellForm.NO_DAY in look:
        return False
    return bool(re.search("[0-9]{4}", text))


def holds_dates(value: Value) -> bool:
    """Return whether a column or a constant holds dates, either as such or as text that spells them."""
    if isinstance(value, Labels):
        return value.parsed is not None and is_dates(value.parsed.values)
    if isinstance(value, str):
        return is_date_text(value)
    return is_dates(value)


def was_read_as_numbers(column: Labels) -> bool:
    """Return whether the reader took the labels of a column of text to spell numbers."""
    return column.parsed is not None and column.parsed.verdict.reading.kind == "number"


def lacks_value(column: Column) -> Array | None:
    """Return the mask of the rows that are missing when a column is taken as numbers or dates. None means no such row.

    The text NA is missing in this sense, even where it is also a level. Text that cannot be read, or that could be read
    in two ways, is a fault and does not count as missing.
    """
    if not isinstance(column, Labels) or column.parsed is None:
        return missing_mask_of(column)

    has_no_value = missing_mask_of(column.values)
    if has_no_value is None:
        return None
    is_unreadable = column.recode(column.parsed.is_unreadable | column.parsed.is_ambiguous, missing=False)
    return has_no_value & ~is_unreadable


def refuse_ambiguous_text(column: Labels, name: str, block: Block) -> None:
    """Refuse the block's rows whose text in the column `name` could be two dates (01/02/2023) or numbers (1,234)."""
    if column.parsed is None or not column.parsed.is_ambiguous.any():
        return

    if holds_dates(column):
        fault = f"{name!r} has dates in which day and month cannot be told apart"
    else:
        fault = f"{name!r} has numbers whose separator may mark thousands or decimals"
    is_ambiguous = column.recode(column.parsed.is_ambiguous, missing=False)
    block.refuse(is_ambiguous, fault, column.parsed.verdict.remedy, column)


def as_numbers(value: Value, name: str, block: Block) -> Array:
    """Return a column or a constant as 64-bit floats, with NaN where it is missing. A constant has no dimensions.

    Truth values become 0 and 1, and a column of text must spell numbers. Dates and quoted text are refused. A refusal
    calls the value `name`, and points to rows of the `block`.
    """
    if isinstance(value, str):
        raise MglmError(
            f"The text {shorten(value)!r} stands where a number is needed. Put a column's name in backticks."
        )
    if holds_dates(value):
        raise MglmError(
            f"{name!r} holds dates, where a number is needed. Take year({name}) or month({name}), or subtract "
            f"another date for days, as in I({name} - '2020-01-01')."
        )
    if isinstance(value, Labels):
        return _numbers_from_labels(value, name, block)
    return np.asarray(value, dtype=float)


def _numbers_from_labels(column: Labels, name: str, block: Block) -> Array:
    """Return the number that each row's label spells, or NaN if it is missing. Refuse rows that have other text.

    A refusal calls the column `name`, and points to rows of the `block`.
    """
    refuse_ambiguous_text(column, name, block)

    # These two arrays have an entry for each distinct label, not for each row.
    if column.parsed is None:
        label_values = np.array([_number_of_standard_label(label) for label in column.labels])
        is_other_text = np.isnan(label_values)
    else:
        label_values = column.parsed.values
        is_other_text = column.parsed.is_unreadable

    if is_other_text.any():
        fault = "must hold numbers, but has text" if is_other_text.all() else "holds numbers, but also other text"
        remedy = _remedy_for_text(column, is_other_text, name)
        block.refuse(column.recode(is_other_text, missing=False), f"{name!r} {fault}", remedy, column)
    return column.recode(label_values, np.nan)


def _number_of_standard_label(label: str) -> float:
    """Return the number of a label in Python's spelling, such as '2.5' or a comparison's 'True', or else NaN."""
    if label in ("True", "False"):
        return TRUTH_WORDS[label.lower()]
    if "_" in label:
        # Python would read the code 1_000 as a thousand.
        return np.nan
    try:
        return float(label)
    except ValueError:
        return np.nan


def _remedy_for_text(column: Labels, is_other_text: Array, name: str) -> str:
    """Return the advice for the column `name`, which should hold numbers. `is_other_text` marks its faulty labels.

    If a faulty label looks like a number all the same, the likely cause is the choice of the decimal mark.
    """
    examples = [column.labels[i] for i in np.flatnonzero(is_other_text)[:_N_LABELS_FOR_REMEDY]]
    if column.parsed is not None and any(look_of(label) & CellForm.NUMBER for label in examples):
        reading = column.parsed.verdict
        return f"The decimal mark was taken as {reading.decimal_mark!r}. Correct those cells, or: {reading.remedy}"
    return f"Correct those cells, or write C({name}) if the column is a factor."


def as_truth_values(value: Value, name: str, block: Block) -> Array:
    """Return, for each row of the block, 1 if a column or constant is true, 0 if it is false and NaN if it is missing.

    Numbers other than 0 and 1 are refused, in a message that calls the value `name`.
    """
    values = np.broadcast_to(as_numbers(value, name, block), block.n_rows)
    if isinstance(value, Labels) and value.kind == "logical":
        return values

    is_invalid = (values != 0) & (values != 1) & ~np.isnan(values)
    fault = f"{name!r} must be true or false, but has other values"
    block.refuse(is_invalid, fault, f"Write a test, as in {name} > 0.", values)
    return values


def as_dates(value: Value, name: str, block: Block) -> Array:
    """Return a column or a constant as dates. Text must spell dates, and numbers must be such as 20230701.

    A constant gives an array without dimensions. A refusal calls the value `name`, and points to rows of the `block`.
    """
    if isinstance(value, str):
        return date_in_text(value)
    if is_dates(value):
        return value

    fault = f"{name!r} must hold dates, but has other values"
    remedy = "Write them as 2023-07-01."
    if isinstance(value, Labels) and not _spells_some_number(value):
        if value.parsed is None or not holds_dates(value):
            # Such a column can pass only if all its rows are missing.
            block.refuse(value.codes >= 0, fault, remedy, value)
            return missing_dates(block.n_rows)

        refuse_ambiguous_text(value, name, block)
        dayfirst = value.parsed.verdict.dayfirst
        if dayfirst is not None:
            first_field = "day" if dayfirst else "month"
            remedy = f"Correct those cells. The {first_field} was taken to come first."
        block.refuse(value.recode(value.parsed.is_unreadable, missing=False), fault, remedy, value)
        return value.values

    digits = as_numbers(value, name, block)
    dates, is_no_date = dates_from_yyyymmdd(digits)
    if digits.ndim == 0 and is_no_date:
        raise MglmError(f"{shorten(name)} stands where a date is needed. Put a date in quotes, as in '2023-07-01'.")
    block.refuse(is_no_date, fault, remedy, digits)
    return dates


def _spells_some_number(column: Labels) -> bool:
    """Return whether a column of text was read as numbers, and not every one of its labels failed to be read."""
    return column.parsed is not None and was_read_as_numbers(column) and not column.parsed.is_unreadable.all()


def date_in_text(text: str, dayfirst: bool | None = None) -> Array:
    """Return the date that a quoted text spells, as an array without dimensions. A year alone is its first day.

    A text such as '01/02/2023' is refused unless `dayfirst` says whether the day comes before the month. By default no
    file's order applies, because an expression must mean the same for every file.
    """
    is_year_alone = re.fullmatch("[0-9]{4}", text)
    spelling = f"{text}-01" if is_year_alone else text
    date = ParsedDates([spelling]).dates(dayfirst)
    if np.isnat(date["clock"][0]):
        fault = "could be either of two days" if CellForm.AMBIGUOUS_DATE in look_of(text) else "is not a date"
        raise MglmError(f"In the expression, {shorten(text)!r} {fault}. Write it year first, as in '2023-07-01'.")
    return date.reshape(())
