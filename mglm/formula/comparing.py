"""Comparisons, which give 1 for true, 0 for false and NaN where a value is missing."""

import operator
import re
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from mglm.data.block import Block
from mglm.data.columns import Column, Labels, as_labels, is_missing, label_of, normal, numeric_label
from mglm.data.dates import days_between, is_dates
from mglm.data.uses import Use
from mglm.formula.syntax import COMPARISONS
from mglm.formula.values import (
    date_in,
    dates,
    is_dated,
    is_numeric,
    lacks_value,
    look_of,
    number_in,
    numbers,
    refuse_unclear,
)
from mglm.io.reading.census import Look
from mglm.numerics import EXACT_IN_A_FLOAT, Array

_COMPARE: dict[str, Callable[[Any, Any], Any]] = dict(
    zip(COMPARISONS, [operator.eq, operator.ne, operator.lt, operator.le, operator.gt, operator.ge], strict=True)
)
EQUALITIES = ("==", "!=", "in", "not in")
_SPELLS_A_VALUE = Look.DATE | Look.DRESSED | Look.TRUTH


class Operand(NamedTuple):
    value: Any
    name: str


def use_beside(constant: object, ordering: bool) -> Use:
    """What a column is needed as, to be compared with a constant."""
    if not isinstance(constant, str):
        return Use.NUMBER
    return Use.LABEL | Use.VALUE if ordering or look_of(constant) & _SPELLS_A_VALUE else Use.LABEL


def compare(symbol: str, left: Operand, right: Operand, block: Block) -> Array:
    if symbol in EQUALITIES:
        for one, other in ((left, right), (right, left)):
            if _is_column(one.value) and not _is_column(other.value):
                found = among(one, [other.value], block)
                return found if symbol == "==" else 1 - found
    if is_dated(left.value) or is_dated(right.value):
        days = days_between(dates(*left, block), dates(*right, block))
        return _ordered(symbol, days + _prefix(right.value, left.value) - _prefix(left.value, right.value), 0, block)
    a, b = _plainly(left.value, right.value), _plainly(right.value, left.value)
    if _are_compared_as_labels(symbol, a, b):
        return _compare_labels(symbol, _labels(a, block), _labels(b, block))
    return _compare_numbers(symbol, Operand(a, left.name), Operand(b, right.name), block)


def _are_compared_as_labels(symbol: str, a: Any, b: Any) -> bool:
    """Return whether two operands are compared as labels, and not as the numbers that they spell."""
    label_columns = [side for side in (a, b) if isinstance(side, Labels)]
    quoted_count = sum(isinstance(side, str) for side in (a, b))
    if symbol in EQUALITIES:
        # Codes such as 01 and 2A may stand beside a column whose codes are all digits, and which was read as numbers.
        has_codes = any(not is_numeric(side) and any(map(str.isdecimal, side.labels)) for side in label_columns)
        return quoted_count > 0 or len(label_columns) == 2 or has_codes
    # Labels of the kind "number" were made from a column of numbers.
    has_numbers = len(label_columns) + quoted_count < 2 or any(side.kind == "number" for side in label_columns)
    if has_numbers:
        return False
    # A categorical keeps the order that was declared for it, even if its labels spell numbers.
    both_spell_numbers = quoted_count == 0 and all(
        is_numeric(side) and side.kind != "declared" for side in label_columns
    )
    return not both_spell_numbers


def _compare_numbers(symbol: str, left: Operand, right: Operand, block: Block) -> Array:
    """Compare as floats. Long whole numbers, such as keys, that round to one float are then compared exactly."""
    a = _comparable(left, block)
    b = _comparable(right, block)
    result = _ordered(symbol, a, b, block)
    # In a tie both sides are long, so it is enough to test one. A constant is quicker to test than a column.
    is_long = np.abs(b if np.ndim(a) else a) >= EXACT_IN_A_FLOAT
    if not is_long.any():
        return result
    is_tied = is_long & (np.asarray(a, float) == np.asarray(b, float))
    rows = np.flatnonzero(np.broadcast_to(is_tied, block.size))
    result = result.copy()
    result[rows] = _COMPARE[symbol](_exactly(left.value, a, rows), _exactly(right.value, b, rows))
    return result


def _comparable(operand: Operand, block: Block) -> Any:
    """A column of numbers keeps its type, so that a 32-bit 0.1 equals 0.1."""
    value = operand.value
    if isinstance(value, Labels | str):
        return numbers(_labels(value, block), operand.name, block)
    return value if isinstance(value, np.ndarray) else float(value)


def _exactly(value: Any, rounded: Any, rows: Array) -> Any:
    """Return some rows of an operand as Python's numbers. Whole ones keep all their digits."""
    if not isinstance(value, Labels | str):
        return value[rows].astype(object) if np.ndim(value) else np.asarray(value).item()
    texts = [value] * rows.size if isinstance(value, str) else [value.labels[code] for code in value.codes[rows]]
    exact = rounded[rows].astype(object)
    for row, text in enumerate(texts):
        if re.fullmatch("-?[0-9]+", text):
            exact[row] = int(text)
    return exact


def _prefix(text: Any, column: Any) -> float:
    """A moment, in days, for '2023' or '2023-07' beside days: like text, it comes just before its first day."""
    by_month = isinstance(column, Labels) and any(Look.NO_DAY in look_of(label) for label in column.labels[:5])
    return 1e-12 if isinstance(text, str) and re.fullmatch("[0-9]{4}(-[0-9]{2})?", text) and not by_month else 0.0


def _is_column(value: Any) -> bool:
    return isinstance(value, Labels) or np.ndim(value) > 0


