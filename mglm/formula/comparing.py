"""Comparisons in expressions, which give 1 for true, 0 for false and NaN where a value is missing.

The same data may arrive as numbers, as dates or as text, according to the file that held them. The rules here make a
comparison give the same answer in each case, as far as that is possible.
"""

import operator
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mglm.data.block import Block
from mglm.data.columns import Column, Labels, as_labels, label_of, missing_mask_of, normalise_unicode, numeric_label
from mglm.data.dates import days_between, is_dates
from mglm.data.uses import Use
from mglm.formula.values import (
    Operand,
    Value,
    as_dates,
    as_numbers,
    date_in_text,
    holds_dates,
    lacks_value,
    look_of,
    number_in_text,
    refuse_ambiguous_text,
    was_read_as_numbers,
)
from mglm.io.reading.census import CellForm
from mglm.numerics import EXACT_IN_A_FLOAT, MAX_EXACT_DIGITS, Array

_COMPARISON_BY_SYMBOL: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
EQUALITIES = ("==", "!=", "in", "not in")

# Quoted text with one of these looks stands for a value: a date, a formatted number such as '30%', or a truth value.
_LOOKS_OF_A_VALUE = CellForm.DATE | CellForm.FORMATTED | CellForm.TRUTH
# For each way to read a column of text, the look that a quoted constant needs in order to be compared by value.
_LOOK_BY_COLUMN_KIND = {
    "date": CellForm.DATE,
    "truth": CellForm.TRUTH,
    "number": CellForm.FORMATTED,
    "factor": CellForm(0),
}

# A time in days that breaks a tie between dates. It is below the microsecond to which dates are held.
_INSTANT_IN_DAYS = 1e-12
# The style of a column's dates or numbers is judged from its first labels, since a column may have very many.
_N_LABELS_FOR_DATE_STYLE = 5
_N_LABELS_FOR_NUMBER_STYLE = 100


def use_for_comparison(constant: object, is_ordering: bool) -> Use:
    """Return how a column must be read in order to be compared with a constant.

    Against a number, the column is needed as numbers. Against quoted text, it is needed as labels. The values that
    those labels spell are needed too if the text is a value such as a date or '30%', or if the comparison `is_ordering`
    (<, <=, > or >=).
    """
    if not isinstance(constant, str):
        return Use.NUMBER
    if is_ordering or look_of(constant) & _LOOKS_OF_A_VALUE:
        return Use.LABEL | Use.VALUE
    return Use.LABEL


def compare(symbol: str, left: Operand, right: Operand, block: Block) -> Array:
    """Return, for each row of the block, 1 if `left symbol right` is true, 0 if it is false and NaN if it is unknown.

    `symbol` is one of ==, !=, <, <=, > and >=. Each side is a column or a constant. The sides are compared as dates if
    either holds dates, and otherwise as labels or as numbers.
    """
    if symbol in EQUALITIES and _is_column(left.value) != _is_column(right.value):
        # A column equals a constant by the same rule as it is `in` a list of one.
        if _is_column(left.value):
            is_equal = equals_any(left, [right.value], block)
        else:
            is_equal = equals_any(right, [left.value], block)
        return is_equal if symbol == "==" else 1 - is_equal

    if holds_dates(left.value) or holds_dates(right.value):
        days = days_between(left.to_dates(block), right.to_dates(block))
        right_lead = _lead_of_partial_date(right.value, left.value)
        left_lead = _lead_of_partial_date(left.value, right.value)
        return _compare_unless_missing(symbol, days + right_lead - left_lead, 0, block.n_rows)

    left_value = _unquote_formatted_number(left.value, right.value)
    right_value = _unquote_formatted_number(right.value, left.value)
    if _are_compared_as_labels(symbol, left_value, right_value):
        return _compare_labels(symbol, _to_labels(left_value, block.n_rows), _to_labels(right_value, block.n_rows))
    return _compare_numbers(symbol, Operand(left_value, left.name), Operand(right_value, right.name), block)


def _is_column(value: Value) -> bool:
    """Return whether a value has an entry for each row, as opposed to being one constant."""
    return isinstance(value, Labels) or np.ndim(value) > 0


def _to_labels(value: Value, n_rows: int) -> Labels:
    """Return a column as labels, or a constant as a column of `n_rows` equal labels."""
    if isinstance(value, str):
        return Labels(np.zeros(n_rows, np.int8), (normalise_unicode(value),))
    if _is_column(value):
        return as_labels(value)
    return as_labels(np.full(n_rows, float(value)))


