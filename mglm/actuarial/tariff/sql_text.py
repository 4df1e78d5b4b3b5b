"""Names, constants and CASE, written so that DuckDB and PostgreSQL take them alike."""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal

import numpy as np

from mglm.errors import MglmError, shorten

NULL = "NULL"
INFINITY = "CAST('Infinity' AS DOUBLE PRECISION)"
# A decimal with this many digits comes back unchanged from a 32-bit float. DuckDB rounds it rightly to 32 bits
# only if it has few decimal places, too.
_SHORT_DIGITS = 6
_SHORT_PLACES = 10
# DuckDB has no wider type of whole number.
_LARGEST_WHOLE = 10**38
_CONSTANT = re.compile("NULL|[(]?[-+.e0-9]+[)]?")


def _quoted(text: str, mark: str) -> str:
    if "\0" in text:
        raise MglmError(f"SQL cannot hold the NUL character in {shorten(repr(text))}. Remove it, and fit again.")
    return mark + text.replace(mark, 2 * mark) + mark


def identifier(name: str) -> str:
    return _quoted(name, '"')


def string(text: str) -> str:
    return _quoted(text, "'")


def double(value: float) -> str:
    """Return a constant for use beside a double, or NULL if it is not finite.

    The exponent makes it a double in DuckDB. In PostgreSQL it is a decimal, until it meets a double.
    """
    if not np.isfinite(float(value)):
        return NULL
    text = repr(float(value))
    if "e" not in text:
        text = f"{text.removesuffix('.0')}e0"
    return f"({text})" if text.startswith("-") else text


def as_double(sql: str) -> str:
    return f"CAST({sql} AS DOUBLE PRECISION)"


def as_text(sql: str) -> str:
    return f"CAST({sql} AS TEXT)"


def is_known(number: str) -> str:
    """Return a test that is true unless a double is NULL or NaN. Both databases take NaN to equal itself."""
    return f"{number} <> 'NaN'"


def is_among(sql: str, constants: Sequence[str]) -> str:
    if len(constants) == 1:
        return f"{sql} = {constants[0]}"
    return f"{sql} IN ({', '.join(constants)})"


def case(branches: Sequence[tuple[str, str]], otherwise: str = NULL) -> str:
    """Return a CASE that gives a double, with a line for each pair of a test and its result.

    The cast of the last result makes PostgreSQL convert the other results once, and not on every row.
    """
    if not otherwise.startswith(("CASE", "CAST")) or not otherwise.endswith(("END", "AS DOUBLE PRECISION)")):
        otherwise = as_double(otherwise)
    if not branches:
        return otherwise
    lines = [f"WHEN {test} THEN {result}" for test, result in branches]
    # Nested lines are not indented further, since a label may hold a line break.
    return "\n  ".join(["CASE", *lines, f"ELSE {otherwise}", "END"])


def are_constants(results: Iterable[str]) -> bool:
    """Return whether each of these is NULL, or was written by `double`."""
    return all(map(_CONSTANT.fullmatch, results))


def array_of(constants: Iterable[str]) -> str:
    """Return an array of doubles, whose positions start at 1.

    PostgreSQL compiles each branch of a CASE, which takes minutes for thousands of them. An array is one constant.
    """
    return f"(CAST(ARRAY[{', '.join(constants)}] AS DOUBLE PRECISION[]))"


def in_32_bits(value: float) -> float:
    """Return the nearest 32-bit float, or the value itself if that would be infinite or zero."""
    with np.errstate(over="ignore", under="ignore"):
        rounded = float(np.float32(value))
    return rounded if np.isfinite(rounded) and rounded != 0 else value


def constant_beside(value: float, column: str, as_float32: float | None = None) -> str:
    """Return a constant that is compared with a column of any numeric type as `predict` compares it.

    Whole numbers keep all their digits. Beside a 32-bit column the constant is `as_float32`, by default its nearest
    32-bit float, so that a 32-bit 0.1 is not above 0.1. COALESCE(0.1, x) is 0.1 in the type of x.
    """
    nearest = in_32_bits(value)
    if as_float32 is None:
        as_float32 = nearest
    # A larger float is written as a double: it has no more digits to keep, and no column of whole numbers holds it.
    is_whole = value == int(value) and abs(value) < (_LARGEST_WHOLE if isinstance(value, int) else 2**64)
    if as_float32 == value:
        return str(int(value)) if is_whole else _decimal_or_double(value)
    if as_float32 == nearest and is_whole:
        return f"COALESCE({int(value)}, {column})"
    if as_float32 == nearest and _is_short(value):
        return f"COALESCE({_decimal_or_double(value)}, {column})"
    # This test holds unless the column is of 32-bit floats.
    is_wide = f"COALESCE(0.1, {column}) = {as_double('0.1')}"
    return f"CASE WHEN {is_wide} THEN {as_double(double(value))} ELSE {double(as_float32)} END"


def _is_short(value: float) -> bool:
    _, digits, exponent = Decimal(repr(value)).as_tuple()
    return len(digits) <= _SHORT_DIGITS and -_SHORT_PLACES <= int(exponent) <= 0


def _decimal_or_double(value: float) -> str:
    return f"{Decimal(repr(value)):f}" if _is_short(value) else as_double(double(value))