def _plainly(value: Any, other: Any) -> Any:
    """Quoted text is a number if it or the column is dressed, since as text '30%' would come before '5%'."""
    if not isinstance(value, str) or not look_of(value) & Look.NUMBER or np.isnan(number_in(value)):
        return value
    beside = other.labels[:100] if isinstance(other, Labels) and is_numeric(other) else ()
    dressed = any(look_of(text) & (Look.DRESSED | Look.SEPARATED) for text in beside) or Look.DRESSED in look_of(value)
    return number_in(value) if dressed else value


def _labels(value: Any, block: Block) -> Labels:
    if isinstance(value, str):
        return Labels(np.zeros(block.size, np.int8), (normal(value),))
    return as_labels(value if _is_column(value) else np.full(block.size, float(value)))


def _ordered(symbol: str, a: Any, b: Any, block: Block) -> Array:
    return np.broadcast_to(np.where(np.isnan(a) | np.isnan(b), np.nan, _COMPARE[symbol](a, b)), block.size)


def _compare_labels(symbol: str, first: Labels, second: Labels) -> Array:
    """By the order of a categorical that has the other side's labels, and otherwise by code point."""
    numeric = {"number", "logical"} & {first.kind, second.kind} or (is_numeric(first) and is_numeric(second))
    spelt = [[_as_a_number(label) if numeric else label for label in side.labels] for side in (first, second)]
    everything = {*spelt[0], *spelt[1]}
    declared = (s for s, side in zip(spelt, (first, second), strict=True) if side.kind == "declared")
    order = next((labels for labels in declared if everything <= set(labels)), None) or sorted(everything)
    rank = {label: float(i) for i, label in enumerate(order)}
    a, b = (side.recoded([rank[label] for label in s], np.nan) for s, side in zip(spelt, (first, second), strict=True))
    return np.where(np.isnan(a + b), np.nan, _COMPARE[symbol](a, b))


def _as_a_number(label: str) -> str:
    """Return the label that this text would have as a number, so that 018 is 18."""
    label = numeric_label(label)
    return (label.lstrip("0") or "0") if label.isdecimal() else label


def among(operand: Operand, constants: Sequence[Any], block: Block) -> Array:
    """Whether each row equals any of the constants."""
    column: Column = operand.value if _is_column(operand.value) else _labels(operand.value, block)
    if isinstance(column, Labels):
        tests = (_equal_labels(column, constant, operand.name, block) for constant in constants)
        found = column.recoded(reduce(np.logical_or, tests, np.zeros(len(column.labels), bool)), False)
        as_text = all(isinstance(constant, str) and not is_dated(constant) for constant in constants)
        missing = is_missing(column) if as_text else lacks_value(column)
    else:
        tests = (_equal_values(column, constant, operand.name, block) for constant in constants)
        found, missing = reduce(np.logical_or, tests, np.zeros(block.size, bool)), is_missing(column)
    return found.astype(float) if missing is None else np.where(missing, np.nan, found)


def _equal_values(column: Array, constant: Any, name: str, block: Block) -> Array:
    if isinstance(constant, str) and is_dates(column) and not re.search("[0-9]", constant):
        return np.zeros(len(column), bool)
    if is_dates(column) or is_dated(constant):
        return days_between(dates(column, name, block), dates(constant, str(constant), block)) == 0
    # Numbers cannot hold a leading zero, so 1 is what has become of '01'.
    return column == _exact_constant(constant)


def _exact_constant(constant: Any) -> float:
    """Return a constant, which may be quoted, as a number. A whole one is an int, which keeps a long key's digits."""
    if isinstance(constant, str):
        return int(constant) if re.fullmatch("-?[0-9]{1,300}", constant) else number_in(constant)
    number = np.asarray(constant).item()
    return int(number) if float(number).is_integer() else number


def _equal_labels(column: Labels, constant: Any, name: str, block: Block) -> Array:
    """For each label: whether it is written as the constant is, or spells the same value."""
    if not isinstance(constant, str) or column.kind in ("number", "logical"):
        value = _exact_constant(constant)
        wanted = {label_of(bool(value)) if value in (0, 1) else "", label_of(value), str(constant)}
        # A short code keeps its zeros here, and is matched by its value below. A long one has no exact value there.
        spellings = (_as_a_number(label) if len(label) > 15 else numeric_label(label) for label in column.labels)
        same = np.array([spelling in wanted for spelling in spellings], bool)
    else:
        same = np.array([label == normal(constant) for label in column.labels], bool)
    spelt = column.spelt
    if spelt is None or spelt.verdict.codes_differ or not _may_spell(column, constant):
        return same
    look = look_of(constant) if isinstance(constant, str) else Look(0)
    if Look.SWAPPABLE in look:
        # It is written as the column is, so it has the column's order, or else can only match letter for letter.
        if spelt.verdict.dayfirst is None and any(map(_is_day_and_month, column.labels)):
            return same
        constant = date_in(constant, spelt.verdict.dayfirst)
    elif not same.any():
        refuse_unclear(column, name, block)
    found = _equal_values(spelt.values, constant, name, block)
    if Look.TRUTH in look and len(constant) == 1:
        # A grade of F is not one of N.
        found &= np.array([len(label) > 1 or label.lower() == constant.lower() for label in column.labels], bool)
    return same | found


def _is_day_and_month(label: str) -> bool:
    return bool(re.match("[0-9]{1,2}[-/.]", label))


def _may_spell(column: Labels, constant: Any) -> bool:
    """Whether the constant is a value of the column's kind. Quoted digits, such as '01', are only text."""
    assert column.spelt is not None
    looks = {"date": Look.DATE, "truth": Look.TRUTH, "number": Look.DRESSED, "factor": Look(0)}
    return not isinstance(constant, str) or bool(look_of(constant) & looks[column.spelt.verdict.reading.kind])