def _compare_unless_missing(symbol: str, left: Value, right: Value, n_rows: int) -> Array:
    """Return `n_rows` results of comparing numbers by a `symbol` such as <=: 1 or 0, or NaN if either side is NaN."""
    is_unknown = np.isnan(left) | np.isnan(right)
    result = np.where(is_unknown, np.nan, _COMPARISON_BY_SYMBOL[symbol](left, right))
    return np.broadcast_to(result, n_rows)


def _lead_of_partial_date(value: Value, other_side: Value) -> float:
    """Return the time in days by which one side of a comparison of dates is taken to precede its first day.

    In alphabetical order, '2023' and '2023-07' come just before the first day of that year or month. Dates follow that
    order, so such a quoted text gets a lead of one instant. The lead is zero for any other `value`, and also for a
    month if the `other_side` is a column that is itself written in months.
    """
    if not isinstance(value, str):
        return 0.0
    is_year = re.fullmatch("[0-9]{4}", value)
    is_month = re.fullmatch("[0-9]{4}-[0-9]{2}", value)
    if is_year:
        return _INSTANT_IN_DAYS
    if not is_month:
        return 0.0

    first_labels = other_side.labels[:_N_LABELS_FOR_DATE_STYLE] if isinstance(other_side, Labels) else ()
    other_is_in_months = any(CellForm.NO_DAY in look_of(label) for label in first_labels)
    return 0.0 if other_is_in_months else _INSTANT_IN_DAYS


def _unquote_formatted_number(value: Value, other_side: Value) -> Value:
    """Return one side of a comparison, with a quoted number turned into a float where comparing text would mislead.

    As text, '30%' would come before '5%'. So the quoted text becomes a number if it has a format such as a percent or a
    currency sign, or if the `other_side` is a column of text whose numbers have such a format or a separator. That is
    judged from the column's first 100 labels.
    """
    is_quoted_number = (
        isinstance(value, str) and look_of(value) & CellForm.NUMBER and not np.isnan(number_in_text(value))
    )
    if not is_quoted_number:
        return value
    if CellForm.FORMATTED in look_of(value):
        return number_in_text(value)

    if isinstance(other_side, Labels) and was_read_as_numbers(other_side):
        first_labels = other_side.labels[:_N_LABELS_FOR_NUMBER_STYLE]
        if any(look_of(label) & (CellForm.FORMATTED | CellForm.HAS_POINT_OR_COMMA) for label in first_labels):
            return number_in_text(value)
    return value


def _are_compared_as_labels(symbol: str, left: Value, right: Value) -> bool:
    """Return whether the two sides of a comparison are compared as labels, and not as the numbers that they spell.

    Each side is numbers, a quoted text or a column of labels. A test of equality uses labels if a side is quoted, if
    both sides are labels, or if a side holds codes: text that was not read as numbers, with some label of digits alone.
    An ordering uses labels only if neither side is numbers, and not when both sides are columns that spell numbers and
    have no declared order.
    """
    label_columns = [side for side in (left, right) if isinstance(side, Labels)]
    n_quoted = sum(isinstance(side, str) for side in (left, right))

    if symbol in EQUALITIES:
        # Codes such as 01 and 2A may stand beside a column whose codes are all digits, and which was read as numbers.
        has_codes = any(
            not was_read_as_numbers(side) and any(map(str.isdecimal, side.labels)) for side in label_columns
        )
        return n_quoted > 0 or len(label_columns) == 2 or has_codes

    # Labels of the kind "number" were made from a column of numbers.
    has_numbers = len(label_columns) + n_quoted < 2 or any(side.kind == "number" for side in label_columns)
    if has_numbers:
        return False
    if n_quoted > 0:
        return True
    # A categorical keeps the order that was declared for it, even if its labels spell numbers.
    both_spell_numbers = all(was_read_as_numbers(side) and side.kind != "declared" for side in label_columns)
    return not both_spell_numbers


def _compare_numbers(symbol: str, left: Operand, right: Operand, block: Block) -> Array:
    """Return, for each row, 1, 0 or NaN (missing) from comparing two sides as numbers, by a `symbol` such as <=.

    Floats are compared first. Long whole numbers, such as policy numbers, may differ and yet round to one float. So
    rows that tie at such a size are compared again with all their digits.
    """
    left_numbers = _comparable_numbers(left, block)
    right_numbers = _comparable_numbers(right, block)
    result = _compare_unless_missing(symbol, left_numbers, right_numbers, block.n_rows)

    # In a tie both sides are long, so it is enough to test one. A constant is quicker to test than a column.
    tested_side = right_numbers if np.ndim(left_numbers) else left_numbers
    is_long = np.abs(tested_side) >= EXACT_IN_A_FLOAT
    if not is_long.any():
        return result

    is_tied = is_long & (np.asarray(left_numbers, float) == np.asarray(right_numbers, float))
    tied_rows = np.flatnonzero(np.broadcast_to(is_tied, block.n_rows))
    left_exact = _exact_numbers(left.value, left_numbers, tied_rows)
    right_exact = _exact_numbers(right.value, right_numbers, tied_rows)
    result = result.copy()
    result[tied_rows] = _COMPARISON_BY_SYMBOL[symbol](left_exact, right_exact)
    return result


def _comparable_numbers(operand: Operand, block: Block) -> Array | float:
    """Return one side of a comparison as numbers. Text is converted, and is refused if it spells no number.

    An array keeps its type, and a constant is a Python float, which NumPy rounds to the array's precision. So a 32-bit
    0.1 equals the constant 0.1.
    """
    value = operand.value
    if isinstance(value, Labels | str):
        return as_numbers(_to_labels(value, block.n_rows), operand.name, block)
    if isinstance(value, np.ndarray):
        return value
    return float(value)


def _exact_numbers(value: Value, rounded: Value, rows: Array) -> Value:
    """Return some rows of a column, or a constant, as Python numbers, in which whole numbers keep all their digits.

    Args:
        value: The column or the constant, which may be text.
        rounded: The same as floats. It is used for text that is not a plain whole number.
        rows: The indices of the rows.
    """
    if isinstance(value, str):
        texts = [value] * rows.size
    elif isinstance(value, Labels):
        texts = [value.labels[code] for code in value.codes[rows]]
    elif np.ndim(value):
        return value[rows].astype(object)
    else:
        return np.asarray(value).item()

    exact = rounded[rows].astype(object)
    for i, text in enumerate(texts):
        if re.fullmatch("-?[0-9]+", text):
            exact[i] = int(text)
    return exact


def _compare_labels(symbol: str, left: Labels, right: Labels) -> Array:
    """Return, for each row, 1, 0 or NaN (missing) from comparing two columns of labels, by a `symbol` such as <=.

    The labels of both sides are ranked in one order, and the ranks are compared. That order is the declared order of a
    categorical that has all the labels of both sides, and otherwise that of Unicode's code points. If either side was
    made from numbers or truth values, or both spell numbers, then 018, 18 and 18.0 count as one label.
    """
    left_labels: Sequence[str] = left.labels
    right_labels: Sequence[str] = right.labels
    was_made_from_numbers = left.kind in ("number", "logical") or right.kind in ("number", "logical")
    if was_made_from_numbers or (was_read_as_numbers(left) and was_read_as_numbers(right)):
        # A number may have several spellings, such as 018, 18 and 18.0.
        left_labels = [_standard_number_label(label) for label in left_labels]
        right_labels = [_standard_number_label(label) for label in right_labels]

    all_labels = {*left_labels, *right_labels}
    if left.kind == "declared" and all_labels <= set(left_labels):
        order = left_labels
    elif right.kind == "declared" and all_labels <= set(right_labels):
        order = right_labels
    else:
        order = sorted(all_labels)

    rank_by_label = {label: float(rank) for rank, label in enumerate(order)}
    left_ranks = left.recode([rank_by_label[label] for label in left_labels], np.nan)
    right_ranks = right.recode([rank_by_label[label] for label in right_labels], np.nan)
    is_unknown = np.isnan(left_ranks + right_ranks)
    return np.where(is_unknown, np.nan, _COMPARISON_BY_SYMBOL[symbol](left_ranks, right_ranks))


def _standard_number_label(label: str) -> str:
    """Return the label that a text would have had as a number, so that '018' and '18.0' both become '18'."""
    label = numeric_label(label)
    if not label.isdecimal():
        return label
    return label.lstrip("0") or "0"


def equals_any(operand: Operand, constants: Sequence[Value], block: Block) -> Array:
    """Return `operand in constants` for each row of the block: 1 if true, 0 if false, and NaN if the row is missing.

    A column of text is tested once for each distinct label, and not once for each row.
    """
    column: Column = operand.value if _is_column(operand.value) else _to_labels(operand.value, block.n_rows)

    if isinstance(column, Labels):
        label_matches = np.zeros(len(column.labels), bool)
        for constant in constants:
            label_matches = np.logical_or(label_matches, _labels_equal_to(column, constant, operand.name, block))
        row_matches = column.recode(label_matches, missing=False)
        # A label such as NA is an ordinary level beside text, but a missing value beside a number or a date.
        only_text = all(isinstance(constant, str) and not holds_dates(constant) for constant in constants)
        missing = missing_mask_of(column) if only_text else lacks_value(column)
    else:
        row_matches = np.zeros(block.n_rows, bool)
        for constant in constants:
            row_matches = np.logical_or(row_matches, _values_equal_to(column, constant, operand.name, block))
        missing = missing_mask_of(column)

    if missing is None:
        return row_matches.astype(float)
    return np.where(missing, np.nan, row_matches)


def _values_equal_to(values: Array, constant: Value, name: str, block: Block) -> Array:
    """Return the mask of the numbers or dates that equal a constant, which may be quoted.

    Numbers cannot hold a leading zero, so the number 1 equals '01'. If one side holds dates and the other cannot be
    read as dates, the refusal calls the values `name`, and points to rows of the `block`.
    """
    if is_dates(values) and isinstance(constant, str) and not re.search("[0-9]", constant):
        # A word such as 'unknown' equals no date, and is no fault.
        return np.zeros(len(values), bool)
    if is_dates(values) or holds_dates(constant):
        days = days_between(as_dates(values, name, block), as_dates(constant, str(constant), block))
        return days == 0
    return values == _exact_constant(constant)


def _exact_constant(constant: Value) -> float:
    """Return a constant, which may be quoted, as a number, or NaN if it spells none.

    A whole number is returned as an int, which keeps all the digits of a long policy number.
    """
    if isinstance(constant, str):
        # The limit on the digits keeps the number within the range of a float.
        is_whole = re.fullmatch("-?[0-9]{1,300}", constant)
        return int(constant) if is_whole else number_in_text(constant)

    number = np.asarray(constant).item()
    return int(number) if float(number).is_integer() else number


def _labels_equal_to(column: Labels, constant: Value, name: str, block: Block) -> Array:
    """Return, for each distinct label of a column, whether it equals a constant in spelling or in value.

    So '1 July 2023' equals '2023-07-01' in a column of dates. Values are not compared in a column of codes, in which
    two labels may have one value and still differ. A refusal calls the column `name`, and points to rows of `block`.

    Labels that could be read in two ways are refused if no label is spelt like the constant. A constant such as
    '01/02/2023' is instead read in the column's order of day and month.
    """
    same_spelling = _labels_spelt_like(column, constant)
    interpretation = column.parsed
    if interpretation is None or interpretation.verdict.codes_differ or not _is_value_of_same_kind(column, constant):
        return same_spelling

    look = look_of(constant) if isinstance(constant, str) else CellForm(0)
    if CellForm.AMBIGUOUS_DATE in look:
        # A date such as '01/02/2023' takes the column's order of day and month. If the column is written in the same
        # way and its order is not known, the date can only match letter for letter.
        dayfirst = interpretation.verdict.dayfirst
        if dayfirst is None and any(map(_starts_with_day_or_month, column.labels)):
            return same_spelling
        constant = date_in_text(constant, dayfirst)
    elif not same_spelling.any():
        refuse_ambiguous_text(column, name, block)

    same_value = _values_equal_to(interpretation.values, constant, name, block)
    if CellForm.TRUTH in look and len(constant) == 1:
        # F and N both mean false, but they may be two grades. So a single letter matches no other single letter.
        is_word_or_same_letter = [len(label) > 1 or label.lower() == constant.lower() for label in column.labels]
        same_value &= np.array(is_word_or_same_letter, bool)
    return same_spelling | same_value


def _labels_spelt_like(column: Labels, constant: Value) -> Array:
    """Return, for each distinct label of a column, whether it is a spelling of a constant.

    Text must match text exactly. If the constant is a number, or the labels were made from numbers or truth values,
    standard spellings are compared: 1 matches '1', '1.0' and 'True'.
    """
    if isinstance(constant, str) and column.kind not in ("number", "logical"):
        text = normalise_unicode(constant)
        return np.array([label == text for label in column.labels], bool)

    number = _exact_constant(constant)
    truth_label = label_of(bool(number)) if number in (0, 1) else ""
    spellings = {truth_label, label_of(number), str(constant)}

    # A short code keeps its leading zeros, since it can be matched later by its value. A long one has no exact value
    # as a float, so its zeros are stripped here.
    standard_labels = (
        _standard_number_label(label) if len(label) > MAX_EXACT_DIGITS else numeric_label(label)
        for label in column.labels
    )
    return np.array([label in spellings for label in standard_labels], bool)


def _starts_with_day_or_month(label: str) -> bool:
    """Return whether the text of a date starts with one or two digits and a separator, as 01/02/2023 does."""
    return bool(re.match("[0-9]{1,2}[-/.]", label))


def _is_value_of_same_kind(column: Labels, constant: Value) -> bool:
    """Return whether a constant can be compared by value with a column of text that has been interpreted.

    A constant without quotes always can. Quoted text must look like the column's kind: a date, a truth value, or a
    formatted number such as '30%'. Quoted digits, such as '01', are only text.
    """
    assert column.parsed is not None
    if not isinstance(constant, str):
        return True
    needed_look = _LOOK_BY_COLUMN_KIND[column.parsed.verdict.reading.kind]
    return bool(look_of(constant) & needed_look)
